"""Reports unexpected rejections by the access policy, and configuration that has no effect."""

from collections.abc import Iterator

from obsta_app.addressing.addresses import StaticEntry, SwitchPort, format_dpid
from obsta_app.config.changes import ConfigChange
from obsta_app.config.values import RouterPort
from obsta_app.discovery.fabric import Fabric
from obsta_app.inputs.textfile import format_truncated_list
from obsta_app.reporting import finding_types
from obsta_app.reporting.conditions import Condition
from obsta_app.runtime.component import Component, Context
from obsta_app.streams.manager import StreamManager

# A port is reported for this long after its last frame in a closed VLAN, which exceeds the default query interval.
_CLOSED_VLAN_TTL_SECONDS = 300.0


class AccessFindings(Component):
    """Reports access conditions. Those that depend only on the configuration are recomputed in each sweep."""

    def __init__(self, context: Context, fabric: Fabric, streams: StreamManager) -> None:
        super().__init__(context)
        self._fabric = fabric
        self._streams = streams
        # By port: the closed VLAN of its latest dropped frame, and the time of that frame.
        self._closed_vlan_frames: dict[SwitchPort, tuple[int, float]] = {}
        self._ineffective: list[Condition] = []

    def record_closed_vlan(self, endpoint: SwitchPort, vlan: int, now: float) -> None:
        self._closed_vlan_frames[endpoint] = vlan, now

    def apply_config(self, change: ConfigChange, now: float) -> None:
        self._ineffective = []

    def on_port_closed(self, endpoint: SwitchPort, now: float) -> None:
        self._closed_vlan_frames.pop(endpoint, None)

    def on_sweep(self, now: float) -> None:
        self._closed_vlan_frames = {
            endpoint: frame
            for endpoint, frame in self._closed_vlan_frames.items()
            if now - frame[1] < _CLOSED_VLAN_TTL_SECONDS
        }
        self._ineffective = [*self._find_statics_outside_vlans(), *self._find_missing_ports(), *self._find_unpoliced()]

    def get_conditions(self, now: float) -> Iterator[Condition]:
        for endpoint, (vlan, _) in self._closed_vlan_frames.items():
            if not self.context.policy.admits_vlan(endpoint, vlan):
                yield finding_types.VLAN_CLOSED.create_condition(
                    port=endpoint, vlan=vlan, section=_format_section(endpoint)
                )
        yield from self._ineffective

    def _find_statics_outside_vlans(self) -> Iterator[Condition]:
        """Yield a condition for each static member, sender or router whose port admits none of its VLANs."""
        intended, config = self.context.intended, self.context.config
        if not config.ports:
            return
        senders_and_routers: list[StaticEntry | RouterPort] = [*intended.static_senders, *config.router_ports]
        denied = {
            item.endpoint: item.vlan
            for item in senders_and_routers
            if item.vlan and not config.get_port_config(item.endpoint).admits_vlan(item.vlan)
        }
        for member in intended.static_members:
            stream_vlans = [stream.key.vlan for stream in self._streams.by_group.get(member.group, ()) if stream.sender]
            vlans = [member.vlan] if member.vlan else stream_vlans
            if vlans and vlans[0] and not any(map(config.get_port_config(member.endpoint).may_receive_vlan, vlans)):
                denied[member.endpoint] = vlans[0]
        for endpoint, vlan in denied.items():
            yield finding_types.STATIC_OUTSIDE_VLAN.create_condition(
                port=endpoint, vlan=vlan, section=_format_section(endpoint)
            )

    def _find_missing_ports(self) -> Iterator[Condition]:
        missing: dict[int, list[int]] = {}
        for endpoint in self.context.config.ports.keys() - self._fabric.ports.keys():
            if endpoint.switch in self._fabric.nodes:
                missing.setdefault(endpoint.switch, []).append(endpoint.port)
        for dpid, numbers in sorted(missing.items()):
            yield finding_types.OPTION_INEFFECTIVE.create_condition(
                switch=dpid, name="a port section", cause=f"it has no port {format_truncated_list(sorted(numbers))}"
            )

    def _find_unpoliced(self) -> Iterator[Condition]:
        if not self.context.config.police_rates:
            return
        roots = {stream.sender.switch for stream in self._streams.all.values() if stream.sender and stream.is_declared}
        for dpid in sorted(roots):
            if not self.context.switches.tables[dpid].profile.meter_ids:
                yield finding_types.OPTION_INEFFECTIVE.create_condition(
                    switch=dpid, name="police_rates", cause="it has no meters in use"
                )


def _format_section(endpoint: SwitchPort) -> str:
    return f"[obsta.port.{format_dpid(endpoint.switch)}:{endpoint.port}]"
