"""Output formats: tables, progress lines and JSON."""

import json
import sys
import time
from collections.abc import Iterable, Sequence

from obsta_app.inputs.textfile import escape_unprintable


def format_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return ``header`` and ``rows`` as aligned columns. Numeric columns are right-aligned."""
    rows = list(rows)
    cells = [list(header), *([_format_cell(value) for value in row] for row in rows)]
    columns = []
    for index in range(len(header)):
        width = max(len(row[index]) for row in cells)
        is_numeric = all(isinstance(row[index], (int, float, type(None))) for row in rows)
        columns.append([row[index].rjust(width) if is_numeric else row[index].ljust(width) for row in cells])
    return "\n".join("  ".join(line).rstrip() for line in zip(*columns))


def _format_cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.2f}"
    return "-" if value is None or value == "" else escape_unprintable(value)


def print_warnings(messages: Iterable[str]) -> None:
    """Print ``messages`` to standard error, which keeps them out of a script's input."""
    for message in messages:
        print(escape_unprintable(message), file=sys.stderr)


def print_json(document: object) -> None:
    print(json.dumps(document, indent=2 if sys.stdout.isatty() else None))


class Progress:
    """Reports progress on standard error after a delay: in place on a terminal, otherwise every 10 s."""

    def __init__(self, total: int, unit: str) -> None:
        self._total, self._unit, self._done_count = total, unit, 0
        self._interval = 0.2 if sys.stderr.isatty() else 10.0
        self._next_update = time.monotonic() + max(1.0, self._interval)

    def advance_count(self) -> None:
        self._done_count += 1
        if self._done_count == self._total:
            self.close()
        else:
            self.show_status(f"{self._done_count:,} of {self._total:,} {self._unit}")

    def show_status(self, text: str) -> None:
        """Print ``text``, at most once per update interval."""
        if time.monotonic() >= self._next_update:
            self._next_update = time.monotonic() + self._interval
            print(text, end="\033[K\r" if sys.stderr.isatty() else "\n", file=sys.stderr, flush=True)

    def close(self) -> None:
        if sys.stderr.isatty():
            print("\r\033[K", end="", file=sys.stderr)
