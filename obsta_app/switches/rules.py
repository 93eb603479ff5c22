"""Flows, groups and meters as immutable values, each identified by its key."""

from enum import IntEnum
from functools import lru_cache
from typing import Any, NamedTuple

CONTROLLER = 0xFFFFFFFD
IN_PORT = 0xFFFFFFF8
VLAN_PRESENT = 0x1000

# OBSTA modifies only the flows with this cookie prefix and the groups in these ranges.
COOKIE = 0x0B57 << 48
COOKIE_MASK = 0xFFFF << 48
GROUP_IDS = range(0x0B570000, 0x0B580000)
# A port's fast-failover group id is FAILOVER_IDS[port].
FAILOVER_IDS = range(0x0B580000, 0x0B590000)
# The higher FAILOVER_IDS are for VLAN flood groups and capability tests.
PROTECTED_PORTS = range(1, 0xE000)
# Represents all VLANs without a flood group of their own. No frame has this VLAN id.
OTHER_VLANS = 4095
LABEL_PREFIX = "02:0b:57"
BYPASS_PREFIX = "02:0b:59"
VERSION_PREFIX = "02:0b:58:01"


class FlowType(IntEnum):
    """The low bits of a flow's cookie."""

    BASE = 1
    ROOT = 2
    TREE = 3
    TUNNEL = 4
    BLOCK = 5
    UNICAST = 6
    BYPASS = 7
    FLOOD = 8
    CAPABILITY_TEST = 9
    ROUTER = 10
    ACCESS = 11
    FLOOD_TRANSITION = 12
    LOST_LINK = 13
    BACKUP_NODE = 14


class PipelineStage(IntEnum):
    """The lookup pass, stored in the metadata, of a frame that Open vSwitch resubmits to the same table."""

    FIRST = 0
    COPY = 1
    PUNT = 2
    FLOOD = 3
    INNER_TAG = 4


class Priority(IntEnum):
    """Flow priorities, in descending order."""

    # Used with small offsets. A frame in a later stage must match no first-stage flow.
    STAGE = 60030
    REFLECT = 60020
    NATIVE_VLAN = 60018
    SOLICITATION = 60015
    PORT_PUNT = 60010
    PUNT = 60000
    # A frame on a bypass must match no other flow, and no host may send one.
    LOCAL_REPAIR = 55020
    BYPASS = 55010
    UNKNOWN_BYPASS = 55000
    MULTICAST_IN_UNICAST = 50010
    # Above the stream entries, so that a host cannot inject a datagram into a tree in a unicast frame.
    UNICAST = 50000
    # Labelled frames also match a hop-by-hop entry of their stream, while one mode replaces the other.
    TUNNEL_END = 40300
    TUNNEL = 40150
    VERSIONED = 40110
    STREAM = 40100
    BLOCK = 40000
    UNKNOWN_LABEL = 39000
    PRIORITY_TAG = 38000
    MULTICAST_IN_BROADCAST = 201
    FLOOD = 200
    CLOSED = 160
    MULTICAST_CATCH_ALL = 156
    ONE_ADDRESS = 155
    CATCH_ALL_EXCEPTION = 150
    CATCH_ALL = 120
    PORT_MISS = 101
    NEW_STREAM = 100
    # A flow that matches no frame, and only stores state for the next controller.
    MARKER = 1
    MISS = 0


# Action types. FOREIGN represents any action read from a switch that OBSTA never writes.
OUTPUT = "output"
SET_DESTINATION = "set_destination"
GROUP = "group"
FOREIGN = "foreign"
SET_SOURCE = "set_source"
# Two Open vSwitch extensions. The argument of RESUBMIT is the table.
SET_IN_PORT = "set_in_port"
RESUBMIT = "resubmit"
SET_IP_SOURCE = "set_ip_source"
# An instruction in OpenFlow, and a flow's only action here.
GO_TO_TABLE = "go_to_table"
SET_STAGE = "set_stage"
PUSH_VLAN = "push_vlan"
SET_VLAN = "set_vlan"
POP_VLAN = "pop_vlan"
# Open vSwitch register actions: set the register, copy the frame's tag to it, and copy the priority back.
SET_REGISTER = "set_register"
SAVE_TAG = "save_tag"
RESTORE_PRIORITY = "restore_priority"


class Action(NamedTuple):
    """One OpenFlow action. The meaning of ``argument`` depends on ``type``."""

    type: str
    argument: Any


@lru_cache(1 << 12)
def build_output(port: int) -> Action:
    """Return the output action for ``port``. It is cached, so that all trees share one object per port."""
    return Action(OUTPUT, port)


# An address, or an address and its mask.
type Address = str | tuple[str, str]


class Match(NamedTuple):
    """A flow's match fields. None is a wildcard. ``foreign`` holds the raw fields that OBSTA never writes."""

    in_port: int | None = None
    eth_dst: Address | None = None
    eth_src: Address | None = None
    eth_type: int | None = None
    vlan_vid: int | None = None
    ip_proto: int | None = None
    ip_src: Address | None = None
    ip_dst: Address | None = None
    stage: int | None = None
    register: int | None = None
    foreign: bytes = b""


class FlowKey(NamedTuple):
    """The identity of a flow within a switch."""

    table: int
    priority: int
    match: Match


class NumberedKey(NamedTuple):
    """The identity of a group or meter. ``rule_type`` is ``group`` or ``meter``."""

    rule_type: str
    id: int


class Flow(NamedTuple):
    """A flow entry. ``flow_type`` is stored in its cookie."""

    key: FlowKey
    actions: tuple[Action, ...]
    flow_type: int
    idle_timeout: int = 0
    meter: int | None = None


class Group(NamedTuple):
    """An ALL group or, with ``watch_ports``, a fast-failover group, which uses its first live bucket."""

    key: NumberedKey
    buckets: tuple[tuple[Action, ...], ...]
    watch_ports: tuple[int, ...] = ()


class Meter(NamedTuple):
    """Drops traffic above ``rate``, in packets per second, or in kbit/s if ``kilobits``."""

    key: NumberedKey
    rate: int
    burst: int
    kilobits: bool = False


def make_group_key(group_id: int) -> NumberedKey:
    return NumberedKey("group", group_id)


@lru_cache(1 << 12)
def make_failover_key(port: int) -> NumberedKey:
    return make_group_key(FAILOVER_IDS.start + port)


def build_failover_group(port: int, backup: tuple[Action, ...] = ()) -> Group:
    """Return the group that outputs to ``port`` or, while that is down, applies ``backup``, which ends in an output."""
    if not backup:
        return Group(make_failover_key(port), ((build_output(port),),), (port,))
    return Group(make_failover_key(port), ((build_output(port),), backup), (port, backup[-1].argument))


def get_output_port(action: Action) -> int | None:
    """Return the port that ``action`` outputs to, directly or through its fast-failover group, or None."""
    if action.type == GROUP and action.argument in FAILOVER_IDS:
        return action.argument - FAILOVER_IDS.start
    return action.argument if action.type == OUTPUT else None


def make_meter_key(meter_id: int) -> NumberedKey:
    return NumberedKey("meter", meter_id)


def make_flood_key(vlan: int | None) -> NumberedKey:
    """Return the key of the flood group for ``vlan``. OTHER_VLANS uses the id of port 0, which does not exist."""
    return make_failover_key(0 if vlan == OTHER_VLANS else PROTECTED_PORTS.stop + (vlan or 0))


FLOOD_GROUP = make_flood_key(OTHER_VLANS)

type Key = FlowKey | NumberedKey
type Rule = Flow | Group | Meter
