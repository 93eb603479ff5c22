"""The edge-bounded algorithm EBA(δ) of Imase and Waxman, "Dynamic Steiner Tree Problem" (1991)."""

import heapq
import itertools
import math
from collections.abc import Set

import networkx as nx
import numpy as np

from obsta_app.engine.kernels import bottlenecks
from obsta_app.engine.kernels.arrays import SlotAccounting
from obsta_app.engine.kernels.costs import RELATIVE_TOLERANCE
from obsta_app.engine.network import Network
from obsta_app.engine.parameters import Parameters
from obsta_app.engine.router import Router
from obsta_app.engine.tree import Node, Tree, build_bfs_tree

DEFAULT_DELTA = 2.0


class EdgeBounded(Router):
    """Maintains a tree whose edges represent shortest paths, and rearranges it only for a large gain.

    No edge on the tree's path between two nodes may exceed δ times their distance. A node that has left remains while
    it has three edges. All nodes here are network indices.

    A join takes one run of Dijkstra's algorithm, and a compiled pass over the tree for each edge that it adds.
    """

    def __init__(self, network: Network, source: Node, parameters: Parameters) -> None:
        super().__init__(network, source, parameters)
        self._cached_network: Network | None = None

    def _choose_tree(self, accounting: SlotAccounting, members: frozenset[Node]) -> Tree:
        if self._cached_network is not self.network or not self.last_slot.members:
            self._reset_tree(accounting.root)
        terminals = {accounting.root, *accounting.members.tolist()}
        self._remove_redundant_nodes(terminals, list(self._edges))
        for node in sorted(terminals.difference(self._edges)):
            self._remove_redundant_nodes(terminals, self._add_node(node))
        return self._expand_edges(members)

    def _reset_tree(self, root: int) -> None:
        """Start from ``root`` alone. The three arrays mirror ``_edges`` for the kernels."""
        self._cached_network = self.network
        self._edges = nx.empty_graph([root])
        node_count = len(self.network.nodes)
        self._is_present = np.arange(node_count) == root
        self._parent = np.full(node_count, -1, np.int32)
        self._length = np.zeros(node_count)

    def _add_edge(self, one: int, other: int, length: float) -> None:
        self._edges.add_edge(one, other)
        bottlenecks.set_root(self._parent, self._length, one)
        self._parent[one], self._length[one] = other, length

    def _remove_edge(self, one: int, other: int) -> None:
        self._edges.remove_edge(one, other)
        self._parent[one if self._parent[one] == other else other] = -1

    def _remove_redundant_nodes(self, terminals: Set[int], candidates: list[int]) -> None:
        """Remove the non-terminals with under three edges, lowest first. ``candidates`` must include all of those."""
        heapq.heapify(candidates)
        while candidates:
            node = heapq.heappop(candidates)
            if node not in terminals and node in self._edges and len(self._edges[node]) < 3:
                for neighbour in self._remove_node(node):
                    heapq.heappush(candidates, neighbour)

    def _get_distances(self, origin: int, others: np.ndarray) -> np.ndarray:
        distance, _ = self.network.get_shortest_paths(self.network.nodes[origin])
        return distance[others]

    def _add_node(self, joiner: int) -> list[int]:
        """Attach ``joiner`` to the nearest node, then replace edges that violate the δ bound by edges from ``joiner``.

        The other nodes are considered by distance, then by index. Return the nodes that lost an edge.
        """
        delta = self.parameters.get_extra("delta", DEFAULT_DELTA)
        others = np.flatnonzero(self._is_present)
        distances = self._get_distances(joiner, others)
        self._is_present[joiner] = True
        detached: list[int] = []
        index = distances.argmin()
        while True:
            length, other = distances.item(index), others.item(index)
            self._add_edge(joiner, other, length)
            longest = self._find_longest_edges(joiner, others)
            is_later = (distances > length) | ((distances == length) & (others > other))
            violations = np.flatnonzero(is_later & (self._length[longest] > delta * distances))
            if not len(violations):
                return detached
            index = violations[distances[violations].argmin()]
            ends = longest.item(index), self._parent.item(longest[index])
            self._remove_edge(*ends)
            detached += ends

    def _remove_node(self, leaver: int) -> list[int]:
        """Remove ``leaver``, which has one or two edges, and return its former neighbours."""
        neighbours = list(self._edges[leaver])
        for neighbour in neighbours:
            self._remove_edge(leaver, neighbour)
        self._edges.remove_node(leaver)
        self._is_present[leaver] = False
        if len(neighbours) == 2:
            self._reconnect_components(*neighbours)
        return neighbours

    def _reconnect_components(self, first: int, second: int) -> None:
        """Connect two components by the edge that minimizes the longest edge between ``first`` and ``second``.

        The first component's nodes are tried in the order of a lower bound, until that exceeds the best edge's key.
        """
        network = self.network
        limit = self._get_distances(first, np.array([second])).item()
        near, near_lengths = self._find_component(first, limit)
        far, far_lengths = self._find_component(second, limit)
        distance = np.full(len(network.nodes), np.inf)
        bottlenecks.find_distances_to_set(network.arrays, network.scratch, far, distance)
        # These paths are summed from the other end, which rounds differently unless the weights are integers.
        is_exact = network.path_weight_bound < 2**53 and not np.any(network.arrays.weight % 1)
        min_distances = distance[near] * (1 if is_exact else 1 - RELATIVE_TOLERANCE)
        bounds = np.maximum(near_lengths, min_distances)
        best = math.inf, math.inf, first, second
        for index in np.lexsort((min_distances, bounds)):
            one = near.item(index)
            if (bounds[index], min_distances[index], one) > best[:3]:
                break
            distances = self._get_distances(one, far)
            longest = np.maximum(np.maximum(distances, far_lengths), near_lengths[index])
            choice = np.where(longest == longest.min(), distances, np.inf).argmin()
            best = min(best, (longest.item(choice), distances.item(choice), one, far.item(choice)))
        _, length, one, other = best
        self._add_edge(one, other, length)

    def _find_component(self, origin: int, limit: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the nodes that ``origin`` reaches by edges of at most ``limit``, and each path's greatest length."""
        nodes = np.flatnonzero(self._is_present)
        longest = self._find_longest_edges(origin, nodes)
        lengths = self._length[longest]
        is_included = (longest != bottlenecks.DISCONNECTED) & (lengths <= limit)
        return nodes[is_included], lengths[is_included]

    def _find_longest_edges(self, origin: int, nodes: np.ndarray) -> np.ndarray:
        """Make ``origin`` a root, and return the child end of the longest edge on its path to each of ``nodes``."""
        longest = np.full_like(self._parent, bottlenecks.UNVISITED)
        bottlenecks.set_root(self._parent, self._length, origin)
        bottlenecks.find_bottlenecks(self._parent, self._length, nodes, origin, np.empty_like(longest), longest)
        return longest[nodes]

    def _expand_edges(self, members: frozenset[Node]) -> Tree:
        """Expand the edges into their paths, and return the tree. Cycles are broken in favour of links in use."""
        network = self.network
        links = nx.empty_graph([self.source])
        for one, other in sorted(map(sorted, self._edges.edges)):
            path = list(network.iter_path(network.get_shortest_paths(network.nodes[one])[1], network.nodes[other]))
            for link in itertools.pairwise(path):
                penalty = 0.0 if self.tree.has_link(*link) else network.path_weight_bound
                links.add_edge(*link, weight=network.get_weight(*link) + penalty)
        spanning = nx.minimum_spanning_tree(links)
        return build_bfs_tree(spanning, self.source).prune(members)
