"""How long a switch may keep applying rules after their removal.

Open vSwitch forwards from a flow cache. A barrier reply confirms only the tables; the cache is revalidated later, with
a delay that grows with its size. A cached drop flow also stays until its idle timeout. All code that relies on a
barrier or reuses a label takes its delays from here.
"""

from collections.abc import Sized

from obsta_app.runtime.component import Context

# Open vSwitch shrinks its cache when one pass over it takes 2 s, and a change may have to wait for two passes.
LAG_SECONDS_PER_STREAM = 0.0002
MAX_LAG_SECONDS = 4.0
CACHE_IDLE_TIMEOUT_SECONDS = 10.0


class CacheTimeouts:
    """Delays that grow with the total number of ``streams``, since the bridges of one Open vSwitch share a cache."""

    def __init__(self, context: Context, streams: Sized) -> None:
        self._context = context
        self._streams = streams

    @property
    def lag(self) -> float:
        """The seconds from a barrier reply until forwarding and counters reflect the new rules."""
        return min(MAX_LAG_SECONDS, LAG_SECONDS_PER_STREAM * len(self._streams))

    @property
    def drain_delay(self) -> float:
        """The seconds from a barrier reply until the last datagram forwarded by the old rules has arrived."""
        return self._context.config.drain_time + self.lag

    @property
    def reuse_delay(self) -> float:
        """The seconds from a rule's removal until no cached flow for its match remains."""
        return CACHE_IDLE_TIMEOUT_SECONDS + 1 + self.lag
