"""Applies a tree change in stages, rolls it back on failure, and drains the replaced rules."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import NamedTuple

from obsta_app.discovery.fabric import Fabric
from obsta_app.forwarding.cache import CacheTimeouts
from obsta_app.forwarding.trees import RuleRef, RuleWrite, TreeChange
from obsta_app.runtime.component import Component, Context
from obsta_app.switches.rules import Rule
from obsta_app.switches.table import Table


class StagedUpdate:
    """One ``change`` in progress. ``on_ready`` is called when ``advance_stage`` can make progress again."""

    def __init__(
        self, change: TreeChange, tables: Mapping[int, Table], on_ready: Callable[[], None], now: float, cause: str = ""
    ) -> None:
        self.change = change
        self.start_time = now
        self.cause = cause or ("reroute" if change.reroutes or change.changes_version else "membership")
        self.message_count = 0
        # By switch: a rule that it rejected, and the error.
        self.rule_errors: dict[int, tuple[Rule, str]] = {}
        # Switches that disconnected during the update, so that their rules are unknown.
        self.lost_switches: set[int] = set()
        self._tables = tables
        self._on_ready = on_ready
        self._stages = change.stages[::-1]
        # For each applied stage, the writes that revert its modifications. None once the rollback has started.
        self._rollback_stages: list[list[RuleWrite]] | None = []
        self._added: list[RuleWrite] = []
        self._pending_barriers = 0

    @property
    def failed(self) -> bool:
        return bool(self.rule_errors or self.lost_switches)

    @property
    def has_started(self) -> bool:
        """Whether any rule has been added to a table."""
        return bool(self._added)

    @property
    def has_stages(self) -> bool:
        return bool(self._stages)

    def advance_stage(self) -> bool:
        """Start the next stage if the previous one is confirmed. Return True once the update has finished."""
        while not self._pending_barriers:
            if self._stages and not self.failed:
                self.lost_switches = {
                    switch for switch in self.change.required_switches if not self._tables[switch].online
                }
            if self._rollback_stages is not None and self.failed:
                self._stages = self._rollback_stages
                self._rollback_stages = None
            if not self._stages:
                return True
            self._apply_stage(self._stages.pop())
        return False

    def release_old_rules(self) -> list[RuleRef]:
        """Release the obsolete rules that would still match datagrams. Return the others, which must drain."""
        to_delete = self.change.rules_to_delete
        to_drain = self.change.rules_to_drain
        if self.failed:
            to_delete = [RuleRef(write.switch, write.rule.key) for write in self._added if write.is_live]
            to_drain = [RuleRef(write.switch, write.rule.key) for write in self._added if not write.is_live]
        for switch, key in (*to_delete, *to_drain):
            self.message_count += not self._tables[switch].is_shared(key)
        for switch, key in to_delete:
            self._tables[switch].release_rule(key, self.cause)
        return to_drain

    def _apply_stage(self, stage: list[RuleWrite]) -> None:
        rules: dict[int, list[Rule]] = {}
        rollback = []
        for write in stage:
            switch, rule, is_modification, is_live, is_first = write
            table = self._tables[switch]
            if is_modification:
                rollback.append(RuleWrite(switch, table.desired[rule.key], is_modification, is_live))
                table.modify_rule(rule, self.cause)
            else:
                self._added.append(write)
                table.acquire_rule(rule, self.cause)
            if is_first:
                table.send_first(rule.key)
            rules.setdefault(switch, []).append(rule)
            self.message_count += table.installed.get(rule.key) != rule
        if self._rollback_stages is not None:
            self._rollback_stages.append(rollback)
        for switch, changed in rules.items():
            table = self._tables[switch]
            if table.online and table.request_confirmation(partial(self._on_barrier_reply, switch, changed)):
                self._pending_barriers += 1

    def _on_barrier_reply(self, switch: int, rules: list[Rule], has_reply: bool) -> None:
        rejected = self._tables[switch].rejected
        if not has_reply:
            self.lost_switches.add(switch)
        elif rejected and (rule := next((rule for rule in rules if rule.key in rejected), None)):
            self.rule_errors[switch] = rule, rejected[rule.key]
        self._pending_barriers -= 1
        if not self._pending_barriers:
            self._on_ready()


class _RetiredBatch(NamedTuple):
    """Rules that drain until the time ``until``."""

    until: float
    rules: list[RuleRef]
    cause: str
    awaited_switches: frozenset[int]


class RetiredRules(Component):
    """Keeps replaced rules installed until the datagrams in flight have drained."""

    RULES_PER_POLL = 500

    def __init__(self, context: Context, fabric: Fabric, cache_timeouts: CacheTimeouts) -> None:
        super().__init__(context)
        self._tables = context.switches.tables
        self._fabric = fabric
        self._cache_timeouts = cache_timeouts
        self._queue: deque[_RetiredBatch] = deque()

    def get_deadline(self) -> float:
        return self._queue[0].until if self._queue else math.inf

    def retire_rules(self, rules: list[RuleRef], cause: str, now: float, awaited_switches: Iterable[int] = ()) -> None:
        """Release ``rules`` after the drain delay, once none of ``awaited_switches`` may still use them."""
        if rules:
            self._queue.append(
                _RetiredBatch(now + self._cache_timeouts.drain_delay, rules, cause, frozenset(awaited_switches))
            )

    def run_batch(self, now: float) -> None:
        remaining = self.RULES_PER_POLL
        while self.get_deadline() <= now and remaining > 0:
            retired = self._queue.popleft()
            remaining -= len(retired.rules)
            if retired.awaited_switches:
                self.retire_rules(
                    retired.rules, retired.cause, now, filter(self._may_forward_offline, retired.awaited_switches)
                )
                continue
            for switch, key in retired.rules:
                self._tables[switch].release_rule(key, retired.cause)

    def _may_forward_offline(self, dpid: int) -> bool:
        return dpid in self.context.switches.offline and not self._fabric.has_failed(dpid)
