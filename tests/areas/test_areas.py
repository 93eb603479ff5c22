"""Fabrics with one controller each, joined by plain cables. tests/integration runs three on Open vSwitch."""

from collections import Counter
from ipaddress import ip_address

import pytest

from emulator import packets
from emulator.failover_switch import FailoverSwitch
from emulator.network import GROUP, RING, SOURCE, EmulatedNetwork
from obsta_app.addressing.addresses import SwitchPort
from obsta_app.config import PortConfig
from obsta_app.packets import probes
from tests.support.rest import RestClient

TWO_AREAS, THREE_AREAS = [{1, 2}, {3, 4}], [{1, 2}, {3, 4}, {5, 6}]
CHAIN = RING[:-1]
ONE_CABLE, TWO_CABLES = CHAIN[:3], [*CHAIN[:3], (4, 1)]


def build_converged_network(links, areas, **options):
    network = EmulatedNetwork(links, dict.fromkeys(range(1, 7), FailoverSwitch), areas=areas, **options)
    network.run_for(4)
    return network


def count_border_states(network):
    return Counter(state.value for controller in network.controllers for state in controller.borders.states.values())


def get_egress_borders(network, group=GROUP):
    """Return the border ports that are outgoing ports of a stream of ``group``."""
    streams = (stream for controller in network.controllers for stream in controller.streams.by_group.get(group, ()))
    return {
        (dpid, port) for stream in streams for dpid, ports in stream.outgoing_ports.ports.items() for port in ports
    } & network.borders


def assert_one_copy_of_each_broadcast(network):
    for host in network.hosts:
        network.delivered.clear()
        network.send_frame(
            host,
            frame := packets.build_ethernet(packets.BROADCAST, bytes([6, 0, 0, 0, *host]), 0x88B5, b"%f" % network.now),
        )
        network.run_for(0.05)
        assert Counter(end for end, received in network.delivered if received == frame) == Counter(
            set(network.hosts) - {host}
        )


def get_active_border(network):
    return min(
        end
        for controller in network.controllers
        for end, state in controller.borders.states.items()
        if state.value == "up"
    )


@pytest.mark.parametrize(
    ("source", "group", "vlan"), [(SOURCE, GROUP, None), (SOURCE, GROUP, 10), ("fd00::1", "ff15::1", None)]
)
def test_stream_crosses_two_borders_only_while_remote_member_exists(source, group, vlan):
    network = build_converged_network(CHAIN, THREE_AREAS)
    network.start_stream((1, 1), source, group, vlan)
    network.run_for(1)
    assert not get_egress_borders(network, group)
    network.join_group((6, 1), group, vlan=vlan)
    network.run_for(1)
    assert (network.count_deliveries(source, group, vlan), len(get_egress_borders(network, group))) == ({(6, 1): 1}, 2)
    network.run_for(300)
    network.check_invariants()
    network.leave_group((6, 1), group, vlan=vlan)
    network.run_for(7)
    assert not get_egress_borders(network, group)


def test_source_filter_applies_across_border():
    network = build_converged_network(ONE_CABLE, TWO_AREAS)
    for source in (SOURCE, "10.0.0.2"):
        network.start_stream((1, 1), source, "232.1.1.1")
    network.join_group((4, 1), "232.1.1.1", SOURCE)
    network.run_for(2)
    assert network.count_deliveries(SOURCE, "232.1.1.1") == {(4, 1): 1}
    assert not network.get_stream("10.0.0.2", "232.1.1.1").outgoing_ports.ports


def test_2000_streams_cross_border():
    network = build_converged_network(
        ONE_CABLE, TWO_AREAS, max_groups_per_port=1000, packet_in_rate=10**5, igmp_rate=10**4, max_senders_per_port=1000
    )
    groups = [str(ip_address("239.1.0.0") + index) for index in range(2000)]
    for index, group in enumerate(groups):
        network.join_group((4, 1 + index % 2), group)
    network.run_for(2)
    for _ in range(2):
        for index, group in enumerate(groups):
            network.send_frame((1, 1 + index % 2), packets.build_datagram(SOURCE, group))
        network.run_for(1)
    for index, group in enumerate(groups):
        assert network.count_copies((1, 1 + index % 2), packets.build_datagram(SOURCE, group)) == {
            (4, 1 + index % 2): 1
        }


def test_router_in_one_area_gets_reports_and_streams_from_all_areas():
    network, router = build_converged_network(CHAIN, THREE_AREAS), (1, 1)
    network.send_frame(router, packets.build_query("10.0.0.254", v3=b"\2\x7d\0\0"))
    network.run_for(1)
    network.delivered.clear()
    network.join_group((6, 1), GROUP)
    network.start_stream((5, 1), "10.0.0.5", "239.5.5.5")
    network.run_for(2)
    reports = [
        frame
        for end, frame in network.delivered
        if end == router and (3, packets.TO_EX, GROUP) in packets.parse_report_records(frame)
    ]
    assert {packets.format_address(frame[26:30]) for frame in reports} == {"10.0.0.99"}
    assert network.count_deliveries("10.0.0.5", "239.5.5.5") == {router: 1}
    network.run_for(300)
    assert not get_egress_borders(network, "239.5.5.5"), "the router port should have expired"


@pytest.mark.parametrize(
    ("links", "areas"), [(TWO_CABLES, TWO_AREAS), (RING, THREE_AREAS), ([*RING, (2, 5), (2, 3)], THREE_AREAS)]
)
@pytest.mark.parametrize("silently", [False, True])
def test_redundant_cables_cause_no_loop_and_fail_over_within_5_s(links, areas, silently):
    network = build_converged_network(links, areas).start_default_stream(*((max(area), 1) for area in areas))
    network.run_for(1)
    assert count_border_states(network)["up"] == 2 * (len(areas) - 1) and set(count_border_states(network)) == {
        "up",
        "standby",
    }
    assert_one_copy_of_each_broadcast(network)
    network.check_invariants()
    network.set_cable(cable := get_active_border(network), False, silently)
    network.run_for(5)
    assert network.count_deliveries() == network.get_expected_receivers(SOURCE, GROUP) and len(
        network.count_deliveries()
    ) == len(areas)
    assert_one_copy_of_each_broadcast(network)
    network.set_cable(cable, True, silently)
    network.run_for(8)
    assert_one_copy_of_each_broadcast(network)
    network.check_invariants()
    assert set(count_border_states(network)) == {"up", "standby"}


def test_unicast_recovers_after_border_failover():
    network, mac_a, mac_b = build_converged_network(RING, THREE_AREAS), b"\6\0\0\0\0\x0a", b"\6\0\0\0\0\x0b"

    def exchange_frames():
        for host, destination_mac, source_mac in (((1, 1), mac_b, mac_a), ((4, 1), mac_a, mac_b)) * 2:
            network.delivered.clear()
            network.send_frame(
                host, frame := packets.build_ethernet(destination_mac, source_mac, 0x88B5, b"%f" % network.now)
            )
            network.run_for(0.3)
        return [end for end, received in network.delivered if received == frame]

    assert exchange_frames() == [(1, 1)]
    for end in sorted(network.borders):
        network.set_cable(end, False)
        network.run_for(5)
        assert exchange_frames() == [(1, 1)], end
        network.set_cable(end, True)
        network.run_for(8)


@pytest.mark.parametrize("area", [0, 1, 2])
def test_area_without_controller_keeps_streams_and_is_reported_by_neighbours(area, tmp_path):
    network = build_converged_network(RING, THREE_AREAS).start_default_stream((2, 1), (4, 1), (6, 1))
    network.run_for(2)
    network.restart_controller(late=THREE_AREAS[area], area=area)
    for _ in range(30):
        network.run_for(1)
        assert network.count_deliveries() == {(2, 1): 1, (4, 1): 1, (6, 1): 1}
    assert count_border_states(network)["no_controller"] == 2
    network.restart_controller(area=area)
    for _ in range(30):
        network.run_for(0.5)
        assert network.count_deliveries() == {(2, 1): 1, (4, 1): 1, (6, 1): 1}
    assert_one_copy_of_each_broadcast(network)
    assert RestClient(network, tmp_path / "state")("GET /v1/health")["status"] == "ok"


def test_rest_lists_borders_and_health_reports_failed_border(tmp_path):
    network = build_converged_network(ONE_CABLE, TWO_AREAS)
    rest, (near, far) = RestClient(network, tmp_path / "state"), network.find_cable(2, 3)
    neighbour = {"switch": f"{3:016x}", "port": far[1], "fabric": f"{network.controllers[1].neighbours.identity:06x}"}
    border = {"switch": f"{2:016x}", "port": near[1], "state": "up", "neighbour": neighbour}
    assert rest("GET /v1/borders")["borders"] == rest("GET /v1/topology")["borders"] == [border]
    assert rest("GET /v1/health")["status"] == "ok"
    network.join_group((1, 1), GROUP)
    network.run_for(1)
    assert "the fabric at 2:4" in rest(f"GET /v1/why/1/1/{GROUP}")["findings"][0]["detail"].replace("0" * 15, "")
    network.set_cable(near, False, silently=True)
    network.run_for(5)
    assert 'obsta_borders{state="down"} 1.0' in rest("GET /metrics")
    assert "border_" in str(rest.get_problems())
    network.set_cable(near, True, silently=True)
    network.run_for(3)
    assert rest("GET /v1/health")["status"] == "ok"


def test_forged_border_probe_creates_no_link_and_is_blocked_by_hosts_only():
    network = EmulatedNetwork(CHAIN[:2], ports={SwitchPort(3, 1): PortConfig(hosts_only=True)})
    links = set(network.controller.fabric.links)
    for claimed_port, ingress_port in (((1, 1), (3, 1)), ((3, 1), (1, 1))):
        network.send_frame(
            ingress_port,
            probes.build_probe_frame(
                b"a guess", SwitchPort(*claimed_port), network.now, status=probes.BorderStatus(7, True)
            ),
        )
    network.run_for(1)
    assert (set(network.controller.fabric.links), set(network.controller.borders.states)) == (links, {(1, 1)})


def test_false_border_from_lower_fabric_probe_on_bridge_expires():
    """This occurs before the fabric's lowest switch connects: the fabric has another identity until then."""
    network = build_converged_network(ONE_CABLE, TWO_AREAS)
    lower, higher = sorted(network.controllers, key=lambda controller: controller.neighbours.identity)
    first, second = ((dpid, 2) for dpid in sorted(higher.fabric.nodes))
    sender, status = (min(higher.fabric.nodes), 1), probes.BorderStatus(lower.neighbours.identity, True, False, 0)
    network.start_stream(sender)
    network.send_frame(
        first,
        probes.build_probe_frame(b"theirs", next(iter(lower.borders.states)), 0, probes.ProbeType.BROADCAST, status),
    )
    network.run_for(0.3)
    network.send_frame(
        first,
        packets.replace_source_mac(packets.build_v3_report((packets.TO_EX, GROUP)), bytes.fromhex("020b58000001")),
    )
    network.run_for(0.3)
    assert network.count_deliveries() == {first: 1} and sum(count_border_states(network).values()) == 3
    network.add_bridge(first, second)
    network.run_for(15)
    assert (network.count_deliveries(), count_border_states(network)) == ({}, {"up": 2})
