"""Bypasses, on fake switches that have Open vSwitch's fast-failover groups."""

import itertools
from collections import Counter, defaultdict

import pytest

from emulator import packets
from emulator.hp_switch import Fake5406
from emulator.network import GROUP, RING, SOURCE, EmulatedNetwork
from tests.support.capacity import SPINES, make_groups, parse_option, start_streams
from tests.support.churn import run_race
from tests.support.link_protection import MODES, build_protected_network, build_random_streams, set_links_unreported

pytestmark = pytest.mark.usefixtures("no_warnings")


def count_protection_states(network):
    protection = network.controller.streams.protection
    return Counter(protection.get_state(hop) for link in network.controller.fabric.links.values() for hop in link.hops)


def count_bypass_rules(network):
    return sum(flow.cookie & 0xFF == 7 for switch in network.switches.values() for flow in switch.flows.values())


@MODES
@pytest.mark.parametrize("seed", range(12))
def test_single_link_failure_causes_no_loss_and_double_failure_no_duplicates(seed, forwarding):
    network = build_random_streams(seed, forwarding)
    ends = [near for near, far in network.cables.items() if near < far]
    for failed in [*zip(ends), *itertools.combinations(ends, 2)]:
        set_links_unreported(network, failed, up=False)
        for stream_key in network.active_senders:
            # Tracing fails on a loop.
            copies, expected = network.count_deliveries(*stream_key), network.get_expected_receivers(*stream_key)
            assert copies == expected if len(failed) == 1 else not copies - expected, (failed, stream_key)
        set_links_unreported(network, failed, up=True)


@pytest.mark.parametrize("seed", range(8))
def test_link_flap_delivers_exactly_one_copy_while_trees_leave_bypass(seed):
    network = build_protected_network([*RING, (2, 5)], seed=seed, fast_leave=True, slot_length=0.05, drain_time=0.4)
    stable_members, steps = [(3, 1), (4, 1), (5, 1)], itertools.count()

    def flap_link():
        if (step := next(steps)) % 2100 == 100:
            # Deliver the frames in flight first: no switch can recover those lost on the cable.
            while network.in_flight:
                network.forward_next_frame()
            network.set_cable((1, 3), up=step // 2100 == 1)

    sent_count, copies = run_race(network.start_default_stream(*stable_members), [(2, 5)], stable_members, flap_link)
    assert {copies[host, index + 1] for host in stable_members for index in range(sent_count)} == {1}
    network.run_for(3)
    assert frozenset((1, 2)) not in network.get_used_links()
    network.check_invariants()


def test_bypass_rule_count_stays_bounded_with_2000_streams():
    network = build_protected_network(SPINES)
    network.run_for(1)
    before = count_bypass_rules(network)
    start_streams(network, make_groups(2000)).active_senders.clear()
    network.run_for(1)
    (uplink,) = {
        hop.src_port
        for hop in network.compute_loads()
        if hop.src_port.switch == 1 and network.compute_loads()[hop] > 5e8
    } or [(1, 3)]
    network.set_cable(uplink, up=False)
    assert all(
        network.count_copies((1, 1), packets.build_datagram(SOURCE, group)) == {(6, 1): 1}
        for group in make_groups(2000)
    )
    assert count_bypass_rules(network) <= 2 * before
    network.run_for(8)
    assert uplink not in {hop.src_port for hop in network.compute_loads()}
    network.check_invariants()


def test_bypass_prefers_links_with_residual_capacity():
    network = build_protected_network(SPINES, link_capacity=4, **parse_option("group_rates", "239.0.0.0/8 3"))
    start_streams(network, make_groups(3)).run_for(35)
    used_links = {hop for hop in network.compute_loads() if hop.src_port.switch == 1}
    paths = [network.controller.streams.protection.bypasses[hop].path for hop in used_links]
    assert len(used_links) == 3 and not used_links & {path[0] for path in paths}


def test_each_link_reports_protection_state():
    network = build_protected_network([*RING, (6, 7), (1, 8), (2, 8)], {8: Fake5406})
    network.run_for(1)
    assert count_protection_states(network) == {"protected": 12, "no_way_around": 2, "switch_unable": 4}
    network.set_cable((3, 4), up=False)
    network.run_for(3)
    assert (count_protection_states(network), count_bypass_rules(network)) == (
        {"no_way_around": 12, "protected": 2, "switch_unable": 4},
        10,
    )
    assert count_protection_states(build_protected_network(RING, fast_failover=False)) == {"switch_unable": 12}


@MODES
def test_controller_started_after_link_failure_reroutes_without_loss(forwarding, caplog):
    network = build_protected_network(RING, forwarding=forwarding).start_default_stream((3, 1), (2, 1))
    set_links_unreported(network, [(1, 3)], up=False)
    copy_counts = defaultdict(set)
    network.on_rule_changed = lambda _: [
        copy_counts[host].add(network.count_deliveries()[host]) for host in ((3, 1), (2, 1))
    ]
    network.restart_controller()
    network.run_for(20)
    assert (
        all(counts == {1} if forwarding == "branch" else 1 in counts for counts in copy_counts.values()) and copy_counts
    )
    network.check_invariants()
    assert len(network.get_finding_resources("link_vanished")) == len(caplog.records) == 2
    caplog.clear()


def test_host_cannot_inject_into_bypass():
    network = build_protected_network(RING).start_default_stream((3, 1))
    for flow in (flow for flow in network.switches[2].flows.values() if flow.cookie & 0xFF == 7):
        label = flow.match[1][2].to_bytes(6, "big")
        assert network.count_copies((1, 1), packets.build_datagram(SOURCE, GROUP, mac=label)) == {}


def test_highest_priority_is_repaired_first_without_bypass():
    network = EmulatedNetwork(RING, **parse_option("group_priorities", "239.1.0.150 5"))
    start_streams(network, make_groups(200), member=(3, 1)).run_for(2)
    network.set_cable((1, 3), up=False)
    for dpid in (1, 2):
        network.receive_from_switch(dpid)
    network.poll_controllers()
    updating = [stream.key.group for stream in network.controller.streams.all.values() if stream.update]
    assert "239.1.0.150" in updating and len(updating) < 150


def test_receiver_stays_on_bypass_while_repair_needs_disconnected_switch(caplog):
    network = build_protected_network(RING).start_default_stream((3, 1))
    network.disconnect_switch(1)
    network.set_cable((1, 3), up=False)
    network.run_for(12)
    assert network.count_deliveries() == {(3, 1): 1}
    network.connect_switch(1)
    network.run_for(12)
    assert frozenset((1, 2)) not in network.get_used_links()
    network.check_invariants()
    caplog.clear()
