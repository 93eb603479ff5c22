"""Sweeps on local workers and on Dask, and the ``context`` that a custom algorithm receives."""

import json
import os
import signal
import statistics
import sys
import threading
from contextlib import ExitStack
from pathlib import Path

import pytest

from mininet_scripts.controller import find_free_ports
from mininet_scripts.isolation import start_daemon, stop_process, wait_until
from obsta_app.simulation import plots, workers
from tests.support.environment import skip_or_fail

LINKS_CSV = "source,target,weight,capacity\np,q,4,100\nq,r,1.5,10\nr,s,2,100\np,s,10,100\ns,t,1,40\nt,p,6,40\n"
TRACE_CSV = "slot,node,event\n1,r,join\n1,t,join\n2,s,join\n4,r,leave\n6,q,join\n"
ALGORITHM_TEMPLATE = """import networkx as nx

def perturb_weights(graph, rng):
    return nx.Graph((a, b, {"weight": w * rng.uniform(1, 9)}) for a, b, w in graph.edges(data="weight"))

class Mine:
    def choose(self, graph, source, members, previous, context):
        assert context.slot < %d
        trees = [nx.minimum_spanning_tree(perturb_weights(graph, context.random)) for _ in members]
        return min(trees, key=context.cost)
"""


@pytest.fixture
def sweep_arguments(tmp_path, monkeypatch):
    """Command-line arguments of a sweep, with paths that resolve only in the working directory."""
    (tmp_path / "client").mkdir()
    monkeypatch.chdir(tmp_path / "client")
    for name, text in {
        "links.csv": LINKS_CSV,
        "trace.csv": TRACE_CSV,
        "mine.py": ALGORITHM_TEMPLATE % 99,
        "fails.py": ALGORITHM_TEMPLATE % 4,
    }.items():
        Path(name).write_text(text)
    return (
        "simulate", "links.csv", "--trace", "trace.csv", "--source", "p", "--algorithm", "obsta+",
        "--sweep", "beta=0.1,2", "--sweep", "alpha=0,3",
    )  # fmt: skip


def strip_timings(result):
    for slot in (slot for run in result["runs"] for slot in run["slots"]):
        del slot["seconds"]
    return result


def test_two_parameter_sweep_has_paired_intervals_for_any_worker_count(obsta, sweep_arguments):
    flags = *sweep_arguments, "--algorithm", "mine.py:Mine", "--samples", 3
    result = strip_timings(obsta(*flags, "--jobs", 1, "--json"))
    assert result == strip_timings(obsta(*flags, "--jobs", 2, "--json"))
    assert [(row["beta"], row["alpha"]) for row in result["summary"][::2]] == [(0.1, 0), (0.1, 3), (2, 0), (2, 3)]
    totals = [run["total_cost"] for run in result["runs"][:6]]
    differences = [custom_cost - obsta_cost for obsta_cost, custom_cost in zip(totals[::2], totals[1::2])]
    assert statistics.stdev(differences) > 0, "each sample must use a different random generator"
    assert result["summary"][1]["differences"]["obsta+"] == pytest.approx(
        {"mean": statistics.mean(differences), "margin": 4.303 * statistics.stdev(differences) / 3**0.5}
    )
    assert all(heading in obsta(*flags, "--jobs", 1) for heading in ("± paired", "slowest ms"))


def test_default_worker_count_matches_cpu_affinity(obsta, monkeypatch):
    monkeypatch.setattr(workers, "_open_process_pool", lambda *_: pytest.fail("one core needs no worker process"))
    original_affinity = os.sched_getaffinity(0)
    try:
        os.sched_setaffinity(0, {min(original_affinity)})
        assert len(obsta("simulate", "ring", "--slots", 2, "--samples", 2, "--algorithm", "spt", "--json")["runs"]) == 2
    finally:
        os.sched_setaffinity(0, original_affinity)


def test_algorithm_receives_cost_parameters_slot_and_attributes(obsta, sweep_arguments):
    nodes = [{"id": "p", "tier": "core"}, {"id": "q", "branch_weight": 7}]
    Path("a.json").write_text(
        json.dumps({"nodes": nodes, "links": [{"source": "p", "target": "q", "bw": "1 G", "cost": 4}]})
    )
    Path("t.csv").write_text("slot,node,event\n3,q,join\n")
    Path("spy.py").write_text(
        "class Spy:\n def choose(self, graph, source, members, previous, context=None):\n"
        "  raise KeyError(context.alpha, context.beta, context.slot, graph.edges['p', 'q']['capacity'],\n"
        "   graph.nodes['p']['tier'], graph.nodes['q']['branch_weight'], context.cost([('q', 'p')]))\n"
    )
    flags = "--trace", "t.csv", "--source", "p", "--alpha", 2, "--beta", 3, "--algorithm", "spy.py:Spy"
    error = obsta("simulate", "a.json", *flags, fails=True)
    assert error.endswith("spy.py:3: KeyError: (2.0, 3.0, 3, 1000.0, 'core', 7.0, 6.0)") and "in slot 3" in error


def test_categories_are_not_joined_by_lines(obsta, sweep_arguments, monkeypatch):
    figures = []
    monkeypatch.setattr(plots.Figure, "savefig", lambda figure, *_, **__: figures.append(figure))
    for first, second, style in (("weights=unit,weight", "beta=1,0", "None"), ("beta=1,0", "weights=unit,weight", "-")):
        obsta(*sweep_arguments[:8], "--sweep", first, "--sweep", second, "--jobs", 1, "--plot", "a.png")
        assert [axes.lines[0].get_linestyle() for axes in figures[-1].axes] == [style] * 6


@pytest.mark.parametrize(
    ("flags", "expected_error"),
    [
        (("--plot", "costs.doc"), "an image's name"),
        (("--csv", "."), "it is a directory"),
        (("--csv", "a" * 300), "too long"),
        (("--csv", "a", "--save-trace", "a"), "overwrite the output of --csv"),
        (("--csv", "fails.py"), "overwrite an input file"),
        (("--sweep", "gamma=0,1"), "may be given twice"),
    ],
)
def test_invalid_flags_fail_before_simulation(obsta, sweep_arguments, flags, expected_error):
    assert expected_error in obsta(*sweep_arguments, "--algorithm", "fails.py:Mine", *flags, fails=True)


@pytest.mark.tools
def test_dask_matches_local_results_and_tolerates_worker_failure(obsta, sweep_arguments, tmp_path):
    if not (dask := Path(sys.executable).with_name("dask")).exists():
        skip_or_fail("Dask is not installed")
    from distributed import Client

    address, cluster_directory = f"127.0.0.1:{next(find_free_ports())}", tmp_path / "cluster"
    cluster_directory.mkdir()
    flags = *sweep_arguments, "--algorithm", "mine.py:Mine", "--samples", 25, "--json"
    with ExitStack() as stack:

        def start_dask(name, *arguments):
            process = start_daemon(
                [dask, *arguments, "--host", "127.0.0.1", "--no-dashboard"], cluster_directory / name
            )
            stack.callback(stop_process, process, signal.SIGKILL)
            return process

        start_dask("scheduler", "scheduler", "--port", address.partition(":")[2], "--dashboard-address", "127.0.0.1:0")
        workers = [start_dask(name, "worker", address, "--no-nanny", "--nthreads", 1, "--name", name) for name in "ab"]
        client = stack.enter_context(Client(address, timeout=120, set_as_default=False))
        client.wait_for_workers(2, timeout=120)
        target_worker = next(key for key, pid in client.run(os.getpid).items() if pid == workers[0].pid)

        def kill_busy_worker():
            wait_until(
                lambda: any("run_remote_experiment" in str(key) for key in client.processing()[target_worker]),
                "its work",
                120,
            )
            workers[0].kill()

        kill_thread = threading.Thread(target=kill_busy_worker)
        kill_thread.start()
        result = strip_timings(obsta(*flags, "--scheduler", address))
        kill_thread.join()
        assert workers[0].wait(10) == -signal.SIGKILL
        assert result == strip_timings(obsta(*flags, "--jobs", 1))
        error = obsta(*sweep_arguments, "--algorithm", "fails.py:Mine", "--scheduler", address, fails=True)
        assert "in slot 4: " in error and "fails.py:8: AssertionError" in error
