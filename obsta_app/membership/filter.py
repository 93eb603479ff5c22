"""State of one group on one port: filter mode, source timers and their transitions (RFC 3376, section 6)."""

import itertools
import math
from collections.abc import Iterable, Mapping, Set
from typing import Any, NamedTuple

from obsta_app.packets.igmp import RecordType

_BLOCKED = _NEVER = -math.inf
# Shared by the many memberships without sources or pending queries. No mapping here is mutated in place.
_EMPTY_MAPPING: Mapping[Any, Any] = frozendict()


class SourceFilter(NamedTuple):
    """A filter mode and a source list: EXCLUDE(``sources``) if ``exclude``, and otherwise INCLUDE(``sources``)."""

    exclude: bool
    sources: frozenset[str]


INCLUDE_NONE = SourceFilter(False, frozenset())
EXCLUDE_NONE = SourceFilter(True, frozenset())


def merge_filters(*filters: Iterable[SourceFilter]) -> SourceFilter:
    """Return the filter that accepts every source that any of ``filters`` accepts (RFC 3376, 3.2)."""
    included: set[str] = set()
    excluded: frozenset[str] | None = None
    for exclude, sources in itertools.chain(*filters):
        if not exclude:
            included |= sources
        elif not (excluded := sources if excluded is None else excluded & sources):
            return EXCLUDE_NONE
    return SourceFilter(False, frozenset(included)) if excluded is None else SourceFilter(True, excluded - included)


class Membership:
    """Router-side group state. ``sources`` has the source timers; in EXCLUDE mode an expired source is blocked."""

    __slots__ = (
        "exclude",
        "group_timer",
        "last_leave_time",
        "next_query_time",
        "reporter",
        "retransmission_counts",
        "sources",
        "v1_host_present_until",
        "v2_host_present_until",
    )  # fmt: skip

    def __init__(self, reporter: str | None = None) -> None:
        # The address of the only host that has reported this group, or None if there were several.
        self.reporter = reporter
        self.exclude = False
        self.group_timer = _NEVER
        self.sources: Mapping[str, float] = _EMPTY_MAPPING
        # The Older Host Present timers for versions 1 and 2.
        self.v1_host_present_until = self.v2_host_present_until = _NEVER
        # Remaining last member queries by source. The key None is for group-specific queries.
        self.retransmission_counts: Mapping[str | None, int] = _EMPTY_MAPPING
        self.next_query_time = math.inf
        # Time of the last record that left the group or some of its sources.
        self.last_leave_time = _NEVER

    def accepts_source(self, source: str) -> bool:
        return self.sources.get(source) != _BLOCKED if self.exclude else source in self.sources

    @property
    def only_source(self) -> str | None:
        """The source of an INCLUDE filter with exactly one source, or None."""
        return next(iter(self.sources)) if not self.exclude and len(self.sources) == 1 else None

    @property
    def requested_sources(self) -> set[str]:
        return {source for source, deadline in self.sources.items() if deadline != _BLOCKED}

    @property
    def filter(self) -> SourceFilter:
        """The filter mode and the source list, which determine what is forwarded."""
        if not self.sources:
            return EXCLUDE_NONE if self.exclude else INCLUDE_NONE
        return SourceFilter(
            self.exclude, frozenset(self.sources.keys() - self.requested_sources if self.exclude else self.sources)
        )

    @property
    def next_deadline(self) -> float:
        running = [deadline for deadline in self.sources.values() if deadline != _BLOCKED]
        return min(self.next_query_time, self.group_timer if self.exclude else math.inf, *running)

    def get_compatibility_mode(self, now: float) -> int:
        return 1 if self.v1_host_present_until > now else 2 if self.v2_host_present_until > now else 3

    def apply_record(self, record_type: RecordType, sources: Set[str], deadline: float) -> tuple[Set[str], bool]:
        """Apply a group record. Return the sources to query, and whether to send a group-specific query."""
        if record_type in (RecordType.IS_IN, RecordType.ALLOW, RecordType.TO_IN):
            omitted = self.requested_sources - sources
            self.sources = {**self.sources, **dict.fromkeys(sources, deadline)}
            return (omitted, self.exclude) if record_type is RecordType.TO_IN else (set(), False)
        if record_type is RecordType.BLOCK:
            if self.exclude:
                self.sources = {**dict.fromkeys(sources, self.group_timer), **self.sources}
            return self.requested_sources & sources, False
        new_source_timer = (
            _BLOCKED if not self.exclude else deadline if record_type is RecordType.IS_EX else self.group_timer
        )
        self.sources = {source: self.sources.get(source, new_source_timer) for source in sources} or _EMPTY_MAPPING
        self.exclude = True
        self.group_timer = deadline
        return self.requested_sources if record_type is RecordType.TO_EX else set(), False

    def get_timer(self, source: str | None) -> float:
        return self.group_timer if source is None else self.sources.get(source, _BLOCKED)

    def lower_timer(self, source: str | None, deadline: float) -> bool:
        """Lower the timer of ``source`` (None for the group) to ``deadline``. Return whether it changed."""
        if self.get_timer(source) <= deadline:
            return False
        if source is None:
            self.group_timer = deadline
        else:
            self.sources = {**self.sources, source: deadline}
        return True

    def reset_timers(self, deadline: float) -> None:
        """Set every running timer to ``deadline``."""
        self.group_timer = deadline
        self.sources = {**self.sources, **dict.fromkeys(self.requested_sources, deadline)} or _EMPTY_MAPPING

    def extend_timers(self, deadline: float) -> None:
        """Raise every running timer to at least ``deadline``."""
        self.group_timer = max(self.group_timer, deadline) if self.exclude else self.group_timer
        extended = {source: max(self.sources[source], deadline) for source in self.requested_sources}
        self.sources = {**self.sources, **extended} or _EMPTY_MAPPING

    def expire_timers(self, now: float) -> None:
        self.exclude = self.exclude and self.group_timer > now
        if not self.sources:
            return
        if self.exclude:
            self.sources = {
                source: deadline if deadline > now else _BLOCKED for source, deadline in self.sources.items()
            }
        else:
            self.sources = {source: deadline for source, deadline in self.sources.items() if deadline > now}
