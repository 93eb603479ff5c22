"""Tracks the switches that reject packet-outs.

Such a switch sends no probes or queries, so missing replies are not evidence, and its links and members are retained.
"""

from obsta_app.controller.ports import Ports
from obsta_app.discovery.fabric import Fabric
from obsta_app.reporting import finding_types
from obsta_app.reporting.conditions import Condition
from obsta_app.runtime.component import Component, Context, Handlers
from obsta_app.scheduling.timers import Timers
from obsta_app.switches.manager import Switch
from obsta_app.switches.messages import PacketOutError

# Probing continues. After this time without an error, the switch is assumed to accept packet-outs again.
RECOVERY_SECONDS = 12.0


class PacketOutErrors(Component):
    """Suspends link and membership timeouts on a switch while it rejects packet-outs."""

    def __init__(self, context: Context, fabric: Fabric, ports: Ports) -> None:
        super().__init__(context)
        self._fabric = fabric
        self._ports = ports
        # By switch: the latest error reason, and the recovery deadline.
        self._reasons: dict[int, str] = {}
        self._recovery_timers: Timers[int] = Timers()

    def get_handlers(self) -> Handlers:
        return {PacketOutError: self._on_packet_out_error}

    def get_conditions(self, now: float) -> list[Condition]:
        return [
            finding_types.PACKET_OUTS_REFUSED.create_condition(switch=dpid, reason=reason)
            for dpid, reason in self._reasons.items()
        ]

    def on_tick(self, now: float) -> None:
        for dpid in self._recovery_timers.pop_expired(now):
            del self._reasons[dpid]
            self._fabric.set_rejects_packet_outs(dpid, False, now)
            if dpid not in self.context.switches.offline:
                self._ports.resume_memberships(dpid, now)

    def on_switch_removed(self, dpid: int, now: float) -> None:
        self._reasons.pop(dpid, None)
        self._recovery_timers.cancel_deadline(dpid)

    def _on_packet_out_error(self, switch: Switch, error: PacketOutError, now: float) -> None:
        if switch.dpid not in self._fabric.nodes:
            return
        if switch.dpid not in self._reasons:
            self._fabric.set_rejects_packet_outs(switch.dpid, True, now)
            self._ports.pause_memberships(switch.dpid)
        self._reasons[switch.dpid] = switch.last_error = error.reason
        self._recovery_timers.set_deadline(switch.dpid, now + RECOVERY_SECONDS)
