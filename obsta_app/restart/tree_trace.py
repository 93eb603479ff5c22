"""Reconstructs a stream's installed tree by tracing a datagram through the inherited tables."""

from collections import deque
from collections.abc import Iterator, Mapping

from obsta_app.addressing.addresses import DirectedLink, StreamKey, SwitchPort
from obsta_app.discovery.fabric import Fabric
from obsta_app.discovery.model import Role
from obsta_app.forwarding.backup_node import NO_PORT
from obsta_app.forwarding.backup_node_trace import BackupNodeTrace
from obsta_app.forwarding.bypass import trace_bypass
from obsta_app.forwarding.labels import get_tunnel_match
from obsta_app.forwarding.render import build_stream_flow_key, build_transit_key
from obsta_app.forwarding.trees import Branch, ForwardingEntry, InstalledTree, RuleRef
from obsta_app.switches.rules import (
    GROUP,
    IN_PORT,
    LABEL_PREFIX,
    SET_DESTINATION,
    SET_SOURCE,
    VERSION_PREFIX,
    Action,
    Flow,
    Group,
    Rule,
    get_output_port,
    make_group_key,
    make_meter_key,
)
from obsta_app.switches.table import Table


class TreeTrace:
    """The trace of one stream. ``is_complete`` is False while an output leads to an unclassified port or switch.
    ``all_switches_known`` means that no further switch is expected to connect.

    A controller that crashed during an update leaves a mix of two trees, in which datagrams can reach a switch twice.
    The first path becomes the switch's entry, and the rules of any other become ``orphan_rules``, as do the rules that
    are reached through a backup node.
    """

    def __init__(
        self,
        stream_key: StreamKey,
        sender: SwitchPort,
        tables: Mapping[int, Table],
        fabric: Fabric,
        all_switches_known: bool,
    ) -> None:
        self._stream_key = stream_key
        self._tables = tables
        self._fabric = fabric
        self._all_switches_known = all_switches_known
        self.is_complete = True
        self._version_tag: str | None = None
        self.installed_tree = InstalledTree(verified=False)
        self.rules: dict[RuleRef, Rule] = {}
        self.members: set[SwitchPort] = set()
        queue: deque[tuple[DirectedLink | None, str | None]] = deque([(None, None)])
        while queue:
            hop, label = queue.popleft()
            switch, in_port = hop.dst_port if hop else sender
            if not (entry := self._read_entry(switch, in_port, hop, label)):
                continue
            if switch in self.installed_tree.entries or (hop and self._is_orphan(hop)):
                self.installed_tree.orphan_rules += tuple(RuleRef(switch, rule.key) for rule in entry.rules)
            else:
                self.installed_tree.entries[switch] = entry
            for port, next_label in entry.branches:
                queue.extend(self._find_next_hops(SwitchPort(switch, port), next_label))
        if sender.switch in self.installed_tree.entries:
            self.installed_tree.sender = sender
            self.installed_tree.labelled = any(entry.label for entry in self.installed_tree.entries.values())

    def _is_orphan(self, hop: DirectedLink) -> bool:
        parent = self.installed_tree.entries.get(hop.src_port.switch)
        return parent is None or all(branch.port != hop.src_port.port for branch in parent.branches)

    def _read_entry(
        self, switch: int, in_port: int, hop: DirectedLink | None, label: str | None
    ) -> ForwardingEntry | None:
        table = self._tables[switch]
        profile = table.profile
        transit = None
        if label:
            transit = table.desired.get(
                build_transit_key(profile.table, profile.vlan_vid, in_port, get_tunnel_match(label))
            )
        versioned = self._version_tag and table.desired.get(
            build_stream_flow_key(profile, self._stream_key, in_port, label, self._version_tag)
        )
        flow = (
            versioned or table.desired.get(build_stream_flow_key(profile, self._stream_key, in_port, label)) or transit
        )
        if not isinstance(flow, Flow) or RuleRef(switch, flow.key) in self.rules:
            return None
        rules: list[Rule] = []
        host_ports: list[int] = []
        branches: list[Branch] = []
        destination = label
        for action in self._expand_actions(table, flow.actions, rules):
            if action.type == SET_DESTINATION:
                destination = action.argument
            elif action.type == SET_SOURCE and hop is None and action.argument.startswith(VERSION_PREFIX):
                self._version_tag = action.argument
            elif action.type == GROUP and (port := get_output_port(action)):
                branches.append(Branch(port, destination))
            elif port := get_output_port(action):
                self._classify_output(
                    SwitchPort(switch, in_port if port == IN_PORT else port), destination, host_ports, branches
                )
        if transit and transit is not flow and any(branch.label == label for branch in branches):
            rules.insert(0, transit)
        if flow.meter is not None and (meter := table.desired.get(make_meter_key(flow.meter))):
            rules.append(meter)
        rules.append(flow)
        self.rules.update((RuleRef(switch, rule.key), rule) for rule in rules)
        self.members.update(SwitchPort(switch, port) for port in host_ports)
        version_tag = self._version_tag if versioned or hop is None else None
        return ForwardingEntry(
            hop, label, tuple(sorted(host_ports)) or None, tuple(sorted(branches)), tuple(rules), version_tag
        )

    def _expand_actions(self, table: Table, actions: tuple[Action, ...], rules: list[Rule]) -> Iterator[Action]:
        """Yield ``actions`` with each group replaced by its buckets' actions, and append the group to ``rules``."""
        for action in actions:
            if action.type != GROUP or get_output_port(action):
                yield action
            elif isinstance(group := table.desired.get(make_group_key(action.argument)), Group):
                rules.append(group)
                yield from (inner for bucket in group.buckets for inner in bucket)

    def _classify_output(
        self, src_port: SwitchPort, destination: str | None, host_ports: list[int], branches: list[Branch]
    ) -> None:
        port = self._fabric.get_port(src_port)
        if destination and destination.startswith(LABEL_PREFIX):
            branches.append(Branch(src_port.port, destination))
        elif port is None or port.role is Role.DOWN:
            return
        elif port.role is Role.FABRIC and not destination:
            branches.append(Branch(src_port.port, None))
        else:
            # Without labels, a host port is indistinguishable from a link to a switch that has not connected yet.
            is_host_port = self._fabric.has_hosts(port) or (self._all_switches_known and port.role is Role.EDGE)
            self.is_complete &= bool(destination) or is_host_port
            host_ports.append(src_port.port)

    def _find_next_hops(self, src_port: SwitchPort, label: str | None) -> list[tuple[DirectedLink, str | None]]:
        """Return the hop and the label with which datagrams sent to ``src_port`` arrive at each next switch."""
        # A link or a switch may have failed while no controller was running.
        is_down = self._is_down(src_port)
        dst_port = (
            trace_bypass(self._tables, self._find_peer, src_port).resubmit_port
            if is_down
            else self._find_peer(src_port)
        )
        if dst_port:
            return [(DirectedLink(src_port, dst_port), label)]
        branches = BackupNodeTrace(self._tables, self._find_peer, self._is_down).trace_branches(
            src_port, self._stream_key, label
        )
        # NO_PORT matches no branch, so all downstream rules become orphan rules.
        return [
            (DirectedLink(src_port._replace(port=NO_PORT), dst_port), next_label) for dst_port, next_label in branches
        ]

    def _is_down(self, port: SwitchPort) -> bool:
        return self._fabric.get_role(port) is Role.DOWN

    def _find_peer(self, src_port: SwitchPort) -> SwitchPort | None:
        dst_port = self._fabric.get_peer(src_port)
        self.is_complete &= dst_port is not None or self._is_down(src_port)
        return dst_port
