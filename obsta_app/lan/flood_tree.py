"""The spanning tree for flooding. A link stays in the tree for as long as it is up.

Changes are break-before-make: no link is added if it could form a cycle with links that switches may still flood on.
"""

from collections.abc import Set

from networkx.utils import UnionFind

from obsta_app.addressing.addresses import SwitchPort
from obsta_app.discovery.fabric import Fabric
from obsta_app.discovery.graph import LinkGraph
from obsta_app.discovery.model import Link, Role
from obsta_app.lan import flood_rules
from obsta_app.lan.flood_rules import PortMode
from obsta_app.lan.flood_transition import FloodTransition
from obsta_app.lan.inherited_tree import InheritedTree
from obsta_app.switches.manager import Switches


class FloodTree:
    """Maintains the tree's links incrementally."""

    def __init__(self, switches: Switches, fabric: Fabric, graph: LinkGraph, transition: FloodTransition) -> None:
        self._switches = switches
        self._fabric = fabric
        self._graph = graph
        self._transition = transition
        self.inherited = InheritedTree(fabric)
        self._links: list[Link] = []
        # Links outside the tree on which both ends may still flood.
        self._pending_removal: list[Link] = []
        # The ports of the tree's links, and the tree links that also have hosts.
        self.tree_ports: set[SwitchPort] = set()
        self.shared_links: list[Link] = []
        # By switch: the switches that its flooded frames reach.
        self.connected_components: dict[int, set[int]] = {}
        # The switches that must confirm their rules before the tree can change, and whether a drain waits for that.
        self.unconfirmed_switches: set[int] = set()
        self.has_pending_drain = False

    def add_switch(self, dpid: int) -> None:
        """Assign ``dpid``, which has no links yet, to a connected component without recomputing the tree."""
        others = self.inherited.switches if self.inherited.ports and dpid in self.inherited.switches else ()
        component = next(
            (self.connected_components[other] for other in others if other in self.connected_components), set()
        )
        component.add(dpid)
        self.connected_components[dpid] = component

    def update_tree(self, capable_switches: Set[int]) -> set[int]:
        """Update the tree over ``capable_switches``. Return the switches whose tree ports have changed."""
        changed = self._import_inherited_links()
        self._select_links(capable_switches)
        self.unconfirmed_switches = {dpid for link in self._pending_removal for dpid in link.pair}
        self.unconfirmed_switches.update(end.switch for end in self.inherited.pending_removal)
        self.has_pending_drain = any(link.up and self._graph.is_drained(link) for link in self._pending_removal)
        self._transition.on_tree_updated(is_tree_complete=not self.has_pending_drain)
        self.shared_links = [link for link in self._links if link.shared]
        components = UnionFind(capable_switches)
        for link in self._links:
            components.union(*link.pair)
        components.union(*self.inherited.switches & capable_switches)
        self.connected_components = {dpid: component for component in components.to_sets() for dpid in component}
        previous_ports = self.tree_ports
        self.tree_ports = {end for link in self._links for end in (link.a, link.b)}
        return changed | {end.switch for end in previous_ports ^ self.tree_ports}

    def _import_inherited_links(self) -> set[int]:
        """Add the links on which both ends have flooded since before the restart, unless they form a cycle.

        Return the switches with ports that are no longer inherited.
        """
        links, switches = self.inherited.resolve_ports(self._may_flood)
        components = UnionFind()
        for link in self._links if links else ():
            components.union(*link.pair)
        for link in links:
            if components[link.a.switch] != components[link.b.switch]:
                components.union(*link.pair)
                self._links.append(link)
        return switches

    def _select_links(self, capable_switches: Set[int]) -> None:
        """Keep the usable tree links, and add those that cannot form a cycle.

        A down link can come up at any time, so it counts for cycles until one end has confirmed its removal. The same
        applies to a bridge that is no longer a link.
        """
        links = self._fabric.links.values()
        working = {
            link: None
            for link in links
            if link.up and link.a.switch in capable_switches and link.b.switch in capable_switches
        }
        usable = self._get_usable_links(working)
        if any(link in working and link not in usable for link in self._links):
            self._transition.start_transition()
            if self._transition.blocks_tree_change:
                usable = {**usable, **working}
        tree = {link: None for link in self._links if link in usable}
        bridges = [link for link in (*self._links, *self._pending_removal) if self._is_being_blocked(link)]
        non_tree_links = (link for link in (*links, *bridges) if link not in tree)
        self._pending_removal = [link for link in non_tree_links if self._may_flood(link.a) and self._may_flood(link.b)]
        components = UnionFind()
        for link in (*tree, *self._pending_removal):
            components.union(*link.pair)
        components.union(*self.inherited.connected_switches)
        for link in usable:
            if components[link.a.switch] != components[link.b.switch]:
                components.union(*link.pair)
                tree[link] = None
        self._links = list(tree)

    def _is_being_blocked(self, link: Link) -> bool:
        """Return whether ``link`` was blocked because it would form a loop through other equipment."""
        roles = self._fabric.get_role(link.a), self._fabric.get_role(link.b)
        return Role.BLOCKED in roles and Role.DOWN not in roles

    def _get_usable_links(self, working: dict[Link, None]) -> dict[Link, None]:
        """Return the ``working`` links that the tree may use. A drained one is included only for connectivity."""
        usable = {link: None for link in working if not self._graph.is_drained(link)}
        components = UnionFind()
        if len(usable) < len(working):
            current_links = set(self._links)
            for link in sorted(working, key=lambda link: (link not in usable, link not in current_links)):
                if components[link.a.switch] != components[link.b.switch]:
                    components.union(*link.pair)
                    usable[link] = None
        return usable

    def _may_flood(self, end: SwitchPort) -> bool:
        table = self._switches.tables[end.switch]
        return any(
            table.may_contain_rule(rule.key)
            for rule in flood_rules.build_port_rules(table.profile, end.port, PortMode.LINK, True)
        )
