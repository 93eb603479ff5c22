"""The planner's state of one stream, and the interface of constraints on its tree."""

from collections.abc import Sequence, Set
from typing import Any

from obsta_app.addressing.addresses import DirectedLink
from obsta_app.engine import Network, Router
from obsta_app.engine.tree import Node
from obsta_app.engine.twins import AllowedArcs


class Constraint:
    """A restriction on the links that a tree may use. The planner calls these hooks; the base class allows all links.

    The planner satisfies a constraint where possible, but violates it rather than disconnect a member.
    """

    # Whether ``max_stretch`` also applies.
    allows_max_stretch = True
    # The reason reported when a tree is rerouted to satisfy the constraint.
    cause = ""

    def applies_to_stream(self, owner: Any) -> bool:
        """Return whether the constraint applies to the tree of the stream ``owner``."""
        return False

    def prepare_reconcile(self, demand: Demand) -> None:
        """Synchronize with the other streams before ``demand`` is reconciled."""

    def get_allowed_arcs(self, demand: Demand, network: Network, unmodifiable: Set[Node]) -> AllowedArcs | None:
        """Return the arcs that ``demand`` may use, or None for all. A new object triggers a check of its tree."""
        return None

    def exempt_tree(self, demand: Demand) -> None:
        """Temporarily allow the current tree of ``demand``, even where it violates the constraint."""

    def prepare_join(self, demand: Demand, member: Node, unmodifiable: Set[Node]) -> None:
        """Allow a path to ``member``, which is not yet on the tree of ``demand``."""

    def prepare_slot(self, demand: Demand) -> bool:
        """Prepare ``demand`` for a slot, and return whether its tree may be rerouted in it."""
        return True

    def filter_parallel_links[Link](
        self, demand: Demand, arc: tuple[Node, Node], parallel: Sequence[Link]
    ) -> Sequence[Link]:
        """Return those of the ``parallel`` links of ``arc`` that ``demand`` may use."""
        return parallel

    def release_demand(self, demand: Demand) -> None:
        """Remove all state of the closed ``demand``."""


UNCONSTRAINED = Constraint()


class Demand:
    """A stream's rate and its tree. ``hops`` has the link into each node of the router's tree, parents first."""

    __slots__ = (
        "affected_nodes",
        "algorithm",
        "changed_weight",
        "constraint",
        "hops",
        "is_declared",
        "is_estimated",
        "is_pinned",
        "is_rerouted",
        "owner",
        "priority",
        "rate",
        "rejected",
        "router",
        "slot",
        "unchanged_slots",
    )  # fmt: skip

    def __init__(
        self, algorithm: str, router: Router, owner: Any, rate: int, priority: int, constraint: Constraint
    ) -> None:
        self.algorithm = algorithm
        self.router = router
        self.owner = owner
        self.rate = rate
        # The operator has declared ``rate``; it is neither measured nor estimated.
        self.is_declared = False
        # ``rate`` is an estimate, until the stream's first measurement.
        self.is_estimated = False
        self.priority = priority
        self.constraint = constraint
        self.hops: dict[Node, DirectedLink] = {}
        # The nodes whose incoming link has become heavier or was removed since the last repair.
        self.affected_nodes: tuple[Node, ...] = ()
        # The members that were rejected for insufficient capacity.
        self.rejected: dict[Node, None] = {}
        # The tree has changed by more than joins and leaves since it was last deployed.
        self.is_rerouted = True
        # The last deployment of another tree failed, so this one is not preempted.
        self.is_pinned = False
        # The weight of the links that joins and leaves have changed since the last slot, and that slot's number.
        self.changed_weight = 0.0
        self.slot: int | None = None
        # The number of consecutive simulated slots in which neither its members nor its tree changed.
        self.unchanged_slots = 0

    def mark_deployed(self) -> None:
        self.is_rerouted = False

    def set_pinned(self, is_pinned: bool = True) -> None:
        self.is_pinned = is_pinned

    def clear_rejection(self, member: Node) -> None:
        self.rejected.pop(member, None)
