"""The results of one algorithm on one workload."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any, NamedTuple

from obsta_app.engine import Slot, Tree
from obsta_app.engine.tree import Node
from obsta_app.simulation.bound import Bound

COSTS = ("total_cost", "tree_cost", "branch_cost", "rerouting_cost")
ACCOUNTING_FIELDS = (*COSTS, "budget", "deposit", "potential_rerouting_cost")


@dataclass(frozen=True)
class TwinSlot(Slot):
    """The slot of two trees for the same members. Its costs, budget and deposit are their sums."""

    twin: Tree = field(default_factory=lambda: Tree(None))


def merge_twin_slots(slots: Sequence[Slot]) -> Slot:
    """Return one group's slot from the ``slots`` of its one or two trees. A member must be on both."""
    if len(slots) == 1:
        return slots[0]
    first, second = slots
    sums: dict[str, Any] = {
        name: getattr(first, name) + getattr(second, name) for name in (*ACCOUNTING_FIELDS, "spt_cost")
    }
    members, unreachable = first.members & second.members, first.unreachable | second.unreachable
    stretch = max(first.stretch, second.stretch)
    return TwinSlot(first.tree, members, unreachable, stretch=stretch, twin=second.tree, **sums)


class GroupSlot(NamedTuple):
    """One group's slot, and its members that were rejected for insufficient capacity."""

    slot: Slot
    rejected: frozenset[Node]


@dataclass(frozen=True)
class Run:
    """One algorithm's results by slot. With many groups, ``slots`` holds their summed costs, and ``source`` is None.

    ``max_utilization`` then holds each slot's highest utilization of any link direction. ``overridden`` holds the
    number of groups whose algorithm the planner overrode for lack of capacity.
    """

    algorithm: str
    seed: int
    source: Node
    slots: list[Slot] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    groups: dict[str, list[GroupSlot]] = field(default_factory=dict)
    max_utilization: list[float] = field(default_factory=list)
    # A lower bound on the total cost for the members that this run served, if requested.
    bound: Bound | None = None
    overridden: list[int] = field(default_factory=list)
    # The value of ``--weights`` that selects the weights of this run.
    weights: str = "auto"

    def repeat_slot(self) -> None:
        """Add a slot in which nothing has changed, and which took no time."""
        self.slots.append(self.slots[-1])
        self.seconds.append(0.0)
        self.max_utilization.extend(self.max_utilization[-1:])
        if self.groups:
            self.overridden.append(0)
        for slots in self.groups.values():
            slots.append(slots[-1])

    def count_unreachable(self, index: int) -> int:
        """Return the number of unreachable members in the slot at ``index``, summed over the groups."""
        if self.groups:
            return sum(len(slots[index].slot.unreachable) for slots in self.groups.values())
        return len(self.slots[index].unreachable)

    @property
    def unreachable(self) -> int:
        """The number of unreachable members, summed over groups and slots."""
        return sum(self.count_unreachable(index) for index, slot in enumerate(self.slots) if slot.unreachable)

    def sum_cost(self, cost: str = "total_cost") -> float:
        return sum(map(attrgetter(cost), self.slots))

    @property
    def stretch(self) -> float:
        return max(slot.stretch for slot in self.slots)

    @property
    def rejected_count(self) -> int:
        """The number of rejected members, summed over groups and slots."""
        return sum(len(slot.rejected) for slots in self.groups.values() for slot in slots)
