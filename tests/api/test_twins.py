"""Twins in the REST API. Switch 1 sends both over a ring, and a single link connects switches 3 and 7."""

import pytest

from emulator.network import RING
from tests.support.twins import BLUE, RED, build_twin_network

DPID_3, DPID_7 = f"{3:016x}", f"{7:016x}"


def test_tree_and_health_report_shared_twin_resources(create_rest_client):
    rest = create_rest_client(network := build_twin_network([*RING, (3, 7)], (4, 1)))
    assert rest("GET /v1/health")["twins"] == {"pairs": 1, "apart": 1, "details": []}
    for _, group in (RED, BLUE):
        network.join_group((7, 1), group)
    network.run_for(1)
    assert rest(f"GET /v1/trees/{BLUE[1]}")["trees"][0]["twin"] == {
        "group": RED[1],
        "source": RED[0],
        "shared_switches": [DPID_3],
        "shared_links": [{"a": {"switch": DPID_3, "port": 5}, "b": {"switch": DPID_7, "port": 3}}],
        "exposed": [],
    }
    health = rest("GET /v1/health")
    assert (health["status"], health["twins"]["apart"]) == ("ok", 0)
    assert health["twins"]["details"] == [f"{RED[1]} and {BLUE[1]} share switch {DPID_3}, link {DPID_3}:5 - {DPID_7}:3"]


def test_avoidable_twin_overlap_degrades_health(create_rest_client):
    rest = create_rest_client(network := build_twin_network(RING))
    network.disconnect_switch(2)
    for _, group in (RED, BLUE):
        network.join_group((3, 1), group)
    network.run_for(1)
    assert sum(problem.startswith("twins_exposed:") for problem in rest.get_problems()) == 1
    assert "obsta_exposed_twins 1.0" in rest("GET /metrics")
    network.connect_switch(2)
    network.run_for(3)
    assert rest("GET /v1/health")["status"] == "ok"


@pytest.mark.parametrize(("algorithm", "status"), [("greedy", 200), ("spt", 400)])
def test_algorithm_without_twin_support_is_rejected(create_rest_client, algorithm, status):
    rest = create_rest_client(network := build_twin_network(RING, (3, 1)))
    response = rest("PATCH /v1/config", status, json={"algorithm": algorithm})
    assert status == 200 or "cannot keep twins apart" in response["error"]
    network.run_for(3)
    assert rest("GET /v1/health")["twins"]["apart"] == 1
