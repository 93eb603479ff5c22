"""Switch failures that overlap with each other, with link failures, and with freezes and restarts of the controller.

After every rule change and every fault, no host may get a datagram twice. That is checked with the present links, with
every failed link restored, and with one more switch failed, since either can happen before the controller reacts.
"""

import random

from emulator.failover_switch import FailoverSwitch
from emulator.fault_injection import FaultInjectingNetwork
from obsta_app.switches.rules import FLOOD_GROUP, FlowType

GROUPS = [f"239.7.0.{number}" for number in range(1, 5)]
MAX_FAILED_SWITCHES = 2
# Values below and above the timeout after which an unresponsive switch counts as lost.
FREEZE_DURATIONS_SECONDS = [0.3, 2, 6]
TIMERS = {"query_interval": 20, "query_response_interval": 1, "sender_timeout": 6, "fast_leave": True}


def generate_links(rng):
    """Return a leaf-spine fabric, or a ring with chords."""
    if rng.random() < 0.35:
        return [(leaf, spine) for leaf in (1, 2, 3, 4) for spine in (5, 6, 7)]
    dpids = list(range(1, rng.randint(6, 9) + 1))
    chords = [tuple(rng.sample(dpids, 2)) for _ in range(rng.randint(2, 5))]
    return [*zip(dpids, [*dpids[1:], dpids[0]]), *chords]


class OverlappingFaults:
    """One seed determines the network, the faults and every delay. Senders are on port 1, and receivers on port 2."""

    def __init__(self, seed):
        rng = self.rng = random.Random(f"overlap {seed}")
        self.check_rng = random.Random(f"overlap check {seed}")
        self.links = generate_links(rng)
        self.dpids = sorted({dpid for link in self.links for dpid in link})
        self.failed_switches = []
        self.log = []
        network = self.network = FaultInjectingNetwork(
            self.links,
            dict.fromkeys(self.dpids, FailoverSwitch) if rng.random() < 0.85 else None,
            seed,
            delays={dpid: rng.choice([0, 0, 0.02, 0.1]) for dpid in self.dpids},
            **rng.choice([{}, {}, {}, {"node_protection": 0}]),
            **TIMERS,
        )
        network.run_for(2)
        for index, group in enumerate(GROUPS, 1):
            network.start_stream((rng.choice(self.dpids), 1), f"10.7.0.{index}", group)
            for dpid in rng.sample(self.dpids, 3):
                network.join_group((dpid, 2), group)
        network.run_for(3)
        network.on_rule_changed = self.check_rule_change

    def check_rule_change(self, switch):
        if switch.last_change not in (FlowType.BASE, FlowType.FLOOD, FLOOD_GROUP.id):
            self.check_all_link_states()

    def check_all_link_states(self):
        network = self.network
        self.check_no_duplicates("with the present links")
        if network.down_ports:
            with network.override_cables(network.down_ports, up=True):
                self.check_no_duplicates("if the failed links came back")
        with network.simulate_switch_failure(dpid := self.check_rng.choice(self.dpids)):
            self.check_no_duplicates(f"if switch {dpid} failed")

    def check_no_duplicates(self, condition):
        for stream_key in self.network.active_senders:
            copy_counts = self.network.count_deliveries(*stream_key)
            assert set(copy_counts.values()) <= {1}, f"{stream_key} is duplicated {condition}: {copy_counts}"

    def run_step(self):
        rng, network = self.rng, self.network
        weights = {
            self.toggle_membership: 2,
            self.change_weight: 2,
            self.fail_switch: 2,
            self.revive_switch: 2,
            self.cut_cable: 1,
            self.restore_cable: 1,
            self.freeze_controller: 1,
            self.restart_controller: 1,
            self.advance_clock: 2,
        }
        (action,) = rng.choices(list(weights), weights.values())
        self.log.append((round(network.now, 2), action.__name__, action()))
        self.check_all_link_states()
        network.run_random_steps(rng.randint(0, 80))
        network.run_for(rng.choice([0, 0.05, 0.4]))

    def end_faults(self):
        for dpid in self.failed_switches:
            self.network.recover_switch(dpid, with_rules=True)
        for end in sorted(self.network.down_ports):
            self.network.set_cable(end, up=True)
        self.check_all_link_states()

    # The actions. Each returns its parameters for the log.

    def toggle_membership(self):
        host, group = (self.rng.choice(self.dpids), 2), self.rng.choice(GROUPS)
        is_member = group in self.network.joined[host]
        (self.network.leave_group if is_member else self.network.join_group)(host, group)
        return host, group, not is_member

    def change_weight(self):
        if self.network.now < self.network.paused_until:
            return None
        link, weight = self.rng.choice(self.links), self.rng.choice([1, 1, 5, 30])
        self.network.set_weight(*link, weight)
        return link, weight

    def fail_switch(self):
        if len(self.failed_switches) == MAX_FAILED_SWITCHES:
            return None
        dpid = self.rng.choice([dpid for dpid in self.dpids if dpid not in self.failed_switches])
        freeze_duration = self.freeze_controller() if self.rng.random() < 0.5 else 0
        self.failed_switches.append(dpid)
        self.network.fail_switch(dpid)
        return dpid, freeze_duration

    def revive_switch(self):
        """Bring a switch's links up, with its old table or an empty one, and connect it after a delay."""
        rng, network = self.rng, self.network
        if not self.failed_switches:
            return None
        dpid = self.failed_switches.pop(rng.randrange(len(self.failed_switches)))
        keeps_rules, connect_delay = rng.random() < 0.7, rng.choice([0, 0.5, 2])
        if not keeps_rules:
            network.switches[dpid].clear_tables()
        for end in filter(self.is_powered, network.get_cable_ports(dpid)):
            network.set_cable(end, up=True)
        self.check_all_link_states()
        network.run_for(connect_delay)
        network.connect_switch(dpid)
        return dpid, keeps_rules, connect_delay

    def is_powered(self, end):
        """Return whether the switches at both ends of the cable at ``end`` are running."""
        return {end[0], self.network.cables[end][0]}.isdisjoint(self.failed_switches)

    def cut_cable(self):
        self.network.set_cable(end := self.rng.choice(sorted(self.network.cables)), up=False)
        return end

    def restore_cable(self):
        if not (ends := sorted(filter(self.is_powered, self.network.down_ports))):
            return None
        self.network.set_cable(end := self.rng.choice(ends), up=True)
        return end

    def freeze_controller(self):
        self.network.pause_controller(duration := self.rng.choice(FREEZE_DURATIONS_SECONDS))
        return duration

    def restart_controller(self):
        self.network.restart_controller(self.failed_switches, as_standby := self.rng.random() < 0.5)
        return "standby" if as_standby else "cold start"

    def advance_clock(self):
        self.network.run_for(duration := self.rng.choice([0.1, 0.5, 1.5, 4]))
        return duration
