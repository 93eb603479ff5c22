"""Dispatches packet-ins to discovery, the memberships, the senders and the LAN, within each port's rate limits."""

from contextlib import suppress

from obsta_app.addressing.addresses import Domain, StreamKey, SwitchPort, is_host_address, is_link_local, is_multicast
from obsta_app.config.changes import ConfigChange
from obsta_app.config.options import PortConfig
from obsta_app.controller.frame_buffer import BufferedFrame, FrameBuffer
from obsta_app.controller.limits import RateLimit
from obsta_app.diagnostics.access_findings import AccessFindings
from obsta_app.diagnostics.host_locations import HostLocations
from obsta_app.discovery.fabric import Fabric
from obsta_app.discovery.model import Role
from obsta_app.discovery.observations import Port
from obsta_app.lan.relay import Relay
from obsta_app.membership.members import Memberships
from obsta_app.packets import frames, igmp, mld, mrd, pim, probes, rtcp
from obsta_app.packets.frames import Frame, MalformedPacket
from obsta_app.runtime.component import Component, Context, Handlers
from obsta_app.sources.asserts import PimAssertHandler
from obsta_app.sources.senders import SenderManager
from obsta_app.streams.relaying import iter_relay_ports
from obsta_app.streams.wait_queue import WaitQueue
from obsta_app.switches.manager import Switch
from obsta_app.switches.messages import PacketIn, PacketOut, Scope
from obsta_app.switches.punts import MAX_PROBES_PER_SECOND
from obsta_app.switches.rules import FlowType
from obsta_app.telemetry.throttling import ThrottlingMonitor

# The number of outgoing messages that cost a port as much as one packet-in.
_MESSAGES_PER_TOKEN = 4
# A neighbouring area reports on behalf of all its hosts.
_RECORDS_PER_TOKEN_AT_BORDERS = 20


def is_exclusive_frame(data: bytes) -> bool:
    """Return whether the frame ``data`` must be hidden from other forwarding apps.

    They would flood it, and a flooded report suppresses the reports of other hosts.
    """
    with suppress(MalformedPacket):
        frame = frames.parse_frame(data)
        return (
            frame.source.startswith(frames.CONTROLLER_MAC[:8])
            or _is_igmp_or_mld(frame)
            or _is_stream_datagram(frames.parse_ip(frame))
        )
    return False


def _is_igmp_or_mld(frame: Frame) -> bool:
    if frame.ethertype == frames.IPV4:
        return igmp.is_igmp(frame.payload)
    return frame.ethertype == frames.IPV6 and mld.is_mld(frame.payload)


def _is_stream_datagram(datagram: frames.Datagram | None) -> bool:
    if datagram is None or datagram.protocol == frames.IGMP:
        return False
    return is_multicast(datagram.destination) and not is_link_local(datagram.destination)


def _get_router_hold_time(datagram: frames.Datagram) -> float | None:
    """Return the hold time in seconds of a PIM hello or router advertisement, or None for any other ``datagram``."""
    seconds = pim.read_hold_time(datagram)
    return mrd.read_hold_time(datagram) if seconds is None else seconds


def _add_native_tag(settings: PortConfig, frame: Frame, data: bytes) -> tuple[Frame, bytes]:
    """Return ``frame`` and ``data`` tagged with the native VLAN. Raises MalformedPacket for a hidden inner tag.

    The switch also tags frames, but only once the port's rules are installed. Probes belong to no VLAN.
    """
    if probes.is_probe(frame):
        return frame._replace(vlan=None if frame.vlan == settings.native_vlan else frame.vlan), data
    if settings.native_vlan and not frame.vlan:
        untagged = data if frame.vlan is None else frames.strip_vlan_tag(data)
        frame = frame._replace(vlan=settings.native_vlan)
        data = frames.add_vlan_tag(untagged, settings.native_vlan)
    if frames.has_stacked_vlan(frame) and (frame.vlan or None) == settings.native_vlan:
        raise MalformedPacket("vlan_not_allowed")
    return frame, data


class PacketIns(Component):
    """Validates, rate-limits and dispatches packet-ins."""

    def __init__(
        self,
        context: Context,
        fabric: Fabric,
        memberships: Memberships,
        senders: SenderManager,
        wait_queue: WaitQueue,
        asserts: PimAssertHandler,
        relay: Relay,
        throttling: ThrottlingMonitor,
        access_findings: AccessFindings,
    ) -> None:
        super().__init__(context)
        self._metrics = context.metrics
        self._fabric = fabric
        self._memberships = memberships
        self._senders = senders
        self._wait_queue = wait_queue
        self._asserts = asserts
        self._relay = relay
        self._throttling = throttling
        self._access_findings = access_findings
        self._igmp_limit = RateLimit(context.config.igmp_rate, throttling.mark_busy)
        self._packet_in_limit = RateLimit(context.config.packet_in_rate, throttling.mark_busy)
        self._probe_limit = RateLimit(MAX_PROBES_PER_SECOND, throttling.mark_busy)
        self._frame_buffer = FrameBuffer()
        self.host_locations = HostLocations(context)

    def get_handlers(self) -> Handlers:
        return {PacketIn: self._on_packet_in}

    def apply_config(self, change: ConfigChange, now: float) -> None:
        self._igmp_limit.set_rate(self.context.config.igmp_rate)
        self._packet_in_limit.set_rate(self.context.config.packet_in_rate)

    def on_port_opened(self, endpoint: SwitchPort, now: float) -> None:
        port = self._fabric.ports[endpoint]
        for _, frame, data in self._frame_buffer.pop_frames(endpoint, now):
            try:
                self._dispatch_frame(port, frame, data, FlowType.BASE, now)
            except MalformedPacket as error:
                self._metrics.drops.labels(str(error)).inc()

    def on_port_closed(self, endpoint: SwitchPort, now: float) -> None:
        for limit in (self._igmp_limit, self._packet_in_limit, self._probe_limit):
            limit.remove_port(endpoint)
        self._frame_buffer.pop_frames(endpoint, now)

    def _on_packet_in(self, switch: Switch, packet: PacketIn, now: float) -> None:
        port = self._fabric.get_port(SwitchPort(switch.dpid, packet.port))
        if port is None or not port.state.up:
            return
        try:
            data = packet.data
            frame = frames.parse_frame(data)
            profile = switch.table.profile
            if frame.vlan is not None and profile.vlan not in (None, frame.vlan):
                raise MalformedPacket("other_vlan")
            if frame.vlan is not None and (
                profile.vlan
                or profile.tags_packet_ins
                or (profile.supports_stages and self.context.config.unicast and not frame.vlan)
            ):
                frame = frame._replace(vlan=None)
                data = frames.strip_vlan_tag(data)
            if port.closed and not probes.is_probe(frame):
                return
            if port.role is not Role.FABRIC and (port.settings.has_vlans or port.settings.closed_vlans):
                frame, data = _add_native_tag(port.settings, frame, data)
            self._dispatch_frame(port, frame, data, packet.flow_type, now)
        except MalformedPacket as error:
            self._metrics.drops.labels(str(error)).inc()

    def _dispatch_frame(self, port: Port, frame: Frame, data: bytes, flow_type: int | None, now: float) -> None:
        if probes.is_probe(frame):
            self._handle_probe(port, frame, data, flow_type, now)
        elif self._is_self_originated(port, frame):
            return
        elif _is_igmp_or_mld(frame):
            # A query from CONTROLLER_MAC may be this controller's, on a link misclassified as a border.
            self._fabric.record_host(port, frame.source, frame.source != frames.CONTROLLER_MAC, now)
            if port.serves_hosts or (port.role is Role.PROBING and not frame.vlan and not port.status.suspect):
                self._handle_igmp_or_mld(port, frame, now)
            elif port.is_unclassified:
                self._buffer_frame(port, frame, data, now)
        elif not port.is_unclassified:
            if self._admit_packet_in(port, now):
                self._handle_data_frame(port, frame, data, flow_type, now)
        else:
            self._fabric.record_host(port, frame.source, False, now)
            self._buffer_frame(port, frame, data, now)

    def _is_self_originated(self, port: Port, frame: Frame) -> bool:
        """Return whether ``frame`` is from this controller or a switch interface. Other areas share CONTROLLER_MAC."""
        if frame.source == frames.CONTROLLER_MAC:
            return port.boundary is None
        return frame.source == frames.SNOOPER_MAC or self._fabric.is_switch_originated(port, frame.source)

    def _handle_probe(self, port: Port, frame: Frame, data: bytes, flow_type: int | None, now: float) -> None:
        if not self._probe_limit.consume_tokens(port.endpoint, now):
            raise MalformedPacket("probe_rate")
        if self._fabric.receive_probe(port, frame, now) and self._admit_packet_in(port, now):
            self._handle_data_frame(port, frame, data, FlowType.BASE if flow_type is None else flow_type, now)

    def _buffer_frame(self, port: Port, frame: Frame, data: bytes, now: float) -> None:
        """Buffer ``frame`` until ``port`` is classified, unless it may have looped back from a managed port."""
        if port.has_unmanaged_peer or any(other.serves_hosts for other in port.adjacencies):
            return
        is_datagram = not _is_igmp_or_mld(frame) and _is_stream_datagram(frames.parse_ip(frame))
        if not self._frame_buffer.add_frame(port.endpoint, BufferedFrame(now, frame, data), is_datagram):
            raise MalformedPacket("port_not_ready")

    def _handle_data_frame(self, port: Port, frame: Frame, data: bytes, flow_type: int | None, now: float) -> None:
        if frames.has_stacked_vlan(frame) and is_exclusive_frame(frames.strip_vlan_tag(data)):
            raise MalformedPacket("unsupported_tag")
        datagram = frames.parse_ip(frame)
        self._check_vlan(port, frame, now)
        if port.serves_hosts:
            address = datagram.source if datagram else frames.get_arp_sender(frame)
            self.host_locations.record_addresses(address, frame.source, port.endpoint, now)
        if datagram and _is_stream_datagram(datagram):
            if port.serves_hosts:
                self._handle_stream_datagram(port, frame, datagram, data, now)
            return
        if self.context.config.unicast and not self._relay.accept_frame(port, frame, data, now):
            return
        if port.role is Role.EDGE:
            self._memberships.detect_host_move(port.endpoint, frame, now)
            if frames.is_topology_change(frame):
                self._memberships.requery_port(port.endpoint, now, lower_timers=False)
            if datagram:
                self._handle_router_protocols(port.endpoint, frame.vlan or None, datagram, now)
        if self.context.config.unicast:
            self._charge_messages(port, self._relay.relay_frame(port, frame, data, flow_type, now), now)

    def _handle_router_protocols(
        self, endpoint: SwitchPort, vlan: int | None, datagram: frames.Datagram, now: float
    ) -> None:
        """Process ``datagram`` if it is a PIM hello or assert, or a multicast router advertisement or solicitation."""
        domain = Domain(vlan, ":" in datagram.source)
        if (seconds := _get_router_hold_time(datagram)) is not None:
            self._memberships.receive_hello(endpoint, domain, datagram.source, seconds, now)
        elif mrd.is_solicitation(datagram):
            self._memberships.receive_solicitation(endpoint, domain)
        elif message := pim.read_assert(datagram):
            self._asserts.receive_assert(endpoint, vlan, message, now)

    def _admit_packet_in(self, port: Port, now: float) -> bool:
        admitted = self._packet_in_limit.consume_tokens(port.endpoint, now)
        if not admitted:
            self._throttling.record_drops(port.endpoint, "packet_in_rate")
        return admitted

    def _charge_messages(self, port: Port, message_count: int, now: float) -> None:
        self._packet_in_limit.consume_tokens(port.endpoint, now, message_count / _MESSAGES_PER_TOKEN)

    def _check_vlan(self, port: Port, frame: Frame, now: float) -> None:
        """Raise MalformedPacket if the hosts at ``port`` may not use the VLAN of ``frame``."""
        if port.role is not Role.FABRIC and not self.context.policy.admits_vlan(port.endpoint, frame.vlan):
            if frame.vlan in port.settings.closed_vlans:
                self._access_findings.record_closed_vlan(port.endpoint, frame.vlan, now)
            raise MalformedPacket("vlan_not_allowed")
        if frame.vlan and port.serves_hosts and not self._memberships.admit_vlan(port.endpoint, frame.vlan, now):
            raise MalformedPacket("max_vlans_per_port")

    def _handle_igmp_or_mld(self, port: Port, frame: Frame, now: float) -> None:
        ipv6 = frame.ethertype == frames.IPV6
        try:
            # Estimate the count before parsing: a record has at least 8 bytes in IGMP and 20 in MLD.
            record_count = (len(frame.payload) - 56) // 20 if ipv6 else (len(frame.payload) - 40) // 8
            if record_count > 1 and self._memberships.is_trusted_border(port.endpoint):
                record_count //= _RECORDS_PER_TOKEN_AT_BORDERS
            if not self._igmp_limit.consume_tokens(port.endpoint, now, max(1, record_count)):
                self._throttling.record_drops(port.endpoint, "igmp_rate")
                return
            datagram = frames.parse_ipv6(frame.payload) if ipv6 else frames.parse_ipv4(frame.payload)
            message = mld.parse_message(datagram) if ipv6 else igmp.parse_message(datagram)
            self._check_vlan(port, frame, now)
        except MalformedPacket as error:
            self._metrics.igmp_drops.labels(str(error)).inc()
            return
        self._metrics.count_igmp_message(message.name)
        self.host_locations.record_addresses(datagram.source, frame.source, port.endpoint, now)
        self._memberships.receive_message(port.endpoint, frame, datagram.source, message, now)

    def _handle_stream_datagram(
        self, port: Port, frame: Frame, datagram: frames.Datagram, data: bytes, now: float
    ) -> None:
        stream_key = StreamKey(datagram.source, datagram.destination, frame.vlan)
        if not is_host_address(stream_key.source) or not frames.is_group_mac(frame.destination):
            reason = "mac_is_not_multicast" if is_host_address(stream_key.source) else "source_is_no_host"
            self._senders.record_malformed(port.endpoint, stream_key, reason, now)
            raise MalformedPacket("bad_address")
        if rtcp.is_report(datagram) and self.context.policy.get_send_error(port.endpoint, stream_key):
            # Every RTP receiver sends these, so no finding is raised.
            raise MalformedPacket("rtcp_report")
        stream = self._senders.handle_datagram(port.endpoint, stream_key, now)
        if stream is None:
            return
        self._fabric.record_host(port, frame.source, False, now)
        # Only the switches can rewrite the source to the address that receivers expect.
        if stream.alias:
            return
        relayed = list(iter_relay_ports(stream, self._wait_queue))
        self._charge_messages(port, len(relayed), now)
        for switch, port_numbers in relayed:
            self.context.switches.send_message(switch, PacketOut(port_numbers, data, Scope.CHANNEL))
