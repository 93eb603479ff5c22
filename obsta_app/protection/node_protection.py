"""Selects the streams that are protected against a switch failure, and keeps their protection rules up to date.

The work runs in small batches, after joins and repairs. ``forwarding/backup_node.py`` describes the rules.
"""

import logging
import math
from collections.abc import Callable, Collection, Iterable, Set
from itertools import islice
from typing import NamedTuple

from obsta_app.addressing.addresses import DirectedLink
from obsta_app.config.changes import ConfigChange
from obsta_app.config.options import ReloadAction
from obsta_app.forwarding.trees import ForwardingEntry, RuleRef
from obsta_app.protection.node_protection_compiler import NodeProtectionCompiler, find_transit_switches
from obsta_app.protection.node_protection_rules import NodeProtectionRules, NodeProtectionStore
from obsta_app.runtime.component import RECONNECT_SECONDS, Component, Context
from obsta_app.scheduling.priority_set import PrioritySet
from obsta_app.streams.manager import StreamManager
from obsta_app.streams.scheduler import JobType
from obsta_app.streams.states import StreamState
from obsta_app.streams.stream import Stream
from obsta_app.switches.manager import Switch
from obsta_app.switches.rules import FAILOVER_IDS, Flow, FlowType, Group, Rule

log = logging.getLogger(__name__)

STATES = (
    "protected", "partly_protected", "pending", "no_way_around", "switch_unable", "rule_refused", "over_limit",
    "no_room", "off",
)  # fmt: skip
# Limits on one batch.
STREAMS_PER_BATCH = 20
MAX_BATCH_SECONDS = 0.002
# Delay after a join, so that its first datagrams are forwarded first.
JOIN_DELAY_SECONDS = 0.02
# The pause after a batch grows with its size, since a burst of updates would stall Open vSwitch's forwarding.
PAUSE_SECONDS_PER_STREAM = 0.001
MIN_PAUSE_SECONDS = 0.004
# The pause is BUSY_PAUSE_SECONDS while the tree update rate exceeds BUSY_UPDATES_PER_SECOND.
BUSY_UPDATES_PER_SECOND = 500
BUSY_PAUSE_SECONDS = 0.2
# Delay after a topology change, to wait for related changes and for the new bypasses.
DEBOUNCE_SECONDS = 1.0
# For this long after an eviction, a rejected rule may have reached the table before the deletions.
EVICTION_SECONDS = 0.5
PROMOTIONS_PER_TICK = 100
RETRIES_PER_SWEEP = 1000


class ProtectionStatus(NamedTuple):
    """A stream's protection against the failure of one switch. ``state`` is one of ``STATES``."""

    state: str
    backup_node: int | None = None


class NodeProtection(Component):
    """Protects at most ``config.node_protection`` streams, selected by priority."""

    def __init__(self, context: Context, streams: StreamManager, knows_all_switches: Callable[[], bool]) -> None:
        super().__init__(context)
        self._streams = streams
        self._knows_all_switches = knows_all_switches
        self._tables = context.switches.tables
        self.compiler = NodeProtectionCompiler(context.switches, streams.loads, streams.protection)
        self.rule_store = NodeProtectionStore(self._tables, streams.retired_rules, self._has_failed_link)
        self.over_limit: PrioritySet[Stream] = PrioritySet()
        self._dirty_streams: PrioritySet[Stream] = PrioritySet()
        # The streams whose protection rules may be in use, or whose trees are changing.
        self._postponed: dict[Stream, None] = {}
        self._inherited: list[RuleRef] = []
        self._next_batch_time = self._paused_until = -math.inf
        self._all_dirty = False
        # The time of the last batch, and the number of tree updates finished by then.
        self._last_batch = -math.inf, 0
        # By switch: when protection rules were last evicted to free table space.
        self._eviction_times: dict[int, float] = {}
        streams.protection.change_callbacks.append(self._on_bypass_changed)

    def get_statuses(self, stream: Stream, switches: Iterable[int]) -> dict[int, ProtectionStatus]:
        """Return the protection status of ``stream`` for each of ``switches`` that is a transit switch of its tree."""
        all_transit = find_transit_switches(stream.installed_tree)
        transit = {switch: all_transit[switch] for switch in switches if switch in all_transit}
        if not self.context.config.node_protection:
            return dict.fromkeys(transit, ProtectionStatus("off"))
        if stream in self.over_limit:
            return dict.fromkeys(transit, ProtectionStatus("over_limit"))
        return {switch: self._compute_status(stream, switch, children) for switch, children in transit.items()}

    def get_state(self, stream: Stream, switch: int) -> str:
        """Return one of ``STATES``: ``pending`` if ``switch`` is not a transit switch of the installed tree."""
        return self.get_statuses(stream, [switch]).get(switch, ProtectionStatus("pending")).state

    def _compute_status(self, stream: Stream, switch: int, children: list[ForwardingEntry]) -> ProtectionStatus:
        """Return the status for ``switch`` by comparing the compiled protection rules with the installed ones."""
        compiled = self.compiler.compile_rules(stream.key, stream.installed_tree.entries[switch], children)
        if all(self._tables[dpid].installed.get(rule.key) == rule for dpid, rule in compiled.rules):
            return ProtectionStatus(compiled.state, compiled.backup_node)
        return ProtectionStatus("no_room" if stream in self.rule_store.without_table_space else "pending")

    # Scheduling

    def schedule_update(self, stream: Stream, now: float) -> None:
        """Schedule an update of the protection rules of ``stream``, whose tree has changed."""
        if len(stream.installed_tree.entries) < 3:  # The tree has no transit switch.
            self._dequeue_stream(stream)
            for rule_set in self.rule_store.get_rule_sets(stream):
                self.rule_store.retire_rule_set(rule_set, now)
        elif stream in self._dirty_streams or self._may_protect(stream):
            if not self._dirty_streams:
                self._next_batch_time = max(self._next_batch_time, now + JOIN_DELAY_SECONDS)
            # At equal priority, streams with backup entries go first, so that they stay protected after a restart.
            self._dirty_streams.add(stream, 2 * stream.priority + self._streams.backup_entries.has_entries(stream.key))
        else:
            self._dequeue_stream(stream)
            self.over_limit.add(stream, stream.priority)

    def apply_config(self, change: ConfigChange, now: float) -> None:
        if change.requires_action(ReloadAction.NODE_PROTECTION | ReloadAction.STREAMS):
            # The task that applies the new stream priorities is queued before this one.
            self.context.tasks.schedule_for_each(self._streams.all.values(), self.schedule_update)

    def on_graph_changed(self, degraded_hops: Set[DirectedLink], now: float) -> None:
        self._invalidate_all(now)

    def on_switch_ready(self, switch: Switch, is_new: bool, now: float) -> None:
        self.rule_store.clear_flow_limit(switch.dpid)
        self._invalidate_all(now)
        if self._inherited and self._knows_all_switches():  # A standby need not wait for further switches.
            self._paused_until = now + DEBOUNCE_SECONDS

    def on_switch_lost(self, switch: Switch, now: float) -> None:
        self._invalidate_all(now)

    def _invalidate_all(self, now: float) -> None:
        self.compiler.invalidate_paths()
        if not self._all_dirty:
            self._all_dirty = True
            self._paused_until = max(self._paused_until, now + DEBOUNCE_SECONDS)

    def _on_bypass_changed(self, link: DirectedLink, now: float) -> None:
        if direction := self._streams.loads.directions.get(link):
            self._schedule_updates((demand.owner for demand in direction.demands), now)

    def _schedule_updates(self, streams: Iterable[Stream], now: float) -> None:
        for stream in list(streams):
            self.schedule_update(stream, now)

    def restore_state(self, switch: Switch, rules: Collection[Rule], now: float) -> None:
        """Keep the inherited backup node flows in ``rules`` until all switches have had time to connect."""
        for rule in rules:
            if isinstance(rule, Flow) and rule.flow_type == FlowType.BACKUP_NODE:
                switch.table.acquire_rule(rule, "repair")
                self._inherited.append(RuleRef(switch.dpid, rule.key))
                self._paused_until = now + RECONNECT_SECONDS

    def on_tick(self, now: float) -> None:
        self.rule_store.expire_flow_limits(now)
        self._enforce_reserves(now)
        self._enforce_stream_limit()
        if not self._dirty_streams:
            candidates = islice(self.over_limit, PROMOTIONS_PER_TICK)
            self._schedule_updates(filter(self._may_protect, candidates), now)
        if self._inherited and self._is_converged():
            self._streams.retired_rules.retire_rules(self._inherited, "repair", now)
            self._inherited = []

    def on_sweep(self, now: float) -> None:
        self._schedule_updates(self._postponed, now)
        self._schedule_updates(islice(self.rule_store.without_table_space, RETRIES_PER_SWEEP), now)
        self._streams.protection.remove_stale_backup_buckets()

    def _is_converged(self) -> bool:
        if self._dirty_streams or self._all_dirty or self.context.tasks:
            return False
        return not any(stream.state is StreamState.ADOPTING for stream in self._streams.all.values())

    # Batch processing

    def get_deadline(self) -> float:
        return max(self._next_batch_time, self._paused_until) if self._dirty_streams or self._all_dirty else math.inf

    def run_batch(self, now: float) -> None:
        if now < self.get_deadline():
            return
        if self._all_dirty:
            self._all_dirty = False
            self.context.tasks.schedule_for_each(self._streams.all.values(), self.schedule_update)
        last_time, last_update_count = self._last_batch
        self._last_batch = now, self._streams.update_count
        # The minimum interval keeps a single join from counting as a high rate.
        is_busy = self._streams.update_count - last_update_count > BUSY_UPDATES_PER_SECOND * max(
            JOIN_DELAY_SECONDS, now - last_time
        )
        stream_count = 0 if self._streams.scheduler.has_jobs(JobType.REPAIR) else self._protect_next_batch(now)
        pause = BUSY_PAUSE_SECONDS if is_busy else max(MIN_PAUSE_SECONDS, PAUSE_SECONDS_PER_STREAM * stream_count)
        self._next_batch_time = now + self.context.get_background_interval(pause)

    def _protect_next_batch(self, now: float) -> int:
        """Update the protection rules of the next batch of dirty streams, and return the number processed."""
        deadline = self.context.stopwatch() + MAX_BATCH_SECONDS
        stream_count = 0
        for stream in list(islice(self._dirty_streams, STREAMS_PER_BATCH)):
            self._dequeue_stream(stream)
            try:
                self._protect_stream(stream, now)
            except Exception:
                log.exception("%s: unexpected error; the stream may lack node protection", stream.key)
                self.context.metrics.exceptions.inc()
            stream_count += 1
            if self.context.stopwatch() > deadline:
                break
        return stream_count

    def _protect_stream(self, stream: Stream, now: float) -> None:
        if stream.update or stream.state is StreamState.ADOPTING or self._has_failed_link(stream):
            self._postponed[stream] = None
            return
        transit = find_transit_switches(stream.installed_tree)
        if transit and not self._may_protect(stream):
            self.over_limit.add(stream, stream.priority)
            return
        protected_switches = set()
        for switch, children in transit.items():
            compiled = self.compiler.compile_rules(stream.key, stream.installed_tree.entries[switch], children)
            if compiled.backup_node is not None and self.rule_store.ensure_table_space(compiled.rules, stream.priority):
                rule_set = NodeProtectionRules(
                    stream, switch, compiled.backup_node, compiled.state == "protected", stream.priority
                )
                self.rule_store.install_rule_set(rule_set, compiled.rules, now)
                protected_switches.add(switch)
            elif compiled.rules or compiled.state == "no_room":
                self.rule_store.without_table_space[stream] = None
            elif compiled.state == "pending":
                self._postponed[stream] = None
                protected_switches.add(switch)
        for rule_set in self.rule_store.get_rule_sets(stream):
            if rule_set.switch not in protected_switches:
                self.rule_store.retire_rule_set(rule_set, now)
        self._enforce_stream_limit()

    def _dequeue_stream(self, stream: Stream) -> None:
        """Remove ``stream`` from all queues."""
        self._dirty_streams.discard(stream)
        self.over_limit.discard(stream)
        self._postponed.pop(stream, None)
        self.rule_store.without_table_space.pop(stream, None)

    def _has_failed_link(self, stream: Stream) -> bool:
        working = self._streams.loads.directions
        return any(entry.hop and entry.hop not in working for entry in stream.installed_tree.entries.values())

    # Stream limit

    def _may_protect(self, stream: Stream) -> bool:
        protected = self.rule_store.protected
        is_below_limit = len(protected) < self.context.config.node_protection
        return is_below_limit or stream in protected or protected.has_priority_below(stream.priority)

    def _enforce_stream_limit(self) -> None:
        excess = len(self.rule_store.protected) - self.context.config.node_protection
        if excess <= 0:
            return
        evictable = (stream for stream in reversed(self.rule_store.protected) if not self._has_failed_link(stream))
        for stream in list(islice(evictable, excess)):
            for rule_set in self.rule_store.get_rule_sets(stream):
                self.rule_store.delete_rule_set(rule_set)
            self.over_limit.add(stream, stream.priority)

    # Table limits

    def on_rule_rejected(self, switch: Switch, rule: Rule, now: float) -> None:
        """Lower the flow limit of ``switch``: to its size on a table-full error, or else to 0 for a protection rule."""
        is_protection_rule = rule.flow_type == FlowType.BACKUP_NODE if isinstance(rule, Flow) else _is_plr_group(rule)
        if isinstance(rule, Flow) and "FULL" in (switch.last_error or ""):
            self.rule_store.lower_flow_limit(switch.dpid, switch.table.installed_counts[Flow], now)
        elif is_protection_rule:
            self.rule_store.lower_flow_limit(switch.dpid, 0, now)

    def free_table_space(self, switch: int, now: float) -> bool:
        """Evict protection rules from full tables. Return whether ``switch`` had an eviction recently."""
        self._enforce_reserves(now)
        return now < self._eviction_times.get(switch, -math.inf) + EVICTION_SECONDS

    def _enforce_reserves(self, now: float) -> None:
        for switch in self.rule_store.enforce_reserves():
            self._eviction_times[switch] = now
            if self._tables[switch].rejected:
                # Rejected rules of the remaining rule sets may fit now.
                self._schedule_updates(self.rule_store.by_stream, now)


def _is_plr_group(rule: Rule) -> bool:
    """Return whether ``rule`` is a PLR's group, or a port's group with a bucket for the backup node."""
    return isinstance(rule, Group) and len(rule.watch_ports) > (2 if rule.key.id in FAILOVER_IDS else 0)
