"""The paper's simulations, with its weights and parameters and synthetic churn. Plots and tables go to results/."""

import argparse
import os
import random
import statistics
import sys
from collections.abc import Hashable, Mapping
from dataclasses import replace
from itertools import batched
from pathlib import Path
from typing import Any

import networkx as nx
from matplotlib.figure import Figure

from obsta_app.cli.output import Progress, format_table
from obsta_app.engine import ALGORITHMS, Parameters
from obsta_app.networks.topology import load_topology
from obsta_app.simulation import plots
from obsta_app.simulation.results import COSTS
from obsta_app.simulation.runs import Experiment, Run, prepare_workload, simulate_workload
from obsta_app.simulation.summary import Mean, summarise_runs
from obsta_app.simulation.workers import simulate_experiments

NODE_COUNTS = 1000, 2000, 3000, 4000, 5000
BETAS = 0.2, 0.4, 0.6, 0.8, 1.0
SLOT_LENGTHS = 10, 20, 30, 40
GROUP_SIZES = 50, 100, 200
EVENTS_PER_SLOT = 1, 4, 10, 40, 100
GAMMAS = 0.25, 0.5, 0.75, 0.9, 1.0
# The paper's groups mostly grow. It gives no final size, but measures run times for up to 200 members.
LARGE_EXPERIMENT = Experiment("ba:5000", weights="paper", churn="growing", members=200)
TOTAL_EVENTS = 1920
DEPTH_GRAPHS = [
    *((name, weights) for name in ("grid:32:32", "ba:1000") for weights in ("unit", "paper")),
    ("grid:50:50", "unit"),
]


class Study:
    """Runs and caches experiments, and writes their tables and plots to ``directory``."""

    def __init__(self, samples: int, directory: Path, jobs: int | None, scheduler: str | None) -> None:
        self._samples, self._directory, self._workers = samples, directory, (jobs, scheduler)
        self._cache: dict[str, list[Run]] = {}
        self._tables: list[str] = []

    def run_experiments[Key: Hashable](self, experiments: Mapping[Key, Experiment]) -> dict[Key, list[Run]]:
        uncached = [experiment for experiment in experiments.values() if repr(experiment) not in self._cache]
        batch = [
            (original, replace(original, seed=seed)) for original in uncached for seed in range(1, self._samples + 1)
        ]
        progress = Progress(len(batch), "samples")
        for (experiment, _), runs in zip(
            batch, simulate_experiments([sample for _, sample in batch], False, *self._workers)
        ):
            self._cache.setdefault(repr(experiment), []).extend(runs)
            progress.advance_count()
        return {key: self._cache[repr(experiment)] for key, experiment in experiments.items()}

    def write_output(self, text: str) -> None:
        print(text + "\n", flush=True)
        self._tables.append(text)
        (self._directory / "tables.txt").write_text("\n\n".join(self._tables) + "\n", encoding="utf-8")

    def write_comparison(self, title: str, results: Mapping[Any, list[Run]]) -> None:
        rows = []
        for key, runs in results.items():
            costs = compute_mean_costs(runs)
            for name in [name for name in costs if name not in ("spt", "st")]:
                comparisons = [("total_cost", "spt"), *((cost, "st") for cost in COSTS)]
                rows.append(
                    (str(key), name, *(100 * costs[name][c] / (costs[baseline][c] or 1) for c, baseline in comparisons))
                )
        header = (title, "algorithm", "total, % of spt", "total, % of st", "tree", "branch", "rerouting, % of st")
        self.write_output(format_table(header, rows))

    def save_figure(self, figure: Figure, name: str) -> None:
        plots.save_figure(figure, self._directory / name, dpi=80)


def compute_mean_costs(runs: list[Run]) -> dict[str, dict[str, float]]:
    return {name: {cost: mean.value for cost, mean in s.costs.items()} for name, s in summarise_runs(runs).items()}


def plot_sweep(axes: Any, results: Mapping[Any, list[Run]], cost: str, label: str) -> None:
    plots.draw_sweep(axes, {value: summarise_runs(runs) for value, runs in results.items()}, cost, label)


def evaluate_real_networks(study: Study, networks: Mapping[str, str]) -> None:
    experiments = {
        name: Experiment(path, weights="paper", churn="growing", members=len(load_topology(path).graph) // 2)
        for name, path in networks.items()
    }
    results = study.run_experiments(experiments)
    study.write_comparison("network", results)
    figure = Figure(figsize=(13, 3.6 * len(results)), layout="constrained")
    for row, (name, runs) in zip(figure.subplots(len(results), 3, squeeze=False), results.items()):
        plots.draw_curves(row, summarise_runs(runs, curves=True), name)
    study.save_figure(figure, "real-networks.png")


def evaluate_large_networks(study: Study) -> None:
    figure = Figure(figsize=(13, 7.2), layout="constrained")
    upper, lower = figure.subplots(2, 3)
    sizes = study.run_experiments({size: replace(LARGE_EXPERIMENT, topology=f"ba:{size}") for size in NODE_COUNTS})
    study.write_comparison("nodes", sizes)
    for axes, cost in zip(upper, plots.CURVES):
        plot_sweep(axes, sizes, cost, "nodes")
    upper[0].legend(frameon=False)

    # Only these two algorithms depend on β. The other trees are unchanged, so their costs are recomputed.
    obsta_experiment = replace(LARGE_EXPERIMENT, algorithms=("obsta+", "obsta"))
    betas = study.run_experiments({beta: replace(obsta_experiment, parameters=Parameters(beta=beta)) for beta in BETAS})
    for beta, runs in betas.items():
        runs += [
            _recompute_costs(run, beta)
            for run in sizes[NODE_COUNTS[-1]]
            if run.algorithm not in obsta_experiment.algorithms
        ]
    study.write_comparison("beta", betas)
    plot_sweep(lower[0], betas, "total_cost", "β")
    plot_sweep(
        lower[1],
        {b: [r for r in runs if r.algorithm in obsta_experiment.algorithms] for b, runs in betas.items()},
        "rerouting_cost",
        "β",
    )

    # The same number of events, divided into longer slots.
    lengths = study.run_experiments(
        {n: replace(obsta_experiment, churn="steady", events=n, slots=1 + TOTAL_EVENTS // n) for n in SLOT_LENGTHS}
    )
    means = {
        n: {name: c["tree_cost"] / len(runs[0].slots) for name, c in compute_mean_costs(runs).items()}
        for n, runs in lengths.items()
    }
    change = {
        n: [100 * (mean[name] / means[SLOT_LENGTHS[0]][name] - 1) for name in obsta_experiment.algorithms]
        for n, mean in means.items()
    }
    study.write_output(
        format_table(
            ("events a slot", *(f"{name}: % change in tree cost" for name in obsta_experiment.algorithms)),
            ((n, *row) for n, row in change.items()),
        )
    )
    for index, (name, curve) in enumerate(zip(obsta_experiment.algorithms, zip(*change.values()))):
        lower[2].plot(SLOT_LENGTHS, curve, **plots.get_line_style(name, index))
    plots.style_axes(lower[2], "events a slot", "% change in tree cost a slot")
    study.save_figure(figure, "large-networks.png")


def evaluate_depth(study: Study) -> None:
    """Compare graphs by path length: the paper's 25% saving needs long shared paths. The bound limits any saving."""
    base = replace(LARGE_EXPERIMENT, algorithms=("obsta+", "obsta", "spt", "st"), events=10, slots=39, bound_seconds=3)
    experiments = {(name, weights): replace(base, topology=name, weights=weights) for name, weights in DEPTH_GRAPHS}
    rows = []
    for (name, weights), runs in study.run_experiments(experiments).items():
        totals = {algorithm: costs["total_cost"] for algorithm, costs in compute_mean_costs(runs).items()}
        bound = statistics.fmean(run.bound.value for run in runs if run.bound)
        costs = totals["obsta"], totals["obsta+"], bound
        savings = [100 * (1 - cost / totals[baseline]) for baseline in ("spt", "st") for cost in costs]
        rows.append((name, weights, _compute_mean_hops(name), *savings))
    titles = [f"{name}, % below {baseline}" for baseline in ("spt", "st") for name in ("obsta", "obsta+", "bound")]
    study.write_output(format_table(("graph", "weights", "mean hops", *titles), rows))


def _compute_mean_hops(name: str) -> float:
    graph = load_topology(name).graph
    origins = random.Random(1).sample(list(graph), 50)
    return statistics.fmean(hops for origin in origins for hops in nx.shortest_path_length(graph, origin).values())


def _recompute_costs(run: Run, beta: float) -> Run:
    extra = beta - LARGE_EXPERIMENT.parameters.beta
    return replace(run, slots=[replace(s, total_cost=s.total_cost + extra * s.rerouting_cost) for s in run.slots])


def evaluate_churn(study: Study) -> None:
    """Compare the algorithms at each of ``EVENTS_PER_SLOT``, since the paper specifies no churn rate."""
    base = Experiment("ba:1000", ("obsta+", "obsta", "spt", "st"), weights="paper", members=100)
    experiments = {str(events): replace(base, churn="steady", events=events) for events in EVENTS_PER_SLOT}
    rows = []
    for name, runs in study.run_experiments({**experiments, "live TV": replace(base, churn="live")}).items():
        samples = [{run.algorithm: run for run in sample} for sample in batched(runs, 4)]
        for algorithm in ("obsta", "obsta+"):
            cells = []
            for cost, baseline in (("total_cost", "spt"), *((cost, "st") for cost in COSTS)):
                ratio = Mean()
                for sample in samples:
                    ratio.add_sample(100 * sample[algorithm].sum_cost(cost) / (sample[baseline].sum_cost(cost) or 1))
                cells.append(f"{ratio.value:.1f} ± {ratio.margin or 0:.1f}")
            rows.append((name, algorithm, *cells))
    header = ("events a slot", "algorithm", "total, % of spt", "total, % of st", "tree", "branch", "rerouting, % of st")
    study.write_output(format_table(header, rows))


def evaluate_gamma(study: Study) -> None:
    """Compare the total cost for each of ``GAMMAS``, since the paper specifies no γ."""
    networks = {name: Experiment(name, ("obsta",), weights="paper") for name in ("TataNld", "ba:1000")}
    rows = []
    for name, experiment in networks.items():
        results = study.run_experiments(
            {gamma: replace(experiment, parameters=Parameters(gamma=gamma)) for gamma in GAMMAS}
        )
        costs = [compute_mean_costs(runs)["obsta"]["total_cost"] for runs in results.values()]
        rows.append((name, *(100 * cost / costs[-1] for cost in costs)))
    study.write_output(format_table(("obsta's total, % of γ = 1", *map(str, GAMMAS)), rows))


def measure_running_time(study: Study) -> None:
    """Measure the milliseconds per slot on one core, without concurrent jobs."""
    names, rows = [name for name in ALGORITHMS if name in ("obsta+", "obsta", "st")], []
    for members in GROUP_SIZES:
        cells = []
        for size in NODE_COUNTS:
            experiment = Experiment(f"ba:{size}", names, members=members, events=10, slots=30)
            results = summarise_runs(simulate_workload(experiment, prepare_workload(experiment), keep_trees=False))
            cells.append(" / ".join(f"{1e3 * results[name].seconds.value:.1f}" for name in names))
        rows.append((members, *cells))
    study.write_output(
        f"ms a slot: {' / '.join(names)}\n"
        + format_table(("members", *(f"{size} nodes" for size in NODE_COUNTS)), rows)
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ussignal", help="the Topology Zoo's UsSignal file, which no package has")
    parser.add_argument("--samples", type=int, default=10, help="the paper takes 100")
    parser.add_argument("--jobs", type=int, help="local workers (default: the cores that this process may use)")
    parser.add_argument("--scheduler", help="a Dask scheduler, whose workers take the place of the local ones")
    arguments, networks = parser.parse_args(), {"TataNld": "TataNld"}
    if arguments.samples < 1:
        parser.error("--samples must be 1 or more")
    if arguments.ussignal:
        networks["UsSignal"] = os.path.expanduser(arguments.ussignal)
    else:
        print("UsSignal is left out: give its file with USSIGNAL=path.\n")
    Path("results").mkdir(exist_ok=True)
    study = Study(arguments.samples, Path("results"), arguments.jobs, arguments.scheduler)
    evaluate_real_networks(study, networks)
    evaluate_large_networks(study)
    evaluate_depth(study)
    evaluate_churn(study)
    evaluate_gamma(study)
    measure_running_time(study)
    print("The plots and these tables are in results/.")


if __name__ == "__main__":
    try:
        main()
    except ValueError as error:
        sys.exit(f"reproduce: {error}")
