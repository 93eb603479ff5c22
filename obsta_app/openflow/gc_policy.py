"""Prevents full garbage collections over all streams, which would take seconds.

Collections run only here. Once many objects have survived one, they are frozen, and later collections skip them.
Reference counting still frees a frozen object. Only a cycle would leak, and a stream's objects form none when it ends.
"""

import gc
import time

_ALLOCATION_THRESHOLD = 20_000
# Python counts allocations minus deallocations, which is about 0 under churn, so CPU time also triggers a collection.
_INTERVAL_CPU_SECONDS = 0.2
# During fast growth, this many collections are skipped after one whose garbage ratio is below _LOW_GARBAGE_RATIO.
_MAX_SKIPS = 4
_LOW_GARBAGE_RATIO = 0.01


class GcPolicy:
    """Replaces automatic garbage collection. Call ``collect_if_due`` frequently."""

    def __init__(self) -> None:
        self._deadline, self._skips_left = 0.0, 0
        gc.disable()
        gc.collect()
        gc.freeze()

    def schedule_full_collection(self) -> None:
        """Unfreeze all objects for the next collection, however slow. Call this after discarding a controller."""
        gc.unfreeze()
        self._deadline, self._skips_left = 0.0, 0

    def collect_if_due(self) -> None:
        now = time.process_time()
        growth = gc.get_count()[0]
        if now < self._deadline and growth <= _ALLOCATION_THRESHOLD:
            return
        self._deadline, is_growing = now + _INTERVAL_CPU_SECONDS, growth > _ALLOCATION_THRESHOLD // 8
        # After a long delay there are too many new objects to scan, and nearly all are reachable.
        if (is_growing and self._skips_left) or growth >= 5 * _ALLOCATION_THRESHOLD:
            self._skips_left = max(0, self._skips_left - 1)
            gc.freeze()
            return
        self._skips_left = _MAX_SKIPS if gc.collect() < _LOW_GARBAGE_RATIO * growth and is_growing else 0
        if is_growing or len(gc.get_objects()) > _ALLOCATION_THRESHOLD // 4:
            gc.freeze()
