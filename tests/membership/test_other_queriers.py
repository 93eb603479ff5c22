"""Interoperability with emulated routers and snooping switches. tests/kernel uses real ones."""

from collections import Counter
from ipaddress import ip_address, ip_network

import pytest

from emulator import packets
from emulator.failover_switch import FailoverSwitch
from emulator.network import GROUP, LINE, SOURCE, EmulatedNetwork
from emulator.packets import ALLOW, IS_EX, TO_EX
from obsta_app.addressing.addresses import Domain, StaticEntry, SwitchPort
from tests.support.rest import RestClient

ROUTER, SECOND_PORT, MEMBER = (1, 1), (2, 2), (3, 1)
V3_QUERY_FIELDS = b"\2\x7d\0\0"
MAC_A, MAC_B = b"\6\0\0\0\0\x0a", b"\6\0\0\0\0\x0b"


def create_network(**options):
    return EmulatedNetwork(LINE, dict.fromkeys((1, 2, 3), FailoverSwitch), **options)


def collect_accepted_records(network, seconds, subnet="10.0.0.0/24", vlan=None, port=ROUTER):
    """Return the records that a router on ``port`` accepts. FRR and igmpproxy drop reports from outside ``subnet``."""
    network.delivered.clear()
    network.run_for(seconds)
    received = (
        packets.strip_vlan_tag(f)
        for egress_port, f in network.delivered
        if egress_port == port and packets.get_vlan(f) == vlan
    )
    return [r for f in received for r in packets.parse_report_records(f) if ip_address(f[26:30]) in ip_network(subnet)]


def count_deliveries(network, host, frame):
    network.delivered.clear()
    network.send_frame(host, frame)
    network.run_for(0.05)
    return Counter(
        egress_port
        for egress_port, received in network.delivered
        if received[-8:] == frame[-8:] and received[:12] == frame[:12]
    )


def get_other_hosts(network, host):
    return Counter(set(network.hosts) - {host})


def test_reports_come_from_the_routers_subnet_on_every_vlan():
    network = create_network()
    for vlan in (None, 10, 20):
        subnet = f"192.168.{vlan or 0}"
        network.send_frame(ROUTER, packets.add_vlan_tag(packets.build_query(f"{subnet}.1", v3=V3_QUERY_FIELDS), vlan))
        network.send_frame(
            MEMBER, packets.add_vlan_tag(packets.build_v3_report((TO_EX, GROUP), source=f"{subnet}.7"), vlan)
        )
        assert (3, TO_EX, GROUP) in collect_accepted_records(network, 2, f"{subnet}.0/24", vlan)


@pytest.mark.parametrize("router", ["172.16.0.1", "172.16.0.2", "172.16.0.254"])
def test_static_member_is_reported_without_known_host_address(router):
    network = create_network(static_members=(StaticEntry(SwitchPort(*MEMBER), GROUP, None),))
    network.send_frame(ROUTER, packets.build_query(router, v3=V3_QUERY_FIELDS))
    assert {record[2] for record in collect_accepted_records(network, 2, ip_network(f"{router}/30", False))} == {GROUP}


def test_older_non_querier_router_receives_its_igmp_version():
    network = create_network(querier_address="10.0.0.1")
    network.send_frame(ROUTER, packets.build_query("10.0.0.254"))
    network.join_group(MEMBER, GROUP)
    for _ in range(8):
        network.send_frame(ROUTER, packets.build_pim_hello())
        records = collect_accepted_records(network, 90)
    assert set(records + collect_accepted_records(network, 10) + collect_accepted_records(network, 1)) <= {
        (2, IS_EX, GROUP)
    }
    network.join_group(SECOND_PORT, "239.2.2.2")
    assert (2, IS_EX, "239.2.2.2") in collect_accepted_records(network, 1)


def test_stream_is_forwarded_between_pim_routers():
    network = create_network()
    for router, address in ((ROUTER, "10.0.0.251"), (SECOND_PORT, "10.0.0.252")):
        network.send_frame(router, packets.build_pim_hello(address))
    network.start_stream(ROUTER, "172.16.0.9", "232.1.1.1")
    network.run_for(1)
    assert network.count_deliveries("172.16.0.9", "232.1.1.1") == {SECOND_PORT: 1}


@pytest.mark.parametrize("address", ["0.0.0.0", "10.0.0.2"])
def test_receiver_behind_second_querier_is_reported_and_served(address):
    network = create_network()
    network.join_group(MEMBER, GROUP)
    network.start_stream(ROUTER)
    for _ in range(5):
        network.send_frame(ROUTER, packets.build_query("10.0.0.254", v3=V3_QUERY_FIELDS))
        network.send_frame(MEMBER, packets.build_query(address, v3=V3_QUERY_FIELDS))
        assert (3, IS_EX, GROUP) in collect_accepted_records(network, 125)
        assert network.count_deliveries() == {MEMBER: 1}


def test_new_snooping_querier_receives_advertisement_and_reports():
    network = create_network()
    network.join_group(SECOND_PORT, GROUP)
    network.run_for(40)
    network.delivered.clear()
    network.send_frame(MEMBER, packets.build_query("0.0.0.0", v3=V3_QUERY_FIELDS))
    network.run_for(0.2)
    received = [frame for egress_port, frame in network.delivered if egress_port == MEMBER]
    assert any(
        packets.extract_membership_message(frame)[0][0] == 0x30
        for frame in received
        if packets.extract_membership_message(frame)[0]
    )
    assert GROUP in {record[2] for frame in received for record in packets.parse_report_records(frame)}
    assert not network.controller.memberships.get_router_ports(Domain(None, False))


def test_solicited_node_groups_are_reported_to_mld_querier():
    network = create_network()
    network.send_frame(MEMBER, packets.build_v3_report((TO_EX, "ff02::1:ff00:7")))
    network.run_for(1)
    network.delivered.clear()
    network.send_frame(ROUTER, packets.build_mld_v1(130, "::"))
    network.run_for(2)
    assert (2, IS_EX, "ff02::1:ff00:7") in [
        r for egress_port, f in network.delivered if egress_port == ROUTER for r in packets.parse_report_records(f)
    ]


def test_an_advertisement_makes_a_router_port_until_its_termination():
    network = create_network()
    for body, expected in ((b"\x30\x14\0\0\0\x7d\0\2", {ROUTER}), (b"\x32\0\0\0", set())):
        network.send_frame(ROUTER, packets.build_igmp("10.0.0.254", "224.0.0.106", body))
        network.run_for(1)
        assert set(network.controller.memberships.get_router_ports(Domain(None, False))) == expected


@pytest.mark.parametrize(("message_type", "group"), [(0x13, "224.0.0.4"), (0x1F, "224.0.0.2"), (0x1E, "224.0.1.32")])
def test_dvmrp_and_mtrace_are_flooded(message_type, group):
    network = create_network()
    frame = packets.build_igmp("10.0.0.254", group, bytes([message_type, 1, 0, 0]) + b"neighbor")
    assert count_deliveries(network, ROUTER, frame) == get_other_hosts(network, ROUTER)


def test_an_mld_query_that_may_have_been_routed_is_dropped():
    network, query = create_network(), packets.build_mld_v1(130, "::")
    for frame, expected in ((query[:21] + b"\x40" + query[22:], set()), (query, {ROUTER})):
        network.send_frame(ROUTER, frame)
        network.run_for(1)
        assert set(network.controller.memberships.get_router_ports(Domain(None, True))) == expected


def test_two_changes_within_a_second_are_both_repeated():
    network, group = create_network(), "232.1.1.1"
    network.send_frame(ROUTER, packets.build_query("10.0.0.254", v3=V3_QUERY_FIELDS))
    network.run_for(3)
    network.join_group(MEMBER, group, "10.1.1.1")
    records = collect_accepted_records(network, 0.3)
    network.join_group(SECOND_PORT, group, "10.2.2.2")
    records += collect_accepted_records(network, 3)
    allow_counts = Counter(
        source for _, record_type, _, *sources in records for source in sources if record_type == ALLOW
    )
    assert allow_counts["10.1.1.1"] >= 2 and allow_counts["10.2.2.2"] >= 2


def test_why_mentions_report_sent_to_router(tmp_path):
    network = create_network()
    network.send_frame(ROUTER, packets.build_query("10.0.0.254", v3=V3_QUERY_FIELDS))
    network.join_group(MEMBER, GROUP)
    network.run_for(2)
    (finding,) = RestClient(network, tmp_path / "state")(f"GET /v1/why/3/1/{GROUP}")["findings"]
    assert finding["reason"] == "no_sender" and "the router at" in finding["detail"]


def test_priority_tagged_frames_are_treated_as_untagged(tmp_path):
    network = create_network(static_senders=(StaticEntry(SwitchPort(*ROUTER), GROUP, SOURCE),)).start_default_stream(
        MEMBER
    )
    for number, (host, destination, mac) in enumerate(((ROUTER, MAC_B, MAC_A), (MEMBER, MAC_A, MAC_B)) * 2):
        received = count_deliveries(
            network,
            host,
            packets.add_vlan_tag(packets.build_ethernet(destination, mac, 0x88B5, b"number %d" % number), 0),
        )
    assert received == {ROUTER: 1}
    datagram = packets.add_vlan_tag(packets.build_datagram(SOURCE, GROUP, 9), 0)
    assert (count_deliveries(network, SECOND_PORT, datagram), count_deliveries(network, ROUTER, datagram)) == (
        {},
        {MEMBER: 1},
    )
    assert len(network.controller.streams.all) == 1


@pytest.mark.parametrize("destination", [bytes.fromhex("011b19000000"), MAC_B], ids=["PTP", "a silent host"])
def test_switches_flood_unmatched_frames(destination):
    network = create_network()
    for number in range(3000):
        network.send_frame(ROUTER, packets.build_ethernet(destination, MAC_A, 0x88F7, b"%d" % number))
        if number % 100 == 99:
            network.run_for(0.001)
    network.run_for(0.05)
    assert Counter(
        egress_port for egress_port, frame in network.delivered if frame[:6] == destination
    ) == dict.fromkeys(get_other_hosts(network, ROUTER), 3000)
    assert not network.get_finding_resources("port_throttled")
    for dpid in network.switches:
        network.disconnect_switch(dpid)
    assert count_deliveries(network, ROUTER, packets.build_ethernet(destination, MAC_A, 0x88F7)) == get_other_hosts(
        network, ROUTER
    )


def test_link_local_multicast_under_a_provider_tag_and_in_fragments_arrives_once():
    network, datagram_frame = create_network(), packets.build_datagram("10.0.0.1", "224.0.0.251", 1)
    first_fragment, last_fragment = (bytes([58, 0, 0, offset, 0, 0, 0, 7]) for offset in (1, 16))
    for frame in (
        datagram_frame[:12] + b"\x88\xa8\0\x64" + datagram_frame[12:],
        packets.build_ipv6("fe80::1", "ff02::1", 44, first_fragment + b"\x80\0\0\0\0\0\0\0" + b"an echo "),
        packets.build_ipv6("fe80::1", "ff02::1", 44, last_fragment + b"its rest"),
    ):
        assert count_deliveries(network, ROUTER, frame) == get_other_hosts(network, ROUTER)
