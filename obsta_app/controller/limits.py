"""Per-port rate limits, for switches without meters and for costs that meters cannot measure."""

from collections.abc import Callable

from obsta_app.addressing.addresses import SwitchPort
from obsta_app.switches.punts import BURST_SECONDS


class RateLimit:
    """A token bucket for each port. ``on_low_tokens`` is called with a port whose bucket is under half full."""

    def __init__(self, rate: float, on_low_tokens: Callable[[SwitchPort], None]) -> None:
        self._on_low_tokens = on_low_tokens
        self.set_rate(rate)
        self._buckets: dict[SwitchPort, tuple[float, float]] = {}

    def set_rate(self, rate: float) -> None:
        self._rate = rate
        self._burst = BURST_SECONDS * rate

    def consume_tokens(self, endpoint: SwitchPort, now: float, cost: float = 1) -> bool:
        """Deduct ``cost`` and return True if ``endpoint`` has a token. The balance may become negative."""
        tokens, last_refill = self._buckets.get(endpoint, (self._burst, now))
        tokens = min(self._burst, tokens + (now - last_refill) * self._rate)
        self._buckets[endpoint] = (tokens - cost if tokens >= 1 else tokens, now)
        if tokens < self._burst / 2:
            self._on_low_tokens(endpoint)
        return tokens >= 1

    def remove_port(self, endpoint: SwitchPort) -> None:
        self._buckets.pop(endpoint, None)
