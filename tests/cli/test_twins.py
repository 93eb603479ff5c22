"""Tests of ``obsta simulate --twins``."""

import itertools
from collections import Counter

import networkx as nx
import pytest

from emulator.twins import find_avoidable_overlap
from obsta_app.networks.topology import load_topology


def assert_disjoint(topology, source, slot):
    def find_path(edges, member):
        nodes = nx.shortest_path(nx.DiGraph(edges), source, member)
        return nodes, [(*sorted(link), 0) for link in itertools.pairwise(nodes)]

    graph = nx.MultiGraph(load_topology(topology).graph.edges)
    for member in slot["members"]:
        assert not find_avoidable_overlap(
            graph, find_path(slot["edges"], member), find_path(slot["twin_edges"], member)
        )


def test_each_slot_has_disjoint_trees_and_combined_cost(obsta):
    result = obsta("simulate", "random:25:34", "--twins", "--weights", "unit", "--slots", 8, "--json")
    assert [run["algorithm"] for run in result["runs"]] == ["obsta+", "greedy"]
    assert "only obsta+ and greedy can keep twins apart" in obsta.stderr
    for slot in (slot for run in result["runs"] for slot in run["slots"]):
        assert slot["members"] and slot["tree_cost"] == len(slot["edges"]) + len(slot["twin_edges"])
        assert_disjoint("random:25:34", result["source"], slot)


def test_lineup_reserves_capacity_for_both_twins(obsta, tmp_path):
    flags = "--twins", "--channels", 12, "--capacity", 40, "--slots", 8, "--algorithm", "obsta+", "--json"
    (run,) = obsta("simulate", "grid:4:4", *flags, "--save-groups", table := tmp_path / "groups.csv")["runs"]
    rates = {row.split(",")[0]: float(row.split(",")[2]) for row in table.read_text().splitlines()[1:]}
    loads = Counter()
    for group in run["groups"]:
        for slot in group["slots"]:
            assert_disjoint("grid:4:4", group["source"], slot)
            for edge in slot["edges"] + slot["twin_edges"]:
                loads[(slot["slot"], *edge)] += rates[group["group"]]
    assert 0.8 < max(loads.values()) / 40 == run["fullest_link"] <= 1


@pytest.mark.parametrize(
    ("flags", "expected_error"),
    [(("--algorithm", "st"), "st cannot keep twins apart"), (("--max-stretch", 2), "no effect with --twins")],
)
def test_flags_incompatible_with_twins_are_rejected(obsta, flags, expected_error):
    assert expected_error in obsta("simulate", "ring", "--twins", *flags, fails=True)
