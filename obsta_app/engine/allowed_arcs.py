"""Attachment paths from a tree to a new member under penalties or ``max_stretch``.

A member's stretch is the weight of its path in the tree divided by that of its shortest path.
"""

import heapq
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence

from obsta_app.engine.kernels.costs import RELATIVE_TOLERANCE
from obsta_app.engine.live import LiveTree
from obsta_app.engine.network import Network
from obsta_app.engine.tree import Node, Tree

# The cost of the arc (parent, child) in addition to its link's weight; infinite if the arc is excluded.
type PenaltyFunction = Callable[[Node, Node], float]


def combine_penalties(first: PenaltyFunction | None, second: PenaltyFunction | None) -> PenaltyFunction | None:
    if first is None or second is None:
        return first or second
    return lambda parent, child: first(parent, child) + second(parent, child)


def get_max_path_weight(network: Network, source: Node, member: Node, max_stretch: float | None) -> float:
    if max_stretch is None:
        return math.inf
    return max_stretch * network.get_shortest_paths(source)[0].item(network.index[member]) * (1 + RELATIVE_TOLERANCE)


def get_depth(network: Network, parent: Mapping[Node, Node], node: Node) -> float:
    """Return the weight of the path from the root of the tree ``parent`` to ``node``."""
    weight = 0.0
    while node in parent:
        weight, node = weight + network.get_weight(node, parent[node]), parent[node]
    return weight


def get_path_weight(network: Network, parent: Mapping[Node, Node], path: Sequence[Node]) -> float:
    """Return the weight from the root to the end of ``path``, which starts on the tree ``parent``."""
    return get_depth(network, parent, path[0]) + sum(map(network.get_weight, path, path[1:]))


def compute_stretches(network: Network, tree: Tree, members: Iterable[Node]) -> dict[Node, float]:
    depths, (distance, _) = {tree.root: 0.0}, network.get_shortest_paths(tree.root)
    for child, parent in tree.parent.items():
        depths[child] = depths[parent] + network.get_weight(child, parent)
    shortest = {member: distance.item(network.index[member]) for member in members}
    return {
        m: depths[m] / min_weight if min_weight else math.inf if depths[m] else 1.0
        for m, min_weight in shortest.items()
    }


def find_cheapest_path(
    network: Network,
    live: LiveTree,
    member: Node,
    penalty: PenaltyFunction | None,
    max_weight: float,
    heuristic: Sequence[float] = (),
) -> list[Node] | None:
    """Return the cheapest path from ``live`` to ``member`` within ``max_weight`` of the root, or None.

    Dijkstra runs upstream from ``member``. With ``heuristic``, a lower bound on each node's distance from the tree by
    node index, it is A*.
    """
    index, costs, path_weights = network.index, {member: 0.0}, {member: 0.0}
    root_distances = network.get_shortest_paths(live.root)[0].tolist() if max_weight < math.inf else None
    successor: dict[Node, Node] = {}
    heap = [(0.0, 0.0, index[member], 0.0, member)]
    while heap:
        _, _, _, cost, node = heapq.heappop(heap)
        if node in live:
            path = [node]
            while path[-1] != member:
                path.append(successor[path[-1]])
            return path
        for other, weight in network.neighbours[node] if cost <= costs[node] else ():
            best_cost = costs.get(other, math.inf)
            if cost + weight >= best_cost:
                continue
            if root_distances:
                upstream_weight = (
                    get_depth(network, live.parent, other) if other in live else root_distances[index[other]]
                )
                if upstream_weight + weight + path_weights[node] > max_weight:
                    continue
            if (new_cost := cost + weight + (penalty(other, node) if penalty else 0.0)) < best_cost:
                costs[other], successor[other], path_weights[other] = new_cost, node, path_weights[node] + weight
                estimate = heuristic[index[other]] if heuristic else 0.0
                heapq.heappush(heap, (new_cost + estimate, estimate, index[other], new_cost, other))
    return None


def shorten_path(network: Network, tree: Tree, member: Node, max_weight: float) -> Tree:
    """Reroute ``member`` along as much of its shortest path as brings its path weight within ``max_weight``.

    Tree nodes on that path are reparented too, and move closer to the root, so no member's path weight increases.
    """
    parent, path_weight = dict(tree.parent), 0.0
    path = list(network.iter_path(network.get_shortest_paths(tree.root)[1], member))
    for node, parent_node in itertools.pairwise(path):
        if node in tree and get_depth(network, tree.parent, node) + path_weight <= max_weight:
            break
        parent[node], path_weight = parent_node, path_weight + network.get_weight(node, parent_node)
    children = defaultdict(list)
    for child, parent_node in parent.items():
        children[parent_node].append(child)
    order = [tree.root]
    for node in order:
        order += children[node]
    return Tree(tree.root, {node: parent[node] for node in order[1:]})
