"""Traces of joins and leaves: read from a file, or generated."""

import math
import random
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from decimal import Decimal
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple

from obsta_app.addressing.naming import normalize_name
from obsta_app.engine.tree import Node
from obsta_app.inputs.textfile import InputError, ParseWarnings, read_text
from obsta_app.networks.dates import parse_dates
from obsta_app.networks.tables import MissingHeaderError, Row, TableSchema, read_table, warn_unused_columns, write_table
from obsta_app.networks.topology import Topology
from obsta_app.networks.units import get_unit_factor, split_unit

MAX_SLOTS = 1_000_000
# The default events per slot of each churn model.
CHURNS = {"growing": 2, "steady": 10, "zapping": 40, "live": 0}
_GROWING_JOIN_PROBABILITY = 0.75
_TIME_HEADERS = "time", "timestamp", "seconds", "t", "datetime", "date_time", "date/time"
_SYNONYMS = {"action": "event", "channel": "group", **dict.fromkeys(_TIME_HEADERS, "time")}
_SLOT_COLUMNS = TableSchema(("slot", "node", "event"), {}, ("group",), _SYNONYMS)
_TIME_COLUMNS = TableSchema(("time", "node", "event"), {"time": "time"}, ("group",), _SYNONYMS, has_precedence=True)
# A time at or above this is interpreted as a Unix timestamp.
_MIN_UNIX_SECONDS = 10**8
# A Unix time with an exponent and a coarser last digit has been rounded by a spreadsheet.
_MAX_RESOLUTION_SECONDS = Decimal(100)
# The range of spreadsheet serial dates from 1990 to 2100.
_SPREADSHEET_DAYS = 32_874, 73_051

# Live television sessions, as published by Stanford's Puffer: log-normal, with a median of 14 slots of 10 s.
_MEDIAN_DURATION_SLOTS = 14
_DURATION_SIGMA = 2.5


class Event(NamedTuple):
    """A join or a leave of ``group`` at ``node``."""

    node: Node
    is_join: bool
    group: str | None = None


# For each slot, its events in order.
type Trace = list[list[Event]]


def sample_live_duration(rng: random.Random) -> int:
    """Return a random session duration of a live television receiver, in slots."""
    return math.ceil(rng.lognormvariate(math.log(_MEDIAN_DURATION_SLOTS), _DURATION_SIGMA))


def iter_member_sets(trace: Trace) -> Iterator[frozenset[Node]]:
    members: set[Node] = set()
    current: frozenset[Node] = frozenset()
    for events in trace:
        for node, is_join, _ in events:
            (members.add if is_join else members.discard)(node)
        yield (current := frozenset(members) if events else current)


def build_trace(member_sets: Iterable[Iterable[Node]]) -> Trace:
    """Return the joins and leaves that produce ``member_sets``. Raises ValueError if that is empty."""
    trace = []
    previous: set[Node] = set()
    for members in map(set, member_sets):
        trace.append([Event(node, node in members) for node in sorted(members ^ previous, key=str)])
        previous = members
    if not trace:
        raise ValueError("the trace has no slots")
    return trace


def read_trace(
    path: Path | str,
    topology: Topology,
    groups: Mapping[str, str] | None = None,
    slot_length: float | None = None,
    warnings: ParseWarnings | None = None,
    count_receivers: bool = False,
) -> Trace:
    """Read the trace in ``path``. With ``groups``, each row must name one of its keys, which is mapped to the value.

    ``slot_length`` is in seconds, for a trace of times. With ``count_receivers``, a node stays a member until it has
    left as often as it has joined.
    """
    warnings = ParseWarnings() if warnings is None else warnings
    rows = _read_slotted_rows(path, slot_length, warnings)
    trace: Trace = [[] for _ in range(max((slot for slot, _ in rows), default=0))]
    has_groups = groups is not None or any("group" in row for _, (_, row) in rows)
    aliases: dict[str, str] = {}
    for slot, (line, row) in rows:
        if row["event"].lower() == "end":
            continue
        if row["event"].lower() not in ("join", "leave"):
            raise InputError(path, line, f"event {row['event']!r} is neither join nor leave")
        if has_groups and "group" not in row:
            raise InputError(path, line, "no group")
        group = row.get("group")
        if groups is None and group:
            group = aliases.setdefault(normalize_name(group), group)
        if (
            groups is not None
            and (group := groups.get(row["group"]) or groups.get(normalize_name(row["group"]))) is None
        ):
            raise InputError(path, line, f"group {row['group']!r} is not in the table of groups")
        try:
            node = topology.find_node(row["node"])
        except ValueError as error:
            raise InputError(path, line, str(error)) from None
        trace[slot - 1].append(Event(node, row["event"].lower() == "join", group))
    if not trace:
        raise InputError(path, None, "the trace has no events")
    _count_receivers(path, trace, count_receivers, warnings)
    return trace


def _count_receivers(path: object, trace: Trace, count_receivers: bool, warnings: ParseWarnings) -> None:
    receiver_counts: Counter[tuple[Node, str | None]] = Counter()
    duplicate_joins = unmatched_leaves = 0
    for events in filter(None, trace):
        kept = []
        for event in events:
            key = (event.node, event.group)
            previous = receiver_counts[key]
            duplicate_joins += bool(event.is_join and previous)
            unmatched_leaves += not event.is_join and not previous
            receiver_counts[key] = previous + 1 if event.is_join else max(0, previous - 1) * count_receivers
            if event.is_join or not receiver_counts[key]:
                kept.append(event)
        events[:] = kept
    if duplicate_joins and not count_receivers:
        advice = "its first leave ends its stream; --count-viewers takes each join for a further viewer"
        warnings.add_warning(
            path, None, f"joins that repeat at a node which is a member already: {duplicate_joins:,}; {advice}"
        )
    if unmatched_leaves:
        warnings.add_warning(
            path, None, f"leaves of a node that is not a member: {unmatched_leaves:,}; they are ignored"
        )


def _read_slotted_rows(path: Path | str, slot_length: float | None, warnings: ParseWarnings) -> list[tuple[int, Row]]:
    text = read_text(path)
    for columns in (_SLOT_COLUMNS, _TIME_COLUMNS):
        with suppress(MissingHeaderError):
            rows = read_table(path, text, columns, warnings)
            break
    else:
        raise InputError(path, 1, "no header row with the columns slot, node, event, or with time for slot")
    for _, row in rows:
        if "date" in row and re.match(r"\d\d?:", row.get("time", "")):
            row["time"] = f"{row.pop('date')} {row['time']}"
    warn_unused_columns(path, rows, columns, warnings)
    if columns is _TIME_COLUMNS:
        return _assign_slots(path, rows, slot_length or 1.0, warnings)
    if slot_length:
        raise InputError(path, None, "--slot-length has no effect, since the trace has slots and not times")
    return [(_parse_slot(path, line, row["slot"]), (line, row)) for line, row in rows]


def _parse_slot(path: object, line: int, text: str) -> int:
    if re.fullmatch(r"[1-9]\d{0,2}([ ']\d{3}|[.,](?!000)\d{3}|([., '])\d{3}\2\d{3})", text):
        text = re.sub(r"\D", "", text)  # A slot is an integer, so these are thousands separators.
    match = re.fullmatch(r"\+?[0-9]{1,7}([.,]0{1,2}|([.,][0-9]+)?[eE]\+?0?[0-9])?", text)
    slot = float(text.replace(",", ".")) if match else 0.0
    if not slot.is_integer() or not 1 <= slot <= MAX_SLOTS:
        raise InputError(path, line, f"slot {text!r} is not an integer from 1 to {MAX_SLOTS}")
    return int(slot)


def _assign_slots(path: object, rows: list[Row], slot_length: float, warnings: ParseWarnings) -> list[tuple[int, Row]]:
    """Return ``rows`` sorted by time, each with its slot. Slots start at time 0, or at the first event for dates."""
    unit, length = _infer_time_unit(path, rows, warnings), Decimal(repr(slot_length))
    times = {row[0]: _parse_seconds(path, row, unit, length) for row in rows}
    dates = {line: row["time"] for line, row in rows if times[line] is None}
    timestamps = parse_dates(path, dates, warnings)
    if dates and len(dates) < len(rows):
        line = next(iter(dates))
        raise InputError(path, line, f"time {dates[line][:40]!r} is a date, but other rows have a number")
    timed = sorted(((timestamps.get(row[0], times[row[0]] or Decimal()), row) for row in rows), key=itemgetter(0))
    start = timed[0][0] if timed and (dates or timed[0][0] >= _MIN_UNIX_SECONDS) else 0
    slotted = [(int((seconds - start) / length + Decimal("1e-9")) + 1, row) for seconds, row in timed]
    if slotted and slotted[-1][0] > MAX_SLOTS:
        raise InputError(path, slotted[-1][1][0], f"this is beyond slot {MAX_SLOTS}; give a longer --slot-length")
    return slotted


def _infer_time_unit(path: object, rows: list[Row], warnings: ParseWarnings) -> str:
    """Return the unit of times without one: seconds, unless they can only be Unix timestamps in a smaller unit."""
    try:
        times = [float(row["time"]) for _, row in rows] or [0.0]
    except ValueError:
        return "s"
    for unit, minimum in (("nanoseconds", 1e17), ("microseconds", 1e14), ("milliseconds", 1e11)):
        if min(times) >= minimum:
            warnings.add_warning(path, None, f"the times are read as {unit} since 1970")
            return unit
    if _SPREADSHEET_DAYS[0] <= min(times) <= max(times) <= _SPREADSHEET_DAYS[1]:
        advice = "if they are a spreadsheet's days, call the column `time (d)`"
        # A serial date needs five decimals to resolve a second.
        if line := next((line for line, row in rows if re.search(r"\.\d{5}", row["time"])), None):
            raise InputError(path, line, f"the unit of the times is ambiguous; {advice}, and otherwise `time (s)`")
        warnings.add_warning(path, None, f"the times are read as seconds; {advice}")
    return "s"


def _parse_seconds(path: object, row: Row, default_unit: str, slot_length: Decimal) -> Decimal | None:
    """Return the time of ``row`` in seconds, or None if it is not a number. Raises InputError.

    A float would put some times that are on a slot's boundary into the previous slot.
    """
    amount, unit = split_unit(text := row[1]["time"])
    if not (factor := get_unit_factor("time", unit or default_unit)):
        return None
    try:
        value = Decimal(amount)
        seconds = value * Decimal(repr(factor))
    except ArithmeticError:
        return None
    if not seconds.is_finite() or not 0 <= seconds < 10**15:
        raise InputError(path, row[0], f"time {text[:40]!r} is not a number of seconds from 0 to 1e15")
    resolution = Decimal(repr(factor)).scaleb(int(value.as_tuple().exponent))
    if (
        seconds >= _MIN_UNIX_SECONDS
        and "e" in amount.lower()
        and resolution > max(slot_length, _MAX_RESOLUTION_SECONDS)
    ):
        advice = "format the column as a number with all its digits, and export it again"
        raise InputError(path, row[0], f"time {text[:40]!r} is rounded to {resolution:,f} seconds; {advice}")
    return round(seconds, 3) if factor > 60 else seconds  # Hours and days are written rounded.


def write_trace(path: Path, trace: Trace) -> None:
    """Write ``trace`` to ``path``. Trailing slots without events have a cost too, so an ``end`` row marks the last."""
    columns = ("slot", "node", "event", "group")[: 3 + bool(list_groups(trace))]
    rows = [
        (slot, e.node, "join" if e.is_join else "leave", e.group)
        for slot, events in enumerate(trace, 1)
        for e in events
    ]
    rows += [] if trace[-1] else [(len(trace), "all", "end", "all")]
    write_table(path, columns, (row[: len(columns)] for row in rows))


def list_groups(trace: Trace) -> list[str]:
    return list(dict.fromkeys(event.group for events in trace for event in events if event.group is not None))


def generate_trace(churn: str, nodes: Sequence[Node], slots: int, members: int, events: int, seed: int) -> Trace:
    """Return a trace of the ``churn`` model among ``nodes``, determined by ``seed``.

    ``growing`` starts empty and grows towards ``members``. ``steady`` starts with that count and maintains it.
    ``zapping`` is steady too, but half of the initial members never leave. In ``live`` each member leaves after
    ``sample_live_duration`` slots, and is replaced.
    """
    rng = random.Random(f"churn {seed}")
    non_members = rng.sample(list(nodes), len(nodes))
    members = min(members, len(non_members))
    if churn == "live":
        return _generate_live_trace(rng, non_members, slots, members)
    initial = [] if churn == "growing" else [non_members.pop() for _ in range(members)]
    permanent_count = len(initial) // 2 if churn == "zapping" else 0
    transient_members = initial[permanent_count:]
    trace: Trace = [[Event(node, True) for node in initial]] if initial else []
    while len(trace) < slots:
        trace.append([])
        for _ in range(events if nodes else 0):
            is_below_target = len(transient_members) + permanent_count < members
            is_join = not transient_members or (
                is_below_target and (churn != "growing" or rng.random() < _GROWING_JOIN_PROBABILITY)
            )
            origin, destination = (non_members, transient_members) if is_join else (transient_members, non_members)
            node = origin.pop(rng.randrange(len(origin)))
            destination.append(node)
            trace[-1].append(Event(node, is_join))
    return trace


def _generate_live_trace(rng: random.Random, non_members: list[Node], slots: int, members: int) -> Trace:
    trace: Trace = []
    leaves_at: dict[int, list[Node]] = {}
    for slot in range(slots):
        leavers = leaves_at.pop(slot, [])
        trace.append([Event(node, False) for node in leavers])
        non_members += leavers
        for _ in range(len(leavers) if slot else members):
            node = non_members.pop(rng.randrange(len(non_members)))
            trace[-1].append(Event(node, True))
            leaves_at.setdefault(slot + sample_live_duration(rng), []).append(node)
    return trace
