"""Parsers for option values. Each takes a string, and raises ValueError if it is invalid."""

import itertools
import math
import re
from collections.abc import Callable, Iterator
from ipaddress import IPv4Network, IPv6Network, ip_network
from typing import Any, NamedTuple

from obsta_app.addressing.addresses import (
    MAX_VLAN,
    SwitchPort,
    parse_address,
    parse_ranges,
    parse_vlan,
)
from obsta_app.engine.catalog import BUILT_IN, check_algorithm
from obsta_app.engine.parameters import Assignment, parse_assignment

type Parser = Callable[[str], Any]
type Network = IPv4Network | IPv6Network

ALL_VLANS = frozenset(range(1, MAX_VLAN + 1))
_MAX_LISTED_VLANS = 512


class RangeValue(NamedTuple):
    """A ``value`` that applies to every group in the prefix ``groups``."""

    groups: Network
    value: float

    def __str__(self) -> str:
        return f"{self.groups} {self.value:g}"


def make_number_parser(minimum: float, maximum: float = 1e9, number_type: type = float) -> Parser:
    def parse_number(text: str) -> float:
        try:
            value = number_type(text)
        except ValueError:
            value = math.nan
        if not minimum <= value <= maximum:
            raise ValueError(
                f"{text!r} is not a {'whole ' * (number_type is int)}number from {minimum:g} to {maximum:g}"
            )
        return value

    return parse_number


def make_integer_parser(minimum: int, maximum: int = 10**9) -> Parser:
    return make_number_parser(minimum, maximum, int)


def make_choice_parser(*choices: str) -> Parser:
    def parse_choice(text: str) -> str:
        if text.lower() not in choices:
            raise ValueError(f"{text!r} is not one of {', '.join(choices)}")
        return text.lower()

    return parse_choice


def parse_algorithm(text: str) -> str:
    name = text if ":" in text else make_choice_parser(*BUILT_IN)(text)
    check_algorithm(name)
    return name


def parse_assignments(text: str) -> tuple[Assignment, ...]:
    parsed = tuple(map(parse_assignment, _split_items(text)))
    names = [name for name, _ in parsed]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"{repeated[0]} is given twice")
    return parsed


def parse_boolean(text: str) -> bool:
    return make_choice_parser("true", "false", "yes", "no", "on", "off", "1", "0")(text) in ("true", "yes", "on", "1")


def make_prefix_parser(*supernets: str) -> Parser:
    def parse_prefixes(text: str) -> tuple[Network, ...]:
        networks = tuple(ip_network(item) for item in text.replace(",", " ").split())
        for network in networks:
            supernet = ip_network(supernets[network.version == 6])
            if not network.subnet_of(supernet):  # type: ignore[arg-type]
                raise ValueError(f"{network} is not inside {supernet}")
        return networks

    return parse_prefixes


GROUP_PREFIXES = ("224.0.0.0/4", "ff00::/8")
SOURCE_PREFIXES = ("0.0.0.0/0", "::/0")
SSM_PREFIXES = ("232.0.0.0/8", *(f"ff3{scope:x}::/32" for scope in range(3, 16)))


def _split_items(text: str) -> Iterator[str]:
    return filter(None, map(str.strip, re.split(r"[,\n]", text)))


def make_range_value_parser(syntax: str, parse_value: Parser) -> Parser:
    def parse_range_values(text: str) -> tuple[RangeValue, ...]:
        range_values: dict[Network, RangeValue] = {}
        for item in _split_items(text):
            if len(parts := item.split()) != 2:
                raise ValueError(f"{item!r} is not {syntax}")
            (groups,) = make_prefix_parser(*GROUP_PREFIXES)(parts[0])
            if groups in range_values:
                raise ValueError(f"{groups} is given twice")
            range_values[groups] = RangeValue(groups, parse_value(parts[1]))
        return tuple(range_values.values())

    return parse_range_values


class TwinRanges(NamedTuple):
    """Two prefixes of equal length. Groups at the same offset in them are twins."""

    first: Network
    second: Network

    def __str__(self) -> str:
        return f"{self.first} {self.second}"


def parse_twin_ranges(text: str) -> tuple[TwinRanges, ...]:
    pairs = []
    for item in _split_items(text):
        if len(ranges := make_prefix_parser(*GROUP_PREFIXES)(item)) != 2:
            raise ValueError(f"{item!r} is not RANGE RANGE")
        if (ranges[0].version, ranges[0].prefixlen) != (ranges[1].version, ranges[1].prefixlen):
            raise ValueError(f"{ranges[0]} and {ranges[1]} are not of one size and family")
        pairs.append(TwinRanges(*ranges))
    sorted_ranges = sorted((groups for pair in pairs for groups in pair), key=lambda groups: (groups.version, groups))
    for one, other in itertools.pairwise(sorted_ranges):
        if other.network_address in one:
            raise ValueError(f"{one} and {other} overlap, and a group can have only one twin")
    return tuple(pairs)


class RouterPort(NamedTuple):
    """One item of the ``router_ports`` option."""

    endpoint: SwitchPort
    vlan: int | None

    def __str__(self) -> str:
        return f"{self.endpoint} vlan={self.vlan}" if self.vlan else str(self.endpoint)


def parse_ipv4_address(text: str) -> str:
    if ":" in (address := parse_address(text)):
        raise ValueError(f"{text!r} is not an IPv4 address")
    return address


def parse_urls(text: str) -> tuple[str, ...]:
    return tuple(map(parse_url, text.replace(",", " ").split()))


def parse_url(text: str) -> str:
    if not is_url(text.rstrip("/")):
        raise ValueError(f"{text!r} is not an address like http://192.0.2.1:2379")
    return text.rstrip("/")


def is_url(text: str) -> bool:
    url_match = re.fullmatch(r"https?://(?:[A-Za-z0-9._-]+|\[[0-9A-Fa-f:.]+\])(?::([0-9]{1,5}))?", text)
    return bool(url_match and int(url_match[1] or 1) < 1 << 16)


def parse_token(text: str) -> str:
    if not re.fullmatch(r"[!-~]{16,}", text):
        raise ValueError("it must have at least 16 ASCII characters and no spaces")
    return text


def parse_vlan_list(text: str) -> frozenset[int]:
    if text.lower() in ("all", "none"):
        return ALL_VLANS if text.lower() == "all" else frozenset()
    vlans = frozenset(parse_ranges(text, parse_vlan))
    if _MAX_LISTED_VLANS < len(vlans) < len(ALL_VLANS):
        raise ValueError(f"it may be `all`, or up to {_MAX_LISTED_VLANS} VLANs, since each takes a rule")
    return vlans


def parse_encoding(text: str) -> str:
    try:
        b"a".decode(text, "replace")
    except LookupError, ValueError:
        raise ValueError(f"unknown encoding {text!r}: expected one such as gbk or windows-1251") from None
    return text
