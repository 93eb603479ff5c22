"""Twins: two trees in which a member's two paths share only cut nodes and bridges.

The nodes are st-numbered. One tree may only ascend that order and the other only descend, so their paths to any node
are disjoint for any choice within each router's ``AllowedArcs``. The order is rebuilt from the trees as members change.
Old and new trees both follow it, so the twins stay disjoint during an update.
"""

import math
import random
from collections.abc import Iterator, Mapping, Set
from typing import NamedTuple

import networkx as nx
import numpy as np

from obsta_app.engine.blocks import get_blocks
from obsta_app.engine.kernels import twins as kernels
from obsta_app.engine.kernels.ears import NodeOrder, create_order
from obsta_app.engine.network import Network
from obsta_app.engine.tree import Node, Tree

type Arc = tuple[Node, Node]
# The number of orders compared where the trees do not determine one.
_CANDIDATE_COUNT = 8
# The number of orders tried before a tree is discarded.
_MAX_ATTEMPTS = 3
_NO_PENALTIES = np.empty((2, 0))


class TwinState(NamedTuple):
    """One twin's tree, members and arc penalties."""

    tree: Tree
    members: Set[Node]
    penalties: Mapping[Arc, float] = frozendict()


class AllowedArcs:
    """The arcs that one twin may use. Calling it returns an arc's penalty, which is infinite against the order.

    If each twin has exclusive members, an arc into the other's paths to those costs ``Network.path_weight_bound``.
    """

    def __init__(self, network: Network, side: int, bridges: np.ndarray) -> None:
        self._network, self.side, self._bridges = network, side, bridges
        self._allowed, self._avoided = np.empty(0, np.bool_), np.empty(0, np.bool_)
        self._exempt: list[int] = []

    def __call__(self, parent: Node, child: Node) -> float:
        network, arc = self._network, self._network.arcs[parent, child]
        if not self._allowed[arc] and arc not in self._exempt:
            return math.inf
        return network.path_weight_bound if self._avoided[network.index[child]] else 0.0

    @property
    def encoded(self) -> np.ndarray:
        network = self._network
        penalties = np.where(self._allowed, 0.0, math.inf)
        penalties[self._exempt] = 0.0
        return (
            penalties + network.path_weight_bound * self._avoided[network.heads] if self._avoided.any() else penalties
        )

    def is_bridge(self, parent: Node, child: Node) -> bool:
        """Return whether the arc from ``parent`` to ``child`` is a bridge, which both twins must use."""
        arc = self._network.arcs.get((parent, child))
        return arc is not None and self._bridges[self._network.index[child]] == arc // 2

    def set_masks(self, allowed: np.ndarray, avoided: np.ndarray) -> None:
        self._allowed, self._avoided, self._exempt = allowed.copy(), avoided.copy(), []

    def find_violations(self, tree: Tree) -> list[Node]:
        """Return the nodes that ``tree`` enters against the order, by links that exist."""
        arcs = ((child, self._network.arcs.get((parent, child))) for child, parent in tree.parent.items())
        return [child for child, arc in arcs if arc is not None and not self._allowed[arc]]

    def exempt_tree(self, tree: Tree) -> bool:
        """Allow the current arcs of ``tree``. Return whether any of them violates the order."""
        self._exempt = [self._network.arcs[tree.parent[node], node] for node in self.find_violations(tree)]
        return bool(self._exempt)


class TwinOrder:
    """The st-numbering for two roots in one network. Side 0 ascends.

    It preserves as much as possible of the trees in ``sides``, which may be for another network or arbitrary.
    ``previous`` is the order for which they were computed.
    """

    def __init__(self, network: Network, sides: tuple[TwinState, TwinState], previous: TwinOrder | None = None) -> None:
        self.network, self.roots = network, (sides[0].tree.root, sides[1].tree.root)
        self._blocks, self._build_count = get_blocks(network, self.roots), 0
        self.allowed_arcs = AllowedArcs(network, 0, self._blocks.bridge), AllowedArcs(network, 1, self._blocks.bridge)
        ranks = dict(zip(previous.network.nodes, previous._rank.tolist())) if previous else {}
        self._rank: np.ndarray = np.array([ranks.get(node, 0.5) for node in network.nodes])
        if not (previous and self._reuse_order(previous)):
            self._apply_order(next(filter(None, map(self._find_compatible_order, self._iter_fallbacks(sides)))))

    def rebuild_order(self, sides: tuple[TwinState, TwinState]) -> None:
        """Rebuild the order from ``sides``, whose trees must follow it, with the cheapest paths to the joiners."""
        if (
            order := self._build_order(sides, self._rank)
            if any(side.tree.parent for side in sides)
            else self._find_best_order(sides)
        ):
            self._apply_order(order)

    def separate_trees(self, sides: tuple[TwinState, TwinState]) -> tuple[Tree, Tree] | None:
        """Return trees whose paths to their exclusive members overlap less, or None if none are found.

        The paths to common members are unchanged.
        """
        first, second = sides
        if first.members <= second.members or second.members <= first.members:
            return None
        subtrees = first.tree.prune(first.members - second.members), second.tree.prune(second.members - first.members)
        if not (
            overlap := len(subtrees[0].parent.keys() & subtrees[1].parent.keys()) + _count_root_crossings(subtrees)
        ):
            return None
        order = self._find_best_order(_prune_sides(sides, first.members & second.members))
        if order is None or self._score_order(order)[:2] >= (0, overlap):
            return None
        self._apply_order(order)
        network = self.network
        trees = [
            network.decode_tree(via, side.tree.root, self._get_reachable_members(side))
            for via, side in zip(order.via, sides)
        ]
        return trees[0], trees[1]

    def _reuse_order(self, previous: TwinOrder) -> bool:
        """Copy the allowed arcs of ``previous`` if only link weights have changed. Return whether they were copied."""
        old_network, network = previous.network, self.network
        if old_network is network or previous.roots != self.roots or old_network.arcs.keys() != network.arcs.keys():
            return False
        arcs, nodes = (
            [old_network.arcs[arc] for arc in network.arcs],
            [old_network.index.get(n, 0) for n in network.nodes],
        )
        for allowed_arcs, old_arcs in zip(self.allowed_arcs, previous.allowed_arcs):
            if old_arcs._exempt:
                return False
            allowed_arcs.set_masks(old_arcs._allowed[arcs], old_arcs._avoided[nodes])
        return True

    def _iter_fallbacks(self, sides: tuple[TwinState, TwinState]) -> Iterator[tuple[TwinState, TwinState]]:
        """Yield ``sides`` with both trees, then without conflicting paths, then empty, which always has an order."""
        network = self.network
        first, second = complete = _replace_trees(sides, *(_remove_missing_links(network, side.tree) for side in sides))
        yield complete
        common_members = (node for node in first.members & second.members if node in first.tree and node in second.tree)
        disjoint, empty = (
            _prune_sides(complete, {node for node in common_members if self._are_disjoint(complete, node)}),
            _prune_sides(complete, set()),
        )
        yield from ((first, disjoint[1]), (disjoint[0], second), disjoint, (first, empty[1]), empty)

    def _are_disjoint(self, sides: tuple[TwinState, TwinState], member: Node) -> bool:
        first, second = (set(side.tree.prune((member,)).edges) for side in sides)
        shared_nodes = {child for _, child in first} & {child for _, child in second}
        cut_nodes = {
            self.network.nodes[cut_node]
            for cut_node in self._blocks.node_entry[self.network.get_indices(shared_nodes)]
            if cut_node >= 0
        }
        return shared_nodes <= {member, *cut_nodes} and all(
            self.allowed_arcs[0].is_bridge(*arc) for arc in first & second
        )

    def _find_compatible_order(self, sides: tuple[TwinState, TwinState]) -> NodeOrder | None:
        if not any(side.tree.parent for side in sides):
            return self._find_best_order(sides)
        order = self._build_order(sides, self._rank)
        if order is None and (rank := self._compute_ranks(sides)) is not None:
            order = next(
                filter(None, (self._build_order(sides, rank, randomize=n > 0) for n in range(_MAX_ATTEMPTS))), None
            )
        return order

    def _compute_ranks(self, sides: tuple[TwinState, TwinState]) -> np.ndarray | None:
        """Return ranks that both trees of ``sides`` follow, or None if there are none."""
        index, node_entry, precedence = self.network.index, self._blocks.node_entry, nx.DiGraph()
        for side, direction in zip(sides, (1, -1)):
            arcs = ((index[parent], index[child]) for parent, child in side.tree.edges)
            precedence.add_edges_from(arc[::direction] for arc in arcs if node_entry[arc[1]] != arc[0])
        if not nx.is_directed_acyclic_graph(precedence):
            return None
        rank = np.full(len(self._rank), 0.5)
        ascending = list(nx.lexicographical_topological_sort(precedence, key=self._rank.item))
        rank[ascending] = np.linspace(0, 1, len(ascending) + 2)[1:-1]
        return rank

    def _find_best_order(self, sides: tuple[TwinState, TwinState]) -> NodeOrder | None:
        candidates = (self._build_order(sides, self._rank, randomize=index > 0) for index in range(_CANDIDATE_COUNT))
        return min(filter(None, candidates), key=self._score_order, default=None)

    def _score_order(self, order: NodeOrder) -> tuple[int, int, float]:
        """Return the counts of unattached members and of nodes shared by exclusive paths, and the trees' weight."""
        avoided, via, roots = order.is_avoided, order.via, self._blocks.roots
        overlap = (avoided[0] & avoided[1]).sum() + avoided[0, roots[0]] + avoided[1, roots[1]]
        return (
            int((order.is_member & ~order.on_tree).sum()),
            int(overlap),
            float(self.network.arrays.weight[via[via >= 0]].sum()),
        )

    def _build_order(
        self, sides: tuple[TwinState, TwinState], rank: np.ndarray, randomize: bool = False
    ) -> NodeOrder | None:
        network, self._build_count = self.network, self._build_count + 1
        has_penalties = any(side.penalties for side in sides)
        penalties = np.zeros((2, len(network.arcs))) if has_penalties else _NO_PENALTIES
        order = create_order(network.arrays, rank, penalties, network.path_weight_bound, self._build_count)
        for index, side in enumerate(sides):
            order.via[index] = network.encode_tree(side.tree)
            order.is_member[index, self._get_reachable_members(side)] = True
            if side.penalties:
                penalties[index] = network.encode_penalties(side.penalties)
        exclusive_side = np.where(order.is_member[0] == order.is_member[1], -1, order.is_member[1]).astype(np.int8)
        if not ((exclusive_side == 0).any() and (exclusive_side == 1).any()):
            exclusive_side[:] = -1
        members = np.flatnonzero(order.is_member[0] | order.is_member[1]).astype(np.int32)
        # The farthest members are first, since their ears cover many of the others.
        members = members[np.argsort(-network.get_shortest_paths(self.roots[0])[0][members], kind="stable")]
        if randomize:
            random.Random(self._build_count).shuffle(members)  # type: ignore[arg-type]
        noise = 7919 * self._build_count if randomize and self._build_count % 2 else 0
        return (
            order
            if kernels.build_order(network.arrays, network.scratch, self._blocks, order, members, exclusive_side, noise)
            else None
        )

    def _get_reachable_members(self, side: TwinState) -> np.ndarray:
        network = self.network
        indices = network.get_indices(filter(network.index.__contains__, side.members))
        return np.sort(indices[np.isfinite(network.get_shortest_paths(side.tree.root)[0][indices])])

    def _apply_order(self, order: NodeOrder) -> None:
        self._rank = order.rank
        for allowed_arcs, allowed, avoided in zip(self.allowed_arcs, order.allowed, order.is_avoided):
            allowed_arcs.set_masks(allowed, avoided)


def _count_root_crossings(subtrees: tuple[Tree, Tree]) -> int:
    return (subtrees[0].root in subtrees[1].parent) + (subtrees[1].root in subtrees[0].parent)


def _remove_missing_links(network: Network, tree: Tree) -> Tree:
    return tree.remove_subtrees(child for child, parent in tree.parent.items() if (parent, child) not in network.arcs)


def _replace_trees(sides: tuple[TwinState, TwinState], *trees: Tree) -> tuple[TwinState, TwinState]:
    first, second = (side._replace(tree=tree.prune(side.members)) for side, tree in zip(sides, trees))
    return first, second


def _prune_sides(sides: tuple[TwinState, TwinState], members: Set[Node]) -> tuple[TwinState, TwinState]:
    return _replace_trees(sides, *(side.tree.prune(members) for side in sides))
