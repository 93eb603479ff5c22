"""OpenFlow 1.3 constants, and a decoder of matches and actions that shares no code with the controller's."""

import struct
from functools import lru_cache

HELLO = 0
ERROR = 1
ECHO = 2
ECHO_REPLY = 3
FEATURES = 5
PACKET_IN = 10
FLOW_REMOVED = 11
PORT_STATUS = 12
PACKET_OUT = 13
FLOW_MOD = 14
GROUP_MOD = 15
SET_CONFIG = 9
MULTIPART = 18
BARRIER = 20
METER_MOD = 29
IN_PORT = 0
ETH_DST = 3
ETH_SRC = 4
ETH_TYPE = 5
VLAN = 6
IP_PROTO = 10
IP_SRC = 11
IP_DST = 12
IPV6_SRC = 26
IPV6_DST = 27
METADATA = 2
# Nicira's first register. Its class is in the number's upper bits.
REGISTER = 1 << 7
ALL_FIELDS = (IN_PORT, ETH_DST, ETH_SRC, ETH_TYPE, VLAN, IP_PROTO, IP_SRC, IP_DST, IPV6_SRC, IPV6_DST)
TO_IN_PORT = 0xFFFFFFF8
TO_CONTROLLER = 0xFFFFFFFD
OUTPUT = 0
PUSH_VLAN = 17
POP_VLAN = 18
GROUP = 22
SET_FIELD = 25
# Pseudo action types: a set-field of a field other than the destination MAC, and Nicira's resubmit.
SET_SOURCE = -1
SET_IN_PORT = -2
RESUBMIT = -3
SET_VLAN = -4
SET_METADATA = -5
SET_IP_SOURCE = -6
SET_REGISTER = -7
SAVE_TAG = -8
RESTORE_PRIORITY = -9
_REG_MOVE_ACTIONS = {
    bytes.fromhex("ffff00180000232000060010000000000000080200010004"): SAVE_TAG,
    bytes.fromhex("ffff00180000232000060003000d000d0001000400000802"): RESTORE_PRIORITY,
}
FAST_FAILOVER = 3
KEEP_STATS = 8
TABLE_FULL = (5, 1)
OUT_OF_BUCKETS = (6, 4)
BAD_GROUP = (2, 9)
UNSUPPORTED = (5, 0)


class OpenFlowError(Exception):
    """An error reply. ``code`` is (type, code), and ``violation`` describes the controller's fault, if it is one."""

    def __init__(self, code, violation=None):
        self.code, self.violation = code, violation


def split_structures(data, length_offset=2):
    """Yield the structures in ``data``, each of which has a 16-bit length at ``length_offset``."""
    while data:
        (length,) = struct.unpack_from("!H", data, length_offset)
        yield data[:length]
        data = data[length:]


@lru_cache(1 << 13)
def parse_match(data):
    (length,) = struct.unpack_from("!H", data, 2)
    fields, offset = [], 4
    while offset < length:
        field, masked, size = data[offset + 1] << 7 | data[offset + 2] >> 1, data[offset + 2] & 1, data[offset + 3]
        width = size >> masked
        value = int.from_bytes(data[offset + 4 : offset + 4 + width], "big")
        fields.append(
            (field, int.from_bytes(data[offset + 4 + width : offset + 4 + size], "big") if masked else -1, value)
        )
        offset += 4 + size
    return tuple(sorted(fields)), (length + 7) // 8 * 8


@lru_cache(1 << 13)
def parse_actions(data):
    actions = []
    for action in split_structures(data):
        action_type = action[1]
        if action_type in (OUTPUT, GROUP):
            actions.append((action_type, int.from_bytes(action[4:8], "big")))
        elif action in _REG_MOVE_ACTIONS:
            actions.append((_REG_MOVE_ACTIONS[action], None))
        elif action_type == SET_FIELD and action[4:8] == b"\0\1\0\4":
            actions.append((SET_REGISTER, int.from_bytes(action[8:12], "big")))
        elif action_type == SET_FIELD and action[6] >> 1 == ETH_DST:
            actions.append((action_type, action[8:14]))
        elif action_type == SET_FIELD and action[6] >> 1 == ETH_SRC:
            actions.append((SET_SOURCE, action[8:14]))
        elif action_type == SET_FIELD and action[6] >> 1 in (IP_SRC, IPV6_SRC):
            actions.append((SET_IP_SOURCE, action[8 : 8 + action[7]]))
        elif action_type == SET_FIELD and action[4:8] == b"\0\0\0\2":  # Nicira's field; OpenFlow's own is read-only.
            actions.append((SET_IN_PORT, int.from_bytes(action[8:10], "big")))
        elif action_type == SET_FIELD and action[6] >> 1 in (VLAN, METADATA):
            actions.append((SET_VLAN if action[6] >> 1 == VLAN else SET_METADATA, action[8 : 8 + action[7]]))
        elif action_type in (PUSH_VLAN, POP_VLAN):
            actions.append((action_type, action[4:6]))
        elif action[:12] == bytes.fromhex("ffff001000002320000efff8"):
            actions.append((RESUBMIT, action[12]))
        else:
            raise OpenFlowError((2, 0), f"unexpected action {action_type}")
    return tuple(actions)
