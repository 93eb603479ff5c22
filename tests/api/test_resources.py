import pytest

from emulator import packets
from emulator.network import GROUP, LINE, RING, SOURCE, EmulatedNetwork
from obsta_app.addressing.addresses import parse_static

S1, S2, S3 = (f"{dpid:016x}" for dpid in (1, 2, 3))


@pytest.fixture
def rest(create_rest_client):
    network = EmulatedNetwork(LINE).start_default_stream((2, 1), (3, 1))
    network.run_for(2)
    return create_rest_client(network)


def test_tree_reports_costs_and_slots(rest):
    (tree,) = rest("GET /v1/trees")["trees"]
    expected = {"source": SOURCE, "group": GROUP, "root": S1, "edges": [[S1, S2], [S2, S3]], "branch_nodes": [S1]}
    assert expected.items() <= tree.items()
    assert tree["members"] == [{"switch": switch, "port": 1, "served": True} for switch in (S2, S3)]
    assert (tree["total_cost"], tree["spt_cost"], tree["saving"]) == pytest.approx((2.1, 2.1, 0))
    slots = rest(f"GET /v1/trees/{GROUP}")["trees"][0]["slots"]
    assert sum(slot["messages"] for slot in slots) == tree["messages"] > 0
    assert slots[-1]["deposit"] == tree["deposit"] > 0


def test_tree_reports_saving_over_shortest_path_tree(create_rest_client):
    network = EmulatedNetwork(RING).start_default_stream((3, 1), (4, 1))
    for a, b, weight in ((3, 4, 0.9), (4, 5, 0.5)):
        network.set_weight(a, b, weight)
    network.run_for(3)
    tree = create_rest_client(network)("GET /v1/trees")["trees"][0]
    assert tree["saving"] == pytest.approx(1 - 3.0 / 4.6)


def test_lists_support_filters_and_pagination(rest):
    for number in (10, 2, 3):
        rest.network.start_stream((3, 2), group=f"239.1.1.{number}")
    rest.network.run_for(1)
    page = rest("GET /v1/trees?limit=2&offset=1")
    assert ([tree["group"] for tree in page["trees"]], page["total"], page["next_offset"]) == (
        ["239.1.1.2", "239.1.1.3"],
        4,
        3,
    )
    totals = {
        "trees?switch=2": 1,
        "senders?switch=3": 3,
        "memberships?switch=3&port=1": 1,
        "links?switch=2": 2,
        "switches": 3,
    }
    assert {path: rest(f"GET /v1/{path}")["total"] for path in totals} == totals


def test_static_members_and_senders_are_added_and_removed(rest):
    datagram, member, sender = (
        packets.build_datagram("10.0.0.7", "239.7.7.7"),
        "members/3/2/239.7.7.7",
        "senders/1/2/239.7.7.7/10.0.0.7",
    )
    rest(f"PUT /v1/{member}")
    rest(f"PUT /v1/{sender}")
    assert rest.network.count_copies((1, 2), datagram) == {(3, 2): 1}
    rest(f"DELETE /v1/{member}")
    assert rest.network.count_copies((1, 2), datagram) == {}
    rest(f"DELETE /v1/{member}", 404)
    rest(f"DELETE /v1/{sender}")
    rest.network.run_for(35)
    assert rest("GET /v1/trees/239.7.7.7")["trees"] == []


def test_configured_static_member_cannot_be_deleted(create_rest_client):
    rest = create_rest_client(EmulatedNetwork(LINE, static_members=(parse_static("3", "1", GROUP),)))
    assert "configuration file" in rest(f"DELETE /v1/members/3/1/{GROUP}", 409)["error"]


def test_weights_and_the_algorithm_change_at_run_time(create_rest_client):
    rest = create_rest_client(network := EmulatedNetwork(RING).start_default_stream((2, 1)))
    assert rest(f"PUT /v1/links/{S2}/{S1}", json={"weight": 50})["links"][0]["weight"] == 50
    assert len(network.get_used_links()) == 5
    rest("PATCH /v1/config", json={"algorithm": "greedy"})
    rest(f"DELETE /v1/links/{S1}/{S2}")
    network.run_for(3)
    assert len(network.get_used_links()) == 5
    assert rest("PATCH /v1/config", json={"algorithm": None})["algorithm"] == "obsta+"
    network.run_for(3)
    assert len(network.get_used_links()) == 1
    network.check_invariants()


def test_health_lists_problems(rest):
    assert rest("GET /v1/health")["status"] == "ok"
    rest.network.set_cable((2, 4), up=False)
    rest.network.run_for(1)
    assert [problem.partition(":")[0] for problem in rest.get_problems()] == ["link_down", "viewer_unserved"]


@pytest.mark.parametrize(
    ("port", "group", "expected_reason"),
    [
        ("3/1", GROUP, "receiving"),
        ("3/2", GROUP, "no_report"),
        ("2/2", GROUP, "source_filtered"),
        ("3/1", "239.2.2.2", "no_sender"),
        ("3/1", "239.3.3.3", "limit_reached"),
        ("2/3", GROUP, "no_port"),
    ],
)
def test_why_reports_reason(create_rest_client, port, group, expected_reason):
    network = EmulatedNetwork(LINE, max_groups_per_port=2).start_default_stream((3, 1))
    network.join_group((2, 2), GROUP, "10.0.0.2")
    network.join_group((3, 1), "239.2.2.2")
    network.join_group((3, 1), "239.3.3.3")
    network.run_for(1)
    response = create_rest_client(network)(f"GET /v1/why/{port}/{group}")
    assert (response["findings"][0]["reason"], response["receiving"]) == (
        expected_reason,
        expected_reason == "receiving",
    )


def test_metrics_have_expected_values(rest):
    lines = rest("GET /metrics").splitlines()
    expected = [
        "trees 1.0",
        "join_seconds_count 2.0",
        'cost{kind="tree"} 2.0',
        f'table_entries{{kind="groups",switch="{S2}"}} 2.0',  # The stream's group and the flood group.
    ]
    assert {f"obsta_{line}" for line in expected} <= set(lines)
    assert any(line.startswith('obsta_igmp_messages_total{type="v3_report"}') for line in lines)


@pytest.mark.parametrize(
    ("request_line", "body", "status", "expected_error"),
    [
        ("GET /v1/tress", b"", 404, "no such resource"),
        ("POST /v1/trees", b"", 405, "allows GET"),
        ("GET /v1/trees?grup=1", b"", 400, "unknown parameter 'grup'"),
        ("GET /v1/trees?limit=0", b"", 400, "limit"),
        ("GET /v1/trees/10.0.0.1", b"", 400, "not a multicast group"),
        ("GET /v1/trees?group=%ff", b"", 400, "decode"),
        ("PUT /v1/links/1/3", b'{"weight": 1}', 404, "no link"),
        ("PUT /v1/links/1/2", b'{"weight": NaN}', 400, "weight must be"),
        ("PUT /v1/links/1/2", b'{"weight": true}', 400, "weight must be"),
        ("PUT /v1/links/1/2", b"weight=1", 400, "not JSON"),
        ("PUT /v1/links/1/2", b"[" * 60000, 400, "not JSON"),
        ("PUT /v1/links/1/2", b" " * 70000, 413, "larger than"),
        ("PATCH /v1/config", b'{"alpha": 5, "slot_length": 1}', 400, "cannot be set at run time"),
        (f"PUT /v1/members/2/3/{GROUP}", b"", 409, "link to another switch"),
        (f"PUT /v1/members/9/1/{GROUP}", b"", 404, "no port"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_errors_are_json_and_change_nothing(rest, request_line, body, status, expected_error):
    assert expected_error in rest(request_line, status, body=body)["error"]
    assert not rest.state_file.exists()
