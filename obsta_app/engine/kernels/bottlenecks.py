"""The inner loops of EBA. A forest is two arrays: each node's ``parent`` or -1, and the ``length`` of that edge."""

import numpy as np

from obsta_app.engine.kernels.arrays import Graph, Scratch, compile_kernel
from obsta_app.engine.kernels.paths import pop_heap, push_heap

DISCONNECTED = -1
UNVISITED = -2


@compile_kernel
def set_root(parent: np.ndarray, length: np.ndarray, node: int) -> None:
    """Make ``node`` the root of its tree, by reversing the path to the current root."""
    new_parent, new_length = -1, 0.0
    while node >= 0:
        old_parent, old_length = parent[node], length[node]
        parent[node], length[node] = new_parent, new_length
        new_parent, new_length, node = node, old_length, old_parent


@compile_kernel
def find_bottlenecks(
    parent: np.ndarray, length: np.ndarray, nodes: np.ndarray, root: int, stack: np.ndarray, bottleneck: np.ndarray
) -> None:
    """Set ``bottleneck`` of each of ``nodes`` to the child end of the longest edge on its path from ``root``.

    ``bottleneck`` must be filled with UNVISITED. Nodes of other trees get DISCONNECTED. Of equally long edges, the one
    with the highest parent counts.
    """
    bottleneck[root] = root
    for index in range(len(nodes)):
        node, size = nodes[index], 0
        while node >= 0 and bottleneck[node] == UNVISITED:
            stack[size] = node
            node, size = parent[node], size + 1
        longest = bottleneck[node] if node >= 0 else DISCONNECTED
        for depth in range(size - 1, -1, -1):
            node = stack[depth]
            if longest != DISCONNECTED and (length[node], parent[node]) > (length[longest], parent[longest]):
                longest = node
            bottleneck[node] = longest


@compile_kernel
def find_distances_to_set(graph: Graph, scratch: Scratch, origins: np.ndarray, distance: np.ndarray) -> None:
    """Set ``distance``, which must be filled with infinity, to each node's distance from the nearest of ``origins``."""
    keys, nodes, size = scratch.heap_key, scratch.heap_node, 0
    for index in range(len(origins)):
        distance[origins[index]] = 0.0
        size = push_heap(keys, nodes, size, 0.0, origins[index])
    while size:
        node_distance, node = keys[0], nodes[0]
        size = pop_heap(keys, nodes, size)
        if node_distance > distance[node]:
            continue
        for arc in range(graph.start[node], graph.start[node + 1]):
            other, new_distance = graph.neighbour[arc], node_distance + graph.length[arc]
            if new_distance < distance[other]:
                distance[other] = new_distance
                size = push_heap(keys, nodes, size, new_distance, other)
