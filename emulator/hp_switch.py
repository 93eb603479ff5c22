"""Fake switches with the restrictions that HP's guides document."""

from emulator import packets
from emulator.fake_switch import FakeSwitch
from emulator.wire import (
    ALL_FIELDS,
    ETH_SRC,
    GROUP,
    METER_MOD,
    OUT_OF_BUCKETS,
    OUTPUT,
    SET_FIELD,
    TO_CONTROLLER,
    TO_IN_PORT,
    UNSUPPORTED,
    VLAN,
    OpenFlowError,
)


class Fake5406(FakeSwitch):
    """An HP 5406zl with v2 modules. With ``vlan`` set, it is in aggregate mode with untagged ports."""

    description = (b"HP", b"5406zl", b"K.16.08")
    table = 100
    tables = ((0, ()), (100, ALL_FIELDS), (200, ALL_FIELDS))
    group_features = (0b1111, 1024, 1 << OUTPUT | 1 << SET_FIELD)
    vlan = None
    # The update interval of the counters, which also drive the idle timeouts.
    COUNTER_INTERVAL_SECONDS = 20

    def __init__(self, dpid):
        super().__init__(dpid)
        self._counter_snapshots, self._snapshot_time = {}, -1e9

    def get_counters(self, flow):
        self._refresh_counters()
        return self._counter_snapshots.get(flow.key, (0, 0, 0))[:2]

    def expire_flows(self):
        self._refresh_counters()
        for flow in [flow for flow in self.flows.values() if flow.idle_timeout and flow.key in self._counter_snapshots]:
            if self.now - self._counter_snapshots[flow.key][2] > flow.idle_timeout:
                self.delete_flow(flow, reason=0)
                del self._counter_snapshots[flow.key]

    def _refresh_counters(self):
        if self.now - self._snapshot_time >= self.COUNTER_INTERVAL_SECONDS:
            self._snapshot_time = self.now
            self._counter_snapshots = {
                key: (flow.packets, flow.size, flow.last_used) for key, flow in self.flows.items()
            }

    def forward_frame(self, port, frame, count=True):
        copies = super().forward_frame(port, packets.add_vlan_tag(frame, self.vlan) if self.vlan else frame, count)
        return [
            (out_port, copy if out_port == TO_CONTROLLER else packets.strip_vlan_tag(copy)) for out_port, copy in copies
        ]

    def _handle_message(self, message_type, xid, body):
        if message_type == METER_MOD:
            raise OpenFlowError((12, 0), "meters are not supported")
        transmit, self.transmit = self.transmit, lambda port, frame: transmit(port, packets.strip_vlan_tag(frame))
        try:
            super()._handle_message(message_type, xid, body)
        finally:
            self.transmit = transmit

    def check_flow(self, flow):
        super().check_flow(flow)
        if any(mask != -1 for _, mask, _ in flow.match):
            raise OpenFlowError(UNSUPPORTED, "masks are not known to work in hardware")
        is_output = [action_type in (OUTPUT, GROUP) for action_type, _ in flow.actions]
        if is_output != sorted(is_output):
            raise OpenFlowError(UNSUPPORTED, "one rewrite serves all copies of a frame")
        if sum(action_type == GROUP for action_type, _ in flow.actions) > 1:
            raise OpenFlowError(UNSUPPORTED, "a flow may have only one group action")
        if self.vlan and flow.actions and (VLAN, -1, 0x1000 | self.vlan) not in flow.match:
            raise OpenFlowError(UNSUPPORTED, "an output needs a VLAN match in aggregate mode")

    def check_group(self, buckets, weights):
        super().check_group(buckets, weights)
        if not 1 <= len(buckets) <= 8 or len(self.groups) > 1024:
            raise OpenFlowError(OUT_OF_BUCKETS, "1 to 8 buckets, and 1,024 groups")
        if any(len(bucket) != 1 or bucket[0][0] != OUTPUT or bucket[0][1] >= TO_IN_PORT for bucket in buckets):
            raise OpenFlowError(UNSUPPORTED, "a bucket in hardware is exactly one output to a port")


class Fake5406R(Fake5406):
    """An Aruba 5406R with v3 modules and the default custom pipeline. A miss in table 0 drops the frame."""

    description = (b"Aruba", b"5406R zl2", b"KB.16.08")
    table = 3
    tables = ((0, (ETH_SRC, VLAN)), (3, ALL_FIELDS))

    def is_goto_flow_allowed(self, flow):
        return flow.key == (0, 0, ())

    def find_flow(self, fields):
        miss = self.flows.get((0, 0, ()))
        return super().find_flow(fields) if miss and miss.next_table == self.table else None
