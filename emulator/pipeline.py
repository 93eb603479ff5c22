"""The flow tables and the packet processing of a fake switch."""

from dataclasses import dataclass

from emulator import packets
from emulator.wire import (
    ETH_DST,
    ETH_SRC,
    ETH_TYPE,
    GROUP,
    IN_PORT,
    IP_DST,
    IP_PROTO,
    IP_SRC,
    IPV6_DST,
    IPV6_SRC,
    METADATA,
    POP_VLAN,
    PUSH_VLAN,
    REGISTER,
    RESTORE_PRIORITY,
    RESUBMIT,
    SAVE_TAG,
    SET_FIELD,
    SET_IN_PORT,
    SET_IP_SOURCE,
    SET_METADATA,
    SET_REGISTER,
    SET_SOURCE,
    SET_VLAN,
    TO_CONTROLLER,
    TO_IN_PORT,
    VLAN,
)

_REWRITES = {
    SET_FIELD: lambda frame, mac: mac + frame[6:],
    SET_SOURCE: lambda frame, mac: frame[:6] + mac + frame[12:],
    SET_IP_SOURCE: packets.replace_source_address,
    PUSH_VLAN: lambda frame, ethertype: frame[:12] + ethertype + bytes(2) + frame[12:],
    SET_VLAN: lambda frame, vid: frame[:14] + bytes((frame[14] & 0xF0 | vid[0] & 0xF, vid[1])) + frame[16:],
    POP_VLAN: lambda frame, _: packets.strip_vlan_tag(frame),
}


@dataclass
class Flow:
    """One flow entry, with its counters."""

    table: int
    priority: int
    match: tuple  # (field, mask, value), sorted
    cookie: int
    idle_timeout: int
    flags: int
    raw_match: bytes
    raw_instructions: bytes = b""
    actions: tuple = ()
    meter: int = None
    next_table: int = None
    packets: int = 0
    size: int = 0
    last_used: float = 0.0

    @property
    def key(self):
        return self.table, self.priority, self.match


def extract_fields(port, frame, registers=(0, 0), vlan_limit=1):
    """Return the match fields of ``frame``. ``registers`` is (metadata, reg0). ``vlan_limit`` 2 skips a second tag."""
    untagged = packets.strip_vlan_tag(frame)
    from_bytes = int.from_bytes
    fields = {IN_PORT: port, ETH_DST: from_bytes(frame[:6], "big"), ETH_SRC: from_bytes(frame[6:12], "big")}
    fields[METADATA], fields[REGISTER] = registers
    fields[VLAN] = 0 if untagged is frame else 0x1000 | from_bytes(frame[14:16], "big") & 0xFFF
    if vlan_limit > 1 and untagged is not frame and untagged[12:14] in (b"\x81\x00", b"\x88\xa8"):
        untagged = untagged[:12] + untagged[16:]
    fields[ETH_TYPE] = from_bytes(untagged[12:14], "big")
    if fields[ETH_TYPE] == 0x0800 and len(untagged) >= 34:
        fields.update(
            {
                IP_PROTO: untagged[23],
                IP_SRC: from_bytes(untagged[26:30], "big"),
                IP_DST: from_bytes(untagged[30:34], "big"),
            }
        )
    if fields[ETH_TYPE] == 0x86DD and len(untagged) >= 56:
        fields[IP_PROTO] = untagged[20] or untagged[54]
        fields.update({IPV6_SRC: from_bytes(untagged[22:38], "big"), IPV6_DST: from_bytes(untagged[38:54], "big")})
    return fields


class Pipeline:
    """The flow, group and meter tables, with tuple space search for lookups."""

    table = 0
    vlan_limit = 1
    # The cookie of the flow that last sent a frame to the controller.
    last_cookie = 0

    def __init__(self):
        # By number: whether the port is up.
        self.ports = {}
        self.now = 0.0
        self.get_frame_size = len
        self.clear_tables()

    def find_flow(self, fields):
        if (key := tuple(fields.values())) not in self._lookup_cache:
            if len(self._lookup_cache) >= 256:
                self._lookup_cache.clear()
            self._lookup_cache[key] = self._search_tables(fields)
        return self._lookup_cache[key]

    def _search_tables(self, fields):
        best = None
        for masks, flows in self._flows_by_mask.items():
            values = tuple(fields[field] & mask if field in fields else None for field, mask in masks)
            for flow in flows.get(values, {}).values():
                if flow.table == self.table and (best is None or flow.priority > best.priority):
                    best = flow
        return best

    def update_counters(self, flow, frame):
        flow.packets, flow.size, flow.last_used = flow.packets + 1, flow.size + self.get_frame_size(frame), self.now

    def get_counters(self, flow):
        return flow.packets, flow.size

    def forward_frame(self, port, frame, count=True):
        """Return each (output port, frame) for ``frame`` received on ``port``, including TO_CONTROLLER."""
        best = self.find_flow(extract_fields(port, frame, vlan_limit=self.vlan_limit))
        if best is None:
            return []
        if count:
            self.update_counters(best, frame)
        return (
            self._apply_actions(best.actions, port, frame, best.cookie, count)
            if not count or self.passes_meter(best)
            else []
        )

    def passes_meter(self, flow):
        """Return whether the meter of ``flow`` passes a frame."""
        return True

    def add_flow(self, flow):
        self._lookup_cache.clear()
        masks, values = self._split_match(flow)
        self.flows[flow.key] = self._flows_by_mask.setdefault(masks, {}).setdefault(values, {})[flow.key] = flow

    def remove_flow(self, flow):
        del self.flows[flow.key]
        self._lookup_cache.clear()
        masks, values = self._split_match(flow)
        del self._flows_by_mask[masks][values][flow.key]
        if not self._flows_by_mask[masks][values]:
            del self._flows_by_mask[masks][values]

    def clear_tables(self):
        self.flows, self.groups, self.meters, self._flows_by_mask, self._lookup_cache = {}, {}, {}, {}, {}

    @staticmethod
    def _split_match(flow):
        return tuple(field[:2] for field in flow.match), tuple(field[2] for field in flow.match)

    def _apply_actions(self, actions, in_port, frame, cookie=0, count=False, registers=(0, 0), depth=0):
        copies, (metadata, register) = [], registers
        assert depth < 8, "resubmit depth limit exceeded"
        for action_type, argument in actions:
            if action_type in _REWRITES:
                frame = _REWRITES[action_type](frame, argument)
            elif action_type == SET_IN_PORT:
                in_port = argument
            elif action_type == SET_METADATA:
                metadata = int.from_bytes(argument, "big")
            elif action_type in (SET_REGISTER, SAVE_TAG):
                register = argument or 0x1000 | int.from_bytes(frame[14:16], "big")
            elif action_type == RESTORE_PRIORITY:
                frame = frame[:14] + bytes((register >> 8 & 0xE0 | frame[14] & 0x1F,)) + frame[15:]
            elif action_type == RESUBMIT:
                if flow := self.find_flow(extract_fields(in_port, frame, (metadata, register), self.vlan_limit)):
                    if count:
                        self.update_counters(flow, frame)
                    if not count or self.passes_meter(flow):
                        copies += self._apply_actions(
                            flow.actions, in_port, frame, flow.cookie, count, (metadata, register), depth + 1
                        )
            elif action_type == GROUP:
                buckets, _, watch_ports = self.groups[argument]
                live_buckets = [bucket for bucket, port in zip(buckets, watch_ports) if self.ports.get(port)]
                for bucket in live_buckets[:1] if watch_ports else buckets:
                    copies += self._apply_actions(bucket, in_port, frame, cookie, count, (metadata, register), depth)
            elif argument != in_port:
                copies.append((in_port if argument == TO_IN_PORT else argument, frame))
                if argument == TO_CONTROLLER:
                    self.last_cookie = cookie
        return copies
