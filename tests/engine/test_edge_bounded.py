"""``eba`` must choose the trees of a plain implementation, which searches the whole tree for every event."""

import random

import networkx as nx
import numpy as np
import pytest

from obsta_app.engine import Network, Parameters, create_router
from obsta_app.engine.edge_bounded import DEFAULT_DELTA, EdgeBounded


class PlainEdgeBounded(EdgeBounded):
    """EBA without kernels or incremental state."""

    def _choose_tree(self, accounting, members):
        if self._cached_network is not self.network or not self.last_slot.members:
            self._cached_network = self.network
            self._edges = nx.empty_graph([accounting.root])
        terminals = {accounting.root, *accounting.members.tolist()}
        self._remove_redundant_nodes(terminals)
        for node in sorted(terminals.difference(self._edges)):
            self._add_node(node)
            self._remove_redundant_nodes(terminals)
        return self._expand_edges(members)

    def _remove_redundant_nodes(self, terminals):
        while redundant := [node for node, degree in self._edges.degree if degree < 3 and node not in terminals]:
            self._remove_node(min(redundant))

    def _get_plain_distances(self, origin, others):
        distance, _ = self.network.get_shortest_paths(self.network.nodes[origin])
        return distance[np.array(others, int)].tolist()

    def _add_node(self, joiner):
        delta = self.parameters.get_extra("delta", DEFAULT_DELTA)
        others = list(self._edges)
        (distance, nearest), *remaining = sorted(zip(self._get_plain_distances(joiner, others), others))
        self._edges.add_edge(joiner, nearest, weight=distance)
        longest = self._search_longest_edges(joiner)
        for distance, other in remaining:
            length, *ends = longest[other]
            if length > delta * distance:
                self._edges.remove_edge(*ends)
                self._edges.add_edge(joiner, other, weight=distance)
                longest = self._search_longest_edges(joiner)

    def _remove_node(self, leaver):
        neighbours = list(self._edges[leaver])
        self._edges.remove_node(leaver)
        if len(neighbours) < 2:
            return
        near, far = map(self._search_longest_edges, neighbours)
        _, distance, one, other = min(
            (max(near[one][0], distance, far[other][0]), distance, one, other)
            for one in near
            for other, distance in zip(far, self._get_plain_distances(one, list(far)))
        )
        self._edges.add_edge(one, other, weight=distance)

    def _search_longest_edges(self, origin):
        longest = {origin: (0.0, origin, origin)}
        for parent, node in nx.bfs_edges(self._edges, origin):
            longest[node] = max(longest[parent], (self._edges.edges[parent, node]["weight"], parent, node))
        return longest


@pytest.mark.parametrize("weights", [(1,), (0, 1, 2, 5), (0.1, 0.2, 0.3, 0.7), None], ids=str)
@pytest.mark.parametrize("delta", [1, 1.3, 2])
def test_eba_trees_match_reference_implementation(weights, delta):
    for seed in range(6):
        rng = random.Random(seed)
        graph = nx.connected_watts_strogatz_graph(60, 4, 0.1 * seed, seed=seed)
        for *_, attributes in graph.edges(data=True):
            attributes["weight"] = rng.choice(weights) if weights else 100 ** rng.random()
        network, parameters = Network(graph), Parameters(extra=(("delta", delta),))
        router, oracle = create_router("eba", network, 0, parameters), PlainEdgeBounded(network, 0, parameters)
        members = set()
        for _ in range(15):
            members ^= set(rng.sample(range(60), rng.choice([1, 5, 25])))
            assert router.step(members).tree.edges == oracle.step(members).tree.edges
            assert nx.utils.edges_equal(router._edges.edges, oracle._edges.edges)
