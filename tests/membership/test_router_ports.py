"""The fabric acts as a single host towards a multicast router."""

from collections import Counter
from ipaddress import ip_address

import pytest

from emulator import packets
from emulator.network import GROUP, LINE, SOURCE, EmulatedNetwork
from emulator.packets import ALLOW, BLOCK, IS_EX, IS_IN, TO_EX, TO_IN
from obsta_app.addressing.addresses import Domain, StaticEntry, SwitchPort
from obsta_app.config.values import RouterPort

pytestmark = pytest.mark.usefixtures("no_warnings")
ROUTER, SECOND_PORT, MEMBER = (1, 1), (2, 2), (3, 1)
V3_QUERY = packets.build_query("10.0.0.254", v3=b"\2\x7d\0\0")


def collect_reports(network, seconds=0.1, port=ROUTER):
    network.delivered.clear()
    network.run_for(seconds)
    return [
        record
        for egress_port, frame in network.delivered
        if egress_port == port
        for record in packets.parse_report_records(frame)
    ]


def get_router_ports(network):
    return set(network.controller.memberships.get_router_ports(Domain(None, False)))


@pytest.mark.parametrize(
    ("query", "group", "join", "present", "leave"),
    [
        (packets.build_query("10.0.0.254", tenths=0), GROUP, (1, IS_EX), (1, IS_EX), None),
        (packets.build_query("10.0.0.254"), GROUP, (2, IS_EX), (2, IS_EX), (2, TO_IN)),
        (V3_QUERY, GROUP, (3, TO_EX), (3, IS_EX), (3, TO_IN)),
        (packets.build_mld_v1(130, "::"), "ff15::1", (2, IS_EX), (2, IS_EX), (2, TO_IN)),
    ],
    ids=["IGMPv1", "IGMPv2", "IGMPv3", "MLDv1"],
)
def test_first_join_and_last_leave_are_reported_in_querier_version(query, group, join, present, leave):
    network = EmulatedNetwork(LINE, fast_leave=True)
    network.send_frame(ROUTER, query)
    network.run_for(3)
    network.join_group(MEMBER, group)
    assert collect_reports(network) == [(*join, group)]
    network.run_for(2)
    network.join_group(SECOND_PORT, group)
    network.leave_group(MEMBER, group)
    assert collect_reports(network, 2) == []
    network.send_frame(ROUTER, query)
    assert collect_reports(network) == [(*present, group)]
    network.leave_group(SECOND_PORT, group)
    assert collect_reports(network) == ([(*leave, group)] if leave else [])
    assert not [frame for end, frame in network.delivered if end != ROUTER and packets.parse_report_records(frame)]


def test_source_filters_are_merged():
    network, group = EmulatedNetwork(LINE, fast_leave=True), "232.1.1.1"
    network.join_group(MEMBER, group, "10.1.1.1")
    network.send_frame(ROUTER, V3_QUERY)
    assert (3, IS_IN, group, "10.1.1.1") in collect_reports(network, 3)
    network.join_group(SECOND_PORT, group, "10.1.1.1", "10.2.2.2")
    assert set(collect_reports(network, 2)) == {(3, ALLOW, group, "10.2.2.2")}
    network.leave_group(SECOND_PORT, group)
    assert set(collect_reports(network, 2)) == {(3, BLOCK, group, "10.2.2.2")}


@pytest.mark.parametrize("send_to_routers", [True, False])
def test_router_port_receives_local_streams_until_expiry(send_to_routers):
    network = EmulatedNetwork(LINE, send_to_routers=send_to_routers)
    network.start_stream(MEMBER)
    network.send_frame(ROUTER, packets.build_pim_hello(hold_time=5))
    network.run_for(4)
    assert network.count_deliveries() == Counter([ROUTER] * send_to_routers)
    network.run_for(2)
    assert (get_router_ports(network), network.count_deliveries()) == (set(), {})


def test_configured_router_port_persists_with_learning_disabled():
    network = EmulatedNetwork(LINE, router_ports=(RouterPort(SwitchPort(*ROUTER), None),), learn_router_ports=False)
    network.send_frame(SECOND_PORT, packets.build_pim_hello())
    network.send_frame(ROUTER, packets.build_pim_hello(hold_time=0))
    network.run_for(1)
    assert get_router_ports(network) == {ROUTER}


def test_redundant_routers_cause_no_duplicates_and_fail_over():
    network = EmulatedNetwork(LINE)
    for router in (ROUTER, SECOND_PORT):
        network.send_frame(router, packets.build_pim_hello(f"10.0.0.25{router[0]}"))
    network.start_default_stream(MEMBER).delivered.clear()
    for router in (ROUTER, SECOND_PORT, ROUTER, SECOND_PORT):
        network.send_frame(router, datagram := packets.build_datagram(SOURCE, GROUP, 7))
        network.run_until_idle()
    assert Counter(end for end, frame in network.delivered if frame == datagram) == {MEMBER: 2, SECOND_PORT: 2}
    network.start_stream(SECOND_PORT)
    network.run_for(2)
    assert network.count_deliveries() == {MEMBER: 1, ROUTER: 1}


def test_a_router_port_carries_thousands_of_streams():
    network = EmulatedNetwork(LINE, max_senders_per_port=10, igmp_rate=10**5, packet_in_rate=10**5, link_capacity=10**4)
    groups = [str(ip_address("239.1.0.0") + index) for index in range(2000)]
    for group in groups:
        network.join_group(MEMBER, group)
    network.send_frame(ROUTER, V3_QUERY)
    assert {record[2] for record in collect_reports(network, 2)} == set(groups)
    for group in groups:
        network.send_frame(ROUTER, packets.build_datagram(SOURCE, group))
    network.run_for(1)
    assert all(network.count_copies(ROUTER, packets.build_datagram(SOURCE, group)) == {MEMBER: 1} for group in groups)


@pytest.mark.parametrize("vlan", [None, 10])
@pytest.mark.parametrize(("query", "join"), [(packets.build_query("10.0.0.254"), (2, IS_EX)), (V3_QUERY, (3, TO_EX))])
def test_router_port_keeps_version_across_restart_and_expires(query, join, vlan):
    network = EmulatedNetwork(LINE)
    network.send_frame(ROUTER, packets.add_vlan_tag(query, vlan))
    for as_standby in (False, True):
        network.run_for(20)
        network.restart_controller(as_standby=as_standby)
    network.run_for(2)
    network.join_group(MEMBER, GROUP, vlan=vlan)
    assert collect_reports(network) == [(*join, GROUP)]
    network.run_for(260)
    assert not network.controller.memberships.get_router_ports(Domain(vlan, False))
    network.check_invariants()


def test_any_source_static_member_does_not_mask_requested_sources():
    network = EmulatedNetwork(LINE, static_members=(StaticEntry(SwitchPort(*SECOND_PORT), "232.1.1.1", None),))
    network.send_frame(ROUTER, V3_QUERY)
    network.join_group(MEMBER, "232.1.1.1", SOURCE)
    network.run_for(3)
    network.send_frame(ROUTER, V3_QUERY)
    assert collect_reports(network) == [(3, IS_IN, "232.1.1.1", SOURCE)]


def test_router_port_persists_until_last_neighbor_leaves():
    network = EmulatedNetwork(LINE)
    for address, hold_time in (("10.0.0.253", 105), ("10.0.0.254", 105), ("10.0.0.253", 0), ("10.0.0.254", 0)):
        network.send_frame(ROUTER, packets.build_pim_hello(address, hold_time))
        network.run_for(1)
        assert get_router_ports(network) == (set() if (address, hold_time) == ("10.0.0.254", 0) else {ROUTER})


@pytest.mark.parametrize(("source", "group"), [(SOURCE, GROUP), ("fd00::1", "ff15::1")])
@pytest.mark.parametrize("second_wins", [True, False])
def test_assert_winner_becomes_sender_immediately(source, group, second_wins):
    network = EmulatedNetwork(LINE)
    addresses = (
        {ROUTER: "fe80::1", SECOND_PORT: "fe80::2"}
        if ":" in group
        else {ROUTER: "10.0.0.251", SECOND_PORT: "10.0.0.252"}
    )
    for port, address in addresses.items():
        network.send_frame(
            port, packets.replace_source_mac(packets.build_pim_hello(address), bytes([6, 0, 0, 0, *port]))
        )
    network.start_stream(ROUTER, source, group)
    network.join_group(MEMBER, group)
    network.run_for(1)
    network.send_frame(SECOND_PORT, datagram := packets.build_datagram(source, group))
    network.send_frame(SECOND_PORT, packets.build_pim_assert(addresses[SECOND_PORT], source, group))
    if not second_wins:
        network.send_frame(ROUTER, packets.build_pim_assert(addresses[ROUTER], source, group, metric=19))
    network.run_for(0.1)
    assert [network.count_copies(port, datagram)[MEMBER] for port in (ROUTER, SECOND_PORT)] == [
        not second_wins,
        second_wins,
    ]


def test_assert_does_not_displace_host_sender():
    network = EmulatedNetwork(LINE).start_default_stream(MEMBER)
    for frame in (packets.build_pim_hello(), packets.build_pim_assert("10.0.0.254", SOURCE, GROUP)):
        network.send_frame(SECOND_PORT, frame)
    network.run_for(0.2)
    assert network.get_stream().sender == ROUTER


@pytest.mark.parametrize(
    ("solicitation", "message_type"),
    [
        (packets.build_igmp("0.0.0.0", "224.0.0.2", b"\x31\0\0\0"), 0x30),
        (packets.build_mld("ff02::2", b"\x98\0\0\0"), 151),
    ],
    ids=["IPv4", "IPv6"],
)
def test_a_solicitation_is_answered_by_an_advertisement_with_the_queriers_values(solicitation, message_type):
    network = EmulatedNetwork(LINE, query_interval=60, robustness=3)
    network.delivered.clear()
    network.send_frame(SECOND_PORT, solicitation)
    network.run_until_idle()
    advertisements = [
        packets.extract_membership_message(frame)[0]
        for end, frame in network.delivered
        if end == SECOND_PORT and not packets.is_probe(frame)
    ]
    assert [(body[0], body[1], body[4:8]) for body in advertisements] == [(message_type, 60, b"\0\x3c\0\3")]


def test_transient_link_local_groups_are_reported_to_mld_querier():
    network = EmulatedNetwork(LINE)
    network.send_frame(ROUTER, packets.build_mld_v1(130, "::"))
    network.join_group(MEMBER, "ff12::1234")
    assert (2, IS_EX, "ff12::1234") in collect_reports(network)
