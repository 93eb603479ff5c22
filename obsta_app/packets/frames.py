"""Ethernet and IP headers. Addresses are strings, as in the OpenFlow libraries."""

import struct
from socket import inet_ntoa
from typing import NamedTuple

from obsta_app.addressing.addresses import address_to_int, pack_address, unpack_address

IPV4 = 0x0800
ARP = 0x0806
VLAN = 0x8100
LLDP = 0x88CC
IPV6 = 0x86DD
PROVIDER_VLAN = 0x88A8
_OUTER_TAGS = VLAN, PROVIDER_VLAN, 0x9100
IGMP = 2
ICMPV6 = 58
PIM = 103
BROADCAST = "ff:ff:ff:ff:ff:ff"
STP = "01:80:c2:00:00:00"
_OPTION_HEADERS = (0, 43, 60)
_FRAGMENT = 44
# The source of the controller's own frames; locally administered.
CONTROLLER_MAC = "02:0b:58:00:00:01"
# The source of advertisements to snooping switches, which other fabrics must not treat as a router's.
SNOOPER_MAC = "02:0b:58:00:00:05"
_MIN_FRAME_BYTES = 60


class MalformedPacket(ValueError):
    """A packet is invalid. The message is one of a few fixed reasons, usable as a metric label."""


class Frame(NamedTuple):
    """A parsed Ethernet frame. ``vlan`` is None if it is untagged."""

    destination: str
    source: str
    vlan: int | None
    ethertype: int
    payload: bytes


class Datagram(NamedTuple):
    """A parsed IPv4 or IPv6 datagram."""

    source: str
    destination: str
    protocol: int
    payload: bytes
    is_complete: bool  # Neither fragmented nor truncated.
    hop_limit: int = 1  # Read for IPv6 only.


def parse_frame(data: bytes) -> Frame:
    ethertype, vlan, offset = int.from_bytes(data[12:14], "big"), None, 14
    if ethertype == VLAN:
        vlan, ethertype, offset = int.from_bytes(data[14:16], "big") & 0xFFF, int.from_bytes(data[16:18], "big"), 18
    if len(data) < offset:
        raise MalformedPacket("truncated")
    return Frame(data[:6].hex(":"), data[6:12].hex(":"), vlan, ethertype, data[offset:])


def build_frame(destination: str, source: str, ethertype: int, payload: bytes) -> bytes:
    addresses = bytes.fromhex((destination + source).replace(":", ""))
    return (addresses + ethertype.to_bytes(2, "big") + payload).ljust(_MIN_FRAME_BYTES, b"\0")


def add_vlan_tag(data: bytes, vlan: int | None) -> bytes:
    return data if vlan is None else data[:12] + struct.pack("!HH", VLAN, vlan) + data[12:]


def replace_source_mac(data: bytes, mac: str) -> bytes:
    return data[:6] + bytes.fromhex(mac.replace(":", "")) + data[12:]


def strip_vlan_tag(data: bytes) -> bytes:
    return data[:12] + data[16:]


def compute_checksum(data: bytes) -> int:
    """Return the Internet checksum (RFC 1071) of ``data``, which is 0 if ``data`` includes a correct one."""
    words = int.from_bytes(data + b"\0" * (len(data) % 2), "big")
    return -words % 0xFFFF if words else 0xFFFF


def parse_ipv4(data: bytes) -> Datagram:
    if len(data) < 20:
        raise MalformedPacket("truncated")
    version_ihl, length, fragment, protocol, stored_checksum = struct.unpack_from("!BxHxxHxBH", data)
    header_length = (version_ihl & 0xF) * 4
    if version_ihl >> 4 != 4 or not 20 <= header_length <= min(length, len(data)):
        raise MalformedPacket("bad_ip_header")
    # With checksum offload, the field is 0 in frames that never pass a physical adapter.
    if stored_checksum and compute_checksum(data[:header_length]):
        raise MalformedPacket("bad_checksum")
    is_complete = not fragment & 0x3FFF and length <= len(data)
    return Datagram(inet_ntoa(data[12:16]), inet_ntoa(data[16:20]), protocol, data[header_length:length], is_complete)


def parse_ipv6(data: bytes) -> Datagram:
    if len(data) < 40:
        raise MalformedPacket("truncated")
    if data[0] >> 4 != 6:
        raise MalformedPacket("bad_ip_header")
    end, protocol, offset = 40 + int.from_bytes(data[4:6], "big"), data[6], 40
    while protocol in _OPTION_HEADERS and offset + 8 <= min(end, len(data)):
        protocol, offset = data[offset], offset + 8 + 8 * data[offset + 1]
    is_complete = protocol != _FRAGMENT and offset <= end <= len(data)
    return Datagram(
        unpack_address(data[8:24]), unpack_address(data[24:40]), protocol, data[offset:end], is_complete, data[7]
    )


def parse_ip(frame: Frame) -> Datagram | None:
    """Return the datagram in ``frame``, or None if it is neither IPv4 nor IPv6."""
    if frame.ethertype == IPV4:
        return parse_ipv4(frame.payload)
    return parse_ipv6(frame.payload) if frame.ethertype == IPV6 else None


def build_pseudo_header(datagram: Datagram) -> bytes:
    """Return the IPv6 pseudo-header that the checksum of ``datagram`` covers."""
    return (
        pack_address(datagram.source)
        + pack_address(datagram.destination)
        + struct.pack("!I3xB", len(datagram.payload), datagram.protocol)
    )


def has_stacked_vlan(frame: Frame) -> bool:
    """Return whether ``frame`` has a provider tag or a second VLAN tag."""
    return frame.ethertype in _OUTER_TAGS


def is_group_mac(mac: str) -> bool:
    return bool(int(mac[1], 16) & 1)


def get_group_mac(group: str) -> str:
    if ":" in group:
        return f"33:33:{pack_address(group)[-4:].hex(':')}"
    return (0x01005E000000 | address_to_int(group) & 0x7FFFFF).to_bytes(6, "big").hex(":")


def is_topology_change(frame: Frame) -> bool:
    """Return whether ``frame`` is a BPDU that signals a topology change (IEEE 802.1D, 9.3)."""
    bpdu = frame.payload[3:]
    return frame.destination == STP and len(bpdu) >= 4 and (bpdu[3] == 0x80 or (bpdu[4:5] != b"" and bpdu[4] & 1 == 1))


def get_arp_sender(frame: Frame) -> str | None:
    return ".".join(map(str, frame.payload[14:18])) if frame.ethertype == ARP and len(frame.payload) >= 28 else None
