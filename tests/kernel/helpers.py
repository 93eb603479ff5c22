import subprocess

from mininet_scripts.isolation import run_command, wait_until
from tests.integration.helpers import read_frames, run_shell

# The guest may be very slow.
TIMEOUT_SECONDS = 120
RATE = 10


def add_vlan(lab, host, vlan):
    """Add a tagged interface with 192.168.VLAN.N and routes for 239.VLAN.x.x and 232.VLAN.x.x. Return its name."""
    name = f"{host}-eth0.{vlan}"
    run_shell(
        lab,
        host,
        f"""test -n "$(ip -o link | grep -F {name})" && exit
        ip link add link {host}-eth0 name {name} up type vlan id {vlan}
        ip address add 192.168.{vlan}.{host[1:]}/24 dev {name}
        ip route add 239.{vlan}.0.0/16 dev {name}; ip route add 232.{vlan}.0.0/16 dev {name}""",
    )
    return name


def add_downstream_host(lab, host, address):
    """Connect a new host with ``address`` to the interface ``back`` of ``host``, and return its name."""
    downstream_host = lab.net.addHost(f"far{host[1:]}")
    run_command(
        "ip",
        "link",
        "add",
        "back",
        "up",
        "netns",
        lab.net[host].pid,
        "type",
        "veth",
        "peer",
        "eth0",
        "netns",
        downstream_host.pid,
    )
    run_shell(
        lab,
        downstream_host.name,
        f"ip link set eth0 up; ip address add {address} dev eth0; ip route add default dev eth0",
    )
    return downstream_host.name


def start_frr(lab, host, configuration):
    (directory := lab.directory / f"frr-{host}").mkdir()
    for daemon, text in (("zebra", ""), ("pimd", configuration)):
        (path := directory / f"{daemon}.conf").write_text(text)
        files = "-f", path, "-i", directory / f"{daemon}.pid", "-z", directory / "zserv", "--vty_socket", directory
        lab.spawn_process(
            host, [f"/usr/lib/frr/{daemon}", "-u", "root", "-g", "root", "-P", 0, *files], stdout=subprocess.DEVNULL
        )
        wait_until((directory / f"{daemon}.vty").exists, daemon, TIMEOUT_SECONDS)


def assert_stream_delivered(lab, sender, receiver_host, group, source=None, non_member="h8"):
    """Assert that ``receiver_host`` gets each datagram once, and ``non_member`` none once the tree is installed."""
    receiver, sender_process = (
        lab.start_receiver(receiver_host, group, source),
        lab.start_sender(sender, group, RATE, ttl=8),
    )
    receiver.wait_for_datagrams(5, TIMEOUT_SECONDS)
    with lab.open_packet_socket(non_member) as packet_socket:
        report = receiver.wait_for_datagrams(15, TIMEOUT_SECONDS).stop()
        leaked_frames = [
            frame for frame in read_frames(packet_socket) if frame[30:34] == bytes(map(int, group.split(".")))
        ]
    sender_process.stop()
    assert (report["lost"], report["duplicated"]) == (0, 0), f"{report}\n{lab.controller.log if lab.uses_obsta else ''}"
    assert not lab.uses_obsta or not [frame for frame in leaked_frames if frame[23] == 17]
