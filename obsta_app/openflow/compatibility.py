"""Detects incompatible switches and apps from their OpenFlow messages."""

import struct

from obsta_app.openflow.fields import split_structures
from obsta_app.openflow.framework import ofp

_HEADER_SIZE = 8
_VERSION_BITMAP = 1
_PACKET_OUT = struct.Struct("!8x8xH6x")
_FLOODING_PORTS = ofp.OFPP_FLOOD, ofp.OFPP_ALL


def get_unsupported_versions(hello: bytes) -> str | None:
    """Return the OpenFlow versions that ``hello`` offers, such as ``1.0``, or None if they include 1.3."""
    offered = list(range(1, hello[0] + 1)) if hello[0] >= ofp.OFP_VERSION else [hello[0]]
    element = hello[_HEADER_SIZE:]
    if len(element) >= 8 and int.from_bytes(element[:2], "big") == _VERSION_BITMAP:
        bitmap = int.from_bytes(element[4:8], "big")
        offered = [version for version in range(1, 32) if bitmap >> version & 1]
    return None if ofp.OFP_VERSION in offered else " and ".join(f"1.{version - 1}" for version in offered)


def is_flooding_packet_out(message: bytes) -> bool:
    """Return whether ``message`` is a packet-out to OFPP_FLOOD or OFPP_ALL."""
    if len(message) < _PACKET_OUT.size or message[1] != ofp.OFPT_PACKET_OUT:
        return False
    (length,) = _PACKET_OUT.unpack_from(message)
    try:
        actions = split_structures(message[_PACKET_OUT.size : _PACKET_OUT.size + length], 2)
    except ValueError, IndexError:
        return False
    outputs = (action for action in actions if int.from_bytes(action[:2], "big") == ofp.OFPAT_OUTPUT)
    return any(int.from_bytes(action[4:8], "big") in _FLOODING_PORTS for action in outputs)
