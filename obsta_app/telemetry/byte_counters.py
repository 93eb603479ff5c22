"""Compares the bytes that the roots have sent over one link direction with the bytes received at its far end.

The two are counted by different switches at different times. So only bytes certainly sent *after* one sample of the far
end, and *before* a later one, are compared with the difference of those samples. A lossless link then never shows a
deficit, however its streams change.
"""

from collections import Counter, deque
from collections.abc import Container, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from obsta_app.addressing.addresses import DirectedLink
from obsta_app.telemetry.counter_drift import WINDOWS_SECONDS, CounterTotals

# A link has a deficit if it delivers less than MIN_DELIVERY_RATIO, and more than TOLERATED_BYTES are missing.
MIN_DELIVERY_RATIO = 0.9
TOLERATED_BYTES = 3000
_MAX_SAMPLES = 64
# The minimum interval between two totals, and the maximum interval between two samples of a root.
_TOTALS_INTERVAL_SECONDS = 0.9
_MAX_SPAN_SECONDS = 30.0
# The link over which streams reached this one, or None for streams whose root is here.
type UpstreamHop = DirectedLink | None


class SentBytes(NamedTuple):
    """Bytes that left their root between ``earliest`` and ``latest``."""

    earliest: float
    latest: float
    upstream: UpstreamHop
    byte_count: int


@dataclass
class _Period:
    """The interval from one sample of the far end's counter to the next."""

    start: float
    received: int
    total: int = 0
    by_upstream: Counter[UpstreamHop] = field(default_factory=Counter)


class ByteCounterSeries:
    """The sent and received byte counts of one link direction."""

    def __init__(self) -> None:
        self._periods: deque[_Period] = deque(maxlen=_MAX_SAMPLES)
        self._pending: list[SentBytes] = []
        # For small losses: the bytes sent in each second, and the far end's samples not yet paired with them.
        self._by_second: dict[int, float] = {}
        self._unpaired_samples: deque[tuple[float, int]] = deque()
        self._sent_before = 0.0
        self._max_span = 0.0
        self.totals: deque[CounterTotals] = deque()
        self.upstreams: set[UpstreamHop] = set()
        # The number of consecutive samples with a deficit, whichever link caused it.
        self.deficit_count = 0
        self.next_search_time = 0.0

    def add_sent_bytes(self, sent: SentBytes, span: tuple[float, float]) -> None:
        """Record ``sent``, assuming a uniform rate over ``span``."""
        if self._periods:
            self._distribute_bytes(sent.byte_count, *span)
            self._pending.append(sent)
            self.upstreams.add(sent.upstream)

    def _distribute_bytes(self, byte_count: int, start: float, end: float) -> None:
        if end <= start:
            return
        self._max_span = max(self._max_span, end - start)
        for second in range(int(max(start, end - _MAX_SPAN_SECONDS)), int(end) + 1):
            fraction = (min(end, second + 1) - max(start, second)) / (end - start)
            self._by_second[second] = self._by_second.get(second, 0.0) + fraction * byte_count

    def record_total(self, received: int, time: float) -> None:
        """Pair the counter ``received`` with the bytes sent by ``time``, once the roots are polled up to that time."""
        if not self._unpaired_samples or time >= self._unpaired_samples[-1][0] + _TOTALS_INTERVAL_SECONDS:
            self._unpaired_samples.append((time, received))
        complete_until = time - min(self._max_span, _MAX_SPAN_SECONDS) - 1.5
        while self._unpaired_samples and self._unpaired_samples[0][0] <= complete_until:
            sample_time, arrived = self._unpaired_samples.popleft()
            for second in [second for second in self._by_second if second + 1 <= sample_time]:
                self._sent_before += self._by_second.pop(second)
            sent = self._sent_before + (sample_time % 1) * self._by_second.get(int(sample_time), 0.0)
            self.totals.append(CounterTotals(sample_time, sent, arrived))
            self._max_span *= 0.95
        while len(self.totals) > 1 and self.totals[1].time < complete_until - WINDOWS_SECONDS[-1] - 5:
            self.totals.popleft()

    def add_sample(self, received: int, counted_after: float, now: float) -> None:
        """Record the far end's counter ``received``, which includes all bytes sent before ``counted_after``."""
        if self._periods and received < self._periods[-1].received:
            self._periods.clear()
            self._unpaired_samples.clear()
            self.totals.clear()
        for sent in self._pending:
            if sent.latest <= counted_after:
                period = next((period for period in reversed(self._periods) if period.start <= sent.earliest), None)
                if period:
                    period.total += sent.byte_count
                    period.by_upstream[sent.upstream] += sent.byte_count
        self._pending = [sent for sent in self._pending if sent.latest > counted_after]
        self._periods.append(_Period(now, received))
        self.deficit_count = self.deficit_count + 1 if self.upstreams and self.has_deficit() else 0

    def has_deficit(self, excluded: Container[UpstreamHop] | None = None) -> bool:
        """Return whether too few bytes have arrived since any sample, ignoring those from ``excluded`` links."""
        total = largest = second_largest = 0
        for period, sent in self._iter_sent_bytes(excluded):
            total = total + sent
            second_largest = max(second_largest, min(sent, largest))
            largest = max(largest, sent)
            # Cap the largest period, so that one burst that was counted late cannot cause a deficit.
            trusted = total - largest + second_largest
            arrived = self._periods[-1].received - period.received
            if arrived < min(MIN_DELIVERY_RATIO * trusted, trusted - TOLERATED_BYTES):
                return True
        return False

    def get_received_rate(self, seconds: float) -> float | None:
        """Return the received bit/s over at least ``seconds``, or None if the samples span less."""
        last = self._periods[-1]
        first = next((period for period in reversed(self._periods) if period.start <= last.start - seconds), None)
        return 8 * (last.received - first.received) / (last.start - first.start) if first else None

    def _iter_sent_bytes(self, excluded: Container[UpstreamHop] | None) -> Iterator[tuple[_Period, int]]:
        for period in reversed(self._periods):
            if excluded is None:
                yield period, period.total
            else:
                yield (
                    period,
                    sum(byte_count for upstream, byte_count in period.by_upstream.items() if upstream not in excluded),
                )
