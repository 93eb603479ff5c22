"""Builds the st-numbering of ``ears`` from two trees and their joiners, so that the members' paths are cheap."""

import numpy as np

from obsta_app.engine.kernels.arrays import (
    ZERO,
    Graph,
    Scratch,
    compile_inner_kernel,
    compile_kernel,
    get_incoming_arc,
    next_stamp,
    to_int64,
)
from obsta_app.engine.kernels.ears import (
    UNREACHABLE,
    Blocks,
    NodeOrder,
    insert_ear,
    next_random,
    normalize_ranks,
    rank_remaining_nodes,
)
from obsta_app.engine.kernels.paths import pop_heap, push_heap

_SHUFFLE_COUNT = 3


@compile_inner_kernel
def _load_trees(graph: Graph, blocks: Blocks, order: NodeOrder) -> bool:
    """Mark both trees' nodes as ranked, at their current ranks. Return False if the trees violate that order."""
    for side in range(2):
        root = blocks.roots[side]
        order.on_tree[side, root] = True
        if blocks.needs_rank[root]:
            order.rank[root], order.has_rank[root], order.has_predecessor[0, root], order.has_predecessor[1, root] = (
                side,
                True,
                True,
                True,
            )
    for side in range(2):
        for node in range(len(order.rank)):
            link = order.via[side, node]
            if link < 0:
                continue
            order.on_tree[side, node] = True
            if not blocks.needs_rank[node]:
                continue
            order.has_rank[node] = order.has_predecessor[side, node] = True
            parent = node ^ graph.end_xor[link]
            if blocks.link_entry[link] != parent:
                order.has_predecessor[1 - side, parent] = True
                if (1 - 2 * side) * (order.rank[node] - order.rank[parent]) <= 0:
                    return False
            elif order.owner[link] == 1 - side:
                return False
            else:
                order.owner[link] = side
    return True


@compile_inner_kernel
def _shuffle_ranks(graph: Graph, blocks: Blocks, order: NodeOrder) -> None:
    """Randomize each rank between those of the node's tree neighbours, so that each slot allows different arcs.

    A node that only one side enters is moved towards that side, which leaves the other side more incoming arcs.
    """
    for node in range(len(order.rank)):
        if not order.has_rank[node] or node == blocks.roots[0] or node == blocks.roots[1]:
            continue
        low, high = 0.0, 1.0
        for arc in range(graph.start[node], graph.start[node + 1]):
            link, other = graph.link[arc], graph.neighbour[arc]
            if blocks.link_entry[link] == node or blocks.link_entry[link] == other:
                continue
            if order.via[0, node] == link or order.via[1, other] == link:
                low = max(low, order.rank[other])
            elif order.via[1, node] == link or order.via[0, other] == link:
                high = min(high, order.rank[other])
        fraction = 0.1 + 0.8 * (
            next_random(order)
            if order.has_predecessor[0, node] == order.has_predecessor[1, node]
            else order.has_predecessor[1, node] * 1.0
        )
        order.rank[node] = low + fraction * (high - low)


@compile_inner_kernel
def _find_path(
    graph: Graph,
    scratch: Scratch,
    blocks: Blocks,
    order: NodeOrder,
    side: int,
    member: int,
    other_link_count: int,
    noise: int,
) -> tuple[int, float]:
    """Store the cheapest path from ``member`` to its tree in ``order.path``. Return the link count or -1, and the cost.

    The first ``other_link_count`` links of the other side's path are excluded. If ``member`` is not a member of
    ``side``, the search ends at any ranked node, since that path only has to exist.
    """
    keys, nodes, stamp, sign = scratch.heap_key, scratch.heap_node, next_stamp(scratch), 1 - 2 * side
    is_member = order.is_member[side, member]
    max_height, node = sign * order.rank[member] if order.has_rank[member] else np.inf, member
    for position in range(other_link_count):
        link = order.path[1 - side, position]
        node ^= graph.end_xor[link]
        scratch.link_seen[link] = stamp
        if blocks.link_entry[link] != node:
            scratch.seen[node], order.distance[node] = stamp, -1.0
            if order.has_rank[node]:
                max_height = min(max_height, sign * order.rank[node])
    scratch.seen[member], order.distance[member], order.max_height[member] = stamp, 0.0, max_height
    keys[0], nodes[0], size = 0.0, member, 1
    while size:
        node_cost, node = keys[0], to_int64(nodes[0])
        size = pop_heap(keys, nodes, size)
        if node_cost > order.distance[node]:
            continue
        if node != member and (
            node == blocks.node_entry[member] or (order.on_tree[side, node] if is_member else order.has_rank[node])
        ):
            return _record_path(graph, order, side, member, node), node_cost if is_member else 0.0
        for arc in range(graph.start[node], graph.start[node + 1]):
            link, other, max_height = graph.link[arc], graph.neighbour[arc], order.max_height[node]
            if blocks.link_entry[link] == node or order.owner[link] == 1 - side or scratch.link_seen[link] == stamp:
                continue
            if blocks.link_entry[link] != other and order.has_rank[other]:
                if sign * order.rank[other] >= max_height:
                    continue
                max_height = sign * order.rank[other]
            cost = node_cost + graph.length[arc] * (1 + (link + 1) * noise % 1009 / 500)
            if is_member and order.penalty.shape[1]:
                cost += order.penalty[side, get_incoming_arc(graph, link, node)]
            if is_member and order.is_avoided[side, other] and blocks.link_entry[link] != other:
                cost += order.path_weight_bound
            if cost < (order.distance[other] if scratch.seen[other] == stamp else np.inf):
                scratch.seen[other], order.distance[other] = stamp, cost
                order.reached_by[other], order.max_height[other] = link, max_height
                size = push_heap(keys, nodes, size, cost, other)
    return -1, np.inf


@compile_inner_kernel
def _record_path(graph: Graph, order: NodeOrder, side: int, member: int, end: int) -> int:
    count, node = 0, end
    while node != member:
        node, count = node ^ graph.end_xor[order.reached_by[node]], count + 1
    node = end
    for position in range(count - 1, -1, -1):
        order.path[side, position] = order.reached_by[node]
        node ^= graph.end_xor[order.reached_by[node]]
    return count


@compile_inner_kernel
def _needs_path(order: NodeOrder, side: int, node: int) -> bool:
    return not (order.on_tree[side, node] if order.is_member[side, node] else order.has_predecessor[side, node])


@compile_inner_kernel
def _find_ear(
    graph: Graph, scratch: Scratch, blocks: Blocks, order: NodeOrder, member: int, first: int, noise: int
) -> tuple[int, int, float]:
    """Find the missing paths of ``member``, side ``first`` first. Return both sides' link counts and the cost."""
    first_count, second_count, cost, second_cost = ZERO, ZERO, 0.0, 0.0
    if _needs_path(order, first, member):
        first_count, cost = _find_path(graph, scratch, blocks, order, first, member, ZERO, noise)
    if first_count >= 0 and _needs_path(order, 1 - first, member):
        second_count, second_cost = _find_path(graph, scratch, blocks, order, 1 - first, member, first_count, noise)
    return (second_count, first_count, cost + second_cost) if first else (first_count, second_count, cost + second_cost)


@compile_inner_kernel
def _attach_member(graph: Graph, scratch: Scratch, blocks: Blocks, order: NodeOrder, member: int, noise: int) -> None:
    """Insert the cheapest ear through ``member``, if any, and add its paths to the trees of which it is a member."""
    ascending_count, descending_count, cost = _find_ear(graph, scratch, blocks, order, member, ZERO, noise)
    if _needs_path(order, ZERO, member) and _needs_path(order, ZERO + 1, member):
        ascending_count, descending_count, other_cost = _find_ear(
            graph, scratch, blocks, order, member, ZERO + 1, noise
        )
        if cost < other_cost:
            ascending_count, descending_count, _ = _find_ear(graph, scratch, blocks, order, member, ZERO, noise)
    if ascending_count < 0 or descending_count < 0:
        return
    order.ear_nodes[ascending_count] = member
    for side in range(2):
        node = member
        for position in range(descending_count if side else ascending_count):
            link = order.path[side, position]
            if order.is_member[side, member]:
                order.via[side, node], order.on_tree[side, node] = link, True
            node ^= graph.end_xor[link]
            order.ear_links[ascending_count + position if side else ascending_count - position - 1] = link
            order.ear_nodes[ascending_count + position + 1 if side else ascending_count - position - 1] = node
    insert_ear(scratch, blocks, order, ascending_count + descending_count)


@compile_inner_kernel
def _mark_path_avoided(graph: Graph, order: NodeOrder, side: int, node: int) -> None:
    while order.via[side, node] >= 0:
        order.is_avoided[1 - side, node] = True
        node ^= graph.end_xor[order.via[side, node]]


@compile_inner_kernel
def _attach_members(
    graph: Graph,
    scratch: Scratch,
    blocks: Blocks,
    order: NodeOrder,
    members: np.ndarray,
    exclusive_side: np.ndarray,
    noise: int,
) -> None:
    for side in range(2):
        for member in members:
            node = member if order.is_member[side, member] else -1
            while node >= 0:
                order.is_member[side, node], node = True, blocks.node_entry[node]
            if exclusive_side[member] == side:
                order.is_avoided[1 - side, member] = True
                _mark_path_avoided(graph, order, side, to_int64(member))
    for member in members:
        node = to_int64(member)
        while node >= 0:
            for side in range(2):
                if blocks.bridge[node] >= 0 and order.is_member[side, node]:
                    order.via[side, node], order.on_tree[side, node] = blocks.bridge[node], True
            if blocks.needs_rank[node] and (_needs_path(order, ZERO, node) or _needs_path(order, ZERO + 1, node)):
                _attach_member(graph, scratch, blocks, order, node, noise)
            node = to_int64(blocks.node_entry[node])
        if exclusive_side[member] >= 0:
            _mark_path_avoided(graph, order, to_int64(exclusive_side[member]), to_int64(member))


@compile_inner_kernel
def _assign_arcs(graph: Graph, blocks: Blocks, order: NodeOrder) -> bool:
    """Fill ``order.allowed``. Return False if some node has no incoming arc for one of the sides."""
    for link in range(len(graph.weight)):
        entry, low = to_int64(blocks.link_entry[link]), to_int64(graph.end[link])
        high = low ^ graph.end_xor[link]
        if entry == UNREACHABLE:
            continue
        if entry in (low, high):
            node = entry ^ graph.end_xor[link]
            if order.owner[link] < 0:
                order.owner[link] = order.has_predecessor[0, node] and (
                    not order.has_predecessor[1, node] or next_random(order) < 0.5
                )
            for side in range(2):
                if order.owner[link] == side or blocks.bridge[node] == link:
                    order.allowed[side, get_incoming_arc(graph, link, node)] = order.has_predecessor[side, node] = True
        else:
            if order.rank[low] > order.rank[high]:
                low, high = high, low
            order.allowed[0, get_incoming_arc(graph, link, high)] = order.has_predecessor[0, high] = True
            order.allowed[1, get_incoming_arc(graph, link, low)] = order.has_predecessor[1, low] = True
    for node in range(len(order.rank)):
        if blocks.needs_rank[node] and not (
            order.has_rank[node] and order.has_predecessor[0, node] and order.has_predecessor[1, node]
        ):
            return False
    return True


@compile_kernel
def build_order(
    graph: Graph,
    scratch: Scratch,
    blocks: Blocks,
    order: NodeOrder,
    members: np.ndarray,
    exclusive_side: np.ndarray,
    noise: int,
) -> bool:
    """Complete ``order`` from its ``via``, ``rank`` and ``is_member``. Return False if no valid order was found.

    Ears are inserted in the order of ``members``. ``exclusive_side`` is a node's only side, or -1; such members avoid
    the other side's paths. A non-zero ``noise`` seeds a perturbation of the weights.
    """
    if not _load_trees(graph, blocks, order):
        return False
    for _ in range(_SHUFFLE_COUNT):
        normalize_ranks(scratch, blocks, order)
        _shuffle_ranks(graph, blocks, order)
    _attach_members(graph, scratch, blocks, order, members, exclusive_side, noise)
    rank_remaining_nodes(graph, scratch, blocks, order)
    return _assign_arcs(graph, blocks, order)
