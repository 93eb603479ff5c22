"""The cheapest sequence of trees for members that are known in advance, as an integer program.

In each slot a binary variable selects each arc, and one unit of flow runs over selected arcs from the source to each
member. The rerouting cost compares the subtrees of consecutive trees that serve the members of both slots. These
subtrees have their own variables.
"""

import itertools
import math
import time
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import networkx as nx
import numpy as np

from obsta_app.engine.network import Network
from obsta_app.engine.parameters import Parameters
from obsta_app.engine.skeleton import Skeleton
from obsta_app.engine.solver import Program, Term
from obsta_app.engine.tree import Node, Tree, build_bfs_tree

# A node with up to this many links gets a row for each pair of them, which tightens the relaxation of its branch cost.
_MAX_PAIRED_DEGREE = 8
# Costs are clipped to this multiple of the farthest member's distance, which is far above any good tree's cost.
_MAX_COST = 1e7


class Optimum(NamedTuple):
    """``bound`` is a lower bound on the total cost. ``trees`` attains it, or is None if optimality was not proven."""

    bound: float
    trees: list[Tree] | None = None


class OfflineProgram:
    """The program for each slot's ``members``, which must be reachable. ``links`` restricts the usable links."""

    def __init__(
        self,
        network: Network,
        source: Node,
        members: Sequence[frozenset[Node]],
        parameters: Parameters,
        links: Iterable[int] | None = None,
    ) -> None:
        self._network = network
        self._source = source
        self._members = members
        self._parameters = parameters
        distance, _ = network.get_shortest_paths(source)
        terminals = network.get_indices({source}.union(*members))
        if links is None:
            links = np.flatnonzero(np.isfinite(distance[network.arrays.end])).tolist()
        self._cost_unit = float(distance[terminals].max()) or 1.0
        self._graph = Skeleton(network, links, set(terminals.tolist()))
        self._root = self._graph.index[network.index[source]]
        self._program = Program()
        self._trees: list[np.ndarray] = []
        self._binaries: list[np.ndarray] = []
        self._root_cost = (
            parameters.alpha * network.arrays.branch_weight.item(network.index[source]) * sum(map(bool, members))
        )

    @property
    def arc_count(self) -> int:
        """The number of flow variables per member and slot, at least 1."""
        return len(self._graph.tail) or 1

    def solve_trees(
        self, is_relaxed: bool = False, timeout: float = math.inf, on_wait: Callable[[], None] | None = None
    ) -> Optimum:
        """Solve for up to ``timeout`` seconds. ``is_relaxed`` is faster, but may yield a bound without trees."""
        deadline = time.monotonic() + timeout
        if not self._trees:
            self._build_program()
        bound = 0.0
        while (timeout := deadline - time.monotonic()) > 0:
            solution = self._program.solve_model(is_relaxed, timeout, on_wait)
            bound = max(bound, self._cost_unit * solution.bound + self._root_cost)
            if solution.values is None or _has_fractions(solution.values[np.concatenate(self._binaries)]):
                break
            arcs = [np.flatnonzero(solution.values[tree] > 0.5) for tree in self._trees]
            if not self._forbid_cycles(arcs):
                return Optimum(bound, list(map(self._decode_tree, arcs, self._members)))
        return Optimum(bound)

    def _scale_costs(self, costs: np.ndarray) -> np.ndarray:
        return np.minimum(costs / self._cost_unit, _MAX_COST)

    def _build_program(self) -> None:
        member_indices = [
            {self._graph.index[self._network.index[node]] for node in members} for members in self._members
        ]
        previous_subtree = None
        for slot, members in enumerate(member_indices):
            old = members & member_indices[slot - 1] if slot and self._parameters.beta else set()
            staying = (
                members & member_indices[slot + 1]
                if slot + 1 < len(member_indices) and self._parameters.beta
                else set()
            )
            subtrees = self._add_tree(members, old, staying)
            if old:
                assert previous_subtree is not None
                self._add_rerouting(previous_subtree, subtrees[frozenset(old)])
            previous_subtree = subtrees.get(frozenset(staying))

    def _add_tree(self, members: set[int], old: set[int], staying: set[int]) -> dict[frozenset[int], np.ndarray]:
        """Add one slot's tree. Return the arc variables of its subtrees, keyed by the members that each serves."""
        graph = self._graph
        program = self._program
        tree = program.add_variables(self._scale_costs(graph.weight.repeat(2)), is_binary=True)
        self._trees.append(tree)
        self._binaries.append(tree)
        program.add_rows(len(graph.nodes), [Term(graph.head, tree)], upper=np.arange(len(graph.nodes)) != self._root)
        subtrees = {frozenset(members): tree}
        for served in map(frozenset, (old, staying, old & staying)):
            if served and served not in subtrees:
                subtree = program.add_variables(np.zeros(len(tree)))
                for other_members, larger in subtrees.items():
                    if served < other_members:
                        program.add_inequalities(subtree, larger)
                    elif other_members < served:
                        program.add_inequalities(larger, subtree)
                subtrees[served] = subtree
        # A member's flow is bounded only by the smallest subtree that serves it, which the others contain.
        unassigned = members - {self._root}
        for served in sorted(subtrees, key=len):
            self._add_flows(sorted(unassigned & served), subtrees[served])
            self._forbid_non_member_leaves(subtrees[served], served)
            unassigned -= served
        if self._parameters.alpha:
            self._add_branches(tree)
        return subtrees

    def _add_flows(self, members: list[int], arcs: np.ndarray) -> None:
        graph = self._graph
        flows = self._program.add_variables(np.zeros((len(members), len(arcs))))
        net_inflow = np.zeros((len(members), len(graph.nodes)))
        net_inflow[np.arange(len(members)), members] = 1
        net_inflow[:, self._root] = -1
        first_rows = len(graph.nodes) * np.arange(len(members))[:, None]
        terms = [Term(first_rows + graph.head, flows), Term(first_rows + graph.tail, flows, -1.0)]
        self._program.add_rows(net_inflow.size, terms, net_inflow.ravel(), net_inflow.ravel())
        self._program.add_inequalities(flows, arcs)

    def _forbid_non_member_leaves(self, arcs: np.ndarray, members: frozenset[int]) -> None:
        """Allow only ``members`` as leaves of ``arcs``. Else an unused link could be kept to avoid rerouting cost."""
        graph = self._graph
        is_member = np.isin(np.arange(len(graph.nodes)), list(members))
        terms = [Term(graph.head, arcs), Term(graph.tail, arcs, -1.0)]
        self._program.add_rows(len(graph.nodes), terms, upper=is_member)

    def _add_branches(self, tree: np.ndarray) -> None:
        """Add the branch cost of each node of ``tree`` with several outgoing arcs. ``_root_cost`` has the source's."""
        graph = self._graph
        degrees = np.bincount(graph.tail, minlength=len(graph.nodes))
        costs = self._scale_costs(self._parameters.alpha * self._network.arrays.branch_weight[graph.nodes])
        costs[self._root] = 0.0
        branches = self._program.add_variables(costs, is_binary=True)
        self._binaries.append(branches[costs > 0])
        nodes = np.arange(len(graph.nodes))
        terms = [Term(graph.tail, tree), Term(graph.head, tree, -1.0), Term(nodes, branches, 2.0 - degrees.clip(3))]
        self._program.add_rows(len(nodes), terms, upper=np.where(nodes == self._root, math.inf, 0.0))
        for node in nodes[(degrees > 3) & (degrees <= _MAX_PAIRED_DEGREE) & (nodes != self._root)].tolist():
            pairs = np.array(list(itertools.combinations(tree[graph.tail == node], 2)))
            rows = np.arange(len(pairs))[:, None]
            terms = [Term(rows, pairs), Term(rows, tree[graph.head == node], -1.0), Term(rows, branches[node], -1.0)]
            self._program.add_rows(len(pairs), terms, upper=0)

    def _add_rerouting(self, before: np.ndarray, after: np.ndarray) -> None:
        """Add the rerouting cost of each edge that only one of ``before`` and ``after`` uses, in either direction."""
        changed = self._program.add_variables(self._scale_costs(self._parameters.beta * self._graph.weight))
        edges = np.arange(len(before)) // 2
        for sign in (1.0, -1.0):
            terms = [Term(edges, before, sign), Term(edges, after, -sign), Term(edges[::2], changed, -1.0)]
            self._program.add_rows(len(changed), terms, upper=0)

    def _forbid_cycles(self, solution: Sequence[np.ndarray]) -> bool:
        """Add constraints against the cycles in ``solution``, and return whether it has any.

        A disconnected cycle can reduce the rerouting cost. That is rare, so these constraints are generated lazily.
        """
        graph = self._graph
        cycles = [
            cycle
            for arcs in solution
            for cycle in nx.simple_cycles(nx.DiGraph(zip(graph.tail[arcs].tolist(), graph.head[arcs].tolist())))
        ]
        for cycle in cycles:
            inside = np.isin(graph.tail, cycle) & np.isin(graph.head, cycle)
            trees = np.array(self._trees)[:, inside]
            self._program.add_rows(len(trees), [Term(np.arange(len(trees))[:, None], trees)], upper=len(cycle) - 1)
        return bool(cycles)

    def _decode_tree(self, arcs: np.ndarray, members: frozenset[Node]) -> Tree:
        links = nx.DiGraph()
        links.add_node(self._source)
        for arc in arcs.tolist():
            nx.add_path(links, [self._network.nodes[index] for index in self._graph.get_path(arc)])
        return build_bfs_tree(links, self._source).prune(members)


def _has_fractions(values: np.ndarray) -> bool:
    return bool(np.any(np.abs(values - values.round()) > 1e-5))
