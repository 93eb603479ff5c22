"""All algorithms compared with the lower bound, and obsta+ with that of the latest release.

obsta+ was tuned on other graphs and other seeds.
"""

import argparse
import json
import statistics
import subprocess
import sys
from collections.abc import Mapping
from typing import Any

from mininet_scripts.release import LATEST_RELEASE, get_release_environment
from obsta_app.cli.output import format_table
from obsta_app.engine.catalog import BUILT_IN
from obsta_app.simulation.summary import Mean

NETWORKS = "sndlib/germany50", "Dfn", "Garr201201", "Renater2010", "Uninett2010"
SMALL_FLAGS = {"members": 10, "slots": 30}
WORKLOADS: dict[str, tuple[tuple[str, ...], dict[str, Any]]] = {
    "steady, 1 event": (NETWORKS, {**SMALL_FLAGS, "churn": "steady", "events": 1}),
    "steady, 2 events": (NETWORKS, {**SMALL_FLAGS, "churn": "steady", "events": 2}),
    "growing": (NETWORKS, {**SMALL_FLAGS, "churn": "growing"}),
    "zapping": (NETWORKS, {**SMALL_FLAGS, "churn": "zapping", "events": 2}),
    "live": (NETWORKS, {**SMALL_FLAGS, "churn": "live"}),
}
EXTRA_WORKLOADS: dict[str, tuple[tuple[str, ...], dict[str, Any]]] = {
    "steady, 6 events": (NETWORKS, {**SMALL_FLAGS, "churn": "steady", "events": 6, "slots": 15}),
    "large": (("ba:200",), {"members": 30, "slots": 30, "churn": "steady", "events": 4}),
}
_COMMAND = "import sys; from obsta_app.cli.main import main; sys.exit(main())"
RELEASE_LABEL = f"obsta+ of {LATEST_RELEASE}"


def run_simulation(
    topology: str, flags: Mapping[str, Any], *extra_arguments: str, is_release: bool = False
) -> list[dict[str, Any]]:
    """Return the runs of ``obsta simulate``, of this version or of the latest release."""
    arguments = [f"--{name}={value}" for name, value in flags.items()]
    directory = get_release_environment(LATEST_RELEASE)["PYTHONPATH"] if is_release else None
    command = [sys.executable, "-c", _COMMAND, "simulate", topology, "--json", *arguments, *extra_arguments]
    return json.loads(subprocess.run(command, cwd=directory, capture_output=True, check=True).stdout)["runs"]


def measure_optimality_gaps(
    networks: tuple[str, ...], flags: Mapping[str, Any]
) -> tuple[dict[str, list[float]], list[bool]]:
    """Return each algorithm's percent above the bound in each sample, and whether each bound is exact."""
    gaps: dict[str, list[float]] = {}
    exact = []
    for network in networks:
        runs = run_simulation(network, flags, "--bound", *(f"--algorithm={name}" for name in BUILT_IN))
        bounds = {run["seed"]: run["lower_bound"] for run in runs}
        exact += [run["bound_is_exact"] for run in runs if run["algorithm"] == "obsta+"]
        released = run_simulation(network, flags, "--algorithm=obsta+", is_release=True)
        for run in (*runs, *({**run, "algorithm": RELEASE_LABEL} for run in released)):
            gaps.setdefault(run["algorithm"], []).append(100 * (run["total_cost"] / bounds[run["seed"]] - 1))
    return gaps, exact


def print_costs(samples: int) -> None:
    columns = {
        name: measure_optimality_gaps(networks, {**flags, "samples": samples})
        for name, (networks, flags) in {**WORKLOADS, **EXTRA_WORKLOADS}.items()
    }
    rows: list[tuple[object, ...]] = []
    for algorithm in (RELEASE_LABEL, *BUILT_IN):
        small = [gap for name in WORKLOADS for gap in columns[name][0][algorithm]]
        mean = Mean()
        for gap in small:
            mean.add_sample(gap)
        means = [statistics.fmean(gaps[algorithm]) for gaps, _ in columns.values()]
        rows.append((algorithm, mean.value, mean.margin, max(small), *means))
    rows.append(("exact bounds", None, None, None, *(f"{sum(exact)} of {len(exact)}" for _, exact in columns.values())))
    print(format_table(("% above the bound", f"first {len(WORKLOADS)}", "± 95%", "worst", *columns), rows), end="\n\n")


def print_times() -> None:
    """Print the fastest of five interleaved runs of each version."""
    rows = []
    for topology, members, events in (("Uninett2010", 10, 2), ("ba:1000", 100, 10), ("ba:5000", 200, 10)):
        flags = {"members": members, "events": events, "slots": 100, "algorithm": "obsta+"}
        times: dict[bool, list[float]] = {False: [], True: []}
        for is_release in 5 * [False, True]:
            (run,) = run_simulation(topology, flags, is_release=is_release)
            times[is_release].append(statistics.median(slot["seconds"] for slot in run["slots"]))
        rows.append((topology, members, 1e3 * min(times[False]), min(times[False]) / min(times[True])))
    print(format_table(("obsta+'s median slot", "members", "ms", f"of {LATEST_RELEASE}"), rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=4, help="for each graph and churn")
    print_costs(parser.parse_args().samples)
    print_times()
