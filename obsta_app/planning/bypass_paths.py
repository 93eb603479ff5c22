"""Computes the bypass path of a link, which all streams on the link share."""

import itertools
import math
from collections.abc import Set

from obsta_app.addressing.addresses import DirectedLink
from obsta_app.engine import Tree
from obsta_app.engine.allowed_arcs import find_cheapest_path
from obsta_app.engine.live import LiveTree
from obsta_app.engine.tree import Node
from obsta_app.planning.link_costs import LinkCosts
from obsta_app.planning.planner import Planner

# A working bypass is kept unless another costs less than this fraction of it.
_REPLACEMENT_COST_RATIO = 0.8


def find_bypass_path(
    planner: Planner, link: DirectedLink, current: list[DirectedLink], unmodifiable: Set[Node]
) -> list[DirectedLink]:
    """Return the cheapest alternative to ``link``, with residual capacity for its load if possible, or an empty path.

    The path crosses no drained link.
    """
    loads, origin = planner.loads, link.src_port.switch
    direction = loads.directions.get(link)
    current = current if loads.drained.keys().isdisjoint(current) else []
    if direction is None and current:  # ``link`` is down, and its streams are using ``current``.
        return current
    aggregate = planner.open_demand(origin, None, direction.reserved if direction else 0)
    excluded = {direction, *loads.drained.values()}
    costs = LinkCosts(loads, aggregate, unmodifiable, excluded, allow_overload=True)
    distances = planner.network.get_shortest_paths(origin)[0].tolist()
    start = LiveTree(Tree(origin), frozenset())
    nodes = find_cheapest_path(planner.network, start, link.dst_port.switch, costs, math.inf, distances)
    best = [costs.choose_link(*arc).hop for arc in itertools.pairwise(nodes)] if nodes else []

    def get_path_cost(path: list[DirectedLink]) -> float:
        return sum(costs.get_cost(loads.directions[hop]) for hop in path) if path else math.inf

    return best if get_path_cost(best) < _REPLACEMENT_COST_RATIO * get_path_cost(current) else current
