"""Orders the rules of a change into stages: first those that match no traffic yet, then those that switch over."""

from collections.abc import Container, Mapping

import networkx as nx

from obsta_app.forwarding.render import replace_outputs
from obsta_app.forwarding.trees import ForwardingEntry, InstalledTree, RuleRef, RuleWrite, TreeChange
from obsta_app.switches.rules import Flow
from obsta_app.switches.table import Table


def assign_stages(
    tables: Mapping[int, Table], old_tree: InstalledTree, change: TreeChange, reused: Container[int], single_stage: bool
) -> None:
    """Fill in the stages, the required switches and the obsolete rules of ``change``.

    ``reused`` holds the switches that are modified in place. ``single_stage`` means that no retained member depends on
    a new entry. A labelled datagram that arrives before the new rules is then dropped, so a join needs no barriers.
    """
    prepare: list[RuleWrite] = []
    switch_over: list[RuleWrite] = []
    modified: dict[int, ForwardingEntry] = {}
    for switch, entry in change.entries.items():
        previous = old_tree.entries.get(switch)
        if entry is previous:
            continue
        old_rules = {rule.key: rule for rule in previous.rules} if previous else {}
        if entry:
            is_live = switch in reused or entry.hop is None
            installed = tables[switch].installed
            for rule in entry.rules:
                old_rule = old_rules.pop(rule.key, None)
                if old_rule and switch in old_tree.missing_rule_switches:
                    old_rule = tables[switch].desired[rule.key]  # A failed update may have disabled it.
                if old_rule != rule:
                    (switch_over if is_live else prepare).append(RuleWrite(switch, rule, old_rule is not None, is_live))
                    if old_rule is None and installed.get(rule.key) != rule:
                        change.required_switches.add(switch)
            if (
                previous
                and switch in reused
                and (entry.host_ports, entry.branches) != (previous.host_ports, previous.branches)
            ):
                modified[switch] = entry
                if change.reroutes or _gains_output(previous, entry):
                    change.required_switches.add(switch)
        if old_rules and previous:
            still_matches = previous.hop is None or (entry is not None and switch in reused)
            still_matches |= previous.version_tag is not None and not change.changes_version
            (change.rules_to_delete if still_matches else change.rules_to_drain).extend(
                RuleRef(switch, key) for key in old_rules
            )
    change.rules_to_drain += old_tree.orphan_rules
    if change.changes_version and old_tree.sender:
        change.required_switches.add(old_tree.sender.switch)
    if single_stage:
        stages = [prepare + switch_over]
    elif (
        (change.desired_tree and change.desired_tree.labelled)
        or old_tree.labelled
        or change.changes_version
        or len(modified) < 2
    ):
        stages = [prepare, switch_over]
    else:
        stages = [prepare, *_order_unlabelled_writes(tables, old_tree, change, modified, switch_over)]
    change.stages = [stage for stage in stages if stage]


def _gains_output(previous: ForwardingEntry, entry: ForwardingEntry) -> bool:
    return not (
        set(entry.branches) <= set(previous.branches) and set(entry.host_ports or ()) <= set(previous.host_ports or ())
    )


def _get_output_ports(entry: ForwardingEntry) -> set[int]:
    return {*(entry.host_ports or ()), *(branch.port for branch in entry.branches)}


def _order_unlabelled_writes(
    tables: Mapping[int, Table],
    old_tree: InstalledTree,
    change: TreeChange,
    modified: Mapping[int, ForwardingEntry],
    writes: list[RuleWrite],
) -> list[list[RuleWrite]]:
    """Return two stages that add outputs and then remove them, or the reverse if both trees together form a cycle."""
    cyclic = change.is_full_update and not nx.is_directed_acyclic_graph(
        nx.DiGraph([*_get_entry_edges(old_tree.entries), *_get_entry_edges(change.entries)])
    )
    if not cyclic and not change.reroutes:
        return [writes]
    first_stage: list[RuleWrite] = []
    for switch, entry in modified.items():
        old_ports = _get_output_ports(old_tree.entries[switch])
        new_ports = _get_output_ports(entry)
        interim_ports = old_ports & new_ports if cyclic else old_ports | new_ports
        own_writes = [write for write in writes if write.switch == switch]
        other_writes = [s for s in writes if s.switch != switch]
        if interim_ports == new_ports:
            first_stage = first_stage + own_writes
            writes = other_writes
        elif interim_ports != old_ports:
            flow = entry.rules[-1]
            assert isinstance(flow, Flow)
            hosts = {*old_tree.get_host_ports(switch), *(entry.host_ports or ())}
            alias = change.desired_tree.flow_options.alias if change.desired_tree else None
            first_stage.append(
                RuleWrite(
                    switch, replace_outputs(tables[switch].profile, flow, interim_ports, hosts, alias), True, True
                )
            )
            writes = [
                *other_writes,
                *(write for write in own_writes if write.rule is not flow),
                RuleWrite(switch, flow, True, True),
            ]
    return [first_stage, writes]


def _get_entry_edges(entries: Mapping[int, ForwardingEntry | None]) -> list[tuple[object, object]]:
    """Return the parent-child edges of ``entries``. Without labels, an entry is identified by its incoming hop."""
    pairs = ((entries[entry.hop.src_port.switch], entry) for entry in entries.values() if entry and entry.hop)
    return [(parent.hop or "root", entry.hop) for parent, entry in pairs if parent]
