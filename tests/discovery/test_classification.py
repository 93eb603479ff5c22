"""Regression tests for wrong port roles. tests/integration repeats them on Open vSwitch."""

from collections import Counter

import networkx as nx
import pytest

from emulator import packets
from emulator.failover_switch import FailoverSwitch
from emulator.fault_injection import FaultInjectingNetwork
from emulator.network import GROUP, LINE, RING, EmulatedNetwork
from mininet_scripts.controller import format_findings
from obsta_app.networks.topology import load_topology
from tests.support.lldp import LldpDroppingSwitch
from tests.support.rest import RestClient

MAC_A, MAC_B = b"\x06\0\0\0\0\x0a", b"\x06\0\0\0\0\x0b"


@pytest.fixture
def get_resource(tmp_path):
    """A function that sends a GET request to the network's current controller."""
    clients = {}

    def send_get_request(network, path):
        if network.controller not in clients:
            clients[network.controller] = RestClient(network, tmp_path / "state.json")
        return clients[network.controller](f"GET /v1/{path}")

    return send_get_request


def count_plain_links(get_resource, network):
    return sum(link["state"] == "up" and not link["has_hosts"] for link in get_resource(network, "links")["links"])


def get_problem_text(get_resource, network):
    return " ".join(format_findings(get_resource(network, "health")))


def count_broadcast_copies(network, host=(1, 1), seconds=0.1, vlan=None):
    """Send one broadcast from ``host``, and return the copy count per port after ``seconds``."""
    frame = packets.add_vlan_tag(
        packets.build_ethernet(packets.BROADCAST, MAC_A, payload=network.rng.randbytes(8)), vlan
    )
    network.delivered.clear()
    network.send_frame(host, frame)
    network.run_for(seconds)
    return Counter(end for end, received in network.delivered if received == frame)


def test_cable_with_silent_loss_is_down_and_recovers_as_plain_link(get_resource):
    network = FaultInjectingNetwork(RING)
    network.run_for(10)
    assert count_plain_links(get_resource, network) == 6
    network.set_cable((1, 3), up=False, silently=True)
    network.run_for(8)
    assert Counter(link["state"] for link in get_resource(network, "links")["links"]) == {"up": 5, "down": 1}
    network.set_cable((1, 3), up=True, silently=True)
    for _ in range(30):
        assert count_broadcast_copies(network) == Counter(network.hosts[1:])
    assert (count_plain_links(get_resource, network), get_problem_text(get_resource, network)) == (6, "")


@pytest.mark.parametrize("late_switch", range(2, 7))
def test_restart_with_late_switch_causes_no_duplicates_and_reports_ports(get_resource, late_switch):
    network = FaultInjectingNetwork(RING)
    for _ in range(2):
        network.restart_controller(late=[late_switch])
        for _ in range(20):
            assert set(count_broadcast_copies(network, seconds=0.4).values()) <= {1}
            assert set(count_broadcast_copies(network, (late_switch, 1)).values()) <= {1}
    assert get_problem_text(get_resource, network).count("leads to a switch that is not connected") == 2
    network.connect_switch(late_switch)
    network.run_for(2)
    assert (
        count_plain_links(get_resource, network),
        get_problem_text(get_resource, network),
        count_broadcast_copies(network),
    ) == (6, "", Counter(network.hosts[1:]))


def test_silent_cable_failure_across_restart_causes_no_loop_on_recovery(get_resource):
    network = FaultInjectingNetwork(RING)
    network.set_cable((3, 4), up=False, silently=True)
    for _ in range(2):
        network.restart_controller()
        network.run_for(20)
    network.set_cable((3, 4), up=True, silently=True)
    for _ in range(20):
        assert count_broadcast_copies(network) == Counter(network.hosts[1:])
    assert count_plain_links(get_resource, network) == 6


def test_down_link_between_lost_switches_is_not_replaced_in_flood_tree():
    for end in list(EmulatedNetwork(RING).cables)[::2]:
        network = FaultInjectingNetwork(RING, switch_timeout=60)
        network.set_cable(end, up=False)
        network.stalled.update((end[0], network.cables[end][0]))
        # The port status messages are delivered, but the stalled switches apply no response.
        for dpid in (end[0], network.cables[end][0]):
            while network.switches[dpid].outbox:
                network.receive_from_switch(dpid)
        network.run_for(1)
        network.set_cable(end, up=True)
        assert max(count_broadcast_copies(network).values()) <= 2


@pytest.mark.parametrize("links", [RING, "fattree:6"])
def test_slow_start_leaves_no_cable_blocked(get_resource, links):
    if links != RING:
        links = list(nx.convert_node_labels_to_integers(load_topology(links).graph, 1).edges)
    network = FaultInjectingNetwork(links, delays=dict.fromkeys(range(1, 46), 0.3), jitter=0.5, host_ports=(1,))
    network.run_for(3)
    network.delays.clear()
    network.run_for(3)
    assert (count_plain_links(get_resource, network), get_problem_text(get_resource, network)) == (len(links), "")


def test_discovery_converges_over_slow_control_channel(get_resource):
    network = FaultInjectingNetwork(RING, delays=dict.fromkeys(range(1, 7), 0.6), jitter=0.3)
    network.run_for(15)
    assert (count_plain_links(get_resource, network), count_broadcast_copies(network)) == (
        6,
        Counter(network.hosts[1:]),
    )


@pytest.mark.parametrize("is_bidirectional", [False, True])
def test_switch_that_drops_lldp_causes_no_loop_and_is_reported(get_resource, is_bidirectional):
    network = FaultInjectingNetwork(RING, {4: LldpDroppingSwitch})
    network.should_drop = lambda end, frame: is_bidirectional and end[0] == 4 and frame[12:14] == b"\x88\xcc"
    network.run_for(10)
    assert count_broadcast_copies(network) == Counter(network.hosts[1:])
    assert network.start_default_stream((4, 1)).count_deliveries() == {(4, 1): 1}
    assert f"switch {4:016x} receives no LLDP" in get_problem_text(get_resource, network)


@pytest.mark.parametrize("forwarded_traffic", ["everything", "no LLDP", "VLAN 10 alone", "no probe at all"])
def test_loop_through_external_bridge_is_blocked_within_2_s_and_reported(get_resource, forwarded_traffic):
    network, vlan = FaultInjectingNetwork(LINE), 10 if "VLAN" in forwarded_traffic else None
    network.run_for(20)
    network.add_bridge((1, 2), (3, 2), passes_lldp=forwarded_traffic == "everything")
    original_method = network._get_bridge_outputs
    if vlan:
        network._get_bridge_outputs = lambda end, frame: (
            original_method(end, frame) if packets.get_vlan(frame) == vlan else []
        )
    if "probe" in forwarded_traffic:
        network._get_bridge_outputs = lambda end, frame: [] if packets.is_probe(frame) else original_method(end, frame)
    count_broadcast_copies(network, (2, 1), 2, vlan)
    for _ in range(20):
        assert not network.looping_frames and "loop" in get_problem_text(get_resource, network)
        assert count_broadcast_copies(network, (2, 1), 1, vlan)[1, 1] in (
            (1, 2) if "probe" in forwarded_traffic else (1,)
        )
    network.remove_bridge((1, 2))
    network.run_for(40)
    assert (get_problem_text(get_resource, network), count_broadcast_copies(network)) == (
        "",
        Counter(network.hosts[1:]),
    )


def test_loop_through_disconnected_switch_is_blocked(get_resource):
    network = FaultInjectingNetwork(LINE)
    network.disconnect_switch(3)
    network.add_bridge((1, 2), (3, 2))
    count_broadcast_copies(network, (1, 2), 2)
    assert not network.looping_frames and "loop" in get_problem_text(get_resource, network)


def test_self_looped_port_is_blocked(get_resource):
    network = FaultInjectingNetwork(LINE)
    network.cables[2, 2] = (2, 2)
    network.undiscoverable_ports.add((2, 2))
    count_broadcast_copies(network, seconds=2)
    assert get_resource(network, "switches?switch=2")["switches"][0]["ports"][1]["role"] == "blocked"
    assert "loop" in get_problem_text(get_resource, network)
    del network.cables[2, 2]
    network.run_for(6)
    assert (get_problem_text(get_resource, network), count_broadcast_copies(network)) == (
        "",
        Counter(network.hosts[1:]),
    )


@pytest.mark.parametrize("host_transmits", [False, True])
def test_host_on_former_link_port_is_served(host_transmits):
    network = EmulatedNetwork(RING)
    network.set_cable(end := (2, 4), up=False)
    network.run_for(1)
    del network.cables[network.cables.pop(end)]
    network.joined[end] = {}
    network.switches[2].set_port(4, True)
    if host_transmits:
        assert count_broadcast_copies(network, end, 1) == Counter(network.hosts)
    network.run_for(4)
    assert count_broadcast_copies(network) == Counter([*network.hosts[1:], end])
    assert network.count_copies((1, 1), packets.build_ethernet(packets.BROADCAST, MAC_A))[end] == host_transmits, (
        "the switch floods to it"
    )


@pytest.mark.parametrize("vlan", [None, 10])
def test_frames_sent_at_link_up_are_processed_after_probing(vlan):
    network = FaultInjectingNetwork(LINE)
    network.start_stream((3, 1), vlan=vlan)
    for up in (False, True):
        network.switches[1].set_port(1, up)
        network.run_until_idle()
    network.send_frame((1, 1), packets.add_vlan_tag(packets.build_older_report(2, GROUP), vlan))
    assert count_broadcast_copies(network, seconds=0.7, vlan=vlan) == Counter(network.hosts[1:])
    assert network.count_deliveries(vlan=vlan) == {(1, 1): 1}


def test_bond_failback_to_primary_port_receives_unicast():
    network = FaultInjectingNetwork(LINE)
    network.switches[1].set_port(1, False)
    for host, frame in (
        ((2, 1), packets.build_ethernet(packets.BROADCAST, MAC_A)),
        ((3, 1), packets.build_ethernet(MAC_A, MAC_B)),
    ):
        network.send_frame(host, frame)
        network.run_for(1)
    network.switches[1].set_port(1, True)
    network.send_frame((1, 1), packets.build_ethernet(packets.BROADCAST, MAC_A))
    network.run_for(1.3)
    network.send_frame((3, 1), packets.build_ethernet(MAC_A, MAC_B))
    network.run_until_idle()
    assert network.count_copies((3, 1), packets.build_ethernet(MAC_A, MAC_B)) == {(1, 1): 1}


def test_single_report_marks_link_as_shared_only_temporarily(get_resource):
    network = EmulatedNetwork(RING, query_interval=5, query_response_interval=1)
    network.send_frame((1, 3), packets.build_older_report(2, GROUP))
    network.run_for(1)
    assert count_plain_links(get_resource, network) == 5
    network.run_for(20)
    assert count_plain_links(get_resource, network) == 6


def test_events_distinguish_bfd_failure_from_carrier_loss(get_resource):
    network = EmulatedNetwork(RING, dict.fromkeys(range(1, 7), FailoverSwitch))
    network.switches[1].without_bfd.add(3)
    network.switches[1].set_port(3, True)
    network.set_cable((4, 4), up=False)
    network.run_for(1)
    causes = {event["cause"] for event in get_resource(network, "events?kind=failure")["events"]}
    assert causes == {"a switch reports its port as not live", "a port went down"}


def test_lldp_transparent_bridge_with_hosts_stays_link_between_partitions():
    network = EmulatedNetwork([(1, 2), (3, 4)])
    network.join_group((2, 2), GROUP)
    network.run_for(3)
    network.add_bridge((2, 2), (3, 2), passes_lldp=True)
    network.start_default_stream((4, 1)).run_for(6)
    for _ in range(40):
        network.run_for(0.5)
        assert network.count_receivers("10.0.0.1", GROUP)[4, 1] == 1
    # The receiver was unreachable until the bridge was discovered.
    assert {entry.code for entry in network.controller.events.get_events_after(0, "failure")} <= {"viewer_unserved"}


def test_controller_does_not_loop_broadcast_through_unconnected_switches():
    network = EmulatedNetwork(RING)
    network.run_for(5)
    cables = [network.find_cable(1, 2)[0], network.find_cable(4, 3)[0]]
    for end in cables:
        network.set_cable(end, up=False, silently=True)
    network.restart_controller(late=[2, 3])
    network.run_for(3)
    for end in cables:
        network.set_cable(end, up=True, silently=True)
    network.undiscoverable_ports.update(cables)
    network.delivered.clear()
    network.send_frame((2, 1), frame := packets.build_ethernet(packets.BROADCAST, MAC_A))
    network.run_for(2)
    assert max(Counter(end for end, received in network.delivered if received == frame).values()) <= 2


def test_hub_with_three_uplinks_links_two_partitions():
    network = EmulatedNetwork([(1, 2), (3, 4)])
    network.add_bridge((1, 2), (2, 2), (3, 2), passes_lldp=True)
    network.run_for(8)
    assert network.start_default_stream((4, 1)).count_receivers("10.0.0.1", GROUP) == {(4, 1): 1}


def test_second_bridge_uplink_causes_no_storm_when_first_switch_disconnects():
    network = EmulatedNetwork(LINE)
    network.add_bridge((1, 2), (3, 2))
    network.run_for(12)
    network.disconnect_switch(1)
    for index in range(30):
        network.delivered.clear()
        network.send_frame((1, 2), frame := packets.build_ethernet(packets.BROADCAST, MAC_A, payload=b"%d" % index))
        network.run_for(0.5)
        assert not network.looping_frames and 1 <= network.delivered.count(((2, 1), frame)) <= 2
    assert network.controller.fabric.get_role((3, 2)).value == "edge"


def test_bridge_detected_by_tagged_probe_can_become_link():
    network = EmulatedNetwork([(1, 2), (3, 4)])
    network.add_bridge((2, 2), (3, 2))
    network.send_frame((2, 2), packets.add_vlan_tag(packets.build_ethernet(packets.BROADCAST, MAC_A), 10))
    network.run_for(8)
    assert network.start_default_stream((4, 1)).count_receivers("10.0.0.1", GROUP) == {(4, 1): 1}
