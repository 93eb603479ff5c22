"""The minimum Steiner tree for one member set: a fast lower bound on its weight, and the exact solution."""

from collections.abc import Set

import networkx as nx
import numpy as np

from obsta_app.engine.kernels.arrays import SlotAccounting
from obsta_app.engine.kernels.ascent import run_dual_ascent
from obsta_app.engine.network import Network
from obsta_app.engine.offline import OfflineProgram
from obsta_app.engine.parameters import Parameters
from obsta_app.engine.plus import ObstaPlus
from obsta_app.engine.router import Router
from obsta_app.engine.tree import Node, Tree

_WEIGHT_ONLY_PARAMETERS = Parameters(alpha=0, beta=0)
_RELATIVE_TOLERANCE = 1e-9


def compute_dual_bound(network: Network, source: Node, members: Set[Node]) -> tuple[float, np.ndarray]:
    """Return a lower bound on the weight of any tree for the reachable ``members``, and each arc's reduced cost.

    A tree weighs at least that bound plus the reduced costs of its arcs.
    """
    indices = np.sort(network.get_indices(members - {source}))
    is_active = np.zeros(len(network.nodes), np.bool_)
    is_active[indices] = True
    is_active[network.index[source]] = True
    reduced_costs = network.arrays.weight.repeat(2)
    return run_dual_ascent(network.arrays, network.scratch, indices, is_active, reduced_costs), reduced_costs


class ExactSteinerTree(Router):
    """The minimum-weight tree of each slot, ignoring branch and rerouting costs. It can take exponential time."""

    def __init__(self, network: Network, source: Node, parameters: Parameters) -> None:
        super().__init__(network, source, parameters)
        self._cached_solution: tuple[Network, frozenset[Node], Tree] | None = None

    def _choose_tree(self, accounting: SlotAccounting, members: frozenset[Node]) -> Tree:
        if self._cached_solution is None or self._cached_solution[:2] != (self.network, members):
            self._cached_solution = self.network, members, _solve_steiner_tree(self.network, self.source, members)
        return self._cached_solution[2]


def _solve_steiner_tree(network: Network, source: Node, members: frozenset[Node]) -> Tree:
    """Return the minimum Steiner tree. A heuristic solution first eliminates links that no better tree can use."""
    incumbent = ObstaPlus(network, source, _WEIGHT_ONLY_PARAMETERS).step(members)
    bound, reduced_costs = compute_dual_bound(network, source, members)
    if incumbent.tree_cost <= bound * (1 + _RELATIVE_TOLERANCE):
        return incumbent.tree
    links = _filter_links(
        network, source, members, reduced_costs, incumbent.tree_cost * (1 + _RELATIVE_TOLERANCE) - bound
    )
    trees = OfflineProgram(network, source, [members], _WEIGHT_ONLY_PARAMETERS, links).solve_trees().trees
    if trees is None:
        raise ValueError("HiGHS could not solve the Steiner tree's program")
    return trees[0]


def _filter_links(
    network: Network, source: Node, members: Set[Node], reduced_costs: np.ndarray, gap: float
) -> list[int]:
    """Return the links on paths from ``source`` to ``members`` whose total reduced cost is at most ``gap``."""
    arc_ends = list(network.arcs)
    arcs = nx.DiGraph()
    for arc in np.flatnonzero(reduced_costs <= gap).tolist():
        arcs.add_edge(*arc_ends[arc], weight=reduced_costs.item(arc), link=arc // 2)
    from_source = nx.single_source_dijkstra_path_length(arcs, source, gap)
    to_member = nx.multi_source_dijkstra_path_length(arcs.reverse(copy=False), members - {source}, gap)
    reached = (
        (from_source[a] + to_member[b], values)
        for a, b, values in arcs.edges(data=True)
        if a in from_source and b in to_member
    )
    return sorted({values["link"] for outer_cost, values in reached if outer_cost + values["weight"] <= gap})
