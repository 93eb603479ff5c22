"""A strict OpenFlow 1.3 switch with an independent wire decoder.

A message that a real switch would reject gets an error reply, and is recorded in ``violations``. Errors that a test
configures (``max_flows``, ``max_buckets``) are recorded in ``rejections`` instead.
"""

import struct
from collections import Counter, deque

from emulator.pipeline import Flow, Pipeline
from emulator.wire import (
    ALL_FIELDS,
    BAD_GROUP,
    BARRIER,
    ECHO,
    ECHO_REPLY,
    ERROR,
    ETH_TYPE,
    FAST_FAILOVER,
    FEATURES,
    FLOW_MOD,
    FLOW_REMOVED,
    GROUP,
    GROUP_MOD,
    HELLO,
    IP_DST,
    IP_PROTO,
    IP_SRC,
    IPV6_DST,
    IPV6_SRC,
    KEEP_STATS,
    METER_MOD,
    MULTIPART,
    OUT_OF_BUCKETS,
    OUTPUT,
    PACKET_IN,
    PACKET_OUT,
    POP_VLAN,
    PORT_STATUS,
    RESUBMIT,
    SAVE_TAG,
    SET_CONFIG,
    SET_FIELD,
    SET_IN_PORT,
    SET_METADATA,
    SET_REGISTER,
    TABLE_FULL,
    VLAN,
    OpenFlowError,
    parse_actions,
    parse_match,
    split_structures,
)


def _encode_table_features(table_id, fields):
    """Return the ``ofp_table_features`` of ``table_id``. A table without ``fields`` is read-only."""
    oxm_ids = b"".join(struct.pack("!HBB", 0x8000, field << 1, 0) for field in fields)
    properties = b""
    for property_type, body in ((6, struct.pack("!HH", OUTPUT, 4)), (8, oxm_ids), (10, oxm_ids)):
        properties += struct.pack("!HH", property_type, 4 + len(body)) + body + bytes(-(4 + len(body)) % 8)
    return struct.pack("!HB57xI", 64 + len(properties), table_id, 4096 * bool(fields)) + properties


class FakeSwitch(Pipeline):
    """Processes the OpenFlow messages in ``inbox``, and appends its own to ``outbox``."""

    description = (b"Fake", b"strict switch", b"1")
    tables = ((0, ALL_FIELDS),)
    # Of every port, in kbit/s.
    speed = 10**6
    group_features = (0b1, 0xFFFF00, 1 << OUTPUT | 1 << SET_FIELD)
    max_meters = 1000
    has_extensions = False
    # The target of the latest flow-mod or group-mod: the low byte of the cookie, or the group id.
    last_change = None

    def __init__(self, dpid):
        super().__init__()
        self.dpid = dpid
        self.without_bfd = set()
        self._group_users = {}
        self.max_flows = self.max_buckets = None
        self.violations, self.rejections, self.received = [], [], Counter()
        self.inbox, self.outbox, self._receive_buffer = deque(), deque(), b""
        self.counters = Counter()
        self.transmit = lambda port, frame: None

    def receive_data(self, data):
        data, offset = self._receive_buffer + data, 0
        while len(data) - offset >= 8 and len(data) - offset >= (
            length := int.from_bytes(data[offset + 2 : offset + 4], "big")
        ):
            assert length >= 8, "a message is shorter than its header"
            self.inbox.append(data[offset : offset + length])
            offset += length
        self._receive_buffer = data[offset:]

    def reset_connection(self):
        self.inbox.clear()
        self.outbox.clear()
        self._receive_buffer = b""

    def process_message(self, rng=None):
        """Handle one message and return its type. ``rng`` selects any message before the next barrier."""
        if rng:
            reorderable_count = next(
                (index for index, message in enumerate(self.inbox) if message[1] == BARRIER), len(self.inbox)
            )
            index = rng.randrange(reorderable_count) if reorderable_count else 0
            message = self.inbox[index]
            del self.inbox[index]
        else:
            message = self.inbox.popleft()
        message_type, xid, body = message[1], int.from_bytes(message[4:8], "big"), message[8:]
        self.received[message_type] += 1
        try:
            self._handle_message(message_type, xid, body)
        except OpenFlowError as error:
            (self.violations if error.violation else self.rejections).append(error.violation or error.code)
            self.send_message(ERROR, struct.pack("!HH", *error.code) + message[:64], xid)
        return message_type

    def send_message(self, message_type, body=b"", xid=0):
        self.outbox.append(struct.pack("!BBHI", 4, message_type, 8 + len(body), xid) + body)

    def set_port(self, number, up):
        self.ports[number] = up
        self.send_message(PORT_STATUS, struct.pack("!B7x", 2) + self._encode_port(number))

    def get_port_mac(self, port):
        return struct.pack("!BBHH", 0x0A, 0, self.dpid & 0xFFFF, port & 0xFFFF)

    def send_packet_in(self, port, frame, cookie=0):
        match = struct.pack("!HHII4x", 1, 12, 0x80000004, port)
        fixed_fields = struct.pack("!IHBBQ", 0xFFFFFFFF, len(frame), 1, self.table, cookie)
        self.send_message(PACKET_IN, fixed_fields + match + b"\0\0" + frame)

    def is_goto_flow_allowed(self, flow):
        """Return whether ``flow`` is allowed in a table other than ``table``."""
        return False

    def expire_flows(self):
        for flow in [flow for flow in self.flows.values() if flow.idle_timeout]:
            if self.now - flow.last_used > flow.idle_timeout:
                self.delete_flow(flow, reason=0)

    def delete_flow(self, flow, reason=2):
        self.remove_flow(flow)
        if flow.flags & 1:
            fixed_fields = struct.pack("!QHBB8xH18x", flow.cookie, flow.priority, reason, flow.table, flow.idle_timeout)
            self.send_message(FLOW_REMOVED, fixed_fields + flow.raw_match)

    @property
    def stream_groups(self):
        """The groups by id, except those for failover and flooding."""
        return {number: group for number, group in self.groups.items() if number >> 16 != 0x0B58 and not group[2]}

    def check_flow(self, flow):
        fields = {field: value for field, _, value in flow.match}
        allowed = {0x0800: {IP_PROTO, IP_SRC, IP_DST}, 0x86DD: {IP_PROTO, IPV6_SRC, IPV6_DST}}.get(
            fields.get(ETH_TYPE), set()
        )
        if fields.keys() & {IP_PROTO, IP_SRC, IP_DST, IPV6_SRC, IPV6_DST} - allowed:
            raise OpenFlowError((4, 9), "an IP field is matched without the ethertype")
        if (POP_VLAN, b"\0\0") in flow.actions and not fields.get(VLAN):
            raise OpenFlowError((2, 10), None if self.rejections else "a flow pops a tag that it does not match")
        self.check_actions(flow.actions)
        if flow.meter is not None and flow.meter not in self.meters:
            raise OpenFlowError((12, 3), None if self.tampered else "a flow points at a missing meter")

    def check_actions(self, actions):
        for action_type, argument in actions:
            if action_type == GROUP and argument not in self.groups:
                raise OpenFlowError(
                    BAD_GROUP, None if self.rejections or self.tampered else "a rule points at a missing group"
                )
            if action_type in (SET_IN_PORT, RESUBMIT, SET_METADATA, SET_REGISTER, SAVE_TAG) and not self.has_extensions:
                raise OpenFlowError((2, 2), "an extension of Open vSwitch is used")

    def check_group(self, buckets, weights):
        self.check_actions(sum(buckets, ()))
        if any(weights):
            raise OpenFlowError((6, 2), "an ALL bucket has a weight")
        if self.max_buckets is not None and len(buckets) > self.max_buckets:
            raise OpenFlowError(OUT_OF_BUCKETS)

    # Set after a test has modified the tables directly. The controller's stale messages are then not violations.
    tampered = False

    def _handle_message(self, message_type, xid, body):
        if message_type == ECHO:
            self.send_message(ECHO_REPLY, body, xid)
        elif message_type == BARRIER:
            self.send_message(BARRIER + 1, b"", xid)
        elif message_type == FEATURES:
            self.send_message(FEATURES + 1, struct.pack("!QIBB2xII", self.dpid, 0, 254, 0, 0x4F, 0), xid)
        elif message_type == PACKET_OUT:
            _, in_port, length = struct.unpack_from("!IIH", body)
            for port, frame in self._apply_actions(parse_actions(body[16 : 16 + length]), in_port, body[16 + length :]):
                self.transmit(port, frame)
        elif message_type == MULTIPART:
            self._handle_multipart(xid, body)
        elif message_type in (FLOW_MOD, GROUP_MOD, METER_MOD):
            {FLOW_MOD: self._handle_flow_mod, GROUP_MOD: self._handle_group_mod, METER_MOD: self._handle_meter_mod}[
                message_type
            ](body)
        elif message_type not in (HELLO, SET_CONFIG):
            raise OpenFlowError((1, 1), f"unexpected message {message_type}")

    def _handle_flow_mod(self, body):
        cookie, mask, table, command, idle_timeout, _, priority, flags = struct.unpack_from("!QQBBHHH12xH", body)
        (match, length), self.last_change = parse_match(body[40:]), cookie & 0xFF
        flow = Flow(
            table,
            priority,
            match,
            cookie,
            idle_timeout,
            flags,
            body[40 : 40 + length],
            body[40 + length :],
            last_used=self.now,
        )
        for instruction in split_structures(flow.raw_instructions):
            if instruction[1] == 4:
                flow.actions = parse_actions(instruction[8:])
            elif instruction[1] == 6:
                flow.meter = int.from_bytes(instruction[4:8], "big")
            elif instruction[1] == 1:
                flow.next_table = instruction[4]
            else:
                raise OpenFlowError((3, 1), f"unexpected instruction {instruction[1]}")
        if table != self.table and not self.is_goto_flow_allowed(flow):
            raise OpenFlowError((5, 2), f"table {table} is not writable")
        if command not in (0, 2, 4) or (command and not mask):
            raise OpenFlowError((5, 6), "a flow-mod could touch other apps' flows")
        old = self.flows.get(flow.key)
        if command != 4:
            self.check_flow(flow)
            for group in (group_id for action_type, group_id in flow.actions if action_type == GROUP):
                self._group_users.setdefault(group, set()).add(flow.key)
        if command == 0:
            if old is None and self.max_flows is not None and len(self.flows) >= self.max_flows:
                raise OpenFlowError(TABLE_FULL)
            self.add_flow(flow)
        elif old and old.cookie & mask == cookie & mask:
            if command == 4:
                self.delete_flow(old)
            else:
                old.actions, old.meter, old.raw_instructions = flow.actions, flow.meter, flow.raw_instructions

    def _handle_group_mod(self, body):
        command, group_type, group_id = struct.unpack_from("!HBxI", body)
        is_tolerated, self.last_change = self.tampered or self.rejections, group_id
        if command == 2:
            candidate_flows = filter(None, map(self.flows.get, self._group_users.pop(group_id, ())))
            users = [flow for flow in candidate_flows if (GROUP, group_id) in flow.actions]
            is_chained = group_id >> 16 == 0x0B58 and any(
                (GROUP, group_id) in sum(g[0], ()) for g in self.groups.values()
            )
            if (users or is_chained) and not is_tolerated:
                self.violations.append("a group is deleted under a flow")
            for flow in users:
                self.delete_flow(flow, reason=3)
            self.groups.pop(group_id, None)
            return
        if (
            group_type not in (0, FAST_FAILOVER)
            or not self.group_features[0] & 1 << group_type
            or (group_id in self.groups) != (command == 1)
        ):
            raise OpenFlowError(
                (6, 8), None if is_tolerated else "a group is added twice, or modified before it is added"
            )
        raw = list(split_structures(body[8:], 0))
        buckets = [parse_actions(bucket[16:]) for bucket in raw]
        self.check_group(buckets, [int.from_bytes(bucket[2:4], "big") for bucket in raw])
        self.groups[group_id] = buckets, body[8:], [int.from_bytes(bucket[4:8], "big") for bucket in raw if group_type]

    def _handle_meter_mod(self, body):
        command, flags, meter_id = struct.unpack_from("!HHI", body)
        if command == 2:
            if any(flow.meter == meter_id for flow in self.flows.values()) and not (self.tampered or self.rejections):
                self.violations.append("a meter is deleted under a flow")
            for flow in [flow for flow in self.flows.values() if flow.meter == meter_id]:
                self.delete_flow(flow)
            self.meters.pop(meter_id, None)
        elif meter_id > self.max_meters or (meter_id in self.meters) != (command == 1):
            raise OpenFlowError((12, 1), None if self.tampered else "a meter is out of range or added twice")
        else:
            self.meters[meter_id] = flags, body[8:]

    def _encode_port(self, number):
        name = b"eth%d\0\xff\xfe" % number  # Bytes after the NUL, as HP leaves them.
        state = 1 if not self.ports[number] else 0 if number in self.without_bfd else 4
        return struct.pack("!I4x6s2x16sII16xII", number, self.get_port_mac(number), name, 0, state, *[self.speed] * 2)

    def _handle_multipart(self, xid, body):
        multipart_type = int.from_bytes(body[:2], "big")
        if multipart_type == 0:
            entries = [struct.pack("256s256s256s32s256s", *self.description, b"", b"")]
        elif multipart_type == 1:
            table, cookie, mask = struct.unpack_from("!B15xQQ", body, 8)
            requested_match = set(parse_match(body[40:])[0])
            entries = [
                self._encode_flow_stats(flow)
                for flow in self.flows.values()
                if table in (0xFF, flow.table)
                and flow.cookie & mask == cookie & mask
                and requested_match <= set(flow.match)
            ]
        elif multipart_type == 4:
            names = "rx", "tx", "rx bytes", "bytes", "errors"
            entries = [
                struct.pack("!I4xQQQQ16xQ48x", n, *(self.counters[name, n] for name in names)) for n in self.ports
            ]
        elif multipart_type == 7:
            entries = [
                struct.pack("!HBxI", 8 + len(raw), FAST_FAILOVER * bool(watch_ports), number) + raw
                for number, (_, raw, watch_ports) in self.groups.items()
            ]
        elif multipart_type == 8:
            types, max_groups, actions = self.group_features
            entries = [struct.pack("!III12xI12x", types, 0, max_groups, actions)]
        elif multipart_type == 9:
            dropped = {
                n: self.counters["dropped", n] if flags & KEEP_STATS else 0 for n, (flags, _) in self.meters.items()
            }
            entries = [struct.pack("!IH34xQ8x", n, 56, count) for n, count in dropped.items()]
        elif multipart_type == 10:
            entries = [struct.pack("!HHI", 8 + len(raw), flags, n) + raw for n, (flags, raw) in self.meters.items()]
        elif multipart_type == 11 and self.max_meters:
            entries = [struct.pack("!IIIBB2x", self.max_meters, 0b10, 0b1111, 1, 0)]
        elif multipart_type == 12:
            entries = [_encode_table_features(*table) for table in self.tables]
        elif multipart_type == 13:
            entries = [self._encode_port(number) for number in self.ports]
        else:
            raise OpenFlowError((1, 2))
        batch_size = max(1, min(50, 60_000 // max(map(len, entries), default=1)))
        for offset in range(0, max(len(entries), 1), batch_size):
            has_more = offset + batch_size < len(entries)
            self.send_message(
                MULTIPART + 1,
                struct.pack("!HH4x", multipart_type, has_more) + b"".join(entries[offset : offset + batch_size]),
                xid,
            )

    def _encode_flow_stats(self, flow):
        rest = flow.raw_match + flow.raw_instructions
        fixed_fields = flow.table, flow.priority, flow.idle_timeout, flow.flags, flow.cookie, *self.get_counters(flow)
        return struct.pack("!HB9xHH2xH4xQQQ", 48 + len(rest), *fixed_fields) + rest


LOCAL_PORT = 0xFFFFFFFE


def create_bridge_class(name, base=FakeSwitch):
    """Return a subclass of ``base`` whose LOCAL port is called ``name``, as in Open vSwitch."""

    class Bridge(base):
        """A switch with a named LOCAL port."""

        def _handle_message(self, message_type, xid, body):
            self.ports.setdefault(LOCAL_PORT, False)
            super()._handle_message(message_type, xid, body)

        def _encode_port(self, number):
            plain = super()._encode_port(1)
            named = LOCAL_PORT.to_bytes(4, "big") + plain[4:16] + name.encode().ljust(16, b"\0") + b"\0\0\0\1"
            return named + plain[36:] if number == LOCAL_PORT else super()._encode_port(number)

    return Bridge
