"""Parser for a column of dates. One day/month order applies to all rows, and missing fields are never guessed."""

import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime
from decimal import Decimal

lazy from dateutil import parser

from obsta_app.inputs.textfile import InputError, ParseWarnings

# A numeric date that starts with the day or the month.
_YEAR_LAST_DATE = re.compile(r"(?<![\d:./-])(\d\d?)([./ -]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?![\d:])")
_ISO_FORMAT_HINT = "write dates as in 2026-12-31 23:59:59"
# A text that parses differently with these two defaults lacks its year, month or day.
_DEFAULT_DATES = datetime(2000, 1, 1), datetime(2004, 3, 2)
_MONTH_COUNT = 12


def parse_dates(path: object, texts: Mapping[int, str], warnings: ParseWarnings) -> dict[int, Decimal]:
    """Return the Unix time for each of ``texts``, by line number. UTC is the default zone. Raises InputError."""
    is_day_first = _detect_day_first(path, texts, warnings)
    timestamps = {}
    for line, text in texts.items():
        try:
            parsed_date = _parse_date(text, is_day_first and bool(_YEAR_LAST_DATE.search(text)))
            timestamps[line] = Decimal(repr(parsed_date.replace(tzinfo=parsed_date.tzinfo or UTC).timestamp()))
        except (ValueError, ArithmeticError) as error:
            is_specific = isinstance(error, _IncompleteDateError)
            cause = str(error) if is_specific else "is neither seconds from 0 nor a date"
            raise InputError(path, line, f"time {text[:40]!r} {cause}; {_ISO_FORMAT_HINT}") from None
    if len(texts) > 1 and not any(re.search(r":\d\d[:.]\d|\d{6}", text) for text in texts.values()):
        warnings.add_warning(
            path, None, "no time has seconds; a spreadsheet drops them unless the cell format shows them"
        )
    return timestamps


class _IncompleteDateError(ValueError):
    """A date string does not determine one instant. The argument is the predicate of the error message."""


def _parse_date(text: str, is_day_first: bool) -> datetime:
    with suppress(ValueError):
        return datetime.fromisoformat(text)
    text = re.sub(r" ?(GMT|UTC)(?=[+-]\d)", " ", text)  # dateutil inverts the sign in GMT+1, as POSIX does.
    first, second = (
        parser.parse(text, default=default, dayfirst=is_day_first, tzinfos=_get_utc_offset)
        for default in _DEFAULT_DATES
    )
    if first != second:
        raise _IncompleteDateError("lacks the year, the month or the day")
    return first


def _get_utc_offset(zone_name: str | None, offset_seconds: int | None) -> int:
    if zone_name and offset_seconds is None:
        raise _IncompleteDateError(f"has the time zone {zone_name} in place of an offset such as +01:00")
    return offset_seconds or 0


def _detect_day_first(path: object, texts: Mapping[int, str], warnings: ParseWarnings) -> bool:
    """Return whether the day precedes the month in ``texts``. Raises InputError if the order is ambiguous."""
    lines_by_date: dict[tuple[int, int, str], int] = {}
    for line, text in texts.items():
        if match := _YEAR_LAST_DATE.search(text):
            lines_by_date.setdefault((int(match[1]), int(match[3]), match[4]), line)
    day_first_lines = [line for (first, _, _), line in lines_by_date.items() if first > _MONTH_COUNT]
    month_first_lines = [line for (_, second, _), line in lines_by_date.items() if second > _MONTH_COUNT]
    if day_first_lines and month_first_lines:
        cause = f"line {day_first_lines[0]} has the day first, and line {month_first_lines[0]} the month"
        raise InputError(path, month_first_lines[0], f"{cause}; {_ISO_FORMAT_HINT}")
    ambiguous_lines = [line for (first, second, _), line in lines_by_date.items() if first != second]
    if ambiguous_lines and not day_first_lines and not month_first_lines:
        line = ambiguous_lines[0]
        cause = f"day and month are ambiguous in time {texts[line][:40]!r}"
        if len(lines_by_date) > 1 or not all(map(_YEAR_LAST_DATE.search, texts.values())):
            raise InputError(path, line, f"{cause}; {_ISO_FORMAT_HINT}")
        warnings.add_warning(path, line, f"{cause}; all rows have that date, so the order does not change the result")
    return bool(day_first_lines)
