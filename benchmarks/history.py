"""The history's overhead in joins per second, and the query time for one port among five million events."""

import argparse
import gc
import json
import statistics
import tempfile
import time
from pathlib import Path

from benchmarks import throughput
from benchmarks.echo_watch import EchoMonitor
from mininet_scripts.controller import ControllerProcess
from obsta_app.addressing.addresses import format_dpid
from obsta_app.cli.output import format_table
from obsta_app.history.file import Batch, HistoryFile

GROUP_COUNT = 5000
SWITCH_COUNT = 500
PORTS_PER_SWITCH = 48
CHANNEL_COUNT = 199
BATCH_SIZE = 20_000
HISTORY_FILE = "history.sqlite"
NO_HISTORY = ""


def print_join_rates(pair_count: int) -> None:
    """Each round adds a member to every group. Reloads toggle the history, so both cases use the same process."""
    rates: dict[str, list[float]] = {HISTORY_FILE: [], NO_HISTORY: []}
    with throughput.start_benchmark(GROUP_COUNT) as benchmark:
        controller = benchmark.controller
        controller.options["max_groups_per_port"] = GROUP_COUNT
        benchmark.run_churn(2)
        for pair in range(pair_count):
            for name in (HISTORY_FILE, NO_HISTORY) if pair % 2 else (NO_HISTORY, HISTORY_FILE):
                controller.options["history_file"] = name
                controller.write_configuration()
                with benchmark.network.run_in_background():
                    controller.api.request_json("POST", "reload")
                start_time = time.perf_counter()
                benchmark.run_churn(1)
                rates[name].append(GROUP_COUNT / (time.perf_counter() - start_time))
        with benchmark.network.run_in_background():
            assert not [item for item in controller.get("health")["findings"] if item["code"].startswith("history")]
    ratios = [
        enabled_rate / disabled_rate for enabled_rate, disabled_rate in zip(rates[HISTORY_FILE], rates[NO_HISTORY])
    ]
    ratio = sum(rates[HISTORY_FILE]) / sum(rates[NO_HISTORY])
    row = round(statistics.fmean(rates[HISTORY_FILE])), round(statistics.fmean(rates[NO_HISTORY])), f"{ratio:.3f}"
    header = "joins a second", "without history", "ratio", "its standard error"
    print(format_table(header, [(*row, f"{statistics.stdev(ratios) / pair_count**0.5:.3f}")]), end="\n\n", flush=True)


def populate_history(path: Path, event_count: int) -> None:
    """Write ``event_count`` joins and leaves to ``path``, spread over one week and all ports of a campus."""
    file = HistoryFile(path, "an earlier run")
    start_time, step = time.time() - 7 * 86400, 7 * 86400 / event_count
    for batch_start in range(0, event_count, BATCH_SIZE):
        rows = []
        for index in range(batch_start, min(event_count, batch_start + BATCH_SIZE)):
            round_index, port_index = divmod(index, SWITCH_COUNT * PORTS_PER_SWITCH)
            head = (
                index + 1,
                start_time + index * step,
                ("join", "leave")[round_index % 2],
                None,
                None,
                "a report",
                None,
                None,
            )
            port = format_dpid(1 + port_index // PORTS_PER_SWITCH), 1 + port_index % PORTS_PER_SWITCH
            rows.append((*head, *port, f"239.1.0.{1 + (port_index + round_index // 2) % CHANNEL_COUNT}", 0))
        file.write_batch(Batch(json.dumps(rows), "[]", "[]", "[]"), time.time())
    file.close()


def measure_queries(event_count: int) -> list[tuple[object, ...]]:
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory, HISTORY_FILE)
        populate_history(path, event_count)
        controller = ControllerProcess(Path(directory), {"history_file": path, "history_megabytes": 10_000})
        port = controller.use_free_ports()
        controller.start()
        rows: list[tuple[object, ...]] = []
        try:
            with EchoMonitor(port) as monitor:
                for name, route, query in (
                    ("one port's events", "events", {"switch": "fa", "port": 7, "since": 0, "limit": 2}),
                    ("the audience of all channels", "audience", {}),
                ):
                    time.sleep(2)
                    monitor.pop_max_latency()
                    times = []
                    for _ in range(3):
                        start_time = time.perf_counter()
                        assert controller.get(route, **query)[route]
                        times.append(time.perf_counter() - start_time)
                    time.sleep(0.1)
                    size = round(path.stat().st_size / 1e6)
                    rows.append(
                        (name, event_count, size, 1e3 * statistics.median(times), 1e3 * monitor.pop_max_latency())
                    )
        finally:
            controller.stop()
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pairs", type=int, default=12, help="of rounds with and without history")
    parser.add_argument("--events", type=int, default=5_000_000)
    arguments = parser.parse_args()
    gc.disable()  # The emulator's GC pauses would be attributed to the controller.
    if arguments.pairs > 1:
        print_join_rates(arguments.pairs)
    if arguments.events:
        rows = [*measure_queries(arguments.events // 50), *measure_queries(arguments.events)]
        print(format_table(("question", "events", "MB", "ms", "longest pause of the event loop in ms"), sorted(rows)))


if __name__ == "__main__":
    main()
