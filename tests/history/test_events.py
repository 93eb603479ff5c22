"""Event queries return the same results from memory as from the history file after a restart."""

import random
from datetime import datetime, timedelta, timezone

import pytest

from emulator.failover_switch import FailoverSwitch
from emulator.network import GROUP, RING, SOURCE
from obsta_app.inputs.timestamps import parse_period, parse_time
from obsta_app.networks.channel_entry import ChannelEntry
from obsta_app.networks.site import Site

HOST_ADDRESS, MAC = "10.0.0.214", bytes.fromhex("02aabbccdd14")
OTHER_GROUP = "239.2.2.2"


def get_kinds_and_codes(events, *codes):
    return [(event["kind"], event["code"]) for event in events if not codes or event["code"] in codes]


@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.parametrize("switch_types", [None, dict.fromkeys(range(1, 7), FailoverSwitch)], ids=["repair", "bypass"])
def test_receiver_history_includes_upstream_link_failure_and_duration(harness, switch_types, restarts):
    harness = harness(switch_types=switch_types)
    harness.send_arp((3, 1), HOST_ADDRESS, MAC)
    harness.network.start_default_stream((3, 1), (6, 1))
    harness.run(3)
    failure_time = harness.now
    harness.network.set_cable((1, 3), up=False)
    harness.run(20)
    harness.network.set_cable((1, 3), up=True)
    harness.run(5)
    if restarts:
        harness.crash_and_restart()
    # The query window contains neither the start nor the end of the failure.
    for host in (HOST_ADDRESS, "02-AA-BB-CC-DD-14", "02aa.bbcc.dd14"):
        (event,) = harness.get_events(f"host={host}&since={failure_time + 8}&until={failure_time + 9}")
        assert event["text"].startswith("link 0000000000000001:3") and event["is_over"]
        assert event["lasted"] == pytest.approx(20, abs=1.5) and bool(event["number"]) != restarts
    assert get_kinds_and_codes(harness.get_events("switch=3&port=1&kind=trouble"), "link_down") == [
        ("failure", "link_down"),
        ("recovery", "link_down"),
    ]
    assert get_kinds_and_codes(harness.get_events(f"group={GROUP}"), "link_down")
    assert not get_kinds_and_codes(harness.get_events("switch=6&port=1"), "link_down") and not get_kinds_and_codes(
        harness.get_events("switch=3&port=2"), "link_down"
    )
    assert not get_kinds_and_codes(harness.get_events(f"host={HOST_ADDRESS}&since={failure_time + 23}"), "link_down")


def test_switch_and_encoder_failures_apply_to_downstream_and_later_receivers(harness):
    site = Site()
    site.channels.add_entry(ChannelEntry(0, "News", GROUP, SOURCE))
    harness = harness(RING[:3], site=site)
    network = harness.network.start_default_stream((4, 1), (2, 1))
    for end in ((3, 3), (3, 4)):
        network.set_cable(end, up=False)
    network.disconnect_switch(3)
    harness.run(5)
    network.join_group((4, 2), GROUP)
    harness.run(2)
    network.active_senders.clear()
    harness.run(8)
    network.join_group((1, 2), GROUP)
    harness.run(1)
    for _ in range(2):
        codes = {
            port: {e["code"] for e in harness.get_events("switch={}&port={}".format(*port))} for port in network.hosts
        }
        assert {port for port, port_codes in codes.items() if "switch_lost" in port_codes} == {
            (3, 1),
            (3, 2),
            (4, 1),
            (4, 2),
        }
        assert {port for port, port_codes in codes.items() if "sender_silent" in port_codes} >= {(1, 2), (2, 1), (4, 1)}
        assert "sender_silent" not in codes[2, 2]
        harness.crash_and_restart()


def test_finding_active_at_crash_is_not_marked_resolved(harness):
    harness = harness()
    harness.network.start_default_stream((3, 1)).set_cable((1, 3), up=False)
    harness.run(25)
    harness.crash_and_restart(downtime=1000)
    (event,) = (event for event in harness.get_events("switch=3&port=1") if event["code"] == "link_down")
    assert not event["is_over"] and 14 < event["lasted"] <= 25


def test_host_is_tracked_across_ports(harness):
    harness = harness()
    network = harness.network
    for port, group in (((3, 1), GROUP), ((5, 2), OTHER_GROUP)):
        harness.send_arp(port, HOST_ADDRESS, MAC)
        harness.run(1)
        network.join_group(port, group)
        harness.run(2)
    network.join_group((3, 1), "239.3.3.3")
    harness.run(1)
    harness.crash_and_restart()
    joins = harness.get_events(f"host={HOST_ADDRESS}&kind=join&until={harness.now - 2.5}")
    assert [event["text"].split()[-1] for event in joins] == [GROUP, OTHER_GROUP]
    assert harness.rest(f"GET /v1/hosts/{HOST_ADDRESS}") == {"switch": "0000000000000005", "port": 2}
    assert "has been seen" in harness.rest("GET /v1/events?host=10.9.9.9", 404)["error"]


@pytest.mark.parametrize("seed", range(3))
def test_filters_give_same_results_from_file_and_memory(harness, seed):
    rng = random.Random(seed)
    harness = harness()
    network, start_time = harness.network.start_default_stream(), harness.now
    for _ in range(40):
        rng.choice([network.join_group, network.leave_group])(
            rng.choice(network.hosts), rng.choice([GROUP, OTHER_GROUP])
        )
        if rng.random() < 0.2:
            network.set_cable(rng.choice(sorted(network.cables)), up=rng.random() < 0.5)
        harness.run(0.5)
    for end in sorted(network.down_ports):
        network.set_cable(end, up=True)
    harness.run(40)
    choices = {
        "switch": range(1, 7),
        "port": range(1, 5),
        "group": [GROUP, OTHER_GROUP],
        "kind": ["join", "trouble", "failure", "reroute", "notice"],
        "since": [start_time + 5.13, start_time + 12.13],
        "limit": [3, 50],
    }
    queries = [
        "&".join(f"{name}={rng.choice(values)}" for name, values in choices.items() if rng.random() < 0.4)
        + f"&until={rng.choice([start_time + 14.13, harness.now - 1])}"
        for _ in range(60)
    ]

    def run_queries():
        return [
            [(event["text"], event["cause"]) for event in harness.get_events(query.strip("&"))] for query in queries
        ]

    harness.rest.runtime.recorder = None
    from_memory = run_queries()
    harness.crash_and_restart()
    assert run_queries() == from_memory and sum(map(bool, from_memory)) > 20


def test_empty_history_file_disables_recording_and_after_returns_current_run(harness, tmp_path):
    harness = harness(history_file="")
    harness.network.start_default_stream((3, 1))
    harness.run(1)
    response = harness.rest("GET /v1/events?kind=join")
    assert len(response["events"]) == 1 and "history_file is empty" in response["incomplete"]
    assert not list(tmp_path.glob("history*")) and not harness.get_findings()
    assert "history_file is empty" in harness.rest("GET /v1/audience", 404)["error"]
    harness.apply_options(history_file="history.sqlite")
    harness.network.join_group((4, 1), GROUP)
    harness.run(1)
    harness.network.joined[4, 1].clear()
    harness.crash_and_restart()
    assert ["4:1" in event["text"] for event in harness.get_events("kind=join")][:1] == [True]
    assert not [event for event in harness.get_events("kind=join&after=0") if "4:1" in event["text"]]


def test_timestamps_and_periods_are_parsed():
    now = datetime(2026, 3, 14, 9, 0).timestamp()
    assert parse_time("1700000000.5") == 1_700_000_000.5
    for text in (
        "2026-03-14T20:15:00+01:00",
        "2026-03-14T20:15 01:00",
        "2026-03-14t19:15:00.000z",
        "2026-03-14 14:15-05",
    ):
        assert parse_time(text) == datetime(2026, 3, 14, 20, 15, tzinfo=timezone(timedelta(hours=1))).timestamp()
    assert parse_period("1h30m", None, now) == (now - 5400, None)
    evening = datetime(2026, 3, 13, 23, 50).timestamp()
    assert parse_period("23:50", "0:10", now) == (evening, evening + 1200)
    assert parse_period("2026-03-13", "8:00", now)[1] == datetime(2026, 3, 13, 8).timestamp()
    for text, expected_error in (
        ("1700000000000", "milliseconds"),
        ("2026-02-30", "day"),
        ("last night", "20:15"),
        ("nan", "2h"),
    ):
        with pytest.raises(ValueError, match=expected_error):
            parse_period(text, None, now)
    with pytest.raises(ValueError, match="is before"):
        parse_period("1h", "2h", now)
