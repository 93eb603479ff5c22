"""The state file, which persists the settings made over REST. docs/rest.md describes the format."""

import json
import os
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from obsta_app.addressing.addresses import StaticEntry, format_dpid, parse_dpid, parse_static
from obsta_app.engine import ALGORITHMS
from obsta_app.inputs.textfile import InputError, read_text
from obsta_app.networks.site import DrainTarget, SwitchPair, make_switch_pair
from obsta_app.networks.units import MAX_MEGABITS, MAX_WEIGHT

# The fields of each format version. Version 2 also allows VLANs and IPv6 addresses in members and senders.
_FIELDS = {1: {"version", "options", "weights", "members", "senders"}}
_FIELDS[2] = _FIELDS[1] | {"capacities"}
_FIELDS[3] = _FIELDS[2] | {"drains"}
_FIELDS[4] = _FIELDS[3] | {"forgotten"}
_FIELDS[5] = _FIELDS[4] | {"successors"}
VERSION = max(_FIELDS)
MIN_CAPACITY_MBPS = 0.001
# The numeric options that can be set at run time, with their maximum values.
NUMERIC_OPTIONS = {"alpha": 1e9, "beta": 1e9, "gamma": 1.0}


@dataclass(frozen=True)
class State:
    """The immutable set of run-time settings. The field names are the keys of the state file."""

    options: Mapping[str, Any] = frozendict()
    weights: Mapping[SwitchPair, float] = frozendict()
    capacities: Mapping[SwitchPair, float] = frozendict()
    members: frozenset[StaticEntry] = frozenset()
    senders: frozenset[StaticEntry] = frozenset()
    drains: frozenset[DrainTarget] = frozenset()
    forgotten: frozenset[DrainTarget] = frozenset()
    # Maps the dpid of each replaced switch in the configuration files to the dpid that inherits its sections.
    successors: Mapping[int, int] = frozendict()

    def add_successor(self, old: int, new: int) -> State:
        """Return a copy in which ``new`` succeeds ``old``, or the switches that ``old`` has succeeded."""
        predecessors = [predecessor for predecessor, successor in self.successors.items() if successor == old] or [old]
        successors = {**self.successors, **dict.fromkeys(predecessors, new)}
        return replace(
            self,
            successors={
                predecessor: successor for predecessor, successor in successors.items() if predecessor != successor
            },
        )

    def replace_switch(self, old: int, new: int) -> State:
        """Return a copy in which the settings of switch ``old`` are merged into those of switch ``new``."""

        def move_links(values: Mapping[SwitchPair, float]) -> dict[SwitchPair, float]:
            moved = {make_switch_pair(new, sum(pair) - old): value for pair, value in values.items() if old in pair}
            kept = {pair: value for pair, value in values.items() if old not in pair}
            return {pair: value for pair, value in {**moved, **kept}.items() if pair[0] != pair[1]}

        def move_statics(existing: frozenset[StaticEntry]) -> frozenset[StaticEntry]:
            moved = {static for static in existing if static.endpoint.switch == old}
            return existing - moved | {
                static._replace(endpoint=static.endpoint._replace(switch=new)) for static in moved
            }

        drains = (
            sorted({new if dpid == old else dpid for dpid in drained})
            for drained in self.drains
            if drained != make_switch_pair(old, new)
        )
        return replace(
            self,
            weights=move_links(self.weights),
            capacities=move_links(self.capacities),
            members=move_statics(self.members),
            senders=move_statics(self.senders),
            drains=frozenset(map(tuple, drains)),
        )


def check_number(name: str, value: Any, maximum: float = MAX_WEIGHT, minimum: float = 0) -> float:
    if isinstance(value, bool) or not isinstance(value, (int, float)) or not minimum <= value <= maximum:
        raise ValueError(f"{name} must be a number from {minimum:g} to {maximum:g}")
    return float(value)


def check_link_value(name: str, value: Any) -> float:
    """Return ``value`` as a float, or raise ValueError. ``name`` is ``weight`` or ``capacity``."""
    return (
        check_number(name, value, MAX_MEGABITS, MIN_CAPACITY_MBPS) if name == "capacity" else check_number(name, value)
    )


def check_option(name: str, value: Any) -> Any:
    if name in NUMERIC_OPTIONS:
        return check_number(name, value, NUMERIC_OPTIONS[name])
    if name != "algorithm":
        raise ValueError(f"{name!r} cannot be set at run time; algorithm, {', '.join(NUMERIC_OPTIONS)} can")
    if value not in ALGORITHMS:
        raise ValueError(f"algorithm must be one of {', '.join(ALGORITHMS)}")
    return value


def render_static(static: StaticEntry) -> dict[str, Any]:
    (switch, port), group, source, vlan = static
    return {
        "switch": format_dpid(switch),
        "port": port,
        "group": group,
        "source": source,
        **({"vlan": vlan} if vlan else {}),
    }


def load_state(path: Path) -> State:
    """Return the state in ``path``, or an empty one if there is no file. Raises InputError for an invalid file."""
    return parse_state(path, read_text(path)) if os.path.lexists(path) else State()


def parse_state(path: object, text: str) -> State:
    try:
        document = json.loads(text)
        if (version := document["version"]) not in _FIELDS:
            raise ValueError(f"it has version {version!r}, and this release reads up to {VERSION}")
        if unknown := document.keys() - _FIELDS[version]:
            raise ValueError(f"unknown field {min(unknown)!r}")
        return State(
            {name: check_option(name, value) for name, value in document["options"].items()},
            _parse_link_values(document["weights"], "weight"),
            _parse_link_values(document["capacities"] if version > 1 else (), "capacity"),
            frozenset(_parse_static_entry(item, item["source"]) for item in document["members"]),
            frozenset(_parse_static_entry(item, str(item["source"])) for item in document["senders"]),
            frozenset(_parse_switches(item["switches"]) for item in (document["drains"] if version > 2 else ())),
            frozenset(_parse_switches(item["switches"]) for item in (document["forgotten"] if version > 3 else ())),
            {
                parse_dpid(item["old"]): parse_dpid(item["new"])
                for item in (document["successors"] if version > 4 else ())
            },
        )
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        cause = f"no field {error}" if isinstance(error, KeyError) else getattr(error, "msg", error)
        line = getattr(error, "lineno", None)
        raise InputError(path, line, f"the state file is damaged ({cause}); repair or remove it") from None


def _parse_static_entry(item: dict[str, Any], source: str | None) -> StaticEntry:
    return parse_static(
        item["switch"],
        str(item["port"]),
        str(item["group"]),
        source and str(source),
        str(item["vlan"]) if "vlan" in item else None,
    )


def _parse_switches(switches: list[str]) -> DrainTarget:
    if not isinstance(switches, list) or len(switches) not in (1, 2):
        raise ValueError("an entry of drains or forgotten must name one or two switches")
    return tuple(sorted(map(parse_dpid, switches)))


def _parse_link_values(links: Any, name: str) -> dict[SwitchPair, float]:
    return {make_switch_pair(*map(parse_dpid, link["switches"])): check_link_value(name, link[name]) for link in links}


def serialise_state(state: State) -> str:
    def render_links(values: Mapping[SwitchPair, float], name: str) -> list[dict[str, Any]]:
        return [{"switches": [*map(format_dpid, pair)], name: value} for pair, value in values.items()]

    document = {
        "version": VERSION,
        "options": dict(state.options),
        "weights": render_links(state.weights, "weight"),
        "capacities": render_links(state.capacities, "capacity"),
        "members": [render_static(static) for static in sorted(state.members, key=str)],
        "senders": [render_static(static) for static in sorted(state.senders, key=str)],
        "drains": [{"switches": [*map(format_dpid, drained)]} for drained in sorted(state.drains)],
        "forgotten": [{"switches": [*map(format_dpid, switches)]} for switches in sorted(state.forgotten)],
        "successors": [
            {"old": format_dpid(old), "new": format_dpid(new)} for old, new in sorted(state.successors.items())
        ],
    }
    return json.dumps(document) + "\n"


def save_state(path: Path, state: State) -> None:
    """Write ``state`` to ``path`` atomically and durably."""
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    descriptor, temporary = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
    try:
        with open(descriptor, "w", encoding="utf-8") as file:
            file.write(serialise_state(state))
            file.flush()
            os.fsync(descriptor)
        os.replace(temporary, path)
    except OSError:
        os.unlink(temporary)
        raise
    directory = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(directory)
    finally:
        os.close(directory)
