"""Queries on the history file. They may block on the disk, so they run in a worker thread.

Each result is a single row of JSON, so that the thread acquires the GIL only once.
"""

import json
import math
import sqlite3
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

from obsta_app.addressing.addresses import SwitchPort, format_dpid
from obsta_app.history.file import HistoryError, translate_errors
from obsta_app.history.schema import format_resource_key, format_type_key
from obsta_app.history.timeline import Timeline
from obsta_app.reporting.events import FAULT_FILTER

QUERY_TIMEOUT_SECONDS = 25.0
_PROGRESS_HANDLER_STEPS = 2_000_000
# Only the latest attachments of a host are returned.
_MAX_ATTACHMENTS = 50
GROUPINGS = ("channel", "port", "viewing")


class Filter(NamedTuple):
    """The criteria of a query. None matches any value."""

    since: float = -math.inf
    until: float = math.inf
    switch: int | None = None
    port: int | None = None
    group: str | None = None
    kind: str | None = None


class StoredEvent(NamedTuple):
    """``number`` is 0 for an earlier run. A join or leave has no ``text``, but ``switch`` to ``vlan`` instead."""

    id: int
    number: int
    time: float
    kind: str
    code: str | None
    cause: str
    since: float | None
    lasted: float | None
    text: str | None
    switch: str | None
    port: int | None
    group: str | None
    vlan: int | None
    unfinished: int | None


class HostAttachment(NamedTuple):
    """An interval during which a host was attached to ``port``."""

    port: SwitchPort
    since: float
    until: float


class MembershipInterval(NamedTuple):
    """One membership interval, or an aggregate. ``switch``, ``port`` and ``host`` are None in one across ports."""

    group: str
    source: str | None
    vlan: int
    switch: str | None
    port: int | None
    host: str | None
    port_count: int
    interval_count: int
    seconds: float
    first: float
    last: float
    is_ongoing: int


class Reader:
    """All methods take and return Unix times, and raise HistoryError."""

    def __init__(self, database: sqlite3.Connection, token: str, timeline: Timeline) -> None:
        self.database = database
        self._token = token
        self._timeline = timeline

    def _get_parameters(self, query: Filter) -> dict[str, Any]:
        since, until = map(self._timeline.to_history_time, (query.since, query.until))
        return _to_sql_parameters(query._replace(since=since, until=until))

    def _convert_times[Row: (StoredEvent, MembershipInterval)](self, row: Row, *fields: str) -> Row:
        """Return ``row`` with ``fields`` converted to Unix time."""
        times = ((name, getattr(row, name)) for name in fields)
        converted: dict[str, Any] = {name: self._timeline.to_unix_time(t) for name, t in times if t is not None}
        return row._replace(**converted)

    def _fetch_rows(self, fields: str, subquery: str, values: dict[str, Any]) -> list[list[Any]]:
        statement = f"SELECT json_group_array(json_array({fields})) FROM ({subquery})"
        return json.loads(self.database.execute(statement, values).fetchone()[0])

    def query_events(self, criteria: Filter, limit: int) -> list[StoredEvent]:
        """Return, unordered, the latest events that match ``criteria``, and the starts of overlapping findings."""
        token, base = self.database.execute("SELECT token, base FROM run").fetchone()
        values = {**self._get_parameters(criteria), "limit": limit, "base": base if token == self._token else math.inf}
        fields = "id, max(0, id - :base), time, kind, code, cause, since, lasted, text, switch, port"
        rows = [
            row
            for subquery in _build_event_queries(criteria)
            for row in self._fetch_rows(f"{fields}, address, vlan, unfinished", f"{subquery} LIMIT :limit", values)
        ]
        return list({row[0]: self._convert_times(StoredEvent(*row), "time", "since") for row in rows}.values())

    def query_attachments(self, address: str, since: float, until: float, expiry_time: float) -> list[HostAttachment]:
        """Return the attachments of ``address`` from ``since`` to ``until``, earliest first.

        The first known attachment extends back indefinitely. Rows before ``expiry_time`` are ignored.
        """
        values = {"address": address, "horizon": self._timeline.to_history_time(expiry_time)}
        locations = self._fetch_rows("time, switch, port", _HOST_LOCATIONS_SQL, values)
        attachments: list[HostAttachment] = []
        for history_time, switch, port_number in sorted(locations):
            seen_time = self._timeline.to_unix_time(history_time)
            port = SwitchPort(int(switch, 16), port_number)
            if not attachments:
                attachments.append(HostAttachment(port, -math.inf, math.inf))
            elif attachments[-1].port != port:
                # Times are read back with 15 digits, and the host's first event on the new port has exactly this time.
                attachments[-1:] = (
                    attachments[-1]._replace(until=seen_time),
                    HostAttachment(port, seen_time - 1e-3, math.inf),
                )
        overlapping = [
            attachment for attachment in attachments if attachment.since <= until and attachment.until >= since
        ]
        return [
            HostAttachment(port, max(since, start), min(until, end))
            for port, start, end in overlapping[-_MAX_ATTACHMENTS:]
        ]

    def query_intervals(
        self, filters: Sequence[Filter], by: str, limit: int, offset: int
    ) -> tuple[list[MembershipInterval], int]:
        """Return one page of the intervals that match ``filters``, clipped and grouped ``by``, and the row count."""
        if not filters:
            return [], 0
        values: dict[str, Any] = {"now": self._timeline.now, "limit": limit, "offset": offset}
        subqueries: list[str] = []
        for index, criteria in enumerate(filters):
            values.update((f"{name}{index}", value) for name, value in self._get_parameters(criteria).items())
            subqueries += _build_interval_queries(criteria, index)
        aggregate_sql = _AGGREGATE_SQL[by].format(viewings=" UNION ALL ".join(subqueries))
        page_sql = f"""SELECT *, count(*) OVER () AS total FROM ({aggregate_sql})
            ORDER BY {_ORDER_BY_SQL[by]} LIMIT :limit OFFSET :offset"""
        rows = self._fetch_rows(f"{_AGGREGATE_COLUMNS}, total", page_sql, values)
        total = (
            rows[0][-1]
            if rows
            else self.database.execute(f"SELECT count(*) FROM ({aggregate_sql})", values).fetchone()[0]
        )
        return [self._convert_times(MembershipInterval(*row[:-1]), "first", "last") for row in rows], total


@contextmanager
def open_reader(path: Path, token: str, timeline: Timeline) -> Iterator[Reader]:
    """Yield a read-only Reader of ``path``, whose queries share QUERY_TIMEOUT_SECONDS. Raises HistoryError."""
    deadline = time.monotonic() + QUERY_TIMEOUT_SECONDS
    try:
        with translate_errors(), closing(sqlite3.connect(f"file:{quote(str(path))}?mode=ro", uri=True)) as database:
            database.set_progress_handler(lambda: time.monotonic() > deadline, _PROGRESS_HANDLER_STEPS)
            database.execute("PRAGMA temp_store = MEMORY")
            yield Reader(database, token, timeline)
    except HistoryError:
        if time.monotonic() > deadline:
            raise HistoryError(f"the query takes over {QUERY_TIMEOUT_SECONDS:g} s; use a shorter time range") from None
        raise


def _to_sql_parameters(criteria: Filter) -> dict[str, Any]:
    switch = None if criteria.switch is None else format_dpid(criteria.switch)
    return {**criteria._asdict(), "switch": switch, "kind_key": format_type_key(criteria.kind or "")}


def _build_resource_predicates(criteria: Filter) -> list[list[str]]:
    """Return SQL predicates on ``subjects`` for ``criteria``, the most selective list first.

    An event matches if, for every list, one of its rows satisfies one of the predicates.
    """
    predicates = []
    if criteria.switch is not None and criteria.port is not None:
        keys = format_resource_key(SwitchPort(criteria.switch, criteria.port)), format_resource_key(criteria.switch)
        predicates.append([f"subject = '{key}'" for key in keys])
    if criteria.kind not in (None, "join", "leave"):
        predicates.append(["subject = :kind_key"])
    if criteria.group:
        predicates.append(["subject = :group"])
    if criteria.switch is not None and criteria.port is None:
        predicates.append(["subject BETWEEN :switch || ':' AND :switch || ';'"])
    if criteria.switch is None and criteria.port is not None:
        predicates.append(["subject GLOB '????????????????:' || :port"])
    return predicates


def _build_event_queries(criteria: Filter) -> Iterator[str]:
    """Yield queries for ``criteria`` that each scan one index range in descending order of time."""
    predicates = _build_resource_predicates(criteria)
    index_predicates = predicates.pop(0) if predicates and "GLOB" not in predicates[0][0] else []
    extra_conditions = "".join(
        f" AND EXISTS (SELECT 1 FROM subjects WHERE event = id AND ({' OR '.join(alternatives)}))"
        for alternatives in predicates
    )
    if criteria.kind in ("join", "leave"):
        extra_conditions += " AND kind = :kind"
    joined = "SELECT DISTINCT events.* FROM subjects AS s CROSS JOIN events ON id = s.event WHERE"
    latest_first = "ORDER BY s.time DESC, s.event DESC"
    if not index_predicates:
        yield f"SELECT * FROM events WHERE time BETWEEN :since AND :until{extra_conditions} ORDER BY time DESC"
    for predicate in index_predicates:
        yield f"""{joined} {predicate} AND begins = 0
            AND s.time BETWEEN :since AND :until{extra_conditions} {latest_first}"""
    overlaps = "since <= :until AND (since + lasted >= :since OR lasted IS NULL)"
    for predicate in index_predicates or [
        f"subject = '{format_type_key(event_type)}'" for event_type in (FAULT_FILTER, "notice")
    ]:
        yield f"{joined} {predicate} AND begins = 1 AND {overlaps}{extra_conditions} {latest_first}"


def _build_interval_queries(criteria: Filter, index: int) -> Iterator[str]:
    since, until = f":since{index}", f":until{index}"
    expected_values = {"switch": criteria.switch, "port": criteria.port, "group": criteria.group}
    columns = {"group": "address"}
    predicates = "".join(
        f" AND {columns.get(n, n)} = :{n}{index}" for n, value in expected_values.items() if value is not None
    )
    for table, ended, is_ongoing in (("watched", "ended", 0), ("watching", "max(began, :now)", f"{until} >= :now")):
        yield (
            f"SELECT switch, port, address, vlan, source, host, max(began, {since}) AS began,"
            f" min({ended}, {until}) AS ended, {is_ongoing} AS goes_on"
            f" FROM {table} AS v WHERE {ended} >= {since} AND v.began <= {until}{predicates}"
        )


_HOST_LOCATIONS_SQL = (
    "SELECT * FROM sightings WHERE address = :address AND time >= :horizon ORDER BY time DESC LIMIT 10000"
)
_AGGREGATE_COLUMNS = "address, source, vlan, switch, port, host, ports, viewings, seconds, first, last, goes_on"
_TOTALS_SQL = """count(*) AS viewings, sum(ended - began) AS seconds, min(began) AS first, max(ended) AS last,
    max(goes_on) AS goes_on"""
_AGGREGATE_SQL = {
    "channel": f"""SELECT address, source, vlan, NULL AS switch, NULL AS port, NULL AS host,
        count(DISTINCT switch || port) AS ports, {_TOTALS_SQL} FROM ({{viewings}}) GROUP BY address, source, vlan""",
    "port": f"""SELECT address, source, vlan, switch, port, group_concat(DISTINCT host) AS host, 1 AS ports,
        {_TOTALS_SQL} FROM ({{viewings}}) GROUP BY switch, port, address, source, vlan""",
    "viewing": """SELECT address, source, vlan, switch, port, host, 1 AS ports, 1 AS viewings, ended - began AS seconds,
        began AS first, ended AS last, goes_on FROM ({viewings})""",
}
_ORDER_BY_SQL = {
    "channel": "seconds DESC, address, source, vlan",
    "port": "switch, port, seconds DESC, address, source, vlan",
    "viewing": "first, switch, port, address, vlan",
}
