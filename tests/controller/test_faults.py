"""Delivery to receivers under a single fault. test_stateful.py combines faults."""

from collections import Counter

import pytest

from emulator import packets
from emulator.network import GROUP, LINE, RING, SOURCE, EmulatedNetwork
from obsta_app.addressing.addresses import SwitchPort
from obsta_app.analysis.explain import explain_port
from obsta_app.config import SwitchConfig
from obsta_app.forwarding.compiler import TreeCompiler
from obsta_app.streams.wait_queue import WaitReason

MODES = pytest.mark.parametrize("forwarding", ["branch", "hop"])


def get_reasons(network, host):
    return [finding.reason for finding in explain_port(network.controller, SwitchPort(*host), GROUP)]


def require_one_copy(network, *hosts):
    def check_copies(_):
        copies = network.count_deliveries()
        assert [copies[host] for host in hosts] == [1] * len(hosts)

    network.on_rule_changed = check_copies


@MODES
def test_link_failure_is_repaired_immediately_without_affecting_other_receivers(forwarding):
    network = EmulatedNetwork(RING, slot_length=600, forwarding=forwarding).start_default_stream((3, 1), (6, 1))
    require_one_copy(network, (6, 1))
    network.set_cable((2, 4), up=False)
    network.run_until_idle()
    assert network.count_deliveries() == {(3, 1): 1, (6, 1): 1}


def test_partitioned_members_recover_automatically():
    network = EmulatedNetwork(LINE).start_default_stream((2, 1), (3, 1))
    network.set_cable((2, 4), up=False)
    network.run_for(1)
    assert (network.get_stream().unreachable_switches, get_reasons(network, (3, 1))) == ({3}, ["unreachable"])
    network.set_cable((2, 4), up=True)
    network.run_for(0.3)
    assert network.count_deliveries() == {(2, 1): 1, (3, 1): 1}


def test_switch_failure_is_repaired_without_port_status():
    network = EmulatedNetwork(RING).start_default_stream((3, 1))
    for end in ((2, 3), (2, 4)):
        network.set_cable(end, up=False, silently=True)
    network.disconnect_switch(2)
    network.run_for(0.6)
    assert network.count_deliveries() == {(3, 1): 1}


@MODES
@pytest.mark.parametrize("failure_mode", ["closed", "stalled"])
def test_disconnected_switch_keeps_forwarding_and_blocks_no_join(forwarding, failure_mode):
    network = EmulatedNetwork(RING, forwarding=forwarding).start_default_stream((2, 1), (3, 1))
    require_one_copy(network, (2, 1), (3, 1))
    network.disconnect_switch(2) if failure_mode == "closed" else network.stalled.add(2)
    network.join_group((6, 1), GROUP)
    network.run_for(0.1)
    assert network.count_deliveries()[6, 1] == 1
    network.run_for(400)
    assert network.count_deliveries() == {(2, 1): 1, (3, 1): 1, (6, 1): 1}
    network.connect_switch(2) if failure_mode == "closed" else network.stalled.clear()
    network.run_for(5)
    network.check_invariants()


def test_audit_repairs_altered_flow():
    network = EmulatedNetwork(LINE).start_default_stream((3, 1))
    (flow,) = (flow for flow in network.switches[2].flows.values() if flow.cookie & 0xFF == 4)
    flow.actions, flow.raw_instructions = (), b""
    assert not network.count_deliveries()
    network.run_for(11)
    assert (network.count_deliveries(), network.get_metric("table_repairs_total")) == ({(3, 1): 1}, 1)


@MODES
def test_restart_changes_no_stream_rule(forwarding):
    network = EmulatedNetwork(RING, forwarding=forwarding).start_default_stream((3, 1), (3, 2), (5, 1))
    network.run_for(3)
    network.restart_controller()
    network.run_for(30)
    assert network.get_stream().statistics.messages == 0
    network.check_invariants()


def test_stale_members_are_removed_only_after_query_response_time():
    network = EmulatedNetwork(RING).start_default_stream((3, 1), (5, 1))
    network.joined[5, 1].clear()
    network.restart_controller()
    network.run_for(12)
    assert network.count_deliveries() == {(3, 1): 1, (5, 1): 1}
    network.run_for(8)
    network.check_invariants()


@pytest.mark.parametrize("step_count", range(0, 60, 3))
def test_restart_during_reroute_loses_no_datagram(step_count):
    members = [(2, 1), (3, 1), (4, 1)]
    network = EmulatedNetwork(RING, seed=step_count).start_default_stream(*members)
    require_one_copy(network, *members)
    network.set_weight(1, 2, 100)
    network.run_random_steps(step_count)
    network.restart_controller()
    network.run_for(25)
    network.check_invariants()


def test_switch_with_full_table_is_avoided():
    network = EmulatedNetwork(RING).start_default_stream((6, 1))
    network.switches[2].max_flows = len(network.switches[2].flows)
    require_one_copy(network, (6, 1))
    network.join_group((2, 1), GROUP)
    network.join_group((3, 1), GROUP)
    network.run_for(40)
    assert network.count_deliveries() == {(3, 1): 1, (6, 1): 1}
    (finding,) = explain_port(network.controller, SwitchPort(2, 1), GROUP)
    retry = next(wait for wait in finding.waits if wait.reason is WaitReason.RETRY)
    assert finding.reason == "rule_refused" and retry.since <= network.now < retry.until <= network.now + 60
    assert len(network.switches[2].rejections) < 20, "retries do not back off"
    network.switches[2].max_flows = None
    network.run_for(65)
    network.check_invariants()


def test_configured_table_limit_is_never_exceeded():
    network = EmulatedNetwork(RING, switches={2: SwitchConfig(max_flows=8, meters=False)})
    for index in range(10):
        network.start_stream((1, 1), group=f"239.1.1.{index}")
        network.join_group((2, 1), f"239.1.1.{index}")
    network.run_for(5)
    assert len(network.switches[2].flows) == 8


def test_bucket_limit_falls_back_to_replication_in_flow():
    network = EmulatedNetwork(LINE)
    network.switches[2].max_buckets = 2
    network.start_default_stream((2, 1), (3, 1))
    require_one_copy(network, (2, 1), (3, 1))
    network.join_group((2, 2), GROUP)
    network.run_for(3)
    assert network.switches[2].rejections
    network.check_invariants()


def test_tree_is_rerooted_when_sender_moves():
    network = EmulatedNetwork(RING).start_default_stream((3, 1), (1, 2))
    network.start_stream((5, 1))
    network.run_for(2)
    assert network.count_deliveries() == {(3, 1): 1, (1, 2): 1}
    network.run_for(5)
    network.check_invariants()


def test_exception_in_one_group_does_not_affect_others(monkeypatch, caplog):
    network, original_rebuild = EmulatedNetwork(LINE), TreeCompiler.rebuild_tree
    with monkeypatch.context() as patch:
        patch.setattr(
            TreeCompiler,
            "rebuild_tree",
            lambda self, stream_key, *args, **kwargs: (
                original_rebuild(self, stream_key, *args, **kwargs) if stream_key.group == GROUP else 1 / 0
            ),
        )
        network.start_stream((1, 1), group="239.0.0.1")
        network.join_group((2, 1), "239.0.0.1")
        assert network.start_default_stream((3, 1)).count_deliveries() == {(3, 1): 1}
    assert "239.0.0.1" in caplog.text and "ZeroDivisionError" in caplog.text
    network.run_for(10)
    assert network.count_deliveries(SOURCE, "239.0.0.1") == Counter([(2, 1)])


def test_foreign_querier_suppresses_queries_only_on_its_port():
    network = EmulatedNetwork(LINE).start_default_stream((3, 1))
    network.run_for(10)
    network.send_frame((2, 1), packets.build_query("10.0.0.254"))
    network.delivered.clear()
    network.run_for(130)
    assert {host for host, frame in network.delivered if packets.get_igmp_query_group(frame)} == set(network.hosts) - {
        (2, 1)
    }


def test_leave_during_disconnection_is_detected_after_reconnect():
    network = EmulatedNetwork(RING).start_default_stream((3, 1), (3, 2))
    network.disconnect_switch(3)
    network.leave_group((3, 2), GROUP)
    network.run_for(5)
    require_one_copy(network, (3, 1))
    network.connect_switch(3)
    network.run_for(9)
    assert network.count_deliveries() == {(3, 1): 1}
