"""Unicast flows exist only for active host pairs."""

import random
from collections import Counter

import pytest

from emulator import packets
from emulator.failover_switch import FailoverSwitch
from emulator.network import RING, EmulatedNetwork, generate_random_links
from obsta_app.switches.rules import FlowType, Priority

SENDER, RECEIVER = (1, 1), (4, 1)


def build_unicast_network(links=RING, seed=0, **options):
    network = EmulatedNetwork(links, {dpid: FailoverSwitch for link in links for dpid in link}, seed, **options)
    network.run_for(1)
    return network


def build_frame(source, destination, payload=b"hello"):
    destination_mac = packets.BROADCAST if destination is None else bytes([6, 0, 0, 0, *destination])
    return packets.build_ethernet(destination_mac, bytes([6, 0, 0, 0, *source]), 0x88B5, payload)


def send_and_count(network, source, destination, seconds=0.01):
    network.delivered.clear()
    network.send_frame(source, sent := build_frame(source, destination, network.rng.randbytes(8)))
    network.run_for(seconds)
    return Counter(end for end, received in network.delivered if received == sent)


def count_flows(network, priority):
    return sum(flow.priority == priority for switch in network.switches.values() for flow in switch.flows.values())


def test_host_without_unicast_traffic_uses_no_flow():
    network = build_unicast_network(host_ports=range(1, 47))
    changes = network.count_rule_changes()
    for host in network.hosts[::5]:
        send_and_count(network, host, None)
    assert (len(network.controller.hosts.ports), network.count_rule_changes()) == (len(network.hosts[::5]), changes)


def test_host_pair_flows_persist_while_active_and_expire_when_idle():
    network = build_unicast_network(audit_interval=600, lldp_interval=20, link_timeout=60)
    send_and_count(network, RECEIVER, None)
    assert send_and_count(network, SENDER, RECEIVER) == send_and_count(network, SENDER, RECEIVER) == {RECEIVER: 1}
    changes = network.count_rule_changes()
    for _ in range(4):
        send_and_count(network, RECEIVER, None)
        assert send_and_count(network, SENDER, RECEIVER, 200) == {RECEIVER: 1}
    assert (count_flows(network, Priority.UNICAST), network.count_rule_changes()) == (4, changes)
    network.run_for(110)
    assert count_flows(network, Priority.UNICAST) == 0


def test_unknown_unicast_is_flooded_by_switches_until_idle_or_learned():
    network = build_unicast_network()
    other_hosts = Counter(network.hosts[1:])
    assert send_and_count(network, SENDER, RECEIVER) == other_hosts
    assert count_flows(network, Priority.ONE_ADDRESS) == 0
    for _ in range(2):
        assert send_and_count(network, SENDER, RECEIVER) == other_hosts
    network.restart_controller()
    for _ in range(20):
        assert network.count_copies(SENDER, build_frame(SENDER, RECEIVER)) == other_hosts
        assert send_and_count(network, SENDER, RECEIVER, 1) == other_hosts
    network.run_for(11)
    assert count_flows(network, Priority.ONE_ADDRESS) == 0
    for _ in range(3):
        send_and_count(network, SENDER, RECEIVER)
    send_and_count(network, RECEIVER, SENDER)
    assert (count_flows(network, Priority.ONE_ADDRESS), send_and_count(network, SENDER, RECEIVER)) == (0, {RECEIVER: 1})


@pytest.mark.parametrize("seed", range(10))
def test_no_frame_is_lost_or_duplicated_during_flow_installation(seed):
    rng = random.Random(seed)
    network = build_unicast_network(generate_random_links(rng, 6, 3), seed)
    known_hosts = rng.sample(network.hosts, 6)
    for host in known_hosts:
        send_and_count(network, host, None)
    sent = {}
    for index in range(60):
        source = rng.choice(known_hosts[:3])
        destination = rng.choice([host for host in network.hosts if host != source][:6])
        network.send_frame(source, data := build_frame(source, destination, b"%d" % index))
        sent[data] = destination
        network.run_random_steps(rng.randint(0, 12))
    network.run_for(0.1)
    assert {network.delivered.count((destination, data)) for data, destination in sent.items()} == {1}


@pytest.mark.parametrize("seed", range(6))
def test_restart_changes_no_rule_and_loses_no_broadcast(seed):
    rng = random.Random(seed)
    network = build_unicast_network(generate_random_links(rng, 8, 5), seed).start_default_stream((5, 2), (7, 2))
    for source, destination in (rng.sample(network.hosts, 2) for _ in range(20)):
        send_and_count(network, destination, None)
        send_and_count(network, source, destination)
    network.run_for(4)
    changes = network.count_rule_changes()
    network.restart_controller(late=(late_switches := rng.sample(range(2, 9), 2)))
    for second in range(25):
        if second == 6:
            for dpid in late_switches:
                network.connect_switch(dpid)
        assert send_and_count(network, SENDER, None, 1) == Counter(network.hosts[1:])
    assert network.count_rule_changes() == changes
    assert any(flow.cookie & 0xFF == FlowType.UNICAST for flow in network.switches[late_switches[0]].flows.values())
    network.check_invariants()
