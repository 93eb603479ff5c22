"""Node protection, on fake switches that have Open vSwitch's fast-failover groups."""

import itertools
from collections import Counter
from dataclasses import replace

import pytest

from emulator import packets
from emulator.hp_switch import Fake5406
from emulator.network import GROUP, RING, SOURCE
from obsta_app.config import SwitchConfig
from obsta_app.protection.repairs import DEBOUNCE_SECONDS
from obsta_app.switches.rules import FlowType
from tests.support.capacity import make_groups, parse_option, start_streams
from tests.support.churn import run_race
from tests.support.link_protection import MODES, build_protected_network, build_random_streams, set_links_unreported
from tests.support.node_protection import DETOUR, get_surviving_groups

# Switches 1 to 4 are the leaves.
LEAF_SPINE = [(leaf, spine) for leaf in (1, 2, 3, 4) for spine in (5, 6)]
RECEIVERS = (2, 1), (3, 1), (4, 1)


def mark_slow(*values):
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]


def count_protection_states(network, switch):
    protection = network.controller.node_protection
    statuses = (
        protection.get_statuses(stream, [switch]).get(switch) for stream in network.controller.streams.all.values()
    )
    return Counter(status.state for status in statuses if status)


def get_spine(network):
    (spine,) = {5, 6} & set(network.get_stream().installed_tree.entries)
    return spine


def count_backup_flows(network):
    flows = (flow for switch in network.switches.values() for flow in switch.flows.values())
    return sum(flow.cookie & 0xFF == FlowType.BACKUP_NODE for flow in flows)


def reload_config(network, **options):
    controller = network.controller
    network.config = replace(network.config, **options)
    controller.apply_config(controller.intended._replace(config=network.config), network.now)


def record_copy_counts(network, hosts):
    """Return a set that collects the copy count of each of ``hosts`` after every later rule change."""
    copy_counts = set()
    network.on_rule_changed = lambda _: copy_counts.update(network.count_deliveries()[host] for host in hosts)
    return copy_counts


@MODES
@pytest.mark.parametrize("seed", [*range(6), *mark_slow(6, 7, 8, 9)])
def test_single_switch_failure_causes_no_loss_and_double_failure_no_duplicates(seed, forwarding):
    network = build_random_streams(seed, forwarding)
    switches = [network.get_cable_ports(dpid) for dpid in network.switches]
    links = [[near] for near, far in network.cables.items() if near < far]
    for failures in [*zip(switches), *itertools.combinations(switches + links, 2)]:
        ends = list(itertools.chain(*failures))
        set_links_unreported(network, ends, up=False)
        for stream_key in network.active_senders:
            # Tracing fails on a loop.
            copies, expected = network.count_deliveries(*stream_key), network.get_expected_receivers(*stream_key)
            assert copies == expected if len(failures) == 1 else not copies - expected, (failures, stream_key)
        set_links_unreported(network, ends, up=True)


@MODES
@pytest.mark.parametrize("with_rules", [True, False])
def test_tree_leaves_backup_node_and_switch_recovers_without_loss(forwarding, with_rules):
    network = build_protected_network(LEAF_SPINE, forwarding=forwarding).start_default_stream(*RECEIVERS)
    network.run_for(2)
    spine, copy_counts = get_spine(network), record_copy_counts(network, RECEIVERS)
    network.fail_switch(spine)
    network.run_for(0.2)
    assert get_spine(network) == spine and not network.get_finding_resources("viewer_unserved")
    network.run_for(6)
    assert get_spine(network) != spine and count_backup_flows(network) == 0
    network.recover_switch(spine, with_rules)
    network.run_for(8)
    assert copy_counts == {1} if forwarding == "branch" else 0 not in copy_counts
    assert count_protection_states(network, get_spine(network)) == {"protected": 1}
    network.check_invariants()


@pytest.mark.parametrize("seed", [*range(4), *mark_slow(4, 5)])
def test_switch_failure_during_churn_causes_no_duplicates(seed):
    links = [*LEAF_SPINE, (1, 7), (3, 7), (4, 7)]
    network = build_protected_network(
        links, seed=seed, fast_leave=True, slot_length=0.05, drain_time=0.4
    ).start_default_stream(*RECEIVERS)
    network.run_for(2)
    steps, failure_step = itertools.count(), network.rng.randint(100, 2000)

    def inject_failure():
        if next(steps) == failure_step:
            network.fail_switch(max(network.get_stream().installed_tree.entries))

    _, copies = run_race(network, links, RECEIVERS, inject_failure)
    assert set(copies.values()) == {1}
    network.run_for(8)
    assert network.count_deliveries() == network.get_expected_receivers(SOURCE, GROUP)


def test_unlabelled_backup_entry_is_cleared_before_its_branch_is_rerouted():
    network = build_protected_network([*LEAF_SPINE, (2, 3)], forwarding="hop").start_default_stream((2, 1), (4, 1))
    network.set_weight(2, 3, 9)
    network.join_group((3, 1), GROUP)
    network.run_for(3)
    spine, counts = get_spine(network), set()

    def simulate_spine_failure(_):
        with network.simulate_switch_failure(spine):
            counts.add(network.count_deliveries()[3, 1])

    network.on_rule_changed = simulate_spine_failure
    network.set_weight(2, 3, 1)
    for other in (5, 6):
        network.set_weight(3, other, 30)
    network.run_for(3)
    assert frozenset((2, 3)) in network.get_used_links() and max(counts) == 1
    assert get_surviving_groups(network, spine, [GROUP]) == [GROUP]


def test_backup_entry_on_failed_node_does_not_block_reroute():
    network = build_protected_network([*LEAF_SPINE, (2, 3)], forwarding="hop").start_default_stream(
        (2, 1), (3, 1), (4, 1)
    )
    network.set_weight(2, 3, 9)
    network.run_for(3)
    spine = get_spine(network)
    network.fail_switch(11 - spine)
    network.run_for(5)
    network.set_weight(2, 3, 1)
    network.set_weight(3, spine, 30)
    network.run_for(3)
    assert frozenset((2, 3)) in network.get_used_links() and network.count_deliveries() == Counter(RECEIVERS)


def test_2000_streams_are_protected_with_one_flow_each():
    network = build_protected_network(LEAF_SPINE)
    start_streams(network, make_groups(2000), member=(3, 1)).active_senders.clear()
    network.run_for(4)
    assert count_protection_states(network, 5) + count_protection_states(network, 6) == {"protected": 2000}
    assert 2000 < count_backup_flows(network) < 2010
    assert (
        get_surviving_groups(network, 5, make_groups(2000))
        == get_surviving_groups(network, 6, make_groups(2000))
        == make_groups(2000)
    )


def test_spine_with_48_leaves_is_protected():
    leaves = range(1, 49)
    network = build_protected_network([(leaf, spine) for leaf in leaves for spine in (49, 50)], host_ports=(1,))
    network.run_for(2)
    network.start_default_stream(*((leaf, 1) for leaf in leaves[1:])).run_for(2)
    set_links_unreported(network, network.get_cable_ports(max(network.get_stream().installed_tree.entries)), up=False)
    assert network.count_deliveries() == Counter((leaf, 1) for leaf in leaves[1:])


def test_highest_priorities_are_protected_up_to_limit():
    high_priority_groups, other_groups = make_groups(10)[7:], make_groups(10)[:7]
    priorities = parse_option("group_priorities", ", ".join(f"{group} 5" for group in high_priority_groups))
    network = build_protected_network(DETOUR, node_protection=4, fast_leave=True, **priorities)
    start_streams(network, other_groups, member=(3, 1)).run_for(2)
    start_streams(network, high_priority_groups, member=(3, 1)).run_for(2)
    assert get_surviving_groups(network, 2, make_groups(10)) == [other_groups[0], *high_priority_groups]
    assert count_protection_states(network, 2) == {"protected": 4, "over_limit": 6}
    network.leave_group((3, 1), high_priority_groups[0])
    network.run_for(4)
    assert len(get_surviving_groups(network, 2, other_groups)) == 2
    reload_config(network, **parse_option("group_priorities", ", ".join(f"{group} 9" for group in other_groups[3:])))
    network.run_for(2)
    assert get_surviving_groups(network, 2, make_groups(10)) == other_groups[3:]
    reload_config(network, node_protection=0)
    network.run_for(2)
    assert (count_backup_flows(network), count_protection_states(network, 2)) == (0, {"off": 9})
    reload_config(network, node_protection=100)
    network.run_for(2)
    assert count_protection_states(network, 2) == {"protected": 9}
    network.check_invariants()


@pytest.mark.parametrize("is_limit_configured", [True, False])
def test_backup_entries_are_evicted_for_streams_and_restored(is_limit_configured):
    limit = 200
    switches = {3: SwitchConfig(max_flows=limit)} if is_limit_configured else {}
    all_groups = make_groups(limit)
    network = build_protected_network(
        DETOUR, switches=switches, fast_leave=True, **parse_option("group_priorities", f"{all_groups[29]} 5")
    )
    network.switches[3].max_flows = limit
    free_entries = limit - len(network.switches[3].flows)
    start_streams(network, all_groups[:30], member=(3, 1)).run_for(3)
    assert count_protection_states(network, 2) == {"protected": 30}
    added_groups = all_groups[30 : free_entries - 32]
    start_streams(network, added_groups, member=(3, 1)).run_for(0.2)
    assert all(network.count_deliveries(group=group) == {(3, 1): 1} for group in added_groups)
    network.run_for(12)
    protected_groups = get_surviving_groups(network, 2, all_groups)
    assert all_groups[29] in protected_groups and len(protected_groups) < 20
    assert count_protection_states(network, 2) == {
        "protected": len(protected_groups),
        "no_room": 30 + len(added_groups) - len(protected_groups),
    }
    network.check_invariants()
    for group in added_groups:
        network.leave_group((3, 1), group)
    network.run_for(12)
    assert count_protection_states(network, 2) == {"protected": 30}


def test_unprotected_stream_reports_reason():
    network = build_protected_network([*RING, (2, 7)]).start_default_stream((3, 1), (7, 1))
    network.run_for(2)
    assert count_protection_states(network, 2) == {"partly_protected": 1}
    assert get_surviving_groups(network, 2, [GROUP]) == [GROUP]
    network.leave_group((3, 1), GROUP)
    network.run_for(6)
    assert (count_protection_states(network, 2), count_backup_flows(network)) == ({"no_way_around": 1}, 0)
    network = build_protected_network(RING, {2: Fake5406}).start_default_stream((3, 1))
    network.run_for(2)
    assert (count_protection_states(network, 2), count_backup_flows(network)) == ({"switch_unable": 1}, 0)


def test_switch_with_parallel_links_is_protected_until_last_stream_ends():
    network = build_protected_network([*DETOUR, (1, 2)]).start_default_stream((3, 1))
    network.run_for(2)
    assert get_surviving_groups(network, 2, [GROUP]) == [GROUP]
    network.leave_group((3, 1), GROUP)
    network.run_for(12)
    assert all(len(buckets) <= 2 for buckets, _, watch_ports in network.switches[1].groups.values() if watch_ports)


@MODES
def test_restart_keeps_protection_and_changes_no_rule(forwarding):
    network = build_protected_network([*DETOUR, (1, 2), (3, 6), (5, 6)], forwarding=forwarding, node_protection=3)
    start_streams(network, make_groups(6)[::-1], member=(6, 1)).run_for(15)
    changes, before = network.count_rule_changes(), count_backup_flows(network)
    network.restart_controller()
    network.run_for(25)
    assert (network.count_rule_changes(), count_backup_flows(network)) == (changes, before) and before > 3
    network.check_invariants()


def test_standby_adopts_backup_entries_and_protects_new_receivers():
    network = build_protected_network(LEAF_SPINE).start_default_stream((2, 1))
    network.run_for(3)
    changes = network.count_rule_changes()
    network.restart_controller(as_standby=True)
    network.run_for(3)
    assert network.count_rule_changes() == changes
    network.join_group((3, 1), GROUP)
    network.run_for(0.1)
    assert get_surviving_groups(network, get_spine(network), [GROUP]) == [GROUP]


@MODES
def test_controller_started_after_switch_failure_reroutes_without_loss(forwarding):
    network = build_protected_network(LEAF_SPINE, forwarding=forwarding).start_default_stream(*RECEIVERS)
    network.run_for(2)
    spine = get_spine(network)
    set_links_unreported(network, network.get_cable_ports(spine), up=False)
    copy_counts = record_copy_counts(network, RECEIVERS)
    network.restart_controller(late=[spine])
    network.run_for(25)
    assert copy_counts == {1} if forwarding == "branch" else 0 not in copy_counts
    assert get_spine(network) != spine and count_backup_flows(network) == 0


@pytest.mark.parametrize("stream_count", [20, *mark_slow(300)])
def test_switch_failure_without_carrier_loss_is_repaired_immediately(stream_count):
    network = build_protected_network(LEAF_SPINE)
    start_streams(network, make_groups(stream_count), member=(3, 1)).run_for(3)
    spine = max(network.get_stream(group=make_groups(1)[0]).installed_tree.entries)
    network.stalled.add(spine)
    for end in network.get_cable_ports(spine):
        network.set_cable(end, up=False, silently=True)
    while all(network.controller.fabric.get_peer((leaf, network.find_cable(leaf, spine)[0][1])) for leaf in (1, 3)):
        network.run_for(0.05)
    network.run_for(0.25)
    assert all(network.count_deliveries(group=group) == {(3, 1): 1} for group in make_groups(stream_count))


def test_drained_switch_is_not_used_as_backup_node():
    network = build_protected_network([*LEAF_SPINE, (1, 7), (3, 7)]).start_default_stream((3, 1))
    network.run_for(2)
    transit = max(network.get_stream().installed_tree.entries)
    backup_node = network.controller.node_protection.get_statuses(network.get_stream(), [transit])[transit].backup_node
    drained = min({5, 6, 7} - {transit}) if backup_node == 3 else backup_node
    network.toggle_drain(drained)
    network.run_for(5)
    set_links_unreported(network, network.get_cable_ports(drained), up=False)
    assert get_surviving_groups(network, transit, [GROUP]) == [GROUP]


def test_host_cannot_inject_into_backup_entry():
    network = build_protected_network(DETOUR, forwarding="hop").start_default_stream((3, 1))
    network.run_for(2)
    table = network.controller.switches.tables[3]
    (label,) = [rule.key.match.eth_src for rule in table.desired.values() if _is_backup_entry(rule)]
    forged = packets.build_datagram(SOURCE, GROUP, mac=bytes.fromhex(label.replace(":", "")))
    assert network.count_copies((3, 2), forged) == {}


def _is_backup_entry(rule):
    return getattr(rule, "flow_type", None) == FlowType.BACKUP_NODE and rule.key.match.ip_dst


def test_stream_is_traced_once_per_switch_failure(monkeypatch):
    network = build_protected_network(LEAF_SPINE).start_default_stream(*RECEIVERS)
    network.run_for(3)
    failover = network.controller.streams.failover
    call_times = []
    original_method = failover.find_unprotected_hops
    monkeypatch.setattr(
        failover,
        "find_unprotected_hops",
        lambda *arguments: call_times.append(network.now) or original_method(*arguments),
    )
    start_time = network.now
    for end in network.get_cable_ports(get_spine(network)):
        network.set_cable(end, up=False)
        network.run_until_idle()
    network.run_for(0.25)
    assert call_times == [pytest.approx(start_time + DEBOUNCE_SECONDS)]
    assert network.count_deliveries() == dict.fromkeys(RECEIVERS, 1)
    network.run_for(3)
    network.check_invariants()
