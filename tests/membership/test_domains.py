"""Each VLAN is a separate membership domain, and IPv6 behaves like IPv4."""

import pytest

from emulator import packets
from emulator.failover_switch import FailoverSwitch
from emulator.network import GROUP, LINE, RING, SOURCE, EmulatedNetwork
from tests.support.rest import RestClient

pytestmark = pytest.mark.usefixtures("no_warnings")
SOURCE6, GROUP6 = "fd00::1", "ff15::1"


@pytest.mark.parametrize(("source", "group"), [(SOURCE, GROUP), (SOURCE6, GROUP6)])
def test_same_group_is_isolated_between_vlans(source, group):
    network = EmulatedNetwork(LINE, query_interval=4, query_response_interval=1)
    for vlan, sender, members in ((10, (1, 1), [(2, 1), (3, 1)]), (20, (1, 2), [(2, 2), (3, 1)])):
        network.start_stream(sender, source, group, vlan)
        for member in members:
            network.join_group(member, group, vlan=vlan)
    network.run_for(1)
    assert network.count_deliveries(source, group, 20) == {(2, 2): 1, (3, 1): 1}
    network.leave_group((3, 1), group, vlan=20)
    network.run_for(20)
    assert [network.count_deliveries(source, group, vlan) for vlan in (10, 20)] == [{(2, 1): 1, (3, 1): 1}, {(2, 2): 1}]
    assert network.count_copies((1, 1), packets.build_datagram(source, group)) == {}
    network.restart_controller()
    network.run_for(20)
    network.check_invariants()


def test_lost_vlan_report_is_recovered_by_query():
    network = EmulatedNetwork(LINE, query_interval=4, query_response_interval=1)
    network.start_stream((1, 1), vlan=10)
    network.run_for(1)
    network.joined[3, 1][GROUP, 10] = ()
    network.run_for(4)
    assert network.count_deliveries(vlan=10) == {(3, 1): 1}


def test_same_mac_is_learned_per_vlan():
    network, mac, other = EmulatedNetwork(LINE), b"\6\0\0\0\0\1", b"\6\0\0\0\0\2"
    for vlan, host in ((10, (1, 1)), (20, (2, 1))):
        network.send_frame(host, packets.add_vlan_tag(packets.build_ethernet(packets.BROADCAST, mac), vlan))
        network.send_frame((3, 1), packets.add_vlan_tag(packets.build_ethernet(mac, other), vlan))
        network.run_for(0.1)
    deliveries = [
        network.count_copies((3, 1), packets.add_vlan_tag(packets.build_ethernet(mac, other), vlan))
        for vlan in (10, 20)
    ]
    assert deliveries == [{(1, 1): 1}, {(2, 1): 1}]


def test_vlans_per_port_are_limited():
    network = EmulatedNetwork(LINE, max_vlans_per_port=2)
    for vlan in (1, 2, 3):
        network.join_group((1, 1), GROUP, vlan=vlan)
    network.run_until_idle()
    assert [bool(network.controller.memberships.get_membership((1, 1), GROUP, vlan)) for vlan in (1, 2, 3)] == [1, 1, 0]
    assert network.get_metric("igmp_drops_total", reason="max_vlans_per_port") >= 1


def test_the_ssm_range_of_ipv6_needs_a_source():
    network, group = EmulatedNetwork(LINE), "ff35::8000:1"
    for source, host in ((SOURCE6, (1, 1)), ("fd00::2", (1, 2))):
        network.start_stream(host, source, group)
    network.join_group((2, 1), group)
    network.join_group((3, 1), group, SOURCE6)
    network.run_for(1)
    assert [network.count_deliveries(source, group) for source in (SOURCE6, "fd00::2")] == [{(3, 1): 1}, {}]


def test_an_ipv6_stream_takes_the_bypass_without_the_controller():
    network = EmulatedNetwork(RING, dict.fromkeys(range(1, 7), FailoverSwitch))
    network.start_stream((1, 1), SOURCE6, GROUP6, 10)
    network.join_group((3, 1), GROUP6, vlan=10)
    network.run_for(2)
    network.set_cable(network.find_cable(1, 2)[0], False)
    assert network.count_deliveries(SOURCE6, GROUP6, 10) == {(3, 1): 1}


def test_rest_shows_and_accepts_vlans_and_ipv6(tmp_path):
    network = EmulatedNetwork(LINE)
    rest = RestClient(network, tmp_path / "state.json")
    for vlan in (10, 20):
        network.start_stream((1, 1), SOURCE6, GROUP6, vlan)
    rest("PUT /v1/members/3/1/FF15:0::1?vlan=20")
    network.run_for(2)
    assert [(tree["vlan"], len(tree["members"])) for tree in rest(f"GET /v1/trees/{GROUP6}")["trees"]] == [
        (10, 0),
        (20, 1),
    ]
    assert [rest(f"GET /v1/why/3/1/{GROUP6}?vlan={vlan}")["receiving"] for vlan in (10, 20)] == [False, True]
    assert "other address family" in rest(f"PUT /v1/members/3/1/{GROUP6}?source={SOURCE}", 409)["error"]
    restarted = RestClient(EmulatedNetwork(LINE), rest.state_file)
    assert [(item["group"], item["vlan"]) for item in restarted("GET /v1/memberships")["memberships"]] == [(GROUP6, 20)]
