"""The live map's response time in Chromium with 10,000 trees, compared with 250 on the same 100 switches.

Each time is measured from the page load, click or key press until the result is painted.
"""

import argparse
import gc
import statistics
import time
from collections import defaultdict
from ipaddress import IPv4Address
from typing import Any

from benchmarks.throughput import FIRST_GROUP, MEMBER_PORT, MEMBERS_PER_GROUP, JoinBenchmark, start_benchmark
from mininet_scripts.browser import has_chromium, start_chromium
from mininet_scripts.controller import ControllerProcess
from mininet_scripts.isolation import wait_until
from obsta_app.cli.output import format_table

BASELINE_TREE_COUNT = 250
ROUND_COUNT = 7
SAMPLE_SECONDS = 20
# Runs an action, and returns the milliseconds until an element contains ``text`` and has been painted.
_TIMING_SCRIPT = """
const [selector, text, done] = arguments, started = %s;
const poll = () => [...document.querySelectorAll(selector)].some((element) => element.textContent.includes(text))
  ? requestAnimationFrame(() => done(performance.now() - started)) : setTimeout(poll, 2);
%s; poll();
"""


def time_action(browser: Any, action: str, selector: str, text: str) -> float:
    return browser.execute_async_script(_TIMING_SCRIPT % ("performance.now()" if action else 0, action), selector, text)


def build_search_step(text: str) -> tuple[str, str, str]:
    return f"filter.value = '{text}'; filter.dispatchEvent(new Event('input'))", "#trees li:first-child", text


def _measure_page_visit(browser: Any, benchmark: JoinBenchmark, index: int) -> dict[str, float]:
    link = max(benchmark.controller.api.list_items("links"), key=lambda link: link["a_to_b"]["streams"])["a"]
    group, member = str(IPv4Address(FIRST_GROUP + index)), f"{benchmark.members[index][0]:016x}"
    steps = {
        "the busiest link": (f"location.hash = 'link/{link['switch']}/{link['port']}'", "#panel", "Directions"),
        "a switch": (f"location.hash = 'switch/{member}'", "#panel", "Ports"),
        "a viewer": (f"location.hash = 'viewer/{member}/{MEMBER_PORT}'", "#panel", "Gets"),
        "a channel": ("document.querySelector('#trees a').click()", "#tree-members", "served"),
        "a search": build_search_step(group),
    }
    browser.get("about:blank")
    browser.get(benchmark.controller.api.url)
    times = {"opening the page": time_action(browser, "", "#panel", "Whole network")}
    return times | {name: time_action(browser, *step) for name, step in steps.items()}


def measure_cpu_utilization(controller: ControllerProcess) -> float:
    before = controller.cpu_seconds
    time.sleep(SAMPLE_SECONDS)
    return (controller.cpu_seconds - before) / SAMPLE_SECONDS


def _is_idle(benchmark: JoinBenchmark) -> bool:
    slots = benchmark.controller.get_metric("obsta_slot_seconds_count")
    time.sleep(3)
    return benchmark.controller.get_metric("obsta_slot_seconds_count") == slots


def measure_live_map(group_count: int) -> dict[str, float]:
    with start_benchmark(group_count) as benchmark:
        benchmark.run_churn(MEMBERS_PER_GROUP)
        benchmark.wait_until_served()
        with benchmark.network.run_in_background(), start_chromium() as browser:
            wait_until(lambda: _is_idle(benchmark), "all pending slots to finish", 300)
            idle_utilization, samples = measure_cpu_utilization(benchmark.controller), defaultdict(list)
            for index in range(group_count - ROUND_COUNT, group_count):
                for name, milliseconds in _measure_page_visit(browser, benchmark, index).items():
                    samples[f"{name}, ms"].append(milliseconds)
            browser.get(benchmark.controller.api.url)
            page_utilization = measure_cpu_utilization(benchmark.controller)
            assert not browser.get_log("browser"), "the page logged an error"
    medians = {name: statistics.median(times) for name, times in samples.items()}
    return medians | {
        "% of a core, no page open": 100 * idle_utilization,
        "% of a core, one page open": 100 * page_utilization,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--groups", type=int, default=10_000)
    group_count = parser.parse_args().groups
    if not has_chromium():
        print("The live map is not measured: Chromium and chromedriver are not installed.")
        return
    gc.disable()  # The emulator's GC pauses would be attributed to the page.
    baseline, loaded = measure_live_map(BASELINE_TREE_COUNT), measure_live_map(group_count)
    rows = ((name, round(baseline[name]), round(loaded[name]), loaded[name] / baseline[name]) for name in baseline)
    print(format_table(("", f"{BASELINE_TREE_COUNT} trees", f"{group_count} trees", "ratio"), rows))


if __name__ == "__main__":
    main()
