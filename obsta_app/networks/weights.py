"""Computes link weights from a topology's attributes."""

import math
import random
import re
from collections import Counter
from collections.abc import Container, Mapping, Sequence
from contextlib import suppress
from typing import Any

from obsta_app.engine.parameters import parse_value
from obsta_app.engine.tree import Node
from obsta_app.inputs.textfile import InputError, ParseWarnings
from obsta_app.networks.records import ATTRIBUTE_ALIASES, QUANTITIES, Record
from obsta_app.networks.units import MAX_MEGABITS, append_unit, normalize_title, parse_column_title, read_number

WEIGHT_METHODS = {
    "weight": "the file's weights",
    "delay": "delay / (1 - loss) from the file",
    "distance": "kilometres between the nodes' coordinates",
    "paper": "drawn as in the paper: delay 10-100 ms / (1 - loss 1-10%)",
    "unit": "1 for every link",
}
_EARTH_RADIUS_KM = 6371.0
# Attribute names that imply a unit other than the base unit.
_IMPLIED_UNITS = {"linkspeedraw": "bit/s"}
_RESERVED_KEYS = ("source", "target", "id", "key", "")

type Position = tuple[float, float]


def normalize_attributes(
    path: object, links: Sequence[Record], weight_attribute: str | None, warnings: ParseWarnings
) -> dict[str, str]:
    """Copy each attribute of ``links`` to its canonical name, with its unit. Return the file's name for each.

    ``weight_attribute``, if given, becomes ``weight``.
    """
    present: dict[str, tuple[str, str | None]] = {}
    for title in dict.fromkeys(title for link in links for title in link.values):
        name, unit = (
            (weight_attribute, "")
            if weight_attribute and normalize_title(title) == weight_attribute
            else parse_column_title(title, QUANTITIES)
        )
        present.setdefault(name, (title, unit))
    original_names = {}
    for canonical_name, aliases in {
        **ATTRIBUTE_ALIASES,
        **({"weight": (weight_attribute,)} if weight_attribute else {}),
    }.items():
        if alias := next((name for name in aliases if name in present), None):
            title, unit = present[alias]
            if unit is None:
                raise InputError(path, None, f"the unit of {title!r} is not known; give another, or none")
            original_names[canonical_name], unit = (
                title,
                unit or (_IMPLIED_UNITS.get(alias, "") if alias != weight_attribute else ""),
            )
            for link in links if title != canonical_name else ():
                link.values[canonical_name] = append_unit(link.values.get(title), unit)
    return original_names


def find_unused_attributes(links: Sequence[Record], used: Container[str], include_text: bool) -> list[str]:
    """Return the attributes not in ``used`` that are non-zero numbers on most links, or all if ``include_text``."""
    counts = Counter(
        name
        for link in links
        for name, value in link.values.items()
        if name not in _RESERVED_KEYS
        and name not in used
        and (include_text or re.match(r"[+-]?[0.]*[1-9]", str(value)))
    )
    return [name for name, count in counts.items() if include_text or 2 * count > len(links)]


def read_capacity(path: object, link: Record, title: str) -> float | None:
    """Return the capacity of ``link`` in Mbit/s, or None. 0 means unknown unless ``title`` is ``capacity``."""
    if link.values.get("capacity") is None:
        return None
    return read_number(path, link, "capacity", 1e-6 if title == "capacity" else 0, MAX_MEGABITS) or None


def select_weight_method(links: Sequence[Record], positions: Mapping[Node, Position], warnings: ParseWarnings) -> str:
    """Return the first of WEIGHT_METHODS that the attributes of ``links`` allow. That is never ``paper``."""
    for name in ("weight", "delay"):
        if any(name in link.values for link in links):
            return name
    missing_count = sum(not _has_length(link, positions) for link in links)
    if 0 < missing_count < len(links):
        warnings.append(
            f"links without a length or coordinates: {missing_count:,} of {len(links):,}; every link weighs 1"
        )
    return "distance" if (positions or links) and not missing_count else "unit"


def read_attributes(path: object, link: Record) -> dict[str, Any]:
    """Return the attributes of ``link`` beside its weight and capacity, for a user's algorithm.

    Numerals become numbers, and ``delay``, ``dist`` and ``loss`` are converted to their default units.
    """
    attributes = {}
    for name, value in link.values.items():
        if name not in ("source", "target", "weight", "capacity", "") and value is not None:
            attributes[name] = parse_value(value) if isinstance(value, str) else value
            if name in ATTRIBUTE_ALIASES and isinstance(value, str):
                with suppress(InputError):
                    attributes[name] = read_number(path, link, name)
    return attributes


def compute_weights(
    path: object, links: Sequence[Record], positions: Mapping[Node, Position], method: str, seed: int, planar: bool
) -> list[float]:
    if method == "weight":
        return [read_number(path, link, "weight") for link in links]
    if method == "delay":
        return [read_number(path, link, "delay") / (1 - _read_loss(path, link)) for link in links]
    if method == "distance":
        return [_compute_length(path, link, positions, planar) for link in links]
    if method == "paper":
        rng = random.Random(f"weights {seed}")
        return [rng.uniform(10, 100) / (1 - rng.uniform(0.01, 0.1)) for _ in links]
    return [1.0] * len(links)


def _read_loss(path: object, link: Record) -> float:
    loss = read_number(path, link, "loss") if link.values.get("loss") is not None else 0.0
    if loss >= 1:
        raise InputError(path, link.line, f"loss {link.values['loss']} is not below 1; write 5% or 0.05")
    return loss


def _has_length(link: Record, positions: Mapping[Node, Position]) -> bool:
    return "dist" in link.values or (link.values["source"] in positions and link.values["target"] in positions)


def _compute_length(path: object, link: Record, positions: Mapping[Node, Position], planar: bool) -> float:
    if not _has_length(link, positions):
        raise InputError(path, link.line, "an end of this link has no coordinates")
    if "dist" in link.values:
        return read_number(path, link, "dist")
    if planar:
        return math.dist(positions[link.values["source"]], positions[link.values["target"]])
    (east_a, north_a), (east_b, north_b) = (
        map(math.radians, positions[link.values[end]]) for end in ("source", "target")
    )
    longitude_term = math.cos(north_a) * math.cos(north_b) * math.sin((east_b - east_a) / 2) ** 2
    haversine = math.sin((north_b - north_a) / 2) ** 2 + longitude_term
    return 2 * _EARTH_RADIUS_KM * math.asin(math.sqrt(min(1.0, max(0.0, haversine))))
