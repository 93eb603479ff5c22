"""Determines which receivers do not get their streams, and the cause. Health and ``why`` both use it."""

from collections.abc import Iterator, Sequence, Set
from typing import NamedTuple

from networkx.utils import UnionFind

from obsta_app.addressing.addresses import DirectedLink, StreamKey, SwitchPort
from obsta_app.discovery.fabric import Fabric
from obsta_app.membership.members import Memberships
from obsta_app.reporting import finding_types
from obsta_app.reporting.conditions import Condition, FindingType, Resource
from obsta_app.reporting.findings import IncrementalScanner
from obsta_app.reporting.formatting import Dpid, MessageTemplate
from obsta_app.runtime.component import Component, Context
from obsta_app.streams.manager import StreamManager
from obsta_app.streams.states import StreamState
from obsta_app.streams.stream import Stream
from obsta_app.streams.wait_queue import WaitReason
from obsta_app.telemetry.loss_detection import LossDetector

STREAMS_PER_REVIEW = 1000


class DeliveryFailure(NamedTuple):
    """Why a receiver is not served: the finding type, the ``reason`` code for ``why``, and the ``cause`` message."""

    finding_type: FindingType
    reason: str
    cause: MessageTemplate
    upstream_resources: Sequence[Resource] = ()


class ReceiverStatus(Component):
    """Scans the streams incrementally for unserved receivers."""

    def __init__(
        self,
        context: Context,
        fabric: Fabric,
        memberships: Memberships,
        streams: StreamManager,
        loss_detector: LossDetector,
    ) -> None:
        super().__init__(context)
        self._fabric = fabric
        self._memberships = memberships
        self._streams = streams
        self._loss_detector = loss_detector
        self._partitions: _Partitions | None = None
        self._is_network_healthy = False
        self._scanner = IncrementalScanner(
            context.findings, streams.all.values, self._get_stream_conditions, STREAMS_PER_REVIEW
        )

    def on_graph_changed(self, degraded_hops: Set[DirectedLink], now: float) -> None:
        self._partitions = None

    def publish_conditions(self, now: float) -> None:
        super().publish_conditions(now)
        self._is_network_healthy = not (self.context.switches.offline or self._loss_detector.lossy_hops)
        self._scanner.scan_next_batch(now)

    def get_conditions(self, now: float) -> Iterator[Condition]:
        """Yield a condition for each receiver of a listed channel whose report was rejected by a limit."""
        lineup = self.context.intended.site.channels
        for domain, lan in self._memberships.lans.items():
            for (port, group), reported in lan.querier.over_limit.items():
                if lineup.find_entry(group) and now - reported < self.context.config.membership_interval:
                    yield finding_types.VIEWER_OVER_LIMIT.create_condition(
                        port=port, channel=StreamKey("", group, domain.vlan)
                    )

    def is_served(self, stream: Stream, receiver: SwitchPort) -> bool:
        """Return whether ``stream`` is being sent and can reach the member port ``receiver``."""
        return not (
            stream.has_stopped
            or receiver in stream.outgoing_ports.waiting_since
            or self._find_path_failure(stream, receiver)
        )

    def may_be_affected(self, stream: Stream) -> bool:
        """Return whether the installed tree of ``stream`` may fail to serve a receiver. This is a fast pre-check."""
        if stream.retry_state or self._loss_detector.has_lossy_hop(stream):
            return True
        offline = self.context.switches.offline
        if stream.state is StreamState.STEADY and not offline:
            return False
        entries = stream.installed_tree.entries
        hops = (entry.hop for entry in entries.values() if entry.hop)
        is_cut = not all(map(self._streams.failover.is_hop_usable, hops))
        return is_cut or any(map(self._fabric.is_isolated, entries.keys() & offline))

    def find_failure(self, stream: Stream, receiver: SwitchPort) -> DeliveryFailure | None:
        """Return why ``stream``, which must have a sender, does not reach ``receiver``, or None if it does."""
        assert stream.sender
        if receiver not in stream.outgoing_ports.waiting_since:
            return self._find_path_failure(stream, receiver) or self._find_path_loss(stream, receiver)
        if receiver not in stream.outgoing_ports:
            return _create_capacity_failure("the port lacks capacity", stream)
        if stream.demand and receiver.switch in stream.demand.rejected:
            return _create_capacity_failure("no path has capacity", stream)
        self._partitions = self._partitions or _Partitions(self._fabric)
        if (cut := self._partitions.find_cut(stream.sender.switch, receiver.switch)) is not None:
            cause = MessageTemplate("no working path leads here from {sender}", {"sender": stream.sender})
            return DeliveryFailure(finding_types.VIEWER_UNSERVED, "unreachable", cause, cut)
        if self._is_waiting_for_slot(stream, receiver):
            return DeliveryFailure(
                finding_types.JOIN_LATE, "pending", MessageTemplate("the algorithm places it at the end of the slot")
            )
        if stream.rule_errors:
            rule_errors = [
                MessageTemplate("{s}: {r}", {"s": Dpid(dpid), "r": reason})
                for dpid, reason in stream.rule_errors.items()
            ]
            cause = MessageTemplate("a switch rejected a rule ({errors}); it will be retried", {"errors": rule_errors})
            return DeliveryFailure(finding_types.VIEWER_UNSERVED, "rule_refused", cause)
        if stream.state is StreamState.STEADY:
            cause = MessageTemplate("every path needs a change on a switch that has no controller")
            offline_switches = [Resource(dpid) for dpid in sorted(self.context.switches.offline)]
            return DeliveryFailure(finding_types.VIEWER_UNSERVED, "unreachable", cause, offline_switches)
        return DeliveryFailure(finding_types.JOIN_LATE, "pending", MessageTemplate("the switches are being updated"))

    def _is_waiting_for_slot(self, stream: Stream, receiver: SwitchPort) -> bool:
        return self._streams.wait_queue.is_waiting(stream, WaitReason.SLOT, receiver.switch)

    def is_join_deferred(self, stream: Stream, receiver: SwitchPort) -> bool:
        """Return whether ``receiver`` is waiting for the end of the current slot, which is normal."""
        is_running = not self._streams.scheduler.slots.is_overdue(stream)
        return is_running and receiver in stream.outgoing_ports and self._is_waiting_for_slot(stream, receiver)

    def create_condition(self, stream: Stream, receiver: SwitchPort, failure: DeliveryFailure) -> Condition:
        megabits = stream.rate / 1e6
        return failure.finding_type.create_condition(
            failure.upstream_resources, port=receiver, channel=stream.key, cause=failure.cause, rate=megabits
        )

    def _get_stream_conditions(self, stream: Stream) -> list[Condition]:
        is_settled = stream.state is StreamState.STEADY and not (
            stream.retry_state or stream.outgoing_ports.waiting_since
        )
        if is_settled and self._is_network_healthy:
            return []
        may_be_affected = self.may_be_affected(stream)
        if not (may_be_affected or stream.outgoing_ports.waiting_since):
            return []
        if stream.sender is None or stream.state is StreamState.ADOPTING:
            return []
        rule_errors = stream.rule_errors.items()
        conditions = [
            finding_types.SWITCH_AVOIDED.create_condition(channel=stream.key, switch=dpid, reason=reason)
            for dpid, reason in rule_errors
        ]
        for receiver in sorted(
            stream.outgoing_ports.members if may_be_affected else stream.outgoing_ports.waiting_since
        ):
            if not self.is_join_deferred(stream, receiver) and (failure := self.find_failure(stream, receiver)):
                conditions.append(self.create_condition(stream, receiver, failure))
        return conditions

    def _find_path_failure(self, stream: Stream, receiver: SwitchPort) -> DeliveryFailure | None:
        """Return the unrepaired failure on the installed path to ``receiver``, or None."""
        entries = stream.installed_tree.entries
        switch = receiver.switch
        if self._fabric.is_isolated(switch):
            return DeliveryFailure(
                finding_types.VIEWER_UNSERVED, "unreachable", MessageTemplate("its switch has failed")
            )
        failover = self._streams.failover
        is_intact = all(map(failover.is_hop_usable, stream.installed_tree.get_path(switch)))
        served_by_backup = () if is_intact else failover.find_served_by_backup(stream)
        while (
            switch in entries
            and switch not in stream.installed_tree.missing_rule_switches
            and (hop := entries[switch].hop)
        ):
            if switch in served_by_backup:
                # The parent's backup node receives the stream from the grandparent.
                hop = entries[hop.src_port.switch].hop or hop
            elif stream.installed_tree.verified and not failover.is_hop_usable(hop):
                cause = MessageTemplate(
                    "its path is cut between {src} and {dst}", {"src": hop.src_port, "dst": hop.dst_port}
                )
                src_port, dst_port = sorted(hop)
                return DeliveryFailure(
                    finding_types.VIEWER_UNSERVED, "unreachable", cause, [Resource(*src_port, dst_port.switch)]
                )
            switch = hop.src_port.switch
        has_root = switch in entries and stream.sender is not None and switch == stream.sender.switch
        if stream.retry_state and (switch in stream.installed_tree.missing_rule_switches or not has_root):
            cause = MessageTemplate("a switch on its path has lost a rule, and rejects its reinstallation")
            return DeliveryFailure(finding_types.VIEWER_UNSERVED, "rule_refused", cause)
        return None

    def _find_path_loss(self, stream: Stream, receiver: SwitchPort) -> DeliveryFailure | None:
        hop = self._loss_detector.find_lossy_hop(stream, receiver.switch)
        if hop is None:
            return None
        cause = MessageTemplate(
            "the link from {src} to {dst} loses streams", {"src": hop.src_port, "dst": hop.dst_port}
        )
        return DeliveryFailure(
            finding_types.VIEWER_BEHIND_LOSS, "link_loses", cause, [Resource(*hop.src_port, hop.dst_port.switch)]
        )


def _create_capacity_failure(prefix: str, stream: Stream) -> DeliveryFailure:
    template = prefix + " for the stream's {rate:.3g} Mbit/s; it will start once capacity is available"
    return DeliveryFailure(
        finding_types.VIEWER_WITHOUT_ROOM, "no_capacity", MessageTemplate(template, {"rate": stream.rate / 1e6})
    )


class _Partitions:
    """The connected components of the network over the links that are up."""

    def __init__(self, fabric: Fabric) -> None:
        self._components = UnionFind(fabric.nodes)
        for link in fabric.links.values():
            if link.up:
                self._components.union(*link.pair)
        # By component: the links to other components, all of which are down.
        self._cuts: dict[int, list[Resource]] = {}
        for link in fabric.links.values():
            components = {self._components[dpid] for dpid in link.pair}
            if len(components) == 2:
                for component in components:
                    self._cuts.setdefault(component, []).append(Resource(*link.a, link.b.switch))

    def find_cut(self, first_switch: int, second_switch: int) -> list[Resource] | None:
        """Return the down links around the smaller of the two switches' components, or None if they share one."""
        components = self._components[first_switch], self._components[second_switch]
        if components[0] == components[1]:
            return None
        return self._cuts.get(min(components, key=self._components.weights.__getitem__), [])
