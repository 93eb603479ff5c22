"""Channel line-ups on links of limited capacity: cost, rejections and run time of ``obsta+``.

OBSTA_DATA names a directory with ``lineups/reference.csv`` and its files. The cost is divided by that of ``cspf``,
which attaches each joiner by the shortest path with enough residual capacity. Each line-up is also run one group at a
time, ignoring capacity.
"""

import os
import statistics
import time
from dataclasses import replace
from pathlib import Path

from benchmarks.tree_cost import read_rows
from obsta_app.cli.output import format_table
from obsta_app.engine import Network, create_router, warm_up
from obsta_app.simulation.runs import Experiment, Workload, prepare_workload, simulate_workload
from obsta_app.simulation.traces import iter_member_sets


def simulate_independently(workload: Workload) -> tuple[float, float]:
    """Return the total cost and seconds of routing each group of ``workload`` on an otherwise empty network."""
    network, cost, seconds = Network(workload.topology.graph), 0.0, 0.0
    for group, channel in (workload.lineup or {}).items():
        router = create_router("obsta+", network, channel.source)
        slots = list(
            iter_member_sets([[event for event in events if event.group == group] for events in workload.trace])
        )
        start_time = time.perf_counter()
        cost += sum(router.step(members).total_cost for members in slots)
        seconds += time.perf_counter() - start_time
    return cost, seconds


def main(directory: Path) -> None:
    warm_up()
    rows, ratios = [], []
    for reference in read_rows(directory / "reference.csv"):
        name = directory / reference["name"]
        experiment = Experiment(f"{name}.links.csv", ("obsta+",))
        experiment = replace(experiment, groups=Path(f"{name}.groups.csv"), trace=Path(f"{name}.trace.csv"))
        workload, start_time = prepare_workload(experiment), time.perf_counter()
        (run,) = simulate_workload(experiment, workload)
        seconds = time.perf_counter() - start_time
        unconstrained_cost, unconstrained_seconds = simulate_independently(workload)
        ratios.append([cost / float(reference["cspf"]) for cost in (run.sum_cost(), unconstrained_cost)])
        rejected = f"{run.rejected_count} of {reference['member_slots']}"
        costs = (f"{ratio:.3f}" for ratio in ratios[-1])
        rows.append(
            (reference["name"], *costs, 100 * max(run.max_utilization), rejected, seconds / unconstrained_seconds)
        )
    means = (f"{statistics.geometric_mean(column):.3f}" for column in zip(*ratios))
    header = ("line-up", "cost / cspf", "ignoring capacity", "% fullest link", "refused", "time / alone")
    print(format_table(header, [*rows, ("geometric mean", *means, None, None, None)]) + "\n")


if __name__ == "__main__":
    if data := os.environ.get("OBSTA_DATA"):
        main(Path(data, "lineups"))
    else:
        print("The line-ups are skipped: OBSTA_DATA does not name the directory of reference data.")
