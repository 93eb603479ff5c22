"""The stability index (SI): a member's time in the group relative to the maximum possible."""

from collections.abc import Iterable

from obsta_app.engine.parameters import Parameters
from obsta_app.engine.tree import Node


class Stability:
    """Each member's arrival slot and total membership duration."""

    def __init__(self) -> None:
        self._slot_count = 0
        self._arrival: dict[Node, int] = {}
        self._duration: dict[Node, int] = {}

    def record_slots(self, members: Iterable[Node], slots: int = 1) -> None:
        """Record ``slots`` finished slots with ``members``."""
        for member in members:
            self._arrival.setdefault(member, self._slot_count + 1)
            self._duration[member] = self._duration.get(member, 0) + slots
        self._slot_count += slots

    def get_index(self, member: Node, parameters: Parameters) -> float:
        """Return min(1, 2·h / (n - a)) for ``member``. h counts finished slots, so a new member has 0."""
        if member not in self._arrival:
            return 0.0
        session_slots = parameters.session_slots
        remaining_slots = parameters.horizon if session_slots is None else session_slots - self._arrival[member]
        return min(1.0, 2 * self._duration[member] / max(remaining_slots, 1))
