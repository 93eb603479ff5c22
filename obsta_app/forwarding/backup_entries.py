"""Indexes the streams' backup entries, and disables outdated ones that could duplicate datagrams.

Backup entries are updated after their trees. With labels that is safe, since every version of a forwarding entry that
keeps its label reaches the same members. Without labels, an outdated backup entry could feed a pruned branch that is
still draining, so its actions are cleared before the tree changes.
"""

from collections.abc import Callable, Iterator, Mapping

from obsta_app.addressing.addresses import DirectedLink, StreamKey
from obsta_app.forwarding.backup_node import NO_PORT, build_backup_entry_key, get_link_label
from obsta_app.forwarding.trees import InstalledTree, RuleRef, RuleWrite, TreeChange
from obsta_app.switches.rules import Flow, FlowKey, FlowType, Key, Rule
from obsta_app.switches.table import Table


class BackupEntryIndex:
    """Observes every table, so it includes the backup entries that are draining or inherited."""

    def __init__(self, tables: Mapping[int, Table], has_failed: Callable[[int], bool]) -> None:
        self._has_failed = has_failed
        self._tables = tables
        self._by_stream: dict[tuple[object, object], dict[RuleRef, None]] = {}

    def on_rule_added(self, switch: int, rule: Rule) -> None:
        key = rule.key
        if type(key) is FlowKey and key.match.in_port == NO_PORT:
            self._by_stream.setdefault((key.match.ip_src, key.match.ip_dst), {})[RuleRef(switch, key)] = None

    def on_rule_removed(self, switch: int, key: Key) -> None:
        if type(key) is FlowKey and key.match.in_port == NO_PORT:
            source_group = key.match.ip_src, key.match.ip_dst
            del self._by_stream[source_group][RuleRef(switch, key)]
            if not self._by_stream[source_group]:
                del self._by_stream[source_group]

    def has_entries(self, stream_key: StreamKey) -> bool:
        """Return whether a backup entry may exist for the source and group of ``stream_key``, in any VLAN."""
        return (stream_key.source, stream_key.group) in self._by_stream

    def find_entries(self, stream_key: StreamKey, link: DirectedLink, label: str | None) -> Iterator[RuleRef]:
        """Yield the backup entries for ``stream_key`` on ``link`` under ``label``, except in failed switches."""
        for backup_entry in self._by_stream.get((stream_key.source, stream_key.group), ()):
            key = build_backup_entry_key(
                self._tables[backup_entry.switch].profile, stream_key, get_link_label(link), label
            )
            if backup_entry.key == key and not self._has_failed(backup_entry.switch):
                yield backup_entry

    def disable_outdated_entries(self, stream_key: StreamKey, old_tree: InstalledTree, change: TreeChange) -> None:
        """Prepend a stage to the unlabelled ``change`` that clears the backup entries of the branches it removes."""
        stage = []
        for switch, entry in change.entries.items():
            if entry is None or entry.hop is None:
                continue
            previous = old_tree.entries.get(switch)
            if previous and previous.hop == entry.hop and set(previous.branches) <= set(entry.branches):
                continue
            for backup_entry in self.find_entries(stream_key, entry.hop, None):
                assert isinstance(backup_entry.key, FlowKey)
                stage.append(
                    RuleWrite(
                        backup_entry.switch,
                        Flow(backup_entry.key, (), FlowType.BACKUP_NODE),
                        is_modification=False,
                        is_live=True,
                    )
                )
                change.rules_to_delete.append(backup_entry)
                if change.reroutes:
                    change.required_switches.add(backup_entry.switch)
        if stage:
            change.stages.insert(0, stage)
