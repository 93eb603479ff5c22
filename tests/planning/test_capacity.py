"""Streams that share links. Switch 1 is the senders' leaf, 2 to 5 are spines, and 6 is the members' leaf."""

from collections import Counter

import pytest

from emulator import packets
from emulator.caching_switch import CachingSwitch
from emulator.network import GROUP, LINE, RING, SOURCE, EmulatedNetwork
from obsta_app.addressing.addresses import SwitchPort
from obsta_app.analysis.explain import explain_port
from tests.support.capacity import SPINES, make_groups, parse_option, start_streams

PARALLEL = [(1, 6)] * 4
FABRICS = pytest.mark.parametrize("links", [SPINES, PARALLEL], ids=["spines", "parallel"])


def count_streams_by_uplink(network):
    hops = (hop for stream in network.controller.streams.all.values() for hop in stream.installed_tree.hops.values())
    return sorted(Counter(hop.src_port for hop in hops if hop.src_port.switch == 1).values())


def count_reroutes(network):
    return sum(stream.statistics.reroutes for stream in network.controller.streams.all.values())


def get_reason(network, group, host=(6, 1)):
    return explain_port(network.controller, SwitchPort(*host), group)[0].reason


@FABRICS
@pytest.mark.parametrize("measure_weights", [False, True])
def test_streams_without_configured_rate_are_balanced_and_stay_stable(links, measure_weights):
    switch_types = dict.fromkeys(range(1, 7), CachingSwitch)
    network = start_streams(
        EmulatedNetwork(links, switch_types, link_capacity=7, measure_weights=measure_weights), make_groups(12), 1.9
    )
    network.run_for(15)
    assert count_streams_by_uplink(network) == [3, 3, 3, 3]
    reroute_count = count_reroutes(network)
    network.run_for(90)
    assert count_reroutes(network) == reroute_count
    network.check_invariants()


@FABRICS
def test_2000_configured_streams_fill_every_link_without_overload(links):
    network = EmulatedNetwork(
        links, link_capacity=50, admission_control=True, **parse_option("group_rates", "239.0.0.0/8 0.1")
    )
    start_streams(network, make_groups(2001)).active_senders.clear()
    network.run_for(3)
    assert count_streams_by_uplink(network) == [500] * 4
    assert sum(bool(stream.outgoing_ports.waiting_since) for stream in network.controller.streams.all.values()) == 1
    network.check_invariants()


def test_capacities_do_not_change_trees_under_light_load():
    def compute_trees(**options):
        network = start_streams(EmulatedNetwork(SPINES, **options), make_groups(12), 1)
        network.run_for(8)
        return [stream.installed_tree.hops for stream in network.controller.streams.all.values()]

    assert compute_trees(link_capacity=30) == compute_trees()


def test_rate_increase_reroutes_minimum_number_of_streams():
    network = start_streams(EmulatedNetwork(SPINES, link_capacity=10), make_groups(4), 1)
    network.run_for(10)
    assert (count_streams_by_uplink(network), count_reroutes(network)) == ([4], 0)
    network.rates["239.1.0.0"] = 8.6
    network.run_for(30)
    assert (count_streams_by_uplink(network), count_reroutes(network)) == ([1, 3], 1)
    network.check_invariants()


def test_background_load_reduces_residual_capacity():
    network = start_streams(EmulatedNetwork(SPINES, link_capacity=10), make_groups(1), 3)
    network.run_for(5)
    (uplink,) = (
        hop.src_port
        for hop in network.get_stream(SOURCE, "239.1.0.0").installed_tree.hops.values()
        if hop.src_port.switch == 1
    )
    for _ in range(25):
        network.switches[1].counters["bytes", uplink.port] += 9_000_000 // 8
        network.run_for(1)
    assert uplink not in {hop.src_port for hop in network.compute_loads()}


def test_join_over_capacity_is_served_and_reported_without_admission_control(caplog):
    rates = parse_option("group_rates", "239.1.0.0/16 3")
    network = start_streams(EmulatedNetwork(SPINES, link_capacity=4, admission_control=False, **rates), make_groups(5))
    network.run_for(3)
    assert count_streams_by_uplink(network) == [1, 1, 1, 2]
    assert "is overloaded: 6 of 4 Mbit/s" in caplog.text
    network.check_invariants()


@pytest.mark.parametrize("admission", [None, True])
def test_admission_control_defers_join_until_capacity_is_free(admission):
    options = {"link_capacity": 4, "admission_control": admission, "fast_leave": True}
    network = start_streams(
        EmulatedNetwork(SPINES, **options, **parse_option("group_rates", "239.0.0.0/8 1, 239.1.0.0/16 3")),
        make_groups(4),
    )
    network.run_for(3)
    changes = network.count_rule_changes()
    start_streams(network, ["239.1.9.9"]).run_for(10)
    assert (get_reason(network, "239.1.9.9"), network.count_deliveries(group="239.1.9.9")) == ("no_capacity", {})
    assert network.count_rule_changes() == changes + 1, "only its root's entry is new"
    network.leave_group((6, 1), "239.1.0.2")
    network.run_for(3)
    network.check_invariants()


@FABRICS
def test_other_streams_are_rerouted_before_join_is_rejected(links):
    network = EmulatedNetwork(
        links, link_capacity=4, admission_control=True, **parse_option("group_rates", "239.1.0.0/16 1, 239.2.0.0 4")
    )
    start_streams(network, make_groups(8)).run_for(3)
    assert count_streams_by_uplink(network) == [2, 2, 2, 2]
    start_streams(network, make_groups(1, 2)).run_for(3)
    assert (count_streams_by_uplink(network), count_reroutes(network)) == ([1, 2, 3, 3], 2)
    network.check_invariants()


def test_admission_control_applies_to_edge_ports():
    network = EmulatedNetwork(
        LINE, link_capacity=9000, admission_control=True, **parse_option("group_rates", "239.1.0.0/16 600")
    )
    start_streams(network, make_groups(2), member=(3, 1)).join_group((3, 2), "239.1.0.1")
    network.run_for(2)
    assert (get_reason(network, "239.1.0.1", (3, 1)), network.count_deliveries(group="239.1.0.1")) == (
        "no_capacity",
        {(3, 2): 1},
    )
    network.leave_group((3, 1), "239.1.0.0")
    network.run_for(6)
    network.check_invariants()


@pytest.mark.parametrize("admission", [False, None, True])
def test_lowest_priority_is_preempted_after_failure_and_restored(admission):
    options = {**parse_option("group_rates", "239.0.0.0/8 3"), **parse_option("group_priorities", "239.2.0.0/16 -1")}
    network = start_streams(
        EmulatedNetwork(SPINES, link_capacity=4, admission_control=admission, **options),
        [*make_groups(1, 2), *make_groups(3)],
    )
    network.run_for(3)
    (uplink,) = (
        hop.src_port
        for hop in network.get_stream(SOURCE, "239.1.0.0").installed_tree.hops.values()
        if hop.src_port.switch == 1
    )
    network.set_cable(uplink, up=False)
    network.run_for(5)
    assert [get_reason(network, group) for group in (*make_groups(3), *make_groups(1, 2))] == [
        *["receiving"] * 3,
        "no_capacity",
    ]
    assert count_streams_by_uplink(network) == [1, 1, 1]
    network.set_cable(uplink, up=True)
    network.run_for(5)
    network.check_invariants()


def test_link_load_is_tracked_per_direction():
    network = EmulatedNetwork(
        LINE, link_capacity=4, admission_control=True, **parse_option("group_rates", "239.0.0.0/8 3")
    )
    network.start_stream((3, 1), group="239.2.2.2")
    network.join_group((1, 2), "239.2.2.2")
    network.start_default_stream((3, 2)).run_for(2)
    network.check_invariants()


def test_policed_sender_meter_survives_restart():
    network = EmulatedNetwork(
        LINE, police_rates=True, **parse_option("group_rates", f"{GROUP} 2")
    ).start_default_stream((3, 1))
    network.restart_controller()
    network.run_for(20)
    (root,) = (flow for flow in network.switches[1].flows.values() if flow.cookie & 0xFF == 2)
    flags, band = network.switches[1].meters[root.meter]
    assert (flags & 1, int.from_bytes(band[4:8], "big"), network.get_stream().statistics.messages) == (1, 2000, 0)
    network.check_invariants()


def test_max_stretch_holds_between_slots_and_after_weight_change():
    network = EmulatedNetwork(RING, slot_length=600, max_stretch=1.5).start_default_stream()
    for switch in (2, 3, 4, 5):
        network.join_group((switch, 1), GROUP)
        network.run_until_idle()
    assert frozenset((4, 5)) not in network.get_used_links()
    network.set_weight(1, 6, 0.1)
    network.set_weight(5, 6, 0.1)
    network.run_for(0.1)
    assert frozenset((4, 5)) in network.get_used_links()
    assert network.count_copies((1, 1), packets.build_datagram(SOURCE, GROUP)) == network.get_expected_receivers(
        SOURCE, GROUP
    )


def test_stream_preempted_for_rate_increase_resumes_after_decrease(caplog):
    network = start_streams(EmulatedNetwork(LINE, link_capacity=4, admission_control=True), [GROUP], 2, (3, 1))
    for rate_mbps, seconds, expected in ((2, 10, "receiving"), (6, 15, "no_capacity"), (2, 30, "receiving")):
        network.rates[GROUP] = rate_mbps
        network.run_for(seconds)
        assert get_reason(network, GROUP, (3, 1)) == expected
    assert caplog.text.count("insufficient capacity for its") == 1


def test_variable_rate_stream_reserves_recent_peak():
    network, reserved_rates = start_streams(EmulatedNetwork(LINE), [GROUP], 1, (3, 1)), []
    for second in range(240):
        network.rates[GROUP] = 8 if second % 30 < 10 else 1
        network.run_for(1)
        reserved_rates.append(network.get_stream().rate)
    assert min(reserved_rates[100:]) > 7e6


@pytest.mark.parametrize("joins_first", [False, True])
@pytest.mark.parametrize(("capacity", "rate"), [(4, 3), (9000, 600)], ids=["link", "port"])
@pytest.mark.parametrize("background_stream_count", [0, 2000])
def test_sole_receiver_changes_channel_immediately_with_admission_control(
    capacity, rate, joins_first, background_stream_count
):
    rates = parse_option("group_rates", f"239.1.0.0/16 {rate}, 239.9.0.0/16 0.001")
    network, receiver = (
        EmulatedNetwork(LINE, link_capacity=capacity + background_stream_count / 1000, admission_control=True, **rates),
        (3, 1),
    )
    start_streams(network, make_groups(background_stream_count, 9), member=(3, 2)).active_senders.clear()
    old_group, new_group = make_groups(2)
    start_streams(network, [old_group], member=receiver).start_stream((1, 1), group=new_group)
    network.run_for(3)
    for step in [lambda: network.leave_group(receiver, old_group), lambda: network.join_group(receiver, new_group)][
        :: -1 if joins_first else 1
    ]:
        step()
        network.run_for(0.02)
    network.run_for(0.5)
    assert (network.count_deliveries(group=old_group), network.count_deliveries(group=new_group)) == ({}, {receiver: 1})


def test_channel_change_does_not_preempt_second_receiver_on_port():
    network = EmulatedNetwork(
        LINE, link_capacity=4, admission_control=True, **parse_option("group_rates", "239.0.0.0/8 3")
    )
    network.start_default_stream((3, 1)).start_stream((1, 1), group="239.2.2.2")
    network.send_frame((3, 1), packets.build_v3_report((packets.TO_EX, GROUP), source="10.0.0.7"))
    network.joined[3, 1].clear()  # The first receiver does not reply to the query yet.
    network.send_frame(
        (3, 1), packets.build_v3_report((packets.TO_IN, GROUP), (packets.TO_EX, "239.2.2.2"), source="10.0.0.7")
    )
    for _ in range(15):
        network.run_for(0.1)
        assert network.count_deliveries() == {(3, 1): 1}
