"""Estimates a rate from samples of a byte counter that may be stale."""

import struct
from typing import NamedTuple

from obsta_app.scheduling.backoff import Backoff

# A counter may be 0.5 s stale, so an estimate needs a minimum span. It is averaged over one to two windows.
MIN_SPAN_SECONDS = 1.5
WINDOW_SECONDS = 4.0
# A sender below this packet rate is sporadic, and its pauses are not treated as outages.
MIN_STEADY_PACKETS_PER_SECOND = 2
# Idle time after which a declared sender counts as silent, unless it is known to be sporadic.
DECLARED_IDLE_TIMEOUT_SECONDS = 5.0
# Hysteresis of the reserved rate. It follows an increase sooner than a decrease, to avoid overloads.
INCREASE_THRESHOLD = 1.05
DECREASE_THRESHOLD = 0.8
PEAK_SPAN_BACKOFF = Backoff(8.0, 128.0, factor=4)
# At least five minutes of history, packed because there are thousands of streams.
MAX_WINDOWS = 75
_WINDOW_RATE = struct.Struct("=if")


class CounterSample(NamedTuple):
    """A flow's packet and byte counters at ``time``."""

    time: float
    packets: int
    bytes: int


class PeakTracker:
    """The maximum rate over the last one to two spans. The span grows whenever the rate recovers from a drop."""

    __slots__ = ("_current", "_peak_before_drop", "_previous", "_span", "_span_end")

    def __init__(self) -> None:
        self._current = self._previous = self._peak_before_drop = 0
        self._span = PEAK_SPAN_BACKOFF.initial_delay
        self._span_end = 0.0

    @property
    def value(self) -> int:
        return max(self._current, self._previous)

    def add_rate(self, rate: int, now: float) -> None:
        if now >= self._span_end:
            if self._current < DECREASE_THRESHOLD * self._previous:
                self._peak_before_drop = max(self._peak_before_drop, self._previous)
            self._previous = self._current
            self._current = 0
            self._span_end = now + self._span
        if self._peak_before_drop and rate >= DECREASE_THRESHOLD * self._peak_before_drop:
            self._span = PEAK_SPAN_BACKOFF.get_next_delay(self._span)
            self._peak_before_drop = 0
        self._current = max(self._current, rate)


class RateEstimator:
    """Estimates one stream's rate from the latest sample and the samples at the start of the last two windows."""

    __slots__ = (
        "_last_change_time",
        "_previous_window_start",
        "_rates",
        "_run_start",
        "_window_start",
        "has_counted_packets",
        "is_silent",
        "latest",
        "peak",
        "rate",
    )

    def __init__(self, first_sample: CounterSample) -> None:
        self._previous_window_start = self._window_start = self._run_start = self.latest = first_sample
        self._last_change_time = first_sample.time
        self.has_counted_packets = False
        self.is_silent = False
        self.rate: int | None = None
        self.peak = PeakTracker()
        self._rates = b""

    @property
    def history(self) -> list[tuple[int, float]]:
        """The end time and the rate in bit/s of each recent window."""
        return list(_WINDOW_RATE.iter_unpack(self._rates))

    @property
    def frame_size(self) -> int:
        """The mean frame size in bytes."""
        return self.latest.bytes // (self.latest.packets or 1)

    @property
    def idle_seconds(self) -> float:
        """The seconds from the last packet counter change to the latest sample."""
        return self.latest.time - self._last_change_time

    @property
    def _run_seconds(self) -> float:
        """The duration of the sender's latest uninterrupted run."""
        return self._last_change_time - self._run_start.time

    @property
    def is_steady(self) -> bool:
        """Whether the latest run reached ``MIN_STEADY_PACKETS_PER_SECOND``."""
        return self.latest.packets - self._run_start.packets >= MIN_STEADY_PACKETS_PER_SECOND * self._run_seconds > 0

    @property
    def mean_packet_interval(self) -> float:
        """The mean seconds between datagrams in the latest run, or 0 if its duration is 0."""
        return self._run_seconds / max(1, self.latest.packets - self._run_start.packets)

    def add_sample(
        self, sample: CounterSample, lag: float, interval: float = 1.0, timeout: float | None = None
    ) -> None:
        """Update the estimate with ``sample``. Samples arrive every ``interval`` seconds.

        Sets ``is_silent`` if a steady stream has stopped. A declared stream has a ``timeout``, after which it is silent
        even if it has never sent a packet.
        """
        idle_timeout = 1.9 * interval + lag
        if sample.packets != self.latest.packets:
            if sample.time - self._last_change_time > idle_timeout or sample.packets < self.latest.packets:
                self._run_start = sample
            self._last_change_time = sample.time
            self.has_counted_packets = True
        if sample.bytes < self.latest.bytes:  # The flow was reinstalled.
            self._previous_window_start = self._window_start = sample
        self.latest = sample
        span = sample.time - self._previous_window_start.time
        self.is_silent = self.idle_seconds > idle_timeout and self._run_seconds > 2 * idle_timeout and self.is_steady
        if timeout is not None:
            is_sporadic = self.has_counted_packets and not self.is_steady
            self.is_silent |= self.idle_seconds > max(
                idle_timeout, lag + (timeout if is_sporadic else DECLARED_IDLE_TIMEOUT_SECONDS)
            )
        if span >= MIN_SPAN_SECONDS + lag:
            self.rate = round(8 * (sample.bytes - self._previous_window_start.bytes) / span)
            self.peak.add_rate(self.rate, sample.time)
        if sample.time - self._window_start.time >= WINDOW_SECONDS + 4 * lag:
            rate = 8 * (sample.bytes - self._window_start.bytes) / (sample.time - self._window_start.time)
            self._rates = self._rates[-_WINDOW_RATE.size * (MAX_WINDOWS - 1) :] + _WINDOW_RATE.pack(
                int(sample.time), rate
            )
            self._previous_window_start = self._window_start
            self._window_start = sample
