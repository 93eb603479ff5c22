"""Tracks the ports that have recently exceeded a rate limit, by the switches' meters or our token buckets."""

from collections.abc import Collection

from obsta_app.addressing.addresses import SwitchPort
from obsta_app.reporting import finding_types
from obsta_app.reporting.conditions import Condition
from obsta_app.runtime.component import Component, Context, Handlers
from obsta_app.switches.manager import Switch
from obsta_app.switches.messages import MeterStatsReply, MeterStatsRequest
from obsta_app.switches.punts import get_port_meters
from obsta_app.switches.rules import Rule

# Meters are polled in every sweep in a small network or on a busy switch, and otherwise round-robin.
_MAX_SWITCHES_POLLED_EVERY_SWEEP = 20
_SWEEPS_PER_ROUND = 24


class ThrottlingMonitor(Component):
    """Counts the frames dropped by rate limits, and reports the throttled ports."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._switches = context.switches
        self._metrics = context.metrics
        # The ports with drops since the last ``get_conditions``, each with the option that sets the limit.
        self._throttled_ports: dict[tuple[SwitchPort, str], None] = {}
        # By switch and meter: the drop counter in the latest reply.
        self._dropped: dict[int, dict[int, int]] = {}
        self._busy_switches: set[int] = set()
        self._sweep_count = 0

    def get_handlers(self) -> Handlers:
        return {MeterStatsReply: self._on_meter_stats}

    def record_drops(self, endpoint: SwitchPort, option: str, frame_count: int = 1) -> None:
        """Count ``frame_count`` frames dropped at ``endpoint`` for exceeding the limit set by ``option``."""
        counter = self._metrics.igmp_drops if option == "igmp_rate" else self._metrics.drops
        counter.labels(option).inc(frame_count)
        self._throttled_ports[endpoint, option] = None

    def mark_busy(self, endpoint: SwitchPort) -> None:
        """Poll the meters of ``endpoint`` in the next sweep. It has used half its burst, so they may be dropping."""
        self._busy_switches.add(endpoint.switch)

    def get_conditions(self, now: float) -> list[Condition]:
        conditions = [
            finding_types.PORT_THROTTLED.create_condition(port=endpoint, name=option)
            for endpoint, option in self._throttled_ports
        ]
        self._throttled_ports.clear()
        return conditions

    def on_sweep(self, now: float) -> None:
        self._dropped = {dpid: counts for dpid, counts in self._dropped.items() if dpid in self._switches.all}
        busy = self._busy_switches
        self._busy_switches = set()
        for switch in self._switches.all.values():
            is_scheduled = switch.dpid % _SWEEPS_PER_ROUND == self._sweep_count % _SWEEPS_PER_ROUND
            is_due = switch.dpid in busy or is_scheduled or len(self._switches.all) <= _MAX_SWITCHES_POLLED_EVERY_SWEEP
            if is_due and switch.table.online and switch.table.profile.meter_ids:
                self._switches.send_message(switch.dpid, MeterStatsRequest())
        self._sweep_count += 1

    def restore_state(self, switch: Switch, rules: Collection[Rule], now: float) -> None:
        if switch.table.profile.meter_ids:
            self._switches.send_message(switch.dpid, MeterStatsRequest())

    def _on_meter_stats(self, switch: Switch, reply: MeterStatsReply, now: float) -> None:
        """Record the drop counter increases in ``reply``. A switch's first reply is only a baseline."""
        previous_counts = self._dropped.get(switch.dpid)
        self._dropped[switch.dpid] = reply.dropped
        if previous_counts is None or previous_counts == reply.dropped:
            return
        self._busy_switches.add(switch.dpid)
        for port in switch.ports:
            meters = get_port_meters(switch.table.profile, port)
            for option, meter in zip(("igmp_rate", "packet_in_rate"), meters or ()):
                if (frame_count := reply.dropped.get(meter, 0) - previous_counts.get(meter, 0)) > 0:
                    self.record_drops(SwitchPort(switch.dpid, port), option, frame_count)
