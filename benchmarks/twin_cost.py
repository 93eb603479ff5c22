"""The cost of twins on the reference workloads, their run time relative to one tree, and their disjointness.

OBSTA_DATA names a directory with ``workloads/twins.csv``.
"""

import os
import statistics
from dataclasses import replace
from pathlib import Path

import networkx as nx

from benchmarks.tree_cost import build_experiment, read_rows
from obsta_app.cli.output import format_table
from obsta_app.engine import Tree
from obsta_app.engine.tree import Node
from obsta_app.simulation.results import Run, TwinSlot
from obsta_app.simulation.runs import prepare_workload, simulate_workload


def count_exposed_members(graph: nx.Graph, run: Run) -> int:
    """Count the (member, slot) pairs whose two paths share a node or link that NetworkX finds avoidable."""
    immediate_dominators, bridges = (
        nx.immediate_dominators(graph.to_directed(), run.source),
        set(map(frozenset, nx.bridges(graph))),
    )
    dominators = Tree(run.source, {node: other for node, other in immediate_dominators.items() if node != run.source})

    def is_exposed(slot: TwinSlot, member: Node) -> bool:
        one, other = slot.tree.prune([member]), slot.twin.prune([member])
        links = set(map(frozenset, one.edges)).intersection(map(frozenset, other.edges))
        return not (
            links <= bridges and one.parent.keys() & other.parent.keys() <= {*dominators.prune([member]).parent}
        )

    return sum(is_exposed(slot, m) for slot in run.slots if isinstance(slot, TwinSlot) for m in slot.members)


def main(directory: Path) -> None:
    references = {row["name"]: float(row["greedy"]) for row in read_rows(directory / "twins.csv")}
    rows, ratios = [], []
    for row in read_rows(directory / "reference.csv"):
        experiment = replace(build_experiment(directory, row), algorithms=("obsta+",))
        workload = prepare_workload(experiment)
        (single,) = simulate_workload(experiment, workload)
        obsta_run, greedy = simulate_workload(
            replace(experiment, algorithms=("obsta+", "greedy"), twins=True), workload
        )
        ratios.append(
            (
                *(run.sum_cost() / references[row["name"]] for run in (obsta_run, greedy)),
                obsta_run.sum_cost() / (2 * single.sum_cost()),
                sum(obsta_run.seconds) / sum(single.seconds),
            )
        )
        exposed = sum(count_exposed_members(workload.topology.graph, run) for run in (obsta_run, greedy))
        rows.append((row["name"], *(f"{ratio:.3f}" for ratio in ratios[-1]), exposed))
    means = (f"{statistics.geometric_mean(column):.3f}" for column in zip(*ratios))
    header = "cost / reference", "obsta+", "greedy", "obsta+, of two free trees", "time, of one tree", "exposed"
    print(format_table(header, [*rows, ("geometric mean", *means, None)]))


if __name__ == "__main__":
    if data := os.environ.get("OBSTA_DATA"):
        main(Path(data, "workloads"))
    else:
        print("The cost of twins is skipped: OBSTA_DATA does not name the directory of reference data.")
