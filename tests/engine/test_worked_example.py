"""The paper's example: d1 joins, then d2, with α = 1 and β = 0.2."""

import doctest
import subprocess
import sys

import networkx as nx
import pytest

from obsta_app import engine
from obsta_app.engine import ALGORITHMS, Network, Parameters, Tree, create_router
from obsta_app.engine.ledger import commit_slot, create_accounting
from obsta_app.networks.topology import load_topology

PARAMETERS = Parameters(alpha=1, beta=0.2)
BOTH_MEMBERS = frozenset({"d1", "d2"})


@pytest.fixture
def graph():
    return load_topology("example").graph


def build_tree(*paths):
    return Tree("s", {child: parent for path in paths for parent, child in zip(path.split(), path.split()[1:])})


@pytest.mark.parametrize(
    ("candidate", "cost", "deposit", "min_deposit", "sufficient"),
    [
        (build_tree("s a d1", "s b d2"), 21.2, 1.0, 0, True),
        (build_tree("s b d1", "b d2"), 20.24, 1.96, 4.04, False),
        (build_tree("s a d1", "a b d2"), 18, 4.2, 3.14, True),
        (build_tree("s a d1 d2"), 17, 5.2, 5.24, False),
    ],
)
def test_second_slot_costs_match_paper_table(graph, candidate, cost, deposit, min_deposit, sufficient):
    network = Network(graph)
    first = create_router("obsta", network, "s", PARAMETERS).step({"d1"})
    slot = commit_slot(
        network, create_accounting(network, PARAMETERS, first, BOTH_MEMBERS), candidate, BOTH_MEMBERS, frozenset()
    )
    assert first.total_cost == 11
    assert (slot.total_cost, slot.deposit, 0.2 * slot.potential_rerouting_cost) == pytest.approx(
        (cost, deposit, min_deposit)
    )
    assert (slot.deposit >= 0.2 * slot.potential_rerouting_cost) == sufficient


@pytest.mark.parametrize(("algorithm", "cost"), [("obsta", 18), ("obsta+", 18), ("spt", 21.2), ("st", 17)])
def test_each_algorithm_has_expected_second_slot_cost(graph, algorithm, cost):
    router = create_router(algorithm, graph, "s", PARAMETERS)
    router.step({"d1"})
    assert router.step(BOTH_MEMBERS).total_cost == pytest.approx(cost)


def test_custom_classes_with_same_name_stay_distinct(graph):
    def create_router_via(node):
        class Fixed:
            """Always routes through ``node``."""

            def choose(self, graph, source, members, previous):
                return [(source, node), (node, "d1")]

        return create_router(Fixed, graph, "s")

    routers = [create_router_via(node) for node in "ab"]
    assert [router.step({"d1"}).tree.parent["d1"] for router in routers] == ["a", "b"]


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_empty_group_costs_zero_and_unreachable_members_are_reported(graph, algorithm):
    graph.add_node("island")
    router = create_router(algorithm, graph, "s", PARAMETERS)
    assert router.step(()).total_cost == 0
    slot = router.step({"d1", "island", "nowhere"})
    assert (slot.members, slot.unreachable) == ({"d1"}, {"island", "nowhere"})
    assert router.step({"s"}).tree.edges == []


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: create_router("best", nx.path_graph(2), 0), "unknown algorithm"),
        (lambda: create_router(dict, nx.path_graph(2), 0), "no method choose"),
        (lambda: create_router({}, nx.path_graph(2), 0), "a name or a class"),
        (lambda: create_router("spt", nx.path_graph(2), 7), "source 7"),
        (lambda: create_router("spt", nx.DiGraph([(0, 1)]), 0), "undirected"),
        (lambda: create_router("spt", nx.Graph([(0, 1, {"weight": -1})]), 0), "not negative"),
        (lambda: create_router("spt", nx.Graph([(0, 1, {"weight": float("nan")})]), 0), "finite"),
        (lambda: Parameters(beta=-1), "beta"),
        (lambda: Parameters(gamma=2), "gamma"),
    ],
)
def test_invalid_arguments_raise_descriptive_errors(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_package_doctest_passes():
    assert doctest.testmod(engine) == (0, 3)


def test_engine_and_simulator_import_no_openflow_library():
    imports = "import sys, obsta_app.engine, obsta_app.cli.simulate; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", imports], capture_output=True, text=True, check=True).stdout.split()
    assert "obsta_app.engine" in modules
    assert not {"ryu", "os_ken", "eventlet"} & set(modules)
