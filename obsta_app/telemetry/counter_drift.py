"""Detects a small, steady loss from two counters that are sampled at different times.

One sample of sent minus received has an error of up to 0.5 s of traffic, which hides a loss of a few percent. But that
error is bounded, while loss accumulates. So loss appears as a deficit that keeps growing.
"""

import itertools
import statistics
from collections.abc import Sequence
from typing import NamedTuple

# The window lengths. The shortest ones detect 5% loss, and the longest 1%.
WINDOWS_SECONDS = (18.0, 21.0, 24.0, 30.0, 45.0, 90.0, 150.0, 240.0)


class CounterTotals(NamedTuple):
    """The cumulative ``sent`` and ``received`` counts at ``time``, from an arbitrary origin."""

    time: float
    sent: float
    received: float


class CounterDrift(NamedTuple):
    """The growth of the deficit over one window."""

    window: float
    sent: float
    lost: float
    # The smaller of the growths in the window's two halves. A single outage leaves one of them at 0.
    min_half_growth: float
    # The maximum growth that is possible without loss.
    error: float
    # The smallest shortfall at the window's end minus the largest at its start. Negative if the two ranges overlap.
    separation: float

    @property
    def loss_ratio(self) -> float:
        return self.lost / self.sent

    @property
    def is_loss(self) -> bool:
        return self.lost > self.error and self.separation > 0 and self.min_half_growth > self.lost / 4


def measure_drift(
    series: Sequence[CounterTotals], window: float, max_age: float, tolerance: float, min_samples: int = 1
) -> CounterDrift | None:
    """Return the drift over the last ``window`` seconds, or None if ``series`` is too short or nothing was sent.

    A counter may be ``max_age`` seconds stale, and a deficit up to ``tolerance`` is ignored. Each end of the window is
    the median of at least ``min_samples`` samples, since any one may include only part of a burst.
    """
    if not series or series[-1].time - series[0].time < window:
        return None
    start = series[-1].time - window
    recent = [totals for totals in series if totals.time >= start]
    thirds: list[list[CounterTotals]] = [[], [], []]
    for totals in recent:
        thirds[min(2, int(3 * (totals.time - start) / window))].append(totals)
    if not all(thirds) or len(recent) < 3 * min_samples:
        return None
    sample_count = max(min_samples, len(recent) // 5)
    samples = recent[:sample_count], thirds[1], recent[-sample_count:]
    sent = [statistics.median(totals.sent for totals in sample) for sample in samples]
    shortfalls = [[totals.sent - totals.received for totals in sample] for sample in samples]
    deficits = [statistics.median(sample) for sample in shortfalls]
    if sent[2] <= sent[0]:
        return None
    spans = (subseries for subseries in (recent, *thirds) if subseries[-1].time > subseries[0].time)
    rate = max(
        (subseries[-1].sent - subseries[0].sent) / (subseries[-1].time - subseries[0].time) for subseries in spans
    )
    steps = [(new.sent - new.received) - (old.sent - old.received) for old, new in itertools.pairwise(recent)]
    median_step = statistics.median(steps)
    # One end may count a burst one sample before the other.
    noise = max(abs(step - median_step) for step in steps)
    # Bursts that the counters' age does not explain can offset both ends of the window, in opposite directions.
    burst = max(new.sent - old.sent - rate * (new.time - old.time) for old, new in itertools.pairwise(recent))
    noise += max(0.0, burst - max_age * rate)
    min_half_growth = min(deficits[1] - deficits[0], deficits[2] - deficits[1])
    error = tolerance + max(max_age * rate, noise)
    separation = min(shortfalls[2]) - max(shortfalls[0])
    return CounterDrift(window, sent[2] - sent[0], deficits[2] - deficits[0], min_half_growth, error, separation)


def find_loss(
    series: Sequence[CounterTotals], max_age: float, tolerance: float, min_samples: int = 1
) -> CounterDrift | None:
    """Return the drift of the shortest window in which ``series`` shows loss, or None."""
    if not series:
        return None
    deficits = [totals.sent - totals.received for totals in series]
    if max(deficits[-5:]) - min(deficits) <= tolerance:
        return None
    drifts = (measure_drift(series, window, max_age, tolerance, min_samples) for window in WINDOWS_SECONDS)
    return next((drift for drift in drifts if drift and drift.is_loss), None)


def has_recovered(series: Sequence[CounterTotals], loss_ratio: float, max_age: float, tolerance: float) -> bool:
    """Return whether ``series`` shows no loss in the shortest window that can clearly detect ``loss_ratio``."""
    for window in WINDOWS_SECONDS:
        drift = measure_drift(series, window, max_age, tolerance)
        if drift and loss_ratio * drift.sent > 1.5 * drift.error:
            return drift.loss_ratio < loss_ratio / 4
    return False
