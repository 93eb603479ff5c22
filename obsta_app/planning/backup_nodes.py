"""Chooses the backup node for a failed switch, and the paths to and from it.

The choice depends only on the links and their weights, so all streams share it and a new controller reproduces it.
"""

import itertools
from collections.abc import Set

import networkx as nx

from obsta_app.addressing.addresses import DirectedLink
from obsta_app.planning.loads import LinkLoads

type Path = tuple[DirectedLink, ...]


class BackupNodePaths:
    """Backup node paths on a snapshot of ``loads``.

    No path crosses a drained link or an ``unsupported`` switch. An ``offline`` switch is never a backup node.
    """

    def __init__(self, loads: LinkLoads, unsupported: Set[int], offline: Set[int]) -> None:
        self._offline = frozenset(offline)
        self._graph = nx.DiGraph()
        # Of parallel links the lightest is added last, and overwrites the others.
        for direction in sorted(loads.directions.values(), key=lambda item: (-item.weight, item.hop)):
            ends = direction.hop.src_port.switch, direction.hop.dst_port.switch
            if direction.hop not in loads.drained and unsupported.isdisjoint(ends):
                self._graph.add_edge(*ends, hop=direction.hop, weight=direction.weight)
        self._ingress_paths: dict[tuple[DirectedLink, int], Path | None] = {}

    def get_ingress_path(self, link: DirectedLink, plr: int) -> Path | None:
        """Return the path to the backup node for the destination switch of ``link``, or None if there is none.

        It starts at ``plr``, the point of local repair: the last switch on the bypass. It is empty if that is the
        backup node.
        """
        if (link, plr) not in self._ingress_paths:
            self._ingress_paths[link, plr] = self._choose_backup_node(link, plr)
        return self._ingress_paths[link, plr]

    def find_egress_path(self, backup_node: int, link: DirectedLink) -> Path | None:
        """Return the shortest path from ``backup_node`` to the destination of ``link`` avoiding its source, or None."""
        avoided = link.src_port.switch

        def get_weight(tail: int, head: int, edge: dict[str, float]) -> float | None:
            return None if avoided in (tail, head) else edge["weight"]

        try:
            _, switches = nx.bidirectional_dijkstra(self._graph, backup_node, link.dst_port.switch, get_weight)
        except nx.NetworkXNoPath, nx.NodeNotFound:
            return None
        return tuple(self._graph[tail][head]["hop"] for tail, head in itertools.pairwise(switches))

    def _choose_backup_node(self, link: DirectedLink, plr: int) -> Path | None:
        """Return the path to whichever of ``plr`` and its neighbours is adjacent to most of the failed switch's."""
        upstream, failed = link.src_port.switch, link.dst_port.switch
        graph = self._graph
        if plr not in graph or failed not in graph:
            return None
        downstream = set(graph[failed]) - {upstream}
        candidates = {plr, *graph[plr]} - {failed} - self._offline
        if plr == upstream:
            # The bypass is a parallel link. A bucket of that port's group must watch a port, so it must leave ``plr``.
            candidates.discard(plr)
        if not candidates:
            return None

        def get_sort_key(switch: int) -> tuple[int, bool, int]:
            return -len(downstream.intersection((switch, *graph[switch]))), switch != plr, switch

        backup_node = min(candidates, key=get_sort_key)
        return () if backup_node == plr else (graph[plr][backup_node]["hop"],)
