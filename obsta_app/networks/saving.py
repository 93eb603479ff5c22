"""Writes a topology with its weights, so that the simulator, the controller and the lab read the same graph."""

import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

lazy import networkx as nx

from obsta_app.inputs.textfile import InputError
from obsta_app.networks.tables import write_table
from obsta_app.networks.topology import Topology


def validate_output_path(path: Path) -> None:
    """Raise InputError unless ``path`` ends in .json or .csv."""
    if path.suffix.lower() not in (".json", ".csv"):
        raise InputError(path, None, "a topology is saved as .json, or as .csv if its links are enough")


def write_topology(path: Path, topology: Topology) -> None:
    """Write ``topology`` to ``path``: node-link JSON with node order and all attributes, or a CSV of links."""
    validate_output_path(path)
    links = list(_serialize_links(topology.graph))
    if path.suffix.lower() == ".csv":
        columns = ["source", "target", "weight"]
        if any("capacity" in link for link in links):
            columns.append("capacity")
        write_table(path, columns, ([link.get(column, "") for column in columns] for link in links))
        return
    nodes = [_serialize_node(node, values) for node, values in topology.graph.nodes(data=True)]
    path.write_text(
        f'{{"nodes": {_format_json_array(nodes)},\n"links": {_format_json_array(links)}}}\n', encoding="utf-8"
    )


def _serialize_links(graph: nx.Graph) -> Iterator[dict[str, Any]]:
    for source, target, values in graph.edges(data=True):
        for weight, capacity in values["parallel"]:
            link = {
                "source": source,
                "target": target,
                "weight": weight,
                **({"capacity": capacity} if capacity else {}),
            }
            yield link | values["attributes"] if weight == values["weight"] else link


def _serialize_node(node: Any, values: Mapping[str, Any]) -> dict[str, Any]:
    serialized = {"id": node, **values}
    if "position" in serialized:
        serialized["pos"] = serialized.pop("position")
    if "dpid" in serialized:
        serialized["dpid"] = f"{serialized['dpid']:016x}"
    return serialized


def _format_json_array(items: list[dict[str, Any]]) -> str:
    return "[\n" + ",\n".join(json.dumps(item, ensure_ascii=False, default=str) for item in items) + "\n]"
