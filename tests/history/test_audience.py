"""Membership durations by port and by channel."""

import random
from collections import Counter

import pytest

from emulator.network import GROUP, LINE
from obsta_app.networks.channel_entry import ChannelEntry
from obsta_app.networks.site import Site

OTHER_GROUP, SHARED_GROUP = "239.2.2.2", "232.1.1.1"


def get_seconds_by_port(harness, query=""):
    return {
        (int(r["switch"], 16), r["port"], r["group"]): r["seconds"] for r in harness.get_audience(f"by=port&{query}")
    }


@pytest.mark.parametrize("seed", range(3))
def test_durations_match_host_memberships_across_crash(harness, seed):
    rng = random.Random(seed)
    harness = harness(LINE)
    network, expected, expected_since_midpoint, midpoint = harness.network, Counter(), Counter(), harness.now + 30
    for step in range(60):
        rng.choice([network.join_group, network.leave_group])(
            rng.choice(network.hosts), rng.choice([GROUP, OTHER_GROUP])
        )
        memberships = [(*host, group) for host, groups in network.joined.items() for group in groups]
        start_time = harness.now
        harness.run(1)
        if step == 20:
            harness.crash_and_restart()
            harness.run(2)
        expected.update(dict.fromkeys(memberships, harness.now - start_time))
        expected_since_midpoint.update(dict.fromkeys(memberships, max(0, harness.now - max(start_time, midpoint))))
    assert get_seconds_by_port(harness) == pytest.approx(expected, abs=0.01)
    assert +Counter(get_seconds_by_port(harness, f"since={midpoint}")) == pytest.approx(
        +expected_since_midpoint, abs=0.01
    )
    for row in harness.get_audience():
        group_seconds = {key: seconds for key, seconds in expected.items() if key[2] == row["group"]}
        assert (row["ports"], row["seconds"]) == (len(group_seconds), pytest.approx(sum(group_seconds.values())))
    assert sum(row["seconds"] for row in harness.get_audience("by=viewing")) == pytest.approx(sum(expected.values()))
    page = harness.rest("GET /v1/audience?by=port&limit=2&offset=1")
    assert (page["total"], page["next_offset"], page["audience"]) == (
        len(expected),
        3,
        harness.get_audience("by=port")[1:3],
    )


@pytest.mark.parametrize("downtime", [5, 3600])
def test_leave_during_downtime_excludes_downtime(harness, downtime):
    harness = harness(LINE)
    for host in ((2, 1), (3, 1)):
        harness.network.join_group(host, GROUP)
    harness.run(30)
    harness.network.joined[2, 1].clear()
    harness.crash_and_restart(downtime)
    harness.run(40)
    seconds_by_key = get_seconds_by_port(harness)
    assert 20 <= seconds_by_key[2, 1, GROUP] <= 30
    assert seconds_by_key[3, 1, GROUP] == (pytest.approx(77) if downtime == 5 else pytest.approx(66, abs=6))


def test_channels_in_same_group_are_distinguished_by_source(harness):
    site = Site()
    for number, name in enumerate(("News", "Sport"), 1):
        site.channels.add_entry(ChannelEntry(number, name, SHARED_GROUP, f"10.0.0.{number}"))
    harness = harness(LINE, site=site)
    for number in (1, 2):
        harness.network.join_group((number, 2), SHARED_GROUP, f"10.0.0.{number}")
        harness.run(10)
    assert [(row["name"], row["seconds"], row["goes_on"]) for row in harness.get_audience()] == [
        ("News", 20, True),
        ("Sport", 10, True),
    ]


def test_thousands_of_memberships_survive_crash(harness):
    harness = harness(LINE, host_ports=range(1, 49))
    groups = [f"239.3.0.{number}" for number in range(1, 21)]
    for host in harness.network.hosts:
        for group in groups:
            harness.network.join_group(host, group)
    harness.run(2)
    harness.crash_and_restart()
    assert [(row["ports"], row["viewings"]) for row in harness.get_audience()] == [(144, 144)] * 20
    assert len(harness.get_audience("by=port&switch=2&port=48")) == 20
