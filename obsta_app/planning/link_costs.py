"""A link's cost for one stream: its weight, plus a penalty that rises steeply as the load nears its capacity."""

import math
from collections.abc import Container, Sequence, Set

from obsta_app.addressing.addresses import DirectedLink
from obsta_app.engine.tree import Node
from obsta_app.planning.demand import Demand
from obsta_app.planning.loads import BUSY_THRESHOLD, LinkDirection, LinkLoads

# Up to this utilization, including the stream, a link has no penalty.
PENALTY_THRESHOLD = 0.5
PENALTY_EXPONENT = 3
# The penalty at full utilization, as a multiple of the median link weight.
FULL_LINK_PENALTY = 1.0
# An overload outweighs any detour.
_OVERLOAD_PENALTY = 1e6


class LinkCosts:
    """Link costs for ``demand``. Calling it returns the penalty of an arc, over the cheapest of its parallel links.

    The penalty is infinite at an ``unmodifiable`` node, for an ``excluded`` link, and if ``demand`` does not fit. With
    ``allow_overload``, the last case has a very high finite penalty that grows with the utilization.
    """

    def __init__(
        self,
        loads: LinkLoads,
        demand: Demand,
        unmodifiable: Set[Node],
        excluded: Container[LinkDirection | None] = (),
        allow_overload: bool = False,
    ) -> None:
        self._loads = loads
        self._demand = demand
        self.unmodifiable = unmodifiable
        self._excluded = excluded
        self._allow_overload = allow_overload

    def __call__(self, parent: Node, child: Node) -> float:
        if parent in self.unmodifiable or child in self.unmodifiable:
            return math.inf
        parallel = self._get_parallel_links(parent, child)
        if len(parallel) == 1:
            return self._get_penalty(parallel[0])
        return min(map(self.get_cost, parallel)) - min(direction.weight for direction in parallel)

    def get_penalties(self) -> dict[tuple[Node, Node], float]:
        """Return the non-zero penalties by arc. An ``unmodifiable`` node alone does not add an entry."""
        loads = self._loads
        candidates = (
            loads.busy if self._demand.rate <= BUSY_THRESHOLD * loads.min_capacity else loads.directions.values()
        )
        arcs = (
            (direction.hop.src_port.switch, direction.hop.dst_port.switch)
            for direction in candidates
            if self._get_penalty(direction)
        )
        return {arc: penalty for arc in arcs if (penalty := self(*arc))}

    def choose_link(self, parent: Node, child: Node, current_hop: DirectedLink | None = None) -> LinkDirection:
        """Return the cheapest parallel link, or ``current_hop`` unless that is excluded, or heavier and costlier."""
        parallel = self._get_parallel_links(parent, child)
        if len(parallel) == 1:
            return parallel[0]
        best = min(parallel, key=self.get_cost)
        current = next(
            (direction for direction in parallel if direction.hop == current_hop and direction not in self._excluded),
            None,
        )
        return (
            current
            if current and (current.weight <= best.weight or self.get_cost(current) <= self.get_cost(best))
            else best
        )

    def get_cost(self, direction: LinkDirection) -> float:
        return direction.weight + self._get_penalty(direction)

    def _get_parallel_links(self, parent: Node, child: Node) -> Sequence[LinkDirection]:
        """Return the links from ``parent`` to ``child`` that the demand's constraint allows."""
        parallel = self._loads.parallel_links[parent, child]
        if len(parallel) == 1:
            return parallel
        return self._demand.constraint.filter_parallel_links(self._demand, (parent, child), parallel)

    def _get_penalty(self, direction: LinkDirection) -> float:
        if direction in self._excluded:
            return math.inf
        is_reserved = self._demand in direction.demands
        utilization = (
            direction.reserved + direction.background + (0 if is_reserved else self._demand.rate)
        ) / direction.capacity
        if utilization <= PENALTY_THRESHOLD:
            return 0.0
        if utilization <= 1 or is_reserved:
            return (
                self._loads.median_weight
                * FULL_LINK_PENALTY
                * ((min(utilization, 1) - PENALTY_THRESHOLD) / (1 - PENALTY_THRESHOLD)) ** PENALTY_EXPONENT
            )
        return (
            self._loads.median_weight * _OVERLOAD_PENALTY * min(utilization, 1e9) ** 4
            if self._allow_overload
            else math.inf
        )
