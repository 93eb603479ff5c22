"""Scenarios that have caused failures in other multicast systems.

Related tests: real sockets with TTL 1 in integration/, padded messages in membership/, a line of three switches in
discovery/, and message reordering in forwarding/test_churn.py.
"""

from collections import Counter

import pytest

from emulator import packets
from emulator.network import GROUP, LINE, RING, SOURCE, EmulatedNetwork

pytestmark = pytest.mark.usefixtures("no_warnings")
MEMBER = (3, 1)


def reply_to_queries(network, seconds, report, hosts, ignored_source=None):
    """Run for ``seconds`` while ``hosts`` reply with ``report`` to each query that is not from ``ignored_source``."""
    for _ in range(round(2 * seconds)):
        network.delivered.clear()
        network.run_for(0.5)
        for host, frame in list(network.delivered):
            if host in hosts and packets.get_igmp_query_group(frame) and frame[26:30] != ignored_source:
                network.send_frame(host, report)


def test_ttl_1_datagram_crosses_three_switches_unchanged():
    network = EmulatedNetwork(LINE).start_default_stream(MEMBER)
    network.delivered.clear()
    network.send_frame((1, 1), packets.build_datagram(SOURCE, GROUP))
    network.run_until_idle()
    assert network.delivered == [(MEMBER, packets.build_datagram(SOURCE, GROUP))]


def test_general_query_reaches_each_host_once_and_crosses_no_link():
    network = EmulatedNetwork(RING)
    network.run_for(100)
    network.delivered.clear()
    network.crossings.clear()
    network.run_for(125)
    assert Counter(host for host, frame in network.delivered if packets.get_igmp_query_group(frame)) == Counter(
        network.hosts
    )
    assert network.crossings == []


def test_v2_reports_are_not_forwarded_so_memberships_do_not_expire():
    network, members = (
        EmulatedNetwork(LINE, query_interval=5, query_response_interval=1).start_default_stream(),
        [(3, 1), (3, 2)],
    )
    report = packets.build_older_report(2, GROUP)
    for host in members:
        network.send_frame(host, report)
    network.run_for(1)
    assert report not in [frame for _, frame in network.delivered]
    reply_to_queries(network, 40, report, members)
    assert network.count_deliveries() == Counter(members)


def test_to_ex_joins_and_to_in_leaves():
    network = EmulatedNetwork(LINE).start_default_stream()
    for record_type, expected in ((packets.TO_EX, {MEMBER: 1}), (packets.TO_IN, {})):
        network.send_frame(MEMBER, packets.build_v3_report((record_type, GROUP)))
        network.run_for(2.1)
        assert network.count_deliveries() == expected


def test_v1_report_to_group_address_joins_and_creates_no_stream():
    network = EmulatedNetwork(LINE).start_default_stream()
    network.send_frame(MEMBER, packets.build_older_report(1, GROUP))
    network.run_for(1)
    assert (network.count_deliveries(), len(network.controller.streams.all)) == ({MEMBER: 1}, 1)


def test_to_ex_in_ssm_range_does_not_affect_source_specific_member():
    network, group = EmulatedNetwork(LINE), "232.1.1.1"
    network.start_stream((1, 1), group=group)
    network.start_stream((1, 2), "10.0.0.2", group)
    network.join_group(MEMBER, group, SOURCE)
    network.send_frame(MEMBER, packets.build_v3_report((packets.TO_EX, group)))
    network.run_for(5)
    assert (network.count_deliveries(group=group), network.count_deliveries("10.0.0.2", group)) == ({MEMBER: 1}, {})


def test_leave_does_not_affect_other_member_on_same_port():
    network = EmulatedNetwork(LINE).start_default_stream(MEMBER)
    changes = network.count_rule_changes()
    network.send_frame(MEMBER, packets.build_leave(GROUP))
    network.run_for(5)
    assert (network.count_deliveries(), network.count_rule_changes()) == ({MEMBER: 1}, changes)


@pytest.mark.parametrize("querier", ["0.0.0.0", "10.0.0.254"])
def test_host_that_ignores_zero_source_queries_keeps_its_stream(querier):
    network = EmulatedNetwork(
        LINE, querier_address=querier, query_interval=5, query_response_interval=1
    ).start_default_stream()
    network.send_frame(MEMBER, packets.build_older_report(2, GROUP))
    reply_to_queries(network, 20, packets.build_older_report(2, GROUP), [MEMBER], ignored_source=bytes(4))
    assert network.count_deliveries() == {MEMBER: 1}


def test_unreported_mdns_reaches_every_host_once():
    network, frame = EmulatedNetwork(RING), packets.build_datagram(SOURCE, "224.0.0.251")
    network.send_frame((1, 1), frame)
    network.run_for(1)
    assert Counter(host for host, received in network.delivered if received == frame) == Counter(network.hosts[1:])


@pytest.mark.parametrize("table_state", ["stale", "empty"])
def test_reconnected_switch_is_reconciled(table_state, caplog):
    network = EmulatedNetwork(LINE).start_default_stream((2, 1), (2, 2), MEMBER)
    assert network.switches[2].stream_groups
    network.disconnect_switch(2)
    for host in ((2, 1), (2, 2), MEMBER):
        network.joined[host].clear()
    if table_state == "empty":
        network.switches[2].clear_tables()
    else:
        network.switches[2].groups[0x0B57FFFF] = next(iter(network.switches[2].stream_groups.values()))
    network.connect_switch(2)
    network.join_group(MEMBER, GROUP)
    network.run_for(270)
    network.check_invariants()
    assert not network.switches[2].stream_groups
    caplog.clear()
