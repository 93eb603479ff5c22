"""``obsta topology``: reads a topology, and prints its size and weights."""

import argparse

import networkx as nx

from obsta_app.cli.output import format_table, print_json, print_warnings
from obsta_app.inputs.textfile import escape_unprintable
from obsta_app.networks.topology import load_linked_topology


def describe_topology(arguments: argparse.Namespace) -> None:
    topology = load_linked_topology(arguments.topology, arguments.weights, arguments.seed)
    print_warnings(topology.warnings)
    graph = topology.graph
    weights = [weight for _, _, weight in graph.edges(data="weight")]
    properties = {
        "nodes": len(graph),
        "links": graph.number_of_edges(),
        "components": nx.number_connected_components(graph),
        "parallel_links": sum(count - 1 for _, _, count in graph.edges(data="count")),
        "nodes_with_coordinates": len(nx.get_node_attributes(graph, "position")) - topology.estimated_positions,
        "terminals": len(topology.terminals),
        "weights": topology.weights_description,
        "lightest_link": min(weights, default=None),
        "heaviest_link": max(weights, default=None),
    }
    if arguments.json:
        print_json(properties)
    else:
        print(
            format_table(
                ("topology", escape_unprintable(topology.name)),
                ((k.replace("_", " "), v) for k, v in properties.items()),
            )
        )
