"""Joins per second, memory, the longest pause and join latency, compared with the latest release."""

import argparse
import gc
import statistics

from benchmarks import latency, throughput
from mininet_scripts.isolation import run_script
from mininet_scripts.release import LATEST_RELEASE, get_release_environment
from obsta_app.cli.output import format_table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--groups", type=int, default=10_000)
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    gc.disable()  # The emulator's GC pauses would be attributed to the controller.
    current, baseline = samples = [
        {name: list[float]() for name in ("joins a second", "MB", "ms for a join")} for _ in "ab"
    ]
    versions = [(current, {}), (baseline, get_release_environment(LATEST_RELEASE))]
    for _, environment in versions:  # Warm-up: compiling the engine increases a controller's memory use.
        throughput.measure_join_rate(10, environment=environment)
    for round_index in range(arguments.rounds):
        # Interleaved, to cancel CPU speed drift.
        for results, environment in versions[:: -1 if round_index % 2 else 1]:
            rate, megabytes = throughput.measure_join_rate(arguments.groups, environment=environment)
            results["joins a second"].append(rate)
            results["MB"].append(megabytes)
            results["ms for a join"] += (
                1e3 * seconds for seconds in latency.measure_join_latencies(None, 60, environment)
            )
            gc.collect()
    medians = {name: [statistics.median(results[name]) for results in samples] for name in current}
    print(
        format_table(
            ("median", "this code", LATEST_RELEASE, "ratio"),
            ((name, a, b, f"{a / b:.3f}") for name, (a, b) in medians.items()),
        )
    )
    print(
        "\n"
        + format_table(
            (f"{arguments.groups} groups, while", "longest pause in ms", "MB"),
            throughput.measure_pauses(arguments.groups),
        )
    )


if __name__ == "__main__":
    run_script(main)
