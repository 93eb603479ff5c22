"""The experiment API: algorithm parameters, the lower bound, saved topologies and ratio plots."""

import doctest
import importlib.util
import json
import sys

import networkx as nx
import pandas as pd
import pytest

from mininet_scripts.isolation import run_command
from obsta_app.cli import output
from obsta_app.config.reader import read_setup
from obsta_app.networks.topology import load_topology
from obsta_app.simulation import plots, records, run_experiment

SMALL_EXPERIMENT = "random:12:20", "--members", 4, "--events", 2, "--slots", 6
DETOUR_SCRIPT = """
import networkx as nx

class Detour:
    def __init__(self, via, label="none"):
        self.via = via

    def choose(self, graph, source, members, previous):
        prefix = nx.shortest_path(graph, source, self.via)
        remainder = nx.restricted_view(graph, prefix[:-1], [])
        paths = [prefix, *(nx.shortest_path(remainder, self.via, member) for member in members)]
        return [link for path in paths for link in nx.utils.pairwise(path)]
"""


class SpanningTreeAlgorithm:
    """Chooses the minimum spanning tree by the link attribute ``weight``."""

    def __init__(self, weight=None):
        self.weight = weight

    def choose(self, graph, source, members, previous):
        return nx.dfs_tree(nx.minimum_spanning_tree(graph, self.weight or "none"), source).edges


def test_records_load_into_pandas_and_match_cli(obsta):
    options = {"members": 4, "events": 2, "slots": 6, "samples": 2, "bound": True, "sweep": {"beta": [0.2, 1]}}
    frame = pd.DataFrame(run_experiment("random:12:20", ["obsta+", "tm"], **options))
    flags = "--algorithm", "obsta+", "--algorithm", "tm", "--samples", 2, "--bound", "--sweep", "beta=0.2,1"
    runs = obsta("simulate", *SMALL_EXPERIMENT, *flags, "--json")["runs"]
    for column in ("algorithm", "seed", "beta", "total_cost", "lower_bound", "bound_is_exact"):
        assert list(frame[column]) == [run[column] for run in runs]
    assert frame.groupby(["algorithm", "beta"]).total_cost.count().tolist() == [2] * 4
    assert (frame.lower_bound <= frame.total_cost).all() and frame.bound_is_exact.all()
    assert not doctest.testmod(records).failed


def test_experiment_accepts_graph_class_and_member_sets():
    graph = nx.grid_2d_graph(2, 2)
    nx.set_edge_attributes(graph, 1, "weight")
    graph.edges[(0, 0), (0, 1)]["weight"] = 9
    trace, sweep = [{(0, 1)}, set(), {(1, 0)}], {"weight": ["weight", "none"]}
    rows = run_experiment(graph, [SpanningTreeAlgorithm], source=(0, 0), trace=trace, sweep=sweep, per_slot=True)
    assert [(row["algorithm"], row["weight"], row["tree_cost"]) for row in rows[:4]] == [
        *(("SpanningTreeAlgorithm", "weight", cost) for cost in (3, 0, 1)),
        ("SpanningTreeAlgorithm", "none", 9),
    ]


@pytest.mark.parametrize(
    ("options", "error", "expected_error"),
    [
        ({"bta": 1}, TypeError, "no option 'bta'"),
        ({"slots": 0}, ValueError, "slots must be an integer"),
        ({"churn": "wild"}, ValueError, "churn must be one of"),
        ({"trace": []}, ValueError, "no slots"),
        ({"trace": [{99}]}, ValueError, "unknown node"),
        ({"beta": 1, "sweep": {"beta": [1]}}, ValueError, "both given and swept"),
        ({"sweep": {"seed": [1, 2]}}, ValueError, "seed cannot be swept"),
        ({"parameters": {"delta": 2}}, ValueError, "'delta' is not a parameter of obsta"),
        ({"algorithms": ["eba"], "parameters": {"delta": 0.5}}, ValueError, "delta must be"),
    ],
)
def test_invalid_arguments_raise_descriptive_errors(options, error, expected_error):
    with pytest.raises(error, match=expected_error):
        run_experiment("ring:5", **options)


def test_parameters_come_from_the_command_a_sweep_and_the_configuration(obsta, tmp_path):
    (tmp_path / "detour.py").write_text(DETOUR_SCRIPT)
    (tmp_path / "trace.csv").write_text("slot,node,event\n1,2,join\n")
    name = f"{tmp_path}/detour.py:Detour"
    command = "simulate", "ring:7", "--weights", "unit", "--source", 0, "--trace", tmp_path / "trace.csv"
    command += "--algorithm", name, "--algorithm", "spt"
    assert obsta(*command, "--parameter", "via=6", "--json")["runs"][0]["tree_cost"] == 5
    runs = obsta(*command, "--sweep", "via=1,6", "--parameter", "label=x", "--json")["runs"]
    assert [(run["via"], run["tree_cost"]) for run in runs] == [(1, 2), (1, 2), (6, 5), (6, 2)]
    assert "argument: 'via'" in obsta(*command, fails=True)
    assert "'vai' is not a parameter" in obsta(*command, "--parameter", "via=1", "--sweep", "vai=1", fails=True)
    assert "given twice" in obsta(*command, "--parameter", "via=1", "--sweep", "via=1,2", fails=True)

    (path := tmp_path / "obsta.conf").write_text(
        f"[obsta]\nalgorithm = {name}\nalgorithm_parameters = via=6, label=a b"
    )
    assert read_setup([path]).config.parameters.extra == (("via", 6), ("label", "a b"))
    path.write_text("[obsta]\nalgorithm_parameters = via=6")
    assert "'via' is not a parameter of obsta+" in obsta("check-config", path, fails=True)


@pytest.mark.parametrize("topology", ["ba:40", "grid:4:4", "Abilene"])
def test_a_saved_topology_and_trace_give_the_same_trees(obsta, tmp_path, topology):
    graph, trace = tmp_path / "net.json", tmp_path / "trace.csv"
    weights = ("--weights", "unit") if "grid" in topology else ()
    first = obsta(
        "simulate", topology, *weights, "--slots", 9, "--save-topology", graph, "--save-trace", trace, "--json"
    )
    replayed = obsta("simulate", graph, "--trace", trace, "--source", first["source"], "--slots", 9, "--json")
    assert obsta.stderr == ("the links' dist is not used\n" if topology == "Abilene" else "")
    assert [[slot["edges"] for slot in run["slots"]] for run in replayed["runs"]] == [
        [slot["edges"] for slot in run["slots"]] for run in first["runs"]
    ]


def test_saved_topology_preserves_lab_attributes(obsta, tmp_path):
    nodes = [{"id": "a", "dpid": "10", "hosts": 2, "name": "=Hall"}, {"id": "b", "dpid": 7, "pos": [1, 2]}]
    links = [{"source": "a", "target": "b", "weight": 2, "capacity": 10}, {"source": "a", "target": "b", "weight": 3}]
    (path := tmp_path / "in.json").write_text(json.dumps({"nodes": nodes, "links": links}))
    for name in ("out.json", "out.csv"):
        obsta("simulate", path, "--slots", 1, "--save-topology", tmp_path / name)
        assert load_topology(tmp_path / name).graph.edges["a", "b"] == load_topology(path).graph.edges["a", "b"]
    assert nx.utils.graphs_equal(load_topology(tmp_path / "out.json").graph, load_topology(path).graph)
    assert ".json" in obsta("simulate", path, "--save-topology", tmp_path / "out.gml", fails=True)
    assert "overwrite an input" in obsta("simulate", path, "--save-topology", path, fails=True)


def test_bound_reports_method_and_progress(obsta, monkeypatch):
    assert "from the exact optimum" in obsta("simulate", *SMALL_EXPERIMENT, "--bound")
    monkeypatch.setattr(output.Progress, "show_status", lambda _, text: output.print_warnings([text]))
    (run,) = obsta("simulate", "ba:300", "--algorithm", "greedy", "--bound-seconds", 0.5, "--json")["runs"]
    assert "the time limit of 0.5 s was reached" in run["bound_method"] and not run["bound_is_exact"]
    assert 0 < run["lower_bound"] < run["total_cost"]
    assert "lower bound: dual ascent in slot" in obsta.stderr


@pytest.mark.parametrize("flags", [("--twins",), ("--channels", 5, "--capacity", 9), ("--max-stretch", 1.1)], ids=str)
def test_bound_holds_under_constraints_and_rejections(obsta, flags):
    runs = obsta("simulate", "random:10:18", "--slots", 5, *flags, "--bound", "--json")["runs"]
    assert all(0.5 * run["total_cost"] < run["lower_bound"] <= run["total_cost"] for run in runs)
    assert not any(run["bound_is_exact"] for run in runs)
    assert "--channels" not in flags or any(run["refused"] for run in runs)


def test_missing_solver_error_names_package(obsta, monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    for flags in (["--bound"], ["--algorithm", "exact-st"]):
        assert "pip install highspy" in obsta("simulate", "ring", *flags, fails=True)


@pytest.mark.parametrize("reference", ["st", "bound"])
def test_a_plot_of_ratios_shows_their_means_and_intervals(obsta, tmp_path, monkeypatch, reference):
    figures = []
    monkeypatch.setattr(plots, "save_figure", lambda figure, _: figures.append(figure))
    flags = "--algorithm", "spt", "--algorithm", "st", "--samples", 3, "--sweep", "beta=0.2,1", "--jobs", 1
    result = obsta(
        "simulate", *SMALL_EXPERIMENT, *flags, "--relative-to", reference, "--plot", tmp_path / "a.pdf", "--json"
    )
    spt, st = result["runs"][0:6:2], result["runs"][1:6:2]
    denominators = [run["lower_bound" if reference == "bound" else "total_cost"] for run in st]
    ratios = pd.Series([run["total_cost"] / cost for run, cost in zip(spt, denominators)])
    line, _, (bars,) = figures[0].axes[0].containers[0]
    assert line.get_ydata()[0] == pytest.approx(ratios.mean())
    assert bars.get_segments()[0][1][1] - ratios.mean() == pytest.approx(4.303 * ratios.sem())
    assert "an algorithm that runs" in obsta("simulate", "ring", "--relative-to", "tm", "--plot", "a.pdf", fails=True)


PARALLEL_SCRIPT = """
import networkx as nx
from obsta_app.simulation import run_experiment

class Shortest:
    def choose(self, graph, source, members, previous):
        return nx.bfs_tree(graph, source)

serial, parallel = (run_experiment("ring:6", [Shortest], slots=3, samples=2, jobs=jobs) for jobs in (1, 2))
print([record["total_cost"] for record in serial] == [record["total_cost"] for record in parallel], len(parallel))
"""


@pytest.mark.parametrize("origin", ["command", "script"])
def test_local_workers_need_no_main_guard(tmp_path, origin):
    (script := tmp_path / "study.py").write_text(PARALLEL_SCRIPT)
    assert run_command(sys.executable, *(["-c", PARALLEL_SCRIPT] if origin == "command" else [script])) == "True 2\n"
