"""Exponential back-off and hold-down timers."""

import math
from dataclasses import dataclass
from typing import NamedTuple


class Backoff(NamedTuple):
    """Parameters of an exponential back-off. The caller chooses the unit."""

    initial_delay: float
    max_delay: float
    factor: float = 2

    def get_next_delay(self, delay: float) -> float:
        """Return the delay that follows ``delay``, or ``initial_delay`` if ``delay`` is 0."""
        return min(self.max_delay, self.factor * delay) if delay else self.initial_delay


@dataclass
class HoldDown:
    """A hold-down timer. Its back-off resets once ``backoff.max_delay`` has passed after expiry without a failure."""

    backoff: Backoff
    delay: float = 0.0
    until: float = -math.inf

    def start(self, now: float) -> None:
        """Start the timer with the next back-off delay."""
        is_repeat_failure = now < self.until + self.backoff.max_delay
        self.delay = self.backoff.get_next_delay(self.delay if is_repeat_failure else 0.0)
        self.restart_delay(now)

    def restart_delay(self, now: float) -> None:
        self.until = now + self.delay

    def clear(self) -> None:
        """Stop the timer and reset the back-off."""
        self.until = -math.inf

    def has_expired(self, now: float) -> bool:
        return now >= self.until
