"""Copy counts under churn, on strict fake switches that reorder messages between barriers."""

import math
import random
from collections import Counter
from dataclasses import replace

import pytest

from emulator import packets
from emulator.caching_switch import CachingSwitch
from emulator.hp_switch import Fake5406
from emulator.network import GROUP, LINE, RING, SOURCE, EmulatedNetwork, generate_random_links
from emulator.wire import IN_PORT, OUTPUT
from obsta_app.config import SwitchConfig
from obsta_app.forwarding.cache import CacheTimeouts
from obsta_app.forwarding.labels import LabelAllocator
from obsta_app.switches.rules import FlowType
from tests.support.churn import OTHER_GROUPS, run_race, toggle_membership

pytestmark = pytest.mark.usefixtures("no_warnings")


def build_random_network(seed, **options):
    rng = random.Random(seed)
    switch_count = rng.randint(4, 12)
    links = generate_random_links(rng, switch_count, rng.randint(1, switch_count))
    if seed % 3 == 0:  # Long paths, on which streams share tunnels.
        links = [*((dpid, dpid % 14 + 1) for dpid in range(1, 15)), (1, 8), (4, 11)]
    algorithm = rng.choice(["obsta+", "obsta+", "obsta", "st", "spt", "greedy"])
    return EmulatedNetwork(links, seed=seed, algorithm=algorithm, beta=0.1, **options), links


@pytest.mark.parametrize("mode", ["branch", "hop", "mixed"])
@pytest.mark.parametrize("seed", range(12))
def test_churn_causes_no_duplicates_loops_or_leaked_rules(seed, mode):
    switch_types = {2: Fake5406, 3: Fake5406} if mode == "mixed" else None
    network, links = build_random_network(
        seed, forwarding="hop" if mode == "hop" else "branch", switch_types=switch_types, sender_timeout=2
    )
    rng, groups = network.rng, [GROUP, "239.2.2.2"]
    # Tracing a stream fails on a loop, so this checks every intermediate table state.
    network.on_rule_changed = lambda _: [network.count_deliveries(*stream_key) for stream_key in network.active_senders]
    for index in range(3):
        network.start_stream(rng.choice(network.hosts), f"10.0.0.{index + 1}", groups[index % 2])
    for _ in range(5):
        for _ in range(rng.randint(1, 10)):
            toggle_membership(network, rng.choice(network.hosts), rng.choice(groups))
            network.set_weight(*rng.choice(links), rng.randint(1, 9))
            network.run_random_steps(rng.randint(0, 60))
        network.run_for(9 if mode == "mixed" else 6)
        network.check_invariants()
    assert network.controller.streams.routing.labelled == (mode == "branch")
    for host in network.hosts:
        for group in groups:
            network.leave_group(host, group)
    network.active_senders.clear()
    network.run_for(6 + 2 * Fake5406.COUNTER_INTERVAL_SECONDS * (mode == "mixed"))
    network.check_invariants()
    assert network.count_stream_rules() == 0
    assert not network.controller.streams.all


def build_streaming_network(seed, **options):
    network, links = build_random_network(seed, fast_leave=True, slot_length=0.05, drain_time=0.4, **options)
    sender, *stable_members = network.rng.sample(network.hosts, 5)
    for group in OTHER_GROUPS:
        network.send_frame(network.rng.choice(network.hosts), packets.build_datagram(SOURCE, group))
        network.join_group(network.rng.choice(network.hosts), group)
    network.start_stream(sender)
    for host in stable_members:
        network.join_group(host, GROUP)
    network.run_for(1)
    return network, links, stable_members


@pytest.mark.parametrize(
    ("switch_types", "seed_count"),
    [(None, 20), (dict.fromkeys(range(1, 15), Fake5406), 6), ({2: Fake5406, 3: Fake5406}, 6)],
    ids=["labels", "hp", "mixed"],
)
def test_stable_members_get_exactly_one_copy_during_overlapping_updates(switch_types, seed_count):
    reroute_count = 0
    for seed in range(seed_count):
        network, links, stable_members = build_streaming_network(seed, switch_types=switch_types)
        sent_count, copies = run_race(network, links, stable_members)
        mismatches = {
            (host, sequence): copies[host, sequence]
            for host in stable_members
            for sequence in range(1, sent_count + 1)
            if copies[host, sequence] != 1
        }
        assert not mismatches, f"seed {seed}"
        reroute_count += network.get_stream().statistics.reroutes
        network.run_for(3)
        network.check_invariants()
    assert reroute_count > 3 * seed_count


def count_errors_with_flow_caches(seed, **options):
    """Return the number of datagrams that stable members lose, and the number that any host receives twice."""
    network, links, stable_members = build_streaming_network(
        seed, switch_types=dict.fromkeys(range(1, 15), CachingSwitch), **options
    )
    senders = [(network.get_stream(SOURCE, group).sender, group) for group in OTHER_GROUPS]
    lost_count = duplicate_count = 0
    for _ in range(2):
        sent_count, copies = run_race(network, links, stable_members, background_senders=senders)
        lost_count += sum(
            not copies[host, sequence] for host in stable_members for sequence in range(1, sent_count + 1)
        )
        duplicate_count += sum(count > 1 for (_, number), count in copies.items() if number)
    return lost_count, duplicate_count


@pytest.mark.parametrize("seed", range(15))
def test_flow_caches_cause_no_loss_or_duplicates(seed):
    assert count_errors_with_flow_caches(seed) == (0, 0)


@pytest.mark.parametrize("seed", range(5))
def test_flow_caches_cause_no_loss_or_duplicates_without_labels(seed):
    assert count_errors_with_flow_caches(seed, switches={2: SwitchConfig(labels=False)}) == (0, 0)


@pytest.mark.parametrize("has_reuse_delay", [True, False])
def test_label_reuse_delay_prevents_loss(has_reuse_delay, monkeypatch):
    """Without the delay, a cached drop for the deleted entry loses datagrams, which also validates the cache model."""
    original_allocate = LabelAllocator._allocate_label

    def allocate_lowest_free_tag(labels, tunnel):
        labels._last_tags[tunnel] = 0
        label = original_allocate(labels, tunnel)
        labels._add_references(number := int(label[-8:].replace(":", ""), 16), 1)
        labels.pending_releases.append((0, number))
        return label

    monkeypatch.setattr(LabelAllocator, "_allocate_label", allocate_lowest_free_tag)
    if not has_reuse_delay:
        monkeypatch.setattr(CacheTimeouts, "reuse_delay", 0.0)
    network = EmulatedNetwork(RING, dict.fromkeys(range(1, 7), CachingSwitch), algorithm="spt", slot_length=0.1)
    for sender, member, group in ((2, 4, OTHER_GROUPS[0]), (6, 4, OTHER_GROUPS[1])):
        network.start_stream((sender, 2), group=group)
        network.join_group((member, 2), group)
    network.start_default_stream((4, 1)).run_for(15)
    sent_count = 0
    for iteration in range(8):
        network.set_weight(1, 6, (0.9, 1.1)[iteration % 2])
        for _ in range(150):
            sent_count += 1
            network.send_frame((1, 1), packets.build_datagram(SOURCE, GROUP, sent_count))
            network.run_for(0.01)
    received = Counter(frame for host, frame in network.delivered if host == (4, 1))
    assert network.get_stream().statistics.reroutes >= 7
    assert (
        all(received[packets.build_datagram(SOURCE, GROUP, number + 1)] == 1 for number in range(sent_count))
        == has_reuse_delay
    )


@pytest.mark.parametrize("forwarding", ["branch", "hop"])
@pytest.mark.parametrize("seed", range(6))
def test_incremental_join_and_leave_match_full_compile(seed, forwarding):
    network, _ = build_random_network(seed, forwarding=forwarding, fast_leave=True, slot_length=600, drain_time=0.1)
    network.start_stream(network.hosts[0])
    comparison_count = 0
    for _ in range(60):
        for host in network.rng.sample(network.hosts, network.rng.randint(1, 3)):
            toggle_membership(network, host, GROUP)
        network.run_for(network.rng.choice([0, 0.05, 0.3]))
        # Draining rules belong to no tree.
        if network.controller.streams.retired_rules.get_deadline() == math.inf:
            network.check_against_oracle(network.controller, is_compact=False)
            comparison_count += 1
        assert network.count_deliveries() == network.get_expected_receivers(SOURCE, GROUP)
    assert comparison_count > 20


@pytest.mark.parametrize("corruption", ["a stale entry", "a further output", "a stale tunnel"])
def test_oracle_detects_corruption_that_does_not_affect_delivery(corruption):
    network = EmulatedNetwork(LINE).start_default_stream((3, 1))
    network.check_invariants()
    switch = network.switches[2 if "tunnel" in corruption else 3]
    (flow,) = (flow for flow in switch.flows.values() if flow.cookie & 0xFF in (FlowType.TREE, FlowType.TUNNEL))
    if "stale" in corruption:
        switch.add_flow(replace(flow, match=((IN_PORT, -1, 9), *flow.match[1:])))
    else:
        flow.actions += ((OUTPUT, 9),)
    assert network.count_deliveries() == {(3, 1): 1}
    with pytest.raises(AssertionError):
        network.check_against_oracle(network.controller)


def test_hop_by_hop_does_not_disrupt_members_with_unchanged_path():
    unaffected_count = 0
    for seed in range(15):
        network, links, stable_members = build_streaming_network(seed, forwarding="hop")
        paths = {host: set() for host in stable_members}

        def record_paths(network=network, paths=paths):
            hops = network.get_stream().installed_tree.hops
            for host, observed_paths in paths.items():
                path, switch = [], host[0]
                while switch in hops:
                    path.append(hops[switch])
                    switch = hops[switch].src_port.switch
                observed_paths.add(tuple(path))

        def on_rule_change(_, network=network, record_paths=record_paths):
            network.count_copies(network.get_stream().sender, packets.build_datagram(SOURCE, GROUP))
            record_paths()

        network.on_rule_changed = on_rule_change
        sent_count, copies = run_race(network, links, stable_members, record_paths)
        record_paths()
        for host in (host for host in stable_members if len(paths[host]) == 1):
            assert [copies[host, sequence] for sequence in range(1, sent_count + 1)] == [1] * sent_count, f"seed {seed}"
            unaffected_count += 1
        network.run_for(3)
        network.check_invariants()
    assert unaffected_count > 10
