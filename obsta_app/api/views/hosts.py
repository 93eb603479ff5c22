"""Views of memberships, senders and the delivery status of receivers."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from obsta_app.addressing.addresses import StaticEntry, StreamKey, SwitchPort
from obsta_app.analysis.explain import Explanation
from obsta_app.api.views import protection
from obsta_app.api.views.basics import Json, render_port
from obsta_app.controller.core import Controller
from obsta_app.scheduling.cooperative import CooperativeIterator

_MAX_HOSTS = 20


class MemberKey(NamedTuple):
    """Identifies a membership of a port. ``static`` is None if IGMP or MLD has reported it."""

    group: str
    vlan: int | None
    static: StaticEntry | None


def group_memberships_by_port(
    controller: Controller, yield_periodically: CooperativeIterator, group_filter: str | None
) -> dict[SwitchPort, list[MemberKey]]:
    """Return the memberships of each port, limited to the group ``group_filter`` unless that is None."""
    keys_by_port: dict[SwitchPort, list[MemberKey]] = defaultdict(list)
    for domain, lan in list(controller.memberships.lans.items()):
        for group in yield_periodically([group_filter] if group_filter else lan.querier.groups):
            key = MemberKey(group, domain.vlan, None)
            for port in lan.querier.get_members(group):
                keys_by_port[port].append(key)
    for static in yield_periodically(controller.memberships.static_members):
        if group_filter in (None, static.group):
            keys_by_port[static.endpoint].append(MemberKey(static.group, static.vlan, static))
    return keys_by_port


def render_membership(controller: Controller, port: SwitchPort, key: MemberKey, now: float) -> Json | None:
    group, vlan, static = key
    if static:
        exclude = not static.source
        sources = [static.source] if static.source else []
        version = None
        expires = None
    elif (record := controller.memberships.get_membership(port, group, vlan)) is None:
        return None
    else:
        exclude = record.exclude
        sources = sorted(record.filter[1])
        version = record.get_compatibility_mode(now) - (":" in group)
        expires = max(0.0, (record.group_timer if exclude else max(record.sources.values())) - now)
    mode = "exclude" if exclude else "include"
    details = {"mode": mode, "sources": sources, "igmp_version": version, "expires_in": expires, "static": bool(static)}
    name = controller.names.get_channel_name(group, sources[0] if sources and not exclude else None)
    details["port_name"] = controller.names.get_interface_name(port)
    return {**render_port(port), "name": name, "group": group, "vlan": vlan or controller.config.vlan, **details}


def iterate_senders(controller: Controller) -> Iterator[tuple[SwitchPort, StreamKey, str]]:
    """Yield each sender's port, stream key and state: ``active``, ``port_down``, or the reason why it is blocked."""
    for stream_key, stream in controller.streams.all.items():
        if stream.sender:
            yield stream.sender, stream_key, "active"
    for stream_key, port in controller.senders.statics.items():
        if stream_key not in controller.streams.all or controller.streams.all[stream_key].sender != port:
            yield port, stream_key, "port_down"
    for port, blocks in controller.senders.blocks.items():
        yield from ((port, stream_key, block.reason) for stream_key, block in blocks.items())


def render_sender(controller: Controller, port: SwitchPort, stream_key: StreamKey, state: str) -> Json:
    is_static = controller.senders.statics.get(stream_key) == port
    return {
        **render_port(port),
        **stream_key._asdict(),
        "vlan": stream_key.vlan or controller.config.vlan,
        "state": state,
        "static": is_static,
    }


def render_receiver(controller: Controller, port: SwitchPort) -> Json:
    hosts = controller.host_locations.get_addresses(port)[-_MAX_HOSTS:]
    return {**render_port(port), "port_name": controller.names.get_interface_name(port), "hosts": hosts}


def render_explanation(item: Explanation, now: float) -> Json:
    waits = [
        {
            "for": wait.reason,
            "waited": now - wait.since,
            "remaining": max(0.0, wait.until - now) if wait.until < math.inf else None,
        }
        for wait in item.waits
    ]
    return {**item._asdict(), "waits": waits}


def render_path(controller: Controller, group: str, status: Explanation, switch: int) -> Json:
    """Return the hops to ``switch`` of the stream that ``status`` describes, and its node protection on them."""
    vlan = controller.config.normalize_vlan(status.vlan)
    for stream in controller.streams.by_group.get(group, ()):
        if status.source == (stream.alias or stream.key.source) and stream.key.vlan == vlan and not stream.is_muted:
            hops = stream.installed_tree.get_path(switch)
            return {
                "path": [{"from": render_port(hop.src_port), "to": render_port(hop.dst_port)} for hop in hops],
                "node_protection": protection.render_stream_protection(
                    controller, stream, (hop.src_port.switch for hop in hops)
                ),
            }
    return {"path": [], "node_protection": []}
