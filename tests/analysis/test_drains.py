"""A drain reroutes all traffic that has an alternative path without loss, and reports ``safe`` only when it is."""

import json
import random
from collections import Counter

import pytest

from emulator import packets
from emulator.failover_switch import FailoverSwitch
from emulator.network import GROUP, LINE, RING, SOURCE, EmulatedNetwork, generate_random_links
from emulator.twins import build_group_twins

# Switches 5 and 6 are the spines.
LEAF_SPINE_LINKS = [(leaf, spine) for spine in (5, 6) for leaf in (1, 2, 3, 4)]
HOST_MACS = {host: bytes([6, 0, 0, 0, *host]) for host in ((1, 2), (3, 2))}


def create_failover_types(links):
    return dict.fromkeys({dpid for link in links for dpid in link}, FailoverSwitch)


def wait_for_drain(rest, path):
    for _ in range(100):
        if (report := rest(f"GET /v1/drains/{path}"))["state"] != "moving":
            return report
        rest.network.run_for(0.1)
    raise AssertionError(f"drain {path} is still moving after 10 s")


def disconnect_cables(network, *switches):
    """Cut the cables of ``switches`` without a port status message, so that only installed rules can forward."""
    for local_port, remote_port in network.cables.items():
        if set(switches) <= {local_port[0], remote_port[0]}:
            network.set_cable(local_port, False, silently=True)


def build_unicast_frame(source, destination):
    return packets.build_ethernet(HOST_MACS[destination], HOST_MACS[source], 0x88B5).ljust(60)


def exchange_unicast(network):
    a, b = HOST_MACS
    for source, destination in ((a, b), (b, a), (a, b)):
        network.send_frame(source, build_unicast_frame(source, destination))
        network.run_for(0.7)


def get_unmoved_causes(report):
    return {(int(receiver["switch"], 16), receiver["cause"]) for receiver in report["unmoved"]}


@pytest.mark.parametrize("spine", [5, pytest.param(6, marks=pytest.mark.slow)])
@pytest.mark.parametrize("stream_count", [1, 300])
def test_spine_drain_and_removal_lose_no_traffic(create_rest_client, spine, stream_count):
    network = EmulatedNetwork(
        LEAF_SPINE_LINKS, create_failover_types(LEAF_SPINE_LINKS), packet_in_rate=10**4
    ).start_default_stream((2, 1), (3, 1))
    for index in range(1, stream_count):
        network.start_stream((4, 1), group=(group := f"239.9.{index >> 8}.{index & 255}"))
        network.join_group((1 + index % 3, 1), group)
    exchange_unicast(network)
    rest, change_count, (a, b) = create_rest_client(network), network.count_rule_changes(), HOST_MACS

    def assert_all_delivered(_=None):
        assert network.count_deliveries() == {(2, 1): 1, (3, 1): 1}
        assert network.count_copies(a, build_unicast_frame(a, b)) == {b: 1}

    report = rest(f"GET /v1/drains/{spine}")
    assert (report["state"], report["unmoved"], report["overloads"]) == ("in_service", [], [])
    network.run_until_idle()
    assert network.count_rule_changes() == change_count and not rest.state_file.exists()
    network.on_rule_changed = assert_all_delivered
    rest(f"PUT /v1/drains/{spine}")
    assert wait_for_drain(rest, spine)["state"] == "safe"
    assert rest.get_notices() == [f"switch_drained: switch {spine:016x} is drained: traffic avoids it"]
    assert not any(
        spine == hop.dst_port.switch
        for bypass in network.controller.streams.protection.bypasses.values()
        for hop in bypass.path
    )
    disconnect_cables(network, spine)
    assert_all_delivered()
    assert all(
        network.count_receivers(*stream_key) == network.get_expected_receivers(*stream_key)
        for stream_key in network.active_senders
    )
    broadcast = packets.build_ethernet(packets.BROADCAST, HOST_MACS[a], 0x0806).ljust(60)
    assert network.count_copies(a, broadcast) == Counter(
        host for host in network.hosts if host != a and host[0] != spine
    )
    network.disconnect_switch(spine)
    network.run_for(6)
    assert rest("GET /v1/health")["status"] == "ok"
    expected_metrics = {'obsta_out_for_repair{kind="switch"} 1.0', 'obsta_out_for_repair{kind="link"} 4.0'}
    assert expected_metrics <= set(rest("GET /metrics").splitlines())
    for port in list(network.down_ports):
        network.set_cable(port, True, silently=True)
    network.connect_switch(spine)
    rest(f"DELETE /v1/drains/{spine}")
    network.run_for(8)
    assert rest.get_notices() == [] and not network.controller.loads.drained
    network.check_invariants()


@pytest.mark.parametrize("has_failed_switch", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_broadcasts_arrive_once_during_spine_drain(create_rest_client, seed, has_failed_switch):
    links = [*LEAF_SPINE_LINKS, (1, 7)]
    network, spine, sent = (
        EmulatedNetwork(links, create_failover_types(links), seed=seed).start_default_stream((2, 1)),
        5 + seed % 2,
        [],
    )
    rest, rng = create_rest_client(network), random.Random(seed)
    hosts = [host for host in network.hosts if host[0] < 5]

    def send_broadcast(_=None):
        host = rng.choice(hosts)
        frame = packets.build_ethernet(packets.BROADCAST, bytes([6, 0, 0, 0, *host]), 0x88B5) + len(sent).to_bytes(
            46, "big"
        )
        sent.append((host, frame))
        network.send_frame(host, frame)
        while network.in_flight:
            network.forward_next_frame()

    if has_failed_switch:
        disconnect_cables(network, 7)
        network.disconnect_switch(7)
    network.run_for(8)
    network.on_rule_changed = send_broadcast
    rest(f"PUT /v1/drains/{spine}")
    assert wait_for_drain(rest, spine)["state"] == "safe"
    network.run_until_idle()
    arrivals = Counter(network.delivered)
    assert sent and all(arrivals[other, frame] == (other != host) for host, frame in sent for other in hosts)


@pytest.mark.parametrize("seconds", [0.5, 1.5])
@pytest.mark.parametrize("fault", ["restart", "lost switch"])
def test_flooding_resumes_after_interrupted_drain(create_rest_client, fault, seconds):
    network, (a, _) = (
        EmulatedNetwork(LEAF_SPINE_LINKS, create_failover_types(LEAF_SPINE_LINKS)).start_default_stream((2, 1)),
        HOST_MACS,
    )
    broadcast, rest = (
        packets.build_ethernet(packets.BROADCAST, HOST_MACS[a], 0x0806).ljust(60),
        create_rest_client(network),
    )
    rest("PUT /v1/drains/5")
    network.run_for(seconds)
    assert not network.count_copies(a, broadcast)
    network.restart_controller() if fault == "restart" else network.disconnect_switch(5)
    network.run_for(4)
    leaves = Counter({host: count for host, count in network.count_copies(a, broadcast).items() if host[0] < 5})
    assert leaves == Counter(host for host in network.hosts if host != a and host[0] < 5)


def test_drain_reports_unmovable_receivers(create_rest_client):
    network = EmulatedNetwork(LINE).start_default_stream((2, 1), (3, 1))
    exchange_unicast(network)
    rest = create_rest_client(network)
    for method, state in (("GET", "in_service"), ("PUT", "stuck")):
        report = rest(f"{method} /v1/drains/2")
        assert (report["state"], get_unmoved_causes(report)) == (state, {(2, "on_the_switch"), (3, "no_other_path")})
        assert {"switch": f"{3:016x}", "port": 2} in report["hosts"]
    assert get_unmoved_causes(rest("GET /v1/drains/1")) == {(2, "sender_on_the_switch"), (3, "sender_on_the_switch")}
    assert "streams still cross it" in rest.get_notices()[0]
    network.run_for(12)
    network.check_invariants()
    assert "no link between" in rest("PUT /v1/drains/1/3", 404)["error"]
    assert "no drain of its own" in rest("DELETE /v1/drains/1/2", 404)["error"]


def test_stream_moves_only_when_capacity_is_available(create_rest_client):
    network = EmulatedNetwork(RING)
    network.rates[GROUP] = 8
    rest = create_rest_client(network.start_default_stream((3, 1)))
    rest("PUT /v1/links/5/6", json={"capacity": 5})
    network.run_for(6)
    (overload,) = rest("GET /v1/drains/2/1")["overloads"]
    assert (overload["to"]["switch"], overload["load"]) == (f"{5:016x}", pytest.approx(1.6, rel=0.2))
    rest("PUT /v1/drains/2/1")
    assert (
        get_unmoved_causes(wait_for_drain(rest, "1/2")) == {(3, "no_room")} and not network.controller.loads.overloaded
    )
    network.rates[GROUP] = 2
    network.run_for(40)
    assert wait_for_drain(rest, "1/2")["state"] == "safe"
    assert rest("GET /v1/events?kind=reroute")["events"][-1]["cause"].endswith("is drained")


@pytest.mark.slow
def test_twins_share_remaining_spine_until_drain_ends(create_rest_client):
    network = EmulatedNetwork(
        LEAF_SPINE_LINKS,
        create_failover_types(LEAF_SPINE_LINKS),
        group_twins=build_group_twins(GROUP, twin := "239.2.2.2"),
    )
    network.start_stream((1, 1), group=twin)
    network.join_group((2, 1), twin)
    rest = create_rest_client(network.start_default_stream((2, 1)))
    rest("PUT /v1/drains/5")
    assert wait_for_drain(rest, 5)["state"] == "safe"
    change_count = network.count_rule_changes()
    network.run_for(12)
    assert network.count_rule_changes() == change_count and rest("GET /v1/drains/5")["state"] == "safe"
    rest("DELETE /v1/drains/5")
    network.run_for(12)
    assert rest("GET /v1/health")["twins"]["apart"] == 1


@pytest.mark.parametrize("seed", [1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (0, 2, 3))])
def test_twins_with_different_receivers_converge_after_drain(seed):
    rng = random.Random(seed)
    links = generate_random_links(rng, 5, 3)
    network = EmulatedNetwork(links, group_twins=build_group_twins(GROUP, twin := "239.2.2.2"))
    for group in (GROUP, twin):
        network.start_stream((1, 1), group=group)
        for switch in rng.sample(range(2, 6), 2):
            network.join_group((switch, 2), group)
    network.run_for(2)
    network.toggle_drain(*rng.choice(links))
    network.run_for(8)
    change_count = network.count_rule_changes()
    network.run_for(6)
    assert network.count_rule_changes() == change_count


def test_drain_persists_across_restart(create_rest_client):
    network = EmulatedNetwork(RING).start_default_stream((3, 1))
    create_rest_client(network)("PUT /v1/drains/2")
    network.restart_controller()
    rest = create_rest_client(network)
    network.run_for(3)
    assert rest("GET /v1/drains")["drains"] == [{"switches": [f"{2:016x}"]}]
    assert [link["drained"] for link in rest("GET /v1/links?switch=1")["links"]] == [True, False]
    assert 2 not in network.get_stream().installed_tree.entries
    rest("DELETE /v1/drains/2")
    assert json.loads(rest.state_file.read_text())["drains"] == []


@pytest.mark.parametrize("seed", range(12))
def test_unmoved_receivers_equal_those_lost_on_removal(create_rest_client, seed):
    rng = random.Random(seed)
    links = generate_random_links(rng, 7, rng.randint(2, 6))
    network = EmulatedNetwork(
        links, create_failover_types(links) if seed % 2 else None, seed, forwarding="hop" if seed % 3 == 0 else "branch"
    )
    for index in range(3):
        network.start_stream(rng.choice(network.hosts), SOURCE, group := f"239.1.1.{index + 1}")
        network.join_group(rng.choice(network.hosts), group)
    exchange_unicast(network)
    rest, switches = create_rest_client(network), rng.choice([rng.choice(links), (rng.randint(1, 7),)])
    path = "/".join(map(str, switches))
    predicted = rest(f"GET /v1/drains/{path}")["unmoved"]
    rest(f"PUT /v1/drains/{path}")
    report = wait_for_drain(rest, path)
    network.run_for(3 * (report["state"] == "stuck"))
    before = {stream_key: network.count_deliveries(*stream_key) for stream_key in network.active_senders}
    disconnect_cables(network, *switches)
    lost = {
        (*host, stream_key[1])
        for stream_key in before
        for host in before[stream_key] - network.count_deliveries(*stream_key)
    }
    lost |= {(*host, stream_key[1]) for stream_key in before for host in before[stream_key] if (host[0],) == switches}
    assert {(int(item["switch"], 16), item["port"], item["group"]) for item in report["unmoved"]} == lost
    assert sorted(map(str, predicted)) == sorted(map(str, report["unmoved"]))
