import json
import os
import re

import pytest
from webob import Response

from emulator.network import GROUP, LINE, EmulatedNetwork
from obsta_app.api.public import PUBLIC_ROUTES
from obsta_app.api.routes import ROUTES
from obsta_app.cluster.election import Leadership

TOKEN = "0123456789abcdef"
OTHER_UID = os.geteuid() + 1


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "http://other.example"},
        {"Origin": "null"},
        {"Origin": "http://localhost:81"},
        {"Sec-Fetch-Site": "cross-site"},
        {"Host": "rebound.example"},
    ],
)
def test_cross_origin_requests_are_rejected(create_rest_client, headers):
    rest = create_rest_client(EmulatedNetwork(LINE))
    rest("GET /v1/trees", 403, headers=headers)
    rest("PATCH /v1/config", 403, headers=headers, json={"alpha": 1})
    assert "Access-Control-Allow-Origin" not in rest.headers
    assert rest("GET /v1/config", headers={"Origin": "http://localhost:80"})["alpha"] == 0.1


def test_token_is_required_except_for_static_page(create_rest_client):
    rest = create_rest_client(EmulatedNetwork(LINE, api_token=TOKEN))
    assert "<title>OBSTA" in rest("GET /")
    assert rest.headers["Content-Security-Policy"].startswith("default-src 'self'")
    for path in ("/v1/trees", "/metrics", "/openapi.json", "/stats/switches"):
        for authorization in ("", f"Bearer {TOKEN[:-1]}", f"Basic {TOKEN}", "Bearer é"):
            rest(f"GET {path}", 401, headers={"Authorization": authorization})
    config = rest("GET /v1/config", headers={"Authorization": f"Bearer {TOKEN}", "Host": "controller.example"})
    assert config["api_token"] == "(set)"


@pytest.mark.parametrize("full_token", [None, TOKEN[::-1]])
def test_read_token_allows_only_reads(create_rest_client, full_token):
    rest = create_rest_client(EmulatedNetwork(LINE, api_read_token=TOKEN, api_token=full_token))
    headers = {"Authorization": f"Bearer {TOKEN}", "Host": "controller.example"}
    for path in ("/metrics", "/v1/events", "/v1/forecast", "/v1/search?search=a"):
        rest(f"GET {path}", 401)
        rest(f"GET {path}", headers=headers)
    assert TOKEN not in str(rest("GET /v1/config", headers=headers))
    writes = [f"{route.method} {route.path}" for route in ROUTES if route.method != "GET"]
    for request in (*writes, "POST /stats/flowentry/add"):
        assert "is read-only" in rest(request, 403, headers=headers)["error"]
    rest("PUT /v1/drains/2", 200 if full_token else 401, headers={"Authorization": f"Bearer {full_token}"})


def format_request(route):
    values = {"switch": "1", "peer": "2", "port": "1", "group": GROUP, "source": "10.0.0.1", "address": "10.0.0.1"}
    return f"{route.method} {re.sub(r'{(\w+)}', lambda match: values[match[1]], route.path)}"


@pytest.mark.parametrize(
    ("uid", "headers", "expected_error"),
    [
        (OTHER_UID, {}, f"uid {OTHER_UID}"),
        (None, {}, "uid is unknown"),
        (0, {"X-Forwarded-For": "127.0.0.1"}, "proxy"),
        (0, {"Forwarded": "for=127.0.0.1"}, "proxy"),
    ],
)
def test_without_a_token_other_clients_read_only_the_public_routes(create_rest_client, uid, headers, expected_error):
    rest = create_rest_client(EmulatedNetwork(LINE).start_default_stream((3, 1)))
    rest.client_uid = uid
    rest.runtime.fallback_app = Response("another app")
    private = [format_request(route) for route in ROUTES if route.method != "GET" or route.path not in PUBLIC_ROUTES]
    for name in ("events", "audience", "search", "memberships", "why/1/1", "hosts/10.0.0.1", "forecast", "config"):
        assert f"GET /v1/{name}" in private
    for request in (*private, "GET /v1/events/", "GET /v1/changes", "GET /stats/flow/1", "POST /stats/flowentry/add"):
        assert expected_error in rest(request, 403, headers=headers)["error"]
    for path in ("/", "/metrics", "/openapi.json", "/v1/trees", "/v1/topology", "/v1/health", "/v1/links/1/2"):
        rest(f"GET {path}", headers=headers)
    assert not rest.state_file.exists()


def test_every_public_path_is_a_get_route():
    assert PUBLIC_ROUTES.keys() <= {route.path for route in ROUTES if route.method == "GET"}


@pytest.mark.parametrize("uid", [0, os.geteuid()])
def test_root_and_the_controllers_user_need_no_token(create_rest_client, uid):
    rest = create_rest_client(EmulatedNetwork(LINE))
    rest.client_uid = uid
    rest.runtime.fallback_app = Response("another app")
    assert rest("PATCH /v1/config", json={"alpha": 1})["alpha"] == 1
    assert rest("GET /stats/flow/1") == "another app" and rest("GET /v1/events")["events"]


def test_token_authorizes_other_user_through_proxy(create_rest_client):
    rest = create_rest_client(EmulatedNetwork(LINE, api_token=TOKEN))
    rest.client_uid = OTHER_UID
    assert rest("GET /v1/events", headers={"Authorization": f"Bearer {TOKEN}", "Via": "1.1 proxy"})["events"]


def test_public_responses_omit_receiver_ports(create_rest_client):
    network = EmulatedNetwork(LINE, host_ports=(1, 47)).start_default_stream((2, 47), (3, 47))
    network.disconnect_switch(3)
    network.set_cable(next(port for port in sorted(network.cables) if port[0] == 3), up=False)
    network.run_for(5)
    rest = create_rest_client(network)

    def find_paths_with_port():
        paths = "/v1/trees", f"/v1/trees/{GROUP}", "/v1/health", "/v1/channels", "/v1/topology"
        return [path for path in paths if re.search(r'"port": 47|\d{16}:47', json.dumps(rest(f"GET {path}")))]

    assert find_paths_with_port() == ["/v1/trees", f"/v1/trees/{GROUP}", "/v1/health"]
    problem_count = len(rest.get_problems())
    rest.client_uid = OTHER_UID
    assert find_paths_with_port() == []
    assert len(rest.get_problems()) == problem_count
    assert [member["served"] for member in rest("GET /v1/trees")["trees"][0]["members"]] == [True, False]


def test_standby_redirects_other_user_and_rejects_reload(create_rest_client):
    rest = create_rest_client(EmulatedNetwork(LINE))
    rest.client_uid = OTHER_UID
    rest.runtime.get_leadership = lambda: Leadership(is_leader=False, leader="http://127.0.0.1:8081")
    rest("GET /v1/trees", 307)
    rest("POST /v1/reload", 403)
