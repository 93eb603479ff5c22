"""The rules with which a *backup node* forwards in place of a failed switch.

When a switch fails, its frames take the bypass of their link. The last switch on that bypass, the point of local repair
(PLR), finds its own port to the failed switch down too. It writes the *link label* into the source MAC, and sends the
frame to the backup node. A single link failure therefore never involves the backup node.

The backup node holds a *backup entry* for each protected stream. It replaces each of the failed switch's outputs to a
link by an *egress path*: a labelled path to that link's far end, which terminates like a bypass. Only backup entries
are per stream. All streams share the other rules.
"""

import zlib
from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import count
from typing import NamedTuple

from obsta_app.addressing.addresses import DirectedLink, StreamKey, SwitchPort
from obsta_app.forwarding.bypass import (
    build_bypass_bucket,
    build_bypass_flows,
    build_label_flow,
    build_resubmit_actions,
    format_bypass_label,
)
from obsta_app.forwarding.render import build_stream_flow_key
from obsta_app.packets import frames
from obsta_app.switches.profile import Profile
from obsta_app.switches.rules import (
    GROUP,
    SET_DESTINATION,
    Action,
    Flow,
    FlowKey,
    FlowType,
    Group,
    Priority,
    Rule,
    build_output,
    make_failover_key,
    make_group_key,
)
from obsta_app.switches.table import Table

# The ingress port for lookups in a backup node. No switch has it, so no host's frame can match a backup entry.
NO_PORT = 0
type SwitchRules = list[tuple[int, Rule]]


class EgressPath(NamedTuple):
    """The ``actions`` with which a backup node sends a frame to a link's far end, and the ``flows`` on the path."""

    actions: tuple[Action, ...]
    flows: SwitchRules


@lru_cache(1 << 14)
def get_link_label(link: DirectedLink) -> str:
    """Return the source MAC that labels frames from ``link`` to the backup node. Its number is even."""
    return format_bypass_label(2 * _compute_checksum(link))


def _compute_checksum(*hops: DirectedLink) -> int:
    """Return a CRC-32 of ``hops``, which is the same on every controller."""
    return zlib.crc32(" ".join(f"{switch}:{port}" for hop in hops for switch, port in hop).encode())


def build_backup_entry_key(profile: Profile, stream_key: StreamKey, link_label: str, label: str | None) -> FlowKey:
    """Return the key of a backup entry. Without ``label`` it matches the group MAC, and so no labelled frame."""
    stream_flow_key = build_stream_flow_key(profile, stream_key, NO_PORT, label)
    match = stream_flow_key.match._replace(eth_dst=label or frames.get_group_mac(stream_key.group), eth_src=link_label)
    return FlowKey(stream_flow_key.table, Priority.BYPASS, match)


def build_backup_entry(key: FlowKey, branches: Sequence[tuple[str | None, EgressPath]]) -> Flow:
    """Return the backup entry that outputs to each egress path in ``branches`` under its label."""
    actions: list[Action] = []
    # An egress path that ends in the backup node itself comes last, since the resubmit may modify the frame.
    for label, egress_path in sorted(branches, key=lambda branch: not branch[1].flows):
        if label:
            actions.append(Action(SET_DESTINATION, label))
        actions += egress_path.actions
    return Flow(key, tuple(actions), FlowType.BACKUP_NODE)


def build_egress_path(tables: Mapping[int, Table], path: Sequence[DirectedLink], link: DirectedLink) -> EgressPath:
    """Return the egress path along ``path`` to the far end of ``link``, under an odd label that is free."""
    if not path:
        return EgressPath(build_resubmit_actions(tables[link.dst_port.switch], link.dst_port.port), [])
    for number in count(_compute_checksum(*path, link)):
        label = format_bypass_label(2 * number + 1)
        flows = build_bypass_flows(tables, link, path, label, FlowType.BACKUP_NODE)
        if all(tables[switch].desired.get(flow.key, flow) == flow for switch, flow in flows):
            break
    return EgressPath(build_bypass_bucket(path, label), flows)


def build_plr_key(tables: Mapping[int, Table], ingress: SwitchPort, label: str) -> FlowKey:
    """Return the key of the PLR's flow for ``label`` at ``ingress``, which overrides the bypass flow."""
    return build_label_flow(tables, ingress, label).key._replace(priority=Priority.LOCAL_REPAIR)


def find_plr_group(table: Table, key: FlowKey) -> Group | None:
    """Return the fast-failover group of the PLR flow ``key``, or None if ``table`` lacks either."""
    flow = table.desired.get(key)
    if not (isinstance(flow, Flow) and flow.actions and flow.actions[0].type == GROUP):
        return None
    group = table.desired.get(make_group_key(flow.actions[0].argument))
    return group if isinstance(group, Group) else None


def find_backup_node_bucket(
    tables: Mapping[int, Table], port: SwitchPort, label: str, path: Sequence[DirectedLink]
) -> tuple[Action, ...]:
    """Return the actions that redirect the frames of ``port`` to the backup node, or () if there is no PLR rule.

    ``path`` follows the bypass up to the PLR, and is empty if the bypass is a parallel link.
    """
    if path:
        ingress = path[-1].dst_port
        group = find_plr_group(tables[ingress.switch], build_plr_key(tables, ingress, label))
        backup_buckets = group.buckets[1:] if group else ()
    else:
        port_group = tables[port.switch].desired.get(make_failover_key(port.port))
        backup_buckets = port_group.buckets[2:] if isinstance(port_group, Group) else ()
    return backup_buckets[0] if backup_buckets else ()


def build_plr_rules(
    tables: Mapping[int, Table],
    link: DirectedLink,
    bypass: Sequence[DirectedLink],
    label: str,
    ingress_path: Sequence[DirectedLink],
) -> SwitchRules:
    """Return the rules that redirect ``bypass`` to the backup node when its last port is down.

    Return an empty list if the PLR has no free group.
    """
    link_label = get_link_label(link)
    plr, last_port = bypass[-1].src_port
    table = tables[plr]
    rules: SwitchRules = []
    if ingress_path:
        arrival = ingress_path[0].dst_port
        resubmit = build_resubmit_actions(tables[arrival.switch], NO_PORT, link_label)
        rules.append((arrival.switch, build_label_flow(tables, arrival, link_label, resubmit, FlowType.BACKUP_NODE)))
        bucket = build_bypass_bucket(ingress_path, link_label)
        watch_port = ingress_path[0].src_port.port
    else:
        bucket = build_resubmit_actions(table, NO_PORT, link_label)
        watch_port = bypass[-2].dst_port.port
    if len(bypass) == 1:
        # A parallel link has no intermediate switch, so the port's own group gets a third bucket.
        port_group = table.desired[make_failover_key(link.src_port.port)]
        assert isinstance(port_group, Group)
        return [
            *rules,
            (plr, Group(port_group.key, (*port_group.buckets[:2], bucket), (*port_group.watch_ports[:2], watch_port))),
        ]
    key = build_plr_key(tables, bypass[-2].dst_port, label)
    existing = find_plr_group(table, key)
    group = existing.key if existing else table.allocate_group_key(2)
    if group is None:
        return []
    rules.append((plr, Group(group, ((build_output(last_port),), bucket), (last_port, watch_port))))
    rules.append((plr, Flow(key, (Action(GROUP, group.id),), FlowType.BACKUP_NODE)))
    return rules
