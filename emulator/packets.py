"""Builds and parses host frames, independently of the code under test."""

import struct
from socket import AF_INET6, inet_aton, inet_ntoa, inet_ntop, inet_pton

IS_IN, IS_EX, TO_IN, TO_EX, ALLOW, BLOCK = range(1, 7)
BROADCAST = b"\xff" * 6
MAC = bytes.fromhex("020000000063")


def compute_checksum(data):
    total = sum(struct.unpack(f"!{(len(data) + 1) // 2}H", data + b"\0" * (len(data) % 2)))
    while total >> 16:
        total = (total & 0xFFFF) + (total >> 16)
    return struct.pack("!H", total ^ 0xFFFF)


def pack_address(address):
    return inet_pton(AF_INET6, address) if ":" in address else inet_aton(address)


def get_group_mac(group):
    if ":" in group:
        return b"\x33\x33" + pack_address(group)[-4:]
    octets = inet_aton(group)
    return b"\x01\x00\x5e" + bytes([octets[1] & 0x7F]) + octets[2:]


def build_ipv4(source, destination, protocol, payload, options=b"", mac=MAC, to=None):
    length = 20 + len(options)
    start = struct.pack("!BBHIBB", 0x40 | length // 4, 0, length + len(payload), 0, 1, protocol)
    rest = inet_aton(source) + inet_aton(destination) + options
    return (
        (to or get_group_mac(destination)) + mac + b"\x08\x00" + start + compute_checksum(start + rest) + rest + payload
    )


def build_ipv6(source, destination, protocol, payload, options=b"", mac=MAC, to=None):
    header = struct.pack("!IHBB", 6 << 28, len(options + payload), 0 if options else protocol, 1)
    return (
        (to or get_group_mac(destination))
        + mac
        + b"\x86\xdd"
        + header
        + pack_address(source)
        + pack_address(destination)
        + options
        + payload
    )


def build_ipv6_with_checksum(source, destination, protocol, body, options=b""):
    """Return an IPv6 frame with the checksum inserted at offset 2 of ``body``."""
    pseudo_header = pack_address(source) + pack_address(destination) + struct.pack("!II", len(body), protocol)
    return build_ipv6(
        source, destination, protocol, body[:2] + compute_checksum(pseudo_header + body) + body[4:], options
    )


def build_mld(destination, body, source="fe80::99"):
    return build_ipv6_with_checksum(source, destination, 58, body, bytes([58, 0, 5, 2, 0, 0, 1, 0]))


def build_mld_v1(message_type, group, source="fe80::99"):
    """Return an MLDv1 frame. ``message_type`` is 130 for a query, 131 for a report, and 132 for a done."""
    destination = "ff02::2" if message_type == 132 else "ff02::1" if group == "::" else group
    return build_mld(
        destination, struct.pack("!B3xH2x", message_type, 1000 * (message_type == 130)) + pack_address(group), source
    )


def build_pim_hello(source="10.0.0.254", hold_time=105):
    body = struct.pack("!B3xHHH", 0x20, 1, 2, hold_time)
    if ":" in source:
        return build_ipv6_with_checksum(source, "ff02::d", 103, body)
    return build_ipv4(source, "224.0.0.13", 103, body[:2] + compute_checksum(body) + body[4:])


def build_pim_assert(router, source, group, preference=110, metric=20):
    family = 2 if ":" in group else 1
    addresses = (
        bytes([family, 0, 0, 8 * len(pack_address(group))])
        + pack_address(group)
        + bytes([family, 0])
        + pack_address(source)
    )
    body = b"\x25\0\0\0" + addresses + struct.pack("!II", preference, metric)
    if ":" in group:
        return build_ipv6_with_checksum(router, "ff02::d", 103, body)
    return build_ipv4(router, "224.0.0.13", 103, body[:2] + compute_checksum(body) + body[4:])


def build_igmp(source, destination, body):
    body = body[:2] + compute_checksum(body) + body[4:]
    return build_ipv4(source, destination, 2, body, b"\x94\x04\0\0")


def build_v3_report(*records, source="10.0.0.99"):
    """Return an IGMPv3 report, or MLDv2 for IPv6 groups. Each of ``records`` is (type, group, *sources)."""
    is_mld = records and ":" in records[0][1]
    body = struct.pack("!B5xH", 143 if is_mld else 0x22, len(records))
    for record_type, group, *sources in records:
        body += struct.pack("!BxH", record_type, len(sources)) + b"".join(map(pack_address, (group, *sources)))
    return build_mld("ff02::16", body) if is_mld else build_igmp(source, "224.0.0.22", body)


def build_older_report(version, group, extra=b""):
    return build_igmp("10.0.0.99", group, bytes([0x12 if version == 1 else 0x16, 0, 0, 0]) + inet_aton(group) + extra)


def build_leave(group):
    return build_igmp("10.0.0.99", "224.0.0.2", b"\x17\0\0\0" + inet_aton(group))


def build_rtcp_report(source, group):
    """Return an empty receiver report (RFC 3550, 6.4.2)."""
    return build_ipv4(source, group, 17, struct.pack("!HHHHBBHI", 5005, 5005, 16, 0, 0x80, 201, 1, 7))


def build_query(source, group="0.0.0.0", tenths=100, v3=b""):
    destination = "224.0.0.1" if group == "0.0.0.0" else group
    return build_igmp(source, destination, bytes([0x11, tenths, 0, 0]) + inet_aton(group) + v3)


def build_datagram(source, group, number=0, **addresses):
    return (build_ipv6 if ":" in group else build_ipv4)(
        source, group, 17, struct.pack("!HHHHQ", 5004, 5004, 16, 0, number), **addresses
    )


def _locate_source(frame):
    """Return the offset and the length of the IP source address in ``frame``."""
    tag_length = len(frame) - len(strip_vlan_tag(frame))
    return (26 + tag_length, 4) if frame[12 + tag_length : 14 + tag_length] == b"\x08\x00" else (22 + tag_length, 16)


def replace_source_address(frame, address):
    """Return ``frame`` with the packed IP source ``address``, and an updated checksum for IPv4."""
    offset, length = _locate_source(frame)
    frame = frame[:offset] + address + frame[offset + length :]
    if length == 16:
        return frame
    return (
        frame[: offset - 2]
        + compute_checksum(frame[offset - 12 : offset - 2] + frame[offset : offset + 8])
        + frame[offset:]
    )


def get_source_address(frame):
    offset, length = _locate_source(frame)
    return inet_ntoa(frame[offset : offset + 4]) if length == 4 else inet_ntop(AF_INET6, frame[offset : offset + 16])


def build_ethernet(to, mac, ethertype=0x0806, payload=b"hello"):
    return to + mac + struct.pack("!H", ethertype) + payload


def add_vlan_tag(frame, vlan):
    return frame if vlan is None else frame[:12] + struct.pack("!HH", 0x8100, vlan) + frame[12:]


def strip_vlan_tag(frame):
    return frame[:12] + frame[16:] if frame[12:14] == b"\x81\x00" else frame


def replace_source_mac(frame, mac):
    return frame[:6] + mac + frame[12:]


def is_probe(frame):
    """Return whether ``frame`` is a non-IP frame from the controller."""
    return frame[6:9] == b"\x02\x0b\x58" and strip_vlan_tag(frame)[12:14] not in (b"\x08\x00", b"\x86\xdd")


def build_autoconf_frames(mac):
    """Return the MLD report and the router solicitation that a Linux interface with ``mac`` sends unsolicited."""
    solicitation = build_ipv6_with_checksum("fe80::99", "ff02::2", 58, bytes([133, 0, 0, 0, 0, 0, 0, 0]))
    return [replace_source_mac(frame, mac) for frame in (build_v3_report((TO_EX, "ff02::1:ff00:99")), solicitation)]


def get_igmp_query_group(frame):
    """Return the group of the IGMP query in ``frame``, or None for any other frame."""
    frame = strip_vlan_tag(frame)
    if frame[12:14] != b"\x08\x00" or frame[23] != 2:
        return None
    body = frame[14 + 4 * (frame[14] & 0xF) :]
    return inet_ntoa(body[4:8]) if body[0] == 0x11 else None


def get_vlan(frame):
    return int.from_bytes(frame[14:16], "big") & 0xFFF if frame[12:14] == b"\x81\x00" else None


def extract_membership_message(frame):
    """Return the IGMP or MLD message in ``frame`` and its address size, or (None, None)."""
    frame = strip_vlan_tag(frame)
    if frame[12:14] == b"\x08\x00" and frame[23:24] == b"\2":
        return frame[14 + 4 * (frame[14] & 0xF) : 14 + int.from_bytes(frame[16:18], "big")], 4
    return (
        (frame[62:], 16) if frame[12:14] == b"\x86\xdd" and frame[20:21] + frame[54:55] == b"\0\x3a" else (None, None)
    )


def format_address(address):
    return inet_ntoa(address) if len(address) == 4 else inet_ntop(AF_INET6, address)


def get_query_group(frame):
    """Return the group of the IGMP or MLD query in ``frame`` (all zeros if general), or None for other frames."""
    body, address_size = extract_membership_message(frame)
    return format_address(body[4:8] if address_size == 4 else body[8:24]) if body and body[0] in (0x11, 130) else None


def parse_report_records(frame):
    """Return the records of the report or leave in ``frame``, as (IGMP version, type, group, *sources)."""
    body, address_size = extract_membership_message(frame)
    older = {0x12: (1, IS_EX), 0x16: (2, IS_EX), 0x17: (2, TO_IN), 131: (2, IS_EX), 132: (2, TO_IN)}
    if body and body[0] in older:
        return [(*older[body[0]], format_address(body[4:8] if address_size == 4 else body[8:24]))]
    records, offset = [], 8
    for _ in range(int.from_bytes(body[6:8], "big")) if body and body[0] in (0x22, 143) else ():
        count = 1 + int.from_bytes(body[offset + 2 : offset + 4], "big")
        records.append(
            (
                3,
                body[offset],
                *(format_address(body[offset + 4 + n * address_size :][:address_size]) for n in range(count)),
            )
        )
        offset += 4 + count * address_size
    return records


def build_arp_request(address, mac):
    """Return an ARP request from ``address`` and ``mac`` for the gateway."""
    body = bytes.fromhex("0001080006040001") + mac + inet_aton(address) + bytes(6) + inet_aton("10.0.0.254")
    return build_ethernet(BROADCAST, mac, 0x0806, body)
