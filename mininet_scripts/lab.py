"""A Mininet topology in a private network namespace, with its own Open vSwitch and controller.

Switch sN has datapath id N unless the file overrides it. Hosts h1, h2, ... have the addresses 10.0.0.1, ... and use
their switch's first ports. Open vSwitch forwards in user space, unless OBSTA_DATAPATH is ``kernel``.
"""

import itertools
import os
import re
import signal
import socket
import subprocess
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import networkx as nx
from mininet.net import Mininet
from mininet.node import OVSSwitch, RemoteController

from mininet_scripts.control_channels import ControlChannelProxy
from mininet_scripts.controller import ControllerProcess
from mininet_scripts.isolation import (
    LabError,
    add_parent_death_signal,
    enter_network_namespace,
    find_missing_prerequisite,
    run_command,
    stop_process,
    wait_until,
)
from mininet_scripts.open_vswitch import run_open_vswitch
from mininet_scripts.port_forward import PortForwarder
from mininet_scripts.streams import Receiver, Sender
from obsta_app.addressing.addresses import SwitchPort
from obsta_app.networks.topology import load_topology

# Long enough that CPU load does not cause false link failures.
BFD_MILLISECONDS = 1000
_ALL_ETHERTYPES = 3
LOG_PATH = Path("results/lab.log")
WELCOME_MESSAGE = """The live map is at {url}/ and the controller's log is {log}.
In another terminal, try: .venv/bin/obsta events --follow --url {url}"""


class _RemoteController(RemoteController):
    """A remote controller without Mininet's reachability check."""

    def checkListening(self) -> None:
        """Do nothing. The base class probes the controller with telnet."""


class Lab:
    """A context manager that moves this thread into the lab's namespace, where the controller is on 127.0.0.1.

    With ``log``, the lab is interactive: the controller logs to that file, and ``url`` reaches it from outside.
    """

    def __init__(
        self, topology: str | Path, options: Mapping[str, object] | None = None, log: Path | None = None
    ) -> None:
        self._log_path, self.datapath = log, os.environ.get("OBSTA_DATAPATH") or "user"
        self.topology = load_topology(topology).exclude_hosts()
        self._options = {
            "topology": os.path.abspath(topology) if os.path.exists(topology) else topology,
            **(options or {}),
        }
        self.ports: dict[str, SwitchPort] = {}
        self.names: dict[int, str] = {}
        self._hp_switches: tuple[str, ...] = ()
        self._cleanup = ExitStack()

    def __enter__(self) -> Lab:
        if reason := find_missing_prerequisite() or _get_datapath_error(self.datapath):
            raise LabError(reason)
        try:
            self.directory = Path(self._cleanup.enter_context(tempfile.TemporaryDirectory(prefix="obsta-lab-")))
            forwarder = self._expose_controller(self._log_path) if self._log_path else None
            self._cleanup.enter_context(enter_network_namespace())
            if forwarder:
                forwarder.open()
            run_command("ip", "link", "set", "lo", "up")
            flags = ["--disable-system"] if self.datapath == "user" else []
            self._cleanup.enter_context(run_open_vswitch(self.directory, *flags))
            self._build_network()
            self.controller = ControllerProcess(self.directory, self._options)
            self._cleanup.callback(self.controller.stop)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        # A second Ctrl-C must not interrupt the cleanup.
        handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
        try:
            self._cleanup.close()
        finally:
            signal.signal(signal.SIGINT, handler)

    def start(self, bfd_milliseconds: int | None = None) -> Lab:
        """Start the controller and the switches, and wait until all links are discovered.

        With ``bfd_milliseconds``, BFD runs on every link. It starts first, or each link would be reported down once.
        """
        if bfd_milliseconds:
            self.net.start()
            self._start_bfd(bfd_milliseconds)
        self.controller.start()
        if not bfd_milliseconds:
            self.net.start()
        for name in self._hp_switches:
            # Emulates the HP's read-only table 0.
            self.run_ofctl("add-flow", name, "table=0,actions=goto_table:100")
        self.wait_until_discovered()
        return self

    def use_hp_profile(self, *switches: str) -> Lab:
        """Configure the HP 5406zl profile for ``switches``, by default all. Call this before ``start``."""
        self._hp_switches = switches or tuple(self.names.values())
        for dpid in (dpid for dpid, name in self.names.items() if name in self._hp_switches):
            self.controller.sections[f"obsta.switch.{dpid:x}"] = {"profile": "hp5406zl"}
        return self

    def wait_until_discovered(self) -> None:
        link_count = sum(count for _, _, count in self.topology.graph.edges(data="count"))

        def is_discovered() -> bool:
            health, switches = self.controller.get("health"), self.controller.api.list_items("switches")
            edge_port_count = sum(port["role"] == "edge" for switch in switches for port in switch["ports"])
            return (health["switches"], health["links"], edge_port_count) == (
                len(self.names),
                link_count,
                len(self.ports),
            )

        wait_until(is_discovered, "the controller to discover the network", 60 + len(self.names))

    def add_controller(self, number: int) -> ControllerProcess:
        """Add a controller with the same options, to which all switches also connect. Call this before ``start``."""
        controller, remote = self._create_controller(f"controller{number}")
        self.net.addController(remote)
        return controller

    def add_area(self, *switches: str) -> ControllerProcess:
        """Add a controller to which ``switches`` connect instead. Call this before the switches start."""
        controller, remote = self._create_controller(f"area-{switches[0]}")
        for name in switches:
            self.net[name].start = partial(_start_switch, self.net[name], [remote])
        return controller

    def _create_controller(self, name: str) -> tuple[ControllerProcess, _RemoteController]:
        (directory := self.directory / name).mkdir()
        controller = ControllerProcess(directory, self.controller.options)
        self._cleanup.callback(controller.stop)
        return controller, _RemoteController(name, ip="127.0.0.1", port=controller.use_free_ports())

    def add_control_proxy(self) -> ControlChannelProxy:
        """Route all control channels through a new proxy, and return it. Call this before ``start``."""
        proxy = self._cleanup.enter_context(closing(ControlChannelProxy(self.names.values())))
        for name, port in proxy.ports.items():
            switch = self.net[name]
            switch.start = partial(_start_switch, switch, [_RemoteController(f"c{name}", ip="127.0.0.1", port=port)])
        return proxy

    def add_bridge(self, *switches: str) -> list[str]:
        """Connect an external bridge without STP to ``switches``, and return their new ports.

        The bridge forwards no frames until ``set_bridging`` enables it.
        """
        run_command("ip", "link", "add", "outside", "up", "type", "bridge", "mcast_snooping", 0)
        for switch in switches:
            run_command("ip", "link", "add", f"{switch}-out", "up", "type", "veth", "peer", "name", f"{switch}-outer")
            run_command("ip", "link", "set", f"{switch}-outer", "up")
            run_command("ovs-vsctl", "add-port", switch, f"{switch}-out")
        return [f"{switch}-out" for switch in switches]

    def set_bridging(self, ports: Sequence[str], enabled: bool) -> None:
        """Attach ``ports`` to the external bridge, or detach them, without a carrier change."""
        for port in ports:
            run_command("ip", "link", "set", f"{port}er", *(("master", "outside") if enabled else ("nomaster",)))

    def set_link_blackhole(self, switch_a: str, switch_b: str, silent: bool) -> None:
        """If ``silent``, drop all frames between two switches with the carrier up. Otherwise restore the link."""
        for interface in self.net[switch_a].connectionsTo(self.net[switch_b])[0]:
            arguments = (
                ("replace", "dev", interface.name, "root", "pfifo", "limit", 0)
                if silent
                else ("del", "dev", interface.name, "root")
            )
            run_command("tc", "qdisc", *arguments)

    def get_address(self, host: str) -> str:
        return self.net[host].IP()

    def assign_ipv6_address(self, host: str, mld_version: int = 2) -> str:
        """Assign fd00::N to host hN, and return that address."""
        with self.enter_host(host):
            # The interface exists only in the host's namespace, so this cannot affect another one.
            Path(f"/proc/sys/net/ipv6/conf/{host}-eth0/force_mld_version").write_text(str(mld_version))
            run_command("ip", "address", "add", f"fd00::{host[1:]}/64", "dev", f"{host}-eth0", "nodad")
        return f"fd00::{host[1:]}"

    @contextmanager
    def enter_host(self, host: str) -> Iterator[None]:
        """Enter the network namespace of ``host``, for opening sockets and starting processes."""
        with enter_network_namespace(self.net[host].pid):
            yield

    def open_packet_socket(self, host: str, ethertype: int = _ALL_ETHERTYPES) -> socket.socket:
        """Return a raw socket for Ethernet frames of ``ethertype`` on the interface of ``host``."""
        with self.enter_host(host):
            packet_socket = self._cleanup.enter_context(
                socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(ethertype))
            )
            packet_socket.bind((f"{host}-eth0", 0))
        return packet_socket

    def spawn_process(self, host: str, command: Sequence[object], **options: Any) -> subprocess.Popen:
        with self.enter_host(host):
            process = subprocess.Popen(add_parent_death_signal(command), start_new_session=True, text=True, **options)
        self._cleanup.enter_context(process)
        self._cleanup.callback(stop_process, process, signal.SIGKILL)
        return process

    def start_sender(self, host: str, group: str, rate: float = 200, video: Path | None = None, ttl: int = 1) -> Sender:
        """Send ``rate`` datagrams per second. As in ``start_receiver``, ``group`` may be comma-separated twins."""
        command = [*Sender.build_command(group, rate, video), "--ttl", ttl]
        return Sender(self.spawn_process(host, command, stdin=subprocess.PIPE, stdout=subprocess.PIPE))

    def start_multi_group_sender(self, host: str, first_group: str, group_count: int, rate: float) -> Sender:
        """Send to ``group_count`` consecutive groups, at ``rate`` datagrams per second in total."""
        command = [*Sender.build_command(first_group, rate, None), "--groups", group_count]
        return Sender(self.spawn_process(host, command, stdin=subprocess.PIPE, stdout=subprocess.PIPE))

    def start_receiver(self, host: str, group: str, source: str | None = None, record: Path | None = None) -> Receiver:
        command = Receiver.build_command(group, source, record)
        return Receiver(self.spawn_process(host, command, stdin=subprocess.PIPE, stdout=subprocess.PIPE))

    def run_ofctl(self, command: str, switch: str, *arguments: str) -> str:
        return run_command("ovs-ofctl", "-O", "OpenFlow13", command, switch, *arguments)

    def set_port_state(self, state: str, *interfaces: str) -> None:
        """Set ``interfaces`` to ``state``, ``up`` or ``down``, in one batch."""
        batch = self.directory / "ports.batch"
        batch.write_text("".join(f"link set {name} {state}\n" for name in interfaces))
        run_command("ip", "-batch", batch)

    def drop_frames(self, origin: str, destination: str, percent: int, bidirectional: bool = False) -> None:
        """Drop ``percent`` of the frames from ``origin`` to ``destination``. No port state or counter shows it."""
        interfaces = self.net[origin].connectionsTo(self.net[destination])[0][: 1 + bidirectional]
        rule = f"numgen random mod 100 <= {percent - 1} drop"
        hooks = (f'type filter hook egress device "{interface.name}" priority 0' for interface in interfaces)
        run_command(
            "nft",
            f"table netdev lossy {{ {' '.join(f'chain c{n} {{ {h}; {rule}; }};' for n, h in enumerate(hooks))} }}",
        )

    def count_cached_flows(self) -> int:
        """Return the number of flows in the datapath cache, for all switches together."""
        return int(re.findall(r"flows: (\d+)", run_command("ovs-appctl", "dpctl/show"))[0])

    def count_overruns(self, *paths: Sequence[str]) -> int:
        """Return the number of frames that the kernel dropped because Open vSwitch did not read a port in time.

        No rule causes these drops. With ``paths`` of hosts and switches, only their ingress ports count.
        """
        sockets = run_command("ss", "--packet", "--memory", "--all", "--oneline")
        drops = [(name, int(count)) for name, count in re.findall(r":(\S+) .*skmem:\(.*,d(\d+)\)", sockets)]
        if not paths:
            return sum(count for _, count in drops)
        hops = (hop for path in paths for hop in itertools.pairwise(path))
        ingress_ports = {peer.name for a, b in hops for _, peer in self.net[a].connectionsTo(self.net[b])}
        if missing_ports := ingress_ports - {name for name, _ in drops} if self.datapath == "user" else ():
            raise LabError(f"Open vSwitch has no socket on {', '.join(sorted(missing_ports))}")
        return sum(count for name, count in drops if name in ingress_ports)

    def get_tx_bytes(self, switch: str) -> dict[int, int]:
        """Return the transmit byte counters of ``switch``, by port number."""
        counters = re.findall(
            r"port +(\d+):.*?tx pkts=\d+, bytes=(\d+)", self.run_ofctl("dump-ports", switch), re.DOTALL
        )
        return {int(port): int(sent) for port, sent in counters}

    def count_link_bytes(self) -> int:
        """Return the total bytes transmitted on inter-switch links."""
        counters = ((dpid, *item) for dpid, name in self.names.items() for item in self.get_tx_bytes(name).items())
        return sum(sent for dpid, port, sent in counters if (dpid, port) not in self.ports.values())

    def _expose_controller(self, log: Path) -> PortForwarder:
        log.parent.mkdir(exist_ok=True)
        log.write_text("")
        for path in (log.parent, log) if "SUDO_UID" in os.environ else ():
            os.chown(path, int(os.environ["SUDO_UID"]), -1)
        (self.directory / "controller.log").symlink_to(log.absolute())
        forwarder = self._cleanup.enter_context(closing(PortForwarder()))
        self.url = forwarder.url
        return forwarder

    def _start_bfd(self, milliseconds: int) -> None:
        links = [(link.intf1, link.intf2) for link in self.net.links]
        names = [
            interface.name
            for interfaces in links
            if all(interface.node in self.net.switches for interface in interfaces)
            for interface in interfaces
        ]
        settings = "bfd:enable=true", f"bfd:min_tx={milliseconds}", f"bfd:min_rx={milliseconds}"
        if names:
            run_command(
                "ovs-vsctl", *(argument for name in names for argument in ("--", "set", "interface", name, *settings))
            )
        wait_until(
            lambda: run_command("ovs-appctl", "bfd/show").count("Forwarding: true") == len(names), "BFD to come up"
        )

    def _build_network(self) -> None:
        Mininet.inited = True  # Mininet's initialization would change kernel settings of the host.
        net = self.net = Mininet(controller=None, build=False, autoSetMacs=True)
        self._cleanup.callback(self._stop_shells)
        net.addController(_RemoteController("c0", ip="127.0.0.1", port=6653))
        graph, dpids = self.topology.graph, self.topology.get_datapath_ids()
        # Datapath id 0 is invalid.
        dpids = {node: dpid or max(dpids.values()) + 1 for node, dpid in dpids.items()}
        dpid_fits_name = max(dpids.values()) < 10**6  # Interface names are limited to 15 characters.
        for index, (node, dpid) in enumerate(dpids.items(), 1):
            name = self.names[dpid] = _choose_switch_name(graph, node, dpid if dpid_fits_name else index)
            settings = {"datapath": self.datapath, "protocols": "OpenFlow13", "failMode": "secure", "reconnectms": 1000}
            net.addSwitch(name, cls=OVSSwitch, dpid=f"{dpid:016x}", batch=True, **settings)
            for port in range(1, graph.nodes[node].get("hosts", 1) + 1):
                host = f"h{len(self.ports) + 1}"
                net.addHost(host)
                net.addLink(host, name)
                self.ports[host] = SwitchPort(dpid, port)
        for a, b, count in graph.edges(data="count"):
            for _ in range(count):
                net.addLink(self.names[dpids[a]], self.names[dpids[b]])
        net.build()
        for host in net.hosts:
            # The userspace datapath does not compute offloaded checksums.
            host.cmd(f"ethtool -K {host}-eth0 tx off; ip route add 224.0.0.0/4 dev {host}-eth0")

    def _stop_shells(self) -> None:
        """Stop the nodes' shells. Their interfaces and bridges are deleted with their namespaces."""
        for node in self.net.values():
            if node.shell and node.shell.poll() is None:
                os.killpg(node.shell.pid, signal.SIGHUP)
                stop_process(node.shell, signal.SIGHUP)
            if node.stdin:
                node.stdin.close()
                os.close(node.slave)


def _choose_switch_name(graph: nx.Graph, node: object, number: int) -> str:
    """Return s1, s2 and so on, but never another node's name, which the controller would map to that node."""
    if re.fullmatch(r"s[0-9]{1,6}", str(node)):
        return str(node)
    return f"w{number}" if f"s{number}" in graph else f"s{number}"


def _get_datapath_error(datapath: str) -> str | None:
    if datapath not in ("user", "kernel"):
        return f"invalid datapath {datapath!r}: expected `user` or `kernel`"
    if datapath == "kernel" and not os.path.isdir("/sys/module/openvswitch"):
        return "the kernel datapath needs its module: modprobe openvswitch"
    return None


def _start_switch(switch: OVSSwitch, controllers: list[_RemoteController], _: object) -> None:
    OVSSwitch.start(switch, controllers)
