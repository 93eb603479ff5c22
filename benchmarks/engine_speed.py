"""The median slot time at two graph sizes, compared with NetworkX's Mehlhorn, and the time of the first slot."""

import itertools
import resource
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import networkx as nx

from obsta_app.cli.output import format_table
from obsta_app.simulation.runs import Experiment, prepare_workload, simulate_workload

NODE_COUNTS = (5000, 50_000)
MEMBER_COUNT = 200
EVENTS_PER_SLOT = 10
SLOT_COUNT = 100


def measure_slots(algorithm: str, node_count: int) -> tuple[float, float, float]:
    """Return the median seconds of a slot and of Mehlhorn, and the peak resident megabytes before Mehlhorn runs."""
    experiment = Experiment(
        f"ba:{node_count}", (algorithm,), slots=SLOT_COUNT, members=MEMBER_COUNT, events=EVENTS_PER_SLOT
    )
    workload = prepare_workload(experiment)
    (run,) = simulate_workload(experiment, workload)
    peak_megabytes = (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    )
    mehlhorn_times = []
    for slot in run.slots[:: SLOT_COUNT // 5]:
        start_time = time.perf_counter()
        nx.approximation.steiner_tree(workload.topology.graph, [workload.source, *slot.members], method="mehlhorn")
        mehlhorn_times.append(time.perf_counter() - start_time)
    return statistics.median(run.seconds), statistics.median(mehlhorn_times), peak_megabytes


def print_first_slot_times() -> None:
    """Time a slot in which all members join at once. Each result is the median of five interleaved seeds."""
    times: dict[int, list[float]] = {members: [] for members in (100, 1000)}
    for seed, members in itertools.product(range(1, 6), times):
        experiment = Experiment(f"ba:{NODE_COUNTS[0]}", ("obsta+",), slots=1, members=members, seed=seed)
        times[members] += simulate_workload(experiment, prepare_workload(experiment))[0].seconds
    medians = {members: statistics.median(seconds) for members, seconds in times.items()}
    rows = ((members, 1e3 * seconds, seconds / medians[100]) for members, seconds in medians.items())
    print("\n" + format_table(("members", "first slot of obsta+, ms", "of 100 members"), rows))


def main() -> None:
    rows = []
    for algorithm in ("obsta", "obsta+"):
        times = []
        for node_count in NODE_COUNTS:
            with ProcessPoolExecutor(1) as executor:
                slot, mehlhorn, peak_megabytes = executor.submit(measure_slots, algorithm, node_count).result()
            times.append(slot)
            rows.append(
                (
                    algorithm,
                    node_count,
                    1e3 * slot,
                    1e3 * mehlhorn,
                    f"{slot / mehlhorn:.3f}",
                    slot / times[0],
                    round(peak_megabytes),
                )
            )
    print(
        format_table(
            ("algorithm", "nodes", "slot ms", "Mehlhorn ms", "of Mehlhorn", f"of {NODE_COUNTS[0]:,} nodes", "peak MB"),
            rows,
        )
    )


if __name__ == "__main__":
    main()
    print_first_slot_times()
