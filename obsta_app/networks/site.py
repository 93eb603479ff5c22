"""The operator's static description of the network, as opposed to the discovered state."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from obsta_app.engine.tree import OriginalNode
from obsta_app.networks.lineup import Lineup
from obsta_app.networks.topology import Topology

# Two datapath ids, the lower one first.
type SwitchPair = tuple[int, int]
# One datapath id for a switch, or two (the lower first) for the links between them.
type DrainTarget = tuple[int, ...]


def make_switch_pair(a: int, b: int) -> SwitchPair:
    return (a, b) if a < b else (b, a)


@dataclass
class Site:
    """The switch and link attributes from the topology file, and the channel lineup."""

    names: dict[int, str] = field(default_factory=dict)
    positions: dict[int, tuple[float, float]] = field(default_factory=dict)
    branch_weights: dict[int, float] = field(default_factory=dict)
    weights: dict[SwitchPair, float] = field(default_factory=dict)
    # In Mbit/s, for each direction of each link between the pair.
    capacities: dict[SwitchPair, float] = field(default_factory=dict)
    channels: Lineup = field(default_factory=Lineup)
    # The topology file's switches, and its link count for each pair.
    switches: set[int] = field(default_factory=set)
    links: dict[SwitchPair, int] = field(default_factory=dict)
    # The file's own id and attributes of each switch. These and ``links`` are in the file's order.
    nodes: dict[int, OriginalNode] = field(default_factory=dict)
    # Maps the lower-case id of each node without an explicit datapath id to the inferred one.
    unpinned: dict[str, int] = field(default_factory=dict)
    # The switches that the configuration refers to by their node's name, and whose options move with that node.
    named_nodes: frozenset[int] = frozenset()

    def add_topology(self, topology: Topology) -> None:
        """Add the switches and links of ``topology``. Raises InputError."""
        dpids = topology.get_datapath_ids()
        self.switches = set(dpids.values())
        for node, values in topology.graph.nodes(data=True):
            dpid = dpids[node]
            self.nodes[dpid] = OriginalNode(node, dict(values))
            self.names[dpid] = values.get("name", str(node))
            self.branch_weights[dpid] = values.get("branch_weight", 1.0)
            if "position" in values:
                self.positions[dpid] = values["position"]
            if "dpid" not in values and not str(node).isdigit():
                self.unpinned[str(node).lower()] = dpid
        for a, b, values in topology.graph.edges(data=True):
            pair = make_switch_pair(dpids[a], dpids[b])
            self.links[pair] = values["count"]
            # Random weights are for simulations; a real link keeps weight 1.
            if topology.weight_method != "paper":
                self.weights[pair] = values["weight"]
            # The file does not identify parallel links, so the minimum capacity applies to all.
            if capacities := [capacity for _, capacity in values["parallel"] if capacity]:
                self.capacities[pair] = min(capacities)

    def find_bridge_moves(self, bridges: Mapping[str, int]) -> dict[int, int]:
        """Map each unpinned node's inferred datapath id to the one that its name has in ``bridges``.

        A node whose inferred id is reassigned to another node gets a freed id.
        """
        bridge_dpids = {dpid: bridges[name] for name, dpid in self.unpinned.items() if name in bridges}
        pinned = self.switches - set(self.unpinned.values())
        moves = {old: new for old, new in bridge_dpids.items() if old != new and new not in pinned}
        displaced = sorted((self.switches & set(moves.values())) - moves.keys())
        moves.update(zip(displaced, sorted(moves.keys() - set(moves.values()))))
        return moves

    def renumber_switches(self, moves: Mapping[int, int]) -> Site:
        """Return the site with its datapath ids translated by ``moves``."""
        if not moves:
            return self

        def remap_switches[Value](values: Mapping[int, Value]) -> dict[int, Value]:
            return {moves.get(dpid, dpid): value for dpid, value in values.items()}

        def remap_pairs[Value](values: Mapping[SwitchPair, Value]) -> dict[SwitchPair, Value]:
            return {make_switch_pair(moves.get(a, a), moves.get(b, b)): value for (a, b), value in values.items()}

        return replace(
            self,
            names=remap_switches(self.names),
            nodes=remap_switches(self.nodes),
            positions=remap_switches(self.positions),
            branch_weights=remap_switches(self.branch_weights),
            weights=remap_pairs(self.weights),
            capacities=remap_pairs(self.capacities),
            switches={moves.get(dpid, dpid) for dpid in self.switches},
            links=remap_pairs(self.links),
            unpinned={name: moves.get(dpid, dpid) for name, dpid in self.unpinned.items()},
        )
