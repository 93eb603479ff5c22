"""The IGMP or MLD querier and the memberships of one domain on all edge ports.

Reports are not forwarded to other hosts, so report suppression never occurs.
"""

import math
import sys
from collections.abc import Callable, Container, Iterable, Mapping
from itertools import batched

from obsta_app.addressing.addresses import SwitchPort, address_to_int, is_link_local
from obsta_app.config.options import Config
from obsta_app.membership.filter import Membership
from obsta_app.packets.igmp import GENERAL_QUERY_GROUP, MAX_QUERY_SOURCES, GroupRecord, Query, RecordType, Report
from obsta_app.scheduling.timers import Timers

# Max Response Time of startup queries. It is short, so that a new controller learns the memberships quickly.
STARTUP_RESPONSE_SECONDS = 2.0
# Version 1 hosts ignore the query's Max Response Time.
_V1_RESPONSE_SECONDS = 10.0
_REPORT_MARGIN_SECONDS = 1.0
_MAX_REJECTIONS_PER_PORT = 64
_MAX_TIMERS_PER_TICK = 200
# A query that is sent later than this extends the membership timers.
_MAX_QUERY_DELAY_SECONDS = 0.5
# The delay before an expired timer is checked again, while its switch has unread messages.
_RECHECK_SECONDS = 0.05
_NEVER = -math.inf
_UNSPECIFIED_ADDRESSES = ("0.0.0.0", "::")


class _PortState:
    """Querier state of one port. There is one per VLAN and address family, so it uses slots."""

    __slots__ = (
        "groups",
        "last_requery_time",
        "next_query_time",
        "other_querier",
        "other_querier_present_until",
        "paused",
        "query_interval",
        "rejected",
        "robustness",
        "startup_query_count",
    )  # fmt: skip

    def __init__(self, robustness: int, interval: float) -> None:
        self.robustness = robustness
        self.query_interval = interval
        self.startup_query_count = 0
        self.paused = False
        self.last_requery_time = self.other_querier_present_until = _NEVER
        self.next_query_time = math.inf
        self.other_querier: str | None = None
        self.groups: dict[str, Membership] = {}
        self.rejected: dict[str, str] = {}


class IgmpRouter:
    """The router side of RFC 9776, which obsoletes RFC 3376.

    It calls ``send_query`` with each query, and ``count_drop`` with the reason for each rejected record. When a port's
    filter for a group changes, it calls ``on_changed`` with the port, the group, the cause and the time.
    """

    def __init__(
        self,
        config: Config,
        send_query: Callable[[SwitchPort, Query], None],
        on_changed: Callable[[SwitchPort, str, str, float], None],
        count_drop: Callable[[str], None],
        address: str | None = None,
        trusted_ports: Container[SwitchPort] = (),
        get_read_watermark: Callable[[int, float], float] = lambda switch, now: now,
        send_fallback: Callable[[SwitchPort, Query], None] = lambda endpoint, query: None,
    ) -> None:
        """Store the callbacks. Each of ``trusted_ports`` may join up to ``max_trees`` groups.

        ``get_read_watermark`` returns the time up to which a switch's messages have been read; no later timer expires.
        ``send_fallback`` is also called with each query that precedes a membership's expiry.
        """
        self._send_fallback = send_fallback
        self._get_read_watermark = get_read_watermark
        self._trusted_ports = trusted_ports
        self._own_address = address
        self._send_query = send_query
        self._on_changed = on_changed
        self._count_drop = count_drop
        self.apply_config(config)
        self._ports: dict[SwitchPort, _PortState] = {}
        self.groups: dict[str, dict[SwitchPort, Membership]] = {}
        # Memberships in the last member query phase after a leave by their only reporter.
        self.pending_leaves: set[tuple[SwitchPort, str]] = set()
        # The (port, group) pairs that max_groups_per_port has rejected, with the time of the latest report.
        self.over_limit: dict[tuple[SwitchPort, str], float] = {}
        self.timers: Timers[tuple[SwitchPort, str]] = Timers()

    def apply_config(self, config: Config) -> None:
        self._config = config
        self._address = address_to_int(self._own_address or config.querier_address)

    def revalidate_group(self, group: str, now: float) -> None:
        """Remove the memberships of ``group`` that the configuration no longer allows."""
        for endpoint, membership in list(self.get_members(group).items()):
            if reason := self._check_policy(endpoint, group, membership.exclude):
                self._remove_membership(endpoint, group)
                self._record_rejection(endpoint, group, reason, now)
                self._on_changed(endpoint, group, "the options no longer allow it", now)

    def requery_rejected_ports(self, now: float) -> None:
        for endpoint, port in self._ports.items():
            if port.rejected:
                self.requery_port(endpoint, now, lower_timers=False)

    def start_querying(self, endpoint: SwitchPort, now: float) -> None:
        """Start or resume querying ``endpoint``, with the startup queries."""
        port = self._get_or_create_port(endpoint)
        port.startup_query_count = self._config.robustness
        was_paused = port.paused
        port.paused = False
        port.next_query_time = math.inf
        if was_paused:
            for group, membership in port.groups.items():
                membership.reset_timers(now + self._get_confirmation_timeout(membership.get_compatibility_mode(now)))
                self.timers.set_deadline((endpoint, group), membership.next_deadline)
        if port.other_querier is None or was_paused:
            self._send_general_query(endpoint, port, now)
        else:
            self.timers.set_deadline((endpoint, GENERAL_QUERY_GROUP), now + port.query_interval / 2)

    def _get_confirmation_timeout(self, version: int) -> float:
        """Return the seconds in which hosts must report after a pause, which may have hidden a leave."""
        config = self._config
        max_response = (
            _V1_RESPONSE_SECONDS if version == 1 else min(config.query_response_interval, STARTUP_RESPONSE_SECONDS)
        )
        return (config.robustness - 1) * self._startup_query_interval + max_response + _REPORT_MARGIN_SECONDS

    @property
    def _startup_query_interval(self) -> float:
        return min(self._config.query_interval / 4, self._config.query_response_interval / 2)

    def complete_pending_leaves(self, switches: Container[int], now: float) -> set[int]:
        """End the memberships on ``switches`` whose only host has left. Return the affected switches."""
        pending = sorted((endpoint, group) for endpoint, group in self.pending_leaves if endpoint.switch in switches)
        for endpoint, group in pending:
            self.pending_leaves.remove((endpoint, group))
            port = self._ports[endpoint]
            membership = port.groups[group]
            previous_filter = membership.filter
            for source in (None, *membership.requested_sources):
                if membership.get_timer(source) <= self._get_last_member_deadline(now):
                    membership.lower_timer(source, now)
            membership.expire_timers(now)
            cause = "its only host has left, and another stream waits for the capacity"
            self._commit_membership(endpoint, port, group, previous_filter, cause, now)
        return {endpoint.switch for endpoint, _ in pending}

    @property
    def startup_query(self) -> Query:
        """A general query with a short Max Response Time."""
        return self._build_query(
            GENERAL_QUERY_GROUP, min(self._config.query_response_interval, STARTUP_RESPONSE_SECONDS)
        )

    def requery_port(self, endpoint: SwitchPort, now: float, lower_timers: bool) -> None:
        """Query ``endpoint`` now. With ``lower_timers``, memberships expire after the Last Member Query Time."""
        port = self._ports.get(endpoint)
        config = self._config
        if port is None or port.paused or now < port.last_requery_time + config.last_member_query_interval:
            return
        port.last_requery_time = now
        query = self._build_query(GENERAL_QUERY_GROUP, config.last_member_query_interval)
        for _ in range(config.robustness):
            if lower_timers and port.groups:
                self._send_fallback(endpoint, query)
            self._send_query(endpoint, query)
        if lower_timers:
            for group, membership in port.groups.items():
                if membership.get_compatibility_mode(now) > 1:
                    for source in (None, *membership.requested_sources):
                        membership.lower_timer(source, self._get_last_member_deadline(now))
                self.timers.set_deadline((endpoint, group), membership.next_deadline)

    def pause_port(self, endpoint: SwitchPort) -> None:
        """Suspend the timers of ``endpoint``, whose reports cannot currently be received."""
        if endpoint in self._ports:
            self._ports[endpoint].paused = True

    def close_port(self, endpoint: SwitchPort, cause: str, now: float) -> None:
        """Remove all memberships of ``endpoint``, and stop querying it."""
        if endpoint not in self._ports:
            return
        self.timers.cancel_deadline((endpoint, GENERAL_QUERY_GROUP))
        for group in list(self._get_or_create_port(endpoint).groups):
            self._remove_membership(endpoint, group)
            self._on_changed(endpoint, group, cause, now)
        for group in list(self._ports[endpoint].rejected):
            self._remove_rejection(endpoint, group)
        del self._ports[endpoint]

    def get_members(self, group: str) -> Mapping[SwitchPort, Membership]:
        return self.groups.get(group, {})

    def has_members(self, endpoint: SwitchPort) -> bool:
        return endpoint in self._ports and bool(self._ports[endpoint].groups)

    def get_requested_groups(self, endpoint: SwitchPort) -> set[str]:
        port = self._ports.get(endpoint)
        return {*port.groups, *port.rejected} if port else set()

    def get_other_querier(self, endpoint: SwitchPort) -> str | None:
        return self._ports[endpoint].other_querier if endpoint in self._ports else None

    def get_rejection_reason(self, endpoint: SwitchPort, group: str) -> str | None:
        """Return why the last report of ``endpoint`` for ``group`` was rejected, or None."""
        return self._ports[endpoint].rejected.get(group) if endpoint in self._ports else None

    def receive_message(self, endpoint: SwitchPort, sender: str, message: Report | Query, now: float) -> None:
        port = self._get_or_create_port(endpoint)
        if isinstance(message, Query):
            self._receive_query(endpoint, port, sender, message, now)
            return
        for record in message.records:
            if is_link_local(record.group):
                continue
            if port.rejected:
                self._remove_rejection(endpoint, record.group)
            if reason := self._apply_record(endpoint, port, sender, message.version, record, now):
                self._count_drop(reason)
                self._record_rejection(endpoint, record.group, reason, now)

    def expire_timers(self, now: float) -> None:
        for endpoint, group in self.timers.pop_expired(now, _MAX_TIMERS_PER_TICK):
            port = self._ports[endpoint]
            if port.paused:
                continue
            if group == GENERAL_QUERY_GROUP and now < port.other_querier_present_until:
                self._query_expiring_memberships(endpoint, port, now)
            elif group == GENERAL_QUERY_GROUP:
                self._send_general_query(endpoint, port, now)
            else:
                self._on_membership_timer(endpoint, port, group, now)

    def _on_membership_timer(self, endpoint: SwitchPort, port: _PortState, group: str, now: float) -> None:
        """Handle the timer of ``group``. It expires only if the queries were on time and no report is unread."""
        membership = port.groups[group]
        previous_filter = membership.filter
        if not membership.retransmission_counts:
            self.pending_leaves.discard((endpoint, group))
        elif now > membership.next_query_time + _MAX_QUERY_DELAY_SECONDS:
            membership.extend_timers(self._get_last_member_deadline(now))
        has_left = now < self._get_last_member_deadline(membership.last_leave_time) + _REPORT_MARGIN_SECONDS
        cause = "its last host has left" if has_left else "its hosts have stopped answering the queries"
        membership.expire_timers(self._get_read_watermark(endpoint.switch, now))
        self._commit_membership(endpoint, port, group, previous_filter, cause, now)
        if group in port.groups and membership.next_deadline <= now:
            self.timers.set_deadline((endpoint, group), now + _RECHECK_SECONDS)

    def _get_or_create_port(self, endpoint: SwitchPort) -> _PortState:
        if endpoint not in self._ports:
            self._ports[endpoint] = _PortState(self._config.robustness, self._config.query_interval)
        return self._ports[endpoint]

    def _get_group_membership_interval(self, port: _PortState) -> float:
        return port.robustness * port.query_interval + 2 * self._config.query_response_interval

    def _build_query(
        self, group: str, max_response: float, sources: Iterable[str] = (), suppress: bool = False
    ) -> Query:
        config = self._config
        return Query(3, group, max_response, tuple(sources), suppress, config.robustness, config.query_interval)

    def _send_general_query(self, endpoint: SwitchPort, port: _PortState, now: float) -> None:
        config = self._config
        port.other_querier = None
        port.robustness = config.robustness
        port.query_interval = config.query_interval
        port.other_querier_present_until = _NEVER
        max_response = config.query_response_interval
        interval = config.query_interval
        if port.startup_query_count:
            port.startup_query_count -= 1
            interval = self._startup_query_interval if port.startup_query_count else interval
            max_response = min(max_response, STARTUP_RESPONSE_SECONDS)
        self._send_query(endpoint, self._build_query(GENERAL_QUERY_GROUP, max_response))
        # A membership that was renewed since the previous query lasts beyond this time.
        renewed_until = now + interval + 2 * config.query_response_interval - _MAX_QUERY_DELAY_SECONDS
        if any(membership.next_deadline < renewed_until for membership in port.groups.values()):
            for _ in range(config.robustness):
                self._send_fallback(endpoint, self._build_query(GENERAL_QUERY_GROUP, max_response))
        if now > port.next_query_time + _MAX_QUERY_DELAY_SECONDS:
            for membership in port.groups.values():
                membership.extend_timers(
                    now
                    + (_V1_RESPONSE_SECONDS if membership.get_compatibility_mode(now) == 1 else max_response)
                    + _REPORT_MARGIN_SECONDS
                )
        port.next_query_time = now + interval
        self.timers.set_deadline((endpoint, GENERAL_QUERY_GROUP), port.next_query_time)

    def _query_expiring_memberships(self, endpoint: SwitchPort, port: _PortState, now: float) -> None:
        """Query ``endpoint`` if a membership expires soon. Reports to the other querier may not reach us."""
        max_response = self._config.query_response_interval
        if any(
            membership.next_deadline < now + port.query_interval / 2 + max_response
            for membership in port.groups.values()
        ):
            self._send_query(endpoint, self.startup_query)
        self.timers.set_deadline(
            (endpoint, GENERAL_QUERY_GROUP), min(port.other_querier_present_until, now + port.query_interval / 2)
        )

    def _receive_query(self, endpoint: SwitchPort, port: _PortState, sender: str, query: Query, now: float) -> None:
        # The lowest address wins, but 0.0.0.0 marks a proxy, which loses to any querier (RFC 4541, 2.1.1).
        if 0 < address_to_int(sender) < (self._address or math.inf):
            port.other_querier = sender
            port.next_query_time = math.inf
            port.robustness = query.robustness or self._config.robustness
            port.query_interval = query.interval or self._config.query_interval
            port.other_querier_present_until = (
                now + port.robustness * port.query_interval + self._config.query_response_interval / 2
            )
            self.timers.advance_deadline((endpoint, GENERAL_QUERY_GROUP), now + port.query_interval / 2)
        membership = port.groups.get(query.group)
        if membership and port.other_querier and not query.suppress and membership.get_compatibility_mode(now) > 1:
            for source in query.sources or (None,):
                membership.lower_timer(source, now + port.robustness * query.max_response)
            self.timers.set_deadline((endpoint, query.group), membership.next_deadline)

    def _apply_record(
        self, endpoint: SwitchPort, port: _PortState, sender: str, version: int, record: GroupRecord, now: float
    ) -> str | None:
        """Apply one ``record`` of a report. Return the reason if it is fully or partly rejected."""
        config = self._config
        (record_type, group, record_sources) = record
        if reason := self._check_policy(
            endpoint, group, version < 3 or record_type in (RecordType.IS_EX, RecordType.TO_EX)
        ):
            return reason
        membership = port.groups.get(group)
        if membership is None:
            if record_type is RecordType.BLOCK or (
                record_type not in (RecordType.IS_EX, RecordType.TO_EX) and not record_sources
            ):
                return None
            if len(port.groups) >= config.max_groups_per_port and not self._may_exceed_group_limit(endpoint, port):
                return "max_groups_per_port"
            membership = port.groups[group] = self.groups.setdefault(group, {})[endpoint] = Membership(
                sys.intern(sender)
            )
        elif membership.reporter != sender or sender in _UNSPECIFIED_ADDRESSES:
            membership.reporter = None

        deadline = now + self._get_group_membership_interval(port)
        if version < 3 and record_type is RecordType.IS_EX:
            # The Older Host Present Interval is one response interval below the membership's (RFC 9776, 8.4, 8.13).
            timer_name = "v1_host_present_until" if version == 1 else "v2_host_present_until"
            setattr(membership, timer_name, deadline - config.query_response_interval)
        # Older hosts have no source lists, and version 1 hosts ignore group-specific queries (RFC 3376, 7.3.2).
        compatibility_mode = membership.get_compatibility_mode(now)
        if compatibility_mode < 3 and record_type is RecordType.BLOCK:
            return None
        if compatibility_mode < 3 and record_type is RecordType.TO_EX:
            record_sources = ()
        if compatibility_mode == 1 and record_type is RecordType.TO_IN:
            record_type = RecordType.ALLOW

        known_sources = membership.sources.keys() & record_sources
        retained_count = (
            len(known_sources) if record_type in (RecordType.IS_EX, RecordType.TO_EX) else len(membership.sources)
        )
        new_sources = [source for source in dict.fromkeys(record_sources) if source not in known_sources]
        free_slots = config.max_sources_per_group - retained_count
        previous_filter = membership.filter
        query_sources, query_group = membership.apply_record(
            record_type, known_sources.union(new_sources[:free_slots]), deadline
        )
        self._start_last_member_query(port, membership, [*query_sources, *[None] * query_group], now)
        if query_sources or query_group:
            membership.last_leave_time = now
        if config.fast_leave and (query_sources or query_group):
            membership.expire_timers(now)
        if membership.reporter and membership.retransmission_counts and (query_sources or query_group):
            self.pending_leaves.add((endpoint, group))
        elif self.pending_leaves and not membership.reporter:
            self.pending_leaves.discard((endpoint, group))
        self._commit_membership(
            endpoint, port, group, previous_filter, "an MLD report" if ":" in group else "an IGMP report", now
        )
        return "max_sources_per_group" if len(new_sources) > free_slots else None

    def _check_policy(self, endpoint: SwitchPort, group: str, is_any_source: bool) -> str | None:
        if not self._config.allows_group_at(endpoint, group):
            return "group_not_allowed"
        return "ssm_needs_source" if is_any_source and self._config.is_source_specific(group) else None

    def _record_rejection(self, endpoint: SwitchPort, group: str, reason: str, now: float) -> None:
        rejected = self._ports[endpoint].rejected
        rejected[group] = reason
        if reason == "max_groups_per_port":
            self.over_limit[endpoint, group] = now
        if len(rejected) > _MAX_REJECTIONS_PER_PORT:
            self._remove_rejection(endpoint, next(iter(rejected)))

    def _remove_rejection(self, endpoint: SwitchPort, group: str) -> None:
        self._ports[endpoint].rejected.pop(group, None)
        self.over_limit.pop((endpoint, group), None)

    def _may_exceed_group_limit(self, endpoint: SwitchPort, port: _PortState) -> bool:
        config = self._config
        return config.learn_router_ports and endpoint in self._trusted_ports and len(port.groups) < config.max_trees

    def _start_last_member_query(
        self, port: _PortState, membership: Membership, sources: list[str | None], now: float
    ) -> None:
        """Lower the timers of ``sources`` and schedule specific queries. With ``fast_leave`` they expire now."""
        config = self._config
        for source in sources:
            if config.fast_leave:
                membership.lower_timer(source, now)
            elif not port.other_querier and membership.lower_timer(source, self._get_last_member_deadline(now)):
                membership.retransmission_counts = {**membership.retransmission_counts, source: config.robustness}
                membership.next_query_time = now

    def _get_last_member_deadline(self, now: float) -> float:
        return now + self._config.robustness * self._config.last_member_query_interval

    def _commit_membership(
        self, endpoint: SwitchPort, port: _PortState, group: str, previous_filter: object, cause: str, now: float
    ) -> None:
        """Remove the membership if it is empty, or send its due queries. Notify if its filter has changed."""
        membership = port.groups[group]
        if not membership.exclude and not membership.sources:
            self._remove_membership(endpoint, group)
        else:
            if membership.next_query_time <= now:
                self._send_specific_queries(endpoint, group, membership, now)
            self.timers.set_deadline((endpoint, group), membership.next_deadline)
        if membership.filter != previous_filter:
            self._on_changed(endpoint, group, cause, now)

    def _send_specific_queries(self, endpoint: SwitchPort, group: str, membership: Membership, now: float) -> None:
        interval = self._config.last_member_query_interval
        counts = membership.retransmission_counts
        # Sources that were reported since are queried with the S flag, so that other routers keep their timers.
        for suppress in (True, False):
            queried_sources = [
                s for s in counts if (membership.get_timer(s) > self._get_last_member_deadline(now)) == suppress
            ]
            batches = [()] * (None in queried_sources) + list(
                batched(sorted(filter(None, queried_sources)), MAX_QUERY_SOURCES)
            )
            for sources in batches:
                query = self._build_query(group, interval, sources, suppress)
                self._send_query(endpoint, query)
                if not suppress:
                    self._send_fallback(endpoint, query)
        membership.retransmission_counts = {source: count - 1 for source, count in counts.items() if count > 1}
        membership.next_query_time = now + interval if membership.retransmission_counts else math.inf

    def _remove_membership(self, endpoint: SwitchPort, group: str) -> None:
        del self._ports[endpoint].groups[group], self.groups[group][endpoint]
        if not self.groups[group]:
            del self.groups[group]
        self.timers.cancel_deadline((endpoint, group))
        self.pending_leaves.discard((endpoint, group))
