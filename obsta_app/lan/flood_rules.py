"""Builds the flood rules of one switch.

Every flooding switch floods broadcast and link-local multicast. A switch that supports resubmit also does *default
flooding*, of non-IP multicast and of individual unknown unicast addresses. That traffic is not rate-limited; only the
controller's copy is, in a separate pipeline stage.
"""

from collections.abc import Collection
from enum import Enum, auto
from functools import lru_cache
from typing import Any

from obsta_app.addressing.addresses import is_link_local, is_multicast
from obsta_app.config.options import DEFAULT_PORT_CONFIG
from obsta_app.packets import frames
from obsta_app.switches import access, punts
from obsta_app.switches.profile import Profile
from obsta_app.switches.rules import (
    CONTROLLER,
    GROUP,
    OTHER_VLANS,
    Action,
    Address,
    Flow,
    FlowKey,
    FlowType,
    Group,
    Match,
    Meter,
    PipelineStage,
    Priority,
    Rule,
    build_output,
    make_flood_key,
    make_meter_key,
)

_FLOODED_MATCHES: tuple[tuple[int, dict[str, Any]], ...] = (
    (Priority.FLOOD, {"eth_dst": frames.BROADCAST}),
    # Without their BPDUs, other bridges would unblock their redundant ports and form loops.
    (Priority.FLOOD, {"eth_dst": frames.STP}),
    (Priority.FLOOD, {"eth_type": frames.IPV4, "ip_dst": ("224.0.0.0", "255.255.255.0")}),
    (Priority.FLOOD, {"eth_type": frames.IPV6, "ip_dst": ("ff02::", "ff0f::")}),
    # Other ICMPv6 to a group goes to the controller, since it may be MLD.
    (
        Priority.SOLICITATION,
        {"eth_type": frames.IPV6, "ip_dst": ("ff02::1:ff00:0", "ffff:ffff:ffff:ffff:ffff:ffff:ff00:0")},
    ),
)
# Default flooding excludes IP multicast, which may be a new stream, and the reserved bridge addresses.
_EXCLUDED_MAC_RANGES = {
    "01:00:5e:": ("01:00:5e:00:00:00", "ff:ff:ff:80:00:00"),
    "33:33:": ("33:33:00:00:00:00", "ff:ff:00:00:00:00"),
    "01:80:c2:00:00:0": ("01:80:c2:00:00:00", "ff:ff:ff:ff:ff:f0"),
}
_UNKNOWN_UNICAST_IDLE_SECONDS = 10
# The limit on copies to the controller from one port. They are only needed to learn source addresses.
_COPIES_PER_SECOND = 100
_PUNT = (build_output(CONTROLLER),)


class PortMode(Enum):
    """How a port takes part in flooding."""

    LINK = auto()
    HOSTS = auto()
    # Its broadcast and link-local multicast go only to the controller. It still receives flooded frames.
    HOSTS_VIA_CONTROLLER = auto()


def build_switch_rules(profile: Profile, ports: Collection[int], default_flooding: bool) -> list[Rule]:
    """Return the switch-wide rules: a flood group of ``ports``, one per restricted VLAN, and shared flows."""
    restricted_ports = [profile.vlan_ports[port] for port in ports if port in profile.vlan_ports]
    named_vlans = sorted({vlan for settings in restricted_ports for vlan in settings.named_vlans})
    rules: list[Rule] = [
        _build_flood_group(profile, ports, vlan)
        for vlan in (OTHER_VLANS, *([None, *named_vlans] if restricted_ports else ()))
    ]
    rules += punts.get_flood_guard_rules(profile, default_flooding)
    if filters_by_vlan(profile):
        rules += _build_vlan_rules(profile, ports, [None, *named_vlans] if restricted_ports else [])
    if default_flooding:
        # Unicast is excluded too, or every known host would need an exception flow in every switch.
        rules += (
            _build_exclusion_flow(profile, masked) for masked in (*_EXCLUDED_MAC_RANGES.values(), punts.UNICAST_MACS)
        )
        rules.append(profile.build_flow(FlowType.FLOOD, Priority.STAGE, _PUNT, stage=PipelineStage.COPY))
    return rules


def filters_by_vlan(profile: Profile) -> bool:
    """Return whether a switch with ``profile`` matches on the VLAN before it floods a frame."""
    return profile.supports_stages and bool(profile.vlan_ports)


def _build_exclusion_flow(profile: Profile, destinations: Address) -> Flow:
    """Return the flow that punts frames to ``destinations``, which excludes them from default flooding."""
    match = Match(eth_dst=destinations, stage=PipelineStage.FIRST)
    return Flow(
        FlowKey(profile.table, Priority.CATCH_ALL_EXCEPTION, match),
        profile.build_resubmit_actions(PipelineStage.PUNT),
        FlowType.FLOOD,
    )


def build_port_rules(profile: Profile, port: int, mode: PortMode, default_flooding: bool) -> tuple[Rule, ...]:
    """Return the rules that flood the frames received on ``port``."""
    meters = None if mode is PortMode.LINK else punts.get_port_meters(profile, port)
    return _build_cached_port_rules(
        profile.without_ports, port, mode, default_flooding, meters, filters_by_vlan(profile)
    )


def build_unknown_unicast_flow(profile: Profile, port: int, mode: PortMode, mac: str, vlan: int | None) -> Flow:
    """Return the flow that floods the frames from ``port`` to ``mac`` in ``vlan``."""
    rules = build_port_rules(profile, port, mode, default_flooding=True)
    flow = next(rule for rule in rules if isinstance(rule, Flow) and rule.key.priority == Priority.CATCH_ALL)
    match = flow.key.match._replace(eth_dst=mac, vlan_vid=profile.get_vlan_match(vlan))
    return flow._replace(
        key=FlowKey(profile.table, Priority.ONE_ADDRESS, match), idle_timeout=_UNKNOWN_UNICAST_IDLE_SECONDS
    )


@lru_cache(1 << 10)
def _build_cached_port_rules(
    profile: Profile, port: int, mode: PortMode, default_flooding: bool, meters: punts.PortMeters | None, by_vlan: bool
) -> tuple[Rule, ...]:
    serves_hosts = mode is not PortMode.LINK
    flood = (
        profile.build_resubmit_actions(PipelineStage.FLOOD)
        if by_vlan
        else (Action(GROUP, make_flood_key(OTHER_VLANS).id),)
    )
    first_stage = PipelineStage.FIRST if by_vlan else None
    flow_type, actions = {
        PortMode.LINK: (FlowType.FLOOD, flood),
        PortMode.HOSTS: (FlowType.FLOOD, (*flood, *_PUNT)),
        PortMode.HOSTS_VIA_CONTROLLER: (FlowType.FLOOD_TRANSITION, _PUNT),
    }[mode]
    meter = meters.other if meters else None
    rules: list[Rule] = [
        profile.build_flow(flow_type, priority, actions, meter=meter, in_port=port, stage=first_stage, **match)
        for priority, match in _FLOODED_MATCHES
    ]
    if default_flooding:
        actions = (*flood, *profile.build_resubmit_actions(PipelineStage.COPY)) if serves_hosts else flood
        rules.append(
            profile.build_flow(FlowType.FLOOD, Priority.CATCH_ALL, actions, in_port=port, stage=PipelineStage.FIRST)
        )
    if default_flooding and meters:
        rules.append(Meter(make_meter_key(meters.copies), _COPIES_PER_SECOND, punts.BURST_SECONDS * _COPIES_PER_SECOND))
        rules.append(
            profile.build_flow(
                FlowType.FLOOD, Priority.STAGE + 1, _PUNT, meter=meters.copies, in_port=port, stage=PipelineStage.COPY
            )
        )
    return tuple(rules)


def is_flooded(frame: frames.Frame, default_flooding: bool) -> bool:
    """Return whether the rules flood ``frame``, or can flood it as unknown unicast."""
    if frame.destination in (frames.BROADCAST, frames.STP):
        return True
    datagram = frames.parse_ip(frame)
    if datagram is None or not is_multicast(group := datagram.destination) or not is_link_local(group):
        return default_flooding and not frame.destination.startswith(tuple(_EXCLUDED_MAC_RANGES))
    if frame.ethertype == frames.IPV4:
        return datagram.protocol != frames.IGMP
    return group.startswith("ff02::1:ff") or (group[3] == "2" and datagram.protocol != frames.ICMPV6)


def _build_flood_group(profile: Profile, ports: Collection[int], vlan: int | None) -> Group:
    return Group(
        make_flood_key(vlan),
        tuple(filter(None, (access.build_egress_actions(profile, port, vlan) for port in sorted(ports)))),
    )


def _build_vlan_flow(profile: Profile, priority_offset: int, vlan: int | None, port: int | None = None) -> Flow:
    match = Match(
        port, vlan_vid=None if vlan == OTHER_VLANS else profile.get_vlan_match(vlan), stage=PipelineStage.FLOOD
    )
    return Flow(
        FlowKey(profile.table, Priority.STAGE + priority_offset, match),
        (Action(GROUP, make_flood_key(vlan).id),),
        FlowType.FLOOD,
    )


def _build_vlan_rules(profile: Profile, ports: Collection[int], vlans: list[int | None]) -> list[Flow]:
    """Return the flows that flood a frame only if its ingress port admits its VLAN. Each of ``vlans`` has a group.

    A closed VLAN is dropped unless a flow allows it for the port, since most ports may not use it.
    """
    settings = {port: profile.vlan_ports.get(port, DEFAULT_PORT_CONFIG) for port in ports}
    closed = {vlan for item in settings.values() for vlan in item.closed_vlans}
    rules = [_build_vlan_flow(profile, 0, OTHER_VLANS)]
    for vlan in vlans:
        rule = _build_vlan_flow(profile, 1, vlan)
        rules.append(rule._replace(actions=()) if vlan in closed else rule)
    for port, item in settings.items():
        exceptions: Collection[int | None] = closed
        if not item.admits_vlan(OTHER_VLANS):
            rules.append(
                profile.build_flow(FlowType.FLOOD, Priority.STAGE + 2, (), in_port=port, stage=PipelineStage.FLOOD)
            )
            exceptions = vlans
        rules += (
            _build_vlan_flow(profile, 3, vlan, port) for vlan in vlans if vlan in exceptions and item.admits_vlan(vlan)
        )
    return rules
