"""History time, in which the file stores every timestamp, and its conversion to Unix time.

History time advances with the machine's uptime, so a step of the wall clock changes no duration, order or age.
Unix time is history time plus an offset. A step changes only the offset.

Only the wall clock measures the downtime across a reboot. Each earlier boot therefore keeps its own offset, and that
downtime counts for retention only after the wall clock has run for CONFIRMATION_SECONDS without a step.
"""

import json
import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from typing import NamedTuple, Self

CONFIRMATION_SECONDS = 3600.0
# Membership intervals span a downtime of up to this length, so it counts as history time even after a reboot.
MAX_BRIDGED_SECONDS = 300.0
# A smaller change of the offset is the jitter between the readings of two clocks.
_JITTER_SECONDS = 0.05
# A smaller step does not restart the confirmation.
_MIN_STEP_SECONDS = 60.0
# The minimum history time between the rows of two boots.
_BOOT_SEPARATION_SECONDS = 0.01


class ClockReading(NamedTuple):
    """The uptime and the wall clock, sampled together during the boot ``boot_id``."""

    boot_id: str
    uptime: float
    unix_time: float


class Boot(NamedTuple):
    """An earlier boot: the history time of its last write, and the offset of its rows."""

    end: float
    offset: float


@dataclass(frozen=True)
class Timeline:
    """The state of the conversion at history time ``now``. All fields but ``boot_id`` are in seconds."""

    now: float
    boot_id: str | None = None
    # The history time at which the uptime was 0.
    boot_time: float = 0.0
    offset: float = 0.0
    last_step_time: float = 0.0
    confirmed_offset: float = 0.0
    earlier_boots: tuple[Boot, ...] = ()
    # Whether the downtimes between `earlier_boots` and this boot are final.
    is_downtime_confirmed: bool = False

    @classmethod
    def from_json(cls, text: str) -> Self:
        fields = json.loads(text)
        return cls(**fields | {"earlier_boots": tuple(Boot(*boot) for boot in fields["earlier_boots"])})

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @property
    def is_offset_confirmed(self) -> bool:
        return self.now >= self.last_step_time + CONFIRMATION_SECONDS

    def advance_to(self, reading: ClockReading, backlog_seconds: float = 0.0) -> Self:
        """Return the timeline at ``reading``. ``backlog_seconds`` is the age of the oldest unwritten row."""
        now = self.boot_time + reading.uptime
        if reading.boot_id != self.boot_id or now < self.now - _JITTER_SECONDS:
            return self._begin_boot(reading, backlog_seconds)
        timeline = replace(self, now=now)._set_offset(reading.unix_time - now)
        if not timeline.is_offset_confirmed:
            return timeline
        boots = tuple(timeline._iterate_boots())[:0:-1]
        return replace(timeline, confirmed_offset=timeline.offset, earlier_boots=boots, is_downtime_confirmed=True)

    def to_unix_time(self, history_time: float) -> float:
        return history_time + min(boot.offset for boot in self._iterate_boots() if history_time <= boot.end)

    def to_history_time(self, unix_time: float) -> float:
        """Invert ``to_unix_time``. A ``unix_time`` within a downtime maps to a point between the two boots."""
        margin = _BOOT_SEPARATION_SECONDS / 2
        return max(min(unix_time - boot.offset, boot.end + margin) for boot in self._iterate_boots())

    def get_expiry_time(self, retention_seconds: float) -> float:
        """Return the history time before which rows are known to be older than ``retention_seconds``."""
        offset = self.offset
        if self.earlier_boots and not self.is_downtime_confirmed:
            # Several short boots together confirm the downtimes that precede them.
            confirmed_time = min(self.now - CONFIRMATION_SECONDS, self.earlier_boots[-1].end)
            offset = self.to_unix_time(confirmed_time) - confirmed_time
        return max(self.now - retention_seconds, self.to_history_time(self.now + offset - retention_seconds))

    def drop_boots_before(self, history_time: float) -> Self:
        return replace(self, earlier_boots=tuple(boot for boot in self.earlier_boots if boot.end >= history_time))

    def _iterate_boots(self) -> Iterator[Boot]:
        """Yield this boot and then the earlier ones, with offsets limited so that Unix time never decreases."""
        offset = self.offset
        yield Boot(math.inf, offset)
        for boot in reversed(self.earlier_boots):
            offset = min(offset, boot.offset)
            yield Boot(boot.end, offset)

    def _set_offset(self, offset: float) -> Self:
        step = offset - self.offset
        if abs(step) < _JITTER_SECONDS:
            return self
        shift = step if self.is_downtime_confirmed else 0.0
        return replace(
            self,
            offset=offset,
            last_step_time=self.now if abs(step) >= _MIN_STEP_SECONDS else self.last_step_time,
            earlier_boots=tuple(Boot(boot.end, boot.offset + shift) for boot in self.earlier_boots),
        )

    def _begin_boot(self, reading: ClockReading, backlog_seconds: float) -> Self:
        if not self.now:  # The file is new.
            now = reading.unix_time
            return type(self)(now, reading.boot_id, now - reading.uptime, last_step_time=now)
        # After an unconfirmed step either offset may be the true one. With the larger, no row expires early.
        ended = self._set_offset(max(self.offset, self.confirmed_offset))
        downtime = reading.unix_time - ended.offset - self.now
        bridged_seconds = downtime if downtime <= MAX_BRIDGED_SECONDS else 0.0
        now = self.now + max(bridged_seconds, backlog_seconds + 2 * _BOOT_SEPARATION_SECONDS)
        return type(self)(
            now,
            reading.boot_id,
            boot_time=now - reading.uptime,
            offset=reading.unix_time - now,
            last_step_time=now,
            confirmed_offset=ended.offset,
            earlier_boots=(*ended.earlier_boots, Boot(self.now + _BOOT_SEPARATION_SECONDS / 10, ended.offset)),
        )
