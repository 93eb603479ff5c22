"""Look up the peer UID of a loopback connection in the real kernel."""

import os
import socket
import struct
import subprocess
from contextlib import closing, contextmanager

import pytest

from mininet_scripts import port_forward
from obsta_app.api import peers
from obsta_app.cli.client import ControllerError
from tests.support.environment import skip_or_fail

OTHER_UID = 54321


@pytest.fixture
def needs_root():
    if os.geteuid():
        skip_or_fail("acting as another user needs root")


@contextmanager
def open_connection(listen_host, connect_host):
    with socket.socket(socket.AF_INET6 if ":" in listen_host else socket.AF_INET) as listener:
        listener.bind((listen_host, 0))
        listener.listen()
        address = connect_host, listener.getsockname()[1]
        with socket.create_connection(address) as client, listener.accept()[0] as server:
            yield client, server


def get_peer_uid(connection):
    with peers.open_diag_socket() as diag_socket:
        return peers.get_peer_uid(connection, diag_socket)


@pytest.mark.parametrize(
    "hosts",
    [
        ("127.0.0.1", "127.0.0.1"),
        ("127.0.0.2", "127.0.0.2"),
        ("::1", "::1"),
        ("127.0.0.1", "::ffff:127.0.0.1"),
        ("::ffff:127.0.0.1", "127.0.0.1"),
    ],
    ids=str,
)
def test_peer_uid_is_available_until_client_closes(hosts):
    uid = os.geteuid() or OTHER_UID
    with open_connection(*hosts) as (client, server):
        os.fchown(client.fileno(), uid, -1)
        assert get_peer_uid(server) == uid
        client.shutdown(socket.SHUT_WR)
        assert get_peer_uid(server) == uid
        client.close()
        assert get_peer_uid(server) is None


def test_a_listener_on_the_port_of_a_reset_client_is_not_the_peer():
    with open_connection("127.0.0.1", "127.0.0.1") as (client, server):
        address = client.getsockname()
        client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        client.close()
        with socket.create_server(address):
            assert get_peer_uid(server) is None


def request_status(uid, url, *arguments):
    command = "curl", "-qs", "--noproxy", "*", "-m", "30", "-o", os.devnull, "-w", "%{http_code}", *arguments, url
    return int(subprocess.run(command, user=uid, capture_output=True).stdout)


@pytest.mark.parametrize("framework", ["ryu", "os-ken"])
def test_another_users_curl_reads_only_public_routes(needs_root, process, framework):
    process.environment["OBSTA_FRAMEWORK"] = framework
    if framework == "ryu":
        process.command = (*process.command[:2], "ryu.app.ofctl_rest", *process.command[2:])
    process.start()
    url = process.api.url
    for path in ("/v1/trees", "/v1/topology", "/v1/health", "/metrics"):
        assert request_status(OTHER_UID, url + path) == 200
    for path in ("/v1/events", "/v1/audience", *["/stats/switches"] * (framework == "ryu")):
        assert [request_status(uid, url + path) for uid in (OTHER_UID, 0)] == [403, 200]
    assert request_status(OTHER_UID, f"{url}/v1/config", "-X", "PATCH", "-d", '{"alpha": 9}') == 403
    assert process.get("config")["alpha"] == 0.1
    os.seteuid(OTHER_UID)
    try:
        with pytest.raises(ControllerError, match=f"uid {OTHER_UID}; use sudo, or set api_token"):
            process.get("events")
    finally:
        os.seteuid(0)


def test_lab_relay_authorizes_root_and_sudo_user(needs_root, process, monkeypatch):
    process.start()
    monkeypatch.setattr(port_forward, "WEB_PORT", int(process.api.url.rpartition(":")[2]))
    monkeypatch.setenv("SUDO_UID", str(OTHER_UID + 1))
    with closing(port_forward.PortForwarder()) as relay:
        relay.open()
        statuses = [request_status(uid, f"{relay.url}/v1/events") for uid in (0, OTHER_UID + 1, OTHER_UID)]
        assert statuses == [200, 200, 403]
        assert request_status(OTHER_UID, f"{relay.url}/v1/trees") == 200
