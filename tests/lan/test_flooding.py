from collections import Counter

from emulator import packets
from emulator.network import RING, EmulatedNetwork
from emulator.wire import TO_CONTROLLER

MAC_A, MAC_B = b"\x06\0\0\0\0\x0a", b"\x06\0\0\0\0\x0b"


def send_and_count(network, host, destination_mac, source_mac):
    network.delivered.clear()
    network.send_frame(
        host, frame := packets.build_ethernet(destination_mac, source_mac, payload=network.rng.randbytes(8))
    )
    network.run_for(0.6)
    return Counter(end for end, received in network.delivered if received == frame)


def build_network_with_unicast():
    network = EmulatedNetwork(RING)
    assert send_and_count(network, (1, 1), packets.BROADCAST, MAC_A) == Counter(network.hosts[1:])
    assert send_and_count(network, (3, 1), MAC_A, MAC_B) == {(1, 1): 1}
    assert send_and_count(network, (1, 1), MAC_B, MAC_A) == {(3, 1): 1}
    return network


def test_unicast_flows_are_rerouted_after_link_failure():
    network = build_network_with_unicast()
    assert network.count_copies((1, 1), packets.build_ethernet(MAC_B, MAC_A)) == {(3, 1): 1}
    network.set_cable((1, 3), up=False)
    network.run_until_idle()
    for _ in range(2):
        assert send_and_count(network, (1, 1), MAC_B, MAC_A) == {(3, 1): 1}
    assert network.count_copies((1, 1), packets.build_ethernet(MAC_B, MAC_A)) == {(3, 1): 1}


def test_moved_host_is_relearned():
    network = build_network_with_unicast()
    assert send_and_count(network, (5, 2), MAC_A, MAC_B) == {(1, 1): 1}
    assert send_and_count(network, (1, 1), MAC_B, MAC_A) == {(5, 2): 1}


def test_idle_flows_and_hosts_expire():
    network = build_network_with_unicast()
    network.run_for(610)
    assert not network.controller.hosts.ports
    assert [port for port, _ in network.switches[1].forward_frame(1, packets.build_ethernet(MAC_B, MAC_A))] == [
        TO_CONTROLLER
    ]


def test_disabled_unicast_leaves_other_traffic_to_other_apps():
    network = EmulatedNetwork(RING, unicast=False).start_default_stream((3, 1))
    assert network.switches[1].forward_frame(1, packets.build_ethernet(packets.BROADCAST, MAC_A)) == []
    assert network.count_deliveries() == {(3, 1): 1}


def test_unidirectional_unicast_keeps_flows_across_restart():
    network = EmulatedNetwork(RING)
    send_and_count(network, (3, 1), packets.BROADCAST, MAC_B)
    send_and_count(network, (1, 1), MAC_B, MAC_A)
    network.restart_controller()
    for _ in range(60):
        network.run_for(0.5)
        assert network.count_copies((1, 1), packets.build_ethernet(MAC_B, MAC_A)) == {(3, 1): 1}
    assert send_and_count(network, (5, 1), MAC_B, b"\x06\0\0\0\0\x0c") == {(3, 1): 1}


def test_removed_switch_no_longer_triggers_duplicate_broadcast_suppression():
    network, frame = (
        EmulatedNetwork(RING),
        packets.build_ethernet(packets.BROADCAST, bytes([6, 0, 0, 0, 1, 1]), 0x88B5).ljust(60),
    )
    network.run_for(3)
    network.disconnect_switch(3)
    for near in [near for near in network.cables if near[0] == 3]:
        network.set_cable(near, False)
    network.run_for(3)
    network.controller.connections.remove_switch(3, network.now)
    for _ in range(30):
        network.send_frame((1, 1), frame)
        network.run_until_idle()
    assert network.delivered.count(((2, 1), frame)) == 30
