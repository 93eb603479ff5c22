"""The blocked streams, indexed by wait reason.

A component blocks a stream that cannot make progress, and resumes it when the reason may have cleared. The periodic
sweep also resumes streams, in case an event was missed.
"""

import math
from collections.abc import Callable, Container, Iterable
from enum import StrEnum, auto
from itertools import islice
from typing import Any, NamedTuple

from obsta_app.runtime.component import Component, Context
from obsta_app.scheduling.timers import Timers
from obsta_app.streams.stream import Stream

# Limits per wait reason: on expired timers in one poll, and on untimed waits in one sweep.
MAX_RESUMES_PER_POLL = 128
MAX_RESUMES_PER_SWEEP = 500


class WaitReason(StrEnum):
    """What a blocked stream waits for. The values appear in the REST API."""

    # The last datagrams for a host that has left. Until they drain, its switch (the location) stays in the tree.
    DRAIN = auto()
    # The end of failover, before the tree is moved off a bypass; or confirmation of whether a link is up again.
    FAILOVER = auto()
    # The end of the back-off after a rejected rule or an exception.
    RETRY = auto()
    # Link capacity on a path to the switch given as the location.
    LINK_ROOM = auto()
    # Capacity on the member port given as the location.
    PORT_ROOM = auto()
    # With `joins = slot`: the end of the slot, when the algorithm attaches the switch given as the location.
    SLOT = auto()
    # The recovery of a switch or a link.
    NETWORK = auto()


class Wait(NamedTuple):
    """One wait of a stream. ``until`` is its deadline, or infinity if it is untimed."""

    reason: WaitReason
    location: Any
    since: float
    until: float


# A stream, and the location of its wait or None.
type _WaitKey = tuple[Stream, Any]
type ResumeCallback = Callable[[Stream, Any, float], None]


class WaitQueue(Component):
    """Holds all waits. A timed wait ends when it is resumed, and an untimed wait only when it is cancelled."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._waits: dict[Stream, dict[tuple[WaitReason, Any], Wait]] = {}
        self._queues: dict[WaitReason, dict[_WaitKey, None]] = {reason: {} for reason in WaitReason}
        self._timers: dict[WaitReason, Timers[_WaitKey]] = {}
        self._callbacks: dict[WaitReason, ResumeCallback] = {}

    def set_resume_callback(self, reason: WaitReason, callback: ResumeCallback, is_timed: bool = False) -> None:
        """Register ``callback`` for ``reason``. It receives the resumed stream, the location and the time."""
        self._callbacks[reason] = callback
        if is_timed:
            self._timers[reason] = Timers()

    def block_stream(
        self, stream: Stream, reason: WaitReason, now: float, location: Any = None, until: float = math.inf
    ) -> None:
        """Block ``stream`` on ``reason`` at ``location``. An existing wait keeps its queue position."""
        waits = self._waits.setdefault(stream, {})
        previous = waits.get((reason, location))
        waits[reason, location] = Wait(reason, location, previous.since if previous else now, until)
        self._queues[reason][stream, location] = None
        if reason in self._timers:
            self._timers[reason].set_deadline((stream, location), until)

    def cancel_wait(self, stream: Stream, reason: WaitReason, location: Any = None) -> None:
        """Remove a wait of ``stream`` without invoking the callback."""
        waits = self._waits.get(stream)
        if waits is None or waits.pop((reason, location), None) is None:
            return
        if not waits:
            del self._waits[stream]
        del self._queues[reason][stream, location]
        if reason in self._timers:
            self._timers[reason].cancel_deadline((stream, location))

    def remove_stream(self, stream: Stream) -> None:
        for wait in self.get_waits(stream):
            self.cancel_wait(stream, wait.reason, wait.location)

    def resume_streams(self, reason: WaitReason, now: float, locations: Container[Any] | None = None) -> set[Any]:
        """Resume the streams blocked on ``reason`` at ``locations`` (None for all). Return the matched locations."""
        keys = [key for key in self._queues[reason] if locations is None or key[1] in locations]
        self._resume_streams(reason, keys, now)
        return {location for _, location in keys}

    def get_waits(self, stream: Stream) -> list[Wait]:
        return list(self._waits[stream].values()) if stream in self._waits else []

    def is_waiting(self, stream: Stream, reason: WaitReason, location: Any = None) -> bool:
        return (stream, location) in self._queues[reason]

    def get_blocked_streams(self, reason: WaitReason) -> Iterable[_WaitKey]:
        """Return each stream that is blocked on ``reason``, with its location."""
        return self._queues[reason]

    def get_deadline(self) -> float:
        return min([timers.next_deadline for timers in self._timers.values()])

    def run_batch(self, now: float) -> None:
        for reason, timers in self._timers.items():
            if timers.next_deadline <= now:
                self._resume_streams(reason, list(timers.pop_expired(now, MAX_RESUMES_PER_POLL)), now)

    def on_sweep(self, now: float) -> None:
        """Resume the oldest untimed waits, and move them to the end of their queue."""
        for reason, queue in self._queues.items():
            if reason not in self._timers:
                oldest = list(islice(queue, MAX_RESUMES_PER_SWEEP))
                for key in oldest:
                    queue[key] = queue.pop(key)
                self._resume_streams(reason, oldest, now)

    def _resume_streams(self, reason: WaitReason, keys: list[_WaitKey], now: float) -> None:
        for stream, location in sorted(keys, key=lambda key: -key[0].priority):
            if reason in self._timers:
                self.cancel_wait(stream, reason, location)
            self._callbacks[reason](stream, location, now)
