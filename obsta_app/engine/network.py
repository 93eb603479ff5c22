"""An immutable graph in array form, with a shortest-path cache that all groups share."""

import math
from collections import OrderedDict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from numbers import Real
from typing import Any

import networkx as nx
import numpy as np

from obsta_app.engine.kernels import arrays, paths
from obsta_app.engine.tree import Node, OriginalNode, Tree

CACHE_BYTES = 192 << 20
_BYTES_PER_NODE = 12
# The total node count of the cached results of ``sort_by_distance``.
_MAX_SORTED_CACHE_NODES = 1 << 21


class Network:
    """A snapshot of an undirected NetworkX graph. Of parallel links the lightest counts.

    With ``attributes_key``, a user's algorithm sees the mapping under that key as each link's further attributes.
    It owns the kernels' scratch space, so one thread at a time may use it.
    """

    def __init__(self, graph: nx.Graph, attributes_key: str | None = None) -> None:
        if graph.is_directed():
            raise ValueError("the graph must be undirected")
        self.nodes: list[Node] = list(graph)
        self.index = {node: index for index, node in enumerate(self.nodes)}
        self._weights: dict[tuple[int, int], float] = {}
        # Of the lightest of parallel links. Only a user's algorithm reads them.
        self._link_attributes: dict[tuple[int, int], Mapping[Any, Any]] = {}
        self.graph_attributes = dict(graph.graph)
        for a, b, values in graph.edges(data=True):
            weight = values.get("weight", 1.0)
            if not 0 <= weight < math.inf:
                raise ValueError(f"link {a}-{b} has weight {weight}; weights must be finite and not negative")
            if a != b and weight < self._weights.get(key := self._get_link_key(a, b), math.inf):
                self._weights[key] = float(weight)
                if attributes_key is not None:
                    self._link_attributes[key] = values[attributes_key]
                elif values.keys() - {"weight", "capacity"}:
                    self._link_attributes[key] = dict(values)
        # Only a user's algorithm reads ``attributes`` and ``originals``.
        self.attributes: dict[Node, dict[str, Any]] = {
            node: dict(data) for node, data in graph.nodes(data=True) if data
        }
        # If set, a user's algorithm receives these nodes instead of ``nodes``.
        self.originals: Mapping[Node, OriginalNode] = {}
        self._capacities: dict[tuple[int, int], float] = {}
        for a, b, capacity in graph.edges(data="capacity"):
            if isinstance(capacity, Real):
                self._capacities[self._get_link_key(a, b)] = max(
                    float(capacity), self._capacities.get(self._get_link_key(a, b), 0.0)
                )
        branch = np.array([weight for _, weight in graph.nodes(data="branch_weight", default=1.0)], np.float64)
        if not np.all(np.isfinite(branch) & (branch >= 0)):
            raise ValueError("branch weights must be finite and not negative")
        self.max_branch_weight = float(branch.max(initial=0.0))
        self.arrays = arrays.pack_graph(self._weights, branch)
        self.scratch = arrays.create_scratch(self.arrays)
        self.distance = np.empty((0, len(self.nodes)), np.float64)
        self.via = np.empty((0, len(self.nodes)), np.int32)
        self._rows: OrderedDict[int, int] = OrderedDict()
        self._sorted_nodes: dict[Node, list[Node]] = {}

    def _get_link_key(self, a: Node, b: Node) -> tuple[int, int]:
        i, j = self.index.get(a, -1), self.index.get(b, -1)
        return (i, j) if i < j else (j, i)

    def get_weight(self, a: Node, b: Node) -> float:
        """Return the weight of the link between ``a`` and ``b``, or infinity if there is none."""
        return self._weights.get(self._get_link_key(a, b), math.inf)

    def get_capacity(self, a: Node, b: Node) -> float:
        """Return the highest capacity in Mbit/s of the links between ``a`` and ``b``, or infinity if unspecified."""
        return self._capacities.get(self._get_link_key(a, b), math.inf)

    def get_link_attributes(self, a: Node, b: Node) -> dict[Any, Any]:
        """Return all attributes of the link between ``a`` and ``b``, with its effective ``weight`` and ``capacity``."""
        attributes = self._link_attributes.get(self._get_link_key(a, b), {})
        return {**attributes, "weight": self.get_weight(a, b), "capacity": self.get_capacity(a, b)}

    def iter_links(self) -> Iterator[tuple[Node, Node, float]]:
        return ((self.nodes[i], self.nodes[j], weight) for (i, j), weight in self._weights.items())

    @cached_property
    def neighbours(self) -> dict[Node, list[tuple[Node, float]]]:
        """Each node's neighbours, with the weights of the links to them."""
        result: dict[Node, list[tuple[Node, float]]] = {node: [] for node in self.nodes}
        for a, b, weight in self.iter_links():
            result[a].append((b, weight))
            result[b].append((a, weight))
        return result

    def sort_by_distance(self, origin: Node) -> list[Node]:
        """Return the nodes reachable from ``origin``, sorted by distance."""
        if origin not in self._sorted_nodes:
            if len(self._sorted_nodes) * len(self.nodes) > _MAX_SORTED_CACHE_NODES:
                self._sorted_nodes.clear()
            distance, _ = self.get_shortest_paths(origin)
            order = distance.argsort(kind="stable")[: np.isfinite(distance).sum()]
            self._sorted_nodes[origin] = [self.nodes[index] for index in order.tolist()]
        return self._sorted_nodes[origin]

    def get_indices(self, nodes: Iterable[Node]) -> np.ndarray:
        return np.fromiter(map(self.index.__getitem__, nodes), np.int32)

    def get_rows(self, origins: Sequence[int]) -> list[int]:
        """Return the rows of ``distance`` and ``via`` for the shortest paths of ``origins``, valid until the next call.

        The least recently used rows are evicted. The cache exceeds CACHE_BYTES only if a single call requires it.
        """
        size = len(self.nodes)
        capacity = min(size, max(len(origins), CACHE_BYTES // (_BYTES_PER_NODE * size)))
        if capacity > len(self.distance):
            capacity = min(size, max(capacity, len(origins) * 5 // 4))
            self.distance, self.via = np.empty((capacity, size), np.float64), np.empty((capacity, size), np.int32)
            self._rows.clear()
        for origin in origins:
            if origin in self._rows:
                self._rows.move_to_end(origin)
        for origin in origins:
            if origin not in self._rows:
                row = len(self._rows) if len(self._rows) < len(self.distance) else self._rows.popitem(last=False)[1]
                paths.run_dijkstra(self.arrays, self.scratch, origin, self.distance[row], self.via[row])
                self._rows[origin] = row
        return [self._rows[origin] for origin in origins]

    def get_shortest_paths(self, origin: Node) -> tuple[np.ndarray, np.ndarray]:
        """Return each node's distance from ``origin`` and first link towards it, valid until the next ``get_rows``."""
        index = self.index[origin]
        # A cache with a row for every node never evicts, so the LRU order need not be updated.
        row = self._rows.get(index) if len(self.distance) == len(self.nodes) else None
        if row is None:
            (row,) = self.get_rows([index])
        return self.distance[row], self.via[row]

    def iter_path(self, via: np.ndarray, node: Node) -> Iterator[Node]:
        """Yield the nodes from ``node`` to the origin of the shortest-path tree ``via``."""
        index = self.index[node]
        yield node
        while (link := via.item(index)) >= 0:
            index ^= self.arrays.end_xor.item(link)
            yield self.nodes[index]

    def encode_penalties(self, penalties: Mapping[tuple[Node, Node], float]) -> np.ndarray:
        """Return ``penalties`` as an array by arc index, which is empty if there are none."""
        encoded = np.zeros(2 * len(self._weights) if penalties else 0, np.float64)
        if penalties:
            encoded[[self.arcs[arc] for arc in penalties]] = list(penalties.values())
        return encoded

    def sum_penalties(self, encoded: np.ndarray, tree: Tree) -> float:
        return float(encoded[[self.arcs[edge] for edge in tree.edges]].sum()) if len(encoded) else 0.0

    @cached_property
    def path_weight_bound(self) -> float:
        """A strict upper bound on the weight of any path."""
        return 1.0 + float(self.arrays.weight.sum())

    @cached_property
    def heads(self) -> np.ndarray:
        """The index of each arc's head node."""
        return self.get_indices(head for _, head in self.arcs)

    @cached_property
    def arcs(self) -> dict[tuple[Node, Node], int]:
        """The kernels' index of each arc (tail, head)."""
        ends = [(a, b) for a, b, _ in self.iter_links()]
        return {
            arc: 2 * link + is_reverse
            for link, (a, b) in enumerate(ends)
            for is_reverse, arc in enumerate(((a, b), (b, a)))
        }

    def encode_tree(self, tree: Tree) -> np.ndarray:
        """Return ``tree`` as a ``via`` array: each node's link to its parent, or -1."""
        via = np.full(len(self.nodes), -1, np.int32)
        paths.find_links(self.arrays, self.get_indices(tree.parent), self.get_indices(tree.parent.values()), via)
        return via

    def decode_tree(self, via: np.ndarray, root: Node, members: np.ndarray) -> Tree:
        """Return the subtree of ``via`` that spans ``root`` and ``members``."""
        count = paths.collect_nodes(self.arrays, self.scratch, via, self.index[root], members)
        children = self.scratch.node_list[1:count]
        parents = self.arrays.end_xor[via[children]] ^ children
        name = self.nodes.__getitem__
        return Tree(root, dict(zip(map(name, children.tolist()), map(name, parents.tolist()))))


EMPTY_NETWORK = Network(nx.Graph())
