"""The protocol state of one switch connection, without I/O: encodes messages and decodes events."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from obsta_app.openflow import decoding, encoding
from obsta_app.openflow.framework import ofp
from obsta_app.reporting.metrics import Metrics
from obsta_app.switches import messages as m
from obsta_app.switches.profile import find_model
from obsta_app.switches.rules import Flow, Group, Meter

_MOD_NAMES = {Flow: "flow_mod", Group: "group_mod", Meter: "meter_mod"}
_LABELS = {m.Barrier: ("barrier", ""), m.PacketOut: ("packet_out", ""), m.Echo: ("echo", "")}
# Bounds the memory for requests that get no reply.
_MAX_PENDING_REQUESTS = 8192


@dataclass
class _RequestGroup:
    """Multipart requests whose replies are combined into one event.

    Each segment is decoded on arrival, since decoding a large table at once would delay all other switches.
    """

    decode: Callable[[bytes], Iterable[Any]]
    build_event: Callable[[_RequestGroup], m.Event | None]
    # Both are keyed by xid, in request order.
    bodies: dict[int, list[Any]] = field(default_factory=dict)
    errors: dict[int, str] = field(default_factory=dict)
    pending_count: int = 0

    @property
    def items(self) -> list[Any]:
        return [item for body in self.bodies.values() for item in body]


def _create_request_group(request: m.StatsRequest) -> _RequestGroup:
    if isinstance(request, m.PortStatsRequest):
        return _RequestGroup(
            decoding.decode_port_counters, lambda group: m.PortStatsReply(dict(group.items), request.request_time)
        )
    if isinstance(request, m.MeterStatsRequest):
        return _RequestGroup(decoding.decode_meter_drops, lambda group: m.MeterStatsReply(dict(group.items)))
    if isinstance(request, m.FlowStatsRequest):
        return _RequestGroup(
            decoding.decode_flow_counters, lambda group: m.FlowStatsReply(group.items, request.request_time)
        )

    def build_tables_event(group: _RequestGroup) -> m.TableDumpReply:
        rule_types = dict(zip(group.bodies, encoding.get_requested_rule_types(request)))
        errors = {rule_types[xid]: reason for xid, reason in group.errors.items()}
        return m.TableDumpReply(request.xid, {rule.key: rule for rule in group.items}, errors)

    return _RequestGroup(partial(decoding.decode_rules, meters=request.meters), build_tables_event)


class StaleGenerationError(Exception):
    """The switch has rejected a request because a leader with a later generation exists."""


class Session:
    """Tracks the handshake and the pending requests of one connection."""

    def __init__(self, metrics: Metrics) -> None:
        self._metrics = metrics
        self._pending: dict[int, _RequestGroup] = {}
        self._request_count, self._is_master, self._unsent = 0, False, b""
        self._handshake: _RequestGroup | None = None
        self._has_meter_stats = False
        # Port status messages received after the handshake's port list.
        self._port_updates: list[m.PortState | m.PortDeleted] = []

    def claim_role(self, master: bool, generation: int | None) -> bytes:
        """Return the role request, or no bytes if ``generation`` is None, as outside a cluster."""
        self._is_master = master and generation is not None
        return b"" if generation is None else encoding.encode_role_request(master, generation)

    def start_handshake(self) -> bytes:
        """Return the handshake requests, whose replies produce a Connected event."""
        self._handshake = _RequestGroup(decoding.decode_handshake_reply, self._finish_handshake)
        return self._encode_requests(encoding.build_handshake_requests(), self._handshake)

    @property
    def is_in_handshake(self) -> bool:
        return self._handshake is not None

    def expire_handshake(self) -> m.Event | None:
        """Finish the handshake with the replies so far. Return None if it is over, or the port list is pending."""
        if self._handshake is None or list(self._handshake.bodies)[1] in self._pending:
            return None
        return self._finish_handshake(self._handshake)

    def _finish_handshake(self, handshake: _RequestGroup) -> m.Connected:
        unanswered = [
            name
            for name, xid in zip(encoding.HANDSHAKE_REQUEST_NAMES, handshake.bodies)
            if self._pending.pop(xid, None)
        ]
        description = decoding.build_connected_event(list(handshake.bodies.values()))
        ports = {port.number: port for port in (*description.ports, *self._port_updates)}
        self._handshake, self._port_updates = None, []
        self._has_meter_stats = description.has_meter_stats
        if find_model(description).needs_set_config:
            self._unsent = encoding.encode_set_config()
        existing_ports = tuple(port for port in ports.values() if isinstance(port, m.PortState))
        return description._replace(ports=existing_ports, unanswered=tuple(unanswered))

    def encode_messages(self, messages: list[m.Message]) -> bytes:
        chunks, sent, self._unsent = [self._unsent], self._metrics.sent, b""
        for message in messages:
            if isinstance(message, (m.RuleMod, m.RuleDelete)):
                data = encoding.encode_message(message, self._has_meter_stats)
                label = _MOD_NAMES[type(message.rule)], message.cause
            elif isinstance(message, (m.Barrier, m.PacketOut, m.Echo)):
                data, label = encoding.encode_message(message), _LABELS[type(message)]
            else:
                data = self._encode_requests(encoding.build_stats_requests(message), _create_request_group(message))
                label = "multipart", ""
            chunks.append(data)
            counter = sent[label]
            counter.messages += 1
            counter.bytes += len(data)
        return b"".join(chunks)

    def decode_message(self, data: bytes) -> m.Event | None:
        """Return the event for the complete message ``data``, or None if it is not ours or completes no reply."""
        message_type, xid = data[1], int.from_bytes(data[4:8], "big")
        if message_type == ofp.OFPT_BARRIER_REPLY:
            return m.Barrier(xid)
        if message_type == ofp.OFPT_PACKET_IN:
            return decoding.decode_packet_in(data)
        if message_type == ofp.OFPT_ECHO_REPLY and xid == encoding.ECHO_XID and len(data) == 8 + encoding.ECHO.size:
            return m.Echo(*encoding.ECHO.unpack_from(data, 8))
        if message_type in (ofp.OFPT_MULTIPART_REPLY, ofp.OFPT_ERROR) and xid in self._pending:
            return self._handle_reply(xid, data)
        if message_type == ofp.OFPT_ERROR:
            error = decoding.decode_error(data)
            if self._is_master and error.reason in ("OFPBRC_IS_SLAVE", "OFPRRFC_STALE"):
                raise StaleGenerationError
            return m.PacketOutError(error.reason) if xid == encoding.PACKET_OUT_XID else error
        if message_type == ofp.OFPT_PORT_STATUS:
            port = decoding.decode_port_status(data)
            if self._handshake is None:
                return port
            if port and list(self._handshake.bodies)[1] not in self._pending:
                self._port_updates.append(port)
        return decoding.decode_flow_removed(data) if message_type == ofp.OFPT_FLOW_REMOVED else None

    def _encode_requests(self, requests: list[Any], group: _RequestGroup) -> bytes:
        group.pending_count, data = len(requests), b""
        for request in requests:
            self._request_count += 1
            xid = encoding.FIRST_REQUEST_XID + self._request_count % 0xF00000
            self._pending[xid], group.bodies[xid] = group, []
            data += encoding.serialise_message(request, xid)
        while len(self._pending) > _MAX_PENDING_REQUESTS:
            del self._pending[next(iter(self._pending))]
        return data

    def _handle_reply(self, xid: int, data: bytes) -> m.Event | None:
        group = self._pending[xid]
        if data[1] == ofp.OFPT_ERROR:
            group.errors[xid] = decoding.decode_error(data).reason
        else:
            group.bodies[xid] += group.decode(data)
            if data[11] & ofp.OFPMPF_REPLY_MORE:
                return None
        del self._pending[xid]
        group.pending_count -= 1
        return None if group.pending_count else group.build_event(group)
