"""A set ordered by descending priority, then by insertion order."""

from collections.abc import Hashable, Iterator


class PrioritySet[Item: Hashable]:
    """A priority-ordered set with O(1) insertion and removal, for many items and few distinct priorities."""

    def __init__(self) -> None:
        self._priorities: dict[Item, int] = {}
        self._levels: dict[int, dict[Item, None]] = {}

    def __len__(self) -> int:
        return len(self._priorities)

    def __contains__(self, item: Item) -> bool:
        return item in self._priorities

    def __iter__(self) -> Iterator[Item]:
        for priority in sorted(self._levels, reverse=True):
            yield from self._levels[priority]

    def __reversed__(self) -> Iterator[Item]:
        for priority in sorted(self._levels):
            yield from reversed(self._levels[priority].keys())

    def add(self, item: Item, priority: int) -> None:
        """Add ``item`` or change its priority. If it already has ``priority``, its position is unchanged."""
        if self._priorities.get(item) != priority:
            self.discard(item)
            self._priorities[item] = priority
            self._levels.setdefault(priority, {})[item] = None

    def discard(self, item: Item) -> None:
        priority = self._priorities.pop(item, None)
        if priority is not None:
            del self._levels[priority][item]
            if not self._levels[priority]:
                del self._levels[priority]

    def has_priority_below(self, priority: float) -> bool:
        return any(level < priority for level in self._levels)
