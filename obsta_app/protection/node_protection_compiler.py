"""Compiles the rules that protect one stream against the failure of one switch."""

from collections.abc import Sequence
from typing import NamedTuple

from obsta_app.addressing.addresses import DirectedLink, StreamKey
from obsta_app.forwarding.backup_node import (
    EgressPath,
    SwitchRules,
    build_backup_entry,
    build_backup_entry_key,
    build_egress_path,
    build_plr_rules,
    get_link_label,
)
from obsta_app.forwarding.link_protection import LinkProtection
from obsta_app.forwarding.trees import ForwardingEntry, InstalledTree
from obsta_app.planning.backup_nodes import BackupNodePaths
from obsta_app.planning.loads import LinkLoads
from obsta_app.switches.manager import Switches


class CompiledProtection(NamedTuple):
    """``state`` is the protection state once ``rules`` are installed. If they are empty, it gives the reason."""

    state: str
    rules: SwitchRules = []  # noqa: RUF012
    backup_node: int | None = None


def find_transit_switches(installed_tree: InstalledTree) -> dict[int, list[ForwardingEntry]]:
    """Return the child entries of each non-root switch of ``installed_tree`` that has children."""
    children_by_switch: dict[int, list[ForwardingEntry]] = {}
    for entry in installed_tree.entries.values():
        if entry.hop:
            children_by_switch.setdefault(entry.hop.src_port.switch, []).append(entry)
    return {switch: children for switch, children in children_by_switch.items() if installed_tree.entries[switch].hop}


class NodeProtectionCompiler:
    """Compiles protection rules. It reads the tables to share rules and find free ids, but never modifies them."""

    def __init__(self, switches: Switches, loads: LinkLoads, protection: LinkProtection) -> None:
        self._switches = switches
        self._loads = loads
        self._protection = protection
        self._paths: BackupNodePaths | None = None
        # Caches of shared rules: by link and bypass label, and by backup node and link.
        self._plr_rules: dict[tuple[DirectedLink, str], SwitchRules] = {}
        self._egress_paths: dict[tuple[int, DirectedLink], EgressPath | None] = {}

    def invalidate_paths(self) -> None:
        """Clear the cached backup nodes and paths after a topology change."""
        self._paths = None
        self._plr_rules = {}
        self._egress_paths = {}

    def compile_rules(
        self, stream_key: StreamKey, entry: ForwardingEntry, children: Sequence[ForwardingEntry]
    ) -> CompiledProtection:
        link = entry.hop
        assert link
        bypass = self._protection.bypasses.get(link)
        if bypass and bypass.update:
            return CompiledProtection("pending")
        if not (bypass and bypass.path and self._protection.has_working_bypass(link)):
            return CompiledProtection(self._protection.get_state(link))
        tables = self._switches.tables
        paths = self._paths = self._paths or BackupNodePaths(
            self._loads, self._protection.unsupported_switches, self._switches.offline
        )
        plr = bypass.path[-1].src_port.switch
        ingress_path = paths.get_ingress_path(link, plr)
        if ingress_path is None:
            return CompiledProtection("no_way_around")
        backup_node = ingress_path[0].dst_port.switch if ingress_path else plr
        branches = []
        for child in sorted(children, key=lambda child: child.hop or ()):
            assert child.hop
            if egress_path := self._get_egress_path(paths, backup_node, child.hop):
                branches.append((child.label, egress_path))
        if not branches:
            is_unsupported = any(
                child.hop and child.hop.dst_port.switch in self._protection.unsupported_switches for child in children
            )
            return CompiledProtection("switch_unable" if is_unsupported else "no_way_around")
        rules = list(self._get_plr_rules(link, bypass.path, bypass.label, ingress_path))
        if not rules:
            return CompiledProtection("no_room")
        for _, egress_path in branches:
            rules += egress_path.flows
        key = build_backup_entry_key(tables[backup_node].profile, stream_key, get_link_label(link), entry.label)
        rules.append((backup_node, build_backup_entry(key, branches)))
        return CompiledProtection(
            "protected" if len(branches) == len(children) else "partly_protected", rules, backup_node
        )

    def _get_egress_path(self, paths: BackupNodePaths, backup_node: int, link: DirectedLink) -> EgressPath | None:
        if (backup_node, link) not in self._egress_paths:
            path = paths.find_egress_path(backup_node, link)
            self._egress_paths[backup_node, link] = (
                None if path is None else build_egress_path(self._switches.tables, path, link)
            )
        return self._egress_paths[backup_node, link]

    def _get_plr_rules(
        self, link: DirectedLink, bypass: Sequence[DirectedLink], label: str, ingress_path: Sequence[DirectedLink]
    ) -> SwitchRules:
        """Return the PLR rules of ``link``. Unreferenced rules are rebuilt, since their group id may be reused."""
        tables = self._switches.tables
        rules = self._plr_rules.get((link, label))
        if not rules or any(tables[switch].desired.get(rule.key) != rule for switch, rule in rules):
            rules = self._plr_rules[link, label] = build_plr_rules(tables, link, bypass, label, ingress_path)
        return rules
