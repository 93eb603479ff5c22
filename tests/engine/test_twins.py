"""Two trees under one st-numbering, on seeded graphs with bridges, cut nodes and unreachable components."""

import random

import networkx as nx
import pytest

from emulator.twins import find_avoidable_overlap
from obsta_app.engine import Network, Parameters, Tree, create_router
from obsta_app.engine.twins import TwinOrder, TwinState


def generate_graph(rng):
    size = rng.randint(3, 30)
    graph = nx.gnm_random_graph(size, rng.randint(size - 1, 2 * size), rng.randrange(1 << 30))
    nx.set_edge_attributes(graph, {edge: rng.choice([0, 1, 1, 2, 7.5]) for edge in graph.edges}, "weight")
    return graph


def get_path(tree, member):
    subtree = tree.prune([member])
    return [tree.root, *subtree.parent], [(*sorted(edge), 0) for edge in subtree.edges]


def assert_disjoint(graph, first_trees, second_trees, members):
    multigraph = nx.MultiGraph(graph)
    for one in first_trees:
        for other in second_trees:
            for member in (member for member in members if member in one and member in other):
                assert not find_avoidable_overlap(multigraph, get_path(one, member), get_path(other, member)), member


def create_twin_routers(graph, roots, algorithm="obsta+"):
    network = Network(graph)
    routers = [create_router(algorithm, network, root, Parameters(alpha=1, beta=0.3)) for root in roots]
    twins = TwinOrder(network, tuple(TwinState(Tree(root), set()) for root in roots))
    routers[0].allowed_arcs, routers[1].allowed_arcs = twins.allowed_arcs
    return twins, routers


@pytest.mark.parametrize("algorithm", ["obsta+", "greedy"])
def test_old_and_new_trees_are_disjoint_in_any_combination(algorithm):
    for seed in range(60):
        graph = generate_graph(rng := random.Random(seed))
        roots = [rng.choice(list(graph))] * 2 if seed % 2 else rng.sample(list(graph), 2)
        (twins, routers), member_sets = create_twin_routers(graph, roots, algorithm), (set(), set())
        for _ in range(6):
            for node in rng.sample(list(graph), 3):
                for side in rng.choice([(0, 1), (0, 1), (0,), (1,)]):
                    member_sets[side].symmetric_difference_update({node})
            old_trees = [router.tree.prune(nodes) for router, nodes in zip(routers, member_sets)]
            twins.rebuild_order(tuple(map(TwinState, old_trees, member_sets)))
            for router, nodes in zip(routers, member_sets):
                assert router.step(nodes).members == nodes & nx.node_connected_component(graph, router.source), seed
            assert_disjoint(
                graph, *zip(old_trees, (router.tree for router in routers)), member_sets[0] & member_sets[1]
            )


def test_order_exists_for_any_trees_and_preserves_ordered_trees():
    for seed in range(60):
        graph = generate_graph(rng := random.Random(seed))
        roots, members = rng.choices(list(graph), k=2), set(rng.sample(list(graph), 3))
        twins, routers = create_twin_routers(graph, roots)
        trees = [router.step(members).tree for router in routers]
        new_order = TwinOrder(twins.network, tuple(TwinState(tree, members) for tree in trees))
        if nx.has_path(graph, *roots):
            assert [
                allowed_arcs.find_violations(tree) for allowed_arcs, tree in zip(new_order.allowed_arcs, trees)
            ] == [[], []], seed
        trees = [router.build_shortest_path_tree(router.members) for router in routers]
        new_order = TwinOrder(twins.network, tuple(TwinState(tree, members) for tree in trees))
        for router, allowed_arcs, tree in zip(routers, new_order.allowed_arcs, trees):
            router.allowed_arcs, remaining = allowed_arcs, tree.remove_subtrees(allowed_arcs.find_violations(tree))
            router.adopt_tree(remaining, [member for member in members if member in remaining])
        assert_disjoint(graph, *([router.update_members(members)] for router in routers), members)


def test_joiner_gets_cheapest_path_pair_regardless_of_previous_order():
    graph = nx.grid_2d_graph(6, 6)
    for member in [(0, 3), (2, 2), (5, 5), (4, 1)]:
        twins, routers = create_twin_routers(graph, [(0, 0)] * 2, "greedy")
        twins.rebuild_order((TwinState(Tree((0, 0)), {member}),) * 2)
        detour = 2 * (0 in member)
        assert sum(router.step({member}).tree_cost for router in routers) == 2 * sum(member) + detour


def test_long_ladder_graph_does_not_exhaust_rank_precision():
    graph = nx.ladder_graph(400)
    _, routers = create_twin_routers(graph, [0, 0])
    assert_disjoint(graph, *([router.step({399, 600}).tree] for router in routers), [399, 600])
