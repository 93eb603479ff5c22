"""Renders one forwarding entry as OpenFlow rules.

An entry that forwards its label unchanged references the transit flow of that label's tunnel. An entry that does
anything else has a *stream flow*, which overrides the transit flow and uses a group if it has several outputs.
"""

from collections.abc import Container, Iterable
from functools import lru_cache
from typing import Any

from obsta_app.addressing.addresses import StreamKey, SwitchPort
from obsta_app.forwarding.labels import get_tunnel_match
from obsta_app.forwarding.trees import Branch, DesiredTree, ForwardingEntry
from obsta_app.packets import frames
from obsta_app.switches.access import POP_VLAN_ACTION, build_egress_actions, merge_action_lists
from obsta_app.switches.messages import Scope
from obsta_app.switches.profile import Profile
from obsta_app.switches.rules import (
    GROUP,
    IN_PORT,
    SET_DESTINATION,
    SET_IP_SOURCE,
    SET_SOURCE,
    Action,
    Flow,
    FlowKey,
    FlowType,
    Group,
    Match,
    Meter,
    NumberedKey,
    Priority,
    Rule,
    build_output,
    make_failover_key,
)
from obsta_app.switches.table import Table

# A meter's burst size is 0.5 s of its rate, and at least this.
_MIN_BURST_KILOBITS = 100
# Output to the ingress port. With the sender's own MAC, a bridge there would learn the sender on the wrong port.
_HAIRPIN_ACTIONS = Action(SET_SOURCE, "02:0b:58:00:00:04"), build_output(IN_PORT)


def build_stream_flow_key(
    profile: Profile, stream_key: StreamKey, in_port: int, label: str | None, version_tag: str | None = None
) -> FlowKey:
    """Return the key of a stream flow. A ``label`` belongs to one stream, so it also implies the VLAN."""
    family = frames.IPV6 if ":" in stream_key.group else frames.IPV4
    vlan = profile.vlan_vid if label else profile.get_vlan_match(stream_key.vlan)
    match = Match(in_port, label, version_tag, family, vlan, None, stream_key.source, stream_key.group)
    return FlowKey(
        profile.table, Priority.TUNNEL_END if label else Priority.VERSIONED if version_tag else Priority.STREAM, match
    )


@lru_cache(1 << 14)
def build_transit_key(table: int, vlan_vid: int | None, in_port: int, tunnel: tuple[str, str]) -> FlowKey:
    """Return the key of a transit flow. It matches a link's ``in_port``, so no host can send into ``tunnel``."""
    return FlowKey(table, Priority.TUNNEL, Match(in_port, tunnel, None, None, vlan_vid))


def parse_root_key(profile: Profile, switch: int, key: FlowKey) -> tuple[SwitchPort, StreamKey]:
    """Return the sender's port and the stream key that the root flow ``key`` matches."""
    match = key.match
    return SwitchPort(switch, match.in_port or 0), StreamKey(
        str(match.ip_src), str(match.ip_dst), profile.get_match_vlan(match)
    )


def render_rules(
    table: Table,
    stream_key: StreamKey,
    desired_tree: DesiredTree,
    entry: ForwardingEntry,
    previous: ForwardingEntry | None,
) -> tuple[Rule, ...]:
    """Return the rules of ``entry``. ``previous`` is the entry that it modifies in place, whose group it reuses."""
    in_port = (entry.hop.dst_port if entry.hop else desired_tree.sender).port
    label = entry.label
    rules: list[Rule] = []
    if label:
        for branch in entry.branches:
            if label and branch.label == label:
                rules.append(_build_transit_flow(table, in_port, label, branch.port, previous))
                if entry.is_transit:
                    return _intern_rule_tuple(rules[0])
    buckets = _build_buckets(table, stream_key, entry, in_port, desired_tree)
    # A flow may pop only a VLAN tag that it matches, and a labelled flow matches none. A bucket may pop any.
    needs_group = len(buckets) > 1 or (label and buckets and POP_VLAN_ACTION in buckets[0])
    # A root's new version tag and new outputs must take effect atomically, so the outputs use a new group.
    owner = previous if previous and previous.version_tag == entry.version_tag else None
    if needs_group and (group := _select_group(table, len(buckets), owner)):
        rules.append(Group(group, buckets))
        actions: tuple[Action, ...] = (Action(GROUP, group.id),)
    else:
        actions = buckets[0] if len(buckets) == 1 else merge_action_lists(buckets)
    if entry.hop:
        return (
            *rules,
            Flow(
                build_stream_flow_key(table.profile, stream_key, in_port, label, entry.version_tag),
                actions,
                FlowType.TREE,
            ),
        )
    key = build_stream_flow_key(table.profile, stream_key, in_port, None)
    if entry.version_tag and actions:
        actions = Action(SET_SOURCE, entry.version_tag), *actions
    if desired_tree.flow_options.rate_limit and (
        meter := _find_rule_key(Meter, previous) or table.allocate_meter_key()
    ):
        kilobits = max(1, desired_tree.flow_options.rate_limit // 1000)
        rules.append(Meter(meter, kilobits, max(_MIN_BURST_KILOBITS, kilobits // 2), kilobits=True))
        return (*rules, Flow(key, actions, FlowType.ROOT, desired_tree.flow_options.idle_timeout, meter.id))
    return (*rules, Flow(key, actions, FlowType.ROOT, desired_tree.flow_options.idle_timeout))


def _select_group(table: Table, bucket_count: int, previous: ForwardingEntry | None) -> NumberedKey | None:
    existing = _find_rule_key(Group, previous)
    return existing if existing and table.fits_group(bucket_count) else table.allocate_group_key(bucket_count)


def _find_rule_key(rule_type: type, entry: ForwardingEntry | None) -> Any:
    return next((rule.key for rule in entry.rules if type(rule) is rule_type), None) if entry else None


def replace_outputs(
    profile: Profile, flow: Flow, ports: Iterable[int], host_ports: Container[int], alias: str | None
) -> Flow:
    """Return the unlabelled ``flow`` with outputs to ``ports`` and no group. ``alias`` applies to ``host_ports``."""
    vlan = profile.get_match_vlan(flow.key.match)
    buckets = []
    for port in sorted(ports):
        if output_actions := build_egress_actions(profile, port, vlan, Scope.CHANNEL):
            buckets.append((*_build_source_rewrite(profile, alias if port in host_ports else None), *output_actions))
    tagging = (action for action in flow.actions[:1] if action.type == SET_SOURCE)
    return flow._replace(actions=(*tagging, *merge_action_lists(buckets)))


def _build_source_rewrite(profile: Profile, alias: str | None) -> tuple[Action, ...]:
    return (Action(SET_IP_SOURCE, alias),) if alias and profile.ip_rewrite else ()


def _build_transit_flow(
    table: Table, in_port: int, label: str, out_port: int, previous: ForwardingEntry | None
) -> Rule:
    if previous and isinstance(existing := previous.rules[0], Flow) and existing.flow_type == FlowType.TUNNEL:
        key = existing.key  # An entry modified in place keeps the flow that its datagrams match.
    else:
        key = build_transit_key(table.profile.table, table.profile.vlan_vid, in_port, get_tunnel_match(label))
    shared = table.desired.get(key)
    actions = _build_link_output(table, out_port)
    return shared if type(shared) is Flow and shared.actions == actions else Flow(key, actions, FlowType.TUNNEL)


def _build_link_output(table: Table, port: int) -> tuple[Action, ...]:
    """Return the actions that output to the link at ``port``, through its fast-failover group if it has one."""
    return (
        _build_protected_output(port)
        if table.profile.failover and make_failover_key(port) in table.desired
        else _build_plain_output(port)
    )


@lru_cache(1 << 12)
def _build_protected_output(port: int) -> tuple[Action, ...]:
    return (Action(GROUP, make_failover_key(port).id),)


def _build_buckets(
    table: Table, stream_key: StreamKey, entry: ForwardingEntry, in_port: int, desired_tree: DesiredTree
) -> tuple[tuple[Action, ...], ...]:
    """Return the actions of each output, sorted by port. An output to a host replaces the label by the group MAC.

    A shared link with hosts may need an output to the ingress port. Without labels, the datagram that crosses such a
    link also serves its hosts.
    """
    labelled = desired_tree.labelled
    rewrite = _build_source_rewrite(table.profile, desired_tree.flow_options.alias)
    buckets = []
    for port, label in entry.branches:
        output_actions = _HAIRPIN_ACTIONS if labelled and port == in_port else _build_link_output(table, port)
        buckets.append((port, (Action(SET_DESTINATION, label), *output_actions) if label else output_actions))
    for port in entry.host_ports or ():
        if port in table.profile.vlan_ports:
            restore = _build_host_output(stream_key.group, port)[:-1] if labelled else ()
            buckets.append(
                (port, (*rewrite, *restore, *build_egress_actions(table.profile, port, stream_key.vlan, Scope.CHANNEL)))
            )
        elif labelled:
            buckets.append((port, rewrite + _build_host_output(stream_key.group, None if port == in_port else port)))
        elif Branch(port, None) not in entry.branches:
            buckets.append((port, rewrite + _build_plain_output(port)))
    buckets.sort()
    return tuple([actions for _, actions in buckets])


@lru_cache(1 << 12)
def _intern_rule_tuple(rule: Rule) -> tuple[Rule, ...]:
    """Return a cached 1-tuple of ``rule``, which all entries that use this transit flow share."""
    return (rule,)


@lru_cache(1 << 15)
def _build_host_output(group: str, port: int | None) -> tuple[Action, ...]:
    return Action(SET_DESTINATION, frames.get_group_mac(group)), *(
        _HAIRPIN_ACTIONS if port is None else _build_plain_output(port)
    )


@lru_cache(1 << 12)
def _build_plain_output(port: int) -> tuple[Action, ...]:
    return (build_output(port),)
