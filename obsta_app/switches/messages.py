"""The messages between the controller and a switch, independent of any OpenFlow library."""

from enum import Enum, auto
from typing import NamedTuple

from obsta_app.addressing.addresses import LOCAL_PORT
from obsta_app.switches.rules import FlowKey, Key, Rule


class RuleMod(NamedTuple):
    """Adds or modifies ``rule``. ``cause`` is a metric label."""

    xid: int
    rule: Rule
    modify: bool
    cause: str


class RuleDelete(NamedTuple):
    """Deletes ``rule``. ``cause`` is a metric label."""

    xid: int
    rule: Rule
    cause: str


class Barrier(NamedTuple):
    """A barrier request or its reply."""

    xid: int


class Scope(Enum):
    """Selects the VLAN-restricted ports that receive a frame."""

    LAN = auto()  # The ports in the frame's VLAN.
    CHANNEL = auto()  # Also the ports with that VLAN as ``channel_vlan``.
    WIRE = auto()  # All ports if the frame is untagged, since it is for the attached device.

    __hash__ = object.__hash__


class PacketOut(NamedTuple):
    """Sends the frame ``data`` to ``ports``."""

    ports: tuple[int, ...]
    data: bytes
    scope: Scope = Scope.LAN


class Echo(NamedTuple):
    """An echo request or its reply, which carries the same ``send_time``."""

    send_time: float


class TableDumpRequest(NamedTuple):
    """Requests OBSTA's flows, its groups if ``groups``, and the meters with ids in ``meters``."""

    xid: int
    groups: bool
    meters: range


class FlowStatsRequest(NamedTuple):
    """Requests the counters of all root entries. The reply carries the same ``request_time``."""

    request_time: float


class PortStatsRequest(NamedTuple):
    """Requests the counters of all ports."""

    request_time: float


class MeterStatsRequest(NamedTuple):
    """Requests the drop counters of the meters."""

    pass


type Message = (
    RuleMod
    | RuleDelete
    | Barrier
    | PacketOut
    | Echo
    | TableDumpRequest
    | FlowStatsRequest
    | PortStatsRequest
    | MeterStatsRequest
)
type StatsRequest = TableDumpRequest | FlowStatsRequest | PortStatsRequest | MeterStatsRequest


class PortState(NamedTuple):
    """A port's status. ``live`` is OpenFlow's liveness bit, which tracks BFD. Some switches never set it.

    A port that is not live can have ``carrier`` set and ``up`` clear.
    """

    number: int
    name: str
    up: bool
    speed: int = 0
    live: bool = False
    mac: str = ""
    carrier: bool = False


class PortDeleted(NamedTuple):
    """Reports that port ``number`` was deleted."""

    number: int


class Connected(NamedTuple):
    """The handshake result. ``max_groups`` counts ALL groups; ``buckets_rewrite`` means that they support set-field."""

    manufacturer: str
    hardware: str
    software: str
    max_groups: int
    buckets_rewrite: bool
    max_meters: int
    ports: tuple[PortState, ...]
    supports_failover: bool = False
    # The tables that can hold a stream entry, according to the switch.
    stream_tables: tuple[int, ...] = ()
    unanswered: tuple[str, ...] = ()
    has_meter_stats: bool = False

    @property
    def bridge(self) -> str:
        """The name of the LOCAL port, which in Open vSwitch and Mininet is the switch name."""
        return next((port.name for port in self.ports if port.number == LOCAL_PORT), "")


class Disconnected(NamedTuple):
    """Reports that the control connection has closed."""

    pass


class PacketIn(NamedTuple):
    """A frame sent to the controller. ``flow_type`` is that of the matching flow, if the switch reports it."""

    port: int
    data: bytes
    flow_type: int | None = None


class ErrorMessage(NamedTuple):
    """An OpenFlow error for the request with ``xid``."""

    xid: int
    reason: str


class PacketOutError(NamedTuple):
    """An OpenFlow error for a packet-out."""

    reason: str


class FlowRemoved(NamedTuple):
    """Reports a removed flow. ``idle`` is True if its idle timeout expired."""

    key: FlowKey
    idle: bool


class TableDumpReply(NamedTuple):
    """The ``rules`` that a switch reports in reply to a TableDumpRequest."""

    xid: int
    rules: dict[Key, Rule]
    # The error reason for each rule type whose dump request was rejected.
    errors: dict[type, str]


class FlowStatsReply(NamedTuple):
    """``counters`` holds (key, packet count, byte count) for each root entry."""

    counters: list[tuple[FlowKey, int, int]]
    request_time: float


class PortCounters(NamedTuple):
    """``sent`` includes packets dropped on transmit. ``received_bytes`` is None if the switch does not count it."""

    sent: int
    received: int
    sent_bytes: int
    received_bytes: int | None
    errors: int = 0


class PortStatsReply(NamedTuple):
    """The port counters, by port number."""

    counters: dict[int, PortCounters]
    request_time: float


class MeterStatsReply(NamedTuple):
    """The dropped packet count by meter id, for meters with a nonzero count."""

    dropped: dict[int, int]


type Event = (
    Connected
    | Disconnected
    | PortState
    | PortDeleted
    | PacketIn
    | Barrier
    | Echo
    | ErrorMessage
    | FlowRemoved
    | TableDumpReply
    | PacketOutError
    | FlowStatsReply
    | PortStatsReply
    | MeterStatsReply
)
