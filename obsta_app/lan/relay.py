"""Delivers the non-stream frames that no flow has forwarded.

The controller sends them directly to the edge ports, so they cross no link. A looped frame is not sent again.
"""

from collections import defaultdict

from obsta_app.addressing.addresses import SwitchPort
from obsta_app.discovery.fabric import Fabric
from obsta_app.discovery.model import Role
from obsta_app.discovery.observations import Port
from obsta_app.lan.flooding import Flooding
from obsta_app.lan.hosts import Host, HostTable
from obsta_app.lan.unicast_flows import HostPair, UnicastFlows
from obsta_app.lan.unknown_unicast import UnknownUnicast
from obsta_app.packets import frames, probes
from obsta_app.runtime.component import Context
from obsta_app.switches.messages import PacketOut
from obsta_app.switches.rules import BYPASS_PREFIX, LABEL_PREFIX

_RESERVED_MAC_PREFIXES = ("01:80:c2:00:00:0", LABEL_PREFIX, BYPASS_PREFIX, frames.CONTROLLER_MAC[:8])
# A frame's hash is kept for one or two windows, to detect loops.
_DUPLICATE_WINDOW_SECONDS = 0.5
# This many repeats in a window may be a host's retransmissions, or a loop through a disconnected switch. A loop probe
# distinguishes them: a controller broadcast with Ethernet's loopback ethertype, which all switches flood.
_MAX_REPEATS = 10
_LOOP_PROBE_MAC = "02:0b:58:00:00:06"
_LOOP_PROBE_ETHERTYPE = 0x9000
_LOOP_PROBE_INTERVAL_SECONDS = 0.4
# Flooding an address takes each switch a packet-in, a packet-out, a flow and that flow's removal.
_MESSAGES_PER_ADDRESS = 4


class Relay:
    """Forwards packet-ins with packet-outs, learns their source hosts, and detects loops."""

    def __init__(
        self,
        context: Context,
        fabric: Fabric,
        flooding: Flooding,
        hosts: HostTable,
        unicast_flows: UnicastFlows,
        unknown_unicast: UnknownUnicast,
    ) -> None:
        self.switches = context.switches
        self.metrics = context.metrics
        self.fabric = fabric
        self.flooding = flooding
        self.hosts = hosts
        self.unicast_flows = unicast_flows
        self.unknown_unicast = unknown_unicast
        # By frame hash: the first ingress port, and the number of receptions on it.
        self._current_window: dict[int, tuple[SwitchPort, int]] = {}
        self._previous_window: dict[int, tuple[SwitchPort, int]] = {}
        self._window_start = 0.0
        self._next_loop_probe_times: dict[SwitchPort, float] = {}

    def relay_frame(self, port: Port, frame: frames.Frame, data: bytes, flow_type: int | None, now: float) -> int:
        """Deliver ``frame``, and return the number of messages that this causes. ``flow_type`` is the packet-in's."""
        flooded = self.flooding.was_flooded(port.endpoint, frame, flow_type)
        is_bpdu = frame.destination == frames.STP
        if frame.destination.startswith(_RESERVED_MAC_PREFIXES) and not is_bpdu:
            return 0
        if frame.source.startswith(_RESERVED_MAC_PREFIXES) and not probes.is_probe(
            frame
        ):  # Another fabric's probe is a broadcast.
            return 0
        if frames.is_group_mac(frame.source) or (port.role is Role.BLOCKED and not is_bpdu):
            return 0
        source = Host(frame.source, frame.vlan or None)
        destination = Host(frame.destination, frame.vlan or None)
        if port.role is Role.FABRIC:
            return self._relay_from_link(port, source, destination, frame, data, flooded, now)
        ingress = port.endpoint
        if not is_bpdu and not probes.is_probe(frame):
            self.fabric.record_host(port, frame.source, False, now)
            self.hosts.learn_host(source, ingress, now)
        if (egress := self.hosts.ports.get(destination)) is None:
            return self._flood_frame(ingress, frame, data, flooded) + self._offload_flooding(
                ingress, destination, flooded
            )
        was_delivered = flooded and egress != ingress and self.flooding.is_flood_reachable(ingress, egress)
        if was_delivered or self._deliver_unicast(destination, ingress, data):
            return self._install_path(source, destination, ingress)
        return 0

    def _offload_flooding(self, origin: SwitchPort, destination: Host, flooded: bool) -> int:
        """Offload flooding for a repeatedly used unknown ``destination``. Return the estimated message count."""
        if (
            flooded
            or frames.is_group_mac(destination.mac)
            or not self.unknown_unicast.record_frame(origin, destination)
        ):
            return 0
        return _MESSAGES_PER_ADDRESS * len(self.switches.all)

    def _install_path(self, source: Host, destination: Host, ingress: SwitchPort) -> int:
        """Install the unicast flows from ``source`` to ``destination``. Return the number of flows added."""
        host_pair = HostPair(source, destination)
        previous_count = self.unicast_flows.count_flows(host_pair)
        if not self.unknown_unicast.may_be_flooded(destination):
            self.unicast_flows.install_path(host_pair, ingress)
        return self.unicast_flows.count_flows(host_pair) - previous_count

    def _relay_from_link(
        self, port: Port, source: Host, destination: Host, frame: frames.Frame, data: bytes, flooded: bool, now: float
    ) -> int:
        """Deliver a frame that arrived before its flows, or that comes from a host on a bridge within the link.

        Unknown unicast that is being flooded is forwarded.
        """
        ingress = port.endpoint
        link, hosts = port.link, self.hosts
        shared_port = link.a if link and link.shared else None
        if shared_port and source not in hosts.ports:
            hosts.learn_host(source, shared_port, now)
        is_local = shared_port is not None and hosts.ports.get(source) == shared_port
        egress = hosts.ports.get(destination)
        if egress is None and is_local and port.serves_hosts:
            return self._flood_frame(ingress, frame, data, flooded) + self._offload_flooding(
                ingress, destination, flooded
            )
        if egress is None:
            if not (flooded or frames.is_group_mac(destination.mac)) and self.flooding.is_flooded_from(ingress, frame):
                self.switches.send_message(
                    ingress.switch, PacketOut(self.flooding.get_other_flood_ports(ingress), data)
                )
                self.unknown_unicast.install_flood_flow(ingress, destination)
        elif not is_local:
            if not flooded and source in hosts.ports and egress not in (shared_port, hosts.ports[source]):
                self._deliver_unicast(destination, ingress, data)
        elif egress != shared_port:
            # Both ends may receive it. Only the end whose path does not return over the bridge handles it.
            path, _ = self.unicast_flows.find_path(ingress, egress)
            if path is not None and all(hop.src_port != ingress for hop in path):
                if not (flooded and self.flooding.is_flood_reachable(ingress, egress)):
                    self._deliver_unicast(destination, ingress, data)
                return self._install_path(source, destination, ingress)
        return 0

    def _deliver_unicast(self, destination: Host, ingress: SwitchPort, data: bytes) -> bool:
        egress = self._get_egress_port(ingress, self.hosts.ports[destination])
        if egress != ingress:
            self.switches.send_message(egress.switch, PacketOut((egress.port,), data))
        return egress != ingress

    def _get_egress_port(self, ingress: SwitchPort, egress: SwitchPort) -> SwitchPort:
        return (
            self.unicast_flows.find_path(ingress, egress)[1] if self.fabric.get_role(egress) is Role.FABRIC else egress
        )

    def accept_frame(self, port: Port, frame: frames.Frame, data: bytes, now: float) -> bool:
        """Record ``frame``. Return False if it is a duplicate that has looped back through other equipment."""
        # Two fabrics may send identical frames.
        if port.role is Role.FABRIC or frame.source == frames.CONTROLLER_MAC:
            return True
        if port.status.suspect and self._is_duplicate(port, data, now):
            return False
        has_looped = self._detect_loop(port, frame, data, now)
        if port.role is Role.EDGE and not probes.is_probe(frame):
            if has_looped:
                self.metrics.drops.labels("loop").inc()
            if has_looped or Host(frame.destination, frame.vlan or None) not in self.hosts.ports:
                self.fabric.record_flood(port, frame.vlan or None, has_looped, now)
        return not has_looped

    def _look_up_frame(self, port: Port, data: bytes, now: float) -> tuple[SwitchPort, int]:
        if now - self._window_start > _DUPLICATE_WINDOW_SECONDS:
            self._previous_window = (
                self._current_window if now - self._window_start < 2 * _DUPLICATE_WINDOW_SECONDS else {}
            )
            self._current_window = {}
            self._window_start = now
        return self._current_window.get(hash(data)) or self._previous_window.get(hash(data)) or (port.endpoint, 0)

    def _is_duplicate(self, port: Port, data: bytes, now: float) -> bool:
        """Return whether the multicast frame ``data`` was just received on ``port``. That does not prove a loop."""
        first_port, count = self._look_up_frame(port, data, now)
        return count > 0 and first_port == port.endpoint and frames.is_group_mac(data[:1].hex())

    def _detect_loop(self, port: Port, frame: frames.Frame, data: bytes, now: float) -> bool:
        key = hash(data)
        ingress = port.endpoint
        (first_port, count) = self._look_up_frame(port, data, now)
        if first_port != ingress or (count and port.role is not Role.EDGE):
            return True
        self._current_window[key] = ingress, count + 1 if key in self._current_window else 1
        is_repeated = count >= _MAX_REPEATS and frames.is_group_mac(frame.destination)
        if is_repeated and not self.switches.offline.isdisjoint(self.switches.all):
            self._send_loop_probe(ingress, frame.vlan, now)
        return False

    def _send_loop_probe(self, ingress: SwitchPort, vlan: int | None, now: float) -> None:
        """Flood a loop probe as if it was received on ``ingress``. Receiving it on any port indicates a loop."""
        if now < self._next_loop_probe_times.get(ingress, now):
            return
        self._next_loop_probe_times = {port: time for port, time in self._next_loop_probe_times.items() if time > now}
        self._next_loop_probe_times[ingress] = now + _LOOP_PROBE_INTERVAL_SECONDS
        loop_probe = frames.build_frame(
            frames.BROADCAST, _LOOP_PROBE_MAC, _LOOP_PROBE_ETHERTYPE, f"{ingress} {now}".encode()
        )
        loop_probe = frames.add_vlan_tag(loop_probe, vlan or None)
        self._current_window[hash(loop_probe)] = SwitchPort(ingress.switch, probes.MANY_PORTS), 1
        self.switches.send_message(ingress.switch, PacketOut(self.flooding.get_other_flood_ports(ingress), loop_probe))

    def _flood_frame(self, origin: SwitchPort, frame: frames.Frame, data: bytes, flooded: bool) -> int:
        """Send ``frame`` to the unreached ports. BPDUs also go to blocked ports, so other bridges detect the loop."""
        ports, egress_ports = self.flooding.get_unreached_ports(origin, frame, flooded)
        if frame.destination == frames.STP:
            ports += (port for port in self.fabric.ports.values() if port.role is Role.BLOCKED and not port.closed)
        targets: dict[int, list[int]] = defaultdict(list)
        egress_by_port = {
            p.endpoint: self._get_egress_port(origin, p.endpoint) if p.link else p.endpoint for p in ports
        }
        # Sent over a link with hosts on it, a frame is flooded onwards by the end that serves them.
        for port in [port for port, end in egress_by_port.items() if end != port]:
            if port in egress_by_port and port != origin and self.flooding.is_flooded_from(port, frame):
                egress_by_port = {
                    p: end
                    for p, end in egress_by_port.items()
                    if p == port or not self.flooding.is_flood_reachable(port, p)
                }
        egress_ports += (end for port, end in egress_by_port.items() if port != origin)
        for end in egress_ports:
            if end != origin:
                targets[end.switch].append(end.port)
        for dpid, port_numbers in targets.items():
            self.switches.send_message(dpid, PacketOut(tuple(port_numbers), data))
        return len(targets)
