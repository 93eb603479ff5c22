"""Joins per second and memory, with 100 emulated switches over TCP, compared with the minimal Ryu app.

A fixed number of joins is kept outstanding, each for another group, so that no two share an update. Afterwards every
member must get exactly one copy from the emulated tables.

The second table has the controller's longest pause, measured by an additional switch that sends echo requests.
"""

import argparse
import gc
import random
import tempfile
import time
from collections import Counter, deque
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from ipaddress import IPv4Address
from pathlib import Path
from typing import Any

from benchmarks.echo_watch import EchoMonitor
from emulator import packets
from emulator.fake_switch import FakeSwitch
from emulator.tcp_network import TcpNetwork
from emulator.wire import GROUP, IP_DST, OUTPUT
from mininet_scripts.controller import RYU_MANAGER, ControllerProcess
from mininet_scripts.isolation import wait_until
from obsta_app.cli.output import format_table
from obsta_app.networks.topology import load_topology

TOPOLOGY = "random:100:200"
MEMBERS_PER_GROUP = 6
SENDER_COUNT = 10
MAX_PENDING_JOINS = 200
MINIMAL_APP = Path(__file__).with_name("minimal_app.py")
FIRST_GROUP = int(IPv4Address("239.1.0.0"))
SOURCE = "10.0.0.1"
SENDER_PORT = 1
MEMBER_PORT = 2
# The emulated senders send only once, and a leave must cause the same work as in the minimal app.
OPTIONS = {"sender_timeout": 65535, "fast_leave": "true"}


class JoinTrackingSwitch(FakeSwitch):
    """Removes a join from ``pending_joins`` once a rule of its group outputs to ``MEMBER_PORT``."""

    pending_joins: set[tuple[int, int]]

    def __init__(self, dpid: int) -> None:
        super().__init__(dpid)
        self._addresses: dict[int, int] = {}

    def check_flow(self, flow: Any) -> None:
        super().check_flow(flow)
        address, actions = next((value for field, _, value in flow.match if field == IP_DST), 0), flow.actions
        if actions and actions[0][0] == GROUP:
            self._addresses[actions[0][1]] = address
            actions = sum(self.groups[actions[0][1]][0], ())
        if (OUTPUT, MEMBER_PORT) in actions:
            self.pending_joins.discard((self.dpid, address))

    def _handle_group_mod(self, body: bytes) -> None:
        super()._handle_group_mod(body)
        group_id = int.from_bytes(body[4:8], "big")
        if group_id >> 16 == 0x0B58:  # A flood group, which belongs to no stream.
            return
        if group_id not in self.groups:
            self._addresses.pop(group_id, None)
        elif (OUTPUT, MEMBER_PORT) in sum(self.groups[group_id][0], ()):
            self.pending_joins.discard((self.dpid, self._addresses.get(group_id, 0)))


class JoinBenchmark:
    """Generates joins and leaves for ``group_count`` groups on the emulated switches of ``network``."""

    def __init__(self, controller: ControllerProcess, port: int, network: Any, group_count: int) -> None:
        self.controller, self.port, self.network, self.rng = controller, port, network, random.Random(1)
        self.pending_joins = JoinTrackingSwitch.pending_joins = set()
        self.members: list[list[int]] = [[] for _ in range(group_count)]
        self._recent_leaves: list[deque[int]] = [deque(maxlen=20) for _ in range(group_count)]
        self._roots = self.rng.sample(sorted(network.switches), SENDER_COUNT)

    def start_senders(self) -> None:
        self.network.wait_until_discovered(self.controller)
        for start in range(0, len(self.members), 1000):
            end = min(start + 1000, len(self.members))
            for index in range(start, end):
                self.network.send_frame(*self._build_datagram(index))
            self.network.run_until(lambda end=end: self.controller.get("health")["trees"] == end, "the senders", 60, 1)

    def run_churn(self, round_count: int, leave: bool = False) -> None:
        """In each round, add a member to every group. With ``leave``, also remove its oldest member."""
        events = ((index, members) for _ in range(round_count) for index, members in enumerate(self.members))
        switches = sorted(self.network.switches)

        def submit_joins() -> bool:
            for index, members in [
                event for _, event in zip(range(MAX_PENDING_JOINS - len(self.pending_joins)), events)
            ]:
                # A rejoin before the leave is processed would need no new rule, and stay pending forever.
                while (dpid := self.rng.choice(switches)) in members or dpid in self._recent_leaves[index]:
                    pass
                group = str(IPv4Address(FIRST_GROUP + index))
                members.append(dpid)
                self.pending_joins.add((dpid, FIRST_GROUP + index))
                self.network.switches[dpid].send_packet_in(MEMBER_PORT, packets.build_older_report(2, group))
                self.network.joined[dpid, MEMBER_PORT][group] = ()
                if leave:
                    self._recent_leaves[index].append(members.pop(0))
                    self.network.leave_group((self._recent_leaves[index][-1], MEMBER_PORT), group)
            return not self.pending_joins

        self.network.run_until(submit_joins, "the joins", 900, 0)
        self.network.delivered.clear()

    def wait_until_served(self) -> None:
        wait_until(lambda: not self._get_metric("obsta_unserved_members"), "the last barriers")

    def _get_metric(self, name: str) -> float:
        """Keep the switches running during the scrape, which can exceed the controller's echo timeout."""
        with self.network.run_in_background():
            return self.controller.get_metric(name)

    def verify_delivery(self) -> None:
        assert not self.network.disconnected and not self._get_metric("obsta_switch_losses_total"), "a switch was lost"
        for index, members in enumerate(self.members):
            expected = Counter((dpid, MEMBER_PORT) for dpid in members)
            self.network.run_until(
                lambda n=index, e=expected: self.network.count_copies(*self._build_datagram(n)) == e, "copies"
            )
            if index % 200 == 0:  # Answer echo requests, or the switches would time out.
                self.network.run_until(iter((False, True)).__next__, "echoes")

    def _build_datagram(self, index: int) -> tuple[tuple[int, int], bytes]:
        frame = packets.build_datagram(SOURCE, str(IPv4Address(FIRST_GROUP + index)))
        return (self._roots[index % SENDER_COUNT], SENDER_PORT), frame


@contextmanager
def start_benchmark(
    group_count: int,
    minimal: bool = False,
    start: bool = True,
    environment: Mapping[str, str] = {},
    options: Mapping[str, object] = {},
    switch_class: type = JoinTrackingSwitch,
) -> Iterator[JoinBenchmark]:
    links = [(a + 1, b + 1) for a, b in load_topology(TOPOLOGY).graph.edges]
    with ExitStack() as stack:
        directory = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        controller = ControllerProcess(directory, {} if minimal else {**OPTIONS, **options})
        controller.command = (RYU_MANAGER, MINIMAL_APP if minimal else "obsta_app")
        controller.environment.update(environment)
        port = controller.use_free_ports()
        stack.callback(controller.stop)
        controller.start(wait=not minimal)
        network = stack.enter_context(TcpNetwork(port, links, switch_types=dict.fromkeys(range(1, 101), switch_class)))
        result = JoinBenchmark(controller, port, network, group_count)
        if minimal:
            network.run_until(lambda: all(switch.flows for switch in network.switches.values()), "the switches")
        elif start:
            result.start_senders()
        yield result


def measure_join_rate(
    group_count: int, minimal: bool = False, environment: Mapping[str, str] = {}
) -> tuple[float, float]:
    """Return the joins per second, and the controller's final resident megabytes."""
    with start_benchmark(group_count, minimal, environment=environment) as benchmark:
        start_time = time.perf_counter()
        benchmark.run_churn(MEMBERS_PER_GROUP)
        if not minimal:
            benchmark.wait_until_served()
        result = (
            group_count * MEMBERS_PER_GROUP / (time.perf_counter() - start_time),
            benchmark.controller.rss_megabytes,
        )
        if not minimal:
            benchmark.verify_delivery()
        return result


def measure_churn_memory(group_count: int, round_count: int) -> list[tuple[int, float]]:
    with start_benchmark(group_count) as benchmark:
        benchmark.run_churn(MEMBERS_PER_GROUP)
        samples = []
        for quarter in range(1, 5):
            benchmark.run_churn(round_count // 4, leave=True)
            samples.append((quarter * (round_count // 4) * group_count, benchmark.controller.rss_megabytes))
        benchmark.verify_delivery()
        return samples


def measure_pauses(group_count: int) -> list[tuple[str, float, int]]:
    """Return, for each workload, the maximum echo latency in milliseconds and the resident megabytes afterwards."""
    with start_benchmark(group_count, start=False) as benchmark, EchoMonitor(benchmark.port) as monitor:

        def send_request(method: str, *path: object) -> Any:
            with ThreadPoolExecutor(1) as pool:
                future = pool.submit(benchmark.controller.api.request_json, method, *path)
                benchmark.network.run_until(future.done, "the answer", 300)
            return future.result()

        def reload_config() -> None:
            entries = (
                f"#EXTINF:-1,Channel {n}\nudp://@{IPv4Address(FIRST_GROUP + n)}:5004\n" for n in range(group_count)
            )
            (benchmark.controller.directory / "tv.m3u").write_text("".join(entries))
            benchmark.controller.options.update(channels="tv.m3u", static_members="1:1 239.200.0.1")
            benchmark.controller.sections["obsta.port.2:9"] = {"native_vlan": 10}
            benchmark.controller.write_configuration()
            assert len(send_request("POST", "reload")["changed"]) == 3
            deadline = time.monotonic() + 3
            benchmark.network.run_until(lambda: time.monotonic() > deadline, "time to pass")

        def list_and_scrape() -> None:
            paths = [f"/v1/{name}?limit=10000" for name in ("trees", "memberships", "senders")]
            with ThreadPoolExecutor(1) as pool:
                futures = [
                    pool.submit(benchmark.controller.api.fetch_text, "GET", path)
                    for path in (*paths, "/metrics", "/v1/health") * 3
                ]
                benchmark.network.run_until(futures[-1].done, "the listings", 300)
            assert all(future.result() for future in futures)

        def drain_switch() -> None:
            switch = max(benchmark.network.switches.values(), key=lambda switch: len(switch.ports)).dpid
            send_request("GET", "drains", f"{switch:x}")
            send_request("PUT", "drains", f"{switch:x}")
            while send_request("GET", "drains", f"{switch:x}")["state"] == "moving":
                pass
            send_request("DELETE", "drains", f"{switch:x}")
            deadline = time.monotonic() + 5
            benchmark.network.run_until(lambda: time.monotonic() > deadline, "time to pass")

        rows = []
        for name, run_workload in (
            ("starting the senders", benchmark.start_senders),
            ("growing", lambda: benchmark.run_churn(MEMBERS_PER_GROUP)),
            ("churning", lambda: benchmark.run_churn(MEMBERS_PER_GROUP, leave=True)),
            ("being listed and scraped", list_and_scrape),
            ("reloading, with a name for each", reload_config),
            ("draining a switch, and restoring it", drain_switch),
        ):
            run_workload()
            rows.append((name, 1e3 * monitor.pop_max_latency(), round(benchmark.controller.rss_megabytes)))
        benchmark.verify_delivery()
        return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--groups", type=int, nargs="+", default=[1000, 10_000])
    parser.add_argument("--rounds", type=int, default=120, help="of the long churn")
    arguments = parser.parse_args()
    gc.disable()  # The emulator's GC pauses would be attributed to the controller.
    # Each run is compared with the minimal app's runs before and after it, to cancel CPU speed drift.
    minimal, rows = [measure_join_rate(5000, minimal=True)], []
    for group_count in arguments.groups:
        rate, size = measure_join_rate(group_count)
        minimal.append(measure_join_rate(5000, minimal=True))
        baseline_rate = (minimal[-2][0] + minimal[-1][0]) / 2
        rows.append(
            (
                group_count,
                round(rate),
                round(baseline_rate),
                f"{rate / baseline_rate:.3f}",
                round(size),
                round(minimal[-1][1]),
            )
        )
    print(format_table(("groups", "joins a second", "minimal app", "of minimal", "MB", "minimal app's MB"), rows))
    print("no switch connection was dropped", flush=True)
    if arguments.rounds >= 4:
        max_group_count = max(arguments.groups)
        print(
            "\n"
            + format_table(
                (f"{max_group_count} groups, while", "longest pause in ms", "MB"), measure_pauses(max_group_count)
            ),
            flush=True,
        )
        samples = measure_churn_memory(arguments.groups[0], arguments.rounds)
        print(
            "\n"
            + format_table(
                ("joins, and as many leaves", "MB", "of first"), [(*s, s[1] / samples[0][1]) for s in samples]
            )
        )


if __name__ == "__main__":
    main()
