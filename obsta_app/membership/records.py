"""Builds the current-state and state-change records of IGMP and MLD reports."""

from collections.abc import Iterable, Iterator

from obsta_app.membership.filter import INCLUDE_NONE, SourceFilter
from obsta_app.packets.igmp import GroupRecord, RecordType


def build_older_version_records(group: str, old: SourceFilter, new: SourceFilter, version: int) -> list[GroupRecord]:
    """Return the records for ``version`` 1 or 2. Neither has sources, and version 1 has no leave."""
    if (old == INCLUDE_NONE) == (new == INCLUDE_NONE):
        return []
    return (
        [GroupRecord(RecordType.IS_EX, group)]
        if new != INCLUDE_NONE
        else [GroupRecord(RecordType.TO_IN, group)] * (version == 2)
    )


def build_current_state_records(group: str, state: SourceFilter) -> list[GroupRecord]:
    record_type = RecordType.IS_EX if state.exclude else RecordType.IS_IN
    return [] if state == INCLUDE_NONE else [GroupRecord(record_type, group, _sort_sources(state.sources))]


def build_state_change_records(group: str, old: SourceFilter, new: SourceFilter) -> list[GroupRecord]:
    """Return the records for the transition from filter ``old`` to ``new`` (RFC 3376, 5.1)."""
    if old.exclude != new.exclude:
        return [GroupRecord(RecordType.TO_EX if new.exclude else RecordType.TO_IN, group, _sort_sources(new.sources))]
    added = new.sources - old.sources
    removed = old.sources - new.sources
    lists = zip((RecordType.ALLOW, RecordType.BLOCK), (removed, added) if new.exclude else (added, removed))
    return [GroupRecord(record_type, group, _sort_sources(sources)) for record_type, sources in lists if sources]


def _sort_sources(sources: Iterable[str]) -> tuple[str, ...]:
    return tuple(sorted(sources))


def pack_records(records: Iterable[GroupRecord], max_addresses: int) -> Iterator[tuple[GroupRecord, ...]]:
    """Yield ``records`` frame by frame. An oversized one is split, or truncated if EXCLUDE (RFC 3376, 4.2.16)."""
    batch: list[GroupRecord] = []
    address_count = 0
    for record_type, group, sources in records:
        starts = range(
            0, 1 if record_type in (RecordType.IS_EX, RecordType.TO_EX) else len(sources) or 1, max_addresses - 2
        )
        for chunk in (sources[offset : offset + max_addresses - 2] for offset in starts):
            if address_count + 2 + len(chunk) > max_addresses:
                yield tuple(batch)
                batch = []
                address_count = 0
            batch.append(GroupRecord(record_type, group, chunk))
            address_count += 2 + len(chunk)
    if batch:
        yield tuple(batch)
