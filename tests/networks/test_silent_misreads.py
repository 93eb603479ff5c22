"""Units are converted or rejected, and ignored file content is reported."""

import pytest

from obsta_app.inputs.textfile import InputError
from obsta_app.networks.topology import load_topology

SPT_FLAGS = "--source", "p", "--algorithm", "spt"


@pytest.fixture
def sample_directory(data):
    return data / "files" / "more"


@pytest.fixture
def write_file(tmp_path):
    def write_file(text, name="file"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write_file


def get_tree_cost(obsta, *arguments):
    return obsta("simulate", *arguments, *SPT_FLAGS, "--json")["runs"][0]["tree_cost"]


def get_link_attributes(topology):
    return {f"{a}-{b}": parallel[0] for a, b, parallel in topology.graph.edges(data="parallel")}


@pytest.mark.parametrize(
    ("links", "trace", "expected_cost"),
    [
        *((name, "../join.trace.csv", 7.5) for name in ("hash-header.txt", "microseconds.csv", "metres.csv")),
        ("comma-and-unit.csv", "hash-header.trace.txt", 7.5),
        ("../km.csv", "milliseconds.trace.csv", 26.5),
        ("../km.csv", "epoch-ms.trace.csv", 26.5),
    ],
)
def test_headers_and_units_are_parsed(obsta, sample_directory, links, trace, expected_cost):
    assert get_tree_cost(obsta, sample_directory / links, "--trace", sample_directory / trace) == pytest.approx(
        expected_cost
    )


@pytest.mark.parametrize("groups", ["kilobits.groups.csv", "unit.groups.csv"])
def test_rates_and_bandwidth_use_same_unit(obsta, sample_directory, write_file, groups):
    trace = write_file("slot,node,event,group\n1,r,join,news\n")
    flags = "--groups", sample_directory / groups, "--trace", trace, "--algorithm", "spt", "--json"
    assert obsta("simulate", sample_directory / "bandwidth.csv", *flags)["runs"][0]["fullest_link"] == pytest.approx(
        0.8
    )


def test_receivers_on_same_node_are_counted_on_request(obsta, sample_directory):
    files = sample_directory / "../km.csv", "--trace", sample_directory / "two-viewers.trace.csv"
    assert get_tree_cost(obsta, *files) == 15 and "--count-viewers" in obsta.stderr
    assert get_tree_cost(obsta, *files, "--count-viewers") == 30 and not obsta.stderr


def test_pixel_arc_count_and_grid_formats_are_parsed(sample_directory, data):
    pixels, arcs, counts, grid = (
        load_topology(sample_directory / name)
        for name in ("sndlib-pixel.xml", "arcs-root.stp", "counts-first.txt", "nx-grid.json")
    )
    assert get_link_attributes(pixels) == {"A-B": (360, 10), "A-C": (10, 10)} and "routingCost" in pixels.warnings[0]
    assert get_link_attributes(load_topology(sample_directory / "sndlib-pixel.xml", "routingCost")) == {
        "A-B": (7, 10),
        "A-C": (1, 10),
    }
    assert arcs.terminals == (1, 3) and "different weight in each direction" in arcs.warnings[0]
    assert len(get_link_attributes(counts)) == 3 and "numbers of nodes and links" in counts.warnings[0]
    assert (len(grid.graph), len(get_link_attributes(grid)), grid.find_node("(0, 1)")) == (4, 4, "(0, 1)")


def test_sndlib_native_and_planar_formats_are_parsed(write_file):
    native = "NODES (\n A ( 10 0 )\n B ( 370 0 )\n)\nLINKS (\n L ( A B ) 10.0 0.0 7.0 0.0 ( 40.0 1.0 )\n)\n"
    topology = load_topology(write_file(native))
    assert get_link_attributes(topology) == {"A-B": (360, 10)}
    assert all(word in " ".join(topology.warnings) for word in ("routingCost", "modules"))
    assert [load_topology(f"sndlib/{name}").planar for name in ("atlanta", "india35", "geant")] == [True, True, False]
    assert max(weight for weight, _ in get_link_attributes(load_topology("sndlib/india35")).values()) < 70


@pytest.mark.parametrize(
    ("text", "expected_link"),
    [
        ("source,target,delay_us,capacity [GBit/s]\np,q,4000,1\n", (4, 1000)),
        ("source,target,Latency in s,bw (MB/s)\np,q,0.004,10\n", (4, 80)),
        ("source,target,delay\uff08us\uff09\np,q,4000\n", (4, None)),
        ("source target delay (us)\np q 4000\n", (4, None)),
        ('source,target,"delay (one way, us)"\np,q,4 ms\n', (4, None)),
        ("source,target,delay\n-,-,us\np,q,4000\n", (4, None)),
        ("#,source,target,cost (EUR)\n1,p,q,4\n", (4, None)),
        ("p;q;0,004\n", (0.004, None)),
        (
            'graph [ node [ id "p" ] node [ id "q" ] edge [ source "p" target "q" length_m 4000 LinkSpeedRaw 1e9 ] ]',
            (4, 1e3),
        ),
    ],
)
def test_unit_is_applied_from_any_position(write_file, text, expected_link):
    assert get_link_attributes(load_topology(write_file(text))) == {"p-q": expected_link}


@pytest.mark.parametrize("text", ["source,target,delay (km)\np,q,4\n", "source,target,delay,bandwidth\np,q,4,fast\n"])
def test_invalid_unit_or_number_is_rejected(write_file, text):
    with pytest.raises(InputError, match=r"unit of 'delay \(km\)'|'fast' is not a number"):
        load_topology(write_file(text))


@pytest.mark.parametrize(
    ("text", "expected_warning"),
    [
        ("source,target,weight,state\np,q,4,down\n", "state is not used"),
        ("source,target,weight,delay\np,q,4,9\n", "delay is not used"),
        ("source,target,weight\np,q,4\n#p,q,1\n", "comments: 3"),
        ("p,q,1\nsource,target,weight\np,q,4\n", "comments: 1"),
    ],
)
def test_ignored_content_is_reported(write_file, text, expected_warning):
    topology = load_topology(write_file(text))
    assert get_link_attributes(topology) == {"p-q": (4, None)} and expected_warning in topology.warnings[0]


@pytest.mark.parametrize(
    ("text", "slot_count", "expected_warning"),
    [
        ("time,node,event\n45000.5,q,join\n", 45001, "spreadsheet's days"),
        ("time (d),node,event\n45000.5,q,join\n45000.5000347222,q,leave\n", 4, ""),
        ("slot,node,event,viewer\n1,q,join,7\n", 1, "not used: viewer"),
        ("slot,node,event\n1,q,join\n2,p,leave\n", 2, "not a member: 1"),
    ],
)
def test_trace_slots_and_warnings_are_reported(obsta, write_file, text, slot_count, expected_warning):
    assert f"slots: {slot_count}," in obsta(
        "simulate", write_file("source target weight\np q 4\n", "links"), "--trace", write_file(text), *SPT_FLAGS
    )
    assert expected_warning in obsta.stderr and bool(expected_warning) == bool(obsta.stderr)


@pytest.mark.parametrize(
    ("name", "text", "expected_link"),
    [
        (
            "REPETITA",
            "NODES 2\nlabel x y\na 0 0\nb 1 1\n\nEDGES 2\nlabel src dest weight bw delay\n"
            "e0 0 1 4 9000 7\ne1 1 0 4 9000 7\n",
            (4, 9),
        ),
        (
            "BRITE",
            "Topology: ( 2 Nodes, 1 Edges )\nModel (1 - RTWaxman): 2 1000\n\nNodes: ( 2 )\n0 1 1 2 2 -1 RT_NODE\n"
            "1 9 9 2 2 -1 RT_NODE\n\nEdges: ( 1 ):\n0 0 1 11.3 4.0 9.0 -1 -1 E_RT U\n",
            (4, 9),
        ),
        ("Inet", "2 1\n0\t5\t5\n1\t9\t9\n0\t1\t4\n", (4, None)),
        ("Pajek", '*Vertices 2\n1 "New York"\n2 b 0.5 0.5\n*Edges\n1 2 4\n', (4, None)),
        ("DIMACS", "c roads\np sp 2 2\na 1 2 4\na 2 1 4\n", (4, None)),
        ("CAIDA", "# source:topology|BGP\n174|3356|0\n", None),
        (
            "Rocketfuel",
            "1 @Rome,+Italy + bb (1) &1 -> <2> {-7} =a.net r0\n2 @Rome (1) -> <1> =b.net r0\n-7 =c.net r1\n",
            None,
        ),
    ],
)
def test_public_dataset_formats_are_parsed(write_file, name, text, expected_link):
    topology = load_topology(write_file(text))
    (link,) = get_link_attributes(topology).values()
    assert name in topology.warnings[0] and len(topology.graph) == 2
    assert link == expected_link if expected_link else topology.weight_method == "unit"


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("containerlab", "name: lab\ntopology:\n  nodes:\n    a:\n  links:\n    - endpoints: [a:e1, b:e1]\n"),
        ("MiniEdit", '{\n "application": {\n  "startCLI": "0"\n },\n "hosts": [], "links": [], "switches": []\n}'),
    ],
)
def test_unsupported_formats_are_identified(write_file, name, text):
    with pytest.raises(InputError, match=f"{name}.* is not read"):
        load_topology(write_file(text))
