"""Switches whose replies are late, missing or nonstandard."""

import struct

import pytest

from emulator import packets
from emulator.fake_switch import FakeSwitch
from emulator.hp_switch import Fake5406, Fake5406R
from emulator.network import GROUP, LINE, RING, SOURCE, EmulatedNetwork
from emulator.wire import ERROR, MULTIPART, PACKET_OUT, OpenFlowError
from obsta_app.config import SwitchConfig
from obsta_app.discovery.model import Role
from tests.support.nonconforming_switch import InterceptingSwitch, reject_request
from tests.support.rest import RestClient

MEMBER = (3, 1)


@pytest.fixture
def get_problem_text(tmp_path):
    return lambda network: " ".join(RestClient(network, tmp_path / "state.json").get_problems())


def test_experimenter_error_is_handled_as_rejection():
    network = EmulatedNetwork(RING, {2: InterceptingSwitch})
    switch = network.switches[2]

    def reject_flow_add(message_type, xid, body):
        if message_type == 14 and body[17] == 0:
            switch.send_message(ERROR, struct.pack("!HHI", 0xFFFF, 7, 0x2481) + bytes(64), xid)
            return True
        return False

    switch.intercept_message = reject_flow_add
    network.start_default_stream(MEMBER).run_for(1)
    assert network.count_deliveries() == {MEMBER: 1}
    assert frozenset((1, 2)) not in network.get_used_links()
    assert network.get_metric("exceptions_total") == 0


def test_slow_counters_do_not_expire_active_sender():
    network = EmulatedNetwork(LINE, dict.fromkeys((1, 2, 3), Fake5406), sender_timeout=5).start_default_stream(MEMBER)
    stream = network.get_stream()
    for _ in range(9):
        network.send_frame((2, 1), packets.build_datagram(SOURCE, GROUP))
        network.run_for(7)
        assert (network.get_stream(), stream.sender, network.count_deliveries()) == (stream, (1, 1), {MEMBER: 1})
    network.start_stream((2, 1))
    network.run_for(70)
    assert network.count_deliveries() == {MEMBER: 1}


@pytest.mark.parametrize("reports_tables", [True, False])
def test_custom_pipeline_uses_reported_or_configured_table(reports_tables):
    switch_type = Fake5406R if reports_tables else type("NoTableFeaturesSwitch", (Fake5406R,), {"tables": ()})
    network = EmulatedNetwork(
        LINE, {2: switch_type}, switches={} if reports_tables else {2: SwitchConfig(table=3)}
    ).start_default_stream(MEMBER)
    assert (network.controller.switches.tables[2].profile.table, network.count_deliveries()) == (3, {MEMBER: 1})
    network.check_invariants()


def test_custom_pipeline_that_rejects_goto_table_is_reported():
    class GotoRejectingSwitch(Fake5406R):
        """A switch that rejects every goto-table instruction."""

        def check_flow(self, flow):
            if flow.next_table:
                raise OpenFlowError((3, 1))

    network = EmulatedNetwork(LINE, {2: GotoRejectingSwitch})
    assert [resource.switch for resource in network.get_finding_resources("rules_refused")] == [2]


@pytest.mark.parametrize(
    ("interceptor", "expected_text"),
    [
        (lambda kind, _, body: kind == MULTIPART and body[1] in (1, 7) and reject_request(1, 2), "rejects table dumps"),
        (lambda kind, *_: kind == PACKET_OUT and reject_request(1, 5), "rejects packet-outs"),
    ],
    ids=["reads", "packet-outs"],
)
def test_rejected_requests_are_reported_without_disrupting_streams(
    interceptor, expected_text, get_problem_text, caplog
):
    network = EmulatedNetwork(
        LINE, {3: InterceptingSwitch}, audit_interval=2, query_interval=3, query_response_interval=1
    ).start_default_stream(MEMBER)
    network.switches[3].intercept_message = interceptor
    for _ in range(100):
        network.run_for(0.2)
        assert network.count_deliveries() == {MEMBER: 1}
    assert expected_text in get_problem_text(network)
    assert caplog.text.count(expected_text) == 1
    del network.switches[3].intercept_message
    network.run_for(15)
    assert get_problem_text(network) == ""
    network.check_invariants()


def test_unanswered_handshake_request_is_reported(get_problem_text):
    class UnresponsiveSwitch(InterceptingSwitch):
        """A switch that ignores the meter features request."""

        def intercept_message(self, message_type, _, body):
            return message_type == MULTIPART and body[1] == 11

    network = EmulatedNetwork(LINE, {2: UnresponsiveSwitch})
    network.controller.handle_message(2, network.sessions[2].expire_handshake(), network.now)
    network.run_for(2)
    assert network.start_default_stream(MEMBER).count_deliveries() == {MEMBER: 1}
    assert "did not answer the request for its meter" in get_problem_text(network)


def test_port_up_during_handshake_is_applied():
    network = EmulatedNetwork(LINE, {3: InterceptingSwitch})
    switch = network.switches[3]
    switch.set_port(1, False)

    def enable_port_after_reply(message_type, xid, body):
        if message_type == MULTIPART and body[1] == 13:
            FakeSwitch._handle_message(switch, message_type, xid, body)
            switch.set_port(1, True)
            return True
        return False

    switch.intercept_message = enable_port_after_reply
    network.connect_switch(3)
    network.run_for(2)
    assert network.controller.fabric.get_role(MEMBER) is Role.EDGE


def test_1365_members_on_one_switch_are_served():
    network = EmulatedNetwork([(1, 2)], host_ports=range(1, 1366))
    members = [(2, port) for port in range(1, 1366)]
    assert network.start_default_stream(*members).count_deliveries() == dict.fromkeys(members, 1)
    assert network.get_metric("exceptions_total") == 0


def test_report_with_service_tag_is_dropped_and_not_flooded():
    network, report = EmulatedNetwork(LINE), packets.build_older_report(2, GROUP)
    network.delivered.clear()
    network.send_frame(MEMBER, report[:12] + b"\x88\xa8\0\x0a" + report[12:])
    network.run_until_idle()
    assert (network.delivered, network.get_metric("packet_drops_total", reason="unsupported_tag")) == ([], 1)


@pytest.mark.parametrize(
    ("switch_type", "expected_advice"),
    [(FakeSwitch, {"fast_failover = false"}), (Fake5406, {"labels = false", "meters = false", "keep unicast = true"})],
)
def test_capability_test_gives_advice_and_removes_its_rules(switch_type, expected_advice, tmp_path):
    network = EmulatedNetwork(LINE, {2: switch_type}).start_default_stream(MEMBER)
    rest, switch = RestClient(network, tmp_path / "state.json"), network.switches[2]
    before = set(switch.flows), set(switch.groups), set(switch.meters), network.controller.switches.tables[2].profile
    rest("PUT /v1/checks/2")
    network.run_for(1)
    results = rest("GET /v1/checks/2")["results"]
    assert expected_advice <= {result["advice"] for result in results}
    assert results[0]["works"]
    after = set(switch.flows), set(switch.groups), set(switch.meters), network.controller.switches.tables[2].profile
    assert (after, rest("GET /v1/health")["status"], network.count_deliveries()) == (before, "ok", {MEMBER: 1})
