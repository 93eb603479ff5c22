"""Predicts the planner's response to link failures. It runs on a copy, and never modifies the real trees."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Set
from functools import cached_property, partial
from typing import Any, NamedTuple

import networkx as nx
from networkx.utils import UnionFind

from obsta_app.addressing.addresses import DirectedLink
from obsta_app.engine import Network
from obsta_app.engine.tree import Node
from obsta_app.planning.demand import Demand
from obsta_app.planning.loads import LinkDirection, LinkProperties
from obsta_app.planning.planner import Planner

type YieldingIterator = Callable[[Iterable[Any]], Iterator[Any]]
# Rejected members are retried up to this many times, each after other trees have been rerouted.
_MAX_RETRY_ROUNDS = 4


class TreeCopy(NamedTuple):
    """A copy of one stream's tree. ``owner`` is that of the real demand."""

    owner: Any
    source: Node
    rate: int
    priority: int
    hops: Mapping[Node, DirectedLink]
    members: frozenset[Node]
    is_declared: bool


class Outcome(NamedTuple):
    """The unreachable and the rejected members by owner, and the links that would be overloaded."""

    unreachable: dict[Any, set[Node]]
    rejected: dict[Any, set[Node]]
    overloads: list[LinkDirection]


class Snapshot:
    """A copy of a planner's links and trees. Copying yields to other tasks, so some trees may be slightly newer."""

    def __init__(self, planner: Planner, yield_periodically: YieldingIterator) -> None:
        loads = planner.loads
        self._planner_factory = partial(Planner, planner.algorithm, planner.parameters, planner.admission)
        self._branch_weights = dict(zip(planner.network.nodes, planner.network.arrays.branch_weight.tolist()))
        self._link_properties = {
            hop: LinkProperties(x.weight, x.capacity, hop in loads.drained, x.is_declared)
            for hop, x in loads.directions.items()
        }
        self._background_load = {hop: direction.background for hop, direction in loads.directions.items()}
        demands = {hop: list(direction.demands) for hop, direction in yield_periodically(loads.directions.items())}
        copies = {
            demand: _copy_tree(demand)
            for demand in yield_periodically({d: None for hop_demands in demands.values() for d in hop_demands})
        }
        self.trees = list(copies.values())
        # The trees on each hop, in order of arrival.
        self.trees_by_hop = {
            hop: [copies[d] for d in hop_demands if copies[d].hops.get(hop.dst_port.switch) == hop]
            for hop, hop_demands in yield_periodically(demands.items())
        }
        # Cache of ``is_connected``: its last ``failed_hops``, and the network's components without them.
        self._components: tuple[Set[DirectedLink] | None, UnionFind] = None, UnionFind()
        self._reserved = {hop: sum(tree.rate for tree in trees) for hop, trees in self.trees_by_hop.items()}

    def simulate_failure(
        self,
        failed_hops: Set[DirectedLink],
        bypassed: Set[DirectedLink],
        unmodifiable: Set[Node],
        yield_periodically: YieldingIterator,
    ) -> Outcome:
        """Return the outcome of repairing the trees after ``failed_hops`` fail, of which ``bypassed`` have a bypass.

        Unaffected trees count only as load, unless a link is then overloaded: the planner may then reroute them too.
        """
        affected = self.find_trees(failed_hops)
        if not affected:
            return Outcome({}, {}, [])
        planner, demands = self._repair_trees(list(affected.values()), failed_hops, unmodifiable, yield_periodically)
        if self._find_new_overloads(planner):
            planner, demands = self._create_planner(self.trees, yield_periodically)
            _simulate_repair(
                planner, self._remove_hops(planner, failed_hops), bypassed, unmodifiable, yield_periodically
            )
        outcome = Outcome({}, {}, self._find_new_overloads(planner))
        for demand, tree in yield_periodically(demands.items()):
            if demand.rejected:
                outcome.rejected[tree.owner] = set(demand.rejected)
            if lost := tree.members - demand.router.members - demand.rejected.keys():
                outcome.unreachable[tree.owner] = set(lost)
        return outcome

    def predict_overloads(
        self, failed_hops: Set[DirectedLink], yield_periodically: YieldingIterator
    ) -> list[LinkDirection]:
        """Return the links overloaded if only the trees on ``failed_hops`` are rerouted and no member is rejected."""
        planner, _ = self._repair_trees(
            list(self.find_trees(failed_hops).values()), failed_hops, frozenset(), yield_periodically
        )
        return self._find_new_overloads(planner)

    def find_trees(self, hops: Set[DirectedLink]) -> dict[Any, TreeCopy]:
        """Return the trees that use any of ``hops``, by owner."""
        return {tree.owner: tree for hop in sorted(hops) for tree in self.trees_by_hop[hop]}

    def is_connected(self, one: Node, other: Node, failed_hops: Set[DirectedLink]) -> bool:
        """Return whether ``one`` and ``other`` are connected without ``failed_hops``."""
        if self._components[0] != failed_hops:
            self._components = failed_hops, UnionFind()
            for hop in self._link_properties.keys() - failed_hops:
                self._components[1].union(hop.src_port.switch, hop.dst_port.switch)
        return self._components[1][one] == self._components[1][other]

    def _repair_trees(
        self,
        trees: list[TreeCopy],
        failed_hops: Set[DirectedLink],
        unmodifiable: Set[Node],
        yield_periodically: YieldingIterator,
    ) -> tuple[Planner, dict[Demand, TreeCopy]]:
        planner, demands = self._create_planner(trees, yield_periodically)
        for demand in yield_periodically(self._remove_hops(planner, failed_hops)):
            planner.repair_tree(demand, unmodifiable)
        return planner, demands

    def _remove_hops(self, planner: Planner, failed_hops: Set[DirectedLink]) -> list[Demand]:
        """Remove ``failed_hops`` from ``planner``, and return the affected demands."""
        remaining = {hop: properties for hop, properties in self._link_properties.items() if hop not in failed_hops}
        return planner.set_network(self._build_network(remaining), remaining)

    def _find_new_overloads(self, planner: Planner) -> list[LinkDirection]:
        """Return copies, without their demands, of the overloaded links whose load exceeds that in the snapshot."""
        return [
            LinkDirection(x.hop, x.weight, x.capacity, reserved=x.reserved, background=x.background)
            for x in planner.loads.overloaded
            if x.reserved + x.background > self._reserved[x.hop] + self._background_load[x.hop]
        ]

    def _create_planner(
        self, trees: list[TreeCopy], yield_periodically: YieldingIterator
    ) -> tuple[Planner, dict[Demand, TreeCopy]]:
        """Return a planner for the full network with ``trees``, and with all other trees as background load."""
        planner = self._planner_factory()
        planner.set_network(self._full_network, self._link_properties)
        demands = {}
        for tree in yield_periodically(trees):
            demand = demands[tree.owner] = planner.open_demand(tree.source, tree.owner, tree.rate, tree.priority)
            demand.is_declared = tree.is_declared
            planner.adopt_tree(demand, tree.hops, tree.members)
        for hop, direction in yield_periodically(planner.loads.directions.items()):
            planner.loads.set_background_load(
                direction, self._background_load[hop] + self._reserved[hop] - direction.reserved
            )
            if direction.demands:
                in_order = (demands.get(tree.owner) for tree in self.trees_by_hop[hop])
                direction.demands = {**{d: None for d in in_order if d in direction.demands}, **direction.demands}
        return planner, {demands[tree.owner]: tree for tree in trees}

    @cached_property
    def _full_network(self) -> Network:
        return self._build_network(self._link_properties)

    def _build_network(self, link_properties: Mapping[DirectedLink, LinkProperties]) -> Network:
        graph = nx.MultiGraph()
        graph.add_nodes_from((node, {"branch_weight": weight}) for node, weight in self._branch_weights.items())
        ends = (
            (hop.src_port.switch, hop.dst_port.switch, properties.weight) for hop, properties in link_properties.items()
        )
        graph.add_weighted_edges_from(link for link in ends if link[0] < link[1])
        network = Network(graph)
        # Its cached views form reference cycles, and the controller never collects the oldest generation.
        vars(graph).clear()
        return network


def _copy_tree(demand: Demand) -> TreeCopy:
    router = demand.router
    return TreeCopy(
        demand.owner, router.source, demand.rate, demand.priority, dict(demand.hops), router.members, demand.is_declared
    )


def _simulate_repair(
    planner: Planner,
    affected: list[Demand],
    bypassed: Set[DirectedLink],
    unmodifiable: Set[Node],
    yield_periodically: YieldingIterator,
) -> None:
    """Repair ``affected`` in the controller's order, which determines the allocation of the residual capacity.

    Trees protected by bypasses are repaired last and one at a time, with overloads resolved in between.
    """
    # In order of rejection.
    rejected: dict[Demand, None] = {}

    def resolve_overloads() -> None:
        while planner.next_overload:
            for _ in yield_periodically([planner.next_overload]):
                planner.resolve_overload(unmodifiable)
            rejected.update((demand, None) for demand in planner.pop_moved() if demand.rejected)

    protected = {
        demand: None for demand in affected if all(demand.hops[node] in bypassed for node in demand.affected_nodes)
    }
    for demand in yield_periodically(demand for demand in affected if demand not in protected):
        planner.repair_tree(demand, unmodifiable)
    for demand in yield_periodically(protected):
        resolve_overloads()
        planner.repair_tree(demand, unmodifiable)
    for round_index in range(_MAX_RETRY_ROUNDS):
        resolve_overloads()
        has_freed_capacity, _ = planner.poll_retries(round_index)
        if not has_freed_capacity:
            return
        for demand in yield_periodically(sorted(rejected, key=lambda demand: -demand.priority)):
            planner.repair_tree(demand, unmodifiable)
            for member in list(demand.rejected):
                planner.attach_member(demand, member, unmodifiable)
