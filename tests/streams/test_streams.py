"""Joins, leaves and senders, observed from the hosts."""

import gc
from collections import Counter

import pytest

from emulator import packets
from emulator.network import GROUP, LINE, RING, SOURCE, EmulatedNetwork
from emulator.wire import FLOW_MOD, GROUP_MOD, TO_CONTROLLER
from obsta_app.addressing.addresses import StreamKey, parse_static
from obsta_app.streams.scheduler import JobType, Scheduler
from obsta_app.streams.stream import Stream

pytestmark = pytest.mark.usefixtures("no_warnings")


def test_join_is_served_immediately_regardless_of_slot_length():
    network = EmulatedNetwork(RING, slot_length=600).start_default_stream()
    network.join_group((4, 1), GROUP)
    network.run_until_idle()
    assert network.count_deliveries() == {(4, 1): 1}


def test_join_burst_is_coalesced_into_one_update():
    network = EmulatedNetwork(RING).start_default_stream()
    before = network.get_stream().statistics.last_update.number
    for host in network.hosts[1:]:
        network.join_group(host, GROUP)
    network.run_until_idle()
    assert network.count_deliveries() == Counter(network.hosts[1:])
    assert network.get_stream().statistics.last_update.number == before + 1


def test_continuously_updated_stream_still_gets_slots():
    network = EmulatedNetwork(RING, fast_leave=True).start_default_stream((4, 1))
    before = network.get_metric("slot_seconds_count")
    for step in range(100):
        (network.leave_group if step % 2 else network.join_group)((4, 2), GROUP)
        network.now += 0.05
        while network.in_flight:
            network.forward_next_frame()
        for dpid, switch in network.switches.items():
            while switch.inbox:
                network.step_switch(dpid)
            while switch.outbox:
                network.receive_from_switch(dpid)
        network.poll_controllers()
        assert network.get_stream().update
    assert network.get_metric("slot_seconds_count") - before >= 4


def test_slot_that_ends_during_update_runs_after_it():
    network = EmulatedNetwork(RING, joins="slot", slot_length=600)
    network.join_group((4, 1), GROUP)
    network.run_for(1)
    network.start_stream((1, 1))
    network.forward_next_frame()
    network.receive_from_switch(1)
    network.poll_controllers()
    assert network.get_stream().update
    network.controller.streams.scheduler.slots.end_slot(network.now)
    network.now += 0.01
    network.poll_controllers()
    network.run_for(1)
    assert network.count_deliveries() == {(4, 1): 1}


def test_converged_stream_changes_no_rules_and_runs_no_slots():
    network = EmulatedNetwork(RING).start_default_stream((3, 1), (4, 2), (5, 1))
    network.run_for(5)
    before = network.count_rule_changes(), network.get_metric("slot_seconds_count")
    network.run_for(300)
    assert (network.count_rule_changes(), network.get_metric("slot_seconds_count")) == before


def test_join_sends_rules_only_to_changed_switches():
    network = EmulatedNetwork(RING).start_default_stream((4, 1))
    for switch in network.switches.values():
        switch.received.clear()
    network.join_group((4, 2), GROUP)
    network.run_for(5)
    assert [
        dpid for dpid, switch in network.switches.items() if switch.received[FLOW_MOD] + switch.received[GROUP_MOD]
    ] == [4]


def test_existing_member_receives_first_datagram():
    network = EmulatedNetwork(LINE)
    for host in ((1, 2), (3, 1)):
        network.join_group(host, GROUP)
    network.run_until_idle()
    network.start_stream((1, 1))
    network.run_until_idle()
    assert Counter(host for host, frame in network.delivered if frame == packets.build_datagram(SOURCE, GROUP)) == {
        (1, 2): 1,
        (3, 1): 1,
    }


def test_stream_without_members_is_dropped_at_root_and_idle_sender_expires():
    network = EmulatedNetwork(LINE, sender_timeout=3).start_default_stream()
    assert network.switches[1].forward_frame(1, packets.build_datagram(SOURCE, GROUP)) == []
    network.run_for(10)
    assert network.get_stream().statistics.last_update.number == 1
    network.active_senders.clear()
    network.run_for(5)
    assert (network.count_stream_rules(), network.controller.streams.all) == (0, {})
    assert [port for port, _ in network.switches[1].forward_frame(1, packets.build_datagram(SOURCE, GROUP))] == [
        TO_CONTROLLER
    ]


def test_source_filters_select_senders():
    network = EmulatedNetwork(RING)
    network.start_stream((1, 1))
    network.start_stream((4, 1), "10.0.0.2")
    network.join_group((2, 1), GROUP, "10.0.0.2")
    network.join_group((3, 1), GROUP)
    network.send_frame((5, 1), packets.build_v3_report((packets.TO_EX, GROUP, "10.0.0.2")))
    network.run_for(1)
    assert network.count_deliveries() == {(3, 1): 1, (5, 1): 1}
    assert network.count_deliveries("10.0.0.2") == {(2, 1): 1, (3, 1): 1}


def test_groups_with_same_mac_address_are_isolated():
    network = EmulatedNetwork(LINE).start_default_stream((3, 1))
    network.start_stream((1, 1), group="238.129.1.1")
    network.join_group((2, 1), "238.129.1.1")
    network.run_for(1)
    assert (network.count_deliveries(), network.count_deliveries(group="238.129.1.1")) == ({(3, 1): 1}, {(2, 1): 1})


def test_static_members_and_senders_need_no_packet_and_never_time_out(caplog):
    static_options = {
        "static_members": (parse_static("3", "1", GROUP),),
        "static_senders": (parse_static("1", "1", GROUP, SOURCE),),
    }
    network = EmulatedNetwork(LINE, **static_options)
    network.run_for(300)
    assert network.count_copies((1, 1), packets.build_datagram(SOURCE, GROUP)) == {(3, 1): 1}
    assert len(network.get_finding_resources("sender_silent")) == len(caplog.records) == 1
    caplog.clear()


def test_weight_increase_reroutes_without_waiting_for_slot():
    network = EmulatedNetwork(RING, slot_length=600).start_default_stream((2, 1))
    network.set_weight(1, 2, 100)
    network.run_until_idle()
    assert (len(network.get_used_links()), network.count_deliveries()) == (5, {(2, 1): 1})


def test_only_root_branch_and_member_switches_hold_group_state():
    network = EmulatedNetwork([(1, 2), (2, 3), (3, 4)]).start_default_stream((4, 1))
    transit_flow_counts = [len(network.switches[dpid].flows) for dpid in (2, 3)]
    for index in range(2, 10):
        network.start_stream((1, 1), group=f"239.1.1.{index}")
        network.join_group((4, 1), f"239.1.1.{index}")
    network.run_for(1)
    network.check_invariants()
    assert [len(network.switches[dpid].flows) for dpid in (2, 3)] == transit_flow_counts


@pytest.mark.parametrize(
    "frame", [b"", b"\x01" * 13, packets.build_datagram(SOURCE, GROUP)[:30], packets.build_leave(GROUP)[:-1] + b"\x02"]
)
def test_malformed_packet_is_counted_and_dropped(frame):
    network = EmulatedNetwork(LINE).start_default_stream((3, 1))
    network.switches[3].send_packet_in(1, frame)
    network.run_for(3)
    assert (
        network.get_metric("packet_drops_total", reason="truncated")
        + network.get_metric("igmp_drops_total", reason="bad_checksum")
        == 1
    )
    network.check_invariants()


def test_removed_streams_leave_no_reference_cycles():
    """The controller calls ``gc.freeze``, so only reference counting can free old objects."""
    network = EmulatedNetwork(RING, sender_timeout=1, fast_leave=True)
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        network.start_default_stream((3, 1), (4, 1)).set_weight(1, 2, 9)
        network.run_for(2)
        network.leave_group((3, 1), GROUP)
        network.active_senders.clear()
        network.run_for(5)
        gc.collect()
        assert not network.controller.streams.all
        assert not {type(item) for item in gc.garbage if type(item).__module__.startswith(("obsta_app", "networkx"))}
    finally:
        gc.set_debug(0)
        gc.garbage.clear()


def test_weight_decrease_schedules_slots_only_for_trees_that_can_improve():
    network = EmulatedNetwork([*RING, (1, 7), (7, 8)]).start_default_stream((3, 1))
    network.start_stream((8, 1), group="239.2.2.2")
    network.join_group((7, 1), "239.2.2.2")
    network.set_weight(5, 6, 2)
    network.run_for(5)
    before = [len(stream.statistics.slots) for stream in network.controller.streams.all.values()]
    for link in ((1, 6), (5, 6), (4, 5), (3, 4)):
        network.set_weight(*link, 0.1)
    network.run_for(5)
    after = [len(stream.statistics.slots) for stream in network.controller.streams.all.values()]
    assert (len(network.get_used_links()), after[0] > before[0], after[1]) == (4, True, before[1])


def test_highest_gain_trees_get_slots_first_under_join_saturation():
    scheduler, streams = (
        Scheduler(1.0, lambda: 0.0),
        [Stream(StreamKey(SOURCE, f"239.1.0.{index}")) for index in range(200)],
    )
    assert list(scheduler.pop_batch(0.0)) == []
    for gain, stream in enumerate(streams):
        scheduler.slots.request_slot(stream, gain)
    granted = []
    for call in range(10):
        for stream in streams:
            scheduler.enqueue_job(JobType.REFRESH, stream)
        granted += [stream for job, stream in scheduler.pop_batch(1 + call / 1000) if job is JobType.SLOT]
    assert len(granted) >= 40 and granted == streams[::-1][: len(granted)]
