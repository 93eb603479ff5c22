"""Seeded synthetic topologies, named like ``ba:1000``."""

import itertools
import random
import re
from collections.abc import Callable

lazy import networkx as nx

from obsta_app.inputs.textfile import InputError
from obsta_app.networks.records import MAX_NODES, Record, TopologyRecords

USAGE = "ba:NODES[:LINKS_PER_NODE], random:NODES:LINKS, ring:NODES, grid:ROWS:COLUMNS, fattree:K"


def _generate_barabasi_albert(seed: int, node_count: int, links_per_node: int = 2) -> nx.Graph:
    _check_size(node_count, node_count * links_per_node)
    return nx.barabasi_albert_graph(node_count, links_per_node, seed)


def _generate_random(seed: int, node_count: int, link_count: int) -> nx.Graph:
    """Return a connected graph: a random spanning tree plus random links, ``link_count`` in total."""
    _check_size(node_count, link_count)
    if not node_count - 1 <= link_count <= node_count * (node_count - 1) // 2:
        raise ValueError(f"{node_count} connected nodes cannot have {link_count} links")
    rng = random.Random(seed)
    pairs = {(rng.randrange(node), node) for node in range(1, node_count)}
    while len(pairs) < link_count:
        a, b = sorted(rng.sample(range(node_count), 2))
        pairs.add((a, b))
    graph = nx.empty_graph(node_count)
    graph.add_edges_from(sorted(pairs))
    return graph


def _generate_ring(_: int, node_count: int) -> nx.Graph:
    _check_size(node_count, node_count)
    return nx.cycle_graph(node_count)


def _generate_grid(_: int, row_count: int, column_count: int) -> nx.Graph:
    _check_size(row_count * column_count, 2 * row_count * column_count)
    return nx.convert_node_labels_to_integers(nx.grid_2d_graph(row_count, column_count))


def _generate_fat_tree(_: int, k: int) -> nx.Graph:
    _check_size(k * k, k**3 // 2)
    if k % 2:
        raise ValueError("K must be even")
    graph, half = nx.Graph(), k // 2
    for pod, aggregation_index, peer_index in itertools.product(range(k), range(half), range(half)):
        graph.add_edge(("edge", pod, peer_index), ("aggregation", pod, aggregation_index))
        graph.add_edge(("aggregation", pod, aggregation_index), ("core", aggregation_index, peer_index))
    return nx.convert_node_labels_to_integers(graph, ordering="sorted")


def _check_size(node_count: int, link_count: int) -> None:
    if not 0 < node_count <= MAX_NODES or link_count > 4 * MAX_NODES:
        raise ValueError(f"the size must be 1 to {MAX_NODES:,} nodes and at most {4 * MAX_NODES:,} links")


_GENERATORS: dict[str, Callable[..., nx.Graph]] = {
    "ba": _generate_barabasi_albert,
    "random": _generate_random,
    "ring": _generate_ring,
    "grid": _generate_grid,
    "fattree": _generate_fat_tree,
}


def generate_topology(name: str, seed: int) -> TopologyRecords | None:
    """Return the records of the topology ``name``, or None if ``name`` is not a generator specification."""
    generator_name, *sizes = re.split("[:x]", name.lower())
    if generator_name not in _GENERATORS or not sizes:
        return None
    try:
        graph = _GENERATORS[generator_name](seed, *map(int, sizes))
    except (TypeError, ValueError, nx.NetworkXError) as error:
        cause = "wrong number of sizes" if isinstance(error, TypeError) else error
        raise InputError(name, None, f"{cause}; generators are {USAGE}") from None
    nodes = [Record(None, {"id": node}) for node in sorted(graph)]
    return TopologyRecords(nodes, [Record(None, {"source": a, "target": b}) for a, b in graph.edges])
