"""Wong's dual ascent, which bounds the weight of a Steiner tree from below."""

import numpy as np

from obsta_app.engine.kernels.arrays import (
    ZERO,
    Graph,
    Scratch,
    compile_inner_kernel,
    compile_kernel,
    get_incoming_arc,
    next_stamp,
)
from obsta_app.engine.kernels.paths import pop_heap, push_heap

# Small cuts give the best bound. A member's cut is processed while its size is within this factor of the smallest.
_CUT_SIZE_TOLERANCE = 1.25


@compile_inner_kernel
def _collect_cut_nodes(
    graph: Graph, scratch: Scratch, member: int, is_active: np.ndarray, reduced_costs: np.ndarray
) -> tuple[int, int]:
    """Store in ``scratch.node_list`` the nodes that reach ``member`` by zero-cost arcs. Return their count and stamp.

    The count is 0 if they include the root or another active member, whose cuts then cover ``member`` too.
    """
    stamp = next_stamp(scratch)
    scratch.seen[member], scratch.node_list[0] = stamp, member
    count, cursor = 1, 0
    while cursor < count:
        node = scratch.node_list[cursor]
        cursor += 1
        for adjacency in range(graph.start[node], graph.start[node + 1]):
            other = graph.neighbour[adjacency]
            if (
                scratch.seen[other] != stamp
                and reduced_costs[get_incoming_arc(graph, graph.link[adjacency], node)] <= 0
            ):
                if is_active[other]:
                    return 0, stamp
                scratch.seen[other], scratch.node_list[count] = stamp, other
                count += 1
    return count, stamp


@compile_inner_kernel
def _reduce_cut_costs(
    graph: Graph, scratch: Scratch, count: int, stamp: int, reduced_costs: np.ndarray, amount: float
) -> tuple[int, float]:
    """Subtract ``amount`` from each arc into ``scratch.node_list``. Return the arc count and the minimum cost."""
    arc_count, min_cost = 0, np.inf
    for index in range(count):
        node = scratch.node_list[index]
        for adjacency in range(graph.start[node], graph.start[node + 1]):
            if scratch.seen[graph.neighbour[adjacency]] != stamp:
                arc = get_incoming_arc(graph, graph.link[adjacency], node)
                reduced_costs[arc] -= amount
                arc_count += 1
                min_cost = min(min_cost, reduced_costs[arc])
    return arc_count, min_cost


@compile_kernel
def run_dual_ascent(
    graph: Graph, scratch: Scratch, members: np.ndarray, is_active: np.ndarray, reduced_costs: np.ndarray
) -> float:
    """Return the lower bound, and replace the arc weights in ``reduced_costs`` by reduced costs.

    ``is_active`` marks the root and ``members``, which must be reachable and exclude the root. Every tree has an arc
    into each node set with a member and without the root, so all those arcs can be charged the cheapest one's cost.
    """
    keys, nodes = scratch.heap_key, scratch.heap_node
    size, bound = ZERO, 0.0
    for index in range(len(members)):
        size = push_heap(keys, nodes, size, 0.0, members[index])
    while size:
        member = nodes[0]
        size = pop_heap(keys, nodes, size)
        count, stamp = _collect_cut_nodes(graph, scratch, member, is_active, reduced_costs)
        if not count:
            is_active[member] = False
            continue
        arc_count, min_cost = _reduce_cut_costs(graph, scratch, count, stamp, reduced_costs, 0.0)
        if not size or arc_count <= _CUT_SIZE_TOLERANCE * keys[0]:
            _reduce_cut_costs(graph, scratch, count, stamp, reduced_costs, min_cost)
            bound += min_cost
        size = push_heap(keys, nodes, size, float(arc_count), member)
    return bound
