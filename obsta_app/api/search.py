"""The route that finds receiver ports and switches by name or address."""

import re
from collections.abc import Iterator
from contextlib import suppress

from obsta_app.addressing.addresses import SwitchPort, format_dpid, parse_host
from obsta_app.addressing.naming import NameIndex, find_switch, normalize_name
from obsta_app.api import schemas, views
from obsta_app.api.errors import ApiError
from obsta_app.api.history_routes import HistoryHandlers
from obsta_app.api.route import route
from obsta_app.api.views import Json

_DEFAULT_RESULT_LIMIT = 20
# The minimum length for a substring search in addresses, since one or two digits match nearly all of them.
_MIN_SUBSTRING_LENGTH = 4


class SearchHandlers(HistoryHandlers):
    """The handler of ``/v1/search``."""

    @route("GET /v1/search", schemas.SEARCH_RESULT, "search limit")
    def search_network(self, search: str = "", limit: int = _DEFAULT_RESULT_LIMIT) -> Json:
        """The ports and switches with `search` in their name or in a host's address; exact matches first."""
        controller = self._controller
        ports = list(dict.fromkeys(self._find_ports(search))) if search else []
        names = controller.names
        switches = [
            dpid for dpid in controller.switches.all if search and search in normalize_name(names.format_switch(dpid))
        ]
        return {
            "ports": [views.render_receiver(controller, port) for port in ports[:limit]],
            "ports_total": len(ports),
            "switches": [{"dpid": format_dpid(dpid), "name": names.site.names.get(dpid)} for dpid in switches[:limit]],
        }

    def _find_ports(self, text: str) -> Iterator[SwitchPort]:
        controller = self._controller
        with suppress(ValueError, ApiError):
            yield self._find_attachments(parse_host(text), float("inf"), float("inf"))[-1].port
            return
        if match := re.fullmatch(r"(.+):([0-9]{1,10})(?: \(.*\))?", text):
            with suppress(ValueError):
                dpid, _ = find_switch(
                    match[1], NameIndex(controller.names.site.names), controller.switches.all, by_name=True
                )
                if (port := SwitchPort(dpid, int(match[2]))) in controller.fabric.ports:
                    yield port
        named_ports = [
            (normalize_name(controller.names.get_interface_name(port)), port)
            for port in self._yield_periodically(controller.fabric.ports)
        ]
        yield from (port for _, port in sorted((name != text, port) for name, port in named_ports if text in name))
        if len(text) >= _MIN_SUBSTRING_LENGTH:
            yield from (
                port
                for address, port in self._yield_periodically(controller.host_locations.ports.items())
                if text in address
            )
