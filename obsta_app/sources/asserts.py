"""Moves a stream to the router that wins a PIM assert, without waiting for the loser's traffic to stop.

The second of two routers receives the first one's traffic, and asserts. If it loses, the first replies immediately; if
it wins, the first stops forwarding (RFC 7761, 4.6).
"""

from obsta_app.addressing.addresses import StreamKey, SwitchPort
from obsta_app.packets.pim import Assert, AssertMetric
from obsta_app.runtime.component import Component, Context
from obsta_app.scheduling.timers import Timers
from obsta_app.sources.senders import SenderManager
from obsta_app.streams.manager import StreamManager

# Time that a preferred router has to reply to an assert.
REPLY_TIMEOUT_SECONDS = 0.05


class PimAssertHandler(Component):
    """Determines the assert winner of each stream."""

    def __init__(self, context: Context, streams: StreamManager, senders: SenderManager) -> None:
        super().__init__(context)
        self._streams = streams
        self._senders = senders
        # By contested stream: the best rank so far with its port, and the time at which it wins.
        self._best_candidates: dict[StreamKey, tuple[AssertMetric, SwitchPort]] = {}
        self._decision_timers: Timers[StreamKey] = Timers()

    def receive_assert(self, endpoint: SwitchPort, vlan: int | None, message: Assert, now: float) -> None:
        """Process the assert ``message`` from ``endpoint``. Without a source it applies to all streams of its group."""
        for stream in self._streams.by_group.get(message.group, ()):
            stream_key = stream.key
            if stream_key.vlan == vlan and message.source in (None, stream_key.source):
                candidate = message.metric, endpoint
                self._best_candidates[stream_key] = min(candidate, self._best_candidates.get(stream_key, candidate))
                self._decision_timers.advance_deadline(stream_key, now + REPLY_TIMEOUT_SECONDS)

    def get_deadline(self) -> float:
        return self._decision_timers.next_deadline

    def expire_timers(self, now: float) -> None:
        for stream_key in self._decision_timers.pop_expired(now):
            _, winner = self._best_candidates.pop(stream_key)
            self._senders.change_router(stream_key, winner, now)
