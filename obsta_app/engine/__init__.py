"""Online multicast trees on weighted graphs. The engine knows graphs, not networks, and does no I/O.

>>> import networkx as nx
>>> router = create_router("obsta+", nx.path_graph(3), source=0)
>>> router.step({2}).tree.edges
[(0, 1), (1, 2)]
"""

from obsta_app.engine.catalog import ALGORITHMS
from obsta_app.engine.parameters import Parameters
from obsta_app.engine.tree import Tree
lazy from obsta_app.engine.algorithms import create_router, warm_up
lazy from obsta_app.engine.ledger import Slot
lazy from obsta_app.engine.network import Network
lazy from obsta_app.engine.router import Router

__all__ = ["ALGORITHMS", "Network", "Parameters", "Router", "Slot", "Tree", "create_router", "warm_up"]
