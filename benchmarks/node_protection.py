"""The overhead of node protection: joins per second, join latency and table entries.

Runs with and without it alternate, to cancel CPU speed drift. The join rate is measured by ``throughput``, on emulated
switches with fast failover. The latency is measured by ``latency``, on Open vSwitch.
"""

import argparse
import gc
import statistics
import time
from collections import defaultdict

from benchmarks import latency, table_use, throughput
from emulator.failover_switch import FailoverSwitch
from mininet_scripts.isolation import run_script
from obsta_app.cli.output import format_table
from obsta_app.config import Config
from obsta_app.simulation.summary import Mean
from obsta_app.switches.rules import GROUP_IDS, FlowType

STREAM_COUNT = Config.node_protection
SETTINGS = {"on": {"node_protection": STREAM_COUNT}, "off": {"node_protection": 0}}


class JoinTrackingFailoverSwitch(throughput.JoinTrackingSwitch, FailoverSwitch):
    """A join-tracking switch that supports fast-failover groups."""


def measure_join_rate(options: dict[str, int]) -> tuple[float, float]:
    """Return the joins per second, and the seconds from the last join until every stream has its backup nodes."""
    with throughput.start_benchmark(
        STREAM_COUNT, options=options, switch_class=JoinTrackingFailoverSwitch
    ) as benchmark:
        start_time = time.perf_counter()
        benchmark.run_churn(throughput.MEMBERS_PER_GROUP)
        end_time = time.perf_counter()

        def is_protection_complete() -> bool:
            switches = benchmark.controller.get("topology")["switches"]
            return all(switch["node_protection"]["state"] != "pending" for switch in switches)

        with benchmark.network.run_in_background():
            while not is_protection_complete():
                time.sleep(0.5)
        protection_delay = time.perf_counter() - end_time
        benchmark.verify_delivery()
        return STREAM_COUNT * throughput.MEMBERS_PER_GROUP / (end_time - start_time), protection_delay


def measure_overhead(round_count: int) -> list[tuple[object, ...]]:
    samples: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    protection_delays = []
    for round_index in range(round_count):
        for name in sorted(SETTINGS, reverse=bool(round_index % 2)):
            rate, protection_delay = measure_join_rate(SETTINGS[name])
            samples["joins a second"][name].append(rate)
            if name == "on":
                protection_delays.append(protection_delay)
            joins = latency.measure_join_latencies(None, 25, options=SETTINGS[name])
            samples["ms from a join to its first datagram"][name].append(1e3 * statistics.median(joins))
    rows = [(label, *_compare_samples(by_setting["on"], by_setting["off"])) for label, by_setting in samples.items()]
    return [*rows, ("seconds until all are protected", statistics.median(protection_delays), None, None, None)]


def _compare_samples(on: list[float], off: list[float]) -> tuple[object, ...]:
    """Return both medians, and the mean per-round ratio with its margin. A single ratio varies by about 10%."""
    ratio = Mean()
    for enabled, disabled in zip(on, off):
        ratio.add_sample(enabled / disabled)
    return statistics.median(on), statistics.median(off), f"{ratio.value:.3f}", ratio.margin and f"{ratio.margin:.3f}"


def count_flows(topology: str) -> tuple[object, ...]:
    """Return a row with the flows and groups of ``table_use``'s streams."""
    network = table_use.build_streaming_network(topology, "branch", FailoverSwitch)
    counts = table_use.count_flows_by_type(network)
    streams = sum(count[flow_type] for count in counts for flow_type in table_use.STREAM_FLOW_TYPES)
    added = [count[FlowType.BACKUP_NODE] for count in counts]
    backup_entry_count = len(list(network.controller.node_protection.rule_store))
    groups = [item for switch in network.switches.values() for item in switch.groups.items()]
    failover_group_count = sum(group_id in GROUP_IDS and bool(watch_ports) for group_id, (_, _, watch_ports) in groups)
    return topology, streams, sum(added), backup_entry_count, max(added), failover_group_count


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=12)
    round_count = parser.parse_args().rounds
    header = "network", "the streams' flows", "flows for stand-ins", "copies among them", "in the fullest", "groups"
    print(format_table(header, map(count_flows, ("fattree:8", "TataNld"))), end="\n\n", flush=True)
    gc.disable()  # The emulator's GC pauses would be attributed to the controller.
    print(format_table(("median", *SETTINGS, "mean ratio", "± 95%"), measure_overhead(round_count)))


if __name__ == "__main__":
    run_script(main)
