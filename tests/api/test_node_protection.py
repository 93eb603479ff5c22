"""Compare the node protection state in the REST API with the behaviour of the emulated switches."""

from emulator.hp_switch import Fake5406
from emulator.network import GROUP, RING
from tests.support.capacity import make_groups, start_streams
from tests.support.link_protection import build_protected_network
from tests.support.node_protection import DETOUR, get_surviving_groups


def format_dpid(number):
    return f"{number:016x}"


def get_protection_summary(rest, switch):
    return rest(f"GET /v1/switches?switch={switch}")["switches"][0]["node_protection"]


def test_all_routes_report_same_protected_streams(create_rest_client):
    network = build_protected_network(DETOUR, node_protection=2)
    start_streams(network, make_groups(5), member=(3, 1)).run_for(3)
    rest, protected_groups = create_rest_client(network), get_surviving_groups(network, 2, make_groups(5))
    assert len(protected_groups) == 2
    for tree in rest("GET /v1/trees")["trees"]:
        state, backup_node = (
            ("protected", format_dpid(3)) if tree["group"] in protected_groups else ("over_limit", None)
        )
        (finding,) = rest(f"GET /v1/why/3/1/{tree['group']}")["findings"]
        expected = [{"switch": format_dpid(2), "state": state, "stand_in": backup_node}]
        assert tree["node_protection"] == finding["node_protection"] == expected
    assert get_protection_summary(rest, 2) == {
        "state": "over_limit",
        "streams": 5,
        "protected": 2,
        "stand_ins": [format_dpid(3)],
    }
    assert [get_protection_summary(rest, switch)["state"] for switch in (1, 3, 4)] == ["unused"] * 3
    (failure,) = (item for item in rest("GET /v1/forecast?switch=2")["failures"] if item["switch"])
    assert {receiver["group"] for receiver in failure["waiting"]} == set(make_groups(5)) - set(protected_groups)
    assert (failure["protected_total"], failure["waiting_because"]) == (2, [{"state": "over_limit", "viewers": 3}])
    assert "obsta_node_protected_streams 2.0" in rest("GET /metrics")


def test_backup_entry_counts_only_after_it_is_sent(create_rest_client):
    network = build_protected_network(DETOUR).start_default_stream((3, 1))
    network.run_for(2)
    rest = create_rest_client(network)
    network.start_stream((1, 1), group="239.9.9.9")
    network.join_group((3, 1), "239.9.9.9")
    network.run_until_idle()
    assert get_protection_summary(rest, 2) == {
        "state": "pending",
        "streams": 2,
        "protected": 1,
        "stand_ins": [format_dpid(3)],
    }
    network.run_for(0.1)
    assert get_protection_summary(rest, 2)["state"] == "protected"


def test_hp_switch_reports_no_fast_failover(create_rest_client):
    network = build_protected_network(RING, {2: Fake5406}).start_default_stream((3, 1))
    network.run_for(2)
    rest = create_rest_client(network)
    assert get_protection_summary(rest, 2) == {"state": "switch_unable", "streams": 1, "protected": 0, "stand_ins": []}
    assert rest(f"GET /v1/trees/{GROUP}")["trees"][0]["node_protection"][0]["state"] == "switch_unable"


def test_only_receivers_reached_by_backup_node_count_as_served(create_rest_client):
    network = build_protected_network(DETOUR).start_default_stream((2, 1), (3, 1))
    network.run_for(2)
    network.fail_switch(2)
    network.run_until_idle()
    network.disconnect_switch(1)  # No repair can be made.
    network.run_for(8)
    assert network.count_deliveries() == {(3, 1): 1}
    members = create_rest_client(network)(f"GET /v1/trees/{GROUP}")["trees"][0]["members"]
    assert {int(member["switch"], 16): member["served"] for member in members} == {2: False, 3: True}
