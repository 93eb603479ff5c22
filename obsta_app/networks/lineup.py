"""The channel lineup that the operator has configured."""

from obsta_app.addressing.naming import get_unique_match, is_address_like, normalize_name, parse_stream
from obsta_app.inputs.textfile import InputError, ParseWarnings, format_truncated_list
from obsta_app.networks.channel_entry import ChannelEntry
from obsta_app.networks.channels import read_channels
from obsta_app.networks.source_filters import parse_group_source
from obsta_app.networks.tables import YieldingIterator
from obsta_app.networks.urls import parse_url

# Two entries for one stream must not conflict in these fields.
_CONSISTENT_FIELDS = "rate", "priority", "backup", "always_on"
_MAX_DISPLAYED_NAMES = 4


class Lineup:
    """Channel entries by (group, source). An entry without a source matches every sender that it does not exclude."""

    def __init__(self) -> None:
        self.entries: dict[tuple[str, str | None], ChannelEntry] = {}
        # By group: the sources that are listed, with None for any.
        self._sources: dict[str, list[str | None]] = {}
        # For each group that accepts unlisted senders: the senders that it excludes.
        self._excluded_sources: dict[str, frozenset[str]] = {}
        # Maps (group, backup encoder address) to the primary encoder's address.
        self._primary_by_backup: dict[tuple[str, str], str] = {}
        self._entries_by_name: dict[str, dict[str, ChannelEntry]] = {}
        # For a stream that carries several channels: their entries by UDP port.
        self._entries_by_udp_port: dict[tuple[str, str | None], dict[int | None, ChannelEntry]] = {}
        self.always_on: dict[str, None] = {}
        # Hash of all entries, since comparing thousands of them would block the event loop.
        self._digest = 0

    @classmethod
    def from_file(
        cls,
        path: str,
        warnings: ParseWarnings,
        yield_periodically: YieldingIterator = iter,
        encoding: str | None = None,
    ) -> Lineup:
        """Return the lineup in the file or directory ``path``. Raises InputError."""
        lineup = cls()
        filtered_groups: dict[str, None] = {}
        exclusions = []
        for entry in yield_periodically(read_channels(path, warnings, yield_periodically, encoding)):
            try:
                lineup.add_entry(entry := _normalize_addresses(entry))
            except ValueError as error:
                raise InputError(path, entry.line, str(error)) from None
            if entry.source or entry.unresolved_sources:
                filtered_groups[entry.group] = None
            elif entry.excluded_sources:
                exclusions.append(entry)
        widened_groups = [group for group in filtered_groups if group in lineup._excluded_sources]
        widened_groups += (
            item.group for item in exclusions if item.excluded_sources != lineup._excluded_sources[item.group]
        )
        if widened_groups:
            cause = "groups that accept more senders than a channel's sources, because another entry allows them"
            warnings.add_warning(
                path,
                None,
                f"{cause}: {format_truncated_list(dict.fromkeys(widened_groups))}; give every entry its source",
            )
        if shared_streams := [f"{key[0]} ({len(ports)})" for key, ports in lineup._entries_by_udp_port.items()]:
            consequence = (
                "a receiver of one channel gets them all, and the stream has a rate only if each channel has one"
            )
            warnings.add_warning(
                path,
                None,
                "streams that carry several channels on their UDP ports: "
                f"{format_truncated_list(shared_streams)}; {consequence}",
            )
        return lineup

    def add_entry(self, entry: ChannelEntry) -> None:
        """Add ``entry``. A stream that is listed twice displays its first name, and is indexed under both."""
        key = entry.group, entry.source
        if key in self.entries:
            self.entries[key] = self._merge_entries(self.entries[key], entry)
        else:
            self.entries[key] = entry
            self._sources.setdefault(entry.group, []).append(entry.source)
        if not entry.source and not entry.unresolved_sources:
            excluded = self._excluded_sources.get(entry.group, entry.excluded_sources)
            self._excluded_sources[entry.group] = excluded & entry.excluded_sources
        if entry.backup and entry.source:
            self._primary_by_backup.setdefault((entry.group, entry.backup), entry.source)
        self._check_backups(entry)
        if entry.always_on:
            self.always_on[entry.group] = None
        if entry.name:
            address = f"{entry.source}@{entry.group}" if entry.source else entry.group
            self._entries_by_name.setdefault(normalize_name(entry.name), {})[address] = entry
            self._entries_by_name.setdefault(normalize_name(self.entries[key].name or entry.name), {})[address] = entry
        self._digest = hash((self._digest, entry[1:]))

    def _merge_entries(self, existing: ChannelEntry, entry: ChannelEntry) -> ChannelEntry:
        """Merge ``entry`` into ``existing`` for the same stream. Another UDP port adds a channel to it."""
        key = entry.group, entry.source
        ports = self._entries_by_udp_port.get(key, {existing.udp_port: existing})
        if None not in (existing.udp_port, entry.udp_port) and entry.udp_port not in ports:
            self._entries_by_udp_port[key] = ports
            ports[entry.udp_port] = entry
            name = existing.name
            if len(ports) <= _MAX_DISPLAYED_NAMES + 1:
                names = list(dict.fromkeys(item.name for item in ports.values() if item.name))
                name = (
                    " + ".join([*names[:_MAX_DISPLAYED_NAMES], *["more"] * (len(names) > _MAX_DISPLAYED_NAMES)]) or None
                )
            # A partial sum would be policed as the rate of the whole stream.
            rate = existing.rate + entry.rate if existing.rate and entry.rate else None
            priority = max((item.priority for item in (existing, entry) if item.priority is not None), default=None)
            existing = existing._replace(
                name=name, rate=rate, priority=priority, always_on=existing.always_on or entry.always_on
            )
            entry = entry._replace(rate=None, priority=None, always_on=None)
        reference = ports.get(entry.udp_port, existing)
        for field_name in _CONSISTENT_FIELDS:
            if getattr(entry, field_name) not in (
                None,
                getattr(reference if field_name != "backup" else existing, field_name),
            ):
                raise ValueError(f"{entry.group} is in line {reference.line} too, with another {field_name}")
        return existing

    def _check_backups(self, entry: ChannelEntry) -> None:
        for address in filter(None, (entry.source, entry.backup)):
            primary = self._primary_by_backup.get((entry.group, address))
            if primary and ((entry.group, address) in self.entries or primary != entry.source):
                raise ValueError(f"{address} is the backup of {primary}, and cannot also send another channel there")

    def find_entry(self, group: str, source: str | None = None) -> ChannelEntry | None:
        """Return the entry that matches ``source`` (primary or backup), or any of ``group`` if ``source`` is None."""
        sources = self._sources.get(group)
        if sources is None:
            return None
        if source is None:
            return self.entries[group, None if None in sources else sources[0]]
        if entry := self.entries.get((group, self._primary_by_backup.get((group, source), source))):
            return entry
        excluded = self._excluded_sources.get(group)
        return None if excluded is None or source in excluded else self.entries[group, None]

    def get_group_entries(self, group: str) -> list[ChannelEntry]:
        return [self.entries[group, source] for source in self._sources.get(group, ())]

    def is_unlisted_source(self, group: str, source: str) -> bool:
        """Return whether ``group`` is listed, and none of its channels accepts ``source``."""
        return group in self._sources and self.find_entry(group, source) is None

    @property
    def restricts_senders(self) -> bool:
        """Whether ``is_unlisted_source`` is true for any sender."""
        return any(
            entry.source or entry.excluded_sources or entry.unresolved_sources for entry in self.entries.values()
        )

    @property
    def has_backups(self) -> bool:
        return bool(self._primary_by_backup)

    def get_channel_name(self, group: str, source: str | None = None) -> str | None:
        return entry.name if (entry := self.find_entry(group, source)) else None

    def has_same_entries(self, other: Lineup) -> bool:
        return self._digest == other._digest

    def resolve_stream(self, text: str) -> tuple[str, str | None]:
        """Return the group and the optional source for ``text``: an address, a URL or a name. Raises ValueError."""
        try:
            return parse_stream(text)
        except ValueError:
            if matches := self._entries_by_name.get(normalize_name(text)):
                first, *others = matches.values()
                if others and all((item.group, item.line) == (first.group, first.line) for item in others):
                    return first.group, None  # One channel with several sources.
                return matches[get_unique_match(matches, "channels", text)][2:4]
            if self._entries_by_name and not is_address_like(text):
                raise ValueError(f"{text!r} is neither a channel's name nor a group") from None
            raise


def _normalize_addresses(entry: ChannelEntry) -> ChannelEntry:
    """Return ``entry`` with its group, source and backup in canonical form. Raises ValueError."""
    group, source = parse_stream(entry.group)
    if entry.source:
        source = _parse_encoder(group, "source", entry.source)
    backup = _parse_encoder(group, "backup", entry.backup) if entry.backup else None
    if backup and source is None:
        raise ValueError("a channel with a backup needs the address of its primary encoder, in the column source")
    if backup and backup == source:
        raise ValueError("the backup has the address of the primary encoder; such a pair needs no entry under backup")
    udp_port = entry.udp_port if group == entry.group else parse_url(entry.group).udp_port or entry.udp_port
    return entry._replace(group=group, source=source, backup=backup, udp_port=udp_port)


def _parse_encoder(group: str, column: str, text: str) -> str:
    """Return the address in the cell ``text`` of ``column``. Raises ValueError."""
    try:
        return parse_group_source(group, text)
    except ValueError as error:
        raise ValueError(f"{column} {error}; write the encoder's IP address, or leave the cell empty") from None
