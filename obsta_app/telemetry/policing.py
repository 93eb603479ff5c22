"""Detects the senders whose excess traffic ``police_rates`` drops, so that it does not count as link loss."""

from collections.abc import Iterator

from obsta_app.reporting import finding_types
from obsta_app.reporting.conditions import Condition
from obsta_app.runtime.component import Component, Context, Handlers
from obsta_app.streams.manager import StreamManager
from obsta_app.streams.stream import Stream
from obsta_app.switches.manager import Switch
from obsta_app.switches.messages import MeterStatsReply
from obsta_app.switches.rules import Flow

# A stream counts as policed until its meter has dropped nothing for this long.
POLICED_TIMEOUT_SECONDS = 8.0


class PolicingMonitor(Component):
    """Sets each stream's ``is_policed``. ``RateMonitor`` polls the meters just before the root flows."""

    def __init__(self, context: Context, streams: StreamManager) -> None:
        super().__init__(context)
        self._streams = streams
        # By switch and meter: the drop counter in the latest reply.
        self._dropped: dict[int, dict[int, int]] = {}
        self._last_drop_times: dict[Stream, float] = {}

    def get_handlers(self) -> Handlers:
        return {MeterStatsReply: self._on_meter_stats}

    def on_switch_removed(self, dpid: int, now: float) -> None:
        self._dropped.pop(dpid, None)

    def get_conditions(self, now: float) -> Iterator[Condition]:
        for stream in self._last_drop_times:
            if stream.sender:
                yield finding_types.SENDER_POLICED.create_condition(
                    channel=stream.key, port=stream.sender, rate=stream.rate / 1e6
                )

    def on_tick(self, now: float) -> None:
        for stream in [
            stream for stream, time in self._last_drop_times.items() if now - time > POLICED_TIMEOUT_SECONDS
        ]:
            del self._last_drop_times[stream]
            stream.is_policed = False

    def _on_meter_stats(self, switch: Switch, reply: MeterStatsReply, now: float) -> None:
        """Mark the streams whose drop counter in ``reply`` has changed. A switch's first reply is only a baseline."""
        previous_counts = self._dropped.get(switch.dpid, reply.dropped)
        self._dropped[switch.dpid] = reply.dropped
        dropping_meters = {meter for meter, count in reply.dropped.items() if count != previous_counts.get(meter)}
        if not (dropping_meters and self.context.config.police_rates):
            return
        for stream in self._streams.all.values():
            root = stream.installed_tree.entries.get(switch.dpid) if stream.is_declared else None
            if root and isinstance(root_flow := root.rules[-1], Flow) and root_flow.meter in dropping_meters:
                stream.is_policed = True
                self._last_drop_times[stream] = now
