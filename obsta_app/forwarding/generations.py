"""Selects the forwarding entries that an update may modify in place, so that no datagram mixes two trees.

Switches apply modifications at different times, while datagrams are in flight. An entry is reused only if its
downstream retained members and its nearest reused ancestor are the same before and after. Either version of it then
reaches each of those members exactly once, whatever the state of the other switches. Every other entry is replaced by a
new generation under another label, while the old one drains.
"""

from collections.abc import Callable, Container, Mapping

from obsta_app.addressing.addresses import DirectedLink
from obsta_app.forwarding.trees import ForwardingEntry, InstalledTree

type ForwardingEntries = Mapping[int, ForwardingEntry]


def find_retained_members(
    old_tree: InstalledTree, new_entries: ForwardingEntries, is_hop_usable: Callable[[DirectedLink], bool]
) -> list[int]:
    """Return the member switches in ``new_entries`` that currently receive the stream through ``old_tree``."""
    reached = set()
    for switch, entry in old_tree.entries.items():
        if switch not in old_tree.missing_rule_switches and (
            entry.hop is None or (entry.hop.src_port.switch in reached and is_hop_usable(entry.hop))
        ):
            reached.add(switch)
    member_switches = (
        switch for switch, entry in new_entries.items() if entry.host_ports is not None and switch in reached
    )
    return [switch for switch in member_switches if old_tree.entries[switch].host_ports is not None]


def compute_member_masks(entries: ForwardingEntries, member_switches: list[int]) -> dict[int, int]:
    """Return, for each switch, a bit mask of the ``member_switches`` in its subtree."""
    masks = dict.fromkeys(entries, 0)
    masks.update((switch, 1 << index) for index, switch in enumerate(member_switches))
    if member_switches:
        for switch, entry in reversed(entries.items()):  # type: ignore[call-overload]
            if entry.hop:
                masks[entry.hop.src_port.switch] |= masks[switch]
    return masks


def split_into_segments(entries: ForwardingEntries, ends: Container[int] = ()) -> list[list[int]]:
    """Split the tree at member switches, branch nodes and ``ends``. Return the segments, which need one label each."""
    result: list[list[int]] = []
    open_segments: dict[int, list[int]] = {}
    for switch, entry in entries.items():
        if entry.hop:
            segment = open_segments.pop(entry.hop.src_port.switch, None)
            if segment is None:
                result.append(segment := [])
            segment.append(switch)
            if entry.host_ports is None and len(entry.branches) == 1 and switch not in ends:
                open_segments[switch] = segment
    return result


def find_reusable_entries(
    old_tree: InstalledTree,
    new_entries: ForwardingEntries,
    member_switches: list[int],
    new_masks: Mapping[int, int],
    compact: bool,
) -> tuple[set[int], list[list[int]]]:
    """Return the non-root switches that keep their label, and the segments that need a new one.

    ``new_masks`` is ``compute_member_masks`` of the new tree. A segment within which the old label changes is replaced
    if ``compact`` is true, and otherwise keeps the flow that swaps the labels.
    """
    old_masks = compute_member_masks(old_tree.entries, member_switches)
    old_entries = old_tree.entries
    unchanged_labels = {
        switch: old_entries[switch].label
        for switch, entry in new_entries.items()
        if switch in old_entries and entry.hop == old_entries[switch].hop and old_masks[switch] == new_masks[switch]
        if old_entries[switch].label and switch not in old_tree.missing_rule_switches
    }
    if not unchanged_labels:
        return set(), split_into_segments(new_entries)
    parents = ((new_entries[switch].hop.src_port.switch, label) for switch, label in unchanged_labels.items())  # type: ignore[union-attr]
    all_segments = split_into_segments(
        new_entries,
        () if compact else {parent for parent, label in parents if unchanged_labels.get(parent, label) != label},
    )
    candidates = [
        segment
        for segment in all_segments
        if segment[0] in unchanged_labels
        and all(unchanged_labels.get(switch) == unchanged_labels[segment[0]] for switch in segment)
    ]
    while True:
        reused = {switch for segment in candidates for switch in segment}
        old_ancestors = _find_nearest_ancestors(old_entries, reused)
        new_ancestors = _find_nearest_ancestors(new_entries, reused)
        valid = [segment for segment in candidates if old_ancestors[segment[0]] == new_ancestors[segment[0]]]
        if len(valid) == len(candidates):
            return reused, [segment for segment in all_segments if segment[0] not in reused]
        candidates = valid


def _find_nearest_ancestors(entries: ForwardingEntries, marked: Container[int]) -> dict[int, int | None]:
    ancestors: dict[int, int | None] = {}
    for switch, entry in entries.items():
        parent = entry.hop.src_port.switch if entry.hop else None
        ancestors[switch] = parent if parent is None or parent in marked else ancestors[parent]
    return ancestors
