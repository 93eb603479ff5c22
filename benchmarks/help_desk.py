"""The map and the forecast on the campus of ``benchmarks.campus``, at two sizes."""

import argparse
import gc
import socket
import statistics
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from typing import Any
from urllib.parse import urlsplit

from benchmarks.campus import CampusBenchmark
from benchmarks.live_map import build_search_step, measure_cpu_utilization, time_action
from mininet_scripts.browser import has_chromium, start_chromium
from mininet_scripts.controller import ControllerProcess
from obsta_app.api import feed
from obsta_app.cli.output import format_table

VISIT_COUNT = 5
STALLED_CLIENT_COUNT = 60


def measure_page_visit(browser: Any, benchmark: CampusBenchmark, index: int) -> dict[str, float]:
    switch, port = benchmark.hosts[4 * index]
    port_name = f"Room {switch}.{port}"
    steps = {
        "a search for a room": build_search_step(port_name),
        "its viewer's page": (f"location.hash = 'viewer/{switch:016x}/{port}'", "#panel", "Gets"),
        "a switch": (f"location.hash = 'switch/{switch:016x}'", "#panel", "Ports"),
    }
    browser.get("about:blank")
    browser.get(benchmark.controller.api.url)
    times = {"opening the page": time_action(browser, "", "#panel", "Whole network")}
    return times | {name: time_action(browser, *step) for name, step in steps.items()}


def open_stalled_clients(controller: ControllerProcess, stack: ExitStack) -> None:
    """Open connections that request the change feed, and never read it."""
    address = urlsplit(controller.api.url)
    for _ in range(STALLED_CLIENT_COUNT):
        client = stack.enter_context(socket.create_connection((address.hostname, address.port or 80)))
        client.sendall(f"GET {feed.PATH} HTTP/1.1\r\nHost: {address.netloc}\r\n\r\n".encode())
        assert client.recv(12).endswith(b"200")


def measure_forecast(controller: ControllerProcess) -> dict[str, float]:
    """Time the forecast. The latency of concurrent small requests approximates the delay of a join."""
    latencies = []
    start_time = time.perf_counter()
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(_wait_for_forecast, controller)
        while not future.done():
            request_time = time.perf_counter()
            controller.get("drains")
            latencies.append(time.perf_counter() - request_time)
            time.sleep(0.01)
    return {
        "failures in the forecast": future.result(),
        "seconds for it": time.perf_counter() - start_time,
        "a request beside it, median ms": 1e3 * statistics.median(latencies),
        "a request beside it, longest ms": 1e3 * max(latencies),
    }


def _wait_for_forecast(controller: ControllerProcess) -> int:
    while (response := controller.get("forecast", limit=1))["state"] == "running":
        pass
    return response["total"]


def measure_help_desk(size: int) -> dict[str, float]:
    samples = defaultdict(list)
    with ExitStack() as stack:
        benchmark = CampusBenchmark(size, stack)
        benchmark.measure_startup()
        benchmark.start_traffic()
        controller = benchmark.controller
        with benchmark.campus.run_in_background():
            results = {"% of a core, no page open": 100 * measure_cpu_utilization(controller)}
            with ExitStack() as clients:
                open_stalled_clients(controller, clients)
                results[f"% of a core, {STALLED_CLIENT_COUNT} browsers that never read"] = (
                    100 * measure_cpu_utilization(controller)
                )
            with start_chromium() as browser:
                for index in range(VISIT_COUNT):
                    for name, milliseconds in measure_page_visit(browser, benchmark, index).items():
                        samples[f"{name}, ms"].append(milliseconds)
                results["% of a core, one page open"] = 100 * measure_cpu_utilization(controller)
                assert not browser.get_log("browser"), "the page logged an error"
            results |= {name: statistics.median(times) for name, times in samples.items()}
            results |= measure_forecast(controller)
        benchmark.check_health()
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--switches", type=int, nargs="+", default=[50, 500])
    sizes = parser.parse_args().switches
    if not has_chromium():
        print("The help desk is not measured: Chromium and chromedriver are not installed.")
        return
    gc.disable()  # The emulator's GC pauses would be attributed to the page.
    results = [measure_help_desk(size) for size in sizes]
    first, last = results[0], results[-1]
    rows = [(name, *(result[name] for result in results), last[name] / first[name]) for name in first]
    print(format_table(("switches", *map(str, sizes), "last / first"), rows))


if __name__ == "__main__":
    main()
