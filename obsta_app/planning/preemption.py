"""Frees capacity on a link by rerouting as few streams as possible. A failed attempt can be rolled back."""

from collections.abc import Callable, Set
from itertools import islice
from typing import NamedTuple

from obsta_app.addressing.addresses import DirectedLink
from obsta_app.engine.tree import Node
from obsta_app.planning import trees
from obsta_app.planning.demand import Demand
from obsta_app.planning.link_costs import LinkCosts
from obsta_app.planning.loads import LinkDirection, LinkLoads

# The number of streams that one attempt tries to reroute.
MAX_MOVES = 60
# The number of streams on one link that are considered for each move.
MAX_CANDIDATES = 200


class _Checkpoint(NamedTuple):
    """A demand's state before a move, for rollback."""

    state: trees.TreeState
    hops: dict[Node, DirectedLink]
    is_rerouted: bool


class PreemptionAttempt:
    """A reversible series of reroutes, logged in ``moved``. ``repair`` updates a demand before it is rerouted."""

    def __init__(self, loads: LinkLoads, unmodifiable: Set[Node], repair: Callable[[Demand], object]) -> None:
        self._loads = loads
        self._unmodifiable = unmodifiable
        self._repair = repair
        self.moved: list[tuple[Demand, _Checkpoint]] = []
        self.remaining_moves = MAX_MOVES

    def save_checkpoint(self, demand: Demand) -> None:
        """Record the state of ``demand``. Call this before modifying its tree."""
        self.moved.append((demand, _Checkpoint(trees.get_state(demand), dict(demand.hops), demand.is_rerouted)))

    def undo_moves(self, keep_count: int = 0) -> None:
        """Roll back all moves but the first ``keep_count``."""
        while len(self.moved) > keep_count:
            demand, checkpoint = self.moved.pop()
            demand.router.replace_tree(*checkpoint.state)
            trees.replace_hops(self._loads, demand, checkpoint.hops)
            demand.is_rerouted = checkpoint.is_rerouted

    def resolve_overload(
        self, direction: LinkDirection, exempt: Set[Demand] = frozenset(), may_cascade: bool = True
    ) -> bool:
        """Reroute streams other than ``exempt`` off ``direction``, and return whether it is then within its capacity.

        The first pass uses only residual capacity. With ``may_cascade``, a second lets those streams preempt others.
        """
        for cascade in (False, True)[: 1 + may_cascade]:
            tried = set(exempt)
            while direction.excess > 0 and self.remaining_moves > 0 and (demand := _select_demand(direction, tried)):
                tried.add(demand)
                self.remaining_moves -= 1
                self._move_demand(demand, direction, exempt, cascade)
        return direction.excess <= 0

    def _move_demand(self, demand: Demand, direction: LinkDirection, exempt: Set[Demand], cascade: bool) -> None:
        # A demand with affected nodes awaits repair, and could not be rolled back onto removed links.
        if demand.affected_nodes or demand.is_pinned:
            return
        self._repair(demand)
        if demand not in direction.demands:
            return
        move_count = len(self.moved)
        old_hops = demand.hops
        old = trees.get_state(demand)
        self.save_checkpoint(demand)
        costs = LinkCosts(self._loads, demand, self._unmodifiable, (direction,), cascade)
        parent = direction.hop.src_port.switch
        child = direction.hop.dst_port.switch
        parallel = costs.choose_link(parent, child)
        fits_parallel = parallel is not direction and parallel.excess + demand.rate <= 0
        takes_parallel = fits_parallel and self._unmodifiable.isdisjoint((parent, child))
        if takes_parallel or trees.reattach_subtrees(demand, old, (child,), (costs,)).members == old.members:
            trees.sync_hops(self._loads, demand, costs)
            entered = [self._loads.directions[hop] for node, hop in demand.hops.items() if old_hops.get(node) != hop]
            if all(self.resolve_overload(other, exempt | {demand}, False) for other in entered if other.excess > 0):
                return
        self.undo_moves(move_count)


def _select_demand(direction: LinkDirection, tried: set[Demand]) -> Demand | None:
    """Return the smallest demand that covers the excess, or else the largest; on a tie, the lowest priority."""
    excess = direction.excess
    candidates = islice(
        (demand for demand in reversed(direction.demands) if demand.rate and demand not in tried), MAX_CANDIDATES
    )
    return min(candidates, key=lambda d: (d.rate < excess, abs(d.rate - excess), d.priority), default=None)
