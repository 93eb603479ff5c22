"""The routes that query the history: events, membership intervals and host locations."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from obsta_app.addressing.addresses import StreamKey, SwitchPort
from obsta_app.api import schemas, views
from obsta_app.api.errors import ApiError
from obsta_app.api.findings import format_iso_time
from obsta_app.api.overview import render_event
from obsta_app.api.route import DEFAULT_LIMIT, Handlers, route
from obsta_app.api.views import Json
from obsta_app.history.file import HistoryError
from obsta_app.history.queries import Filter, HostAttachment, MembershipInterval, Reader, StoredEvent
from obsta_app.reporting.events import MEMBERSHIP_TEMPLATES, LogEntry

_FILTER_PARAMETERS = "since until group switch port host"


class HistoryHandlers(Handlers):
    """Handlers that read the event log and the history file."""

    @route("GET /v1/events", schemas.EVENTS, f"after kind {_FILTER_PARAMETERS} limit")
    def list_events(self, after: int | None = None, limit: int = DEFAULT_LIMIT, **query: Any) -> Json:
        """The latest events, oldest first; with `after`, the first events of this run with a higher number."""
        filters = self._build_filters(**query)
        stored: list[StoredEvent] = []
        incomplete_reason = None
        try:
            if after is None:
                stored = self._query_history(
                    lambda reader: [row for event_filter in filters for row in reader.query_events(event_filter, limit)]
                )
        except HistoryError as error:
            incomplete_reason = f"only the latest events since the start are shown: {error}"
        log = self._controller.events
        latest = log.latest_number
        recent = log.get_events_after(after or 0, query.get("kind"))
        recent = [
            entry
            for entry in self._yield_periodically(recent)
            if any(self._matches_filter(event_filter, entry) for event_filter in filters)
        ]
        if after is not None:
            return {
                "latest": latest,
                "events": map(self._render_log_entry, self._yield_periodically(recent[:limit])),
                "incomplete": None,
            }
        # Keyed by (belongs to this run, sequence number).
        merged: dict[tuple[bool, int], Any] = {(bool(row.number), row.number or row.id): row for row in stored}
        merged.update(((True, entry.number), entry) for entry in recent)
        selected = self._yield_periodically(merged[key] for key in sorted(merged)[-limit:])
        documents = (
            self._render_log_entry(item) if isinstance(item, LogEntry) else self._render_stored_event(item)
            for item in selected
        )
        return {"latest": latest, "events": documents, "incomplete": incomplete_reason}

    @route(
        "GET /v1/audience",
        schemas.make_page("audience", schemas.MEMBERSHIP_INTERVAL),
        f"by {_FILTER_PARAMETERS} limit offset",
    )
    def list_audience(self, by: str = "channel", limit: int = DEFAULT_LIMIT, offset: int = 0, **query: Any) -> Json:
        """Membership durations: aggregated by channel, or by port and channel, or one row for each interval."""
        filters = self._build_filters(**query)
        try:
            rows, total = self._query_history(
                lambda reader: reader.query_intervals(filters, by, limit, offset), wait_for_flush=True
            )
        except HistoryError as error:
            status = 503 if self._controller.config.history_path else 404
            raise ApiError(status, f"there is no history: {error}") from None
        stop = offset + limit
        intervals = map(self._render_interval, self._yield_periodically(rows))
        return {"audience": intervals, "total": total, "next_offset": stop if stop < total else None}

    @route("GET /v1/hosts/{address}", schemas.SWITCH_PORT)
    def locate_host(self, address: str) -> Json:
        """The port on which an IP address or a MAC address was last seen."""
        return views.render_port(self._find_attachments(address, math.inf, math.inf)[-1].port)

    def _query_history[Answer](self, query: Callable[[Reader], Answer], wait_for_flush: bool = False) -> Answer:
        if self._runtime.recorder is None:
            raise HistoryError("no history is recorded")
        return self._runtime.recorder.run_query(query, wait_for_flush)

    def _get_expiry_time(self) -> float:
        """Return the Unix time before which rows have expired, even if they are not deleted yet."""
        return self._runtime.unix_time() - 86400 * self._controller.config.history_days

    def _build_filters(
        self, since: float = -math.inf, until: float = math.inf, host: str | None = None, **criteria: Any
    ) -> Sequence[Filter]:
        """Return one filter for each port to which ``host`` was attached, or a single filter if ``host`` is None."""
        since = max(since, self._get_expiry_time())
        base_filter = Filter(since, until, **criteria)
        if host is None:
            return [base_filter] if since <= until else []
        attachments = self._find_attachments(host, since, until) if since <= until else []
        return [
            base_filter._replace(since=start, until=end, switch=switch, port=port)
            for (switch, port), start, end in attachments
            if base_filter.switch in (None, switch) and base_filter.port in (None, port)
        ]

    def _find_attachments(self, address: str, since: float, until: float) -> list[HostAttachment]:
        """Return the attachments of ``address`` from ``since`` to ``until``, or else its current port."""
        attachments = []
        if since < math.inf or address not in self._controller.host_locations.ports:
            try:
                expiry_time = self._get_expiry_time()
                attachments = self._query_history(
                    lambda reader: reader.query_attachments(address, since, until, expiry_time)
                )
            except HistoryError:
                attachments = []  # The events response reports this error in `incomplete`.
        if not attachments and address not in self._controller.host_locations.ports:
            raise ApiError(404, f"no host with the address {address} has been seen; ping it first")
        return attachments or [HostAttachment(self._controller.host_locations.ports[address], since, until)]

    def _matches_filter(self, event_filter: Filter, entry: LogEntry) -> bool:
        """Return whether ``entry`` matches ``event_filter``. A finding's start event spans its whole duration."""
        start = end = entry.time
        if entry.episode and entry.raises_finding:
            start = entry.episode.since
            end = math.inf if entry.episode.duration is None else start + entry.episode.duration
        epoch = self._epoch
        if epoch + end < event_filter.since or epoch + start > event_filter.until:
            return False
        return event_filter[2:5] == (None, None, None) or entry.matches_resource(
            event_filter.group, event_filter.switch, event_filter.port
        )

    def _render_log_entry(self, entry: LogEntry) -> Json:
        return render_event(self._controller, entry, self._epoch, self._settings.clock())

    def _render_stored_event(self, row: StoredEvent) -> Json:
        text = row.text
        if text is None:
            parameters = {
                "port": SwitchPort(int(str(row.switch), 16), row.port or 0),
                "channel": self._get_stream_key(row),
            }
            text = self._controller.names.format_message(MEMBERSHIP_TEMPLATES[row.kind], parameters)
        duration = row.lasted
        if duration is None and row.since is not None:
            duration = max(0.0, self._runtime.unix_time() - row.since)
        header = {"number": row.number, "time": format_iso_time(row.time), "kind": row.kind, "code": row.code}
        is_over = None if row.since is None else row.lasted is not None and not row.unfinished
        return {**header, "text": text, "cause": row.cause, "lasted": duration, "is_over": is_over}

    def _get_stream_key(self, row: StoredEvent) -> StreamKey:
        return StreamKey("", str(row.group), row.vlan or None)

    def _render_interval(self, row: MembershipInterval) -> Json:
        names = self._controller.names
        port = SwitchPort(int(row.switch, 16), row.port) if row.switch and row.port else None
        return {
            "name": names.get_channel_name(row.group, row.source),
            "group": row.group,
            "source": row.source,
            "vlan": row.vlan or self._controller.config.vlan,
            "switch": row.switch,
            "port": row.port,
            "port_name": names.get_interface_name(port) if port else None,
            "hosts": sorted(row.host.split(",")) if row.host else [],
            "ports": row.port_count,
            "viewings": row.interval_count,
            "seconds": round(row.seconds, 3),
            "first": format_iso_time(row.first),
            "last": format_iso_time(row.last),
            "goes_on": bool(row.is_ongoing),
        }
