"""An unoptimized reference for the paper's definitions and OBSTA. A tree is a dict from each node to its parent."""

import itertools
import math

import networkx as nx


def get_path_links(tree, node):
    """Return the links between ``node`` and the root of ``tree``."""
    links = set()
    while node in tree:
        links.add(frozenset((node, tree[node])))
        node = tree[node]
    return links


def get_pruned_links(tree, members):
    """⊖: return the links of ``tree``, pruned to ``members``."""
    return set().union(*(get_path_links(tree, member) for member in members))


class PlainAccounting:
    """The paper's costs, budget and deposit."""

    def __init__(self, graph, source, parameters):
        self.graph, self.source, self.alpha, self.beta = graph, source, parameters.alpha, parameters.beta
        self.distance, paths = nx.single_source_dijkstra(graph, source)
        self.shortest = {node: nodes[-2] for node, nodes in paths.items() if node != source}
        self.branch_weight = dict(graph.nodes(data="branch_weight", default=1))
        self.old, self.old_members, self.deposit = {}, set(), 0.0

    def sum_weights(self, edges):
        return sum(self.graph.edges[tuple(edge)]["weight"] for edge in edges)

    def get_holding_cost(self, tree, members):
        edges = get_pruned_links(tree, members)
        branches = {node for node in tree if sum(node in edge for edge in edges) >= 3} | {self.source}
        return self.sum_weights(edges) + self.alpha * sum(map(self.branch_weight.get, branches)) if members else 0.0

    def get_total_cost(self, tree, members):
        staying = self.old_members & members
        rerouted = self.sum_weights(get_pruned_links(self.old, staying) ^ get_pruned_links(tree, staying))
        return self.get_holding_cost(tree, members) + self.beta * rerouted

    def get_next_deposit(self, tree, members):
        budget = sum(self.distance[member] + self.alpha * max(self.branch_weight.values()) for member in members)
        return self.deposit + budget - self.get_total_cost(tree, members)

    def get_min_deposit(self, tree, members):
        """Return β·prc."""
        differences = (get_path_links(tree, member) ^ get_path_links(self.shortest, member) for member in members)
        return self.beta * self.sum_weights(set().union(*differences))

    def is_sufficient(self, tree, members):
        return self.get_next_deposit(tree, members) >= self.get_min_deposit(tree, members) - 1e-9

    def commit_slot(self, tree, members):
        self.deposit, self.old, self.old_members = self.get_next_deposit(tree, members), tree, set(members)


class PlainObsta(PlainAccounting):
    """The paper's four phases, as the oracle for ``obsta``."""

    def __init__(self, graph, source, parameters):
        super().__init__(graph, source, parameters)
        self.parameters, self.history = parameters, []
        self.shortest_paths = {node: nx.single_source_dijkstra(graph, node) for node in graph}

    def get_stability(self, member):
        slots = [number for number, members in enumerate(self.history, 1) if member in members]
        return min(1, 2 * len(slots) / max(1, self.parameters.session_slots - slots[0])) if slots else 0

    def graft(self, tree, source_tree, members):
        tree = dict(tree)
        for node in members:
            while node != self.source and node not in tree:
                tree[node] = source_tree[node]
                node = source_tree[node]
        return tree

    def sprout(self, members):
        return self.graft({}, self.old, members)

    def contract_and_span(self, tree, remaining):
        """Run Prim's algorithm from the contracted ``tree``, expanding each edge into a path."""
        anchors, remaining = [self.source, *tree], set(remaining)
        while remaining:
            _, member, anchor = min((self.shortest_paths[m][0][a], m, a) for m in remaining for a in anchors)
            tree = self.graft(tree, dict(zip(nodes := self.shortest_paths[member][1][anchor], nodes[1:])), [member])
            remaining.remove(member)
            anchors.append(member)
        return tree

    def patch_candidate(self, tree, sprouted, stable, members):
        for count in range(len(stable), -1, -1):
            patched, included = self.graft(tree, self.shortest, stable[:count]), {*sprouted, *stable[:count]}
            if self.is_sufficient(patched, included):
                break
        spanned = self.contract_and_span(patched, members - included)
        return spanned if self.is_sufficient(spanned, members) else self.graft(patched, self.shortest, members)

    def step(self, members):
        ranked = sorted(members, key=lambda member: (self.get_stability(member), member))
        stable = [member for member in ranked if self.get_stability(member) > self.parameters.stability_threshold]
        staying = sorted(
            members & self.old_members, key=lambda member: self.sum_weights(get_path_links(self.old, member))
        )
        starts = (staying[:level] for level in range(len(staying) + 1))
        candidates = [self.patch_candidate(self.sprout(sprouted), sprouted, stable, members) for sprouted in starts]
        gamma = self.parameters.gamma
        tree = max(
            (candidate for candidate in reversed(candidates) if self.is_sufficient(candidate, members)),
            key=lambda tree: round(
                gamma * self.get_next_deposit(tree, members) + (1 - gamma) * self.get_min_deposit(tree, members), 8
            ),
        )
        self.commit_slot(tree, members)
        self.history.append(members)
        return tree


def compute_offline_optimum(graph, source, parameters, slots):
    """Return the minimum total cost of ``slots``, by dynamic programming over all pruned spanning trees."""
    accounting, trees = PlainAccounting(graph, source, parameters), []
    for edges in itertools.combinations(graph.edges, len(graph) - 1):
        if len(candidate := nx.Graph(edges)) == len(graph) and nx.is_tree(candidate):
            trees.append({child: parent for parent, child in nx.bfs_edges(candidate, source)})
    best, old_members = [(0.0, {})], set()
    for members in slots:
        accounting.old_members, next_best = old_members, []
        for tree in {frozenset(get_pruned_links(tree, members)): tree for tree in trees}.values():
            min_cost = math.inf
            for total, accounting.old in best:
                min_cost = min(min_cost, total + accounting.get_total_cost(tree, members))
            next_best.append((min_cost, tree))
        best, old_members = next_best, members
    return min(total for total, _ in best)
