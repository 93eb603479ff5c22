"""Decodes OpenFlow 1.3 messages into the controller's types. Only infrequent ones use the library's parser."""

import struct
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

from obsta_app.openflow.encoding import METER_FLAGS, POLICER_FLAGS, RECURRING_FLOW_TYPES
from obsta_app.openflow.fields import split_structures, unpack_actions, unpack_match
from obsta_app.openflow.framework import Datapath, ofp, parser
from obsta_app.switches import messages as m
from obsta_app.switches.rules import (
    COOKIE,
    COOKIE_MASK,
    FAILOVER_IDS,
    FOREIGN,
    GO_TO_TABLE,
    GROUP_IDS,
    Action,
    Flow,
    FlowKey,
    Group,
    Meter,
    Rule,
    make_group_key,
    make_meter_key,
)

_MULTIPART_BODY_OFFSET = 16
_PACKET_IN_MATCH_OFFSET = 24
_FLOW_REMOVED_MATCH_OFFSET = 48
# From ofp_flow_stats: table, priority, idle and hard timeout, cookie, packets and bytes.
_FLOW_STATS = struct.Struct("!2xB9xHHH6xQQQ")
# From ofp_port_stats: port number, rx and tx packets, rx and tx bytes, tx drops, and rx and tx errors.
_PORT_STATS = struct.Struct("!I4xQQQQ8xQQQ40x")
# The value of a counter that the switch does not support.
_UNSUPPORTED_COUNTER = 2**64 - 1
_COOKIE_PREFIX = COOKIE.to_bytes(8, "big")[:2]
_METER_WITH_ONE_BAND = struct.Struct("!12xII4x")
_FLOW_REMOVED = struct.Struct("!8xQHBB")


def parse_message(data: bytes) -> Any:
    """Parse the complete message ``data`` with the library."""
    return parser.msg_parser(Datapath, data[0], data[1], len(data), int.from_bytes(data[4:8], "big"), data)


def parse_multipart_body(data: bytes) -> list[Any]:
    """Return the entries of the multipart reply segment ``data``, parsed with the library."""
    body = parse_message(data).body
    return body if isinstance(body, list) else [body]


def decode_packet_in(data: bytes) -> m.PacketIn:
    match_end = _PACKET_IN_MATCH_OFFSET + (
        (data[_PACKET_IN_MATCH_OFFSET + 2] << 8 | data[_PACKET_IN_MATCH_OFFSET + 3]) + 7 & ~7
    )
    flow_type = data[23] if data[16:18] == _COOKIE_PREFIX else None
    return m.PacketIn(_decode_in_port(data[_PACKET_IN_MATCH_OFFSET:match_end]), data[match_end + 2 :], flow_type)


@lru_cache(1 << 12)
def _decode_in_port(match: bytes) -> int:
    return unpack_match(match, 0)[0].in_port or 0


def decode_flow_removed(data: bytes) -> m.FlowRemoved | None:
    cookie, priority, reason, table = _FLOW_REMOVED.unpack_from(data)
    key = FlowKey(table, priority, unpack_match(data, _FLOW_REMOVED_MATCH_OFFSET)[0])
    return m.FlowRemoved(key, reason == ofp.OFPRR_IDLE_TIMEOUT) if cookie & COOKIE_MASK == COOKIE else None


def decode_port_status(data: bytes) -> m.PortState | m.PortDeleted | None:
    message = parse_message(data)
    if not _is_port(message.desc.port_no):
        return None
    return m.PortDeleted(message.desc.port_no) if message.reason == ofp.OFPPR_DELETE else _decode_port(message.desc)


def decode_error(data: bytes) -> m.ErrorMessage:
    xid, error_type, code = struct.unpack_from("!4xIHH", data)
    name = "" if error_type == ofp.OFPET_EXPERIMENTER else ofp.ofp_error_code_to_str(error_type, code)
    return m.ErrorMessage(
        xid, name.partition("(")[0] if name.startswith("OFP") else f"error type {error_type}, code {code}"
    )


def decode_generation(data: bytes) -> int:
    """Return the generation id of the role reply ``data``."""
    return int.from_bytes(data[16:24], "big")


def decode_handshake_reply(data: bytes) -> list[Any]:
    """Return the entries of ``data``; for table features, only the ids of the tables that support stream entries."""
    if data[9] != ofp.OFPMP_TABLE_FEATURES:
        return parse_multipart_body(data)
    return [table[2] for table in split_structures(data[_MULTIPART_BODY_OFFSET:], 0) if _supports_streams(table)]


def _supports_streams(table: bytes) -> bool:
    """Return whether ``table`` has capacity, matches the port and wildcardable IPv4 addresses, and can output."""
    properties, offset = {}, 64
    while offset + 4 <= len(table):
        property_type, length = struct.unpack_from("!HH", table, offset)
        properties[property_type], offset = table[offset + 4 : offset + length], offset + max(8, length + 7 & ~7)
    matches, wildcards = (
        _decode_basic_fields(properties.get(property_type, b""))
        for property_type in (ofp.OFPTFPT_MATCH, ofp.OFPTFPT_WILDCARDS)
    )
    actions = properties.get(ofp.OFPTFPT_APPLY_ACTIONS, b"")
    can_output = any(
        actions[offset : offset + 2] == b"\0\0" and actions[offset + 3] for offset in range(0, len(actions) - 3, 4)
    )
    return any(table[60:64]) and can_output and {0, 5, 11, 12} <= matches and {11, 12} <= wildcards


@lru_cache(16)
def _decode_basic_fields(data: bytes) -> frozenset[int]:
    return frozenset(
        data[offset + 2] >> 1 for offset in range(0, len(data) - 3, 4) if data[offset : offset + 2] == b"\x80\0"
    )


def _is_port(number: int) -> bool:
    return number <= ofp.OFPP_MAX or number == ofp.OFPP_LOCAL


def build_connected_event(bodies: list[list[Any]]) -> m.Connected:
    """Build the event from the reply ``bodies``. A rejected request has an empty body, and disables its feature."""
    descriptions, ports, groups, meters, tables = bodies
    texts = [
        _decode_string(getattr(descriptions[0], name)) if descriptions else ""
        for name in ("mfr_desc", "hw_desc", "sw_desc")
    ]
    replicates = groups and groups[0].types & 1 << ofp.OFPGT_ALL
    limits_rate = (
        meters and meters[0].band_types & 1 << ofp.OFPMBT_DROP and meters[0].capabilities & METER_FLAGS == METER_FLAGS
    )
    return m.Connected(
        texts[0],
        texts[1],
        texts[2],
        max_groups=groups[0].max_groups[ofp.OFPGT_ALL] if replicates else 0,
        buckets_rewrite=bool(replicates and groups[0].actions[ofp.OFPGT_ALL] & 1 << ofp.OFPAT_SET_FIELD),
        max_meters=meters[0].max_meter if limits_rate else 0,
        ports=tuple(_decode_port(port) for port in ports if _is_port(port.port_no)),
        supports_failover=bool(groups and groups[0].types & 1 << ofp.OFPGT_FF),
        stream_tables=tuple(tables),
        has_meter_stats=bool(meters and meters[0].capabilities & ofp.OFPMF_STATS),
    )


def decode_port_counters(data: bytes) -> Iterator[tuple[int, m.PortCounters]]:
    for port, *counts in _PORT_STATS.iter_unpack(data[_MULTIPART_BODY_OFFSET:]):
        received, sent, received_bytes, sent_bytes, dropped, receive_errors, send_errors = counts
        errors = receive_errors % _UNSUPPORTED_COUNTER + send_errors % _UNSUPPORTED_COUNTER
        rx_bytes = None if received_bytes == _UNSUPPORTED_COUNTER else received_bytes
        yield port, m.PortCounters(sent + dropped % _UNSUPPORTED_COUNTER, received, sent_bytes, rx_bytes, errors)


def decode_meter_drops(data: bytes) -> Iterator[tuple[int, int]]:
    """Yield the id and the drop count of each meter whose first band has dropped packets."""
    for item in split_structures(data[_MULTIPART_BODY_OFFSET:], 4):
        if dropped := int.from_bytes(item[40:48], "big") % _UNSUPPORTED_COUNTER:
            yield int.from_bytes(item[:4], "big"), dropped


def decode_flow_counters(data: bytes) -> Iterator[tuple[FlowKey, int, int]]:
    """Yield the key, packet count and byte count of each flow in the reply segment ``data``."""
    for item in split_structures(data[_MULTIPART_BODY_OFFSET:], 0):
        table, priority, _, _, _, packet_count, byte_count = _FLOW_STATS.unpack_from(item)
        match_end = _FLOW_STATS.size + (item[_FLOW_STATS.size + 2] << 8 | item[_FLOW_STATS.size + 3])
        yield _decode_flow_key(table, priority, item[_FLOW_STATS.size : match_end]), packet_count, byte_count


@lru_cache(1 << 12)
def _decode_flow_key(table: int, priority: int, match: bytes) -> FlowKey:
    return FlowKey(table, priority, unpack_match(match, 0)[0])


def decode_rules(data: bytes, meters: range) -> Iterator[Rule]:
    """Return our rules in the flow, group or meter reply segment ``data``. ``meters`` is the range of our meter ids."""
    multipart_type = data[8] << 8 | data[9]
    entries = split_structures(data[_MULTIPART_BODY_OFFSET:], 0)
    if multipart_type == ofp.OFPMP_METER_CONFIG:
        return (meter for item in entries if (meter := _decode_meter(item)).key.id in meters)
    return filter(None, map(_decode_flow_with_cache if multipart_type == ofp.OFPMP_FLOW else _decode_group, entries))


def _decode_flow_with_cache(data: bytes) -> Flow | None:
    if data[31] in RECURRING_FLOW_TYPES:  # With duration and counters zeroed, it is identical on most switches.
        return _decode_recurring_flow(data[:4] + bytes(8) + data[12:32] + bytes(16) + data[48:])
    return _decode_flow(data)


def _decode_flow(data: bytes) -> Flow | None:
    table, priority, idle_timeout, hard_timeout, cookie, _, _ = _FLOW_STATS.unpack_from(data)
    if cookie & COOKIE_MASK != COOKIE:
        return None
    match, end = unpack_match(data, _FLOW_STATS.size)
    actions: tuple[Action, ...] = (Action(FOREIGN, "hard timeout"),) if hard_timeout else ()
    meter = None
    for instruction in split_structures(data[end:], 2):
        if instruction[:2] == b"\0\4":
            actions += unpack_actions(instruction[8:])
        elif instruction[:2] == b"\0\6":
            meter = int.from_bytes(instruction[4:8], "big")
        elif instruction[:2] == b"\0\1":
            actions += (Action(GO_TO_TABLE, instruction[4]),)
        else:
            actions += (Action(FOREIGN, instruction),)
    return Flow(FlowKey(table, priority, match), actions, cookie & ~COOKIE_MASK, idle_timeout, meter)


_decode_recurring_flow = lru_cache(1 << 12)(_decode_flow)


def _decode_group(data: bytes) -> Group | None:
    group_id = int.from_bytes(data[4:8], "big")
    if group_id not in GROUP_IDS and group_id not in FAILOVER_IDS:
        return None
    if data[2] not in (ofp.OFPGT_ALL, ofp.OFPGT_FF):
        return Group(make_group_key(group_id), ((Action(FOREIGN, "type"),),))
    buckets = split_structures(data[8:], 0)
    watch_ports = tuple(int.from_bytes(bucket[4:8], "big") for bucket in buckets) if data[2] == ofp.OFPGT_FF else ()
    return Group(make_group_key(group_id), tuple([unpack_actions(bucket[16:]) for bucket in buckets]), watch_ports)


@lru_cache(1 << 12)
def _decode_meter(data: bytes) -> Meter:
    all_flags, meter_id = struct.unpack_from("!2xHI", data)
    flags = all_flags & (METER_FLAGS | POLICER_FLAGS)
    if len(data) != _METER_WITH_ONE_BAND.size or flags not in (METER_FLAGS, POLICER_FLAGS):
        return Meter(make_meter_key(meter_id), 0, 0)
    rate, burst = _METER_WITH_ONE_BAND.unpack(data)
    return Meter(make_meter_key(meter_id), rate, burst, flags == POLICER_FLAGS)


def _decode_port(port: Any) -> m.PortState:
    up = not (port.config & ofp.OFPPC_PORT_DOWN or port.state & ofp.OFPPS_LINK_DOWN)
    live = bool(port.state & ofp.OFPPS_LIVE)
    return m.PortState(port.port_no, _decode_string(port.name), up, port.curr_speed, live, port.hw_addr, carrier=up)


def _decode_string(data: bytes) -> str:
    """Decode ``data`` up to the first NUL, after which HP switches leave garbage."""
    return bytes(data).partition(b"\0")[0].decode("utf-8", "replace")
