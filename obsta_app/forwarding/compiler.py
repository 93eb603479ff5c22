"""Computes the forwarding entries of a desired tree, and which installed entries can be modified in place."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import lru_cache

from obsta_app.addressing.addresses import DirectedLink, StreamKey
from obsta_app.forwarding import generations, ordering
from obsta_app.forwarding.backup_entries import BackupEntryIndex
from obsta_app.forwarding.labels import LabelAllocator
from obsta_app.forwarding.remnants import StaleFlowIndex
from obsta_app.forwarding.render import render_rules
from obsta_app.forwarding.trees import Branch, DesiredTree, ForwardingEntry, InstalledTree, TreeChange
from obsta_app.forwarding.versions import VersionTags
from obsta_app.switches.table import Table


class TreeCompiler:
    """Compiles a tree change. It reads ``tables`` to share tunnels and find free ids, but never modifies them."""

    def __init__(
        self,
        tables: Mapping[int, Table],
        labels: LabelAllocator,
        version_tags: VersionTags,
        backup_entries: BackupEntryIndex,
        stale_flows: StaleFlowIndex,
    ) -> None:
        self._tables = tables
        self._labels = labels
        self._version_tags = version_tags
        self._backup_entries = backup_entries
        self._stale_flows = stale_flows

    def amend_tree(
        self,
        stream_key: StreamKey,
        old_tree: InstalledTree,
        desired_tree: DesiredTree,
        member_switches: Collection[int],
    ) -> TreeChange:
        """Return the change for joins and leaves at ``member_switches``, in time linear in their path lengths.

        No other member may have moved. A new branch starts at an existing entry, whose ancestors are unchanged.
        """
        changed_entries: dict[int, ForwardingEntry | None] = {}

        def get_entry(switch: int) -> ForwardingEntry | None:
            return changed_entries[switch] if switch in changed_entries else old_tree.entries.get(switch)

        for member_switch in member_switches:
            hosts = desired_tree.get_host_ports(member_switch)
            switch = member_switch
            path = []
            while (entry := get_entry(switch)) is None and hosts is not None:
                path.append(desired_tree.hops[switch])
                switch = path[-1].src_port.switch
            if entry and path:
                path.reverse()
                labels: Sequence[str | None] = (
                    self._labels.allocate_labels(path) if desired_tree.labelled else [None] * len(path)
                )
                next_branches = [Branch(hop.src_port.port, label) for hop, label in zip(path, labels)]
                changed_entries[switch] = ForwardingEntry(
                    entry.hop, entry.label, entry.host_ports, tuple(sorted((*entry.branches, next_branches[0])))
                )
                for hop, label, branch in zip(path, labels, next_branches[1:]):
                    changed_entries[hop.dst_port.switch] = ForwardingEntry(hop, label, None, (branch,))
                changed_entries[member_switch] = ForwardingEntry(path[-1], labels[-1], hosts, ())
            elif entry:
                changed_entries[member_switch] = ForwardingEntry(entry.hop, entry.label, hosts, entry.branches)
        for switch in member_switches:
            while switch not in desired_tree.hops and (entry := get_entry(switch)) and entry.hop and not entry.branches:
                changed_entries[switch] = None
                (switch, port) = entry.hop.src_port
                parent = get_entry(switch)
                assert parent
                branches = tuple(branch for branch in parent.branches if branch.port != port)
                changed_entries[switch] = ForwardingEntry(parent.hop, parent.label, parent.host_ports, branches)
        if not desired_tree.labelled:
            self._version_tags.propagate_tag(stream_key, old_tree, changed_entries)
        change = self._finalize_change(
            stream_key,
            old_tree,
            TreeChange(desired_tree, changed_entries, is_full_update=False),
            old_tree.entries,
            single_stage=desired_tree.labelled,
        )
        retained_members = {
            switch
            for switch in changed_entries
            if switch in old_tree.entries and old_tree.entries[switch].host_ports is not None
        }
        self._stale_flows.disable_duplicates(stream_key, old_tree, change, retained_members)
        return change

    def rebuild_tree(
        self,
        stream_key: StreamKey,
        old_tree: InstalledTree,
        desired_tree: DesiredTree,
        is_hop_usable: Callable[[DirectedLink], bool],
        compact: bool,
    ) -> TreeChange:
        """Return a full change to ``desired_tree``. Only members whose hops pass ``is_hop_usable`` move hitlessly."""
        entries = _build_entries(desired_tree)
        retained_members = (
            generations.find_retained_members(old_tree, entries, is_hop_usable)
            if old_tree.sender == desired_tree.sender
            else []
        )
        member_masks = generations.compute_member_masks(entries, retained_members)
        removed = [switch for switch in old_tree.entries if switch not in entries]
        change = TreeChange(desired_tree, dict.fromkeys((*entries, *removed)), is_full_update=True)
        change.reroutes = bool(retained_members) and any(
            member_masks[switch] and (switch not in old_tree.entries or old_tree.entries[switch].hop != hop)
            for switch, hop in desired_tree.hops.items()
        )
        if not desired_tree.labelled:
            reused = self._assign_version_tag(stream_key, old_tree, desired_tree, entries, change, compact)
            self._finalize_change(stream_key, old_tree, change, reused, single_stage=False)
            if old_tree.sender == desired_tree.sender:
                self._stale_flows.disable_duplicates(stream_key, old_tree, change, set(retained_members))
            return change
        root = desired_tree.sender.switch
        same_root = old_tree.sender == desired_tree.sender
        # A new root also needs ordering, since the controller relays every datagram until its flow is installed.
        needs_order = replaces_all_labels = not same_root or bool(old_tree.orphan_rules)
        if replaces_all_labels:
            reused = set()
            new_segments = generations.split_into_segments(entries)
        else:
            reused, new_segments = generations.find_reusable_entries(
                old_tree, entries, retained_members, member_masks, compact
            )
            needs_order = any(member_masks[segment[0]] for segment in new_segments)
        if same_root:
            reused.add(root)
            change.changes_version = old_tree.entries[root].version_tag is not None
        change.entries.update(
            self._assign_labels(
                desired_tree, entries, {switch: old_tree.entries[switch].label for switch in reused}, new_segments
            )
        )
        self._finalize_change(stream_key, old_tree, change, reused, single_stage=not needs_order)
        if not replaces_all_labels:
            self._stale_flows.disable_duplicates(stream_key, old_tree, change, set(retained_members))
        return change

    def _assign_labels(
        self,
        desired_tree: DesiredTree,
        entries: dict[int, ForwardingEntry],
        reused: Mapping[int, str | None],
        new_segments: Iterable[Sequence[int]],
    ) -> dict[int, ForwardingEntry]:
        """Return ``entries`` with the ``reused`` labels, and with new labels along ``new_segments``."""
        labels = dict(reused)
        for segment in new_segments:
            labels.update(zip(segment, self._labels.allocate_labels([desired_tree.hops[switch] for switch in segment])))
        labels_by_port = {hop.src_port: labels[switch] for switch, hop in desired_tree.hops.items()}
        labelled = {}
        for switch, (hop, _, hosts, branches, _, _) in entries.items():
            branches = tuple([Branch(port, labels_by_port[switch, port]) for port, _ in branches])  # type: ignore[index]
            labelled[switch] = ForwardingEntry(hop, labels.get(switch), hosts, branches)
        return labelled

    def _assign_version_tag(
        self,
        stream_key: StreamKey,
        old_tree: InstalledTree,
        desired_tree: DesiredTree,
        entries: dict[int, ForwardingEntry],
        change: TreeChange,
        compact: bool,
    ) -> set[int]:
        """Add unlabelled ``entries`` to ``change``, with a new tag if needed. Return the switches modified in place."""
        same_root = old_tree.sender == desired_tree.sender
        keeps_version_tags = same_root and not old_tree.labelled
        reroutes = change.reroutes or bool(old_tree.orphan_rules)
        renewed = (
            self._version_tags.assign_next_tag(stream_key, old_tree, entries, reroutes, compact)
            if keeps_version_tags
            else None
        )
        change.entries.update(entries)
        if renewed:
            change.changes_version = True
            return set(renewed)
        if keeps_version_tags:
            self._version_tags.propagate_tag(stream_key, old_tree, change.entries)
        # Without labels there is one flow per ingress port.
        plain = (switch for switch, entry in old_tree.entries.items() if entry.hop and not entry.label)
        reused = {switch for switch in plain if desired_tree.hops.get(switch) == old_tree.entries[switch].hop}
        return reused | {desired_tree.sender.switch} if same_root else reused

    def withdraw_tree(self, old_tree: InstalledTree) -> TreeChange:
        change = TreeChange(None, dict.fromkeys(old_tree.entries), is_full_update=True)
        ordering.assign_stages(self._tables, old_tree, change, (), single_stage=True)
        return change

    def _finalize_change(
        self,
        stream_key: StreamKey,
        old_tree: InstalledTree,
        change: TreeChange,
        reused: Collection[int],
        single_stage: bool,
    ) -> TreeChange:
        desired_tree = change.desired_tree
        entries = change.entries
        assert desired_tree
        same_options = (
            old_tree.labelled == desired_tree.labelled
            and old_tree.flow_options == desired_tree.flow_options
            and old_tree.verified
        )
        for switch, entry in entries.items():
            if entry is None:
                continue
            previous = old_tree.entries[switch] if switch in reused else None
            same_outputs = previous and previous.host_ports == entry.host_ports and previous.branches == entry.branches
            is_intact = same_options and switch not in old_tree.missing_rule_switches
            if previous and same_outputs and is_intact and previous.version_tag == entry.version_tag:
                # Keep the same rules, even if a group has become free since.
                entries[switch] = previous
            else:
                rules = render_rules(self._tables[switch], stream_key, desired_tree, entry, previous)
                entries[switch] = ForwardingEntry(
                    entry.hop, entry.label, entry.host_ports, entry.branches, rules, entry.version_tag
                )
        ordering.assign_stages(self._tables, old_tree, change, reused, single_stage)
        if not desired_tree.labelled and self._backup_entries.has_entries(stream_key):
            self._backup_entries.disable_outdated_entries(stream_key, old_tree, change)
        return change


def _build_entries(desired_tree: DesiredTree) -> dict[int, ForwardingEntry]:
    """Return the forwarding entries of ``desired_tree``, without labels and rules."""
    branches: dict[int, tuple[Branch, ...]] = {}
    for (switch, port), _ in desired_tree.hops.values():
        branches[switch] = (*branches.get(switch, ()), _get_unlabelled_branch(port))
    entries = {}
    get_host_ports = desired_tree.get_host_ports
    for switch, hop in ((desired_tree.sender.switch, None), *desired_tree.hops.items()):
        next_branches = branches.get(switch, ())
        entries[switch] = ForwardingEntry(
            hop, None, get_host_ports(switch), tuple(sorted(next_branches)) if len(next_branches) > 1 else next_branches
        )
    return entries


@lru_cache(1 << 12)
def _get_unlabelled_branch(port: int) -> Branch:
    return Branch(port, None)
