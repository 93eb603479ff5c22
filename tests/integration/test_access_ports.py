"""Access port VLAN restrictions, and flooding without the controller, on Open vSwitch."""

import signal
import time
from collections import Counter
from itertools import product

import pytest

from emulator import packets
from mininet_scripts.isolation import run_command, wait_until
from tests.integration.helpers import GROUP, assert_exactly_once, get_tree_links, read_frames, set_weight

pytestmark = [pytest.mark.lab, pytest.mark.field]
PTP_MAC = bytes.fromhex("011b19000000")


def test_untagged_hosts_stay_in_vlan_during_reroutes_and_controller_outage(build_lab):
    lab = build_lab()
    vlans = {
        1: {"native_vlan": 10},
        3: {"native_vlan": 10},
        4: {"native_vlan": 20, "channel_vlan": 10},
        5: {"native_vlan": 20},
    }
    lab.controller.sections = {f"obsta.port.{switch}:1": options for switch, options in vlans.items()}
    lab.start()
    lab.start_sender("h1", GROUP)
    receivers, other_vlan_receiver = (
        [lab.start_receiver(host, GROUP).wait_for_datagrams() for host in ("h3", "h4")],
        lab.start_receiver("h5", GROUP),
    )
    for weight in (50, 1):
        set_weight(lab, 1, 2, weight)
        set_weight(lab, 1, 6, 51 - weight)
        wait_until(lambda weight=weight: ({1, 2} in get_tree_links(lab)) == (weight == 1), "the reroute")
        assert_exactly_once(*receivers)
    assert lab.controller.get_metric("obsta_table_repairs_total") == 0

    def count_deliveries(sender, destination, tag=None):
        sockets = {host: lab.open_packet_socket(host, 0x88F7) for host in ("h1", "h3", "h4", "h5")}
        sockets[sender].send(
            packets.add_vlan_tag(packets.build_ethernet(destination, packets.MAC, 0x88F7).ljust(60), tag)
        )
        time.sleep(0.5)
        return Counter(host for host, packet_socket in sockets.items() for _ in read_frames(packet_socket))

    for limit in (1, 2):
        run_command("ovs-vsctl", "set", "Open_vSwitch", ".", f"other_config:vlan-limit={limit}")
        packet_socket = lab.open_packet_socket("h3")
        frame = packets.build_ethernet(packets.BROADCAST, packets.MAC, 0x88F7).ljust(60)
        for outer, inner in product((10, 0), (b"\x81\x00", b"\x88\xa8")):
            lab.open_packet_socket("h1").send(packets.add_vlan_tag(frame[:12] + inner + b"\0\x14" + frame[12:], outer))
        assert (count_deliveries("h1", PTP_MAC, 10), count_deliveries("h1", PTP_MAC, 0)) == ({"h3": 1}, {"h3": 1})
        assert not [received for received in read_frames(packet_socket) if received[:12] == frame[:12]], "an inner tag"

    # An existing flow to an unknown destination continues without the controller.
    unknown_mac = b"\6\0\0\0\0\7"
    for destinations in ((packets.BROADCAST, PTP_MAC, *[unknown_mac] * 3), (unknown_mac, packets.BROADCAST, PTP_MAC)):
        for destination in destinations:
            assert (
                count_deliveries("h1", destination),
                count_deliveries("h4", destination),
                count_deliveries("h4", destination, 10),
            ) == ({"h3": 1}, {"h5": 1}, {})
        lab.controller.stop(signal.SIGKILL)
    lab.net.configLinkStatus("s1", "s2", "down")
    assert all(receiver.wait_for_datagrams(100).get_report()["duplicated"] == 0 for receiver in receivers), (
        "by the bypass"
    )
    assert other_vlan_receiver.get_report()["received"] == 0
