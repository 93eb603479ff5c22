"""Identifiers of switches, ports, groups, sources and streams. An IP address is a string in canonical form."""

import re
from collections.abc import Callable
from contextlib import suppress
from socket import AF_INET, AF_INET6, inet_ntop, inet_pton
from typing import NamedTuple

# The highest port number is OpenFlow's LOCAL port.
MAX_PORT = LOCAL_PORT = 0xFFFFFFFE
MAX_VLAN = 4094
_MAX_LIST_LENGTH = 1 << 16


class SwitchPort(NamedTuple):
    """A port, identified by datapath id and port number."""

    switch: int
    port: int

    def __str__(self) -> str:
        return f"{self.switch:016x}:{self.port}"


class Domain(NamedTuple):
    """One address family on one VLAN, or untagged. Each has its own members, queries and routers."""

    vlan: int | None
    ipv6: bool


class StreamKey(NamedTuple):
    """Identifies a stream by (S,G,VLAN). In an event, an empty ``source`` denotes the whole group."""

    source: str
    group: str
    vlan: int | None = None

    @property
    def domain(self) -> Domain:
        return Domain(self.vlan or None, ":" in self.group)  # A tag of 0 carries only a priority.

    def __str__(self) -> str:
        return self.format_with_name(None)

    def format_with_name(self, name: str | None) -> str:
        text = f"({self.source}, {self.group})" if self.source else f"({self.group})" if name else self.group
        return (f"{name} {text}" if name else text) + (f" on VLAN {self.vlan}" if self.vlan else "")


class DirectedLink(NamedTuple):
    """A link, in the direction of travel."""

    src_port: SwitchPort
    dst_port: SwitchPort


class StaticEntry(NamedTuple):
    """A configured member or sender. For a member, a ``source`` or ``vlan`` of None matches any."""

    endpoint: SwitchPort
    group: str
    source: str | None
    vlan: int | None = None


def pack_address(address: str) -> bytes:
    return inet_pton(AF_INET6 if ":" in address else AF_INET, address)


def unpack_address(data: bytes) -> str:
    return inet_ntop(AF_INET6 if len(data) == 16 else AF_INET, data)


def address_to_int(address: str) -> int:
    return int.from_bytes(pack_address(address), "big")


def is_multicast(address: str) -> bool:
    first_byte = pack_address(address)[0]
    return first_byte == 0xFF if ":" in address else first_byte >> 4 == 0xE


def is_link_local(group: str) -> bool:
    """Return whether ``group`` is always flooded (RFC 4541): 224.0.0.0/24, or an IPv6 scope up to 2."""
    return group[3] in "012" if ":" in group else group.startswith("224.0.0.")


def is_host_address(address: str) -> bool:
    data = pack_address(address)
    return data[0] != 0xFF and any(data) if ":" in address else 0 < data[0] < 224


def format_dpid(dpid: int) -> str:
    return f"{dpid:016x}"


def parse_dpid(text: str) -> int:
    if not re.fullmatch(r"[0-9a-fA-F]{1,16}", text):
        raise ValueError(f"{text!r} is not a datapath id (up to 16 hex digits)")
    return int(text, 16)


def parse_port(text: str) -> int:
    if not re.fullmatch(r"[0-9]{1,10}", text) or not 1 <= int(text) <= MAX_PORT:
        raise ValueError(f"{text!r} is not a port number")
    return int(text)


def parse_vlan(text: str) -> int:
    if not re.fullmatch(r"[0-9]{1,4}", text) or not 1 <= int(text) <= MAX_VLAN:
        raise ValueError(f"{text!r} is not a VLAN from 1 to {MAX_VLAN}")
    return int(text)


def parse_ranges(text: str, parse: Callable[[str], int]) -> list[int]:
    """Expand a list of numbers and ranges, such as ``1-4, 7``. ``parse`` validates each bound."""
    numbers: list[int] = []
    for item in re.sub(r"\s*-\s*", "-", text).replace(",", " ").split():
        first, dash, last = item.partition("-")
        span = range(parse(first), parse(last if dash else first) + 1)
        if not span or len(numbers) + len(span) > _MAX_LIST_LENGTH:
            raise ValueError(f"{item!r} is not a range from low to high, of at most {_MAX_LIST_LENGTH} numbers")
        numbers += span
    return numbers


def parse_address(text: str) -> str:
    with suppress(OSError, ValueError):
        return unpack_address(pack_address(text))
    raise ValueError(f"{text!r} is not an IPv4 address, nor an IPv6 one")


def parse_group(text: str) -> str:
    if not is_multicast(group := parse_address(text)) or is_link_local(group):
        raise ValueError(
            f"{text!r} is not a multicast group from 224.0.1.0 to 239.255.255.255, or of IPv6 scope 3 or more"
        )
    return group


def parse_source(text: str) -> str:
    if not is_host_address(source := parse_address(text)):
        raise ValueError(f"{text!r} is not a host's address")
    return source


def parse_host(text: str) -> str:
    """Return an IP or MAC address in canonical form. A MAC may have colons, hyphens, dots or no separator."""
    if re.fullmatch(
        r"(?i)([0-9a-f]{2}[:-]){5}[0-9a-f]{2}|([0-9a-f]{4}[.-]){2}[0-9a-f]{4}|[0-9a-f]{6}-?[0-9a-f]{6}", text
    ):
        return bytes.fromhex(re.sub("[:.-]", "", text)).hex(":")
    return parse_source(text)


def parse_static(switch: str, port: str, group: str, source: str | None = None, vlan: str | None = None) -> StaticEntry:
    endpoint = SwitchPort(parse_dpid(switch), parse_port(port))
    entry = StaticEntry(
        endpoint, parse_group(group), source and parse_source(source), parse_vlan(vlan) if vlan else None
    )
    return check_address_families(entry)


def check_address_families(entry: StaticEntry) -> StaticEntry:
    if entry.source and (":" in entry.source) != (":" in entry.group):
        raise ValueError(f"{entry.source} cannot send to {entry.group}, which is of the other address family")
    return entry
