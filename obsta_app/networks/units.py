"""Numbers with units. A unit in a cell or in a column title is either applied or rejected, never ignored."""

import math
import re
from collections.abc import Mapping

from obsta_app.inputs.textfile import InputError
from obsta_app.networks.records import Record

# Far above any real weight, and low enough that no sum of weights overflows.
MAX_WEIGHT = 1e15
MAX_MEGABITS = 1e9


def _expand_aliases(units: Mapping[str, float]) -> dict[str, float]:
    return {alias: factor for aliases, factor in units.items() for alias in aliases.split()}


_SECONDS_PER_UNIT = _expand_aliases(
    {
        "ns nsec nanosecond nanoseconds": 1e-9,
        "us µs μs usec microsecond microseconds": 1e-6,
        "ms msec millisecond milliseconds": 1e-3,
        "s sec secs second seconds": 1,
        "min minute minutes": 60,
        "h hour hours": 3600,
        "d day days": 86400,
    }
)
_KILOMETRES_PER_UNIT = _expand_aliases(
    {
        "m metre metres meter meters": 1e-3,
        "km kilometre kilometres kilometer kilometers": 1,
        "mi mile miles": 1.609344,
    }
)
_MEGABITS_PER_UNIT = {
    prefix + rest: factor * size
    for prefix, factor in {"": 1e-6, "k": 1e-3, "m": 1, "g": 1e3, "t": 1e6}.items()
    for rest, size in _expand_aliases({"bit bits bit/s bits/s bps b/s": 1, "byte/s bytes/s": 8}).items()
} | {"k": 1e-3, "m": 1, "g": 1e3, "t": 1e6}
_MILLISECONDS_PER_UNIT = {unit: float(f"{1e3 * factor:g}") for unit, factor in _SECONDS_PER_UNIT.items()}
# By quantity: the conversion factor from each unit to the base unit.
UNIT_FACTORS: Mapping[str, Mapping[str, float]] = {
    "delay": _MILLISECONDS_PER_UNIT,
    "dist": _KILOMETRES_PER_UNIT,
    "capacity": _MEGABITS_PER_UNIT,
    "rate": _MEGABITS_PER_UNIT,
    "time": _SECONDS_PER_UNIT,
    "loss": _expand_aliases({"% percent pct": 0.01, "ppm": 1e-6, "fraction ratio share": 1}),
    "weight": {**_MEGABITS_PER_UNIT, **_KILOMETRES_PER_UNIT, **_MILLISECONDS_PER_UNIT},
}
_AMOUNT_WITH_UNIT = re.compile(r"(.*?[0-9.]) ?([^\W\d_]+(?:/[sS])?|%)")


def split_unit(text: str) -> tuple[str, str]:
    """Return the amount and the unit in ``text``. The unit may be empty."""
    match = None if text[-1:].isdigit() else _AMOUNT_WITH_UNIT.fullmatch(text)
    return (match[1], match[2]) if match else (text, "")


def get_unit_factor(quantity: str, unit: str) -> float | None:
    """Return the conversion factor of ``unit``, or None if ``quantity`` lacks it. Only B (bytes) is case-sensitive."""
    return UNIT_FACTORS.get(quantity, {}).get(re.sub(r"B(/s|ps)$", "byte/s", unit).lower())


def normalize_title(title: str) -> str:
    """Return ``title`` in lower case, with underscores as separators and without bracketed text."""
    return re.sub(r"[\s-]+", "_", re.sub(r"\(.*\)|\[.*\]|[#%:]", "", title).strip().lower())


def parse_column_title(title: str, quantities: Mapping[str, str]) -> tuple[str, str | None]:
    """Return the column name and the unit in a ``title`` such as ``delay (us)``, ``delay_us`` or ``delay in us``.

    ``quantities`` maps each known name to its quantity. The unit is None if brackets hold no valid unit.
    """
    name = normalize_title(title := title.replace("\uff08", "(").replace("\uff09", ")"))  # Full-width brackets.
    if name not in quantities and (match := re.fullmatch(r"(.+?)(?:[\s_]+in)?[\s_/-]+([^\s_]+)", title.strip())):
        stem = normalize_title(match[1])
        if quantities.get(stem, "weight") != "weight" and get_unit_factor(quantities[stem], match[2]):
            return stem, match[2]
    if "%" in title:
        return name, "%"
    bracketed, quantity = re.search(r"[(\[](.*\w.*)[)\]]", title), quantities.get(name, "weight")
    if bracketed is None or quantity == "weight":  # Weights are dimensionless.
        return name, ""
    return name, next((word for word in re.split(r"[\s,;]+", bracketed[1]) if get_unit_factor(quantity, word)), None)


def append_unit(value: object, unit: str) -> object:
    """Return ``value`` with ``unit`` appended, unless it already has a unit."""
    return f"{value} {unit}" if unit and value is not None and not split_unit(str(value))[1] else value


def read_number(path: object, record: Record, name: str, minimum: float = 0.0, maximum: float = MAX_WEIGHT) -> float:
    """Return the field ``name`` of ``record`` in its base unit (``5%`` is 0.05). Raises InputError if out of range."""
    value = record.values.get(name)
    if value is None:
        raise InputError(path, record.line, f"no {name}")
    amount, unit = split_unit(text := str(value).strip())
    try:
        result = float(re.sub(r"^(0(?=,)|\d+(?=,\d\d?$)),", r"\1.", amount) if unit else amount)
    except ValueError:
        raise InputError(path, record.line, f"{name} {text[:40]!r} is not a number") from None
    if unit == "%":
        result /= 100
    elif unit and (factor := get_unit_factor(name, unit)):
        result = result * factor if factor >= 1 else result / round(1 / factor)
    elif unit:
        raise InputError(path, record.line, f"{name} {text[:40]!r} is not a number with a unit of {name}")
    if not math.isfinite(result):
        raise InputError(path, record.line, f"{name} {text[:40]} is not finite")
    if not minimum <= result <= maximum:
        range_error = "negative" if result < 0 == minimum else f"outside {minimum:g} to {maximum:g}"
        raise InputError(path, record.line, f"{name} {text[:40]} is {range_error}")
    return result
