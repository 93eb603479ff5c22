"""Shortest paths, and conversions between tree representations."""

import numpy as np

from obsta_app.engine.kernels.arrays import Graph, Scratch, compile_inner_kernel, compile_kernel, next_stamp


@compile_inner_kernel
def push_heap(keys: np.ndarray, nodes: np.ndarray, size: int, key: float, node: int) -> int:
    """Add ``node`` with ``key`` to a binary heap of ``size`` entries. Return the new size."""
    hole = size
    while hole > 0 and keys[(hole - 1) >> 1] > key:
        parent = (hole - 1) >> 1
        keys[hole], nodes[hole] = keys[parent], nodes[parent]
        hole = parent
    keys[hole], nodes[hole] = key, node
    return size + 1


@compile_inner_kernel
def pop_heap(keys: np.ndarray, nodes: np.ndarray, size: int) -> int:
    """Remove the minimum of a binary heap of ``size`` entries. Return the new size."""
    size -= 1
    key, node = keys[size], nodes[size]
    hole, child = 0, 1
    while child < size:
        child += keys[child + 1] < keys[child]
        if keys[child] >= key:
            break
        keys[hole], nodes[hole] = keys[child], nodes[child]
        hole, child = child, 2 * child + 1
    keys[hole], nodes[hole] = key, node
    return size


@compile_kernel
def run_dijkstra(graph: Graph, scratch: Scratch, origin: int, distance: np.ndarray, via: np.ndarray) -> None:
    keys, nodes = scratch.heap_key, scratch.heap_node
    for node in range(len(distance)):
        distance[node], via[node] = np.inf, -1
    distance[origin] = 0.0
    keys[0], nodes[0], size = 0.0, origin, 1
    while size:
        node_distance, node = keys[0], nodes[0]
        size = pop_heap(keys, nodes, size)
        if node_distance > distance[node]:
            continue
        for arc in range(graph.start[node], graph.start[node + 1]):
            other, new_distance = graph.neighbour[arc], node_distance + graph.length[arc]
            if new_distance < distance[other]:
                distance[other], via[other] = new_distance, graph.link[arc]
                size = push_heap(keys, nodes, size, new_distance, other)


@compile_kernel
def find_links(graph: Graph, children: np.ndarray, parents: np.ndarray, via: np.ndarray) -> None:
    for index in range(len(children)):
        child = children[index]
        for arc in range(graph.start[child], graph.start[child + 1]):
            if graph.neighbour[arc] == parents[index]:
                via[child] = graph.link[arc]
                break


@compile_inner_kernel
def reverse_range(items: np.ndarray, first: int, stop: int) -> None:
    for offset in range((stop - first) >> 1):
        items[first + offset], items[stop - 1 - offset] = items[stop - 1 - offset], items[first + offset]


@compile_kernel
def collect_nodes(graph: Graph, scratch: Scratch, via: np.ndarray, root: int, members: np.ndarray) -> int:
    """Store the nodes on the paths to ``members`` in ``scratch.node_list``, parents first. Return their count."""
    stamp = next_stamp(scratch)
    scratch.seen[root], scratch.node_list[0], count = stamp, root, 1
    for index in range(len(members)):
        node, first = members[index], count
        while scratch.seen[node] != stamp:
            scratch.seen[node], scratch.node_list[count] = stamp, node
            count += 1
            node ^= graph.end_xor[via[node]]
        reverse_range(scratch.node_list, first, count)
    return count
