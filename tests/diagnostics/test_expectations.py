"""Health findings where the network differs from the intended configuration."""

import json

import pytest

from emulator import packets
from emulator.failover_switch import FailoverSwitch
from emulator.network import GROUP, LINE, RING, SOURCE
from tests.support.rest import BACKUP_SOURCE

RING_CSV = "source,target\n" + "".join(f"s{a},s{b}\n" for a, b in RING)
MEMBER = 3, 1
FAILOVER_SWITCH_TYPES = dict.fromkeys(range(1, 7), FailoverSwitch)


def get_finding_codes(rest, severity="problem"):
    return sorted(item["code"] for item in rest("GET /v1/health")["findings"] if item["severity"] == severity)


def get_event_texts(rest, query=""):
    return [f"{event['text']}: {event['cause']}" for event in rest(f"GET /v1/events?{query}")["events"]]


def get_delivery_status(rest):
    response = rest(f"GET /v1/why/3/1/{GROUP}")
    return response["receiving"], [(item["source"], item["reason"]) for item in response["findings"]]


def restart_controller(build_network, network, seconds=14, **options):
    network.restart_controller(**options)
    rest = build_network.create_rest_client(network)
    network.run_for(seconds)
    return rest


def fail_switch(network, dpid):
    network.disconnect_switch(dpid)
    for port in [port for port in network.cables if port[0] == dpid]:
        network.set_cable(port, up=False)


@pytest.mark.parametrize("sources", [(), (SOURCE,)])
def test_unlisted_sender_does_not_mask_missing_encoder(build_network, sources):
    rest, network = build_network(LINE, "channels = always.csv")
    network.join_group(MEMBER, GROUP, *sources)
    network.start_stream((2, 2), BACKUP_SOURCE)
    network.run_for(6)
    assert get_finding_codes(rest) == ["channel_missing", "sender_unlisted"]
    assert f"{2:016x}:2" in " ".join(rest.get_problems())
    assert not get_delivery_status(rest)[0] and (SOURCE, "no_sender") in get_delivery_status(rest)[1]


def test_only_listed_senders_drops_unlisted_sender_after_reload(build_network):
    rest, network = build_network(LINE, "channels = always.csv\nonly_listed_senders = false")
    network.start_default_stream(MEMBER).start_stream((2, 2), BACKUP_SOURCE)
    network.run_for(2)
    assert network.count_deliveries(BACKUP_SOURCE) == network.count_deliveries() == {MEMBER: 1}
    rest.reload("channels = always.csv")
    network.run_for(12)
    assert (network.count_deliveries(BACKUP_SOURCE), network.count_deliveries(), get_finding_codes(rest)) == (
        {},
        {MEMBER: 1},
        ["sender_unlisted"],
    )


@pytest.mark.parametrize("as_standby", [False, True])
@pytest.mark.parametrize("text", ["topology = ring.csv", ""])
def test_failed_switch_is_missing_across_restarts_until_removed(build_network, tmp_path, text, as_standby):
    (tmp_path / "ring.csv").write_text(RING_CSV)
    _, network = build_network(RING, text, host_ports=range(1, 47))
    fail_switch(network, 4)
    network.run_for(1)
    for _ in range(2):
        rest = restart_controller(build_network, network, 20, late=[4], as_standby=as_standby)
        assert get_finding_codes(rest) == ["switch_missing"]
    assert rest("GET /v1/topology")["missing"] == [{"dpid": f"{4:016x}", "name": "s4" if text else None}]
    rest("PUT /v1/drains/4")
    assert get_finding_codes(rest) == []
    rest("DELETE /v1/drains/4")
    rest("DELETE /v1/switches/4")
    network.run_for(20)
    assert get_finding_codes(rest) == get_finding_codes(restart_controller(build_network, network, late=[4])) == []
    assert json.loads(rest.state_file.read_text())["forgotten"] == ([{"switches": [f"{4:016x}"]}] if text else [])


def test_removed_switch_is_expected_again_after_reconnect(build_network):
    rest, network = build_network(LINE, "topology = line.csv")
    fail_switch(network, 3)
    rest("DELETE /v1/switches/3")
    network.connect_switch(3)
    network.run_for(1)
    rest.settings.restore_expectations()
    assert json.loads(rest.state_file.read_text())["forgotten"] == []
    assert "switch_missing" in get_finding_codes(restart_controller(build_network, network, late=[3]))


@pytest.mark.parametrize("silently", [False, True])
@pytest.mark.parametrize(("text", "code"), [("topology = ring.csv", "link_missing"), ("", "link_vanished")])
def test_link_lost_during_downtime_is_reported_until_removed(build_network, tmp_path, text, code, silently):
    (tmp_path / "ring.csv").write_text(RING_CSV)
    _, network = build_network(RING, text, switch_types=FAILOVER_SWITCH_TYPES)
    network.run_for(2)
    network.sessions.clear()
    network.set_cable((1, 3), up=False, silently=silently)
    for _ in range(2):
        rest = restart_controller(build_network, network, 20)
        assert set(get_finding_codes(rest)) == {code}
    for request in (
        ["DELETE /v1/switches/1/links/2"] if text else [f"DELETE /v1/switches/{n}/ports/3/link" for n in (1, 2)]
    ):
        rest(request)
    rest("DELETE /v1/switches/2/links/3", 409)
    network.run_for(20)
    assert get_finding_codes(rest) == get_finding_codes(restart_controller(build_network, network)) == []


def test_down_link_can_be_removed(build_network):
    rest, network = build_network(RING)
    network.set_cable((1, 3), up=False)
    network.run_for(1)
    rest("DELETE /v1/switches/1/ports/3/link")
    network.run_for(3)
    assert (get_finding_codes(rest), rest("GET /v1/links")["total"]) == ([], 5)
    network.set_cable((1, 3), up=True)
    network.run_for(2)
    assert rest("GET /v1/health")["links"] == 6


def test_disconnects_without_topology_file_are_only_notices(build_network):
    rest, network = build_network()
    network.start_default_stream(MEMBER).active_senders.clear()
    for dpid in network.switches:
        network.disconnect_switch(dpid)
    network.run_for(20)
    assert (get_finding_codes(rest), get_finding_codes(rest, "notice")) == ([], ["switch_left"] * 3)


def test_shared_topology_file_and_standby_cause_no_problems(build_network, tmp_path):
    (tmp_path / "ring.csv").write_text(RING_CSV)
    rest, network = build_network(RING, "topology = ring.csv", areas=[{1, 2}, {3, 4, 5, 6}])
    network.run_for(20)
    assert get_finding_codes(rest) == []
    rest = restart_controller(build_network, network, 0, late=RING[0], area=0)
    network.controller.context.is_leader = False
    network.run_for(20)
    assert get_finding_codes(rest) == []


def test_static_sender_idle_since_startup_is_reported_silent(build_network):
    _, network = build_network(LINE, f"static_senders = 1:1 {GROUP} {SOURCE}")
    network.start_default_stream(MEMBER).run_for(3)
    network.active_senders.clear()
    rest = restart_controller(build_network, network, 8)
    assert (get_finding_codes(rest), get_delivery_status(rest)) == (
        ["sender_silent"],
        (False, [(SOURCE, "sender_silent")]),
    )
    assert rest(f"GET /v1/why/3/1/{GROUP}")["findings"][0]["detail"].endswith("has sent nothing")
    assert [member["served"] for member in rest("GET /v1/trees")["trees"][0]["members"]] == [False]
    network.start_default_stream().run_for(2)
    assert (get_finding_codes(rest), get_delivery_status(rest)[0]) == ([], True)


def test_receiver_on_unrepairable_path_is_reported_unserved(build_network):
    rest, network = build_network(RING)
    network.start_default_stream(MEMBER).disconnect_switch(1)
    network.set_cable(network.find_cable(2, 3)[0], up=False)
    network.run_for(2)
    (tree,) = rest("GET /v1/trees")["trees"]
    assert (network.count_deliveries(), tree["members"][0]["served"], get_delivery_status(rest)[0]) == (
        {},
        False,
        False,
    )


@pytest.mark.parametrize(("channel_file", "expected_problems"), [("tv.csv", []), ("always.csv", ["channel_off_air"])])
def test_encoder_port_down_without_receivers_is_reported(build_network, channel_file, expected_problems):
    rest, network = build_network(LINE, f"channels = {channel_file}")
    network.start_default_stream().run_for(3)
    network.switches[1].set_port(1, False)
    network.run_for(7)
    assert get_event_texts(rest, "kind=silence")[0].endswith(
        f"has lost its sender at {1:016x}:1 (eth1): the port is down"
    )
    assert get_finding_codes(rest) == expected_problems


@pytest.mark.parametrize(("channel_file", "expected_problems"), [("tv.csv", []), ("always.csv", ["sender_silent"])])
def test_sender_silence_without_receivers_is_reported(build_network, channel_file, expected_problems):
    rest, network = build_network(LINE, f"channels = {channel_file}")
    network.start_default_stream().run_for(8)
    network.active_senders.clear()
    network.run_for(5)
    assert [f"{1:016x}:1" in text for text in get_event_texts(rest, "kind=silence")] == [True] and get_finding_codes(
        rest
    ) == expected_problems


@pytest.mark.parametrize("switch_types", [None, FAILOVER_SWITCH_TYPES])
@pytest.mark.parametrize(
    ("source", "mac", "expected_detail"),
    [
        ("0.0.0.0", None, "is not a host's"),
        (SOURCE, bytes.fromhex("020000000007"), "unicast MAC"),
        (SOURCE, packets.BROADCAST, None),
    ],
)
def test_irregular_sender_is_forwarded_or_reported(build_network, source, mac, expected_detail, switch_types):
    rest, network = build_network(switch_types=switch_types)
    network.join_group(MEMBER, GROUP)
    for _ in range(4):
        network.send_frame((1, 1), frame := packets.build_datagram(source, GROUP, to=mac))
        network.run_for(0.5)
    response = rest(f"GET /v1/why/3/1/{GROUP}")
    assert (
        expected_detail in response["findings"][0]["detail"]
        if expected_detail
        else network.count_copies((1, 1), frame)[MEMBER] == 1
    )
    assert response["receiving"] == (expected_detail is None)


@pytest.mark.parametrize("late_switches", [[1], [3], [2, 5]])
def test_clean_restart_creates_no_failure_events(build_network, tmp_path, late_switches):
    (tmp_path / "ring.csv").write_text(RING_CSV)
    _, network = build_network(
        RING,
        f"topology = ring.csv\nchannels = always.csv\nstatic_members = 4:1 {GROUP}",
        switch_types=FAILOVER_SWITCH_TYPES,
    )
    network.start_default_stream(MEMBER).run_for(3)
    rest = restart_controller(build_network, network, 7, late=late_switches)
    for dpid in late_switches:
        network.connect_switch(dpid)
    network.run_for(20)
    assert [
        text for event_type in ("failure", "silence", "refusal") for text in get_event_texts(rest, f"kind={event_type}")
    ] == []


def test_successor_switch_inherits_settings(build_network):
    rest, network = build_network([(1, 2), (2, 3), (2, 4)])
    rest("PUT /v1/links/2/3", json={"weight": 7, "capacity": 50})
    rest(f"PUT /v1/members/3/1/{GROUP}")
    rest("PUT /v1/switches/3/successor/4", 409)
    fail_switch(network, 3)
    network.start_default_stream().run_for(13)
    assert "settings_orphaned" in get_finding_codes(rest, "notice")
    assert rest("PUT /v1/switches/3/successor/4") == {"moved": True, "files_name_it": False}
    network.run_for(2)
    (link,) = rest("GET /v1/links/2/4")["links"]
    assert (link["weight"], link["capacity"], network.count_deliveries()) == (7, 50, {(4, 1): 1})
    assert rest("GET /v1/health")["findings"] == []


def test_drain_lists_idle_hosts_after_restart(build_network):
    _, network = build_network(RING)
    assert [host["port"] for host in restart_controller(build_network, network, 2)("GET /v1/drains/4")["hosts"]] == [
        1,
        2,
    ]


def test_drain_that_disconnects_area_is_not_safe(build_network):
    rest, network = build_network([(1, 2), (2, 3), (3, 1), (3, 4)], areas=[{1, 2, 3}, {4}])
    network.run_for(5)
    rest("PUT /v1/drains/3")
    network.run_for(5)
    report = rest("GET /v1/drains/3")
    assert (report["state"], report["borders"]) == ("stuck", [{"switch": f"{3:016x}", "port": 5}])


@pytest.mark.parametrize("seed", range(3))
def test_single_switch_area_allows_redundant_border(build_network, seed):
    _, network = build_network([(1, 2), (1, 2)], areas=[{1}, {2}], seed=seed)
    network.run_for(15)
    assert not network.get_finding_resources("lldp_dropped")


def test_leave_events_distinguish_host_leave_from_port_down(build_network):
    rest, network = build_network()
    network.start_default_stream(MEMBER, (2, 1)).leave_group(MEMBER, GROUP)
    network.switches[2].set_port(1, False)
    network.run_for(3)
    causes = [text.rpartition(": ")[2] for text in get_event_texts(rest, "kind=leave")]
    assert causes == ["the port is down", "its last host has left"]
    assert rest(f"GET /v1/why/2/9/{GROUP}")["findings"][0]["detail"] == "its switch has no such port"


def test_large_playlist_reloads_without_rule_changes_and_html_is_rejected(build_network, tmp_path):
    entries = (f"#EXTINF:-1,C{n}\nudp://@239.1.{n >> 8}.{n & 255}:5004\n" for n in range(50_000))
    (tmp_path / "tv.m3u").write_text("#EXTM3U\n" + "".join(entries))
    rest, network = build_network()
    change_count = network.start_default_stream(MEMBER).count_rule_changes()
    rest.reload("channels = tv.m3u")
    (tmp_path / "tv.m3u").write_text("<html>Not Found</html>")
    rest.reload("channels = tv.m3u", 409)
    network.run_for(2)
    assert (rest("GET /v1/trees")["trees"][0]["name"], network.count_rule_changes()) == ("C257", change_count)
