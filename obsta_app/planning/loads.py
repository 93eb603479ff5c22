"""The load on each direction of each link, and the streams that are planned on it.

A stream's rate is reserved when its tree is planned, not when the switches confirm it, so concurrent decisions account
for each other. Rates and capacities are integers in bit/s, so the sums have no rounding error.
"""

import math
import statistics
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

from obsta_app.addressing.addresses import DirectedLink
from obsta_app.engine import Tree
from obsta_app.engine.tree import Node
from obsta_app.planning.demand import Demand

# A link below this utilization is assumed to fit any stream of up to the same fraction of its capacity.
BUSY_THRESHOLD = 0.25
# Above this utilization, a protected link or port admits no stream whose rate is only an estimate.
MAX_LOAD_FOR_ESTIMATES = 0.5


class LinkProperties(NamedTuple):
    """The weight, the capacity in bit/s and the administrative state of one link direction."""

    weight: float
    capacity: float = math.inf
    # The operator has drained the link. Its ``weight`` is raised too, so trees with an alternative avoid it.
    drained: bool = False
    # The operator has declared ``capacity``; it is not a speed that a switch reports.
    is_declared: bool = False


@dataclass(eq=False)
class LinkDirection:
    """One direction of one working link. ``demands`` is in order of arrival."""

    hop: DirectedLink
    weight: float
    capacity: float
    demands: dict[Demand, None] = field(default_factory=dict)
    # The sum of the demands' rates, its maximum since ``pop_peaks``, and the load not attributed to any demand.
    reserved: int = 0
    peak: int = 0
    background: int = 0
    # The smallest excess that could not be rerouted. It is not retried until capacity is freed.
    unresolved_excess: float = math.inf
    # The operator has declared ``capacity``.
    is_declared: bool = False

    @property
    def excess(self) -> float:
        return self.reserved + self.background - self.capacity

    @property
    def is_protected(self) -> bool:
        """Whether its capacity and the rate of at least one of its demands are declared."""
        return self.is_declared and any(demand.is_declared for demand in self.demands)


class LinkLoads:
    """The reservations on all working links, with indexes of the busy and the overloaded ones."""

    def __init__(self) -> None:
        self.directions: dict[DirectedLink, LinkDirection] = {}
        self.parallel_links: dict[tuple[Node, Node], list[LinkDirection]] = {}
        self.drained: dict[DirectedLink, LinkDirection] = {}
        self.busy: dict[LinkDirection, None] = {}
        self.overloaded: dict[LinkDirection, None] = {}
        # Overloaded links whose load has increased since the last attempt to resolve the overload.
        self._pending_overloads: dict[LinkDirection, None] = {}
        # Some link's load has decreased, or the network has changed, since the last ``poll_freed_capacity``.
        self._has_freed_capacity = False
        self.median_weight = 1.0
        self.min_capacity = math.inf

    def replace_links(self, link_properties: Mapping[DirectedLink, LinkProperties]) -> list[LinkDirection]:
        """Replace the working links by ``link_properties``. Return those that were removed or became heavier."""
        previous = self.directions
        self.directions = {}
        self.parallel_links = {}
        degraded = [
            direction
            for hop, direction in previous.items()
            if hop not in link_properties or link_properties[hop].weight > direction.weight
        ]
        self.busy = {}
        self.overloaded = {}
        self._pending_overloads = {}
        self._has_freed_capacity = True
        for hop, properties in link_properties.items():
            direction = self.directions[hop] = previous.get(hop) or LinkDirection(
                hop, properties.weight, properties.capacity
            )
            direction.weight = properties.weight
            direction.capacity = properties.capacity
            direction.is_declared = properties.is_declared
            direction.unresolved_excess = math.inf
            self.parallel_links.setdefault((hop.src_port.switch, hop.dst_port.switch), []).append(direction)
            self._on_load_increased(direction)
        self.drained = {hop: self.directions[hop] for hop, properties in link_properties.items() if properties.drained}
        weights = [
            properties.weight for properties in link_properties.values() if properties.weight and not properties.drained
        ]
        self.median_weight = statistics.median(weights or [1.0])
        self.min_capacity = min((properties.capacity for properties in link_properties.values()), default=math.inf)
        return degraded

    def reserve_rate(self, demand: Demand, hop: DirectedLink) -> None:
        direction = self.directions[hop]
        if demand not in direction.demands:
            direction.demands[demand] = None
            direction.reserved += demand.rate
            self._on_load_increased(direction)

    def release_rate(self, demand: Demand, hop: DirectedLink) -> None:
        direction = self.directions.get(hop)
        if direction and demand in direction.demands:
            del direction.demands[demand]
            direction.reserved -= demand.rate
            self._on_load_decreased(direction)

    def set_rate(self, demand: Demand, rate: int) -> None:
        """Change the reservations of ``demand`` to ``rate``. An increase makes it the last arrival on its links."""
        delta = rate - demand.rate
        demand.rate = rate
        for hop in demand.hops.values():
            if (direction := self.directions.get(hop)) and demand in direction.demands:
                direction.reserved += delta
                if delta > 0:
                    direction.demands[demand] = direction.demands.pop(demand)
                self._on_load_increased(direction) if delta > 0 else self._on_load_decreased(direction)

    def set_background_load(self, direction: LinkDirection, background: int) -> None:
        previous = direction.background
        direction.background = background
        if background != previous:
            self._on_load_increased(direction) if background > previous else self._on_load_decreased(direction)

    def pop_peaks(self) -> dict[DirectedLink, int]:
        """Return each link's maximum reserved rate since the last call."""
        peaks = {hop: direction.peak for hop, direction in self.directions.items()}
        for direction in self.directions.values():
            direction.peak = direction.reserved
        return peaks

    def rotate_demands(self, direction: LinkDirection, limit: int) -> list[Demand]:
        """Return the first ``limit`` demands on ``direction``, and move them to the end of its list."""
        first = list(islice(direction.demands, limit))
        for demand in first:
            direction.demands[demand] = direction.demands.pop(demand)
        return first

    def count_drained_arcs(self, tree: Tree) -> int:
        return sum(self.parallel_links[arc][0].hop in self.drained for arc in tree.edges) if self.drained else 0

    def get_drain_penalties(self, tree: Tree) -> dict[tuple[Node, Node], float]:
        """Return infinite penalties for drained arcs outside ``tree``. A constraint could outweigh their weights."""
        arcs = ((hop.src_port.switch, hop.dst_port.switch) for hop in self.drained)
        return {arc: math.inf for arc in arcs if not tree.has_link(*arc)}

    def has_headroom(self, rate: int) -> bool:
        """Return whether no link is busy and ``rate`` is within BUSY_THRESHOLD of the smallest capacity."""
        return not self.busy and rate <= BUSY_THRESHOLD * self.min_capacity

    @property
    def next_overload(self) -> LinkDirection | None:
        return next(iter(self._pending_overloads)) if self._pending_overloads else None

    def set_overload_pending(self, direction: LinkDirection, is_pending: bool) -> None:
        self._pending_overloads.pop(direction, None)
        if is_pending:
            self._pending_overloads[direction] = None

    def mark_capacity_freed(self) -> None:
        self._has_freed_capacity = True

    @contextmanager
    def ignore_freed_capacity(self) -> Iterator[None]:
        """Do not count load released in this context as freed capacity, since it may be rolled back."""
        has_freed_capacity = self._has_freed_capacity
        try:
            yield
        finally:
            self._has_freed_capacity = has_freed_capacity

    def poll_freed_capacity(self) -> bool:
        """Return whether capacity was freed since the last call. If so, schedule every overload for a retry."""
        has_freed_capacity = self._has_freed_capacity
        self._has_freed_capacity = False
        if has_freed_capacity:
            self.retry_overloads()
        return has_freed_capacity

    def retry_overloads(self) -> None:
        for direction in self.busy:
            direction.unresolved_excess = math.inf
        self._pending_overloads.update(self.overloaded)

    def _on_load_increased(self, direction: LinkDirection) -> None:
        if direction.reserved > direction.peak:
            direction.peak = direction.reserved
        if direction.reserved + direction.background > BUSY_THRESHOLD * direction.capacity:
            self.busy[direction] = None
            if direction.excess > 0:
                self.overloaded[direction] = self._pending_overloads[direction] = None

    def _on_load_decreased(self, direction: LinkDirection) -> None:
        self._has_freed_capacity = True
        if direction in self.busy and direction.excess <= 0:
            self.overloaded.pop(direction, None)
            self._pending_overloads.pop(direction, None)
            if direction.reserved + direction.background <= BUSY_THRESHOLD * direction.capacity:
                del self.busy[direction]
