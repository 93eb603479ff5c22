"""Regression tests for faults that left the controller's state permanently wrong, on Open vSwitch with IPv6 enabled."""

import itertools
import signal
import socket
import time
from collections import Counter

import pytest

from benchmarks import background_streams, busy_start
from benchmarks.soak import run_soak
from emulator import packets
from mininet_scripts.broadcasts import BroadcastCounter
from mininet_scripts.cpu_load import saturate_cores
from mininet_scripts.isolation import run_command, wait_until
from mininet_scripts.lab import BFD_MILLISECONDS
from tests.integration.helpers import GROUP, assert_exactly_once, get_tree_links, read_frames

pytestmark = [pytest.mark.lab, pytest.mark.field]


def get_problems(lab):
    return " ".join(lab.controller.get_problems())


def get_reason(lab, switch, group=GROUP):
    return lab.controller.get("why", switch, 1, group)["findings"][0]["reason"]


def send_broadcasts(broadcasts, seconds, hosts=("h1", "h4")):
    for number in range(round(10 * seconds)):
        broadcasts.send_broadcast(hosts[number % len(hosts)])
        time.sleep(0.1)


def assert_broadcast_delivered_once(lab, broadcasts):
    number = broadcasts.send_broadcast("h1")
    wait_until(lambda: len(broadcasts.count_copies(number)) == len(lab.ports) - 1, "the broadcast")
    time.sleep(0.3)
    assert set(broadcasts.count_copies(number).values()) == {1}


def test_blackholed_link_and_late_switch_cause_no_broadcast_storm(build_lab):
    lab = build_lab()
    proxy, broadcasts = lab.add_control_proxy(), BroadcastCounter(lab)
    lab.start().set_link_blackhole("s2", "s3", True)
    send_broadcasts(broadcasts, 8)
    wait_until(
        lambda: Counter(k["state"] for k in lab.controller.api.list_items("links")) == {"up": 5, "down": 1}, "down"
    )
    since = broadcasts.send_broadcast("h1")
    lab.set_link_blackhole("s2", "s3", False)
    send_broadcasts(broadcasts, 3)
    assert (busy_start.count_direct_links(lab), get_problems(lab), broadcasts.get_max_copies(since)) == (6, "", 1)

    lab.controller.stop(signal.SIGKILL)
    proxy.set_disconnected("s4", True)
    lab.controller.start()
    wait_until(
        lambda: get_problems(lab).count("leads to a switch that is not connected") == 2, "both ports to be reported"
    )
    since = broadcasts.send_broadcast("h1")
    send_broadcasts(broadcasts, 5)
    assert broadcasts.get_max_copies(since) == 1 and broadcasts.get_max_copies() <= 2
    proxy.set_disconnected("s4", False)
    lab.wait_until_discovered()
    assert_broadcast_delivered_once(lab, broadcasts)


def test_control_channel_delay_at_startup_blocks_no_link(build_lab):
    lab = build_lab()
    proxy = lab.add_control_proxy()
    proxy.delays.update(dict.fromkeys(proxy.delays, 0.3))
    lab.controller.start()
    lab.net.start()
    wait_until(lambda: lab.controller.get("health")["switches"], "a switch")
    time.sleep(4)
    proxy.delays.update(dict.fromkeys(proxy.delays, 0))
    wait_until(lambda: busy_start.count_direct_links(lab) == 6 and not get_problems(lab), "plain links", 10)
    assert "blocked" not in lab.controller.log


@pytest.mark.slow
def test_fat_tree_is_discovered_under_cpu_load(build_lab):
    assert busy_start.measure_startup(build_lab(busy_start.TOPOLOGY))[0] == busy_start.LINK_COUNT


def test_switch_dropping_lldp_is_reported_and_causes_no_loop(build_lab):
    lab = build_lab()
    lab.net.start()
    lab.run_ofctl("add-flow", "s4", "priority=65000,dl_type=0x88cc,actions=drop")
    lab.controller.start()
    lab.wait_until_discovered()
    wait_until(lambda: "receives no LLDP" in get_problems(lab), "the cause")
    assert_broadcast_delivered_once(lab, BroadcastCounter(lab))


def test_loop_through_bridge_dropping_lldp_is_blocked_within_2_seconds(build_lab):
    lab = build_lab().start()
    bridge, broadcasts = lab.add_bridge("s2", "s5"), BroadcastCounter(lab)
    chain = "chain c { type filter hook forward priority 0; ether type 0x88cc drop; }"
    run_command("nft", f"table bridge deaf {{ {chain}; }}")
    wait_until(
        lambda: sum(p["role"] == "edge" for s in lab.controller.api.list_items("switches") for p in s["ports"]) == 8,
        "8 edge ports",
    )
    lab.set_bridging(bridge, True)
    number = broadcasts.send_broadcast("h1")
    time.sleep(2)
    initial_copies = broadcasts.count_copies(number).copy()
    wait_until(lambda: "makes a loop" in get_problems(lab), "the loop to be reported")
    assert_broadcast_delivered_once(lab, broadcasts)
    assert broadcasts.count_copies(number) == initial_copies


def test_first_frame_after_link_up_is_delivered_and_meter_drops_are_reported(build_lab):
    lab = build_lab(packet_in_rate=100).start()
    broadcasts = BroadcastCounter(lab)
    lab.set_port_state("down", "s1-eth1")
    wait_until(lambda: get_reason(lab, 1) == "no_port", "the port to go down")
    lab.set_port_state("up", "s1-eth1")
    wait_until(lambda: get_reason(lab, 1) != "no_port", "the port to come up")
    assert_broadcast_delivered_once(lab, broadcasts)

    for number in range(2000):
        broadcasts.send_broadcast("h2")
        time.sleep(0.001 * (number % 5 == 0))
    wait_until(
        lambda: lab.controller.get_metric("obsta_packet_drops_total", reason="packet_in_rate") > 500, "the drops"
    )
    assert "(s2-eth1): it sends more than packet_in_rate" in get_problems(lab)


@pytest.mark.slow
def test_restart_preserves_routers_and_unicast_and_missed_leave_is_detected(build_lab):
    lab = build_lab(query_response_interval=2)
    proxy = lab.add_control_proxy()
    router, non_member = lab.start().open_packet_socket("h2"), lab.open_packet_socket("h5", 0x0800)
    router.send(packets.build_query("10.0.0.2"))
    with lab.enter_host("h4"):
        run_command("ping", "-c", "1", "-w", "10", "10.0.0.1")
        (listener := socket.socket(type=socket.SOCK_DGRAM)).bind(("", 9000))
    with lab.enter_host("h1"):
        run_command("ip", "neighbour", "replace", "10.0.0.4", "lladdr", lab.net["h4"].MAC(), "dev", "h1-eth0")
        sender = socket.socket(type=socket.SOCK_DGRAM)
    with lab.enter_host("h4"):  # Prevents further ARP requests from h4.
        run_command("ip", "neighbour", "replace", "10.0.0.1", "lladdr", lab.net["h1"].MAC(), "dev", "h4-eth0")
    sequences = itertools.count()

    def exchange_datagrams(datagrams):
        for number in itertools.islice(sequences, datagrams):
            sender.sendto(b"%d" % number, ("10.0.0.4", 9000))
            assert listener.recv(100) == b"%d" % number
            time.sleep(0.005)

    def has_unicast_flows():
        """The switches may have flooded the echo reply before the controller learned its destination."""
        exchange_datagrams(1)
        flows = (lab.run_ofctl("dump-flows", name, f"dl_src={lab.net['h1'].MAC()}") for name in lab.names.values())
        return sum("priority=" in text for text in flows) == 4

    with listener, sender:
        listener.settimeout(5)
        wait_until(has_unicast_flows, "the unicast flows")
        wait_until(lambda: "priority=1," in lab.run_ofctl("dump-flows", "s2"), "the router marker flow")
        lab.controller.stop(signal.SIGKILL)
        exchange_datagrams(20)
        read_frames(non_member)
        lab.controller.start()
        exchange_datagrams(2000)
    assert not [frame for frame in read_frames(non_member) if frame[23] == socket.IPPROTO_UDP]

    read_frames(router)
    receiver = lab.start_receiver("h3", GROUP)
    wait_until(
        lambda: [(2, packets.IS_EX, GROUP)] in map(packets.parse_report_records, read_frames(router)), "a report", 5
    )
    proxy.set_disconnected("s3", True)
    wait_until(lambda: lab.controller.get("health")["switches"] == 5, "the disconnection")
    receiver.stop()
    time.sleep(2)
    proxy.set_disconnected("s3", False)
    wait_until(lambda: get_reason(lab, 3) == "no_report", "the membership to end", 20)


@pytest.mark.parametrize(
    ("fault", "background_count"), [("MTU", 2000), pytest.param("shaper", 0, marks=pytest.mark.slow)]
)
def test_lossy_link_is_reported_and_avoided(build_lab, fault, background_count):
    lab = build_lab(**background_streams.OPTIONS).start()
    (payload_path := lab.directory / "filler").write_bytes(bytes(80_000_000))
    lab.start_sender("h1", GROUP, 760, payload_path)  # 8 Mbit/s
    receiver = lab.start_receiver("h3", GROUP).wait_for_datagrams()
    if background_count:
        background_streams.establish_streams(lab, background_count, [("h1", "h3")])
    receiver.wait_for_datagrams(3000)
    assert (get_problems(lab), frozenset((1, 2)) in get_tree_links(lab)) == ("", True)
    shaper = "tc qdisc replace dev s1-eth2 root tbf rate 5mbit burst 16k latency 20ms"
    run_command(*("ip link set s1-eth2 mtu 1000" if fault == "MTU" else shaper).split())
    wait_until(lambda: "link_loses: link s1:2" in get_problems(lab), "the link to be reported", 15)
    wait_until(lambda: frozenset((1, 2)) not in get_tree_links(lab), "the tree to avoid it")
    lost = receiver.wait_for_datagrams(1500).get_report()["lost"]
    assert (receiver.wait_for_datagrams(3000).get_report()["lost"], get_reason(lab, 3)) == (lost, "receiving")
    assert lab.controller.get_metric("obsta_losing_links") == 1
    if fault == "MTU":
        assert "check its MTU" in get_problems(lab)
        run_command("ip", "link", "set", "s1-eth2", "mtu", 1500)
        wait_until(lambda: not get_problems(lab), "the finding to clear", 10)


def test_admission_control_allows_immediate_channel_change_for_sole_receiver(build_lab, tmp_path):
    (topology := tmp_path / "line.csv").write_text("source,target\n1,2\n2,3\n")
    options = {"link_capacity": 4, "group_rates": "239.0.0.0/8 3", "last_member_query_interval": 20, "drain_time": 30}
    lab, second = build_lab(topology, admission_control="true", **options).start(), "239.1.1.2"
    lab.start_sender("h1", GROUP), lab.start_sender("h1", second)
    lab.start_receiver("h3", GROUP).wait_for_datagrams().stop()
    assert_exactly_once(lab.start_receiver("h3", second).wait_for_datagrams(timeout=10))


@pytest.mark.slow
def test_bfd_links_stay_up_under_cpu_load_and_bfd_failure_is_logged(build_lab):
    lab = build_lab()
    with saturate_cores(4):
        lab.start(BFD_MILLISECONDS)
        time.sleep(8)
    assert [event for event in lab.controller.get("events", kind="failure")["events"] if "link" in event["text"]] == []
    # So that BFD detects the failure before the probes do.
    lab.controller.process.send_signal(signal.SIGSTOP)
    lab.set_link_blackhole("s1", "s2", True)
    wait_until(lambda: "Forwarding: false" in run_command("ovs-appctl", "bfd/show"), "BFD to notice")
    lab.controller.process.send_signal(signal.SIGCONT)
    wait_until(lambda: "reports its port as not live" in lab.controller.log, "the event")


def test_one_soak_round_passes(build_lab):
    assert run_soak(build_lab("random:6:9"), seed=1, seconds=0)["broadcasts"] > 100
