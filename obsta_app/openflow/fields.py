"""Encodes and decodes OpenFlow 1.3 matches and actions.

The library's classes are twenty times slower, too slow for joins and audits. The tests compare these functions with the
library's results.
"""

import struct
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any, NamedTuple

from obsta_app.addressing.addresses import pack_address, unpack_address
from obsta_app.openflow.framework import ofp
from obsta_app.switches.rules import (
    FOREIGN,
    GROUP,
    OUTPUT,
    POP_VLAN,
    PUSH_VLAN,
    RESTORE_PRIORITY,
    RESUBMIT,
    SAVE_TAG,
    SET_DESTINATION,
    SET_IN_PORT,
    SET_IP_SOURCE,
    SET_REGISTER,
    SET_SOURCE,
    SET_STAGE,
    SET_VLAN,
    Action,
    Match,
    build_output,
)

_CACHE_SIZE = 1 << 11
_OXM_CLASS_BASIC = 0x8000
_OXM_CLASS_NICIRA = 0x0001
_FIELD_HEADER = struct.Struct("!HBB")
_OUTPUT = struct.Struct("!HHIH6x")
_GROUP = struct.Struct("!HHI")
_TYPE_AND_LENGTH = struct.Struct("!HH")
_TAG = struct.Struct("!HHH2x")
_VLAN_ACTION_CODES = {PUSH_VLAN: ofp.OFPAT_PUSH_VLAN, POP_VLAN: ofp.OFPAT_POP_VLAN}
# Nicira's resubmit_table with an unchanged ingress port, up to the table id.
_RESUBMIT = struct.pack("!HHIHH", ofp.OFPAT_EXPERIMENTER, 16, 0x2320, 14, 0xFFF8)
# A set-field of Nicira's 16-bit ingress port, up to the value. OpenFlow's own field cannot be written.
_SET_IN_PORT = struct.pack("!HHI", ofp.OFPAT_SET_FIELD, 16, 2)
# Nicira's reg_move action, and its field headers for the VLAN TCI and the register.
_MOVE = struct.Struct("!HHIHHHHII")
_VLAN_TCI = 0x0802
_REGISTER = 0x10004
_MOVES = {
    SAVE_TAG: _MOVE.pack(ofp.OFPAT_EXPERIMENTER, _MOVE.size, 0x2320, 6, 16, 0, 0, _VLAN_TCI, _REGISTER),
    RESTORE_PRIORITY: _MOVE.pack(ofp.OFPAT_EXPERIMENTER, _MOVE.size, 0x2320, 6, 3, 13, 13, _REGISTER, _VLAN_TCI),
}
_MOVE_TYPES = {data: action_type for action_type, data in _MOVES.items()}


class _Field(NamedTuple):
    """An OXM field, with the codec of its value."""

    name: str
    number: int
    pack: Callable[[Any], bytes]
    unpack: Callable[[bytes], Any]
    maskable: bool
    oxm_class: int = _OXM_CLASS_BASIC


def _define_integer_field(name: str, number: int, size: int) -> _Field:
    return _Field(
        name, number, lambda value: value.to_bytes(size, "big"), lambda data: int.from_bytes(data, "big"), False
    )


def _define_mac_field(name: str, number: int) -> _Field:
    return _Field(name, number, lambda text: bytes.fromhex(text.replace(":", "")), lambda data: data.hex(":"), True)


# In the order of Match, which puts each field after its prerequisites.
_FIELDS = (
    _define_integer_field("in_port", 0, 4),
    _define_mac_field("eth_dst", 3),
    _define_mac_field("eth_src", 4),
    _define_integer_field("eth_type", 5, 2),
    _define_integer_field("vlan_vid", 6, 2),
    _define_integer_field("ip_proto", 10, 1),
    _Field("ip_src", 11, pack_address, unpack_address, True),
    _Field("ip_dst", 12, pack_address, unpack_address, True),
    _define_integer_field("stage", 2, 8),
    _define_integer_field("register", 0, 4)._replace(oxm_class=_OXM_CLASS_NICIRA),
)
# The number of an IPv6 address field minus that of its IPv4 counterpart.
_IPV6_FIELD_OFFSET = 15
_FIELD_INDEXES = {field.name: index for index, field in enumerate(_FIELDS)}
_FIELDS_BY_NUMBER = {(field.oxm_class, field.number): field for field in _FIELDS} | {
    (_OXM_CLASS_BASIC, field.number + _IPV6_FIELD_OFFSET): field for field in _FIELDS if field.pack is pack_address
}
# The index of the field that each action type sets.
_SET_FIELD_INDEXES = {
    SET_DESTINATION: _FIELD_INDEXES["eth_dst"],
    SET_SOURCE: _FIELD_INDEXES["eth_src"],
    SET_IP_SOURCE: _FIELD_INDEXES["ip_src"],
    SET_VLAN: _FIELD_INDEXES["vlan_vid"],
    SET_STAGE: _FIELD_INDEXES["stage"],
    SET_REGISTER: _FIELD_INDEXES["register"],
}
_SET_FIELD_TYPES = {index: action_type for action_type, index in _SET_FIELD_INDEXES.items()}


def _pack_field(index: int, value: Any) -> bytes:
    field, masked = _FIELDS[index], type(value) is tuple
    data = field.pack(value[0]) + field.pack(value[1]) if masked else field.pack(value)
    number = field.number + _IPV6_FIELD_OFFSET if len(data) >> masked == 16 else field.number
    return _FIELD_HEADER.pack(field.oxm_class, number << 1 | masked, len(data)) + data


# The cache holds the MAC addresses of a campus, so that the flows of one host share one string.
@lru_cache(1 << 15)
def _unpack_field(data: bytes) -> tuple[int, Any] | None:
    """Return the index in Match and the value of the field ``data``, or None for a field that we never write."""
    field, masked, value = _FIELDS_BY_NUMBER.get((data[0] << 8 | data[1], data[2] >> 1)), data[2] & 1, data[4:]
    if field is None or (masked and not field.maskable):
        return None
    half = len(value) // 2
    unpacked_value = (field.unpack(value[:half]), field.unpack(value[half:])) if masked else field.unpack(value)
    return _FIELD_INDEXES[field.name], unpacked_value


# Labels and groups are too numerous to cache. Every other field has a few values that recur in all flows.
_ALL_INDEXES, _pack_recurring = range(len(_FIELDS)), lru_cache(_CACHE_SIZE)(_pack_field)
_PACKERS = [_pack_field if field.name in ("eth_dst", "ip_dst") else _pack_recurring for field in _FIELDS]


def pack_match(match: Match) -> bytes:
    fields = b"".join(
        [pack(index, value) for index, pack, value in zip(_ALL_INDEXES, _PACKERS, match) if value is not None]
    )
    length = 4 + len(fields) + len(match.foreign)
    return _TYPE_AND_LENGTH.pack(ofp.OFPMT_OXM, length) + fields + match.foreign + bytes(-length % 8)


def unpack_match(data: bytes, start: int) -> tuple[Match, int]:
    """Return the match at offset ``start`` of ``data``, and the offset after it."""
    length = data[start + 2] << 8 | data[start + 3]
    values: list[Any] = [None] * len(_FIELDS)
    offset, foreign = start + 4, b""
    while offset < start + length:
        raw = data[offset : offset + 4 + data[offset + 3]]
        offset += len(raw)
        if field := _unpack_field(raw):
            values[field[0]] = field[1]
        else:
            foreign += raw
    return Match._make((*values, foreign)), start + (length + 7 & ~7)


def pack_actions(actions: Iterable[Action]) -> bytes:
    return b"".join(map(_pack_action, actions))


@lru_cache(_CACHE_SIZE)
def _pack_action(action: Action) -> bytes:
    """Return the encoding of ``action``, which is empty for a FOREIGN action."""
    action_type, argument = action
    if action_type == OUTPUT:
        return _OUTPUT.pack(ofp.OFPAT_OUTPUT, _OUTPUT.size, argument, ofp.OFPCML_NO_BUFFER)
    if action_type == GROUP:
        return _GROUP.pack(ofp.OFPAT_GROUP, _GROUP.size, argument)
    if action_type == SET_IN_PORT:
        return _SET_IN_PORT + struct.pack("!H6x", argument)
    if action_type == RESUBMIT:
        return _RESUBMIT + bytes((argument, 0, 0, 0))
    if action_type in _VLAN_ACTION_CODES:
        return _TAG.pack(_VLAN_ACTION_CODES[action_type], _TAG.size, argument or 0)
    if action_type not in _SET_FIELD_INDEXES:
        return _MOVES.get(action_type, b"")
    field = _pack_field(_SET_FIELD_INDEXES[action_type], argument)
    padding = bytes(-(4 + len(field)) % 8)
    return _TYPE_AND_LENGTH.pack(ofp.OFPAT_SET_FIELD, 4 + len(field) + len(padding)) + field + padding


@lru_cache(_CACHE_SIZE)
def unpack_actions(data: bytes) -> tuple[Action, ...]:
    return tuple(map(_unpack_action, split_structures(data, 2)))


@lru_cache(_CACHE_SIZE)
def _unpack_action(data: bytes) -> Action:
    action_type = data[0] << 8 | data[1]
    if action_type == ofp.OFPAT_OUTPUT:
        return build_output(_OUTPUT.unpack(data)[2])
    if action_type == ofp.OFPAT_GROUP:
        return Action(GROUP, _GROUP.unpack(data)[2])
    if action_type == ofp.OFPAT_PUSH_VLAN:
        return Action(PUSH_VLAN, _TAG.unpack(data)[2])
    if action_type == ofp.OFPAT_POP_VLAN:
        return Action(POP_VLAN, None)
    if data in _MOVE_TYPES:
        return Action(_MOVE_TYPES[data], None)
    if data.startswith(_SET_IN_PORT):
        return Action(SET_IN_PORT, data[8] << 8 | data[9])
    if (
        action_type == ofp.OFPAT_SET_FIELD
        and (field := _unpack_field(data[4 : 8 + data[7]]))
        and field[0] in _SET_FIELD_TYPES
    ):
        return Action(_SET_FIELD_TYPES[field[0]], field[1])
    return Action(RESUBMIT, data[len(_RESUBMIT)]) if data.startswith(_RESUBMIT) else Action(FOREIGN, data)


def split_structures(data: bytes, length_offset: int) -> list[bytes]:
    """Split ``data`` into structures that each have a 16-bit length at ``length_offset``. Raises ValueError."""
    structures, offset = [], 0
    while offset < len(data):
        length = data[offset + length_offset] << 8 | data[offset + length_offset + 1]
        if not 4 <= length <= len(data) - offset:
            raise ValueError("a structure has an invalid length")
        structures.append(data[offset : offset + length])
        offset += length
    return structures
