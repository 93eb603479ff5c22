"""Membership churn combined with every fault type. One seed determines a run, and so reproduces a failure.

At every step, no frame may loop within a fabric or leak between VLANs. After every rule change, no labelled datagram
may be duplicated, even if a switch fails at that instant. After the faults end, every reachable member receives one
copy, the tables are correct, and each controller's state equals that of a newly started one. Twins must then stay
disjoint under further churn.

For two seeds in three, the switches, links and channels are configured. Health is compared with the ground truth twice:
while the persistent faults are present, and after they end.

A second test covers switch failures that overlap with freezes and restarts (``overlapping_faults.py``).

``make stateful`` runs thousands of seeds; OBSTA_SEEDS=1234:1235 runs one.
"""

import os

import pytest

from tests.support.overlapping_faults import OverlappingFaults
from tests.support.stateful import MAX_RECOVERY_SECONDS, StatefulScenario, wait_until_passes

OVERLAP_STEPS = 30
SEEDS = range(*map(int, os.environ.get("OBSTA_SEEDS", "24").split(":")))


@pytest.mark.parametrize("seed", SEEDS)
def test_network_converges_after_random_faults(seed):
    scenario = StatefulScenario(seed)
    try:
        scenario.run()
    finally:
        print(scenario.links, scenario.network.config.forwarding, *scenario.log, sep="\n")


@pytest.mark.parametrize("seed", SEEDS)
def test_overlapping_failures_duplicate_no_datagram(seed):
    faults = OverlappingFaults(seed)
    try:
        for _ in range(OVERLAP_STEPS):
            faults.run_step()
        faults.end_faults()
        wait_until_passes(faults.network, MAX_RECOVERY_SECONDS, faults.network.check_invariants)
    finally:
        print(faults.links, *faults.log, sep="\n")
