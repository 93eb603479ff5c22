"""The constraint that keeps the trees of two twins disjoint.

Each pair has an order of the switches, which one tree may only ascend and the other only descend. This module keeps
that order consistent with the network, the trees and the joiners.
"""

import math
from collections.abc import Callable, Sequence, Set
from dataclasses import dataclass
from typing import Any

from obsta_app.engine import Network
from obsta_app.engine.tree import Node
from obsta_app.engine.twins import AllowedArcs, TwinOrder, TwinState
from obsta_app.planning import trees
from obsta_app.planning.demand import Constraint, Demand
from obsta_app.planning.link_costs import LinkCosts
from obsta_app.planning.planner import Planner

_NO_NODES: Set[Node] = frozenset()


@dataclass(eq=False)
class _Pair:
    """Two twins' demands and their shared node order."""

    demands: tuple[Demand, Demand]
    may_reorder: Callable[[], bool]
    order: TwinOrder | None = None
    # ``order`` may no longer match the trees or the links.
    is_stale: bool = False


class DisjointTrees(Constraint):
    """All twin pairs of one planner. The constraint applies to a twin even while its partner is absent."""

    allows_max_stretch = False
    cause = "it is made disjoint from its twin"

    def __init__(self, planner: Planner) -> None:
        self._planner = planner
        self._loads = planner.loads
        self._pairs: dict[Demand, _Pair] = {}
        # The pairs with a tree that violates the order because a switch is unmodifiable.
        self._violating_pairs: dict[_Pair, None] = {}

    @property
    def pairs(self) -> list[tuple[Demand, Demand]]:
        return [pair.demands for demand, pair in self._pairs.items() if demand is pair.demands[0]]

    def get_partner(self, demand: Demand) -> Demand | None:
        pair = self._pairs.get(demand)
        if pair is None:
            return None
        first, second = pair.demands
        return second if demand is first else first

    def add_pair(self, first: Demand, second: Demand, may_reorder: Callable[[], bool] = lambda: True) -> None:
        """Keep ``first`` and ``second`` disjoint. ``may_reorder`` returns whether they use only the planned links."""
        self.release_demand(first)
        self.release_demand(second)
        self._pairs[first] = self._pairs[second] = _Pair((first, second), may_reorder)
        self._planner.request_reconcile(first)
        self._planner.request_reconcile(second)

    def retry_violations(self) -> None:
        """Request reconciliation of the pairs that an unmodifiable switch has prevented from being disjoint."""
        for pair in self._violating_pairs:
            pair.is_stale = True
            for demand in pair.demands:
                self._planner.request_reconcile(demand)
        self._violating_pairs = {}

    # Constraint hooks

    def get_allowed_arcs(self, demand: Demand, network: Network, unmodifiable: Set[Node]) -> AllowedArcs | None:
        pair = self._pairs.get(demand)
        if pair is None or any(twin.router.source not in network.index for twin in pair.demands):
            return None
        if pair.order is None or pair.order.network is not network or pair.is_stale:
            pair.order = TwinOrder(network, self._build_sides(pair, network, unmodifiable), pair.order)
            pair.is_stale = False
            self._violating_pairs.pop(pair, None)
        return pair.order.allowed_arcs[pair.demands.index(demand)]

    def exempt_tree(self, demand: Demand) -> None:
        allowed_arcs = demand.router.allowed_arcs
        if allowed_arcs and allowed_arcs.exempt_tree(demand.router.tree) and demand in self._pairs:
            self._violating_pairs[self._pairs[demand]] = None

    def prepare_join(self, demand: Demand, member: Node, unmodifiable: Set[Node]) -> None:
        self._rebuild_order(demand, unmodifiable, {member})

    def prepare_slot(self, demand: Demand) -> bool:
        """Reduce the overlap of the pair of ``demand`` if possible. Return whether its tree may be rerouted.

        A twin without a partner is not rerouted, so that it is still disjoint when the partner returns.
        """
        if demand.router.allowed_arcs is None:
            return False
        if partner := self.get_partner(demand):
            self._rebuild_order(demand, _NO_NODES, _NO_NODES)
            if self._separate_trees(demand):
                self._planner.request_reconcile(demand, self.cause)
                self._planner.request_reconcile(partner, self.cause)
        return True

    def filter_parallel_links(self, demand: Demand, arc: tuple[Node, Node], parallel: Sequence[Any]) -> Sequence[Any]:
        """Return alternate links of ``parallel`` for each twin, if both must use ``arc``."""
        allowed_arcs = demand.router.allowed_arcs
        if allowed_arcs and allowed_arcs.is_bridge(*arc):
            return sorted(parallel, key=lambda direction: direction.hop)[allowed_arcs.side :: 2]
        # A drain may have put both on one arc.
        if len(parallel) > 1 and (partner := self.get_partner(demand)):
            return [link for link in parallel if partner.hops.get(link.hop.dst_port.switch) != link.hop] or parallel
        return parallel

    def release_demand(self, demand: Demand) -> None:
        if pair := self._pairs.get(demand):
            self._violating_pairs.pop(pair, None)
            for twin in pair.demands:
                del self._pairs[twin]

    # Order maintenance

    def _rebuild_order(self, demand: Demand, unmodifiable: Set[Node], joiners: Set[Node]) -> None:
        """Rebuild the order from the current trees, with cheap paths to ``joiners``.

        Unless the other twin has exclusive members, it is expected to get the same joiners.
        """
        pair = self._get_converged_pair(demand)
        if not (pair and pair.order):
            return
        sides = list(self._build_sides(pair, pair.order.network, unmodifiable))
        own_index = pair.demands.index(demand)
        other_index = 1 - own_index
        members = sides[own_index].members | joiners
        sides[own_index] = sides[own_index]._replace(members=members)
        if joiners and members >= sides[other_index].members:
            sides[other_index] = sides[other_index]._replace(members=members)
        pair.order.rebuild_order((sides[0], sides[1]))

    def _separate_trees(self, demand: Demand) -> bool:
        """Reduce the overlap of twins with different members, and return whether they were rerouted."""
        pair = self._get_converged_pair(demand)
        if not (pair and pair.order):
            return False
        first, second = (
            side._replace(penalties={**side.penalties, **self._loads.get_drain_penalties(side.tree)})
            for side in self._build_sides(pair, pair.order.network, _NO_NODES)
        )
        separated = pair.order.separate_trees((first, second))
        for twin, tree in zip(pair.demands, separated or ()):
            twin.router.replace_tree(tree, twin.router.members)
            trees.sync_hops(self._loads, twin, LinkCosts(self._loads, twin, _NO_NODES, allow_overload=True))
        return bool(separated)

    def _get_converged_pair(self, demand: Demand) -> _Pair | None:
        """Return the pair of ``demand`` if its planned and installed trees all follow the order, or else None."""
        pair = self._pairs.get(demand)
        if pair is None or pair.order is None or pair in self._violating_pairs:
            return None
        is_repaired = pair.order.allowed_arcs == tuple(twin.router.allowed_arcs for twin in pair.demands)
        return pair if is_repaired and pair.may_reorder() else None

    def _build_sides(self, pair: _Pair, network: Network, unmodifiable: Set[Node]) -> tuple[TwinState, TwinState]:
        excluded = {(other, node): math.inf for node in unmodifiable for other, _ in network.neighbours.get(node, ())}

        def build_side(demand: Demand) -> TwinState:
            has_headroom = self._loads.has_headroom(demand.rate)
            penalties = {} if has_headroom else LinkCosts(self._loads, demand, _NO_NODES).get_penalties()
            return TwinState(demand.router.tree, demand.router.members, {**penalties, **excluded})

        return build_side(pair.demands[0]), build_side(pair.demands[1])
