import math
import random
from dataclasses import replace

import networkx as nx
import pytest

from obsta_app.engine import ALGORITHMS, Network, Parameters, create_router
from obsta_app.engine import network as network_module
from obsta_app.engine.catalog import BUILT_IN
from tests.engine import reference
from tests.support.graphs import generate_case

COMPETITIVE_ALGORITHMS = ("obsta", "obsta+")


def assert_spans_members(tree, graph, members):
    reached = {tree.root}
    for parent, child in tree.edges:
        assert parent in reached and child not in reached and graph.has_edge(parent, child)
        reached.add(child)
    assert members <= reached
    assert set(tree.parent) - set(tree.parent.values()) <= members, "a leaf is not a member"


def assert_sufficient_deposit(slot, parameters):
    assert slot.deposit >= parameters.beta * slot.potential_rerouting_cost - 1e-6


@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize("algorithm", BUILT_IN)
def test_trees_span_members_and_costs_match_reference(algorithm, ties):
    for seed in range(100 if algorithm in ALGORITHMS else 30):
        graph, parameters, trace = generate_case(seed, ties=ties)
        router, accounting = (
            create_router(algorithm, graph, 0, parameters),
            reference.PlainAccounting(graph, 0, parameters),
        )
        for members in trace:
            slot = router.step(members)
            tree = dict(slot.tree.parent)
            assert_spans_members(slot.tree, graph, members)
            assert slot.total_cost == pytest.approx(accounting.get_total_cost(tree, members)), seed
            accounting.commit_slot(tree, members)
            assert slot.deposit == pytest.approx(accounting.deposit, abs=1e-6), seed
            if not ties:  # With them, NetworkX may choose other shortest paths.
                assert parameters.beta * slot.potential_rerouting_cost == pytest.approx(
                    accounting.get_min_deposit(tree, members)
                )
            if algorithm in COMPETITIVE_ALGORITHMS:
                assert_sufficient_deposit(slot, parameters)
            elif algorithm in ("spt", "greedy"):
                assert slot.rerouting_cost == 0


def test_compiled_obsta_matches_reference_trees():
    for seed in range(150):
        graph, parameters, trace = generate_case(seed, nodes=18)
        router, oracle = create_router("obsta", graph, 0, parameters), reference.PlainObsta(graph, 0, parameters)
        for members in trace:
            assert router.step(members).tree.parent == oracle.step(members), seed


def test_total_cost_is_within_competitive_ratio_of_optimum():
    for seed in range(60):
        graph, parameters, trace = generate_case(seed, nodes=6, slots=5)
        # The bound is for branch nodes of one price: the budget has to assume the highest.
        nx.set_node_attributes(graph, 1, "branch_weight")
        optimum = reference.compute_offline_optimum(graph, 0, parameters, trace)
        for algorithm in COMPETITIVE_ALGORITHMS:
            router = create_router(algorithm, graph, 0, parameters)
            total = sum(router.step(members).total_cost for members in trace)
            assert optimum - 1e-6 <= total <= max(map(len, trace)) * optimum + 1e-6, seed


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_later_events_never_change_earlier_trees(algorithm):
    for seed in range(20):
        graph, parameters, trace = generate_case(seed)
        shared = Network(graph)
        runs = [
            [router.step(members).tree for members in events]
            for events in (trace, trace[:6] + trace[:6])
            for router in [create_router(algorithm, shared, 0, parameters)]
        ]
        assert runs[0][:6] == runs[1][:6]


@pytest.mark.parametrize("algorithm", COMPETITIVE_ALGORITHMS)
def test_member_updates_reroute_no_member_and_link_changes_keep_deposit_sufficient(algorithm):
    for seed in range(60):
        graph, parameters, trace = generate_case(seed)
        router, rng = create_router(algorithm, graph, 0, parameters), random.Random(seed)
        for members in trace:
            before, staying = router.tree.parent, router.members & members
            served = router.update_members(members)
            assert reference.get_pruned_links(served.parent, staying) == reference.get_pruned_links(before, staying)
            if graph.edges and rng.random() < 0.5:
                edge = rng.choice(list(graph.edges))
                graph.remove_edge(*edge) if rng.random() < 0.4 else graph.add_edge(*edge, weight=rng.random() * 999)
                router.set_network(Network(graph))
            reachable = members & nx.node_connected_component(graph, 0)
            assert_spans_members(router.tree, graph, reachable)
            slot = router.step(members)
            assert_spans_members(slot.tree, graph, reachable)
            assert_sufficient_deposit(slot, parameters)


@pytest.mark.parametrize("algorithm", COMPETITIVE_ALGORITHMS)
def test_distance_cache_size_does_not_affect_trees(algorithm, monkeypatch):
    graph, parameters, trace = generate_case(3, nodes=60, slots=40)
    runs = []
    for size in (1 << 20, 1):
        monkeypatch.setattr(network_module, "CACHE_BYTES", size)
        router = create_router(algorithm, graph, 0, parameters)
        runs.append([router.step(members).tree for members in trace])
    assert runs[0] == runs[1]


def test_trees_avoid_branching_at_high_branch_weight():
    graph = nx.Graph([("s", "hub"), ("hub", "a"), ("hub", "b"), ("a", "b", {"weight": 1.5})])
    assert create_router("obsta+", graph, "s").step("ab").tree.branch_nodes == ["s", "hub"]
    graph.nodes["hub"]["branch_weight"] = 100
    assert create_router("obsta+", graph, "s").step("ab").tree.branch_nodes == ["s"]


@pytest.mark.parametrize("algorithm", ["obsta+", "spt"])
def test_incremental_joins_and_leaves_match_update_members(algorithm, monkeypatch):
    monkeypatch.setattr("obsta_app.engine.live._MAX_SCAN_SIZE", 6)
    for seed in range(60):
        graph, parameters, _ = generate_case(seed)
        rng, members = random.Random(seed), set()
        incremental, batch = (create_router(algorithm, graph, 0, parameters) for _ in range(2))
        for iteration in range(30):
            before, node = incremental.tree, rng.choice(list(graph))
            members ^= {node}
            changed = incremental.attach_member(node)[1:] if node in members else incremental.detach_member(node)
            assert (incremental.tree.parent, incremental.members) == (batch.update_members(members).parent, members), (
                seed
            )
            assert set(changed) == before.parent.keys() ^ incremental.tree.parent.keys()
            if iteration % 7 == 0:
                slot = incremental.step(members)
                assert slot == batch.step(members)
                assert slot.spt_cost == pytest.approx(
                    batch.get_holding_cost(batch.build_shortest_path_tree(members)) if members else 0
                )


def test_join_avoids_penalties_and_fails_if_all_are_infinite():
    router = create_router("greedy", nx.cycle_graph(5), 0)
    assert router.attach_member(1, lambda *arc: float("inf")) is None
    assert router.attach_member(1, lambda *arc: 9 * (arc == (0, 1))) == [0, 4, 3, 2, 1]


@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize("algorithm", ["obsta+", "spt", "greedy"])
def test_max_stretch_holds_in_and_between_slots(algorithm, ties):
    for seed in range(100):
        graph, parameters, trace = generate_case(seed, ties=ties)
        max_stretch, rng = (1, 1.1, 1.5, 2)[seed % 4], random.Random(seed)
        router = create_router(algorithm, graph, 0, replace(parameters, max_stretch=max_stretch))
        for members in trace:
            if rng.random() < 0.2:
                graph.edges[rng.choice(list(graph.edges))]["weight"] = rng.randint(0, 3)
                router.set_network(Network(graph))
                assert_within_stretch(router.tree, graph, router.members, max_stretch)
            if rng.random() < 0.5:
                assert_within_stretch(router.update_members(members), graph, members, max_stretch)
            slot = router.step(members)
            assert slot.stretch == pytest.approx(assert_within_stretch(slot.tree, graph, members, max_stretch))
            if algorithm in COMPETITIVE_ALGORITHMS:
                assert_sufficient_deposit(slot, parameters)


def assert_within_stretch(tree, graph, members, max_stretch):
    """Assert that ``tree`` spans ``members`` within ``max_stretch``, and return the maximum stretch."""
    assert_spans_members(tree, graph, members)
    shortest, depth = nx.single_source_dijkstra_path_length(graph, 0), {0: 0}
    for parent, child in tree.edges:
        depth[child] = depth[parent] + graph.edges[parent, child]["weight"]
    assert all(depth[member] <= max_stretch * shortest[member] + 1e-9 for member in members)
    return max((depth[member] / shortest[member] for member in members if shortest[member]), default=1)


@pytest.mark.parametrize("algorithm", ["obsta", "st"])
def test_unsupported_max_stretch_raises_value_error(algorithm):
    with pytest.raises(ValueError, match="cannot honour max_stretch"):
        create_router(algorithm, nx.path_graph(3), 0, Parameters(max_stretch=2))


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_slot_avoids_excluded_arcs_with_directed_penalties(algorithm):
    for seed in range(60):
        graph, parameters, trace = generate_case(seed)
        router, rng = create_router(algorithm, graph, 0, parameters), random.Random(seed)
        for members in trace:
            used = router.update_members(members).edges
            arcs = [arc for a, b in graph.edges for arc in ((a, b), (b, a))]
            penalties = {arc: rng.choice([0, 30] if arc in used else [0, 30, math.inf]) for arc in arcs}
            tree = router.step(members, penalties).tree
            assert_spans_members(tree, graph, members)
            assert all(penalties[edge] < math.inf for edge in tree.edges)
