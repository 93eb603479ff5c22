"""Converts a link's measured delay, loss and load into a weight factor, with hysteresis."""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from obsta_app.scheduling.backoff import Backoff

# The weight doubles at this delay, and at this loss above the tolerance for counters read at different times.
REFERENCE_DELAY_SECONDS = 0.010
REFERENCE_LOSS = 0.01
LOSS_TOLERANCE = 0.01
# The penalty starts at this load. At 100% load the weight is multiplied by 21.
CONGESTION_THRESHOLD = 0.8
CONGESTION_PENALTY = 100
# The factor changes only after the measurement has differed from it by this ratio for several consecutive rounds.
HYSTERESIS = 1.5
INCREASE_ROUNDS = 3
DECREASE_ROUNDS_BACKOFF = Backoff(30, 960)
_SMOOTHING_PACKETS = 100
_PROBE_WINDOW_SIZE = 200


class Counters(NamedTuple):
    """One sample of a port's counters."""

    time: float
    sent: int
    received: int
    sent_bytes: int


class ProbeLog:
    """The recent probes from one end of a link. They detect losses that no port counts, such as a filter's.

    A link preserves their order, so a probe is lost only once a later one has arrived, regardless of controller lag.
    """

    def __init__(self) -> None:
        self.in_flight: deque[float] = deque(maxlen=_PROBE_WINDOW_SIZE)
        self._lost: deque[bool] = deque(maxlen=_PROBE_WINDOW_SIZE)

    def record_arrival(self, send_time: float) -> None:
        while self.in_flight and self.in_flight[0] <= send_time:
            self._lost.append(self.in_flight.popleft() < send_time)

    @property
    def loss(self) -> float:
        return sum(self._lost) / _PROBE_WINDOW_SIZE


class Quality:
    """A link's measurements, and the ``factor`` that multiplies its weight."""

    def __init__(self) -> None:
        self.factor = 1.0
        self.load: float | None = None
        # In bit/s, from a to b and from b to a: the moving average, and the last round's non-stream traffic.
        self.mean_rates = [0.0, 0.0]
        self.unattributed_rates = [0.0, 0.0]
        self._unattributed_load = 0.0
        self.delays: deque[float] = deque(maxlen=8)
        self.probes = ProbeLog(), ProbeLog()
        self._losses = [0.0, 0.0]
        self._last_counters: tuple[Counters, Counters] | None = None
        self._streak = 0
        self._rounds_since_decrease = math.inf
        self._decrease_rounds = DECREASE_ROUNDS_BACKOFF.initial_delay

    @property
    def bits_per_second(self) -> float:
        return max(self.mean_rates)

    @property
    def delay(self) -> float:
        """The minimum of the recent delay samples, since controller load can only increase a sample."""
        return max(0.0, min(self.delays, default=0.0))

    @property
    def loss(self) -> float:
        """The loss ratio of the worse direction."""
        return max(self.get_loss(is_reverse=False), self.get_loss(is_reverse=True))

    def get_loss(self, is_reverse: bool) -> float:
        """Return the loss ratio of one direction: the maximum of the port counter and probe estimates."""
        return min(0.99, max(self._losses[is_reverse], self.probes[is_reverse].loss))

    def on_probe_sent(self, is_reverse: bool, now: float) -> None:
        self.probes[is_reverse].in_flight.append(now)

    def on_probe_received(self, is_reverse: bool, send_time: float, delay: float) -> None:
        self.probes[is_reverse].record_arrival(send_time)
        self.delays.append(delay)

    def discard_pending_probes(self) -> None:
        """Discard the probes in flight, since a link or control connection failure is not a quality measurement."""
        for probes in self.probes:
            probes.in_flight.clear()

    def update_counters(
        self, a: Counters, b: Counters, capacity: float, stream_rates: Sequence[float] = (0, 0)
    ) -> None:
        """Record the port counters ``a`` and ``b`` of both ends. ``capacity`` is in bit/s, or 0 if unknown.

        The ``stream_rates`` of the two directions do not raise the weight. Streams are balanced by their reserved
        rates, and would oscillate together if the weight also depended on them.
        """
        previous = self._last_counters
        self._last_counters = a, b
        if previous is None:
            return
        deltas = [Counters._make(new - old for new, old in zip(*pair)) for pair in zip((a, b), previous)]
        # The counters are stale or were reset.
        if any(delta.time <= 0 or min(delta) < 0 for delta in deltas):
            return
        for direction, (sender, receiver) in enumerate((deltas, deltas[::-1])):
            if sender.sent:
                smoothing = min(0.5, sender.sent / _SMOOTHING_PACKETS)  # A small sample gets a small weight.
                self._losses[direction] += smoothing * (
                    max(-1.0, 1 - receiver.received / sender.sent) - self._losses[direction]
                )
            rate = 8 * sender.sent_bytes / sender.time
            self.mean_rates[direction] += 0.5 * (rate - self.mean_rates[direction])
            self.unattributed_rates[direction] = max(0.0, rate - stream_rates[direction])
        self._unattributed_load += 0.5 * (
            (max(self.unattributed_rates) / capacity if capacity else 0.0) - self._unattributed_load
        )
        self.load = self.bits_per_second / capacity if capacity else None

    def update_factor(self) -> bool:
        """Update ``factor`` after a sustained deviation, and return whether it changed. Call this once per round."""
        measured = (
            (1 + self.delay / REFERENCE_DELAY_SECONDS)
            / (1 - self.loss)
            * (1 + max(0.0, self.loss - LOSS_TOLERANCE) / REFERENCE_LOSS)
            * (1 + CONGESTION_PENALTY * max(0.0, min(1.0, self._unattributed_load) - CONGESTION_THRESHOLD))
        )
        self._rounds_since_decrease += 1
        if measured > self.factor * HYSTERESIS:
            self._streak = max(self._streak, 0) + 1
        elif measured * HYSTERESIS < self.factor:
            self._streak = min(self._streak, 0) - 1
        else:
            self._streak = 0
        if self._streak >= INCREASE_ROUNDS:
            # A link that its own trees congest degrades again when they return, so back off the next decrease.
            if self._rounds_since_decrease < math.inf:
                is_oscillating = self._rounds_since_decrease < self._decrease_rounds
                self._decrease_rounds = DECREASE_ROUNDS_BACKOFF.get_next_delay(
                    self._decrease_rounds if is_oscillating else 0
                )
            self._rounds_since_decrease = math.inf
        elif -self._streak >= self._decrease_rounds:
            self._rounds_since_decrease = 0
        else:
            return False
        self.factor = measured
        self._streak = 0
        return True
