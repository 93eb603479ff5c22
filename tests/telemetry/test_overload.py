"""Overload delays the controller, but never makes its state incorrect."""

import random

import pytest

from emulator import packets
from emulator.fault_injection import FaultInjectingNetwork
from emulator.network import GROUP, RING, EmulatedNetwork, generate_random_links
from obsta_app.reporting.events import EventLog
from obsta_app.reporting.finding_types import SWITCH_MISSING
from obsta_app.reporting.findings import Findings
from obsta_app.switches.manager import MAX_CONCURRENT_DUMPS
from tests.support.faults import TIMERS

RECEIVER = (3, 1)


def get_event_types(network, since):
    return {(event.kind, event.code) for event in network.controller.events.get_events_after(0) if event.time >= since}


@pytest.mark.parametrize("seed", range(12))
def test_overloaded_controller_expires_no_switch_link_or_member(seed):
    rng = random.Random(seed)
    network = FaultInjectingNetwork(generate_random_links(rng, 5, 3), seed=seed, delays={2: 0.02}, **TIMERS)
    network.start_default_stream(RECEIVER, (4, 2)).run_for(3)
    start_time = network.now
    for _ in range(3):
        seconds = rng.uniform(2, 25)
        network.pause_controller(seconds) if rng.random() < 0.3 else network.throttle_controller(
            seconds, rng.choice([0, 1, 3])
        )
        network.run_for(seconds + rng.uniform(0, 3))
        assert network.count_deliveries() == {RECEIVER: 1, (4, 2): 1}
    network.run_for(16)
    assert get_event_types(network, start_time) == {("notice", "controller_behind")}
    assert not network.get_finding_resources("controller_behind")
    network.check_invariants()


@pytest.mark.parametrize("overload", ["throttle_controller", "pause_controller"])
def test_leave_before_overload_does_not_remove_remaining_member(overload):
    network = FaultInjectingNetwork(RING).start_default_stream(RECEIVER)
    network.switches[3].send_packet_in(1, packets.build_v3_report((packets.TO_IN, GROUP), source="10.0.0.7"))
    network.receive_from_switch(3)
    getattr(network, overload)(6)
    start_time = network.now
    network.run_for(10)
    assert ("leave", None) not in get_event_types(network, start_time)


def test_unresponsive_switch_is_detected_during_overload():
    network = FaultInjectingNetwork(RING).start_default_stream(RECEIVER)
    network.throttle_controller(20, messages_per_second=4)
    network.stalled.add(5)
    network.run_for(5)
    assert [resource.switch for resource in network.get_finding_resources("switch_lost")] == [5]


def test_switches_are_admitted_in_batches_and_stalled_ones_block_no_others():
    network = EmulatedNetwork([(dpid, dpid + 1) for dpid in range(1, 20)])
    network.restart_controller()
    for dpid, switch in network.switches.items():
        while switch.inbox:
            network.step_switch(dpid)
        while switch.outbox:
            network.receive_from_switch(dpid)
    switches = network.controller.switches
    reading_switches = {dpid for dpid, table in switches.tables.items() if table.is_reading}
    assert len(reading_switches) == MAX_CONCURRENT_DUMPS
    network.stalled |= reading_switches
    network.run_for(1)
    assert switches.offline == reading_switches


def test_overload_duration_does_not_count_toward_link_grace_period():
    network = FaultInjectingNetwork(RING).start_default_stream(RECEIVER)
    network.set_cable(network.find_cable(5, 6)[0], up=False)
    network.run_for(1)
    network.restart_controller()
    network.run_for(1)
    network.throttle_controller(20)
    network.run_for(20 + 8)
    assert not network.get_finding_resources("link_vanished")
    network.run_for(10)
    assert network.get_finding_resources("link_vanished")


def test_condition_raised_late_in_overload_is_not_delayed_by_full_lag():
    findings = Findings(EventLog())
    active_times = []
    for now in range(60):
        findings.lag = 40.0 if now <= 2 else 0.0
        findings.set_conditions("owner", [SWITCH_MISSING.create_condition(switch=1)], now)
        active_times += [now] * len(findings.get_by_type(SWITCH_MISSING))
    assert active_times[0] == 2 + SWITCH_MISSING.grace_seconds
