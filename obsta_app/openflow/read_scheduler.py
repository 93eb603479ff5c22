"""Schedules reads fairly when many switches send at once, as after a general query.

Eventlet serves every readable socket before any other work, which takes a second with a hundred busy switches. The
readers therefore share a time budget. Once it is exhausted they queue, and the rest of the controller runs before it is
reset. The least recently scheduled reader runs first, so a quiet switch does not wait for all others.
"""

from typing import Any

from obsta_app.openflow.framework import eventlet

READ_BUDGET_SECONDS = 0.01
TIME_SLICE_SECONDS = 0.002


class ReadScheduler:
    """Divides READ_BUDGET_SECONDS per event loop iteration among the readers of all switches."""

    def __init__(self) -> None:
        self._used_seconds, self._is_reset_scheduled = 0.0, False
        # The start of the last time slice of each waiting green thread.
        self._waiting: dict[Any, float] = {}

    @property
    def is_exhausted(self) -> bool:
        return self._used_seconds > READ_BUDGET_SECONDS

    def charge_time(self, seconds: float) -> None:
        self._used_seconds += seconds
        if self.is_exhausted:
            self._schedule_reset()

    def wait_for_slice(self, last_slice_time: float) -> None:
        """Block this green thread until it is scheduled. The lowest ``last_slice_time`` runs first."""
        thread = eventlet.getcurrent()
        self._waiting[thread] = last_slice_time
        self._schedule_reset()
        try:
            while thread in self._waiting:  # A readable socket also resumes the thread.
                eventlet.hubs.get_hub().switch()
        finally:
            self._waiting.pop(thread, None)

    def _schedule_reset(self) -> None:
        if not self._is_reset_scheduled:
            self._is_reset_scheduled = True
            eventlet.hubs.get_hub().schedule_call_global(0, self._reset_budget)

    def _reset_budget(self) -> None:
        self._used_seconds, self._is_reset_scheduled = 0.0, False
        for thread in sorted(self._waiting, key=self._waiting.__getitem__):
            if not self.is_exhausted and self._waiting.pop(thread, None) is not None:
                thread.switch()
