"""Seeded fault injection on a random network, and the invariants that are checked at every step."""

import random
from collections import Counter
from ipaddress import ip_address
from itertools import product

import networkx as nx

from emulator import packets
from emulator.failover_switch import FailoverSwitch
from emulator.fake_network import FakeNetwork
from emulator.fault_injection import FaultInjectingNetwork
from emulator.hp_switch import Fake5406
from emulator.network import generate_random_links
from emulator.twins import build_group_twins
from obsta_app.addressing.addresses import Domain, SwitchPort
from obsta_app.config import PortConfig
from obsta_app.config.values import ALL_VLANS
from obsta_app.networks.channel_entry import ChannelEntry
from obsta_app.networks.site import Site, make_switch_pair
from obsta_app.switches.rules import FLOOD_GROUP, FlowType

GROUPS = ["239.1.1.1", "239.2.2.2"]
# (group, VLAN) pairs. An HP switch supports only the first two.
GROUP_VLANS = [(GROUPS[0], None), (GROUPS[1], None), (GROUPS[0], 10), ("ff15::1", None), ("ff15::1", 10)]
# Short timers for fast convergence, in the same ratios as the defaults.
TIMERS = {"query_interval": 6, "query_response_interval": 1, "audit_interval": 6, "sender_timeout": 4}
BROADCAST = packets.build_ethernet(packets.BROADCAST, packets.MAC)
ACCESS_PORTS = [
    PortConfig(native_vlan=10),
    PortConfig(native_vlan=20, channel_vlan=10),
    PortConfig(native_vlan=20, tagged_vlans=frozenset({10})),
    PortConfig(tagged_vlans=frozenset({20})),
]
TRUNK = PortConfig(tagged_vlans=ALL_VLANS)
VLAN_MARKER = b"from VLAN "
ACTIONS = []


def register_action(weight):
    return lambda method: ACTIONS.extend([method] * weight) or method


def get_source(group, number, vlan):
    return str(ip_address(f"fd00::{vlan or 0}:{number}")) if ":" in group else f"10.0.{vlan or 0}.{number}"


def get_origin_vlan(frame):
    """Return the VLAN in which ``frame`` was sent, from its marker or source address, or -1 if unknown."""
    frame = packets.strip_vlan_tag(frame)
    if VLAN_MARKER in frame:
        return frame[frame.index(VLAN_MARKER) + len(VLAN_MARKER)]
    if frame[12:14] == b"\x08\x00" and frame[23] == 17:
        return frame[28]
    return int(frame[34:36].hex()) if frame[12:14] == b"\x86\xdd" and frame[20] == 17 else -1


def partition_into_areas(rng, links, area_count):
    """Return ``area_count`` sets of switches, each connected by its internal links."""
    tree = nx.minimum_spanning_tree(nx.Graph(links))
    tree.remove_edges_from(rng.sample(sorted(tree.edges), area_count - 1))
    return list(nx.connected_components(tree))


def build_site(links, group_vlans, has_backups):
    """Return the intended site. A group's second source is its backup if ``has_backups``, else an unlisted sender."""
    site = Site(
        switches={dpid for link in links for dpid in link}, links=Counter(make_switch_pair(*link) for link in links)
    )
    for group, vlan in group_vlans:
        backup = get_source(group, 2, vlan) if has_backups else None
        site.channels.add_entry(ChannelEntry(0, f"{group} {vlan}", group, get_source(group, 1, vlan), backup=backup))
    return site


class FaultInjector:
    """Applies random faults to a network that is generated from ``seed``.

    Port 1 of each switch has senders, routers and receivers, and port 2 has receivers or an external bridge. Some seeds
    add a VLAN-restricted port 3, and some partition the network into areas.
    """

    def __init__(self, seed):
        rng = self.rng = random.Random(seed)
        mode = rng.choice(["branch", "failover", "failover", "hop", "mixed"])
        self.links = generate_random_links(rng, rng.randint(3, 6), rng.randint(1, 4))
        if rng.random() < 0.15:  # Long paths, on which streams share tunnels.
            self.links = [(dpid, dpid % 9 + 1) for dpid in range(1, 10)]
        self.dpids = sorted({dpid for link in self.links for dpid in link})
        has_vlans = mode != "mixed" and rng.random() < 0.4
        supports_failover = self.supports_failover = has_vlans or mode == "failover"
        self.has_labels = mode in ("branch", "failover")
        self.check_rng = random.Random(f"what if {seed}")
        self.access_ports = {SwitchPort(dpid, 3): rng.choice(ACCESS_PORTS) for dpid in self.dpids if has_vlans}
        self.has_twins = random.Random(f"twins {seed}").random() < 0.5
        self.group_vlans = GROUP_VLANS[:2] if mode == "mixed" else rng.sample(GROUP_VLANS, 3)
        if self.has_twins:
            self.group_vlans = [*GROUP_VLANS[:2], *(lan for lan in self.group_vlans if lan not in GROUP_VLANS[:2])][:3]
        areas = partition_into_areas(rng, self.links, 1 if mode == "mixed" else rng.choice([1, 1, 1, 2, 3]))
        may_have_backups = len(areas) == 1 and not self.has_twins
        self.site = (
            build_site(self.links, self.group_vlans, may_have_backups and rng.random() < 0.6) if seed % 3 else Site()
        )
        # The port of each stopped encoder, by stream key.
        self.stopped_encoders = {}
        self.failed_switches = []
        network = self.network = FaultInjectingNetwork(
            self.links,
            {"mixed": {2: Fake5406}}.get(
                mode, dict.fromkeys(self.dpids, FailoverSwitch) if supports_failover else None
            ),
            seed,
            delays={dpid: rng.choice([0, 0, 0, 0.02, 0.3]) for dpid in self.dpids},
            jitter=rng.choice([0, 1]),
            probe_loss=rng.choice([0, 0.05, 0.15]),
            late=self.sample_switches(),
            host_ports=(1, 2, 3) if has_vlans else (1, 2),
            ports={**dict.fromkeys(self.list_trunks(areas) if has_vlans else (), TRUNK), **self.access_ports},
            areas=areas,
            site=self.site,
            forwarding="hop" if mode == "hop" else "branch",
            joins="slot" if seed % 7 == 5 else "immediate",
            max_stretch=rng.choice([None, None, None, 1.5]),
            link_capacity=rng.choice([None, 3]),
            admission_control=rng.random() < 0.3 or (None if seed % 2 else False),
            only_listed_senders=seed % 5 != 0,
            group_twins=build_group_twins(*GROUPS) if self.has_twins else (),
            **TIMERS,
        )
        self.tags = [None] if mode == "mixed" else [None, None, 10, 20]
        # Switches whose rules may mislead the next controller, and the link ports that a controller has discovered.
        self.corrupted_switches, self.discovered_ports = {2} if mode == "mixed" else set(), set()
        self.is_loss_allowed, self.routers, self.log = False, set(), []
        # Until the HP switch connects, labels are in use and may match an entry of the other forwarding mode.
        if mode == "mixed":
            network.may_get_labels.update(network.hosts)
        network.on_rule_changed = self.check_last_change
        for group, vlan in self.group_vlans:
            network.start_stream((self.choose_switch(), 1), get_source(group, 1, vlan), group, vlan)
            for host in rng.sample(network.hosts, 3):
                network.join_group(host, group, vlan=self.get_vlan_tag(host, vlan))
        network.run_for(rng.choice([0.2, 2]))

    def list_trunks(self, areas):
        """Return the ports that carry the closed VLANs: ports 1 and 2 of each switch, and the border ports."""
        cables = FakeNetwork(self.links, host_ports=(1, 2, 3)).cables
        borders = [near for near, far in cables.items() if not any({near[0], far[0]} <= set(area) for area in areas)]
        return [SwitchPort(*end) for end in (*product(self.dpids, (1, 2)), *borders)]

    def choose_switch(self):
        return self.rng.choice(self.dpids)

    def choose_host(self):
        return self.get_host_port(self.rng.choice(self.network.hosts))

    def get_host_port(self, end):
        return self.network.bridges[end][0][0] if end in self.network.bridges else end

    def get_vlan_tag(self, host, vlan):
        return None if vlan == self.network.config.get_port_config(host).native_vlan else vlan

    def sample_switches(self):
        return self.rng.sample(self.dpids, self.rng.choice([0, 0, 1, 1, 2]))

    def run_step(self):
        action, network = self.rng.choice(ACTIONS), self.network
        self.log.append((round(network.now, 2), action.__name__, action(self)))
        self.record_undiscovered_cables()
        self.check_floods()
        self.check_vlans()
        network.run_random_steps(self.rng.randint(0, 60))

    def record_undiscovered_cables(self):
        """Record the down or tampered cables that no controller has discovered.

        The ends of such a cable are indistinguishable from two host ports. That includes a cable to a switch whose
        table was emptied without the controller's knowledge.
        """
        network = self.network
        self.discovered_ports.update(
            end for end in network.cables if network.get_controller(end[0]).fabric.get_peer(end)
        )
        tampered_cables = [ends for ends in network.cables.items() if network.switches[ends[0][0]].tampered]
        for end in network.down_ports.union(*tampered_cables):
            if end not in self.discovered_ports and network.switches[end[0]].ports[end[1]]:
                network.undiscoverable_ports.add(end)

    # Invariants

    def check_last_change(self, switch):
        if switch.last_change in (FlowType.FLOOD, FLOOD_GROUP.id):
            self.check_floods()
        elif switch.last_change != FlowType.BASE:
            self.check_streams()
            if self.supports_failover:
                with self.network.simulate_switch_failure(self.check_rng.choice(self.dpids)):
                    self.check_streams()

    def check_streams(self):
        """Assert that no datagram loops, and that none reaches a host twice over the links of one area.

        The second guarantee requires labels. External bridges and tampered tables may duplicate any frame.
        """
        network = self.network
        is_exact = self.has_labels and not any(switch.tampered for switch in network.switches.values())
        bridged = {*network.bridges, *network.may_get_labels}
        for stream_key in network.active_senders:
            paths = [(host, [end for end, _ in path]) for host, path in network.trace_stream(*stream_key)]
            direct_hosts = [
                host for host, ends in paths if host not in bridged and all(map(self.is_internal_link, ends[1:]))
            ]
            assert not is_exact or len(set(direct_hosts)) == len(direct_hosts), f"{stream_key} is duplicated: {paths}"

    def is_internal_link(self, end):
        return end in self.network.cables and end not in self.network.undiscoverable_ports

    def check_floods(self):
        for dpid in self.dpids:
            self.network.count_copies((dpid, 1), BROADCAST)

    def check_vlans(self):
        """Assert VLAN isolation for the delivered frames, unless a switch's table has been tampered with."""
        network = self.network
        for end, frame in network.delivered if not any(switch.tampered for switch in network.switches.values()) else ():
            if (origin := get_origin_vlan(frame)) >= 0:
                port, tag = network.config.get_port_config(end), packets.get_vlan(frame)
                is_channel_traffic = VLAN_MARKER not in frame and tag is None and origin == port.channel_vlan
                assert is_channel_traffic or (port.admits_vlan(origin) and origin == (tag or port.native_vlan or 0)), (
                    end,
                    frame,
                )
        network.delivered.clear()

    def check_no_false_positives(self):
        events = (entry for controller in self.network.controllers for entry in controller.events.get_events_after(0))
        assert self.is_loss_allowed or not [entry for entry in events if entry.code == "link_loses"]

    # Actions

    @register_action(4)
    def toggle_membership(self):
        network, host, (group, vlan) = self.network, self.choose_host(), self.rng.choice(self.group_vlans)
        vlan = self.get_vlan_tag(host, vlan)
        is_member = (group if vlan is None else (group, vlan)) in network.joined[host]
        (network.leave_group if is_member else network.join_group)(host, group, vlan=vlan)
        return host, group, vlan, not is_member

    @register_action(1)
    def start_or_move_sender(self):
        (group, vlan), host = self.rng.choice(self.group_vlans), (self.choose_switch(), 1)
        if self.access_ports and self.network.config.get_port_config(access_port := (host[0], 3)).admits_vlan(vlan):
            host = self.rng.choice([host, access_port])
        self.network.start_stream(host, get_source(group, self.rng.randint(1, 2), vlan), group, vlan)
        return host, group, vlan

    @register_action(2)
    def toggle_encoder(self):
        sending = self.network.active_senders
        if self.stopped_encoders and (not sending or self.rng.random() < 0.5):
            return self.restart_encoder(self.rng.choice(list(self.stopped_encoders)))
        stream_key = self.rng.choice(list(sending))
        self.stopped_encoders[stream_key] = sending.pop(stream_key)
        return stream_key

    def restart_encoder(self, stream_key):
        self.network.start_stream(
            self.network.active_senders.get(stream_key, self.stopped_encoders.pop(stream_key)), *stream_key
        )
        return stream_key

    @register_action(2)
    def send_broadcast_or_unicast(self):
        """Send a frame with a random VLAN tag, whether or not the port permits that tag."""
        rng, host, tag = self.rng, self.choose_host(), self.rng.choice(self.tags)
        destination_mac = rng.choice([packets.BROADCAST, bytes([6, 0, 0, 0, *self.choose_host()])])
        payload = (
            VLAN_MARKER + bytes([tag or self.network.config.get_port_config(host).native_vlan or 0]) + rng.randbytes(8)
        )
        self.network.send_frame(
            host,
            packets.add_vlan_tag(
                packets.build_ethernet(destination_mac, bytes([6, 0, 0, 0, *host]), payload=payload), tag
            ),
        )
        return host, tag, destination_mac.hex()

    def change_weight(self):
        self.network.set_weight(*self.rng.choice(self.links), self.rng.randint(1, 30))

    @register_action(1)
    def change_weight_or_drain(self):
        link, weight = self.rng.choice(self.links), self.rng.randint(1, 30)
        if weight % 3:
            return self.network.set_weight(*link, weight)
        self.network.toggle_drain(*(drained := link[: 1 + weight % 2]))
        return drained

    @register_action(1)
    def change_capacity_and_rate(self):
        self.network.set_capacity(*self.rng.choice(self.links), self.rng.choice([1, 2.5, 5]))
        self.network.rates[self.rng.choice(GROUPS)] = self.rng.choice([0.5, 2, 4])

    @register_action(4)
    def toggle_cable(self):
        network, rng = self.network, self.rng
        end = rng.choice(sorted(network.down_ports if network.down_ports and rng.random() < 0.5 else network.cables))
        is_restored, silently = end in network.down_ports, rng.random() < 0.6
        self.record_undiscovered_cables()
        self.is_loss_allowed |= silently
        network.set_cable(end, is_restored, silently and not is_restored)
        return end, is_restored, silently

    @register_action(3)
    def fail_or_revive_switch(self):
        """Revive a switch, or fail one, in most cases while the controller is frozen or being replaced."""
        network, rng = self.network, self.rng
        self.record_undiscovered_cables()
        if self.failed_switches and rng.random() < 0.6:
            dpid, with_rules = self.failed_switches.pop(0), rng.random() < 0.5
            if not with_rules:
                self.corrupted_switches.add(dpid)
                self.is_loss_allowed = True
            network.recover_switch(dpid, with_rules)
            return dpid, "with its rules" if with_rules else "empty"
        network.run_for(rng.choice([0, 1.5]))
        dpid, controller_state = self.choose_switch(), rng.choice(["frozen", "frozen", "replaced", "there"])
        self.failed_switches.append(dpid)
        if controller_state == "frozen":
            network.pause_controller(rng.choice([0.3, 1.5, 6]))
        network.fail_switch(dpid)
        self.check_streams()
        if controller_state == "replaced":
            self.restart_controller([dpid])
        return dpid, controller_state

    @register_action(2)
    def toggle_bridge(self):
        network, rng = self.network, self.rng
        if (end := (self.choose_switch(), 2)) in network.bridges:
            return network.remove_bridge(end)
        area = sorted(network.areas[network.area_by_dpid[end[0]]])
        free_ports = [(dpid, 2) for dpid in area if (dpid, 2) not in (end, *network.bridges)]
        other_ports = rng.sample(free_ports, min(len(free_ports), rng.choice([1, 1, 2])))
        for other_port in other_ports:
            network.joined[other_port].clear()
        network.add_bridge(end, *other_ports, passes_lldp=rng.random() < 0.3)
        self.is_loss_allowed = True
        return network.bridges[end]

    @register_action(3)
    def change_control_connection(self):
        network, dpid, operation = (
            self.network,
            self.choose_switch(),
            self.rng.choice(["close", "stall", "connect", "connect"]),
        )
        {"close": network.disconnect_switch, "stall": network.stalled.add, "connect": network.connect_switch}[
            operation
        ](dpid)
        return dpid, operation

    @register_action(1)
    def change_delay(self):
        delay, dpid = self.rng.choice([0, 0.05, 0.3, 0.8]), self.choose_switch()
        self.network.delays[dpid] = delay
        return dpid, delay

    @register_action(1)
    def freeze_controller(self):
        self.network.pause_controller(seconds := self.rng.choice([0.3, 1.5, 6]))
        return seconds

    @register_action(2)
    def starve_controller(self):
        self.network.throttle_controller(*(arguments := (self.rng.choice([1, 4, 9]), self.rng.choice([0, 3, 10]))))
        return arguments

    @register_action(1)
    def reboot_switch(self):
        dpid = self.choose_switch_to_corrupt().dpid
        self.network.switches[dpid].clear_tables()
        self.network.connect_switch(dpid)
        return dpid

    @register_action(1)
    def tamper_with_table(self):
        switch, operation = self.choose_switch_to_corrupt(), self.rng.choice(["delete", "empty", "alter"])
        switch.tampered = True
        if operation == "empty" or not switch.flows:
            switch.clear_tables()
        elif operation == "delete":
            switch.delete_flow(switch.flows[self.rng.choice(sorted(switch.flows))])
        else:
            flow = switch.flows[self.rng.choice(sorted(switch.flows))]
            flow.actions, flow.raw_instructions, flow.meter = (), b"", None
        return switch.dpid, operation

    @register_action(1)
    def fill_table(self):
        switch = self.choose_switch_to_corrupt()
        if self.rng.random() < 0.5:
            switch.max_buckets = 1
        else:
            switch.max_flows = len(switch.flows)
        return switch.dpid, switch.max_buckets, switch.max_flows

    def choose_switch_to_corrupt(self):
        self.corrupted_switches.add(dpid := self.choose_switch())
        self.is_loss_allowed = True
        return self.network.switches[dpid]

    @register_action(2)
    def restart_or_fail_over_controller(self):
        return self.restart_controller(self.sample_switches())

    def restart_controller(self, late_switches):
        network = self.network
        self.check_no_false_positives()
        self.discovered_ports = {
            end for end in self.discovered_ports if self.corrupted_switches.isdisjoint((end[0], network.cables[end][0]))
        }
        network.restart_controller(
            late_switches, self.rng.random() < 0.5, area := self.rng.randrange(len(network.areas))
        )
        return late_switches, area

    @register_action(1)
    def inject_foreign_query(self):
        self.network.send_frame((self.choose_switch(), 1), packets.build_query("10.0.0.254"))

    @register_action(1)
    def inject_pim_hello(self):
        (group, vlan), hold_time = self.rng.choice(self.group_vlans), self.rng.choice([0, 3, 14])
        hello = packets.build_pim_hello("fe80::1" if ":" in group else "10.0.0.254", hold_time)
        host = self.choose_switch(), 1
        self.network.send_frame(
            *(
                transmission := (
                    host,
                    packets.replace_source_mac(packets.add_vlan_tag(hello, vlan), bytes([6, 0, 2, 0, *host])),
                )
            )
        )
        if hold_time == 14:
            self.network.periodic_frames.append(transmission)
            self.routers.add((Domain(vlan, ":" in group), transmission[0]))

    @register_action(7)
    def advance_clock(self):
        self.network.run_for(seconds := self.rng.choice([0.01, 0.2, 0.6, 2, 5]))
        return seconds
