"""Parser for PIM Hello and Assert messages (RFC 7761, 4.9.2 and 4.9.6)."""

import math
import struct
from typing import NamedTuple

from obsta_app.addressing.addresses import address_to_int, is_host_address, unpack_address
from obsta_app.packets import frames
from obsta_app.packets.frames import MalformedPacket

ALL_ROUTERS = ("224.0.0.13", "ff02::d")
_HELLO = 0x20
_HOLD_TIME_OPTION = 1
_DEFAULT_HOLD_TIME_SECONDS = 105
_INFINITE_HOLD_TIME = 0xFFFF
_ASSERT = 0x25
_ASSERT_CANCEL_METRIC = b"\xff" * 8


class AssertMetric(NamedTuple):
    """The lowest wins. ``route_metric`` has RPT bit, preference and metric; ``tie_breaker`` is the negated address."""

    route_metric: bytes
    tie_breaker: int


class Assert(NamedTuple):
    """A parsed Assert message. ``source`` is None unless it is a host address."""

    group: str
    source: str | None
    metric: AssertMetric


def read_assert(datagram: frames.Datagram) -> Assert | None:
    """Return the Assert in ``datagram``, or None for an AssertCancel or any other message. Raises MalformedPacket."""
    address_size = 16 if ":" in datagram.source else 4
    if not _is_message_type(_ASSERT, datagram, 18 + 2 * address_size):
        return None
    group, source, route_metric = struct.unpack_from(f"!8x{address_size}s2x{address_size}s8s", datagram.payload)
    if route_metric == _ASSERT_CANCEL_METRIC:
        return None
    address = unpack_address(source)
    metric = AssertMetric(route_metric, -address_to_int(datagram.source))
    return Assert(unpack_address(group), address if is_host_address(address) else None, metric)


def _is_message_type(message_type: int, datagram: frames.Datagram, min_length: int) -> bool:
    """Return whether ``datagram`` is a PIM message of ``message_type``. Raises MalformedPacket if it is invalid."""
    data = datagram.payload
    if datagram.protocol != frames.PIM or datagram.destination not in ALL_ROUTERS or data[:1] != bytes((message_type,)):
        return False
    if len(data) < min_length or not datagram.is_complete:
        raise MalformedPacket("truncated")
    if frames.compute_checksum((frames.build_pseudo_header(datagram) if ":" in datagram.source else b"") + data):
        raise MalformedPacket("bad_checksum")
    return True


def read_hold_time(datagram: frames.Datagram) -> float | None:
    """Return the Holdtime in seconds if ``datagram`` is a Hello, or else None. Raises MalformedPacket."""
    if not _is_message_type(_HELLO, datagram, 4):
        return None
    data = datagram.payload
    offset, seconds = 4, _DEFAULT_HOLD_TIME_SECONDS
    while offset + 4 <= len(data):
        option, length = struct.unpack_from("!HH", data, offset)
        offset += 4 + length
        if offset > len(data):
            raise MalformedPacket("truncated")
        if (option, length) == (_HOLD_TIME_OPTION, 2):
            seconds = int.from_bytes(data[offset - 2 : offset], "big")
    return math.inf if seconds == _INFINITE_HOLD_TIME else seconds
