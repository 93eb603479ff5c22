"""Pairs twin streams, and finds the switches and links that their installed trees share."""

import math
from collections.abc import Sequence, Set
from functools import cache, partial
from ipaddress import ip_address
from typing import NamedTuple

from obsta_app.addressing.addresses import DirectedLink, StreamKey, address_to_int
from obsta_app.discovery.graph import LinkGraph
from obsta_app.engine import Network
from obsta_app.engine.blocks import find_cut_elements
from obsta_app.forwarding.trees import InstalledTree
from obsta_app.networks.site import DrainTarget
from obsta_app.networks.tables import YieldingIterator
from obsta_app.planning.demand import Demand
from obsta_app.planning.twins import DisjointTrees
from obsta_app.reporting import finding_types
from obsta_app.reporting.conditions import Condition
from obsta_app.reporting.findings import IncrementalScanner
from obsta_app.reporting.formatting import Dpid, MessageTemplate
from obsta_app.runtime.component import Component, Context
from obsta_app.streams.manager import StreamManager
from obsta_app.streams.stream import Stream
from obsta_app.switches.manager import Switch

PAIRS_PER_REVIEW = 100


class PathOverlap(NamedTuple):
    """The single points of failure of two twins, except the receiver's switch and a common root.

    ``exposed`` holds the member switches of both whose paths overlap more than the topology requires.
    """

    switches: list[int]
    links: list[DirectedLink]
    exposed: list[int]
    # The member switches whose paths overlap only because the alternate path is drained.
    drained: Sequence[int] = ()

    @property
    def message(self) -> MessageTemplate:
        """The shared elements as a message, such as ``switch core, link edge:1 - core:3``."""
        shared = [MessageTemplate("switch {switch}", {"switch": Dpid(dpid)}) for dpid in self.switches]
        shared += (
            MessageTemplate("link {a:switch}:{a.port} - {b:switch}:{b.port}", {"a": a, "b": b}) for a, b in self.links
        )
        return MessageTemplate("{shared}", {"shared": shared})


class TwinManager(Component, DisjointTrees):
    """Pairs the streams of twin groups, and acts as the disjointness constraint on their trees.

    Twins are in one VLAN. Streams with equal source addresses are paired first, and the rest in address order.
    """

    def __init__(self, context: Context, graph: LinkGraph, streams: StreamManager) -> None:
        Component.__init__(self, context)
        DisjointTrees.__init__(self, streams.planner)
        self._ranges = context.config.group_twins
        self._graph = graph
        self._by_group = streams.by_group
        # The network without drained links, computed lazily.
        self._undrained_network: Network | None = None
        # By a twin's demand: the graph and tree revisions at the last computation, and the resulting overlap.
        self._overlap_cache: dict[Demand, tuple[object, PathOverlap]] = {}
        self._scanner = IncrementalScanner(
            context.findings, lambda: self.first_streams, self._get_pair_conditions, PAIRS_PER_REVIEW
        )
        streams.routing.constraints.append(self)

    def on_graph_changed(self, degraded_hops: Set[DirectedLink], now: float) -> None:
        self._undrained_network = None
        if self.pairs:
            self._planner.request_reviews()

    def on_switch_ready(self, switch: Switch, is_new: bool, now: float) -> None:
        self.retry_violations()

    def on_sweep(self, now: float) -> None:
        self.retry_violations()

    def publish_conditions(self, now: float) -> None:
        self._scanner.scan_next_batch(now)

    def _get_pair_conditions(self, stream: Stream) -> list[Condition]:
        overlap = self.get_overlap(stream)
        twin = self.get_twin(stream)
        if not (twin and (overlap.exposed or overlap.drained)):
            return []
        finding_type = finding_types.TWINS_EXPOSED if overlap.exposed else finding_types.TWINS_DRAINED
        return [finding_type.create_condition(channel=stream.key, twin=twin.key, shared=overlap.message)]

    def applies_to_stream(self, owner: Stream) -> bool:
        return self.find_group_pair(owner.key.group) is not None

    def release_demand(self, demand: Demand) -> None:
        super().release_demand(demand)
        self._overlap_cache.pop(demand, None)

    def find_group_pair(self, group: str) -> tuple[str, str] | None:
        """Return the pair of twin groups that contains ``group``, in the order of ``group_twins``, or None."""
        for ranges in self._ranges:
            for group_range in (group_range for group_range in ranges if ip_address(group) in group_range):
                offset = address_to_int(group) - int(group_range.network_address)
                return str(ranges[0][offset]), str(ranges[1][offset])
        return None

    def get_twin_group(self, group: str) -> str | None:
        groups = self.find_group_pair(group)
        return groups and groups[groups[0] == group]

    def get_twin(self, stream: Stream) -> Stream | None:
        partner = stream.demand and self.get_partner(stream.demand)
        return partner.owner if partner else None

    def prepare_reconcile(self, demand: Demand) -> None:
        """Pair the streams that have trees in the group of ``demand`` and in its twin group."""
        stream = demand.owner
        groups = self.find_group_pair(stream.key.group)
        assert groups
        first_streams, second_streams = (
            {
                s.key.source: s
                for s in self._by_group.get(group, ())
                if s.demand and not s.is_muted and s.key.vlan == stream.key.vlan
            }
            for group in groups
        )
        pairs = [
            (first_streams.pop(source), second_streams.pop(source))
            for source in list(first_streams)
            if source in second_streams
        ]
        pairs += zip(
            *(
                [unpaired[source] for source in sorted(unpaired, key=address_to_int)]
                for unpaired in (first_streams, second_streams)
            )
        )
        for first, second in pairs:
            if self.get_twin(first) is not second and first.demand and second.demand:
                self.add_pair(first.demand, second.demand, partial(_uses_only_planned_links, first, second))

    @property
    def first_streams(self) -> list[Stream]:
        """The first stream of each pair."""
        return [first.owner for first, _ in self.pairs]

    def get_overlap(self, stream: Stream, switch: int | None = None) -> PathOverlap:
        """Return the overlap of ``stream`` and its twin on the paths to ``switch``, or to all members if it is None."""
        other = self.get_twin(stream)
        if other is None or stream.demand is None:
            return PathOverlap([], [], [])
        if switch is not None:
            return self._compute_overlap(stream.installed_tree, other.installed_tree, {switch})
        cache_key = (
            self._planner.network,
            stream.installed_tree,
            stream.installed_tree.revision,
            other.installed_tree,
            other.installed_tree.revision,
        )
        cached = self._overlap_cache.get(stream.demand)
        if cached is None or cached[0] != cache_key:
            cached = self._overlap_cache[stream.demand] = (
                cache_key,
                self._compute_overlap(stream.installed_tree, other.installed_tree, None),
            )
        return cached[1]

    def _compute_overlap(
        self, tree: InstalledTree, other_tree: InstalledTree, only_switches: set[int] | None
    ) -> PathOverlap:
        if tree.sender is None or other_tree.sender is None:
            return PathOverlap([], [], [])
        roots = tree.sender.switch, other_tree.sender.switch
        member_switches = [
            {switch for switch in installed_tree.entries if installed_tree.get_host_ports(switch)}
            for installed_tree in (tree, other_tree)
        ]
        common_members = member_switches[0] & member_switches[1]
        exclusive_members = (member_switches[0] - member_switches[1], member_switches[1] - member_switches[0])
        switches, links = (
            _intersect_paths(tree, exclusive_members[0], other_tree, exclusive_members[1])
            if only_switches is None or only_switches - common_members
            else (set(), set())
        )
        exposed: list[int] = []
        drained: list[int] = []
        for member in sorted(common_members if only_switches is None else common_members & only_switches):
            shared_switches, shared_links = _intersect_paths(tree, {member}, other_tree, {member})
            shared_switches.discard(member)
            switches = switches | shared_switches
            links = links | shared_links
            if (shared_switches or shared_links) and self._is_avoidable(
                self._planner.network, roots, member, shared_switches, shared_links
            ):
                is_avoidable = self._is_avoidable(
                    self._get_undrained_network(), roots, member, shared_switches, shared_links
                )
                (exposed if is_avoidable else drained).append(member)
        return PathOverlap(sorted(switches), sorted(links), exposed, drained)

    def _get_undrained_network(self) -> Network:
        if self._undrained_network is None:
            self._undrained_network = (
                self._graph.build_drained_network(self._graph.drains) if self._graph.drains else self._planner.network
            )
        return self._undrained_network

    def find_twins_losing_diversity(
        self, drained: DrainTarget, yield_periodically: YieldingIterator
    ) -> list[tuple[StreamKey, StreamKey]]:
        """Return the twin pairs whose unavoidable overlap for some receiver grows if ``drained`` is drained."""
        if not self.pairs:
            return []
        others = self._graph.drains - {drained}
        before, after = self._graph.build_drained_network(others), self._graph.build_drained_network(others | {drained})

        @cache
        def loses_diversity(roots: tuple[int, int], member: int) -> bool:
            if not _is_reachable_from_roots(after, roots, member):
                return False
            cut_nodes, bridges = find_cut_elements(before, roots, member)
            new_cut_nodes, new_bridges = find_cut_elements(after, roots, member)
            return not (set(new_cut_nodes) <= set(cut_nodes) and set(new_bridges) <= set(bridges))

        affected_pairs = []
        for first in yield_periodically(self.first_streams):
            second = self.get_twin(first)
            if first.sender and second and second.sender:
                roots = first.sender.switch, second.sender.switch
                if any(
                    loses_diversity(roots, member)
                    for member in first.outgoing_ports.ports.keys() & second.outgoing_ports.ports
                ):
                    affected_pairs.append((first.key, second.key))
        return affected_pairs

    def _is_avoidable(
        self, network: Network, roots: tuple[int, int], member: int, switches: set[int], links: set[DirectedLink]
    ) -> bool:
        between = self._planner.loads.parallel_links
        if not _is_reachable_from_roots(network, roots, member):
            return False
        cut_nodes, bridges = find_cut_elements(network, roots, member)
        ends = [(link.src_port.switch, link.dst_port.switch) for link in links]
        return not switches <= set(cut_nodes) or any(
            frozenset(pair) not in bridges or len(between.get(pair, ())) > 1 for pair in ends
        )


def _is_reachable_from_roots(network: Network, roots: tuple[int, int], member: int) -> bool:
    """Return whether ``network`` has a path from each of ``roots`` to ``member``."""
    if not all(switch in network.index for switch in (*roots, member)):
        return False
    return all(math.isfinite(network.get_shortest_paths(root)[0][network.index[member]]) for root in roots)


def _intersect_paths(
    tree: InstalledTree, targets: set[int], other_tree: InstalledTree, other_targets: set[int]
) -> tuple[set[int], set[DirectedLink]]:
    """Return the switches and links common to the paths to ``targets`` and to ``other_targets``."""
    assert tree.sender and other_tree.sender
    paths = _collect_hops(tree, targets), _collect_hops(other_tree, other_targets)
    first, second = (
        {*ends, *(hop.src_port.switch for hop in hops)} for ends, hops in zip((targets, other_targets), paths)
    )
    common_root = {tree.sender.switch} & {other_tree.sender.switch}
    return (first & second) - common_root, {
        DirectedLink(*sorted(hop)) for hop in paths[0] if {hop, DirectedLink(*hop[::-1])} & paths[1]
    }


def _collect_hops(installed_tree: InstalledTree, switches: set[int]) -> set[DirectedLink]:
    hops: set[DirectedLink] = set()
    for switch in switches:
        while (hop := installed_tree.entries[switch].hop) and hop not in hops:
            hops.add(hop)
            switch = hop.src_port.switch
    return hops


def _uses_only_planned_links(*streams: Stream) -> bool:
    """Return whether the installed and pending entries of ``streams`` use only links of their planned trees."""
    for stream in streams:
        planned = stream.demand.hops if stream.demand else {}
        for entries in (stream.installed_tree.entries, stream.update.change.entries if stream.update else {}):
            if any(entry and entry.hop and entry.hop != planned.get(switch) for switch, entry in entries.items()):
                return False
    return True
