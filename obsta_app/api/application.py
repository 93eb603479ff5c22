"""The WSGI application: matches the route, parses its parameters and body, and converts every error to JSON."""

import json
import logging
import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import nullcontext
from importlib import resources
from typing import Any
from urllib.parse import quote, unquote

from prometheus_client import CONTENT_TYPE_LATEST, ProcessCollector, generate_latest
from webob import Request, Response

from obsta_app.addressing.addresses import StreamKey, SwitchPort
from obsta_app.api import feed, openapi
from obsta_app.api.access import PAGE_FILES, is_operator, require_operator
from obsta_app.api.errors import ApiError, build_json_response
from obsta_app.api.gauges import GaugeCollector
from obsta_app.api.parameters import parse_parameters
from obsta_app.api.public import PUBLIC_DOCUMENTS, PUBLIC_ROUTES
from obsta_app.api.routes import ROUTES, Resources, RestRoute
from obsta_app.api.runtime import Runtime
from obsta_app.api.settings import Settings
from obsta_app.cluster.conditions import ClusterMonitor
from obsta_app.config.values import is_url
from obsta_app.controller.core import Controller
from obsta_app.reporting.formatting import Dpid, MessageTemplate
from obsta_app.scheduling.cooperative import CooperativeIterator

log = logging.getLogger(__name__)

MAX_BODY_BYTES = 64 << 10
_ROUTE_PATTERNS = [(re.compile(re.sub(r"{(\w+)}", r"(?P<\1>[^/]+)", route.path) + "/?"), route) for route in ROUTES]
_DOCUMENT_PATHS = ("/metrics", "/openapi.json", feed.PATH, *PAGE_FILES)
_PUBLIC_PATHS = {*PUBLIC_ROUTES, *PUBLIC_DOCUMENTS, *PAGE_FILES}
_STANDBY_PATHS = ("/metrics", "/openapi.json", "/v1/health", "/v1/reload")
# The findings are refreshed before a request to these paths is served.
_FINDING_PATHS = ("/metrics", "/v1/health", "/v1/why/")
_MEDIA_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript"}
_HEADERS = {
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'; base-uri 'none'",
}


class Api:
    """Serves REST, the metrics and the live map for one controller."""

    def __init__(self, controller: Controller, settings: Settings, runtime: Runtime | None = None) -> None:
        runtime = self._runtime = runtime or Runtime()
        yield_periodically = self._yield_periodically = CooperativeIterator(runtime.yield_control)
        self._controller = controller
        self._resources = Resources(controller, settings, runtime)
        self._feed = feed.ChangeFeed(controller, runtime, settings.clock)
        self._clock = settings.clock
        controller.metrics.registry.register(
            GaugeCollector(controller, yield_periodically, lambda: runtime.get_leadership().is_leader)
        )
        controller.add_components(ClusterMonitor(controller.context, runtime.get_leadership))
        ProcessCollector(registry=controller.metrics.registry)

    def __call__(self, environ: dict[str, Any], start_response: Callable[..., Any]) -> Iterable[bytes]:
        path = environ.get("PATH_INFO", "")
        if self._runtime.fallback_app and path not in _DOCUMENT_PATHS and not path.startswith("/v1/"):
            try:
                require_operator(environ)
            except ApiError as error:
                return error.to_response()(environ, start_response)
            return self._runtime.fallback_app(environ, start_response)
        try:
            response = self._dispatch_request(Request(environ), path)
        except ApiError as error:
            response = error.to_response()
        except ValueError as error:
            response = ApiError(400, str(error)).to_response()
        except Exception:
            log.exception("unexpected error in %s %r", environ.get("REQUEST_METHOD"), path)
            self._controller.metrics.exceptions.inc()
            response = ApiError(500, "unexpected error; see the controller's log").to_response()
        response.headers.update(_HEADERS)
        if response.content_type == "text/event-stream":
            environ["eventlet.minimum_write_chunk_size"] = 0
            return response(environ, start_response)
        return self._yield_periodically(response(environ, start_response))

    def _dispatch_request(self, request: Request, path: str) -> Response:
        method = "GET" if request.method == "HEAD" else request.method
        quoted_path = _get_quoted_path(request.environ)
        routes_by_method = {
            route.method: (route, match)
            for pattern, route in _ROUTE_PATTERNS
            if (match := pattern.fullmatch(quoted_path))
        }
        allowed_methods = ["GET"] if path in _DOCUMENT_PATHS else list(routes_by_method)
        if not allowed_methods:
            raise ApiError(404, "no such resource; /openapi.json lists them")
        if method not in allowed_methods:
            raise ApiError(
                405, f"this resource allows {', '.join(allowed_methods)}", {"Allow": ", ".join(allowed_methods)}
            )
        if not self._runtime.get_leadership().is_leader and path.rstrip("/") not in _STANDBY_PATHS:
            raise _build_leader_redirect(self._runtime.get_leadership().leader, request)
        if (
            method != "GET"
            or (path if path in _DOCUMENT_PATHS else routes_by_method[method][0].path) not in _PUBLIC_PATHS
        ):
            require_operator(request.environ)
        if method == "GET" and path.startswith(_FINDING_PATHS):
            self._controller.publish_conditions(self._clock())
        if path in _DOCUMENT_PATHS:
            return self._serve_document(path)
        route, match = routes_by_method[method]
        texts = _merge_query(route, {name: unquote(text) for name, text in match.groupdict().items()}, request)
        values, warnings = parse_parameters(self._controller, texts, route.query)
        body = _read_body(route, request)
        with nullcontext() if method == "GET" else self._runtime.write_lock:
            result = route.handler(self._resources, **values, **body)
        if method != "GET":
            self._record_write(route, values, body, request.remote_addr)
        if not is_operator(request.environ):
            result = PUBLIC_ROUTES[route.path](result)
        return build_json_response({**result, "note": "; ".join(warnings)} if warnings else result)

    def _record_write(
        self, route: RestRoute, values: Mapping[str, Any], body: Mapping[str, Any], client: str | None
    ) -> None:
        """Record a change event for a write to ``route``, with the resources that ``values`` names."""
        remaining = dict(values)
        targets = list[object]()
        if "port" in remaining:
            targets.append(SwitchPort(remaining.pop("switch"), remaining.pop("port")))
        targets += (Dpid(remaining.pop(name)) for name in ("switch", "peer") if name in remaining)
        if "group" in remaining:
            targets.append(StreamKey(remaining.pop("source", ""), remaining.pop("group"), remaining.pop("vlan", None)))
        target = MessageTemplate("{a} - {b}", dict(zip("ab", targets))) if "peer" in values else targets
        parameters = {
            "target": target,
            **dict(zip(("first", "second"), targets)),
            "body": [*map(json.dumps, body.values())],
            "client": client,
        }
        self._controller.events.record_event(
            self._clock(), "change", route.event, "requested by {client}", parameters, logging.INFO
        )

    def _serve_document(self, path: str) -> Response:
        if path == "/metrics":
            response = Response(generate_latest(self._controller.metrics.registry))
            response.headers["Content-Type"] = CONTENT_TYPE_LATEST
            return response
        if path == feed.PATH:
            return self._feed.build_response()
        if path == "/openapi.json":
            return build_json_response(openapi.build_document(self._controller))
        name = PAGE_FILES[path]
        body = (resources.files("obsta_app.api.static") / name).read_bytes()
        return Response(body, content_type=_MEDIA_TYPES[name.rpartition(".")[2]], charset="utf-8")


def _build_leader_redirect(leader: str | None, request: Request) -> ApiError:
    if leader is None or not is_url(leader):
        return ApiError(503, "this controller is a standby, and there is no leader", {"Retry-After": "1"})
    target = leader + _get_quoted_path(request.environ) + quote(f"?{request.query_string}".rstrip("?"), "/?&=%:+")
    return ApiError(307, f"this controller is a standby; the leader is at {leader}", {"Location": target})


def _get_quoted_path(environ: Mapping[str, Any]) -> str:
    """Return the normalized, quoted path. Only the raw path distinguishes a slash in a name from a separator."""
    raw_path = environ.get("RAW_PATH_INFO") or quote(environ.get("PATH_INFO", ""), encoding="latin-1")
    return "/".join(quote(unquote(segment, "latin-1"), safe="", encoding="latin-1") for segment in raw_path.split("/"))


def _merge_query(route: RestRoute, texts: dict[str, str], request: Request) -> dict[str, str]:
    for name, text in request.GET.items():
        if name not in route.query:
            raise ValueError(f"unknown parameter {name!r}; this takes {', '.join(route.query) or 'none'}")
        if name in texts:
            raise ValueError(f"{name} is given twice")
        texts[name] = text
    return texts


def _read_body(route: RestRoute, request: Request) -> dict[str, Any]:
    """Return the keyword argument ``body`` for the handler, or an empty dict if ``route`` takes no body."""
    too_large = ApiError(413, f"the body is larger than {MAX_BODY_BYTES} bytes")
    if (request.content_length or 0) > MAX_BODY_BYTES:
        raise too_large
    if not route.body:
        return {}
    data = request.environ["wsgi.input"].read(request.content_length or MAX_BODY_BYTES + 1)
    if len(data) > MAX_BODY_BYTES:
        raise too_large
    return {"body": _parse_json_object(data)}


def _parse_json_object(data: bytes) -> dict[str, Any]:
    try:
        body = json.loads(data)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"the body is not JSON: {error}") from None
    if not isinstance(body, dict):
        raise ValueError("the body must be a JSON object")
    return body
