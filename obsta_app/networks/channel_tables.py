"""Parser for channel tables, with the column titles that head-ends export."""

import re
from collections.abc import Iterator
from contextlib import suppress

from obsta_app.addressing.naming import is_address_like
from obsta_app.inputs.textfile import InputError, ParseWarnings, format_truncated_list
from obsta_app.networks.channel_entry import ChannelEntry
from obsta_app.networks.records import Record
from obsta_app.networks.source_filters import ANY_SOURCE
from obsta_app.networks.tables import (
    MissingHeaderError,
    Row,
    TableSchema,
    YieldingIterator,
    read_table,
    warn_unused_columns,
)
from obsta_app.networks.units import MAX_MEGABITS, read_number

_MAX_UDP_PORT = 65_535


def _build_address_titles(stems: str) -> list[str]:
    """Return titles such as ``source_ip`` and ``sourceaddress`` for each of the space-separated ``stems``."""
    suffixes = "ip", "ip_address", "address", "addr", "ipport"
    return [stem + separator + suffix for stem in stems.split() for suffix in suffixes for separator in ("_", "")]


# The titles of each column, by precedence. In an export, `Group` may be a genre and `Source` a satellite.
_TITLES_BY_COLUMN = {
    "name": ["name", "title", "channel_name", "service_name", "program_name", "stream_name", "service", "program"],
    "group": [
        *_build_address_titles("multicast mcast group multicast_group"),
        *("multicast_group", "group", "url", "uri", "stream_url", "multicast_url", "multicast"),
        *_build_address_titles("destination dest dst output stream"),
        *("destination", "address", "ip_address", "ip", "ipport"),
    ],
    "source": [
        *_build_address_titles("source src sender ssm ssm_source multicast_source"),
        *("ssm_source", "multicast_source", "igmpv3_source", "source", "sources", "sender", "src"),
        *_build_address_titles("encoder"),
    ],
    "backup": ["backup", "backup_source", "backup_encoder", *_build_address_titles("backup_source backup_encoder")],
    "port": ["udp_port", "multicast_port", "destination_port", "dest_port", "dst_port", "rtp_port", "port"],
    "rate": ["rate", "bitrate", "bit_rate"],
}
_SYNONYMS = {title: column for column, titles in _TITLES_BY_COLUMN.items() for title in titles}
# The title `channel` maps to the name if the table has a group column, and otherwise to the group.
_SCHEMAS = [
    TableSchema(
        ("group",),
        {"rate": "rate", "priority": "weight"},
        ("name", "source", "backup", "always_on", "port"),
        {**_SYNONYMS, "channel": column},
        has_precedence=True,
    )
    for column in ("name", "group")
]
_BOOLEAN_VALUES = {
    **dict.fromkeys(("yes", "y", "true", "on", "1", "x"), True),
    **dict.fromkeys(("no", "n", "false", "off", "0", "-"), False),
}
_WILDCARD_SOURCES = *ANY_SOURCE, "-", "any", "n/a", "none"


def read_channel_table(
    path: object, text: str, warnings: ParseWarnings, yield_periodically: YieldingIterator
) -> Iterator[ChannelEntry] | None:
    """Return an entry for each row and source, or None if ``text`` has no known header. Raises InputError."""
    for schema in _SCHEMAS:
        with suppress(MissingHeaderError):
            rows = read_table(path, text, schema, warnings, yield_periodically)
            warn_unused_columns(path, rows, schema, warnings)
            ports = ((line, cells["port"]) for line, cells in yield_periodically(rows) if "port" in cells)
            if lines := [line for line, port in ports if _parse_udp_port(port) is None]:
                cause = f"ignored invalid UDP ports (expected 1 to {_MAX_UDP_PORT})"
                warnings.add_warning(path, None, f"{cause}: in lines {format_truncated_list(lines)}")
            return (entry for row in yield_periodically(rows) for entry in _parse_row(path, row))
    return None


def _parse_row(path: object, row: Row) -> list[ChannelEntry]:
    line, cells = row
    record = Record(line, dict(cells))
    rate = read_number(path, record, "rate", maximum=MAX_MEGABITS) if "rate" in cells else None
    priority = round(read_number(path, record, "priority", -1e6, 1e6)) if "priority" in cells else None
    always_on = _BOOLEAN_VALUES.get(cells.get("always_on", "").lower())
    if "always_on" in cells and always_on is None:
        raise InputError(path, line, f"always_on must be yes or no, not {cells['always_on']!r}")
    udp_port = _parse_udp_port(cells.get("port", ""))
    entry = ChannelEntry(
        line, cells.get("name"), cells["group"], None, rate, priority, cells.get("backup"), always_on, udp_port
    )
    return [entry._replace(source=source) for source in _split_sources(cells.get("source", ""))] or [entry]


def _parse_udp_port(cell: str) -> int | None:
    """Return the port number. A spreadsheet may have added a thousands separator, decimals or an exponent."""
    with suppress(ValueError):
        port = float(re.sub(r"(?<=\d)[,. '](?=\d{3}([.,]0+)?$)", "", cell).replace(",", "."))
        if port.is_integer() and 1 <= port <= _MAX_UDP_PORT:
            return int(port)
    return None


def _split_sources(cell: str) -> list[str]:
    """Return the addresses in ``cell``, or else ``[cell]``, which the simulator resolves as a node name."""
    if cell.lower() in _WILDCARD_SOURCES:
        return []
    tokens = re.findall(r"[^\s,;|]+", cell)
    return tokens if tokens and all(map(is_address_like, tokens)) else [cell]
