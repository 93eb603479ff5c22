"""Programs the switches to flood along one spanning tree. ``flood_rules`` defines which frames.

Each switch has one group with its edge ports and tree ports, and floods only frames received on those. The controller
gets a copy of each frame from a host, to learn its location and to serve the excluded ports: suspect ports, and those
of switches that cannot flood.
"""

import math
from collections.abc import Callable, Collection, Mapping
from itertools import islice

from obsta_app.addressing.addresses import SwitchPort
from obsta_app.config.changes import ConfigChange
from obsta_app.config.options import PortConfig, ReloadAction
from obsta_app.discovery.fabric import Fabric
from obsta_app.discovery.graph import LinkGraph
from obsta_app.discovery.model import Role
from obsta_app.discovery.observations import Port
from obsta_app.forwarding.cache import CacheTimeouts
from obsta_app.lan import flood_rules
from obsta_app.lan.flood_rules import PortMode
from obsta_app.lan.flood_transition import FloodTransition
from obsta_app.lan.flood_tree import FloodTree
from obsta_app.packets import frames
from obsta_app.runtime.component import Component, Context
from obsta_app.switches.manager import Switch
from obsta_app.switches.rules import FLOOD_GROUP, Flow, FlowType, Rule

_MAX_FLOOD_PORTS = 1000
_SWITCHES_PER_SWEEP = 40
# The delay before a switch that has rejected a flood rule is sent the rules again.
_RETRY_SECONDS = 60.0


class Flooding(Component):
    """Updates the flood rules in the first poll after a port or a link has changed."""

    def __init__(self, context: Context, fabric: Fabric, graph: LinkGraph, cache_times: CacheTimeouts) -> None:
        super().__init__(context)
        self._switches = context.switches
        self._fabric = fabric
        # Whether the tree must be recomputed, and the switches whose flood ports must be.
        self.stale = False
        self._dirty_switches: set[int] = set()
        self._sweep_queue: list[int] = []
        self.transition = FloodTransition(context, fabric, cache_times, self.invalidate_tree)
        self._tree = FloodTree(context.switches, fabric, graph, self.transition)
        self._inherited = self._tree.inherited
        # The retry time of each switch that has rejected a flood rule.
        self._retry_times: dict[int, float] = {}
        # The switches whose rules must be rebuilt, even if their flood ports are unchanged.
        self._outdated: set[int] = set()
        # The switches that flood, and whether their rules are those for an active transition.
        self._capable_switches: set[int] = set()
        self._has_transition_rules = False
        # For each switch: its flooding ports.
        self._ports: dict[int, dict[int, PortMode]] = {}
        # By switch: the profile's ``vlan_ports`` from which its rules were made.
        self._vlan_ports: dict[int, Mapping[int, PortConfig]] = {}
        # By switch: the ports that serve hosts and are excluded from flooding, if there are any.
        self._excluded_ports: dict[int, list[Port]] = {}
        # Whether default flooding is enabled, which requires support in every flooding switch.
        self._default_flooding = False
        # Other components append callbacks, which are called with a port before its flood rules change.
        self.port_change_callbacks: list[Callable[[SwitchPort], None]] = []

    @property
    def is_changing(self) -> bool:
        """Whether a tree update, such as the removal of a drained link, is in progress."""
        return self.stale or bool(self._dirty_switches) or self._tree.has_pending_drain or self.transition.is_active

    def invalidate_tree(self) -> None:
        self.stale = True

    def apply_config(self, change: ConfigChange, now: float) -> None:
        self._outdated.update(endpoint.switch for endpoint in change.get_changed_ports(ReloadAction.VLANS))
        self._dirty_switches |= self._outdated
        if change.requires_action(ReloadAction.FLOOD_TREE):
            self.invalidate_tree()

    def on_switch_connected(self, switch: Switch, now: float) -> None:
        self._retry_times.pop(switch.dpid, None)
        self._dirty_switches.add(switch.dpid)
        if switch.dpid in self._fabric.nodes:
            self.invalidate_tree()

    def restore_state(self, switch: Switch, rules: Collection[Rule], now: float) -> None:
        self._inherited.import_rules(switch.dpid, rules, now)

    def on_switch_ready(self, switch: Switch, is_new: bool, now: float) -> None:
        self._dirty_switches.add(switch.dpid)

    def on_switch_removed(self, dpid: int, now: float) -> None:
        self._ports.pop(dpid, None)
        self._vlan_ports.pop(dpid, None)
        self._excluded_ports.pop(dpid, None)
        self._retry_times.pop(dpid, None)
        self.invalidate_tree()

    def on_rule_rejected(self, switch: Switch, rule: Rule, now: float) -> None:
        if rule.key == FLOOD_GROUP or (
            isinstance(rule, Flow) and rule.flow_type in (FlowType.FLOOD, FlowType.FLOOD_TRANSITION)
        ):
            self._retry_times[switch.dpid] = now + _RETRY_SECONDS
            self.invalidate_tree()

    def on_port_changed(self, endpoint: SwitchPort, now: float) -> None:
        self._dirty_switches.add(endpoint.switch)
        if self._fabric.ports[endpoint].link or endpoint in self._inherited.ports:
            self.invalidate_tree()

    def on_links_changed(self) -> None:
        self.invalidate_tree()

    def on_tick(self, now: float) -> None:
        if self._inherited.check_expiry(now - self.context.lag):
            self.invalidate_tree()

    def on_sweep(self, now: float) -> None:
        self._retry_times = {dpid: retry_time for dpid, retry_time in self._retry_times.items() if retry_time > now}
        if not self._sweep_queue:
            self._sweep_queue = list(self._switches.all)
        self._dirty_switches.update(self._sweep_queue[-_SWITCHES_PER_SWEEP:])
        del self._sweep_queue[-_SWITCHES_PER_SWEEP:]
        self.invalidate_tree()

    def get_deadline(self) -> float:
        return -math.inf if self.stale or self._dirty_switches else math.inf

    def run_batch(self, now: float) -> None:
        if self.stale or self._dirty_switches:
            self._sync_rules()

    def was_flooded(self, origin: SwitchPort, frame: frames.Frame, flow_type: int | None) -> bool:
        """Return whether the switch has flooded ``frame``. ``flow_type`` is that of the punting flow, if known."""
        if flow_type is not None:
            return flow_type == FlowType.FLOOD
        mode = self._ports.get(origin.switch, {}).get(origin.port)
        return mode in (PortMode.LINK, PortMode.HOSTS) and flood_rules.is_flooded(frame, False)

    def is_flooded_from(self, port: SwitchPort, frame: frames.Frame) -> bool:
        return port.port in self._ports.get(port.switch, ()) and flood_rules.is_flooded(frame, self._default_flooding)

    def get_other_flood_ports(self, port: SwitchPort) -> tuple[int, ...]:
        """Return the flood ports of the switch of ``port``, except ``port`` itself."""
        return tuple(number for number in self._ports.get(port.switch, ()) if number != port.port)

    def build_unknown_unicast_flow(self, port: SwitchPort, mac: str, vlan: int | None) -> Flow | None:
        """Return the flow that floods frames from ``port`` to ``mac``, or None if that is unsupported."""
        mode = self._ports.get(port.switch, {}).get(port.port)
        if mode is None or not self._default_flooding:
            return None
        return flood_rules.build_unknown_unicast_flow(
            self._switches.tables[port.switch].profile, port.port, mode, mac, vlan
        )

    def is_flood_reachable(self, origin: SwitchPort, port: SwitchPort) -> bool:
        """Return whether a frame that is flooded from ``origin`` reaches ``port``."""
        return port.switch in self._tree.connected_components.get(origin.switch, ()) and port.port in self._ports.get(
            port.switch, ()
        )

    def get_unreached_ports(
        self, origin: SwitchPort, frame: frames.Frame, flooded: bool
    ) -> tuple[list[Port], list[SwitchPort]]:
        """Return the host ports that ``frame`` has not reached, and additional ports on which to inject it.

        A frame sent on a link with hosts is flooded onwards by the far end, and the topology of an inherited tree is
        unknown. In both cases the frame is injected on all flood ports of one switch.
        """
        reached = set(self._tree.connected_components.get(origin.switch, ()) if flooded else ())
        injection_ports = list[SwitchPort]()
        if flood_rules.is_flooded(frame, self._default_flooding):
            inherited = (end.switch for end in islice(self._inherited.ports, 1))
            for dpid in (*(link.a.switch for link in self._tree.shared_links), *inherited):
                if dpid not in reached and (component := self._tree.connected_components.get(dpid)):
                    injection_switch = origin.switch if origin.switch in component else dpid
                    injection_ports += (
                        SwitchPort(injection_switch, number) for number in self._ports.get(injection_switch, ())
                    )
                    reached |= component
        nodes = self._fabric.nodes
        unreached_nodes = (
            (node for dpid, node in nodes.items() if dpid not in reached) if len(reached) < len(nodes) else ()
        )
        ports = [port for node in unreached_nodes for port in node.ports.values()]
        ports += (
            port for dpid, excluded_ports in self._excluded_ports.items() if dpid in reached for port in excluded_ports
        )
        return [port for port in ports if port.serves_hosts], injection_ports

    def _sync_rules(self) -> None:
        """Recompute the tree if it is stale, and update the flood rules of each dirty switch."""
        self._update_capabilities()
        was_stale = self.stale
        if was_stale:
            self.stale = False
            self._dirty_switches |= self._tree.update_tree(self._capable_switches)
        if self._has_transition_rules != self.transition.is_active:
            self._has_transition_rules = self.transition.is_active
            self._dirty_switches.update(self._switches.all)
        for dpid in sorted(self._dirty_switches & self._switches.all.keys()):
            self._set_ports(self._switches.all[dpid], self._compute_flood_ports(dpid), dpid in self._outdated)
        self._dirty_switches.clear()
        self._outdated.clear()
        for dpid in sorted(self._tree.unconfirmed_switches - self._switches.offline) if was_stale else ():
            self._switches.tables[dpid].request_confirmation(lambda _: self.invalidate_tree())

    def _update_capabilities(self) -> None:
        """Determine which switches flood, and whether all of them support default flooding."""
        nodes = self._fabric.nodes
        tables = self._switches.tables
        capable_switches = {
            dpid for dpid in nodes if tables[dpid].profile.floods and len(nodes[dpid].ports) <= _MAX_FLOOD_PORTS
        }
        capable_switches.difference_update(self._retry_times)
        for dpid in capable_switches ^ self._capable_switches:
            self._dirty_switches.add(dpid)
            if dpid in capable_switches and not any(port.link for port in nodes[dpid].ports.values()):
                self._tree.add_switch(dpid)
            else:
                self.invalidate_tree()
        self._capable_switches = capable_switches
        default_flooding = bool(capable_switches) and all(
            tables[dpid].profile.supports_stages for dpid in capable_switches
        )
        if default_flooding != self._default_flooding:
            self._default_flooding = default_flooding
            self._outdated.update(self._switches.all)
            self._dirty_switches.update(self._switches.all)

    def _compute_flood_ports(self, dpid: int) -> dict[int, PortMode]:
        """Return the mode of each flood port of ``dpid``. Record its other host ports in ``_excluded_ports``."""
        flooding = {}
        profile = self._switches.tables[dpid].profile
        self._excluded_ports.pop(dpid, None)
        for port in self._fabric.nodes[dpid].ports.values() if dpid in self._capable_switches else ():
            is_trusted = port.serves_hosts and (port.role is Role.FABRIC or not port.status.suspect)
            if (
                port.endpoint.port in profile.vlan_ports and not profile.supports_stages
            ):  # Only the controller can filter for it.
                is_trusted = False
            if is_trusted or port.endpoint in self._tree.tree_ports:
                flooding[port.endpoint.port] = self._get_port_mode(port)
            elif port.endpoint in self._inherited.ports and not port.serves_hosts:
                flooding[port.endpoint.port] = PortMode.LINK
            elif port.serves_hosts:
                self._excluded_ports.setdefault(dpid, []).append(port)
        return flooding

    def _get_port_mode(self, port: Port) -> PortMode:
        if not port.serves_hosts:
            return PortMode.LINK
        return (
            PortMode.HOSTS_VIA_CONTROLLER
            if self.transition.is_active and port.role is not Role.FABRIC
            else PortMode.HOSTS
        )

    def _set_ports(self, switch: Switch, ports: dict[int, PortMode], rebuild: bool) -> None:
        previous_ports = self._ports.get(switch.dpid, {})
        self._ports[switch.dpid] = ports
        profile = switch.table.profile
        vlan_ports = self._vlan_ports.get(switch.dpid, {})
        if ports == previous_ports and profile.vlan_ports == vlan_ports and not rebuild:
            return
        self._vlan_ports[switch.dpid] = profile.vlan_ports
        rebuild |= bool(vlan_ports) != bool(profile.vlan_ports)
        switch.set_rules(
            "flood", flood_rules.build_switch_rules(profile, ports, self._default_flooding) if ports else ()
        )
        for port in previous_ports.keys() | ports.keys():
            if rebuild or previous_ports.get(port) != ports.get(port):
                for callback in self.port_change_callbacks:
                    callback(SwitchPort(switch.dpid, port))
                rules = (
                    flood_rules.build_port_rules(profile, port, ports[port], self._default_flooding)
                    if port in ports
                    else ()
                )
                switch.set_rules(("flood", port), rules)
