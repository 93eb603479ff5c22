"""Channels, events, names and sender silence detection in the REST API."""

import re
from ipaddress import ip_address
from pathlib import Path

import pytest

from emulator import packets
from emulator.network import GROUP, LINE, RING, SOURCE, EmulatedNetwork
from obsta_app.networks.site import Site
from obsta_app.reporting import finding_types
from obsta_app.reporting.events import MAX_EVENTS_PER_TYPE

MEMBER = (3, 1)


def get_event_texts(rest, query=""):
    return [f"{event['text']}: {event['cause']}" for event in rest(f"GET /v1/events?{query}")["events"]]


@pytest.mark.parametrize(("other_stream_count", "seconds_sent"), [(0, 8), (1500, 8), (5000, 12)])
def test_stopped_sender_is_reported_within_5_seconds(create_rest_client, caplog, other_stream_count, seconds_sent):
    network = EmulatedNetwork(
        LINE, packet_in_rate=10**5, link_capacity=10**4, sender_timeout=60, max_senders_per_port=10**4
    ).start_default_stream(MEMBER)
    for index in range(other_stream_count):
        network.send_frame((1, 2), packets.build_datagram(SOURCE, str(ip_address("239.9.0.0") + index)))
    rest = create_rest_client(network)
    network.run_for(seconds_sent)
    assert rest("GET /v1/health")["status"] == "ok"
    network.active_senders.clear()
    network.run_for(5)
    assert [finding["reason"] for finding in rest(f"GET /v1/why/3/1/{GROUP}")["findings"]] == ["sender_silent"]
    assert [problem.partition(" has stopped")[0] for problem in rest.get_problems()] == [
        f"sender_silent: ({SOURCE}, {GROUP})"
    ]
    assert rest("GET /v1/channels")["channels"][0]["state"] == "silent"
    assert (
        network.get_metric("silent_streams"),
        caplog.text.count("no datagrams"),
        len(get_event_texts(rest, "kind=silence")),
    ) == (
        1,
        1,
        1,
    )
    network.start_stream((1, 1))
    network.run_for(2)
    assert rest("GET /v1/health")["status"] == "ok"


@pytest.mark.usefixtures("no_warnings")
@pytest.mark.parametrize(("burst_size", "pause_seconds"), [(1, 1), (50, 4), (3, 20)])
def test_bursty_sender_causes_no_silence_event(burst_size, pause_seconds):
    network = EmulatedNetwork(LINE)
    network.join_group(MEMBER, GROUP)
    for _ in range(8):
        for _ in range(burst_size):
            network.send_frame((1, 1), packets.build_datagram(SOURCE, GROUP))
        network.run_for(pause_seconds)
    network.run_for(10)
    assert not network.controller.events.get_events_after(0, "silence")


def test_events_and_health_include_causes_and_names(create_rest_client):
    network = EmulatedNetwork(RING, site=Site(names={1: "head 100%", 2: "core", 3: "hall"})).start_default_stream(
        MEMBER
    )
    rest = create_rest_client(network)
    start = rest("GET /v1/events")["latest"]
    network.set_cable(network.find_cable(1, 2)[0], False)
    network.run_for(1)
    (problem,) = rest.get_problems()
    assert re.fullmatch(r"link_down: link head 100%:.* - core:.* is down: .*", problem)
    assert "from head 100%:1 (" in rest(f"GET /v1/why/3/1/{GROUP}")["findings"][0]["detail"]
    network.leave_group(MEMBER, GROUP)
    network.run_for(3)
    assert [re.sub(r" \(\w[\w-]*\)", "", line) for line in get_event_texts(rest, f"after={start}")] == [
        "link head 100%:3 - core:3 is down: a port went down",
        f"({SOURCE}, {GROUP}) is rerouted: link head 100%:3 - core:3 has failed",
        f"hall:1 has left {GROUP}: its last host has left",
    ]


def test_event_log_is_bounded_and_joins_do_not_evict_failures(create_rest_client):
    network = EmulatedNetwork(LINE)
    network.disconnect_switch(1)
    for index in range(MAX_EVENTS_PER_TYPE + 50):
        network.join_group(MEMBER, str(ip_address(GROUP) + index))
    network.run_until_idle()
    rest = create_rest_client(network)
    assert [len(get_event_texts(rest, f"kind={event_type}&limit=5000")) for event_type in ("join", "failure")] == [
        MAX_EVENTS_PER_TYPE,
        1,
    ]


def test_channels_include_senderless_groups_and_new_tree_has_cost(create_rest_client):
    network = EmulatedNetwork(LINE, slot_length=100).start_default_stream(MEMBER)
    network.join_group((2, 1), "239.2.2.2")
    rest = create_rest_client(network)
    rest("PUT /v1/members/1/2/239.2.2.2")
    rows = [(row["group"], row["state"], row["viewers"]) for row in rest("GET /v1/channels")["channels"]]
    assert rows == [("239.2.2.2", "no_sender", 2), (GROUP, "active", 1)]
    assert [rest(f"GET /v1/channels{path}")["total"] for path in ("?search=.2.2", "/2/3", "/2/1")] == [1, 1, 0]
    assert rest("GET /v1/trees")["trees"][0]["total_cost"] == network.get_metric("cost", kind="total") == 2.1
    assert rest("GET /v1/memberships")["total"] == network.get_metric("memberships") == 3


def test_disconnected_switches_can_be_removed(create_rest_client):
    network = EmulatedNetwork(RING).start_default_stream(MEMBER, (5, 1))
    rest = create_rest_client(network)
    assert "still connected" in rest("DELETE /v1/switches/3", 409)["error"]
    for dpid in (1, 2, 3, 4):
        network.disconnect_switch(dpid)
    network.run_for(0.1)
    for dpid in (3, 1, 2, 4):
        rest(f"DELETE /v1/switches/{dpid}")
        network.run_for(0.5)
    network.run_for(15)
    assert ["leads to a switch" in problem for problem in rest.get_problems()] == [True, True]
    for dpid in (1, 2, 3, 4):
        network.switches[dpid].clear_tables()
    network.run_for(5)
    health = rest("GET /v1/health")
    assert (health["status"], health["switches"], health["trees"], network.get_metric("exceptions_total")) == (
        "ok",
        2,
        0,
        0,
    )
    for dpid in (1, 2, 3, 4):
        network.connect_switch(dpid)
    network.run_for(30)
    network.check_invariants()


def test_alert_rules_use_exported_metrics(create_rest_client):
    rules = (Path(__file__).parents[2] / "examples" / "alerts.yml").read_text()
    exported_metrics = set(
        re.findall(r"^# TYPE (\w+)", create_rest_client(EmulatedNetwork(LINE))("GET /metrics"), re.MULTILINE)
    )
    assert set() < set(re.findall(r"obsta_\w+", rules)) <= exported_metrics


def test_every_problem_has_one_alert_and_no_notice_has_any():
    rules = (Path(__file__).parents[2] / "examples" / "alerts.yml").read_text()
    selectors = [
        re.findall(r'code(=|!)~"(.*?)"', text) for text in re.findall(r"obsta_problem\{(.*?)}", rules, re.DOTALL)
    ]
    for finding_type in finding_types.FINDING_TYPES:
        matches = [
            all(bool(re.fullmatch(codes, finding_type.code)) == (operator == "=") for operator, codes in selector)
            for selector in selectors
        ]
        assert sum(matches) == (finding_type.severity == "problem"), finding_type.code
