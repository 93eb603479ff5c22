"""Reroutes trees off links that have failed, have a higher weight, or are drained."""

import math
from collections.abc import Callable, Iterable, Iterator, Set
from functools import cache

from obsta_app.addressing.addresses import DirectedLink
from obsta_app.discovery.fabric import Fabric
from obsta_app.discovery.graph import LinkGraph, is_pair_drained
from obsta_app.networks.site import make_switch_pair
from obsta_app.reporting import finding_types
from obsta_app.reporting.conditions import Condition
from obsta_app.reporting.formatting import MessageTemplate
from obsta_app.runtime.component import Component, Context
from obsta_app.streams.manager import StreamManager
from obsta_app.streams.scheduler import JobType
from obsta_app.streams.stream import Stream
from obsta_app.streams.wait_queue import MAX_RESUMES_PER_SWEEP, WaitReason

# Streams on a bypass or a backup node are rerouted one at a time, after the switches have failed over. A burst of
# updates would stall Open vSwitch's failover and forwarding.
REPAIR_DELAY_SECONDS = 0.3
REPAIR_SPACING_SECONDS = 0.002
# A failed switch's links are reported one at a time, so failover is evaluated once, this long after the last report.
# That also leaves the CPU to co-located switches while they fail over.
DEBOUNCE_SECONDS = 0.1


class RepairScheduler(Component):
    """Repairs unprotected streams immediately, and staggers the repair of those that have failed over."""

    def __init__(self, context: Context, fabric: Fabric, graph: LinkGraph, streams: StreamManager) -> None:
        super().__init__(context)
        self._fabric = fabric
        self._graph = graph
        self._streams = streams
        self._loads = streams.loads
        self._wait_queue = streams.wait_queue
        self._wait_queue.set_resume_callback(
            WaitReason.FAILOVER, lambda stream, _, now: self._start_repair(stream, now), is_timed=True
        )
        # The streams with failed links whose failover is not evaluated yet, and the time of the last failure report.
        self._pending_streams: dict[Stream, None] = {}
        self._last_report_time = -math.inf

    def on_graph_changed(self, degraded_hops: Set[DirectedLink], now: float) -> None:
        """Schedule repairs of affected and incomplete trees, and cost reviews of the others."""
        streams = self._streams
        ratings = self._graph.ratings
        affected = [demand.owner for demand in streams.planner.set_network(self._graph.network, ratings)]
        streams.protection.on_network_changed(now)
        waiting = [stream for stream, _ in self._wait_queue.get_blocked_streams(WaitReason.FAILOVER)]
        if degraded_hops or not self._pending_streams:
            self._last_report_time = now
        self._classify_streams([*affected, *waiting, *filter(_get_affected_hops, self._pending_streams)], now)
        self._wait_queue.resume_streams(WaitReason.NETWORK, now)
        if streams.planner.needs_reviews:
            streams.scheduler.enqueue_jobs(JobType.REVIEW, streams.all.values())

    def get_deadline(self) -> float:
        return self._last_report_time + DEBOUNCE_SECONDS if self._pending_streams else math.inf

    def run_batch(self, now: float) -> None:
        """Stagger the repairs of the pending streams that have failed over, and start the others immediately."""
        if now < self.get_deadline():
            return
        failover = self._streams.failover
        trace = failover.create_trace()
        first_repair_time = self._last_report_time + REPAIR_DELAY_SECONDS
        by_priority = _sort_by_priority(self._pending_streams)
        self._pending_streams = {}
        for index, stream in enumerate(by_priority):
            failed_hops = _get_affected_hops(stream)
            if failed_hops and not failover.find_unprotected_hops(stream, failed_hops, trace):
                self._wait_queue.block_stream(
                    stream, WaitReason.FAILOVER, now, until=first_repair_time + index * REPAIR_SPACING_SECONDS
                )
            elif failed_hops:
                self._start_repair(stream, now)

    def on_sweep(self, now: float) -> None:
        """Retry moving trees off drained links, round-robin because some have no alternate path."""
        for hop, direction in self._loads.drained.items():
            for demand in self._loads.rotate_demands(direction, MAX_RESUMES_PER_SWEEP // len(self._loads.drained) + 1):
                demand.owner.statistics.reroute_reason = self._get_reroute_reason(hop)
                self._streams.mark_dirty(demand.owner)

    def get_conditions(self, now: float) -> Iterator[Condition]:
        in_use = [hop for hop, direction in self._loads.drained.items() if direction.demands]
        crossed = {make_switch_pair(hop.src_port.switch, hop.dst_port.switch) for hop in in_use}
        for drained in sorted(self._graph.drains):
            remark = " (streams still cross it)" if any(is_pair_drained({drained}, pair) for pair in crossed) else ""
            if len(drained) == 1:
                yield finding_types.SWITCH_DRAINED.create_condition(switch=drained[0], remark=remark)
            else:
                yield finding_types.LINK_DRAINED.create_condition(switch=drained[0], peer=drained[1], remark=remark)

    def _classify_streams(self, streams: Iterable[Stream], now: float) -> None:
        """Defer those of ``streams`` that may have failed over on all their failed links, and repair the others."""
        get_reason = cache(self._get_reroute_reason)
        has_bypass = cache(self._streams.protection.has_working_bypass)
        for stream in _sort_by_priority(streams):
            affected = _get_affected_hops(stream)
            if affected and not stream.statistics.reroute_reason:
                stream.statistics.reroute_reason = get_reason(affected[-1])
            if affected and self._may_be_protected(stream, affected, has_bypass):
                self._pending_streams[stream] = None
            else:
                self._pending_streams.pop(stream, None)
                self._start_repair(stream, now)

    def _may_be_protected(
        self, stream: Stream, affected: list[DirectedLink], has_bypass: Callable[[DirectedLink], bool]
    ) -> bool:
        """Return whether all ``affected`` hops have failed, and each may have a bypass or a backup node."""
        if not self._graph.ratings.keys().isdisjoint(affected):
            return False
        if stream in self._pending_streams and self._streams.backup_entries.has_entries(stream.key):
            return True
        return all(has_bypass(hop) or self._streams.failover.has_backup_entry(stream, hop) for hop in affected)

    def _start_repair(self, stream: Stream, now: float) -> None:
        """Mark ``stream`` dirty, unless all its failed links may already have recovered.

        Such a stream is probably being delivered, and a repair would interrupt it if the other paths also appear down.
        """
        failed_hops = [hop for hop in _get_affected_hops(stream) if hop not in self._graph.ratings]
        until = min(map(self._fabric.get_down_confirmation_time, failed_hops), default=now)
        if until > now:
            self._wait_queue.block_stream(stream, WaitReason.FAILOVER, now, until=until)
            return
        self._wait_queue.cancel_wait(stream, WaitReason.FAILOVER)
        self._streams.mark_dirty(stream)
        if self._streams.failover.find_unprotected_hops(stream, failed_hops):
            self._streams.scheduler.enqueue_job(JobType.REPAIR, stream)

    def _get_reroute_reason(self, hop: DirectedLink) -> MessageTemplate:
        """Return the message that explains why a tree leaves ``hop``."""
        if hop in self._loads.drained:
            template = "link {a} - {b} is drained"
        elif hop in self._loads.directions:
            template = "link {a} - {b} " + self._describe_degradation(hop)
        else:
            template = "link {a} - {b} has failed"
        return MessageTemplate(template, {"a": min(hop), "b": max(hop)})

    def _describe_degradation(self, hop: DirectedLink) -> str:
        link = self._fabric.get_link(hop)
        if link is None:
            return "has failed"
        if link.is_last_resort:
            return "flaps, and is avoided" if link.damped else "loses frames, and is avoided"
        return "is slow or full, so its weight has risen" if link.quality.factor > 1 else "was given a higher weight"


def _sort_by_priority(streams: Iterable[Stream]) -> list[Stream]:
    return sorted(dict.fromkeys(streams), key=lambda stream: -stream.priority)


def _get_affected_hops(stream: Stream) -> list[DirectedLink]:
    """Return the hops in the tree of ``stream`` that have failed or whose weight has increased."""
    demand = stream.demand
    return [demand.hops[node] for node in demand.affected_nodes] if demand else []
