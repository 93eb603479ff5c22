"""OBSTA's candidate trees: generation, patching and final selection.

Candidates share a prefix, so one tree is extended and truncated. Its nodes are ``nodes[:size]``.
"""

from typing import NamedTuple

import numpy as np

from obsta_app.engine.kernels.arrays import ZERO, Graph, Scratch, SlotAccounting, compile_inner_kernel, compile_kernel
from obsta_app.engine.kernels.costs import RELATIVE_TOLERANCE, compute_potential_rerouting, evaluate_deposit
from obsta_app.engine.kernels.paths import reverse_range


class Workspace(NamedTuple):
    """The state of OBSTA's candidate search in one slot."""

    # Shortest paths from each member, and the distances between members.
    row: np.ndarray
    distance: np.ndarray
    shortest_via: np.ndarray
    member_distance: np.ndarray
    # The candidate, and the best one so far.
    via: np.ndarray
    nodes: np.ndarray
    best_via: np.ndarray
    # Per member: on the sprouted part; on the candidate; size of the candidate before it was grafted.
    is_sprouted: np.ndarray
    is_included: np.ndarray
    size_before: np.ndarray
    # Per member: the nearest node of the sprouted part and of the reference tree.
    nearest_sprouted: np.ndarray
    nearest_reference: np.ndarray
    # The members not on the candidate, each with its attachment node and the distance to that node.
    remaining: np.ndarray
    anchor: np.ndarray
    anchor_distance: np.ndarray


def create_workspace(
    accounting: SlotAccounting, rows: np.ndarray, distance: np.ndarray, shortest_via: np.ndarray
) -> Workspace:
    node_count, member_count = len(accounting.old_via), len(accounting.members)
    return Workspace(
        row=rows,
        distance=distance,
        shortest_via=shortest_via,
        member_distance=np.ascontiguousarray(distance[np.ix_(rows, accounting.members)]),
        via=np.full(node_count, -1, np.int32),
        nodes=np.empty(node_count, np.int32),
        best_via=np.empty(node_count, np.int32),
        is_sprouted=np.zeros(member_count, np.bool_),
        is_included=np.zeros(member_count, np.bool_),
        size_before=np.empty(member_count, np.int32),
        nearest_sprouted=np.full(member_count, accounting.root, np.int32),
        nearest_reference=np.full(member_count, accounting.root, np.int32),
        remaining=np.empty(member_count, np.int32),
        anchor=np.empty(member_count, np.int32),
        anchor_distance=np.empty(member_count, np.float64),
    )


@compile_inner_kernel
def graft(
    graph: Graph, accounting: SlotAccounting, state: Workspace, size: int, member_index: int, source_via: np.ndarray
) -> int:
    """⊕: add a member's path in ``source_via``, up to the first node of the candidate. Return the new ``size``."""
    node, first = accounting.members[member_index], size
    while node != accounting.root and state.via[node] < 0:
        state.via[node], state.nodes[size] = source_via[node], node
        size += 1
        node ^= graph.end_xor[source_via[node]]
    reverse_range(state.nodes, first, size)
    return size


@compile_inner_kernel
def _truncate_candidate(state: Workspace, size: int, new_size: int) -> int:
    for index in range(new_size, size):
        state.via[state.nodes[index]] = -1
    return new_size


@compile_inner_kernel
def _find_nearest(state: Workspace, member_index: int, nearest: int, first: int, stop: int) -> int:
    """Return the node of ``nearest`` and ``nodes[first:stop]`` nearest to a member; on a tie, the earliest added."""
    row = state.row[member_index]
    distance = state.distance[row, nearest]
    for index in range(first, stop):
        if state.distance[row, state.nodes[index]] < distance:
            nearest = state.nodes[index]
            distance = state.distance[row, nearest]
    return nearest


@compile_inner_kernel
def sprout(graph: Graph, accounting: SlotAccounting, state: Workspace, size: int, member_index: int) -> int:
    """⊗: turn candidate l into candidate l + 1 by adding a staying member's old path."""
    new_size = graft(graph, accounting, state, size, member_index, accounting.old_via)
    state.is_sprouted[member_index] = True
    for other in range(len(state.is_sprouted)):
        if not state.is_sprouted[other]:
            state.nearest_sprouted[other] = _find_nearest(state, other, state.nearest_sprouted[other], size, new_size)
    return new_size


@compile_inner_kernel
def graft_stable(
    graph: Graph, scratch: Scratch, accounting: SlotAccounting, state: Workspace, size: int, stable: np.ndarray
) -> int:
    """Graft from the reference tree the longest prefix of ``stable`` that leaves a sufficient deposit."""
    for member_index in range(len(state.is_included)):
        state.is_included[member_index] = state.is_sprouted[member_index]
    for rank in range(len(stable)):
        member_index = stable[rank]
        state.size_before[member_index], state.is_included[member_index] = size, True
        size = graft(graph, accounting, state, size, member_index, accounting.shortest_via)
    for rank in range(len(stable) - 1, -1, -1):
        member_index = stable[rank]
        if not state.is_sprouted[member_index]:
            if evaluate_deposit(graph, scratch, accounting, state.via, state.is_included)[1]:
                break
            size = _truncate_candidate(state, size, state.size_before[member_index])
            state.is_included[member_index] = False
    return size


@compile_inner_kernel
def contract(state: Workspace, sprouted_size: int, size: int) -> int:
    """Contract the candidate to one node: fill ``remaining`` with the other members, and return their count."""
    count = 0
    for member_index in range(len(state.is_included)):
        if state.is_included[member_index]:
            continue
        row, anchor, reference = (
            state.row[member_index],
            state.nearest_sprouted[member_index],
            state.nearest_reference[member_index],
        )
        # Grafted nodes all lie on the reference tree, so checking its nearest node usually avoids the scan.
        if state.distance[row, reference] < state.distance[row, anchor]:
            anchor = (
                reference
                if state.via[reference] >= 0
                else _find_nearest(state, member_index, anchor, sprouted_size, size)
            )
        state.remaining[count], state.anchor[count], state.anchor_distance[count] = (
            member_index,
            anchor,
            state.distance[row, anchor],
        )
        count += 1
    return count


@compile_inner_kernel
def _add_path(
    graph: Graph, scratch: Scratch, accounting: SlotAccounting, state: Workspace, size: int, member_index: int, end: int
) -> int:
    """Expand the spanning tree's edge from a member to ``end`` into a path that stops at the first tree node."""
    row, member = state.row[member_index], accounting.members[member_index]
    node, count = end, 0
    while node != member:
        if node == accounting.root or state.via[node] >= 0:
            count = 0
        scratch.node_list[count] = state.shortest_via[row, node]
        node ^= graph.end_xor[scratch.node_list[count]]
        count += 1
    for index in range(count - 1, -1, -1):
        if node == accounting.root or state.via[node] >= 0:
            break
        state.via[node], state.nodes[size] = scratch.node_list[index], node
        size += 1
        node ^= graph.end_xor[scratch.node_list[index]]
    return size


@compile_inner_kernel
def span_remaining(
    graph: Graph, scratch: Scratch, accounting: SlotAccounting, state: Workspace, size: int, count: int
) -> int:
    """Attach the remaining members along a minimum spanning tree of the contracted graph (Prim's algorithm)."""
    remaining, anchor, distance = state.remaining, state.anchor, state.anchor_distance
    nearest = 0
    for index in range(count):
        if distance[index] < distance[nearest]:
            nearest = index
    while count:
        member_index = remaining[nearest]
        size = _add_path(graph, scratch, accounting, state, size, member_index, anchor[nearest])
        state.is_included[member_index] = True
        count -= 1
        remaining[nearest], anchor[nearest], distance[nearest] = remaining[count], anchor[count], distance[count]
        min_distance = np.inf
        for index in range(count):
            if state.member_distance[member_index, remaining[index]] < distance[index]:
                distance[index], anchor[index] = (
                    state.member_distance[member_index, remaining[index]],
                    accounting.members[member_index],
                )
            if distance[index] < min_distance:
                nearest, min_distance = index, distance[index]
    return size


@compile_kernel
def select_candidate(
    graph: Graph,
    scratch: Scratch,
    accounting: SlotAccounting,
    state: Workspace,
    staying: np.ndarray,
    stable: np.ndarray,
    gamma: float,
) -> None:
    """Store in ``state.best_via`` the sufficient candidate with the highest γ·dep + (1 - γ)·β·prc."""
    size = sprouted_size = ZERO
    for rank in range(len(stable)):
        size = graft(graph, accounting, state, size, stable[rank], accounting.shortest_via)
    for member_index in range(len(state.is_included)):
        state.nearest_reference[member_index] = _find_nearest(state, member_index, accounting.root, sprouted_size, size)
    _truncate_candidate(state, size, sprouted_size)

    best_score = -np.inf
    for level in range(len(staying) + 1):
        if level:
            sprouted_size = sprout(graph, accounting, state, sprouted_size, staying[level - 1])
        patched_size = graft_stable(graph, scratch, accounting, state, sprouted_size, stable)
        size = span_remaining(
            graph, scratch, accounting, state, patched_size, contract(state, sprouted_size, patched_size)
        )
        deposit, is_sufficient = evaluate_deposit(graph, scratch, accounting, state.via, state.is_included)
        if not is_sufficient:
            size = _truncate_candidate(state, size, patched_size)
            for member_index in range(len(state.is_included)):
                size = graft(graph, accounting, state, size, member_index, accounting.shortest_via)
            deposit, is_sufficient = evaluate_deposit(graph, scratch, accounting, state.via, state.is_included)
        # Level 0 has fallen back to the shortest-path tree if necessary, which Lemma 1 proves sufficient.
        if is_sufficient or level == 0:
            score = gamma * deposit
            if gamma < 1:
                score += (
                    (1 - gamma)
                    * accounting.beta
                    * compute_potential_rerouting(graph, scratch, accounting, state.via, state.is_included)
                )
            # A tie goes to the later candidate, which keeps more of the old tree.
            if score >= best_score - RELATIVE_TOLERANCE * abs(score):
                best_score = score
                for index in range(size):
                    state.best_via[state.nodes[index]] = state.via[state.nodes[index]]
        _truncate_candidate(state, size, sprouted_size)
