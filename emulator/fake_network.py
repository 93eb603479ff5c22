"""Fake switches with cables and hosts. Ports 1 and 2 of every switch have a host; links start at port 3."""

from collections import Counter, deque
from contextlib import contextmanager
from functools import partial
from itertools import batched

from emulator import packets
from emulator.fake_switch import FakeSwitch
from emulator.wire import TO_CONTROLLER

HOST_PORTS = (1, 2)


class FakeNetwork:
    """The data plane for ``links``. ``switch_types`` maps a dpid to a class other than ``FakeSwitch``."""

    def __init__(self, links, switch_types=None, host_ports=HOST_PORTS):
        self.switches, self.cables, self.down_ports = {}, {}, set()
        for dpid in sorted({dpid for link in links for dpid in link}):
            switch = self.switches[dpid] = (switch_types or {}).get(dpid, FakeSwitch)(dpid)
            switch.ports = dict.fromkeys(host_ports, True)
            switch.transmit = partial(self._transmit_frame, dpid)
            switch.get_frame_size = self.get_frame_size
        for link in links:
            a, b = ((dpid, len(self.switches[dpid].ports) + 1) for dpid in link)
            self.cables.update({a: b, b: a})
            for dpid, port in (a, b):
                self.switches[dpid].ports[port] = True
        self.hosts = [(dpid, port) for dpid in self.switches for port in host_ports]
        self.joined = {host: {} for host in self.hosts}
        self.delivered, self.in_flight, self.crossings = [], deque(), []
        self.bridges, self.may_get_labels = {}, set()
        # Ends of cables that no controller can discover. Like a bridge, such a cable may carry a transient loop.
        self.undiscoverable_ports = set()
        # Frames that have traversed such a loop. They continue when the clock advances.
        self.looping_frames = {}
        self.should_drop = lambda end, frame: False
        # Whether the hosts answer an IGMP query with this IP source and destination.
        self.accepts_query = None

    def get_frame_size(self, frame):
        return len(frame)

    def send_frame(self, host, frame):
        for end in self.bridges[host][0] if host in self.bridges else (host,):
            self.in_flight.append((end, frame, ()))

    def join_group(self, host, group, *sources, vlan=None):
        self.joined[host][group if vlan is None else (group, vlan)] = sources
        self.send_frame(
            host,
            packets.add_vlan_tag(
                packets.build_v3_report((packets.ALLOW if sources else packets.TO_EX, group, *sources)), vlan
            ),
        )

    def leave_group(self, host, group, vlan=None):
        self.joined[host].pop(group if vlan is None else (group, vlan), None)
        self.send_frame(host, packets.add_vlan_tag(packets.build_v3_report((packets.TO_IN, group)), vlan))

    def add_bridge(self, *ends, passes_lldp=False):
        """Attach a third-party bridge without STP to the host ports ``ends``. Its own host is ``ends[0]``.

        ``passes_lldp`` applies to all frames with LLDP's ethertype, regardless of their destination.
        """
        self.bridges.update(dict.fromkeys(ends, (ends, passes_lldp)))

    def remove_bridge(self, end):
        for member in self.bridges[end][0]:
            del self.bridges[member]
            # If it was a link, it may briefly still get labelled frames.
            self.may_get_labels.add(member)

    def get_cable_ports(self, dpid):
        return sorted(end for end in self.cables if end[0] == dpid)

    def simulate_switch_failure(self, dpid):
        """Return a context in which all cables of ``dpid`` are down, without notifying a controller."""
        return self.override_cables(self.get_cable_ports(dpid), up=False)

    @contextmanager
    def override_cables(self, near_ends, up):
        """Set the state of the cables at ``near_ends`` within the context, without notifying a controller."""
        ends = [end for near in near_ends for end in (near, self.cables[near])]
        down_ports, were_up = self.down_ports, {end: self.switches[end[0]].ports[end[1]] for end in ends}
        self.down_ports = down_ports.difference(ends) if up else down_ports.union(ends)
        for switch, port in ends:
            self.switches[switch].ports[port] = up
        try:
            yield
        finally:
            self.down_ports = down_ports
            for (switch, port), was_up in were_up.items():
                self.switches[switch].ports[port] = was_up

    def find_cable(self, a, b):
        """Return both ports of the first cable from switch ``a`` to switch ``b``."""
        return next((near, far) for near, far in self.cables.items() if (near[0], far[0]) == (a, b))

    def set_cable(self, end, up, silently=False):
        for dpid, port in (end, self.cables[end]):
            (self.down_ports.discard if up else self.down_ports.add)((dpid, port))
            if not silently and self.switches[dpid].ports[port] != up:
                self.switches[dpid].set_port(port, up)

    def forward_next_frame(self, rng=None):
        """Forward one frame through one switch. ``rng`` selects a random cable; each cable is FIFO."""
        end = rng and rng.choice(self.in_flight)[0]
        index = next(index for index, (other, _, _) in enumerate(self.in_flight) if other == end) if rng else 0
        (dpid, in_port), frame, trace = self.in_flight[index]
        del self.in_flight[index]
        if self._has_looped(trace, step := ((dpid, in_port), frame), rules_change=True):
            self.looping_frames[step] = None
            return
        switch = self.switches[dpid]
        switch.counters["rx", in_port] += 1
        switch.counters["rx bytes", in_port] += self.get_frame_size(frame)
        for port, copy in switch.forward_frame(in_port, frame) if switch.ports.get(in_port) else ():
            if port == TO_CONTROLLER:
                switch.send_packet_in(in_port, copy, switch.last_cookie)
            else:
                self._transmit_frame(dpid, port, copy, (*trace, step))

    def _has_looped(self, trace, step, rules_change=False):
        """Return whether ``step`` closes a loop through other equipment. With ``rules_change``, allow one revisit."""
        if step not in trace:
            return False
        loop = [end for end, _ in trace[trace.index(step) :]]
        if any(end not in self.cables or end in self.undiscoverable_ports for end in loop):
            return True
        assert rules_change and trace.count(step) == 1, f"a frame loops through {loop}"
        return False

    def count_copies(self, host, frame):
        """Return the copies of ``frame`` from ``host`` by receiver, with the current tables. Nothing is sent."""
        return Counter(receiver for receiver, _ in self.trace_frame(host, frame))

    def trace_frame(self, host, frame):
        """Yield each host that gets a copy of ``frame``, with the (ingress port, frame) at each switch on its path."""
        stack = [(end, frame, ()) for end in self.bridges.get(host, [[host]])[0]]
        while stack:
            end, frame, trace = stack.pop()
            if self._has_looped(trace, (end, frame)):
                continue
            trace = (*trace, (end, frame))
            for port, copy in self.switches[end[0]].forward_frame(end[1], frame, count=False):
                out = end[0], port
                if out in self.cables and out not in self.down_ports:
                    stack.append((self.cables[out], copy, trace))
                elif out in self.bridges:
                    stack += [(other, copy, trace) for other in self._get_bridge_outputs(out, copy)]
                    if copy[0] & 1:
                        yield self.bridges[out][0][0], trace
                elif out in self.joined:
                    assert copy[:3] != b"\x02\x0b\x57" or out in self.may_get_labels, "a host gets a labelled frame"
                    yield out, trace

    def _transmit_frame(self, dpid, port, frame, trace=()):
        end, switch = (dpid, port), self.switches[dpid]
        if not switch.ports.get(port):
            return
        switch.counters["tx", port] += 1
        switch.counters["bytes", port] += self.get_frame_size(frame)
        if end in self.cables:
            if end not in self.down_ports and not self.should_drop(end, frame):
                self.in_flight.append((self.cables[end], frame, trace))
                if not packets.is_probe(frame):
                    self.crossings.append(frame)
            return
        if end in self.bridges:
            self.in_flight.extend((other, frame, trace) for other in self._get_bridge_outputs(end, frame))
            end = self.bridges[end][0][0]
        self.delivered.append((end, frame))
        if self.accepts_query and packets.get_igmp_query_group(frame):
            addresses = packets.strip_vlan_tag(frame)[26:34]
            if not self.accepts_query(packets.format_address(addresses[:4]), packets.format_address(addresses[4:])):
                return
        if queried_group := packets.get_query_group(frame):
            self._answer_query(end, queried_group, packets.get_vlan(frame))

    def _get_bridge_outputs(self, end, frame):
        ends, passes_lldp = self.bridges[end]
        is_filtered = packets.strip_vlan_tag(frame)[12:14] == b"\x88\xcc" and not passes_lldp
        return [other for other in ends if other != end and not is_filtered and self.switches[other[0]].ports[other[1]]]

    def _answer_query(self, end, queried_group, vlan):
        records = []
        for name, sources in list(self.joined.get(end, {}).items()):
            group, on_vlan = name if isinstance(name, tuple) else (name, None)
            if on_vlan == vlan and queried_group in (group, "::" if ":" in group else "0.0.0.0"):
                records.append((packets.IS_IN if sources else packets.IS_EX, group, *sources))
        for batch in batched(records, 60):
            self.send_frame(end, packets.add_vlan_tag(packets.build_v3_report(*batch), vlan))
