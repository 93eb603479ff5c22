"""Parser for row-based topologies: link tables, headerless edge lists and adjacency matrices."""

import ast
import itertools
import re
from contextlib import suppress

from obsta_app.inputs.textfile import InputError, ParseWarnings
from obsta_app.networks.records import (
    ATTRIBUTE_ALIASES,
    MAX_LINKS,
    QUANTITIES,
    Record,
    TopologyRecords,
    parse_int_or_text,
)
from obsta_app.networks.tables import MissingHeaderError, Row, TableSchema, read_headerless_table, read_table
from obsta_app.networks.units import append_unit, get_unit_factor

_ENDPOINT_SYNONYMS = {
    **dict.fromkeys(("from", "src", "node1"), "source"),
    **dict.fromkeys(("to", "dst", "destination", "node2"), "target"),
}
_NO_LINK_CELL = re.compile(r"0*([.,]0*)?|0[.,]?0*e[+-]?\d+|-|inf|infinity|nan", re.IGNORECASE)
_HEADER_HINT = f"add a header row with the columns source and target, and any of {', '.join(ATTRIBUTE_ALIASES)}"
# The largest weight of a matrix may be a "no link" sentinel if it is this many times the next largest.
_SENTINEL_RATIO = 10
type _Rows = list[tuple[int, list[str]]]


def parse_edge_list(
    path: object, text: str, warnings: ParseWarnings, weight_attribute: str | None = None
) -> TopologyRecords:
    """Return the links in ``text``. ``weight_attribute`` names an additional numeric column."""
    if text.count("\n") > MAX_LINKS:
        raise InputError(path, None, f"more than {MAX_LINKS:,} lines")
    numeric = {**({weight_attribute: "weight"} if weight_attribute else {}), **QUANTITIES}
    try:
        rows = read_table(path, text, TableSchema(("source", "target"), numeric, synonyms=_ENDPOINT_SYNONYMS), warnings)
        records = TopologyRecords(links=_apply_unit_rows(path, rows), tabular=True)
    except MissingHeaderError:
        records = _parse_headerless(path, text, warnings)
    canonical_names: dict[str, str] = {}
    for link, end in itertools.product(records.links, ("source", "target")):
        # Spreadsheets save the integer 1 as 1.00.
        node_name = re.sub(r"^([0-9]+)[.,]0{1,2}$", r"\1", link.values[end])
        link.values[end] = parse_int_or_text(canonical_names.setdefault(node_name.casefold(), node_name))
    return records


def _apply_unit_rows(path: object, rows: list[Row]) -> list[Record]:
    """Return the links in ``rows``. A row without a source or a target sets the units of later rows."""
    links, units = [], dict[str, str]()
    for line, row in rows:
        if (row["source"] + row["target"]).strip("-"):
            links.append(Record(line, {**row, **{name: append_unit(row.get(name), units[name]) for name in units}}))
            continue
        for name, cell in row.items():
            if QUANTITIES.get(name, "weight") != "weight" and (unit := cell.strip("-()[]")):
                if get_unit_factor(QUANTITIES[name], unit):
                    units[name] = unit
                else:
                    raise InputError(path, line, f"{unit!r} is not a unit of {name}")
    return links


def _has_count_line(rows: _Rows) -> bool:
    """Return whether ``rows[0]`` has the node count (twice in Matrix Market) and optionally the link count."""
    first_row, nodes = rows[0][1], {node for _, cells in rows[1:] for node in cells[:2]}
    if len(rows) < 2 or len(first_row) > 3 or not all(re.fullmatch("[0-9]{1,9}", cell) for cell in first_row):
        return False
    is_node_count = len(set(first_row[:-1])) <= 1 and len(nodes) <= int(first_row[0])
    return is_node_count and (len(first_row) == 1 or int(first_row[-1]) == len(rows) - 1)


def _parse_headerless(path: object, text: str, warnings: ParseWarnings) -> TopologyRecords:
    missing_header_error = MissingHeaderError(path, 1, f"no header row was found; {_HEADER_HINT}")
    text = re.sub(r"^[ \t]*([#%].*|sep=.$)", "", text, flags=re.MULTILINE)
    if re.search(r"\{.*\}[ \t]*$", text, re.MULTILINE):
        lines = enumerate(text.split("\n"), 1)
        return _build_records(
            [_parse_attribute_line(path, line, content) for line, content in lines if content.strip()]
        )
    rows = read_headerless_table(path, text)
    if not rows:
        raise missing_header_error
    body_rows = list(itertools.dropwhile(lambda row: not any(row[1][1:]), rows)) or rows
    columns = _find_matrix_columns(body_rows)
    is_square = all(
        len(cells) == len(rows) and _NO_LINK_CELL.fullmatch(cells[index]) for index, (_, cells) in enumerate(rows)
    )
    # A 0 in the corner starts the diagonal, even if the first row and column could be node names.
    if is_square and (not columns or rows[0][1][0].startswith("0")):
        node_names = [str(node_index) for node_index in range(len(rows))]
        return _parse_matrix(
            path, [(line, name, cells) for name, (line, cells) in zip(node_names, rows)], node_names, warnings
        )
    if columns:
        return _parse_matrix(path, [(line, cells[0], cells[1:]) for line, cells in body_rows[1:]], columns, warnings)
    if len(rows) > 2 and len(rows[0][1]) > 3 and not rows[0][1][0]:
        raise InputError(path, rows[0][0], "this looks like a matrix, but its row and column labels differ")
    if _has_count_line([(line, list(filter(None, cells))) for line, cells in rows]):
        warnings.add_warning(
            path, rows.pop(0)[0], "this line is read as the numbers of nodes and links; a header makes it a link"
        )
    column_count = len(rows[0][1])
    # A non-numeric row above numeric rows is a header with unknown titles.
    is_numeric = [[bool(re.match(r"[+-.]?\d", cell)) for cell in cells] for _, cells in rows[:2]]
    if (
        column_count not in (2, 3)
        or (column_count == 3 and not is_numeric[0][2])
        or (not any(is_numeric[0]) and any(is_numeric[-1][:2]))
    ):
        raise missing_header_error
    for line, cells in rows:
        if len(cells) != column_count or not all(cells):
            raise InputError(path, line, f"expected {column_count} cells, as in the first row; or {_HEADER_HINT}")
    if column_count == 3:
        advice = "a header row such as source,target,capacity or source,target,weight names it"
        warnings.add_warning(path, None, f"there is no header, so the third column is read as the weight; {advice}")
    return _build_records([Record(line, dict(zip(("source", "target", "weight"), cells))) for line, cells in rows])


def _build_records(links: list[Record]) -> TopologyRecords:
    """Wrap ``links``. They count as directed if every link has a reverse link, as in Rocketfuel's lists."""
    arcs = {(link.values["source"], link.values["target"]) for link in links}
    return TopologyRecords(links=links, directed=all(arc[::-1] in arcs for arc in arcs))


def _parse_attribute_line(path: object, line: int, content: str) -> Record:
    """Parse ``content`` as a line of NetworkX's ``write_edgelist``: two nodes and a dictionary."""
    endpoints, brace, rest = content.partition("{")
    try:
        source, target = endpoints.replace(",", " ").split()
        attributes = {str(name).lower(): value for name, value in ast.literal_eval(brace + rest or "{}").items()}
    except ValueError, SyntaxError, AttributeError, TypeError, MemoryError, RecursionError:
        raise InputError(path, line, "expected two nodes and a dictionary of literals") from None
    return Record(line, {**attributes, "source": source, "target": target})


def _find_matrix_columns(rows: _Rows) -> list[str] | None:
    """Return the column labels if they equal the row labels in any order, ignoring a corner cell, or None."""
    header, row_labels = rows[0][1], [cells[0].casefold() for _, cells in rows[1:]]
    columns = header[-len(row_labels) :]
    if (
        len(row_labels) < 2
        or not all(row_labels)
        or len(header) > len(rows)
        or sorted(map(str.casefold, columns)) != sorted(row_labels)
    ):
        return None
    # Three rows of an edge list can pass that test. A matrix also has no link on its diagonal.
    column_indexes = {name.casefold(): index for index, name in enumerate(columns, 1)}
    diagonal = ("".join(cells[column_indexes[name] :][:1]) for name, (_, cells) in zip(row_labels, rows[1:]))
    in_order = [name.casefold() for name in columns] == row_labels
    return (
        columns
        if len(column_indexes) == len(row_labels) and (in_order or all(map(_NO_LINK_CELL.fullmatch, diagonal)))
        else None
    )


def _parse_matrix(
    path: object, rows: list[tuple[int, str, list[str]]], columns: list[str], warnings: ParseWarnings
) -> TopologyRecords:
    """Return the directed links of a matrix. Each of ``rows`` is (line number, node, weights)."""
    links = []
    for line, source, cells in rows:
        if len(cells) > len(columns):
            raise InputError(path, line, f"more than the matrix's {len(columns)} columns")
        weights = ((target, cell) for target, cell in zip(columns, cells) if not _NO_LINK_CELL.fullmatch(cell))
        links += [Record(line, {"source": source, "target": target, "weight": cell}) for target, cell in weights]
    if link := _find_sentinel(links):
        advice = "for no link, write 0 or inf, or leave the cell empty"
        warnings.add_warning(path, link.line, f"{link.values['weight']} is read as the weight of a link; {advice}")
    return TopologyRecords(links=links, directed=True)


def _find_sentinel(links: list[Record]) -> Record | None:
    """Return the first link with the largest weight, if that is all nines or far above the other weights."""
    by_weight: dict[float, Record] = {}
    for link in links:
        with suppress(ValueError):
            by_weight.setdefault(float(link.values["weight"]), link)
    if len(by_weight) < 2:
        return None
    *_, second_largest, largest = sorted(by_weight)
    is_sentinel = re.fullmatch(r"9{2,}\.0", str(largest)) or largest >= _SENTINEL_RATIO * second_largest
    return by_weight[largest] if is_sentinel else None
