"""The output of ``obsta simulate``. Samples are streamed, so memory use does not grow with their number."""

import argparse
import csv
import json
from collections import Counter
from contextlib import ExitStack
from typing import Any

from obsta_app.cli.output import format_table
from obsta_app.inputs.textfile import escape_unprintable
from obsta_app.networks.tables import escape_cell
from obsta_app.simulation import report
from obsta_app.simulation.results import COSTS, Run
from obsta_app.simulation.runs import Experiment, Workload
from obsta_app.simulation.summary import BOUND, Summary, add_sample

_MAX_REJECTIONS_SHOWN = 10


class ResultWriter(ExitStack):
    """Writes each run, and the summary on exit. ``summaries`` is keyed by the values of the swept parameters."""

    def __init__(self, arguments: argparse.Namespace, experiment: Experiment, workload: Workload) -> None:
        super().__init__()
        self._arguments, self._experiment, self._workload = arguments, experiment, workload
        self._swept: list[str] = [name for name, _ in arguments.sweep]
        self.summaries: dict[tuple[Any, ...], dict[str, Summary]] = {}
        self.first_sample: list[Run] = []
        self.unreachable: set[str] = set()
        # The number of samples with a bound, keyed by whether it is exact.
        self._bound_counts: Counter[bool] = Counter()
        self._csv: Any = None
        self.push(lambda failure, *_: None if failure else self._print_summary())

    def add_runs(self, values: tuple[Any, ...], runs: list[Run]) -> None:
        """Write and aggregate ``runs``, one per algorithm, for one sample at the sweep point ``values``."""
        for run in runs:
            self._write_run(dict(zip(self._swept, values)), run, is_first=not self.summaries and run is runs[0])
            self.unreachable.update(str(node) for slot in run.slots if slot.unreachable for node in slot.unreachable)
        self.first_sample = self.first_sample or runs
        if runs[0].bound:
            self._bound_counts[runs[0].bound.is_exact] += 1
        add_sample(self.summaries.setdefault(values, {}), runs, curves=bool(self._arguments.plot) and not values)

    def _write_run(self, point: dict[str, Any], run: Run, is_first: bool) -> None:
        arguments = self._arguments
        if arguments.json:
            heading = report.build_header(self._experiment.parameters, self._workload)
            prefix = json.dumps(heading)[:-1] + ', "runs": [' if is_first else ", "
            print(prefix + json.dumps({**report.to_json(run), **point}), end="")
        if arguments.csv:
            if self._csv is None:
                self._csv = csv.writer(self.enter_context(arguments.csv.open("w", newline="", encoding="utf-8")))
                self._csv.writerow((*report.CSV_HEADER, *report.SLOT_COUNTS, *point))
            rows = ((*record.values(), *point.values()) for record in report.iter_slot_records(run))
            self._csv.writerows(map(escape_cell, row) for row in rows)

    def _print_summary(self) -> None:
        if not self._arguments.json:
            self._print_heading()
            self._print_comparison()
            self._print_bound()
            self._print_rejections()
            return
        means = [
            {
                "algorithm": algorithm,
                **dict(zip(self._swept, value)),
                **{cost: {"mean": mean.value, "margin": mean.margin} for cost, mean in summary.costs.items()},
                "differences": {
                    other: {"mean": mean.value, "margin": mean.margin}
                    for other, mean in summary.differences.items()
                    if other != algorithm
                },
                "ratios": {
                    other: {"mean": mean.value, "margin": mean.margin}
                    for other, mean in summary.ratios.items()
                    if other != algorithm
                },
            }
            for value, summaries in self.summaries.items()
            for algorithm, summary in summaries.items()
        ]
        print(f'], "summary": {json.dumps(means)}}}')

    def _print_heading(self) -> None:
        workload, parameters, sample_count = self._workload, self._experiment.parameters, self._arguments.samples
        topology = workload.topology
        if "topology" not in self._swept:
            print(
                escape_unprintable(
                    f"{topology.name}: {len(topology.graph)} nodes, {topology.graph.number_of_edges()} links"
                )
            )
        if not {"topology", "weights"}.intersection(self._swept):
            print(f"weights: {topology.weights_description}")
        labels = {"slots": f"slots: {len(workload.trace)}"} if "slot_length" not in self._swept else {}
        labels |= {"alpha": f"alpha {parameters.alpha:g}", "beta": f"beta {parameters.beta:g}"}
        if sample_count > 1:
            labels["samples"] = f"mean of {sample_count} samples"
        elif workload.lineup:
            labels["channels"] = f"{len(workload.lineup)} groups"
        elif "topology" not in self._swept:
            labels["source"] = f"source {escape_unprintable(workload.source)}"
        print(", ".join(text for name, text in labels.items() if name not in self._swept), end="\n\n")

    def _print_comparison(self) -> None:
        rows: list[dict[str, object]] = []
        for value, summaries in self.summaries.items():
            best_cost, best_algorithm = min(
                (summary.costs["total_cost"].value, name) for name, summary in summaries.items()
            )
            for algorithm, summary in summaries.items():
                row: dict[str, object] = {**dict(zip(self._swept, map(str, value))), "algorithm": algorithm}
                for cost in COSTS:
                    name = cost.removesuffix("_cost")
                    row[name] = summary.costs[cost].value
                    if self._arguments.samples > 1:
                        row[f"± {name}"] = summary.costs[cost].margin
                row["% over best"] = 100 * (summary.costs["total_cost"].value / best_cost - 1) if best_cost else 0.0
                if self._arguments.samples > 1:
                    row["± paired"] = 100 * summary.differences[best_algorithm].margin / best_cost if best_cost else 0.0
                if ratio := summary.ratios.get(BOUND):
                    row["% over bound"] = 100 * (ratio.value - 1)
                    if self._arguments.samples > 1:
                        row["± bound"] = 100 * ratio.margin
                row |= {"ms a slot": 1000 * summary.seconds.value, "slowest ms": 1000 * summary.max_seconds}
                row["worst stretch"] = summary.stretch
                if self._workload.lineup:
                    row |= {
                        "% fullest link": 100 * summary.max_utilization,
                        "refused member-slots": summary.rejected.value,
                    }
                    row["overridden group-slots"] = summary.overridden.value
                rows.append(row)
        header = ["± 95%" if name.startswith("±") and name != "± paired" else name for name in rows[0]]
        print(format_table(header, (list(row.values()) for row in rows)))

    def _print_bound(self) -> None:
        if not self._bound_counts:
            return
        bound = self.first_sample[0].bound
        assert bound
        sample_count = sum(self._bound_counts.values())
        qualifier = " of the first sample" if sample_count > 1 else ""
        print(f"\nlower bound{qualifier}: {bound.value:,.2f}, from {bound.method}")
        if sample_count > 1:
            print(f"the bound is the exact optimum in {self._bound_counts[True]} of {sample_count} samples")

    def _print_rejections(self) -> None:
        for run in self.first_sample:
            rejected_slots = Counter(
                (g, node) for g, slots in run.groups.items() for slot in slots for node in slot.rejected
            )
            shown = [
                f"{node} in {g} for {count} slots"
                for (g, node), count in rejected_slots.most_common(_MAX_REJECTIONS_SHOWN)
            ]
            if rejected_slots:
                suffix = f", and {len(rejected_slots) - len(shown)} more" if len(rejected_slots) > len(shown) else ""
                print(escape_unprintable(f"{run.algorithm} refused {', '.join(shown)}{suffix}"))
