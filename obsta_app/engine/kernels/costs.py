"""The paper's costs of a tree, for the members selected by the mask ``is_included``."""

import numpy as np

from obsta_app.engine.kernels.arrays import (
    Graph,
    Scratch,
    SlotAccounting,
    compile_inner_kernel,
    compile_kernel,
    next_stamp,
)

# Sums of the same weights in another order may differ by this fraction.
RELATIVE_TOLERANCE = 1e-12


@compile_inner_kernel
def compute_costs(
    graph: Graph, scratch: Scratch, accounting: SlotAccounting, via: np.ndarray, is_included: np.ndarray
) -> tuple[float, float, float, float]:
    """Return the tree cost, branch cost, rerouting cost and budget of ``via``."""
    old_stamp = next_stamp(scratch)
    budget = removed = 0.0
    member_count = removed_count = 0
    for index in range(len(is_included)):
        if not is_included[index]:
            continue
        member_count += 1
        budget += accounting.member_budget[index]
        node = accounting.members[index]
        while (
            accounting.is_staying[index]
            and node != accounting.root
            and scratch.link_seen[accounting.old_via[node]] != old_stamp
        ):
            link = accounting.old_via[node]
            scratch.link_seen[link] = old_stamp
            removed += graph.weight[link]
            removed_count += 1
            node ^= graph.end_xor[link]

    new_tree_stamp = next_stamp(scratch)
    weight = added = 0.0
    branches = graph.branch_weight[accounting.root] if member_count else 0.0
    # Staying members are processed first: their links are the new tree without its joiners.
    for phase in range(2):
        for index in range(len(is_included)):
            if not is_included[index] or accounting.is_staying[index] != (phase == 0):
                continue
            node, child_count = accounting.members[index], 0
            while node != accounting.root and scratch.seen[node] != new_tree_stamp:
                scratch.seen[node], scratch.children[node], child_count = new_tree_stamp, child_count, 1
                link = via[node]
                weight += graph.weight[link]
                if phase == 0 and scratch.link_seen[link] == old_stamp:
                    removed -= graph.weight[link]
                    removed_count -= 1
                elif phase == 0:
                    added += graph.weight[link]
                node ^= graph.end_xor[link]
            if child_count and node != accounting.root:
                scratch.children[node] += 1
                if scratch.children[node] == 2:
                    branches += graph.branch_weight[node]
    return weight, branches, added + (removed if removed_count else 0.0), budget


@compile_inner_kernel
def _sum_path_difference(
    graph: Graph, scratch: Scratch, root: int, member: int, via: np.ndarray, other: np.ndarray, counted_stamp: int
) -> float:
    """Return the weight of the uncounted links on the path of ``member`` in ``via`` but not in ``other``."""
    stamp = next_stamp(scratch)
    node = member
    while node != root:
        scratch.link_seen[other[node]] = stamp
        node ^= graph.end_xor[other[node]]
    node, weight = member, 0.0
    while node != root:
        link = via[node]
        if scratch.link_seen[link] != stamp and scratch.link_counted[link] != counted_stamp:
            scratch.link_counted[link] = counted_stamp
            weight += graph.weight[link]
        node ^= graph.end_xor[link]
    return weight


@compile_inner_kernel
def compute_potential_rerouting(
    graph: Graph, scratch: Scratch, accounting: SlotAccounting, via: np.ndarray, is_included: np.ndarray
) -> float:
    """Return prc: the weight of all links in which some member's path differs from its shortest path."""
    counted_stamp = next_stamp(scratch)
    weight = 0.0
    for index in range(len(is_included)):
        if is_included[index]:
            member = accounting.members[index]
            weight += _sum_path_difference(
                graph, scratch, accounting.root, member, via, accounting.shortest_via, counted_stamp
            )
            weight += _sum_path_difference(
                graph, scratch, accounting.root, member, accounting.shortest_via, via, counted_stamp
            )
    return weight


@compile_kernel
def compute_slot_metrics(
    graph: Graph, scratch: Scratch, accounting: SlotAccounting, via: np.ndarray, is_included: np.ndarray
) -> tuple[float, float, float, float, float, float, float]:
    """Return the results of ``compute_costs``, prc, w + α·b of the shortest-path tree, and the maximum stretch."""
    weight, branches, rerouted, budget = compute_costs(graph, scratch, accounting, via, is_included)
    spt_weight, spt_branches, _, _ = compute_costs(graph, scratch, accounting, accounting.shortest_via, is_included)
    potential = compute_potential_rerouting(graph, scratch, accounting, via, is_included)
    stretch = 1.0
    for index in range(len(is_included)):
        node, depth = accounting.members[index], 0.0
        while node != accounting.root:
            depth += graph.weight[via[node]]
            node ^= graph.end_xor[via[node]]
        if accounting.distance[accounting.members[index]] > 0:
            stretch = max(stretch, depth / accounting.distance[accounting.members[index]])
    return weight, branches, rerouted, budget, potential, spt_weight + accounting.alpha * spt_branches, stretch


@compile_inner_kernel
def evaluate_deposit(
    graph: Graph, scratch: Scratch, accounting: SlotAccounting, via: np.ndarray, is_included: np.ndarray
) -> tuple[float, bool]:
    """Return the deposit that ``via`` would leave, and whether it is sufficient: at least β·prc."""
    weight, branches, rerouted, budget = compute_costs(graph, scratch, accounting, via, is_included)
    deposit = accounting.deposit + budget - weight - accounting.alpha * branches - accounting.beta * rerouted
    # prc has only links of this tree and of the shortest paths, and the budget covers the latter.
    if deposit >= accounting.beta * (weight + budget):
        return deposit, True
    min_deposit = accounting.beta * compute_potential_rerouting(graph, scratch, accounting, via, is_included)
    return deposit, deposit >= min_deposit - RELATIVE_TOLERANCE * budget
