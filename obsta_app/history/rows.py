"""Converts journal items to rows of the history file."""

import json
from collections.abc import Iterable
from typing import Any

from obsta_app.addressing.addresses import SwitchPort, format_dpid
from obsta_app.history.file import Batch
from obsta_app.history.schema import format_resource_key, format_type_key
from obsta_app.reporting.events import (
    MEMBERSHIP_TEMPLATES,
    Episode,
    HostObservation,
    Impact,
    JournalItem,
    LogEntry,
    get_filter_types,
)
from obsta_app.reporting.formatting import MessageFormatter

# Port, group, VLAN, the only requested source, and the only reporting host.
type Membership = tuple[SwitchPort, str, Any, Any, Any]


class BatchBuilder:
    """Collects one batch. ``epoch`` is the machine's uptime at which the controller's clock was 0."""

    def __init__(self, names: MessageFormatter, epoch: float) -> None:
        self._names = names
        self._epoch = epoch
        self._events: list[tuple[Any, ...]] = []
        self._resources: list[tuple[int, str, bool]] = []
        self._durations: list[tuple[int, float | None]] = []
        self._host_locations: list[tuple[str, float, str, int]] = []

    def __len__(self) -> int:
        return len(self._events) + len(self._resources) + len(self._host_locations)

    def add_item(self, item: JournalItem) -> None:
        if isinstance(item, HostObservation):
            self._host_locations.append(
                (item.address, self._epoch + item.time, format_dpid(item.port.switch), item.port.port)
            )
        elif isinstance(item, Impact):
            for number in item.episode.event_numbers:
                self._add_resources(number, map(format_resource_key, item.resources), item.episode)
        elif item.kind in MEMBERSHIP_TEMPLATES:
            self._add_join_or_leave(item)
        else:
            self._add_event(item)

    def build_batch(self, memberships: Iterable[Membership] | None = None) -> Batch:
        json_arrays = map(json.dumps, (self._events, self._resources, self._durations, self._host_locations))
        if memberships is None:
            return Batch(*json_arrays)
        rows = [
            (format_dpid(switch), port, group, vlan or 0, source, host)
            for (switch, port), group, vlan, source, host in memberships
        ]
        return Batch(*json_arrays)._replace(memberships=json.dumps(rows))

    def _add_join_or_leave(self, entry: LogEntry) -> None:
        """Add ``entry`` without its text, which is formatted on read because these events are so frequent."""
        parameters = entry.parameters
        switch, port = parameters["port"]
        _, group, vlan = parameters["channel"]
        common_columns = entry.number, self._epoch + entry.time, entry.kind, None, None, entry.cause, None, None
        self._events.append(
            (*common_columns, format_dpid(switch), port, group, vlan or 0, parameters["source"], parameters["host"])
        )

    def _add_event(self, entry: LogEntry) -> None:
        episode = entry.episode
        text, cause = (
            _escape_text(self._names.format_message(template, entry.parameters))
            for template in (entry.text, entry.cause)
        )
        duration = (self._epoch + episode.since, episode.duration) if episode else (None, None)
        self._events.append((entry.number, self._epoch + entry.time, entry.kind, entry.code, text, cause, *duration))
        resources = list(entry.iter_resources())
        if episode and not entry.raises_finding:
            resources += (*episode.downstream_ports, *episode.dependent_ports, *episode.groups)
            self._durations.append((episode.event_numbers[0], episode.duration))
        event_types = get_filter_types(entry.kind, entry.code)
        self._add_resources(
            entry.number, (*map(format_resource_key, resources), *map(format_type_key, event_types)), episode
        )

    def _add_resources(self, number: int, keys: Iterable[str], episode: Episode | None) -> None:
        is_start = episode is not None and number == episode.event_numbers[0]
        self._resources.extend((number, key, is_start) for key in keys)


def _escape_text(text: str) -> str:
    """Return ``text`` with lone surrogates and NUL characters escaped, since SQLite would corrupt them."""
    return text.replace("\0", "\\0").encode(errors="backslashreplace").decode()
