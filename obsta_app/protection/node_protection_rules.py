"""Stores the node protection rules, within the table space that the streams' own rules leave free."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field

from obsta_app.forwarding.backup_node import SwitchRules
from obsta_app.forwarding.trees import RuleRef
from obsta_app.forwarding.update import RetiredRules
from obsta_app.scheduling.priority_set import PrioritySet
from obsta_app.scheduling.timers import Timers
from obsta_app.streams.stream import Stream
from obsta_app.switches.rules import Flow
from obsta_app.switches.table import Table

UPDATE_CAUSE = "failover"
# Table space that protection leaves free, so that a join seldom has to wait for an eviction.
RESERVE_FRACTION = 0.1
MIN_RESERVE_FLOWS = 2
# Lifetime of a flow limit learned from a rejected rule.
FLOW_LIMIT_TTL_SECONDS = 60.0


@dataclass(eq=False)
class NodeProtectionRules:
    """The rule set that protects ``stream`` if ``switch`` fails. ``is_complete`` if it serves all branches."""

    stream: Stream
    switch: int
    backup_node: int
    is_complete: bool
    priority: int
    rules: list[RuleRef] = field(default_factory=list)


class NodeProtectionStore:
    """Indexes the rule sets. Those for which ``may_be_in_use`` is true are never evicted, to avoid an outage."""

    def __init__(
        self, tables: Mapping[int, Table], retired_rules: RetiredRules, may_be_in_use: Callable[[Stream], bool]
    ) -> None:
        self._tables = tables
        self._retired_rules = retired_rules
        self._may_be_in_use = may_be_in_use
        self.by_stream: dict[Stream, dict[int, NodeProtectionRules]] = {}
        # By protected switch.
        self.by_switch: dict[int, dict[Stream, NodeProtectionRules]] = defaultdict(dict)
        self.protected: PrioritySet[Stream] = PrioritySet()
        # The streams that lack a rule set because a table is full.
        self.without_table_space: dict[Stream, None] = {}
        # By switch that has rejected a rule: the learned maximum number of flows.
        self._flow_limits: dict[int, int] = {}
        self._flow_limit_timers: Timers[int] = Timers()
        # By switch: the rule sets that have a rule in its table.
        self._rule_sets_by_table: dict[int, PrioritySet[NodeProtectionRules]] = defaultdict(PrioritySet)

    def __iter__(self) -> Iterator[NodeProtectionRules]:
        return (rule_set for rule_sets in self.by_stream.values() for rule_set in rule_sets.values())

    def install_rule_set(self, rule_set: NodeProtectionRules, rules: SwitchRules, now: float) -> None:
        """Install ``rules`` as ``rule_set``, replacing the stream's previous rule set for the same switch."""
        replaced = self.by_switch[rule_set.switch].get(rule_set.stream)
        if replaced and self._is_unchanged(replaced, rule_set, rules):
            return
        for switch, rule in rules:
            self._tables[switch].acquire_rule(rule, UPDATE_CAUSE)
            self._rule_sets_by_table[switch].add(rule_set, rule_set.priority)
            rule_set.rules.append(RuleRef(switch, rule.key))
        if replaced:
            reused = set(rule_set.rules)
            self._remove_from_table_index(replaced)
            self._release_rules([rule for rule in replaced.rules if rule in reused])
            self._retired_rules.retire_rules([rule for rule in replaced.rules if rule not in reused], UPDATE_CAUSE, now)
        self.by_stream.setdefault(rule_set.stream, {})[rule_set.switch] = rule_set
        self.by_switch[rule_set.switch][rule_set.stream] = rule_set
        self.protected.add(rule_set.stream, rule_set.priority)

    def _is_unchanged(self, existing: NodeProtectionRules, rule_set: NodeProtectionRules, rules: SwitchRules) -> bool:
        """Return whether ``existing`` equals ``rule_set`` and exactly these ``rules`` are installed."""
        rule_refs = [(switch, rule.key) for switch, rule in rules]
        if (existing.priority, existing.is_complete, existing.rules) != (
            rule_set.priority,
            rule_set.is_complete,
            rule_refs,
        ):
            return False
        tables = self._tables
        return all(
            tables[switch].desired[rule.key] == rule == tables[switch].installed.get(rule.key) for switch, rule in rules
        )

    def retire_rule_set(self, rule_set: NodeProtectionRules, now: float) -> None:
        """Remove ``rule_set``, and release its rules after the drain delay."""
        self._remove_from_table_index(rule_set)
        self._remove_from_stream_index(rule_set)
        self._retired_rules.retire_rules(rule_set.rules, UPDATE_CAUSE, now)

    def delete_rule_set(self, rule_set: NodeProtectionRules) -> None:
        """Remove ``rule_set``, and release its rules immediately."""
        self._remove_from_table_index(rule_set)
        self._remove_from_stream_index(rule_set)
        self._release_rules(rule_set.rules)

    def get_rule_sets(self, stream: Stream) -> list[NodeProtectionRules]:
        return list(self.by_stream.get(stream, {}).values())

    # Table space

    def ensure_table_space(self, rules: SwitchRules, priority: int) -> bool:
        """Evict rule sets below ``priority`` as needed, and return whether ``rules`` fit in the tables."""
        limited = {switch for switch, _ in rules if self._get_max_flows(switch) < math.inf}
        if not limited:
            return True
        for switch in limited:
            self._evict_rule_sets(switch, self._count_missing_flows(rules)[switch], priority)
        # An evicted rule set may have held the last reference to a flow that ``rules`` share.
        missing = self._count_missing_flows(rules)
        return all(
            self._tables[switch].desired_flow_count + missing[switch] <= self._get_max_flows(switch)
            for switch in limited
        )

    def enforce_reserves(self) -> list[int]:
        """Evict rule sets from the tables that exceed their limit, and return those switches."""
        return [switch for switch in list(self._rule_sets_by_table) if self._evict_rule_sets(switch, 0, math.inf)]

    def lower_flow_limit(self, switch: int, max_flows: int, now: float) -> None:
        """Limit the table of ``switch`` to ``max_flows`` for ``FLOW_LIMIT_TTL_SECONDS``."""
        self._flow_limits[switch] = min(max_flows, self._flow_limits.get(switch, max_flows))
        self._flow_limit_timers.set_deadline(switch, now + FLOW_LIMIT_TTL_SECONDS)

    def clear_flow_limit(self, switch: int) -> None:
        self._flow_limits.pop(switch, None)

    def expire_flow_limits(self, now: float) -> None:
        for switch in self._flow_limit_timers.pop_expired(now):
            self.clear_flow_limit(switch)

    def _count_missing_flows(self, rules: SwitchRules) -> Counter[int]:
        flows = (item for item in rules if type(item[1]) is Flow)
        return Counter(switch for switch, flow in flows if flow.key not in self._tables[switch].desired)

    def _get_max_flows(self, switch: int) -> float:
        """Return the maximum total number of flows in ``switch`` while it holds protection rules."""
        limit = min(self._tables[switch].profile.max_flows or math.inf, self._flow_limits.get(switch, math.inf))
        return limit if limit == math.inf else limit - max(MIN_RESERVE_FLOWS, int(RESERVE_FRACTION * limit))

    def _evict_rule_sets(self, switch: int, extra_flows: int, priority: float) -> bool:
        """Evict rule sets below ``priority``, lowest first, until ``extra_flows`` fit. Return True if any was."""
        table = self._tables[switch]
        max_flows = self._get_max_flows(switch) - extra_flows
        rule_sets = self._rule_sets_by_table.get(switch)
        if table.desired_flow_count <= max_flows or not (rule_sets and rule_sets.has_priority_below(priority)):
            return False
        initial_count = len(rule_sets)
        for rule_set in list(reversed(rule_sets)):
            if table.desired_flow_count <= max_flows or rule_set.priority >= priority:
                break
            if not self._may_be_in_use(rule_set.stream):
                self.delete_rule_set(rule_set)
                self.without_table_space[rule_set.stream] = None
        return len(rule_sets) < initial_count

    def _remove_from_table_index(self, rule_set: NodeProtectionRules) -> None:
        for switch in {rule.switch for rule in rule_set.rules}:
            self._rule_sets_by_table[switch].discard(rule_set)
            if not self._rule_sets_by_table[switch]:
                del self._rule_sets_by_table[switch]

    def _remove_from_stream_index(self, rule_set: NodeProtectionRules) -> None:
        stream = rule_set.stream
        del self.by_switch[rule_set.switch][stream]
        del self.by_stream[stream][rule_set.switch]
        if not self.by_stream[stream]:
            del self.by_stream[stream]
            self.protected.discard(stream)

    def _release_rules(self, rules: list[RuleRef]) -> None:
        for switch, key in rules:
            self._tables[switch].release_rule(key, UPDATE_CAUSE)
