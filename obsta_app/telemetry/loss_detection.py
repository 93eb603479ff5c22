"""Detects links that drop stream traffic (through an MTU, a shaper or a bad fibre) from the switches' counters."""

import math
from collections import Counter, deque
from collections.abc import Iterable, Mapping, Set

from obsta_app.addressing.addresses import DirectedLink
from obsta_app.discovery.fabric import Fabric
from obsta_app.discovery.losses import LossMeasurement, LossState
from obsta_app.runtime.component import Component, Context, Handlers
from obsta_app.streams.manager import StreamManager
from obsta_app.streams.rates import CounterBatch
from obsta_app.streams.stream import Stream
from obsta_app.switches.manager import Switch
from obsta_app.switches.messages import PortStatsReply, PortStatsRequest
from obsta_app.telemetry import counter_drift
from obsta_app.telemetry.byte_counters import MIN_DELIVERY_RATIO, ByteCounterSeries, SentBytes, UpstreamHop
from obsta_app.telemetry.counter_drift import CounterDrift
from obsta_app.telemetry.lossy_links import LossyLinks

# Poll interval for the switches that receive streams. It grows to stay below 50 requests per second.
MIN_INTERVAL_SECONDS = 1.0
SECONDS_PER_SWITCH = 0.02
# Maximum delay of a datagram from its root to a link's far end.
MAX_TRANSIT_SECONDS = 0.25
# A link has recovered once it has delivered RECOVERY_RATIO of its streams' rates for RECOVERY_SECONDS.
RECOVERY_RATIO = 0.95
RECOVERY_SECONDS = 6.0
# Interval between searches for a small loss, and the maximum age of Open vSwitch's flow counters.
SEARCH_INTERVAL_SECONDS = 1.9
COUNTER_AGE_SECONDS = 0.5
_TOLERANCE_BYTES = 20_000
_MIN_SAMPLES = 3
_MAX_FRAME_BYTES = 9000
_MEASURED_UNIT = "streams"


class LossDetector(Component):
    """Compares the root flows' byte counters with the port counters along each tree."""

    def __init__(self, context: Context, fabric: Fabric, lossy_links: LossyLinks, streams: StreamManager) -> None:
        super().__init__(context)
        self._switches = context.switches
        self._fabric = fabric
        self._lossy_links = lossy_links
        self._loads = streams.loads
        self._cache_timeouts = streams.cache_timeouts
        streams.rates.batch_callbacks.append(self._on_counter_batch)
        lossy_links.clear_callbacks.append(lambda hop: self._reset_series([hop]))
        self._series: dict[DirectedLink, ByteCounterSeries] = {}
        # The switches that have received stream traffic since the last polling round.
        self._switches_to_poll: set[int] = set()
        self._next_round = -math.inf
        self._max_counter_interval = 0.0

    def get_handlers(self) -> Handlers:
        return {PortStatsReply: self._on_port_stats}

    @property
    def lossy_hops(self) -> Mapping[DirectedLink, LossState]:
        return self._lossy_links.all

    def find_lossy_hop(self, stream: Stream, switch: int) -> DirectedLink | None:
        """Return the first lossy hop from the root of ``stream`` to ``switch``, or None."""
        if not self.lossy_hops:
            return None
        return next((hop for hop in stream.installed_tree.get_path(switch) if hop in self.lossy_hops), None)

    def has_lossy_hop(self, stream: Stream) -> bool:
        return bool(self.lossy_hops) and any(
            entry.hop in self.lossy_hops for entry in stream.installed_tree.entries.values()
        )

    def _on_counter_batch(self, batch: CounterBatch, now: float) -> None:
        byte_counts: Counter[tuple[DirectedLink, UpstreamHop]] = Counter()
        for stream, byte_count in batch.byte_counts:
            for hop_pair in self._iter_stable_hops(stream, batch.since):
                byte_counts[hop_pair] += byte_count
        for (hop, upstream), byte_count in byte_counts.items():
            if hop in self._series:
                self._series[hop].add_sent_bytes(SentBytes(batch.since, now, upstream, byte_count), batch.span)
            self._switches_to_poll.add(hop.dst_port.switch)

    def _on_port_stats(self, switch: Switch, reply: PortStatsReply, now: float) -> None:
        counted_after = reply.request_time - MAX_TRANSIT_SECONDS - switch.table.profile.counter_interval
        for dst_port, link in self._fabric.get_working_links(switch.dpid):
            counters = reply.counters.get(dst_port.port)
            if counters and counters.received_bytes is not None:
                hop = DirectedLink(link.get_remote_port(dst_port), dst_port)
                series = self._series.get(hop) or self._series.setdefault(hop, ByteCounterSeries())
                series.add_sample(counters.received_bytes, counted_after, now)
                series.record_total(counters.received_bytes, (reply.request_time + now) / 2)
                if series.deficit_count > 1 or hop in self.lossy_hops:
                    self._evaluate_link(hop, series, now)
                if now >= series.next_search_time and self._series.get(hop) is series:
                    series.next_search_time = now + SEARCH_INTERVAL_SECONDS
                    self._detect_small_loss(hop, series, now)

    def on_switch_ready(self, switch: Switch, is_new: bool, now: float) -> None:
        self._max_counter_interval = max(self._max_counter_interval, switch.table.profile.counter_interval)

    def on_tick(self, now: float) -> None:
        if self._switches_to_poll and now >= self._next_round:
            switches = self._switches_to_poll
            self._switches_to_poll = set()
            self._next_round = now + max(MIN_INTERVAL_SECONDS, SECONDS_PER_SWITCH * len(switches))
            for switch in switches - self._switches.offline:
                self._switches.send_message(switch, PortStatsRequest(now))

    def on_graph_changed(self, degraded_hops: Set[DirectedLink], now: float) -> None:
        """Reset the series of failed links and those downstream, where the same bytes are missing."""
        self._reset_series(hop for hop in self._series if hop not in self._loads.directions)

    def on_rules_repaired(self, switch: Switch, now: float) -> None:
        """Reset the series of the links at ``switch``, whose incorrect rules explain their deficit."""
        self._reset_series(hop for hop in self._series if switch.dpid in (hop.src_port.switch, hop.dst_port.switch))

    def _iter_stable_hops(self, stream: Stream, since: float) -> Iterable[tuple[DirectedLink, UpstreamHop]]:
        """Yield each hop that should have carried all of ``stream`` after ``since``, with its upstream hop."""
        installed_tree = stream.installed_tree
        change = stream.update.change if stream.update else None
        if (
            not installed_tree.verified
            or installed_tree.missing_rule_switches
            or installed_tree.sender != stream.sender
            or (change and change.is_full_update)
        ):
            return
        new_switches = stream.statistics.get_new_entry_switches(since)
        changed_entries = change.entries if change else {}
        upstream_hops: dict[int, UpstreamHop] = {}
        for switch, entry in installed_tree.entries.items():
            if switch in new_switches or changed_entries.get(switch, entry) is None:
                continue
            if (hop := entry.hop) is None:
                upstream_hops[switch] = None
            elif hop.src_port.switch in upstream_hops and hop in self._loads.directions:
                yield hop, upstream_hops[hop.src_port.switch]
                if hop not in self.lossy_hops:
                    upstream_hops[switch] = hop

    def _evaluate_link(self, hop: DirectedLink, series: ByteCounterSeries, now: float) -> None:
        """Report ``hop`` if upstream loss does not explain its deficit, or clear it if it has recovered."""
        estimators = (
            [demand.owner.rate_estimator for demand in self._loads.directions[hop].demands]
            if hop in self._loads.directions
            else []
        )
        active = [estimator for estimator in estimators if estimator and estimator.rate]
        expected = sum(estimator.rate for estimator in active)
        if not expected:
            return
        excluded = {upstream for upstream in series.upstreams if upstream and not self._is_healthy(upstream)}
        loss = self.lossy_hops.get(hop)
        if series.deficit_count > 1 and series.has_deficit(excluded):
            delivered = min((series.get_received_rate(3) or 0) / expected, MIN_DELIVERY_RATIO)
            frame_size = min(_MAX_FRAME_BYTES, max(estimator.frame_size for estimator in active))
            self._lossy_links.report_loss(hop, LossMeasurement(delivered, _MEASURED_UNIT, expected, frame_size), now)
            self._reset_series([hop])
        elif loss and loss.measurement and loss.measurement.bits_per_second and not loss.is_mtu_too_small:
            is_loaded = expected >= loss.measurement.bits_per_second / 2
            if is_loaded and (series.get_received_rate(RECOVERY_SECONDS) or 0) >= RECOVERY_RATIO * expected:
                self._lossy_links.clear_loss(hop, "its streams arrive again")

    def _detect_small_loss(self, hop: DirectedLink, series: ByteCounterSeries, now: float) -> None:
        """Report ``hop`` if its deficit grows faster than that of its upstream links, or clear it after recovery."""
        max_age = COUNTER_AGE_SECONDS + self._cache_timeouts.lag / 2 + self._max_counter_interval
        measurement = self.lossy_hops[hop].measurement if hop in self.lossy_hops else None
        if measurement and measurement.bits_per_second:  # A large loss, which ``_evaluate_link`` handles.
            return
        if measurement and counter_drift.has_recovered(
            series.totals, 1 - measurement.delivered, max_age, _TOLERANCE_BYTES
        ):
            if measurement.unit == _MEASURED_UNIT:
                self._lossy_links.clear_loss(hop, "its streams arrive again")
            return
        drift = counter_drift.find_loss(series.totals, max_age, _TOLERANCE_BYTES, _MIN_SAMPLES)
        if drift and not self._may_be_upstream_loss(series, drift):
            self._lossy_links.report_loss(hop, LossMeasurement(max(0.0, 1 - drift.loss_ratio), _MEASURED_UNIT), now)
            self._reset_series(
                [other for other, other_series in self._series.items() if hop in other_series.upstreams], keep=hop
            )

    def _may_be_upstream_loss(self, series: ByteCounterSeries, drift: CounterDrift) -> bool:
        """Return whether an upstream link of ``series`` may explain ``drift``, or has too few samples."""
        for upstream in filter(None, series.upstreams):
            totals = self._series[upstream].totals if upstream in self._series else deque()
            upstream_drift = counter_drift.measure_drift(totals, drift.window, 0, 0)
            if (
                upstream_drift is None
                and upstream in self._loads.directions
                and self._loads.directions[upstream].demands
            ):
                return True
            if (
                upstream_drift
                and upstream_drift.lost > drift.lost / 3
                and upstream_drift.loss_ratio > drift.loss_ratio / 3
            ):
                return True
        return False

    def _is_healthy(self, hop: DirectedLink) -> bool:
        series = self._series.get(hop)
        return bool(series and not series.deficit_count and hop.dst_port.switch not in self._switches.offline)

    def _reset_series(self, hops: Iterable[DirectedLink], keep: DirectedLink | None = None) -> None:
        """Delete the series of ``hops`` and of all downstream links except ``keep``."""
        to_reset = set(hops)
        while to_reset:
            for hop in to_reset:
                self._series.pop(hop, None)
            to_reset = {hop for hop, series in self._series.items() if not to_reset.isdisjoint(series.upstreams)} - {
                keep
            }
