"""Hosts that exceed their port's policy or ignore queries, on Open vSwitch with default options."""

import time

import pytest

from emulator import packets
from mininet_scripts.isolation import wait_until
from tests.integration.helpers import GROUP, assert_exactly_once, read_frames, run_shell

pytestmark = pytest.mark.lab
SOURCE = "10.0.0.1"


def list_datagrams(packet_socket):
    """Return the source address of each UDP datagram to GROUP that has arrived."""
    frames = map(packets.strip_vlan_tag, read_frames(packet_socket))
    return [
        packets.get_source_address(frame)
        for frame in frames
        if frame[23:24] + frame[30:34] == b"\x11" + packets.pack_address(GROUP)
    ]


def test_guest_query_and_vlan_tag_do_not_bypass_port_policy(build_lab):
    lab = build_lab()
    lab.controller.sections = {
        "obsta.port.1:1": {"native_vlan": 10},
        "obsta.port.2:1": {"native_vlan": 10, "allowed_groups": "239.2.0.0/16"},
        "obsta.port.3:1": {"native_vlan": 10, "hosts_only": "true"},
        "obsta.port.4:1": {"native_vlan": 20, "channel_vlan": 10},
    }
    lab.start().start_sender("h1", GROUP)
    receiver = lab.start_receiver("h4", GROUP).wait_for_datagrams()
    sockets = {host: lab.open_packet_socket(host) for host in ("h2", "h3", "h4", "h5")}
    for host, vlan in (("h2", None), ("h3", None), ("h5", 10)):
        for frame in (packets.build_query("10.0.0.9"), packets.build_pim_hello("10.0.0.9")):
            sockets[host].send(packets.add_vlan_tag(frame, vlan))
    sockets["h5"].send(packets.add_vlan_tag(packets.build_v3_report((packets.TO_EX, GROUP)), 10))
    wait_until(lambda: "add `tagged_vlans = 10`" in str(lab.controller.get("health")["findings"]), "the finding")

    encoder = lab.open_packet_socket("h1", 0x88F7)
    broadcast = packets.build_ethernet(packets.BROADCAST, packets.MAC, 0x88F7).ljust(60)
    for frame in (packets.add_vlan_tag(broadcast, 10), packets.add_vlan_tag(packets.add_vlan_tag(broadcast, 10), 0)):
        sockets["h5"].send(frame)
    for destination in (None, packets.BROADCAST):
        sockets["h5"].send(packets.add_vlan_tag(packets.build_datagram("10.0.0.5", GROUP, to=destination), 10))
        sockets["h2"].send(packets.build_datagram("10.0.0.2", GROUP, to=destination))
    assert_exactly_once(receiver.wait_for_datagrams(200))
    assert {host: set(list_datagrams(sockets[host])) for host in sockets} == {
        "h2": set(),
        "h3": set(),
        "h4": {SOURCE},
        "h5": set(),
    }
    assert not read_frames(encoder)


def test_spoofed_sender_is_dropped_and_encoder_is_restored(build_lab):
    lab = build_lab(channels="tv.csv", static_members=f"4:1 {GROUP}")
    (lab.directory / "tv.csv").write_text(f"name,group,source\nNews,{GROUP},{SOURCE}\n")
    lab.start()
    encoder, spoofer, receiver = (lab.open_packet_socket(host) for host in ("h1", "h3", "h4"))
    macs = {encoder: bytes.fromhex("060000000001"), spoofer: bytes.fromhex("060000000003")}

    def exchange_datagrams(*senders):
        """Send for 0.3 s, and return the source MACs of the datagrams that arrive in the last third of it."""
        for index in range(30):
            if index == 20:
                read_frames(receiver)
            spoofer.send(packets.build_datagram("10.0.0.3", GROUP, mac=bytes.fromhex("060000000033")))
            for sender in senders:
                sender.send(packets.build_datagram(SOURCE, GROUP, mac=macs[sender]))
            time.sleep(0.01)
        return {
            frame[6:12]
            for frame in read_frames(receiver)
            if frame[23:24] + frame[30:34] == b"\x11" + packets.pack_address(GROUP)
        }

    wait_until(lambda: exchange_datagrams(encoder) == {macs[encoder]}, "the encoder's stream")
    wait_until(lambda: exchange_datagrams(spoofer) == {macs[spoofer]}, "the sender to move")
    wait_until(lambda: exchange_datagrams(encoder, spoofer) == {macs[encoder]}, "the encoder's return")
    wait_until(
        lambda: exchange_datagrams(encoder, spoofer) and "sender_conflict" in str(lab.controller.get_problems()),
        "the problem",
    )
    assert exchange_datagrams(encoder, spoofer) == {macs[encoder]}
    (conflict,) = (problem for problem in lab.controller.get_problems() if problem.startswith("sender_conflict"))
    assert "s1-eth1" in conflict and "s3-eth1" in conflict


def test_host_ignoring_zero_source_queries_keeps_membership(build_lab):
    lab = build_lab(query_interval=2, query_response_interval=0.5)
    lab.start().start_sender("h1", GROUP)
    chain = "chain early { type filter hook prerouting priority -300; ip saddr 0.0.0.0 counter drop; }"
    run_shell(lab, "h4", f"nft 'table ip picky {{ {chain}; }}'")
    receiver = lab.start_receiver("h4", GROUP).wait_for_datagrams()
    # A membership lasts 5 s, and the sender sends 200 datagrams a second.
    assert_exactly_once(receiver.wait_for_datagrams(2400))
    assert "packets 0 " not in run_shell(lab, "h4", "nft list table ip picky")
