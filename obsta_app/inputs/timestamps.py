"""Timestamps in requests and on the command line. All functions return Unix seconds, and raise ValueError."""

import re
from contextlib import suppress
from datetime import datetime, time, timedelta

MAX_UNIX_TIME = 10**11
_SECONDS_PER_UNIT = {"s": 1, "m": 60, "h": 3600, "d": 86400, "w": 604_800}
_AGE_TERM = r"([0-9]+(?:\.[0-9]+)?)([smhdw])"


def parse_time(text: str) -> float:
    """Parse Unix seconds or ISO 8601. A timestamp without a UTC offset is in local time."""
    try:
        seconds = float(text)
    except ValueError:
        # URL decoding turns an unescaped plus sign into a space.
        iso_text = re.sub(r"(:[\d.,]+) (?=\d)", r"\1+", text.upper())
        try:
            return datetime.fromisoformat(iso_text).timestamp()
        except (ValueError, OverflowError) as error:
            expected = "expected Unix seconds or a time such as 2026-03-14T20:15:00+01:00"
            raise ValueError(f"invalid timestamp {text!r} ({error}): {expected}") from None
    if not 0 <= seconds <= MAX_UNIX_TIME:
        raise ValueError(f"invalid timestamp {text!r}: Unix time is 0 to {MAX_UNIX_TIME:g} seconds, not milliseconds")
    return seconds


def parse_period(since: str | None, until: str | None, now: float) -> tuple[float | None, float | None]:
    """Parse ``--since`` and ``--until``, which may also be an age such as ``2h`` or a time of day.

    A time of day is its latest occurrence before ``now``. For ``until`` it is the first after ``since``, so that 23:50
    to 00:10 works.
    """
    start = None if since is None else _parse_bound(since.strip(), now, None)
    end = None if until is None else _parse_bound(until.strip(), now, start)
    if start is not None and end is not None and end < start:
        raise ValueError(f"--until {until} is before --since {since}")
    return start, end


def _parse_bound(text: str, now: float, after: float | None) -> float:
    if re.fullmatch(f"({_AGE_TERM})+", text):
        age = sum(float(count) * _SECONDS_PER_UNIT[unit] for count, unit in re.findall(_AGE_TERM, text))
        return max(0.0, now - age)
    for time_format in ("%H:%M", "%H:%M:%S"):
        with suppress(ValueError):
            return _resolve_time_of_day(time.strptime(text, time_format), now, after)
    try:
        return max(0.0, parse_time(text))
    except ValueError as error:
        raise ValueError(f"{error}; 2h and 20:15 work too") from None


def _resolve_time_of_day(time_of_day: time, now: float, after: float | None) -> float:
    moment = datetime.combine(datetime.fromtimestamp(now if after is None else after), time_of_day)
    if after is None and moment.timestamp() > now:
        moment -= timedelta(days=1)
    elif after is not None and moment.timestamp() < after:
        moment += timedelta(days=1)
    return moment.timestamp()
