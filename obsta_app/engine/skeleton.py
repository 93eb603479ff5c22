"""Graph reduction for the integer program, by degree tests."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Set

import numpy as np

from obsta_app.engine.network import Network


class Skeleton:
    """A graph with non-terminal leaves pruned, and each chain of links contracted to one edge.

    A chain's interior has only non-terminals of degree 2, so a tree uses all of it or none. Edge e has the arcs 2e and
    2e + 1, from ``tail`` to ``head``. Those are indices into ``nodes``, which holds the network's node indices.
    """

    def __init__(self, network: Network, links: Iterable[int], terminals: Set[int]) -> None:
        adjacency: dict[int, dict[int, int]] = defaultdict(dict)
        for link in links:
            one = network.arrays.end.item(link)
            other = network.arrays.end_xor.item(link) ^ one
            adjacency[one][other] = adjacency[other][one] = link
        _prune_leaves(adjacency, terminals)
        self.nodes = sorted({*terminals, *(node for node, neighbours in adjacency.items() if len(neighbours) > 2)})
        self.index = {node: index for index, node in enumerate(self.nodes)}
        # By edge: its nodes in order, both ends included.
        self.chains: list[list[int]] = []
        for node in self.nodes:
            for neighbour in sorted(adjacency[node]):
                chain = [node, neighbour]
                while chain[-1] not in self.index:
                    chain.append(next(successor for successor in adjacency[chain[-1]] if successor != chain[-2]))
                if chain[0] < chain[-1]:
                    self.chains.append(chain)
        weights = network.arrays.weight
        self.weight = np.array(
            [sum(weights.item(adjacency[a][b]) for a, b in itertools.pairwise(c)) for c in self.chains], float
        )
        ends = np.array([(self.index[chain[0]], self.index[chain[-1]]) for chain in self.chains], int).reshape(-1, 2)
        self.tail = ends.ravel()
        self.head = ends[:, ::-1].ravel()

    def get_path(self, arc: int) -> list[int]:
        """Return the network's node indices along ``arc``."""
        chain = self.chains[arc // 2]
        return chain[::-1] if arc % 2 else chain


def _prune_leaves(adjacency: dict[int, dict[int, int]], terminals: Set[int]) -> None:
    candidates = list(adjacency)
    while candidates:
        node = candidates.pop()
        if node not in terminals and len(adjacency[node]) == 1:
            neighbour, _ = adjacency[node].popitem()
            del adjacency[neighbour][node]
            candidates.append(neighbour)
