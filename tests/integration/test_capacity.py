"""Streams that share links, with rates measured by Open vSwitch's own counters."""

import json
import time

import pytest

from mininet_scripts import video
from mininet_scripts.isolation import wait_until
from tests.integration.helpers import assert_exactly_once

pytestmark = pytest.mark.lab
FABRICS = {"spines": [link for spine in range(3, 7) for link in ((1, spine), (spine, 2))], "parallel": [(1, 2)] * 4}


def write_topology(tmp_path, name):
    """Write the fabric ``name``, with h1 and h2 on its two leaves, and return the file's path."""
    nodes = [{"id": node, "hosts": int(node < 3)} for node in sorted({node for link in FABRICS[name] for node in link})]
    path = tmp_path / "fabric.json"
    path.write_text(json.dumps({"nodes": nodes, "links": [{"source": a, "target": b} for a, b in FABRICS[name]]}))
    return path


def start_streams(lab, groups, megabits):
    with open(payload_path := lab.directory / "filler", "wb") as file:
        file.truncate(round(megabits * 1e6 / 8 * 90))
    members = [lab.start_receiver("h2", group) for group in groups]
    for group in groups:
        lab.start_sender("h1", group, video.compute_datagram_rate(megabits), payload_path)
    return members


def measure_uplink_megabits(lab, seconds):
    before, start_time = lab.get_tx_bytes("s1"), time.monotonic()
    time.sleep(seconds)
    after, elapsed = lab.get_tx_bytes("s1"), time.monotonic() - start_time
    return [8e-6 * (after[port] - before[port]) / elapsed for port in range(2, 6)]


def count_reroutes(lab):
    return sum(tree["reroutes"] for tree in lab.controller.api.list_items("trees"))


@pytest.mark.parametrize("name", ["spines", pytest.param("parallel", marks=pytest.mark.slow)])
def test_undeclared_streams_converge_within_link_capacity(build_lab, tmp_path, name):
    lab, start_time = build_lab(write_topology(tmp_path, name), link_capacity=4).start(), time.monotonic()
    members = start_streams(lab, [f"239.1.1.{number}" for number in range(12)], 1)
    time.sleep(max(0.0, start_time + 15 - time.monotonic()))
    reroute_count, loads = count_reroutes(lab), measure_uplink_megabits(lab, 8)
    assert max(loads) < 4 and sum(loads) > 11, loads
    assert count_reroutes(lab) == reroute_count
    assert {tree["rate_from"] for tree in lab.controller.api.list_items("trees")} == {"measured"}
    assert_exactly_once(*members)


def test_stream_over_capacity_waits_and_excess_rate_is_policed(build_lab, tmp_path):
    options = {"police_rates": "true", "fast_leave": "true"}
    lab = build_lab(
        write_topology(tmp_path, "spines"), link_capacity=4, group_rates="239.1.0.0/16 3", **options
    ).start()
    first, *others = (
        member.wait_for_datagrams() for member in start_streams(lab, [f"239.1.1.{number}" for number in range(4)], 2)
    )
    (late,) = start_streams(lab, ["239.1.2.2"], 6)

    def get_reason():
        return lab.controller.get("why", 2, 1, "239.1.2.2")["findings"][0]["reason"]

    wait_until(lambda: get_reason() == "no_capacity", "the fifth stream to be rejected")
    assert max(measure_uplink_megabits(lab, 2)) < 2.5
    first.stop()
    late.wait_for_datagrams(600)
    assert 2.5 < max(measure_uplink_megabits(lab, 3)) < 3.6
    assert_exactly_once(*others)
