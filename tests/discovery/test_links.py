import random
from collections import Counter

import pytest

from emulator.network import GROUP, LINE, RING, EmulatedNetwork, generate_random_links
from obsta_app.addressing.addresses import SwitchPort
from obsta_app.discovery.model import Role
from obsta_app.packets import probes


def get_up_links(network):
    return {ends for ends, link in network.controller.fabric.links.items() if link.up}


def get_last_probe(network, host):
    return [frame for end, frame in network.delivered if end == host and frame.startswith(b"\1\x80\xc2\0\0\x0e")][-1]


def test_line_of_three_switches_has_two_links():
    assert get_up_links(EmulatedNetwork(LINE)) == {((1, 3), (2, 3)), ((2, 4), (3, 3))}


@pytest.mark.parametrize("seed", range(10))
def test_every_cable_is_discovered_with_cycles_and_parallel_links(seed):
    network = EmulatedNetwork([*generate_random_links(random.Random(seed), 6, 10), (1, 2), (1, 2), (3, 3)])
    assert get_up_links(network) == {(near, far) for near, far in network.cables.items() if near < far}
    assert {network.controller.fabric.get_role(host) for host in network.hosts} == {Role.EDGE}


def test_failover_to_parallel_link_is_immediate():
    network = EmulatedNetwork([(1, 2), (1, 2)]).start_default_stream((2, 1))
    network.set_cable(network.get_stream().installed_tree.hops[2].src_port, up=False)
    network.run_until_idle()
    assert network.count_deliveries() == {(2, 1): 1}


def test_silent_link_failure_times_out_and_recovers_automatically():
    network = EmulatedNetwork(RING).start_default_stream((3, 1))
    network.set_cable((2, 4), up=False, silently=True)
    network.run_for(2)
    assert len(get_up_links(network)) == 6
    network.run_for(2)
    assert (len(get_up_links(network)), network.count_deliveries()) == (5, {(3, 1): 1})
    network.set_cable((2, 4), up=True, silently=True)
    network.run_for(2.5)
    assert len(get_up_links(network)) == 6


def test_controller_pause_expires_no_link_or_switch():
    network = EmulatedNetwork(RING).start_default_stream((3, 1))
    changes = network.count_rule_changes()
    network.now += 20
    network.run_for(3)
    assert (len(get_up_links(network)), network.count_rule_changes()) == (6, changes)
    assert not network.controller.events.get_events_after(0, "failure")


def test_controller_backlog_causes_no_probe_storm():
    def count_messages(backlog):
        network = EmulatedNetwork(RING, switch_timeout=60)
        for _ in range(round(10 / backlog)):
            for _ in range(round(backlog / 0.05)):
                network.now += 0.05
                network.poll_controllers()
            network.run_until_idle()
        assert len(get_up_links(network)) == 6
        return sum(sum(switch.received.values()) for switch in network.switches.values())

    assert count_messages(backlog=2.5) < 1.5 * count_messages(backlog=0.05)


def test_flapping_link_is_avoided_until_stable():
    network = EmulatedNetwork([(1, 2), (2, 3), (3, 1)], algorithm="spt").start_default_stream((2, 1))
    for _ in range(6):
        for up in (False, True):
            network.set_cable((1, 3), up)
            network.run_for(1.2)
    assert network.get_stream().statistics.reroutes <= 1
    assert frozenset((1, 2)) not in network.get_used_links()
    network.run_for(62)
    assert network.get_used_links() == {frozenset((1, 2))}


def test_damped_link_is_used_if_no_other_path_exists():
    network = EmulatedNetwork(LINE).start_default_stream((3, 1))
    for up in (False, True) * 3:
        network.set_cable((1, 3), up)
        network.run_for(0.3)
    assert network.controller.fabric.get_port((1, 3)).link.damped
    assert network.count_deliveries() == {(3, 1): 1}


@pytest.mark.parametrize("attack", ["forged", "replayed", "reflected", "relayed"])
def test_hosts_cannot_fabricate_link(attack):
    network = EmulatedNetwork(LINE)
    a, b, before = (1, 1), (3, 1), get_up_links(network)
    if attack == "relayed":  # Relayed without delay by a known host that is cabled to both ports.
        network.join_group(a, GROUP)
    else:
        network.run_for(2)
    local_status = probes.BorderStatus(network.controller.neighbours.identity)
    for origin_port, ingress_port in ((a, b), (b, a)):
        if attack == "forged":
            network.send_frame(
                ingress_port,
                probes.build_probe_frame(b"a guess", SwitchPort(*origin_port), network.now, status=local_status),
            )
        else:
            network.send_frame(
                origin_port if attack == "reflected" else ingress_port, get_last_probe(network, origin_port)
            )
    network.run_for(2)
    assert get_up_links(network) == before
    assert (
        network.get_metric("packet_drops_total", reason="forged_lldp" if attack == "forged" else "replayed_lldp") == 2
    )
    assert not network.controller.borders.states


def test_cable_between_edge_ports_becomes_link():
    network = EmulatedNetwork(LINE)
    network.cables.update({(1, 2): (3, 2), (3, 2): (1, 2)})
    network.run_for(6)
    assert ((1, 2), (3, 2)) in get_up_links(network)


def test_measured_weights_reroute_once_on_loss_and_never_without_loss():
    network = EmulatedNetwork(RING, measure_weights=True).start_default_stream((3, 1))
    network.run_for(30)
    assert {link.quality.factor for link in network.controller.fabric.links.values()} == {1}
    network.should_drop = lambda end, frame: end == (1, 3) and network.rng.random() < 0.1
    usage_counts = Counter()
    for _ in range(120):
        network.run_for(1)
        usage_counts[frozenset((1, 2)) in network.get_used_links()] += 1
    assert (network.get_stream().statistics.reroutes, network.count_deliveries()) == (1, {(3, 1): 1})
    assert usage_counts[True] < 25 and [resource[:2] for resource in network.get_finding_resources("link_loses")] == [
        (1, 3)
    ]
    network.should_drop = lambda end, frame: False
    network.run_for(150)
    assert network.controller.fabric.get_port((1, 3)).link.quality.factor < 1.5 and not network.get_finding_resources(
        "link_loses"
    )


@pytest.mark.parametrize("delay", [0.3, 1.0])
@pytest.mark.parametrize("comes_up_late", [False, True])
def test_high_latency_cable_is_discovered_as_link(delay, comes_up_late):
    network = EmulatedNetwork([(1, 2), (2, 3)]).start_default_stream((3, 1))
    delayed_frames = []
    network.should_drop = lambda end, frame: (
        end in ((1, 3), (2, 3)) and not delayed_frames.append((network.now + delay, end, frame))
    )
    for switch in network.switches.values():
        switch.clear_tables()
    network.set_cable((1, 3), up=not comes_up_late, silently=True)
    network.restart_controller()
    for step in range(500):
        if step == 100:
            network.set_cable((1, 3), up=True, silently=True)
        while delayed_frames and delayed_frames[0][0] <= network.now:
            _, end, frame = delayed_frames.pop(0)
            network.in_flight.append((network.cables[end], frame, ()))
        network.run_for(0.05)
    assert (len(get_up_links(network)), network.count_deliveries()) == (2, {(3, 1): 1})
    assert {event.code for event in network.controller.events.get_events_after(0, "failure")} <= {"viewer_unserved"}
