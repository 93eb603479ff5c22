"""Channel list reader for the controller and the simulator: playlists, tables and session descriptions."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from obsta_app.addressing.naming import is_address_like
from obsta_app.inputs.textfile import InputError, ParseWarnings, format_truncated_list, read_text
from obsta_app.networks import playlists, sdp
from obsta_app.networks.channel_entry import ChannelEntry
from obsta_app.networks.channel_tables import read_channel_table
from obsta_app.networks.source_filters import apply_source_filter
from obsta_app.networks.tables import YieldingIterator
from obsta_app.networks.urls import MalformedAddressError, parse_url

_UNKNOWN_FORMAT_MESSAGE = (
    "neither a playlist, nor SDP, nor a table with a header row: title the column of multicast addresses `group`,"
    " and any others name, source, port, rate, priority, always_on or backup"
)


def read_channels(
    path: Path | str, warnings: ParseWarnings, yield_periodically: YieldingIterator = iter, encoding: str | None = None
) -> list[ChannelEntry]:
    """Return the channels in the file ``path``, or in the SDP files of that directory. Raises InputError.

    Entries whose address is malformed or not multicast are skipped and reported in ``warnings``.
    """
    files = sorted(Path(path).glob("[!.]*.[sS][dD][pP]")) if Path(path).is_dir() else [path]
    if not files:
        raise InputError(path, None, "the directory has no file that ends in .sdp")
    sdp_reader = sdp.SdpReader(warnings, yield_periodically)
    channels: list[ChannelEntry] = []
    for file in yield_periodically(files):
        text = read_text(file, encoding, warnings, advice="`channels_encoding` names another")
        channels += _parse_addresses(
            file, yield_periodically(_read_entries(file, text, sdp_reader, warnings, yield_periodically)), warnings
        )
    return channels


def _parse_addresses(
    path: object, entries: Iterable[tuple[ChannelEntry, bool]], warnings: ParseWarnings
) -> list[ChannelEntry]:
    """Return ``entries`` with each URL split into its group, its UDP port and its sources."""
    channels = []
    unicast_lines: dict[int, None] = {}
    malformed: dict[str, None] = {}
    for entry, requires_multicast in entries:
        if not requires_multicast:
            channels.append(entry)
            continue
        try:
            url = parse_url(entry.group)
        except MalformedAddressError as error:
            malformed[f"{str(error)[:50]!r} in line {entry.line}"] = None
        except ValueError:
            unicast_lines[entry.line] = None
        else:
            entry = entry._replace(group=url.group, udp_port=url.udp_port or entry.udp_port)
            # A table's source column overrides the sources in its URL.
            if entry.source or not (url.included_sources or url.excluded_sources):
                channels.append(entry)
            else:
                channels += apply_source_filter(entry, url.included_sources, url.excluded_sources)
    if unicast_lines:
        summary = f"{len(unicast_lines):,}, in lines {format_truncated_list(unicast_lines)}"
        warnings.add_warning(path, None, f"skipped entries that are not multicast: {summary}")
    if malformed:
        advice = "an IPv4 address is four numbers from 0 to 255, without leading zeros"
        warnings.add_warning(
            path, None, f"skipped entries whose address is malformed: {format_truncated_list(malformed)}; {advice}"
        )
    if unresolved := _describe_unresolved_sources(channels):
        advice = "such a channel accepts only senders that it lists by IP address, so write the address"
        cause = "host names, invalid for their group, or both included and excluded"
        warnings.add_warning(path, None, f"sources that are {cause}: {format_truncated_list(unresolved)}; {advice}")
    return channels


def _describe_unresolved_sources(channels: Iterable[ChannelEntry]) -> dict[str, None]:
    return {
        f"{entry.unresolved_sources[0][:50]!r} in line {entry.line}": None
        for entry in channels
        if entry.unresolved_sources
    }


def _read_entries(
    path: Path | str,
    text: str,
    sdp_reader: sdp.SdpReader,
    warnings: ParseWarnings,
    yield_periodically: YieldingIterator,
) -> Iterable[tuple[ChannelEntry, bool]]:
    """Detect the format of ``text``. Return each entry, and whether its group must be a multicast address."""
    if playlists.is_m3u(text):
        return _read_playlist_entries(text, yield_periodically)
    if cause := _get_format_error(text.lstrip()[:200].lower()):
        raise InputError(path, None, cause)
    if sdp.is_sdp(text):
        return ((entry, True) for entry in sdp_reader.read_streams(path, text))
    if Path(path).suffix.lower() in (".m3u", ".m3u8"):
        if not re.search(r"://|\d\.\d+\.\d+\.\d|::", text):
            raise InputError(path, None, "invalid playlist: it has neither the header #EXTM3U nor an address")
        return _read_playlist_entries(text, yield_periodically)
    if (entries := read_channel_table(path, text, warnings, yield_periodically)) is not None:
        return ((entry, _requires_multicast(entry)) for entry in entries)
    if playlists.has_names_and_urls(text) and not playlists.has_address_columns(yield_periodically(text.split("\n"))):
        return _read_playlist_entries(text, yield_periodically)
    raise InputError(path, 1, _UNKNOWN_FORMAT_MESSAGE)


def _requires_multicast(entry: ChannelEntry) -> bool:
    """Return whether ``entry`` has a URL or a named address. The simulator accepts any other group name."""
    return is_address_like(entry.group) and (entry.name is not None or "/" in entry.group)


def _get_format_error(prefix: str) -> str | None:
    """Return an error message if ``prefix`` is empty or starts a file in a known unsupported format."""
    if not prefix:
        return "the file is empty; a list without channels has the one line #EXTM3U"
    if re.search(r"<!doctype html|<html|<head|<body|<h1", prefix):
        return "expected a channel list, not a web page (such as a server's error page)"
    if prefix.startswith(("<", "[playlist]")):
        return "XSPF and PLS playlists are not supported; save it as M3U"
    return None


def _read_playlist_entries(text: str, yield_periodically: YieldingIterator) -> Iterator[tuple[ChannelEntry, bool]]:
    return ((entry, True) for entry in playlists.read_playlist(yield_periodically(text.split("\n"))))
