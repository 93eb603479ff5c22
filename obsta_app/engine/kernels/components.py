"""The neighbourhood move of obsta+'s search: cut links out of a tree, then reconnect the components at lower cost.

Cutting one link exchanges a key path. Cutting around a node eliminates a key vertex. Cutting around several neighbours
allows new branch nodes.
"""

import numpy as np

from obsta_app.engine.kernels.arrays import (
    ZERO,
    Graph,
    Scratch,
    SlotAccounting,
    Workspace,
    compile_inner_kernel,
    get_incoming_arc,
    next_stamp,
    to_int64,
)
from obsta_app.engine.kernels.paths import pop_heap, push_heap

# Indices into ``Workspace.counters``.
SIZE, POSITION_COUNT, COMPONENT_COUNT, LINK_COUNT, STEP_COUNT, RNG_STATE = range(6)


@compile_inner_kernel
def next_random(state: Workspace, limit: int) -> int:
    """Return a platform-independent pseudo-random integer below ``limit`` (Park and Miller's generator)."""
    state.counters[RNG_STATE] = state.counters[RNG_STATE] * 48271 % 2147483647
    return state.counters[RNG_STATE] % limit


@compile_inner_kernel
def get_lifetime(state: Workspace, member_count: int) -> float:
    """Return the number of slots for which a link with ``member_count`` downstream members is charged."""
    return state.lifetimes[min(member_count, len(state.lifetimes) - 1)]


@compile_inner_kernel
def split_tree(graph: Graph, state: Workspace, branch_cost: float) -> float:
    """Remove the links marked in ``is_cut``, and those that then lead to no terminal. Return the removed cost."""
    size = state.counters[SIZE]
    parent, subtree_terminals, component_terminals, is_cut, component = (
        state.parent,
        state.subtree_terminals,
        state.component_terminals,
        state.is_cut,
        state.component,
    )
    for position in range(size):
        subtree_terminals[position], state.degree[position] = state.is_terminal[position], state.old_degree[position]
    for position in range(size - 1, 0, -1):
        if not is_cut[position]:
            subtree_terminals[parent[position]] += subtree_terminals[position]
    saved_cost, component_count, link_count = 0.0, 0, 0
    for position in range(size):
        if position == 0 or is_cut[position]:
            component_terminals[position], component[position] = (
                subtree_terminals[position],
                component_count if subtree_terminals[position] else -1,
            )
            if subtree_terminals[position]:
                state.component_size[component_count], state.component_reroutes[component_count] = (
                    1,
                    position > 0 and state.serves_staying[position],
                )
                state.component_members[component_count] = subtree_terminals[position]
                component_count += 1
        else:
            component_terminals[position], component[position] = (
                component_terminals[parent[position]],
                component[parent[position]],
            )
        if position and not is_cut[position] and 0 < subtree_terminals[position] < component_terminals[position]:
            state.trial_links[link_count] = state.link[position]
            state.component_size[component[position]] += 1
            link_count += 1
        elif position:
            saved_cost += state.cost[position]
            for end in (position, np.int64(parent[position])):
                state.degree[end] -= 1
                if end and state.degree[end] == 2:
                    saved_cost += branch_cost * graph.branch_weight[state.node[end]]
    for position in range(size):
        is_cut[position] = False
        if state.degree[position] == 0 and not state.is_terminal[position]:
            component[position] = -1
    for position in range(size - 1, -1, -1):
        if component[position] >= 0:
            state.component_root[component[position]] = position
    state.counters[POSITION_COUNT], state.counters[COMPONENT_COUNT], state.counters[LINK_COUNT] = (
        size,
        component_count,
        link_count,
    )
    state.counters[STEP_COUNT] += size
    return saved_cost


@compile_inner_kernel
def assign_component(state: Workspace, node: int, component: int) -> int:
    """Add the unassigned ``node`` to ``component``, and return its position."""
    position = state.position[node]
    if not (0 <= position < state.counters[POSITION_COUNT] and state.node[position] == node):
        position = state.counters[POSITION_COUNT]
        state.counters[POSITION_COUNT] += 1
        state.position[node], state.node[position] = position, node
    state.component[position], state.degree[position] = component, 0
    return position


@compile_inner_kernel
def get_component(state: Workspace, node: int) -> int:
    position = state.position[node]
    return (
        state.component[position]
        if 0 <= position < state.counters[POSITION_COUNT] and state.node[position] == node
        else -1
    )


@compile_inner_kernel
def _get_branch_cost(graph: Graph, state: Workspace, position: int, branch_cost: float) -> float:
    """Return the branch cost that one more link at ``position`` adds. The root is always a branch node, so adds 0."""
    return branch_cost * graph.branch_weight[state.node[position]] if position and state.degree[position] == 2 else 0.0


@compile_inner_kernel
def _find_path(
    graph: Graph,
    scratch: Scratch,
    accounting: SlotAccounting,
    state: Workspace,
    component: int,
    branch_cost: float,
    lifetime: float,
    beta: float,
    limit: float,
    noise: int,
) -> tuple[int, float]:
    """Run Dijkstra from ``component`` to any other. Return the cheapest node, or -1 if over ``limit``, and the cost."""
    keys, nodes, stamp = scratch.heap_key, scratch.heap_node, next_stamp(scratch)
    size = steps = ZERO
    has_penalties, has_max_stretch = len(accounting.penalty) > 0, len(accounting.max_path_weight) > 0
    # The stream flows out of the root's component, and is assumed to flow into any other.
    is_downstream = component == state.component[0]
    for position in range(state.counters[POSITION_COUNT]):
        # Entering a component below its root would reverse some of its links.
        if state.component[position] == component and (
            position == state.component_root[component] or not accounting.is_directed
        ):
            node = state.node[position]
            scratch.seen[node], state.reached_by[node] = stamp, -1
            state.path_weight[node] = state.excess[position]
            state.distance[node] = _get_branch_cost(graph, state, position, branch_cost)
            size = push_heap(keys, nodes, size, state.distance[node], node)
    new_rate, old_rate = lifetime + beta, max(lifetime - beta, 0.0)
    min_rate = old_rate * (0.7 if noise else 1.0)
    target = -1
    while size and keys[0] < limit:
        node_cost, node = keys[0], nodes[0]
        size = pop_heap(keys, nodes, size)
        if node_cost > state.distance[node]:
            continue
        for arc in range(graph.start[node], graph.start[node + 1]):
            if node_cost + min_rate * graph.length[arc] >= limit:
                break
            steps += 1
            link, other = graph.link[arc], graph.neighbour[arc]
            cost = graph.length[arc] * (old_rate if state.was_used[link] else new_rate)
            if noise:
                cost *= 0.7 + ((link + 1) * noise % 1009) * (0.5 / 1009)
            cost += node_cost
            if has_penalties:
                cost += lifetime * accounting.penalty[get_incoming_arc(graph, link, other if is_downstream else node)]
            if cost >= limit or (scratch.seen[other] == stamp and cost >= state.distance[other]):
                continue
            other_component = get_component(state, other)
            if other_component == component:
                continue
            if has_max_stretch:
                path_weight = state.path_weight[node] + graph.length[arc]
                if (
                    path_weight
                    + (accounting.distance[other] if other_component < 0 else state.depth[state.position[other]])
                    > 0
                ):
                    continue
                state.path_weight[other] = path_weight
            scratch.seen[other], state.distance[other], state.reached_by[other] = stamp, cost, link
            if other_component < 0:
                size = push_heap(keys, nodes, size, cost, other)
                steps += 4
            else:
                cost += _get_branch_cost(graph, state, state.position[other], branch_cost)
                if cost < limit:
                    target, limit = other, cost
    state.counters[STEP_COUNT] += 2 * steps + state.counters[POSITION_COUNT] // 2
    return target, limit


@compile_inner_kernel
def reconnect_components(
    graph: Graph,
    scratch: Scratch,
    accounting: SlotAccounting,
    state: Workspace,
    lifetime: float,
    limit: float,
    noise: int,
) -> bool:
    """Connect the components, smallest first, for less than ``limit``. A non-zero ``noise`` perturbs link costs."""
    component_count = state.counters[COMPONENT_COUNT]
    # With ``max_stretch`` or directed links, a path can only be evaluated from the members' side.
    from_members = len(accounting.max_path_weight) > 0 or accounting.is_directed
    for _ in range(component_count - 1):
        component, min_rank = -1, np.inf
        for other in range(component_count):
            rank = state.component_size[other] + (next_random(state, 4) if noise else 0)
            if state.component_size[other] and rank < min_rank and not (from_members and other == state.component[0]):
                component, min_rank = other, rank
        reroutes = state.component_reroutes[component]
        member_count = to_int64(state.component_members[component])
        if component == state.component[0]:
            member_count = ZERO
            for other in range(component_count):
                reroutes |= state.component_reroutes[other]
                if other != component and state.component_size[other]:
                    member_count += state.component_members[other]
        beta = accounting.beta if reroutes else 0.0
        node, cost = _find_path(
            graph,
            scratch,
            accounting,
            state,
            component,
            lifetime * accounting.alpha,
            get_lifetime(state, member_count),
            beta,
            limit,
            noise,
        )
        if node < 0:
            return False
        limit -= cost
        target = get_component(state, node)
        depth = state.depth[state.position[node]]
        while state.reached_by[node] >= 0:
            link = state.reached_by[node]
            state.trial_links[state.counters[LINK_COUNT]] = link
            state.counters[LINK_COUNT] += 1
            state.degree[state.position[node]] += 1
            node ^= graph.end_xor[link]
            depth += graph.weight[link]
            if get_component(state, node) < 0:
                position = assign_component(state, node, target)
                state.depth[position], state.excess[position] = depth, -np.inf
                state.component_size[target] += 1
            state.degree[state.position[node]] += 1
        for position in range(state.counters[POSITION_COUNT]):
            if state.component[position] == component:
                state.component[position] = target
        state.component_size[target] += state.component_size[component]
        state.component_members[target] += state.component_members[component]
        state.component_reroutes[target] |= state.component_reroutes[component]
        state.component_size[component] = 0
    return True


@compile_inner_kernel
def orient_links(graph: Graph, state: Workspace, root: int) -> None:
    """Root ``trial_links`` into ``state.via`` by removing leaves, whose XOR of incident links is their last link."""
    for position in range(state.counters[POSITION_COUNT]):
        state.incident[state.node[position]] = 0
    for index in range(state.counters[LINK_COUNT]):
        link = state.trial_links[index]
        state.incident[graph.end[link]] ^= link
        state.incident[graph.end[link] ^ graph.end_xor[link]] ^= link
    for position in range(state.counters[POSITION_COUNT]):
        node = state.node[position]
        while node != root and state.degree[state.position[node]] == 1:
            link = state.via[node] = state.incident[node]
            state.degree[state.position[node]] = 0
            node ^= graph.end_xor[link]
            state.degree[state.position[node]] -= 1
            state.incident[node] ^= link
    state.counters[STEP_COUNT] += 4 * state.counters[POSITION_COUNT]
