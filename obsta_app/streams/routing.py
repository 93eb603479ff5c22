"""Computes the rule change for one reconciliation of one stream.

A switch is *unmodifiable* while it is offline, or for a stream whose rule it has rejected. Members then keep their
paths, leaves are applied, and each join is routed around the unmodifiable switches or else waits.

With ``joins = slot`` a switch enters or leaves a tree only at the end of a slot. A switch that a failure has
disconnected from its tree is not a join, and is reattached immediately.
"""

import logging
import math
from collections.abc import Set
from functools import lru_cache

from obsta_app.forwarding.compiler import TreeCompiler
from obsta_app.forwarding.trees import DesiredTree, FlowOptions, TreeChange
from obsta_app.planning.demand import UNCONSTRAINED, Constraint, Demand
from obsta_app.planning.planner import Planner
from obsta_app.runtime.component import Context
from obsta_app.streams.failover import FailoverAnalyzer
from obsta_app.streams.slots import SlotScheduler
from obsta_app.streams.stream import Stream
from obsta_app.streams.wait_queue import WaitQueue, WaitReason

log = logging.getLogger(__name__)

# The gain assigned to a tree with pending joins, so that its slot precedes pure cost optimizations.
_PENDING_JOIN_GAIN = 1e18
_intern_flow_options = lru_cache(1 << 8)(FlowOptions)


class StreamRouter:
    """Updates each stream's tree through ``planner``, and compiles the result into a rule change."""

    def __init__(
        self,
        context: Context,
        planner: Planner,
        compiler: TreeCompiler,
        failover: FailoverAnalyzer,
        slots: SlotScheduler,
        wait_queue: WaitQueue,
    ) -> None:
        self._context = context
        self._switches = context.switches
        self._planner = planner
        self._compiler = compiler
        self._failover = failover
        self._slots = slots
        self._wait_queue = wait_queue
        # Other components append their constraints. A tree uses the first that applies to its stream.
        self.constraints: list[Constraint] = []
        self.labelled = context.config.forwarding == "branch"
        # Whether members are attached only in slots. ``StreamManager.apply_config`` sets this.
        self.joins_by_slot = False

    def sync_forwarding_mode(self) -> bool:
        """Enable labels if ``forwarding = branch`` and all switches support them. Return whether the mode changed."""
        capable = all(switch.table.profile.labels for switch in self._switches.all.values())
        labelled = capable and self._context.config.forwarding == "branch"
        if labelled == self.labelled:
            return False
        self.labelled = labelled
        log.info("forwarding is now %s", "by branch" if labelled else "hop by hop")
        return True

    def compute_next_change(self, stream: Stream, now: float) -> TreeChange | None:
        """Update the tree of ``stream``. Return the rule change, or None if none is needed or possible."""
        installed_tree = stream.installed_tree
        if stream.sender is None or (
            installed_tree.sender and installed_tree.sender.switch in installed_tree.missing_rule_switches
        ):
            self.discard_tree(stream)
            change = self._compiler.withdraw_tree(installed_tree) if installed_tree.entries else None
        else:
            if (
                stream.demand is None
                or stream.demand.router.source != stream.sender.switch
                or installed_tree.missing_rule_switches
            ):
                self.revert_to_installed_tree(stream)
            assert stream.demand
            change = self._compute_best_change(stream, stream.demand, now)
        self.block_rejected_members(stream, now)
        return change

    def defer_join(self, stream: Stream, switch: int, now: float) -> None:
        """With ``joins = slot``, defer the first join on ``switch`` until the end of the slot."""
        entry = stream.installed_tree.entries.get(switch)
        if self.joins_by_slot and (entry is None or entry.host_ports is None):
            self._wait_queue.block_stream(stream, WaitReason.SLOT, now, switch)
            self._slots.request_slot(stream, _PENDING_JOIN_GAIN)

    def release_deferred_joins(self, stream: Stream) -> None:
        """Unblock the deferred joins of ``stream``. Outside a slot, they are attached by the shortest path."""
        for wait in self._wait_queue.get_waits(stream):
            if wait.reason is WaitReason.SLOT:
                self._wait_queue.cancel_wait(stream, WaitReason.SLOT, wait.location)
                stream.outgoing_ports.mark_changed((wait.location,))

    def block_rejected_members(self, stream: Stream, now: float) -> None:
        """Block ``stream`` on link capacity at exactly the switches that the planner has rejected."""
        rejected = stream.demand.rejected if stream.demand else {}
        for wait in self._wait_queue.get_waits(stream):
            if wait.reason is WaitReason.LINK_ROOM and wait.location not in rejected:
                self._wait_queue.cancel_wait(stream, WaitReason.LINK_ROOM, wait.location)
        for switch in rejected:
            self._wait_queue.block_stream(stream, WaitReason.LINK_ROOM, now, switch)

    def get_unmodifiable_switches(self, stream: Stream) -> Set[int]:
        """Return the switches that are offline or have rejected a rule of ``stream``."""
        return (
            self._switches.offline | stream.retry_state.rule_errors.keys()
            if stream.retry_state
            else self._switches.offline
        )

    def get_flow_options(self, stream: Stream) -> FlowOptions:
        """Return the inputs to the rules of ``stream`` other than its tree."""
        assert stream.sender
        config = self._context.config
        rate_limit = stream.rate if stream.is_declared and config.police_rates else None
        # A switch that updates its counters rarely would otherwise expire the flow of an active sender.
        min_idle_timeout = math.ceil(2.25 * self._switches.tables[stream.sender.switch].profile.counter_interval)
        idle_timeout = 0 if stream.is_static else max(config.sender_timeout, min_idle_timeout)
        return _intern_flow_options(idle_timeout, rate_limit, stream.config_revision, stream.alias)

    def build_desired_tree(self, stream: Stream, labelled: bool, unmodifiable: Set[int] = frozenset()) -> DesiredTree:
        """Return the planned tree of ``stream`` at port level. Switches in ``unmodifiable`` gain no member ports."""
        assert stream.sender and stream.demand
        serves = stream.demand.router.has_member
        requested = stream.outgoing_ports.ports
        installed_tree = stream.installed_tree

        def get_host_ports(switch: int) -> tuple[int, ...] | None:
            if not serves(switch):
                return None
            ports = requested.get(switch, ())
            return (
                tuple(port for port in ports if port in installed_tree.get_host_ports(switch))
                if switch in unmodifiable
                else ports
            )

        return DesiredTree(stream.sender, stream.demand.hops, get_host_ports, labelled, self.get_flow_options(stream))

    def revert_to_installed_tree(self, stream: Stream) -> None:
        """Reset the planner's tree for ``stream`` to the installed tree."""
        if stream.sender is None:
            return
        installed_tree = stream.installed_tree
        root = stream.sender.switch
        if stream.demand is None or stream.demand.router.source != root:
            self.discard_tree(stream)
            constraint = next((item for item in self.constraints if item.applies_to_stream(stream)), UNCONSTRAINED)
            stream.demand = self._planner.open_demand(root, stream, stream.rate, stream.priority, constraint)
            stream.demand.is_declared = stream.is_declared
            stream.demand.is_estimated = stream.is_estimated
        if installed_tree.sender and installed_tree.sender.switch == root:
            hops = {
                switch: hop
                for switch, hop in installed_tree.hops.items()
                if switch not in installed_tree.missing_rule_switches
            }
            self._planner.adopt_tree(stream.demand, hops, installed_tree.member_switches)
        else:
            self._planner.adopt_tree(stream.demand, {}, ())
        stream.outgoing_ports.mark_all_changed(installed_tree.member_switches)

    def discard_tree(self, stream: Stream) -> None:
        if stream.demand:
            self._planner.close_demand(stream.demand)
            stream.demand = None

    def _compute_best_change(self, stream: Stream, demand: Demand, now: float) -> TreeChange | None:
        installed_tree = stream.installed_tree
        unmodifiable = self.get_unmodifiable_switches(stream)
        has_slot = stream in self._slots.granted
        demand.constraint.prepare_reconcile(demand)
        if not self._planner.repair_tree(demand, unmodifiable):
            self._wait_queue.block_stream(stream, WaitReason.NETWORK, now)
        changed = self._sync_members(stream, demand, unmodifiable, now)
        if has_slot:
            changed.update(self._run_slot(stream, demand, unmodifiable, now))
        elif demand.is_rerouted or (
            changed and (demand.changed_weight or not changed.keys() <= demand.rejected.keys())
        ):
            self._slots.request_slot(stream, demand.changed_weight)
        desired_tree = self.build_desired_tree(stream, self.labelled, unmodifiable)
        if (
            demand.is_rerouted
            or not installed_tree.can_amend(desired_tree)
            or (has_slot and installed_tree.needs_compaction)
        ):
            change = self._compiler.rebuild_tree(
                stream.key, installed_tree, desired_tree, self._failover.get_hop_predicate(stream), has_slot
            )
        else:
            change = self._compiler.amend_tree(stream.key, installed_tree, desired_tree, changed)
        if unmodifiable and not self._can_apply_change(stream, change, unmodifiable):
            return self._compute_fallback_change(stream, unmodifiable, now)
        demand.mark_deployed()
        return change if change.entries else None

    def _can_apply_change(self, stream: Stream, change: TreeChange, unmodifiable: Set[int]) -> bool:
        """Return whether ``change`` requires no ``unmodifiable`` switch and disconnects no served member."""
        return change.required_switches.isdisjoint(unmodifiable) and not self._failover.would_disconnect_members(
            stream, change
        )

    def _compute_fallback_change(self, stream: Stream, unmodifiable: Set[int], now: float) -> TreeChange | None:
        """Return a change that only attaches new members, or None if that also requires an ``unmodifiable`` switch."""
        self._wait_queue.block_stream(stream, WaitReason.NETWORK, now)
        self.revert_to_installed_tree(stream)
        installed_tree = stream.installed_tree
        demand = stream.demand
        assert demand
        demand.set_pinned()
        labelled = installed_tree.labelled if len(installed_tree.entries) > 1 else self.labelled
        if labelled and not self.labelled:
            # This stream keeps its labels for now, so it must avoid the switches without label support.
            unmodifiable = unmodifiable | {
                dpid for dpid, table in self._switches.tables.items() if not table.profile.labels
            }
        self._sync_members(stream, demand, unmodifiable, now)
        desired_tree = self.build_desired_tree(stream, labelled, unmodifiable)
        change = self._compiler.rebuild_tree(
            stream.key, installed_tree, desired_tree, self._planner.loads.directions.__contains__, False
        )
        if self._can_apply_change(stream, change, unmodifiable):
            demand.mark_deployed()
            return change
        self.revert_to_installed_tree(stream)
        return None

    def _sync_members(self, stream: Stream, demand: Demand, unmodifiable: Set[int], now: float) -> dict[int, None]:
        """Attach and prune the switches whose member ports have changed, and return those switches.

        Joins come first, so that no switch is pruned and then reattached by another link. A switch stays a member until
        the datagrams for its last host have drained. A host that rejoins before then uses the same path, and so
        receives no duplicates.
        """
        outgoing_ports = stream.outgoing_ports
        serves = demand.router.has_member
        changed = outgoing_ports.pop_changed_switches()
        for switch in changed:
            demand.clear_rejection(switch)
            if switch in outgoing_ports.ports and not (
                self.joins_by_slot and self._is_waiting_for_slot(stream, switch)
            ):
                is_served = switch not in unmodifiable and (
                    serves(switch) or self._planner.attach_member(demand, switch, unmodifiable)
                )
                if not is_served:
                    self._wait_queue.block_stream(stream, WaitReason.NETWORK, now)
        for switch in () if self.joins_by_slot else changed:
            is_empty = switch not in outgoing_ports.ports and not stream.installed_tree.get_host_ports(switch)
            if is_empty and serves(switch) and not self._wait_queue.is_waiting(stream, WaitReason.DRAIN, switch):
                self._planner.detach_member(demand, switch)
        return changed

    def _is_waiting_for_slot(self, stream: Stream, switch: int) -> bool:
        return self._wait_queue.is_waiting(stream, WaitReason.SLOT, switch)

    def _run_slot(self, stream: Stream, demand: Demand, unmodifiable: Set[int], now: float) -> dict[int, None]:
        """Run the routing algorithm on ``demand``. Return the switches that became or ceased to be members."""
        self._slots.cancel_request(stream)
        started = self._context.stopwatch()
        previous_members = demand.router.members
        if self.joins_by_slot:
            self.release_deferred_joins(stream)
            requested = stream.outgoing_ports.ports.keys()
            if not (requested or previous_members or demand.slot):
                return {}  # Slot numbering starts with the first join.
            slot, is_unsettled = self._planner.run_slot_with_members(
                demand, requested - (unmodifiable - previous_members), self._slots.number, unmodifiable
            )
            if requested - slot.members - demand.rejected.keys():
                self._wait_queue.block_stream(stream, WaitReason.NETWORK, now)
        else:
            slot, is_unsettled = self._planner.run_slot(demand, self._slots.number)
        self._context.metrics.slot_seconds.observe(self._context.stopwatch() - started)
        stream.statistics.add_slot(self._slots.number, slot)
        if is_unsettled:
            self._slots.request_slot(stream)
        return dict.fromkeys(sorted(previous_members ^ slot.members))
