"""One run of the stateful test: random faults, and the invariants after recovery."""

from collections import Counter

from networkx.utils import UnionFind

from emulator import packets
from emulator.twins import check_disjoint
from obsta_app.addressing.addresses import StreamKey
from obsta_app.areas.neighbours import Border
from obsta_app.protection.backup_encoders import REVERT_DELAY_SECONDS
from tests.support.faults import GROUPS, get_source
from tests.support.health_oracle import HealthOracle

FAULT_STEP_COUNT, CHURN_STEP_COUNT = 25, 8
# The longest timer is the one that blocks a second router's copy of a stream.
MAX_RECOVERY_SECONDS = 130


def wait_until_passes(network, timeout, check):
    """Run ``network`` until ``check`` passes. Raise its last AssertionError after ``timeout`` seconds."""
    deadline = network.now + timeout
    while True:
        network.run_for(4)
        try:
            return check()
        except AssertionError:
            if network.now > deadline:
                raise


class StatefulScenario(HealthOracle):
    """Injects faults, ends them, and checks that the network recovers."""

    def end_faults(self):
        """End the faults. Bridges and links without carrier may remain, unless a bridge would join three partitions.

        No area stays partitioned, because a stream cannot cross a neighbouring area to reach the other partition.
        """
        network = self.network
        for stream_key in list(self.stopped_encoders):
            self.restart_encoder(stream_key)
        if self.rng.random() < 0.5:
            self.restore_intended_state()
        for end in sorted(network.down_ports):
            if network.switches[end[0]].ports[end[1]]:
                network.set_cable(end, up=True, silently=True)
        components = UnionFind()
        for near, far in network.cables.items():
            if near not in network.down_ports:
                components.union(near[0], far[0])
        if any(len({components[dpid] for dpid, _ in ends}) > 2 for ends, _ in network.bridges.values()):
            for end in sorted(network.down_ports):
                network.set_cable(end, up=True)
        for end in sorted(network.down_ports - network.borders) if network.borders else ():
            network.set_cable(end, up=True)
        for link in self.links:
            network.set_capacity(*link, 1000)
        for dpid, switch in network.switches.items():
            switch.max_flows = switch.max_buckets = None
            if dpid not in network.sessions:
                network.connect_switch(dpid)
        network.rates.clear()
        network.on_rule_changed = lambda _: None

    def check_recovery(self):
        network = self.network
        network.check_invariants()
        assert not [area for area in network.controllers if Border.OPENING in area.borders.states.values()]
        state = self.get_controller_state()
        assert (state["routers"], state["served"]) == (
            self.routers,
            sorted(set(map(self.get_host_port, network.hosts))),
        )
        for host in ((self.dpids[0], 1), (self.dpids[-1], 1)):
            self.check_vlans()
            network.send_frame(
                host, frame := packets.build_ethernet(packets.BROADCAST, b"\6\0\0\0\0\0", 0x88B5, b"%f" % network.now)
            )
            network.run_for(1.1)
            assert set(Counter(end for end, received in network.delivered if received == frame).values()) == {1}
            assert not network.looping_frames

    def get_controller_state(self):
        """Return the port roles, links, members and routers that the controllers hold, and each stream's receivers.

        Two history-dependent items are omitted: which border or bridge uplink is active, and the members that a VLAN's
        streams cannot reach, which a new controller does not query.
        """
        network, get_host_port = self.network, self.get_host_port
        fabrics = [controller.fabric for controller in network.controllers]
        ports = {end: port for fabric in fabrics for end, port in fabric.ports.items() if end not in network.borders}
        links = {ends: link for fabric in fabrics for ends, link in fabric.links.items()}
        lans = [item for controller in network.controllers for item in controller.memberships.lans.items()]
        senders = [(StreamKey(*key).domain, sender) for key, sender in network.active_senders.items() if len(key) > 2]
        reachable = {(domain, dpid) for domain, sender in senders for dpid in network.get_reachable_switches(sender[0])}
        return {
            "roles": {end: port.role for end, port in ports.items() if end not in network.bridges},
            "served": sorted(get_host_port(end) for end, port in ports.items() if port.serves_hosts),
            "links": {
                ends: fabric_link.shared
                for ends, fabric_link in links.items()
                if fabric_link.up and ends[0] not in network.bridges
            },
            "members": {
                (domain, group, get_host_port(end))
                for domain, lan in lans
                for group, ends in lan.querier.groups.items()
                for end in ends.keys() - network.borders
                if domain.vlan is None or (domain, end[0]) in reachable
            },
            "routers": {(domain, end) for domain, lan in lans for end in lan.proxy.routers - network.borders},
            "streams": {stream_key: network.count_receivers(*stream_key) for stream_key in network.active_senders},
        }

    def run_twin_churn(self):
        """Assert that twins are disjoint after every rule change under churn. Requires one area and no faults."""
        network, rng = self.network, self.rng
        twins = [(get_source(group, 1, None), group) for group in GROUPS]
        network.on_rule_changed = lambda _: check_disjoint(network, *twins)
        for _ in range(CHURN_STEP_COUNT):
            host = self.choose_host()
            for group in rng.sample(GROUPS, rng.choice([1, 2, 2])):
                (network.leave_group if group in network.joined[host] and rng.random() < 0.5 else network.join_group)(
                    host, group
                )
            rng.choice([self.change_weight, self.change_weight, self.change_capacity_and_rate, self.advance_clock])()
            network.run_random_steps(rng.randint(0, 60))
            network.run_for(rng.choice([0, 0.3]))
        network.on_rule_changed = lambda _: None

    def run(self):
        network = self.network
        for _ in range(FAULT_STEP_COUNT):
            self.run_step()
        self.end_transient_faults()
        if self.site.switches:
            self.check_under_persistent_faults(MAX_RECOVERY_SECONDS)
        self.end_faults()
        network.run_for(12)
        wait_until_passes(network, MAX_RECOVERY_SECONDS, self.check_recovery)
        self.check_no_false_positives()
        if self.is_in_intended_state():
            wait_until_passes(network, MAX_RECOVERY_SECONDS, self.check_no_problems)
        expected_state = self.get_controller_state()
        for switch in network.switches.values():
            switch.clear_tables()
        network.restart_controller()
        network.run_for(2)

        def check_same_state():
            assert self.get_controller_state() == expected_state

        wait_until_passes(network, 12 + REVERT_DELAY_SECONDS * self.site.channels.has_backups, check_same_state)
        if self.has_twins and len(network.areas) == 1:
            network.run_for(2)
            self.run_twin_churn()
