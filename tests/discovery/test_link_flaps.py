"""After a stall, the controller processes stale port status messages for links that flapped."""

import pytest

from emulator.failover_switch import FailoverSwitch
from emulator.fault_injection import FaultInjectingNetwork
from emulator.hp_switch import Fake5406
from emulator.network import RING, SOURCE
from emulator.twins import build_group_twins, check_disjoint

TWINS = (SOURCE, "239.1.0.1"), (SOURCE, "239.2.0.1")
MESH, RECEIVER = [*RING, (1, 4), (2, 5), (3, 6)], (3, 1)


def build_stalled_network(switch_type, seed, delay, rounds):
    """Return a network in which each cable flapped ``rounds`` times, in sequence, during a controller freeze."""
    switches = range(1, 7)
    options = {
        "group_twins": build_group_twins("239.1.0.0/16", "239.2.0.0/16"),
        "delays": dict.fromkeys(switches, delay),
    }
    network = FaultInjectingNetwork(MESH, dict.fromkeys(switches, switch_type), seed, jitter=1.0, **options)
    network.run_for(3)
    for stream_key in TWINS:
        network.start_stream((1, 1), *stream_key)
        network.join_group(RECEIVER, stream_key[1])
    network.run_for(4)
    ends = [end for end, peer in network.cables.items() if end < peer] * rounds
    network.pause_controller(0.1 * len(ends) + 0.5)
    for end in ends:
        for is_up in (False, True):
            network.set_cable(end, is_up)
            network.run_for(0.05)
    return network


@pytest.mark.parametrize("switch_type", [FailoverSwitch, Fake5406])
@pytest.mark.parametrize(("seed", "delay", "rounds"), [(0, 0, 1), (1, 0.02, 1), (2, 0.1, 1), (3, 0.02, 2)])
def test_stale_link_flaps_interrupt_neither_twin(switch_type, seed, delay, rounds):
    network = build_stalled_network(switch_type, seed, delay, rounds)

    def check_both_delivered(_):
        assert [network.count_deliveries(*stream_key)[RECEIVER] for stream_key in TWINS] == [1, 1]

    check_both_delivered(None)
    network.on_rule_changed = check_both_delivered
    network.run_for(8)
    check_disjoint(network, *TWINS)
    network.check_invariants()


def test_link_that_stayed_down_is_repaired():
    network = build_stalled_network(Fake5406, 0, 0.02, 1)
    switch, port = next(end for end, peer in network.cables.items() if (end[0], peer[0]) == (2, 3))
    network.set_cable((switch, port), False)
    assert [network.count_deliveries(*stream_key)[RECEIVER] for stream_key in TWINS] != [1, 1]
    network.run_for(2)
    assert [network.count_deliveries(*stream_key)[RECEIVER] for stream_key in TWINS] == [1, 1]
