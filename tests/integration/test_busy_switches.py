"""Open vSwitch forwards from a cache, which lags behind its tables once it holds thousands of flows."""

import re
import time
from collections import Counter

import pytest

from benchmarks import background_streams, busy_reroutes, maintenance
from emulator import packets
from mininet_scripts.isolation import run_command
from tests.integration.helpers import GROUP, read_frames, set_weight

pytestmark = [pytest.mark.lab, pytest.mark.field]


def test_reroutes_and_rejoins_under_load_cause_no_loss_or_duplication(build_lab):
    lab = build_lab(fast_leave="true", **background_streams.OPTIONS).start()
    totals = busy_reroutes.measure_reroutes(lab, stream_count=6000, reroute_count=5)
    assert (totals["lost"], totals["duplicated"]) == (0, 0), totals
    # A new label suffices only if no cached flow matches more than one label.
    assert not re.search(r"dst=02:0b:57:[0-9a-f:]+/", run_command("ovs-appctl", "dpctl/dump-flows"))

    packet_socket, sequence_counts = lab.open_packet_socket("h2"), Counter()
    for iteration in range(12):
        packet_socket.send(packets.build_leave(GROUP))
        set_weight(lab, 1, 2, (1, 100)[iteration % 2])
        time.sleep(0.002 * iteration**2)
        packet_socket.send(packets.build_older_report(2, GROUP))
        for _ in range(10):
            time.sleep(0.02)
            sequence_counts.update(frame[46:50] for frame in read_frames(packet_socket) if frame[23] == 17)
    assert len(sequence_counts) > 500 and set(sequence_counts.values()) == {1}


@pytest.mark.slow
def test_reload_and_spine_removal_under_load_cause_no_loss_or_duplication(build_lab):
    totals = maintenance.run_maintenance(
        build_lab("leafspine", **background_streams.OPTIONS).start(), stream_count=2000
    )
    for traffic_type in ("one fast stream", "other streams", "unicast", "broadcast"):
        assert (
            totals[traffic_type]["received"] > 100,
            totals[traffic_type]["lost"],
            totals[traffic_type]["duplicated"],
        ) == (True, 0, 0), totals
