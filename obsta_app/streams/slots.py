"""Time slots and the requests for them. A slot is the interval between two cost-driven reroutes of a tree."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from obsta_app.streams.stream import Stream

# A batch ends once its trees total LINKS_PER_BATCH links. Each tree adds a fixed overhead of LINKS_PER_SLOT.
LINKS_PER_BATCH = 100
LINKS_PER_SLOT = 20


class _SlotRequest(NamedTuple):
    """A tree's expected ``gain``, and the number of the slot in which it made its first request."""

    gain: float
    first_slot: int


class SlotScheduler:
    """Queue of slot requests. A request is due once the slot in which it was made ends, the highest gain first."""

    def __init__(self, length: float) -> None:
        self.number = 0
        self._length = length
        self._end_time = -math.inf
        self._requests: dict[Stream, _SlotRequest] = {}
        # Sorted by ascending urgency.
        self._due_streams: list[Stream] = []
        # A busy stream runs its slot with its next update, since a popular group may never be idle.
        self.granted: set[Stream] = set()

    def set_length(self, seconds: float) -> None:
        """Set the slot length to ``seconds``, starting with the current slot."""
        self._end_time = self._end_time - self._length + seconds
        self._length = seconds

    @property
    def has_due_streams(self) -> bool:
        return bool(self._due_streams)

    @property
    def next_deadline(self) -> float:
        """The end of the current slot, or infinity if there are no requests."""
        return self._end_time if self._requests else math.inf

    def request_slot(self, stream: Stream, gain: float = 0.0) -> None:
        existing = self._requests.get(stream)
        if existing is None:
            self._requests[stream] = _SlotRequest(max(0.0, gain), self.number)
        elif gain > existing.gain:
            self._requests[stream] = _SlotRequest(gain, existing.first_slot)

    def request_slots(self, streams: Iterable[Stream]) -> None:
        for stream in streams:
            self.request_slot(stream)

    def cancel_request(self, stream: Stream) -> None:
        self._requests.pop(stream, None)
        self.granted.discard(stream)

    def is_overdue(self, stream: Stream) -> bool:
        """Return whether ``stream`` has a pending request from a slot that has ended."""
        return stream in self._requests and self._requests[stream].first_slot < self.number

    def end_slot(self, now: float) -> int:
        """End the current slot at ``now``, and return the number of due streams."""
        self._end_time = now
        self.advance_slot(now)
        return len(self._due_streams)

    def advance_slot(self, now: float) -> None:
        """Start the next slot if the current one has ended by ``now``."""
        if now < self._end_time:
            return
        if self.number:
            elapsed_slots = int((now - self._end_time) // self._length) + 1
            self._end_time += elapsed_slots * self._length
            self.number += elapsed_slots
        else:
            self._end_time = now + self._length
            self.number = 1
        self._rank_requests()

    def pop_due_streams(self, max_streams: int) -> Iterator[Stream]:
        """Yield one batch of at most ``max_streams`` streams whose slot is due."""
        link_count = 0
        while self._due_streams and max_streams and link_count < LINKS_PER_BATCH:
            stream = self._due_streams.pop()
            if self.is_overdue(stream):
                max_streams -= 1
                link_count += LINKS_PER_SLOT + len(stream.installed_tree.entries)
                yield stream

    def _rank_requests(self) -> None:
        """Sort the requests by gain times the slots waited. ``min_gain`` is added to prevent starvation."""
        streams = list(self._requests)
        requests = self._requests.values()
        mean_gain = sum(gain for gain, _ in requests) / (len(requests) or 1)
        min_gain = (mean_gain or 1.0) / 10
        scores = [(gain + min_gain) * (self.number - first_slot) for gain, first_slot in requests]
        self._due_streams = [streams[index] for index in sorted(range(len(streams)), key=scores.__getitem__)]
