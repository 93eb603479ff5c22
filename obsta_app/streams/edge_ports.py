"""Admission control at edge ports: the total rate of a port's streams must not exceed its speed."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable

from obsta_app.addressing.addresses import SwitchPort
from obsta_app.discovery.fabric import Fabric
from obsta_app.planning.loads import MAX_LOAD_FOR_ESTIMATES
from obsta_app.streams.stream import Stream
from obsta_app.streams.wait_queue import WaitQueue, WaitReason


class EdgePortAdmission:
    """Tracks the load of each edge port. If ``admission`` is False, it admits every stream and tracks nothing.

    If it is None, it limits only a port that has a declared ``capacity`` and would carry a stream of declared rate.
    """

    def __init__(self, fabric: Fabric, wait_queue: WaitQueue, admission: bool | None) -> None:
        self._fabric = fabric
        self._wait_queue = wait_queue
        self._admission = admission
        self._load: Counter[SwitchPort] = Counter()
        self._retry_ports: set[SwitchPort] = set()
        self._overloaded: set[SwitchPort] = set()
        # The streams of declared rate that each limited port carries.
        self._declared_streams: defaultdict[SwitchPort, set[Stream]] = defaultdict(set)

    def is_limited(self, endpoint: SwitchPort) -> bool:
        """Return whether admission control can reject a stream at ``endpoint``."""
        if self._admission is None:
            return self._fabric.context.config.get_port_config(endpoint).capacity is not None
        return self._admission

    def decide_admission(self, stream: Stream, endpoint: SwitchPort, requested: bool, now: float) -> bool:
        """Return whether ``endpoint`` is admitted to ``stream``. The caller must update ``outgoing_ports``."""
        if self._admission is False:
            return requested
        reserved_rate = stream.rate if endpoint in stream.outgoing_ports else 0
        self._remove_declared_stream(stream, endpoint)
        is_limited = self.is_limited(endpoint)
        fits = not (requested and is_limited) or self._has_capacity(
            stream, endpoint, self._load[endpoint] - reserved_rate
        )
        admitted = requested and fits
        if admitted and is_limited and stream.is_declared:
            self._declared_streams[endpoint].add(stream)
        self._add_load(endpoint, (stream.rate if admitted else 0) - reserved_rate)
        if requested and not fits:
            stream.outgoing_ports.mark_rejected(endpoint, now)
            self._wait_queue.block_stream(stream, WaitReason.PORT_ROOM, now, endpoint)
        else:
            self._wait_queue.cancel_wait(stream, WaitReason.PORT_ROOM, endpoint)
        return admitted

    def _has_capacity(self, stream: Stream, endpoint: SwitchPort, other_load: int) -> bool:
        """Return whether the limited port ``endpoint`` admits ``stream`` in addition to ``other_load`` bit/s."""
        capacity = 1000 * self._fabric.get_port_speed(endpoint) or math.inf
        fits = other_load + stream.rate <= capacity
        if self._admission:
            return fits
        declared_streams = self._declared_streams.get(endpoint, ())
        if not (declared_streams or stream.is_declared):
            return True
        if endpoint not in stream.outgoing_ports:
            return fits and not (stream.is_estimated and other_load > MAX_LOAD_FOR_ESTIMATES * capacity)
        if not fits and stream.is_declared and stream.rate + sum(other.rate for other in declared_streams) <= capacity:
            self._overloaded.add(endpoint)
            return True
        return fits

    def pop_overloaded_ports(self) -> set[SwitchPort]:
        """Return and clear the set of ports at which declared streams must preempt undeclared ones."""
        overloaded = self._overloaded
        self._overloaded = set()
        return overloaded

    def on_rate_changed(self, stream: Stream, rate_delta: int) -> None:
        if self._admission is not False:
            for endpoint in stream.outgoing_ports:
                self._add_load(endpoint, rate_delta)

    def release_stream(self, stream: Stream) -> None:
        """Release the port capacity reserved for ``stream``, which has ended."""
        self.on_rate_changed(stream, -stream.rate)
        for endpoint in stream.outgoing_ports:
            self._remove_declared_stream(stream, endpoint)

    def reset_ports(self, endpoints: Iterable[SwitchPort]) -> None:
        """Apply a new ``capacity`` of ``endpoints``. The caller must readmit their declared streams by priority."""
        for endpoint in endpoints:
            self._declared_streams.pop(endpoint, None)
            self._retry_ports.add(endpoint)

    def request_retry(self, endpoint: SwitchPort) -> None:
        """Schedule a retry of the streams that are blocked on the capacity of ``endpoint``."""
        self._retry_ports.add(endpoint)

    def pop_retry_ports(self) -> set[SwitchPort]:
        """Return and clear the set of ports whose residual capacity may have increased."""
        retry_ports = self._retry_ports
        self._retry_ports = set()
        return retry_ports

    def _remove_declared_stream(self, stream: Stream, endpoint: SwitchPort) -> None:
        if endpoint in self._declared_streams:
            self._declared_streams[endpoint].discard(stream)

    def _add_load(self, endpoint: SwitchPort, rate_delta: int) -> None:
        self._load[endpoint] += rate_delta
        if rate_delta < 0:
            self._retry_ports.add(endpoint)
