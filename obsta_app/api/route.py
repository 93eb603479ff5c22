"""The route table, which drives both the dispatch and the OpenAPI document."""

from collections.abc import Callable
from typing import NamedTuple

from obsta_app.api.runtime import Runtime
from obsta_app.api.schemas import Schema
from obsta_app.api.settings import Settings
from obsta_app.api.views import Json
from obsta_app.controller.core import Controller
from obsta_app.scheduling.cooperative import CooperativeIterator
from obsta_app.switches.capability_test import CapabilityTest

DEFAULT_LIMIT = 1000


class RestRoute(NamedTuple):
    """A REST operation. ``query`` names its query parameters, and ``body`` is the request body's schema."""

    method: str
    path: str
    handler: Callable[..., Json]
    response_schema: Schema
    query: tuple[str, ...]
    body: Schema | None
    # The template of the event that records a write. {first} and {second} are the resources that the request names,
    # {target} is all of them, and {body} is the request body.
    event: str


ROUTES: list[RestRoute] = []


def route[Handler: Callable[..., Json]](
    request: str, response_schema: Schema, query: str = "", body: Schema | None = None, event: str = ""
) -> Callable[[Handler], Handler]:
    def register_handler(handler: Handler) -> Handler:
        method, path = request.split()
        ROUTES.append(RestRoute(method, path, handler, response_schema, tuple(query.split()), body, event))
        return handler

    return register_handler


class Handlers:
    """The base class of the route handlers. A handler's docstring is its OpenAPI summary."""

    def __init__(self, controller: Controller, settings: Settings, runtime: Runtime) -> None:
        self._controller = controller
        self._settings = settings
        self._runtime = runtime
        self._yield_periodically = CooperativeIterator(runtime.yield_control)
        self._checks: dict[int, CapabilityTest] = {}

    @property
    def _epoch(self) -> float:
        """The Unix time at which the controller's clock was 0."""
        return self._runtime.unix_time() - self._settings.clock()

    def _paginate_items[Item](
        self,
        name: str,
        all_items: list[Item],
        render: Callable[[Item], Json | None],
        limit: int = DEFAULT_LIMIT,
        offset: int = 0,
    ) -> Json:
        """Return one page of ``all_items`` under ``name``. ``render`` returns None for a removed item."""
        stop = offset + limit
        items = filter(None, map(render, self._yield_periodically(all_items[offset:stop])))
        return {name: items, "total": len(all_items), "next_offset": stop if stop < len(all_items) else None}
