"""Parses request parameters, and resolves the names of switches, ports and groups through the controller."""

import re
from collections.abc import Callable, Collection, Mapping
from typing import Any

from obsta_app.addressing import addresses
from obsta_app.addressing.naming import AmbiguousNameError, NameIndex, find_switch, get_unique_match, normalize_name
from obsta_app.api import schemas
from obsta_app.api.errors import ApiError
from obsta_app.api.schemas import Schema
from obsta_app.controller.core import Controller
from obsta_app.history.queries import GROUPINGS
from obsta_app.inputs.timestamps import parse_time
from obsta_app.reporting.events import EVENT_TYPES, FAULT_FILTER

MAX_LIMIT = 10_000
MAX_OFFSET = 10**9


def _define_integer(minimum: int, maximum: int) -> tuple[Schema, Callable[[str], int]]:
    def parse_integer(text: str) -> int:
        if not re.fullmatch(r"[0-9]{1,10}", text) or not minimum <= int(text) <= maximum:
            raise ValueError(f"{text!r} is not an integer from {minimum} to {maximum}")
        return int(text)

    return {"type": "integer", "minimum": minimum, "maximum": maximum}, parse_integer


def _define_enum(*choices: str) -> tuple[Schema, Callable[[str], str]]:
    def parse_choice(text: str) -> str:
        if text not in choices:
            raise ValueError(f"{text!r} is not one of {', '.join(choices)}")
        return text

    return {"type": "string", "enum": list(choices)}, parse_choice


_SCALAR_PARAMETERS: dict[str, tuple[Schema, Callable[[str], Any]]] = {
    "source": (schemas.SOURCE, addresses.parse_source),
    "vlan": (schemas.VLAN, addresses.parse_vlan),
    "address": (schemas.HOST, addresses.parse_host),
    "host": (schemas.HOST, addresses.parse_host),
    "search": (schemas.STRING, normalize_name),
    "kind": _define_enum(*EVENT_TYPES, FAULT_FILTER),
    "by": _define_enum(*GROUPINGS),
    "since": (schemas.TIME, parse_time),
    "until": (schemas.TIME, parse_time),
    "after": _define_integer(0, 10**10 - 1),
    "limit": _define_integer(1, MAX_LIMIT),
    "offset": _define_integer(0, MAX_OFFSET),
}
SCHEMAS: Mapping[str, Schema] = {
    **{name: schema for name, (schema, _) in _SCALAR_PARAMETERS.items()},
    **{name: {"$ref": f"#/components/schemas/{name.title()}"} for name in ("switch", "port", "group")},
    "peer": {"$ref": "#/components/schemas/Switch", "examples": ["0000000000000002"]},
}


def build_named_schemas(controller: Controller) -> dict[str, Schema]:
    """Return the schemas of a switch, a port and a group, with the current names as enum values."""

    def build_union(forms: list[Schema], valid_names: Collection[str | None], description: str) -> Schema:
        name_schemas = [{"type": "string", "enum": sorted(set(filter(None, valid_names)))}] if any(valid_names) else []
        return {"anyOf": [*forms, *name_schemas], "examples": forms[0]["examples"], "description": description}

    names = controller.names
    mininet_schema = {"type": "string", "pattern": "^[sS][0-9]{1,15}$"}
    return {
        "Switch": build_union(
            [schemas.DPID, mininet_schema], names.site.names.values(), "A datapath id, a name, or Mininet's s1"
        ),
        "Port": build_union(
            [schemas.PORT], list(map(names.get_interface_name, controller.fabric.ports)), "A number, or a name"
        ),
        "Group": build_union(
            [schemas.GROUP],
            [entry.name for entry in names.site.channels.entries.values()],
            "An address, a channel's name, or a player's form such as udp://@239.1.1.1:5004",
        ),
    }


def parse_parameters(
    controller: Controller, texts: Mapping[str, str], query_names: Collection[str]
) -> tuple[dict[str, Any], list[str]]:
    """Return the values parsed from ``texts``, and a warning for each ambiguous switch.

    A channel implies its source if that is in ``query_names``, and a port name its switch, unless ``texts`` has them.
    """
    values: dict[str, Any] = {}
    warnings = []
    for name, text in sorted(texts.items(), key=lambda item: item[0] == "port"):
        try:
            if name in ("switch", "peer"):
                values[name], warning = find_switch(
                    text, NameIndex(controller.names.site.names), controller.switches.all
                )
                warnings += [warning] if warning else []
            elif name == "port" and not text.isdigit():
                values["switch"], values["port"] = _find_port_by_name(controller, text, values.get("switch"))
            elif name == "port":
                values[name] = addresses.parse_port(text)
            elif name == "group":
                values[name], source = controller.names.site.channels.resolve_stream(text)
                values.update(
                    {"source": source} if source and "source" in query_names and "source" not in texts else {}
                )
            else:
                values[name] = _SCALAR_PARAMETERS[name][1](text)
        except AmbiguousNameError as error:
            raise ApiError(409, f"{name}: {error}") from None
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
    return values, warnings


def _find_port_by_name(controller: Controller, text: str, switch: int | None) -> addresses.SwitchPort:
    if not (candidates := controller.names.find_ports_by_name(text)):
        raise ValueError(f"{text!r} is not a port number, and no ports are called {text!r}")
    if not (matches := [endpoint for endpoint in candidates if switch in (None, endpoint.switch)]):
        raise ApiError(404, f"this switch has no port called {text!r}")
    return get_unique_match(matches, "ports", text)
