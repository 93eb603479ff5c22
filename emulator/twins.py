"""Checks that twins' paths are disjoint by removing each shared element, independently of the engine's algorithm."""

from ipaddress import ip_network

import networkx as nx

from obsta_app.config.values import TwinRanges


def build_group_twins(first, second):
    """Return the ``group_twins`` value that pairs the ranges ``first`` and ``second``."""
    return (TwinRanges(ip_network(first), ip_network(second)),)


def find_avoidable_overlap(graph, first_path, second_path):
    """Return the nodes and links on both paths whose removal leaves the member connected to a root.

    A path is (nodes, links). ``graph`` is a MultiGraph, and a link is an edge with its key.
    """
    member, roots = first_path[0][-1], {first_path[0][0], second_path[0][0]}

    def is_avoidable(nodes, links):
        return not roots.isdisjoint(nx.node_connected_component(nx.restricted_view(graph, nodes, links), member))

    nodes = [node for node in set(first_path[0]) & set(second_path[0]) - {member} if is_avoidable([node], [])]
    return nodes + [link for link in set(first_path[1]) & set(second_path[1]) if is_avoidable([], [link])]


def find_overlaps(network, first, second):
    """Return the avoidable overlap of the streams ``first`` and ``second`` by member switch, from the flow tables."""
    loads = network.controller.loads.directions
    links = {hop.dst_port: (*sorted(end.switch for end in hop), min(hop)) for hop in loads}
    graph = nx.MultiGraph()
    graph.add_nodes_from(network.switches)
    graph.add_edges_from((a, b, key, {}) for a, b, key in links.values())
    first_paths, second_paths = (
        {
            member: ([switch for switch, _ in ends], [links[end] for end in ends[1:] if end in links])
            for member, ends in network.get_paths(*stream_id).items()
        }
        for stream_id in (first, second)
    )
    overlaps = {
        member: find_avoidable_overlap(graph, first_paths[member], second_paths[member])
        for member in first_paths.keys() & second_paths.keys()
    }
    return {member: shared for member, shared in overlaps.items() if shared}


def check_disjoint(network, first, second):
    assert not find_overlaps(network, first, second)
