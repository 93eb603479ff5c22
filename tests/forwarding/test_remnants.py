"""A switch that is attached by a new path receives no duplicate when its old path recovers."""

from collections import Counter

import pytest

from emulator.hp_switch import Fake5406
from emulator.network import EmulatedNetwork

TRIANGLE = [(1, 2), (1, 3), (2, 3)]
RECEIVERS = (2, 1), (3, 1)

pytestmark = pytest.mark.parametrize(
    "options",
    [{}, {"switch_types": {2: Fake5406}}, {"forwarding": "hop"}],
    ids=["labels", "version tags", "hop by hop"],
)


def start_repair(options, stalled_switch):
    """Cut the link from the root to switch 3 while ``stalled_switch`` applies no rules. Return the network."""
    network = EmulatedNetwork(TRIANGLE, **options).start_default_stream(*RECEIVERS)
    network.run_for(3)
    assert network.get_used_links() == {frozenset((1, 2)), frozenset((1, 3))}
    network.stalled.add(stalled_switch)
    network.set_cable(network.find_cable(1, 3)[0], up=False)
    network.run_for(0.2)
    return network


@pytest.mark.parametrize("restarts", [False, True])
def test_link_recovery_before_prune_adds_no_duplicate(options, restarts):
    network = start_repair(options, stalled_switch=1)
    assert network.count_deliveries() == Counter(RECEIVERS)
    if restarts:
        network.restart_controller(late=[1])
    network.set_cable(network.find_cable(1, 3)[0], up=True)
    assert network.count_deliveries() == Counter(RECEIVERS)


def test_disabled_entry_is_replaced_after_failed_repair(options):
    network = start_repair(options, stalled_switch=2)
    network.set_cable(network.find_cable(1, 3)[0], up=True)
    network.run_for(0.5)
    network.disconnect_switch(2)
    network.run_for(3)
    assert network.count_deliveries() == Counter(RECEIVERS)
    network.connect_switch(2)
    network.run_for(5)
    network.check_invariants()
