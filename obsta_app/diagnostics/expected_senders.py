"""Compares the actual senders with the channel list and the static senders.

It reports missing and stopped encoders, and unlisted senders to a channel's group.
"""

import logging
from collections.abc import Iterable, Iterator

from obsta_app.addressing.addresses import Domain, StreamKey, SwitchPort
from obsta_app.config.changes import ConfigChange
from obsta_app.config.options import ReloadAction
from obsta_app.membership.members import Memberships
from obsta_app.networks.channel_entry import ChannelEntry
from obsta_app.networks.lineup import Lineup
from obsta_app.reporting import finding_types
from obsta_app.reporting.conditions import Condition, FindingType, Resource
from obsta_app.reporting.findings import IncrementalScanner
from obsta_app.reporting.formatting import MessageTemplate
from obsta_app.runtime.component import Component, Context
from obsta_app.sources.senders import SenderManager, create_unlisted_sender_condition
from obsta_app.streams.manager import StreamManager
from obsta_app.streams.rate_estimator import DECLARED_IDLE_TIMEOUT_SECONDS
from obsta_app.streams.rates import CounterBatch
from obsta_app.streams.states import StreamState
from obsta_app.streams.stream import Stream

GROUPS_PER_REVIEW = 500


class ExpectedSenders(Component):
    """Scans the groups incrementally for sender conditions."""

    def __init__(
        self, context: Context, memberships: Memberships, streams: StreamManager, senders: SenderManager
    ) -> None:
        super().__init__(context)
        self._memberships = memberships
        self._streams = streams
        # By a listed channel's group and source: its last sender port.
        self._last_ports: dict[tuple[str, str | None], SwitchPort] = {}
        self._logged_at = 0.0
        self._scanner = IncrementalScanner(
            context.findings, self._get_groups, self._get_group_conditions, GROUPS_PER_REVIEW
        )
        streams.rates.batch_callbacks.append(self._on_counter_batch)
        senders.end_callbacks.append(self._on_sender_ended)

    @property
    def _lineup(self) -> Lineup:
        return self.context.intended.site.channels

    def apply_config(self, change: ConfigChange, now: float) -> None:
        if change.requires_action(ReloadAction.STREAMS):
            self._last_ports = {key: port for key, port in self._last_ports.items() if key in self._lineup.entries}

    def publish_conditions(self, now: float) -> None:
        self._scanner.scan_next_batch(now)

    def find_missing_streams(self, group: str) -> dict[StreamKey, set[SwitchPort]]:
        """Return the requesting ports for each stream of ``group`` that has members but no sender.

        A listed source is missing even if an unlisted sender is active. In all other keys the source is empty.
        """
        missing: dict[StreamKey, set[SwitchPort]] = {}
        entries = self._lineup.get_group_entries(group)
        for vlan in self._get_member_vlans(group):
            sources = self._get_available_sources(group, vlan)
            listed_sources = {entry.source: None for entry in entries if entry.source}
            for source in (source for source in listed_sources if source not in sources):
                # Another listed source then serves any-source members.
                has_alternative = not sources.isdisjoint(listed_sources)
                missing[StreamKey(source, group, vlan)] = self._find_member_ports(
                    group, vlan, source, explicit_only=has_alternative
                )
            if entries and len(listed_sources) == len(entries):
                continue
            if not sources:
                missing[StreamKey("", group, vlan)] = self._find_member_ports(group, vlan)
            elif entries:
                missing[StreamKey("", group, vlan)] = self._find_unmatched_ports(group, vlan, sources)
        # Another area requests all its groups, including those sent within it. Its own controller reports on them.
        local = {stream_key: ports - self._memberships.borders for stream_key, ports in missing.items()}
        return {stream_key: ports for stream_key, ports in local.items() if ports}

    def describe_last_port(self, group: str, source: str | None) -> MessageTemplate:
        """Return a message suffix with the last sender port of a listed channel, or an empty one if it had none."""
        port = self._last_ports.get((group, source or None))
        return MessageTemplate("; it was last sent at {port}", {"port": port}) if port else MessageTemplate("")

    # Senders and members

    def _get_member_vlans(self, group: str) -> dict[int | None, None]:
        vlans = {domain.vlan: None for domain in self._memberships.domains_by_group.get(group, ())}
        for static in self._memberships.static_members_by_group.get(group, ()):
            is_sent = any(stream.sender for stream in self._streams.by_group.get(group, ()))
            if static.vlan or not is_sent:
                vlans[static.vlan] = None
            else:  # The static member accepts the group from any VLAN.
                sent = (stream for stream in self._streams.by_group[group] if stream.sender)
                vlans[next(sent).key.domain.vlan] = None
        return vlans

    def _get_available_sources(self, group: str, vlan: int | None) -> set[str]:
        """Return the source addresses that send to ``group`` in ``vlan``. A backup encoder counts as its primary."""
        return {
            stream.alias or stream.key.source
            for stream in self._streams.by_group.get(group, ())
            if stream.sender and stream.key.domain.vlan == vlan and not (stream.is_muted and stream.has_stopped)
        }

    def _find_member_ports(
        self, group: str, vlan: int | None, source: str | None = None, explicit_only: bool = False
    ) -> set[SwitchPort]:
        """Return the members of ``group`` that accept ``source``, or with ``explicit_only`` those that list it."""
        lan = self._memberships.lans.get(Domain(vlan, ":" in group))
        members = lan.querier.get_members(group) if lan else {}
        ports = {
            port
            for port, membership in members.items()
            if (source is None or membership.accepts_source(source)) and not (explicit_only and membership.exclude)
        }
        for static in self._memberships.static_members_by_group.get(group, ()):
            accepts_source = source in (None, static.source) or not (static.source or explicit_only)
            if accepts_source and static.vlan in (None, vlan):
                ports.add(static.endpoint)
        return ports

    def _find_unmatched_ports(self, group: str, vlan: int | None, sources: set[str]) -> set[SwitchPort]:
        """Return the source-specific members of ``group`` that request none of ``sources``."""
        lan = self._memberships.lans.get(Domain(vlan, ":" in group))
        members = lan.querier.get_members(group) if lan else {}
        ports = {port for port, item in members.items() if not item.exclude and sources.isdisjoint(item.sources)}
        for static in self._memberships.static_members_by_group.get(group, ()):
            if static.vlan in (None, vlan) and static.source and static.source not in sources:
                ports.add(static.endpoint)
        return ports

    # Conditions

    def _get_groups(self) -> Iterable[str]:
        return {**self._streams.by_group, **self._memberships.requested_groups, **self._lineup.always_on}

    def _get_group_conditions(self, group: str) -> list[Condition]:
        conditions: list[Condition] = []
        entries = self._lineup.get_group_entries(group)
        streams = self._streams.by_group.get(group, [])
        if not entries and len(streams) == 1 and self._serves_all_members(streams[0]):
            return conditions
        for stream in streams:
            if (entries or stream.has_stopped) and (condition := self._get_sender_condition(stream)):
                conditions.append(condition)
        missing = self.find_missing_streams(group)
        for stream_key in missing:
            if entries and any(entry.name or entry.source or entry.always_on for entry in entries):
                conditions.append(self._create_missing_condition(finding_types.CHANNEL_MISSING, stream_key))
            else:
                conditions.append(finding_types.GROUP_WITHOUT_SENDER.create_condition(channel=stream_key))
        if group in self._lineup.always_on:
            conditions += self._find_missing_always_on(entries, streams, missing)
        return conditions

    def _serves_all_members(self, stream: Stream) -> bool:
        """Return whether ``stream`` is active and its group has members only in its VLAN. This is the fast path."""
        _, group, vlan = stream.key
        if stream.sender is None or stream.has_stopped or group in self._memberships.static_members_by_group:
            return False
        domains = self._memberships.domains_by_group.get(group)
        return not domains or (len(domains) == 1 and domains[0].vlan == vlan)

    def _get_sender_condition(self, stream: Stream) -> Condition | None:
        source, group, _ = stream_key = stream.key
        if stream.sender is None or stream.state is StreamState.ADOPTING:
            return None
        if not stream.is_static and self._lineup.is_unlisted_source(group, source):
            return (
                None
                if stream.has_stopped
                else create_unlisted_sender_condition(self._lineup, stream.sender, stream_key, is_dropped=False)
            )
        if stream.has_stopped and self._is_required(stream):
            return finding_types.SENDER_SILENT.create_condition(channel=stream_key, port=stream.sender)
        return None

    def _is_required(self, stream: Stream) -> bool:
        """Return whether a stop of ``stream`` is a problem. It is not for the inactive encoder of a pair."""
        entry = self._lineup.find_entry(stream.key.group, stream.key.source)
        return not stream.is_muted and bool(
            stream.outgoing_ports.ports or stream.is_static or (entry and entry.always_on)
        )

    def _find_missing_always_on(
        self, entries: list[ChannelEntry], streams: Iterable[Stream], reported_missing: Iterable[StreamKey]
    ) -> Iterator[Condition]:
        """Yield a condition for each ``always_on`` channel that has no sender and is not in ``reported_missing``."""
        sent = [stream for stream in streams if stream.sender and not (stream.is_muted and stream.has_stopped)]
        known_sources = {
            *(stream.alias or stream.key.source for stream in sent),
            *(item.source for item in reported_missing),
        }
        for entry in entries:
            if entry.always_on and (entry.source not in known_sources if entry.source else not known_sources):
                yield self._create_missing_condition(
                    finding_types.CHANNEL_OFF_AIR, StreamKey(entry.source or "", entry.group)
                )

    def _create_missing_condition(self, finding_type: FindingType, stream_key: StreamKey) -> Condition:
        port = self._last_ports.get((stream_key.group, stream_key.source or None))
        remark = self.describe_last_port(stream_key.group, stream_key.source)
        return finding_type.create_condition([Resource(port.switch)] if port else (), channel=stream_key, remark=remark)

    # Events

    def _on_counter_batch(self, batch: CounterBatch, now: float) -> None:
        for stream in batch.stopped_or_resumed:
            self._scanner.scan_key(stream.key.group, now)
            is_listed = self._lineup.find_entry(stream.key.group, stream.key.source)
            if is_listed and stream.has_stopped and not stream.is_muted and not self._is_required(stream):
                self._record_event(stream, "{channel} has stopped at {port}", "it has no receivers", now)

    def _on_sender_ended(self, stream: Stream, cause: str, now: float) -> None:
        assert stream.sender
        entry = self._lineup.find_entry(stream.key.group, stream.key.source)
        if entry and not stream.alias:
            self._last_ports[entry.group, entry.source] = stream.sender
        was_active = (
            stream.rate_estimator
            and stream.rate_estimator.is_steady
            and stream.rate_estimator.idle_seconds < DECLARED_IDLE_TIMEOUT_SECONDS
        )
        if (entry or stream.is_static or was_active) and not stream.has_stopped:
            self._record_event(stream, "{channel} has lost its sender at {port}", cause, now)

    def _record_event(self, stream: Stream, template: str, cause: str, now: float) -> None:
        """Record an event for ``stream``. At most one per second is logged, since one port may send thousands."""
        level = logging.INFO if now >= self._logged_at + 1 else 0
        if level:
            self._logged_at = now
        self.context.events.record_event(
            now, "silence", template, cause, {"channel": stream.key, "port": stream.sender}, level
        )
