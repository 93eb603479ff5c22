"""The algorithms by name."""

from functools import partial

import networkx as nx

from obsta_app.engine.baselines import Greedy, ShortestPathTree, SteinerTree, TakahashiMatsuyama
from obsta_app.engine.catalog import ALGORITHMS, check_extra_values, check_stretch
from obsta_app.engine.custom import CustomRouter, register_class
from obsta_app.engine.edge_bounded import EdgeBounded
from obsta_app.engine.network import Network
from obsta_app.engine.obsta import Obsta
from obsta_app.engine.parameters import Parameters
from obsta_app.engine.plus import ObstaPlus
from obsta_app.engine.router import Router
from obsta_app.engine.steiner import ExactSteinerTree
from obsta_app.engine.tree import Node, Tree
from obsta_app.engine.twins import TwinOrder, TwinState

_ROUTERS: dict[str, type[Router]] = {
    "obsta+": ObstaPlus,
    "obsta": Obsta,
    "spt": ShortestPathTree,
    "st": SteinerTree,
    "greedy": Greedy,
    "tm": TakahashiMatsuyama,
    "exact-st": ExactSteinerTree,
    "eba": EdgeBounded,
}


def create_router(
    algorithm: str | type, graph: nx.Graph | Network, source: Node, parameters: Parameters | None = None
) -> Router:
    """Return the router of one multicast group; call its ``step`` once per time slot.

    ``algorithm`` is one of ALGORITHMS, one of the baselines ``tm``, ``exact-st`` and ``eba``, or a custom class or its
    ``module:Class``.

    Links are weighted by their ``weight`` attribute and branch nodes by ``branch_weight``; both default to 1. Routers
    created with the same ``Network`` share its distance cache.

    ``obsta`` and ``obsta+`` cost at most |Dmax| times the offline optimum, where Dmax is the largest member set (Chiang
    et al., "Online Multicast Traffic Engineering for Software-Defined Networks", Theorem 2). With k members and trees
    of t nodes, a slot of ``obsta`` takes a Dijkstra run per joiner and O(k²·(k + t)) more; ``obsta+`` has a step limit
    that grows with the slot's joins and leaves.

    Raises ValueError for an unknown algorithm or source, a directed graph, a negative or non-finite weight, or a
    ``max_stretch`` that the algorithm does not support.
    """
    if not isinstance(algorithm, str):
        algorithm = register_class(algorithm)
    check_stretch(algorithm, parameters.max_stretch if parameters else None)
    check_extra_values(algorithm, parameters or Parameters())
    network = graph if isinstance(graph, Network) else Network(graph)
    factory = _ROUTERS[algorithm] if algorithm in _ROUTERS else partial(CustomRouter, algorithm)
    return factory(network, source, parameters or Parameters())


def warm_up(algorithms: tuple[str, ...] = ALGORITHMS, twins: bool = False) -> None:
    """Compile the kernels, or load them from Numba's cache, so that no later slot has to."""
    network = Network(nx.cycle_graph(5))
    built_in = {name if name in _ROUTERS else "greedy" for name in algorithms}
    for algorithm in {*built_in, *(["obsta"] if "obsta+" in built_in else [])}:  # obsta+ may fall back on it.
        router = create_router(algorithm, network, 0)
        router.step({2})
        router.step({2, 3})
        router.step({3})
    if twins:
        TwinOrder(network, (TwinState(Tree(0), {2}),) * 2)
