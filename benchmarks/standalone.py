"""Runs the lab's switches without a controller, with their own RSTP and IGMP snooping.

The settings minimize latency, while still forwarding a stream only to its members.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from emulator import packets
from mininet_scripts.isolation import run_command, wait_until
from mininet_scripts.lab import Lab

# One second is the shortest query interval that IGMP can encode. The maximum response time is 0.1 s.
QUERY_INTERVAL_SECONDS = 1.0
RESPONSE_TENTHS = 1
_BRIDGE_SETTINGS = (
    "fail_mode=standalone",
    "rstp_enable=true",
    "mcast_snooping_enable=true",
    "other_config:mcast-snooping-disable-flood-unregistered=true",
    "other_config:mcast-snooping-table-size=65536",
)
# Host ports forward immediately. Reports are flooded on every link, so no switch waits for a query to forward one.
_HOST_PORT_SETTING = "other_config:rstp-port-admin-edge=true"
_LINK_PORT_SETTING = "other_config:mcast-snooping-flood-reports=true"


@contextmanager
def run_standalone(lab: Lab) -> Iterator[None]:
    """Replaces ``lab.start``. The first host is the querier, and its switch is the root of the spanning tree."""
    lab.net.start()
    querier, root = next(iter(lab.ports.items()))
    commands: list[object] = []
    for dpid, name in lab.names.items():
        priority = f"other_config:rstp-priority={0 if dpid == root.switch else 32768}"
        commands += "--", "del-controller", name, "--", "set", "bridge", name, *_BRIDGE_SETTINGS, priority
        for interface, port_number in lab.net[name].ports.items():
            setting = _HOST_PORT_SETTING if (dpid, port_number) in lab.ports.values() else _LINK_PORT_SETTING
            commands += ("--", "set", "port", interface.name, setting) if port_number else ()
    run_command("ovs-vsctl", *commands)
    wait_until(lambda: _has_rstp_converged(lab), "the spanning tree", 60)
    packet_socket, stop_event = lab.open_packet_socket(querier), threading.Event()

    def send_queries() -> None:
        while not stop_event.wait(QUERY_INTERVAL_SECONDS):
            packet_socket.send(packets.build_query(lab.get_address(querier), tenths=RESPONSE_TENTHS))

    (thread := threading.Thread(target=send_queries)).start()
    try:
        yield
    finally:
        stop_event.set()
        thread.join()


def _has_rstp_converged(lab: Lab) -> bool:
    states = run_command("ovs-appctl", "rstp/show")
    redundant_link_count = lab.topology.graph.number_of_edges() - len(lab.names) + 1
    return states.count("Discarding") == states.count("Alternate") == redundant_link_count and "Learning" not in states
