"""Many groups on links of limited capacity, planned by the same code as in the controller."""

import math
import operator
import random
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import reduce
from itertools import accumulate
from pathlib import Path
from typing import Any, NamedTuple

from obsta_app.addressing.addresses import DirectedLink, SwitchPort
from obsta_app.addressing.naming import is_address_like, normalize_name
from obsta_app.engine import Network, Parameters, Slot, Tree
from obsta_app.engine.catalog import BUILT_IN
from obsta_app.engine.ledger import commit_slot, create_accounting
from obsta_app.engine.tree import Node
from obsta_app.inputs.textfile import InputError, ParseWarnings, format_truncated_list
from obsta_app.networks.channels import read_channels
from obsta_app.networks.tables import write_table
from obsta_app.networks.topology import Topology
from obsta_app.planning.demand import UNCONSTRAINED, Demand
from obsta_app.planning.loads import LinkProperties
from obsta_app.planning.planner import OVERLOAD_CAUSE, Planner
from obsta_app.planning.twins import DisjointTrees
from obsta_app.simulation.results import COSTS, GroupSlot, Run, merge_twin_slots
from obsta_app.simulation.traces import Event, Trace, sample_live_duration

# The probability of each rate, in Mbit/s, for a generated channel.
_RATE_DISTRIBUTION = {3: 0.3, 8: 0.6, 25: 0.1}
_ZIPF_EXPONENT = 0.8
_HEAD_END_COUNT = 8
_RECEIVERS_PER_CHANNEL = 4


class Channel(NamedTuple):
    """One group's source node, rate in Mbit/s and priority."""

    source: Node
    rate: float = 0.0
    priority: int = 0


type Lineup = dict[str, Channel]


def read_lineup(
    path: Path, topology: Topology, head_ends: Sequence[Node], warnings: ParseWarnings
) -> tuple[Lineup, dict[str, str]]:
    """Return the channels in ``path``, and the group of each alias that a trace may use.

    Sources that are missing or are IP addresses are assigned to ``head_ends`` in round-robin order.
    """
    lineup: Lineup = {}
    aliases: dict[str, str] = {}
    source_nodes: dict[str | None, Node] = {}
    entries = read_channels(path, warnings)
    # By group and UDP port: the line of a channel, and its rate. A channel has one entry for each of its sources.
    rates: dict[str, dict[int | None, tuple[int, float | None]]] = {}
    for entry in entries:
        line, name, group, source, rate, priority, *_ = entry
        for alias in filter(None, (name, name and normalize_name(name))):
            aliases.setdefault(alias, group)
        first_line, _ = rates.setdefault(group, {}).setdefault(entry.udp_port, (line, rate))
        if first_line != line and (rate is not None or priority is not None):
            raise InputError(path, line, f"group {group!r} is listed twice")
        if group in lineup:
            warnings.add_warning(path, line, f"group {group!r} is listed again, and is one stream")
        try:
            node = topology.find_node(source or "")
        except ValueError as error:
            if source and not is_address_like(source):
                raise InputError(path, line, str(error)) from None
            node = source_nodes.setdefault(source, head_ends[len(source_nodes) % len(head_ends)])
        total_rate = sum(port_rate or 0.0 for _, port_rate in rates[group].values())
        lineup[group] = lineup.get(group, Channel(node, 0.0, priority or 0))._replace(rate=total_rate)
    if not lineup:
        raise InputError(path, None, "the table has no groups")
    if source_nodes:
        assignments = format_truncated_list(
            f"{source or 'channels without one'} at node {node}" for source, node in source_nodes.items()
        )
        warnings.add_warning(path, None, f"sources that are not nodes: {assignments}; --source chooses the node")
    if unrated_count := sum(entry.rate is None for entry in entries):
        warnings.add_warning(path, None, f"channels without a rate, which take no capacity: {unrated_count:,}")
    return lineup, {**aliases, **{group: group for group in lineup}}


def write_lineup(path: Path, lineup: Lineup) -> None:
    write_table(path, ("group", *Channel._fields), ((group, *channel) for group, channel in lineup.items()))


def generate_lineup(nodes: Sequence[Node], channel_count: int, seed: int) -> Lineup:
    rng = random.Random(f"line-up {seed}")
    head_ends = rng.sample(list(nodes), min(len(nodes), _HEAD_END_COUNT))
    rates = rng.choices(list(_RATE_DISTRIBUTION), list(_RATE_DISTRIBUTION.values()), k=channel_count)
    names = (f"239.{1 + (n >> 16)}.{n >> 8 & 255}.{n & 255}" for n in range(1, channel_count + 1))
    return {name: Channel(rng.choice(head_ends), rate) for name, rate in zip(names, rates)}


def generate_receivers(
    lineup: Lineup, nodes: Sequence[Node], slots: int, receiver_count: int | None, seed: int
) -> Trace:
    """Return a trace of receivers that each switch channels at one node. Earlier channels are more popular."""
    rng, groups = random.Random(f"viewers {seed}"), list(lineup)
    popularity = list(accumulate(rank**-_ZIPF_EXPONENT for rank in range(1, len(groups) + 1)))
    deltas: list[dict[tuple[Node, str], int]] = [defaultdict(int) for _ in range(slots)]
    for _ in range(receiver_count or _RECEIVERS_PER_CHANNEL * len(groups)):
        node, start = rng.choice(nodes), 0
        while start < slots:
            (group,), end = rng.choices(groups, cum_weights=popularity), start + sample_live_duration(rng)
            deltas[start][node, group] += 1
            if end < slots:
                deltas[end][node, group] -= 1
            start = end
    trace: Trace = []
    receiver_counts: dict[tuple[Node, str], int] = defaultdict(int)
    for changes in deltas:
        trace.append([])
        for (node, group), delta in changes.items():
            before = receiver_counts[node, group]
            receiver_counts[node, group] += delta
            if bool(before) != bool(before + delta) and node != lineup[group].source:
                trace[-1].append(Event(node, not before, group))
    return trace


def run_lineup(
    run: Run,
    topology: Topology,
    lineup: Lineup,
    trace: Trace,
    parameters: Parameters,
    on_slot: Callable[[], None],
    has_twins: bool = False,
) -> None:
    """Append the results to ``run``. Admission control is on, so a rejected member waits until capacity is freed.

    A user's algorithm attaches its joiners itself. A built-in one runs as in the controller with ``joins = immediate``.
    """
    planner = Planner(run.algorithm, parameters, admission=True)
    run.groups.update((group, []) for group in lineup)
    planner.set_network(create_network(topology), _build_link_properties(topology))
    twins = DisjointTrees(planner) if has_twins else None
    demands = {group: _open_demands(planner, group, channel, twins) for group, channel in lineup.items()}
    requested: dict[str, set[Node]] = {group: set() for group in lineup}
    latest = {d: GroupSlot(Slot(d.router.tree), frozenset()) for trees in demands.values() for d in trees}
    unconverged: dict[Demand, None] = {}
    # The demands that have rejected members, in order of rejection.
    rejected: dict[Demand, None] = {}
    for slot, events in enumerate(trace, 1):
        started = time.perf_counter()
        final = {(demand, event.node): event.is_join for event in events for demand in demands[str(event.group)]}
        for (demand, node), is_join in final.items():
            (requested[demand.owner].add if is_join else requested[demand.owner].discard)(node)
            if not is_join:
                planner.detach_member(demand, node)
        has_freed_capacity, preempted = planner.poll_retries(slot)
        waiting = sorted(rejected, key=lambda demand: -demand.priority) if has_freed_capacity else []
        joiners = [(demand, node) for demand in waiting for node in demand.rejected]
        joiners += [key for key, is_join in final.items() if is_join]
        dirty = {**unconverged, **dict.fromkeys((*(key[0] for key in final), *waiting, *preempted))}
        unconverged, overridden = _run_slot(planner, slot, dirty, joiners)
        rejected = {demand: None for demand in (*rejected, *dirty) if demand.rejected}
        if dirty or not run.slots or run.slots[-1].rerouting_cost:
            run.seconds.append(time.perf_counter() - started)
            for demand, last in latest.items():
                if demand in dirty or last.slot.rerouting_cost:
                    latest[demand] = _compute_group_slot(demand, last.slot, requested[demand.owner])
            for group, trees in demands.items():
                slots, rejections = zip(*map(latest.__getitem__, trees))
                run.groups[group].append(GroupSlot(merge_twin_slots(slots), reduce(operator.or_, rejections)))
            run.max_utilization.append(
                max(
                    (direction.reserved / direction.capacity for direction in planner.loads.directions.values()),
                    default=0.0,
                )
            )
            run.overridden.append(len({demand.owner for demand in overridden}))
            run.slots.append(_sum_slots([slots[-1].slot for slots in run.groups.values()]))
        else:
            run.repeat_slot()
        on_slot()


def _run_slot(
    planner: Planner, slot_number: int, dirty: dict[Demand, None], joiners: Iterable[tuple[Demand, Node]]
) -> tuple[dict[Demand, None], set[Demand]]:
    """Attach ``joiners`` and run ``slot_number`` for the demands in ``dirty``, to which rerouted demands are added.

    Return the demands that need the next slot too, and those whose algorithm was overridden for lack of capacity.
    """
    overridden: set[Demand] = set()

    @contextmanager
    def detect_override(demand: Demand) -> Iterator[None]:
        demand.router.is_overridden = False
        yield
        if demand.router.is_overridden:
            overridden.add(demand)

    def collect_moved() -> dict[Demand, None]:
        causes = planner.pop_moved()
        overridden.update(demand for demand, cause in causes.items() if cause == OVERLOAD_CAUSE)
        dirty.update(moved := dict.fromkeys(causes))
        return moved

    is_built_in = planner.algorithm in BUILT_IN
    deferred: defaultdict[Demand, list[Node]] = defaultdict(list)
    for demand, node in joiners:
        if not is_built_in:
            deferred[demand].append(node)
            continue
        with detect_override(demand):
            planner.attach_member(demand, node)
        if node in demand.rejected:
            overridden.add(demand)
    collect_moved()
    unconverged: dict[Demand, None] = {}
    # As in the order of ``joiners``, previously rejected members get the residual capacity first.
    for demand in {**deferred, **dirty}:
        with detect_override(demand):
            if (
                planner.run_slot(demand, slot_number)[1]
                if is_built_in
                else planner.delegate_slot(demand, deferred[demand], slot_number)
            ):
                unconverged[demand] = None
    return unconverged | collect_moved(), overridden


def create_network(topology: Topology) -> Network:
    """Return the engine's form of ``topology``, in which a user's algorithm sees the user's link attributes."""
    return Network(topology.graph, attributes_key="attributes")


def _open_demands(planner: Planner, group: str, channel: Channel, twins: DisjointTrees | None) -> list[Demand]:
    source, rate, priority = channel
    demands = [planner.open_demand(source, group, round(1e6 * rate), priority, twins or UNCONSTRAINED)]
    if twins:
        demands.append(planner.open_demand(source, group, round(1e6 * rate), priority, twins))
        twins.add_pair(demands[0], demands[1])
    for demand in demands:
        planner.repair_tree(demand)
    return demands


def _sum_slots(slots: list[Slot]) -> Slot:
    costs: dict[str, Any] = {name: sum(getattr(slot, name) for slot in slots) for name in COSTS}
    unreachable = frozenset().union(*(slot.unreachable for slot in slots))
    return Slot(Tree(None), unreachable=unreachable, stretch=max(slot.stretch for slot in slots), **costs)


def _build_link_properties(topology: Topology) -> dict[DirectedLink, LinkProperties]:
    """Return the properties of each directed link of ``topology``. Each link gets a unique port number."""
    link_properties: dict[DirectedLink, LinkProperties] = {}
    for a, b, links in topology.graph.edges(data="parallel"):
        for weight, megabits in links:
            ends = SwitchPort(a, len(link_properties)), SwitchPort(b, len(link_properties))
            properties = LinkProperties(weight, math.inf if megabits is None else round(1e6 * megabits))
            link_properties[DirectedLink(*ends)] = link_properties[DirectedLink(*reversed(ends))] = properties
    return link_properties


def _compute_group_slot(demand: Demand, last: Slot, requested: set[Node]) -> GroupSlot:
    """Return the costs of the tree of ``demand`` relative to ``last``, including all reroutes in between."""
    router = demand.router
    rejected, members = frozenset(demand.rejected), router.members
    unreachable = frozenset(requested - members - rejected)
    if not members:
        return GroupSlot(Slot(router.tree, unreachable=unreachable), rejected)
    accounting = create_accounting(router.network, replace(router.parameters, max_stretch=None), last, members)
    return GroupSlot(commit_slot(router.network, accounting, router.tree, members, unreachable), rejected)
