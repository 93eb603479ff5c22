"""Reports missing switches, links and ports, even if this controller has never seen them.

The topology file, the configuration sections and the port lists define what is expected. So do inherited rules: a port
that they treat as a link is expected to be one. While a link is down or missing, a marker flow, which matches no frame,
records it for the next controller.
"""

from collections import Counter
from collections.abc import Collection, Iterator, Set
from ipaddress import IPv4Address

import networkx as nx

from obsta_app.addressing.addresses import DirectedLink, SwitchPort
from obsta_app.areas.neighbours import Neighbours
from obsta_app.config.changes import ConfigChange
from obsta_app.discovery.fabric import Fabric
from obsta_app.discovery.graph import is_pair_drained
from obsta_app.discovery.inheritance import infer_link_ports
from obsta_app.networks.site import DrainTarget, SwitchPair, make_switch_pair
from obsta_app.packets import frames
from obsta_app.reporting import finding_types
from obsta_app.reporting.conditions import Condition
from obsta_app.runtime.component import Component, Context
from obsta_app.switches.manager import Switch
from obsta_app.switches.profile import Profile
from obsta_app.switches.rules import Flow, FlowKey, FlowType, Match, Priority, Rule

_MARKER_MAC = "02:0b:58:00:03:00"


class ExpectedTopology(Component):
    """Compares the discovered topology with the expected one."""

    def __init__(self, context: Context, fabric: Fabric, neighbours: Neighbours) -> None:
        super().__init__(context)
        self._switches = context.switches
        self._fabric = fabric
        self._neighbours = neighbours
        # The ports that were links under a previous controller and are not now, each with its peer switch if known.
        self._former_links: dict[SwitchPort, int | None] = {}
        self._markers: dict[SwitchPort, int | None] = {}
        # By port with a static entry: "members", "senders" or "routers".
        self._static_ports: dict[SwitchPort, str] = {}
        # The switches with settings made over REST.
        self._with_settings: set[int] = set()
        # By switch pair with fewer links than declared: the actual link count. Computed lazily.
        self._incomplete_pairs: dict[SwitchPair, int] | None = None

    # Expected elements

    @property
    def switches(self) -> set[int]:
        """The switches that should be connected to this controller."""
        intended = self.context.intended
        expected = intended.site.switches | {port.switch for port in self._static_ports}
        # Areas may share their sections, which do not assign a switch to an area.
        if not self._neighbours.all:
            expected |= self.context.policy.declared_switches
        expected.update(filter(None, self._former_links.values()))
        removed = {item[0] for item in intended.forgotten if len(item) == 1}
        return expected - removed - self._find_foreign_switches(expected - self._switches.all.keys())

    @property
    def links(self) -> set[SwitchPair]:
        """The pairs of switches that should have a link."""
        former = {make_switch_pair(end.switch, peer) for end, peer in self._former_links.items() if peer}
        return self.context.intended.site.links.keys() | former

    def _find_foreign_switches(self, absent: Set[int]) -> set[int]:
        """Return the ``absent`` switches that are beyond a border, since areas may share one topology file."""
        border_peers = {neighbour.endpoint.switch for neighbour in self._neighbours.all.values()} & absent
        if not border_peers:
            return set()
        graph = nx.Graph(pair for pair in self.context.intended.site.links if absent >= set(pair))
        graph.add_nodes_from(border_peers)
        return {dpid for border_peer in border_peers for dpid in nx.node_connected_component(graph, border_peer)}

    def apply_config(self, change: ConfigChange, now: float) -> None:
        intended = change.after
        self._static_ports = {static.endpoint: "members" for static in intended.static_members}
        self._static_ports.update((static.endpoint, "senders") for static in intended.static_senders)
        self._static_ports.update((router.endpoint, "routers") for router in intended.config.router_ports)
        self._with_settings = {dpid for pair in (*intended.weights, *intended.capacities) for dpid in pair}
        self._with_settings.update(static.endpoint.switch for static in (*intended.members, *intended.senders))
        self._incomplete_pairs = None

    def on_graph_changed(self, degraded_hops: Set[DirectedLink], now: float) -> None:
        self._incomplete_pairs = None

    def restore_state(self, switch: Switch, rules: Collection[Rule], now: float) -> None:
        peers: dict[int, int | None] = dict.fromkeys(infer_link_ports(rules))
        for marker in (rule for rule in rules if isinstance(rule, Flow) and rule.flow_type == FlowType.LOST_LINK):
            peers[marker.key.match.in_port or 0] = _parse_marker_peer(marker)
        self._former_links.update((SwitchPort(switch.dpid, port), peers[port]) for port in peers.keys() & switch.ports)

    def remove_former_links(self, switches: DrainTarget) -> None:
        """Stop expecting the former links of ``switches``, which is one switch or a pair."""
        for end, peer in list(self._former_links.items()):
            if is_pair_drained({switches}, make_switch_pair(end.switch, peer or end.switch)):
                del self._former_links[end]

    def remove_former_link(self, endpoint: SwitchPort) -> bool:
        """Stop expecting a link at ``endpoint``, and return whether one was expected."""
        if endpoint not in self._former_links:
            return False
        if peer := self._former_links.pop(endpoint):
            self.remove_former_links(make_switch_pair(endpoint.switch, peer))
        return True

    def on_switch_removed(self, dpid: int, now: float) -> None:
        self.remove_former_links((dpid,))
        self._markers = {end: peer for end, peer in self._markers.items() if end.switch != dpid}

    def on_tick(self, now: float) -> None:
        for end in [end for end in self._former_links if self._is_resolved(end)]:
            del self._former_links[end]

    def _is_resolved(self, end: SwitchPort) -> bool:
        """Return whether the former link port ``end`` has been classified or removed from its switch."""
        port = self._fabric.get_port(end)
        if port is None or not port.is_link_eligible:
            return True
        return bool(port.link or port.boundary or port.adjacencies or self._fabric.has_hosts(port))

    # Marker flows

    def _write_markers(self) -> None:
        previous = self._markers
        self._markers = {end: peer for end, peer in self._former_links.items() if self._needs_marker(end)}
        for link in self._fabric.links.values():
            if not link.up:
                self._markers.update({link.a: link.b.switch, link.b: link.a.switch})
        for end in sorted({end for end, _ in previous.items() ^ self._markers.items()}):
            if switch := self._switches.all.get(end.switch):
                markers = (
                    [_build_marker_flow(switch.table.profile, end.port, self._markers[end])]
                    if end in self._markers
                    else []
                )
                switch.set_rules(("lost link", end.port), markers)

    def _needs_marker(self, end: SwitchPort) -> bool:
        has_finding = any(
            finding.finding_type is finding_types.LINK_VANISHED
            for finding in self.context.findings.get_by_location(*end)
        )
        return has_finding or self._former_links[end] is not None

    # Conditions

    def publish_conditions(self, now: float) -> None:
        super().publish_conditions(now)
        self._write_markers()

    def get_conditions(self, now: float) -> Iterator[Condition]:
        if not self.context.is_leader:
            return
        for dpid in sorted(self.switches - self._switches.all.keys()):
            yield finding_types.SWITCH_MISSING.create_condition(switch=dpid)
        if self._neighbours.all:
            for dpid in sorted(self.context.policy.declared_switches - self.context.intended.site.switches):
                if dpid not in self._switches.all:
                    yield finding_types.OPTION_INEFFECTIVE.create_condition(
                        switch=dpid, name="a section", cause="it is not in this area"
                    )
        yield from self._find_missing_links()
        yield from self._find_closed_static_ports()
        yield from self._find_orphaned_settings()
        if self._switches.offline and self._is_unconfigured:
            yield from (
                finding_types.SWITCH_LEFT.create_condition(switch=dpid)
                for dpid in sorted(self._find_departed_switches())
            )

    def _find_missing_links(self) -> Iterator[Condition]:
        intended = self.context.intended
        if self._incomplete_pairs is None:
            link_counts = Counter(link.pair for link in self._fabric.links.values())
            self._incomplete_pairs = {
                pair: link_counts[pair] for pair, count in intended.site.links.items() if link_counts[pair] < count
            }
        for pair, count in self._incomplete_pairs.items():
            if all(map(self._is_ready, pair)) and pair not in intended.forgotten:
                yield finding_types.LINK_MISSING.create_condition(
                    switch=pair[0], peer=pair[1], found=count, count=intended.site.links[pair]
                )
        # A finding based on the topology file is more specific, and takes precedence.
        explained = {dpid for pair in self._incomplete_pairs for dpid in pair}
        former_pairs = {(end.switch, peer) for end, peer in self._former_links.items()}
        for end, peer in self._former_links.items():
            if peer is None and end.switch not in explained:
                yield finding_types.LINK_VANISHED.create_condition(port=end)
            elif peer and self._is_ready(peer) and make_switch_pair(end.switch, peer) not in self._incomplete_pairs:
                is_reported_by_peer = peer < end.switch and (peer, end.switch) in former_pairs
                if not is_reported_by_peer:
                    yield finding_types.LINK_VANISHED.create_condition(port=end, peer=peer)

    def _is_ready(self, dpid: int) -> bool:
        return dpid in self._switches.all and dpid not in self._switches.offline

    def _find_closed_static_ports(self) -> Iterator[Condition]:
        for end, statics in self._static_ports.items():
            port = self._fabric.get_port(end)
            if self._is_ready(end.switch) and not (port and port.serves_hosts):
                yield finding_types.STATIC_PORT_CLOSED.create_condition(
                    port=end, statics=statics, cause=self._fabric.get_closed_reason(end)
                )

    def _find_orphaned_settings(self) -> Iterator[Condition]:
        for dpid in sorted(self._with_settings):
            switch = self._switches.all.get(dpid)
            if switch is None or not switch.connected:
                yield finding_types.SETTINGS_ORPHANED.create_condition(switch=dpid)

    @property
    def _is_unconfigured(self) -> bool:
        """Whether the configuration declares no switches, channels or static ports, as in a lab."""
        return not (
            self.context.policy.declared_switches or self.context.intended.site.channels.entries or self._static_ports
        )

    def _find_departed_switches(self) -> set[int]:
        """Return the switches of each connected component in which all switches have disconnected."""
        closed = {dpid for dpid, switch in self._switches.all.items() if not switch.connected}
        if not closed:
            return set()
        graph = nx.Graph(link.pair for link in self._fabric.links.values())
        graph.add_nodes_from(closed)
        return {dpid for component in nx.connected_components(graph) if component <= closed for dpid in component}


def _build_marker_flow(profile: Profile, port: int, peer: int | None) -> Flow:
    """Return the marker flow for a lost link at ``port``. Its two IP addresses encode ``peer``, or 0."""
    high, low = (str(IPv4Address(half)) for half in divmod(peer or 0, 1 << 32))
    match = Match(port, _MARKER_MAC, None, frames.IPV4, profile.vlan_vid, ip_src=high, ip_dst=low)
    return Flow(FlowKey(profile.table, Priority.MARKER, match), (), FlowType.LOST_LINK)


def _parse_marker_peer(marker: Flow) -> int | None:
    high, low = marker.key.match.ip_src, marker.key.match.ip_dst
    if not (isinstance(high, str) and isinstance(low, str)) or ":" in high:
        return None
    return int(IPv4Address(high)) << 32 | int(IPv4Address(low)) or None
