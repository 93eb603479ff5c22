"""A real controller process with an emulated campus of 48-port switches, at two sizes.

Each switch has 20 hosts, on named access ports in 200 VLANs. Each host has three unicast peers, and every fourth joins
one of 2,000 streams. CPU time is that of the controller alone, from the first switch connection on.
"""

import argparse
import gc
import random
import statistics
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from ipaddress import IPv4Address
from itertools import count, islice
from pathlib import Path
from typing import Any

from emulator import packets
from emulator.campus import CORE_DPIDS, PORTS_PER_SWITCH, Campus, build_campus_links
from emulator.wire import FLOW_MOD, GROUP_MOD, METER_MOD
from mininet_scripts.controller import ControllerProcess
from mininet_scripts.cpu_load import throttle_controller
from obsta_app.cli.output import format_table

HOSTS_PER_SWITCH = 20
PEER_COUNT = 3
VLAN_COUNT = 200
STREAM_COUNT = 2000
FIRST_VLAN = 100
CHANNEL_VLAN = 10
ACCESS_PORTS = range(3, 27)
TRUNK_PORT = PORTS_PER_SWITCH
SOURCE = "10.0.0.1"
FIRST_GROUP = int(IPv4Address("239.1.0.0"))
# The idle time is one full query interval.
JOIN_COUNT = 200
IDLE_SECONDS = 125
# Ten times the rate of the trunk's meter.
TRUNK_REPORTS_PER_SECOND = 5000
# The network is stable when no rule has changed for this long.
QUIET_SECONDS = 4
type Host = tuple[int, int]


def get_vlan(host: Host) -> int:
    return FIRST_VLAN + (host[0] * 4 + host[1] % 4) % VLAN_COUNT


def get_mac(host: Host) -> bytes:
    return b"\6\0" + host[0].to_bytes(3, "big") + bytes([host[1]])


def get_group_address(stream: int) -> str:
    return str(IPv4Address(FIRST_GROUP + stream))


class CampusBenchmark:
    """One controller and its campus. The emulated switches run only while a method waits."""

    def __init__(self, size: int, stack: ExitStack) -> None:
        self._rng = random.Random(size)
        _, access = build_campus_links(size)
        ports = [(dpid, port) for port in ACCESS_PORTS for dpid in access]
        self.hosts = ports[: HOSTS_PER_SWITCH * size]
        self._spare_ports = ports[len(self.hosts) :]
        self._size = size
        self._stack = stack
        # The emulated senders send only once, so they must not time out.
        self.controller = ControllerProcess(Path(stack.enter_context(tempfile.TemporaryDirectory())))
        self.controller.options["sender_timeout"] = 65535
        for host in ports:
            options = {"name": f"Room {host[0]}.{host[1]}", "native_vlan": get_vlan(host), "channel_vlan": CHANNEL_VLAN}
            self.controller.sections[f"obsta.port.{host[0]:x}:eth{host[1]}"] = options
        for dpid in CORE_DPIDS:
            sender_ports = f"{PORTS_PER_SWITCH - 4}-{PORTS_PER_SWITCH}"
            self.controller.sections[f"obsta.port.{dpid:x}:{sender_ports}"] = {"tagged_vlans": CHANNEL_VLAN}
        self._port = self.controller.use_free_ports()
        stack.callback(self.controller.stop)
        self.controller.start()

    def measure_startup(self) -> float:
        """Connect all switches at once, and return the CPU seconds until their rules are installed."""
        before = self.controller.cpu_seconds
        self.campus = self._stack.enter_context(Campus(self._port, self._size))
        return self._wait_until_stable() - before

    def measure_restart(self) -> tuple[float, float]:
        """Return the CPU seconds of a restart until all rules are reconciled, and the fraction of rules changed."""
        self.check_health()
        self.controller.stop()
        self.controller.start()
        before = self.controller.cpu_seconds
        changes = self._count_rule_changes()
        self.campus.connect_switches()
        self.campus.run_until(lambda: "took over" in self.controller.log, "the stale rules to be removed", 600, 1)
        self._wait_until_stable()
        seconds = self.controller.cpu_seconds - before
        rules = sum(len(s.flows) + len(s.groups) + len(s.meters) for s in self.campus.switches.values())
        return seconds, (self._count_rule_changes() - changes) / rules

    def start_traffic(self) -> None:
        """Start the streams, their receivers and the unicast flows."""
        campus = self.campus
        self._run_in_batches(range(STREAM_COUNT), lambda stream: campus.send_frame(*self._build_datagram(stream)))
        self._joined_streams = {host: self._rng.randrange(STREAM_COUNT) for host in self.hosts[::4]}
        self._run_in_batches(
            self._joined_streams, lambda host: campus.join_group(host, get_group_address(self._joined_streams[host]))
        )
        self._run_in_batches(self.hosts, self._announce_host)
        by_vlan = defaultdict(list)
        for host in self.hosts:
            by_vlan[get_vlan(host)].append(host)
        pairs = ((a, b) for a in self.hosts for b in self._rng.sample(by_vlan[get_vlan(a)], PEER_COUNT) if a != b)
        self._unicast_flows = list(dict.fromkeys(host_pair for a, b in pairs for host_pair in ((a, b), (b, a))))
        self._run_in_batches(self._unicast_flows, lambda host_pair: campus.send_frame(*self._build_frame(*host_pair)))
        self._wait_until_stable()

    def measure_idle_host_flows(self) -> float:
        """Return the number of flows added network-wide per host that sends one broadcast and no unicast."""
        before = sum(len(switch.flows) for switch in self.campus.switches.values())
        self._run_in_batches(hosts := self._spare_ports[:50], self._announce_host)
        self._wait_until_stable()
        return (sum(len(switch.flows) for switch in self.campus.switches.values()) - before) / len(hosts)

    def measure_idle_load(self) -> tuple[float, float]:
        """Return the idle controller's CPU utilization as a fraction of a core, and its resident megabytes."""
        before = self.controller.cpu_seconds
        self._run_emulator(IDLE_SECONDS)
        return (self.controller.cpu_seconds - before) / IDLE_SECONDS, self.controller.rss_megabytes

    def measure_join_latency(self, on_poll: Callable[[], object] = lambda: None) -> float:
        """Return the median milliseconds from a report until the tables deliver the stream to its host."""
        times = []
        for host in self._rng.sample([host for host in self.hosts if host not in self._joined_streams], JOIN_COUNT):
            stream = self._joined_streams[host] = self._rng.randrange(STREAM_COUNT)
            self._run_emulator(self._rng.uniform(0.02, 0.06), on_poll)
            start_time = time.perf_counter()
            self.campus.join_group(host, get_group_address(stream))
            self.campus.run_until(lambda h=host: on_poll() or self._is_served(h), "a join", 60, 0)
            times.append(time.perf_counter() - start_time)
        return 1e3 * statistics.median(times)

    def create_report_generator(self) -> Callable[[], None]:
        """Return a function that sends the pending reports on a trunk, joining and leaving groups in every VLAN."""
        trunk = self.campus.access[0], TRUNK_PORT
        start_time = time.monotonic()
        reports = [
            packets.add_vlan_tag(packets.build_v3_report((record_type, get_group_address(stream))), FIRST_VLAN + vlan)
            for stream in range(10)
            for record_type in (packets.TO_EX, packets.TO_IN)
            for vlan in range(VLAN_COUNT)
        ]
        sent_count = 0

        def send_reports() -> None:
            nonlocal sent_count
            target_count = int((time.monotonic() - start_time) * TRUNK_REPORTS_PER_SECOND)
            for index in range(sent_count, target_count):
                self.campus.send_frame(trunk, reports[index % len(reports)])
            sent_count = target_count

        return send_reports

    def check_health(self) -> None:
        """Assert that the controller has lost no switch or link, and that no switch has rejected a message."""
        assert not self.campus.disconnected, "the controller closed a switch connection"
        assert not [violation for switch in self.campus.switches.values() for violation in switch.violations]
        with self.campus.run_in_background():
            failures = self.controller.get("events", kind="failure")["events"]
            assert not failures, failures[:3]
            assert not self.controller.get_problems()

    def check_delivery(self) -> None:
        """Assert that the tables serve every receiver and every unicast flow."""

        def check_receiver(host: Host) -> None:
            assert self._is_served(host), f"{host} is not served"

        def check_unicast_flow(host_pair: tuple[Host, Host]) -> None:
            assert self.campus.count_copies(*self._build_frame(*host_pair)) == {host_pair[1]: 1}, (
                f"{host_pair} have no flows"
            )

        self._run_in_batches(self._joined_streams, check_receiver, pause=0)
        self._run_in_batches(self._unicast_flows, check_unicast_flow, pause=0)

    def _build_datagram(self, stream: int) -> tuple[Host, bytes]:
        sender = CORE_DPIDS[stream % len(CORE_DPIDS)], PORTS_PER_SWITCH - stream % 5
        return sender, packets.add_vlan_tag(packets.build_datagram(SOURCE, get_group_address(stream)), CHANNEL_VLAN)

    def _build_frame(self, source: Host, destination: Host) -> tuple[Host, bytes]:
        return source, packets.build_ethernet(get_mac(destination), get_mac(source), 0x88B5)

    def _announce_host(self, host: Host) -> None:
        """Send a broadcast from ``host`` to the controller only. Flooding each to 500 switches would take minutes."""
        frame = packets.add_vlan_tag(packets.build_ethernet(packets.BROADCAST, get_mac(host)), get_vlan(host))
        switch = self.campus.switches[host[0]]
        switch.forward_frame(host[1], frame)
        switch.send_packet_in(host[1], frame, switch.last_cookie)

    def _is_served(self, host: Host) -> bool:
        return self.campus.count_copies(*self._build_datagram(self._joined_streams[host]))[host] == 1

    def _run_in_batches(self, items: Iterable[Any], action: Callable[[Any], None], pause: float = 0.1) -> None:
        remaining = iter(items)
        while batch := list(islice(remaining, 100)):
            for item in batch:
                action(item)
            self._run_emulator(pause)

    def _run_emulator(self, seconds: float, on_poll: Callable[[], object] = lambda: None) -> None:
        deadline = time.monotonic() + seconds
        poll_counter = count()
        self.campus.run_until(
            lambda: on_poll() or (next(poll_counter) and time.monotonic() > deadline), "", seconds + 60, 0
        )
        self.campus.delivered.clear()
        self.campus.crossings.clear()

    def _count_rule_changes(self) -> int:
        switches = self.campus.switches.values()
        return sum(
            switch.received[message_type] for switch in switches for message_type in (FLOW_MOD, GROUP_MOD, METER_MOD)
        )

    def _wait_until_stable(self) -> float:
        """Wait until all links are discovered and no rule changes. Return the CPU seconds at the last activity."""
        last_activity = self.controller.cpu_seconds
        state = None
        quiet_since = deadline = time.monotonic()
        deadline += 1800
        while time.monotonic() < deadline:
            self._run_emulator(1)
            with self.campus.run_in_background():
                health = self.controller.get("health")
            before, state = state, (self._count_rule_changes(), health["links"])
            if state != before or health["status"] != "ok" or health["links"] < len(self.campus.cables) // 2:
                last_activity = self.controller.cpu_seconds
                quiet_since = time.monotonic()
            elif time.monotonic() > quiet_since + QUIET_SECONDS:
                return last_activity
        raise AssertionError(f"the controller did not converge: {health['findings']}")


def measure_campus(size: int) -> dict[str, float]:
    results: dict[str, float] = {}

    def record_result(name: str, value: float) -> None:
        results[name] = value
        print(f"{size} switches: {name}: {value:.3g}", flush=True)

    with ExitStack() as stack:
        benchmark = CampusBenchmark(size, stack)
        record_result("processor seconds to come up", benchmark.measure_startup())
        benchmark.start_traffic()
        record_result("flows for a host that talks to nobody", benchmark.measure_idle_host_flows())
        cpu_fraction, megabytes = benchmark.measure_idle_load()
        record_result("idle share of a core", cpu_fraction)
        record_result("idle MB", megabytes)
        seconds, changed = benchmark.measure_restart()
        record_result("processor seconds to restart", seconds)
        record_result("% of rules changed by a restart", 100 * changed)
        record_result("MB after it", benchmark.controller.rss_megabytes)
        benchmark.check_health()
        benchmark.check_delivery()
        record_result("median join in ms", benchmark.measure_join_latency())
        record_result(
            "the same beside a noisy trunk", benchmark.measure_join_latency(benchmark.create_report_generator())
        )
    return results


def measure_throttled_startup(size: int) -> float:
    """Return the startup seconds of a controller limited to 10% of a core. It must lose no switch or link."""
    with ExitStack() as stack:
        benchmark = CampusBenchmark(size, stack)
        start_time = time.monotonic()
        with throttle_controller(benchmark.controller, 0.1):
            benchmark.measure_startup()
            benchmark.check_health()
        return time.monotonic() - start_time


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--switches", type=int, nargs="*", default=[50, 500])
    parser.add_argument("--starved", type=int, nargs="*", default=[500], help="the sizes to start on a tenth of a core")
    arguments = parser.parse_args()
    gc.disable()  # The emulator's GC pauses would be attributed to the controller.
    if results := [measure_campus(size) for size in arguments.switches]:
        first, last = results[0], results[-1]
        rows = [(name, *(r[name] for r in results), first[name] and last[name] / first[name]) for name in first]
        print("\n" + format_table(("switches", *map(str, arguments.switches), "last / first"), rows))
    for size in arguments.starved:
        seconds = measure_throttled_startup(size)
        print(f"{size} switches on a tenth of a core: settled in {seconds:.0f} s, no switch dropped, no link lost")


if __name__ == "__main__":
    main()
