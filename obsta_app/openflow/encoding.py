"""Encodes the controller's messages as OpenFlow 1.3. Only infrequent ones use the library's serializer."""

import itertools
import struct
from functools import lru_cache
from typing import Any

from obsta_app.openflow.fields import pack_actions, pack_match
from obsta_app.openflow.framework import Datapath, ofp, parser
from obsta_app.switches import messages as m
from obsta_app.switches.rules import COOKIE, COOKIE_MASK, GO_TO_TABLE, Flow, FlowType, Group, Meter, build_output

# The first bytes of our xids, which identify our requests and their replies.
OWN_XID_PREFIXES = (0x57, 0x58)
FIRST_REQUEST_XID = 0x58000100
PACKET_OUT_XID = 0x58000001
ECHO_XID = 0x58000002
ROLE_XID = 0x58000003
ECHO = struct.Struct("!d")
METER_FLAGS = ofp.OFPMF_PKTPS | ofp.OFPMF_BURST
POLICER_FLAGS = ofp.OFPMF_KBPS | ofp.OFPMF_BURST

# Flows of these types are nearly identical on all switches, so their encodings are cached.
RECURRING_FLOW_TYPES = frozenset((FlowType.BASE, FlowType.FLOOD))

_HEADER = struct.Struct(ofp.OFP_HEADER_PACK_STR)
_METER_MOD = struct.Struct("!HHI")
_DROP_BAND = struct.Struct("!HHII4x")
_FLOW_MOD = struct.Struct(ofp.OFP_FLOW_MOD_PACK_STR0)
# No buffer, and no filter by port or group.
_ANY = ofp.OFP_NO_BUFFER, ofp.OFPP_ANY, ofp.OFPG_ANY
_NO_WATCH_PORTS = itertools.repeat(ofp.OFPP_ANY)
# These request flow-removed messages, which reveal a cleared table. So does any flow with an idle timeout.
_SEND_REMOVED_TYPES = (FlowType.ROOT, FlowType.BASE)


def serialise_message(message: Any, xid: int) -> bytes:
    """Return the bytes of the library object ``message``, with ``xid``."""
    message.set_xid(xid)
    message.serialize()
    return bytes(message.buf)


def encode_message(
    message: m.RuleMod | m.RuleDelete | m.Barrier | m.PacketOut | m.Echo, has_meter_stats: bool = True
) -> bytes:
    """Return the bytes of ``message``. With ``has_meter_stats``, a meter-mod enables the meter's statistics."""
    if isinstance(message, m.Barrier):
        return _HEADER.pack(ofp.OFP_VERSION, ofp.OFPT_BARRIER_REQUEST, ofp.OFP_HEADER_SIZE, message.xid)
    if isinstance(message, m.Echo):
        return _add_header(ofp.OFPT_ECHO_REQUEST, ECHO_XID, ECHO.pack(message.send_time))
    if isinstance(message, m.PacketOut):
        actions = pack_actions(map(build_output, message.ports))
        fixed_fields = struct.pack(ofp.OFP_PACKET_OUT_PACK_STR, ofp.OFP_NO_BUFFER, ofp.OFPP_CONTROLLER, len(actions))
        return _add_header(ofp.OFPT_PACKET_OUT, PACKET_OUT_XID, fixed_fields + actions + message.data)
    rule = message.rule
    modify = message.modify if isinstance(message, m.RuleMod) else None
    if isinstance(rule, Flow):
        encode_flow = _encode_recurring_flow_mod if rule.flow_type in RECURRING_FLOW_TYPES else _encode_flow_mod
        return _add_header(ofp.OFPT_FLOW_MOD, message.xid, encode_flow(rule, modify))
    if isinstance(rule, Group):
        return _add_header(ofp.OFPT_GROUP_MOD, message.xid, _encode_group_mod(rule, modify))
    return _add_header(ofp.OFPT_METER_MOD, message.xid, _encode_meter_mod(rule, modify, has_meter_stats))


def encode_role_request(master: bool, generation: int) -> bytes:
    """Return a query of the switch's generation, the role request, and a barrier that orders any error first."""
    role = ofp.OFPCR_ROLE_MASTER if master else ofp.OFPCR_ROLE_SLAVE
    requests = (
        parser.OFPRoleRequest(Datapath, ofp.OFPCR_ROLE_NOCHANGE, 0),
        parser.OFPRoleRequest(Datapath, role, generation),
    )
    return b"".join(serialise_message(request, ROLE_XID) for request in requests) + encode_message(m.Barrier(ROLE_XID))


HANDSHAKE_REQUEST_NAMES = ("description", "ports", "group features", "meter features", "table features")


def build_handshake_requests() -> list[Any]:
    """Return the requests in the order of HANDSHAKE_REQUEST_NAMES."""
    request_types = ("Desc", "PortDesc", "GroupFeatures", "MeterFeatures", "TableFeatures")
    return [getattr(parser, f"OFP{request_type}StatsRequest")(Datapath, 0) for request_type in request_types]


def encode_set_config() -> bytes:
    """Return the set-config without which Open vSwitch sends no packet-ins on a connection that it accepted."""
    return serialise_message(parser.OFPSetConfig(Datapath, ofp.OFPC_FRAG_NORMAL, ofp.OFPCML_NO_BUFFER), ECHO_XID)


def get_requested_rule_types(message: m.TableDumpRequest) -> list[type]:
    return [Flow, *[Group] * message.groups, *[Meter] * bool(message.meters)]


def build_stats_requests(message: m.StatsRequest) -> list[Any]:
    if isinstance(message, m.PortStatsRequest):
        return [parser.OFPPortStatsRequest(Datapath, 0, ofp.OFPP_ANY)]
    if isinstance(message, m.MeterStatsRequest):
        return [parser.OFPMeterStatsRequest(Datapath, 0, ofp.OFPM_ALL)]
    if isinstance(message, m.FlowStatsRequest):
        return [parser.OFPFlowStatsRequest(Datapath, cookie=COOKIE | FlowType.ROOT, cookie_mask=2**64 - 1)]
    requests = {
        Flow: parser.OFPFlowStatsRequest(Datapath, cookie=COOKIE, cookie_mask=COOKIE_MASK),
        Group: parser.OFPGroupDescStatsRequest(Datapath, 0),
        Meter: parser.OFPMeterConfigStatsRequest(Datapath, 0, ofp.OFPM_ALL),
    }
    return [requests[rule_type] for rule_type in get_requested_rule_types(message)]


def _add_header(message_type: int, xid: int, body: bytes) -> bytes:
    return _HEADER.pack(ofp.OFP_VERSION, message_type, ofp.OFP_HEADER_SIZE + len(body), xid) + body


def _encode_flow_mod(flow: Flow, modify: bool | None) -> bytes:
    """Return the body that adds ``flow``, modifies it if ``modify`` is true, or deletes it if ``modify`` is None."""
    command = ofp.OFPFC_DELETE_STRICT if modify is None else ofp.OFPFC_MODIFY_STRICT if modify else ofp.OFPFC_ADD
    key, mask = flow.key, 0 if command == ofp.OFPFC_ADD else COOKIE_MASK
    flags = ofp.OFPFF_SEND_FLOW_REM if flow.flow_type in _SEND_REMOVED_TYPES or flow.idle_timeout else 0
    body = _FLOW_MOD.pack(
        COOKIE | flow.flow_type, mask, key.table, command, flow.idle_timeout, 0, key.priority, *_ANY, flags
    ) + pack_match(key.match)
    if modify is not None and flow.meter is not None:
        body += struct.pack(ofp.OFP_INSTRUCTION_METER_PACK_STR, ofp.OFPIT_METER, 8, flow.meter)
    if modify is not None and (actions := pack_actions(flow.actions)):
        body += struct.pack(ofp.OFP_INSTRUCTION_ACTIONS_PACK_STR, ofp.OFPIT_APPLY_ACTIONS, 8 + len(actions)) + actions
    if modify is not None and flow.actions and flow.actions[0][0] == GO_TO_TABLE:
        body += struct.pack(ofp.OFP_INSTRUCTION_GOTO_TABLE_PACK_STR, ofp.OFPIT_GOTO_TABLE, 8, flow.actions[0].argument)
    return body


_encode_recurring_flow_mod = lru_cache(1 << 12)(_encode_flow_mod)


def _encode_group_mod(group: Group, modify: bool | None) -> bytes:
    command = ofp.OFPGC_DELETE if modify is None else ofp.OFPGC_MODIFY if modify else ofp.OFPGC_ADD
    group_type = ofp.OFPGT_FF if group.watch_ports else ofp.OFPGT_ALL
    body = struct.pack(ofp.OFP_GROUP_MOD_PACK_STR, command, group_type, group.key.id)
    for actions, watch_port in (
        () if modify is None else zip(map(pack_actions, group.buckets), group.watch_ports or _NO_WATCH_PORTS)
    ):
        body += struct.pack(ofp.OFP_BUCKET_PACK_STR, 16 + len(actions), 0, watch_port, ofp.OFPG_ANY) + actions
    return body


def _encode_meter_mod(meter: Meter, modify: bool | None, has_meter_stats: bool) -> bytes:
    command = ofp.OFPMC_DELETE if modify is None else ofp.OFPMC_MODIFY if modify else ofp.OFPMC_ADD
    flags = POLICER_FLAGS if meter.kilobits else METER_FLAGS
    if has_meter_stats:
        flags |= ofp.OFPMF_STATS
    band = b"" if modify is None else _DROP_BAND.pack(ofp.OFPMBT_DROP, _DROP_BAND.size, meter.rate, meter.burst)
    return _METER_MOD.pack(command, flags, meter.key.id) + band
