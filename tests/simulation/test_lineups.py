import random
from collections import Counter

import pytest

from obsta_app.engine import ALGORITHMS, Parameters
from obsta_app.inputs.textfile import ParseWarnings
from obsta_app.networks.topology import load_topology
from obsta_app.simulation.lineups import read_lineup
from obsta_app.simulation.runs import Experiment, prepare_workload, simulate_workload


@pytest.mark.parametrize("seed", range(21))
def test_no_link_is_overloaded_and_every_member_is_served_or_rejected(seed):
    rng, algorithm = random.Random(seed), ALGORITHMS[seed % 5] if seed > 7 else "obsta+"
    algorithm = "examples.sticky:Sticky" if seed >= 15 else algorithm
    max_stretch = rng.choice([None, 1.4]) if algorithm == "obsta+" else None
    options = {"channels": 15, "capacity": rng.choice([25, 40, 70]), "slots": 20, "seed": seed}
    weights = rng.choice(["unit", "paper"])
    experiment = Experiment("random:14:26", (algorithm,), Parameters(max_stretch=max_stretch), weights, **options)
    workload = prepare_workload(experiment)
    (run,) = simulate_workload(experiment, workload)
    graph, requested = workload.topology.graph, {group: set() for group in workload.lineup}
    for index, events in enumerate(workload.trace):
        for node, joins, group in events:
            (requested[group].add if joins else requested[group].remove)(node)
        loads = Counter()
        for group, slots in run.groups.items():
            slot, rejected = slots[index]
            assert (slot.members | rejected, slot.members & rejected) == (requested[group], set())
            assert slot.tree.prune(slot.members).parent == slot.tree.parent and all(
                m in slot.tree for m in slot.members
            )
            assert slot.tree_cost == pytest.approx(sum(graph.edges[edge]["weight"] for edge in slot.tree.edges))
            assert slot.stretch <= (max_stretch or slot.stretch) + 1e-9
            loads.update(dict.fromkeys(slot.tree.edges, workload.lineup[group].rate))
        assert max(loads.values()) == pytest.approx(run.max_utilization[index] * experiment.capacity)
        assert run.max_utilization[index] <= 1


def test_group_rate_is_sum_over_udp_ports(tmp_path):
    (path := tmp_path / "groups.csv").write_text("name,group,port,rate\nA,239.1.0.1,5004,3\nB,239.1.0.1,5006,5\n")
    lineup, _ = read_lineup(path, load_topology("ring:4"), [0], ParseWarnings())
    assert {group: channel.rate for group, channel in lineup.items()} == {"239.1.0.1": 8}
