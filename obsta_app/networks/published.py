"""Parsers for the line-based formats of public collections and generators, each detected by a signature line."""

import re
from collections.abc import Callable, Iterator, Sequence

from obsta_app.inputs.textfile import InputError, ParseWarnings, format_truncated_list
from obsta_app.networks.records import MAX_NODES, Record, TopologyRecords, parse_int_or_text


def parse_published_format(path: object, text: str, warnings: ParseWarnings) -> TopologyRecords | None:
    """Return the records in ``text``, or None if it matches no format in ``_FORMATS``."""
    for name, (signature, parse_format) in _FORMATS.items():
        if re.search(signature, text[: 1 << 16], re.MULTILINE | re.IGNORECASE):
            reader = _LineReader(text)
            try:
                records = parse_format(reader)
            except (ValueError, IndexError) as error:
                cause = f": {error}" if isinstance(error, _LineError) else ""
                raise InputError(path, reader.line_number, f"cannot read this line of {name}{cause}") from None
            if records:
                warnings.add_warning(
                    path, None, f"read as {name}" + "".join(f"; {warning}" for warning in reader.warnings)
                )
                return records
    return None


class _LineError(ValueError):
    """A line is invalid. The argument is the cause for the error message."""


class _LineReader:
    """Yields the tokens of each line except blank lines and comments. ``line_number`` is the current line's."""

    def __init__(self, text: str) -> None:
        self._text, self.line_number = text, 0
        self.warnings: list[str] = []

    def __iter__(self) -> Iterator[list[str]]:
        for line_number, line in enumerate(self._text.split("\n"), 1):
            self.line_number = line_number
            if not line.lstrip().startswith(("#", "%")) and (tokens := re.findall(r'"[^"]*"|[^\s|]+', line)):
                yield [token.strip('"') for token in tokens]

    def create_record(self, names: Sequence[str], tokens: Sequence[str]) -> Record:
        """Return a record that maps ``names`` to ``tokens``. A name may end in a unit; an empty one is skipped."""
        if len(tokens) < len(names):
            raise _LineError(f"it has {len(tokens)} of {len(names)} values")
        values = {}
        for (name, _, unit), token in zip((name.partition(" ") for name in names), tokens):
            values[name] = f"{token} {unit}" if unit else parse_int_or_text(token)
        values.pop("", None)
        return Record(self.line_number, values)

    def create_numbered_nodes(self, count: str) -> dict[int, Record]:
        if int(count) > MAX_NODES:
            raise _LineError(f"more than {MAX_NODES:,} nodes")
        return {node: Record(self.line_number, {"id": node}) for node in range(1, int(count) + 1)}


def _parse_repetita(reader: _LineReader) -> TopologyRecords:
    nodes, links, section = list[Record](), list[Record](), ""
    for tokens in reader:
        if tokens[0].upper() in ("NODES", "EDGES"):
            section = tokens[0].upper()
        elif tokens[0].lower() != "label" and section == "NODES":
            nodes.append(reader.create_record(("id", "name", "longitude", "latitude"), [str(len(nodes)), *tokens]))
        elif tokens[0].lower() != "label":
            links.append(
                reader.create_record(("", "source", "target", "weight", "bandwidth kbit/s", "delay us"), tokens)
            )
    return TopologyRecords(nodes, links, directed=True)


def _parse_brite(reader: _LineReader) -> TopologyRecords:
    nodes, links, section = list[Record](), list[Record](), ""
    for tokens in reader:
        if not tokens[0][:1].isdigit():
            section = tokens[0].lower()
        elif section.startswith("nodes"):
            nodes.append(reader.create_record(("id", "longitude", "latitude"), tokens))
        elif section.startswith("edges"):
            link = reader.create_record(("", "source", "target", "dist", "delay", "bandwidth"), tokens)
            links.append(Record(link.line, {k: v for k, v in link.values.items() if not str(v).startswith("-")}))
    # BRITE writes -1 for a value that its model does not have.
    return TopologyRecords(nodes, links, planar=True)


def _parse_inet(reader: _LineReader) -> TopologyRecords | None:
    """Parse Inet's format. It has no signature, so return None unless its node and link counts match."""
    nodes, links, counts = list[Record](), list[Record](), list[int]()
    for tokens in reader:
        if not counts:
            counts = list(map(int, tokens))
        elif len(tokens) != 3 or (len(nodes) < counts[0] and tokens[0] != str(len(nodes))):
            return None
        elif len(nodes) < counts[0]:
            nodes.append(reader.create_record(("id", "longitude", "latitude"), tokens))
        else:
            links.append(reader.create_record(("source", "target", "weight"), tokens))
    return TopologyRecords(nodes, links, planar=True) if [len(nodes), len(links)] == counts else None


def _parse_gt_itm(reader: _LineReader) -> TopologyRecords:
    """Parse the output of sgb2alt. Its header counts each link twice, but lists each once."""
    nodes, links, section = list[Record](), list[Record](), ""
    for tokens in reader:
        if not tokens[0].isdigit():
            section = tokens[0].upper()
        elif section == "VERTICES":
            nodes.append(reader.create_record(("id", "name", "longitude", "latitude"), tokens))
        elif section == "EDGES":
            links.append(reader.create_record(("source", "target", "weight"), tokens))
    return TopologyRecords(nodes, links, planar=True)


def _parse_pajek(reader: _LineReader) -> TopologyRecords:
    nodes, section = dict[int, Record](), ""
    links_by_section: dict[str, list[Record]] = {"*edges": [], "*arcs": []}
    for tokens in reader:
        if tokens[0].startswith("*"):
            section = tokens[0].lower()
            if section == "*vertices":
                nodes = reader.create_numbered_nodes(tokens[1])
            elif section not in ("*network", *links_by_section):
                raise _LineError("only *Vertices, *Edges and *Arcs are read")
        elif section == "*vertices":
            has_position = len(tokens) > 3 and all(re.fullmatch(r"-?[0-9.]+", token) for token in tokens[2:4])
            names = ("id", "name", "longitude", "latitude")[: 4 if has_position else len(tokens[:2])]
            nodes[int(tokens[0])] = reader.create_record(names, tokens)
        elif section in links_by_section:
            links_by_section[section].append(reader.create_record(("source", "target", "weight"), [*tokens, "1"]))
    arcs = links_by_section["*arcs"]
    reverse_links = [edge.reverse_link() for edge in links_by_section["*edges"] if arcs]
    return TopologyRecords(
        list(nodes.values()), [*links_by_section["*edges"], *reverse_links, *arcs], directed=bool(arcs), planar=True
    )


def _parse_dimacs(reader: _LineReader) -> TopologyRecords:
    nodes, links, line_types = dict[int, Record](), list[Record](), set[str]()
    for line_type, *tokens in reader:
        if line_type == "p":
            nodes = reader.create_numbered_nodes(tokens[1])
        elif line_type in ("a", "e") or line_type.isdigit():
            tokens = [line_type, *tokens] if line_type.isdigit() else tokens
            links.append(reader.create_record(("source", "target", "weight")[: max(2, len(tokens))], tokens))
        line_types.add(line_type)
    if unsupported := {line_type for line_type in line_types if not line_type.isdigit()} - {"p", "a", "e", "c"}:
        reader.warnings.append(f"lines that are not read: {format_truncated_list(sorted(unsupported))}")
    return TopologyRecords(list(nodes.values()), links, directed="a" in line_types)


def _parse_caida(reader: _LineReader) -> TopologyRecords | None:
    rows = [(reader.create_record(("source", "target"), tokens), tokens[2:3]) for tokens in reader]
    reader.warnings.append("the type of each relationship is not used")
    return (
        TopologyRecords(links=[link for link, _ in rows])
        if all(relationship in (["0"], ["-1"]) for _, relationship in rows)
        else None
    )


def _parse_rocketfuel(reader: _LineReader) -> TopologyRecords:
    nodes, links, external_count = list[Record](), list[Record](), 0
    for tokens in reader:
        if int(tokens[0]) < 0:
            external_count += 1
            continue
        nodes.append(reader.create_record(("id",), tokens))
        neighbours = (match[1] for token in tokens if (match := re.fullmatch(r"<(\d+)>", token)))
        links += (reader.create_record(("source", "target"), (tokens[0], neighbour)) for neighbour in neighbours)
    if external_count:
        reader.warnings.append(f"routers of other networks, which are left out: {external_count:,}")
    return TopologyRecords(nodes, links, directed=True)


_FORMATS: dict[str, tuple[str, Callable[[_LineReader], TopologyRecords | None]]] = {
    "REPETITA's format": (r"\A\s*NODES \d+\s*\nlabel\s", _parse_repetita),
    "BRITE's format": (r"^Topology: *\( *\d+ Nodes", _parse_brite),
    "GT-ITM's format": (r"^GRAPH \(#nodes #edges", _parse_gt_itm),
    "Pajek's format": (r"^\*vertices\s+\d", _parse_pajek),
    "the DIMACS format": (r"\A(c\b.*\n|[ \t]*\n)*p (sp|edge|tw|col) +\d+ +\d+ *$", _parse_dimacs),
    "CAIDA's AS relationships": (r"\A(#.*\n|[ \t]*\n)*\d+\|\d+\|(0|-1)(\|[\w,]+)? *$", _parse_caida),
    "a Rocketfuel map": (r"^-?\d+ @\S+.*\(\d+\).*->", _parse_rocketfuel),
    "Inet's format": (r"\A\s*\d+[ \t]+\d+[ \t]*\n0[ \t]+\d+[ \t]+\d+[ \t]*$", _parse_inet),
}
