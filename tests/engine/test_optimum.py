"""The lower bound, the exact Steiner tree and the other baselines, against exhaustive search."""

import csv
import itertools
import random
from dataclasses import replace

import networkx as nx
import pytest

from obsta_app.engine import Network, Parameters, create_router
from obsta_app.engine.catalog import BUILT_IN
from obsta_app.engine.offline import OfflineProgram
from obsta_app.engine.steiner import compute_dual_bound
from obsta_app.networks.topology import load_topology
from obsta_app.simulation import bound
from obsta_app.simulation.bound import Group, compute_lower_bound
from tests.support.graphs import generate_case


def enumerate_trees(graph, members):
    """Return each tree from node 0 whose leaves are all in ``members``, as the links on each member's path."""
    trees = set()
    for links in itertools.combinations(graph.edges, len(graph) - 1):
        spanning = nx.Graph(links)
        if len(spanning) == len(graph) and nx.is_tree(spanning):
            paths = nx.single_source_shortest_path(spanning, 0)
            trees.add(tuple((m, frozenset(map(frozenset, nx.utils.pairwise(paths[m])))) for m in sorted(members)))
    return [dict(tree) for tree in trees]


def get_links(tree, members):
    return frozenset().union(*(tree[member] for member in members))


def sum_weights(graph, links):
    return sum(graph.edges[tuple(link)]["weight"] for link in links)


def compute_brute_force_optimum(graph, parameters, trace):
    """Return the minimum total cost of any sequence of trees for ``trace``, by the paper's definitions."""
    best = [({}, 0.0)]
    for members in trace:
        next_best = []
        for tree in enumerate_trees(graph, members):
            links = get_links(tree, members)
            branches = [node for node in graph if (sum(node in link for link in links) > 2 if node else members)]
            cost = sum_weights(graph, links)
            cost += parameters.alpha * sum(graph.nodes[node].get("branch_weight", 1) for node in branches)
            moves = (
                (get_links(old, old.keys() & members) ^ get_links(tree, old.keys() & members), cumulative_cost)
                for old, cumulative_cost in best
            )
            next_best.append((tree, cost + min(c + parameters.beta * sum_weights(graph, moved) for moved, c in moves)))
        best = next_best
    return min(cost for _, cost in best)


def compute_bound(graph, parameters, trace, timeout=600):
    return compute_lower_bound(Network(graph), [Group(0, tuple(map(frozenset, trace)))], parameters, timeout)


def compute_total_cost(algorithm, graph, parameters, trace):
    router = create_router(algorithm, graph, 0, parameters)
    return sum(router.step(members).total_cost for members in trace)


@pytest.mark.parametrize("ties", [False, True])
def test_exact_bound_equals_brute_force_optimum(ties):
    suboptimal_count = 0
    for seed in range(40):
        graph, parameters, trace = generate_case(seed, nodes=7, slots=5, ties=ties)
        parameters = replace(parameters, beta=random.Random(seed).choice([0, 0.3, 0.6, 1, 4]))
        result = compute_bound(graph, parameters, trace)
        assert result.is_exact
        assert result.value == pytest.approx(
            compute_brute_force_optimum(graph, parameters, trace), rel=1e-7, abs=1e-7
        ), seed
        suboptimal_count += compute_total_cost("obsta", graph, parameters, trace) > result.value * 1.001
    assert suboptimal_count > 3, "these cases are too easy to show anything"


@pytest.mark.parametrize("window_sizes", [(), (150,), (150, 600), (10**6,)], ids=str)
def test_lower_bound_never_exceeds_algorithm_cost(window_sizes, monkeypatch):
    monkeypatch.setattr(bound, "_WINDOW_SIZES", window_sizes)
    monkeypatch.setattr(bound, "_MAX_EXACT_VARIABLES", 0)
    methods = set()
    for seed in range(10):
        graph, parameters, trace = generate_case(seed, nodes=11, slots=7, ties=seed % 3 == 0)
        timed_out, result = (compute_bound(graph, parameters, trace, timeout) for timeout in (1e-9, 5))
        assert timed_out.value <= result.value * (1 + 1e-9)
        assert result.value <= min(compute_total_cost(algorithm, graph, parameters, trace) for algorithm in BUILT_IN), (
            seed
        )
        methods.add(result.method)
    expected = {0: "dual ascent", 150: "windows", 600: "windows", 10**6: "the exact optimum"}
    assert any(expected[max(window_sizes, default=0)] in method for method in methods)


def test_lower_bound_is_valid_for_extreme_weights():
    for seed in range(10):
        graph, parameters, trace = generate_case(seed, nodes=6, slots=4)
        rng = random.Random(seed)
        for *_, values in graph.edges(data=True):
            values["weight"] *= rng.choice([1e-6, 1, 1e12])
        optimum = compute_brute_force_optimum(graph, parameters, trace)
        assert 0.99 * optimum <= compute_bound(graph, parameters, trace).value <= optimum * (1 + 1e-7), seed


def test_optimal_trees_cost_equals_reported_bound():
    graph, parameters, trace = generate_case(4, nodes=12, slots=6)
    optimum = OfflineProgram(Network(graph), 0, list(map(frozenset, trace)), parameters).solve_trees()

    class OptimalReplay:
        """Returns the precomputed optimal tree of each slot."""

        def choose(self, graph, source, members, previous, context):
            return optimum.trees[context.slot - 1]

    assert compute_total_cost(OptimalReplay, graph, parameters, trace) == pytest.approx(optimum.bound)


def test_exact_steiner_tree_is_optimal_and_baselines_meet_approximation_ratios():
    for seed in range(40):
        graph, _, trace = generate_case(seed, nodes=7, slots=4, ties=seed % 2)
        routers = {name: create_router(name, graph, 0) for name in ("exact-st", "tm", "eba")}
        for members in trace:
            min_weight = compute_brute_force_optimum(graph, Parameters(0, 0), [members])
            weights = {name: router.step(members).tree_cost for name, router in routers.items()}
            assert weights["exact-st"] == pytest.approx(min_weight), seed
            assert compute_dual_bound(Network(graph), 0, members)[0] <= min_weight + 1e-9
            assert weights["tm"] <= 2 * min_weight + 1e-9
            assert weights["eba"] <= 4 * 2 * min_weight + 1e-9


def test_exact_steiner_tree_matches_pace_optima(data):
    with open(data / "pace2018" / "optima.csv", newline="") as file:
        optima = {row["file"]: float(row["optimum"]) for row in csv.DictReader(file)}
    for name in ("track1-instance009.gr", "track1-instance029.gr", "track2-instance001.gr", "track2-instance015.gr"):
        topology = load_topology(data / "pace2018" / name)
        source, *members = topology.terminals
        assert create_router("exact-st", topology.graph, source).step(members).tree_cost == optima[name]


@pytest.mark.parametrize(("delta", "weight"), [(1, 11), (1.5, 11), (2, 15)])
def test_eba_rearranges_only_if_gain_exceeds_delta(delta, weight):
    graph = nx.Graph()
    graph.add_weighted_edges_from([(0, 1, 10), (0, 2, 6), (2, 1, 5)])
    router = create_router("eba", graph, 0, Parameters(extra=(("delta", delta),)))
    router.step({1})
    assert router.step({1, 2}).tree_cost == weight


@pytest.mark.parametrize(("beta", "weight"), [(0, 199), (0.6, 200)])
def test_obsta_plus_prefers_long_lived_links_only_with_positive_beta(beta, weight):
    graph = nx.Graph()
    graph.add_weighted_edges_from([("s", "a", 100), ("s", "b", 100), ("a", "b", 99)])
    router = create_router("obsta+", Network(graph), "s", Parameters(alpha=0, beta=beta))
    assert router.step({"a", "b"}).tree_cost == weight
