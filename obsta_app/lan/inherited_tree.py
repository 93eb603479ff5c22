"""The flood tree of a previous controller, which is kept until its ports are classified.

Those ports keep flooding, so a restart changes none of their rules and loses no broadcast. The new tree must assume
that any two of them are connected.
"""

import math
from collections.abc import Callable, Collection

from obsta_app.addressing.addresses import SwitchPort
from obsta_app.discovery.fabric import Fabric
from obsta_app.discovery.model import Link, Role
from obsta_app.packets import frames
from obsta_app.runtime.component import RECONNECT_SECONDS
from obsta_app.switches.rules import CONTROLLER, Flow, FlowType, Rule, build_output


class InheritedTree:
    """The ports that flood by a previous controller's rules."""

    def __init__(self, fabric: Fabric) -> None:
        self._fabric = fabric
        # The ports that still flood by inherited rules, and the deadline for that.
        self.ports: dict[SwitchPort, None] = {}
        self._deadline = math.inf
        self._is_expired = False
        # The switches that had flood rules. While inherited ports remain, each is assumed to reach all others.
        self.switches: set[int] = set()
        # The ports that must stop flooding, and have no link through which the tree could track them.
        self.pending_removal: dict[SwitchPort, None] = {}

    @property
    def connected_switches(self) -> Collection[int]:
        """The switches that the inherited ports may connect to one another.

        A third-party bridge can connect such a port to an edge port of any switch.
        """
        has_bridge_port = any(self._fabric.get_role(end) is Role.BLOCKED for end in self.pending_removal)
        if has_bridge_port or not all(map(self._has_switch_peer, self.ports)):
            return self._fabric.nodes.keys()
        return {end.switch for end in (*self.ports, *self.pending_removal)}

    def import_rules(self, dpid: int, rules: Collection[Rule], now: float) -> None:
        """Record the flood ports in ``rules``, which were read from ``dpid`` on its first connection."""
        for flow in rules:
            if type(flow) is Flow and flow.flow_type == FlowType.FLOOD and flow.key.match.eth_dst == frames.BROADCAST:
                self.switches.add(dpid)
                if build_output(CONTROLLER) not in flow.actions:
                    self.ports[SwitchPort(dpid, flow.key.match.in_port or 0)] = None
                    self._deadline = now + RECONNECT_SECONDS

    def check_expiry(self, time: float) -> bool:
        """Return whether ``time`` is past the reconnect deadline. If so, ``resolve_ports`` releases every port."""
        self._is_expired = time > self._deadline
        return self._is_expired

    def resolve_ports(self, may_flood: Callable[[SwitchPort], bool]) -> tuple[list[Link], set[int]]:
        """Release the classified ports. Return the links among them, and their switches."""
        classified_ports = [end for end in self.ports if self._is_expired or not self._fabric.is_awaiting_role(end)]
        links = [self._fabric.ports[end].link for end in classified_ports if self._fabric.get_peer(end) in self.ports]
        for end in classified_ports:
            del self.ports[end]
            self.pending_removal[end] = None
        self.pending_removal = {
            end: None for end in self.pending_removal if not self._is_resolved(end) and may_flood(end)
        }
        if not self.ports:
            self._deadline = math.inf
            self._is_expired = False
            self.switches = set()
        return list(dict.fromkeys(filter(None, links))), {end.switch for end in classified_ports}

    def _has_switch_peer(self, end: SwitchPort) -> bool:
        port = self._fabric.get_port(end)
        return port is not None and port.has_unmanaged_peer

    def _is_resolved(self, end: SwitchPort) -> bool:
        port = self._fabric.get_port(end)
        return port is None or port.serves_hosts or port.link is not None
