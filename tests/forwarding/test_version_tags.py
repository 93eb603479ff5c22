"""Reroutes on the HP switch model. Switch 1 sends to 3 and 4, and the ring has a chord from 2 to 5."""

import pytest

from emulator.failover_switch import FailoverSwitch
from emulator.hp_switch import Fake5406
from emulator.wire import ETH_SRC, SET_SOURCE
from obsta_app.forwarding.versions import RETRY_DELAY_SECONDS
from obsta_app.switches.rules import FlowType
from tests.support.version_tags import EXPECTED_COPIES, TagRejectingSwitch, build_ring, trigger_reroute


def get_versioned_switches(network):
    entries = ((dpid, flow) for dpid, switch in network.switches.items() for flow in switch.flows.values())
    return {
        dpid
        for dpid, flow in entries
        if flow.cookie & 0xFF == FlowType.TREE and ETH_SRC in [field[0] for field in flow.match]
    }


def require_one_copy(network):
    def check_copies(_):
        assert network.count_deliveries() == EXPECTED_COPIES

    network.on_rule_changed = check_copies


def test_only_changed_switches_get_temporary_versioned_entry(no_warnings):
    require_one_copy(network := build_ring())
    trigger_reroute(network)
    assert (network.get_used_links(), get_versioned_switches(network)) == (
        {*map(frozenset, [(1, 2), (2, 3), (2, 5), (4, 5)])},
        {2, 3},
    )
    network.run_for(4)
    assert (get_versioned_switches(network), network.count_stream_rules()) == (set(), 5)
    network.check_invariants()


def test_hop_mode_uses_no_version_tags():
    trigger_reroute(network := build_ring(forwarding="hop"))
    actions = [
        action_type
        for switch in network.switches.values()
        for flow in switch.flows.values()
        for action_type, _ in flow.actions
    ]
    assert (network.get_stream().statistics.reroutes, get_versioned_switches(network), SET_SOURCE in actions) == (
        1,
        set(),
        False,
    )


@pytest.mark.parametrize("seed", range(8))
def test_restart_during_reroute_loses_no_datagram(seed):
    require_one_copy(network := build_ring(seed=seed, query_response_interval=1))
    network.set_weight(3, 4, 9)
    network.run_random_steps(4 * seed)
    intended = network.controller.intended
    network.restart_controller()
    network.controller.apply_config(intended, network.now)
    network.run_for(12)
    assert (frozenset((4, 5)) in network.get_used_links(), get_versioned_switches(network)) == (True, set())
    network.check_invariants()


def test_bypass_carries_rerouted_stream():
    trigger_reroute(network := build_ring(FailoverSwitch, {6: Fake5406}), 4)
    network.stalled.update(network.switches)
    network.set_cable(network.find_cable(2, 3)[0], up=False)
    assert network.count_deliveries() == EXPECTED_COPIES


@pytest.mark.parametrize(("dpid", "rejected_operation"), [(2, "matching"), (1, "writing")])
def test_rejected_version_tag_falls_back_to_in_place_reroute_and_is_retried(dpid, rejected_operation, monkeypatch):
    monkeypatch.setattr("obsta_app.forwarding.versions.RETRY_DELAY_SECONDS", RETRY_DELAY_SECONDS / 100)
    network = build_ring(switch_types={dpid: TagRejectingSwitch})
    network.switches[dpid].rejected_operation = rejected_operation
    trigger_reroute(network, 3)
    assert (
        frozenset((4, 5)) in network.get_used_links(),
        network.count_deliveries(),
        get_versioned_switches(network),
    ) == (True, EXPECTED_COPIES, set())
    assert [resource.switch for resource in network.get_finding_resources("version_tags_refused")] == [dpid]
    network.switches[dpid].rejected_operation = None
    network.run_for(12)
    require_one_copy(network)
    network.set_weight(4, 5, 20)
    network.run_for(4)
    assert (frozenset((3, 4)) in network.get_used_links(), network.get_finding_resources("version_tags_refused")) == (
        True,
        [],
    )
    network.check_invariants()


def test_full_table_does_not_block_reroute():
    network = build_ring()
    network.switches[2].max_flows = len(network.switches[2].flows)
    trigger_reroute(network, 3)
    assert (frozenset((4, 5)) in network.get_used_links(), network.count_deliveries()) == (True, EXPECTED_COPIES)
