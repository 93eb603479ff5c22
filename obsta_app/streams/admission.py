"""Retries rejected members when capacity may have been released, and reports overloaded links."""

from collections.abc import Iterator

from obsta_app.addressing.addresses import SwitchPort
from obsta_app.membership.members import Memberships
from obsta_app.reporting import finding_types
from obsta_app.reporting.conditions import Condition
from obsta_app.runtime.component import Component, Context
from obsta_app.streams.manager import StreamManager
from obsta_app.streams.scheduler import JobType
from obsta_app.streams.stream import Stream
from obsta_app.streams.wait_queue import WaitReason

# Interval between checks of the links and ports whose load has decreased.
CHECK_INTERVAL_SECONDS = 1.0
# Capacity that is being released becomes available within this time.
_HANDOVER_SECONDS = 1.0


class AdmissionControl(Component):
    """Resumes the streams that are blocked on link or port capacity."""

    def __init__(self, context: Context, streams: StreamManager, memberships: Memberships) -> None:
        super().__init__(context)
        self._streams = streams
        self._memberships = memberships
        self._wait_queue = streams.wait_queue
        self._next_check_time = 0.0
        # By switch at which capacity is being released: the end of the handover.
        self._handover_deadlines: dict[int, float] = {}
        self._wait_queue.set_resume_callback(WaitReason.LINK_ROOM, self._retry_link_admission)
        self._wait_queue.set_resume_callback(WaitReason.PORT_ROOM, self._retry_port_admission)

    def get_conditions(self, now: float) -> Iterator[Condition]:
        for direction in self._streams.loads.overloaded:
            src_port, dst_port = direction.hop
            load = (direction.reserved + direction.background) / 1e6
            yield finding_types.LINK_OVERLOADED.create_condition(
                port=src_port, peer=dst_port, load=load, capacity=direction.capacity / 1e6
            )

    def on_tick(self, now: float) -> None:
        needs_capacity = self._wait_queue.get_blocked_streams(
            WaitReason.PORT_ROOM
        ) or self._wait_queue.get_blocked_streams(WaitReason.LINK_ROOM)
        is_releasing = needs_capacity and (
            self._wait_queue.get_blocked_streams(WaitReason.DRAIN) or self._memberships.has_pending_leaves
        )
        if self._handover_deadlines or is_releasing:
            self._hand_over_capacity(now)
        if now < self._next_check_time:
            return
        self._next_check_time = now + CHECK_INTERVAL_SECONDS
        has_load_decreased, demands_to_reroute = self._streams.planner.poll_retries(int(now))
        if has_load_decreased:
            self._wait_queue.resume_streams(WaitReason.LINK_ROOM, now)
        self._streams.scheduler.slots.request_slots(demand.owner for demand in demands_to_reroute)
        if overloaded := self._streams.edge_ports.pop_overloaded_ports():
            for stream in reversed(self._streams.all.values()):
                if not stream.is_declared:
                    self._streams.recheck_ports(stream, overloaded.intersection(stream.outgoing_ports), now)
        if retry_ports := self._streams.edge_ports.pop_retry_ports():
            self._wait_queue.resume_streams(WaitReason.PORT_ROOM, now, retry_ports)

    def on_sweep(self, now: float) -> None:
        self._streams.loads.retry_overloads()

    def _hand_over_capacity(self, now: float) -> None:
        """On a channel change, release the old stream's capacity without waiting for queries or for the drain."""
        ports = {port for _, port in self._wait_queue.get_blocked_streams(WaitReason.PORT_ROOM)}
        switches = {switch for _, switch in self._wait_queue.get_blocked_streams(WaitReason.LINK_ROOM)} | {
            port.switch for port in ports
        }
        self._handover_deadlines = {switch: until for switch, until in self._handover_deadlines.items() if until > now}
        if self._handover_deadlines:
            self._wait_queue.resume_streams(WaitReason.LINK_ROOM, now, self._handover_deadlines)
            self._wait_queue.resume_streams(
                WaitReason.PORT_ROOM, now, {port for port in ports if port.switch in self._handover_deadlines}
            )
        if switches:
            releasing_switches = self._memberships.complete_pending_leaves(switches, now)
            releasing_switches |= self._wait_queue.resume_streams(WaitReason.DRAIN, now, switches)
            self._handover_deadlines.update(dict.fromkeys(releasing_switches, now + _HANDOVER_SECONDS))

    def _retry_link_admission(self, stream: Stream, switch: int, now: float) -> None:
        """Retry immediately during a handover at ``switch``. Otherwise queue a review, since thousands of retries may
        fail per second.
        """
        if switch in self._handover_deadlines:
            self._streams.mark_switch_changed(stream, switch, now)
        else:
            self._streams.scheduler.enqueue_job(JobType.REVIEW, stream)

    def _retry_port_admission(self, stream: Stream, port: SwitchPort, now: float) -> None:
        self._streams.recheck_ports(stream, (port,), now)
