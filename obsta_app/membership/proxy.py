"""The IGMP and MLD proxy, which acts as one host towards a domain's routers and other queriers (RFC 4541, 4605).

Each such *upstream* gets the merged filter of all other ports, on every change and every query, in its own protocol
version. An upstream that is a *router* also receives every stream. One that only queries, such as a snooping switch or
another fabric, receives the streams that it reports.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple, Protocol

from obsta_app.addressing.addresses import SwitchPort
from obsta_app.config.options import Config
from obsta_app.membership import records
from obsta_app.membership.filter import INCLUDE_NONE, SourceFilter
from obsta_app.packets.igmp import GENERAL_QUERY_GROUP, GroupRecord, Query, Report

# Each change is retransmitted once after this interval, which is also the minimum between full reports.
RETRANSMIT_INTERVAL_SECONDS = 1.0
# Records are sent to an upstream in bursts, so that thousands of them do not overrun it.
RECORDS_PER_BURST = 100
BURST_INTERVAL_SECONDS = 0.02
# The addresses that fit into one frame, for IPv4 and IPv6. A record's own header counts as two.
_ADDRESSES_PER_FRAME = {False: 360, True: 88}
# Our report suppresses those of older hosts. On a port with members, wait this fraction of the Max Response Time.
_RESPONSE_DELAY_FRACTION = 0.9
_MAX_ROUTERS_PER_PORT = 8


class ProxyDomain(Protocol):
    """The interface that ``Proxy`` requires of its domain."""

    def get_groups(self) -> Iterable[str]: ...

    def get_upstream_filter(self, endpoint: SwitchPort, group: str) -> SourceFilter: ...

    def has_members(self, endpoint: SwitchPort) -> bool: ...

    def send_report(self, endpoint: SwitchPort, report: Report, router: str | None) -> None: ...

    def send_advertisement(self, endpoint: SwitchPort) -> None: ...


class UpstreamSnapshot(NamedTuple):
    """The state of an upstream that is preserved across a restart."""

    is_router: bool
    version: int
    address: str | None


@dataclass
class Upstream:
    """State of one port with a router or another querier."""

    static: bool = False
    address: str | None = None
    # The expiry time of each router on the port, by address. Routers with an unknown address share the key None.
    routers: dict[str | None, float] = field(default_factory=dict)
    querier_present_until: float = -math.inf
    # The version of its queries, if any. Newer versions are ignored until older_version_until.
    version: int | None = None
    older_version_until: float = -math.inf
    # The times of the last and the next full report.
    last_report_time: float = -math.inf
    next_report_time: float = -math.inf
    reported_filters: dict[str, SourceFilter] = field(default_factory=dict)
    changed_groups: dict[str, None] = field(default_factory=dict)
    queried_groups: dict[str, None] = field(default_factory=dict)
    # Pending state-change retransmissions, as (time, group, previous filter).
    retransmissions: deque[tuple[float, str, SourceFilter]] = field(default_factory=deque)

    @property
    def router_present_until(self) -> float:
        return max(self.routers.values(), default=-math.inf)

    def refresh_router(self, address: str | None, until: float) -> None:
        self.routers[address] = max(until, self.routers.get(address, until))
        if len(self.routers) > _MAX_ROUTERS_PER_PORT:
            del self.routers[min(self.routers, key=self.routers.__getitem__)]

    def remove_router(self, address: str | None) -> None:
        """Remove the router at ``address``, and the one with an unknown address, which may be the same."""
        for key in (address, None):
            self.routers.pop(key, None)

    def get_deadline(self, next_burst_time: float, is_router: bool) -> float:
        expiry_time = (
            math.inf if self.static else self.router_present_until if is_router else self.querier_present_until
        )
        send_time = (
            next_burst_time
            if self.changed_groups or self.queried_groups
            else max(next_burst_time, self.retransmissions[0][0])
            if self.retransmissions
            else expiry_time
        )
        return min(self.next_report_time, expiry_time, send_time)


class Proxy:
    """Reports to a domain's upstreams. It calls ``on_routers_changed`` with a port that gains or loses its router."""

    def __init__(
        self, config: Config, ipv6: bool, domain: ProxyDomain, on_routers_changed: Callable[[SwitchPort, float], None]
    ) -> None:
        self._ipv6 = ipv6
        self._domain = domain
        self._on_routers_changed = on_routers_changed
        self.apply_config(config)
        self.upstreams: dict[SwitchPort, Upstream] = {}
        self.routers: set[SwitchPort] = set()
        self._next_burst_time = -math.inf

    def apply_config(self, config: Config) -> None:
        self._config = config
        self.is_source_specific = config.is_source_specific

    @property
    def next_deadline(self) -> float:
        times = (
            upstream.get_deadline(self._next_burst_time, port in self.routers)
            for port, upstream in self.upstreams.items()
        )
        return min(times) if self.upstreams else math.inf

    def get_learned_upstreams(self) -> dict[SwitchPort, UpstreamSnapshot]:
        return {
            port: UpstreamSnapshot(
                port in self.routers and not upstream.static, upstream.version or 3, upstream.address
            )
            for port, upstream in self.upstreams.items()
            if upstream.version or not upstream.static
        }

    def add_static_router(self, endpoint: SwitchPort, now: float) -> None:
        self._get_or_create_upstream(endpoint).static = True
        self._set_router(endpoint, True, now)

    def remove_static_routers(self, endpoints: Iterable[SwitchPort], now: float) -> None:
        """Clear the static flag of ``endpoints``. A port remains an upstream only if it may learn routers."""
        for endpoint in self.upstreams.keys() & endpoints:
            self.upstreams[endpoint].static = False
        for endpoint, upstream in list(self.upstreams.items()):
            if not (upstream.static or self._config.may_learn_router(endpoint)):
                self.close_port(endpoint, now)

    def restore_upstream(self, endpoint: SwitchPort, state: UpstreamSnapshot, now: float) -> None:
        """Restore an upstream from a previous controller's ``state``, as if it had just sent a query."""
        self.receive_query(
            endpoint, Query(state.version, GENERAL_QUERY_GROUP, 0.0), state.address, state.is_router, now
        )

    def receive_hello(self, endpoint: SwitchPort, address: str | None, hold_time: float, now: float) -> None:
        """Process a PIM hello or a router advertisement. A ``hold_time`` of 0 removes the router."""
        if endpoint in self.upstreams or (hold_time and self._config.may_learn_router(endpoint)):
            upstream = self._get_or_create_upstream(endpoint)
            upstream.address = upstream.address or address
            if hold_time:
                upstream.refresh_router(address, now + hold_time)
            else:
                upstream.remove_router(address)
            self._set_router(endpoint, upstream.static or upstream.router_present_until > now, now)

    def receive_query(
        self, endpoint: SwitchPort, query: Query, address: str | None, is_router: bool, now: float
    ) -> None:
        if endpoint not in self.upstreams and not self._config.may_learn_router(endpoint):
            return
        upstream = self._get_or_create_upstream(endpoint)
        present_until = now + self._get_querier_present_interval(query)
        upstream.address = address or upstream.address
        upstream.querier_present_until = max(upstream.querier_present_until, present_until)
        if is_router:
            upstream.refresh_router(address, present_until)
            self._set_router(endpoint, True, now)
        if query.group != GENERAL_QUERY_GROUP:
            upstream.queried_groups[query.group] = None
            return
        if query.version <= (upstream.version or 3) or now > upstream.older_version_until:
            upstream.version = query.version
            upstream.older_version_until = present_until
        delay = (
            _RESPONSE_DELAY_FRACTION * query.max_response
            if query.version < 3 and self._domain.has_members(endpoint)
            else 0.0
        )
        upstream.next_report_time = min(
            upstream.next_report_time, max(now + delay, upstream.last_report_time + RETRANSMIT_INTERVAL_SECONDS)
        )

    def receive_report(self, endpoint: SwitchPort, address: str, now: float) -> None:
        """Refresh the router at ``address``. A router that lost the querier election sends only reports."""
        upstream = self.upstreams.get(endpoint)
        if upstream and upstream.address == address and upstream.version and endpoint in self.routers:
            upstream.refresh_router(
                address, now + self._get_querier_present_interval(Query(3, GENERAL_QUERY_GROUP, 0.0))
            )

    def close_port(self, endpoint: SwitchPort, now: float) -> None:
        self.upstreams.pop(endpoint, None)
        self._set_router(endpoint, False, now)

    def mark_group_changed(self, group: str) -> None:
        for upstream in self.upstreams.values():
            upstream.changed_groups[group] = None

    def expire_timers(self, now: float) -> None:
        may_send = now >= self._next_burst_time
        record_count = 0
        for endpoint, upstream in list(self.upstreams.items()):
            if not upstream.static and upstream.router_present_until <= now:
                self._set_router(endpoint, False, now)
                if upstream.querier_present_until <= now:
                    self.close_port(endpoint, now)
                    continue
            if may_send:
                record_count = max(record_count, self._send_burst(endpoint, upstream, now))
            if now >= upstream.next_report_time:  # Also unsolicited, since a non-querier router never queries.
                upstream.queried_groups.update(dict.fromkeys(upstream.reported_filters))
                upstream.last_report_time = now
                upstream.next_report_time = now + self._config.query_interval
                self._domain.send_advertisement(endpoint)
        if may_send:
            self._next_burst_time = now + BURST_INTERVAL_SECONDS * min(1, record_count // RECORDS_PER_BURST)

    def _get_querier_present_interval(self, query: Query) -> float:
        config = self._config
        intervals = (query.robustness or config.robustness) * (query.interval or config.query_interval)
        return intervals + config.query_response_interval / 2

    def _get_or_create_upstream(self, endpoint: SwitchPort) -> Upstream:
        if endpoint not in self.upstreams:
            self.upstreams[endpoint] = Upstream(changed_groups=dict.fromkeys(self._domain.get_groups()))
        return self.upstreams[endpoint]

    def _set_router(self, endpoint: SwitchPort, is_router: bool, now: float) -> None:
        if is_router != (endpoint in self.routers):
            self.routers ^= {endpoint}
            self._on_routers_changed(endpoint, now)

    def _send_burst(self, endpoint: SwitchPort, upstream: Upstream, now: float) -> int:
        """Send the next records to ``upstream``, and return the number of groups covered."""
        reported_filters = upstream.reported_filters
        changes = list[tuple[str, SourceFilter, SourceFilter]]()
        while upstream.retransmissions and upstream.retransmissions[0][0] <= now and len(changes) < RECORDS_PER_BURST:
            _, group, old = upstream.retransmissions.popleft()
            changes.append((group, old, reported_filters.get(group, INCLUDE_NONE)))
        for group in list(islice(upstream.changed_groups, RECORDS_PER_BURST)):
            del upstream.changed_groups[group]
            if (old := reported_filters.pop(group, INCLUDE_NONE)) != (
                new := self._domain.get_upstream_filter(endpoint, group)
            ):
                changes.append((group, old, new))
                upstream.retransmissions.append((now + RETRANSMIT_INTERVAL_SECONDS, group, old))
            if new != INCLUDE_NONE:
                reported_filters[group] = new
        queried = [
            (group, reported_filters.get(group, INCLUDE_NONE))
            for group in islice(upstream.queried_groups, max(0, RECORDS_PER_BURST - len(changes)))
        ]
        for group, _ in queried:
            del upstream.queried_groups[group]
        for version in self._get_report_versions(upstream):
            for batch in self._build_record_batches(changes, queried, version):
                self._domain.send_report(endpoint, Report(version, batch, self._ipv6), upstream.address)
        return len(changes) + len(queried)

    def _get_report_versions(self, upstream: Upstream) -> tuple[int, ...]:
        """Return the report versions. A router that always lost the querier election has an unknown version."""
        may_have_lost_election = not self._ipv6 and self._config.querier_address != GENERAL_QUERY_GROUP
        return (upstream.version,) if upstream.version else (3, 2) if may_have_lost_election else (3,)

    def _build_record_batches(
        self,
        changes: list[tuple[str, SourceFilter, SourceFilter]],
        queried: list[tuple[str, SourceFilter]],
        version: int,
    ) -> Iterable[tuple[GroupRecord, ...]]:
        if version == 3:
            group_records = [record for change in changes for record in records.build_state_change_records(*change)]
            group_records += (record for state in queried for record in records.build_current_state_records(*state))
            return records.pack_records(group_records, _ADDRESSES_PER_FRAME[self._ipv6])
        transitions = (*changes, *((group, INCLUDE_NONE, state) for group, state in queried))
        # Versions 1 and 2 cannot join a source-specific group.
        return [
            (older_record,)
            for transition in transitions
            if not self.is_source_specific(transition[0])
            for older_record in records.build_older_version_records(*transition, version)
        ]
