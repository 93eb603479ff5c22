"""obsta+'s local search. It minimizes the cost of holding a tree for the next slots, plus β·rc.

A link's weight and penalty are charged for its *lifetime*, a number of slots that grows with its downstream members.
Branch nodes are charged for the ``lifetime`` of a typical link.

The search never violates ``max_stretch``, and keeps a sufficient deposit sufficient unless the tree has penalties.
"""

import numpy as np

from obsta_app.engine.kernels.arrays import (
    ZERO,
    Graph,
    Scratch,
    SlotAccounting,
    Workspace,
    compile_inner_kernel,
    compile_kernel,
    get_incoming_arc,
    next_stamp,
)
from obsta_app.engine.kernels.components import (
    COMPONENT_COUNT,
    POSITION_COUNT,
    RNG_STATE,
    SIZE,
    STEP_COUNT,
    assign_component,
    get_component,
    get_lifetime,
    next_random,
    orient_links,
    reconnect_components,
    split_tree,
)
from obsta_app.engine.kernels.costs import compute_costs, evaluate_deposit
from obsta_app.engine.kernels.paths import collect_nodes, pop_heap, push_heap
from obsta_app.engine.kernels.stretch import compute_stretch_limits, is_within_stretch

# A change must gain this fraction of the objective, or rounding errors could make a tree oscillate.
MIN_RELATIVE_GAIN = 1e-10
MAX_CUT_SIZE = 6

_FLOAT_FIELDS = ("cost", "distance", "depth", "excess", "second_excess", "path_weight")
_BOOLEAN_FIELDS = ("is_terminal", "serves_staying", "is_cut", "component_reroutes")


def create_workspace(graph: Graph, seed: int, lifetimes: np.ndarray) -> Workspace:
    node_count = len(graph.branch_weight)
    fields: dict[str, np.ndarray] = {
        "counters": np.zeros(RNG_STATE + 1, np.int64),
        "position": np.full(node_count, -1, np.int32),
        "was_used": np.zeros(len(graph.weight), np.bool_),
        "lifetimes": lifetimes,
        "all_members": np.ones(node_count, np.bool_),
        **{name: np.empty(node_count, np.float64) for name in _FLOAT_FIELDS},
        **{name: np.zeros(node_count, np.bool_) for name in _BOOLEAN_FIELDS},
    }
    fields["counters"][RNG_STATE] = 1 + seed * 7919 % 2147483646
    return Workspace(
        *(fields[name] if name in fields else np.empty(node_count, np.int32) for name in Workspace._fields)
    )


@compile_inner_kernel
def _get_holding_cost(
    graph: Graph, current: SlotAccounting, state: Workspace, link: int, node: int, member_count: int
) -> float:
    """Return the cost of holding ``link`` into ``node`` for ``member_count`` downstream members."""
    penalty = current.penalty[get_incoming_arc(graph, link, node)] if len(current.penalty) else 0.0
    return (graph.weight[link] + penalty) * get_lifetime(state, member_count)


@compile_inner_kernel
def _load_tree(
    graph: Graph, scratch: Scratch, current: SlotAccounting, state: Workspace, via: np.ndarray, members: np.ndarray
) -> None:
    """Load the subtree of ``via`` that spans ``members`` into ``state`` as the current tree."""
    size = state.counters[SIZE] = state.counters[POSITION_COUNT] = collect_nodes(
        graph, scratch, via, current.root, members
    )
    for position in range(size):
        node = scratch.node_list[position]
        state.node[position], state.position[node], state.component[position] = node, position, 0
        state.is_terminal[position], state.serves_staying[position], state.old_degree[position] = (
            position == 0,
            False,
            position > 0,
        )
        state.member_count[position] = 0
        if position:
            state.link[position] = via[node]
            state.parent[position] = state.position[node ^ graph.end_xor[via[node]]]
            state.old_degree[state.parent[position]] += 1
    for index in range(len(current.members)):
        if get_component(state, current.members[index]) == 0:
            position = state.position[current.members[index]]
            state.is_terminal[position], state.serves_staying[position] = True, current.is_staying[index]
            state.member_count[position] = 1
    for position in range(size - 1, 0, -1):
        link = state.link[position]
        state.member_count[state.parent[position]] += state.member_count[position]
        cost = _get_holding_cost(graph, current, state, link, state.node[position], state.member_count[position])
        if state.serves_staying[position]:
            state.serves_staying[state.parent[position]] = True
            rerouting = current.beta * graph.weight[link]
            cost = max(cost - rerouting, 0.0) if state.was_used[link] else cost + rerouting
        state.cost[position] = cost


@compile_inner_kernel
def _sum_penalties(graph: Graph, scratch: Scratch, current: SlotAccounting, state: Workspace) -> float:
    total = 0.0
    for position in range(
        1, collect_nodes(graph, scratch, state.via, current.root, current.members) if len(current.penalty) else 0
    ):
        total += current.penalty[
            get_incoming_arc(graph, state.via[scratch.node_list[position]], scratch.node_list[position])
        ]
    return total


@compile_inner_kernel
def _compute_objective(
    graph: Graph, scratch: Scratch, current: SlotAccounting, state: Workspace, lifetime: float
) -> float:
    _, branches, rerouted, _ = compute_costs(
        graph, scratch, current, state.via, state.all_members[: len(current.members)]
    )
    size = collect_nodes(graph, scratch, state.via, current.root, current.members)
    member_count = scratch.children
    for position in range(size):
        member_count[scratch.node_list[position]] = 0
    for index in range(len(current.members)):
        member_count[current.members[index]] = 1
    objective = lifetime * current.alpha * branches + current.beta * rerouted
    for position in range(size - 1, 0, -1):
        node = scratch.node_list[position]
        objective += _get_holding_cost(graph, current, state, state.via[node], node, member_count[node])
        member_count[node ^ graph.end_xor[state.via[node]]] += member_count[node]
    return objective


@compile_inner_kernel
def _is_sufficient(graph: Graph, scratch: Scratch, accounting: SlotAccounting, state: Workspace) -> bool:
    return evaluate_deposit(graph, scratch, accounting, state.via, state.all_members[: len(accounting.members)])[1]


@compile_kernel
def attach_joiners(graph: Graph, scratch: Scratch, current: SlotAccounting, state: Workspace, lifetime: float) -> bool:
    """Store the pruned old tree with the joiners attached in ``state.via``. Return False if no valid tree is found."""
    staying_count = 0
    for index in range(len(current.members)):
        if current.is_staying[index]:
            state.trial_links[staying_count] = current.members[index]
            staying_count += 1
    _load_tree(graph, scratch, current, state, current.old_via, state.trial_links[:staying_count])
    for position in range(1, state.counters[SIZE]):
        state.was_used[state.link[position]] = True
    split_tree(graph, state, lifetime * current.alpha)
    if len(current.max_path_weight):
        compute_stretch_limits(graph, current, state, state.counters[SIZE])
    for index in range(len(current.members)):
        if get_component(state, current.members[index]) < 0:
            component = state.counters[COMPONENT_COUNT]
            state.counters[COMPONENT_COUNT] += 1
            position = assign_component(state, current.members[index], component)
            if len(current.max_path_weight):
                state.depth[position], state.excess[position] = (
                    current.distance[current.members[index]],
                    -current.max_path_weight[index],
                )
            state.component_size[component], state.component_reroutes[component], state.component_root[component] = (
                1,
                False,
                position,
            )
            state.component_members[component] = 1
    if not reconnect_components(graph, scratch, current, state, lifetime, np.inf, ZERO):
        return False
    orient_links(graph, state, current.root)
    return is_within_stretch(graph, scratch, current, state)


@compile_inner_kernel
def _cut_incident_links(state: Workspace, centre: int) -> None:
    state.is_cut[centre] = centre > 0
    for position in range(centre + 1, state.counters[SIZE]):
        if state.parent[position] == centre:
            state.is_cut[position] = True


@compile_inner_kernel
def _cut_neighbourhood(graph: Graph, scratch: Scratch, state: Workspace, origin: int, count: int) -> None:
    """Cut around the ``count`` tree nodes nearest to the node ``origin``."""
    keys, nodes, stamp = scratch.heap_key, scratch.heap_node, next_stamp(scratch)
    keys[0], nodes[0], size = 0.0, origin, 1
    while size and count:
        node_distance, node = keys[0], nodes[0]
        size = pop_heap(keys, nodes, size)
        if scratch.seen[node] == stamp:
            continue
        scratch.seen[node] = stamp
        position = state.position[node]
        if (
            0 <= position < state.counters[SIZE]
            and state.node[position] == node
            and (state.is_terminal[position] or state.old_degree[position] > 2)
        ):
            # Cutting all links of a high-degree node is slow and seldom helps, so only its parent link is cut.
            if state.old_degree[position] > MAX_CUT_SIZE:
                state.is_cut[position] = position > 0
            else:
                _cut_incident_links(state, position)
            count -= 1
        for arc in range(graph.start[node], min(graph.start[node + 1], graph.start[node] + 2 * MAX_CUT_SIZE)):
            if scratch.seen[graph.neighbour[arc]] != stamp:
                size = push_heap(keys, nodes, size, node_distance + graph.length[arc], graph.neighbour[arc])
                state.counters[STEP_COUNT] += 8


@compile_inner_kernel
def _try_reconnect(
    graph: Graph, scratch: Scratch, accounting: SlotAccounting, current: SlotAccounting, state: Workspace,
    lifetime: float, best: float, noise: int, require_sufficient: bool,
) -> float:  # fmt: skip
    """Reconnect the tree after the marked cuts, and keep the result if it is below ``best``. Return the objective."""
    saved_cost = split_tree(graph, state, lifetime * current.alpha)
    if len(current.max_path_weight):
        compute_stretch_limits(graph, current, state, state.counters[SIZE])
    if reconnect_components(graph, scratch, current, state, lifetime, saved_cost - MIN_RELATIVE_GAIN * best, noise):
        orient_links(graph, state, current.root)
        objective = _compute_objective(graph, scratch, current, state, lifetime)
        is_better = objective < best * (1 - MIN_RELATIVE_GAIN) and is_within_stretch(graph, scratch, current, state)
        if is_better and (not require_sufficient or _is_sufficient(graph, scratch, accounting, state)):
            _load_tree(graph, scratch, current, state, state.via, current.members)
            return objective
    return best


@compile_inner_kernel
def _run_local_search(
    graph: Graph, scratch: Scratch, accounting: SlotAccounting, current: SlotAccounting, state: Workspace,
    lifetime: float, trials: int, max_steps: int, require_sufficient: bool,
) -> None:  # fmt: skip
    """Improve ``state.via``: descend to a local optimum, run ``trials`` random rebuilds, and descend again."""
    best = _compute_objective(graph, scratch, current, state, lifetime)
    _load_tree(graph, scratch, current, state, state.via, current.members)
    stop = state.counters[STEP_COUNT] + max_steps
    move, failure_count, last_sweep_best = next_random(state, 2 * state.counters[SIZE]), 0, best
    while state.counters[STEP_COUNT] < stop:
        size, noise = state.counters[SIZE], ZERO
        if failure_count < 2 * size:
            move, failure_count = (move + 1) % (2 * size), failure_count + 1
            position = move >> 1
            if move & 1 and 2 < state.old_degree[position] <= MAX_CUT_SIZE:
                _cut_incident_links(state, position)
            elif not move & 1 and position and (state.is_terminal[position] or state.old_degree[position] > 2):
                state.is_cut[position] = True
            else:
                continue
        elif trials:
            trials -= 1
            noise = 1 + next_random(state, 1 << 20)
            _cut_neighbourhood(
                graph, scratch, state, state.node[next_random(state, size)], 1 + next_random(state, MAX_CUT_SIZE)
            )
        elif best < last_sweep_best:
            failure_count, last_sweep_best = 0, best
            continue
        else:
            break
        objective = _try_reconnect(
            graph, scratch, accounting, current, state, lifetime, best, noise, require_sufficient
        )
        if objective < best and not noise:
            failure_count, last_sweep_best = 0, objective
        best = objective
    for position in range(1, state.counters[SIZE]):
        state.via[state.node[position]] = state.link[position]


@compile_kernel
def improve_tree(
    graph: Graph,
    scratch: Scratch,
    accounting: SlotAccounting,
    current: SlotAccounting,
    state: Workspace,
    lifetime: float,
    trials: int,
    max_steps: int,
) -> bool:
    """Improve ``state.via``, and return whether it is sufficient. It is if it started sufficient and without penalty.

    Sufficiency is evaluated against ``accounting``, and rerouting against ``current``.
    """
    require_sufficient = _sum_penalties(graph, scratch, current, state) == 0 and _is_sufficient(
        graph, scratch, accounting, state
    )
    _run_local_search(graph, scratch, accounting, current, state, lifetime, trials, max_steps, require_sufficient)
    return _is_sufficient(graph, scratch, accounting, state)
