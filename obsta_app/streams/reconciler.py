"""Runs the scheduler's jobs: starts a stream's update, advances its stages, and commits the result.

Joins, leaves and failures are handled immediately. Members are rerouted for cost only at the end of a slot, and only in
trees that have changed.
"""

import logging
import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Protocol

from obsta_app.forwarding.trees import TreeChange
from obsta_app.forwarding.update import StagedUpdate
from obsta_app.planning.loads import LinkDirection
from obsta_app.reporting.formatting import Dpid, MessageTemplate
from obsta_app.runtime.component import Component, Context
from obsta_app.streams.manager import StreamManager
from obsta_app.streams.scheduler import JobType
from obsta_app.streams.states import StreamEvent, StreamState
from obsta_app.streams.stream import RetryState, Stream
from obsta_app.streams.wait_queue import WaitReason
from obsta_app.switches.rules import Key

log = logging.getLogger(__name__)

# Interval between scans for rules that a switch has lost and rejects on reinstallation.
MISSING_RULE_SCAN_SECONDS = 1.0
# Retry delay after a table-full error, if node protection is freeing space in that table.
TABLE_FULL_RETRY_SECONDS = 0.02


class ProtectionHooks(Protocol):
    """The reconciler's interface to node protection, whose rules have lower priority than the trees' rules."""

    def schedule_update(self, stream: Stream, now: float) -> None: ...

    def free_table_space(self, switch: int, now: float) -> bool: ...


class StreamReconciler(Component):
    """Brings each stream's installed tree into agreement with its desired tree."""

    def __init__(self, context: Context, streams: StreamManager, node_protection: ProtectionHooks) -> None:
        super().__init__(context)
        self._switches = context.switches
        self._streams = streams
        self._node_protection = node_protection
        self._scheduler = streams.scheduler
        self._planner = streams.planner
        self._routing = streams.routing
        self._wait_queue = streams.wait_queue
        # By switch and rule key: the error for each rule that was rejected as of the last scan.
        self._rejected_rules: Mapping[int, Mapping[Key, str]] = {}
        self._next_scan_time = 0.0
        self._job_handlers = {
            JobType.REPAIR: self._reconcile_stream,
            JobType.RETRY: self._retry_stream,
            JobType.ADVANCE: self._advance_update,
            JobType.REFRESH: self._reconcile_stream,
            JobType.SLOT: self._run_slot,
            JobType.REVIEW: self._review_stream,
        }
        self._wait_queue.set_resume_callback(
            WaitReason.RETRY, lambda stream, *_: self._scheduler.enqueue_job(JobType.RETRY, stream), is_timed=True
        )

    def get_deadline(self) -> float:
        return -math.inf if self._planner.next_overload else self._scheduler.next_deadline

    def on_tick(self, now: float) -> None:
        if now < self._next_scan_time:
            return
        self._next_scan_time = now + MISSING_RULE_SCAN_SECONDS
        self._rejected_rules = {dpid: table.rejected for dpid, table in self._switches.tables.items() if table.rejected}
        if self._rejected_rules:
            self._scheduler.enqueue_jobs(JobType.REVIEW, self._streams.all.values())

    def run_batch(self, now: float) -> None:
        self._streams.labels.release_expired_labels(now)
        for job, stream in self._scheduler.pop_batch(now):
            self.run_isolated_job(self._job_handlers[job], stream, now)
        if (direction := self._planner.next_overload) and not self._scheduler.has_jobs(JobType.REPAIR):
            self._resolve_overload(direction, now)
        for demand, cause in self._planner.pop_moved().items():
            if cause:
                demand.owner.statistics.reroute_reason = MessageTemplate(cause)
            self._routing.block_rejected_members(demand.owner, now)
            self._streams.mark_dirty(demand.owner)
        if not self._scheduler.has_jobs(JobType.REVIEW):
            self._planner.finish_reviews()

    def run_isolated_job(self, job: Callable[[Stream, float], None], stream: Stream, now: float) -> None:
        """Run ``job`` so that an exception affects only ``stream``. All per-stream jobs must use this method."""
        try:
            job(stream, now)
        except Exception:
            log.exception("%s: unexpected error; keeping the stream's rules and retrying", stream.key)
            self.context.metrics.exceptions.inc()
            self._routing.discard_tree(stream)
            if stream.state is StreamState.ADOPTING:
                self._streams.apply_event(stream, StreamEvent.ADOPTED)
            if stream.state is StreamState.DIRTY:
                self._streams.apply_event(stream, StreamEvent.UNCHANGED)
            self._schedule_retry(stream, {}, now)

    # Jobs

    def _reconcile_stream(self, stream: Stream, now: float) -> None:
        """Start an update if ``stream`` is dirty and needs one, or remove the stream if it has ended."""
        if stream.state is not StreamState.DIRTY:
            return
        reroute_reason = stream.statistics.reroute_reason
        stream.statistics.reroute_reason = None
        change = self._routing.compute_next_change(stream, now)
        if change:
            on_confirmed = partial(self._scheduler.enqueue_job, JobType.ADVANCE, stream)
            stream.update = StagedUpdate(change, self._switches.tables, on_confirmed, now)
            if change.reroutes or (reroute_reason and change.is_full_update):
                parameters = {"channel": stream.key, "cause": reroute_reason or "a better tree was found"}
                self.context.events.record_event(now, "reroute", "{channel} is rerouted", "{cause}", parameters)
            self._streams.apply_event(stream, StreamEvent.STARTED)
            self._advance_update(stream, now)
        elif stream.sender is None:
            self._streams.remove_stream(stream)
        else:
            self._streams.apply_event(stream, StreamEvent.UNCHANGED)

    def _advance_update(self, stream: Stream, now: float) -> None:
        update = stream.update
        if update is None or not update.advance_stage():
            return
        stream.update = None
        self._streams.update_count += 1
        self._streams.apply_event(stream, StreamEvent.FINISHED)
        draining_rules = update.release_old_rules()
        self._streams.stale_flows.add_draining_rules(stream.key, update.change, draining_rules)
        self._streams.retired_rules.retire_rules(draining_rules, update.cause, now, update.lost_switches)
        if update.message_count:
            stream.statistics.add_update(update, now)
            self.context.metrics.update_seconds[update.cause].observe(now - update.start_time)
        if update.failed:
            self._recover_from_rollback(stream, update, now)
        else:
            self._commit_change(stream, update.change, now)
        self._node_protection.schedule_update(stream, now)
        if stream.sender is None:
            self._streams.mark_dirty(stream)

    def _run_slot(self, stream: Stream, now: float) -> None:
        """Run the slot of ``stream`` now if it is steady, or else in its next reconciliation."""
        self._scheduler.slots.granted.add(stream)
        was_steady = stream.state is StreamState.STEADY
        stream.apply_event(StreamEvent.CHANGED)
        if was_steady:
            self._reconcile_stream(stream, now)

    def _retry_stream(self, stream: Stream, now: float) -> None:
        stream.rule_errors.clear()
        self._streams.retry_stream(stream)

    def _review_stream(self, stream: Stream, now: float) -> None:
        """Check ``stream`` for missing rules, retry its rejected members, and estimate the gain of a slot."""
        if (
            self._rejected_rules
            and stream.state is StreamState.STEADY
            and (missing_rules := self._find_missing_rules(stream))
        ):
            stream.installed_tree.missing_rule_switches = stream.installed_tree.missing_rule_switches.union(
                missing_rules
            )
            self._schedule_retry(stream, missing_rules, now)
            self._streams.mark_dirty(stream)
        demand = stream.demand
        if demand is None:
            return
        if demand.rejected:
            stream.outgoing_ports.mark_changed(demand.rejected)
            self._streams.mark_dirty(stream)
        if (
            self._planner.needs_reviews
            and (gain := self._planner.review_tree(demand, self._switches.offline)) is not None
        ):
            self._scheduler.slots.request_slot(stream, gain)

    def _find_missing_rules(self, stream: Stream) -> dict[int, str]:
        """Return the error for each switch that has lost a rule of ``stream`` and rejects its reinstallation."""
        entries = stream.installed_tree.entries
        return {
            switch: self._rejected_rules[switch][rule.key]
            for switch in self._rejected_rules.keys() & entries.keys()
            for rule in entries[switch].rules
            if rule.key in self._rejected_rules[switch]
        }

    def _resolve_overload(self, direction: LinkDirection, now: float) -> None:
        """Move streams off the overloaded ``direction``. An exception is attributed to its newest stream."""
        if direction.demands:
            latest = next(reversed(direction.demands)).owner
            self.run_isolated_job(lambda *_: self._planner.resolve_overload(self._switches.offline), latest, now)
        else:
            self._planner.resolve_overload()

    # Update results

    def _commit_change(self, stream: Stream, change: TreeChange, now: float) -> None:
        """Apply the confirmed ``change`` to the installed tree of ``stream``."""
        installed_tree = stream.installed_tree
        for switch, entry in change.entries.items():
            hosts = entry.host_ports if entry else None
            previous = installed_tree.entries.get(switch)
            if entry and (
                previous is None or previous.hop != entry.hop or switch in installed_tree.missing_rule_switches
            ):
                stream.statistics.record_new_entry(switch, now)
            if switch in stream.outgoing_ports.ports:
                for seconds in stream.outgoing_ports.record_served_ports(switch, hosts or (), now):
                    self.context.metrics.join_seconds.observe(seconds)
            if hosts == () and installed_tree.get_host_ports(switch):
                self._wait_queue.block_stream(
                    stream, WaitReason.DRAIN, now, switch, until=now + self._streams.cache_timeouts.drain_delay
                )
        installed_tree.apply_change(change)
        if installed_tree.needs_compaction and not (change.is_full_update and installed_tree.labelled):
            self._scheduler.slots.request_slot(stream)

    def _recover_from_rollback(self, stream: Stream, update: StagedUpdate, now: float) -> None:
        """Revert ``stream`` to its installed tree after ``update`` was rolled back.

        The next reconciliation avoids the switches that rejected a rule. If they reject again, it waits for the retry.
        """
        if update.has_started:
            stream.installed_tree.missing_rule_switches |= update.change.disabled_switches
        self._routing.revert_to_installed_tree(stream)
        if stream.sender:
            # The partial change may have lost datagrams anywhere in the tree. Do not count that as link loss.
            stream.statistics.record_new_entry(stream.sender.switch, now)
        if stream.demand:
            stream.demand.set_pinned()
        tag_rejecting_switches = self._streams.version_tags.record_rule_errors(update.rule_errors, now)
        rule_errors = {
            switch: reason for switch, (_, reason) in update.rule_errors.items() if switch not in tag_rejecting_switches
        }
        if rule_errors and all(self._node_protection.free_table_space(switch, now) for switch in rule_errors):
            self._wait_queue.block_stream(stream, WaitReason.RETRY, now, until=now + TABLE_FULL_RETRY_SECONDS)
            return
        if tag_rejecting_switches:
            self._streams.retry_stream(stream)
        elif stream.rule_errors.keys().isdisjoint(rule_errors):
            self._streams.mark_dirty(stream)
        if rule_errors:
            self._schedule_retry(stream, rule_errors, now)
        self._wait_queue.block_stream(stream, WaitReason.NETWORK, now)

    def _schedule_retry(self, stream: Stream, rule_errors: Mapping[int, str], now: float) -> None:
        """Make ``stream`` avoid the switches in ``rule_errors``, and retry after the back-off delay."""
        retry_state = stream.retry_state = stream.retry_state or RetryState()
        retry_state.rule_errors.update(rule_errors)
        # Several errors in one attempt increase the delay only once.
        if retry_state.hold_down.has_expired(now):
            retry_state.hold_down.start(now)
        self._wait_queue.block_stream(stream, WaitReason.RETRY, now, until=retry_state.hold_down.until)
        for switch in rule_errors:
            stream.statistics.reroute_reason = MessageTemplate(
                "switch {switch} rejected a rule", {"switch": Dpid(switch)}
            )
