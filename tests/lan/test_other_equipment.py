"""External bridges, host mobility and flooding. tests/integration repeats these cases on Open vSwitch."""

import random
from collections import Counter

import pytest

from emulator import packets
from emulator.hp_switch import Fake5406
from emulator.network import GROUP, LINE, RING, SOURCE, EmulatedNetwork, generate_random_links
from obsta_app.addressing.addresses import SwitchPort
from obsta_app.config import PortConfig
from obsta_app.discovery.model import Role

LOCAL_PORT = 0xFFFFFFFE


def send_and_count(network, host, frame):
    network.delivered.clear()
    network.send_frame(host, frame)
    network.run_for(0.05)
    return Counter(end for end, received in network.delivered if received == frame)


def build_broadcast(host_id=1):
    return packets.build_ethernet(packets.BROADCAST, bytes([6, 0, 0, 0, 0, host_id]))


@pytest.mark.parametrize(
    "frame",
    [build_broadcast(), packets.build_datagram(SOURCE, "224.0.0.18"), packets.build_datagram("fe80::1", "ff02::fb")],
    ids=["ARP", "VRRP", "mDNS"],
)
def test_flooding_continues_without_controller(frame):
    network = EmulatedNetwork(RING)
    assert send_and_count(network, (1, 1), frame) == Counter(network.hosts[1:])
    for dpid in network.switches:
        network.disconnect_switch(dpid)
    assert send_and_count(network, (1, 1), frame) == Counter(network.hosts[1:])


def test_controller_floods_for_switches_without_flood_support():
    network = EmulatedNetwork(RING, {2: Fake5406, 5: Fake5406})
    for index, host in enumerate(network.hosts):
        assert send_and_count(network, host, build_broadcast(index)) == Counter(set(network.hosts) - {host})


@pytest.mark.parametrize("passes_lldp", [False, True])
def test_bridge_with_two_uplinks_causes_no_loop(passes_lldp):
    network, ends = EmulatedNetwork(LINE), ((1, 2), (3, 2))
    network.add_bridge(*ends, passes_lldp=passes_lldp)
    network.run_for(12)
    network.join_group(ends[0], GROUP)
    network.start_default_stream((2, 1)).run_for(2)
    other_hosts = Counter(set(network.hosts) - set(ends))
    assert +(send_and_count(network, ends[0], build_broadcast()) - Counter(ends)) == other_hosts
    assert network.count_deliveries() == {(2, 1): 1, ends[0]: 1}
    assert [resource[:2] for resource in network.get_finding_resources("loop_blocked")] == (
        [] if passes_lldp else [ends[1]]
    )

    network.switches[1].set_port(2, False)
    network.run_for(3)
    assert (network.get_finding_resources("loop_blocked"), network.controller.fabric.get_role(ends[1])) == (
        [],
        Role.EDGE,
    )
    assert network.count_deliveries() == {(2, 1): 1, ends[0]: 1}
    network.switches[1].set_port(2, True)
    network.run_for(8)
    assert network.count_deliveries() == {(2, 1): 1, ends[0]: 1}


def test_bridge_that_drops_lldp_is_link_and_its_hosts_get_one_copy():
    network = EmulatedNetwork([(1, 2), (3, 4)]).start_default_stream((4, 1))
    assert network.count_deliveries() == {}
    network.add_bridge((2, 2), (3, 2))
    network.run_for(12)
    network.join_group((2, 2), GROUP)
    network.run_for(3)
    assert network.count_deliveries() == {(4, 1): 1, (2, 2): 1}
    network.start_stream((2, 2), "10.0.0.2")
    network.join_group((1, 2), GROUP)
    network.run_for(3)
    assert network.count_deliveries("10.0.0.2") - Counter([(2, 2)] * 9) == {(4, 1): 1, (1, 2): 1}


@pytest.mark.parametrize("passes_lldp", [False, True])
@pytest.mark.parametrize("restart_count", [0, 1, 2])
@pytest.mark.parametrize("isolated_switch", [1, 3])
def test_restored_cables_form_no_loop_with_bridge_link(isolated_switch, restart_count, passes_lldp):
    network, ends = EmulatedNetwork(RING), ((1, 2), (3, 2))
    network.add_bridge(*ends, passes_lldp=passes_lldp)
    network.join_group(ends[0], GROUP)
    for end in network.get_cable_ports(isolated_switch):
        network.set_cable(end, up=False)
    network.run_for(12)
    assert network.controller.fabric.get_peer(ends[0]) == ends[1]

    def check_no_loop(switch):
        assert max(network.count_copies((5, 1), build_broadcast()).values()) == 1

    for end in network.get_cable_ports(isolated_switch):
        network.set_cable(end, up=True)
    network.on_rule_changed = check_no_loop
    for _ in range(restart_count):
        network.restart_controller()
        network.run_for(0.05)
    network.run_for(12)
    assert send_and_count(network, (5, 1), build_broadcast(2)) == Counter(set(network.hosts) - {(5, 1), ends[1]})


@pytest.mark.parametrize("seed", range(12))
def test_cable_changes_and_restarts_cause_no_loop_through_known_bridge(seed):
    rng = random.Random(seed)
    network = EmulatedNetwork(generate_random_links(rng, rng.randint(3, 6), rng.randint(1, 3)), seed=seed)
    bridged = rng.sample(sorted(network.switches), 2)
    network.add_bridge(*((dpid, 2) for dpid in bridged), passes_lldp=rng.random() < 0.3)
    network.join_group((bridged[0], 2), GROUP)
    network.run_for(12)

    def check_no_loop(switch):
        assert max(network.count_copies((switch.dpid, 1), build_broadcast()).values(), default=0) <= 1

    network.on_rule_changed = check_no_loop
    for step in range(8):
        for end in network.get_cable_ports(rng.choice(bridged)):
            network.set_cable(end, up=step % 2 == 1)
        if rng.random() < 0.4:
            network.restart_controller()
        if seconds := rng.choice([0, 0.05, 1, 3]):
            network.run_for(seconds)
        else:
            network.run_random_steps(rng.randint(0, 200))


@pytest.mark.usefixtures("no_warnings")
@pytest.mark.parametrize(("port_goes_down", "seconds"), [(False, 2), (True, 0.35)])
def test_dual_homed_sender_fails_over_to_second_port(port_goes_down, seconds):
    network = EmulatedNetwork(LINE).start_default_stream((3, 1))
    network.run_for(7)
    network.start_stream((2, 1))
    network.run_until_idle()
    if port_goes_down:
        network.switches[1].set_port(1, False)
    network.run_for(seconds)
    assert network.count_deliveries() == {(3, 1): 1}
    network.run_for(10)


def test_stream_moves_to_roaming_member_after_broadcast():
    network = EmulatedNetwork(LINE).start_default_stream((3, 1))
    network.run_for(40)
    network.joined[2, 1][GROUP] = network.joined[3, 1].pop(GROUP)
    network.send_frame((2, 1), packets.build_ethernet(packets.BROADCAST, packets.MAC))
    network.run_for(1)
    assert (2, 1) in network.count_deliveries()
    network.run_for(3)
    assert network.count_deliveries() == {(2, 1): 1}


def test_150_senders_on_one_ssdp_group_are_all_delivered():
    network, ssdp = EmulatedNetwork(LINE), "239.255.255.250"
    network.join_group((3, 1), ssdp)
    network.run_until_idle()
    for index in range(1, 151):
        assert send_and_count(network, network.hosts[index % 4], packets.build_datagram(f"10.0.1.{index}", ssdp)) == {
            (3, 1): 1
        }


def test_host_on_local_port_sends_and_receives():
    network = EmulatedNetwork(LINE)
    for dpid in (1, 3):
        network.joined[dpid, LOCAL_PORT] = {}
        network.switches[dpid].set_port(LOCAL_PORT, True)
    network.run_for(1)
    network.start_stream((1, LOCAL_PORT))
    network.join_group((3, LOCAL_PORT), GROUP)
    network.run_for(2)
    assert network.count_deliveries() == {(3, LOCAL_PORT): 1}
    assert send_and_count(network, (2, 1), build_broadcast())[3, LOCAL_PORT] == 1


def test_broadcast_arrives_once_across_bridge_to_switch_without_flood_support():
    network = EmulatedNetwork(LINE, {2: Fake5406})
    network.add_bridge((1, 2), (2, 2), passes_lldp=True)
    network.set_cable(network.find_cable(1, 2)[0], up=False)
    network.join_group((1, 2), GROUP)
    network.run_for(8)
    network.delivered.clear()
    network.send_frame((3, 1), frame := packets.build_ethernet(packets.BROADCAST, packets.MAC))
    network.run_for(1)
    assert Counter(end for end, received in network.delivered if received == frame) == Counter(
        [(1, 1), (1, 2), (2, 1), (3, 2)]
    )


@pytest.mark.parametrize("hosts_only", [False, True])
def test_idle_receiver_on_lldp_transparent_bridge_is_served_after_cold_start(hosts_only):
    ends = (1, 2), (3, 2)
    network = EmulatedNetwork(LINE, ports={SwitchPort(*end): PortConfig(hosts_only=hosts_only) for end in ends})
    network.add_bridge(*ends, passes_lldp=True)
    network.start_stream((2, 1))
    network.join_group((1, 2), GROUP)
    for switch in network.switches.values():
        switch.clear_tables()
    network.restart_controller()
    network.run_for(8)
    assert sum(network.count_deliveries().values()) == 1
