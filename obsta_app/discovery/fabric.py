"""The switches, ports and links as other components see them: the latest classification of the observations."""

import logging
import math
from collections import Counter
from collections.abc import Iterator, Mapping

from obsta_app.addressing.addresses import LOCAL_PORT, DirectedLink, SwitchPort, format_dpid
from obsta_app.config.changes import ConfigChange
from obsta_app.config.options import ReloadAction
from obsta_app.discovery.inheritance import InheritedRole
from obsta_app.discovery.losses import LossState
from obsta_app.discovery.model import NO_PROBES_REASON, Link, LinkState, PortStatus, Role
from obsta_app.discovery.observations import ControlChannel, Port
from obsta_app.discovery.probing import Prober
from obsta_app.discovery.roles import classify_ports
from obsta_app.packets.frames import Frame
from obsta_app.reporting import finding_types
from obsta_app.reporting.conditions import Condition
from obsta_app.runtime.component import Component, Context, Handlers
from obsta_app.scheduling.timers import Timers
from obsta_app.switches.manager import Switch
from obsta_app.switches.messages import Echo, PortDeleted, PortState

log = logging.getLogger(__name__)

# Events trigger classification, and a periodic sweep covers missed events. Its interval grows with the port count, so
# that it does not delay joins in a large fabric.
SWEEP_INTERVAL_SECONDS = 2.0
SWEEP_SECONDS_PER_PORT = 0.01
# A non-urgent classification is delayed by a time per port that needs a decision, plus a time per port in the fabric.
# The delay is capped at MAX_DELAY_SECONDS, and skipped if below MIN_DELAY_SECONDS.
DELAY_SECONDS_PER_UNSTABLE_PORT = 1.5e-4
DELAY_SECONDS_PER_PORT = 4e-6
MAX_DELAY_SECONDS = 0.5
MIN_DELAY_SECONDS = 0.015
# While the controller lags, the delay is at least this multiple of the last classification's duration.
OVERLOAD_DELAY_FACTOR = 8
# The time for probes to detect the link of a port that has come up.
_PROBE_GRACE_SECONDS = 1.0
# After a controller stall, the time to read a pending report that a port is up again.
_READ_GRACE_SECONDS = 0.3
# Hosts that inherited rules indicate on a link expire after this time, unless they send.
_INHERITED_HOST_TIMEOUT_SECONDS = 20.0
_CLOSED_REASONS = {
    Role.DOWN: "the port is down",
    Role.PROBING: "the port is being probed, since it may lead to one of our switches",
    Role.EDGE: "the port leads to another area, which is now reached another way",
    Role.FABRIC: "the port is a link to another switch",
    Role.BLOCKED: "the port is blocked, since other equipment joins it to another of our ports",
}
_NO_CARRIER = "a port went down"
_NOT_LIVE = "a switch reports its port as not live"


class Fabric(Component):
    """Maintains the topology, and calls ``on_port_changed`` and ``on_links_changed`` when it changes."""

    def __init__(self, context: Context, secret: bytes) -> None:
        super().__init__(context)
        self.nodes: dict[int, ControlChannel] = {}
        self.ports: dict[SwitchPort, Port] = {}
        self.links: dict[tuple[SwitchPort, SwitchPort], Link] = {}
        self._wiring_conditions: list[Condition] = []
        self._switch_macs: Counter[str] = Counter()
        self.probing = Prober(context, secret, self.ports, self.links, self._switch_macs, self._schedule_classification)
        self._damping_timers: Timers[Link] = Timers()
        self._earliest_classification = self._next_classification = self._next_sweep = -math.inf
        # The reason for each link that a port status change has taken down.
        self._down_reasons: dict[Link, str] = {}

    def get_handlers(self) -> Handlers:
        return {Echo: self._on_echo_reply, PortState: self._on_port_status, PortDeleted: self._on_port_deleted}

    def apply_config(self, change: ConfigChange, now: float) -> None:
        for endpoint in change.get_changed_ports():
            if node := self.nodes.get(endpoint.switch):
                node.close_ports(self.context.switches.tables[endpoint.switch].profile.closed_ports)
            if port := self.ports.get(endpoint):
                port.apply_settings(self.context.config.get_port_config(endpoint))
                self._expedite_classification()
        for dpid, node in self.nodes.items():
            if node.is_admitted != self.context.policy.admits_switch(dpid):
                node.is_admitted = not node.is_admitted
                self._probe_switch_and_peers(node, now)
                self._expedite_classification()
        if change.requires_action(ReloadAction.PROBES):
            for port in self.ports.values():
                self.probing.expedite_probe(port, now)

    def get_conditions(self, now: float) -> Iterator[Condition]:
        for link in self.links.values():
            if not link.up:
                yield finding_types.LINK_DOWN.create_condition(port=link.a, peer=link.b, cause=link.down_reason)
            elif link.damped:
                yield finding_types.LINK_DAMPED.create_condition(port=link.a, peer=link.b, seconds=link.damping)
        yield from self._wiring_conditions
        for dpid, node in self.nodes.items():
            if not (node.is_admitted or node.is_lost):
                yield finding_types.SWITCH_UNDECLARED.create_condition(switch=dpid, dpid=format_dpid(dpid))

    # Queries

    @property
    def _host_timeout(self) -> float:
        """The seconds until an idle host expires: the membership interval, since hosts answer queries."""
        return self.context.config.membership_interval

    def get_port(self, endpoint: SwitchPort) -> Port | None:
        return self.ports.get(endpoint)

    def get_role(self, endpoint: SwitchPort) -> Role:
        port = self.ports.get(endpoint)
        return port.role if port else Role.DOWN

    def is_awaiting_role(self, endpoint: SwitchPort) -> bool:
        port = self.ports.get(endpoint)
        return port is not None and port.state.up and port.role in (Role.DOWN, Role.PROBING)

    def get_peer(self, endpoint: SwitchPort) -> SwitchPort | None:
        """Return the other end of the working link at ``endpoint``."""
        port = self.ports.get(endpoint)
        return port.link.get_remote_port(endpoint) if port and port.link and port.link.up else None

    def get_link(self, hop: DirectedLink) -> Link | None:
        return self.links.get((min(hop), max(hop)))

    def is_port_down(self, endpoint: SwitchPort) -> bool:
        """Return whether the switch of ``endpoint`` considers that port down, and so fails over."""
        port = self.ports.get(endpoint)
        return port is None or not port.state.up

    def get_down_confirmation_time(self, hop: DirectedLink) -> float:
        """Return the time until which ``hop``, although marked down, may already be working again."""
        link = self.get_link(hop)
        ports = [self.ports[end] for end in hop if end in self.ports]
        if link is None or len(ports) < 2:
            return -math.inf
        if all(port.state.up for port in ports):
            return max(port.up_since for port in ports) + _PROBE_GRACE_SECONDS
        return link.down_since + _READ_GRACE_SECONDS if self.context.read_lag else -math.inf

    def get_closed_reason(self, endpoint: SwitchPort) -> str:
        """Return a message that explains why ``endpoint`` serves no hosts."""
        if endpoint.switch not in self.nodes:
            return "its switch is not connected"
        if not self.nodes[endpoint.switch].is_admitted:
            return "the configuration does not declare its switch"
        return _CLOSED_REASONS[self.get_role(endpoint)] if endpoint in self.ports else "its switch has no such port"

    def get_loss(self, hop: DirectedLink) -> LossState:
        return self.links[min(hop), max(hop)].losses[hop.src_port > hop.dst_port]

    def get_port_speed(self, endpoint: SwitchPort) -> int:
        """Return the speed of ``endpoint`` in kbit/s, or 0 if it is neither configured nor reported."""
        if megabits := self.context.config.get_port_config(endpoint).capacity:
            return round(1000 * megabits)
        return self.ports[endpoint].state.speed if endpoint in self.ports else 0

    def has_hosts(self, port: Port) -> bool:
        return port.serves_hosts and bool(port.get_hosts(self._switch_macs))

    def is_switch_originated(self, port: Port, mac: str) -> bool:
        """Return whether the source ``mac`` at ``port`` belongs to another switch port's interface, not to a host."""
        return mac in self._switch_macs and mac != port.state.mac and port.role is not Role.EDGE

    def has_failed(self, switch: int) -> bool:
        """Return whether ``switch`` has neither a control connection nor a working link."""
        node = self.nodes.get(switch)
        return node is None or (node.is_lost and not any(self.get_peer(port.endpoint) for port in node.ports.values()))

    def is_isolated(self, switch: int) -> bool:
        """Return whether ``switch`` has failed and has links. A switch without links may still be forwarding."""
        node = self.nodes.get(switch)
        return node is not None and self.has_failed(switch) and any(port.link for port in node.ports.values())

    def get_working_links(self, switch: int) -> list[tuple[SwitchPort, Link]]:
        """Return (local port, link) for each working link of ``switch``."""
        ports = self.nodes[switch].ports.values() if switch in self.nodes else ()
        return [(port.endpoint, port.link) for port in ports if port.link and port.link.up]

    def get_endpoints(self, switch: int) -> list[SwitchPort]:
        return [port.endpoint for port in self.nodes[switch].ports.values()]

    # Switch events

    def add_switch(self, switch: Switch, inherited: Mapping[int, InheritedRole], now: float) -> None:
        """Add or update ``switch`` once it is ready. ``inherited`` holds its port roles under a previous controller."""
        dpid = switch.dpid
        profile = switch.table.profile
        if dpid not in self.nodes:
            self.nodes[dpid] = ControlChannel(profile.labels)
        node = self.nodes[dpid]
        node.mark_connected(profile.labels, now)
        node.close_ports(profile.closed_ports)
        node.is_admitted = self.context.policy.admits_switch(dpid)
        for number in node.ports.keys() - switch.ports.keys():
            self._remove_port(SwitchPort(dpid, number), now)
        for number, state in switch.ports.items():
            self._set_port(dpid, state, now, inherited.get(number))
        self._probe_switch_and_peers(node, now)
        self._schedule_classification()

    def reset_edge_ports(self, switch: int, now: float) -> None:
        """Reset the edge ports without hosts on ``switch``, which has reconnected with empty tables.

        It reflected no probes meanwhile, so a later switch may have misclassified a cable to it as a host port. Call
        this before ``add_switch``.
        """
        for port in self.nodes[switch].ports.values():
            if port.role is Role.EDGE and not self.has_hosts(port):
                self._record_port_state(port, port.state._replace(up=False), now)
        self._run_classification(now)

    def on_switch_lost(self, switch: Switch, now: float) -> None:
        node = self.nodes[switch.dpid]
        node.mark_lost(now)
        for port in node.ports.values():
            if port.link:
                port.link.quality.discard_pending_probes()
        self._probe_switch_and_peers(node, now)
        self._expedite_classification()

    def set_rejects_packet_outs(self, switch: int, rejects_packet_outs: bool, now: float) -> None:
        self.nodes[switch].set_rejects_packet_outs(rejects_packet_outs, now)

    def remove_switch(self, switch: int, now: float) -> None:
        for endpoint in self.get_endpoints(switch):
            self._remove_port(endpoint, now)
        del self.nodes[switch]
        self._notify_links_changed()

    def remove_down_links(self, pair: tuple[int, int], now: float) -> None:
        """Remove the down links of the switch ``pair``. Their ports stay suspect, since a link may recover."""
        for link in self.links.values():
            for end in (link.a, link.b) if link.pair == pair and not link.up else ():
                self.ports[end].status = self.ports[end].status._replace(peer=None)
        self._run_classification(now)

    def _on_port_status(self, switch: Switch, state: PortState, now: float) -> None:
        state = switch.set_port(state)
        if switch.dpid in self.nodes:
            self._set_port(switch.dpid, state, now)

    def _on_port_deleted(self, switch: Switch, port: PortDeleted, now: float) -> None:
        switch.ports.pop(port.number, None)
        self._remove_port(SwitchPort(switch.dpid, port.number), now)

    def _set_port(self, switch: int, state: PortState, now: float, inherited: InheritedRole | None = None) -> None:
        endpoint = SwitchPort(switch, state.number)
        node = self.nodes[switch]
        if (port := self.ports.get(endpoint)) is None:
            settings = self.context.config.get_port_config(endpoint)
            port = self.ports[endpoint] = node.ports[state.number] = Port(endpoint, node, state, settings)
            self._count_mac(port, 1)
            self._restore_role(port, state, inherited or InheritedRole(), now)
        # Another interface has reused the port number.
        if port.state.up and port.state.name != state.name:
            self._record_port_state(port, state._replace(up=False), now)
        if state.up and not port.state.up and port.role is not Role.DOWN:
            self._run_classification(now)  # The attached device may have changed, however short the outage.
        self._record_port_state(port, state, now)

    def _remove_port(self, endpoint: SwitchPort, now: float) -> None:
        if port := self.ports.get(endpoint):
            self._record_port_state(port, port.state._replace(up=False, carrier=False), now)
            if port.role is not Role.DOWN:
                self._run_classification(now)
            self._count_mac(port, -1)
            del self.ports[endpoint], port.node.ports[endpoint.port]
            if port.link:
                self._run_classification(now)

    def _on_echo_reply(self, switch: Switch, echo: Echo, now: float) -> None:
        if node := self.nodes.get(switch.dpid):
            node.finish_echo(echo.send_time, now)
            self.probing.on_echo_reply(node, now)

    # Received frames

    def receive_probe(self, port: Port, frame: Frame, now: float) -> bool:
        """Record the probe ``frame``, and return whether it must be flooded. Raises MalformedPacket."""
        self.probing.receive_probe(port, frame, now)
        return port.boundary is not None and self.probing.foreign_probe_handler.should_flood(port, frame)

    def record_host(self, port: Port, mac: str, is_igmp_or_mld: bool, now: float) -> None:
        """Record a frame from host ``mac`` at ``port``. ``is_igmp_or_mld`` marks one that never crosses a link."""
        if port.record_host(mac, is_igmp_or_mld, now) and port.status.suspect:
            self._schedule_classification()

    def record_flood(self, port: Port, vlan: int | None, is_looped: bool, now: float) -> None:
        """Record a flooded frame at the edge port ``port``. ``is_looped`` means that it was received before."""
        self.probing.probe_after_flood(port, vlan, is_looped, now)
        if is_looped and not port.adjacencies and port.record_looped_frame(now):
            self._schedule_classification()

    # Classification

    def get_deadline(self) -> float:
        return min(
            self._next_classification, self._next_sweep, self.probing.next_deadline, self._damping_timers.next_deadline
        )

    def expire_timers(self, now: float) -> None:
        for link in self._damping_timers.pop_expired(now):
            if link.end_damping(now):
                self._notify_links_changed()
        self.probing.send_due_probes(now)
        if now >= self._next_sweep:
            self._next_sweep = now + max(SWEEP_INTERVAL_SECONDS, SWEEP_SECONDS_PER_PORT * len(self.ports))
            for port in self.ports.values():
                port.expire_hosts(self._host_timeout)
            self._expedite_classification()
        if now >= self._next_classification:
            self._run_classification(now)

    def on_tick(self, now: float) -> None:
        self.probing.retry_missing_probes(now)
        self.probing.probe_idle_ports(now)

    def _notify_port_changed(self, port: Port, now: float) -> None:
        self.context.publish(Component.on_port_changed, port.endpoint, now)

    def _notify_links_changed(self) -> None:
        self.context.publish(Component.on_links_changed)

    def _schedule_classification(self) -> None:
        self._next_classification = min(self._next_classification, self._earliest_classification)

    def _expedite_classification(self) -> None:
        self._next_classification = -math.inf

    def _run_classification(self, now: float) -> None:
        started = self.context.stopwatch()
        classification = classify_ports(self.ports, self._switch_macs, self.context.config.link_timeout)
        delay = min(
            MAX_DELAY_SECONDS,
            DELAY_SECONDS_PER_UNSTABLE_PORT * len(classification.statuses) + DELAY_SECONDS_PER_PORT * len(self.ports),
        )
        if self.context.read_lag:
            delay = max(delay, OVERLOAD_DELAY_FACTOR * (self.context.stopwatch() - started))
        self._earliest_classification = now + delay if delay > MIN_DELAY_SECONDS else -math.inf
        self._next_classification = math.inf
        changed = {port: None for port, status in classification.statuses.items() if status != port.status}
        for port in changed:
            port.status = classification.statuses[port]
        if changed:  # A port's status affects that of its peer.
            self._schedule_classification()
        changed.update(dict.fromkeys(self._commit_links(classification.links, now)))
        self._down_reasons.clear()
        for port in changed:
            self._notify_port_changed(port, now)
            if port.boundary or self.probing.uses_shared_probe(port):
                self.probing.expedite_probe(port, now)
        if classification.has_loops:
            for port in self.ports.values():
                port.clear_looped_frames()
        self.probing.set_undecided_ports(classification.undecided, now)
        self._wiring_conditions = classification.conditions
        self.publish_conditions(now)

    def _commit_links(self, states: Mapping[tuple[SwitchPort, SwitchPort], LinkState], now: float) -> list[Port]:
        """Update ``links`` to match ``states``. Return the ports of the links whose ``shared`` flag has changed."""
        for ends in [ends for ends in self.links if ends not in states]:
            self._set_link_state(self.links.pop(ends), False, now)
            log.info("%s and %s are no longer a link", *ends)
            for port in filter(None, map(self.ports.get, ends)):
                port.link = None
            self._notify_links_changed()
        changed: list[Port] = []
        for (a, b), state in states.items():
            if (a, b) not in self.links:
                self.links[a, b] = self.ports[a].link = self.ports[b].link = Link(a, b)
                self._notify_links_changed()
            link = self.links[a, b]
            self._set_link_state(link, state.up, now)
            if link.shared != state.shared:
                link.shared = state.shared
                changed += self.ports[a], self.ports[b]
                log.info("link %s - %s has %s hosts on it", a, b, "got" if link.shared else "no more")
        return changed

    def _set_link_state(self, link: Link, up: bool, now: float) -> None:
        if up == link.up:
            return
        self._notify_links_changed()
        if not up:
            link.mark_down(self._down_reasons.get(link, NO_PROBES_REASON), now)
            return
        link.mark_up(now)
        if link.damped_until is not None:
            self._damping_timers.set_deadline(link, link.damped_until)
        for end in (link.a, link.b):
            self.ports[end].clear_looped_frames()

    def _restore_role(self, port: Port, state: PortState, inherited: InheritedRole, now: float) -> None:
        port.status = PortStatus(suspect=inherited.is_possible_link)
        if state.up and not port.closed and (inherited.served_hosts or inherited.shared):
            port.record_state(state, now)
            if inherited.shared:
                port.record_host("", True, now - max(0.0, self._host_timeout - _INHERITED_HOST_TIMEOUT_SECONDS))
            else:
                port.status = PortStatus(Role.EDGE, serves_hosts=True)
                self._notify_port_changed(port, now)
            self._schedule_classification()

    def _record_port_state(self, port: Port, state: PortState, now: float) -> None:
        before = port.state
        if state == before:
            return
        if port.link and before.up and not state.up:
            # Open vSwitch reports "not live" first, with or without BFD, and the loss of carrier afterwards.
            self._down_reasons.setdefault(port.link, _NOT_LIVE if state.carrier else _NO_CARRIER)
        elif port.link and before.carrier and not state.carrier:
            self._down_reasons[port.link] = port.link.down_reason = _NO_CARRIER
        self._count_mac(port, -1)
        port.record_state(state, now)
        self._count_mac(port, 1)
        if port.link and state.speed != before.speed:
            self._notify_links_changed()
        if state.up != before.up:
            self.probing.start_probing(port, now) if state.up else self.probing.stop_probing(port)
        if port.link or (before.up and port.status.suspect):
            self._expedite_classification()
        else:
            self._schedule_classification()

    def _count_mac(self, port: Port, delta: int) -> None:
        """Add ``delta`` to the reference count of the port's MAC, except for the LOCAL port, which acts as a host."""
        if port.endpoint.port != LOCAL_PORT:
            self._switch_macs[port.state.mac] += delta
            if not self._switch_macs[port.state.mac]:
                del self._switch_macs[port.state.mac]

    def _probe_switch_and_peers(self, node: ControlChannel, now: float) -> None:
        for port in node.ports.values():
            for end in (port, *port.adjacencies):
                self.probing.start_probing(end, now)
