"""The simulator reports the results of a custom algorithm on the user's unmodified graph."""

import copy
import json
import tempfile

import networkx as nx
import numpy as np
import pytest

from examples.sticky import Sticky
from obsta_app.engine import create_router
from obsta_app.simulation import run_experiment
from obsta_app.simulation.traces import Event, generate_trace, write_trace


def create_recorder(graphs):
    """Return an algorithm that appends the graph of each call to ``graphs``."""

    class Recorder(Sticky):
        """Records ``graph`` and delegates to ``Sticky``."""

        def choose(self, graph, source, members, previous):
            graphs.append(graph)
            return super().choose(graph, source, members, previous)

    return Recorder


@pytest.mark.parametrize("graph_type", ["plain", "layout", "partly weighted", "parallel"])
def test_graph_cost_matches_create_router(graph_type):
    graph = nx.path_graph(4, nx.MultiGraph if graph_type == "parallel" else nx.Graph)
    if graph_type == "layout":
        nx.set_node_attributes(graph, nx.circular_layout(graph), "pos")
    elif graph_type != "plain":
        graph.add_edge(1, 2, weight=np.float32(0.3))
    (record,) = run_experiment(graph, ["spt"], source=0, trace=[{3}])
    assert record["total_cost"] == create_router("spt", graph, 0).step({3}).total_cost
    assert record["weights"] == ("unit" if graph_type in ("plain", "layout") else "weight")


PARTLY_MEASURED = nx.Graph([("a", "b", {"dist": 5}), ("b", "c"), ("c", "d")])


@pytest.mark.parametrize(
    "text", ["a b\nb c\nc d\n", json.dumps(nx.node_link_data(PARTLY_MEASURED))], ids=["list", "json"]
)
def test_unweighted_file_uses_unit_weights(obsta, tmp_path, text):
    (path := tmp_path / "topology").write_text(text)
    (trace := tmp_path / "trace.csv").write_text("slot,node,event\n1,d,join\n")
    (run,) = obsta("simulate", path, "--source", "a", "--trace", trace, "--algorithm", "spt", "--json")["runs"]
    assert (run["tree_cost"], run["weights"]) == (3, "unit")
    assert ("2 of 3; every link weighs 1" in obsta.stderr) == ("dist" in text)


def test_random_weights_are_used_for_generators_and_on_request():
    options = {"source": 0, "trace": [{2}], "per_slot": True}
    (generated,) = run_experiment("ring:6", ["spt"], **options)
    (requested,) = run_experiment(nx.cycle_graph(6), ["spt"], weights="paper", **options)
    assert generated["weights"] == requested["weights"] == "paper"
    assert generated["tree_cost"] == requested["tree_cost"] > 20


def test_algorithm_receives_original_nodes_and_attributes():
    graph, graphs = nx.Graph(region="north"), []
    graph.add_node((0, 0), Label={"a"}, id=7, name=5, pos=(1, 2), hosts="many", position="left")
    graph.add_edge((0, 0), 1, weight=2, Delay=3, count=9, source="survey")
    graph.add_edge(1, "1", weight=4, capacity=10)
    before = copy.deepcopy(graph)
    (record,) = run_experiment(graph, [create_recorder(graphs)], source=(0, 0), trace=[{1}, {"1"}])
    assert (record["source"], record["tree_cost"]) == ((0, 0), 2 + 6)
    assert list(graphs[0]) == list(graph) and graphs[0].graph == graph.graph
    assert graphs[0].nodes[0, 0] == {**graph.nodes[0, 0], "branch_weight": 1}
    assert all(graphs[0].edges[a, b].items() >= values.items() for a, b, values in graph.edges(data=True))
    assert nx.utils.graphs_equal(graph, before)


def test_algorithm_receives_link_attributes_of_file_and_saved_copy(obsta, tmp_path):
    (path := tmp_path / "links.csv").write_text("source,target,weight,delay (us),risk,owner\na,b,2,500,0.25,acme\n")
    obsta("simulate", path, "--slots", 1, "--algorithm", "spt", "--save-topology", saved := tmp_path / "saved.json")
    for topology in (path, saved):
        run_experiment(topology, [create_recorder(graphs := [])], source="a", trace=[{"b"}])
        assert graphs[0].edges["a", "b"].items() >= {"weight": 2, "delay": 0.5, "risk": 0.25, "owner": "acme"}.items()


def test_unreachable_members_are_counted(caplog):
    graph, options = nx.Graph([(0, 1), (2, 3)]), {"source": 0, "trace": [{1, 2}, {1, 2, 3}, {1}]}
    assert run_experiment(graph, ["spt"], **options)[0]["unreachable"] == 3
    assert "unreachable from the source, and left out: 2, 3" in caplog.text
    assert [row["unreachable"] for row in run_experiment(graph, ["spt"], per_slot=True, **options)] == [1, 2, 0]


@pytest.mark.parametrize(
    ("graph", "options", "expected_error"),
    [
        (nx.path_graph(2, nx.DiGraph), {}, "graph: the graph must be undirected"),
        (nx.Graph([(0, 1, {"weight": -1})]), {}, "graph:link 0-1: weight -1.0 is negative"),
        (nx.path_graph(2), {"trace": [{1}, {9}]}, "trace, slot 2: unknown node '9'"),
        (nx.path_graph(2), {"trace": [{1}], "slot_length": 2}, "slot_length needs a trace file"),
    ],
)
def test_errors_name_the_argument_and_no_file(graph, options, expected_error):
    with pytest.raises(ValueError, match=f"^{expected_error}"):
        run_experiment(graph, ["spt"], source=0, **options)


def test_graphs_and_traces_need_no_temporary_directory(monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "missing"))
    graphs = [nx.path_graph(4), nx.cycle_graph(4)]
    graphs[1].name = "cycle"
    records = run_experiment(nx.path_graph(2), ["spt"], source=0, trace=[{3}], sweep={"topology": graphs})
    assert [(record["topology"], record["tree_cost"]) for record in records] == [("graph2", 3), ("cycle", 1)]


def test_graphs_and_traces_reach_worker_processes():
    options = {"source": (0, 0), "trace": [{(1, 2)}], "samples": 2, "jobs": 2}
    assert [record["tree_cost"] for record in run_experiment(nx.grid_2d_graph(2, 3), ["spt"], **options)] == [3, 3]


class ContextDependentAlgorithm(Sticky):
    """Depends on ``context.slot``, ``context.random`` and the previous tree."""

    def choose(self, graph, source, members, previous, context):
        if context.random.random() < 0.3 or (context.slot + len(previous.edges)) % 4 == 0:
            return nx.dfs_tree(graph, source)
        return super().choose(graph, source, members, previous)


@pytest.mark.parametrize("algorithm", [Sticky, ContextDependentAlgorithm])
@pytest.mark.parametrize("capacity", [None, 5])
def test_single_group_within_capacity_matches_ungrouped_cost(tmp_path, algorithm, capacity):
    events = generate_trace("steady", range(1, 30), 12, 8, 3, 1)
    trace = [[], *events[:6], [], [], *events[6:]]
    write_trace(ungrouped_path := tmp_path / "alone.csv", trace)
    write_trace(path := tmp_path / "trace.csv", [[event._replace(group="g") for event in slot] for slot in trace])
    (groups := tmp_path / "groups.csv").write_text("group,source,rate\ng,0,4\n")
    options = {"algorithms": [algorithm], "per_slot": True}
    ungrouped = run_experiment("random:30:60", source=0, trace=ungrouped_path, **options)
    grouped = run_experiment("random:30:60", groups=groups, trace=path, capacity=capacity, **options)
    assert [row["total_cost"] for row in grouped] == pytest.approx([row["total_cost"] for row in ungrouped])
    assert not any(row["overridden"] for row in grouped)


@pytest.mark.parametrize("algorithm", [Sticky, "greedy"])
def test_overrides_for_lack_of_capacity_are_counted(tmp_path, algorithm):
    (groups := tmp_path / "groups.csv").write_text("group,source,rate\na,0,3\nb,0,3\nc,0,3\n")
    write_trace(trace := tmp_path / "trace.csv", [[Event(1, True, group)] for group in "abc"] + [[Event(3, True, "a")]])
    graph = nx.cycle_graph(3)
    graph.add_node(3)
    options = {"groups": groups, "trace": trace, "capacity": 4}
    rows = run_experiment(graph, [algorithm], per_slot=True, **options)
    assert [(row["tree_cost"], row["refused"], row["unreachable"]) for row in rows] == [
        (1, 0, 0),
        (3, 0, 0),
        (3, 1, 0),
        (3, 1, 1),
    ]
    assert [row["overridden"] for row in rows[:3]] == [0, 1, 1]
    assert run_experiment(graph, [algorithm], **options)[0]["overridden"] == sum(row["overridden"] for row in rows)
