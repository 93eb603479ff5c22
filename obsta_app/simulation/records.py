"""The simulator's Python API: ``run_experiment`` returns a table of records."""

import logging
import math
import os
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import networkx as nx

from obsta_app.engine.custom import register_class
from obsta_app.inputs.textfile import format_truncated_list
from obsta_app.simulation import report, sweeps
from obsta_app.simulation.results import Run
from obsta_app.simulation.runs import prepare_workload, simulate_workload
from obsta_app.simulation.traces import CHURNS, build_trace
from obsta_app.simulation.workers import simulate_experiments

log = logging.getLogger(__name__)

_OPTIONS = sorted(set(sweeps.FLAGS) - {"topology", "algorithm", "parameter"})
_COUNT_OPTIONS = "slots", "members", "events", "channels", "samples", "jobs"
_POSITIVE_OPTIONS = "capacity", "slot_length", "bound_seconds"


def run_experiment(
    topology: str | os.PathLike[str] | nx.Graph,
    algorithms: Iterable[str | type] | None = None,
    *,
    parameters: Mapping[str, Any] | None = None,
    sweep: Mapping[str, Iterable[Any]] | None = None,
    samples: int = 1,
    per_slot: bool = False,
    jobs: int = 1,
    **options: Any,
) -> list[dict[str, Any]]:
    """Run the equivalent of ``obsta simulate``, and return flat records, as ``pandas.DataFrame`` accepts them.

    There is a record for each algorithm, sample and sweep point, or with ``per_slot`` for each slot of those.
    ``algorithms`` holds names and classes, and ``parameters`` their specific parameters. ``sweep`` gives lists of
    values for options or parameters. ``options`` are the command's other flags, such as ``beta=1`` or ``bound=True``.
    ``trace`` may also be a list with each slot's members. Automatically chosen values are logged as warnings.

    Raises ValueError for an invalid value or file or a directed graph, and TypeError for an unknown option.

    >>> run_experiment("ring:6", ["spt"], weights="unit", source=0, trace=[{1}, {1, 2}])[0]["tree_cost"]
    3.0
    """
    for name in options.keys() - set(_OPTIONS):
        raise TypeError(f"run_experiment has no option {name!r}; it has {', '.join(_OPTIONS)}")
    swept = {name: list(values) for name, values in (sweep or {}).items()}
    for name, values in swept.items():
        if name in options or not values:
            raise ValueError(f"{name} is both given and swept" if values else f"the sweep has no values for {name}")
    _validate_option("samples", samples)
    _validate_option("jobs", jobs)
    names = _get_display_names([algorithms] if isinstance(algorithms, (str, type)) else algorithms or ())
    flags = {name: _convert_option(name, value) for name, value in {"topology": topology, **options}.items()}
    flags.update(algorithm=list(names), parameter=list((parameters or {}).items()))
    swept = {name: [_convert_option(name, value) for value in values] for name, values in swept.items()}
    experiments = sweeps.build_experiments(flags, swept)
    workload = prepare_workload(first := next(iter(experiments.values())))
    sweeps.resolve_sources(experiments, workload, samples)
    for warning in workload.warnings:
        log.warning("%s", warning)
    points, seeded = zip(*sweeps.iter_samples(experiments, samples))
    if len(seeded) == 1:
        results: Iterable[list[Run]] = [simulate_workload(first, workload, keep_trees=False)]
    else:
        results = simulate_experiments(seeded, jobs=jobs)
    labels = _label_graphs([topology, *swept.get("topology", ())])
    records: list[dict[str, Any]] = []
    unreachable: set[str] = set()
    for point, runs in zip(points, results):
        swept_values = {name: labels.get(value, value) for name, value in zip(swept, point)}
        for run in runs:
            rows = report.iter_slot_records(run) if per_slot else [report.build_run_record(run)]
            common = {"algorithm": names.get(run.algorithm, run.algorithm), "weights": run.weights, **swept_values}
            records += (row | common for row in rows)
            unreachable.update(str(node) for slot in run.slots for node in slot.unreachable)
    if unreachable:
        log.warning("unreachable from the source, and left out: %s", format_truncated_list(sorted(unreachable)))
    return records


def _get_display_names(algorithms: Iterable[str | type]) -> dict[str, str]:
    """Return the name in the records of each of ``algorithms``, keyed by the name under which it is loaded."""
    names: dict[str, str] = {}
    for algorithm in algorithms:
        qualified_name = algorithm if isinstance(algorithm, str) else register_class(algorithm)
        display_name = algorithm if isinstance(algorithm, str) else algorithm.__name__
        names.setdefault(qualified_name, qualified_name if display_name in names.values() else display_name)
    return names


def _validate_option(name: str, value: Any) -> None:
    if name in _COUNT_OPTIONS and not (isinstance(value, Integral) and int(value) >= 1):
        raise ValueError(f"{name} must be an integer, 1 or more, not {value!r}")
    if name in _POSITIVE_OPTIONS and not (isinstance(value, Real) and 0 < float(value) < math.inf):
        raise ValueError(f"{name} must be a finite number above 0, not {value!r}")
    if name == "churn" and value not in CHURNS:
        raise ValueError(f"churn must be one of {', '.join(CHURNS)}, not {value!r}")


def _convert_option(name: str, value: Any) -> Any:
    """Validate the ``value`` of the option ``name``, and return it in the type that Experiment has for it."""
    if value is None:
        return None
    _validate_option(name, value)
    if name == "trace" and not isinstance(value, (str, os.PathLike)):
        return build_trace(value)
    if name in ("trace", "groups"):
        return Path(value)
    return str(value) if name == "topology" and not isinstance(value, nx.Graph) else value


def _label_graphs(topologies: Iterable[Any]) -> dict[nx.Graph, str]:
    """Return the label in the records of each graph among ``topologies``: its name, or else one from its index."""
    graphs = (topology for topology in topologies if isinstance(topology, nx.Graph))
    return {graph: graph.name or f"graph{number}" for number, graph in enumerate(graphs, 1)}
