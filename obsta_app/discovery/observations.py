"""Timestamped observations for each port. ``roles`` classifies the ports from them.

Elapsed time alone expires nothing, since the controller or a control channel may be slow. An observation expires only
after the switch has replied to a later echo, which proves that all its earlier messages have been read.
"""

import math
from collections import deque
from collections.abc import Container
from dataclasses import dataclass, field
from typing import NamedTuple

from obsta_app.addressing.addresses import SwitchPort
from obsta_app.config.options import PortConfig
from obsta_app.discovery.model import Link, PortStatus, Role
from obsta_app.packets.probes import ProbeType
from obsta_app.switches.messages import PortState

# A timeout also requires this many unanswered probe rounds.
MIN_MISSED_ROUNDS = 4
# A disconnected switch that reflects no probe within this time is considered to have failed.
REFLECTION_TIMEOUT_SECONDS = 0.3
# After another controller's last probe: how long it counts as present, and how long its boundary is retained.
CONTROLLER_TIMEOUT_SECONDS = 16.0
BOUNDARY_RETENTION_SECONDS = 600.0
# Two looped frames within the window indicate a loop, which is then assumed for the hold time.
LOOP_WINDOW_SECONDS = 2.0
LOOP_HOLD_SECONDS = 30.0
# A link that has just come up can carry flooded frames for up to this time before its first probe.
MAX_FLOOD_LEAD_SECONDS = 2.0
# Boundaries are probed faster, since receivers beyond one wait while a loop through it is blocked.
BOUNDARY_PROBE_RATE_FACTOR = 2
_MAX_ECHO_INTERVAL_SECONDS = 1.0
_MAX_OBSERVED_HOSTS = 8
_MAX_STORED_ROUNDS = 16
NEVER = -math.inf


@dataclass(eq=False)
class ControlChannel:
    """A switch's control channel. ``acked_echo_time`` is the send time of the latest acknowledged echo."""

    reflects: bool
    closed_ports: frozenset[int] = frozenset()
    # False closes all its ports, since the configuration does not declare the switch.
    is_admitted: bool = True
    ports: dict[int, Port] = field(default_factory=dict)
    lost_since: float | None = None
    ready_since: float = NEVER
    # While this is True, the switch sends no probes.
    rejects_packet_outs: bool = False
    last_echo_time: float = NEVER
    acked_echo_time: float = NEVER
    min_round_trip: float = 0.0
    round_trips: deque[float] = field(default_factory=lambda: deque(maxlen=5))

    @property
    def is_lost(self) -> bool:
        return self.lost_since is not None

    @property
    def round_trip(self) -> float:
        return self.round_trips[-1] if self.round_trips else 0.0

    def get_pending_echo_age(self, now: float) -> float:
        """Return the age of the outstanding echo in seconds, or 0 if there is none."""
        return now - self.last_echo_time if self.last_echo_time > self.acked_echo_time and not self.is_lost else 0.0

    def get_max_message_delay(self, now: float) -> float:
        """Return an upper bound in seconds on the delay of this switch's messages, based on its echo replies."""
        unanswered = (
            0.0 if self.is_lost else now - max(self.acked_echo_time, self.ready_since) - _MAX_ECHO_INTERVAL_SECONDS
        )
        return max(self.get_pending_echo_age(now), unanswered, *self.round_trips)

    def mark_connected(self, reflects: bool, now: float) -> None:
        self.reflects = reflects
        self.lost_since = None
        self.ready_since = now
        self.last_echo_time = NEVER

    def close_ports(self, ports: frozenset[int]) -> None:
        self.closed_ports = ports

    def mark_lost(self, now: float) -> None:
        self.lost_since = now

    def set_rejects_packet_outs(self, rejects_packet_outs: bool, now: float) -> None:
        self.rejects_packet_outs = rejects_packet_outs
        self.ready_since = now

    def start_echo(self, now: float) -> bool:
        """Record an echo request and return True, or return False if one is already outstanding."""
        if idle := self.last_echo_time <= self.acked_echo_time:
            self.last_echo_time = now
        return idle

    def finish_echo(self, send_time: float, now: float) -> None:
        self.acked_echo_time = max(self.acked_echo_time, send_time)
        self.round_trips.append(now - send_time)
        self.min_round_trip = min(self.round_trips)


class ObservedHost(NamedTuple):
    """The times of a source MAC's first and last frame, and of its first and last IGMP or MLD message."""

    first_seen: float
    last_seen: float
    first_report: float = math.inf
    last_report: float = NEVER

    def is_older_than(self, adjacency: Adjacency) -> bool:
        return min(self.first_seen + MAX_FLOOD_LEAD_SECONDS, self.first_report) <= adjacency.since


class Boundary(NamedTuple):
    """Another controller's probes at a port: the time of the last one, and ``since`` when they have been continuous."""

    last_received: float
    # None after the probes have timed out.
    since: float | None


@dataclass(eq=False)
class Adjacency:
    """Probes pass between two ports. ``last_probe_times`` is keyed by origin port and probe type."""

    since: float
    # Both ports were classified as host ports when the adjacency formed.
    between_edges: bool
    # The VLAN tag that a probe needs to reach the other port.
    vlan: int | None = None
    last_probe_times: dict[tuple[Port, ProbeType], float] = field(default_factory=dict)

    def get_last_probe_time(self, origin: Port) -> float:
        return max(
            self.last_probe_times.get((origin, ProbeType.LLDP), NEVER),
            self.last_probe_times.get((origin, ProbeType.BROADCAST), NEVER),
        )

    def has_probe_type(self, probe_type: ProbeType) -> bool:
        return any(recorded_type is probe_type for _, recorded_type in self.last_probe_times)

    def is_bidirectional(self, a: Port, b: Port) -> bool:
        return min(self.get_last_probe_time(a), self.get_last_probe_time(b)) > NEVER


class Port:
    """A port's observations, which only its methods change, and its classification: ``status`` and ``link``."""

    def __init__(self, endpoint: SwitchPort, node: ControlChannel, state: PortState, settings: PortConfig) -> None:
        self.endpoint = endpoint
        self.node = node
        self.state = state._replace(up=False)
        self.settings = settings
        self.status = PortStatus()
        self.link: Link | None = None
        # When the port came up, and when an adjacency was last removed.
        self.up_since = self.last_adjacency_end = NEVER
        self.round_times: tuple[float, ...] = ()
        self.adjacencies: dict[Port, Adjacency] = {}
        self.observed_hosts: dict[str, ObservedHost] = {}
        # The times of the last reflected probe and of the last LLDP probe from another controller.
        self.last_reflection = self._last_foreign_lldp = NEVER
        self.boundary: Boundary | None = None
        self._last_looped_frame = self._last_loop_detection = NEVER

    @property
    def closed(self) -> bool:
        """Whether its switch is not admitted, or cannot enforce the port's configured VLANs."""
        return not self.node.is_admitted or self.endpoint.port in self.node.closed_ports

    @property
    def is_link_eligible(self) -> bool:
        return self.settings.is_link_eligible and not self.closed

    @property
    def role(self) -> Role:
        return self.status.role

    @property
    def serves_hosts(self) -> bool:
        return self.status.serves_hosts

    @property
    def is_unclassified(self) -> bool:
        """Whether the port may still be classified as a host port, since it is new or its link is down."""
        role = self.status.role
        return role is Role.PROBING or role is Role.DOWN or (role is Role.FABRIC and not (self.link and self.link.up))

    @property
    def probe_rate_factor(self) -> int:
        """The divisor of the port's probe interval and timeout."""
        return BOUNDARY_PROBE_RATE_FACTOR if self.boundary else 1

    @property
    def isolated_since(self) -> float:
        return max(self.up_since, self.last_adjacency_end)

    @property
    def has_unmanaged_peer(self) -> bool:
        """Whether the peer is a switch that reflects probes, and that no controller sends probes from."""
        return (
            self.last_reflection > NEVER
            and self.node.acked_echo_time - self._last_foreign_lldp > CONTROLLER_TIMEOUT_SECONDS
        )

    @property
    def has_foreign_controller(self) -> bool:
        return self.boundary is not None and self.boundary.since is not None

    @property
    def has_frame_loop(self) -> bool:
        """Whether flooded frames loop back here. The hold time is shorter if another controller can break the loop."""
        if self._last_loop_detection == NEVER:
            return False
        return self.node.acked_echo_time - self._last_loop_detection < (
            LOOP_WINDOW_SECONDS if self.has_foreign_controller else LOOP_HOLD_SECONDS
        )

    def have_probes_timed_out(self, since: float, timeout: float, receiver_node: ControlChannel | None = None) -> bool:
        """Return whether probes were sent for ``timeout`` seconds after ``since``, and any replies have been read."""
        horizon = self.node.acked_echo_time
        if receiver_node is not None:
            horizon = min(horizon, receiver_node.acked_echo_time - self.node.round_trip)
        return (
            horizon - since >= timeout
            and sum(since < send_time <= horizon for send_time in self.round_times) >= MIN_MISSED_ROUNDS
        )

    def get_hosts(self, switch_macs: Container[str]) -> list[ObservedHost]:
        """Return the observed hosts, excluding other ports in ``switch_macs``, from which Linux also sends frames."""
        return [host for mac, host in self.observed_hosts.items() if mac == self.state.mac or mac not in switch_macs]

    # Recording

    def apply_settings(self, settings: PortConfig) -> None:
        self.settings = settings
        if not settings.is_border_eligible:
            self.boundary = None

    def record_state(self, state: PortState, now: float) -> None:
        if state.up and not self.state.up:
            self.up_since = now
        elif not state.up:
            for other in list(self.adjacencies):
                self._remove_adjacency(other, now)
            self.observed_hosts = {}
            self.last_reflection = self._last_loop_detection = NEVER
            self._mark_boundary_inactive()
        self.state = state

    def record_probe(self, origin: Port, probe_type: ProbeType, send_time: float, vlan: int | None, now: float) -> bool:
        """Record a probe from ``origin``. Return whether it is the first of ``probe_type`` from that port."""
        if (adjacency := self.adjacencies.get(origin)) is None:
            were_linked = origin.status.peer == self.endpoint
            between_edges = {origin.role, self.role} <= {Role.EDGE, Role.BLOCKED} and not were_linked
            adjacency = self.adjacencies[origin] = origin.adjacencies[self] = Adjacency(now, between_edges, vlan)
        before = adjacency.last_probe_times.get((origin, probe_type), NEVER)
        adjacency.last_probe_times[origin, probe_type] = max(before, send_time)
        if probe_type is ProbeType.BROADCAST and vlan is None:  # A tagged probe may merely have arrived first.
            adjacency.vlan = None
        return before == NEVER

    def record_reflection(self, send_time: float) -> bool:
        """Record a reflection of this port's probe. Return whether it is the first."""
        is_first = self.last_reflection == NEVER
        self.last_reflection = max(self.last_reflection, send_time)
        return is_first

    def record_foreign_lldp(self, now: float) -> None:
        self._last_foreign_lldp = now

    def record_boundary(self, now: float) -> bool:
        """Record another controller's probe. Return whether the boundary was absent or inactive."""
        since = self.boundary.since if self.boundary else None
        self.boundary = Boundary(now, now if since is None else since)
        return since is None

    def record_host(self, mac: str, is_igmp_or_mld: bool, now: float) -> bool:
        """Record a frame from ``mac``. Return whether it is that host's first frame or first report."""
        known_host = self.observed_hosts.get(mac)
        if known_host is None and len(self.observed_hosts) >= _MAX_OBSERVED_HOSTS:
            del self.observed_hosts[min(self.observed_hosts, key=lambda other: self.observed_hosts[other].last_seen)]
        first_seen, _, first_report, last_report = known_host or ObservedHost(now, now)
        if is_igmp_or_mld:
            self.observed_hosts[mac] = ObservedHost(first_seen, now, min(first_report, now), now)
        else:
            self.observed_hosts[mac] = ObservedHost(first_seen, now, first_report, last_report)
        return known_host is None or (is_igmp_or_mld and last_report == NEVER)

    def record_looped_frame(self, now: float) -> bool:
        """Record a flooded frame that has looped back. Return whether ``has_frame_loop`` has become True."""
        had_loop = self.has_frame_loop
        if now - self._last_looped_frame < LOOP_WINDOW_SECONDS:
            self._last_loop_detection = now
        self._last_looped_frame = now
        return self.has_frame_loop and not had_loop

    def record_round(self, now: float) -> None:
        self.round_times = (*self.round_times[1 - _MAX_STORED_ROUNDS :], now)

    # Expiry

    def clear_looped_frames(self) -> None:
        """Clear the record of looped frames, since probes have found the loop that caused them."""
        self._last_looped_frame = self._last_loop_detection = NEVER

    def expire_adjacencies(self, timeout: float, now: float) -> bool:
        """Remove the probe paths that have exceeded ``timeout``. Return whether any was removed."""
        if self.node.rejects_packet_outs:
            return False
        ready_since = self.node.ready_since
        dropped = self.last_reflection > NEVER and self.have_probes_timed_out(
            max(self.last_reflection, ready_since), timeout
        )
        if dropped:
            self.last_reflection = NEVER
        if self.boundary and self.have_probes_timed_out(max(self.boundary.last_received, ready_since), timeout):
            self._mark_boundary_inactive()
        for other, adjacency in list(self.adjacencies.items()):
            for key in self._find_expired_probes(other, adjacency, timeout / self.probe_rate_factor):
                del adjacency.last_probe_times[key]
                dropped = True
            if not adjacency.last_probe_times:
                self._remove_adjacency(other, now)
        return dropped

    def expire_hosts(self, timeout: float) -> None:
        """Remove the hosts idle for ``timeout`` seconds, and a boundary that has exceeded its retention time."""
        if (
            self.boundary
            and self.last_reflection == NEVER
            and self.node.acked_echo_time - self.boundary.last_received > BOUNDARY_RETENTION_SECONDS
        ):
            self.boundary = None
        cutoff = self.node.acked_echo_time - timeout
        for mac, host in list(self.observed_hosts.items()):
            if host.last_seen < cutoff:
                del self.observed_hosts[mac]
            elif NEVER < host.last_report < cutoff:
                self.observed_hosts[mac] = host._replace(last_report=NEVER)

    def _mark_boundary_inactive(self) -> None:
        if self.boundary:
            self.boundary = self.boundary._replace(since=None)

    def _find_expired_probes(self, other: Port, adjacency: Adjacency, timeout: float) -> list[tuple[Port, ProbeType]]:
        local_node, remote_node = self.node, other.node
        if remote_node.lost_since is None:
            ready_since = max(local_node.ready_since, remote_node.ready_since)
            local_probes = ((key, send_time) for key, send_time in adjacency.last_probe_times.items() if key[0] is self)
            return [
                key
                for key, send_time in local_probes
                if self.have_probes_timed_out(max(send_time, ready_since), timeout, remote_node)
            ]
        # A lost switch sends no packet-ins, so only reflected probes can confirm a link to it.
        if not (remote_node.reflects and adjacency.has_probe_type(ProbeType.LLDP)):
            return []
        last_received = adjacency.get_last_probe_time(self)
        probe_timeout = timeout if last_received > remote_node.lost_since else REFLECTION_TIMEOUT_SECONDS
        return (
            list(adjacency.last_probe_times)
            if self.have_probes_timed_out(
                max(last_received, remote_node.lost_since, local_node.ready_since), probe_timeout
            )
            else []
        )

    def _remove_adjacency(self, other: Port, now: float) -> None:
        """Remove the adjacency with ``other`` from both ports."""
        for port, peer in {(self, other), (other, self)}:
            del port.adjacencies[peer]
            port.last_adjacency_end = now
            if port.role is Role.FABRIC and not port.adjacencies:
                # The hosts observed on the link may be on the other side of the failure.
                port.observed_hosts = {}
                port.last_reflection = NEVER
