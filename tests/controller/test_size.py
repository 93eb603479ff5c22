"""Scale tests with 48-port switches and hundreds of VLANs. ``benchmarks/campus.py`` measures the timings."""

from collections import Counter

import pytest

from emulator import packets
from emulator.failover_switch import FailoverSwitch
from emulator.network import GROUP, LINE, RING, SOURCE, EmulatedNetwork
from emulator.wire import KEEP_STATS, PACKET_OUT
from obsta_app.discovery import probing
from obsta_app.switches.messages import PacketOut

PORTS = range(1, 47)


class ManyMeterSwitch(FailoverSwitch):
    """A switch that supports 200,000 meters."""

    max_meters = 200_000


def build_large_network(links=RING, host_ports=PORTS, **options):
    network = EmulatedNetwork(
        links, {dpid: ManyMeterSwitch for link in links for dpid in link}, host_ports=host_ports, **options
    )
    network.run_for(7)
    network.delivered.clear()
    return network


def count_packet_outs(network):
    return sum(switch.received[PACKET_OUT] for switch in network.switches.values())


def count_queries(network):
    return Counter((end, packets.get_vlan(frame)) for end, frame in network.delivered if packets.get_query_group(frame))


def test_idle_ports_share_probe_packet_outs():
    network = build_large_network()
    before = count_packet_outs(network)
    network.run_for(20)
    probed = Counter(end for end, frame in network.delivered if packets.is_probe(frame))
    assert min(probed[host] for host in network.hosts) >= 3
    assert count_packet_outs(network) - before < 22 * len(network.cables) + 5 * len(network.switches)


def test_shared_probe_detects_bridge_between_idle_ports():
    network = build_large_network()
    network.add_bridge((1, 17), (4, 33))
    network.run_for(7)
    assert [(resource.switch, resource.port) for resource in network.get_finding_resources("loop_blocked")] == [(4, 33)]


@pytest.mark.parametrize("phase", [0, 0.7, 1.4, 2.1])
def test_low_probe_rate_does_not_delay_link_timeout(monkeypatch, phase):
    monkeypatch.setattr(probing, "MAX_LINK_PROBES_PER_SECOND", 1)
    network = build_large_network(host_ports=(1, 2))
    before = count_packet_outs(network)
    network.run_for(10 + phase)
    assert count_packet_outs(network) - before < 7 * len(network.cables)
    network.set_cable((1, 3), up=False, silently=True)
    network.run_for(network.config.link_timeout + 0.2)
    assert len(network.get_finding_resources("link_down")) == 1


def test_reports_in_200_vlans_trigger_no_queries_on_other_ports_until_stream_starts():
    network = build_large_network(LINE)
    for vlan in range(1, 201):
        network.join_group((1, 1), GROUP, vlan=vlan)
    network.run_for(130)
    assert {end for end, vlan in count_queries(network) if vlan} == {(1, 1)}
    network.joined[3, 40][GROUP, 77] = ()
    before = count_packet_outs(network)
    network.start_stream((2, 1), vlan=77)
    network.run_until_idle()
    assert network.count_deliveries(SOURCE, GROUP, 77) == {(1, 1): 1, (3, 40): 1}
    assert count_packet_outs(network) - before < 20


def test_high_port_numbers_get_dedicated_meters_that_survive_restart():
    ports = 1, 1023, 1024, 40_000, 0xFFFFFFFE
    network = build_large_network([(1, 2)], ports)
    switch = network.switches[1]
    switch.set_port(1022, up=True)
    network.run_for(2)
    meters = {port: set() for port in (*ports, 1022)}
    for flow in (flow for flow in switch.flows.values() if flow.meter):
        meters[flow.match[0][2]].add(flow.meter)
    assert ({len(meter_ids) for meter_ids in meters.values()}, len(switch.meters)) == ({4}, 4 * len(meters))
    assert all(flags & KEEP_STATS for flags, _ in switch.meters.values())
    network.restart_controller()
    network.run_for(20)
    assert len(switch.meters) == 4 * len(meters)
    network.check_invariants()


@pytest.mark.parametrize(("size", "copies"), [(65_000, 1), (65_495, 1), (65_496, 0)])
def test_packet_out_never_overflows_length_field(size, copies):
    network = build_large_network([(1, 2)])
    network.controller.switches.send_message(1, PacketOut(tuple(PORTS), frame := bytes(size)))
    network.run_until_idle()
    assert (
        sorted(end for end, received in network.delivered if received == frame)
        == [(1, port) for port in PORTS] * copies
    )


def test_repeated_broadcast_is_not_treated_as_loop_while_switch_is_disconnected():
    network = build_large_network(host_ports=(1, 2))
    network.disconnect_switch(4)
    frame = packets.build_ethernet(packets.BROADCAST, packets.MAC, 0x88B5)
    for _ in range(450):
        network.send_frame((1, 1), frame)
        network.run_for(1 / 44)
    assert {network.delivered.count((host, frame)) for host in network.hosts[1:]} == {450}


def test_loop_through_disconnected_switch_is_blocked_when_only_bridged_host_broadcasts():
    network = build_large_network(host_ports=(1, 2))
    network.disconnect_switch(4)
    network.add_bridge((1, 2), (4, 2))
    network.send_frame((1, 2), packets.build_ethernet(packets.BROADCAST, packets.MAC, 0x88B5))
    for _ in range(100):
        network.now += 0.02
        network.run_for(0.001)
    assert not network.looping_frames
