"""Group membership over all VLANs and both address families: reporting hosts, static members and routers."""

import logging
import math
from collections.abc import Callable, Container, Iterable, Iterator

from obsta_app.addressing.addresses import Domain, StaticEntry, StreamKey, SwitchPort, address_to_int
from obsta_app.config.changes import ConfigChange
from obsta_app.config.options import PortConfig, ReloadAction
from obsta_app.membership.filter import Membership
from obsta_app.membership.lan import DomainCallbacks, Lan
from obsta_app.membership.proxy import UpstreamSnapshot
from obsta_app.membership.querier import STARTUP_RESPONSE_SECONDS
from obsta_app.membership.vlan_querier import VlanQuerier
from obsta_app.packets import frames
from obsta_app.packets.igmp import Query, Report
from obsta_app.reporting.events import MEMBERSHIP_TEMPLATES
from obsta_app.reporting.formatting import TemplateParameters
from obsta_app.runtime.component import Component, Context
from obsta_app.scheduling.timers import Timers
from obsta_app.switches.messages import PacketOut, Scope

_MAX_REPORTERS = 100_000
# A port's VLAN is removed after this time without a frame, unless it has members or a querier.
VLAN_IDLE_SECONDS = 300.0
_MAX_VLAN_EXPIRIES_PER_TICK = 200
# A restored member that has not reported within this time is queried from a non-zero address.
_CONFIRMATION_SECONDS = STARTUP_RESPONSE_SECONDS + 0.5


class Memberships(Component):
    """Owns one ``Lan`` per domain, and calls the hooks ``on_membership_changed`` and ``on_router_changed``."""

    def __init__(self, context: Context, get_close_reason: Callable[[SwitchPort], str]) -> None:
        super().__init__(context)
        self._get_close_reason = get_close_reason
        self.lans: dict[Domain, Lan] = {}
        self.timers: Timers[Domain] = Timers()
        self.static_members: frozenset[StaticEntry] = frozenset()
        self.static_members_by_group: dict[str, list[StaticEntry]] = {}
        self._static_members_by_port: dict[SwitchPort, list[StaticEntry]] = {}
        # The ports that serve hosts, each with its observed VLANs. None is for untagged frames.
        self.ports: dict[SwitchPort, dict[int | None, None]] = {}
        self._idle_vlans: Timers[tuple[SwitchPort, int]] = Timers()
        # By port and domain: the streams that a previous controller delivered there, and when to check for their
        # reports.
        self._unconfirmed: dict[tuple[SwitchPort, Domain], list[StreamKey]] = {}
        self._confirmations: Timers[tuple[SwitchPort, Domain]] = Timers()
        # By group: the domains in which it has a reporting host.
        self.domains_by_group: dict[str, list[Domain]] = {}
        self._domains_with_upstreams: dict[Domain, None] = {}
        self.borders: set[SwitchPort] = set()
        self._callbacks = DomainCallbacks(
            self._send_frame,
            self._queue_frame,
            self._on_membership_changed,
            self._on_routers_changed,
            self._count_drop,
            lambda: self.static_members_by_group,
            self._get_static_members,
            self.borders,
            context.switches.get_read_horizon,
        )
        self.vlan_querier = VlanQuerier(context, self.ports, self.send_discovery_query)
        # By port: the domains that may hold state for it.
        self._domains_by_port: dict[SwitchPort, dict[Domain, None]] = {}
        # By switch, frame and scope: the ports for which that frame is yet to be sent.
        self._queued_frames: dict[tuple[int, bytes, Scope], list[int]] = {}
        # By MAC and VLAN: the last two ports on which a host has reported.
        self._reporter_ports: dict[tuple[str, int | None], tuple[SwitchPort, SwitchPort]] = {}

    # Lookups

    @property
    def requested_groups(self) -> dict[str, object]:
        """A dictionary whose keys are the groups with a reporting host or a static member."""
        return {**self.static_members_by_group, **self.domains_by_group}

    def get_candidate_ports(self, group: str, domain: Domain) -> set[SwitchPort]:
        """Return the ports in ``domain`` that request at least one source of ``group``."""
        ports = {
            static.endpoint
            for static in self.static_members_by_group.get(group, ())
            if static.vlan in (None, domain.vlan)
        }
        if lan := self.lans.get(domain):
            ports.update(
                lan.querier.get_members(group), lan.proxy.routers if self.context.config.send_to_routers else ()
            )
        return ports

    def is_stream_requested(self, endpoint: SwitchPort, stream_key: StreamKey) -> bool:
        """Return whether ``endpoint`` requests ``stream_key``, regardless of access policy.

        A router port requests every stream, since the router may have joined by PIM, or have to register the source.
        """
        source = stream_key.source
        group = stream_key.group
        domain = stream_key.domain
        if lan := self.lans.get(domain):
            membership = lan.querier.get_members(group).get(endpoint)
            routers = lan.proxy.routers
            if membership and membership.accepts_source(source):
                return True
            if endpoint in routers and self.context.config.send_to_routers:
                return True
        if group not in self.static_members_by_group or endpoint not in self.ports:
            return False
        return any(
            StaticEntry(endpoint, group, static_source, vlan) in self.static_members
            for static_source in (None, source)
            for vlan in (None, domain.vlan)
        )

    def get_membership(self, endpoint: SwitchPort, group: str, vlan: int | None) -> Membership | None:
        lan = self.lans.get(Domain(vlan, ":" in group))
        return lan.querier.get_members(group).get(endpoint) if lan else None

    def get_requested_groups(self, endpoint: SwitchPort) -> set[str]:
        """Return the groups that ``endpoint`` has joined, or whose reports were rejected."""
        groups = {static.group for static in self._static_members_by_port.get(endpoint, ())}
        return groups.union(
            *(
                self.lans[domain].querier.get_requested_groups(endpoint)
                for domain in self._domains_by_port.get(endpoint, ())
            )
        )

    def get_router_ports(self, domain: Domain) -> Iterable[SwitchPort]:
        return self.lans[domain].proxy.routers if domain in self.lans else ()

    def is_router_or_border(self, endpoint: SwitchPort, domain: Domain) -> bool:
        """Return whether ``endpoint`` leads to a router or another area, where host limits do not apply."""
        return endpoint in self.get_router_ports(domain) or self.is_trusted_border(endpoint)

    def is_trusted_border(self, endpoint: SwitchPort) -> bool:
        return endpoint in self.borders and self.context.config.learn_router_ports

    def get_learned_upstreams(self) -> dict[tuple[SwitchPort, Domain], UpstreamSnapshot]:
        lans = ((domain, self.lans[domain]) for domain in self._domains_with_upstreams)
        return {
            (port, domain): state for domain, lan in lans for port, state in lan.proxy.get_learned_upstreams().items()
        }

    def restore_upstream(self, endpoint: SwitchPort, domain: Domain, state: UpstreamSnapshot, now: float) -> None:
        if self.context.config.get_port_config(endpoint).admits_vlan(domain.vlan):
            lan = self._attach_lan(endpoint, domain)
            lan.proxy.restore_upstream(endpoint, state, now)
            self._rearm_timer(domain, lan)

    @property
    def has_pending_leaves(self) -> bool:
        return any(lan.querier.pending_leaves for lan in self.lans.values())

    def complete_pending_leaves(self, switches: Container[int], now: float) -> set[int]:
        """End the memberships on ``switches`` whose only host has left. Return the affected switches."""
        affected_switches = set()
        for domain, lan in self.lans.items():
            affected_switches |= lan.querier.complete_pending_leaves(switches, now)
            self._rearm_timer(domain, lan)
        return affected_switches

    # Configuration changes

    def apply_config(self, change: ConfigChange, now: float) -> None:
        for lan in self.lans.values():
            lan.apply_config(self.context.config)
        for endpoint in change.get_changed_ports(ReloadAction.VLANS):
            self._apply_vlan_change(endpoint, change.before.config.get_port_config(endpoint), now)
        if change.requires_action(ReloadAction.ROUTERS):
            self._apply_router_change(change, now)
        if change.requires_action(ReloadAction.ACCESS):
            for lan in self.lans.values():
                lan.querier.requery_rejected_ports(now)
            groups = ((domain, group) for domain, lan in self.lans.items() for group in lan.querier.groups)
            self.context.tasks.schedule_for_each(groups, self._revalidate_group)
        if change.requires_action(ReloadAction.STATIC_ENTRIES):
            self._set_static_members(change.after.static_members, now)

    def _apply_vlan_change(self, endpoint: SwitchPort, previous: PortConfig, now: float) -> None:
        """Clear the state of ``endpoint`` in each VLAN whose handling has changed. The port is reopened later."""
        current = self.context.config.get_port_config(endpoint)
        for domain, lan in self._iterate_port_lans(endpoint):
            if previous.get_vlan_handling(domain.vlan) != current.get_vlan_handling(domain.vlan):
                self.ports.get(endpoint, {}).pop(domain.vlan, None)
                lan.close_port(endpoint, "the port's VLANs have changed", now)

    def _apply_router_change(self, change: ConfigChange, now: float) -> None:
        """Remove the router ports that ``change`` no longer allows. New ones are added when they reopen."""
        for domain, lan in self.lans.items():
            lan.proxy.remove_static_routers(change.router_ports, now)
            self._rearm_timer(domain, lan)
            if change.before.config.send_to_routers != change.after.config.send_to_routers:
                for endpoint in lan.proxy.routers:
                    self._notify_router_changed(endpoint, domain, now)

    def _revalidate_group(self, membership: tuple[Domain, str], now: float) -> None:
        domain, group = membership
        self.lans[domain].querier.revalidate_group(group, now)
        self.lans[domain].proxy.mark_group_changed(group)
        self._rearm_timer(domain, self.lans[domain])

    def _set_static_members(self, static_members: Iterable[StaticEntry], now: float) -> None:
        previous = self.static_members
        self.static_members = frozenset(static_members)
        self.static_members_by_group = {}
        self._static_members_by_port = {}
        for static in self.static_members:
            self.static_members_by_group.setdefault(static.group, []).append(static)
            self._static_members_by_port.setdefault(static.endpoint, []).append(static)
        for static in (*(previous - self.static_members), *(self.static_members - previous)):
            parameters = {
                "port": static.endpoint,
                "channel": StreamKey("", static.group),
                "source": static.source,
                "host": None,
            }
            self._record_event(static in self.static_members, "static configuration", parameters, now)
            self._on_static_member_changed(static, now)

    # Ports

    def on_port_opened(self, endpoint: SwitchPort, now: float) -> None:
        settings = self.context.config.get_port_config(endpoint)
        router_vlans = [
            vlan or settings.native_vlan for port, vlan in self.context.config.router_ports if port == endpoint
        ]
        router_vlans = list(filter(settings.admits_vlan, router_vlans))
        upstream_vlans = [
            domain.vlan for domain, lan in self._iterate_port_lans(endpoint) if endpoint in lan.proxy.upstreams
        ]
        port_vlans = settings.native_vlan, settings.channel_vlan or settings.native_vlan
        vlans = self.ports.setdefault(endpoint, {})
        vlans.update(dict.fromkeys((*port_vlans, *router_vlans, *upstream_vlans)))
        for domain, lan in self._iterate_vlan_lans(endpoint, vlans):
            lan.querier.start_querying(endpoint, now)
            if domain.vlan in router_vlans:
                lan.proxy.add_static_router(endpoint, now)
        self._sync_static_members(endpoint, now)

    def set_border(self, endpoint: SwitchPort, is_border: bool) -> None:
        (self.borders.add if is_border else self.borders.discard)(endpoint)

    def pause_port(self, endpoint: SwitchPort) -> None:
        for _, lan in self._iterate_vlan_lans(endpoint, self.ports.get(endpoint, ())):
            lan.querier.pause_port(endpoint)

    def on_port_closed(self, endpoint: SwitchPort, now: float) -> None:
        self.ports.pop(endpoint, None)
        for _, lan in self._iterate_port_lans(endpoint):
            lan.close_port(endpoint, self._get_close_reason(endpoint), now)
        self._domains_by_port.pop(endpoint, None)
        self._sync_static_members(endpoint, now)

    def admit_vlan(self, endpoint: SwitchPort, vlan: int, now: float) -> bool:
        """Start querying ``endpoint`` on ``vlan``. Return False if it is closed or over ``max_vlans_per_port``."""
        vlans = self.ports.get(endpoint)
        if vlans is None or (vlan not in vlans and len(vlans) > self.context.config.max_vlans_per_port):
            return False
        self._idle_vlans.set_deadline((endpoint, vlan), now + VLAN_IDLE_SECONDS)
        if vlan in vlans:
            return True
        vlans[vlan] = None
        for _, lan in self._iterate_vlan_lans(endpoint, (vlan,)):
            lan.querier.start_querying(endpoint, now)
        return True

    def _expire_vlan(self, endpoint: SwitchPort, vlan: int, now: float) -> None:
        """Stop querying ``endpoint`` on an idle ``vlan``, unless that is the port's own or is still in use."""
        settings = self.context.config.get_port_config(endpoint)
        if vlan not in self.ports.get(endpoint, ()) or vlan in (settings.native_vlan, settings.channel_vlan):
            return
        lans = list(self._iterate_vlan_lans(endpoint, (vlan,)))
        if any(lan.querier.has_members(endpoint) or endpoint in lan.proxy.upstreams for _, lan in lans):
            self._idle_vlans.set_deadline((endpoint, vlan), now + VLAN_IDLE_SECONDS)
            return
        del self.ports[endpoint][vlan]
        for domain, lan in lans:
            lan.close_port(endpoint, "the VLAN is idle", now)
            del self._domains_by_port[endpoint][domain]
            self._rearm_timer(domain, lan)

    def request_confirmation(self, endpoint: SwitchPort, stream_key: StreamKey, now: float) -> None:
        """Schedule a fallback query to ``endpoint``, unless a report confirms ``stream_key`` first."""
        if stream_key.vlan:
            self.admit_vlan(endpoint, stream_key.vlan, now)
        self._unconfirmed.setdefault((endpoint, stream_key.domain), []).append(stream_key)
        self._confirmations.advance_deadline((endpoint, stream_key.domain), now + _CONFIRMATION_SECONDS)

    def on_tick(self, now: float) -> None:
        for endpoint, vlan in self._idle_vlans.pop_expired(now, _MAX_VLAN_EXPIRIES_PER_TICK):
            self._expire_vlan(endpoint, vlan, now)
        for endpoint, domain in self._confirmations.pop_expired(now):
            stream_keys = self._unconfirmed.pop((endpoint, domain))
            if endpoint in self.ports and not all(
                self.is_stream_requested(endpoint, stream_key) for stream_key in stream_keys
            ):
                lan = self._get_or_create_lan(domain)
                lan.send_fallback_query(endpoint, lan.querier.startup_query)

    def send_discovery_query(self, domain: Domain, endpoints: Iterable[SwitchPort]) -> None:
        """Send one general query to ``endpoints``, which are not known to belong to ``domain``."""
        self._get_or_create_lan(domain).send_discovery_query(endpoints)

    # Received messages

    def receive_message(
        self, endpoint: SwitchPort, frame: frames.Frame, sender: str, message: Report | Query, now: float
    ) -> None:
        lan = self._attach_lan(endpoint, domain := Domain(frame.vlan or None, message.ipv6))
        if isinstance(message, Query):
            lan.receive_query(endpoint, sender, message, frame.source == frames.CONTROLLER_MAC, now)
            self._rearm_timer(domain, lan)
            return
        if message.ipv6:
            lan.receive_link_local_report(endpoint, message, now)
            self._rearm_timer(domain, lan)
        settings = self.context.config.get_port_config(endpoint)
        if settings.channel_vlan and domain.vlan == settings.native_vlan:
            lan = self._attach_lan(endpoint, domain := Domain(settings.channel_vlan, message.ipv6))
        lan.receive_report(endpoint, sender, message, now)
        self._rearm_timer(domain, lan)
        # All fabrics report from this MAC, so it does not identify a host.
        if frame.source == frames.CONTROLLER_MAC:
            return
        if len(self._reporter_ports) >= _MAX_REPORTERS:
            self._reporter_ports.clear()
        latest, earlier = self._reporter_ports.get(host := (frame.source, frame.vlan or None), (endpoint, endpoint))
        self._reporter_ports[host] = endpoint, earlier if latest == endpoint else latest

    def receive_hello(self, endpoint: SwitchPort, domain: Domain, sender: str, hold_time: float, now: float) -> None:
        lan = self._attach_lan(endpoint, domain)
        lan.proxy.receive_hello(endpoint, sender if address_to_int(sender) else None, hold_time, now)
        self._rearm_timer(domain, lan)

    def receive_solicitation(self, endpoint: SwitchPort, domain: Domain) -> None:
        """Reply to a snooping switch's router solicitation on ``endpoint`` (RFC 4286, 4.4)."""
        self._get_or_create_lan(domain).send_advertisement(endpoint)

    def detect_host_move(self, endpoint: SwitchPort, frame: frames.Frame, now: float) -> None:
        """Query the old port and ``endpoint`` if the source of ``frame`` has reported on another port."""
        previous_ports = set(self._reporter_ports.get(host := (frame.source, frame.vlan or None), ())) - {endpoint}
        if previous_ports:
            self._reporter_ports[host] = endpoint, endpoint
            for port in (endpoint, *previous_ports):
                for _, lan in self._iterate_vlan_lans(
                    port, {host[1], self.context.config.get_port_config(port).channel_vlan or host[1]}
                ):
                    lan.querier.requery_port(port, now, lower_timers=port != endpoint)

    def requery_port(self, endpoint: SwitchPort, now: float, lower_timers: bool) -> None:
        """Query ``endpoint`` immediately on all its VLANs, as after a topology change (RFC 4541, 2.1.1)."""
        for _, lan in self._iterate_vlan_lans(endpoint, self.ports.get(endpoint, ())):
            lan.querier.requery_port(endpoint, now, lower_timers)

    def get_deadline(self) -> float:
        return -math.inf if self._queued_frames else self.timers.next_deadline

    def expire_timers(self, now: float) -> None:
        for domain in list(self.timers.pop_expired(now)):
            lan = self.lans[domain]
            lan.expire_timers(now)
            self._rearm_timer(domain, lan)

    def run_batch(self, now: float) -> None:
        for (switch, frame, scope), ports in self._queued_frames.items():
            self.context.switches.send_message(switch, PacketOut(tuple(ports), frame, scope))
        self._queued_frames.clear()

    def _rearm_timer(self, domain: Domain, lan: Lan) -> None:
        """Update the timer of ``domain``, and add it to ``vlan_querier`` if it has an upstream router or querier."""
        self.timers.advance_deadline(domain, lan.next_deadline)
        if lan.proxy.upstreams:
            self._domains_with_upstreams[domain] = None
            self.vlan_querier.add_domain(domain)
        elif self._domains_with_upstreams:
            self._domains_with_upstreams.pop(domain, None)

    def _iterate_vlan_lans(self, endpoint: SwitchPort, vlans: Iterable[int | None]) -> Iterator[tuple[Domain, Lan]]:
        """Yield the IPv4 and IPv6 ``Lan`` of each of ``vlans``, and rearm its timer after the caller's use."""
        for domain in [Domain(vlan, ipv6) for vlan in vlans for ipv6 in (False, True)]:
            yield domain, self._attach_lan(endpoint, domain)
            self._rearm_timer(domain, self.lans[domain])

    def _iterate_port_lans(self, endpoint: SwitchPort) -> Iterator[tuple[Domain, Lan]]:
        """Yield and rearm each ``Lan`` with state for ``endpoint``, including reports received during probing."""
        for domain in list(self._domains_by_port.get(endpoint, ())):
            yield domain, self.lans[domain]
            self._rearm_timer(domain, self.lans[domain])

    def _attach_lan(self, endpoint: SwitchPort, domain: Domain) -> Lan:
        self._domains_by_port.setdefault(endpoint, {})[domain] = None
        return self._get_or_create_lan(domain)

    def _get_or_create_lan(self, domain: Domain) -> Lan:
        if domain not in self.lans:
            self.lans[domain] = Lan(self.context.config, domain, self._callbacks)
        return self.lans[domain]

    def _get_static_members(self, group: str, domain: Domain) -> list[StaticEntry]:
        group_members = self.static_members_by_group.get(group, ()) if (":" in group) == domain.ipv6 else ()
        vlan_members = (static for static in group_members if static.vlan in (None, domain.vlan))
        return [
            member
            for member in vlan_members
            if member.endpoint in self.ports
            and self.context.config.get_port_config(member.endpoint).may_receive_vlan(domain.vlan)
        ]

    def _queue_frame(self, endpoint: SwitchPort, frame: bytes, scope: Scope) -> None:
        self._queued_frames.setdefault((endpoint.switch, frame, scope), []).append(endpoint.port)

    def _send_frame(self, endpoint: SwitchPort, frame: bytes, scope: Scope) -> None:
        self.context.switches.send_message(endpoint.switch, PacketOut((endpoint.port,), frame, scope))

    def _count_drop(self, reason: str) -> None:
        self.context.metrics.igmp_drops.labels(reason).inc()

    # Notifications to other components

    def _on_membership_changed(self, domain: Domain, endpoint: SwitchPort, group: str, cause: str, now: float) -> None:
        members = self.lans[domain].querier.get_members(group)
        if len(members) <= 1:
            self._update_group_index(domain, group, bool(members))
        member = members.get(endpoint)
        source, host = (member.only_source, member.reporter) if member else (None, None)
        parameters = {"port": endpoint, "channel": StreamKey("", group, domain.vlan), "source": source, "host": host}
        self._record_event(member is not None, cause, parameters, now)
        self._notify_membership_changed(endpoint, group, now)

    def _update_group_index(self, domain: Domain, group: str, has_members: bool) -> None:
        domains = [other for other in self.domains_by_group.get(group, ()) if other != domain]
        if has_members:
            domains.append(domain)
        if domains:
            self.domains_by_group[group] = domains
        else:
            self.domains_by_group.pop(group, None)

    def _record_event(self, is_member: bool, cause: str, parameters: TemplateParameters, now: float) -> None:
        event_type = "join" if is_member else "leave"
        self.context.events.record_event(now, event_type, MEMBERSHIP_TEMPLATES[event_type], cause, parameters)

    def _notify_membership_changed(self, endpoint: SwitchPort, group: str, now: float) -> None:
        self.context.publish(Component.on_membership_changed, endpoint, group, now)

    def _on_routers_changed(self, domain: Domain, endpoint: SwitchPort, now: float) -> None:
        proxy = self.lans[domain].proxy
        has, cause = "has lost its", "it has gone, or the options no longer allow it"
        if endpoint in proxy.routers:
            is_static = proxy.upstreams[endpoint].static
            has, cause = "has a", "router_ports lists it" if is_static else "it has sent a query or a hello"
        version = 6 if domain.ipv6 else 4
        parameters = {"port": endpoint, "has": has, "version": version, "vlan": domain.vlan or "none"}
        template = "port {port} {has} multicast router for IPv{version}, VLAN {vlan}"
        self.context.events.record_event(now, "notice", template, cause, parameters, logging.INFO)
        self._notify_router_changed(endpoint, domain, now)

    def _notify_router_changed(self, endpoint: SwitchPort, domain: Domain, now: float) -> None:
        self.context.publish(Component.on_router_changed, endpoint, domain, now)

    def _sync_static_members(self, endpoint: SwitchPort, now: float) -> None:
        for static in self._static_members_by_port.get(endpoint, ()):
            self._on_static_member_changed(static, now)

    def _on_static_member_changed(self, static: StaticEntry, now: float) -> None:
        self._notify_membership_changed(static.endpoint, static.group, now)
        for domain in list(self._domains_with_upstreams):
            self.lans[domain].proxy.mark_group_changed(static.group)
            self._rearm_timer(domain, self.lans[domain])
