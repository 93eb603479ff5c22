import re
import socket

from mininet_scripts.isolation import run_command, wait_until

GROUP = "239.1.1.1"


def get_tree(lab, group=GROUP):
    return wait_until(lambda: lab.controller.get("trees", group)["trees"], f"a tree for {group}")[0]


def get_tree_links(lab, group=GROUP):
    return {frozenset(int(dpid, 16) for dpid in edge) for edge in get_tree(lab, group)["edges"]}


def set_weight(lab, a, b, weight):
    lab.controller.api.request_json("PUT", "links", f"{a:016x}", f"{b:016x}", body={"weight": weight})


def read_frames(packet_socket):
    """Return the incoming frames that are queued on ``packet_socket``, without blocking."""
    frames = []
    while True:
        try:
            frame, (_, _, direction, *_) = packet_socket.recvfrom(2048, socket.MSG_DONTWAIT)
        except BlockingIOError:
            return frames
        if direction != socket.PACKET_OUTGOING:
            frames.append(frame)


def get_stream_flows(lab, switch):
    """Return the ovs-ofctl lines for the root, tree and tunnel flows of ``switch``."""
    return [
        line for line in lab.run_ofctl("dump-flows", switch).splitlines() if re.search(r"cookie=0xb570+[234],", line)
    ]


def assert_exactly_once(*receivers):
    for receiver in receivers:
        report = receiver.wait_for_datagrams().get_report()
        assert (report["lost"], report["duplicated"]) == (0, 0), report


def add_veth_pair(lab, host, switch, name):
    """Connect ``host`` to ``switch``. The host's interface is ``name``, and the switch's is ``name`` prefixed by s."""
    run_command("ip", "link", "add", f"s{name}", "up", "type", "veth", "peer", "name", name, "netns", lab.net[host].pid)
    if switch:
        run_command("ovs-vsctl", "add-port", switch, f"s{name}")


def run_shell(lab, host, script):
    with lab.enter_host(host):
        return run_command("sh", "-ec", script)
