"""IGMP wire format (RFC 1112, 2236, 3376). Older reports are parsed into the equivalent version 3 record."""

import struct
import sys
from enum import IntEnum
from typing import NamedTuple

from obsta_app.addressing.addresses import pack_address, unpack_address
from obsta_app.packets import frames
from obsta_app.packets.frames import MalformedPacket

GENERAL_QUERY_GROUP = "0.0.0.0"
ALL_SYSTEMS = "224.0.0.1"
_ALL_ROUTERS = "224.0.0.2"
_ALL_V3_ROUTERS = "224.0.0.22"
# The number that fits into one Ethernet frame, for IGMP and MLD.
MAX_QUERY_SOURCES = 88

_QUERY = 0x11
_V1_REPORT = 0x12
_V2_REPORT = 0x16
_LEAVE = 0x17
_V3_REPORT = 0x22
MESSAGE_TYPES = _QUERY, _V1_REPORT, _V2_REPORT, _LEAVE, _V3_REPORT
_ROUTER_ALERT = b"\x94\x04\0\0"


class RecordType(IntEnum):
    """The Record Type of a group record (RFC 3376, 4.2.12)."""

    IS_IN = 1
    IS_EX = 2
    TO_IN = 3
    TO_EX = 4
    ALLOW = 5
    BLOCK = 6


class GroupRecord(NamedTuple):
    """One group record of a membership report."""

    record_type: RecordType
    group: str
    sources: tuple[str, ...] = ()


class Report(NamedTuple):
    """A membership report or a leave. ``version`` is IGMP's number, also for MLD."""

    version: int
    records: tuple[GroupRecord, ...]
    ipv6: bool = False

    @property
    def name(self) -> str:
        is_leave = self.version == 2 and self.records[0].record_type is RecordType.TO_IN
        return f"{_format_version(self)}_{'done' if is_leave and self.ipv6 else 'leave' if is_leave else 'report'}"


class Query(NamedTuple):
    """A membership query. ``suppress`` is the S flag, and ``max_response`` and ``interval`` are in seconds."""

    version: int
    group: str
    max_response: float
    sources: tuple[str, ...] = ()
    suppress: bool = False
    robustness: int = 0
    interval: float = 0
    ipv6: bool = False

    @property
    def name(self) -> str:
        return f"{_format_version(self)}_query"


def _format_version(message: Report | Query) -> str:
    return f"mld{message.version - 1}" if message.ipv6 else f"v{message.version}"


def is_igmp(packet: bytes) -> bool:
    """Return whether the IPv4 ``packet`` is IGMP, without validating it. DVMRP and mtrace are excluded."""
    if packet[9:10] != b"\2":
        return False
    offset = 4 * (packet[0] & 0xF)
    return offset >= len(packet) or packet[offset] in MESSAGE_TYPES


def parse_message(datagram: frames.Datagram) -> Report | Query:
    """Return the IGMP message in ``datagram``. Raises MalformedPacket."""
    data = datagram.payload
    if len(data) < 8 or not datagram.is_complete:
        raise MalformedPacket("truncated")
    if frames.compute_checksum(data):
        raise MalformedPacket("bad_checksum")
    if data[0] == _QUERY:
        return _parse_query(data)
    if data[0] == _V3_REPORT:
        return Report(3, read_records(data, 4))
    if data[0] not in (_V1_REPORT, _V2_REPORT, _LEAVE):
        raise MalformedPacket("unknown_type")
    record = GroupRecord(RecordType.TO_IN if data[0] == _LEAVE else RecordType.IS_EX, read_group(data[4:8]))
    return Report(1 if data[0] == _V1_REPORT else 2, (record,))


def _parse_query(data: bytes) -> Query:
    group = read_group(data[4:8]) if any(data[4:8]) else GENERAL_QUERY_GROUP
    if len(data) == 8:
        return Query(2, group, data[1] / 10) if data[1] else Query(1, GENERAL_QUERY_GROUP, 10.0)
    return Query(3, group, decode_time_code(data[1]) / 10, *read_query_tail(data, 8, 4))


def build_query_frame(query: Query, querier: str) -> bytes:
    """Return ``query`` as a version 3 query frame from ``querier``, which older hosts also accept.

    Some hosts accept the source 0.0.0.0 only in a datagram to a link-local group. So a group-specific query from that
    address goes to all systems, which RFC 3376, 4.1.12 requires hosts to accept.
    """
    body = struct.pack(
        "!BBxx4s", _QUERY, encode_time_code(query.max_response * 10), pack_address(query.group)
    ) + encode_query_tail(query)
    return build_message_frame(
        querier, ALL_SYSTEMS if GENERAL_QUERY_GROUP in (query.group, querier) else query.group, body
    )


def build_report_frame(report: Report, reporter: str) -> bytes:
    if report.version == 3:
        return build_message_frame(reporter, _ALL_V3_ROUTERS, bytes((_V3_REPORT, 0, 0, 0)) + encode_records(report))
    record_type, group, _ = report.records[0]
    code = _LEAVE if record_type is RecordType.TO_IN else _V1_REPORT if report.version == 1 else _V2_REPORT
    return build_message_frame(
        reporter, _ALL_ROUTERS if code == _LEAVE else group, struct.pack("!B3x4s", code, pack_address(group))
    )


def build_message_frame(source: str, destination: str, body: bytes) -> bytes:
    header = struct.pack(
        "!BBH4xBBxx4s4s", 0x46, 0xC0, 24 + len(body), 1, frames.IGMP, pack_address(source), pack_address(destination)
    )
    packet = _insert_checksum(header + _ROUTER_ALERT, 10) + _insert_checksum(body, 2)
    return frames.build_frame(frames.get_group_mac(destination), frames.CONTROLLER_MAC, frames.IPV4, packet)


def _insert_checksum(data: bytes, offset: int) -> bytes:
    return data[:offset] + frames.compute_checksum(data).to_bytes(2, "big") + data[offset + 2 :]


# Shared with MLD, which has the same fields with larger addresses.


def read_group(data: bytes) -> str:
    if data[0] != 0xFF if len(data) == 16 else data[0] >> 4 != 0xE:
        raise MalformedPacket("not_a_group")
    return sys.intern(unpack_address(data))  # All its memberships share one string.


def read_query_tail(data: bytes, start: int, address_size: int) -> tuple[tuple[str, ...], bool, int, int]:
    """Return the sources, the S flag, the QRV and the query interval at offset ``start`` of ``data``."""
    if len(data) < start + 4:
        raise MalformedPacket("truncated")
    flags, interval, count = struct.unpack_from("!BBH", data, start)
    return _read_addresses(data, start + 4, count, address_size), bool(flags & 8), flags & 7, decode_time_code(interval)


def encode_query_tail(query: Query) -> bytes:
    tail = struct.pack(
        "!BBH", query.suppress << 3 | query.robustness, encode_time_code(query.interval), len(query.sources)
    )
    return tail + b"".join(map(pack_address, query.sources))


def read_records(data: bytes, address_size: int) -> tuple[GroupRecord, ...]:
    records, offset = [], 8
    for _ in range(int.from_bytes(data[6:8], "big")):
        if offset + 4 + address_size > len(data):
            raise MalformedPacket("truncated")
        record_type, auxiliary, count = struct.unpack_from("!BBH", data, offset)
        end = offset + 4 + address_size * (1 + count) + 4 * auxiliary
        if end > len(data):
            raise MalformedPacket("truncated")
        if RecordType.IS_IN <= record_type <= RecordType.BLOCK:  # Unknown records are skipped (RFC 3376, 4.2.12).
            group = read_group(data[offset + 4 : offset + 4 + address_size])
            records.append(
                GroupRecord(
                    RecordType(record_type),
                    group,
                    _read_addresses(data, offset + 4 + address_size, count, address_size),
                )
            )
        offset = end
    return tuple(records)


def encode_records(report: Report) -> bytes:
    records = (
        struct.pack("!BxH", record_type, len(sources)) + b"".join(map(pack_address, (group, *sources)))
        for record_type, group, sources in report.records
    )
    return struct.pack("!2xH", len(report.records)) + b"".join(records)


def decode_time_code(code: int, mantissa_bits: int = 4) -> int:
    """Return the value of ``code``: floating-point if its top bit is set (RFC 3376, 4.1.1; RFC 3810, 5.1.3)."""
    implicit_bit = 1 << mantissa_bits
    return code if code < 8 * implicit_bit else (code % implicit_bit + implicit_bit) << (code >> mantissa_bits & 7) + 3


def encode_time_code(value: float, mantissa_bits: int = 4) -> int:
    implicit_bit = 1 << mantissa_bits
    rounded = min(round(value), decode_time_code(16 * implicit_bit - 1, mantissa_bits))
    exponent = rounded.bit_length() - mantissa_bits - 4
    return (
        rounded
        if rounded < 8 * implicit_bit
        else (8 + exponent) * implicit_bit + (rounded >> exponent + 3) % implicit_bit
    )


def _read_addresses(data: bytes, start: int, count: int, address_size: int) -> tuple[str, ...]:
    if start + address_size * count > len(data):
        raise MalformedPacket("truncated")
    return tuple(
        unpack_address(data[offset : offset + address_size])
        for offset in range(start, start + address_size * count, address_size)
    )
