"""Experiments: a topology, a source and a trace, run under several algorithms."""

import random
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import networkx as nx

from obsta_app.engine import ALGORITHMS, Network, Parameters, Tree, create_router, warm_up
from obsta_app.engine.catalog import check_algorithm, check_stretch, check_twins
from obsta_app.engine.router import CONVERGENCE_SLOTS
from obsta_app.engine.tree import Node
from obsta_app.engine.twins import TwinOrder, TwinState
from obsta_app.inputs.textfile import InputError, ParseWarnings
from obsta_app.networks.topology import Topology, load_linked_topology
from obsta_app.simulation import lineups
from obsta_app.simulation.bound import Bound, Group, compute_lower_bound
from obsta_app.simulation.results import Run, merge_twin_slots
from obsta_app.simulation.traces import CHURNS, Event, Trace, generate_trace, iter_member_sets, list_groups, read_trace

DEFAULT_SLOTS = 195
MAX_DEFAULT_MEMBERS = 200


@dataclass(frozen=True)
class Experiment:
    """The options of one simulation. Fields that are None are derived from the topology and ``seed``."""

    topology: str | nx.Graph
    algorithms: Sequence[str] = ALGORITHMS
    parameters: Parameters = field(default_factory=Parameters)
    weights: str = "auto"
    # A node, or its id or name as text.
    source: Node = None
    trace: Path | Trace | None = None
    churn: str | None = None
    slots: int | None = None
    members: int | None = None
    events: int | None = None
    seed: int = 1
    # Many groups: a table, or the number of channels to generate. ``capacity`` applies to links without one.
    groups: Path | None = None
    channels: int | None = None
    capacity: float | None = None
    slot_length: float | None = None
    # Each group has two disjoint trees.
    twins: bool = False
    # Each join in the trace is one more receiver at its node.
    count_viewers: bool = False
    # The timeout of the lower bound's computation. None disables it.
    bound_seconds: float | None = None


@dataclass(frozen=True)
class Workload:
    """The loaded or generated inputs of an experiment. ``warnings`` lists the automatically chosen values."""

    topology: Topology
    source: Node
    trace: Trace
    warnings: list[str]
    lineup: lineups.Lineup | None = None


def prepare_workload(experiment: Experiment) -> Workload:
    for algorithm in experiment.algorithms if experiment.twins else ():
        check_twins(algorithm)
    topology = load_linked_topology(experiment.topology, experiment.weights, experiment.seed)
    graph, warnings = topology.graph, ParseWarnings()
    warnings += *topology.warnings, *_get_stretch_warnings(experiment).values()
    topology.assign_capacities(experiment.capacity)
    if experiment.groups or experiment.channels:
        return _prepare_lineup(experiment, topology, warnings)
    source = _select_source(experiment, topology, warnings)
    if experiment.trace is not None:
        trace = _load_trace(experiment, topology, None, warnings)
        if groups := list_groups(trace):
            warnings.append(
                f"no --groups: the trace's {len(groups)} groups all come from {source}, and take no capacity"
            )
            return Workload(topology, None, trace, warnings, dict.fromkeys(groups, lineups.Channel(source)))
    elif topology.terminals and experiment.churn is None:
        trace = [[Event(terminal, True) for terminal in topology.terminals if terminal != source]]
    else:
        component = nx.node_connected_component(graph, source)
        nodes = [node for node in graph if node in component and node != source]
        churn = experiment.churn or "steady"
        members = experiment.members or max(1, min(MAX_DEFAULT_MEMBERS, len(nodes) // 3))
        events = experiment.events or min(CHURNS[churn], max(2, members))
        trace = generate_trace(churn, nodes, experiment.slots or DEFAULT_SLOTS, members, events, experiment.seed)
        churn_description = f"{events} events a slot" if CHURNS[churn] else "the stays of live television"
        warnings.append(
            f"no --trace: synthetic {churn} churn, up to {min(members, len(nodes))} members, "
            f"{churn_description}, seed {experiment.seed}"
        )
    return Workload(topology, source, trace, warnings)


def _select_source(experiment: Experiment, topology: Topology, warnings: list[str]) -> Node:
    if experiment.source is not None:
        try:
            return topology.find_node(experiment.source)
        except ValueError as error:
            raise InputError(topology.name, None, f"--source: {error}") from None
    if topology.terminals:
        return topology.terminals[0]
    source = random.Random(f"source {experiment.seed}").choice(_find_largest_component(topology))
    warnings.append(f"no --source: using node {source}, drawn from the largest component")
    return source


def _find_largest_component(topology: Topology) -> list[Node]:
    largest = max(nx.connected_components(topology.graph), key=len)
    return [node for node in topology.graph if node in largest]


def _load_trace(
    experiment: Experiment, topology: Topology, groups: Mapping[str, str] | None, warnings: ParseWarnings
) -> Trace:
    path, slots = experiment.trace, experiment.slots
    assert path
    if isinstance(path, list):
        trace, path = _resolve_trace(path, experiment, topology), Path("trace")
    else:
        trace = read_trace(path, topology, groups, experiment.slot_length, warnings, experiment.count_viewers)
    if slots and (dropped_count := sum(map(len, trace[slots:]))):
        warnings.add_warning(path, None, f"events after slot {slots:,}, which are left out: {dropped_count:,}")
    return [*trace, *([] for _ in range((slots or 0) - len(trace)))][:slots]


def _resolve_trace(trace: Trace, experiment: Experiment, topology: Topology) -> Trace:
    """Return an in-memory ``trace`` with the nodes of ``topology``. Raises ValueError."""
    for option in ("groups", "channels", "slot_length"):
        if getattr(experiment, option):
            raise ValueError(f"{option} needs a trace file; a list of members has neither groups nor times")
    resolved = []
    for number, events in enumerate(trace, 1):
        try:
            # Leaves come first, since two spellings may name one node.
            leaves_first = sorted(events, key=lambda event: event.is_join)
            resolved.append([event._replace(node=topology.find_node(event.node)) for event in leaves_first])
        except ValueError as error:
            raise ValueError(f"trace, slot {number}: {error}") from None
    return resolved


def _prepare_lineup(experiment: Experiment, topology: Topology, warnings: ParseWarnings) -> Workload:
    nodes, seed = _find_largest_component(topology), experiment.seed
    if experiment.groups:
        shuffled = random.Random(f"head ends {seed}").sample(nodes, len(nodes))
        head_ends = shuffled if experiment.source is None else [_select_source(experiment, topology, warnings)]
        lineup, aliases = lineups.read_lineup(experiment.groups, topology, head_ends, warnings)
        if experiment.source is not None and all(channel.source != head_ends[0] for channel in lineup.values()):
            raise ValueError("--source has no effect with --groups, all of which name their own")
    else:
        lineup = lineups.generate_lineup(nodes, experiment.channels or 1, seed)
        aliases = {group: group for group in lineup}
        warnings.append(f"no --groups: {len(lineup)} synthetic channels, seed {seed}")
    if experiment.trace:
        trace = _load_trace(experiment, topology, aliases, warnings)
    else:
        trace = lineups.generate_receivers(lineup, nodes, experiment.slots or DEFAULT_SLOTS, experiment.members, seed)
        warnings.append(f"no --trace: synthetic viewers with the stays of live television, seed {seed}")
    return Workload(topology, None, trace, warnings, lineup)


def _get_stretch_warnings(experiment: Experiment) -> dict[str, str]:
    """Return a warning for each algorithm of ``experiment`` that does not support its ``max_stretch``."""
    warnings = {}
    for algorithm in experiment.algorithms:
        check_algorithm(algorithm)
        try:
            check_stretch(algorithm, experiment.parameters.max_stretch)
        except ValueError:
            warnings[algorithm] = f"{algorithm} cannot honour --max-stretch, and runs without it"
    return warnings


def simulate_workload(
    experiment: Experiment,
    workload: Workload,
    keep_trees: bool = True,
    on_slot: Callable[[], None] = lambda: None,
    on_progress: Callable[[str], None] = lambda text: None,
) -> list[Run]:
    """Return one run per algorithm. Without ``keep_trees`` the slots hold only costs, which takes far less memory."""
    warm_up(tuple(experiment.algorithms), experiment.twins)
    weights = workload.topology.weights_option
    runs = [Run(algorithm, experiment.seed, workload.source, weights=weights) for algorithm in experiment.algorithms]
    for run in runs:
        parameters = replace(experiment.parameters, session_slots=len(workload.trace), seed=experiment.seed)
        if run.algorithm in _get_stretch_warnings(experiment) or experiment.twins:
            parameters = replace(parameters, max_stretch=None)
        if workload.lineup:
            lineups.run_lineup(
                run, workload.topology, workload.lineup, workload.trace, parameters, on_slot, experiment.twins
            )
        else:
            _run_group(run, workload, parameters, experiment.twins, keep_trees, on_slot)
    if experiment.bound_seconds:
        return _add_bounds(runs, experiment, workload, on_progress)
    return runs


def _add_bounds(
    runs: list[Run], experiment: Experiment, workload: Workload, on_progress: Callable[[str], None]
) -> list[Run]:
    """Return ``runs`` with their lower bounds, which differ only if the runs rejected different members."""
    assert experiment.bound_seconds
    network = Network(workload.topology.graph)
    served = [_get_served_groups(run, workload) for run in runs]
    distinct = list(dict.fromkeys(served))
    parameters = experiment.parameters
    if experiment.twins and any(run.rejected_count for run in runs):
        # One twin may serve members that the other does not, and further members can lower a rerouting cost.
        parameters = replace(parameters, beta=0)
    bounds: dict[tuple[Group, ...], Bound] = {}
    for groups in distinct:
        bound = compute_lower_bound(network, groups, parameters, experiment.bound_seconds / len(distinct), on_progress)
        if experiment.twins or workload.lineup or parameters.max_stretch:
            bound = Bound(bound.value, False, f"{bound.method}, without any limit on stretch or capacity")
        if experiment.twins:
            bound = Bound(2 * bound.value, False, f"twice {bound.method}")
        bounds[groups] = bound
    return [replace(run, bound=bounds[groups]) for run, groups in zip(runs, served)]


def _get_served_groups(run: Run, workload: Workload) -> tuple[Group, ...]:
    if workload.lineup:
        members = {group: tuple(slot.members for slot, _ in slots) for group, slots in run.groups.items()}
        return tuple(Group(channel.source, members[group]) for group, channel in workload.lineup.items())
    component = frozenset(nx.node_connected_component(workload.topology.graph, workload.source))
    requested = iter_member_sets(workload.trace)
    return (
        Group(
            workload.source, tuple(members if members <= component else members & component for members in requested)
        ),
    )


def _run_group(
    run: Run, workload: Workload, parameters: Parameters, has_twins: bool, keep_trees: bool, on_slot: Callable[[], None]
) -> None:
    # A new network, so that this algorithm's timing does not benefit from the previous one's distance cache.
    network, unchanged_slots = lineups.create_network(workload.topology), 0
    routers = [create_router(run.algorithm, network, workload.source, parameters) for _ in range(1 + has_twins)]
    twins = TwinOrder(network, (TwinState(routers[0].tree, frozenset()),) * 2) if has_twins else None
    for router, allowed_arcs in zip(routers, twins.allowed_arcs if twins else ()):
        router.allowed_arcs = allowed_arcs
    for events, members in zip(workload.trace, iter_member_sets(workload.trace)):
        if unchanged_slots >= CONVERGENCE_SLOTS and not events:
            run.repeat_slot()
            unchanged_slots += 1
            continue
        for router in routers if unchanged_slots > CONVERGENCE_SLOTS else ():
            router.skip_slots(unchanged_slots - CONVERGENCE_SLOTS)
        old_trees, started = [router.tree for router in routers], time.perf_counter()
        if twins:
            twins.rebuild_order(
                (TwinState(old_trees[0].prune(members), members), TwinState(old_trees[1].prune(members), members))
            )
        slots = [router.step(members) for router in routers]
        run.seconds.append(time.perf_counter() - started)
        unchanged_slots = 0 if events or [slot.tree for slot in slots] != old_trees else unchanged_slots + 1
        if not keep_trees:
            slots = [replace(slot, tree=Tree(workload.source), members=frozenset()) for slot in slots]
        run.slots.append(merge_twin_slots(slots))
        on_slot()
