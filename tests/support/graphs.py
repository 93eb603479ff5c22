"""Random inputs for the engine."""

import random

import networkx as nx

from obsta_app.engine import Parameters


def generate_case(seed, nodes=25, slots=12, ties=False):
    """Return a connected graph whose source is node 0, the parameters, and the member set of each slot."""
    rng = random.Random(seed)
    graph = nx.empty_graph(node_count := rng.randint(3, nodes))
    graph.add_edges_from((node, rng.randrange(node)) for node in range(1, node_count))
    graph.add_edges_from(rng.sample(range(node_count), 2) for _ in range(rng.randint(1, node_count)))
    for edge in graph.edges:
        graph.edges[edge]["weight"] = rng.randint(0, 3) if ties else rng.uniform(1, 100)
    if rng.random() < 0.3:
        nx.set_node_attributes(graph, {node: rng.uniform(0, 3) for node in graph}, "branch_weight")
    alpha, beta, gamma = (rng.choice(values) for values in ([0, 0.1, 1, 50], [0, 0.2, 0.6, 1], [0.5, 1]))
    members, trace = set(), []
    for _ in range(slots):
        members = members ^ set(rng.sample(range(node_count), rng.randint(0, min(node_count, 5))))
        trace.append(members)
    return graph, Parameters(alpha, beta, gamma, session_slots=slots), trace
