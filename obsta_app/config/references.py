"""Resolves switches, ports and channels in the configuration file, by id or by name. A name has precedence.

A port's name comes from its section, or else from its interface. An interface's number is unknown until its switch
connects, so the SwitchPort holds the name until then.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

from obsta_app.addressing.addresses import (
    StaticEntry,
    SwitchPort,
    check_address_families,
    parse_port,
    parse_ranges,
    parse_source,
    parse_vlan,
)
from obsta_app.addressing.naming import (
    AmbiguousNameError,
    NameIndex,
    find_switch,
    get_unique_match,
    is_address_like,
)
from obsta_app.config.values import RouterPort
from obsta_app.networks.site import Site

MAX_CONFIGURED_PORTS = 250_000
_DPID_DIGITS = 16
_INTERFACE_PATTERN = re.compile(r"[A-Za-z][\w./-]*")


def check_port_count(port_count: int) -> None:
    if port_count > MAX_CONFIGURED_PORTS:
        raise ValueError(f"the port sections cover more than {MAX_CONFIGURED_PORTS:,} ports; use shorter ranges")


class ReferenceResolver:
    """Resolves the names in ``site`` and those set later. A renamed switch also keeps its old name."""

    def __init__(self, site: Site) -> None:
        self._site = site
        # The switches referenced by their topology file name, and warnings about ambiguous references.
        self.named_nodes: set[int] = set()
        self.warnings: dict[str, None] = {}
        self._topology_names = NameIndex(site.names)
        self._node_numbers = {str(node.node) for node in site.nodes.values()}
        self._section_names = NameIndex[int]()
        self._known_dpids = set(site.names)
        # Lookup cache, cleared when a switch is named. Many port sections share each key.
        self._switch_cache: dict[str, int] = {}
        self._port_names = NameIndex[SwitchPort]()

    def set_switch_name(self, dpid: int, name: str | None) -> None:
        self._section_names.set_name(dpid, name or "")
        self._known_dpids.add(dpid)
        self._switch_cache.clear()

    def set_port_name(self, endpoint: SwitchPort, name: str | None) -> None:
        self._port_names.set_name(endpoint, name)

    def resolve_switch(self, text: str) -> int:
        if text not in self._switch_cache:
            self._switch_cache[text] = self._find_switch(text.strip())
        return self._switch_cache[text]

    def _find_switch(self, text: str) -> int:
        """Return the datapath id for ``text``. A name has precedence, unless it is a topology node's number."""
        is_section_name = bool(self._section_names.find_keys(text))
        index = self._section_names if is_section_name else self._topology_names
        by_name = is_section_name or not (text.isdecimal() and text in self._node_numbers)
        dpid, warning = find_switch(text, index, self._known_dpids, by_name)
        name_matches = index.find_keys(text)
        if by_name and not is_section_name and dpid in name_matches:
            self.named_nodes.add(dpid)
        if warning and len(text) < _DPID_DIGITS and name_matches:
            self.warnings[f"{warning}; write a datapath id with all {_DPID_DIGITS} digits to be unambiguous"] = None
        return dpid

    def resolve_ports(self, text: str) -> list[SwitchPort]:
        """Return the ports for the section suffix ``text``: ``SWITCH:PORTS``, or a port name."""
        check_port_count(len(self._port_names.names))
        if named := self._find_ports_by_name(text):
            return named
        switch, _, ports = text.rpartition(":")
        if not switch or not ports.strip(", "):
            raise ValueError(f"[obsta.port.{text}] does not name a switch and its ports, as [obsta.port.3:1-24] does")
        dpid = self.resolve_switch(switch)
        endpoints = list[SwitchPort]()
        for port_text in filter(None, map(str.strip, ports.split(","))):
            check_port_count(len(endpoints))
            if re.fullmatch(r"[\d\s-]+", port_text):
                endpoints += (SwitchPort(dpid, number) for number in parse_ranges(port_text, parse_port))
            else:
                endpoints += self._find_ports_by_name(port_text, dpid) or [self._resolve_port(dpid, port_text)]
        return endpoints

    def parse_static_members(self, text: str) -> tuple[StaticEntry, ...]:
        return tuple(self._parse_items(text, "SWITCH:PORT GROUP [SOURCE]", self._parse_static_entry))

    def parse_static_senders(self, text: str) -> tuple[StaticEntry, ...]:
        def parse_sender(endpoint: SwitchPort, rest: str, vlan: int | None) -> StaticEntry | None:
            entry = self._parse_static_entry(endpoint, rest, vlan)
            return entry if entry and entry.source else None

        return tuple(self._parse_items(text, "SWITCH:PORT GROUP SOURCE", parse_sender))

    def parse_router_ports(self, text: str) -> tuple[RouterPort, ...]:
        def parse_router(endpoint: SwitchPort, rest: str, vlan: int | None) -> RouterPort | None:
            return None if rest else RouterPort(endpoint, vlan)

        return tuple(self._parse_items(text, "SWITCH:PORT [vlan=N]", parse_router))

    def _parse_items[Item](
        self, text: str, syntax: str, parse_item: Callable[[SwitchPort, str, int | None], Item | None]
    ) -> Iterator[Item]:
        """Parse a list. Names may contain spaces, so every split of an item is tried. A comma needs quotes."""
        for item in filter(None, (result.strip() for result in re.findall(r'(?:"[^"\n]*"|[^,\n])+', text))):
            words, *vlans = re.split("vlan=", item.replace('"', ""), maxsplit=1, flags=re.IGNORECASE)
            vlan = parse_vlan(vlans[0].strip()) if vlans and vlans[0].strip() else None
            error = ValueError(f"{item!r} is not {syntax}, with a switch and a port that are known")
            for endpoint, rest in self._iter_port_prefixes(words.strip()):
                try:
                    if result := parse_item(endpoint, rest, vlan):
                        yield result
                        break
                    error = ValueError(f"{item!r} is not {syntax}")
                except ValueError as failure:
                    error = failure
            else:
                raise error

    def _iter_port_prefixes(self, text: str) -> Iterator[tuple[SwitchPort, str]]:
        """Yield each port that is a possible prefix of ``text``, with the remaining text."""
        for first, rest in _iter_splits(text):
            for second, remainder in _iter_splits(rest):
                try:
                    yield self._resolve_port(self.resolve_switch(first), second), remainder
                except AmbiguousNameError:
                    raise
                except ValueError:
                    continue
        for first, rest in _iter_splits(text):
            if named := self._find_ports_by_name(first):
                yield get_unique_match(named, "ports", first), rest

    def _find_ports_by_name(self, text: str, switch: int | None = None) -> list[SwitchPort]:
        return [endpoint for endpoint in self._port_names.find_keys(text) if switch in (None, endpoint.switch)]

    def _resolve_port(self, switch: int, text: str) -> SwitchPort:
        if not text.isdigit() and (named := self._find_ports_by_name(text, switch)):
            return get_unique_match(named, "ports", text)
        port: Any = text.lower() if _INTERFACE_PATTERN.fullmatch(text) else parse_port(text)
        return SwitchPort(switch, port)

    def _parse_static_entry(self, endpoint: SwitchPort, text: str, vlan: int | None) -> StaticEntry | None:
        if not text:
            return None
        with suppress(ValueError):
            return check_address_families(StaticEntry(endpoint, *self._site.channels.resolve_stream(text), vlan))
        # IPv4 addresses may be separated by a colon instead of a space.
        *channel, last = re.sub(r"^([\d.]+)\s*:\s*(?=\d+\.)", r"\1 ", text).split()
        if not (channel and is_address_like(last)):
            return check_address_families(StaticEntry(endpoint, *self._site.channels.resolve_stream(text), vlan))
        group, _ = self._site.channels.resolve_stream(" ".join(channel))
        return check_address_families(StaticEntry(endpoint, group, parse_source(last), vlan))


def _iter_splits(text: str) -> Iterator[tuple[str, str]]:
    """Yield (prefix, suffix) for each run of colons or spaces in ``text``, and finally (``text``, "")."""
    for separator in re.finditer(r"[:\s]+|$", text):
        if separator.start():
            yield text[: separator.start()], text[separator.end() :]
