"""Controllers wired to a fake network through the real OpenFlow encoding, on a fake clock."""

import random
from collections import Counter
from socket import inet_ntoa

import networkx as nx

from emulator import oracle, packets
from emulator.fake_network import FakeNetwork
from emulator.wire import FLOW_MOD, GROUP_MOD, METER_MOD
from obsta_app.addressing.addresses import StreamKey
from obsta_app.config import Config
from obsta_app.controller.core import Controller
from obsta_app.networks.site import Site
from obsta_app.openflow.session import Session
from obsta_app.reporting.finding_types import FINDING_TYPES
from obsta_app.switches import messages
from obsta_app.switches.rules import Flow, FlowKey, FlowType, Priority, make_failover_key

SOURCE = "10.0.0.1"
GROUP = "239.1.1.1"
LINE = [(1, 2), (2, 3)]
RING = [(1, 2), (2, 3), (3, 4), (4, 5), (5, 6), (6, 1)]


def generate_random_links(rng, switch_count, extra_link_count):
    links = [(rng.randint(1, dpid - 1), dpid) for dpid in range(2, switch_count + 1)]
    return links + [tuple(rng.sample(range(1, switch_count + 1), 2)) for _ in range(extra_link_count)]


def _make_stream_id(source, group, vlan):
    return (source, group) if vlan is None else (source, group, vlan)


class EmulatedNetwork(FakeNetwork):
    """An emulated network with one controller for each of ``areas`` (sets of dpids). ``controller`` is the first."""

    def __init__(self, links, switch_types=None, seed=0, site=None, host_ports=(1, 2), areas=(), **options):
        super().__init__(links, switch_types, host_ports)
        self.areas = [set(area) for area in areas or [self.switches]]
        self.area_by_dpid = {dpid: index for index, area in enumerate(self.areas) for dpid in area}
        self.borders = {
            near for near, far in self.cables.items() if self.area_by_dpid[near[0]] != self.area_by_dpid[far[0]]
        }
        self.undiscoverable_ports |= self.borders
        self.controllers = [None] * len(self.areas)
        self.config, self.site = Config(**options), site or Site()
        self.rng, self.now = random.Random(seed), 1000.0
        self.sessions, self.stalled, self.active_senders = {}, set(), {}
        self.on_rule_changed = lambda switch: None
        # By group, in Mbit/s.
        self.rates, self._last_send_time, self._send_interval = {}, 0.0, 0.3
        self.restart_controller()
        self.run_for(1)

    @property
    def controller(self):
        return self.controllers[0]

    def get_controller(self, dpid):
        return self.controllers[self.area_by_dpid[dpid]]

    def restart_controller(self, late=(), as_standby=False, area=None):
        """Restart the controller of ``area``, or all. ``late`` switches stay offline; a standby expects the rest."""
        for index in range(len(self.areas)) if area is None else [area]:
            self.controllers[index] = Controller(self.config, self.site, self.rng.randbytes(32))
            for dpid in self.areas[index]:
                self.sessions.pop(dpid, None)
                self.disconnect_switch(dpid)
            present = sorted(self.areas[index] - set(late))
            self.controllers[index].restart.set_expected_switches(present if as_standby else ())
            for dpid in present:
                self.connect_switch(dpid)

    def connect_switch(self, dpid):
        self.disconnect_switch(dpid)
        self.switches[dpid].reset_connection()
        self.sessions[dpid] = Session(self.get_controller(dpid).metrics)
        self.send_to_switch(dpid, self.sessions[dpid].start_handshake())

    def send_to_switch(self, dpid, data):
        self.switches[dpid].receive_data(data)

    def disconnect_switch(self, dpid):
        self.stalled.discard(dpid)
        if self.sessions.pop(dpid, None):
            self.get_controller(dpid).handle_message(dpid, messages.Disconnected(), self.now)

    def fail_switch(self, dpid):
        """Emulate a power failure of ``dpid``: its cables go down, and its control channel stalls."""
        if dpid in self.sessions:
            self.stalled.add(dpid)
        for end in self.get_cable_ports(dpid):
            self.set_cable(end, up=False)

    def recover_switch(self, dpid, with_rules):
        if not with_rules:
            self.switches[dpid].clear_tables()
        for end in self.get_cable_ports(dpid):
            self.set_cable(end, up=True)
        self.connect_switch(dpid)

    def set_weight(self, a, b, weight):
        self._set_link_option("weights", a, b, weight)

    def set_capacity(self, a, b, megabits):
        self._set_link_option("capacities", a, b, megabits)

    def toggle_drain(self, *switches):
        controller = self.get_controller(switches[0])
        intended = controller.intended
        controller.apply_config(intended._replace(drains=intended.drains ^ {tuple(sorted(switches))}), self.now)

    def _set_link_option(self, name, a, b, value):
        intended = self.get_controller(a).intended
        values = {**getattr(intended, name), (min(a, b), max(a, b)): value}
        self.get_controller(a).apply_config(intended._replace(**{name: values}), self.now)

    def get_frame_size(self, frame):
        """Return the bytes to count for ``frame``. For a group in ``rates``, that is one send interval's traffic."""
        megabits = self.rates.get(inet_ntoa(frame[30:34])) if self.rates and frame[23:24] == b"\x11" else None
        return round(megabits * 1e6 / 8 * self._send_interval) if megabits else len(frame)

    def start_stream(self, host, source=SOURCE, group=GROUP, vlan=None):
        """Send a datagram from ``host`` now, and then a few every second."""
        self.active_senders[_make_stream_id(source, group, vlan)] = host
        self.send_frame(host, self._build_datagram(host, source, group, vlan))

    def _build_datagram(self, host, source, group, vlan=None):
        return packets.add_vlan_tag(
            packets.build_datagram(source, group),
            None if vlan == self.config.get_port_config(host).native_vlan else vlan,
        )

    def start_default_stream(self, *members):
        """Start the default stream from host (1, 1), join ``members``, run for 1 s, and return ``self``."""
        self.start_stream((1, 1))
        for host in members:
            self.join_group(host, GROUP)
        self.run_for(1)
        return self

    def poll_controllers(self):
        for controller in self.controllers:
            for dpid, outgoing in controller.poll(self.now).items():
                if dpid in self.sessions:
                    self.send_to_switch(dpid, self.sessions[dpid].encode_messages(outgoing))

    def step_switch(self, dpid):
        self.switches[dpid].now = self.now
        if self.switches[dpid].process_message(self.rng) in (FLOW_MOD, GROUP_MOD):
            self.on_rule_changed(self.switches[dpid])

    def receive_from_switch(self, dpid):
        self.dispatch_message(dpid, self.switches[dpid].outbox.popleft())

    def dispatch_message(self, dpid, message):
        if (event := self.sessions[dpid].decode_message(message)) is not None:
            self.get_controller(dpid).handle_message(dpid, event, self.now)

    def forward_next_frame(self, rng=None):
        for end, _, _ in self.in_flight if rng else [self.in_flight[0]]:
            self.switches[end[0]].now = self.now
        super().forward_next_frame(rng)

    def get_pending_actions(self):
        """Return every action that could run next, as (dpid or None, callable)."""
        actions = [(None, lambda: self.forward_next_frame(self.rng))] if self.in_flight else []
        for dpid in self.sessions.keys() - self.stalled:
            if self.switches[dpid].inbox:
                actions.append((dpid, lambda dpid=dpid: self.step_switch(dpid)))
            if self.switches[dpid].outbox:
                actions.append((dpid, lambda dpid=dpid: self.receive_from_switch(dpid)))
        if self.get_next_event_time() <= self.now:
            actions.append((None, self.poll_controllers))
        return actions

    def get_next_event_time(self):
        return self.next_poll

    @property
    def next_poll(self):
        return min(controller.next_poll for controller in self.controllers)

    def run_random_steps(self, step_count):
        """Run up to ``step_count`` pending actions in random order."""
        for _ in range(step_count):
            if actions := self.get_pending_actions():
                self.rng.choice(actions)[1]()

    def run_until_idle(self):
        """Run all actions that are due now. The limit allows for a port's full burst looping between areas."""
        for _ in range(50_000):
            self.poll_controllers()
            if not self.get_pending_actions():
                return
            for dpid in self.sessions.keys() - self.stalled:
                while self.switches[dpid].inbox:
                    self.step_switch(dpid)
            while self.in_flight:
                self.forward_next_frame()
            for dpid in self.sessions.keys() - self.stalled:
                while self.switches[dpid].outbox:
                    self.receive_from_switch(dpid)
        raise AssertionError("the controller did not become idle")

    def run_for(self, seconds):
        end = self.now + seconds
        self.run_until_idle()
        while self.now < end:
            self.now = min(end, self.get_next_event_time())
            self.in_flight.extend((*step, ()) for step in self.looping_frames)
            self.looping_frames.clear()
            if self.now - self._last_send_time >= 0.3:
                self._send_interval, self._last_send_time = min(1, self.now - self._last_send_time), self.now
                for switch in self.switches.values():
                    switch.now = self.now
                    switch.expire_flows()
                for stream_id, host in self.active_senders.items():
                    self.send_frame(host, self._build_datagram(host, *stream_id))
            self.run_until_idle()

    def get_stream(self, source=SOURCE, group=GROUP, vlan=None):
        return self.controller.streams.all[StreamKey(source, group, vlan)]

    def count_deliveries(self, source=SOURCE, group=GROUP, vlan=None):
        return Counter(host for host, _ in self.trace_stream(source, group, vlan))

    def trace_stream(self, source=SOURCE, group=GROUP, vlan=None):
        """Yield each host that would get a copy of the stream's next datagram, with that copy's trace."""
        sender = self.active_senders[_make_stream_id(source, group, vlan)]
        return self.trace_frame(sender, self._build_datagram(sender, source, group, vlan))

    def count_receivers(self, *stream_id):
        """Return the copies by host, excluding non-members on a shared link that the unlabelled stream crosses."""
        received = self.count_deliveries(*stream_id)
        for end, (ends, _) in self.bridges.items():
            controller = self.get_controller(end[0])
            is_on_shared_link = controller.fabric.get_peer(end) and not controller.streams.routing.labelled
            if (
                is_on_shared_link
                and ends[0] not in self.get_expected_receivers(*stream_id)
                and end < controller.fabric.get_peer(end)
            ):
                received -= Counter([ends[0]])
        return received

    def get_paths(self, *stream_id):
        """Return, for each switch with receivers, the stream's ingress port at each switch on the path to it."""
        return {trace[-1][0][0]: [end for end, _ in trace] for _, trace in self.trace_stream(*stream_id)}

    def get_used_links(self, source=SOURCE, group=GROUP):
        return {
            frozenset((dpid, hop.src_port.switch))
            for dpid, hop in self.get_stream(source, group).installed_tree.hops.items()
        }

    def get_expected_receivers(self, source, group, vlan=None):
        """Return a Counter with one copy for each reachable host that has joined the stream or is a router."""
        sender, domain = (
            self.active_senders[_make_stream_id(source, group, vlan)],
            StreamKey(source, group, vlan).domain,
        )
        entry = self.site.channels.find_entry(group, source)
        is_inactive_backup = (
            entry and entry.backup == source and _make_stream_id(entry.source, group, vlan) in self.active_senders
        )
        is_dropped = self.config.only_listed_senders and self.site.channels.is_unlisted_source(group, source)
        if is_inactive_backup or is_dropped or not self.config.get_port_config(sender).admits_vlan(vlan):
            return Counter()
        routers = {end for controller in self.controllers for end in controller.memberships.get_router_ports(domain)}
        reachable = self.get_reachable_switches(sender[0])
        requesting = {
            host for host in self.joined if self.has_joined(host, source, group, vlan)
        } | routers - self.borders
        return Counter(host for host in requesting if host != sender and host[0] in reachable)

    def get_reachable_switches(self, dpid):
        graph = nx.Graph((near[0], far[0]) for near, far in self.cables.items() if near not in self.down_ports)
        graph.add_node(dpid)
        graph.add_edges_from((end[0], ends[0][0]) for end, (ends, _) in self.bridges.items())
        return nx.node_connected_component(graph, dpid)

    def has_joined(self, host, source, group, vlan):
        port, joined = self.config.get_port_config(host), self.joined[host]
        names = [group] * (vlan == (port.channel_vlan or port.native_vlan))
        names += [(group, vlan)] * (port.admits_vlan(vlan) and vlan != port.native_vlan)
        return any(name in joined and source in (joined[name] or [source]) for name in names)

    def count_rule_changes(self):
        return sum(
            switch.received[message_type]
            for switch in self.switches.values()
            for message_type in (FLOW_MOD, GROUP_MOD, METER_MOD)
        )

    def get_metric(self, name, **labels):
        registries = (controller.metrics.registry for controller in self.controllers)
        return sum(registry.get_sample_value(f"obsta_{name}", labels) or 0 for registry in registries)

    def get_finding_resources(self, code):
        """Return the resources of the findings with ``code``, in all areas."""
        (finding_type,) = (finding_type for finding_type in FINDING_TYPES if finding_type.code == code)
        return [
            finding.condition.resource
            for controller in self.controllers
            for finding in controller.findings.get_by_type(finding_type)
        ]

    def count_stream_rules(self):
        """Return the number of flows and groups on the switches that belong to streams."""
        flow_types = (FlowType.ROOT, FlowType.TREE, FlowType.TUNNEL, FlowType.BLOCK, FlowType.BACKUP_NODE)
        flow_count = sum(
            flow.cookie & 0xFF in flow_types for switch in self.switches.values() for flow in switch.flows.values()
        )
        return flow_count + sum(len(switch.stream_groups) for switch in self.switches.values())

    def check_against_oracle(self, controller, is_compact=True):
        """Assert that the switches hold what the oracle compiles from the trees of ``controller``."""
        switches = [self.switches[dpid] for dpid in controller.switches.all]
        has_labels = all(controller.switches.tables[switch.dpid].profile.labels for switch in switches)
        labelled = has_labels and controller.config.forwarding == "branch"
        oracle.check_tables(controller.streams.all.values(), labelled, switches, is_compact)

    def compute_loads(self):
        """Return the total rate of the installed trees on each directed link, in bit/s."""
        loads = Counter()
        for stream in (stream for controller in self.controllers for stream in controller.streams.all.values()):
            loads.update(dict.fromkeys(stream.installed_tree.hops.values(), stream.rate))
        return +loads

    def check_loads(self):
        all_loads = [controller.loads for controller in self.controllers]
        assert {
            hop: direction.reserved
            for loads in all_loads
            for hop, direction in loads.directions.items()
            if direction.reserved
        } == self.compute_loads()
        for loads in all_loads:
            assert set(loads.overloaded) == {
                direction for direction in loads.directions.values() if direction.excess > 0
            }

    def check_invariants(self):
        """Assert, on an idle network, that deliveries, link loads and flow tables are correct, with no leak."""
        assert not [violation for switch in self.switches.values() for violation in switch.violations]
        assert self.get_metric("exceptions_total") == 0
        for stream_id in self.active_senders:
            assert self.count_receivers(*stream_id) == self.get_expected_receivers(*stream_id), stream_id
        self.check_loads()
        for controller in self.controllers:
            self._check_leaks(controller)
            self.check_against_oracle(controller)

    def _check_leaks(self, controller):
        """Assert that every rule and label of ``controller`` has an owner, and that an audit changes nothing."""
        tree_rules, streams = {}, controller.streams
        for stream in streams.all.values():
            tree_rules.update(
                {
                    (dpid, rule.key): rule
                    for dpid, entry in stream.installed_tree.entries.items()
                    for rule in entry.rules
                }
            )
        for dpid, table in controller.switches.tables.items():
            punts = {key for keys in controller.switches.all[dpid].rules.values() for key in keys}
            other_keys = {
                key
                for key, rule in table.desired.items()
                if isinstance(rule, Flow) and rule.flow_type == FlowType.UNICAST
            }
            for hop, bypass in streams.protection.bypasses.items():
                other_keys |= {
                    key
                    for switch, key in (*bypass.flows, (hop.src_port.switch, make_failover_key(hop.src_port.port)))
                    if switch == dpid
                }
            other_keys |= {
                key
                for protection_rules in controller.node_protection.rule_store
                for rule_dpid, key in protection_rules.rules
                if rule_dpid == dpid
            }
            other_keys |= {
                block.key
                for port, blocks in controller.senders.blocks.items()
                for stream_key, block in blocks.items()
                if port.switch == dpid
                and block.reason == "source_not_allowed"
                and self.active_senders.get(_make_stream_id(*stream_key)) == port
            }
            stream_rules = {key: rule for key, rule in table.desired.items() if key not in punts | other_keys}
            assert stream_rules == {key: rule for (switch, key), rule in tree_rules.items() if switch == dpid}
            controller.switches.read_tables(controller.switches.all[dpid], self.now)
        flows = [key for _, key in tree_rules if isinstance(key, FlowKey)]
        labels = streams.labels
        label_counts = Counter(
            int(k.match.eth_dst[-8:].replace(":", ""), 16) for k in flows if isinstance(k.match.eth_dst, str)
        )
        assert labels.reference_counts == label_counts + Counter(number for _, number in labels.pending_releases), (
            "a label has leaked"
        )
        assert sum(map(len, labels.transits.values())) == sum(key.priority == Priority.TUNNEL for key in flows)
        repairs, changes = self.get_metric("table_repairs_total"), self.count_rule_changes()
        self.run_until_idle()
        assert (self.get_metric("table_repairs_total"), self.count_rule_changes()) == (repairs, changes), (
            "the switches differ"
        )
        assert all(table.installed == table.desired for table in controller.switches.tables.values())
