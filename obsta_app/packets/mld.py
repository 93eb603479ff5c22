"""MLD wire format (RFC 2710, 3810), parsed into IGMP's types. MLDv1 maps to version 2, and MLDv2 to version 3."""

import struct

from obsta_app.addressing.addresses import pack_address
from obsta_app.packets import frames, igmp
from obsta_app.packets.frames import MalformedPacket
from obsta_app.packets.igmp import GENERAL_QUERY_GROUP, GroupRecord, Query, RecordType, Report

# Hosts accept queries only from a link-local address. This is the highest, so it loses every querier election.
CONTROLLER_ADDRESS = "fe80::ffff:ffff:ffff:ffff"

_QUERY = 130
_V1_REPORT = 131
_DONE = 132
_V2_REPORT = 143
MESSAGE_TYPES = _QUERY, _V1_REPORT, _DONE, _V2_REPORT
_ALL_NODES = "ff02::1"
_ALL_ROUTERS = "ff02::2"
_ALL_MLD_ROUTERS = "ff02::16"
_ROUTER_ALERT = bytes((frames.ICMPV6, 0, 5, 2, 0, 0, 1, 0))
_ADDRESS_BYTES = 16
_MANTISSA_BITS = 12


def is_mld(packet: bytes) -> bool:
    """Return whether the IPv6 ``packet`` has MLD after its header or hop-by-hop options, without validating it."""
    hop_by_hop = packet[6:7] == b"\0" and len(packet) > 41
    protocol, offset = (packet[40], 48 + 8 * packet[41]) if hop_by_hop else (int.from_bytes(packet[6:7], "big"), 40)
    return protocol == frames.ICMPV6 and offset < len(packet) and packet[offset] in MESSAGE_TYPES


def parse_message(datagram: frames.Datagram) -> Report | Query:
    """Return the MLD message in ``datagram``. Raises MalformedPacket."""
    data = datagram.payload
    if not datagram.is_complete or len(data) < (8 if data[:1] == bytes((_V2_REPORT,)) else 24):
        raise MalformedPacket("truncated")
    if frames.compute_checksum(frames.build_pseudo_header(datagram) + data):
        raise MalformedPacket("bad_checksum")
    if data[0] not in MESSAGE_TYPES:
        raise MalformedPacket("unknown_type")
    # A host that has no address yet reports from the unspecified one (RFC 3590).
    if not datagram.source.startswith("fe80:") and (datagram.source != "::" or data[0] == _QUERY):
        raise MalformedPacket("bad_address")
    if data[0] == _QUERY and datagram.hop_limit != 1:  # It may have come through a router (RFC 3810, 5).
        raise MalformedPacket("bad_hop_limit")
    if data[0] == _QUERY:
        return _parse_query(data)
    if data[0] == _V2_REPORT:
        return Report(3, igmp.read_records(data, _ADDRESS_BYTES), True)
    return Report(
        2, (GroupRecord(RecordType.TO_IN if data[0] == _DONE else RecordType.IS_EX, igmp.read_group(data[8:24])),), True
    )


def _parse_query(data: bytes) -> Query:
    group, code = (
        igmp.read_group(data[8:24]) if any(data[8:24]) else GENERAL_QUERY_GROUP,
        int.from_bytes(data[4:6], "big"),
    )
    if len(data) == 24:
        return Query(2, group, code / 1000, ipv6=True)
    return Query(
        3,
        group,
        igmp.decode_time_code(code, _MANTISSA_BITS) / 1000,
        *igmp.read_query_tail(data, 24, _ADDRESS_BYTES),
        True,
    )


def build_query_frame(query: Query) -> bytes:
    """Return ``query`` as an MLDv2 query frame, which MLDv1 hosts also accept."""
    group = bytes(_ADDRESS_BYTES) if query.group == GENERAL_QUERY_GROUP else pack_address(query.group)
    body = struct.pack("!B3xH2x16s", _QUERY, igmp.encode_time_code(query.max_response * 1000, _MANTISSA_BITS), group)
    return build_message_frame(
        _ALL_NODES if query.group == GENERAL_QUERY_GROUP else query.group, body + igmp.encode_query_tail(query)
    )


def build_report_frame(report: Report) -> bytes:
    if report.version == 3:
        return build_message_frame(_ALL_MLD_ROUTERS, bytes((_V2_REPORT, 0, 0, 0)) + igmp.encode_records(report))
    record_type, group, _ = report.records[0]
    is_done = record_type is RecordType.TO_IN
    return build_message_frame(
        _ALL_ROUTERS if is_done else group,
        struct.pack("!B7x16s", _DONE if is_done else _V1_REPORT, pack_address(group)),
    )


def build_message_frame(destination: str, body: bytes) -> bytes:
    pseudo_header = frames.build_pseudo_header(
        frames.Datagram(CONTROLLER_ADDRESS, destination, frames.ICMPV6, body, True)
    )
    body = body[:2] + frames.compute_checksum(pseudo_header + body).to_bytes(2, "big") + body[4:]
    header = struct.pack(
        "!IHBB16s16s",
        6 << 28,
        len(_ROUTER_ALERT + body),
        0,
        1,
        pack_address(CONTROLLER_ADDRESS),
        pack_address(destination),
    )
    return frames.build_frame(
        frames.get_group_mac(destination), frames.CONTROLLER_MAC, frames.IPV6, header + _ROUTER_ALERT + body
    )
