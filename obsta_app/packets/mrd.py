"""Multicast Router Discovery (RFC 4286), by which snooping switches identify router ports."""

import struct
from typing import NamedTuple

from obsta_app.packets import frames, igmp, mld
from obsta_app.packets.frames import MalformedPacket

# By protocol: the All-Snoopers group, and the advertisement and termination types.
_MESSAGE_TYPES = {frames.IGMP: ("224.0.0.106", 0x30, 0x32), frames.ICMPV6: ("ff02::6a", 151, 153)}
# By protocol: the All-Routers group, and the solicitation type.
_SOLICITATIONS = {frames.IGMP: ("224.0.0.2", 0x31), frames.ICMPV6: ("ff02::2", 152)}
_MIN_INTERVAL_SECONDS = 4
_MAX_INTERVAL_SECONDS = 180
# NeighborDeadInterval is three advertisement intervals, including jitter.
_DEAD_INTERVALS = 3 * 1.025


class Advertisement(NamedTuple):
    """The parameters of the advertising querier, which are sent with each general query."""

    query_interval: float
    robustness: int


TERMINATION = Advertisement(0, 0)


def is_solicitation(datagram: frames.Datagram) -> bool:
    """Return whether ``datagram`` is a Multicast Router Solicitation. Raises MalformedPacket."""
    group, solicitation = _SOLICITATIONS.get(datagram.protocol, ("", 0))
    if datagram.destination != group or datagram.payload[:1] != bytes((solicitation,)):
        return False
    _validate_datagram(datagram)
    return True


def _validate_datagram(datagram: frames.Datagram) -> None:
    if len(datagram.payload) < 4 or not datagram.is_complete:
        raise MalformedPacket("truncated")
    if frames.compute_checksum(
        (frames.build_pseudo_header(datagram) if ":" in datagram.source else b"") + datagram.payload
    ):
        raise MalformedPacket("bad_checksum")


def read_hold_time(datagram: frames.Datagram) -> float | None:
    """Return an advertisement's hold time in seconds, 0 for a termination, or else None. Raises MalformedPacket."""
    data, (group, advertisement, termination) = datagram.payload, _MESSAGE_TYPES.get(datagram.protocol, ("", 0, 0))
    if datagram.destination != group or not data or data[0] not in (advertisement, termination):
        return None
    _validate_datagram(datagram)
    return _DEAD_INTERVALS * max(data[1], _MIN_INTERVAL_SECONDS) if data[0] == advertisement else 0.0


def build_message_frame(message: Advertisement, ipv6: bool, ipv4_source: str) -> bytes:
    group, advertisement, termination = _MESSAGE_TYPES[frames.ICMPV6 if ipv6 else frames.IGMP]
    seconds = min(max(round(message.query_interval), _MIN_INTERVAL_SECONDS), _MAX_INTERVAL_SECONDS)
    header_fields = (termination, 0) if message == TERMINATION else (advertisement, seconds)
    body = struct.pack("!BB2xHH", *header_fields, round(message.query_interval), message.robustness)
    return mld.build_message_frame(group, body) if ipv6 else igmp.build_message_frame(ipv4_source, group, body)
