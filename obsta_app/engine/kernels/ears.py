"""An st-numbering, built by ear decomposition: a node order in which one twin only ascends and the other descends.

Each block of the graph is ordered separately, with its entry at both ends. An *ear* is a path of unranked nodes between
two ranked ones, and its nodes get ranks between those two. So every node has a lower and a higher neighbour. Side 0 is
the ascending twin. A node's *height* is its rank for side 0, and the negated rank for side 1.
"""

from typing import NamedTuple

import numpy as np

from obsta_app.engine.kernels.arrays import ZERO, Graph, Scratch, compile_inner_kernel, to_int64
from obsta_app.engine.kernels.paths import pop_heap, push_heap

# Values of ``Blocks.link_entry``: the link's block lies between two roots, or is unreachable from both.
NO_ENTRY = -1
UNREACHABLE = -2
_MIN_RANK_GAP = 1e-9


class Blocks(NamedTuple):
    """The biconnected components of a graph. Each node belongs to the block through which the streams reach it."""

    roots: np.ndarray
    # By link: the node at which the streams enter its block.
    link_entry: np.ndarray
    # By node: its block's entry or -1; its block's link if that is a bridge, or -1; whether it needs a rank.
    node_entry: np.ndarray
    bridge: np.ndarray
    needs_rank: np.ndarray


class NodeOrder(NamedTuple):
    """An st-numbering under construction. Ranks are between 0 and 1. Two-row arrays are indexed by side."""

    rank: np.ndarray
    has_rank: np.ndarray
    # By link at an entry: the side that may leave the entry by it, or -1.
    owner: np.ndarray
    # By side and node: the link to its parent, and whether it is on that tree, a member of it, and to be avoided.
    via: np.ndarray
    on_tree: np.ndarray
    is_member: np.ndarray
    is_avoided: np.ndarray
    # By side and node: whether it has a neighbour from which that side may enter it.
    has_predecessor: np.ndarray
    # By side and arc.
    penalty: np.ndarray
    allowed: np.ndarray
    # The penalty for entering an avoided node.
    path_weight_bound: float
    # The ear being inserted, in ascending order: its nodes, and the link after each.
    ear_nodes: np.ndarray
    ear_links: np.ndarray
    # Search state. ``path`` holds each side's links, starting at the member.
    distance: np.ndarray
    max_height: np.ndarray
    reached_by: np.ndarray
    path: np.ndarray
    pending_links: np.ndarray
    rng_state: np.ndarray


def create_order(graph: Graph, rank: np.ndarray, penalty: np.ndarray, path_weight_bound: float, seed: int) -> NodeOrder:
    node_count, link_count = len(graph.branch_weight), len(graph.weight)
    on_tree, is_member, is_avoided, has_predecessor = np.zeros((4, 2, node_count), np.bool_)
    return NodeOrder(
        rank=rank.copy(),
        has_rank=np.zeros(node_count, np.bool_),
        owner=np.full(link_count, -1, np.int8),
        via=np.full((2, node_count), -1, np.int32),
        on_tree=on_tree,
        is_member=is_member,
        is_avoided=is_avoided,
        has_predecessor=has_predecessor,
        penalty=penalty,
        allowed=np.zeros((2, 2 * link_count), np.bool_),
        path_weight_bound=path_weight_bound,
        ear_nodes=np.empty(node_count + 2, np.int32),
        ear_links=np.empty(node_count + 2, np.int32),
        distance=np.empty(node_count),
        max_height=np.empty(node_count),
        reached_by=np.empty(node_count, np.int32),
        path=np.empty((2, node_count), np.int32),
        pending_links=np.empty(link_count, np.int32),
        rng_state=np.array([1 + seed * 7919 % 2147483646]),
    )


@compile_inner_kernel
def next_random(order: NodeOrder) -> float:
    """Return a pseudo-random number between 0 and 1 (Park and Miller's generator)."""
    order.rng_state[0] = order.rng_state[0] * 48271 % 2147483647
    return order.rng_state[0] / 2147483647


@compile_inner_kernel
def normalize_ranks(scratch: Scratch, blocks: Blocks, order: NodeOrder) -> None:
    """Space the assigned ranks evenly, preserving their order."""
    keys, nodes, size = scratch.heap_key, scratch.heap_node, ZERO
    for node in range(len(order.rank)):
        if order.has_rank[node] and node != blocks.roots[0] and node != blocks.roots[1]:
            size = push_heap(keys, nodes, size, order.rank[node], node)
    count = size
    while size:
        order.rank[nodes[0]] = (count - size + 1) / (count + 1)
        size = pop_heap(keys, nodes, size)


@compile_inner_kernel
def _get_ear_rank(blocks: Blocks, order: NodeOrder, position: int, last: int) -> float:
    if position == 0 and blocks.link_entry[order.ear_links[0]] == order.ear_nodes[0]:
        return 0.0
    if position == last and blocks.link_entry[order.ear_links[last - 1]] == order.ear_nodes[last]:
        return 1.0
    return order.rank[order.ear_nodes[position]]


@compile_inner_kernel
def insert_ear(scratch: Scratch, blocks: Blocks, order: NodeOrder, last: int) -> None:
    """Assign ranks to ``ear_nodes`` up to position ``last``. Nodes that already have a rank must be in order."""
    start = ZERO
    for position in range(1, last + 1):
        link, node, previous = order.ear_links[position - 1], order.ear_nodes[position], order.ear_nodes[position - 1]
        if blocks.link_entry[link] == node:
            order.owner[link] = 1
        else:
            order.has_predecessor[0, node] = True
        if blocks.link_entry[link] == previous:
            order.owner[link] = 0
        else:
            order.has_predecessor[1, previous] = True
        if position == last or order.has_rank[node]:
            if _get_ear_rank(blocks, order, position, last) - _get_ear_rank(blocks, order, start, last) < _MIN_RANK_GAP:
                normalize_ranks(scratch, blocks, order)
            low, high = _get_ear_rank(blocks, order, start, last), _get_ear_rank(blocks, order, position, last)
            for inner_position in range(start + 1, position):
                order.rank[order.ear_nodes[inner_position]] = low + (high - low) * (inner_position - start) / (
                    position - start
                )
                order.has_rank[order.ear_nodes[inner_position]] = True
            start = position


@compile_inner_kernel
def _build_forest(graph: Graph, scratch: Scratch, blocks: Blocks, order: NodeOrder) -> None:
    """Compute each node's shortest path to a ranked node or to its block's entry."""
    keys, nodes, size = scratch.heap_key, scratch.heap_node, ZERO
    for node in range(len(order.rank)):
        order.distance[node], order.reached_by[node] = 0.0 if order.has_rank[node] else np.inf, -1
    for node in range(len(order.rank)):
        if blocks.needs_rank[node] and not order.has_rank[node]:
            for arc in range(graph.start[node], graph.start[node + 1]):
                link, other = graph.link[arc], graph.neighbour[arc]
                if blocks.link_entry[link] == other or (order.has_rank[other] and blocks.link_entry[link] != node):
                    order.distance[node], order.reached_by[node] = graph.length[arc], link
                    size = push_heap(keys, nodes, size, graph.length[arc], node)
                    break
    while size:
        node_distance, node = keys[0], nodes[0]
        size = pop_heap(keys, nodes, size)
        for arc in range(graph.start[node], graph.start[node + 1] if node_distance <= order.distance[node] else 0):
            link, other, new_distance = graph.link[arc], graph.neighbour[arc], node_distance + graph.length[arc]
            if (
                new_distance < order.distance[other]
                and blocks.link_entry[link] != node
                and blocks.link_entry[link] != other
            ):
                order.distance[other], order.reached_by[other] = new_distance, link
                size = push_heap(keys, nodes, size, new_distance, other)


@compile_inner_kernel
def _trace_forest(graph: Graph, blocks: Blocks, order: NodeOrder, link: int, node: int) -> tuple[int, int, int]:
    """Follow the forest from ``node`` to a ranked node or the entry. Return that node, the last link and the length."""
    count = 0
    while blocks.link_entry[link] != node and not order.has_rank[node]:
        link = order.reached_by[node]
        node, count = node ^ graph.end_xor[link], count + 1
    return node, link, count


@compile_inner_kernel
def _insert_closed_ear(graph: Graph, scratch: Scratch, blocks: Blocks, order: NodeOrder, link: int) -> bool:
    """Insert the ear that ``link`` closes in the forest. Return False if both its ends would be the same node."""
    low = to_int64(graph.end[link])
    high = low ^ graph.end_xor[link]
    start, first_link, low_count = _trace_forest(graph, blocks, order, link, low)
    end, last_link, high_count = _trace_forest(graph, blocks, order, link, high)
    if low_count + high_count == 0:
        return True
    if start == end and (blocks.link_entry[link] != start or first_link == last_link):
        return False
    if blocks.link_entry[link] == start or blocks.link_entry[link] == end:
        is_reversed = next_random(order) < 0.5
    else:
        if abs(order.rank[start] - order.rank[end]) < _MIN_RANK_GAP:
            normalize_ranks(scratch, blocks, order)
        is_reversed = order.rank[start] > order.rank[end]
    if is_reversed:
        low, high, low_count, high_count = high, low, high_count, low_count
    order.ear_nodes[low_count], order.ear_links[low_count], order.ear_nodes[low_count + 1] = low, link, high
    for position in range(low_count - 1, -1, -1):
        order.ear_links[position] = order.reached_by[order.ear_nodes[position + 1]]
        order.ear_nodes[position] = order.ear_nodes[position + 1] ^ graph.end_xor[order.ear_links[position]]
    for position in range(low_count + 1, low_count + high_count + 1):
        order.ear_links[position] = order.reached_by[order.ear_nodes[position]]
        order.ear_nodes[position + 1] = order.ear_nodes[position] ^ graph.end_xor[order.ear_links[position]]
    insert_ear(scratch, blocks, order, low_count + high_count + 1)
    return True


@compile_inner_kernel
def rank_remaining_nodes(graph: Graph, scratch: Scratch, blocks: Blocks, order: NodeOrder) -> None:
    """Rank all unranked nodes, shortest ears first, since a tree is most likely to use those."""
    _build_forest(graph, scratch, blocks, order)
    keys, nodes, size = scratch.heap_key, scratch.heap_node, ZERO
    for link in range(len(graph.weight)):
        length, is_needed, closes_ear = graph.weight[link], False, blocks.link_entry[link] != UNREACHABLE
        for node in (graph.end[link], np.int32(graph.end[link] ^ graph.end_xor[link])):
            if blocks.link_entry[link] != node and not order.has_rank[node]:
                length, is_needed = length + order.distance[node], True
                closes_ear &= blocks.needs_rank[node] and order.reached_by[node] != link
        if is_needed and closes_ear:
            size = push_heap(keys, nodes, size, length, link)
    count = size
    while size:
        order.pending_links[count - size] = nodes[0]
        size = pop_heap(keys, nodes, size)
    while True:
        pending_count = 0
        for position in range(count):
            if not _insert_closed_ear(graph, scratch, blocks, order, to_int64(order.pending_links[position])):
                order.pending_links[pending_count] = order.pending_links[position]
                pending_count += 1
        if pending_count == count:
            break
        count = pending_count
    normalize_ranks(scratch, blocks, order)
