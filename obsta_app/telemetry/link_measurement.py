"""Polls port counters in rounds to measure each link's load, background load and weight."""

import logging

from obsta_app.addressing.addresses import DirectedLink, SwitchPort
from obsta_app.config.changes import ConfigChange
from obsta_app.config.options import ReloadAction
from obsta_app.discovery.fabric import Fabric
from obsta_app.discovery.graph import LinkGraph
from obsta_app.discovery.losses import LossMeasurement
from obsta_app.discovery.model import Link
from obsta_app.discovery.quality import HYSTERESIS, Counters, Quality
from obsta_app.planning.loads import LinkLoads
from obsta_app.runtime.component import Component, Context, Handlers
from obsta_app.switches.manager import Switch
from obsta_app.switches.messages import PortStatsReply, PortStatsRequest
from obsta_app.telemetry.lossy_links import LossyLinks

log = logging.getLogger(__name__)

# Round lengths with and without ``measure_weights``. Both grow in proportion above SCALING_SWITCH_COUNT switches.
WEIGHT_ROUND_SECONDS = 2.0
LOAD_ROUND_SECONDS = 5.0
SCALING_SWITCH_COUNT = 125
# Load up to this multiple of the reserved rate is attributed to streams, and the rest is background load.
RATE_TOLERANCE_FACTOR = 1.15
# Hysteresis of the background load as a fraction of capacity, so that noise causes no reroutes.
BACKGROUND_LOAD_STEP = 0.05
# A link whose weight has increased is reported as lossy from this loss ratio, by probes or counters.
MIN_REPORTED_LOSS_RATIO = 0.05


class LinkMonitor(Component):
    """Updates each link's quality and background load from the counters at both ends."""

    def __init__(
        self, context: Context, fabric: Fabric, graph: LinkGraph, lossy_links: LossyLinks, loads: LinkLoads
    ) -> None:
        super().__init__(context)
        self._switches = context.switches
        self._fabric = fabric
        self._graph = graph
        self._lossy_links = lossy_links
        self._loads = loads
        self._samples: dict[SwitchPort, Counters] = {}
        # By hop: the peak reserved rate in the sampled round, and the previous round's excess load.
        self._peak_reserved: dict[DirectedLink, int] = {}
        self._surplus: dict[DirectedLink, float] = {}
        self._round_start = self._next_round = 0.0

    def get_handlers(self) -> Handlers:
        return {PortStatsReply: self._on_port_stats}

    def apply_config(self, change: ConfigChange, now: float) -> None:
        if change.requires_action(ReloadAction.MEASUREMENTS):
            for link in self._fabric.links.values():
                link.quality = Quality()
            self._graph.invalidate_graph()

    def _on_port_stats(self, switch: Switch, reply: PortStatsReply, now: float) -> None:
        """Store the link counters in ``reply`` if it belongs to the current round, which samples both ends at once."""
        if reply.request_time != self._round_start:
            return
        for end, _ in self._fabric.get_working_links(switch.dpid):
            if counters := reply.counters.get(end.port):
                self._samples[end] = Counters(now, counters.sent, counters.received, counters.sent_bytes)

    def on_tick(self, now: float) -> None:
        if now < self._next_round:
            return
        samples = self._samples
        self._samples = {}
        self._round_start = now
        interval = WEIGHT_ROUND_SECONDS if self.context.config.measure_weights else LOAD_ROUND_SECONDS
        interval *= max(1.0, len(self._switches.all) / SCALING_SWITCH_COUNT)
        self._next_round = now + self.context.get_background_interval(interval)
        for (a, b), link in self._fabric.links.items():
            if link.up and a in samples and b in samples:
                self._measure_load(link, samples[a], samples[b])
                if self.context.config.measure_weights:
                    self._update_weight(link, now)
        self._peak_reserved = self._loads.pop_peaks()
        for dpid, switch in self._switches.all.items():
            if switch.table.online:
                self._switches.send_message(dpid, PortStatsRequest(now))

    def _measure_load(self, link: Link, a: Counters, b: Counters) -> None:
        quality = link.quality
        capacity = self._graph.get_capacity(link) or 0
        directions = [self._loads.directions.get(hop) for hop in link.hops]
        stream_loads = [
            RATE_TOLERANCE_FACTOR * max(self._peak_reserved.get(direction.hop, 0), direction.peak) if direction else 0.0
            for direction in directions
        ]
        quality.update_counters(a, b, capacity, stream_loads)
        for direction, surplus in zip(directions, quality.unattributed_rates):
            if direction and capacity:
                # The excess must last two rounds, or a stream whose rate is not measured yet would be counted twice.
                background_load = min(surplus, self._surplus.get(direction.hop, 0.0))
                self._surplus[direction.hop] = surplus
                if abs(background_load - direction.background) > BACKGROUND_LOAD_STEP * capacity or background_load < 1:
                    self._loads.set_background_load(direction, round(background_load))

    def _update_weight(self, link: Link, now: float) -> None:
        """Update the weight of ``link`` from its measurements, and report the directions whose loss increased it."""
        quality = link.quality
        if quality.update_factor():
            self._graph.invalidate_graph()
            text = "link %s - %s now weighs %.3g (delay %.1f ms, loss %.1f%%, load %.0f%%)"
            measured = 1e3 * quality.delay, 100 * quality.loss, 100 * (quality.load or 0)
            log.info(text, link.a, link.b, self._graph.get_weight(link), *measured)
        for backwards, hop in zip((False, True), link.hops):
            if quality.factor > HYSTERESIS and (loss := quality.get_loss(backwards)) >= MIN_REPORTED_LOSS_RATIO:
                self._lossy_links.report_loss(hop, LossMeasurement(1 - loss, "frames"), now)
