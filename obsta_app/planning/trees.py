"""Modifies one stream's tree, and keeps its link reservations consistent."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from obsta_app.addressing.addresses import DirectedLink
from obsta_app.engine import Tree
from obsta_app.engine.tree import Node
from obsta_app.planning.demand import Demand
from obsta_app.planning.link_costs import LinkCosts
from obsta_app.planning.loads import LinkLoads


class TreeState(NamedTuple):
    """A router's tree and members."""

    tree: Tree
    members: frozenset[Node]


def build_tree(root: Node, hops: Mapping[Node, DirectedLink]) -> Tree:
    return Tree(root, {node: hop.src_port.switch for node, hop in hops.items()})


def get_state(demand: Demand) -> TreeState:
    return TreeState(demand.router.tree, demand.router.members)


def attach_member(loads: LinkLoads, demand: Demand, member: Node, costs: LinkCosts) -> bool:
    """Attach ``member`` by the cheapest path under ``costs``. Others are rerouted only if ``max_stretch`` requires."""
    router = demand.router
    path = router.attach_member(member, costs if costs.unmodifiable or not loads.has_headroom(demand.rate) else None)
    if path is None:
        if not router.parameters.max_stretch or not _shorten_path(demand, member, costs):
            return False
        sync_hops(loads, demand, costs)
        return True
    for parent, child in itertools.pairwise(path):
        direction = costs.choose_link(parent, child)
        demand.hops[child] = direction.hop
        demand.changed_weight += direction.weight
        loads.reserve_rate(demand, direction.hop)
    return True


def detach_member(loads: LinkLoads, demand: Demand, member: Node) -> None:
    for node in demand.router.detach_member(member):
        hop = demand.hops.pop(node)
        demand.changed_weight += loads.directions[hop].weight
        loads.release_rate(demand, hop)


def reattach_subtrees(
    demand: Demand, old: TreeState, cut: Iterable[Node], cost_options: Sequence[LinkCosts]
) -> TreeState:
    """Return ``old`` without the links into ``cut``, with the downstream members reattached where possible.

    Each member tries ``cost_options`` in order. Ancestors are attached first, and their descendants reuse their old
    links. The result is also stored in the router; reservations are unchanged.
    """
    router = demand.router
    cut = set(cut)
    remaining = old.tree.remove_subtrees(cut)
    kept = frozenset(member for member in old.members if member in remaining)
    router.replace_tree(remaining.prune(kept), kept)
    for node in old.tree.parent:
        if node in old.members and node not in remaining and node not in cost_options[0].unmodifiable:
            old_path = _find_old_path(demand, old.tree, cut, node)
            for costs in cost_options:
                if router.attach_member(node, costs, old_path) or (
                    router.parameters.max_stretch and _shorten_path(demand, node, costs)
                ):
                    break
    return get_state(demand)


def compute_repair(
    loads: LinkLoads,
    demand: Demand,
    old: TreeState,
    affected: Sequence[Node],
    strict_costs: LinkCosts,
    overload_costs: LinkCosts,
) -> TreeState:
    """Return the best ``reattach_subtrees`` result for ``old``, whose links into ``affected`` are removed or heavier.

    Links that violate the constraint are replaced too, unless an unmodifiable node would then disconnect a member, or a
    drained link would be needed.
    """
    router, allowed_arcs = demand.router, demand.router.allowed_arcs
    lost = [node for node in affected if router.network.get_weight(node, old.tree.parent[node]) == math.inf]
    violations = allowed_arcs.find_violations(old.tree) if allowed_arcs else []
    best = (
        reattach_subtrees(demand, old, (*lost, *violations), (strict_costs, overload_costs))
        if lost or violations
        else old
    )
    if allowed_arcs and overload_costs.unmodifiable and best.members != old.members:
        with suspend_constraint(demand):
            best = max(
                best,
                reattach_subtrees(demand, old, lost, (strict_costs, overload_costs)),
                key=lambda shape: len(shape.members),
            )
    if len(affected) > len(lost):
        moved = reattach_subtrees(demand, old, (*affected, *violations), (strict_costs,))
        if moved.members >= best.members and router.get_holding_cost(moved.tree) < router.get_holding_cost(best.tree):
            best = moved
    if allowed_arcs and (drained_count := loads.count_drained_arcs(best.tree)):
        with suspend_constraint(demand):
            unrestricted = reattach_subtrees(demand, old, affected, (strict_costs,))
        if unrestricted.members >= best.members and loads.count_drained_arcs(unrestricted.tree) < drained_count:
            return unrestricted
    return best


def sync_hops(loads: LinkLoads, demand: Demand, costs: LinkCosts) -> None:
    """Assign one of its parallel links to each arc of the router's tree, and update the reservations."""
    old_hops = demand.hops
    links = demand.router.tree.parent.items()
    replace_hops(
        loads, demand, {child: costs.choose_link(parent, child, old_hops.get(child)).hop for child, parent in links}
    )
    demand.is_rerouted |= demand.hops != old_hops


def replace_hops(loads: LinkLoads, demand: Demand, hops: dict[Node, DirectedLink]) -> None:
    for node, hop in demand.hops.items():
        if hops.get(node) != hop:
            loads.release_rate(demand, hop)
    for hop in hops.values():
        loads.reserve_rate(demand, hop)
    demand.hops = hops


@contextmanager
def suspend_constraint(demand: Demand) -> Iterator[None]:
    """Make joins ignore the constraint of ``demand`` in this context."""
    allowed_arcs = demand.router.allowed_arcs
    demand.router.allowed_arcs = None
    try:
        yield
    finally:
        demand.router.allowed_arcs = allowed_arcs


def _find_old_path(demand: Demand, old: Tree, cut: set[Node], member: Node) -> list[Node]:
    """Return the path along ``old`` from the current tree to ``member``, or an empty one if it crosses ``cut``."""
    path = [member]
    while not demand.router.has_node(path[-1]):
        if path[-1] in cut:
            return []
        path.append(old.parent[path[-1]])
    return path[::-1]


def _shorten_path(demand: Demand, member: Node, costs: LinkCosts) -> bool:
    router = demand.router
    if not router.filter_reachable(frozenset((member,))):
        return False
    old_tree = router.tree
    tree = router.shorten_paths([member])
    if any(costs(parent, child) == math.inf for parent, child in tree.edges if old_tree.parent.get(child) != parent):
        return False
    router.replace_tree(tree, router.members | {member})
    return True
