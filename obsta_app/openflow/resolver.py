"""Resolves etcd's host names in native threads, since the C library's resolver would block the event loop."""

import socket
import time
from collections.abc import Collection
from contextlib import suppress
from typing import Any

from obsta_app.openflow.framework import eventlet, hub

LOOKUP_TIMEOUT_SECONDS = 0.7
CACHE_TTL_SECONDS = 5.0
_threading = eventlet.patcher.original("threading")


class Resolver:
    """A caching ``socket.getaddrinfo`` for ``names``. It returns stale addresses while DNS is unavailable."""

    def __init__(self, names: Collection[str]) -> None:
        self._names, self._getaddrinfo = names, socket.getaddrinfo
        self._cache: dict[tuple[Any, ...], Any] = {}
        self._lookups: dict[tuple[Any, ...], tuple[float, Any]] = {}

    def patch_getaddrinfo(self) -> None:
        socket.getaddrinfo = self  # type: ignore[assignment]

    def __call__(self, host: Any, *arguments: Any, **options: Any) -> Any:
        if host not in self._names or options:
            return self._getaddrinfo(host, *arguments, **options)
        query, now = (host, *arguments), time.monotonic()
        request_time, thread = self._lookups.get(query, (now, None))
        if thread is None or (
            not thread.is_alive() and (now > request_time + CACHE_TTL_SECONDS or query not in self._cache)
        ):
            thread = _threading.Thread(target=self._resolve_query, args=query, daemon=True)
            self._lookups[query] = now, thread
            thread.start()
        while query not in self._cache and thread.is_alive() and time.monotonic() < now + LOOKUP_TIMEOUT_SECONDS:
            hub.sleep(0.005)
        if query not in self._cache:
            raise socket.gaierror(socket.EAI_AGAIN, "DNS gives no address for its name")
        return self._cache[query]

    def _resolve_query(self, *query: Any) -> None:
        with suppress(OSError, UnicodeError):
            self._cache[query] = self._getaddrinfo(*query)
