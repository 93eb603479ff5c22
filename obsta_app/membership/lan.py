"""Combines one domain's querier, which serves hosts, with its proxy, which reports to other queriers."""

from collections.abc import Callable, Container, Iterable
from functools import lru_cache
from typing import NamedTuple

from obsta_app.addressing.addresses import Domain, StaticEntry, SwitchPort, address_to_int
from obsta_app.config.options import Config
from obsta_app.membership.filter import EXCLUDE_NONE, INCLUDE_NONE, SourceFilter, merge_filters
from obsta_app.membership.link_local import LinkLocalGroups
from obsta_app.membership.proxy import Proxy
from obsta_app.membership.querier import IgmpRouter
from obsta_app.membership.reporters import UNSPECIFIED_ADDRESS, ReporterAddresses
from obsta_app.packets import frames, igmp, mld, mrd
from obsta_app.packets.igmp import GENERAL_QUERY_GROUP, Query, Report
from obsta_app.switches.messages import Scope


class DomainCallbacks(NamedTuple):
    """Callbacks and state shared by all domains. ``queue_frame`` batches equal frames, and may reorder them."""

    send_frame: Callable[[SwitchPort, bytes, Scope], None]
    queue_frame: Callable[[SwitchPort, bytes, Scope], None]
    on_membership_changed: Callable[[Domain, SwitchPort, str, str, float], None]
    on_routers_changed: Callable[[Domain, SwitchPort, float], None]
    count_drop: Callable[[str], None]
    get_static_groups: Callable[[], Iterable[str]]
    get_static_members: Callable[[str, Domain], list[StaticEntry]]
    # The ports that lead to another fabric.
    borders: Container[SwitchPort]
    get_read_watermark: Callable[[int, float], float]


class Lan:
    """The IGMP or MLD state of one VLAN and address family. It implements ``ProxyDomain``."""

    def __init__(self, config: Config, domain: Domain, callbacks: DomainCallbacks) -> None:
        self._config = config
        self._domain = domain
        self._callbacks = callbacks
        address = mld.CONTROLLER_ADDRESS if domain.ipv6 else None
        self.querier = IgmpRouter(
            config,
            self._send_query,
            self._on_membership_changed,
            callbacks.count_drop,
            address,
            callbacks.borders,
            callbacks.get_read_watermark,
            self.send_fallback_query,
        )
        self.proxy = Proxy(config, domain.ipv6, self, self._on_routers_changed)
        self._reporters = ReporterAddresses()
        self._link_local = LinkLocalGroups(config)
        # Caches the advertisement frame and the query frame of each general query, which are equal for all edge ports.
        self._general_frames: dict[Query, tuple[bytes, bytes]] = {}

    def apply_config(self, config: Config) -> None:
        self._config = config
        self._general_frames = {}
        for component in (self.querier, self.proxy, self._link_local):
            component.apply_config(config)

    @property
    def next_deadline(self) -> float:
        return min(self.querier.timers.next_deadline, self.proxy.next_deadline, self._link_local.timers.next_deadline)

    def receive_report(self, endpoint: SwitchPort, sender: str, report: Report, now: float) -> None:
        self.querier.receive_message(endpoint, sender, report, now)
        if not report.ipv6:
            self._reporters.record_address(endpoint, sender)
        if self.proxy.routers:
            self.proxy.receive_report(endpoint, sender, now)

    def receive_link_local_report(self, endpoint: SwitchPort, report: Report, now: float) -> None:
        for group in self._link_local.receive_report(endpoint, report, now):
            self.proxy.mark_group_changed(group)

    def receive_query(self, endpoint: SwitchPort, sender: str, query: Query, is_from_fabric: bool, now: float) -> None:
        """Process ``query``. A sender of 0.0.0.0 (RFC 4541, 2.1.1) or another area is not a router."""
        is_router = not is_from_fabric and address_to_int(sender) != 0
        if not is_from_fabric:
            self.querier.receive_message(endpoint, sender, query, now)
        self.proxy.receive_query(endpoint, query, sender if is_router else None, is_router, now)

    def send_discovery_query(self, endpoints: Iterable[SwitchPort]) -> None:
        """Send one general query to ``endpoints``, which are not known to belong to the domain."""
        frame = _build_query_frame(self.querier.startup_query, self._domain, self._config.querier_address)
        for endpoint in endpoints:
            self._callbacks.queue_frame(endpoint, frame, Scope.CHANNEL)

    def send_fallback_query(self, endpoint: SwitchPort, query: Query) -> None:
        """Repeat ``query`` from a non-zero address, for the hosts at ``endpoint`` that ignore those from 0.0.0.0.

        Router ports and borders are skipped, so that this never affects a querier election.
        """
        has_querier = self.querier.get_other_querier(endpoint) or endpoint in self.proxy.routers
        if self._domain.ipv6 or self._config.querier_address != UNSPECIFIED_ADDRESS or has_querier:
            return
        if endpoint not in self._callbacks.borders:
            source = self._reporters.get_query_source(endpoint)
            self._callbacks.send_frame(endpoint, _build_query_frame(query, self._domain, source), Scope.CHANNEL)

    def close_port(self, endpoint: SwitchPort, cause: str, now: float) -> None:
        self.querier.close_port(endpoint, cause, now)
        self.proxy.close_port(endpoint, now)
        self._reporters.remove_port(endpoint)
        for group in self._link_local.close_port(endpoint):
            self.proxy.mark_group_changed(group)

    def expire_timers(self, now: float) -> None:
        self.querier.expire_timers(now)
        for group in self._link_local.expire_groups(now):
            self.proxy.mark_group_changed(group)
        if self.proxy.upstreams:
            self.proxy.expire_timers(now)

    # The ProxyDomain interface

    def get_groups(self) -> Iterable[str]:
        return (*self.querier.groups, *self._callbacks.get_static_groups(), *self._link_local.ports)

    def get_upstream_filter(self, endpoint: SwitchPort, group: str) -> SourceFilter:
        if ports := self._link_local.ports.get(group):
            return EXCLUDE_NONE if ports != {endpoint} else INCLUDE_NONE
        if not self._config.get_port_config(endpoint).allows_group(group):
            return INCLUDE_NONE
        reported = (member.filter for port, member in self.querier.get_members(group).items() if port != endpoint)
        sources = (
            static.source
            for static in self._callbacks.get_static_members(group, self._domain)
            if static.endpoint != endpoint
        )
        # Routers ignore an any-source join of a source-specific group, and it would mask the source-specific joins.
        any_source = INCLUDE_NONE if self.proxy.is_source_specific(group) else EXCLUDE_NONE
        return merge_filters(
            reported, (SourceFilter(False, frozenset((source,))) if source else any_source for source in sources)
        )

    def has_members(self, endpoint: SwitchPort) -> bool:
        return self.querier.has_members(endpoint)

    def send_report(self, endpoint: SwitchPort, report: Report, router: str | None) -> None:
        if report.ipv6:
            self._send_tagged_frame(endpoint, mld.build_report_frame(report))
        else:
            address = self._reporters.get_report_source(router, self._config.querier_address)
            self._send_tagged_frame(endpoint, igmp.build_report_frame(report, address))

    def send_advertisement(self, endpoint: SwitchPort) -> None:
        """Send a router advertisement on ``endpoint``, so that a snooping switch forwards all reports and streams to
        us.

        A border gets one only while this area has a router, and otherwise a termination. Other fabrics ignore the
        advertisements for snooping switches.
        """
        config = self._config
        is_border = endpoint in self._callbacks.borders
        is_router = not is_border or bool(self.proxy.routers - {endpoint} and config.send_to_routers)
        message = mrd.Advertisement(config.query_interval, config.robustness) if is_router else mrd.TERMINATION
        frame = _build_advertisement_frame(message, self._domain, config.querier_address, is_border)
        self._callbacks.send_frame(endpoint, frame, Scope.LAN)

    def _send_query(self, endpoint: SwitchPort, query: Query) -> None:
        config = self._config
        if query.group != GENERAL_QUERY_GROUP or endpoint in self._callbacks.borders:
            self._callbacks.send_frame(
                endpoint, _build_query_frame(query, self._domain, config.querier_address), Scope.CHANNEL
            )
            return
        if query not in self._general_frames:
            message = mrd.Advertisement(config.query_interval, config.robustness)
            self._general_frames[query] = (
                _build_advertisement_frame(message, self._domain, config.querier_address, is_border=False),
                _build_query_frame(query, self._domain, config.querier_address),
            )
        advertisement, frame = self._general_frames[query]
        self._callbacks.queue_frame(endpoint, advertisement, Scope.LAN)
        self._callbacks.queue_frame(endpoint, frame, Scope.CHANNEL)

    def _send_tagged_frame(self, endpoint: SwitchPort, frame: bytes) -> None:
        self._callbacks.send_frame(endpoint, frames.add_vlan_tag(frame, self._domain.vlan), Scope.LAN)

    def _on_membership_changed(self, endpoint: SwitchPort, group: str, cause: str, now: float) -> None:
        self.proxy.mark_group_changed(group)
        self._callbacks.on_membership_changed(self._domain, endpoint, group, cause, now)

    def _on_routers_changed(self, endpoint: SwitchPort, now: float) -> None:
        for other in self.proxy.upstreams:
            if other != endpoint and other in self._callbacks.borders:
                self.send_advertisement(other)
        self._callbacks.on_routers_changed(self._domain, endpoint, now)


@lru_cache(1 << 11)
def _build_query_frame(query: Query, domain: Domain, ipv4_source: str) -> bytes:
    return frames.add_vlan_tag(
        mld.build_query_frame(query) if domain.ipv6 else igmp.build_query_frame(query, ipv4_source), domain.vlan
    )


def _build_advertisement_frame(message: mrd.Advertisement, domain: Domain, ipv4_source: str, is_border: bool) -> bytes:
    frame = mrd.build_message_frame(message, domain.ipv6, ipv4_source)
    return frames.add_vlan_tag(
        frame if is_border else frames.replace_source_mac(frame, frames.SNOOPER_MAC), domain.vlan
    )
