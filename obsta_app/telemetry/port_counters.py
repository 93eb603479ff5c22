"""Detects port errors, and loss between the two ends of a link, from port counters."""

from collections import deque
from collections.abc import Iterator, Set

from obsta_app.addressing.addresses import LOCAL_PORT, DirectedLink, SwitchPort
from obsta_app.discovery.fabric import Fabric
from obsta_app.discovery.losses import LossMeasurement
from obsta_app.reporting import finding_types
from obsta_app.reporting.conditions import Condition
from obsta_app.runtime.component import Component, Context, Handlers
from obsta_app.switches.manager import Switch
from obsta_app.switches.messages import PortCounters, PortStatsReply
from obsta_app.telemetry import counter_drift
from obsta_app.telemetry.counter_drift import CounterTotals
from obsta_app.telemetry.lossy_links import LossyLinks

# A port is reported from MIN_REPORTED_ERRORS errors within the window. Plugging in a cable may cause a few.
MIN_REPORTED_ERRORS = 5
ERROR_WINDOW_SECONDS = 60.0
# Maximum age of port counters: in Open vSwitch, which reads them on request, and in other switches.
SOFTWARE_COUNTER_AGE_SECONDS = 0.25
HARDWARE_COUNTER_AGE_SECONDS = 1.0
# Deficits up to these sizes are ignored.
TOLERANCE_FRAMES = 20
TOLERANCE_BYTES = 10_000
# The samples stored per link direction cover the longest drift window.
SAMPLE_INTERVAL_SECONDS = 2.5
MAX_SAMPLES = 100
_MEASURED_UNIT = "frames, by the counters of its ports"


class PortCounterChecks(Component):
    """Reports ports with errors, and links whose sent and received counters diverge."""

    def __init__(self, context: Context, fabric: Fabric, lossy_links: LossyLinks) -> None:
        super().__init__(context)
        self._fabric = fabric
        self._lossy_links = lossy_links
        # By switch and port: the nonzero error counters in the latest reply.
        self._errors: dict[int, dict[int, int]] = {}
        # By port: the time and the size of each recent increase of its error counter.
        self._new_errors: dict[SwitchPort, deque[tuple[float, int]]] = {}
        # By link port: the time of the latest request, and its counters.
        self._samples: dict[SwitchPort, tuple[float, PortCounters]] = {}
        # By direction: the totals in frames, and those in bytes.
        self._series: dict[DirectedLink, tuple[deque[CounterTotals], deque[CounterTotals]]] = {}
        lossy_links.clear_callbacks.append(self._reset_series)

    def get_handlers(self) -> Handlers:
        return {PortStatsReply: self._on_port_stats}

    def get_conditions(self, now: float) -> Iterator[Condition]:
        for endpoint, recent in list(self._new_errors.items()):
            while recent and recent[0][0] < now - ERROR_WINDOW_SECONDS:
                recent.popleft()
            if not recent or endpoint not in self._fabric.ports:
                del self._new_errors[endpoint]
            elif (count := sum(errors for _, errors in recent)) >= MIN_REPORTED_ERRORS:
                yield finding_types.PORT_ERRORS.create_condition(
                    port=endpoint, count=count, seconds=ERROR_WINDOW_SECONDS
                )

    def on_switch_removed(self, dpid: int, now: float) -> None:
        self._errors.pop(dpid, None)

    def on_graph_changed(self, degraded_hops: Set[DirectedLink], now: float) -> None:
        self._samples = {end: sample for end, sample in self._samples.items() if self._fabric.get_peer(end)}
        for hop in [hop for hop in self._series if self._fabric.get_peer(hop.src_port) != hop.dst_port]:
            self._reset_series(hop)

    def _reset_series(self, hop: DirectedLink) -> None:
        self._series.pop(hop, None)

    def _on_port_stats(self, switch: Switch, reply: PortStatsReply, now: float) -> None:
        self._count_errors(switch, reply, now)
        for near, link in self._fabric.get_working_links(switch.dpid):
            counters = reply.counters.get(near.port)
            if counters is None or link.shared:  # Hosts on a shared link consume frames.
                continue
            far = link.get_remote_port(near)
            self._samples[near] = reply.request_time, counters
            if far in self._samples and self._samples[far][0] == reply.request_time:
                self._compare_counters(
                    DirectedLink(near, far), counters, self._samples[far][1], reply.request_time, now
                )
                self._compare_counters(
                    DirectedLink(far, near), self._samples[far][1], counters, reply.request_time, now
                )

    def _count_errors(self, switch: Switch, reply: PortStatsReply, now: float) -> None:
        """Record the error counter increases in ``reply``. A switch's first reply is only a baseline."""
        errors = {number: counters.errors for number, counters in reply.counters.items() if counters.errors}
        previous_errors = self._errors.get(switch.dpid, errors)
        self._errors[switch.dpid] = errors
        for number, count in errors.items():
            port = switch.ports.get(number)
            if count > previous_errors.get(number, 0) and port and port.up and number != LOCAL_PORT:
                recent = self._new_errors.setdefault(SwitchPort(switch.dpid, number), deque())
                recent.append((now, count - previous_errors.get(number, 0)))

    def _compare_counters(
        self, hop: DirectedLink, near: PortCounters, far: PortCounters, request_time: float, now: float
    ) -> None:
        """Report ``hop`` if both frame and byte counters show loss, since vendors differ in how they count each."""
        if far.received_bytes is None:
            return
        if hop not in self._series:
            self._series[hop] = deque(maxlen=MAX_SAMPLES), deque(maxlen=MAX_SAMPLES)
        frame_totals, byte_totals = self._series[hop]
        if frame_totals and request_time < frame_totals[-1].time + SAMPLE_INTERVAL_SECONDS:
            return
        if frame_totals and (near.sent < frame_totals[-1].sent or far.received < frame_totals[-1].received):
            frame_totals.clear()
            byte_totals.clear()
        frame_totals.append(CounterTotals(request_time, near.sent, far.received))
        byte_totals.append(CounterTotals(request_time, near.sent_bytes, far.received_bytes))
        profiles = [self.context.switches.tables[end.switch].profile for end in hop]
        ages = (
            item.counter_interval
            + (SOFTWARE_COUNTER_AGE_SECONDS if item.has_flow_cache else HARDWARE_COUNTER_AGE_SECONDS)
            for item in profiles
        )
        max_age = max(ages) + now - request_time
        measurement = self._lossy_links.all[hop].measurement if hop in self._lossy_links.all else None
        if (
            measurement
            and measurement.unit == _MEASURED_UNIT
            and counter_drift.has_recovered(frame_totals, 1 - measurement.delivered, max_age, TOLERANCE_FRAMES)
        ):
            self._lossy_links.clear_loss(hop, "its frames arrive again")
        elif (drift := counter_drift.find_loss(frame_totals, max_age, TOLERANCE_FRAMES)) and counter_drift.find_loss(
            byte_totals, max_age, TOLERANCE_BYTES
        ):
            self._lossy_links.report_loss(hop, LossMeasurement(max(0.0, 1 - drift.loss_ratio), _MEASURED_UNIT), now)
