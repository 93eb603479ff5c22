"""Traces a stream's frames through the backup nodes' rules, for any given port states."""

from collections.abc import Callable, Iterator, Mapping

from obsta_app.addressing.addresses import StreamKey, SwitchPort
from obsta_app.forwarding.backup_node import build_backup_entry_key, find_backup_node_bucket
from obsta_app.forwarding.bypass import BypassTrace, PeerLookup, trace_bypass, trace_label
from obsta_app.forwarding.trees import InstalledTree
from obsta_app.switches.rules import OUTPUT, RESUBMIT, SET_DESTINATION, Action, Flow
from obsta_app.switches.table import Table


class BackupNodeTrace:
    """Caches the paths that streams share, so it is valid only until the tables or the ports change.

    ``is_dead`` returns whether a switch has itself detected a port as down. Only then does a group skip that port.
    """

    def __init__(self, tables: Mapping[int, Table], peer: PeerLookup, is_dead: Callable[[SwitchPort], bool]) -> None:
        self._tables = tables
        self._peer = peer
        self._is_dead = is_dead
        self._ingress_paths: dict[SwitchPort, BypassTrace | None] = {}
        self._egress_destinations: dict[tuple[int, tuple[Action, ...]], SwitchPort | None] = {}

    def find_served_switches(self, stream_key: StreamKey, installed_tree: InstalledTree) -> set[int]:
        """Return the switches of ``installed_tree`` that receive the stream from their parent's backup node."""
        served = set()
        for entry in installed_tree.entries.values():
            if not (entry.hop and entry.branches):
                continue
            for dst_port, label in self.trace_branches(entry.hop.src_port, stream_key, entry.label):
                child = installed_tree.entries.get(dst_port.switch)
                if child and child.hop and (child.hop.dst_port, child.label) == (dst_port, label):
                    served.add(dst_port.switch)
        return served

    def trace_branches(
        self, port: SwitchPort, stream_key: StreamKey, label: str | None
    ) -> Iterator[tuple[SwitchPort, str | None]]:
        """Yield each ingress port and label to which a backup node delivers the frames sent to ``port``."""
        if port not in self._ingress_paths:
            self._ingress_paths[port] = self._trace_ingress_path(port)
        ingress_path = self._ingress_paths[port]
        if ingress_path is None or ingress_path.resubmit_port is None:
            return
        table = self._tables[ingress_path.resubmit_port.switch]
        backup_entry = table.installed.get(build_backup_entry_key(table.profile, stream_key, ingress_path.label, label))
        actions: list[Action] = []
        for action in backup_entry.actions if isinstance(backup_entry, Flow) else ():
            if action.type == SET_DESTINATION:
                label = action.argument
                continue
            actions.append(action)
            if action.type in (OUTPUT, RESUBMIT):
                if dst_port := self._trace_egress_path(table.switch, tuple(actions)):
                    yield dst_port, label
                actions = []

    def _trace_ingress_path(self, port: SwitchPort) -> BypassTrace | None:
        """Trace from ``port`` to the backup node. Return None unless it and its bypass's last port are down."""
        if not self._is_dead(port):
            return None
        bypass = trace_bypass(self._tables, self._peer, port)
        if bypass.exit_port is None or not self._is_dead(bypass.exit_port):
            return None
        backup_bucket = find_backup_node_bucket(self._tables, port, bypass.label, bypass.path)
        return trace_label(self._tables, self._peer, bypass.exit_port.switch, backup_bucket) if backup_bucket else None

    def _trace_egress_path(self, backup_node: int, actions: tuple[Action, ...]) -> SwitchPort | None:
        if (backup_node, actions) not in self._egress_destinations:
            self._egress_destinations[backup_node, actions] = trace_label(
                self._tables, self._peer, backup_node, actions
            ).resubmit_port
        return self._egress_destinations[backup_node, actions]
