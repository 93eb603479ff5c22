"""The topology reader that the simulator, the controller and the lab share."""

import json
import math
import os
import re
import statistics
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

lazy import networkx as nx
lazy import topohub

from obsta_app.engine.tree import Node
from obsta_app.inputs.textfile import InputError, ParseWarnings, escape_unprintable, format_truncated_list, read_text
from obsta_app.networks import formats, generators
from obsta_app.networks.records import Record, TopologyRecords
from obsta_app.networks.units import normalize_title, read_number
from obsta_app.networks.weights import (
    WEIGHT_METHODS,
    Position,
    compute_weights,
    find_unused_attributes,
    normalize_attributes,
    read_attributes,
    read_capacity,
    select_weight_method,
)

_PACKAGE_DIRECTORY = Path(__file__).resolve().parents[1]
# The examples are inside the package once it is installed, and beside it in a checkout.
_EXAMPLES_DIRECTORY = (
    _PACKAGE_DIRECTORY / "topologies"
    if (_PACKAGE_DIRECTORY / "topologies").is_dir()
    else _PACKAGE_DIRECTORY.parent / "topologies"
)
# Mininet's host names: h1, or h1s2 in its linear topology.
_HOST_NAME = re.compile(r"(h|host[-_]?)[0-9]+(s[0-9]+)?", re.IGNORECASE)


@dataclass(frozen=True)
class Topology:
    """A weighted graph. Nodes may have ``name``, ``position``, ``branch_weight``, ``dpid``, ``hosts`` and others.

    Each edge has ``count`` parallel links, and their minimum ``weight``. ``parallel`` lists the weight and the capacity
    (Mbit/s or None) of each. ``attributes`` has the other attributes of the minimum-weight link.
    """

    name: str
    graph: nx.Graph
    weight_method: str
    terminals: tuple[Node, ...] = ()
    estimated_positions: int = 0
    # The file's name for the weight attribute, and the parse warnings.
    attribute: str | None = None
    warnings: tuple[str, ...] = ()
    # The coordinates are Cartesian, not degrees.
    planar: bool = False

    @property
    def weights_description(self) -> str:
        if self.attribute not in (None, self.weight_method, "dist"):
            return f"the file's {escape_unprintable(self.attribute)}" + " / (1 - loss)" * (
                self.weight_method == "delay"
            )
        estimated = self.estimated_positions if self.weight_method == "distance" else 0
        method = WEIGHT_METHODS[self.weight_method]
        if self.planar and not self.attribute:
            method = method.replace("kilometres", "straight lines on a plane")
        return method + (f" ({estimated} placed between their neighbours)" if estimated else "")

    @property
    def weights_option(self) -> str:
        """The value of ``--weights`` that selects these weights."""
        return self.attribute if self.attribute and self.weight_method == "weight" else self.weight_method

    def assign_capacities(self, default: float | None) -> None:
        """Give links without a capacity ``default``. Each edge's ``capacity`` is its links' maximum."""
        for _, _, values in self.graph.edges(data=True):
            values["parallel"] = [(weight, capacity or default) for weight, capacity in values["parallel"]]
            if all(capacities := [capacity for _, capacity in values["parallel"]]):
                values["capacity"] = max(capacities)

    def find_node(self, key: Node) -> Node:
        """Return the node that equals ``key``, or has it as its id or name. Raises ValueError unless unique."""
        exact, case_insensitive = self._node_indexes
        if key in self.graph:
            return exact[key]
        text = str(key)
        if text in exact:
            return exact[text]
        matches = case_insensitive.get(re.sub(r"^(\d+)[.,]0+$", r"\1", text).casefold(), ())
        if len(matches) != 1:
            raise ValueError(f"{len(matches)} nodes are called {text!r}" if matches else f"unknown node {text!r}")
        return next(iter(matches))

    @cached_property
    def _node_indexes(self) -> tuple[dict[Node, Node], dict[str, set[Node]]]:
        case_insensitive = defaultdict(set)
        for node, values in self.graph.nodes(data=True):
            case_insensitive[str(node).casefold()].add(node)
            if (name := values.get("name", values.get("label"))) is not None and (name := str(name)):
                case_insensitive[name.casefold()].add(node)
        return {str(node): node for node in self.graph} | {node: node for node in self.graph}, case_insensitive

    def exclude_hosts(self) -> Topology:
        """Return a copy without the host nodes, with warnings about them and about missing datapath ids."""
        hosts = [node for node, values in self.graph.nodes(data=True) if _is_host(node, values)]
        if len(hosts) == len(self.graph):
            hosts = []
        graph = self.graph.copy()
        graph.remove_nodes_from(hosts)
        warnings = list(self.warnings)
        if hosts:
            warnings.append(f"nodes that are ignored as hosts: {format_truncated_list(hosts)}")
        if _parse_node_numbers(graph) is None and (
            unpinned := [node for node, dpid in graph.nodes(data="dpid") if dpid is None]
        ):
            method = "each is the bridge of its name, or else the switch whose id is its position in the file"
            warnings.append(f"nodes that give no datapath id: {format_truncated_list(unpinned)}; {method}")
        return replace(self, graph=graph, warnings=tuple(warnings))

    def get_datapath_ids(self) -> dict[Node, int]:
        """Return each node's ``dpid``, or else the number in its id, or else its 1-based index in the file.

        ``s0`` gets 0, a placeholder for the datapath id that Open vSwitch generates for such a switch.
        """
        numbers = _parse_node_numbers(self.graph) or {node: index for index, node in enumerate(self.graph, 1)}
        result = {node: self.graph.nodes[node].get("dpid", numbers[node]) for node in self.graph}
        if len(set(result.values())) < len(result):
            raise InputError(self.name, None, "two nodes have the same datapath id")
        return result


def _is_host(node: Node, values: Mapping[str, object]) -> bool:
    if "dpid" in values:
        return False
    node_type = str(values.get("type", values.get("kind", ""))).lower()
    return node_type == "host" or (node_type != "switch" and bool(_HOST_NAME.fullmatch(str(node))))


def _parse_node_numbers(graph: nx.Graph) -> dict[Node, int] | None:
    """Return the number in each node id, or None unless all are unique. Zero-based bare numbers get 1 added."""
    numbers = {}
    for node in graph:
        if re.fullmatch(r"[0-9a-fA-F]{16}", str(node)):
            numbers[node] = int(str(node), 16)
        elif match := re.fullmatch(r"(?:[A-Za-z]+[-_]?)?([0-9]{1,15})", str(node)):
            numbers[node] = int(match[1])
    if len(set(numbers.values())) < len(graph):
        return None
    is_zero_based = any(number == 0 and str(node).isdigit() for node, number in numbers.items())
    return {node: number + is_zero_based for node, number in numbers.items()}


def load_linked_topology(origin: str | nx.Graph, weights: str, seed: int) -> Topology:
    """Load or convert ``origin`` for a simulation. Raises InputError if it has no links."""
    is_name = isinstance(origin, (str, os.PathLike))
    topology = load_topology(origin, weights, seed) if is_name else convert_graph(origin, weights, seed)
    if not topology.graph.number_of_edges():
        raise InputError(topology.name, None, "no links were found in it")
    return topology


def load_topology(name: str | Path, weights: str = "auto", seed: int = 1) -> Topology:
    """Load the file, example, generator or topohub network ``name``. Raises InputError.

    ``weights`` is ``auto``, one of WEIGHT_METHODS, or the name of a link attribute.
    """
    name = str(name)
    records, is_generated = _load_records(name, seed, warnings := ParseWarnings(), _parse_attribute_name(weights))
    graph = _build_node_graph(name, records)
    nodes_by_text = {str(node): node for node in graph}
    for group, ends in ((records.links, ("source", "target")), (records.terminals, ("id",))):
        for record in group:
            for end in ends:
                if (text := str(_read_node_id(name, record, end))) not in nodes_by_text:
                    raise InputError(name, record.line, f"unknown node {text!r}")
                record.values[end] = nodes_by_text[text]
    return _build_topology(
        name, graph, records, "paper" if is_generated and weights == "auto" else weights, seed, warnings
    )


def convert_graph(original: nx.Graph, weights: str = "auto", seed: int = 1) -> Topology:
    """Return the topology of the NetworkX graph ``original``, with its nodes and attributes. Raises InputError.

    As in ``create_router``, a directed graph is rejected and ``weight`` defaults to 1. Coordinates are often only a
    layout, so they are used only if ``weights`` is ``distance``.
    """
    name, warnings = str(original.name or "graph"), ParseWarnings()
    if original.is_directed():
        raise InputError(name, None, "the graph must be undirected")
    graph = nx.Graph()
    graph.add_nodes_from(original)
    for node, values in original.nodes(data=True) if weights == "distance" else ():
        if position := _read_position(name, _create_record(f"node {node!r}", values)):
            graph.nodes[node]["position"] = position
    edges = [(a, b, values) for a, b, values in original.edges(data=True) if a != b]
    links = [_create_record(f"link {a!r}-{b!r}", values, source=a, target=b) for a, b, values in edges]
    unweighted = [link for link in links if "weight" not in link.values]
    if weights in ("auto", "weight") and 0 < len(unweighted) < len(links):
        warnings.append(f"links without a weight, which weigh 1: {len(unweighted):,} of {len(links):,}")
        for link in unweighted:
            link.values["weight"] = 1.0
    attributes = [dict(values) for *_, values in edges]
    topology = _build_topology(name, graph, TopologyRecords(links=links), weights, seed, warnings, attributes)
    graph.graph.update(original.graph)
    for node, values in graph.nodes(data=True):
        values.clear()
        values.update(original.nodes[node])
    return topology


def _create_record(location: Any, attributes: Mapping[Any, Any], **ends: Node) -> Record:
    """Return ``attributes`` as a record. Error messages show ``location`` instead of a line number."""
    values: dict[str, Any] = {
        str(key).lower(): float(value) if isinstance(value, Real) else value
        for key, value in attributes.items()
        if value is not None
    }
    if isinstance(values.get("pos"), Iterable):
        values["pos"] = list(values["pos"])
    if isinstance(capacity := values.get("capacity"), float) and capacity == math.inf:
        del values["capacity"]
    return Record(location, values | ends)


def _parse_attribute_name(weights: str) -> str | None:
    """Return the link attribute that ``weights`` names, or None if it names a method."""
    return None if weights in ("auto", *WEIGHT_METHODS) else normalize_title(weights)


def _build_topology(
    name: str,
    graph: nx.Graph,
    records: TopologyRecords,
    weights: str,
    seed: int,
    warnings: ParseWarnings,
    attributes: Sequence[dict[Any, Any]] | None = None,
) -> Topology:
    """Add the links of ``records`` to ``graph``. ``attributes``, if given, replaces the parsed link attributes."""
    weight_attribute = _parse_attribute_name(weights)
    links = [link for link in records.links if link.values["source"] != link.values["target"]]
    pairs = [(link.values["source"], link.values["target"]) for link in links]
    graph.add_edges_from(pairs)
    estimated = _estimate_positions(graph)
    positions = nx.get_node_attributes(graph, "position")
    planar = _is_planar(positions.values()) if records.planar is None else records.planar
    original_names = normalize_attributes(name, links, weight_attribute, warnings)
    if weight_attribute and "weight" not in original_names:
        choices = ", ".join(
            dict.fromkeys(
                [*WEIGHT_METHODS, *original_names.values(), *find_unused_attributes(links, original_names, False)]
            )
        )
        raise InputError(name, None, f"no link has the attribute {weights!r}; --weights takes {choices}")
    method = (
        "weight"
        if weight_attribute
        else select_weight_method(links, positions, warnings)
        if weights == "auto"
        else weights
    )
    attribute = original_names.get("dist" if method == "distance" else method)
    _warn_unused_attributes(records, original_names, method, bool(attribute) or weights != "auto", warnings)
    link_weights = compute_weights(name, links, positions, method, seed, planar)
    attributes = attributes or [read_attributes(name, link) for link in links]
    parsed_links = [
        _ParsedLink(*pair, weight, read_capacity(name, link, original_names.get("capacity", "")), link_attributes)
        for link, pair, weight, link_attributes in zip(links, pairs, link_weights, attributes)
    ]
    for a, b, weight, capacity, link_attributes in (
        _merge_opposite_arcs(parsed_links, warnings if method != "paper" else []) if records.directed else parsed_links
    ):
        values = graph.edges[a, b]
        values.setdefault("parallel", []).append((weight, capacity))
        values["count"] = values.get("count", 0) + 1
        if weight < values.get("weight", math.inf):
            values.update(weight=weight, attributes=link_attributes)
    terminals = tuple(record.values["id"] for record in records.terminals)
    return Topology(name, graph, method, terminals, estimated, attribute, tuple(warnings), planar)


def _is_planar(positions: Iterable[Position]) -> bool:
    return any(abs(east) > 360 or abs(north) > 90 for east, north in positions)


def _warn_unused_attributes(
    records: TopologyRecords, original_names: Mapping[str, str], method: str, has_weights: bool, warnings: ParseWarnings
) -> None:
    used = {"capacity", *{"delay": ("delay", "loss"), "distance": ("dist",)}.get(method, (method,))}
    # The Topology Zoo's LinkSpeed duplicates its LinkSpeedRaw.
    titles = {"linkspeed", *original_names, *original_names.values()} - {
        original_names[canonical_name] for canonical_name in original_names.keys() - used
    }
    titles.update(original_names[canonical_name] for canonical_name in original_names.keys() & used)
    numeric_attributes = find_unused_attributes(records.links, titles, False)
    if numeric_attributes and not has_weights:
        warnings.append(
            f"the links' {format_truncated_list(numeric_attributes)} is not taken as their weight; "
            f"--weights {numeric_attributes[0]} would do that"
        )
        titles.update(numeric_attributes)
    if other_attributes := find_unused_attributes(records.links, titles, records.tabular):
        warnings.append(f"the links' {format_truncated_list(other_attributes)} is not used")


class _ParsedLink(NamedTuple):
    """One link between ``a`` and ``b``, with its capacity in Mbit/s."""

    a: Node
    b: Node
    weight: float
    capacity: float | None
    attributes: dict[Any, Any]


def _merge_opposite_arcs(arcs: list[_ParsedLink], warnings: list[str]) -> list[_ParsedLink]:
    """Merge each pair of opposite ``arcs`` into one link, with the minimum weight and the minimum capacity."""
    parsed_links: list[_ParsedLink] = []
    unmatched: dict[tuple[Node, Node], list[int]] = defaultdict(list)
    asymmetric_count = 0
    for arc in arcs:
        if unmatched[arc.b, arc.a]:
            index = unmatched[arc.b, arc.a].pop()
            other = parsed_links[index]
            asymmetric_count += arc.weight != other.weight
            capacity = min(filter(None, (arc.capacity, other.capacity)), default=None)
            lighter = arc if arc.weight < other.weight else other
            parsed_links[index] = _ParsedLink(other.a, other.b, lighter.weight, capacity, lighter.attributes)
        else:
            unmatched[arc.a, arc.b].append(len(parsed_links))
            parsed_links.append(arc)
    if asymmetric_count:
        warnings.append(
            f"links with a different weight in each direction: {asymmetric_count}; the minimum applies to both"
        )
    if one_way_count := sum(map(len, unmatched.values())):
        warnings.append(f"links that the file gives in one direction only: {one_way_count}; they are used in both")
    return parsed_links


def _load_records(
    name: str, seed: int, warnings: ParseWarnings, weight_attribute: str | None
) -> tuple[TopologyRecords, bool]:
    """Return the records of the topology ``name``, and whether they are generated."""
    if os.path.exists(name):
        return formats.parse_topology(name, read_text(name), warnings, weight_attribute), False
    examples = {path.stem: path for path in _EXAMPLES_DIRECTORY.glob("*.*") if path.suffix in (".json", ".csv")}
    if name in examples:
        return formats.parse_topology(name, read_text(examples[name]), warnings), False
    if records := generators.generate_topology(name, seed):
        return records, True
    records = _load_topohub(name, warnings)
    if records is None:
        known = ", ".join(sorted(examples))
        raise InputError(name, None, f"no such file, example ({known}), topohub name or generator ({generators.USAGE})")
    return records, False


def _load_topohub(name: str, warnings: ParseWarnings) -> TopologyRecords | None:
    data_directory = Path(topohub.__file__).parent / "data"
    requested = name.lower().removeprefix("topohub:")
    # Reverse order, so that the Topology Zoo takes precedence over SNDlib for an unqualified name.
    for key in sorted(
        (path.relative_to(data_directory).with_suffix("").as_posix() for path in data_directory.rglob("*.json")),
        reverse=True,
    ):
        if requested in (key.lower(), key.lower().partition("/")[2]):
            records = formats.parse_node_link(name, json.loads(read_text(data_directory / f"{key}.json")), {})
            if key.startswith("sndlib/"):
                _fix_sndlib_records(name, records, warnings)
            return records
    return None


def _fix_sndlib_records(name: str, records: TopologyRecords, warnings: ParseWarnings) -> None:
    """Delete the link lengths in ``records`` if topohub computed them from pixel coordinates as degrees."""
    warnings.add_warning(
        name, None, "topohub's copy has neither SNDlib's capacities nor its routingCost; SNDlib's own file has"
    )
    if formats.are_pixel_coordinates([value for node in records.nodes or () for value in node.values["pos"]]):
        records.planar = True
        for link in records.links:
            del link.values["dist"]


def _read_node_id(path: str, record: Record, key: str) -> Node:
    value = record.values.get(key)
    if isinstance(value, bool) or not isinstance(value, (int, str)):
        raise InputError(path, record.line, f"the {key} is missing, or neither an integer nor a string")
    return value


def _build_node_graph(path: str, records: TopologyRecords) -> nx.Graph:
    graph = nx.Graph()
    if records.nodes is None:
        graph.add_nodes_from(link.values[end] for link in records.links for end in ("source", "target"))
    for record in records.nodes or ():
        node, values = _read_node_id(path, record, "id"), record.values
        if node in graph:
            raise InputError(path, record.line, f"node {node!r} is defined twice")
        graph.add_node(node)
        attributes = graph.nodes[node]
        attributes.update((key, value) for key, value in values.items() if key not in ("id", "name", "position"))
        if (name := values.get("name", values.get("label"))) is not None:
            attributes["name"] = str(name)
        if position := _read_position(path, record):
            attributes["position"] = position
        if "branch_weight" in values:
            attributes["branch_weight"] = read_number(path, record, "branch_weight")
        if "hosts" in values:
            attributes["hosts"] = int(read_number(path, record, "hosts", maximum=250))
        if "dpid" in values:
            attributes["dpid"] = _read_datapath_id(path, record)
    if not graph:
        raise InputError(path, None, "the topology has no nodes")
    return graph


def _read_datapath_id(path: str, record: Record) -> int:
    value = record.values["dpid"]
    text = f"{value:x}" if isinstance(value, int) else str(value)
    if not re.fullmatch(r"(0x)?[0-9a-fA-F]{1,16}", text):
        raise InputError(path, record.line, f"dpid {value!r} is not up to 16 hex digits")
    return int(text, 16)


def _read_position(path: str, record: Record) -> Position | None:
    pair = record.values.get("pos")
    if isinstance(pair, list) and len(pair) == 2:
        record = Record(record.line, {"longitude": pair[0], "latitude": pair[1]})
    if "longitude" not in record.values or "latitude" not in record.values:
        return None
    return read_number(path, record, "longitude", -1e9, 1e9), read_number(path, record, "latitude", -1e9, 1e9)


def _estimate_positions(graph: nx.Graph) -> int:
    """If most nodes have a position, set each missing one to its neighbours' mean. Return the number set."""
    known = nx.get_node_attributes(graph, "position")
    initial_count = len(known)
    while len(graph) < 2 * len(known):
        neighbour_positions = {
            node: [known[other] for other in graph[node] if other in known] for node in graph if node not in known
        }
        estimated = {
            node: tuple(map(statistics.fmean, zip(*positions)))
            for node, positions in neighbour_positions.items()
            if positions
        }
        if not estimated:
            break
        known.update(estimated)
    nx.set_node_attributes(graph, known, "position")
    return len(known) - initial_count
