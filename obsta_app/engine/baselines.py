"""The baseline algorithms that OBSTA is compared with. They ignore the deposit."""

import math
from functools import lru_cache

import networkx as nx

from obsta_app.engine.kernels.arrays import SlotAccounting
from obsta_app.engine.network import Network
from obsta_app.engine.router import Router
from obsta_app.engine.tree import Node, Tree


class Greedy(Router):
    """Attaches each joiner to the nearest tree node and never reroutes."""

    def estimate_link_gain(self, a: Node, b: Node) -> float:
        return 0.0

    def _choose_tree(self, accounting: SlotAccounting, members: frozenset[Node]) -> Tree:
        return self._extend_tree(self.tree, members)


class ShortestPathTree(Greedy):
    """SPT: every member on its shortest path, as in PIM."""

    def estimate_link_gain(self, a: Node, b: Node) -> float:
        shortest = self.build_shortest_path_tree(self.members)
        return self.get_holding_cost(self.tree) if shortest.parent != self.tree.parent else 0.0

    def _find_shortest_attachment(self, member: Node) -> list[Node] | None:
        if not self.filter_reachable(frozenset((member,))):
            return None
        return self._trim_path(
            list(self.network.iter_path(self.network.get_shortest_paths(self.source)[1], member))[::-1]
        )

    def _extend_tree(self, tree: Tree, members: frozenset[Node]) -> Tree:
        return self.build_shortest_path_tree(sorted(members, key=self.network.index.__getitem__))


class SteinerTree(Router):
    """ST: NetworkX's Mehlhorn approximation, recomputed in every slot."""

    def _choose_tree(self, accounting: SlotAccounting, members: frozenset[Node]) -> Tree:
        terminals = sorted({accounting.root, *accounting.members.tolist()})
        if len(terminals) == 1:
            return Tree(self.source)
        steiner = nx.approximation.steiner_tree(
            _get_source_component(self.network, self.source), terminals, method="mehlhorn"
        )
        name = self.network.nodes
        parents = {name[child]: name[parent] for parent, child in nx.bfs_edges(steiner, accounting.root)}
        return Tree(self.source, parents).prune(members)


class TakahashiMatsuyama(Router):
    """Rebuilds the tree in every slot from the source, by repeatedly attaching the member nearest to the tree."""

    def _choose_tree(self, accounting: SlotAccounting, members: frozenset[Node]) -> Tree:
        return self._extend_tree(Tree(self.source), members)


@lru_cache(maxsize=8)
def _get_source_component(network: Network, source: Node) -> nx.Graph:
    """Return the component of ``source``, since Mehlhorn needs a connected graph. Index nodes make ties repeatable."""
    distance, _ = network.get_shortest_paths(source)
    index = network.index
    graph = nx.Graph()
    graph.add_weighted_edges_from(
        (index[a], index[b], weight) for a, b, weight in network.iter_links() if distance[index[a]] < math.inf
    )
    return graph
