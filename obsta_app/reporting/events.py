"""A bounded log of recent events, each with its cause.

Every record is also appended to the *journal*, from which the history file is written.
"""

import heapq
import logging
from collections import defaultdict, deque
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

from obsta_app.addressing.addresses import StreamKey, SwitchPort
from obsta_app.inputs.textfile import escape_unprintable
from obsta_app.reporting.formatting import Dpid, MessageFormatter, TemplateParameters, flatten_parameters

log = logging.getLogger(__name__)

EVENT_TYPES = ("join", "leave", "reroute", "failure", "recovery", "refusal", "silence", "change", "notice")
# The parameters of these events also include the requested `source` and the `host`, each None unless unique.
MEMBERSHIP_TEMPLATES = {"join": "{port} wants {channel}", "leave": "{port} has left {channel}"}
# The filter value that selects all FAULT_EVENT_TYPES.
FAULT_FILTER = "trouble"
FAULT_EVENT_TYPES = ("failure", "recovery", "refusal", "silence")
# The limit applies per kind and code, so that a burst of joins does not evict failure events.
MAX_EVENTS_PER_TYPE = 1000
# Without a consumer, the journal drops its oldest items.
MAX_JOURNAL_ITEMS = 200_000
_ID_FORMATTER = MessageFormatter()


@dataclass(eq=False)
class Episode:
    """The lifetime of one finding, shared by the events that raise and resolve it.

    ``downstream_ports`` are the receivers whose streams crossed the finding's resource, and ``dependent_ports`` are
    those with findings whose root cause it is.
    """

    since: float
    event_numbers: list[int] = field(default_factory=list)
    duration: float | None = None
    downstream_ports: frozenset[SwitchPort] = frozenset()
    dependent_ports: set[SwitchPort] = field(default_factory=set)
    groups: set[str] = field(default_factory=set)


class LogEntry(NamedTuple):
    """One event. ``text`` and ``cause`` are templates for ``parameters``.

    ``code`` and ``episode`` are set if the event raises or resolves a finding.
    """

    number: int
    time: float
    kind: str
    code: str | None
    text: str
    cause: str
    parameters: TemplateParameters
    episode: Episode | None = None

    @property
    def raises_finding(self) -> bool:
        return self.episode is not None and self.episode.event_numbers[0] == self.number

    def iter_resources(self) -> Iterator[Dpid | SwitchPort | str]:
        """Yield the switches, ports and groups in ``parameters``."""
        for parameter in flatten_parameters(self.parameters):
            match parameter:
                case Dpid() | SwitchPort():
                    yield parameter
                case StreamKey(group=group):
                    yield group

    def matches_resource(self, group: str | None, switch: int | None, port: int | None) -> bool:
        """Return whether the event names or affects ``group``, ``switch`` and ``port``. None matches any value."""
        resources = list(self.iter_resources())
        episode = self.episode or _NO_EPISODE
        if group and group not in resources and group not in episode.groups:
            return False
        if (switch is None and port is None) or switch in resources:
            return True
        named_ports = [resource for resource in resources if isinstance(resource, SwitchPort)]
        port_sets: tuple[Collection[SwitchPort], ...] = named_ports, episode.downstream_ports, episode.dependent_ports
        if switch is not None and port is not None:
            return any(SwitchPort(switch, port) in port_set for port_set in port_sets)
        return any(
            switch in (None, endpoint.switch) and port in (None, endpoint.port)
            for port_set in port_sets
            for endpoint in port_set
        )


class Impact(NamedTuple):
    """A journal record of the ports and groups that a finding has affected."""

    episode: Episode
    resources: Collection[SwitchPort | str]


class HostObservation(NamedTuple):
    """A journal record of a host's IP or MAC ``address`` observed at ``port``."""

    time: float
    address: str
    port: SwitchPort


type JournalItem = LogEntry | Impact | HostObservation
_NO_EPISODE = Episode(0.0)


def get_filter_types(kind: str, code: str | None) -> tuple[str, ...]:
    """Return the filter values that match an event. A recovery without a finding ``code`` is not a fault event."""
    is_fault = kind in FAULT_EVENT_TYPES and (kind != "recovery" or code is not None)
    return (kind, FAULT_FILTER) if is_fault else (kind,)


class EventLog:
    """Numbers events, and stores the latest of each kind and code."""

    def __init__(self) -> None:
        self.latest_number = 0
        self.journal: deque[JournalItem] = deque(maxlen=MAX_JOURNAL_ITEMS)
        self._entries_by_type: dict[tuple[str, str | None], deque[LogEntry]] = defaultdict(
            lambda: deque(maxlen=MAX_EVENTS_PER_TYPE)
        )

    def record_event(
        self,
        now: float,
        kind: str,
        text: str,
        cause: str,
        parameters: TemplateParameters,
        level: int = 0,
        code: str | None = None,
        episode: Episode | None = None,
    ) -> None:
        """Record an event. If ``level`` is nonzero, also write it to the process log."""
        self.latest_number += 1
        entry = LogEntry(self.latest_number, now, kind, code, text, cause, parameters, episode)
        self._entries_by_type[kind, code].append(entry)
        self.journal.append(entry)
        if episode:
            episode.event_numbers.append(self.latest_number)
        if level and log.isEnabledFor(level):
            log.log(level, "%s", escape_unprintable(_ID_FORMATTER.format_message(f"{text}: {cause}", parameters)))

    def record_downstream(self, episode: Episode, ports: frozenset[SwitchPort], groups: Collection[str]) -> None:
        """Record the ``ports`` and ``groups`` whose streams crossed a finding's resource when it was raised."""
        episode.downstream_ports = ports
        episode.groups.update(groups)
        self.journal.append(Impact(episode, (*ports, *groups)))

    def record_dependent(self, episode: Episode, port: SwitchPort | None, group: str | None) -> None:
        """Add ``port`` and ``group`` to the resources affected by ``episode``."""
        if port and port not in episode.downstream_ports and port not in episode.dependent_ports:
            episode.dependent_ports.add(port)
            self.journal.append(Impact(episode, (port,)))
        if group and group not in episode.groups:
            episode.groups.add(group)
            self.journal.append(Impact(episode, (group,)))

    def get_events_after(self, number: int, kind: str | None = None) -> list[LogEntry]:
        """Return the events numbered above ``number``, oldest first, optionally filtered by ``kind``."""
        queues = (
            entries for key, entries in self._entries_by_type.items() if kind is None or kind in get_filter_types(*key)
        )
        return list(heapq.merge(*([entry for entry in entries if entry.number > number] for entries in queues)))

    def get_latest_events(self, after: int, limit: int) -> list[LogEntry]:
        """Return the last ``limit`` events numbered above ``after``, in time independent of the log's size."""
        recent_entries = (
            entry for entries in self._entries_by_type.values() for entry in islice(reversed(entries), limit)
        )
        return sorted(entry for entry in recent_entries if entry.number > after)[-limit:]
