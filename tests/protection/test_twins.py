"""End-to-end tests of twins, verified by tracing their paths through the fake switches' tables."""

import random
from collections import Counter

import pytest

from emulator import packets
from emulator.failover_switch import FailoverSwitch
from emulator.hp_switch import Fake5406
from emulator.network import LINE, RING, SOURCE, EmulatedNetwork, generate_random_links
from emulator.twins import check_disjoint, find_overlaps
from obsta_app.addressing.addresses import SwitchPort
from obsta_app.analysis.explain import explain_port
from obsta_app.config import Config
from tests.support.capacity import SPINES, make_groups, parse_option
from tests.support.twins import RED, TWINS, build_twin_network

MESH = [*RING, (1, 4), (2, 5), (3, 6)]


def get_twin_paths(network, member):
    return [[switch for switch, _ in network.get_paths(*stream_key)[member]] for stream_key in TWINS]


@pytest.mark.parametrize("switch_type", [FailoverSwitch, Fake5406])
@pytest.mark.parametrize("seed", range(5))
def test_twins_are_disjoint_after_every_rule_change(seed, switch_type, no_warnings):
    rng = random.Random(seed)
    links = generate_random_links(rng, switch_count := rng.randint(5, 10), rng.randint(2, switch_count))
    senders = [(1, 1), (rng.choice([1, switch_count]), 1)]
    options = {"algorithm": rng.choice(["obsta+", "obsta+", "greedy"]), "max_stretch": rng.choice([None, 1])}
    network = build_twin_network(
        links, senders=senders, switch_types=dict.fromkeys(range(1, 11), switch_type), seed=seed, beta=0.1, **options
    )
    network.on_rule_changed = lambda _: check_disjoint(network, *TWINS)
    for _ in range(30):
        host = rng.randint(1, switch_count), 2
        for _, group in rng.sample(TWINS, rng.choice([1, 2, 2, 2])):
            (network.leave_group if group in network.joined[host] and rng.random() < 0.7 else network.join_group)(
                host, group
            )
        network.set_weight(*rng.choice(links), rng.randint(1, 20))
        network.run_random_steps(rng.randint(0, 80))
        network.run_for(rng.choice([0, 0.1, 0.6]))
    network.run_for(6)
    network.check_invariants()


def test_streams_share_switches_without_group_twins():
    network = EmulatedNetwork(RING)
    for stream_key in TWINS:
        network.start_stream((1, 1), *stream_key)
        network.join_group((3, 1), stream_key[1])
    network.run_for(1)
    assert 2 in find_overlaps(network, *TWINS)[3]


def test_twins_use_different_parallel_links():
    network = build_twin_network([(1, 2), (1, 2), (2, 3)], (3, 1))
    red, blue = (network.get_paths(*stream_key)[3] for stream_key in TWINS)
    assert (red[1] != blue[1], red[2] == blue[2]) == (True, True)


@pytest.mark.parametrize("ports", [(3, 2), (2, 3), (5, 6), (6, 5), (4, 2)])
@pytest.mark.parametrize("links", [RING, MESH], ids=["ring", "mesh"])
def test_dual_homed_receiver_gets_disjoint_trees(links, ports):
    network = build_twin_network(links)
    for switch, (_, group) in zip(ports, TWINS):
        network.join_group((switch, 1), group)
        network.run_for(3)
    red, blue = ({end[0] for end in network.get_paths(*stream_key)[switch]} for stream_key, switch in zip(TWINS, ports))
    assert red & blue == {1}
    network.run_for(3)
    network.check_invariants()


@pytest.mark.parametrize("switch_type", [FailoverSwitch, Fake5406])
def test_twins_overlap_after_failure_and_separate_without_loss(switch_type):
    network = build_twin_network(RING, (3, 1), (5, 1), switch_types=dict.fromkeys(range(1, 7), switch_type))
    network.set_cable(cable := network.find_cable(1, 2)[0], up=False)
    network.run_for(3)
    assert get_twin_paths(network, 3) == [[1, 6, 5, 4, 3]] * 2
    network.check_invariants()
    expected_copies = Counter([(3, 1), (5, 1)])

    def check_no_loss(_):
        assert [network.count_deliveries(*stream_key) for stream_key in TWINS] == [expected_copies] * 2

    network.on_rule_changed = check_no_loss
    network.set_cable(cable, up=True)
    network.run_for(6)
    assert sorted(get_twin_paths(network, 3)) == [[1, 2, 3], [1, 6, 5, 4, 3]]
    check_disjoint(network, *TWINS)


def test_twin_unaffected_by_failure_is_not_rerouted():
    network = build_twin_network(MESH, (3, 1), (5, 1))
    red, blue = get_twin_paths(network, 3)
    network.set_cable(network.find_cable(*sorted(red[:2]))[0], up=False)
    network.run_for(0.01)
    assert get_twin_paths(network, 3)[1] == blue
    assert [network.count_deliveries(*stream_key) for stream_key in TWINS] == [Counter([(3, 1), (5, 1)])] * 2
    check_disjoint(network, *TWINS)


def test_disconnected_switch_blocks_no_join_and_twins_separate_on_reconnect():
    network = build_twin_network(RING)
    network.disconnect_switch(2)
    for _, group in TWINS:
        network.join_group((3, 1), group)
    network.run_for(2)
    assert get_twin_paths(network, 3) == [[1, 6, 5, 4, 3]] * 2
    assert network.controller.twins.get_overlap(network.get_stream(*RED)).exposed == [3]
    network.connect_switch(2)
    network.run_for(3)
    assert sorted(get_twin_paths(network, 3)) == [[1, 2, 3], [1, 6, 5, 4, 3]]
    assert network.controller.twins.get_overlap(network.get_stream(*RED)) == ([], [], [], [])


@pytest.mark.parametrize("switch_type", [FailoverSwitch, Fake5406])
@pytest.mark.parametrize("late_switches", [(), (4,)])
def test_restart_keeps_twins_disjoint(late_switches, switch_type):
    network = build_twin_network(
        MESH, (3, 1), (5, 1), (6, 2), senders=((1, 1), (4, 1)), switch_types=dict.fromkeys(range(1, 7), switch_type)
    )
    network.run_for(20)
    old_controller = network.controller
    network.restart_controller(late_switches)

    def check_against_full_topology(_):
        network.controllers[0], new_controller = old_controller, network.controller
        check_disjoint(network, *TWINS)
        network.controllers[0] = new_controller

    network.on_rule_changed = check_against_full_topology
    network.run_for(3)
    for switch in late_switches:
        network.connect_switch(switch)
    network.run_for(25)
    network.check_invariants()
    assert network.controller.twins.first_streams == [network.get_stream(*RED)]


def test_both_twins_reserve_capacity_and_stay_disjoint_after_overload():
    network = build_twin_network(SPINES, (6, 1), **parse_option("group_rates", "239.0.0.0/8 4"), link_capacity=10)
    network.on_rule_changed = lambda _: check_disjoint(network, *TWINS)
    red, blue = (path[1] for path in get_twin_paths(network, 6))
    for spine in {2, 3, 4, 5} - {red, blue}:
        network.set_weight(1, spine, 50)
    network.set_capacity(1, red, 1)
    network.run_for(3)
    assert get_twin_paths(network, 6)[0][1] not in (red, blue)
    assert sorted(network.compute_loads().values()) == [4e6] * 4
    network.check_invariants()


def test_1000_pairs_are_disjoint_before_and_after_failure():
    network = build_twin_network(MESH, igmp_rate=10**5, packet_in_rate=10**5, sender_timeout=600)
    pairs = [((SOURCE, red), (SOURCE, blue)) for red, blue in zip(make_groups(1002, 1), make_groups(1002, 2))][2:]
    for index, pair in enumerate(pairs):
        for stream_key in pair:
            network.send_frame((1, 1), packets.build_datagram(*stream_key))
            network.join_group((2 + index % 5, 1), stream_key[1])
    network.run_for(0.2)
    for cut in (False, True):
        network.set_cable(network.find_cable(1, 2)[0], up=not cut)
        network.run_until_idle()
        network.active_senders = {stream_key: (1, 1) for pair in pairs for stream_key in pair}
        assert all(network.count_deliveries(*stream_key) for stream_key in network.active_senders)
        assert not any(find_overlaps(network, *pair) for pair in pairs[::3])


def test_why_reports_twin_and_shared_resources():
    def get_detail(network, switch):
        return explain_port(network.controller, SwitchPort(switch, 1), RED[1])[0].detail.partition("; ")[2]

    assert (
        get_detail(build_twin_network(RING, (3, 1)), 3)
        == "its twin 239.2.0.1 comes here too, and their paths are disjoint"
    )
    assert get_detail(build_twin_network(LINE, (3, 1)), 3).startswith(
        "its twin 239.2.0.1 comes here too, and their paths share switch 0000000000000002, link 0000000000000001:3 - "
    )
    assert get_detail(build_twin_network(RING, (3, 1), senders=[(1, 1)]), 3) == "nobody is sending its twin 239.2.0.1"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("239.1.0.0/24", "is not RANGE RANGE"),
        ("239.1.0.0/24 239.2.0.0/23", "not of one size"),
        ("239.1.0.0/24 ff15::/120", "not of one size and family"),
        ("239.1.0.0/24 10.0.0.0/24", "not inside 224.0.0.0/4"),
        ("239.1.0.0/24 239.2.0.0/24, 239.2.0.7 239.3.0.7", "only one twin"),
        ("239.1.0.1 239.1.0.1", "only one twin"),
    ],
)
def test_invalid_twin_ranges_are_rejected(text, message):
    with pytest.raises(ValueError, match=message):
        parse_option("group_twins", text)


@pytest.mark.parametrize("algorithm", ["spt", "st", "obsta"])
def test_algorithm_without_twin_support_is_rejected(algorithm):
    with pytest.raises(ValueError, match=rf"{algorithm} cannot keep twins apart; obsta\+ and greedy can"):
        Config(algorithm=algorithm, **parse_option("group_twins", "239.1.0.1 239.2.0.1, ff15::1 ff15::2"))
