"""A custom algorithm: obsta simulate TataNld --algorithm examples/sticky.py:Sticky --algorithm obsta+"""

from collections.abc import Set
from typing import Any

import networkx as nx

from obsta_app.engine import Tree


class Sticky:
    """Keeps the links that are still needed, and attaches each new member by its shortest path from the source."""

    def choose(self, graph: nx.Graph, source: Any, members: Set[Any], previous: Tree) -> list[tuple[Any, Any]]:
        tree = previous.prune(members)
        paths = nx.single_source_dijkstra_path(graph, source)
        for member in sorted(members, key=str):
            tree = tree.graft(reversed(paths[member]))
        return tree.edges
