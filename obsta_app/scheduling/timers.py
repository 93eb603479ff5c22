"""Deadlines by key, for code that receives the time as an argument."""

import heapq
import itertools
import math
from collections.abc import Hashable, Iterator


class Timers[Key: Hashable]:
    """At most one deadline per key. Memory is proportional to the key count, however often deadlines are set."""

    def __init__(self) -> None:
        self._active: dict[Key, tuple[float, int, Key]] = {}
        self._heap: list[tuple[float, int, Key]] = []
        self._sequence = itertools.count()

    def set_deadline(self, key: Key, deadline: float) -> None:
        entry = self._active[key] = (deadline, next(self._sequence), key)
        heapq.heappush(self._heap, entry)
        if len(self._heap) > 2 * len(self._active) + 64:
            self._heap = list(self._active.values())
            heapq.heapify(self._heap)

    def advance_deadline(self, key: Key, deadline: float) -> None:
        """Set ``deadline`` for ``key``, unless it has an earlier one."""
        if key not in self._active or deadline < self._active[key][0]:
            self.set_deadline(key, deadline)

    def __contains__(self, key: Key) -> bool:
        return key in self._active

    def __iter__(self) -> Iterator[Key]:
        return iter(list(self._active))

    def cancel_deadline(self, key: Key) -> None:
        self._active.pop(key, None)

    @property
    def next_deadline(self) -> float:
        """A lower bound on the earliest deadline."""
        return self._heap[0][0] if self._heap else math.inf

    def discard_expired(self, now: float) -> None:
        for _ in self.pop_expired(now):
            pass

    def pop_expired(self, now: float, limit: float = math.inf) -> Iterator[Key]:
        """Remove and yield up to ``limit`` keys that have expired by ``now``, earliest first."""
        while limit > 0 and self._heap and self._heap[0][0] <= now:
            entry = heapq.heappop(self._heap)
            if self._active.get(entry[2]) is entry:
                del self._active[entry[2]]
                limit -= 1
                yield entry[2]
