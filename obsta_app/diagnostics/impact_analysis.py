"""Finds the receivers downstream of each finding, so that a port's history lists all findings that affected it."""

from collections.abc import Iterable, Mapping, Set
from functools import lru_cache
from typing import NamedTuple

from obsta_app.addressing.addresses import DirectedLink, StreamKey, SwitchPort
from obsta_app.forwarding.trees import ForwardingEntry
from obsta_app.membership.members import Memberships
from obsta_app.reporting.conditions import PROBLEM, Resource
from obsta_app.reporting.events import Episode
from obsta_app.reporting.findings import Finding
from obsta_app.runtime.component import Component, Context, Task
from obsta_app.streams.manager import StreamManager

# A finding, such as a switch failure, may start this long after the trees have left its link.
_RETENTION_SECONDS = 15.0
_STREAMS_PER_BATCH = 100


class _TreeSnapshot(NamedTuple):
    """A stream's tree when it used a link. A reroute replaces ``entries``, so this reference stays unchanged."""

    group: str
    entries: Mapping[int, ForwardingEntry]


class ImpactAnalyzer(Component):
    """Attributes findings to receivers. It must run before ``RepairScheduler``, which moves trees off failed links."""

    def __init__(self, context: Context, memberships: Memberships, streams: StreamManager) -> None:
        super().__init__(context)
        self._memberships = memberships
        self._streams = streams
        # By hop that recently failed or gained weight: the time, and the trees that used it.
        self._degraded_hops: dict[DirectedLink, tuple[float, list[_TreeSnapshot]]] = {}
        # By group: the episodes of its current findings, which also affect ports that join later.
        self._episodes_by_group: dict[str, list[Episode]] = {}
        context.findings.raise_callbacks.append(self._on_finding_announced)

    def on_graph_changed(self, degraded_hops: Set[DirectedLink], now: float) -> None:
        self._degraded_hops.update((hop, (now, self._snapshot_trees(hop))) for hop in degraded_hops)

    def on_sweep(self, now: float) -> None:
        self._degraded_hops = {
            hop: record for hop, record in self._degraded_hops.items() if now < record[0] + _RETENTION_SECONDS
        }
        ongoing = (
            (group, [e for e in episodes if e.duration is None]) for group, episodes in self._episodes_by_group.items()
        )
        self._episodes_by_group = {group: episodes for group, episodes in ongoing if episodes}

    def on_membership_changed(self, endpoint: SwitchPort, group: str, now: float) -> None:
        for episode in self._episodes_by_group.get(group, ()):
            if episode.duration is None:
                self.context.events.record_dependent(episode, endpoint, None)

    def _snapshot_trees(self, hop: DirectedLink) -> list[_TreeSnapshot]:
        direction = self._streams.loads.directions.get(hop)
        streams = (demand.owner for demand in direction.demands) if direction else ()
        return [_TreeSnapshot(stream.key.group, stream.installed_tree.entries) for stream in streams]

    def _on_finding_announced(self, finding: Finding, episode: Episode) -> None:
        resource = finding.condition.resource
        if resource.group is None:
            if resource.switch is not None:
                self._analyze_links(resource, episode)
        elif finding.finding_type.severity == PROBLEM and not finding.finding_type.is_receiver_specific:
            domain = StreamKey("", resource.group, resource.vlan).domain
            self._record_impact(episode, self._memberships.get_candidate_ports(resource.group, domain), ())
            self._episodes_by_group.setdefault(resource.group, []).append(episode)

    def _analyze_links(self, resource: Resource, episode: Episode) -> None:
        """Snapshot the trees on the links of ``resource`` now, and queue their analysis to run after the repairs."""
        trees_by_hop = [
            (hop, self._snapshot_trees(hop)) for hop in self._filter_hops(resource, self._streams.loads.directions)
        ]
        trees_by_hop += [(hop, self._degraded_hops[hop][1]) for hop in self._filter_hops(resource, self._degraded_hops)]
        if any(trees for _, trees in trees_by_hop):
            self.context.tasks.add_task(self._collect_receivers(trees_by_hop, episode))

    def _filter_hops(self, resource: Resource, hops: Iterable[DirectedLink]) -> list[DirectedLink]:
        """Return the ``hops`` that match the switch, the port and the peer of ``resource``."""
        return [
            hop
            for hop in hops
            for near, far in (hop, hop[::-1])
            if near.switch == resource.switch
            and resource.port in (None, near.port)
            and resource.peer in (None, far.switch)
        ]

    def _collect_receivers(
        self, trees_by_hop: list[tuple[DirectedLink, list[_TreeSnapshot]]], episode: Episode
    ) -> Task:
        receivers: set[SwitchPort] = set()
        groups = set()
        for count, (hop, tree) in enumerate((hop, tree) for hop, trees in trees_by_hop for tree in trees):
            if count % _STREAMS_PER_BATCH == 0:
                yield
            groups.add(tree.group)
            downstream = set()
            for switch, entry in tree.entries.items():
                if entry.hop and (entry.hop == hop or entry.hop.src_port.switch in downstream):
                    downstream.add(switch)
                    receivers.update(SwitchPort(switch, port) for port in entry.host_ports or ())
        self._record_impact(episode, receivers, groups)

    def _record_impact(self, episode: Episode, receivers: Set[SwitchPort], groups: Iterable[str]) -> None:
        self.context.events.record_downstream(episode, _intern_receivers(frozenset(receivers)), tuple(groups))


@lru_cache(64)
def _intern_receivers(receivers: frozenset[SwitchPort]) -> frozenset[SwitchPort]:
    """Return a cached set equal to ``receivers``, since a flapping link affects the same receivers each time."""
    return receivers
