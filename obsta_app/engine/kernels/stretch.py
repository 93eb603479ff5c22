"""Enforces ``max_stretch`` in obsta+'s search, through each member's ``SlotAccounting.max_path_weight``."""

import numpy as np

from obsta_app.engine.kernels.arrays import Graph, Scratch, SlotAccounting, Workspace, compile_inner_kernel
from obsta_app.engine.kernels.paths import collect_nodes


@compile_inner_kernel
def is_within_stretch(graph: Graph, scratch: Scratch, accounting: SlotAccounting, state: Workspace) -> bool:
    """Return whether every member's path in ``state.via`` is within its ``max_path_weight``."""
    if len(accounting.max_path_weight) == 0:
        return True
    state.path_weight[accounting.root] = 0.0
    for position in range(1, collect_nodes(graph, scratch, state.via, accounting.root, accounting.members)):
        node = scratch.node_list[position]
        link = state.via[node]
        state.path_weight[node] = state.path_weight[node ^ graph.end_xor[link]] + graph.weight[link]
    for index in range(len(accounting.members)):
        if state.path_weight[accounting.members[index]] > accounting.max_path_weight[index]:
            return False
    return True


@compile_inner_kernel
def compute_stretch_limits(graph: Graph, accounting: SlotAccounting, state: Workspace, size: int) -> None:
    """Compute ``depth`` and ``excess`` for a tree that was just split, so that a search can reject long paths.

    ``depth`` is a node's path weight from the root, or a lower bound on it outside the root's component. A component
    entered at a node satisfies ``max_stretch`` if the entering path's weight plus ``excess`` is not positive.
    """
    parent, component, excess, second_excess = state.parent, state.component, state.excess, state.second_excess
    for position in range(size):
        excess[position] = second_excess[position] = -np.inf
        state.depth[position] = accounting.distance[state.node[position]]
        if position and component[position] == 0:
            state.depth[position] = state.depth[parent[position]] + graph.weight[state.link[position]]
    for index in range(len(accounting.members)):
        position = state.position[accounting.members[index]]
        if 0 <= position < size and state.node[position] == accounting.members[index]:
            excess[position] = -accounting.max_path_weight[index]
    for position in range(size - 1, 0, -1):
        if component[position] > 0 and component[position] == component[parent[position]]:
            _record_excess(state, parent[position], excess[position] + graph.weight[state.link[position]])
    for position in range(1, size):
        if component[position] > 0 and component[position] == component[parent[position]]:
            weight = graph.weight[state.link[position]]
            parent_excess = (
                second_excess[parent[position]]
                if excess[parent[position]] == excess[position] + weight
                else excess[parent[position]]
            )
            _record_excess(state, position, parent_excess + weight)


@compile_inner_kernel
def _record_excess(state: Workspace, position: int, excess: float) -> None:
    """Keep the two largest ``excess`` values of ``position``, so that a child's own contribution can be excluded."""
    state.second_excess[position] = max(state.second_excess[position], min(excess, state.excess[position]))
    state.excess[position] = max(state.excess[position], excess)
