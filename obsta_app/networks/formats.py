"""Parsers for topology file formats, which all return ``TopologyRecords``.

NetworkX's readers are not used: they reject most of the Topology Zoo's GML, and do not report line numbers.
"""

import bisect
import html
import itertools
import json
import json.scanner
import re
from collections.abc import Sequence
from typing import Any
from xml.parsers import expat

from obsta_app.inputs.textfile import InputError, ParseWarnings, format_truncated_list
from obsta_app.networks import edgelists, published
from obsta_app.networks.records import MAX_NODES, Record, TopologyRecords, parse_int_or_text

_GML_TOKEN = re.compile(r'"[^"]*"|#[^\n]*|[\[\]]|[^\s\[\]"]+|"')
_SNDLIB_LINK_FIELDS = ("bandwidth", "", "routingCost", "setupCost")
_USE_TABLE_HINT = "is not read; list its links in a table of source,target"
_UNSUPPORTED_FORMATS = {
    r"^[ \t]*(strict\s+)?(di)?graph\b[^\n\[]*\{": "Graphviz's DOT is not read; convert it with `gv2gml`",
    r"^topology:\s*\n[ \t]+(\w+:|#)": f"containerlab's YAML {_USE_TABLE_HINT}",
    r'^[ \t]*"switchNum":|"application":\s*\{[^}]*"startCLI"': f"MiniEdit's file {_USE_TABLE_HINT}",
    r"^from mininet\.\w+ import ": f"a Mininet script {_USE_TABLE_HINT}",
}


def parse_topology(
    path: object, text: str, warnings: ParseWarnings, weight_attribute: str | None = None
) -> TopologyRecords:
    """Detect the format of ``text`` from its content, and return its records. Raises InputError."""
    head = text.lstrip()[:4096]
    if not head:
        raise InputError(path, None, "the file is empty")
    if head.startswith("<"):
        return _parse_xml(path, text, warnings)
    for signature, message in _UNSUPPORTED_FORMATS.items():
        if re.search(signature, text[: 1 << 16], re.MULTILINE | re.IGNORECASE):
            raise InputError(path, None, message)
    if re.search(r"^\?SNDlib native format|^NODES \($", head, re.MULTILINE):
        return _parse_sndlib(path, text, warnings)
    if head.startswith("{"):
        return _parse_json(path, text)
    if re.search(r"^\s*graph\s*\[", head, re.MULTILINE | re.IGNORECASE):
        return _parse_gml(path, text)
    if re.search(r"^\s*section\s+(graph|comments?)\s*$", head, re.MULTILINE | re.IGNORECASE):
        return _parse_steiner(path, text, warnings)
    if records := published.parse_published_format(path, text, warnings):
        return records
    return (
        _parse_json(path, text)
        if str(path).lower().endswith(".json")
        else edgelists.parse_edge_list(path, text, warnings, weight_attribute)
    )


def _create_record(line: int | None, values: dict[str, Any]) -> Record:
    """Return a record of ``values`` with lower-case keys. NetworkX serializes tuple node ids as lists."""
    normalized = {key.strip().lower(): value for key, value in values.items()}
    tuples = {
        key: str(tuple(normalized[key])) for key in ("id", "source", "target") if isinstance(normalized.get(key), list)
    }
    return Record(line, {**normalized, **tuples})


def parse_node_link(path: object, document: Any, line_numbers: dict[int, int]) -> TopologyRecords:
    """Convert a NetworkX node-link ``document``. ``line_numbers`` maps each object's ``id()`` to its line."""
    sections = [document.get("nodes"), document.get("edges", document.get("links"))]
    for name, section in zip(("nodes", "links"), sections):
        if not isinstance(section, list) or not all(isinstance(item, dict) for item in section):
            raise InputError(path, 1, f'node-link JSON needs a list of objects under "{name}"')
    nodes, links = ([_create_record(line_numbers.get(id(item)), item) for item in section] for section in sections)
    return TopologyRecords(nodes, links, directed=document.get("directed") is True)


def _parse_json(path: object, text: str) -> TopologyRecords:
    line_ends = [match.start() for match in re.finditer("\n", text)]
    line_numbers: dict[int, int] = {}
    decoder: Any = json.JSONDecoder()
    parse_object = decoder.parse_object

    def parse_and_locate(position: tuple[str, int], *rest: Any) -> Any:
        parsed = parse_object(position, *rest)
        line_numbers[id(parsed[0])] = bisect.bisect_left(line_ends, position[1]) + 1
        return parsed

    decoder.parse_object = parse_and_locate
    decoder.scan_once = json.scanner.py_make_scanner(decoder)  # type: ignore[attr-defined]
    try:
        document = decoder.decode(text)
    except json.JSONDecodeError as error:
        raise InputError(path, error.lineno, f"not valid JSON: {error.msg}") from None
    except RecursionError, ValueError:
        raise InputError(path, None, "the JSON is nested too deeply or has a number with too many digits") from None
    return parse_node_link(path, _create_record(1, document).values if isinstance(document, dict) else {}, line_numbers)


def _parse_gml(path: object, text: str) -> TopologyRecords:
    records_by_type: dict[str, list[Record]] = {"node": [], "edge": []}
    directed = False
    blocks: list[tuple[str, Record]] = [("", Record(1, {}))]
    key, line, offset = None, 1, 0
    for match in _GML_TOKEN.finditer(text):
        token = match[0]
        line, offset = line + text.count("\n", offset, match.start()), match.start()
        if token.startswith("#"):
            continue
        if token == "]" and key is None and len(blocks) > 1:
            block_type, record = blocks.pop()
            if len(blocks) == 2 and block_type in records_by_type:
                records_by_type[block_type].append(record)
            directed |= block_type == "graph" and record.values.get("directed") == 1
        elif token in ("]", '"') or (key is None and not (token[0].isalpha() or token[0] == "_")):
            raise InputError(path, line, f"unexpected {token[:40]!r} in GML")
        elif key is None:
            key = token.lower()
        else:
            if token == "[":
                blocks.append((key, Record(line, {})))
            else:
                blocks[-1][1].values[key] = html.unescape(token[1:-1]) if token[0] == '"' else parse_int_or_text(token)
            key = None
    if len(blocks) > 1:
        raise InputError(path, blocks[-1][1].line, f"the {blocks[-1][0]} block is never closed")
    return TopologyRecords(records_by_type["node"], records_by_type["edge"], directed=directed)


def _parse_xml(path: object, text: str, warnings: ParseWarnings) -> TopologyRecords:
    """Parse GraphML, or SNDlib's XML, which has ``link`` for ``edge`` and child elements for attributes."""
    records_by_type: dict[str, list[Record]] = {"node": [], "edge": [], "link": [], "graph": []}
    keys: dict[str | None, dict[str, str]] = {}
    stack: list[tuple[str, dict[str, Any]]] = []
    content: list[str] = []
    records, unsupported = TopologyRecords(), dict[str, None]()
    parser = expat.ParserCreate("utf-8", namespace_separator=" ")

    def get_attribute_name(key: dict[str, str]) -> str:
        return key.get("attr.name", key.get("id", "")).lower()

    def on_element_start(tag: str, attributes: dict[str, str]) -> None:
        tag = tag.rpartition(" ")[2]
        content.clear()
        if tag == "key":
            keys[attributes.get("id")] = attributes
        elif tag == "nodes" and "coordinatesType" in attributes:
            records.planar = attributes["coordinatesType"] == "pixel"
        elif tag in ("hyperedge", "addModule"):
            unsupported[tag] = None
        elif tag in records_by_type:
            defaults = [key for key in keys.values() if "default" in key and key.get("for", "all") in (tag, "all")]
            attributes = {**{get_attribute_name(key): key["default"] for key in defaults}, **attributes}
            records_by_type[tag].append(Record(parser.CurrentLineNumber, attributes))
        stack.append((tag, attributes))

    def on_element_end(_: str) -> None:
        tag, attributes = stack.pop()
        if tag == "default" and stack:
            stack[-1][1]["default"] = "".join(content).strip()
        elif tag in ("source", "target", "routingCost", "setupCost") and stack and stack[-1][0] == "link":
            stack[-1][1][tag] = "".join(content).strip()
        elif tag == "capacity" and [name for name, _ in stack[-2:]] == ["link", "preInstalledModule"]:
            stack[-2][1]["bandwidth"] = "".join(content).strip()
        elif tag in ("x", "y") and [name for name, _ in stack[-2:]] == ["node", "coordinates"]:
            stack[-2][1]["longitude" if tag == "x" else "latitude"] = "".join(content).strip()
        elif tag == "data" and stack and stack[-1][0] in records_by_type:
            name = get_attribute_name(keys.get(attributes.get("key"), {"id": attributes.get("key", "")}))
            if name not in ("id", "source", "target"):
                stack[-1][1][name] = "".join(content).strip()

    def reject_entity(*_: object) -> None:
        raise InputError(path, parser.CurrentLineNumber, "XML entity declarations are not read")

    parser.StartElementHandler, parser.EndElementHandler = on_element_start, on_element_end
    parser.CharacterDataHandler, parser.EntityDeclHandler = content.append, reject_entity
    document = text.lstrip()
    try:
        parser.Parse(document.encode(), True)
    except expat.ExpatError as error:
        raise InputError(path, error.lineno, f"not valid XML: {expat.ErrorString(error.code)}") from None
    if unsupported:
        warnings.add_warning(path, None, f"elements that are not read: {format_truncated_list(unsupported)}")
    records.directed = any(graph.values.get("edgedefault") == "directed" for graph in records_by_type["graph"])
    records.nodes, records.links = records_by_type["node"], records_by_type["edge"] + records_by_type["link"]
    return records


def _parse_sndlib(path: object, text: str, warnings: ParseWarnings) -> TopologyRecords:
    """Parse SNDlib's native format, in which each line of a section has a name and two parenthesized values."""
    records_by_type: dict[str, list[Record]] = {"NODES": [], "LINKS": []}
    section, has_modules = "", False
    for line, content in enumerate(text.split("\n"), 1):
        tokens = re.findall(r"[()]|[^\s()]+", content.partition("#")[0])
        if tokens[1:] == ["("] or tokens == [")"]:
            section = tokens[0]
        elif section in records_by_type and tokens:
            if tokens[1:5:3] != ["(", ")"] and (section == "LINKS" or len(tokens) > 1):
                raise InputError(path, line, f"cannot read {content.strip()[:60]!r}")
            names = ("longitude", "latitude") if section == "NODES" else ("source", "target")
            link_values = list(itertools.takewhile("(".__ne__, tokens[5:]))
            link_attributes = {name: value for name, value in zip(_SNDLIB_LINK_FIELDS, link_values) if name}
            records_by_type[section].append(
                Record(line, {"id": tokens[0], **dict(zip(names, tokens[2:4])), **link_attributes})
            )
            has_modules |= len(tokens) > 7 + len(link_values)
    if has_modules:
        warnings.add_warning(path, None, "only installed capacity is read, and not the modules that could be added")
    coordinates = [node.values.get(axis) for node in records_by_type["NODES"] for axis in ("longitude", "latitude")]
    return TopologyRecords(
        records_by_type["NODES"], records_by_type["LINKS"], planar=are_pixel_coordinates(coordinates) or None
    )


def are_pixel_coordinates(coordinates: Sequence[object]) -> bool:
    """Return whether there are 16 or more ``coordinates``, all integers. Only SNDlib's XML declares pixels."""
    return len(coordinates) >= 16 and all(re.fullmatch(r"[0-9]+(\.0*)?", str(value)) for value in coordinates)


def _parse_steiner(path: object, text: str, warnings: ParseWarnings) -> TopologyRecords:
    """Parse SteinLib's STP format. The root, if there is one, becomes the first terminal."""
    records, section, unsupported = TopologyRecords(), "", dict[str, None]()
    declared_counts: dict[str, tuple[int, int]] = {}
    records_by_type: dict[str, list[Record]] = {"edges": [], "arcs": [], "terminals": [], "root": []}
    for line, content in enumerate(text.split("\n"), 1):
        keyword, *fields = content.lower().split() or [""]
        if keyword in ("section", "end"):
            section = " ".join(fields)
            if section not in ("", "graph", "terminals", "comment", "comments", "coordinates", "tree decomposition"):
                unsupported[f"section {section}"] = None
        elif section in ("graph", "terminals"):
            try:
                if keyword in ("nodes", "edges", "arcs", "terminals"):
                    declared_counts[keyword] = line, int(fields[0])
                elif keyword in ("e", "a"):
                    a, b, weight = fields
                    link = Record(line, {"source": int(a), "target": int(b), "weight": weight})
                    records_by_type["edges" if keyword == "e" else "arcs"].append(link)
                elif keyword in ("t", "root"):
                    records_by_type["terminals" if keyword == "t" else "root"].append(
                        Record(line, {"id": int(fields[0])})
                    )
                elif keyword[:1].isalpha():
                    unsupported[keyword.upper()] = None
            except ValueError, IndexError:
                raise InputError(path, line, f"cannot read {content.strip()[:60]!r}") from None
    for name, items in records_by_type.items():
        count = len(items) + (len(records_by_type["arcs"]) if name == "edges" and "arcs" not in declared_counts else 0)
        if name in declared_counts and declared_counts[name][1] != count:
            raise InputError(
                path, declared_counts[name][0], f"{declared_counts[name][1]} {name} announced, {count} found"
            )
    if unsupported:
        warnings.add_warning(path, None, f"lines that are not read: {format_truncated_list(unsupported)}")
    records.links, records.directed = records_by_type["edges"] + records_by_type["arcs"], bool(records_by_type["arcs"])
    records.links += (edge.reverse_link() for edge in records_by_type["edges"] if records.directed)
    records.terminals = list(
        {item.values["id"]: item for item in records_by_type["root"] + records_by_type["terminals"]}.values()
    )
    if "nodes" in declared_counts:
        line, count = declared_counts["nodes"]
        if count > MAX_NODES:
            raise InputError(path, line, f"more than {MAX_NODES:,} nodes")
        records.nodes = [Record(line, {"id": node}) for node in range(1, count + 1)]
    return records
