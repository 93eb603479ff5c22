"""Offloads the flooding of unknown unicast to the switches, for as long as the traffic lasts.

The controller floods the first frame. On the second, the ingress port gets a flow that floods this one address along
the flood tree. Each switch that the frames then reach sends one packet-in, and gets such a flow too.
"""

from collections.abc import Collection

from obsta_app.addressing.addresses import SwitchPort
from obsta_app.lan.flooding import Flooding
from obsta_app.lan.hosts import Host, HostTable
from obsta_app.lan.unicast_flows import HOLD_DOWN_SECONDS
from obsta_app.runtime.component import Component, Context
from obsta_app.scheduling.timers import Timers
from obsta_app.switches.manager import Switch
from obsta_app.switches.profile import Profile
from obsta_app.switches.rules import Flow, FlowKey, Priority, Rule

# The controller itself floods the addresses beyond this limit.
_MAX_ADDRESSES_PER_PORT = 256


class UnknownUnicast(Component):
    """Manages the flood flows for individual unknown addresses."""

    def __init__(self, context: Context, hosts: HostTable, flooding: Flooding) -> None:
        super().__init__(context)
        self._hosts = hosts
        self._flooding = flooding
        # The addresses that each port floods, and the reverse index.
        self._hosts_by_port: dict[SwitchPort, dict[Host, None]] = {}
        self._ports_by_host: dict[Host, dict[SwitchPort, None]] = {}
        # The (port, address) pairs with a frame in the current sweep interval, and in the previous one.
        self._current_window: set[tuple[SwitchPort, Host]] = set()
        self._previous_window: set[tuple[SwitchPort, Host]] = set()
        self._inherited: list[tuple[SwitchPort, Host]] = []
        self._hold_down_timers: Timers[Host] = Timers()
        hosts.change_callbacks.append(self._on_host_changed)
        flooding.port_change_callbacks.append(self._remove_port_flows)

    def may_be_flooded(self, host: Host) -> bool:
        """Return whether ``host`` was learned so recently that frames to it may still be on the flood tree."""
        return host in self._hold_down_timers

    def record_frame(self, origin: SwitchPort, host: Host) -> bool:
        """Record a frame to ``host`` that the controller has flooded. Return whether a flow was installed."""
        is_repeated = (origin, host) in self._current_window or (origin, host) in self._previous_window
        self._current_window.add((origin, host))
        return is_repeated and self.install_flood_flow(origin, host)

    def install_flood_flow(self, port: SwitchPort, host: Host) -> bool:
        """Install the flow that floods frames from ``port`` to ``host``. Return whether it was added."""
        addresses = self._hosts_by_port.get(port, {})
        if host in addresses or len(addresses) >= _MAX_ADDRESSES_PER_PORT:
            return False
        if (flow := self._flooding.build_unknown_unicast_flow(port, *host)) is None:
            return False
        self.context.switches.all[port.switch].set_rules((port.port, host), [flow])
        self._hosts_by_port.setdefault(port, {})[host] = None
        self._ports_by_host.setdefault(host, {})[port] = None
        return True

    def restore_state(self, switch: Switch, rules: Collection[Rule], now: float) -> None:
        entries = (_parse_flow_key(switch.dpid, switch.table.profile, rule.key) for rule in rules if type(rule) is Flow)
        self._inherited.extend(filter(None, entries))

    def run_batch(self, now: float) -> None:
        while self._inherited:
            port, host = self._inherited.pop()
            if host not in self._hosts.ports:
                self.install_flood_flow(port, host)

    def on_flow_expired(self, switch: Switch, key: FlowKey, now: float) -> None:
        entry = _parse_flow_key(switch.dpid, switch.table.profile, key)
        if entry and entry[1] in self._hosts_by_port.get(entry[0], ()):
            self._remove_flood_flow(*entry)

    def on_tick(self, now: float) -> None:
        self._hold_down_timers.discard_expired(now)

    def on_sweep(self, now: float) -> None:
        self._previous_window = self._current_window
        self._current_window = set()

    def on_switch_removed(self, dpid: int, now: float) -> None:
        for port in [port for port in self._hosts_by_port if port.switch == dpid]:
            self._remove_port_flows(port)

    def _on_host_changed(self, host: Host, now: float) -> None:
        for port in list(self._ports_by_host.get(host, ())):
            self._remove_flood_flow(port, host)
            self._hold_down_timers.set_deadline(host, now + HOLD_DOWN_SECONDS)

    def _remove_port_flows(self, port: SwitchPort) -> None:
        for host in list(self._hosts_by_port.get(port, ())):
            self._remove_flood_flow(port, host)

    def _remove_flood_flow(self, port: SwitchPort, host: Host) -> None:
        del self._hosts_by_port[port][host], self._ports_by_host[host][port]
        if not self._hosts_by_port[port]:
            del self._hosts_by_port[port]
        if not self._ports_by_host[host]:
            del self._ports_by_host[host]
        if switch := self.context.switches.all.get(port.switch):
            switch.set_rules((port.port, host), ())


def _parse_flow_key(dpid: int, profile: Profile, key: FlowKey) -> tuple[SwitchPort, Host] | None:
    """Return the ingress port and the destination of ``key``, or None if it is not an unknown unicast flow."""
    match = key.match
    if key.priority != Priority.ONE_ADDRESS or not (match.in_port and isinstance(match.eth_dst, str)):
        return None
    return SwitchPort(dpid, match.in_port), Host(match.eth_dst, profile.get_match_vlan(match))
