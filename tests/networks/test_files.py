import networkx as nx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from obsta_app.inputs import textfile
from obsta_app.inputs.textfile import InputError
from obsta_app.networks.topology import load_topology
from obsta_app.simulation.traces import generate_trace, iter_member_sets, read_trace

PLAIN_CSV = "source,target,weight\n1,2,1.5\n2,3,1200.25\n"
GML = """graph [
  node [ id 1 label "A" ]
  node [ id 2 label "A" ] node [ id 3 ]
  edge [ source 1 target 2 weight 9 ]
  edge [ source 1 target 2 weight 1.5 ] edge [ source 2 target 3 weight 1200.25 ] ]"""
GRAPHML = (
    '<graphml><key id="w" attr.name="weight" for="edge"><default>1.5</default></key><graph>\n'
    '<node id="1"/><node id="2"/><node id="3"/><edge source="1" target="2"/>\n'
    '<edge source="2" target="3"><data key="w">1200.25</data></edge></graph></graphml>'
)
JSON = """{"nodes": [{"id": 1}, {"id": 2}, {"id": 3}], "links": [
  {"source": 1, "target": 2, "weight": 1.5},
  {"source": 2, "target": 3, "weight": 1200.25}]}"""
STEINER_STP = "SECTION Graph\nNodes 3\nEdges 2\nE 1 2 1.5\nE 2 3 1200.25\nEND\nSECTION Terminals\nT 3\nT 1\nEND\nEOF\n"
FORMATS = {"csv": PLAIN_CSV, "gml": GML, "graphml": GRAPHML, "json": JSON, "steiner": STEINER_STP}


@pytest.fixture(scope="module")
def write_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("files") / "file"

    def write_file(text, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        return path

    return write_file


def load_weights(path):
    return {(str(a), str(b)): weight for a, b, weight in load_topology(path).graph.edges(data="weight")}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("file_format", FORMATS)
def test_every_format_loads_in_every_encoding(write_file, file_format, encoding):
    assert load_weights(write_file(FORMATS[file_format].replace("\n", "\r\n"), encoding)) == {
        ("1", "2"): 1.5,
        ("2", "3"): 1200.25,
    }


@pytest.mark.parametrize(
    "text",
    [
        "Source;Target;Weight\n1;2;1,5\n2;3;1.200,25\n",
        'Our links\n\n WEIGHT , source,target,note\n1.5,1,2,x\n,,,\n\n"1,200.25",2,3,\n',
        "source,target,weight\n-,-,km\n1.0,2.0,1.5\n2.0,3.0,1200.25",
        "sep=;\nfrom;to;cost\n1;2;1.5\n2;3;1200.25",
        "source\ttarget\tdelay (ms)\tloss (%)\n1\t2\t0.75\t50\n2\t3\t1200.25\t0\n",
    ],
)
def test_table_variants_are_parsed(write_file, text):
    assert load_weights(write_file(text)) == {("1", "2"): 1.5, ("2", "3"): 1200.25}


@pytest.mark.parametrize(("file_format", "line"), [("csv", 3), ("gml", 5), ("graphml", 3), ("json", 3), ("steiner", 5)])
@pytest.mark.parametrize(("weight", "expected_error"), [("-1", "negative"), ("1e999", "not finite")])
def test_invalid_weight_is_reported_with_line_number(write_file, file_format, line, weight, expected_error):
    with pytest.raises(InputError, match=f"file:{line}: weight .* is {expected_error}"):
        load_topology(write_file(FORMATS[file_format].replace("1200.25", weight)))


@pytest.mark.parametrize(
    ("text", "expected_error"),
    [
        ("", "the file is empty"),
        ("a,b\n1,2\n", "no header row"),
        ('source,target,weight\n1,2,"1,200"\n', ":2: weight '1,200' is ambiguous"),
        (JSON.replace('"target": 3', '"target": 4'), ":3: unknown node '4'"),
        (STEINER_STP.replace("Edges 2", "Edges 3"), ":3: 3 edges announced, 2 found"),
        ('<!DOCTYPE a [<!ENTITY x "y">]><graphml/>', "entity declarations"),
    ],
)
def test_malformed_file_is_rejected(write_file, text, expected_error):
    with pytest.raises(InputError, match=expected_error):
        load_topology(write_file(text))


def test_node_names_are_case_insensitive(write_file):
    assert load_weights(write_file("source,target,weight\nRom,Wien,1\nWIEN,Köln,2")) == {
        ("Rom", "Wien"): 1,
        ("Wien", "Köln"): 2,
    }


def test_file_above_size_limit_is_rejected(write_file, monkeypatch):
    monkeypatch.setattr(textfile, "MAX_BYTES", 10)
    with pytest.raises(InputError, match="larger than"):
        load_topology(write_file(PLAIN_CSV))


@given(
    st.sampled_from(sorted(FORMATS.values())),
    st.integers(0, 250),
    st.integers(0, 20),
    st.text('[]{}<>"/,;\n 0-.ex', max_size=4),
)
def test_mutated_file_parses_or_gives_one_line_error(write_file, text, at, length, insert):
    try:
        assert len(load_topology(write_file(text[:at] + insert + text[at + length :])).graph) > 0
    except InputError as error:
        assert "\n" not in str(error)


@pytest.mark.parametrize(
    ("name", "node_count", "link_count"), [("TataNld", 145, 186), ("UsSignal", 63, 78), ("Kdl", 754, 895)]
)
def test_topology_zoo_gml_and_graphml_agree(data, name, node_count, link_count):
    gml, graphml = (data / "zoo" / f"{name}.{file_format}" for file_format in ("gml", "graphml"))
    assert (len(load_topology(gml).graph), len(load_weights(gml))) == (node_count, link_count)
    assert load_weights(gml) == pytest.approx(load_weights(graphml))


@pytest.mark.parametrize(
    ("name", "node_count", "link_count", "method"),
    [
        ("paper20", 20, 40, "delay"),
        ("tatanld", 143, 181, "distance"),
        ("fattree:4", 20, 32, "paper"),
        ("random:9:12", 9, 12, "paper"),
    ],
)
def test_builtin_topologies_load_by_name(name, node_count, link_count, method):
    topology = load_topology(name)
    assert (len(topology.graph), topology.graph.number_of_edges(), topology.weight_method) == (
        node_count,
        link_count,
        method,
    )


def test_traces_are_parsed_and_validated(write_file):
    topology = load_topology("ring")
    trace = read_trace(write_file("Viewers\n\nSlot;Node;Event\n3E+00;S2;LEAVE\n1;s2;Join\n", "utf-16"), topology)
    assert list(iter_member_sets(trace)) == [{"s2"}, {"s2"}, set()]
    for row, expected_error in (
        ("1,s9,join", "unknown node 's9'"),
        ("0,s1,join", "slot '0'"),
        ("1,s1,zap", "event 'zap'"),
    ):
        with pytest.raises(InputError, match=f"file:2: {expected_error}"):
            read_trace(write_file(f"slot,node,event\n{row}\n"), topology)


def test_churn_types_give_expected_member_sets():
    growing, steady, zapping = (
        list(iter_member_sets(generate_trace(churn_type, range(99), 60, 20, 4, 1)))
        for churn_type in ("growing", "steady", "zapping")
    )
    assert len(growing[0]) <= 4 and len(growing[-1]) >= 16
    assert {len(members) for members in steady} == {20}
    assert (len(frozenset.intersection(*steady)), len(frozenset.intersection(*zapping))) == (0, 10)


@pytest.mark.parametrize("comment_prefix", ["%", "% ", "%%", "# ", "//", "; ", "-- ", "! "])
@pytest.mark.parametrize("delimiter", ["\t", ",", " "])
def test_header_may_follow_any_comment_prefix(tmp_path, comment_prefix, delimiter):
    rows = ("weight", "source", "target"), ("4", "p", "q"), ("1.5", "q", "r")
    (path := tmp_path / "links.txt").write_text(comment_prefix + "".join(delimiter.join(row) + "\n" for row in rows))
    assert list(load_topology(path).graph.edges(data="weight")) == [("p", "q", 4), ("q", "r", 1.5)]


@pytest.mark.parametrize(
    ("name", "terminals", "distance"), [("percent-header.txt", "ps", 7.5), ("gt-itm.alt", (0, 3), 8)]
)
def test_real_topology_files_are_parsed(data, name, terminals, distance):
    graph = load_topology(data / "files" / "sites" / name).graph
    assert (len(graph), len(graph.edges), nx.dijkstra_path_length(graph, *terminals)) == (4, 4, distance)
