"""Auxiliary connections and file descriptor exhaustion in a real controller process."""

import resource
import socket
import struct
from contextlib import ExitStack

from emulator import packets
from emulator.network import GROUP, LINE, SOURCE
from emulator.tcp_network import TcpNetwork
from mininet_scripts.isolation import wait_until


def build_message(message_type, body=b"", xid=0):
    return struct.pack("!BBHI", 4, message_type, 8 + len(body), xid) + body


def test_auxiliary_connection_does_not_affect_main_connection(process, streaming):
    with socket.create_connection(("127.0.0.1", process.openflow_port), 10) as auxiliary:
        auxiliary.sendall(build_message(0) + build_message(6, struct.pack("!QIBB2xII", 2, 0, 1, 1, 0, 0)))
        auxiliary.sendall(build_message(19, struct.pack("!HH4x", 13, 0)) + build_message(2, b"ping"))
        received = b""
        while b"ping" not in received:
            received += auxiliary.recv(4096)
        report, in_port = packets.build_older_report(2, GROUP), struct.pack("!HHII4x", 1, 12, 0x80000004, 1)
        packet_in = build_message(
            10, struct.pack("!IHBBQ", 0xFFFFFFFF, len(report), 1, 0, 0) + in_port + b"\0\0" + report
        )

        def is_member():
            auxiliary.sendall(packet_in)
            return process.get("memberships", switch=2)["total"]

        wait_until(is_member, "the report on the auxiliary connection")
    wait_until(lambda: process.get("why", 2, 1, GROUP)["receiving"], "the stream")
    assert (process.get("health")["switches"], process.get_metric("obsta_switch_losses_total")) == (6, 0)


def test_listener_recovers_from_file_descriptor_exhaustion(process):
    process.start()
    limits = resource.prlimit(process.process.pid, resource.RLIMIT_NOFILE)
    resource.prlimit(process.process.pid, resource.RLIMIT_NOFILE, (40, limits[1]))
    with ExitStack() as stack:
        for _ in range(45):
            stack.enter_context(socket.create_connection(("127.0.0.1", process.openflow_port), 10))
        wait_until(lambda: "cannot accept a connection" in process.log, "the descriptors to run out")
    with TcpNetwork(process.openflow_port, LINE) as network:
        network.wait_until_discovered(process)
        assert process.get("health")["links"] == 2


def test_idle_web_clients_cannot_starve_the_switches(process):
    process.command = ("sh", "-c", 'ulimit -n 64 && exec "$@"', "sh", *process.command)
    process.start()
    with ExitStack() as stack:
        for _ in range(60):
            client = stack.enter_context(socket.socket())
            client.setblocking(False)
            client.connect_ex(("127.0.0.1", int(process.api.url.rstrip("/").rpartition(":")[2])))
        network = stack.enter_context(TcpNetwork(process.openflow_port, LINE))

        def is_served():
            network.join_group((3, 1), GROUP)
            network.send_frame((1, 1), datagram := packets.build_datagram(SOURCE, GROUP))
            return network.count_copies((1, 1), datagram) == {(3, 1): 1}

        network.run_until(is_served, "a stream", 20, 0.2)
