"""``obsta simulate``."""

import argparse
import importlib.util
import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

lazy from matplotlib.backend_bases import FigureCanvasBase

from obsta_app.cli.output import Progress, print_warnings
from obsta_app.cli.results import ResultWriter
from obsta_app.engine import warm_up
from obsta_app.engine.kernels.loading import COMPILING_MESSAGE, defer_compiler_setup
from obsta_app.inputs.textfile import InputError
from obsta_app.networks.saving import validate_output_path, write_topology
from obsta_app.networks.topology import load_linked_topology
from obsta_app.simulation import sweeps
from obsta_app.simulation.lineups import write_lineup
from obsta_app.simulation.results import Run
from obsta_app.simulation.runs import Experiment, Workload, prepare_workload, simulate_workload
from obsta_app.simulation.summary import BOUND
from obsta_app.simulation.traces import write_trace
from obsta_app.simulation.workers import simulate_experiments
lazy from obsta_app.simulation import plots


def run_simulation(arguments: argparse.Namespace) -> None:
    swept = dict(arguments.sweep)
    if len(swept) < len(arguments.sweep) or len(swept) > 2:
        raise ValueError("--sweep may be given twice, for two different parameters")
    for name in swept.keys() & getattr(arguments, "given", set()) - {"topology"}:
        raise ValueError(f"--{name} and --sweep both set {name}; give only one of them".replace("_", "-"))
    if arguments.jobs and arguments.scheduler:
        raise ValueError("--jobs has no effect with --scheduler; give only one of them")
    _check_outputs(arguments)
    experiments = sweeps.build_experiments(
        {**vars(arguments), "bound": arguments.bound or arguments.relative_to == BOUND}, swept
    )
    first_experiment = next(iter(experiments.values()))
    _check_reference(arguments, first_experiment)
    workload = prepare_workload(first_experiment)
    # Read each further topology now, to print its warnings and to fail before the run if it is invalid.
    for name in ("topology", "weights"):
        for value in swept.get(name, ())[1:]:
            other = replace(first_experiment, **{name: value})
            warnings = load_linked_topology(other.topology, other.weights, other.seed).warnings
            workload.warnings.extend(
                warning if warning.startswith(value) else f"{value}: {warning}" for warning in warnings
            )
    if (arguments.save_groups and not workload.lineup) or (arguments.map and workload.lineup):
        raise ValueError("--map draws one group" if workload.lineup else "--save-groups needs --channels or --groups")
    sweeps.resolve_sources(experiments, workload, arguments.samples)
    if first_experiment.twins and not arguments.algorithm:
        workload.warnings.append(
            f"only {' and '.join(first_experiment.algorithms)} can keep twins apart; the others are left out"
        )
    print_warnings(workload.warnings)
    if arguments.save_topology:
        write_topology(arguments.save_topology, workload.topology)
    if arguments.save_trace:
        write_trace(arguments.save_trace, workload.trace)
    if arguments.save_groups and workload.lineup:
        write_lineup(arguments.save_groups, workload.lineup)

    with ResultWriter(arguments, first_experiment, workload) as results:
        for point, runs in _run_samples(experiments, workload, arguments):
            results.add_runs(point, runs)
    if results.unreachable:
        print_warnings([f"unreachable from the source, and left out: {', '.join(sorted(results.unreachable))}"])
    if arguments.plot or arguments.map:
        title = Path(workload.topology.name).name
        if arguments.relative_to:
            plots.plot_ratios(arguments.plot, title, list(swept), results.summaries, arguments.relative_to)
        elif arguments.plot:
            plots.plot_costs(arguments.plot, title, list(swept), results.summaries)
        if arguments.map:
            plots.plot_trees(arguments.map, workload.topology, results.first_sample)


def _check_reference(arguments: argparse.Namespace, experiment: Experiment) -> None:
    reference = arguments.relative_to
    if reference and not arguments.plot:
        raise ValueError("--relative-to needs --plot")
    if reference not in (None, BOUND, *experiment.algorithms):
        raise ValueError(f"--relative-to takes {BOUND} or an algorithm that runs: {', '.join(experiment.algorithms)}")


def _check_outputs(arguments: argparse.Namespace) -> None:
    """Raise before the run if an output file cannot be written, or would overwrite an input or another output."""
    if (arguments.plot or arguments.map) and not importlib.util.find_spec("matplotlib"):
        raise ValueError("drawing needs matplotlib: pip install matplotlib")
    if arguments.save_topology:
        validate_output_path(arguments.save_topology)
    input_paths = [arguments.topology, arguments.trace, arguments.groups, *dict(arguments.sweep).get("topology", ())]
    input_paths += (name.rpartition(":")[0] for name in arguments.algorithm or ())
    roles_by_path = {Path(path).resolve(): "an input file" for path in input_paths if path}
    for flag in ("csv", "plot", "map", "save_topology", "save_trace", "save_groups"):
        if (path := getattr(arguments, flag)) and (error := _get_write_error(path, is_image=flag in ("plot", "map"))):
            raise InputError(path, None, error)
        if (
            path
            and (existing_role := roles_by_path.setdefault(path.resolve(), role := f"the output of --{flag}")) != role
        ):
            raise InputError(path, None, f"writing this would overwrite {existing_role}".replace("_", "-"))


def _get_write_error(path: Path, is_image: bool) -> str | None:
    if not path.parent.is_dir():
        return "its directory does not exist"
    if path.is_dir():
        return "it is a directory"
    if is_image and path.suffix and path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        return "an image's name must end in .png, .svg, .pdf or another format that matplotlib writes"
    try:  # Only opening the file detects a read-only file system or an overlong name.
        existed = os.path.lexists(path)
        if not existed or path.is_file():
            path.open("a").close()
        if not existed:
            path.unlink()
    except OSError as error:
        return f"it cannot be written: {error.strerror}"
    return None


def _run_samples(
    experiments: dict[Any, Experiment], workload: Workload, arguments: argparse.Namespace
) -> Iterator[tuple[Any, list[Run]]]:
    """Yield the sweep point and the runs of each sample."""
    points, sample_count, keep_trees = list(experiments), arguments.samples, bool(arguments.json or arguments.map)
    first_experiment = experiments[points[0]]
    if not arguments.scheduler:
        with defer_compiler_setup(lambda: print_warnings([COMPILING_MESSAGE])):
            warm_up(tuple(first_experiment.algorithms), first_experiment.twins)
    if sample_count == len(points) == 1 and not arguments.scheduler:
        progress = Progress(len(workload.trace) * len(first_experiment.algorithms), "slots")
        yield (
            points[0],
            simulate_workload(first_experiment, workload, keep_trees, progress.advance_count, progress.show_status),
        )
        progress.close()
        return
    progress = Progress(sample_count * len(points), "samples")
    seeded = (experiment for _, experiment in sweeps.iter_samples(experiments, sample_count))
    for index, runs in enumerate(simulate_experiments(seeded, keep_trees, arguments.jobs, arguments.scheduler)):
        yield points[index // sample_count], runs
        progress.advance_count()
