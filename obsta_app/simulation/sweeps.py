"""From the simulator's flags to experiments: one for each point of a sweep, and one for each sample of those."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

from obsta_app.engine import ALGORITHMS, Parameters
from obsta_app.engine.catalog import check_algorithm, check_extra, require_solver
from obsta_app.simulation.bound import DEFAULT_SECONDS
from obsta_app.simulation.report import FIELDS
from obsta_app.simulation.runs import Experiment, Workload

# One value for each swept parameter.
type Point = tuple[Any, ...]

PARAMETER_FLAGS = "alpha", "beta", "gamma", "stability_threshold", "max_stretch"
_WORKLOAD_FLAGS = [field.name for field in fields(Experiment) if field.name not in ("algorithms", "parameters")]
FLAGS = (*_WORKLOAD_FLAGS, *PARAMETER_FLAGS, "algorithm", "parameter", "bound")
_UNSWEEPABLE_FLAGS = "parameter", "bound", "bound_seconds", "twins", "count_viewers", "groups", "trace"
_CONFLICTING_FLAGS = {
    "trace": ("churn", "members", "events"),
    "groups": ("channels", "churn", "events"),
    "channels": ("source", "churn", "events"),
}


def build_experiments(flags: Mapping[str, Any], swept: Mapping[str, Sequence[Any]]) -> dict[Point, Experiment]:
    """Return the experiment for each combination of the values in ``swept``. Raises ValueError.

    A swept name that is not in FLAGS is an algorithm-specific parameter. A flag that is None is unset.
    """
    for name in swept.keys() & {*_UNSWEEPABLE_FLAGS, *FIELDS}:
        raise ValueError(f"{name} cannot be swept" + ("; the samples use consecutive seeds" if name == "seed" else ""))
    experiments = {}
    for point in itertools.product(*swept.values()):
        values = {**dict.fromkeys(FLAGS), **flags}
        values["parameter"] = list(values["parameter"] or ())
        for name, value in zip(swept, point):
            if name in FLAGS:
                values[name] = value
            else:
                values["parameter"].append((name, value))
        _check_flag_conflicts(values)
        experiments[point] = _build_experiment(values)
    return experiments


def resolve_sources(experiments: dict[Point, Experiment], workload: Workload, sample_count: int) -> None:
    """Make all ``experiments`` use the source of the first, ``workload``, if they share a trace and a topology."""
    first = next(iter(experiments.values()))
    if first.source is not None or workload.lineup or workload.topology.terminals:
        return
    has_one_topology = all(other.topology == first.topology for other in experiments.values())
    if first.trace and has_one_topology:  # The trace names its members.
        experiments.update({point: replace(other, source=workload.source) for point, other in experiments.items()})
    elif sample_count > 1 or not has_one_topology:
        workload.warnings.append("that is the first sample's source; each further one draws its own")


def iter_samples(experiments: Mapping[Point, Experiment], sample_count: int) -> Iterator[tuple[Point, Experiment]]:
    """Yield each of ``experiments`` ``sample_count`` times, with consecutive seeds starting at its own."""
    for point, experiment in experiments.items():
        for index in range(sample_count):
            yield point, replace(experiment, seed=experiment.seed + index)


def _check_flag_conflicts(flags: Mapping[str, Any]) -> None:
    """Raise ValueError if one of ``flags`` would be ignored."""
    for flag, overridden in _CONFLICTING_FLAGS.items():
        for other in overridden:
            if flags[flag] is not None and flags[other] is not None:
                raise ValueError(f"--{other} has no effect with --{flag}; give only one of them")
    if flags["capacity"] and not (flags["groups"] or flags["channels"]):
        raise ValueError("--capacity needs --groups or --channels, which give the streams their rates")
    if flags["count_viewers"] and not flags["trace"]:
        raise ValueError("--count-viewers needs a --trace")
    if flags["slot_length"] and not flags["trace"]:
        raise ValueError("--slot-length needs a --trace with times")
    if flags["events"] and flags["churn"] == "live":
        raise ValueError("--events has no effect with --churn live, whose session durations set the event rate")
    if flags["twins"] and flags["max_stretch"]:
        raise ValueError("--max-stretch has no effect with --twins, whose paths must be disjoint at any length")
    names = [name for name, _ in flags["parameter"]]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"the parameter {repeated[0]} is given twice")


def _build_experiment(flags: Mapping[str, Any]) -> Experiment:
    supported = [name for name in ALGORITHMS if check_algorithm(name).supports_twins or not flags["twins"]]
    algorithms = tuple(dict.fromkeys(flags["algorithm"] or supported))
    parameter_values = {name: flags[name] for name in PARAMETER_FLAGS if flags[name] is not None}
    parameters = Parameters(**parameter_values, extra=tuple(flags["parameter"]))
    check_extra(algorithms, parameters)
    values = {name: flags[name] for name in _WORKLOAD_FLAGS if flags[name] is not None}
    if flags["bound"] or flags["bound_seconds"]:
        require_solver("the lower bound")
        values.setdefault("bound_seconds", DEFAULT_SECONDS)
    return Experiment(algorithms=algorithms, parameters=parameters, **values)
