"""Join latency and the gap after a link failure in Mininet, compared with two baselines.

On the ring, h1 sends and h3 receives, two links away. Reports and datagrams use a packet socket, which excludes the
host kernel's reporting delay of about 10 ms. One baseline is the same switches with their own RSTP and IGMP snooping.
The other is the minimal Ryu app, whose paths are preinstalled.
"""

import argparse
import random
import select
import socket
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from benchmarks.standalone import run_standalone
from emulator import packets
from mininet_scripts.controller import RYU_MANAGER
from mininet_scripts.isolation import LabError, run_command, run_script, wait_until
from mininet_scripts.lab import Lab
from mininet_scripts.streams import Receiver
from obsta_app.cli.output import format_table

GROUP = "239.1.1.1"
RATE = 2000
RSTP = "RSTP and snooping"
MINIMAL = "minimal app"
BASELINES = RSTP, MINIMAL
MINIMAL_APP = Path(__file__).with_name("minimal_app.py")
# The ring's ports: 1 has the host, 2 and 3 the links.
PATHS = {"s1": (1, 2), "s2": (2, 3), "s6": (2, 3), "s5": (3, 2), "s4": (3, 2)}


@contextmanager
def start_ring(
    baseline: str | None, environment: Mapping[str, str] = {}, options: Mapping[str, object] = {}
) -> Iterator[Lab]:
    """Yield a ring on which h1 sends. ``baseline`` is one of ``BASELINES``, or None for OBSTA."""
    with (
        Lab("ring", {} if baseline else {"fast_leave": "true", "drain_time": 0.1, **options}) as lab,
        ExitStack() as stack,
    ):
        if baseline == MINIMAL:
            lab.controller.command, lab.controller.options = (RYU_MANAGER, MINIMAL_APP), {}
            lab.controller.start(wait=False)
            lab.net.start()
            wait_until(
                lambda: all("CONTROLLER" in lab.run_ofctl("dump-flows", s) for s in lab.names.values()), "the app"
            )
            for switch, (in_port, out_port) in PATHS.items():
                lab.run_ofctl("add-flow", switch, f"priority=10,ip,in_port={in_port},actions=output:{out_port}")
        elif baseline == RSTP:
            stack.enter_context(run_standalone(lab))
        else:
            lab.controller.environment.update(environment)
            lab.start()
        lab.start_sender("h1", GROUP, RATE)
        yield lab


def wait_for_datagram(packet_socket: socket.socket, timeout: float) -> float | None:
    """Return the arrival time of the next UDP datagram, or None after ``timeout`` seconds."""
    deadline = time.perf_counter() + timeout
    while select.select([packet_socket], [], [], max(0.0, deadline - time.perf_counter()))[0]:
        if packet_socket.recv(2048)[23] == socket.IPPROTO_UDP:
            return time.perf_counter()
    return None


def measure_join_latencies(
    baseline: str | None, count: int, environment: Mapping[str, str] = {}, options: Mapping[str, object] = {}
) -> list[float]:
    rng, times = random.Random(1), []
    with start_ring(baseline, environment, options) as lab:
        packet_socket = lab.open_packet_socket("h3")
        for _ in range(count + 1):
            while wait_for_datagram(packet_socket, rng.uniform(0.15, 0.25)):
                pass
            start_time = time.perf_counter()
            packet_socket.send(packets.build_older_report(2, GROUP))
            if (arrival_time := wait_for_datagram(packet_socket, 5)) is None:
                raise LabError("a join was not served")
            times.append(arrival_time - start_time)
            time.sleep(0.05)
            packet_socket.send(packets.build_leave(GROUP))
    return times[1:]


def measure_failover_gaps(baseline: str | None, count: int) -> list[float]:
    times = []
    with start_ring(baseline) as lab:
        member = lab.start_receiver("h3", GROUP)
        lab.open_packet_socket("h3").send(packets.build_older_report(2, GROUP))
        for _ in range(count):
            # From the second failure on, OBSTA applies flap damping to the link.
            wait_until(lambda: _is_using_primary_link(lab, member), "the stream to use the shortest path", 90)
            member.wait_for_datagrams(RATE).get_report()
            run_command("ip", "link", "set", "s1-eth2", "down")
            # Each report resets ``longest_gap``, so none may be requested during the gap.
            time.sleep(5 if baseline == RSTP else 0.3)
            times.append(member.get_report()["longest_gap"])
            member.wait_for_datagrams(timeout=0.2)
            run_command("ip", "link", "set", "s1-eth2", "up")
    return times


def _is_using_primary_link(lab: Lab, member: Receiver) -> bool:
    before = lab.get_tx_bytes("s1")[2]
    member.wait_for_datagrams(RATE // 4)
    return lab.get_tx_bytes("s1")[2] - before > 100 * RATE // 4


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=8, help="of 25 joins and 3 failures for each controller")
    samples: dict[str, dict[str | None, list[float]]] = defaultdict(lambda: defaultdict(list))
    # Interleaved, to cancel CPU speed drift.
    for baseline in (None, *BASELINES) * parser.parse_args().rounds:
        samples["join"][baseline] += measure_join_latencies(baseline, 25)
        # Snooping switches keep the alternate path that they learn in the first failure.
        first, *later = measure_failover_gaps(baseline, 3)
        samples["link down"][baseline].append(first)
        samples["the same link again"][baseline] += later
    rows = []
    for name, times in samples.items():
        for label, percent in (("median", 50), ("95th percentile", 95)):
            obsta_ms, *baselines_ms = (1e3 * float(np.percentile(values, percent)) for values in times.values())
            comparison = (
                cell for baseline_ms in baselines_ms for cell in (baseline_ms, f"{obsta_ms / baseline_ms:.3f}")
            )
            rows.append((f"{name}, {label}", obsta_ms, *comparison))
    print(format_table(("ms to the next datagram", "OBSTA", RSTP, "ratio", MINIMAL, "ratio"), rows))


if __name__ == "__main__":
    run_script(main)
