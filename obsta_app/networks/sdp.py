"""Session descriptions (RFC 8866), with the source filters of RFC 4570.

The media of a session that have the same group and source are one stream.
"""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from ipaddress import ip_address

from obsta_app.addressing.addresses import parse_address
from obsta_app.inputs.textfile import InputError, ParseWarnings
from obsta_app.networks.channel_entry import ChannelEntry
from obsta_app.networks.source_filters import apply_source_filter
from obsta_app.networks.tables import YieldingIterator

# The limit on the combinations of medium, group and source in one list of channels.
MAX_COMBINATIONS = 20_000
# The unit of each bandwidth modifier, in Mbit/s. AS includes the headers, so it takes precedence over TIAS.
_BANDWIDTH_UNITS_MBPS = {"AS": 1e-3, "TIAS": 1e-6}
_VERSION_LINE = re.compile(r"^[ \t]*v=0[ \t]*\n", re.MULTILINE)


@dataclass
class _SourceFilter:
    """The ``source-filter`` lines of one section for one destination address."""

    line: int
    included: list[str] = field(default_factory=list)
    excluded: list[str] = field(default_factory=list)


@dataclass
class _Section:
    """The session-level section of a description, or one media section."""

    line: int
    name: str | None = None
    udp_port: int | None = None
    # For each c= line: its first address, and the number of consecutive addresses.
    connections: list[tuple[str, int]] = field(default_factory=list)
    # By destination: a group, or IP4 or IP6 for all groups of that address family.
    filters: dict[str, _SourceFilter] = field(default_factory=dict)
    rates: dict[str, float] = field(default_factory=dict)

    @property
    def rate(self) -> float | None:
        return self.rates.get("AS") or self.rates.get("TIAS")


def is_sdp(text: str) -> bool:
    """Return whether ``text`` has a version line. Other lines may precede it, such as ffmpeg's ``SDP:``."""
    return bool(_VERSION_LINE.search(text))


class SdpReader:
    """Reads the SDP files of one channel list, and enforces MAX_COMBINATIONS on their total."""

    def __init__(self, warnings: ParseWarnings, yield_periodically: YieldingIterator) -> None:
        self._warnings = warnings
        self._yield_periodically = yield_periodically
        self._combination_count = 0

    def read_streams(self, path: object, text: str) -> Iterator[ChannelEntry]:
        """Yield an entry for each group and source of each session in ``text``. Raises InputError."""
        for session, *media in self._parse_sessions(path, text):
            if not media:
                raise InputError(path, session.line, "the session has no m= line")
            entries = [entry for medium in media for entry in self._expand_medium(path, session, medium)]
            self._check_filters(path, [session, *media], entries)
            yield from self._merge_media(path, session, entries)

    def _parse_sessions(self, path: object, text: str) -> Iterator[list[_Section]]:
        """Yield for each session in ``text`` its session-level section, followed by its media sections."""
        sections: list[_Section] = []
        for line_number, line in self._yield_periodically(enumerate(map(str.strip, text.split("\n")), 1)):
            line_type, _, value = line.partition("=")
            if line == "v=0":
                if sections:
                    yield sections
                sections = [_Section(line_number)]
            elif sections:
                try:
                    _parse_line(line_type, value, line_number, sections)
                except ValueError, IndexError:
                    raise InputError(path, line_number, f"invalid SDP {line_type}= line") from None
                self._check_limit(path, line_number, len(sections) - 1)
                if line.startswith("a=group:DUP"):
                    self._warnings.add_warning(
                        path, line_number, "the session has two legs; `group_twins` keeps their trees apart"
                    )
        yield sections

    def _check_limit(self, path: object, line: int, additional_count: int) -> None:
        if self._combination_count + additional_count > MAX_COMBINATIONS:
            raise InputError(path, line, f"more than {MAX_COMBINATIONS:,} combinations of medium, group and source")

    def _expand_medium(self, path: object, session: _Section, medium: _Section) -> Iterator[ChannelEntry]:
        """Yield an entry for each group and source of ``medium``, with the medium's own rate."""
        connections = medium.connections or session.connections
        if not connections:
            raise InputError(path, medium.line, "the medium has no c= line with its address")
        for first_address, address_count in connections:
            self._check_limit(path, medium.line, address_count)
            for offset in self._yield_periodically(range(address_count)):
                group = _normalize_address(str(ip_address(first_address) + offset)) if offset else first_address
                filters = _find_filters(medium, group) or _find_filters(session, group)
                included = [source for item in filters for source in item.included]
                excluded = [source for item in filters for source in item.excluded]
                self._combination_count += max(1, len(included) + len(excluded))
                self._check_limit(path, medium.line, 0)
                entry = ChannelEntry(medium.line, session.name, group, rate=medium.rate, udp_port=medium.udp_port)
                yield from apply_source_filter(entry, included, excluded)

    def _check_filters(self, path: object, sections: list[_Section], entries: list[ChannelEntry]) -> None:
        """Raise InputError for a filter whose destination is not in ``entries``. Warn of an unfiltered group."""
        destinations = {"IP4", "IP6", *(entry.group for entry in entries)}
        filters = [item for section in sections for item in section.filters.items()]
        for destination, source_filter in filters:
            if destination not in destinations:
                cause = f"the source-filter is for {destination}, which is the address of no medium in the session"
                raise InputError(path, source_filter.line, cause)
        unfiltered = (item for item in entries if not (item.source or item.excluded_sources or item.unresolved_sources))
        if filters and (entry := next(unfiltered, None)):
            cause = "no source-filter of the session matches its address and address family"
            self._warnings.add_warning(path, entry.line, f"{entry.group} accepts any sender: {cause}")

    def _merge_media(self, path: object, session: _Section, entries: list[ChannelEntry]) -> Iterator[ChannelEntry]:
        """Return one entry for each stream, with its first UDP port and the total rate of its media."""
        medium_rates: dict[tuple[str, str | None], dict[int, float | None]] = defaultdict(dict)
        udp_ports: dict[str, int | None] = {}
        for entry in entries:
            medium_rates[entry.group, entry.source][entry.line] = entry.rate
            udp_ports.setdefault(entry.group, entry.udp_port)
        totals = {key: _sum_rates(summands.values()) for key, summands in medium_rates.items()}
        # A source may also send the media of its group that accept any sender.
        rates = {
            (group, source): _sum_rates([total, totals[group, None]]) if source and (group, None) in totals else total
            for (group, source), total in totals.items()
        }
        unrated_groups = {group for (group, _), rate in rates.items() if rate is None}
        session_rate = session.rate
        if session_rate and len(unrated_groups) > 1 and len({entry.line for entry in entries}) > 1:
            session_rate = None
            cause = f"it is the total of {len(unrated_groups)} groups; give each medium a b= line"
            self._warnings.add_warning(path, session.line, f"the session's b= line is not used: {cause}")
        streams: dict[ChannelEntry, int] = {}
        for entry in self._yield_periodically(entries):
            rate = rates[entry.group, entry.source] or session_rate
            streams.setdefault(entry._replace(line=0, rate=rate, udp_port=udp_ports[entry.group]), entry.line)
        return (stream._replace(line=line) for stream, line in streams.items())


def _sum_rates(rates: Collection[float | None]) -> float | None:
    """Return None if any of ``rates`` is unknown, because a partial sum would be policed as the whole rate."""
    return sum(filter(None, rates)) if all(rates) else None


def _parse_line(line_type: str, value: str, line_number: int, sections: list[_Section]) -> None:
    """Store one line in the last of ``sections``, or append a section. Raises ValueError or IndexError."""
    tokens = value.split()
    label, _, content = value.partition(":")
    label = label.strip().upper()
    if line_type == "s":
        sections[0].name = sections[0].name or (value.strip() if tokens != ["-"] else None) or None
    elif line_type == "m":
        sections.append(_Section(line_number, udp_port=int(tokens[1].partition("/")[0])))
    elif line_type == "c":
        sections[-1].connections.append(_parse_connection(tokens[1].upper(), tokens[2]))
    elif line_type == "b" and label in _BANDWIDTH_UNITS_MBPS:
        sections[-1].rates[label] = abs(int(content)) * _BANDWIDTH_UNITS_MBPS[label]
    elif line_type == "a" and label.startswith("SOURCE-FILTER"):
        _parse_filter(content, line_number, sections[-1].filters)


def _parse_connection(family: str, text: str) -> tuple[str, int]:
    """Return the first address and the address count. A TTL follows an IPv4 address, and a count may follow either."""
    address, *suffixes = text.split("/")
    count, *_ = (*map(int, suffixes[1:] if family == "IP4" else suffixes), 1)
    if count != 1:
        ip_address(address) + count  # Raises ValueError unless the range is valid.
    return _normalize_address(address), max(1, count)


def _parse_filter(text: str, line_number: int, filters: dict[str, _SourceFilter]) -> None:
    mode, _, family, destination, *sources = text.lower().replace(",", " ").split()
    if mode not in ("incl", "excl") or family not in ("ip4", "ip6", "*") or not sources:
        raise ValueError(text)
    if destination != "*":
        by_destination = {_normalize_address(destination.partition("/")[0]): sources}
    elif family != "*":
        by_destination = {family.upper(): sources}
    else:
        # Each family gets its own addresses. Without one it gets all, so that it does not accept every sender.
        by_destination = {
            key: [source for source in sources if _get_family(source) == key] or sources for key in ("IP4", "IP6")
        }
    for key, addresses in by_destination.items():
        source_filter = filters.setdefault(key, _SourceFilter(line_number))
        (source_filter.included if mode == "incl" else source_filter.excluded).extend(addresses)


def _find_filters(section: _Section, group: str) -> list[_SourceFilter]:
    return [section.filters[key] for key in (group, _get_family(group)) if key in section.filters]


def _get_family(address: str) -> str:
    return "IP6" if ":" in address else "IP4"


def _normalize_address(text: str) -> str:
    """Return ``text`` as a canonical IP address, or in lower case if it is not an address."""
    with suppress(ValueError):
        return parse_address(text)
    return text.lower()
