"""Switch naming schemes in topology files: each weight must apply to the intended link."""

import pytest

from emulator.fake_switch import create_bridge_class
from emulator.network import EmulatedNetwork
from obsta_app.config.reader import read_setup


def load_weights(tmp_path, topology, bridges, links):
    """Load ``topology`` and return the controller's link weights, keyed by the switch names at both ends."""
    (tmp_path / "a.conf").write_text(f"[obsta]\ntopology = {topology}\n")
    setup = load_weights.setup = read_setup([tmp_path / "a.conf"])
    controller = EmulatedNetwork(
        links, {dpid: create_bridge_class(name) for dpid, name in bridges.items()}, site=setup.site
    ).controller
    names = controller.names
    return {
        "-".join(sorted(map(names.format_switch, link.pair))): controller.graph.get_weight(link)
        for link in controller.fabric.links.values()
    }


@pytest.mark.parametrize(
    ("file", "bridges", "expected"),
    [
        ("from-s0.csv", {0xA1B2C3: "s0", 1: "s1", 2: "s2", 3: "s3"}, {"s0-s1": 4, "s1-s2": 1.5, "s2-s3": 2}),
        ("prefixed-names.csv", {2: "br0", 3: "br0", 4: "br0"}, {"of2-of3": 4, "of3-of4": 1.5}),
        ("with-hosts.csv", {1: "s1", 2: "s2", 3: "s3"}, {"s1-s2": 4, "s2-s3": 1.5}),
    ],
)
def test_real_topology_files_map_weights_to_links(data, tmp_path, file, bridges, expected):
    line = list(zip(bridges, list(bridges)[1:]))
    assert load_weights(tmp_path, data / "files" / "sites" / file, bridges, line) == expected
    assert any("ignored as hosts: h1, h2" in warning for warning in load_weights.setup.warnings) == ("hosts" in file)


def test_zero_based_numeric_node_names_map_to_switches(tmp_path):
    (tmp_path / "net.csv").write_text("source,target,weight\n0,1,4\n1,2,7\n")
    assert load_weights(tmp_path, "net.csv", {1: "s1", 2: "s2", 3: "s3"}, [(1, 2), (2, 3)]) == {"0-1": 4, "1-2": 7}


@pytest.mark.parametrize("dpids", [(1, 2, 3), (3, 1, 2), (2, 9, 1), (7, 8, 9)])
def test_unnumbered_node_matches_bridge_name(tmp_path, dpids):
    (tmp_path / "net.csv").write_text("source,target,weight\nHall,core,4\ncore,edge,7\n")
    bridges = dict(zip(dpids, ("hall", "core", "edge")))
    assert load_weights(tmp_path, "net.csv", bridges, [dpids[:2], dpids[1:]]) == {"Hall-core": 4, "core-edge": 7}
    assert "nodes that give no datapath id: Hall, core, edge" in load_weights.setup.warnings[0]
