"""Persists each learned router or querier as a marker flow, since its next message may be minutes away.

A marker flow matches no frame. The next controller reads it with the rest of the tables.
"""

from collections.abc import Collection

from obsta_app.addressing.addresses import Domain, SwitchPort
from obsta_app.membership.members import Memberships
from obsta_app.membership.proxy import UpstreamSnapshot
from obsta_app.packets import frames
from obsta_app.runtime.component import Component, Context
from obsta_app.switches.manager import Switch
from obsta_app.switches.profile import Profile
from obsta_app.switches.rules import Flow, FlowKey, FlowType, Match, Priority, Rule

# By whether the listener is a router, and its IGMP version: the destination MAC of its marker flow.
_MARKER_MACS = {(is_router, v): f"02:0b:58:00:0{2 - is_router}:0{v}" for is_router in (True, False) for v in (1, 2, 3)}
_LISTENERS_BY_MAC: dict[object, tuple[bool, int]] = {mark: meaning for meaning, mark in _MARKER_MACS.items()}


class RouterMarkerFlows(Component):
    """Writes the marker flows, and restores the listeners from inherited ones."""

    def __init__(self, context: Context, memberships: Memberships) -> None:
        super().__init__(context)
        self._memberships = memberships
        self._written: dict[tuple[SwitchPort, Domain], UpstreamSnapshot] = {}

    def restore_state(self, switch: Switch, rules: Collection[Rule], now: float) -> None:
        for match in (rule.key.match for rule in rules if isinstance(rule, Flow) and rule.flow_type == FlowType.ROUTER):
            port = switch.ports.get(match.in_port or 0)
            if port and port.up and match.eth_dst in _LISTENERS_BY_MAC:
                domain = Domain(switch.table.profile.get_match_vlan(match), match.eth_type == frames.IPV6)
                listener = UpstreamSnapshot(
                    *_LISTENERS_BY_MAC[match.eth_dst], match.ip_src if isinstance(match.ip_src, str) else None
                )
                self._memberships.restore_upstream(SwitchPort(switch.dpid, port.number), domain, listener, now)

    def on_tick(self, now: float) -> None:
        previous = self._written
        self._written = self._memberships.get_learned_upstreams()
        for endpoint, domain in previous | self._written:
            listener = self._written.get((endpoint, domain))
            if listener != previous.get((endpoint, domain)) and (
                switch := self.context.switches.all.get(endpoint.switch)
            ):
                markers = (
                    [_build_marker_flow(switch.table.profile, endpoint.port, domain, listener)] if listener else []
                )
                switch.set_rules(("router", endpoint.port, domain), markers)


def _build_marker_flow(profile: Profile, port: int, domain: Domain, listener: UpstreamSnapshot) -> Flow:
    family, address = (frames.IPV6, None) if domain.ipv6 else (frames.IPV4, listener.address)
    match = Match(port, _MARKER_MACS[listener[:2]], None, family, profile.get_vlan_match(domain.vlan), ip_src=address)
    return Flow(FlowKey(profile.table, Priority.MARKER, match), (), FlowType.ROUTER)
