"""Derives all port roles and links from the observations. Only the pure function ``classify_ports`` assigns roles.

A port is in one of three cases:

- The end of a *cable*: probes, including LLDP, cross in both directions to one other port.
- On a *segment*: other equipment connects it to more managed ports. One designated port serves the segment's hosts. A
  second becomes the other end of a link if nothing else connects the two switches. The rest are blocked.
- *Isolated*: its probes arrive nowhere. It serves hosts once they have timed out.

The previous classification has only two effects. A port keeps serving while the observations allow it, and a port that
has had an adjacency stays suspect until a host disproves that.
"""

from collections.abc import Container, Iterator, Mapping
from dataclasses import dataclass, field

from networkx.utils import UnionFind

from obsta_app.addressing.addresses import SwitchPort
from obsta_app.discovery.model import LinkState, PortStatus, Role
from obsta_app.discovery.observations import NEVER, Adjacency, Port
from obsta_app.packets.probes import ProbeType
from obsta_app.reporting import finding_types
from obsta_app.reporting.conditions import Condition
from obsta_app.reporting.formatting import MessageTemplate

PROBING_SECONDS = 0.5
_HOST_PORT_STATUS = PortStatus(Role.EDGE, serves_hosts=True)
_ROLE_PREFERENCE = {Role.FABRIC: 0, Role.EDGE: 1, Role.PROBING: 2, Role.DOWN: 2, Role.BLOCKED: 3}


@dataclass
class PortClassification:
    """The result of ``classify_ports``."""

    statuses: dict[Port, PortStatus] = field(default_factory=dict)
    links: dict[tuple[SwitchPort, SwitchPort], LinkState] = field(default_factory=dict)
    conditions: list[Condition] = field(default_factory=list)
    # The ports whose classification awaits further probes.
    undecided: set[Port] = field(default_factory=set)
    has_loops: bool = False


def classify_ports(
    ports: Mapping[SwitchPort, Port], switch_macs: Container[str], link_timeout: float
) -> PortClassification:
    """Return all links, and the status of each unstable port. ``switch_macs`` holds the switch ports' own MACs."""
    return _Classifier(ports, switch_macs, link_timeout).classify_all_ports()


def is_stable(port: Port) -> bool:
    """Return whether the status of ``port`` cannot change in this classification, as is true of most ports."""
    if port.adjacencies:
        return False
    if not port.state.up:
        return port.role is Role.DOWN and port.status.peer is None
    return port.status == _HOST_PORT_STATUS and not port.has_frame_loop and not port.closed


def may_be_host_relayed(adjacency: Adjacency, a: Port, b: Port, switch_macs: Container[str]) -> bool:
    """Return whether hosts were observed before ``adjacency`` formed, and so could be relaying its LLDP probes."""
    return adjacency.between_edges and any(
        host.is_older_than(adjacency) for end in (a, b) for host in end.get_hosts(switch_macs)
    )


class _Classifier:
    """The working state of one ``classify_ports`` call."""

    def __init__(self, ports: Mapping[SwitchPort, Port], switch_macs: Container[str], link_timeout: float) -> None:
        self._ports = ports
        self._switch_macs = switch_macs
        self._timeout = link_timeout
        self._result = PortClassification()
        self._conditions = self._result.conditions
        self._cable_peers: dict[Port, Port] = {}
        self._connected_components = UnionFind()

    def classify_all_ports(self) -> PortClassification:
        statuses = self._result.statuses
        unstable_ports = [port for port in self._ports.values() if not is_stable(port)]
        adjacent_ports = sorted(
            (port for port in unstable_ports if port.adjacencies and not port.closed), key=_get_sort_key
        )
        for port in sorted(adjacent_ports, key=lambda port: len(port.adjacencies) > 1):
            if port not in self._cable_peers and (peer := self._find_cable_peer(port)):
                self._cable_peers.update({port: peer, peer: port})
                self._add_link(port, peer, shared=self._has_reporting_hosts(port) or self._has_reporting_hosts(peer))
        for port in adjacent_ports:
            if port not in statuses and any(self._iter_neighbours(port)):
                self._classify_segment(self._find_segment(port))
        for port in unstable_ports:
            if port not in statuses:
                statuses[port] = self._classify_isolated_port(port)
        self._add_down_links()
        self._report_lldp_drops(adjacent_ports)
        return self._result

    # Cables

    def _find_cable_peer(self, port: Port) -> Port | None:
        """Return the port at the other end of the cable at ``port``, or None.

        On a hub, LLDP reaches every port. Only one pair becomes a link, preferably one between two otherwise
        disconnected switches.
        """
        candidates = [
            other for other, adjacency in port.adjacencies.items() if self._indicates_cable(adjacency, port, other)
        ]
        if any(other in self._cable_peers for other in candidates):
            return None
        bidirectional = (other for other in candidates if port.adjacencies[other].is_bidirectional(port, other))
        peer = min(
            bidirectional,
            key=lambda other: (not self._are_disconnected(port, other), _get_sort_key(other)),
            default=None,
        )
        is_redundant = peer is not None and not self._are_disconnected(port, peer)
        return (
            None
            if is_redundant and any(self._would_connect_components(port, other) for other in port.adjacencies)
            else peer
        )

    def _are_disconnected(self, a: Port, b: Port) -> bool:
        return self._connected_components[a.endpoint.switch] != self._connected_components[b.endpoint.switch]

    def _indicates_cable(self, adjacency: Adjacency, a: Port, b: Port) -> bool:
        return (
            adjacency.has_probe_type(ProbeType.LLDP)
            and _are_link_eligible(a, b)
            and not may_be_host_relayed(adjacency, a, b, self._switch_macs)
        )

    def _has_reporting_hosts(self, port: Port) -> bool:
        """Return whether hosts send reports at ``port``. Reports never cross a link, so those hosts are on it."""
        return bool(port.observed_hosts) and any(host.last_report > NEVER for host in port.get_hosts(self._switch_macs))

    def _add_link(self, one: Port, other: Port, shared: bool) -> None:
        a, b = (one, other) if one.endpoint < other.endpoint else (other, one)
        self._result.statuses[a] = PortStatus(Role.FABRIC, shared, True, b.endpoint)
        self._result.statuses[b] = PortStatus(Role.FABRIC, False, True, a.endpoint)
        self._result.links[a.endpoint, b.endpoint] = LinkState(True, shared)
        self._connected_components.union(a.endpoint.switch, b.endpoint.switch)

    # Segments

    def _iter_neighbours(self, port: Port) -> Iterator[Port]:
        """Yield the adjacent ports with which ``port`` could form a loop."""
        for other, adjacency in port.adjacencies.items():
            if other.closed:
                continue
            # An unmanaged switch floods broadcast probes like a bridge, but has no hosts to serve.
            via_unmanaged_switch = (
                other is not port
                and not adjacency.has_probe_type(ProbeType.LLDP)
                and any(map(_is_awaiting_peer_switch, (port, other)))
            )
            if self._indicates_cable(adjacency, port, other) or (
                adjacency.has_probe_type(ProbeType.BROADCAST) and not via_unmanaged_switch
            ):
                yield other

    def _find_segment(self, start_port: Port) -> list[Port]:
        segment = [start_port]
        for port in segment:
            segment += [
                other for other in self._iter_neighbours(port) if other not in segment and port not in self._cable_peers
            ]
        return sorted(segment, key=lambda port: (port not in self._cable_peers, _get_sort_key(port)))

    def _classify_segment(self, segment: list[Port]) -> None:
        statuses = self._result.statuses
        designated = segment[0]
        uncabled = [port for port in segment if port not in self._cable_peers]
        if waiting := [port for port in uncabled if not _has_lldp_wait_expired(port)]:
            self._result.undecided.update(waiting)
            for port in uncabled:
                keeps_status = port.role in (Role.FABRIC, Role.BLOCKED) or (port is designated and port.serves_hosts)
                statuses[port] = (
                    port.status if keeps_status else port.status._replace(role=Role.PROBING, serves_hosts=False)
                )
            self._keep_links(uncabled)
        elif designated in self._cable_peers:
            self._add_link(designated, self._cable_peers[designated], shared=True)
            self._block_ports(uncabled, designated)
        elif any(port in port.adjacencies for port in segment):
            self._block_ports(segment, None)
        elif len(segment) == 2 and self._indicates_cable(designated.adjacencies[segment[1]], *segment):
            for port, peer in (segment, segment[::-1]):  # The link is unidirectional.
                statuses[port] = PortStatus(Role.FABRIC, False, True, peer.endpoint)
        else:
            partner = next((port for port in segment[1:] if self._would_connect_components(designated, port)), None)
            if partner:
                self._add_link(designated, partner, shared=True)
            # A lost switch cannot block its port, and may keep flooding.
            elif any(port.node.is_lost for port in segment[1:]):
                statuses[designated] = PortStatus(Role.EDGE, True, True, designated.status.peer)
            else:
                statuses[designated] = self._classify_host_port(designated)
            self._block_ports([port for port in segment[1:] if port is not partner], designated)

    def _keep_links(self, ports: list[Port]) -> None:
        """Retain the shared links among ``ports`` while another port on their segment is being probed."""
        for port in ports:
            link = port.link
            peer = self._ports.get(link.b) if link and link.up and link.shared and link.a == port.endpoint else None
            if peer in ports and peer in port.adjacencies and port.adjacencies[peer].is_bidirectional(port, peer):
                self._add_link(port, peer, shared=True)

    def _would_connect_components(self, designated: Port, other: Port) -> bool:
        adjacency = designated.adjacencies.get(other)
        are_disconnected = self._are_disconnected(designated, other)
        is_usable = adjacency is not None and adjacency.is_bidirectional(designated, other) and adjacency.vlan is None
        return (
            are_disconnected
            and is_usable
            and _are_link_eligible(designated, other)
            and not (designated.boundary or other.boundary)
        )

    def _block_ports(self, ports: list[Port], designated: Port | None) -> None:
        for port in ports:
            self._result.statuses[port] = PortStatus(Role.BLOCKED, suspect=True)
        self._result.has_loops |= bool(ports)
        # A redundant cable to another area is not a fault.
        if ports and not all(port.boundary for port in ports):
            template = "it joins {serving} to {blocked}" if designated else "frames go round behind {blocked}"
            parameters = {"serving": designated and designated.endpoint, "blocked": [port.endpoint for port in ports]}
            self._conditions.append(
                finding_types.LOOP_BLOCKED.create_condition(
                    port=ports[0].endpoint, how=MessageTemplate(template, parameters)
                )
            )

    # Isolated ports

    def _classify_isolated_port(self, port: Port) -> PortStatus:
        before = port.status
        if not port.state.up:
            return PortStatus(Role.DOWN, False, before.suspect, before.peer)
        if port.closed:
            if port.node.is_admitted:
                self._conditions.append(finding_types.VLANS_UNSUPPORTED.create_condition(port=port.endpoint))
            return PortStatus(Role.BLOCKED)
        if not port.settings.is_border_eligible:
            return self._classify_host_port(port)
        # The finding on the peer switch reports the cause.
        if any(not other.node.is_admitted for other in port.adjacencies):
            return PortStatus(Role.BLOCKED, suspect=True)
        if _is_awaiting_peer_switch(port):
            if self._check_probe_timeout(port, port.isolated_since, PROBING_SECONDS) and before.peer not in self._ports:
                self._conditions.append(finding_types.STRAY_SWITCH.create_condition(port=port.endpoint))
            return PortStatus(Role.PROBING, False, True, before.peer)
        if before.serves_hosts:
            return self._classify_host_port(port)
        if not self._was_link_end(port):
            # Ignore probes from before the reconnect, since a link may have come up unreported.
            ready = self._check_probe_timeout(port, max(port.isolated_since, port.node.ready_since), PROBING_SECONDS)
            return self._classify_host_port(port) if ready else before._replace(role=Role.PROBING)
        # Its link is down and may recover. It serves only after a host is observed, or a replug and a timeout.
        first_host_time = self._get_first_host_time(port)
        replugged = port.up_since >= port.last_adjacency_end
        had_hosts = port.link is not None and port.link.shared
        if had_hosts or (
            first_host_time is not None and self._check_probe_timeout(port, first_host_time, PROBING_SECONDS)
        ):
            return self._classify_host_port(port)
        if replugged and self._check_probe_timeout(port, port.up_since, self._timeout):
            return self._classify_host_port(port)
        return before._replace(role=Role.PROBING if replugged else Role.FABRIC)

    def _was_link_end(self, port: Port) -> bool:
        peer = self._ports.get(port.status.peer) if port.status.peer else None
        return peer is not None and peer.status.peer == port.endpoint and peer.role is not Role.EDGE

    def _classify_host_port(self, port: Port) -> PortStatus:
        if port.has_frame_loop and not port.adjacencies and not self._result.has_loops:
            self._conditions.append(finding_types.LOOP_UNSEEN.create_condition(port=port.endpoint))
        if port.has_frame_loop or (port.status.suspect and not self._is_loop_disproved(port)):
            return PortStatus(Role.EDGE, True, True, port.status.peer)
        return _HOST_PORT_STATUS

    def _is_loop_disproved(self, port: Port) -> bool:
        """Return whether the suspect ``port`` has a host or another controller, and later probes found no loop."""
        boundary_since = port.boundary.since if port.boundary else None
        first_host_time = (
            self._get_first_host_time(port) if boundary_since is None else max(port.isolated_since, boundary_since)
        )
        return (
            first_host_time is not None
            and not port.has_unmanaged_peer
            and self._check_probe_timeout(port, first_host_time, self._timeout)
        )

    def _get_first_host_time(self, port: Port) -> float | None:
        """Return when a host was first observed at ``port``, or None. Its path would also carry later probes."""
        return (
            max(min(host.first_seen for host in hosts), port.isolated_since)
            if (hosts := port.get_hosts(self._switch_macs))
            else None
        )

    def _check_probe_timeout(self, port: Port, since: float, timeout: float) -> bool:
        if not (has_timed_out := port.have_probes_timed_out(since, timeout)):
            self._result.undecided.add(port)
        return has_timed_out

    # Derived results

    def _add_down_links(self) -> None:
        statuses = self._result.statuses
        for port, status in statuses.items():
            peer = self._ports.get(status.peer) if status.peer and port.endpoint < status.peer else None
            other = statuses.get(peer) if peer else None
            if peer and other and other.peer == port.endpoint and Role.EDGE not in (status.role, other.role):
                self._result.links.setdefault((port.endpoint, peer.endpoint), LinkState())

    def _report_lldp_drops(self, ports: list[Port]) -> None:
        """Report the switches that drop LLDP, which makes each of their cables look like a bridge."""
        receiving_lldp = set()
        missing_lldp = set()
        statuses = self._result.statuses
        for port in ports:
            for origin, adjacency in port.adjacencies.items():
                if (origin, ProbeType.LLDP) in adjacency.last_probe_times:
                    receiving_lldp.add(port.endpoint.switch)
                elif origin is not port and (origin, ProbeType.BROADCAST) in adjacency.last_probe_times:
                    is_anomalous = adjacency.has_probe_type(ProbeType.LLDP) or Role.BLOCKED in (
                        statuses[port].role,
                        statuses[origin].role,
                    )
                    is_redundant_border = port.boundary is not None and origin.boundary is not None
                    if (
                        is_anomalous
                        and not is_redundant_border
                        and origin.have_probes_timed_out(adjacency.since, self._timeout)
                    ):
                        missing_lldp.add(port.endpoint.switch)
        for switch in sorted(missing_lldp - receiving_lldp):
            self._conditions.append(finding_types.LLDP_DROPPED.create_condition(switch=switch))


def _are_link_eligible(a: Port, b: Port) -> bool:
    return a.is_link_eligible and b.is_link_eligible


def _is_awaiting_peer_switch(port: Port) -> bool:
    """Return whether ``port`` leads to a switch that may cause a loop by using a previous controller's flood tree."""
    return port.has_unmanaged_peer and port.status != _HOST_PORT_STATUS and port.settings.is_border_eligible


def _has_lldp_wait_expired(port: Port) -> bool:
    """Return whether LLDP would have crossed by now if ``port`` were the end of a cable."""
    since = min(adjacency.since for adjacency in port.adjacencies.values())
    receiver_nodes = [other.node for other in port.adjacencies if not other.node.is_lost]
    return port.node.is_lost or all(port.have_probes_timed_out(since, PROBING_SECONDS, node) for node in receiver_nodes)


def _get_sort_key(port: Port) -> tuple[bool, int, SwitchPort]:
    """Return a key that sorts the currently serving port first, unless its switch is lost."""
    return port.node.is_lost and port.role is not Role.FABRIC, _ROLE_PREFERENCE[port.role], port.endpoint
