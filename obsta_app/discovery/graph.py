"""The working links as a weighted graph."""

import itertools
import math
from collections.abc import Set

import networkx as nx

from obsta_app.addressing.addresses import DirectedLink, format_dpid
from obsta_app.config.changes import ConfigChange
from obsta_app.config.options import ReloadAction
from obsta_app.discovery.fabric import Fabric
from obsta_app.discovery.model import Link
from obsta_app.engine import Network
from obsta_app.engine.network import EMPTY_NETWORK
from obsta_app.engine.tree import OriginalNode
from obsta_app.networks.site import DrainTarget, SwitchPair, make_switch_pair
from obsta_app.planning.loads import LinkProperties
from obsta_app.runtime.component import Component, Context
from obsta_app.switches.manager import Switch


def is_pair_drained(drains: Set[DrainTarget], pair: SwitchPair) -> bool:
    return bool(drains) and not drains.isdisjoint((pair, pair[:1], pair[1:]))


class LinkGraph(Component):
    """Rebuilds ``network`` and ``ratings`` in the poll after a change, and then calls ``on_graph_changed``."""

    def __init__(self, context: Context, fabric: Fabric) -> None:
        super().__init__(context)
        self._fabric = fabric
        self.stale = False
        self.network = EMPTY_NETWORK
        # Both directions of every working link, parallel ones included.
        self.ratings: dict[DirectedLink, LinkProperties] = {}
        self._min_weight_hops: dict[tuple[int, int], DirectedLink] = {}

    def invalidate_graph(self) -> None:
        self.stale = True

    def apply_config(self, change: ConfigChange, now: float) -> None:
        if change.requires_action(ReloadAction.GRAPH):
            self.invalidate_graph()

    def on_links_changed(self) -> None:
        self.invalidate_graph()

    def on_switch_ready(self, switch: Switch, is_new: bool, now: float) -> None:
        if switch.dpid not in self.network.index:
            self.invalidate_graph()

    def on_switch_removed(self, dpid: int, now: float) -> None:
        self.invalidate_graph()

    def get_deadline(self) -> float:
        return -math.inf if self.stale else math.inf

    def run_batch(self, now: float) -> None:
        if self.stale:
            degraded_hops = self._rebuild_graph()
            self.context.publish(Component.on_graph_changed, degraded_hops, now)

    @property
    def drains(self) -> Set[DrainTarget]:
        return self.context.intended.drains

    def is_drained(self, link: Link) -> bool:
        return is_pair_drained(self.drains, link.pair)

    def get_configured_weight(self, pair: SwitchPair) -> float:
        """Return the weight of ``pair`` from REST or else the topology file. The default is 1."""
        intended = self.context.intended
        return intended.weights.get(pair, intended.site.weights.get(pair, 1.0))

    def get_weight(self, link: Link) -> float:
        return self.get_configured_weight(link.pair) * link.quality.factor

    def get_capacity(self, link: Link) -> int | None:
        """Return the capacity of each direction of ``link`` in bit/s, or None if it is unknown."""
        return self._resolve_capacity(link)[0]

    def _resolve_capacity(self, link: Link) -> tuple[int | None, bool]:
        """Return the capacity of ``link`` in bit/s, and whether the operator has declared that value."""
        intended = self.context.intended
        megabits = intended.capacities.get(link.pair) or intended.site.capacities.get(link.pair)
        if megabits := megabits or intended.config.link_capacity:
            return round(1e6 * megabits), True
        speeds = {port: speed for port in (link.a, link.b) if (speed := self._fabric.get_port_speed(port))}
        kilobits = min(speeds.values(), default=0)
        is_declared = any(
            speed == kilobits and intended.config.get_port_config(port).capacity for port, speed in speeds.items()
        )
        return 1000 * kilobits or None, is_declared

    def _rebuild_graph(self) -> set[DirectedLink]:
        """Rebuild the graph, and return the hops that were removed or have a higher weight."""
        site = self.context.intended.site
        links = [link for _, link in sorted(self._fabric.links.items()) if link.up and link.pair[0] != link.pair[1]]
        # Node and link order breaks ties between trees. The file's order gives the same result as the simulator.
        link_indices = {pair: index for index, pair in enumerate(site.links)}
        links.sort(key=lambda link: link_indices.get(link.pair, len(link_indices)))
        # The penalty for a flapping or lossy link exceeds the weight of any path that avoids it.
        last_resort_penalty = 1 + sum(map(self.get_weight, links))
        # The penalty for a drained link exceeds the weight of any path of undrained links.
        drain_penalty = last_resort_penalty * (1 + sum(link.is_last_resort for link in links))
        old_ratings = self.ratings
        self.ratings = {}
        self._min_weight_hops = {}
        graph = nx.MultiGraph()
        # Include the queued switches, to avoid one rebuild for each of them.
        dpids = {*self._fabric.nodes, *self.context.switches.queued}
        for dpid in (*(dpid for dpid in site.nodes if dpid in dpids), *sorted(dpids - site.nodes.keys())):
            graph.add_node(dpid, branch_weight=site.branch_weights.get(dpid, 1.0), name=site.names.get(dpid))
        for link in links:
            weight = (
                self.get_weight(link)
                + last_resort_penalty * link.is_last_resort
                + drain_penalty * self.is_drained(link)
            )
            capacity, is_declared = self._resolve_capacity(link)
            rating = LinkProperties(weight, capacity or math.inf, self.is_drained(link), is_declared)
            graph.add_edge(*link.pair, weight=weight, capacity=rating.capacity / 1e6)
            for hop in link.hops:
                self.ratings[hop] = rating
                ends = hop.src_port.switch, hop.dst_port.switch
                if weight < self.ratings[self._min_weight_hops.setdefault(ends, hop)].weight:
                    self._min_weight_hops[ends] = hop
        self.network = Network(graph)
        if site.nodes and self.context.config.joins == "slot":
            self.network.originals = {
                dpid: site.nodes.get(dpid) or OriginalNode(format_dpid(dpid), {}) for dpid in dpids
            }
        self.stale = False
        # Break the reference cycles of its cached views, since old cycles are never collected.
        vars(graph).clear()
        return {
            hop for hop, old in old_ratings.items() if hop not in self.ratings or self.ratings[hop].weight > old.weight
        }

    def build_drained_network(self, drains: Set[DrainTarget]) -> Network:
        """Return the network without the links covered by ``drains``, with all weights 1."""
        graph = nx.Graph(
            hop_ends for hop_ends in self._min_weight_hops if not is_pair_drained(drains, make_switch_pair(*hop_ends))
        )
        graph.add_nodes_from(self.network.index)
        nx.set_edge_attributes(graph, 1.0, "weight")
        network = Network(graph)
        vars(graph).clear()
        return network

    def find_shortest_path(self, origin: int, destination: int) -> list[DirectedLink] | None:
        path = list(self.network.iter_path(self.network.get_shortest_paths(destination)[1], origin))
        return [self._min_weight_hops[ends] for ends in itertools.pairwise(path)] if path[-1] == destination else None
