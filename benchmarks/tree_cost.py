"""Total cost on the reference workloads, and the optimality gap on Steiner instances.

OBSTA_DATA names a directory with ``workloads/reference.csv`` and ``pace2018/optima.csv``, each with its files.
"""

import csv
import os
import statistics
from dataclasses import replace
from pathlib import Path

from obsta_app.cli.output import format_table
from obsta_app.engine import ALGORITHMS, Parameters
from obsta_app.simulation.runs import Experiment
from obsta_app.simulation.workers import simulate_experiments


def read_rows(path: Path) -> list[dict[str, str]]:
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


def build_experiment(directory: Path, row: dict[str, str], max_stretch: float | None = None) -> Experiment:
    return Experiment(
        str(directory / f"{row['name']}.links.csv"),
        parameters=Parameters(float(row["alpha"]), float(row["beta"]), max_stretch=max_stretch),
        source=row["source"],
        trace=directory / f"{row['name']}.trace.csv",
    )


def evaluate_bounded_workloads(directory: Path) -> None:
    references = {row["name"]: row for row in read_rows(directory / "reference.csv")}
    targets = read_rows(directory / "stretch.csv")
    experiments = [
        replace(
            build_experiment(directory, references[row["name"]], float(row["max_stretch"])),
            algorithms=("obsta+", "greedy"),
        )
        for row in targets
    ]
    ratios, max_stretch, violation_count = [], 0.0, 0
    for row, experiment, (obsta_run, greedy) in zip(targets, experiments, simulate_experiments(experiments)):
        ratios.append([run.sum_cost() / float(row["target"]) for run in (obsta_run, greedy)])
        max_stretch = max(max_stretch, obsta_run.stretch, greedy.stretch)
        violation_count += sum(
            s.deposit < experiment.parameters.beta * s.potential_rerouting_cost - 1e-6 for s in obsta_run.slots
        )
    ratios.append([statistics.geometric_mean(column) for column in zip(*ratios)])
    names = [*(row["name"] for row in targets), "geometric mean"]
    cells = ((name, *(f"{ratio:.3f}" for ratio in row)) for name, row in zip(names, ratios))
    print(format_table(("with a bound on stretch, cost / target", "obsta+", "greedy"), cells))
    print(f"the worst stretch is {max_stretch:.4f}; obsta+ breaks the deposit rule in {violation_count} slots\n")


def evaluate_workloads(directory: Path) -> None:
    references = read_rows(directory / "reference.csv")
    experiments = [build_experiment(directory, row) for row in references]
    ratios, spt_error, win_count = [], 0.0, 0
    for row, runs in zip(references, simulate_experiments(experiments)):
        costs = {run.algorithm: run.sum_cost() for run in runs}
        spt_error = max(spt_error, abs(costs["spt"] - float(row["spt"])))
        win_count += all(costs["obsta+"] < min(costs[name], float(row[name])) for name in ("spt", "st", "greedy"))
        ratios.append([cost / float(row["target"]) for cost in (*costs.values(), float(row["lower_bound"]))])
    names = [*(row["name"] for row in references), "geometric mean"]
    ratios.append([statistics.geometric_mean(column) for column in zip(*ratios)])
    cells = ((name, *(f"{ratio:.3f}" for ratio in row)) for name, row in zip(names, ratios))
    print(format_table(("total cost / target", *ALGORITHMS, "lower bound"), cells))
    print(f"spt differs from the reference by at most {spt_error:.3f}")
    print(f"obsta+ is below spt, st and greedy, ours and the reference's, on {win_count} of {len(references)}\n")


def evaluate_steiner_instances(directory: Path) -> None:
    optima = read_rows(directory / "optima.csv")
    experiments = [Experiment(str(directory / row["file"]), parameters=Parameters(0, 0)) for row in optima]
    gaps = [
        [100 * (run.sum_cost() / float(row["optimum"]) - 1) for run in runs]
        for row, runs in zip(optima, simulate_experiments(experiments))
    ]
    rows = [(name, statistics.fmean(e), max(e), sum(x < 1e-9 for x in e)) for name, e in zip(ALGORITHMS, zip(*gaps))]
    print(format_table((f"{len(optima)} PACE instances", "mean % over optimum", "worst", "optimal"), rows))


if __name__ == "__main__":
    if data := os.environ.get("OBSTA_DATA"):
        evaluate_workloads(Path(data, "workloads"))
        evaluate_bounded_workloads(Path(data, "workloads"))
        evaluate_steiner_instances(Path(data, "pace2018"))
    else:
        print("Tree cost is skipped: OBSTA_DATA does not name the directory of reference data.")
