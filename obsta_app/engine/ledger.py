"""Budget, deposit and costs: the accounting that all algorithms share."""

from collections.abc import Set
from dataclasses import dataclass

import numpy as np

from obsta_app.engine.kernels import costs
from obsta_app.engine.kernels.arrays import SlotAccounting
from obsta_app.engine.network import Network
from obsta_app.engine.parameters import Parameters
from obsta_app.engine.tree import Node, Tree

_EMPTY = np.empty(0, np.float64)


@dataclass(frozen=True)
class Slot:
    """One slot's tree, costs and deposit. The three partial costs are unweighted: w(T), b and rc in the paper.

    ``spt_cost`` is w + α·b of the shortest-path tree for the same members. ``stretch`` is the largest ratio of a
    member's path to its shortest one.
    """

    tree: Tree
    members: frozenset[Node] = frozenset()
    unreachable: frozenset[Node] = frozenset()
    tree_cost: float = 0.0
    branch_cost: float = 0.0
    rerouting_cost: float = 0.0
    total_cost: float = 0.0
    budget: float = 0.0
    deposit: float = 0.0
    potential_rerouting_cost: float = 0.0
    spt_cost: float = 0.0
    stretch: float = 1.0


def create_accounting(
    network: Network, parameters: Parameters, last_slot: Slot, members: Set[Node], penalty: np.ndarray = _EMPTY
) -> SlotAccounting:
    """Return the kernels' inputs for evaluating any tree for ``members`` as the successor of ``last_slot``."""
    indices = np.sort(network.get_indices(members))
    distance, via = network.get_shortest_paths(last_slot.tree.root)
    return SlotAccounting(
        root=network.index[last_slot.tree.root],
        members=indices,
        is_staying=np.array([network.nodes[index] in last_slot.members for index in indices.tolist()], np.bool_),
        member_budget=distance[indices] + parameters.alpha * network.max_branch_weight,
        old_via=network.encode_tree(last_slot.tree),
        shortest_via=via.copy(),
        alpha=float(parameters.alpha),
        beta=float(parameters.beta),
        deposit=float(last_slot.deposit),
        distance=distance.copy(),
        max_path_weight=distance[indices] * parameters.max_stretch * (1 + costs.RELATIVE_TOLERANCE)
        if parameters.max_stretch
        else _EMPTY,
        penalty=penalty,
    )


def commit_slot(
    network: Network, accounting: SlotAccounting, tree: Tree, members: frozenset[Node], unreachable: frozenset[Node]
) -> Slot:
    """Return the slot that results from choosing ``tree``, with its costs and deposit."""
    via, all_members = network.encode_tree(tree), np.ones(len(members), np.bool_)
    weight, branches, rerouted, budget, *metrics = costs.compute_slot_metrics(
        network.arrays, network.scratch, accounting, via, all_members
    )
    total = weight + accounting.alpha * branches + accounting.beta * rerouted
    deposit = accounting.deposit + budget - total
    return Slot(tree, members, unreachable, weight, branches, rerouted, total, budget, deposit, *metrics)
