"""Sends probes, and records the received ones as observations. Every port that is up is probed continuously.

Most ports are *idle*: they serve hosts and have no adjacency. The idle ports of a switch share one broadcast probe. If
that is received anywhere, they are probed individually for a while, to identify its egress port.
"""

from collections import deque
from collections.abc import Callable, Container, Mapping, Sized

from obsta_app.addressing.addresses import SwitchPort
from obsta_app.discovery.model import Role
from obsta_app.discovery.observations import NEVER, ControlChannel, Port
from obsta_app.discovery.roles import is_stable, may_be_host_relayed
from obsta_app.packets import frames, probes
from obsta_app.packets.frames import Frame, MalformedPacket
from obsta_app.packets.probes import MANY_PORTS, BorderStatus, ProbeType
from obsta_app.runtime.component import Context
from obsta_app.scheduling.timers import Timers
from obsta_app.switches.messages import Echo, PacketOut, Scope

# Probe intervals: while a reply is awaited, on an idle host port, and on a host port that receives flooded frames.
RETRY_INTERVAL_SECONDS = 0.1
IDLE_EDGE_INTERVAL_SECONDS = 5.0
FLOOD_PROBE_INTERVAL_SECONDS = 1.0
# Individual probes on an idle port refresh its hosts' LLDP tables.
INDIVIDUAL_PROBE_INTERVAL_SECONDS = 100.0
# How long a switch's ports are probed individually after their shared probe was received.
SEARCH_SECONDS = 12.0
# Above this total rate, links are probed less often than ``lldp_interval``.
MAX_LINK_PROBES_PER_SECOND = 500
# Such a probe is missing after the arrival timeout. That and the retries get a reserve of ``link_timeout``.
ARRIVAL_TIMEOUT_SECONDS = 0.4
RETRY_RESERVE_SECONDS = 1.0
# Regular probe times are rounded to this, so that one poll and one write serve many ports.
TIMER_GRANULARITY_SECONDS = 0.1
# Loss measurement sends one probe per port and interval, up to the maximum total rate.
MEASUREMENT_INTERVAL_SECONDS = 0.1
MAX_MEASUREMENT_PROBES_PER_SECOND = 400
# The maximum age of the first probe on a path, excluding control channel delay. The limit is lower between edge ports
# with reporting hosts, which could be relaying the probe.
MAX_PROBE_AGE_SECONDS = 2.0
MAX_EDGE_PROBE_AGE_SECONDS = 0.25
_ALL_PROBE_TYPES = tuple(ProbeType)
# While the controller lags, it must probe fewer ports per poll than it can read replies for.
_MAX_PORTS_PER_POLL = 200
_MAX_PORTS_PER_LAGGING_POLL = 16


class ForeignProbeHandler:
    """Interprets the probes signed by other controllers. This base class treats them all as forged."""

    def get_border_status(self, port: Port) -> BorderStatus:
        """Return the status that the probes of ``port`` advertise to other controllers."""
        return BorderStatus()

    def receive_probe(self, port: Port, payload: bytes, probe_type: ProbeType, now: float) -> bool:
        """Record another controller's probe as evidence of a boundary at ``port``. Return False if it is forged."""
        return False

    def should_flood(self, port: Port, probe: Frame) -> bool:
        """Return whether ``probe``, received at the boundary ``port``, must be flooded like any broadcast."""
        return False

    def is_false_boundary(self, port: Port) -> bool:
        """Return whether the boundary at ``port`` was a false detection."""
        return False


class Prober:
    """Schedules probes, and calls ``on_observation_change`` when an observation may change the classification."""

    def __init__(
        self,
        context: Context,
        secret: bytes,
        ports: Mapping[SwitchPort, Port],
        links: Sized,
        switch_macs: Container[str],
        on_observation_change: Callable[[], None],
    ) -> None:
        self.context = context
        self._send_message = context.switches.send_message
        self._secret = secret
        self._ports = ports
        self._links = links
        self._switch_macs = switch_macs
        self._on_observation_change = on_observation_change
        self.foreign_probe_handler = ForeignProbeHandler()
        self._timers: Timers[Port] = Timers()
        self._undecided: Container[Port] = ()
        # By switch: the ports whose classification may depend on its next echo reply.
        self._ports_awaiting_echo: dict[ControlChannel, dict[Port, None]] = {}
        self._last_probe_by_vlan: dict[Port, dict[int | None, float]] = {}
        # By switch: its idle ports, the time of their next shared probe, and when one was last received.
        self._idle_ports: dict[int, dict[Port, None]] = {}
        self._shared_rounds: Timers[int] = Timers()
        self._last_shared_received: dict[int, float] = {}
        # (Arrival deadline, port) for the latest probes of links that are probed at a reduced rate.
        self._expected_arrivals: deque[tuple[float, Port]] = deque()

    @property
    def next_deadline(self) -> float:
        return self._timers.next_deadline

    def uses_shared_probe(self, port: Port) -> bool:
        """Return whether ``port`` was idle at its last individual probe round."""
        return port in self._idle_ports.get(port.endpoint.switch, ())

    def reclassify_port(self, port: Port, now: float) -> None:
        """Expedite the next probe of ``port``, and request a new classification."""
        self.expedite_probe(port, now)
        self._on_observation_change()

    def expedite_probe(self, port: Port, now: float) -> None:
        """Schedule a probe of ``port`` for ``now``, but at least RETRY_INTERVAL_SECONDS after its last round."""
        self._timers.advance_deadline(
            port, max(now, port.round_times[-1] + RETRY_INTERVAL_SECONDS) if port.round_times else now
        )

    def start_probing(self, port: Port, now: float) -> None:
        self._timers.set_deadline(port, now)

    def stop_probing(self, port: Port) -> None:
        self._timers.cancel_deadline(port)
        self._idle_ports.get(port.endpoint.switch, {}).pop(port, None)
        self._last_probe_by_vlan.pop(port, None)

    def set_undecided_ports(self, undecided: set[Port], now: float) -> None:
        for port in sorted(undecided, key=lambda port: port.endpoint):
            if port not in self._undecided:
                self.expedite_probe(port, now)
        self._undecided = undecided

    def probe_after_flood(self, port: Port, vlan: int | None, is_urgent: bool, now: float) -> None:
        """Send a rate-limited probe in ``vlan`` after a flooded frame arrived at ``port``, possibly through a loop."""
        last_probe_times = self._last_probe_by_vlan.setdefault(port, {})
        if now - last_probe_times.get(vlan, NEVER) >= (
            RETRY_INTERVAL_SECONDS if is_urgent else FLOOD_PROBE_INTERVAL_SECONDS
        ):
            last_probe_times[vlan] = now
            self._send_probe(port, ProbeType.BROADCAST, now, vlan)

    def send_due_probes(self, now: float) -> None:
        limit = _MAX_PORTS_PER_LAGGING_POLL if self.context.read_lag else _MAX_PORTS_PER_POLL
        for port in list(self._timers.pop_expired(now, limit)):
            if port.state.up and not port.node.is_lost:
                delay = self._send_round(port, now)
                self._timers.set_deadline(
                    port,
                    now + delay
                    if delay < 5 * TIMER_GRANULARITY_SECONDS
                    else round((now + delay) / TIMER_GRANULARITY_SECONDS) * TIMER_GRANULARITY_SECONDS,
                )

    def retry_missing_probes(self, now: float) -> None:
        """Retry the reduced-rate probes that have not arrived, so that failure detection is not delayed."""
        while self._expected_arrivals and self._expected_arrivals[0][0] + self.context.read_lag <= now:
            _, port = self._expected_arrivals.popleft()
            if self._is_overdue(port, now):
                self.expedite_probe(port, now)

    def probe_idle_ports(self, now: float) -> None:
        """Send the shared probes that are due."""
        for switch in list(self._shared_rounds.pop_expired(now, _MAX_PORTS_PER_POLL)):
            if not (idle_ports := self._idle_ports[switch]):
                del self._idle_ports[switch]
                continue
            self._shared_rounds.set_deadline(
                switch, now + self.context.get_background_interval(IDLE_EDGE_INTERVAL_SECONDS)
            )
            status = self.foreign_probe_handler.get_border_status(next(iter(idle_ports)))
            frame = probes.build_probe_frame(
                self._secret, SwitchPort(switch, MANY_PORTS), now, ProbeType.BROADCAST, status
            )
            self._send_message(switch, PacketOut(tuple([port.endpoint.port for port in idle_ports]), frame, Scope.WIRE))

    def on_echo_reply(self, node: ControlChannel, now: float) -> None:
        for port in self._ports_awaiting_echo.pop(node, ()):
            if port.expire_adjacencies(self.context.config.link_timeout, now) or port in self._undecided:
                self._on_observation_change()

    def receive_probe(self, ingress: Port, frame: Frame, now: float) -> None:
        """Record the probe ``frame`` from port ``ingress``. Raises MalformedPacket if malformed, forged or replayed."""
        probe_type = ProbeType.LLDP if frame.ethertype == frames.LLDP else ProbeType.BROADCAST
        try:
            probe = probes.read_probe(self._secret, frame.payload, probe_type)
        except MalformedPacket as error:
            if str(error) != probes.FORGED or not self.foreign_probe_handler.receive_probe(
                ingress, frame.payload, probe_type, now
            ):
                raise
            return
        if probe and probe.origin.port == MANY_PORTS:
            self._handle_shared_probe(probe.origin.switch, ingress, probe.send_time, now)
            return
        origin = self._ports.get(probe.origin) if probe else None
        if probe is None or origin is None or not origin.state.up or probe.send_time < origin.up_since:
            return
        if origin is ingress and probe_type is ProbeType.LLDP:
            self._handle_reflection(ingress, probe.send_time, now)
            return
        adjacency = ingress.adjacencies.get(origin)
        if adjacency is None or (origin, probe_type) not in adjacency.last_probe_times:
            self._check_age(origin, ingress, probe.send_time, now)
        # In a loop behind one port, old probes circulate indefinitely and displace new ones.
        if ingress.record_probe(
            origin, probe_type, now if origin is ingress else probe.send_time, frame.vlan or None, now
        ):
            self._on_observation_change()
            if adjacency is None:
                for port in (ingress, origin):
                    self.start_probing(port, now)
        if probe_type is ProbeType.LLDP:
            self._handle_lldp(origin, ingress, probe.send_time, len(frame.payload), now)

    def _handle_shared_probe(self, switch: int, ingress: Port, send_time: float, now: float) -> None:
        """Start probing the idle ports of ``switch`` individually. Each shared probe starts at most one search."""
        self.expedite_probe(ingress, now)
        if send_time > self._last_shared_received.get(switch, NEVER):
            self._last_shared_received[switch] = now
            for port in self._idle_ports.get(switch, ()):
                self.expedite_probe(port, now)

    def _is_idle(self, port: Port, now: float) -> bool:
        if (
            not (port.state.up and is_stable(port))
            or port.boundary
            or port.last_reflection > NEVER
            or port.node.is_lost
        ):
            return False
        return (
            port not in self._undecided
            and now > self._last_shared_received.get(port.endpoint.switch, NEVER) + SEARCH_SECONDS
        )

    def _set_idle(self, port: Port, is_idle: bool, now: float) -> None:
        switch = port.endpoint.switch
        if not is_idle:
            self._idle_ports.get(switch, {}).pop(port, None)
            return
        self._idle_ports.setdefault(switch, {})[port] = None
        if switch not in self._shared_rounds:
            self._shared_rounds.set_deadline(switch, now + IDLE_EDGE_INTERVAL_SECONDS)

    def _handle_lldp(self, origin: Port, ingress: Port, send_time: float, size: int, now: float) -> None:
        if (link := ingress.link) and link.up and link is origin.link:
            delay = (origin.node.min_round_trip + ingress.node.min_round_trip) / 2
            is_reverse = origin.endpoint == link.b
            link.quality.on_probe_received(is_reverse, send_time, now - send_time - delay)
            link.losses[is_reverse].on_probe_received(size)
        elif may_be_host_relayed(ingress.adjacencies[origin], origin, ingress, self._switch_macs):
            raise MalformedPacket("replayed_lldp")

    def _handle_reflection(self, port: Port, send_time: float, now: float) -> None:
        """Record a reflected probe. If the peer switch is lost, it counts as an LLDP probe in both directions."""
        peer = self._ports.get(port.status.peer) if port.status.peer else None
        if port.last_reflection == NEVER:
            self._check_age(port, port, send_time, now)
        has_changed = port.record_reflection(send_time)
        if peer and peer.node.is_lost and peer.state.up and peer.status.peer == port.endpoint:
            has_changed |= port.record_probe(peer, ProbeType.LLDP, send_time, None, now) | peer.record_probe(
                port, ProbeType.LLDP, send_time, None, now
            )
        if has_changed:
            self._on_observation_change()

    def _check_age(self, origin: Port, ingress: Port, send_time: float, now: float) -> None:
        has_hosts = any(
            host.last_report > NEVER for end in (origin, ingress) for host in end.get_hosts(self._switch_macs)
        )
        max_age = (
            MAX_EDGE_PROBE_AGE_SECONDS
            if has_hosts and origin.role is ingress.role is Role.EDGE
            else MAX_PROBE_AGE_SECONDS
        )
        if now - send_time > max_age + origin.node.get_max_message_delay(now) + ingress.node.get_max_message_delay(now):
            raise MalformedPacket("replayed_lldp")

    def _send_round(self, port: Port, now: float) -> float:
        """Send one round of probes from ``port``. Return the seconds until the next round."""
        if port.expire_adjacencies(self.context.config.link_timeout, now):
            self._on_observation_change()
        if port.boundary and self.foreign_probe_handler.is_false_boundary(port):
            port.boundary = None
            self._on_observation_change()
        is_urgent = port in self._undecided or self._is_overdue(port, now)
        for probe_type in self._select_probe_types(port, is_urgent):
            self._send_probe(port, probe_type, now)
        for vlan in {adjacency.vlan for adjacency in port.adjacencies.values() if adjacency.vlan}:
            self._send_probe(port, ProbeType.BROADCAST, now, vlan)
        port.record_round(now)
        self._set_idle(port, self._is_idle(port, now), now)
        interval = self.context.get_lag_adjusted_interval(self._plan_next_round(port, now))
        if not is_urgent:
            return interval
        # Controller lag also delays probes. Retrying faster than the echo round trip would prolong the lag.
        delays = [self._request_echo(end, port, now) for end in (port, *port.adjacencies) if not end.node.is_lost]
        return min(interval, max(self.context.get_lag_adjusted_interval(RETRY_INTERVAL_SECONDS), *delays))

    def _select_probe_types(self, port: Port, is_urgent: bool) -> tuple[ProbeType, ...]:
        if port.role is Role.EDGE and not port.status.suspect and not port.boundary:
            return ProbeType.LLDP, ProbeType.BROADCAST
        if not (port.link and port.link.up) or len(port.adjacencies) != 1:
            return _ALL_PROBE_TYPES
        ((peer, adjacency),) = port.adjacencies.items()
        if peer.node.is_lost:
            return (ProbeType.REFLECTED,)
        is_lldp_sufficient = (port, ProbeType.LLDP) in adjacency.last_probe_times and not may_be_host_relayed(
            adjacency, port, peer, self._switch_macs
        )
        return (ProbeType.LLDP,) if is_lldp_sufficient and not is_urgent else (ProbeType.LLDP, ProbeType.BROADCAST)

    def _plan_next_round(self, port: Port, now: float) -> float:
        config = self.context.config
        link = port.link
        if self.uses_shared_probe(port):
            return self.context.get_background_interval(INDIVIDUAL_PROBE_INTERVAL_SECONDS)
        if port.boundary:
            return config.lldp_interval / port.probe_rate_factor
        if port.role is Role.EDGE and not port.adjacencies:
            return IDLE_EDGE_INTERVAL_SECONDS
        if link and link.up:
            is_reverse = port.endpoint == link.b
            if size := link.losses[is_reverse].frame_size:
                self._send_probe(port, ProbeType.LLDP, now, size=size)
            if config.measure_weights and not any(other.node.is_lost for other in port.adjacencies):
                link.quality.on_probe_sent(is_reverse, now)
                return min(
                    config.lldp_interval,
                    max(MEASUREMENT_INTERVAL_SECONDS, 2 * len(self._links) / MAX_MEASUREMENT_PROBES_PER_SECOND),
                )
            scaled_interval = min(
                2 * len(self._links) / MAX_LINK_PROBES_PER_SECOND, config.link_timeout - RETRY_RESERVE_SECONDS
            )
            if scaled_interval > 1.5 * config.lldp_interval:
                self._expected_arrivals.append((now + ARRIVAL_TIMEOUT_SECONDS, port))
                return scaled_interval
        return config.lldp_interval

    def _is_overdue(self, port: Port, now: float) -> bool:
        """Return whether earlier probes of ``port`` arrived and the latest ones have not."""
        cutoff = now - 1.5 * self.context.config.lldp_interval / port.probe_rate_factor - self.context.read_lag
        if port.node.rejects_packet_outs:
            return False
        if not port.adjacencies:
            return port.role is Role.PROBING and NEVER < port.last_reflection < cutoff
        last_sent = port.round_times[-1] if port.round_times else now
        for other, adjacency in port.adjacencies.items():
            last_received = adjacency.get_last_probe_time(port)
            lost_since = other.node.lost_since
            if lost_since is None:
                if NEVER < last_received < cutoff and last_received < last_sent:
                    return True
            elif (
                other.node.reflects
                and adjacency.has_probe_type(ProbeType.LLDP)
                and last_received <= max(cutoff, lost_since)
            ):
                return True
        return False

    def _request_echo(self, target: Port, port: Port, now: float) -> float:
        """Ensure that an echo to the switch of ``target`` is outstanding. Return its current round-trip time."""
        node = target.node
        self._ports_awaiting_echo.setdefault(node, {})[port] = None
        if node.start_echo(now):
            self._send_message(target.endpoint.switch, Echo(now))
        return max(node.get_pending_echo_age(now), node.round_trip)

    def _send_probe(
        self, port: Port, probe_type: ProbeType, now: float, vlan: int | None = None, size: int = 0
    ) -> None:
        status = self.foreign_probe_handler.get_border_status(port)
        frame = frames.add_vlan_tag(
            probes.build_probe_frame(self._secret, port.endpoint, now, probe_type, status).ljust(size, b"\0"), vlan
        )
        self._send_message(port.endpoint.switch, PacketOut((port.endpoint.port,), frame, Scope.WIRE))
