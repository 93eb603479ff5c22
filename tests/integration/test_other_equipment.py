"""Routers, VLANs, IPv6 and bridges, with Open vSwitch and the Linux kernel as the other equipment."""

import re
import signal
import subprocess
import time
from collections import Counter
from pathlib import Path

import pytest

from emulator import packets
from mininet_scripts import video
from mininet_scripts.controller import RYU_MANAGER
from mininet_scripts.isolation import add_parent_death_signal, run_command, wait_until
from mininet_scripts.streams import Receiver
from obsta_app.addressing.addresses import LOCAL_PORT, SwitchPort
from obsta_app.cli.main import main
from obsta_app.switches.rules import COOKIE, FlowType
from tests.integration.helpers import GROUP, add_veth_pair, assert_exactly_once, get_tree, read_frames, run_shell

pytestmark = pytest.mark.lab
MEGABITS = 1


def configure_host_bridge(lab, host, switch, stp=0):
    """Bridge the interface of ``host`` with a new link to ``switch``, and move its address to the bridge."""
    add_veth_pair(lab, host, switch, "up2")
    run_shell(
        lab,
        host,
        f"""ip link add lan type bridge stp_state {stp} forward_delay 200 max_age 600 hello_time 100 mcast_snooping 0
        ip address flush dev {host}-eth0
        for port in {host}-eth0 up2; do ethtool -K $port tx off; ip link set $port master lan up; done
        ip link set lan up; ip address add {lab.get_address(host)}/8 dev lan; ip route add 224.0.0.0/4 dev lan""",
    )


def wait_for_flood_rule(lab, switch, port):
    """A new port receives streams immediately, but flooded frames only after probing has finished."""
    rule = rf"cookie={COOKIE | FlowType.FLOOD:#x},.*in_port={port}\b"
    wait_until(lambda: re.search(rule, lab.run_ofctl("dump-flows", switch)), "the port's probing to end")


def count_broadcast_copies(sender, listener, number):
    sender.send(frame := packets.build_ethernet(packets.BROADCAST, bytes([6, 0, 0, 0, 0, number]), 0x88B5).ljust(60))
    time.sleep(0.5)
    return read_frames(listener).count(frame)


def assert_video_decodes(lab, sender, group, receivers):
    sender_process = lab.start_sender(
        sender, group, video.compute_datagram_rate(MEGABITS), video.generate_clip(lab.directory / "a.ts", 3, MEGABITS)
    )
    wait_until(lambda: all(receiver.get_report()["received"] > 200 for receiver in receivers.values()), "the video")
    sender_process.stop()
    for path, receiver in receivers.items():
        report, decoded = receiver.stop(), video.decode_recording(path)
        assert (report["lost"], report["duplicated"], decoded.errors) == (0, 0, 0)
        assert decoded.frames >= video.FRAME_RATE


def test_router_receives_membership_reports_and_local_streams(build_lab):
    lab = build_lab().start()
    routers = {host: lab.open_packet_socket(host) for host in ("h1", "h2")}
    for host, query, group, source in (
        ("h1", packets.build_query("10.0.0.1"), GROUP, None),
        ("h2", packets.build_query("10.0.0.2", v3=b"\2\x7d\0\0"), "232.1.1.1", "10.0.0.2"),
    ):
        routers[host].send(query)
        routers[host].send(packets.build_pim_hello(lab.get_address(host)))
        wait_until(lambda host=host: f"{lab.ports[host]} has a multicast router" in lab.controller.log, "the router")
        receiver = lab.start_receiver("h4", group, source, path := lab.directory / f"{host}.ts")

        def wait_for_record(*record, packet_socket=routers[host]):
            return wait_until(
                lambda: any(record in packets.parse_report_records(f) for f in read_frames(packet_socket)), str(record)
            )

        wait_for_record(3, packets.ALLOW, group, source) if source else wait_for_record(2, packets.IS_EX, group)
        assert_video_decodes(lab, host, group, {path: receiver})
        wait_for_record(3, packets.BLOCK, group, source) if source else wait_for_record(2, packets.TO_IN, group)

    local, received = lab.open_packet_socket("h5"), []
    assert any(frame[30:34] == bytes([232, 1, 1, 1]) for frame in read_frames(routers["h1"])), "the other router's"
    for number in range(200):
        local.send(packets.build_datagram("10.0.0.5", "239.5.5.5", number))
        time.sleep(0.005)
        received += read_frames(routers["h1"])
    time.sleep(0.3)
    received = [frame for frame in received + read_frames(routers["h1"]) if frame[30:34] == bytes([239, 5, 5, 5])]
    assert len(received) == len(set(received)) == 200


def test_ipv6_video_reaches_only_mldv1_and_mldv2_members(build_lab):
    lab, group = build_lab().start(), "ff15::1"
    addresses = [lab.assign_ipv6_address(host, 1 if host == "h3" else 2) for host in ("h1", "h3", "h4", "h5")]
    assert " 0% packet loss" in run_shell(lab, "h1", f"ping -c 2 -i 0.2 -w 10 {addresses[1]}")
    non_member, paths = (
        lab.open_packet_socket("h2"),
        {host: lab.directory / f"{host}.ts" for host in ("h3", "h4", "h5")},
    )
    receivers = {
        path: lab.start_receiver(host, group, addresses[0] if host == "h5" else None, path)
        for host, path in paths.items()
    }
    wait_until(lambda: lab.controller.get("memberships", group=group)["total"] == 3, "the members")
    assert [member["igmp_version"] for member in lab.controller.api.list_items("memberships", group=group)] == [1, 2, 2]
    assert_video_decodes(lab, "h1", group, receivers)
    assert not [frame for frame in read_frames(non_member) if frame[20] == 17 and frame[12:14] == b"\x86\xdd"]


def test_vlans_are_isolated_and_flooding_works_without_controller(build_lab):
    lab = build_lab(fast_leave="true").start()
    sockets = {host: lab.open_packet_socket(host) for host in ("h1", "h3", "h4")}
    datagrams = {vlan: packets.build_datagram("10.0.0.1", GROUP, vlan) for vlan in (10, 20)}

    def get_delivered_vlans():
        for vlan, datagram in datagrams.items():
            sockets["h1"].send(packets.add_vlan_tag(datagram, vlan))
        time.sleep(0.2)
        received = [b"".join(read_frames(sockets[host])) for host in ("h3", "h4")]
        return [[vlan for vlan in datagrams for _ in range(data.count(datagrams[vlan][14:]))] for data in received]

    for host, vlan in (("h3", 10), ("h3", 20), ("h4", 20)):
        sockets[host].send(packets.add_vlan_tag(packets.build_older_report(2, GROUP), vlan))
    wait_until(lambda: get_delivered_vlans() == [[10, 20], [20]], "both streams")
    sockets["h3"].send(packets.add_vlan_tag(packets.build_v3_report((packets.TO_IN, GROUP)), 20))
    wait_until(lambda: get_delivered_vlans() == [[10], [20]], "the leave")
    lab.controller.stop(signal.SIGKILL)
    assert get_delivered_vlans() == [[10], [20]]
    assert count_broadcast_copies(sockets["h1"], sockets["h4"], 1) == 1


@pytest.mark.parametrize("stp", [0, 1])
def test_bridge_with_two_uplinks_fails_over_without_duplicates(build_lab, stp):
    lab = build_lab().start()
    configure_host_bridge(lab, "h2", "s5", stp)
    if not stp:
        wait_until(lambda: "makes a loop" in str(lab.controller.get_problems()), "the loop to be reported")
    lab.start_sender("h1", GROUP)
    receiver = lab.start_receiver("h2", GROUP).wait_for_datagrams()
    listener, bridge_socket = lab.open_packet_socket("h4"), lab.open_packet_socket("h2")
    bridge_socket.bind(("lan", 0))
    assert count_broadcast_copies(bridge_socket, listener, 1) == 1
    assert_exactly_once(receiver)

    lab.set_port_state("down", "s2-eth1")
    time.sleep(0.2)
    assert receiver.wait_for_datagrams().get_report()["duplicated"] == 0
    wait_for_flood_rule(lab, "s5", 4)
    assert count_broadcast_copies(bridge_socket, listener, 2) == 1
    assert "loop" not in str(lab.controller.get_problems())


def test_bridge_on_only_path_is_used_as_link(build_lab):
    lab = build_lab().start()
    lab.net.configLinkStatus("s1", "s2", "down")
    lab.net.configLinkStatus("s3", "s4", "down")
    lab.start_sender("h1", GROUP)
    remote_receiver = lab.start_receiver("h3", GROUP)
    configure_host_bridge(lab, "h2", "s5")
    remote_receiver.wait_for_datagrams()
    bridge_receiver = lab.start_receiver("h2", GROUP).wait_for_datagrams()
    assert_exactly_once(remote_receiver, bridge_receiver)
    assert " 0% packet loss" in run_shell(lab, "h1", "ping -c 2 -i 0.2 -w 10 10.0.0.3")
    assert "DUP" not in run_shell(lab, "h2", "ping -c 3 -i 0.2 -w 10 10.0.0.1")


def test_tree_is_updated_when_sender_or_member_moves(build_lab):
    lab = build_lab().start()
    add_veth_pair(lab, "h1", "s2", "leg")
    add_veth_pair(lab, "h4", "s6", "roam")
    run_shell(lab, "h1", "ethtool -K leg tx off; ip link set leg up")
    run_shell(lab, "h4", "ip link set roam up")
    time.sleep(1)
    lab.start_sender("h1", GROUP)
    receiver = lab.start_receiver("h3", GROUP).wait_for_datagrams(400)
    run_shell(lab, "h1", "ip route replace 224.0.0.0/4 dev leg src 10.0.0.1")
    wait_until(lambda: get_tree(lab)["root"] == f"{2:016x}", "the sender's move", 4)
    report = receiver.wait_for_datagrams().get_report()
    assert report["duplicated"] == 0
    assert "uses the address" not in lab.controller.log

    # The host's two links emulate two access points, whose carriers never change.
    old, new = lab.open_packet_socket("h4"), lab.open_packet_socket("h4")
    new.bind(("roam", 3))
    old.send(report := packets.build_older_report(2, GROUP))
    wait_until(lambda: lab.controller.get("why", 4, 1, GROUP)["receiving"], "the stream on the old port")
    read_frames(new)
    new.send(packets.build_ethernet(packets.BROADCAST, packets.MAC))
    wait_until(lambda: any(map(packets.get_igmp_query_group, read_frames(new))), "a query on the new port", 2)
    new.send(report)
    wait_until(
        lambda: {int(member["switch"], 16) for member in get_tree(lab)["members"]} == {3, 6}, "the stream to follow", 6
    )


def test_static_sender_stream_starts_without_reordering(build_lab):
    lab = build_lab(static_senders=f"1:1 {GROUP} 10.0.0.1").start()
    receiver = lab.start_receiver("h4", GROUP)
    wait_until(lambda: lab.controller.get("why", 4, 1, GROUP)["receiving"], "the tree")
    lab.start_sender("h1", GROUP, 4000)
    report = receiver.wait_for_datagrams(1000).get_report()
    assert (report["overtaken"], report["duplicated"]) == (0, 0)


def test_host_on_local_port_of_passive_switch_receives_stream(build_lab, capsys):
    lab = build_lab()
    lab.net.start()
    for dpid, name in lab.names.items():
        run_command("ovs-vsctl", "set-controller", name, f"ptcp:{7000 + dpid}:127.0.0.1")
    addresses = ",".join(f"127.0.0.1:{7000 + dpid}" for dpid in lab.names)
    lab.controller.command = (*lab.controller.command, "--ofp-switch-address-list", addresses)
    lab.controller.start()
    lab.wait_until_discovered()
    run_command("sh", "-ec", "ip address add 10.0.0.99/8 dev s3; ip link set s3 up; ip route add 224.0.0.0/4 dev s3")
    lab.start_sender("h1", GROUP)
    with subprocess.Popen(
        add_parent_death_signal(Receiver.build_command(GROUP, None, None)),
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as process:
        assert_exactly_once(Receiver(process))
    wait_for_flood_rule(lab, "s3", "LOCAL")
    assert " 0% packet loss" in run_command("ping", "-c", "2", "-i", "0.2", "-w", "10", "10.0.0.1")

    assert main(["check-switch", "s2"]) == 0
    assert capsys.readouterr().out.count("works") == 17
    assert "192.0.2.1" not in lab.run_ofctl("dump-flows", "s2")


def test_documented_setup_prevents_in_band_control_loop(build_lab):
    manual = (Path(__file__).parents[2] / "docs" / "deploy.md").read_text()
    (command,) = re.findall(r"^ovs-vsctl .*in-band.*", manual, re.MULTILINE)
    lab = build_lab()
    lab.net.start()
    run_command("sh", "-ec", "ip address add 10.0.0.99/8 dev s3; ip link set s3 up")
    lab.ports["s3"] = SwitchPort(3, LOCAL_PORT)
    for name in lab.names.values():
        run_command("ovs-vsctl", "remove", "bridge", name, "other-config", "disable-in-band")
        run_command(*command.replace("s1", name).split())
        run_command("ovs-vsctl", "set-controller", name, "tcp:10.0.0.99:6653")
    lab.controller.start()
    lab.wait_until_discovered()
    listener = lab.open_packet_socket("h4")
    assert " 0% packet loss" in run_shell(lab, "h1", "ping -c 2 -i 0.3 -w 10 10.0.0.99")
    # Linux also replies from every switch port's interface, and replies to an unlearned host are flooded.
    copies = Counter(frame for frame in read_frames(listener) if frame[12:14] == b"\x08\x06")
    assert 1 <= max(copies.values()) <= 5


def test_reports_are_not_flooded_with_learning_switch_app(build_lab, tmp_path):
    (topology := tmp_path / "line.csv").write_text("source,target\n1,2\n2,3\n3,4\n")
    lab = build_lab(topology, unicast="false", query_interval=1, query_response_interval=0.5)
    lab.controller.command = (RYU_MANAGER, "obsta_app", "ryu.app.simple_switch_13")
    lab.start().start_sender("h1", GROUP)
    for host in ("h2", "h3", "h4"):
        run_shell(lab, host, f"echo 2 > /proc/sys/net/ipv4/conf/{host}-eth0/force_igmp_version")
    packet_socket, receivers = (
        lab.open_packet_socket("h1"),
        [lab.start_receiver(host, GROUP) for host in ("h2", "h3", "h4")],
    )
    receivers[0].wait_for_datagrams(1000)
    assert_exactly_once(*receivers)
    assert not [frame for frame in read_frames(packet_socket) if packets.parse_report_records(frame)]
    assert " 0% packet loss" in run_shell(lab, "h1", "ping -c 2 -i 0.2 -w 10 10.0.0.4")
