"""Connects the switches' sockets to the controller. On a standby, their messages are not delivered."""

import logging
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from obsta_app.cluster.election import Leadership
from obsta_app.controller.core import Controller
from obsta_app.controller.packet_ins import is_exclusive_frame
from obsta_app.openflow import compatibility, framework
from obsta_app.openflow.decoding import decode_generation, decode_packet_in
from obsta_app.openflow.encoding import OWN_XID_PREFIXES
from obsta_app.openflow.framework import events, hub, ofp
from obsta_app.openflow.gc_policy import GcPolicy
from obsta_app.openflow.session import Session, StaleGenerationError
from obsta_app.reporting import finding_types
from obsta_app.switches import messages as m
from obsta_app.switches.manager import Sockets

log = logging.getLogger(__name__)

HANDSHAKE_TIMEOUT_SECONDS = 2.0
# The echo timeout of a connection whose datapath id another connection claims.
DUPLICATE_ECHO_TIMEOUT_SECONDS = 1.5
_ECHO_POLL_SECONDS = 0.05
# The finding for a rejected switch expires if it has not reconnected within this time.
RECONNECT_TIMEOUT_SECONDS = 20.0
# Echoes and probes are very frequent, and seldom advance the next poll.
_ROUTINE_EVENTS = m.Echo, m.PacketIn
_REPLY_TYPES = (
    ofp.OFPT_BARRIER_REPLY,
    ofp.OFPT_MULTIPART_REPLY,
    ofp.OFPT_ECHO_REPLY,
    ofp.OFPT_ERROR,
    ofp.OFPT_ROLE_REPLY,
)


@dataclass
class _Connection:
    """The framework's ``datapath`` of a switch, and our ``session`` on it."""

    datapath: Any
    session: Session
    # The latest generation id that the switch has reported.
    generation: int | None = None

    def write(self, data: bytes) -> None:
        self.datapath.socket.write(data)


class Datapaths(Sockets):
    """All switch connections. ``on_stale_generation`` gets the dpid of a switch that has a newer leader."""

    controller: Controller
    leadership: Leadership

    def __init__(self, on_stale_generation: Callable[[int], None]) -> None:
        self._on_stale_generation = on_stale_generation
        self.connections: dict[int, _Connection] = {}
        # The connection and start time of each session whose handshake is in progress.
        self._handshakes: dict[Session, tuple[_Connection, float]] = {}
        self._wakeup = hub.Event()
        self._next_poll = math.inf
        self._is_poll_requested = self._shares_packet_ins = False

    def attach_controller(self, controller: Controller, leadership: Leadership) -> None:
        """Switch to ``controller``, and repeat the handshake on every connection, as after a start."""
        self.controller, self.leadership = controller, leadership
        controller.context.is_leader = leadership.is_leader
        controller.switches.sockets = self
        for connection in self.connections.values():
            self._start_handshake(connection)
        self.request_poll()

    def has_unread(self, dpid: int) -> bool:
        return dpid in self.connections and self.connections[dpid].datapath.socket.has_unread

    def get_oldest_unread_handshake(self) -> float:
        pending = (handshake for session, handshake in self._handshakes.items() if session.is_in_handshake)
        return next(
            (start_time for connection, start_time in pending if connection.datapath.socket.has_unread), math.inf
        )

    @property
    def generations(self) -> set[int]:
        return {item.generation for item in self.connections.values() if item.generation is not None}

    def renew_roles(self, leadership: Leadership) -> None:
        """Request the unchanged role again with the new generation of ``leadership``."""
        self.leadership = leadership
        for connection in self.connections.values():
            connection.write(connection.session.claim_role(leadership.is_leader, leadership.generation))

    def on_connect(self, datapath: Any) -> None:
        datapath.xid = 0  # Ryu starts at a random xid, which could collide with ours.
        if datapath.socket.is_auxiliary:
            datapath.socket.on_message = partial(self._on_auxiliary_message, datapath.id)
            return
        if datapath.id in self.connections:
            hub.spawn(self._resolve_duplicate_dpid, datapath)
        else:
            self._register_datapath(datapath)

    def on_hello(self, address: str, hello: bytes) -> None:
        """Report the switch at ``address`` if Ryu will reject the OpenFlow versions in ``hello``."""
        if versions := compatibility.get_unsupported_versions(hello):
            condition = finding_types.OPENFLOW_VERSION.create_condition(name=address, versions=versions)
            self.controller.connection_findings.record_condition(
                condition, time.monotonic() + RECONNECT_TIMEOUT_SECONDS
            )

    def on_foreign_message(self, message: bytes) -> None:
        """Report another app if its ``message`` floods. The finding is permanent, since a fix requires a restart."""
        if self.controller.config.unicast and compatibility.is_flooding_packet_out(message):
            self.controller.connection_findings.record_condition(
                finding_types.OTHER_APP_FLOODS.create_condition(), math.inf
            )

    def _resolve_duplicate_dpid(self, datapath: Any) -> None:
        """Report ``datapath`` as a duplicate until the connection with its dpid stops responding, then register it.

        That connection is usually a half-open one to the same switch.
        """
        duplicate = _Connection(datapath, Session(self.controller.metrics))
        description = "a switch that does not describe itself"

        def handle_message(message: bytes) -> bool:
            nonlocal description
            if message[1] == ofp.OFPT_MULTIPART_REPLY and isinstance(
                event := duplicate.session.decode_message(message), m.Connected
            ):
                description = " ".join(filter(None, (event.hardware, event.bridge, f"({event.manufacturer})")))
            return message[1] != ofp.OFPT_ECHO_REQUEST

        datapath.socket.on_message = handle_message
        duplicate.write(duplicate.session.start_handshake())
        timeout = DUPLICATE_ECHO_TIMEOUT_SECONDS
        while datapath.is_active and self._is_responsive(datapath.id, timeout):
            host, port = datapath.address[:2]
            condition = finding_types.SWITCH_DUPLICATE.create_condition(
                switch=datapath.id, name=f"{host}:{port}", description=description
            )
            timeout = self.controller.config.switch_timeout
            self.controller.connection_findings.record_condition(condition, time.monotonic() + timeout + 1)
            hub.sleep(0.5)
        if datapath.is_active:
            self._register_datapath(datapath)

    def _is_responsive(self, dpid: int, timeout: float) -> bool:
        """Return whether the connection of ``dpid`` responds to an echo within ``timeout``, excluding our own lag."""
        connection = self.connections.get(dpid)
        if connection is None:
            return False
        previous_bytes_read = connection.datapath.socket.bytes_read
        connection.write(connection.session.encode_messages([m.Echo(time.monotonic())]))
        for _ in range(round(timeout / _ECHO_POLL_SECONDS)):
            hub.sleep(_ECHO_POLL_SECONDS)
            if self.connections.get(dpid) is not connection:
                return self._is_responsive(dpid, timeout)
            if connection.datapath.socket.bytes_read > previous_bytes_read or connection.datapath.socket.has_unread:
                return True
        return False

    def _register_datapath(self, datapath: Any) -> None:
        if replaced := self.connections.get(datapath.id):
            self.on_disconnect(replaced.datapath)
            hub.spawn(replaced.datapath.close)
        self._shares_packet_ins = framework.has_event_handler(events.EventOFPPacketIn)
        connection = self.connections[datapath.id] = _Connection(datapath, Session(self.controller.metrics))
        datapath.socket.on_message = partial(self._on_message, datapath.id, connection)
        self._start_handshake(connection)

    def on_disconnect(self, datapath: Any) -> None:
        if datapath.id in self.connections and self.connections[datapath.id].datapath is datapath:
            del self.connections[datapath.id]
            datapath.socket.on_message = None
            self._deliver_event(datapath.id, m.Disconnected())

    def request_poll(self) -> None:
        """Schedule a poll of the controller. Requests before that poll are coalesced."""
        if not self._is_poll_requested:
            self._is_poll_requested = True
            self._wakeup.set()

    def run_poll_loop(self, gc_policy: GcPolicy) -> None:
        """Poll the controller at each deadline or request, and send its messages. Never returns."""
        while True:
            self._wakeup.clear()
            self._is_poll_requested = False
            try:
                for dpid, messages in self.controller.poll(time.monotonic()).items():
                    if connection := self.connections.get(dpid):
                        connection.write(connection.session.encode_messages(messages))
                if not self.controller.is_repairing:
                    gc_policy.collect_if_due()
            except Exception:
                self.report_error()
                hub.sleep(0.1)
            self._next_poll = self.controller.next_poll
            delay = self._next_poll - time.monotonic()
            if delay > 0:
                self._wakeup.wait(delay)
            else:
                hub.sleep(0)

    def report_error(self) -> None:
        log.exception("unexpected error")
        self.controller.metrics.exceptions.inc()

    def _start_handshake(self, connection: _Connection) -> None:
        session = connection.session = Session(self.controller.metrics)
        connection.write(session.claim_role(self.leadership.is_leader, self.leadership.generation))
        if self.leadership.is_leader:
            connection.write(session.start_handshake())
            hub.spawn(self._await_handshake, connection, session)

    def _await_handshake(self, connection: _Connection, session: Session) -> None:
        """Time out the handshake of ``session``, since a switch may ignore requests for unsupported features."""
        dpid = connection.datapath.id
        interceptor = connection.datapath.socket

        def is_pending() -> bool:
            return (
                session.is_in_handshake and connection.session is session and self.connections.get(dpid) is connection
            )

        self._handshakes[session] = connection, time.monotonic()
        while is_pending():
            previous_bytes_read = interceptor.bytes_read
            had_unread = interceptor.has_unread
            hub.sleep(HANDSHAKE_TIMEOUT_SECONDS)
            if not is_pending():
                break
            # The timeout is extended while large replies keep arriving, or while the controller has unread input.
            is_slow = interceptor.bytes_read - previous_bytes_read >= 4096 or had_unread or interceptor.has_unread
            if not is_slow and (event := session.expire_handshake()):
                self._deliver_event(dpid, event)
            # The switch's echo request may be unread, and it would disconnect without traffic from us.
            elif interceptor.has_unread:
                connection.write(session.encode_messages([m.Echo(time.monotonic())]))
        del self._handshakes[session]

    def _on_auxiliary_message(self, dpid: int, message: bytes) -> bool:
        """Handle a packet-in from an auxiliary connection as if it came from the main connection of ``dpid``."""
        connection = self.connections.get(dpid)
        return bool(connection and message[1] == ofp.OFPT_PACKET_IN and self._on_message(dpid, connection, message))

    def _on_message(self, dpid: int, connection: _Connection, message: bytes) -> bool:
        """Handle ``message``. Return True if it need not be passed to Ryu and the other apps."""
        # Through Ryu's queues, the reply would be delayed by two polls.
        if message[1] == ofp.OFPT_ECHO_REQUEST:
            connection.write(bytes((message[0], ofp.OFPT_ECHO_REPLY)) + message[2:])
            return True
        if message[1] == ofp.OFPT_ROLE_REPLY:
            connection.generation = decode_generation(message)
        try:
            if self.leadership.is_leader and (event := connection.session.decode_message(message)) is not None:
                self._deliver_event(dpid, event)
            else:
                self.controller.record_activity(dpid, time.monotonic())
        except StaleGenerationError:
            self._on_stale_generation(dpid)
        except Exception:
            self.report_error()
        if message[1] == ofp.OFPT_PACKET_IN:
            return not self._shares_packet_ins or is_exclusive_frame(decode_packet_in(message).data)
        return message[1] in _REPLY_TYPES and message[4] in OWN_XID_PREFIXES

    def _deliver_event(self, dpid: int, event: m.Event) -> None:
        if type(event) not in _ROUTINE_EVENTS:
            self.request_poll()
        self.controller.handle_message(dpid, event, time.monotonic())
        if not self._is_poll_requested and self.controller.next_poll < self._next_poll:
            self.request_poll()
