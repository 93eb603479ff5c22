"""Reads and writes delimited tables, including hand-written files and spreadsheet exports."""

import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from obsta_app.inputs.textfile import InputError, ParseWarnings, format_truncated_list
from obsta_app.networks.units import append_unit, parse_column_title, split_unit

_HEADER_SEARCH_LINES = 50
_COMMENT_PREFIX = re.compile(r"^\s*([#%;!*]+|//+|--+)\s*")
_FORMULA = re.compile(r"[=+\-@\t\r]")
_AMBIGUOUS_NUMBER = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_COMMA_DECIMAL = re.compile(r"[+-]?(\d*|\d{1,3}([. ']\d{3})+),\d+([eE][+-]?\d+)?%?")
_POINT_DECIMAL = re.compile(r"[+-]?\d{1,3}([, ']\d{3})+(\.\d*)?")
_ERROR_VALUE = re.compile(r"#(N/A|NV|[A-Z/0]{3,10}[!?])|#{3,}")
_TOTAL_LABEL = re.compile(r"((grand )?totals?|sum|summe|gesamt|итого|合计|合計):?", re.IGNORECASE)

type Row = tuple[int, dict[str, str]]
# Wraps an iterable. In a running controller, it periodically yields to the event loop.
type YieldingIterator = Callable[[Iterable[Any]], Iterator[Any]]
type _Lines = list[tuple[int, list[str]]]


class MissingHeaderError(InputError):
    """No row names the required columns."""


def escape_cell(value: object) -> object:
    """Return ``value`` escaped against evaluation as a spreadsheet formula. ``read_table`` unescapes it."""
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def write_table(path: Path, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    with open(path, "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows((header, *(map(escape_cell, row) for row in rows)))


class TableSchema(NamedTuple):
    """A table's columns. ``numeric`` maps each numeric column to its quantity; ``optional`` lists text columns.

    With ``has_precedence``, the first title in ``synonyms`` is used if one column has several.
    """

    required: Sequence[str]
    numeric: Mapping[str, str] = frozendict()
    optional: Sequence[str] = ()
    synonyms: Mapping[str, str] = frozendict()
    has_precedence: bool = False

    def resolve_title(self, title: str) -> tuple[str, str | None]:
        """Return the column name and the unit for ``title``."""
        name, unit = self._parse_title(title)
        return self.synonyms.get(name, name), unit

    def resolve_header(self, titles: Sequence[str]) -> list[tuple[str, str | None]]:
        """Return the column and the unit of each title. A title that another overrides is an unknown column."""
        parsed = [self._parse_title(title) for title in titles]
        names = {name for name, _ in parsed}
        preferred = {column: name for name, column in reversed(list(self.synonyms.items())) if name in names}
        return [
            (f"{name} (column {position})", "")
            if self.has_precedence and name in self.synonyms and preferred[self.synonyms[name]] != name
            else (self.synonyms.get(name, name), unit)
            for position, (name, unit) in enumerate(parsed, 1)
        ]

    def _parse_title(self, title: str) -> tuple[str, str | None]:
        aliases = {alias: self.numeric[name] for alias, name in self.synonyms.items() if name in self.numeric}
        return parse_column_title(title, {**self.numeric, **aliases})


def read_table(
    path: object, text: str, schema: TableSchema, warnings: ParseWarnings, yield_periodically: YieldingIterator = iter
) -> list[Row]:
    """Return each data row's line number and non-empty cells by column. Numbers have Python's syntax and a unit.

    Columns outside ``schema`` are included. The caller uses them or passes them to ``warn_unused_columns``.
    """
    delimiter, header_line, titles = _find_header(path, text, schema)
    columns, units = zip(*schema.resolve_header(titles))
    for column in (*schema.required, *schema.numeric, *schema.optional):
        if columns.count(column) > 1:
            raise InputError(path, header_line, f"two columns mean {column!r}")
    for title in (title for title, unit in zip(titles, units) if unit is None):
        raise InputError(path, header_line, f"the unit of {title!r} is not known; give another, or none")
    rows = []
    for line, cells in yield_periodically(
        _select_data_rows(path, list(_read_csv_rows(path, text, delimiter)), header_line, titles, warnings)
    ):
        if any(cells[len(columns) :]):
            raise InputError(path, line, f"more cells than the header's {len(columns)}; quote a decimal comma")
        row = {column: cell for column, cell in zip(columns, cells) if cell}
        for column in schema.required:
            if column not in row:
                raise InputError(path, line, f"no {column}")
            if _ERROR_VALUE.fullmatch(row[column]):
                raise InputError(path, line, f"{column} {row[column][:40]!r} is a spreadsheet's error value")
        rows.append((line, row))
    _normalize_numbers(
        path, rows, [column for column in columns if column in schema.numeric], delimiter, yield_periodically
    )
    for column, unit in zip(columns, units):
        for _, row in yield_periodically(rows) if unit else ():
            if unit and column in row:
                row[column] = str(append_unit(row[column], unit))
    return rows


def warn_unused_columns(path: object, rows: Iterable[Row], schema: TableSchema, warnings: ParseWarnings) -> None:
    known = {"", *schema.required, *schema.numeric, *schema.optional}
    if unused := {column: None for _, row in rows for column in row if column not in known}:
        warnings.add_warning(path, None, f"columns that are not used: {format_truncated_list(unused)}")


def _select_data_rows(
    path: object, lines: _Lines, header_line: int, titles: list[str], warnings: ParseWarnings
) -> _Lines:
    """Return the non-comment rows after ``header_line``. Warn of skipped lines that resemble data rows."""
    rows = [(line, cells) for line, cells in lines if any(cells) and line != header_line and cells != titles]
    rows = [(line, cells) for line, cells in rows if any(cells[1:]) or not cells[0].startswith("```")]
    if len(rows) > 1 and _is_totals_row(rows[-1][1], rows[:-1]):
        warnings.add_warning(path, rows.pop()[0], "this row is read as the totals of the table, and is skipped")
    comment_lines = _find_comment_lines(rows, header_line)
    skipped_rows = [(line, cells) for line, cells in rows if line < header_line or line in comment_lines]
    if suspect_lines := [line for line, cells in skipped_rows if sum(map(bool, cells)) == len(titles) > 1]:
        warnings.add_warning(
            path, None, f"lines that are skipped as titles or comments: {format_truncated_list(suspect_lines)}"
        )
    return [(line, cells) for line, cells in rows if line > header_line and line not in comment_lines]


def _is_totals_row(cells: list[str], other_lines: _Lines) -> bool:
    """Return whether ``cells`` are numbers after a label such as Total, which is not a name in ``other_lines``."""
    label, *values = filter(None, cells)
    if not values or not _TOTAL_LABEL.fullmatch(label) or not all(re.fullmatch(r"[-\d.,' ]+", cell) for cell in values):
        return False
    return not any(label in other_cells for _, other_cells in other_lines)


def _find_comment_lines(lines: _Lines, header_line: int) -> set[int]:
    """Return the numbers of the lines after ``header_line`` that start with ``#`` and are not data.

    A first cell such as ``#1`` is data if it also occurs in another column, or if every row starts with ``#``.
    """
    body_rows = [(line, cells) for line, cells in lines if line > header_line]
    candidates = [(line, cells) for line, cells in body_rows if cells[0].startswith("#")]
    if not candidates:
        return set()
    other_cells = {cell for _, cells in lines for cell in cells[1:]} - {"#"}
    is_every_row = len(candidates) == len(body_rows)
    data_lines = {line for line, cells in candidates if any(cells[1:]) and (is_every_row or cells[0] in other_cells)}
    # A row that starts with an error value such as #REF! is data. A banner of # signs is not.
    data_lines.update(
        line for line, cells in candidates if _ERROR_VALUE.fullmatch(cells[0]) and "".join(cells[1:]).strip("#")
    )
    return {line for line, _ in candidates} - data_lines


def read_headerless_table(path: object, text: str) -> list[tuple[int, list[str]]]:
    """Return the line number and the cells of each row in ``text``. The first row determines the delimiter."""
    first_line = text.lstrip("\n ").partition("\n")[0].strip()
    # The space takes precedence in a row like Rocketfuel's "Sydney,+Australia Perth,+Australia 3".
    is_space_delimited = " " in first_line and "," in first_line and not re.search(r",\s|\s,|,[\d.]+\s*$", first_line)
    delimiter = (
        " " if is_space_delimited else next((candidate for candidate in "\t;|," if candidate in first_line), " ")
    )
    rows = [(line, cells) for line, cells in _read_csv_rows(path, text, delimiter) if any(cells)]
    column_count = max((index + 1 for _, cells in rows for index, cell in enumerate(cells) if cell), default=0)
    decimal = r"^(\d+),(\d{1,2}|\d{4,}|(?<=^0,)\d{3})$"
    return [(line, [re.sub(decimal, r"\1.\2", cell) for cell in cells[:column_count]]) for line, cells in rows]


def _read_csv_rows(path: object, text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            yield reader.line_num, [_normalize_cell(cell) for cell in cells]
    except csv.Error as error:
        raise InputError(path, reader.line_num, str(error)) from None


def _normalize_cell(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell).replace("\u200b", "").replace("\xa0", " ").replace("\u202f", " ")
    cell = cell.rstrip("\0").strip()
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell[1:]) else cell


def _find_header(path: object, text: str, schema: TableSchema) -> tuple[str, int, list[str]]:
    """Return the delimiter, line number and titles. Spaces are tried last, since prose may name columns."""
    lines = text.split("\n", _HEADER_SEARCH_LINES)[:_HEADER_SEARCH_LINES]
    for delimiters in (",;\t|", " "):
        for (line_number, line), delimiter in itertools.product(enumerate(lines, 1), delimiters):
            next_line = next((line for line in lines[line_number:] if line.strip() and not line.startswith("#")), "")
            column_count = max((len(row) for _, row in _read_csv_rows(path, next_line[:10_000], delimiter)), default=0)
            for _, cells in _read_csv_rows(
                path, _strip_comment_prefix(path, line[:10_000], delimiter, column_count, schema), delimiter
            ):
                if _is_header(titles := _split_titles(cells, delimiter, column_count), delimiter, column_count, schema):
                    return delimiter, line_number, titles
    raise MissingHeaderError(path, 1, f"no header row with the columns {', '.join(schema.required)}")


def _strip_comment_prefix(path: object, line: str, delimiter: str, column_count: int, schema: TableSchema) -> str:
    """Return ``line`` without its comment prefix, if it then has ``column_count`` titles.

    The prefix is kept if it is a separate column, or a unit as in "% loss".
    """
    stripped = _COMMENT_PREFIX.sub("", line)
    cells = next((cells for _, cells in _read_csv_rows(path, stripped, delimiter)), [])
    if stripped == line or len(cells) != column_count or not (cells and cells[0]):
        return line
    is_unit = line.lstrip().startswith("%") and schema.numeric.get(schema.resolve_title(cells[0])[0]) == "loss"
    return line if is_unit else stripped


def _is_header(titles: list[str], delimiter: str, column_count: int, schema: TableSchema) -> bool:
    """Return whether ``titles`` is a header for ``schema``. ``column_count`` is that of the next row."""
    is_split = len(titles) > 1 or delimiter == " "
    is_prose = delimiter == " " and len(titles) > len(schema.required) + 3 and len(titles) != column_count
    return is_split and not is_prose and set(schema.required) <= {schema.resolve_title(title)[0] for title in titles}


def _split_titles(cells: list[str], delimiter: str, column_count: int) -> list[str]:
    """Return the titles in ``cells``. A bracketed unit joins its title; a ``#`` without a column is dropped."""
    titles = re.findall(r"\S+(?: [(\[][^)\]]*[)\]])?", " ".join(cells)) if delimiter == " " else cells
    if delimiter == " " and (len(cells) == column_count or len(titles) > len(cells)):
        titles = cells
    if titles[:1] in (["#"], ["%"]) and len(titles) > column_count:
        return titles[1:] if len(titles) - 1 == column_count or delimiter != " " else []
    return titles


def _normalize_numbers(
    path: object, rows: list[Row], columns: Sequence[str], delimiter: str, yield_periodically: YieldingIterator
) -> None:
    """Convert the numbers in ``rows`` to Python's syntax. The table's other numbers disambiguate ``1,234``."""
    cells = [
        (line, row, column, *split_unit(unicodedata.normalize("NFKC", row[column])))
        for line, row in yield_periodically(rows)
        for column in columns
        if column in row and not row[column].isdigit()
    ]
    unambiguous = [amount for *_, amount, _ in cells if not _AMBIGUOUS_NUMBER.fullmatch(amount)]
    has_decimal_commas = any(_COMMA_DECIMAL.fullmatch(amount) for amount in unambiguous)
    has_decimal_points = any("." in amount and not _COMMA_DECIMAL.fullmatch(amount) for amount in unambiguous)
    # A number with both separators, such as 1,234.5, identifies the thousands separator.
    separators = {min(".,", key=amount.find) for amount in unambiguous if "." in amount and "," in amount}
    for line, row, column, amount, unit in yield_periodically(cells):
        grouped = _AMBIGUOUS_NUMBER.fullmatch(amount)
        if grouped and separators == {grouped[1]} and has_decimal_commas != has_decimal_points:
            row[column] = amount.replace(grouped[1], "") + unit
        elif grouped:
            comma_is_decimal = (
                has_decimal_commas and not has_decimal_points
                if has_decimal_commas or has_decimal_points
                else delimiter == ";"
            )
            if (grouped[1] == ",") != comma_is_decimal and (grouped[1] == "," or has_decimal_commas):
                advice = f"write {amount.replace(grouped[1], '')}, or add a decimal place"
                raise InputError(path, line, f"{column} {amount!r} is ambiguous; {advice}")
            row[column] = amount.replace(",", ".") + unit
        elif _COMMA_DECIMAL.fullmatch(amount):
            row[column] = re.sub(r"[. ']", "", amount).replace(",", ".") + unit
        elif _POINT_DECIMAL.fullmatch(amount):
            row[column] = re.sub(r"[, ']", "", amount) + unit
        elif not row[column].isascii():
            row[column] = unicodedata.normalize("NFKC", row[column])
