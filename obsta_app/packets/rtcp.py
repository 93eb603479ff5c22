"""Recognises RTCP (RFC 3550), which an RTP stream's receivers send to its group from their own addresses."""

from socket import IPPROTO_UDP

from obsta_app.packets.frames import Datagram

_UDP_HEADER_BYTES = 8
_RTP_VERSION = 2
# RTP's marker bit and payload type never take these values (RFC 5761, 4).
_PACKET_TYPES = range(192, 224)


def is_report(datagram: Datagram) -> bool:
    header = datagram.payload[_UDP_HEADER_BYTES : _UDP_HEADER_BYTES + 2]
    is_udp = datagram.protocol == IPPROTO_UDP
    return is_udp and len(header) == 2 and header[0] >> 6 == _RTP_VERSION and header[1] in _PACKET_TYPES
