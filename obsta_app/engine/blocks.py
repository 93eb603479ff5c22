"""The biconnected components of a graph relative to two roots, and the cut nodes and bridges between them."""

from weakref import WeakKeyDictionary

import networkx as nx
import numpy as np

from obsta_app.engine.kernels.ears import NO_ENTRY, UNREACHABLE, Blocks
from obsta_app.engine.network import Network
from obsta_app.engine.tree import Node

_CACHE: WeakKeyDictionary[Network, dict[tuple[Node, Node], Blocks]] = WeakKeyDictionary()


def get_blocks(network: Network, roots: tuple[Node, Node]) -> Blocks:
    cache = _CACHE.setdefault(network, {})
    if roots not in cache:
        cache[roots] = _compute_blocks(network, network.get_indices(roots))
    return cache[roots]


def _compute_blocks(network: Network, roots: np.ndarray) -> Blocks:
    """Return the blocks for ``roots``. A virtual node adjacent to both merges all blocks between them into one."""
    arrays, size = network.arrays, len(network.nodes)
    graph = nx.Graph((NO_ENTRY, root) for root in roots.tolist())
    ends = zip(arrays.end.tolist(), (arrays.end ^ arrays.end_xor).tolist())
    graph.add_edges_from((a, b, {"link": link}) for link, (a, b) in enumerate(ends))
    depth = nx.single_source_shortest_path_length(graph, NO_ENTRY)
    link_entry, (node_entry, bridge) = (
        np.full(len(arrays.weight), UNREACHABLE, np.int32),
        np.full((2, size), -1, np.int32),
    )
    needs_rank = np.zeros(size, np.bool_)
    for edges in nx.biconnected_component_edges(graph):
        if edges[0][0] in depth:
            nodes = {node for edge in edges for node in edge}
            first = min(nodes, key=depth.__getitem__)
            links, others = [graph.edges[edge]["link"] for edge in edges if NO_ENTRY not in edge], [*nodes - {first}]
            link_entry[links], node_entry[others], needs_rank[others] = first, first, len(edges) > 1
            if len(edges) == 1 and links:
                bridge[others] = links
    return Blocks(roots, link_entry, node_entry, bridge, needs_rank)


def find_cut_elements(
    network: Network, roots: tuple[Node, Node], member: Node
) -> tuple[list[Node], list[frozenset[Node]]]:
    """Return the nodes and the links that lie on every path from either of ``roots`` to ``member``."""
    blocks, name = get_blocks(network, roots), network.nodes
    nodes, links, node = [], [], network.index[member]
    while (node_entry := blocks.node_entry.item(node)) >= 0:
        nodes.append(name[node_entry])
        if blocks.bridge[node] >= 0:
            links.append(frozenset((name[node_entry], name[node])))
        node = node_entry
    return nodes, links
