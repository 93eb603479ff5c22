"""Owns all streams, and applies changes of their senders, members, rates and options.

A change marks a stream *dirty*. ``reconciler.py`` then updates its rules.
"""

from collections.abc import Collection, Iterable, Set
from functools import partial

from obsta_app.addressing.addresses import Domain, StreamKey, SwitchPort
from obsta_app.config.changes import ConfigChange
from obsta_app.config.options import ReloadAction
from obsta_app.discovery.fabric import Fabric
from obsta_app.forwarding.backup_entries import BackupEntryIndex
from obsta_app.forwarding.cache import CacheTimeouts
from obsta_app.forwarding.compiler import TreeCompiler
from obsta_app.forwarding.labels import LabelAllocator
from obsta_app.forwarding.link_protection import LinkProtection
from obsta_app.forwarding.remnants import StaleFlowIndex
from obsta_app.forwarding.trees import InstalledTree
from obsta_app.forwarding.update import RetiredRules
from obsta_app.forwarding.versions import VersionTags
from obsta_app.membership.members import Memberships
from obsta_app.planning.planner import Planner
from obsta_app.runtime.component import Component, Context
from obsta_app.streams.edge_ports import EdgePortAdmission
from obsta_app.streams.failover import FailoverAnalyzer
from obsta_app.streams.rates import RateMonitor
from obsta_app.streams.routing import StreamRouter
from obsta_app.streams.scheduler import JobType, Scheduler
from obsta_app.streams.states import StreamEvent, StreamState
from obsta_app.streams.stream import Stream
from obsta_app.streams.wait_queue import WaitQueue, WaitReason
from obsta_app.switches.manager import Switch


class StreamManager(Component):
    """Registry of all streams. ``first_tag`` should be random, so that labels differ from a previous controller's."""

    def __init__(self, context: Context, fabric: Fabric, memberships: Memberships, first_tag: int) -> None:
        super().__init__(context)
        config = context.config
        self._memberships = memberships
        self.all: dict[StreamKey, Stream] = {}
        self.by_group: dict[str, list[Stream]] = {}
        # The number of finished updates. Readers compare it to detect tree changes.
        self.update_count = 0
        self.scheduler = Scheduler(config.slot_length, context.stopwatch)
        self.wait_queue = WaitQueue(context)
        self.planner = Planner(config.algorithm, config.parameters, config.admission_control)
        self.loads = self.planner.loads
        self.edge_ports = EdgePortAdmission(fabric, self.wait_queue, config.admission_control)
        self.cache_timeouts = CacheTimeouts(context, self.all)
        self.rates = RateMonitor(context, self.all, self.cache_timeouts, self._set_rate)
        self.labels = LabelAllocator(fabric.get_peer, self.cache_timeouts, first_tag)
        self.backup_entries = BackupEntryIndex(context.switches.tables, fabric.has_failed)
        self.stale_flows = StaleFlowIndex(context.switches.tables)
        context.switches.watchers += self.labels, self.backup_entries, self.stale_flows
        self.version_tags = VersionTags(context)
        self.retired_rules = RetiredRules(context, fabric, self.cache_timeouts)
        self.protection = LinkProtection(context, fabric, self.planner, self.retired_rules, first_tag)
        compiler = TreeCompiler(
            context.switches.tables, self.labels, self.version_tags, self.backup_entries, self.stale_flows
        )
        self.failover = FailoverAnalyzer(context, fabric, self.loads, self.protection, self.backup_entries)
        self.routing = StreamRouter(
            context, self.planner, compiler, self.failover, self.scheduler.slots, self.wait_queue
        )
        self.wait_queue.set_resume_callback(WaitReason.DRAIN, self.mark_switch_changed, is_timed=True)
        self.wait_queue.set_resume_callback(WaitReason.NETWORK, self._on_network_changed)
        self.wait_queue.set_resume_callback(
            WaitReason.SLOT, lambda stream, *_: self.scheduler.slots.request_slot(stream)
        )

    # Life cycle

    def open_stream(self, stream_key: StreamKey, sender: SwitchPort, now: float) -> Stream:
        """Return the stream for ``stream_key``, created if necessary, with its sender set to ``sender``."""
        stream = self.all.get(stream_key)
        if stream is None:
            stream = self.all[stream_key] = Stream(stream_key)
            self.by_group.setdefault(stream_key.group, []).append(stream)
            self.rates.initialize_rate(stream)
        stream.sender = sender
        stream.rate_estimator = None
        self._memberships.vlan_querier.add_domain(stream_key.domain)
        self.rates.start_polling(sender.switch, now)
        self._recheck_stream(stream, now)
        return stream

    def set_role(self, stream: Stream, alias: str | None, muted: bool, now: float) -> None:
        """Set ``alias``, the source address that receivers of ``stream`` see, and whether it is ``muted``."""
        if (stream.alias, stream.is_muted) != (alias, muted):
            stream.alias = alias
            stream.is_muted = muted
            self._recheck_stream(stream, now)
            self.routing.release_deferred_joins(stream)  # An encoder switchover counts as a repair.

    def _recheck_stream(self, stream: Stream, now: float) -> None:
        self._recheck_all_ports(stream, now)
        self.mark_dirty(stream)

    def _recheck_all_ports(self, stream: Stream, now: float) -> None:
        candidates = self._memberships.get_candidate_ports(stream.key.group, stream.key.domain)
        self.recheck_ports(
            stream, candidates | stream.outgoing_ports.members | stream.outgoing_ports.stale_members, now
        )

    def close_stream(self, stream: Stream) -> None:
        """Clear the sender of ``stream``. The stream is removed once its rules are deleted."""
        stream.sender = None
        if stream.state is StreamState.ADOPTING:
            self.apply_event(stream, StreamEvent.ADOPTED)
        self.mark_dirty(stream)

    def remove_stream(self, stream: Stream) -> None:
        group = stream.key.group
        self.apply_event(stream, StreamEvent.REMOVED)
        del self.all[stream.key]
        self.by_group[group].remove(stream)
        if not self.by_group[group]:
            del self.by_group[group]
        self.scheduler.remove_stream(stream)
        self.wait_queue.remove_stream(stream)
        self.edge_ports.release_stream(stream)

    def await_adoption(self, stream: Stream) -> None:
        """Suspend updates of the new ``stream`` until ``adopt_tree`` supplies its inherited rules."""
        self.apply_event(stream, StreamEvent.INHERITED)

    def adopt_tree(
        self, stream: Stream, installed_tree: InstalledTree, stale_members: frozenset[SwitchPort], now: float
    ) -> None:
        """Assign ``stream`` the ``installed_tree`` traced from the switches, which serves ``stale_members``."""
        stream.installed_tree = installed_tree
        stream.outgoing_ports.stale_members = stale_members
        self.recheck_ports(stream, stale_members, now)
        for member in stale_members.intersection(stream.outgoing_ports):
            stream.outgoing_ports.waiting_since.pop(member, None)
        for member in sorted(stale_members):
            self._memberships.request_confirmation(member, stream.key, now)
        self.apply_event(stream, StreamEvent.ADOPTED)

    def apply_event(self, stream: Stream, event: StreamEvent) -> None:
        """Apply ``event`` to ``stream``, and queue a refresh if its new state is ``DIRTY``."""
        if stream.apply_event(event) is StreamState.DIRTY:
            self.scheduler.enqueue_job(JobType.REFRESH, stream)

    def mark_dirty(self, stream: Stream) -> None:
        self.apply_event(stream, StreamEvent.CHANGED)

    def mark_switch_changed(self, stream: Stream, switch: int, now: float) -> None:
        """Re-evaluate the members on ``switch`` in the next reconciliation of ``stream``."""
        stream.outgoing_ports.mark_changed((switch,))
        self.mark_dirty(stream)

    def retry_stream(self, stream: Stream) -> None:
        """Unpin the tree of ``stream``, and re-evaluate all its members in the next reconciliation."""
        if stream.demand:
            stream.demand.set_pinned(False)
        stream.outgoing_ports.mark_all_changed()
        self.scheduler.slots.request_slot(stream)
        self.mark_dirty(stream)

    def _on_network_changed(self, stream: Stream, _: None, now: float) -> None:
        self.wait_queue.cancel_wait(stream, WaitReason.NETWORK)
        self.retry_stream(stream)

    # Members

    def on_membership_changed(self, endpoint: SwitchPort, group: str, now: float) -> None:
        for stream in self.by_group.get(group, ()):
            self.recheck_ports(stream, (endpoint,), now)

    def on_router_changed(self, endpoint: SwitchPort, domain: Domain, now: float) -> None:
        for stream in self.all.values():
            if stream.key.domain == domain:
                self.recheck_ports(stream, (endpoint,), now)

    def recheck_ports(self, stream: Stream, endpoints: Iterable[SwitchPort], now: float) -> None:
        """Add each of ``endpoints`` to the outgoing ports of ``stream`` or remove it, by membership and admission."""
        outgoing_ports = stream.outgoing_ports
        for endpoint in endpoints:
            requested = self._is_requested(stream, endpoint)
            admitted = self.edge_ports.decide_admission(stream, endpoint, requested, now)
            if not requested:
                outgoing_ports.waiting_since.pop(endpoint, None)
            if admitted == (endpoint in outgoing_ports):
                continue
            if admitted:
                if endpoint.switch not in outgoing_ports.ports:
                    self.routing.defer_join(stream, endpoint.switch, now)
                outgoing_ports.add(endpoint, now)
            else:
                outgoing_ports.remove(endpoint)
            self.mark_dirty(stream)

    def _is_requested(self, stream: Stream, endpoint: SwitchPort) -> bool:
        # Hosts on the sender's port receive it directly.
        if stream.is_muted or endpoint == stream.sender:
            return False
        visible_key = stream.key._replace(source=stream.alias) if stream.alias else stream.key
        if not self.context.policy.may_receive(endpoint, visible_key):
            return False
        if endpoint in stream.outgoing_ports.stale_members:
            return True
        if stream.alias is None:
            return self._memberships.is_stream_requested(endpoint, stream.key)
        if not self._memberships.is_stream_requested(endpoint, visible_key):
            return False
        can_rewrite = self.context.switches.tables[endpoint.switch].profile.ip_rewrite
        return can_rewrite or self._memberships.is_stream_requested(endpoint, stream.key)

    def _set_rate(self, stream: Stream, rate: int, now: float) -> None:
        self.edge_ports.on_rate_changed(stream, rate - stream.rate)
        stream.rate = rate
        stream.is_estimated = False
        if stream.demand:
            self.planner.end_estimate(stream.demand)
            self.loads.set_rate(stream.demand, rate)
        self.recheck_ports(stream, filter(self.edge_ports.is_limited, stream.outgoing_ports.members), now)

    # Switches and options

    def on_switch_ready(self, switch: Switch, is_new: bool, now: float) -> None:
        self._sync_forwarding_mode(now)

    def on_switch_removed(self, dpid: int, now: float) -> None:
        self._sync_forwarding_mode(now)

    def _sync_forwarding_mode(self, now: float) -> None:
        """Select the forwarding mode that all switches support, and resume the streams blocked on ``NETWORK``."""
        self.protection.on_network_changed(now)
        if self.routing.sync_forwarding_mode():
            for stream in self.all.values():
                self.mark_dirty(stream)
        self.version_tags.set_enabled(self.context.config.forwarding == "branch" and not self.routing.labelled)
        self.wait_queue.resume_streams(WaitReason.NETWORK, now)

    def apply_config(self, change: ConfigChange, now: float) -> None:
        config = self.context.config
        self.scheduler.slots.set_length(config.slot_length)
        self.routing.joins_by_slot = config.joins == "slot"
        if change.before.config.joins != config.joins:
            self.context.tasks.schedule_for_each(self.all.values(), self._apply_join_mode)
        if change.requires_action(ReloadAction.TREES):
            # Existing trees are unchanged until their next slot.
            self.planner.set_algorithm(config.algorithm, config.parameters)
            self.scheduler.slots.request_slots(self.all.values())
        if change.requires_action(ReloadAction.FORWARDING):
            self._sync_forwarding_mode(now)
        if change.requires_action(ReloadAction.ACCESS | ReloadAction.VLANS) or change.router_ports:
            self.context.tasks.schedule_for_each(self.all.values(), self._recheck_entitlements)
        if change.requires_action(ReloadAction.STREAMS | ReloadAction.VLANS):
            self.context.tasks.schedule_for_each(
                self.all.values(), partial(self._apply_options, change.get_changed_ports(ReloadAction.VLANS))
            )
        if resized_ports := set(change.get_changed_ports(ReloadAction.GRAPH)):
            self.edge_ports.reset_ports(resized_ports)
            streams = sorted(self.all.values(), key=lambda stream: -stream.priority)
            self.context.tasks.schedule_for_each(streams, partial(self._apply_port_capacities, resized_ports))

    def _apply_port_capacities(self, resized_ports: Set[SwitchPort], stream: Stream, now: float) -> None:
        """Repeat the default admission of a declared ``stream`` at ``resized_ports``."""
        if stream.sender and stream.is_declared and self.context.config.admission_control is None:
            self.recheck_ports(stream, resized_ports & stream.outgoing_ports.members, now)

    def _recheck_entitlements(self, stream: Stream, now: float) -> None:
        if stream.sender:
            self._recheck_all_ports(stream, now)

    def _apply_join_mode(self, stream: Stream, now: float) -> None:
        """Process the joins and leaves of ``stream`` that were waiting for a slot when ``joins`` changed."""
        self.routing.release_deferred_joins(stream)
        stream.outgoing_ports.mark_all_changed(stream.installed_tree.member_switches)
        self.mark_dirty(stream)

    def _apply_options(self, vlan_changed_ports: Collection[SwitchPort], stream: Stream, now: float) -> None:
        """Apply reloaded options to ``stream``, including the new VLANs of ``vlan_changed_ports``."""
        if stream.sender is None:
            return
        was_declared = stream.is_declared
        self.rates.reload_rate(stream, now)
        if stream.is_declared != was_declared:
            if stream.demand:
                self.planner.set_declared(stream.demand, stream.is_declared)
            for endpoint in filter(self.edge_ports.is_limited, stream.outgoing_ports.members):
                self.recheck_ports(stream, (endpoint,), now)
                self.edge_ports.request_retry(endpoint)
        if stream.demand and stream.demand.priority != stream.priority:
            self.planner.set_priority(stream.demand, stream.priority)
        if any(
            stream.update or port in stream.installed_tree.get_host_ports(switch) for switch, port in vlan_changed_ports
        ):
            stream.config_revision += 1
        if stream.update or stream.installed_tree.flow_options != self.routing.get_flow_options(stream):
            self.mark_dirty(stream)
