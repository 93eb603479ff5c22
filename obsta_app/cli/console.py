"""A command's session with a running controller, which translates between names and datapath ids."""

import argparse
import os
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from obsta_app.addressing.addresses import StreamKey, format_dpid, parse_host
from obsta_app.addressing.naming import NameIndex, find_switch
from obsta_app.cli.client import Client, ControllerError
from obsta_app.cli.output import format_table, print_json, print_warnings

type Json = dict[str, Any]


def create_client(arguments: argparse.Namespace) -> Client:
    return Client(arguments.url, os.environ.get("OBSTA_TOKEN"))


def format_channel(item: Json) -> str:
    """Return the name and group of ``item``, such as ``News (239.1.0.1)``."""
    return StreamKey("", item["group"]).format_with_name(item.get("name"))


def parse_group_argument(text: str | None) -> str | None:
    """Return the address if ``text`` has the printed form ``News (239.1.0.1)``, and otherwise ``text``."""
    match = re.fullmatch(r".+ \((?:\S+, )?([\d.]{7,}|ff[\da-f]*:[\da-f:]+)\)", text or "")
    return match[1] if match else text


# The reason why a stream lacks full node protection, keyed by its protection state.
_UNPROTECTED_REASONS = {
    "partly_protected": "some of its next hops can be reached only through that switch",
    "pending": "its backup node's rules are being installed",
    "no_way_around": "no path avoids that switch",
    "switch_unable": "a switch there has no fast failover",
    "rule_refused": "a switch has rejected a rule for it",
    "over_limit": "node_protection streams of the same or a higher priority are protected already",
    "no_room": "a switch's table is full",
    "off": "node_protection is 0",
}


class Console:
    """A command's ``arguments``, its REST ``client``, and the switch names of the controller's topology."""

    def __init__(self, arguments: argparse.Namespace) -> None:
        self.arguments, self.client = arguments, create_client(arguments)
        topology = self.client.request_json("GET", "topology")
        nodes = [*topology["switches"], *topology.get("missing", ())]
        self._known_dpids = {int(node["dpid"], 16) for node in nodes}
        self._names = {int(node["dpid"], 16): node["name"] for node in nodes if node["name"]}

    def format_switch(self, dpid: str) -> str:
        return self._names.get(int(dpid, 16), dpid)

    def format_port(self, endpoint: Json) -> str:
        return f"{self.format_switch(endpoint['switch'])}:{endpoint['port']}"

    def resolve_switch(self, text: str | None) -> str | None:
        """Return the datapath id for ``text``. A name takes precedence over an id, since the commands print names."""
        if text is None:
            return None
        dpid, warning = find_switch(text, NameIndex(self._names), self._known_dpids, by_name=True)
        print_warnings([warning] if warning else [])
        return format_dpid(dpid)

    def is_switch(self, text: str) -> bool:
        try:
            find_switch(text, NameIndex(self._names), by_name=True)
        except ValueError:
            return False
        return True

    def build_port_filter(self) -> Json:
        """Return the query parameters for ``--switch`` and ``--port``. ``--port`` may also name the switch."""
        switch, port = self.arguments.switch, getattr(self.arguments, "port", None)
        if not port:
            return {"switch": self.resolve_switch(switch), "port": None}
        return dict(zip(("switch", "port"), self.resolve_port(switch, port) if switch else self.resolve_port(port)))

    def resolve_port(self, target: str, port: str | None = None) -> tuple[str, object]:
        """Return the dpid and port. Without ``port``, ``target`` is SWITCH:PORT, a port name or a host address."""
        if port is None:
            with suppress(ValueError, *([ControllerError] if target.isalnum() else [])):  # A name may look like a MAC.
                location = self.client.request_json("GET", "hosts", parse_host(target))
                return location["switch"], location["port"]
            if match := re.fullmatch(r"(.+):(\d+)(?: \(.*\))?", target) or re.fullmatch(r"(.+):(.+)", target):
                with suppress(ValueError):
                    return str(self.resolve_switch(match[1])), match[2]
            location = self.client.request_json("GET", "ports", target)
            return location["switch"], location["port"]
        return str(self.resolve_switch(target)), port

    def print_collection(self, name: str, build_row: Callable[[Json], Json], **query: object) -> None:
        """Print the collection ``name``. ``build_row`` maps an item to its cells by heading."""
        items = self.client.list_items(name, **query)
        if self.arguments.json:
            print_json({name: items})
        elif rows := [build_row(item) for item in items]:
            headings = [
                key
                for key in rows[0]
                if key not in ("channel", "encoder", "name of port") or any(cells[key] for cells in rows)
            ]
            print(format_table(headings, ([cells[key] for key in headings] for cells in rows)))
        else:
            print(f"no {name}")


def format_unprotected_reason(state: str) -> str:
    return _UNPROTECTED_REASONS.get(state, state.replace("_", " "))
