"""Input formats, custom algorithms and sweeps. The test network has links p-q 4, q-r 1.5, r-s 2 and p-s 10."""

import gzip
import statistics
from pathlib import Path

import networkx as nx
import pytest

from emulator.network import RING, EmulatedNetwork
from obsta_app.networks.topology import load_topology
from obsta_app.simulation import lineups
from obsta_app.simulation.summary import Mean
from obsta_app.simulation.traces import generate_trace, iter_member_sets

LINKS = [("p", "q", 4), ("q", "r", 1.5), ("r", "s", 2), ("p", "s", 10)]
STICKY_ALGORITHM = f"{Path(__file__).parents[2]}/examples/sticky.py:Sticky"


def format_links(template, header=""):
    return header + "".join(template.format(*link) + "\n" for link in LINKS)


def build_graph(attribute, graph_class=nx.Graph):
    result = graph_class()
    result.add_weighted_edges_from(LINKS, attribute)
    return result


TOPOLOGY_FILES = {
    "cost.graphml": "\n".join(nx.generate_graphml(build_graph("cost"))),
    "metric.gml": "\n".join(nx.generate_gml(build_graph("metric"))),
    "networkx.edgelist": "\n".join(nx.generate_edgelist(build_graph("latency"))),
    "km.csv": format_links("{},{},{}", "source,target,km\n"),
    "bare.csv": format_links("{},{},{}"),
    "semicolons.csv": format_links("{};{};{}").replace("1.5", "1,5"),
    "snap.txt": format_links("{}\t{}\t{}", "# Nodes: 4 Edges: 4\n# FromNodeId\tToNodeId\n"),
    "rocketfuel.txt": format_links("{0} {1} {2}\n{1} {0} {2}"),
    "matrix.csv": "x,s,r,q,p\ns,0,2,,10\nr,2,0,1.5,\nq,,1.5,0,4\np,10,inf,4,0\n",
    "units.csv": "from,to,latency\np,q,0.004 s\nq,r,1500µs\nr,s,2ms\np,s,10\n",
}


@pytest.fixture
def write_file(tmp_path):
    def write_file(name, text):
        (tmp_path / name).write_bytes(gzip.compress(text.encode()) if name.endswith(".gz") else text.encode())
        return tmp_path / name

    return write_file


@pytest.fixture
def get_tree_cost(obsta, write_file):
    def get_tree_cost(topology, *flags, trace="slot,node,event\n1,s,join\n"):
        flags = "--source", "p", "--trace", write_file("trace.csv", trace), "--algorithm", "spt", "--json", *flags
        return obsta("simulate", topology, *flags)["runs"][0]["tree_cost"]

    return get_tree_cost


@pytest.mark.parametrize("suffix", ["", ".gz"])
@pytest.mark.parametrize("name", TOPOLOGY_FILES)
def test_weights_are_read_from_each_format(get_tree_cost, write_file, name, suffix):
    assert get_tree_cost(path := write_file(name + suffix, TOPOLOGY_FILES[name])) == pytest.approx(7.5)
    assert {count for *_, count in load_topology(path).graph.edges(data="count")} == {1}


def test_reference_files_give_expected_costs(get_tree_cost, obsta, data):
    names = "cost.graphml cost.gml cost.json latency.csv km.csv no-header.csv networkx.edgelist networkx-weighted.txt"
    for name in f"{names} both-ways.txt matrix.csv links.csv.gz units.csv one-way.graphml".split():
        assert get_tree_cost(data / "files" / name) == pytest.approx(7.5), name
    assert "the minimum applies" in obsta.stderr
    summary = obsta("topology", data / "files" / "sndlib.xml", "--json")
    assert (summary["nodes"], summary["links"], summary["weights"][:10]) == (4, 4, "kilometres")
    assert get_tree_cost(data / "files" / "km.csv", trace=(data / "files" / "two-groups.trace.csv").read_text()) == 16.5


def test_weight_attribute_is_reported_and_selectable(get_tree_cost, obsta, write_file):
    assert "the file's metric" in obsta("topology", write_file("a.gml", TOPOLOGY_FILES["metric.gml"]))
    path = write_file("igp.csv", format_links("{},{},{}", "source,target,IGP\n"))
    assert get_tree_cost(path) != 7.5
    assert "--weights igp" in obsta.stderr
    assert get_tree_cost(path, "--weights", "IGP") == 7.5
    assert "igp" in obsta("topology", path, "--weights", "ospf", fails=True)


def test_matrix_and_edge_list_variants_are_parsed(obsta, write_file):
    def summarize_topology(name, text):
        summary = obsta("topology", write_file(name, text), "--json")
        return summary["nodes"], summary["links"], round(summary["heaviest_link"])

    assert summarize_topology(
        "numpy.txt", "0.000e+00 3.000e+00 0.000e+00 \n3e0 0e0 7e0\n0.0e+00 7.0e+00 0.0e+00\n"
    ) == (3, 2, 7)
    assert summarize_topology("trailing.csv", "sep=,\na,b,3,\nb,c,7,\n") == (3, 2, 7)
    assert summarize_topology("bare.txt", "0 3 0\n3 0 7\n0 7 0\n") == (3, 2, 7)
    assert summarize_topology(
        "pops.txt", "Perth,+Australia1 Sydney,+Australia2 3\nSydney,+Australia2 Perth,+Australia1 3\n"
    ) == (
        2,
        1,
        3,
    )
    native = "?SNDlib native format\nNODES (\n a ( 0 0 )\n b ( 0 1 )\n)\nLINKS (\n ab ( a b ) 0 0 0 0 ( 40 3290 )\n)\n"
    assert summarize_topology("native.txt", native) == (2, 1, 111)
    assert summarize_topology("arcs.graphml", "\n".join(nx.generate_graphml(build_graph("weight", nx.DiGraph)))) == (
        4,
        4,
        10,
    )
    assert "one direction only: 4" in obsta.stderr
    capacities = load_topology(write_file("c.csv", "source,target,capacity (Gbit/s)\na,b,10\nb,c,100 Mbps\n")).graph
    assert [parallel[0][1] for *_, parallel in capacities.edges(data="parallel")] == [10_000, 100]


@pytest.mark.parametrize(
    ("text", "expected_error"),
    [
        ('<graphml><graph><node id="a"/></graph></graphml>', "no links"),
        ("digraph G {\n a -> b\n}", "DOT is not read; convert"),
        ("PK\3\4", "save the sheet as CSV"),
        ("here,there,how much\n1,2,3\n", "no header row"),
        ("a b 1\nb c\n", ":2: expected 3 cells"),
        ("a b {'weight': open('x')}\n", "dictionary of literals"),
        ("source,target,delay\na,b,4 parsecs\n", "is not a number"),
        ("a,b\n" * 1_000_001, "more than 1,000,000 lines"),
    ],
    ids=lambda value: value[:12],
)
def test_invalid_file_gives_one_line_error(obsta, write_file, text, expected_error):
    assert expected_error in obsta("topology", write_file("bad", text), fails=True)


def test_misspelt_section_is_rejected_and_foreign_section_accepted(obsta, write_file):
    line = obsta("check-config", write_file("a.conf", "[obtsa]\nallowed_senders = 10.0.0.1/32\n"), fails=True)
    assert ":2: allowed_senders is in [obtsa]" in line and "use [obsta]" in line
    assert "valid" in obsta("check-config", write_file("b.conf", "[stats]\nalpha = 3\n"))


def test_timestamped_traces_are_divided_into_slots(get_tree_cost, write_file):
    path, trace = (
        write_file("a.csv", TOPOLOGY_FILES["km.csv"]),
        "time,node,event\n3.2,q,leave\n0.5,q,join\n1.7,s,join\n",
    )
    assert get_tree_cost(path, trace=trace) == 26.5
    assert get_tree_cost(path, "--slot-length", 2, trace=trace) == 15
    assert (
        get_tree_cost(path, trace="time,node,event\n2026-01-01T10:00:00Z,q,join\n2026-01-01T10:00:02Z,s,join\n") == 15.5
    )


def test_idle_slots_are_counted_but_not_computed(obsta, write_file, monkeypatch):
    from obsta_app.engine import Router

    steps, step = [], Router.step
    monkeypatch.setattr(Router, "step", lambda *arguments: steps.append(1) or step(*arguments))
    trace = write_file("far.csv", "slot,node,event\n1,q,join\n100000,s,join\n")
    output = obsta("simulate", write_file("a.csv", TOPOLOGY_FILES["km.csv"]), "--source", "p", "--trace", trace)
    assert output.count(f"{4 * 99_999 + 7.5:,.2f}") == 5
    assert len(steps) < 2000


def test_idle_lineup_slots_are_counted_but_not_computed(obsta, write_file, monkeypatch):
    calls, original_sum = [], lineups._sum_slots
    monkeypatch.setattr(lineups, "_sum_slots", lambda slots: calls.append(1) or original_sum(slots))
    trace = write_file("far.csv", "slot,node,event,group\n1,q,join,a\n20000,s,join,b\n30000,q,leave,a\n")
    output = obsta("simulate", write_file("a.csv", TOPOLOGY_FILES["km.csv"]), "--source", "p", "--trace", trace)
    assert output.count(f"{4 * 29_999 + 7.5 * 10_001:,.2f}") == 5
    assert len(calls) < 100


def test_a_matrix_may_have_a_title_and_its_columns_in_any_order(get_tree_cost, write_file):
    assert (
        get_tree_cost(write_file("a.csv", "Costs,,,,\n\n,P,S,Q,R\ns,10,0,,2\nr,,2,1.5,0\nq,4,,0,1.5\np,0,10,4,\n"))
        == 7.5
    )


def test_matrix_with_mismatched_header_is_rejected(obsta, write_file):
    path = write_file("a.csv", ",p,q,total\np,0,4,4\nq,4,0,4\n")
    assert "looks like a matrix" in obsta("topology", path, fails=True)


@pytest.mark.parametrize(
    ("text", "node_count", "link_count"),
    [
        ("0,1,2\n1,0,3\n2,3,0\n", 3, 3),
        (",4,\n4,,2\n,2,\n", 3, 2),
        (",1,2\n1,0,5\n2,5,0\n", 2, 1),
        ("1 2\n2 3\n1 3\n", 3, 3),
    ],
)
def test_small_matrices_are_distinguished_from_edge_lists(obsta, write_file, text, node_count, link_count):
    summary = obsta("topology", write_file("a.txt", text), "--json")
    assert (summary["nodes"], summary["links"]) == (node_count, link_count)


def test_a_saved_trace_replays_to_the_same_result(obsta, tmp_path):
    flags = "simulate", "paper20", "--json"
    first = obsta(*flags, "--churn", "live", "--members", 2, "--slots", 60, "--save-trace", tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_text().splitlines()[-1] == "60,all,end"
    assert obsta(*flags, "--trace", tmp_path / "a.csv")["summary"] == first["summary"]
    sampled = obsta(*flags, "--trace", tmp_path / "a.csv", "--samples", 3, "--algorithm", "spt")
    assert {run["source"] for run in sampled["runs"]} == {sampled["source"]}


def test_live_churn_has_constant_size_and_skewed_durations():
    trace, join_slots, durations = generate_trace("live", range(5000), 3000, 200, 0, 1), {}, []
    assert {len(members) for members in iter_member_sets(trace)} == {200}
    for slot, events in enumerate(trace):
        for node, joins, _ in events:
            join_slots.update({node: slot}) if joins else durations.append(slot - join_slots[node])
    low, median, high = statistics.quantiles(durations)
    assert low <= 4 and 9 <= median <= 16 and high >= 40


def test_a_sweep_has_confidence_intervals(obsta, tmp_path):
    flags = "simulate", "paper20", "--slots", 20, "--samples", 4, "--algorithm", "spt", "--sweep", "alpha=0,100"
    document = obsta(*flags, "--json", "--plot", tmp_path / "a.svg", "--csv", tmp_path / "a.csv")
    for point in document["summary"]:
        totals = [run["total_cost"] for run in document["runs"] if run["alpha"] == point["alpha"]]
        expected = {"mean": statistics.mean(totals), "margin": 3.182 * statistics.stdev(totals) / 2}
        assert point["total_cost"] == pytest.approx(expected)
    assert document["summary"][0]["total_cost"]["mean"] < document["summary"][1]["total_cost"]["mean"]
    assert len((tmp_path / "a.csv").read_text().splitlines()) == 1 + 2 * 4 * 20
    assert "± 95%" in obsta(*flags)


@pytest.mark.parametrize(("sample_count", "t"), [(2, 12.706), (7, 2.447), (10, 2.262), (100, 1.984)])
def test_confidence_interval_uses_student_t(sample_count, t):
    mean = Mean()
    for number in range(sample_count):
        mean.add_sample(number)
    assert mean.margin == pytest.approx(t * statistics.stdev(range(sample_count)) / sample_count**0.5, 1e-3)


@pytest.mark.parametrize(
    ("flags", "expected_error"),
    [("--beta 1 --beta 2", "given twice"), ("--sweep colour=red", "NAME=A,B"), ("--algorithm best", "module:Class")],
)
def test_invalid_flags_give_one_line_error(obsta, capsys, flags, expected_error):
    with pytest.raises(SystemExit):
        obsta("simulate", "ring", *flags.split())
    (line,) = capsys.readouterr().err.splitlines()
    assert expected_error in line


def test_custom_algorithm_runs_in_simulator_and_controller(obsta):
    runs = obsta("simulate", "paper20", "--slots", 20, "--algorithm", STICKY_ALGORITHM, "--algorithm", "spt", "--json")[
        "runs"
    ]
    assert runs[0]["total_cost"] == pytest.approx(runs[1]["total_cost"])
    world = EmulatedNetwork(RING, algorithm=STICKY_ALGORITHM).start_default_stream((3, 1), (5, 1))
    world.run_for(2)
    world.check_invariants()
    assert world.get_stream().statistics.latest_slot.tree_cost == 4


@pytest.mark.parametrize(
    ("body", "expected_error"),
    [
        ("return []", "is not connected to the source"),
        ("return graph.edges", "has a cycle"),
        ("return [(source, 'moon')]", "no link"),
        ("return 1 / 0", "mine.py:3: ZeroDivisionError"),
        ("return )", "cannot load"),
    ],
)
def test_custom_algorithm_trees_are_validated(obsta, write_file, body, expected_error):
    path = write_file(
        "mine.py", f"class Mine:\n    def choose(self, graph, source, members, previous):\n        {body}\n"
    )
    trace = write_file("trace.csv", "slot,node,event\n1,s3,join\n")
    flags = "--source", "s1", "--trace", trace, "--algorithm", f"{path}:Mine"
    assert expected_error in obsta("simulate", "ring", *flags, fails=True)


def test_falsy_algorithm_instance_is_reused(obsta, write_file):
    body = "self.seen = getattr(self, 'seen', 0) + 1\n        assert self.seen == len(members)"
    return_statement = "return [(source, member) for member in members]"
    path = write_file(
        "mine.py",
        f"class Mine(list):\n    def choose(self, graph, source, members, previous):\n"
        f"        {body}\n        {return_statement}\n",
    )
    trace = write_file("trace.csv", "slot,node,event\n1,s2,join\n2,s6,join\n")
    output = obsta("simulate", "ring", "--source", "s1", "--trace", trace, "--algorithm", f"{path}:Mine", "--json")
    assert [len(slot["edges"]) for slot in output["runs"][0]["slots"]] == [1, 2]
