"""Access control by token, local user and origin, for our routes and those of other apps."""

import hmac
import os
import re
import sys
from collections.abc import Callable, Iterable
from ipaddress import ip_address
from typing import Any

from obsta_app.api import peers
from obsta_app.api.errors import ApiError
from obsta_app.config.options import Config

# The WSGI environment key whose value is the reason why a client is limited to the public routes, or None.
_RESTRICTION_KEY = "obsta.restriction"
# With one of these headers, the connection's owner is a proxy and not the client.
_PROXY_HEADERS = "HTTP_FORWARDED", "HTTP_VIA", "HTTP_X_FORWARDED_FOR", "HTTP_X_FORWARDED_HOST", "HTTP_X_REAL_IP"
# These files contain no data, and must load before the page can prompt for the token.
PAGE_FILES = {
    "/": "index.html",
    **{
        f"/static/{name}": name
        for name in [
            "app.js",
            "chart.js",
            "connection.js",
            "dom.js",
            "layout.js",
            "map.js",
            "pages.js",
            "panels.js",
            "style.css",
        ]
    },
}


def is_loopback(host: str) -> bool:
    try:
        return host.lower() == "localhost" or ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return False


def get_client_uid(environ: dict[str, Any]) -> int | None:
    """Return the uid that owns the client's end of a request's connection, or None if it is unknown."""
    if sys.platform != "linux":
        return None
    try:
        with peers.open_diag_socket() as diag_socket:
            return peers.get_peer_uid(environ["eventlet.input"].get_socket(), diag_socket)
    except OSError:
        return None


def is_operator(environ: dict[str, Any]) -> bool:
    """Return whether AccessMiddleware has authorized the request for the private routes."""
    return environ[_RESTRICTION_KEY] is None


def require_operator(environ: dict[str, Any]) -> None:
    if not is_operator(environ):
        raise ApiError(403, environ[_RESTRICTION_KEY])


class AccessMiddleware:
    """WSGI middleware that authorizes each request before it calls ``application``."""

    def __init__(
        self,
        application: Callable[..., Iterable[bytes]],
        get_config: Callable[[], Config],
        get_uid: Callable[[dict[str, Any]], int | None] = get_client_uid,
    ) -> None:
        self._application = application
        self._get_config = get_config
        self._get_uid = get_uid

    def __call__(self, environ: dict[str, Any], start_response: Callable[..., Any]) -> Iterable[bytes]:
        try:
            self._authorize_request(environ)
        except ApiError as error:
            return error.to_response()(environ, start_response)
        return self._application(environ, start_response)

    def _authorize_request(self, environ: dict[str, Any]) -> None:
        host = environ.get("HTTP_HOST", "localhost")
        config = self._get_config()
        has_tokens = bool(config.api_token or config.api_read_token)
        # A foreign name that resolves to loopback would make its page our origin (DNS rebinding).
        if not has_tokens and not is_loopback(re.sub(r":\d*$", "", host)):
            raise ApiError(403, "without an api_token, the Host must be localhost or a loopback address")
        environ[_RESTRICTION_KEY] = None if has_tokens else self._get_restriction(environ)
        if environ.get("PATH_INFO") in PAGE_FILES and environ["REQUEST_METHOD"] in ("GET", "HEAD"):
            return
        is_same_origin = environ.get("HTTP_ORIGIN") in (None, f"http://{host}", f"https://{host}")
        if not is_same_origin or environ.get("HTTP_SEC_FETCH_SITE") in ("cross-site", "same-site"):
            raise ApiError(403, "requests from pages of other origins are rejected")
        if not has_tokens or _has_token(environ, config.api_token):
            return
        if not _has_token(environ, config.api_read_token):
            raise ApiError(401, "the bearer token is missing or wrong", {"WWW-Authenticate": "Bearer"})
        if environ["REQUEST_METHOD"] not in ("GET", "HEAD"):
            raise ApiError(403, "this token is read-only; a change requires the api_token")

    def _get_restriction(self, environ: dict[str, Any]) -> str | None:
        """Return why a client without a token is not the operator, or None if it is."""
        rule = "only root and the controller's user may make changes or read who watches what"
        if any(header in environ for header in _PROXY_HEADERS):
            return f"{rule}, and this request comes through a proxy; set api_token in the controller's configuration"
        uid = self._get_uid(environ)
        if uid is None:
            return f"{rule}, and the client's uid is unknown; set api_token in the controller's configuration"
        if uid not in (0, os.geteuid()):
            return f"{rule}, and the client has uid {uid}; use sudo, or set api_token in the controller's configuration"
        return None


def _has_token(environ: dict[str, Any], token: str | None) -> bool:
    scheme, _, credentials = environ.get("HTTP_AUTHORIZATION", "").partition(" ")
    return (
        token is not None and scheme.lower() == "bearer" and hmac.compare_digest(credentials.encode(), token.encode())
    )
