"""Server-sent events: change notifications and heartbeats for the live map.

Each message is built once and shared by all clients. Nothing is queued, so a slow client skips to the latest message.
"""

import json
from collections.abc import Callable, Iterator

from webob import Response

from obsta_app.api.errors import ApiError
from obsta_app.api.overview import render_event
from obsta_app.api.runtime import Runtime
from obsta_app.controller.core import Controller

PATH = "/v1/changes"
_POLL_INTERVAL_SECONDS = 0.25
_HEARTBEAT_SECONDS = 1.0
# Responses expire, so that neither a dead client nor a revoked token holds a connection.
_RESPONSE_LIFETIME_SECONDS = 30.0
# The web server's connections are limited, and most must remain available for requests.
MAX_CLIENTS = 64
_MAX_EVENTS = 20


class ChangeFeed:
    """The event stream at ``PATH``."""

    def __init__(self, controller: Controller, runtime: Runtime, clock: Callable[[], float]) -> None:
        self._controller = controller
        self._runtime = runtime
        self._clock = clock
        self._client_count = 0
        self._next_poll = 0.0
        self._fingerprint: tuple[object, ...] = ()
        self._revision = 0
        self._latest_event_number = controller.events.latest_number
        self._message = b""

    def build_response(self) -> Response:
        if self._client_count >= MAX_CLIENTS:
            raise ApiError(503, f"{MAX_CLIENTS} clients are already subscribed; poll instead", {"Retry-After": "60"})
        response = Response(app_iter=self._generate_messages(), content_type="text/event-stream", charset="utf-8")
        response.headers["X-Accel-Buffering"] = "no"  # Disables response buffering in nginx.
        return response

    def _generate_messages(self) -> Iterator[bytes]:
        if not self._client_count:
            self._latest_event_number = self._controller.events.latest_number
        self._client_count += 1
        try:
            deadline = self._clock() + _RESPONSE_LIFETIME_SECONDS
            revision = None
            next_heartbeat = 0.0
            while (now := self._clock()) < deadline and self._runtime.get_leadership().is_leader:
                self._poll_changes(now)
                if revision != self._revision or now >= next_heartbeat:
                    message = self._message if revision != self._revision else b"event: alive\ndata: {}\n\n"
                    revision = self._revision
                    next_heartbeat = now + _HEARTBEAT_SECONDS
                    yield message
                self._runtime.sleep(_POLL_INTERVAL_SECONDS)
        finally:
            self._client_count -= 1

    def _poll_changes(self, now: float) -> None:
        """Build a new message if the controller's state has changed. The polls of all clients share one rate limit."""
        if now < self._next_poll:
            return
        self._next_poll = now + _POLL_INTERVAL_SECONDS / 2
        controller = self._controller
        log = controller.events
        streams = controller.streams
        fingerprint = (
            log.latest_number,
            controller.findings.change_count,
            streams.update_count,
            len(streams.all),
            controller.graph.network,
        )
        if fingerprint == self._fingerprint:
            return
        self._fingerprint = fingerprint
        self._revision += 1
        epoch = self._runtime.unix_time() - now
        events = [
            render_event(controller, entry, epoch, now)
            for entry in log.get_latest_events(self._latest_event_number, _MAX_EVENTS)
        ]
        self._latest_event_number = log.latest_number
        self._message = (
            f"event: change\ndata: {json.dumps({'latest': log.latest_number, 'events': events})}\n\n".encode()
        )
