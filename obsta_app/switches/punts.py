"""The rules that belong to no tree: they punt IGMP, MLD, probes and unknown traffic to the controller."""

from collections.abc import Iterable
from functools import lru_cache
from typing import Any, NamedTuple

from obsta_app.config.options import Config
from obsta_app.packets import frames, probes
from obsta_app.switches import access
from obsta_app.switches.profile import Profile
from obsta_app.switches.rules import (
    BYPASS_PREFIX,
    CONTROLLER,
    GO_TO_TABLE,
    IN_PORT,
    LABEL_PREFIX,
    SET_DESTINATION,
    Action,
    Flow,
    FlowKey,
    FlowType,
    Match,
    Meter,
    PipelineStage,
    Priority,
    Rule,
    build_output,
    make_meter_key,
)

# The burst size, in seconds at the port's rate. Hosts send a burst when they answer a query.
BURST_SECONDS = 5
# Per ingress port. A bridge with many uplinks delivers the probes of each.
MAX_PROBES_PER_SECOND = 500

UNICAST_MACS = ("00:00:00:00:00:00", "01:00:00:00:00:00")
_UNUSED_SOURCE_MAC = "02:0b:58:ff:ff:ff"
_PUNT = (build_output(CONTROLLER),)
_LLDP: dict[str, Any] = {"eth_type": frames.LLDP}
_BROADCAST_PROBE: dict[str, Any] = {"eth_dst": frames.BROADCAST, "eth_type": probes.BROADCAST_ETHERTYPE}
_IGMP: dict[str, Any] = {"eth_type": frames.IPV4, "ip_proto": frames.IGMP}
_MULTICAST: tuple[dict[str, Any], ...] = (
    {"eth_type": frames.IPV4, "ip_dst": ("224.0.0.0", "240.0.0.0")},
    {"eth_type": frames.IPV6, "ip_dst": ("ff00::", "ff00::")},
)
# All multicast ICMPv6: one flow, where matching the MLD types would take four.
_MLD: dict[str, Any] = {**_MULTICAST[1], "ip_proto": frames.ICMPV6}


def build_switch_rules(profile: Profile, config: Config) -> list[Rule]:
    # Without flood rules, MLD is punted as unknown traffic.
    signalling = [_IGMP, _LLDP, _MLD] if profile.floods else [_IGMP, _LLDP]
    rules: list[Rule] = [profile.build_flow(FlowType.BASE, Priority.PUNT, _PUNT, **match) for match in signalling]
    if config.unicast:
        rules.append(profile.build_flow(FlowType.BASE, Priority.MISS, _PUNT))
    else:
        rules += [
            profile.build_flow(FlowType.BASE, Priority.NEW_STREAM, _PUNT, **match)
            for match in _get_multicast_matches(profile)
        ]
    if profile.needs_goto_table:
        rules.append(Flow(FlowKey(0, Priority.MISS, Match()), (Action(GO_TO_TABLE, profile.table),), FlowType.BASE))
    if profile.labels:
        reflect_actions = Action(SET_DESTINATION, probes.NEAREST_BRIDGE), build_output(IN_PORT)
        labelled = (f"{LABEL_PREFIX}:00:00:00", "ff:ff:ff:00:00:00")
        rules.append(
            profile.build_flow(FlowType.BASE, Priority.REFLECT, reflect_actions, eth_dst=probes.REFLECTOR, **_LLDP)
        )
        rules.append(profile.build_flow(FlowType.BASE, Priority.UNKNOWN_LABEL, (), eth_dst=labelled))
    if profile.supports_stages:
        rules.append(profile.build_flow(FlowType.BASE, Priority.STAGE, _PUNT, stage=PipelineStage.PUNT))
    if profile.supports_stages and profile.vlan is None and config.unicast:
        rules.append(access.build_priority_tag_rule(profile))
    if profile.failover:
        forged = (f"{BYPASS_PREFIX}:00:00:00", "ff:ff:ff:00:00:00")
        rules.append(profile.build_flow(FlowType.BASE, Priority.UNKNOWN_BYPASS, (), eth_src=forged))
        # As bypasses are added and removed, the switch would cache exact and wildcarded source MACs side by side. The
        # userspace datapath of Open vSwitch 3.1 may then update the wrong entry, and keep the other stale while it is
        # in use. This flow makes every cache entry match an exact source MAC.
        rules.append(profile.build_flow(FlowType.BASE, Priority.BYPASS, (), eth_src=_UNUSED_SOURCE_MAC))
    return rules


class PortMeters(NamedTuple):
    """The ids of an edge port's punt meters. Probes have their own, so that a storm cannot hide its loop."""

    signalling: int
    other: int
    probes: int
    copies: int


def get_port_meters(profile: Profile, port: int) -> PortMeters | None:
    """Return the meter ids of ``port``, or None: one pair from each end of the lower half of ``meter_ids``."""
    block = profile.remapped_meter_blocks.get(port, port)
    is_reassigned = block == port and port in profile.remapped_meter_blocks.values()
    if is_reassigned or block not in profile.meter_blocks:
        return None
    first = profile.meter_ids.start + 2 * block
    last = profile.meter_ids.start + len(profile.meter_ids) // 2 - 2 * block
    return PortMeters(first, first + 1, last, last + 1)


def build_edge_port_rules(profile: Profile, config: Config, port: int) -> list[Rule]:
    """Return the rules of the host port ``port``: VLAN tagging, and punts that the switch rate-limits by meter."""
    tagging: list[Rule] = [*access.build_ingress_rules(profile, port)]
    if (meters := get_port_meters(profile, port)) is None:
        return tagging
    rates = config.igmp_rate, config.packet_in_rate
    return [*_build_metered_punts(profile.without_ports, port, meters, rates, config.unicast), *tagging]


@lru_cache(1 << 10)
def _build_metered_punts(
    profile: Profile, port: int, meters: PortMeters, rates: tuple[int, int], unicast: bool
) -> tuple[Rule, ...]:
    igmp_rate, packet_in_rate = rates
    signalling = (_IGMP, _MLD) if profile.ipv6 else (_IGMP,)
    unknown = ({},) if unicast else _get_multicast_matches(profile)
    staged = [{"stage": PipelineStage.PUNT}] if profile.supports_stages else []
    return (
        _build_meter(meters.signalling, igmp_rate),
        *_build_punt_flows(profile, port, meters.signalling, Priority.PORT_PUNT, signalling),
        _build_meter(meters.other, packet_in_rate),
        *_build_punt_flows(profile, port, meters.other, Priority.PORT_MISS, unknown),
        *_build_punt_flows(profile, port, meters.other, Priority.STAGE + 1, staged),
        *_build_port_probe_rules(profile, port, meters),
    )


def get_unicast_guard_rules(profile: Profile, port: int) -> list[Flow]:
    """Return the flows that punt the IP multicast which ``port`` sends to a unicast MAC.

    Unicast flows would deliver it without the sender checks, and hosts accept it.
    """
    if not (profile.labels and profile.supports_ipv4_masks):
        return []
    meters = get_port_meters(profile, port)
    matches = ({"eth_dst": UNICAST_MACS, **match} for match in _get_multicast_matches(profile))
    return _build_punt_flows(profile, port, meters.other if meters else None, Priority.MULTICAST_IN_UNICAST, matches)


def get_flood_guard_rules(profile: Profile, has_catch_all_flood: bool) -> list[Flow]:
    """Return the flows that punt IP multicast which would be flooded by its MAC, bypassing the sender checks."""
    punt, stage = (
        (profile.build_resubmit_actions(PipelineStage.PUNT), PipelineStage.FIRST)
        if profile.supports_stages
        else (_PUNT, None)
    )
    cases: list[tuple[int, str | None]] = [
        (Priority.MULTICAST_IN_BROADCAST, frames.BROADCAST),
        (Priority.MULTICAST_IN_BROADCAST, frames.STP),
    ]
    if has_catch_all_flood:
        cases.append((Priority.MULTICAST_CATCH_ALL, None))
    return [
        profile.build_flow(FlowType.BASE, priority, punt, eth_dst=mac, stage=stage, **match)
        for priority, mac in cases
        for match in _get_multicast_matches(profile)
    ]


def build_blocked_port_rules(profile: Profile, port: int) -> list[Rule]:
    """Return the rules that drop all frames from the blocked ``port``, except probes and BPDUs."""
    return [
        *_build_port_probe_rules(profile, port, get_port_meters(profile, port)),
        profile.build_flow(FlowType.BLOCK, Priority.FLOOD, _PUNT, in_port=port, **_BROADCAST_PROBE),
        profile.build_flow(FlowType.BLOCK, Priority.FLOOD, _PUNT, in_port=port, eth_dst=frames.STP),
        profile.build_flow(FlowType.BLOCK, Priority.CLOSED, (), in_port=port),
    ]


def build_probe_rules(profile: Profile, config: Config) -> list[Rule]:
    """Return the rules that keep broadcast probes from being flooded, while no other area is known."""
    # If no app can flood them, they are punted as unknown traffic.
    return [_build_probe_punt(profile)] if profile.floods or profile.meter_ids or not config.unicast else []


def build_area_probe_rules(profile: Profile, config: Config, identity: int) -> list[Rule]:
    """Return the rules that punt all broadcast probes except those of areas above ``identity``."""
    if not profile.floods:
        return build_probe_rules(profile, config)
    # Each set bit of ``end`` yields one aligned range of the identities below it.
    end = identity + 1
    full_mask = (1 << 48) - 1
    ranges = [(end >> bit + 1 << bit + 1, 1 << bit) for bit in range(end.bit_length()) if end >> bit & 1]
    masks = [(first, (full_mask & -size).to_bytes(6, "big").hex(":"), size) for first, size in ranges]
    sources = [
        (probes.get_fabric_mac(first), mask) if size > 1 else probes.get_fabric_mac(first)
        for first, mask, size in masks
    ]
    return [_build_probe_punt(profile, eth_src=source) for source in sources]


def _build_probe_punt(profile: Profile, **match: Any) -> Flow:
    """Return a flow that punts broadcast probes, through their port's meter if the switch supports stages."""
    if not profile.supports_stages:
        return profile.build_flow(FlowType.BASE, Priority.PUNT, _PUNT, **_BROADCAST_PROBE, **match)
    return profile.build_flow(
        FlowType.BASE,
        Priority.PUNT,
        profile.build_resubmit_actions(PipelineStage.PUNT),
        stage=PipelineStage.FIRST,
        **_BROADCAST_PROBE,
        **match,
    )


def _build_port_probe_rules(profile: Profile, port: int, meters: PortMeters | None) -> list[Rule]:
    if meters is None:
        return []
    staged = [{"stage": PipelineStage.PUNT, **_BROADCAST_PROBE}] if profile.supports_stages else []
    return [
        _build_meter(meters.probes, MAX_PROBES_PER_SECOND),
        *_build_punt_flows(profile, port, meters.probes, Priority.PORT_PUNT, [_LLDP]),
        *_build_punt_flows(profile, port, meters.probes, Priority.STAGE + 2, staged),
    ]


def _build_meter(meter_id: int, rate: int) -> Meter:
    return Meter(make_meter_key(meter_id), rate, BURST_SECONDS * rate)


def _build_punt_flows(
    profile: Profile, port: int, meter: int | None, priority: int, matches: Iterable[dict[str, Any]]
) -> list[Flow]:
    return [profile.build_flow(FlowType.BASE, priority, _PUNT, meter=meter, in_port=port, **match) for match in matches]


def build_far_end_rules(profile: Profile, port: int) -> list[Rule]:
    """Return the rules that drop the streams of the hosts on a link, at the end that does not serve them."""
    matches = _get_multicast_matches(profile) if profile.supports_ipv4_masks else ()
    return [profile.build_flow(FlowType.BLOCK, Priority.CLOSED, (), in_port=port, **match) for match in matches]


def _get_multicast_matches(profile: Profile) -> tuple[dict[str, Any], ...]:
    return _MULTICAST[: 1 + profile.ipv6]
