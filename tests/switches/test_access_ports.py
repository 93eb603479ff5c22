"""Ports that are restricted to configured VLANs, groups or rates."""

from collections import Counter
from ipaddress import ip_address, ip_network
from itertools import product

import pytest

from emulator import packets
from emulator.failover_switch import FailoverSwitch
from emulator.hp_switch import Fake5406
from emulator.network import GROUP, LINE, RING, SOURCE, EmulatedNetwork
from obsta_app.addressing.addresses import SwitchPort
from obsta_app.config import PortConfig
from obsta_app.config.values import ALL_VLANS
from tests.support.rest import RestClient

VLAN_10_PORT, VLAN_10_PEER, VLAN_20_PORT, HYBRID, TRUNK = (1, 1), (3, 1), (2, 1), (3, 2), (1, 2)
PORTS = {
    VLAN_10_PORT: {"native_vlan": 10},
    VLAN_10_PEER: {"native_vlan": 10},
    VLAN_20_PORT: {"native_vlan": 20, "channel_vlan": 10},
    HYBRID: {"native_vlan": 20, "tagged_vlans": frozenset({10})},
    TRUNK: {"tagged_vlans": ALL_VLANS},
    (2, 2): {"tagged_vlans": ALL_VLANS},
}


def build_access_network(links=LINE, ports=PORTS, switch_types=None, **options):
    port_configs = {SwitchPort(*end): PortConfig(**port_options) for end, port_options in ports.items()}
    network = EmulatedNetwork(
        links, {**dict.fromkeys(range(1, 7), FailoverSwitch), **(switch_types or {})}, ports=port_configs, **options
    )
    network.run_for(1)
    return network


def send_and_collect(network, host, frame, vlan=None):
    """Send ``frame`` from ``host`` on ``vlan``. Return the VLAN tag with which it arrives, by port."""
    network.delivered.clear()
    network.send_frame(host, packets.add_vlan_tag(frame, vlan))
    network.run_for(0.05)
    copy_counts = Counter(
        (end, packets.get_vlan(received)) for end, received in network.delivered if received.endswith(frame[12:])
    )
    assert set(copy_counts.values()) <= {1}
    return dict(list(copy_counts))


def get_mac(host):
    return bytes([6, 0, 0, 0, *host])


@pytest.mark.parametrize(
    ("destination_mac", "with_controller"),
    [(get_mac((9, 9)), True), *product([packets.BROADCAST, bytes.fromhex("011b19000000")], [True, False])],
)
def test_floods_are_confined_to_vlan(destination_mac, with_controller):
    network = build_access_network()
    for dpid in () if with_controller else network.switches:
        network.disconnect_switch(dpid)

    def send_flood(host, vlan=None):
        return send_and_collect(
            network, host, packets.build_ethernet(destination_mac, get_mac(host), 0x88F7, b"%f" % network.now), vlan
        )

    assert (
        send_flood(VLAN_10_PORT)
        == send_flood(VLAN_10_PORT, 10)
        == send_flood(VLAN_10_PORT, 0)
        == {VLAN_10_PEER: None, HYBRID: 10, TRUNK: 10, (2, 2): 10}
    )
    assert send_flood(VLAN_20_PORT) == {HYBRID: None, TRUNK: 20, (2, 2): 20}
    assert send_flood(HYBRID, 10) == {VLAN_10_PORT: None, VLAN_10_PEER: None, TRUNK: 10, (2, 2): 10}
    assert (send_flood(TRUNK), send_flood(TRUNK, 30)) == ({(2, 2): None}, {(2, 2): 30})
    assert send_flood(VLAN_10_PORT, 20) == send_flood(VLAN_20_PORT, 10) == send_flood(HYBRID, 30) == {}


@pytest.mark.parametrize(("vlan_limit", "outer", "inner"), [*product((1, 2), (10, 0), (b"\x81\x00", b"\x88\xa8"))])
def test_double_tagged_frame_on_native_vlan_is_dropped_by_switch(vlan_limit, outer, inner):
    network = build_access_network()
    network.switches[VLAN_10_PORT[0]].vlan_limit = vlan_limit
    frame = packets.build_ethernet(packets.BROADCAST, get_mac(VLAN_10_PORT))
    assert network.count_copies(VLAN_10_PORT, packets.add_vlan_tag(frame, outer))
    assert not network.count_copies(
        VLAN_10_PORT, packets.add_vlan_tag(frame[:12] + inner + b"\0\x14" + frame[12:], outer)
    )


def test_native_tagging_preserves_frame_priority():
    network = build_access_network()
    network.send_frame(
        VLAN_10_PORT,
        packets.add_vlan_tag(frame := packets.build_ethernet(packets.BROADCAST, get_mac(VLAN_10_PORT)), 5 << 13),
    )
    network.run_until_idle()
    assert (TRUNK, packets.add_vlan_tag(frame, 5 << 13 | 10)) in network.delivered


def test_unicast_is_confined_to_vlan_with_and_without_controller():
    network = build_access_network()

    def send_unicast(host, destination, vlan=None):
        return send_and_collect(
            network,
            host,
            packets.build_ethernet(get_mac(destination), get_mac(host), 0x88B5, b"%f" % network.now),
            vlan,
        )

    for _ in range(2):
        (
            send_unicast(VLAN_10_PORT, HYBRID),
            send_unicast(HYBRID, VLAN_10_PORT, 10),
            send_unicast(VLAN_20_PORT, VLAN_10_PORT),
        )
    for connected in (True, False):
        assert (send_unicast(VLAN_10_PORT, HYBRID), send_unicast(HYBRID, VLAN_10_PORT, 10)) == (
            {HYBRID: 10},
            {VLAN_10_PORT: None},
        ), connected
        assert VLAN_10_PORT not in send_unicast(VLAN_20_PORT, VLAN_10_PORT) | send_unicast(
            HYBRID, VLAN_10_PORT
        ) | send_unicast(VLAN_20_PORT, VLAN_10_PORT, 10) | send_unicast(TRUNK, VLAN_10_PORT)
        for dpid in network.switches:
            network.disconnect_switch(dpid)


@pytest.mark.parametrize("forwarding", ["branch", "hop"])
def test_stream_is_tagged_per_egress_port(forwarding):
    network = build_access_network(forwarding=forwarding)
    for host, vlan in ((VLAN_10_PEER, None), (VLAN_20_PORT, None), (HYBRID, 10), (TRUNK, 10), ((2, 2), None)):
        network.join_group(host, GROUP, vlan=vlan)
    expected = {VLAN_10_PEER: None, VLAN_20_PORT: None, HYBRID: 10, TRUNK: 10}
    network.run_for(0.1)
    assert send_and_collect(network, VLAN_10_PORT, packets.build_datagram(SOURCE, GROUP, 1)) == expected, (
        "relayed by the controller"
    )
    network.start_stream(VLAN_10_PORT, vlan=10)
    network.run_for(300)
    assert send_and_collect(network, VLAN_10_PORT, packets.build_datagram(SOURCE, GROUP, 2)) == expected
    assert send_and_collect(network, VLAN_20_PORT, packets.build_datagram("10.0.0.2", GROUP), 10) == {}, (
        "channel_vlan is receive-only"
    )
    network.check_invariants()


def test_port_cannot_join_on_unassigned_vlan(tmp_path):
    network = build_access_network()
    network.start_stream(TRUNK, vlan=20)
    network.join_group(VLAN_10_PEER, GROUP, vlan=20)
    network.run_for(1)
    assert network.count_deliveries(SOURCE, GROUP, 20) == {}
    rest = RestClient(network, tmp_path / "state")
    assert rest(f"GET /v1/why/3/1/{GROUP}?vlan=20")["findings"][0]["reason"] == "not_allowed"


def test_reroute_and_bypass_deliver_one_copy_to_access_ports():
    network = build_access_network(
        RING, {VLAN_10_PORT: PORTS[VLAN_10_PORT], VLAN_10_PEER: PORTS[VLAN_10_PORT], (4, 1): PORTS[VLAN_20_PORT]}
    )
    for host in (VLAN_10_PEER, (4, 1)):
        network.join_group(host, GROUP)
    network.start_stream(VLAN_10_PORT, vlan=10)
    network.run_for(3)
    copy_counts = []
    network.on_rule_changed = lambda _: copy_counts.append(network.count_deliveries(SOURCE, GROUP, 10))
    for weight in (50, 1):
        network.set_weight(1, 2, weight)
        network.set_weight(1, 6, 51 - weight)
        network.run_for(4)
    assert len(copy_counts) > 4 and all(copies == {VLAN_10_PEER: 1, (4, 1): 1} for copies in copy_counts)
    for dpid in network.switches:
        network.disconnect_switch(dpid)
    network.set_cable(network.find_cable(1, 2)[0], False)
    assert send_and_collect(network, VLAN_10_PORT, packets.build_datagram(SOURCE, GROUP, 5)) == {
        VLAN_10_PEER: None,
        (4, 1): None,
    }


def test_2000_channels_reach_untagged_receiver_and_survive_restart():
    limits = {"max_groups_per_port": 2000, "max_senders_per_port": 2000, "igmp_rate": 10**5, "packet_in_rate": 10**5}
    network, groups = build_access_network(**limits), [str(ip_address("239.1.0.0") + index) for index in range(2000)]
    for group in groups:
        network.join_group(VLAN_20_PORT, group)
        network.send_frame(VLAN_10_PORT, packets.build_datagram(SOURCE, group))
    network.run_for(1)
    changes = network.count_rule_changes()
    network.restart_controller()
    network.run_for(8)
    assert all(
        network.count_copies(VLAN_10_PORT, packets.build_datagram(SOURCE, group)) == {VLAN_20_PORT: 1}
        for group in groups
    )
    assert network.count_rule_changes() - changes < 100


def test_port_is_closed_and_reported_if_switch_cannot_tag(tmp_path):
    network = build_access_network(switch_types={2: Fake5406})
    network.may_get_labels.update(network.hosts)
    frame = packets.build_ethernet(packets.BROADCAST, get_mac(TRUNK))
    assert VLAN_20_PORT not in send_and_collect(network, TRUNK, frame) and not send_and_collect(
        network, VLAN_20_PORT, packets.replace_source_mac(frame, get_mac(VLAN_20_PORT))
    )
    assert "cannot restrict it to its configured VLANs" in str(RestClient(network, tmp_path / "state").get_problems())


def test_why_reports_stream_vlan_to_untagged_receiver(tmp_path):
    network = EmulatedNetwork(LINE)
    network.start_stream((1, 1), vlan=10)
    network.join_group((3, 1), GROUP)
    network.run_for(1)
    (finding,) = RestClient(network, tmp_path / "state")(f"GET /v1/why/3/1/{GROUP}")["findings"]
    assert "on VLAN 10" in finding["detail"]


def test_hosts_only_port_forwards_immediately_and_keeps_loop_detection():
    network = build_access_network(ports={(1, 2): {"hosts_only": True}, (3, 2): {"hosts_only": True}})
    for up in (False, True):
        network.switches[1].set_port(2, up)
        network.run_for(0.15)
    assert (3, 1) in network.count_copies((1, 2), packets.build_ethernet(packets.BROADCAST, get_mac((1, 2))))
    network.add_bridge((1, 2), (3, 2), passes_lldp=True)
    network.send_frame((2, 1), packets.build_ethernet(packets.BROADCAST, get_mac((2, 1))))
    network.run_for(2)
    assert sorted(network.controller.fabric.get_role(end).value for end in ((1, 2), (3, 2))) == ["blocked", "edge"]


def test_port_allowed_groups_restrict_global_setting():
    network = build_access_network(
        ports={(3, 1): {"allowed_groups": (ip_network("239.2.0.0/16"),)}}
    ).start_default_stream((3, 1), (3, 2))
    assert network.count_deliveries() == {(3, 2): 1}


@pytest.mark.parametrize(("ports", "expected"), [({}, {}), ({(3, 1): {"capacity": 100}}, {(3, 1): 1})])
def test_configured_port_capacity_overrides_reported_speed(ports, expected):
    network = build_access_network(ports=ports, admission_control=True, link_capacity=1000)
    network.switches[3].speed = 10_000
    network.connect_switch(3)
    network.rates[GROUP] = 12
    network.start_stream((1, 1))
    network.run_for(8)
    network.join_group((3, 1), GROUP)
    network.run_for(2)
    assert network.count_deliveries() == expected
