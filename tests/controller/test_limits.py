"""Hosts that exceed limits or violate policy."""

import gc
import tracemalloc
from collections import Counter
from ipaddress import IPv4Network

import pytest

from emulator import packets
from emulator.network import GROUP, LINE, SOURCE, EmulatedNetwork
from emulator.wire import parse_match
from obsta_app.addressing.addresses import SwitchPort
from obsta_app.analysis.explain import explain_port
from obsta_app.forwarding import render
from obsta_app.openflow import fields

OTHER_GROUP = "239.2.2.2"


@pytest.mark.parametrize(
    ("options", "source", "group", "reason"),
    [
        ({"max_trees": 1}, SOURCE, OTHER_GROUP, "max_trees"),
        ({"max_senders_per_port": 1}, SOURCE, OTHER_GROUP, "max_senders_per_port"),
        ({"max_sources_per_group": 1}, "10.0.0.2", GROUP, "max_sources_per_group"),
        ({"allowed_senders": (IPv4Network(SOURCE),)}, "10.0.0.2", GROUP, "sender_not_allowed"),
        ({"allowed_groups": (IPv4Network(GROUP),)}, SOURCE, OTHER_GROUP, "group_not_allowed"),
    ],
)
def test_rejected_sender_is_counted_explained_and_dropped_at_ingress(options, source, group, reason):
    network = EmulatedNetwork(LINE, **options).start_default_stream((3, 1))
    network.join_group((3, 1), group)
    network.start_stream((1, 1), source, group)
    network.run_for(2)
    assert network.switches[1].forward_frame(1, packets.build_datagram(source, group)) == []
    assert (network.get_metric("packet_drops_total", reason=reason), network.count_deliveries()) == (1, {(3, 1): 1})
    findings = explain_port(network.controller, SwitchPort(3, 1), group)
    assert findings[-1].reason == ("limit_reached" if reason.startswith("max") else "not_allowed")


def test_active_sender_address_cannot_be_spoofed(caplog):
    network = EmulatedNetwork(LINE).start_default_stream((3, 1))
    for _ in range(40):
        network.send_frame((2, 1), packets.build_datagram(SOURCE, GROUP, 0xBAD))
        network.run_for(0.5)
    assert network.get_stream().sender == (1, 1)
    assert not [frame for _, frame in network.delivered if frame.endswith(b"\x0b\xad") and frame[23] == 17]
    assert "uses the address of the live sender" in caplog.text


def send_flood(network, start, count):
    for index in range(start, start + count):
        suffix = f"{index >> 16 & 255}.{index >> 8 & 255}.{index & 255}"
        network.send_frame((2, 1), packets.build_older_report(2, f"238.{suffix}"))
        network.send_frame((2, 1), packets.build_datagram(f"11.{suffix}", f"237.{suffix}"))
        network.send_frame((2, 1), packets.build_ethernet(packets.BROADCAST, b"\x06\0" + index.to_bytes(4, "big")))
        if index % 100 == 0:
            network.run_for(0.4)
    network.run_for(0.1)


def test_flooding_host_causes_no_starvation_or_memory_growth(monkeypatch):
    # The first flood must fill the event log.
    monkeypatch.setattr("obsta_app.reporting.events.MAX_EVENTS_PER_TYPE", 50)
    limits = dict.fromkeys(("max_groups_per_port", "max_senders_per_port", "max_hosts_per_port"), 20)
    network, sizes = EmulatedNetwork(LINE, igmp_rate=100, packet_in_rate=200, **limits).start_default_stream(), []
    tracemalloc.start()
    try:
        for start in (0, 3000):
            send_flood(network, start, 3000)
            network.delivered.clear()
            network.crossings.clear()
            # In production the history recorder drains it twice per second.
            network.controller.events.journal.clear()
            # These caches are bounded, but fill slowly.
            for cache in (fields._unpack_field, render._build_host_output, render._intern_rule_tuple, parse_match):
                cache.cache_clear()
            gc.collect()
            sizes.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert sizes[1] - sizes[0] < 9000 * 10, "memory grew by at least 10 bytes per packet"
    for name, reason in (
        ("igmp", "igmp_rate"),
        ("igmp", "max_groups_per_port"),
        ("packet", "packet_in_rate"),
        ("packet", "max_hosts_per_port"),
    ):
        assert network.get_metric(f"{name}_drops_total", reason=reason) > 100, reason
    network.join_group((2, 2), GROUP)
    network.run_until_idle()
    assert network.count_deliveries() == Counter([(2, 2)])


def test_each_edge_port_has_dedicated_meters():
    switch = EmulatedNetwork(LINE).switches[2]
    metered = {(flow.match[0][2], flow.meter) for flow in switch.flows.values() if flow.meter}
    assert sorted(port for port, _ in metered) == [1, 1, 1, 2, 2, 2]
    assert {meter for _, meter in metered} == switch.meters.keys()
