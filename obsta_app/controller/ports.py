"""Installs the rules for each port's role, and opens or closes the port for hosts."""

from collections.abc import Set

from obsta_app.addressing.addresses import DirectedLink, Domain, SwitchPort
from obsta_app.config.changes import ConfigChange
from obsta_app.config.options import ReloadAction
from obsta_app.discovery.fabric import Fabric
from obsta_app.discovery.model import Role
from obsta_app.discovery.observations import Port
from obsta_app.membership.members import Memberships
from obsta_app.runtime.component import Component, Context
from obsta_app.sources.senders import SenderManager
from obsta_app.switches import punts
from obsta_app.switches.manager import Switch
from obsta_app.switches.profile import Profile
from obsta_app.switches.rules import Rule


class Ports(Component):
    """Translates port role changes into rules and calls to ``on_port_opened`` and ``on_port_closed``."""

    def __init__(self, context: Context, fabric: Fabric, memberships: Memberships, senders: SenderManager) -> None:
        super().__init__(context)
        self._fabric = fabric
        self._memberships = memberships
        self._senders = senders
        # The lower ends of the links that have been queried.
        self._queried_links: set[SwitchPort] = set()
        self._guards_all_ports = False

    def apply_config(self, change: ConfigChange, now: float) -> None:
        for endpoint in sorted({*change.get_changed_ports(ReloadAction.VLANS), *change.router_ports}):
            self._reopen_port(endpoint, now)
        guards_all_ports = self.context.policy.restricts_all_senders
        if change.requires_action(ReloadAction.QUERIES):
            self.context.tasks.schedule_for_each(self._fabric.ports, self._reopen_port)
        elif (
            change.requires_action(ReloadAction.PORT_RULES | ReloadAction.ACCESS)
            or guards_all_ports != self._guards_all_ports
        ):
            self.context.tasks.schedule_for_each(self._fabric.ports, self._refresh_rules)
        self._guards_all_ports = guards_all_ports

    def on_sweep(self, now: float) -> None:
        """Record the senders on a shared link as hosts, since their datagrams never reach the controller."""
        for link in self._fabric.links.values():
            if link.shared and self._senders.has_senders(link.a) and (port := self._fabric.get_port(link.a)):
                self._fabric.record_host(port, "", True, now)

    def on_switch_ready(self, switch: Switch, is_new: bool, now: float) -> None:
        if not is_new:
            self.resume_memberships(switch.dpid, now)

    def on_switch_lost(self, switch: Switch, now: float) -> None:
        self.pause_memberships(switch.dpid)

    def on_port_changed(self, endpoint: SwitchPort, now: float) -> None:
        port = self._fabric.ports[endpoint]
        self.context.switches.set_edge_port(endpoint, port.role in (Role.EDGE, Role.BLOCKED), self.context.config)
        self._set_rules(port)
        is_open = endpoint in self._memberships.ports
        if port.serves_hosts and not is_open:
            self._open_port(port, now)
        elif not port.serves_hosts and (is_open or port.role is not Role.PROBING):
            self.context.publish(Component.on_port_closed, endpoint, now)

    def on_graph_changed(self, degraded_hops: Set[DirectedLink], now: float) -> None:
        """Query each new link once. It may be a bridge that forwards LLDP, with a receiver that awaits a query."""
        before = self._queried_links
        self._queried_links = {link.a for link in self._fabric.links.values() if link.up}
        if new_links := sorted(self._queried_links - before):
            for ipv6 in (False, True):
                self._memberships.send_discovery_query(Domain(None, ipv6), new_links)

    def pause_memberships(self, switch: int) -> None:
        """Suspend membership expiry on ``switch`` while its hosts cannot be queried."""
        for endpoint in self._fabric.get_endpoints(switch):
            self._memberships.pause_port(endpoint)

    def resume_memberships(self, switch: int, now: float) -> None:
        """Reopen the host ports of ``switch`` after a pause, which queries their hosts."""
        for endpoint in self._fabric.get_endpoints(switch):
            self._reopen_port(endpoint, now)

    def _reopen_port(self, endpoint: SwitchPort, now: float) -> None:
        port = self._fabric.get_port(endpoint)
        if port and port.serves_hosts and port.state.up:
            self.context.publish(Component.on_port_changed, endpoint, now)
            self._open_port(port, now)

    def _open_port(self, port: Port, now: float) -> None:
        self.context.publish(Component.on_port_opened, port.endpoint, now)
        if port.node.is_lost or port.node.rejects_packet_outs:
            self._memberships.pause_port(port.endpoint)

    def _refresh_rules(self, endpoint: SwitchPort, now: float) -> None:
        if port := self._fabric.get_port(endpoint):
            self._set_rules(port)

    def _set_rules(self, port: Port) -> None:
        switch = self.context.switches.all[port.endpoint.switch]
        switch.set_rules(port.endpoint.port, self._build_rules(port, switch.table.profile))

    def _build_rules(self, port: Port, profile: Profile) -> list[Rule]:
        number = port.endpoint.port
        if port.serves_hosts:
            rules = punts.build_edge_port_rules(profile, self.context.config, number)
            if port.role is Role.EDGE and self.context.policy.restricts_streams_from(port.endpoint):
                rules += punts.get_unicast_guard_rules(profile, number)
            return rules
        if port.role is Role.BLOCKED:
            return punts.build_blocked_port_rules(profile, number)
        if port.link and port.link.shared:
            return punts.build_far_end_rules(profile, number)
        return []
