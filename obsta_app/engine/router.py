"""The base class of all algorithms: one group's tree, in and between slots."""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from obsta_app.engine import allowed_arcs
from obsta_app.engine.allowed_arcs import PenaltyFunction
from obsta_app.engine.kernels.arrays import SlotAccounting
from obsta_app.engine.kernels.costs import RELATIVE_TOLERANCE
from obsta_app.engine.ledger import Slot, commit_slot, create_accounting
from obsta_app.engine.live import LiveTree
from obsta_app.engine.network import Network
from obsta_app.engine.parameters import Parameters
from obsta_app.engine.tree import Node, Tree
from obsta_app.engine.twins import AllowedArcs

# A tree that is unchanged for this many slots without a join or a leave is assumed to be stable until the next one.
CONVERGENCE_SLOTS = 200


class Router(ABC):
    """One group's tree. ``tree`` is that of ``last_slot``, plus the joins and leaves applied since."""

    # The algorithm optimizes for penalties. Any other is only prevented from increasing its tree's total penalty.
    supports_penalties = False

    def __init__(self, network: Network, source: Node, parameters: Parameters) -> None:
        if source not in network.index:
            raise ValueError(f"the source {source!r} is not in the graph")
        self.network = network
        self.source = source
        self.parameters = parameters
        # Set for a twin, which then has no ``max_stretch`` and ignores the deposit.
        self.allowed_arcs: AllowedArcs | None = None
        # The number of the slot that ``step`` runs next.
        self.slot = 1
        # Set when penalties have replaced a path or a tree that the algorithm chose. Only the caller clears it.
        self.is_overridden = False
        self._live = LiveTree(Tree(source), frozenset())
        self._last_slot = Slot(self.tree)
        # An adopted tree's costs are computed lazily in ``last_slot``, to keep repairs fast.
        self._adopted: tuple[Tree, frozenset[Node]] | None = None

    @property
    def tree(self) -> Tree:
        return self._live.get_snapshot()[0]

    @tree.setter
    def tree(self, tree: Tree) -> None:
        self._live = LiveTree(tree, self.members)

    @property
    def members(self) -> frozenset[Node]:
        return self._live.get_snapshot()[1]

    @members.setter
    def members(self, members: frozenset[Node]) -> None:
        self._live = LiveTree(self.tree, members)

    @property
    def last_slot(self) -> Slot:
        if self._adopted:
            (tree, members), self._adopted = self._adopted, None
            accounting = create_accounting(self.network, self.parameters, Slot(Tree(self.source)), members)
            slot = commit_slot(self.network, accounting, tree, members, frozenset())
            min_deposit = self.parameters.beta * slot.potential_rerouting_cost
            self._last_slot = replace(slot, deposit=max(self._last_slot.deposit, min_deposit))
        return self._last_slot

    @last_slot.setter
    def last_slot(self, slot: Slot) -> None:
        self._last_slot, self._adopted = slot, None

    def step(
        self,
        members: Iterable[Node],
        tolls: Mapping[tuple[Node, Node], float] | None = None,
        enforce_tolls: bool = True,
    ) -> Slot:
        """Run one time slot for ``members``. Unreachable ones are omitted, and listed in the result's ``unreachable``.

        ``tolls`` maps arcs to penalties on top of their weights, which are not part of the costs; infinity excludes an
        arc. ``members`` must then be on the current tree, which must use no excluded arc. Without ``enforce_tolls``
        neither is required, and the algorithm's tree is accepted regardless of its penalties.
        """
        requested = frozenset(members)
        reachable = self.filter_reachable(requested)
        if reachable:
            accounting = create_accounting(
                self.network, self.parameters, self.last_slot, reachable, self.network.encode_penalties(tolls or {})
            )
            tree = self._choose_tree(self._restrict_arcs(accounting), reachable)
            if tolls and enforce_tolls and not self.supports_penalties and self._increases_penalty(accounting, tree):
                self.is_overridden = True
                tree = self.tree.prune(reachable)
            slot = commit_slot(self.network, accounting, tree, reachable, requested - reachable)
        else:
            slot = Slot(Tree(self.source), unreachable=requested, deposit=self.last_slot.deposit)
        self._record_slots(reachable, 1)
        self.slot += 1
        self.last_slot, self._live = slot, LiveTree(slot.tree, reachable)
        return slot

    def update_members(self, members: Iterable[Node]) -> Tree:
        """Apply joins and leaves within a slot, rerouting no member unless ``max_stretch`` requires it.

        The next ``step`` accounts for them.
        """
        self.members = self.filter_reachable(frozenset(members))
        self.tree = self._extend_tree(self.tree, self.members)
        return self.tree

    def has_member(self, node: Node) -> bool:
        return node in self._live.members

    def has_node(self, node: Node) -> bool:
        return node in self._live

    def replace_tree(self, tree: Tree, members: frozenset[Node]) -> None:
        """Make ``tree`` the current tree. Unlike after ``adopt_tree``, the next slot is charged for the change."""
        self._live = LiveTree(tree, members)

    def attach_member(
        self, member: Node, penalty: PenaltyFunction | None = None, preferred_path: Sequence[Node] = ()
    ) -> Sequence[Node] | None:
        """Attach ``member`` without rerouting others, as ``update_members`` would, in time proportional to its path.

        Return the path from a tree node to ``member``, or None if ``penalty`` or ``max_stretch`` excludes all.
        ``preferred_path`` is used instead of the shortest path if it has no penalty and is within ``max_stretch``.
        """
        is_unsupported_penalty = penalty is not None and not self.supports_penalties and not self.allowed_arcs
        network, live, penalty = self.network, self._live, allowed_arcs.combine_penalties(penalty, self.allowed_arcs)
        path = [member] if member in live else preferred_path or self._find_shortest_attachment(member)
        if path is None:
            return None
        max_weight = allowed_arcs.get_max_path_weight(network, self.source, member, self.parameters.max_stretch)
        is_too_long = max_weight < math.inf and allowed_arcs.get_path_weight(network, live.parent, path) > max_weight
        if is_too_long or (penalty and any(map(penalty, path, path[1:]))):
            initial_path = path
            path = (
                None if member in live else allowed_arcs.find_cheapest_path(network, live, member, penalty, max_weight)
            )
            self.is_overridden |= is_unsupported_penalty and not is_too_long and list(path or ()) != list(initial_path)
        if path:
            live.graft(path)
        return path

    def shorten_paths(self, members: Iterable[Node]) -> Tree:
        """Return the tree with the reachable ``members`` attached within ``max_stretch``. Others may be rerouted."""
        network, tree, members = self.network, self.tree, list(members)
        for member in members:
            tree = allowed_arcs.shorten_path(
                network,
                tree,
                member,
                allowed_arcs.get_max_path_weight(network, self.source, member, self.parameters.max_stretch),
            )
        return tree.prune((*self.members, *members))

    def find_stretch_violations(self) -> list[Node]:
        """Return the members whose paths exceed ``max_stretch``, which can happen after a graph change."""
        if (max_stretch := self.parameters.max_stretch) is None:
            return []
        stretches = allowed_arcs.compute_stretches(self.network, *self._live.get_snapshot())
        return [
            node for node in self.tree.parent if stretches.get(node, 0.0) > max_stretch * (1 + 2 * RELATIVE_TOLERANCE)
        ]

    def detach_member(self, member: Node) -> list[Node]:
        """Remove ``member``, and return the nodes that were pruned with it."""
        return self._live.prune(member)

    def estimate_link_gain(self, a: Node, b: Node) -> float:
        """Estimate a slot's saving from the new or lighter link between ``a`` and ``b``; 0 or less means none.

        The link could replace one key path of the tree: a path with no interior member or branch node.
        """
        network, (tree, members) = self.network, self._live.get_snapshot()
        children, key_path_weight = Counter(tree.parent.values()), {tree.root: 0.0}
        for child, parent in tree.parent.items():
            is_key = parent in members or children[parent] > 1
            key_path_weight[child] = network.get_weight(child, parent) + (0.0 if is_key else key_path_weight[parent])
        nodes = network.get_indices(key_path_weight)
        rows = network.get_rows([network.index[a], network.index[b]])
        path_weight = network.get_weight(a, b) + sum(network.distance[row].take(nodes).min() for row in rows)
        return max(key_path_weight.values()) - path_weight

    @property
    def surplus(self) -> float:
        """The deposit's increase in a slot without changes."""
        return self.last_slot.budget - self.last_slot.tree_cost - self.parameters.alpha * self.last_slot.branch_cost

    def skip_slots(self, slots: int) -> None:
        """Account for ``slots`` slots with the last tree unchanged, without running the algorithm."""
        self.last_slot = replace(self.last_slot, deposit=self.last_slot.deposit + slots * self.surplus)
        self._record_slots(self.last_slot.members, slots)
        self.slot += slots

    def set_network(self, network: Network, parameters: Parameters | None = None) -> Tree:
        """Switch to ``network`` and, if given, ``parameters``. Return the repaired tree.

        Members downstream of a removed link are reattached. So are those downstream of a heavier link, if that gives a
        cheaper tree. The deposit is raised to at least β·prc, which Lemma 1 requires before the next slot.
        """
        if self.source not in network.index:
            raise ValueError(f"the source {self.source!r} is not in the graph")
        old_network, self.network, self.parameters = self.network, network, parameters or self.parameters
        members = self.filter_reachable(self.members)
        links = self.tree.parent.items()
        heavier = [
            child
            for child, parent in links
            if network.get_weight(child, parent) > old_network.get_weight(child, parent)
        ]
        lost = [child for child in heavier if network.get_weight(child, self.tree.parent[child]) == math.inf]
        candidates = [self._extend_tree(self.tree.remove_subtrees(lost), members)]
        if len(heavier) > len(lost):
            candidates.append(self._extend_tree(self.tree.remove_subtrees(heavier), members))
        self.adopt_tree(candidates[0] if len(candidates) == 1 else min(candidates, key=self.get_holding_cost), members)
        return self.tree

    def adopt_tree(self, tree: Tree, members: Iterable[Node]) -> None:
        """Continue from an externally chosen ``tree``, which must span ``members`` in the current graph."""
        members = frozenset(members)
        self._adopted = tree.prune(members), members
        self._live = LiveTree(*self._adopted)

    def get_holding_cost(self, tree: Tree) -> float:
        """Return w(T) + α·b, the cost per slot of ``tree``."""
        branches = self.network.arrays.branch_weight[self.network.get_indices(tree.branch_nodes)].sum()
        return sum(self.network.get_weight(*edge) for edge in tree.parent.items()) + self.parameters.alpha * float(
            branches
        )

    def build_shortest_path_tree(self, members: Iterable[Node]) -> Tree:
        _, via = self.network.get_shortest_paths(self.source)
        return self.network.decode_tree(via, self.source, self.network.get_indices(members))

    def filter_reachable(self, members: frozenset[Node]) -> frozenset[Node]:
        """Return those of ``members`` that are reachable from the source."""
        distance, _ = self.network.get_shortest_paths(self.source)
        index = self.network.index
        return frozenset(node for node in members if node in index and distance.item(index[node]) < math.inf)

    def _restrict_arcs(self, accounting: SlotAccounting) -> SlotAccounting:
        if self.allowed_arcs is None:
            return accounting
        penalty = (
            self.allowed_arcs.encoded + accounting.penalty if len(accounting.penalty) else self.allowed_arcs.encoded
        )
        return accounting._replace(penalty=penalty, is_directed=True, deposit=math.inf)

    def _increases_penalty(self, accounting: SlotAccounting, tree: Tree) -> bool:
        """Return whether ``tree`` has a higher total penalty than the current tree."""
        return self.network.sum_penalties(accounting.penalty, tree) > self.network.sum_penalties(
            accounting.penalty, self.tree
        )

    def _extend_incrementally(self, tree: Tree, members: frozenset[Node]) -> Tree:
        """Implement ``_extend_tree`` under ``max_stretch`` or ``allowed_arcs``, nearest to the source first."""
        network, live = self.network, self._live
        distance = dict(zip(members, network.get_shortest_paths(self.source)[0][network.get_indices(members)].tolist()))
        try:
            self._live = LiveTree(tree, frozenset(member for member in members if member in tree))
            if violations := self.find_stretch_violations():
                self.tree = self.shorten_paths(violations)
            for member in sorted(members - self.members, key=lambda node: (distance[node], network.index[node])):
                if self.attach_member(member) is None:
                    self._live = LiveTree(self.shorten_paths([member]), self.members | {member})
            return self.tree
        finally:
            self._live = live

    def _find_shortest_attachment(self, member: Node) -> list[Node] | None:
        if member in self.network.index:
            parent, root = self._live.parent, self.source
            for node in self.network.sort_by_distance(member):
                if node in parent or node == root:
                    return self._trim_path(
                        list(self.network.iter_path(self.network.get_shortest_paths(member)[1], node))
                    )
        return None

    def _trim_path(self, path: list[Node]) -> list[Node]:
        """Return the suffix of ``path`` that starts at its last tree node."""
        index = len(path) - 1
        while path[index] not in self._live:
            index -= 1
        return path[index:]

    def _extend_tree(self, tree: Tree, members: frozenset[Node]) -> Tree:
        """Prune the leavers, then attach each joiner to its nearest tree node, the nearest joiner first."""
        network = self.network
        tree = tree.prune(members)
        if self.parameters.max_stretch or self.allowed_arcs:
            return self._extend_incrementally(tree, members)
        joiners = sorted(network.index[node] for node in members if node not in tree)
        if not joiners:
            return tree
        rows = np.array(network.get_rows(joiners))
        anchor_distances, anchors = np.full(len(rows), math.inf), np.zeros(len(rows), np.int32)
        added = network.get_indices([tree.root, *tree.parent])
        while True:
            distances = network.distance[rows[:, None], added]
            is_nearer = (min_distances := distances.min(axis=1)) < anchor_distances
            anchor_distances[is_nearer], anchors[is_nearer] = (
                min_distances[is_nearer],
                added[distances.argmin(axis=1)][is_nearer],
            )
            first = anchor_distances.argmin()
            path = list(network.iter_path(network.via[rows[first]], network.nodes[anchors[first]]))
            size, tree = len(tree.parent), tree.graft(reversed(path))
            if len(rows) == 1:
                return tree
            # A joiner on an earlier path adds no node; the root is a placeholder that changes no distance.
            added = network.get_indices(list(tree.parent)[size:] or [tree.root])
            rows, anchor_distances, anchors = (
                np.delete(rows, first),
                np.delete(anchor_distances, first),
                np.delete(anchors, first),
            )

    def _record_slots(self, members: frozenset[Node], slots: int) -> None:  # noqa: B027
        """Hook for algorithms that keep history. ``last_slot`` is still the previous slot."""

    @abstractmethod
    def _choose_tree(self, accounting: SlotAccounting, members: frozenset[Node]) -> Tree:
        """Return the slot's tree for ``members``, which are reachable and not empty."""
