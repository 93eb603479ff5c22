"""100 real Open vSwitch bridges of 48 ports, on the dummy datapath. A few ports are connected to Unix sockets."""

import select
import socket
import threading
import time
from collections import Counter, defaultdict
from contextlib import ExitStack

import pytest

from emulator import packets
from emulator.campus import PORTS_PER_SWITCH, build_campus_links
from mininet_scripts.controller import ControllerProcess
from mininet_scripts.cpu_load import throttle_controller
from mininet_scripts.isolation import enter_network_namespace, find_missing_prerequisite, run_command, wait_until
from mininet_scripts.open_vswitch import run_open_vswitch
from tests.support.environment import skip_or_fail

pytestmark = [pytest.mark.lab, pytest.mark.slow]
BRIDGE_COUNT, STREAM_COUNT, SOURCE = 100, 20, "10.0.0.1"
GROUPS = [f"239.1.1.{number}" for number in range(STREAM_COUNT)]


def build_bridges(directory, links, host_dpids):
    """Create the bridges of ``links``. Each of ``host_dpids`` has a socket in ``directory`` at its last port."""
    peers = defaultdict(list)
    for a, b in links:
        peers[a].append(f"s{b}p{len(peers[b]) + 1}")
        peers[b].append(f"s{a}p{len(peers[a])}")
    commands = []
    for dpid in sorted(peers):
        settings = "datapath_type=dummy protocols=OpenFlow13 fail_mode=secure other-config:disable-in-band=true"
        commands.append(f"-- add-br s{dpid} -- set bridge s{dpid} {settings} other-config:datapath-id={dpid:016x}")
        for port in range(1, PORTS_PER_SWITCH + 1):
            interface_settings = (
                f"type=patch options:peer={peers[dpid][port - 1]}" if port <= len(peers[dpid]) else "type=dummy"
            )
            if port == PORTS_PER_SWITCH and dpid in host_dpids:
                interface_settings += f" options:pstream=punix:{directory}/host{dpid}"
            name = f"s{dpid}p{port}"
            commands.append(
                f"-- add-port s{dpid} {name} -- set interface {name} ofport_request={port} {interface_settings}"
            )
        if dpid % 10 == 0:
            run_command("ovs-vsctl", "--no-wait", *" ".join(commands).split())
            commands = []
    run_command("ovs-vsctl", *" ".join(f"-- set-controller s{dpid} tcp:127.0.0.1:6653" for dpid in peers).split())


class HostEmulator(threading.Thread):
    """The first host sends every stream, and unicast to the second. The others join all groups and answer queries."""

    def __init__(self, sockets):
        super().__init__()
        self.sockets, self.stop_event = sockets, threading.Event()
        # The count of each received sequence number, by socket and destination.
        self.received = defaultdict(Counter)
        self._buffers = dict.fromkeys(sockets, b"")

    def run(self):
        sender, *receivers = self.sockets
        for host_socket in receivers:
            self._send_report(host_socket)
        for sequence in range(10_000):
            for group in GROUPS:
                self._send_frame(sender, packets.build_datagram(SOURCE, group, sequence))
            self._send_frame(
                sender, packets.build_datagram(SOURCE, "10.0.0.2", sequence, to=self._get_mac(receivers[0]))
            )
            self._send_frame(
                receivers[0], packets.build_datagram("10.0.0.2", SOURCE, sequence, to=self._get_mac(sender))
            )
            deadline = time.monotonic() + 0.25
            while (remaining := deadline - time.monotonic()) > 0:
                for host_socket in select.select(self.sockets, [], [], remaining)[0]:
                    self._read_frames(host_socket)
            if self.stop_event.is_set():
                return

    def _get_mac(self, host_socket):
        return bytes([6, 0, 0, 0, 0, self.sockets.index(host_socket)])

    def _send_frame(self, host_socket, frame):
        host_socket.sendall(
            len(frame).to_bytes(2, "big") + packets.replace_source_mac(frame, self._get_mac(host_socket))
        )

    def _send_report(self, host_socket):
        self._send_frame(host_socket, packets.build_v3_report(*((packets.IS_EX, group) for group in GROUPS)))

    def _read_frames(self, host_socket):
        data = self._buffers[host_socket] + host_socket.recv(1 << 16)
        while len(data) >= (end := 2 + int.from_bytes(data[:2], "big")) > 2:
            frame, data = data[2:end], data[end:]
            if packets.get_igmp_query_group(frame) and host_socket is not self.sockets[0]:
                self._send_report(host_socket)
            elif frame[23] == socket.IPPROTO_UDP and (frame[0] & 1 or frame[:6] == self._get_mac(host_socket)):
                self.received[host_socket, frame[30:34]][int.from_bytes(frame[42:50], "big")] += 1
        self._buffers[host_socket] = data


def test_100_bridges_converge_under_cpu_limit_and_forward_across_restart(tmp_path):
    if reason := find_missing_prerequisite():
        skip_or_fail(reason)
    links, access = build_campus_links(BRIDGE_COUNT)
    host_dpids = access[::10]
    controller = ControllerProcess(tmp_path)
    with ExitStack() as stack:
        stack.enter_context(enter_network_namespace())
        run_command("ip", "link", "set", "lo", "up")
        stack.enter_context(run_open_vswitch(tmp_path, "--enable-dummy=override", "--disable-system"))
        build_bridges(tmp_path, links, host_dpids)
        stack.callback(lambda: print(controller.log[-6000:]))
        stack.callback(controller.stop)
        controller.start()

        def has_converged():
            time.sleep(1)
            health = controller.get("health")
            return (health["switches"], health["links"], health["findings"]) == (BRIDGE_COUNT, len(links), [])

        with throttle_controller(controller, 0.2):
            wait_until(has_converged, "the bridges to come up", 600)
        sockets = [stack.enter_context(socket.socket(socket.AF_UNIX)) for _ in host_dpids]
        for host_socket, dpid in zip(sockets, host_dpids):
            host_socket.connect(f"{tmp_path}/host{dpid}")
        hosts = HostEmulator(sockets)
        hosts.start()
        stack.callback(hosts.join)
        stack.callback(hosts.stop_event.set)

        def has_received_all(count):
            received = list(hosts.received.values())
            return len(received) == STREAM_COUNT * (len(sockets) - 1) + 2 and min(map(len, received)) >= count

        wait_until(lambda: has_received_all(40), "every stream to arrive everywhere", 120)
        assert controller.get("events", kind="failure")["events"] == []
        first = max(max(sequence_counts) for sequence_counts in list(hosts.received.values()))
        controller.stop()
        controller.start()
        wait_until(lambda: "took over" in controller.log and has_converged(), "the restart to be over", 600)
        last = max(max(sequence_counts) for sequence_counts in list(hosts.received.values())) + 20
        wait_until(
            lambda: all(last in sequence_counts for sequence_counts in list(hosts.received.values())),
            "the streams to continue",
            60,
        )
        assert controller.get("events", kind="failure")["events"] == []
        assert controller.get_metric("obsta_openflow_messages_total", type="flow_mod") < 0.01 * controller.get_metric(
            "obsta_table_entries"
        )
    assert {
        sequence_counts[sequence] for sequence_counts in hosts.received.values() for sequence in range(first, last)
    } == {1}
    assert "Traceback" not in controller.log
