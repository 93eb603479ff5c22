"""Schedules the jobs of all streams.

Each call of ``pop_batch`` yields one short batch, so that switch messages are read in between. Repairs come first,
since their receivers have an outage. Then come running updates, then joins and leaves. Slots and reviews only reduce
costs, so they get a fixed share while joins keep arriving, and all the time otherwise.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from enum import Enum, auto
from itertools import islice

from obsta_app.streams.slots import SlotScheduler
from obsta_app.streams.stream import Stream

ADVANCES_PER_CALL = 128
REFRESHES_PER_CALL = 64
REVIEWS_PER_CALL = 48
# Time limit for a batch of one job type, since a repair costs more than a join.
MAX_BATCH_SECONDS = 0.008
# The share of slots and reviews while refreshes are queued.
REFRESHES_PER_SLOT = 16
REVIEWS_PER_SLOT = 4
# Refreshes less than this far apart count as continuous load.
BUSY_INTERVAL_SECONDS = 0.002


class JobType(Enum):
    """The job types, in descending priority."""

    REPAIR = auto()  # Refresh a tree that a failure has disconnected.
    RETRY = auto()  # Retry after a failed update.
    ADVANCE = auto()  # Start the next stage of an update.
    REFRESH = auto()  # Apply joins, leaves and topology changes.
    SLOT = auto()  # Optimize the tree's cost.
    REVIEW = auto()  # Check whether a topology change affects the tree.

    __hash__ = object.__hash__


class Scheduler:
    """One FIFO queue of streams per job type. ``slots`` holds the slot requests."""

    def __init__(self, slot_length: float, stopwatch: Callable[[], float]) -> None:
        self.slots = SlotScheduler(slot_length)
        self._stopwatch = stopwatch
        self._queues: dict[JobType, dict[Stream, None]] = {
            job_type: {} for job_type in JobType if job_type is not JobType.SLOT
        }
        self._urgent_queues = [queue for job_type, queue in self._queues.items() if job_type is not JobType.REVIEW]
        # The slots accrued by refreshes, and the end of the current period of continuous load.
        self._slot_credit = 0.0
        self._busy_until = -math.inf

    def enqueue_job(self, job_type: JobType, stream: Stream) -> None:
        self._queues[job_type][stream] = None

    def enqueue_jobs(self, job_type: JobType, streams: Iterable[Stream]) -> None:
        self._queues[job_type].update(dict.fromkeys(streams))

    def has_jobs(self, job_type: JobType) -> bool:
        return bool(self._queues[job_type])

    def remove_stream(self, stream: Stream) -> None:
        self.slots.cancel_request(stream)
        for job_type in (JobType.REPAIR, JobType.RETRY, JobType.REFRESH, JobType.REVIEW):
            self._queues[job_type].pop(stream, None)

    @property
    def is_urgent(self) -> bool:
        return any(self._urgent_queues)

    @property
    def next_deadline(self) -> float:
        """The time at which ``pop_batch`` next has a job to yield."""
        if self.is_urgent:
            return -math.inf
        return (
            self._busy_until
            if self.slots.has_due_streams or self.has_jobs(JobType.REVIEW)
            else self.slots.next_deadline
        )

    def pop_batch(self, now: float) -> Iterator[tuple[JobType, Stream]]:
        """Yield the next batch as pairs of job type and stream."""
        if self.has_jobs(JobType.REPAIR):
            yield from self._pop_jobs(JobType.REPAIR, REFRESHES_PER_CALL)
        if self.has_jobs(JobType.REPAIR):
            # During repairs, advance only the updates with stages left. The others need only bookkeeping.
            latest = islice(reversed(self._queues[JobType.ADVANCE]), ADVANCES_PER_CALL)
            yield from [(JobType.ADVANCE, stream) for stream in latest if stream.update and stream.update.has_stages]
            return
        self.slots.advance_slot(now)
        yield from self._pop_jobs(JobType.RETRY, ADVANCES_PER_CALL)
        yield from self._pop_jobs(JobType.ADVANCE, ADVANCES_PER_CALL)
        if self.has_jobs(JobType.REFRESH):
            self._busy_until = now + BUSY_INTERVAL_SECONDS
            for job in self._pop_jobs(JobType.REFRESH, REFRESHES_PER_CALL):
                self._slot_credit += 1 / REFRESHES_PER_SLOT
                yield job
        slot_count = REFRESHES_PER_CALL if now >= self._busy_until else int(self._slot_credit)
        self._slot_credit %= 1
        if slot_count:
            for stream in self.slots.pop_due_streams(slot_count):
                yield JobType.SLOT, stream
            yield from self._pop_jobs(JobType.REVIEW, min(REVIEWS_PER_CALL, REVIEWS_PER_SLOT * slot_count))

    def _pop_jobs(self, job_type: JobType, max_jobs: int) -> Iterator[tuple[JobType, Stream]]:
        queue = self._queues[job_type]
        if not queue:
            return
        deadline = self._stopwatch() + MAX_BATCH_SECONDS
        for stream in list(islice(queue, max_jobs)):
            queue.pop(stream, None)
            yield job_type, stream
            if self._stopwatch() > deadline:
                return
