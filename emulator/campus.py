"""A campus of emulated switches with 48 ports each: two cores, pairs of distribution switches, and access switches."""

import math
import struct
import time

from emulator import packets
from emulator.failover_switch import FailoverSwitch
from emulator.tcp_network import TcpNetwork

PORTS_PER_SWITCH = 48
ACCESS_SWITCHES_PER_PAIR = 44
CORE_DPIDS = (1, 2)


def build_campus_links(switch_count):
    """Return the links and the access switches. Each switch has an uplink to two switches of the next tier."""
    pair_count = math.ceil((switch_count - len(CORE_DPIDS)) / (2 + ACCESS_SWITCHES_PER_PAIR))
    distribution = range(len(CORE_DPIDS) + 1, len(CORE_DPIDS) + 1 + 2 * pair_count)
    access = range(distribution.stop, switch_count + 1)
    links = [(core, dpid) for dpid in distribution for core in CORE_DPIDS]
    for index, dpid in enumerate(access):
        links += [(distribution[2 * (index % pair_count) + offset], dpid) for offset in (0, 1)]
    return links, access


class MeteringSwitch(FailoverSwitch):
    """A switch that enforces its meters in real time, and has as many as Open vSwitch."""

    max_meters = 200_000

    def __init__(self, dpid):
        super().__init__(dpid)
        self._buckets = {}

    def passes_meter(self, flow):
        if flow.meter is None:
            return True
        rate, burst = struct.unpack_from("!II", self.meters[flow.meter][1], 4)
        now = time.monotonic()
        tokens, last_refill = self._buckets.get(flow.meter, (burst, now))
        tokens = min(burst, tokens + (now - last_refill) * rate)
        self._buckets[flow.meter] = tokens - (tokens >= 1), now
        self.counters["dropped", flow.meter] += tokens < 1
        return tokens >= 1


class Campus(TcpNetwork):
    """Campus whose links use each switch's first ports. The rest have hosts. ``query_count`` counts their queries."""

    def __init__(self, port, switch_count):
        links, self.access = build_campus_links(switch_count)
        self.query_count = 0
        switch_types = dict.fromkeys(range(1, switch_count + 1), MeteringSwitch)
        super().__init__(port, links, switch_types=switch_types, host_ports=())

    def configure_switches(self):
        for dpid, switch in self.switches.items():
            free = range(len(switch.ports) + 1, PORTS_PER_SWITCH + 1)
            switch.ports.update(dict.fromkeys(free, True))
            self.hosts += [(dpid, port) for port in free]
        self.joined = {host: {} for host in self.hosts}

    def _transmit_frame(self, dpid, port, frame, trail=()):
        """Transmit ``frame``. Hosts ignore the controller's frames, except queries."""
        if (dpid, port) in self.cables or frame[6:9] != b"\x02\x0b\x58":
            super()._transmit_frame(dpid, port, frame, trail)
        elif queried_group := packets.get_query_group(frame):
            self.query_count += 1
            self._answer_query((dpid, port), queried_group, packets.get_vlan(frame))
