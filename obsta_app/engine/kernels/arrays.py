"""The arrays that kernels work on, and the decorator that compiles them."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, cast

import numba
import numpy as np

# Reference counting is disabled, since it would cost more than most of these loops.
_NUMBA_OPTIONS: dict[str, Any] = {"_nrt": False, "no_cfunc_wrapper": True}
# A literal 0 has a type of its own in Numba, and every kernel that it reached would be compiled twice.
ZERO = cast(int, np.int64(0))
# The same applies to a 32-bit integer.
to_int64 = cast(Callable[[Any], int], np.int64)


def compile_kernel[Function: Callable[..., Any]](function: Function) -> Function:
    try:
        return cast(Function, numba.njit(cache=True, **_NUMBA_OPTIONS)(function))
    except RuntimeError:  # No writable cache directory: compile at every start instead.
        return cast(Function, numba.njit(**_NUMBA_OPTIONS)(function))


def compile_inner_kernel[Function: Callable[..., Any]](function: Function) -> Function:
    """Compile ``function`` without a Python wrapper. Only kernels can call it, and it is cached with its callers."""
    options: dict[str, Any] = {**_NUMBA_OPTIONS, "no_cpython_wrapper": True}
    return cast(Function, numba.njit(**options)(function))


class Graph(NamedTuple):
    """Node v's arcs are at ``start[v]:start[v + 1]`` of ``neighbour``, ``link`` and ``length``, sorted by length."""

    start: np.ndarray
    neighbour: np.ndarray
    link: np.ndarray
    length: np.ndarray
    end: np.ndarray  # One end of each link.
    end_xor: np.ndarray  # Both ends XORed: ``end_xor[link] ^ node`` is the other end.
    weight: np.ndarray
    branch_weight: np.ndarray


class Scratch(NamedTuple):
    """Preallocated heap, visit marks and buffers that all kernels share."""

    stamp: np.ndarray
    heap_key: np.ndarray
    heap_node: np.ndarray
    seen: np.ndarray
    link_seen: np.ndarray
    link_counted: np.ndarray
    children: np.ndarray
    node_list: np.ndarray


class SlotAccounting(NamedTuple):
    """The inputs of one slot's costs. ``is_staying`` and ``member_budget`` are indexed like ``members``.

    So is ``max_path_weight``, which is empty without ``max_stretch``. ``penalty`` is indexed by arc (see
    ``get_incoming_arc``), and is empty if all are zero. ``distance`` is from ``root``. ``is_directed`` means that
    infinite penalties exclude one direction of nearly every link.
    """

    root: int
    members: np.ndarray
    is_staying: np.ndarray
    member_budget: np.ndarray
    old_via: np.ndarray
    shortest_via: np.ndarray
    alpha: float
    beta: float
    deposit: float
    distance: np.ndarray
    max_path_weight: np.ndarray
    penalty: np.ndarray
    is_directed: bool = False


class Workspace(NamedTuple):
    """The state of obsta+'s search."""

    counters: np.ndarray
    # By position: the first SIZE hold the tree, parents first; a trial's new nodes follow up to POSITION_COUNT.
    node: np.ndarray
    parent: np.ndarray
    link: np.ndarray
    cost: np.ndarray
    is_terminal: np.ndarray
    serves_staying: np.ndarray
    old_degree: np.ndarray
    member_count: np.ndarray
    is_cut: np.ndarray
    subtree_terminals: np.ndarray
    component_terminals: np.ndarray
    degree: np.ndarray
    component: np.ndarray
    depth: np.ndarray
    excess: np.ndarray
    second_excess: np.ndarray
    # By component.
    component_size: np.ndarray
    component_reroutes: np.ndarray
    component_root: np.ndarray
    component_members: np.ndarray
    # The trial's links; their count is at LINK_COUNT.
    trial_links: np.ndarray
    # By node.
    position: np.ndarray
    distance: np.ndarray
    path_weight: np.ndarray
    reached_by: np.ndarray
    incident: np.ndarray
    via: np.ndarray
    # By link: whether it carried a staying member. By member: an all-true mask.
    was_used: np.ndarray
    all_members: np.ndarray
    # By downstream member count: the slots for which a link's weight is charged. Larger counts use the last entry.
    lifetimes: np.ndarray


def pack_graph(weights: Mapping[tuple[int, int], float], branch_weight: np.ndarray) -> Graph:
    pairs = np.array(list(weights), np.int32).reshape(-1, 2)
    weight = np.array(list(weights.values()), np.float64)
    tail, head = pairs.T.ravel(), pairs[:, ::-1].T.ravel()
    link = np.tile(np.arange(len(weight), dtype=np.int32), 2)
    order = np.lexsort((head, weight[link], tail))
    start = np.searchsorted(tail[order], np.arange(len(branch_weight) + 1)).astype(np.int32)
    link = link[order]
    return Graph(
        start, head[order], link, weight[link], pairs[:, 0].copy(), pairs[:, 0] ^ pairs[:, 1], weight, branch_weight
    )


def create_scratch(graph: Graph) -> Scratch:
    node_count, link_count = len(graph.branch_weight), len(graph.weight)
    return Scratch(
        stamp=np.zeros(1, np.int64),
        heap_key=np.empty(2 * link_count + node_count + 1, np.float64),
        heap_node=np.empty(2 * link_count + node_count + 1, np.int32),
        seen=np.zeros(node_count, np.int64),
        link_seen=np.zeros(link_count, np.int64),
        link_counted=np.zeros(link_count, np.int64),
        children=np.empty(node_count, np.int32),
        node_list=np.empty(node_count, np.int32),
    )


@compile_inner_kernel
def next_stamp(scratch: Scratch) -> int:
    scratch.stamp[0] += 1
    return scratch.stamp[0]


@compile_inner_kernel
def get_incoming_arc(graph: Graph, link: int, node: int) -> int:
    """Return the index of the direction of ``link`` that enters ``node``."""
    return 2 * link + (graph.end[link] == node)
