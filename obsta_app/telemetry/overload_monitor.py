"""Measures the controller's lag, so that overload delays its decisions but never makes them wrong.

Timeouts are extended by the lag. Probes, counter polls and audits run less often during overload, which leaves more
time for repairs and joins.
"""

import math
from collections import deque
from collections.abc import Iterator

from obsta_app.reporting import finding_types
from obsta_app.reporting.conditions import Condition
from obsta_app.runtime.component import Component, Context

# A smaller lag is treated as 0.
MIN_LAG_SECONDS = 0.6
MIN_REPORTED_LAG_SECONDS = 2.0
# A lag applies for this long after its measurement, since the messages read late must still be processed.
LAG_WINDOW_SECONDS = 3.0


class _SlidingMaximum:
    """The maximum lag over a sliding window."""

    def __init__(self) -> None:
        # The (time, lag) samples of at least MIN_LAG_SECONDS.
        self._recent: deque[tuple[float, float]] = deque()

    def add_sample(self, lag: float, now: float) -> float:
        """Record ``lag``, and return the maximum over the last ``LAG_WINDOW_SECONDS``."""
        if lag >= MIN_LAG_SECONDS:
            self._recent.append((now, lag))
        while self._recent and self._recent[0][0] < now - LAG_WINDOW_SECONDS:
            self._recent.popleft()
        return max((lag for _, lag in self._recent), default=0.0)


class OverloadMonitor(Component):
    """Updates the lag estimates in the context on every tick."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._last_tick = math.inf
        self._reading_lag = _SlidingMaximum()
        self._lag = _SlidingMaximum()

    def on_tick(self, now: float) -> None:
        switches = self.context.switches
        read_delay = max(now - self._last_tick, switches.get_read_lag(now))
        self._last_tick = now
        self.context.read_lag = self._reading_lag.add_sample(read_delay, now)
        self.context.lag = self.context.findings.lag = self._lag.add_sample(
            max(read_delay, switches.get_queue_delay(now)), now
        )

    def get_conditions(self, now: float) -> Iterator[Condition]:
        if self.context.lag >= MIN_REPORTED_LAG_SECONDS:
            yield finding_types.CONTROLLER_BEHIND.create_condition(seconds=self.context.lag)
