"""Selects the active one of a channel's two encoders, and switches over when it stops.

Each encoder has its own stream. The inactive one is *muted*: it has no outgoing ports, and so no tree and no load. The
backup's stream has the primary's address as its *alias*, which the receivers' switches write into its datagrams. A
switchover mutes both until the switches have stopped the old one, so no receiver ever gets both at once.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Set
from dataclasses import dataclass

from obsta_app.addressing.addresses import DirectedLink, StreamKey, SwitchPort
from obsta_app.config.changes import ConfigChange
from obsta_app.config.options import ReloadAction
from obsta_app.discovery.fabric import Fabric
from obsta_app.membership.members import Memberships
from obsta_app.reporting import finding_types
from obsta_app.reporting.conditions import Condition, Resource
from obsta_app.reporting.findings import IncrementalScanner
from obsta_app.reporting.formatting import MessageTemplate
from obsta_app.restart.graceful_restart import GracefulRestart
from obsta_app.runtime.component import Component, Context
from obsta_app.sources.senders import SenderManager
from obsta_app.streams.manager import StreamManager
from obsta_app.streams.states import StreamState
from obsta_app.streams.stream import Stream
from obsta_app.switches.manager import Switch
from obsta_app.switches.rules import GROUP, SET_IP_SOURCE, Flow, FlowType, Group, Rule

# Revert to the primary encoder once it has been sending for this long.
REVERT_DELAY_SECONDS = 30.0
# An encoder has stopped once its counter has been idle for MIN_IDLE_SECONDS and for MISSED_DATAGRAMS packet intervals.
# Open vSwitch updates its counters twice a second.
MIN_IDLE_SECONDS = 0.9
MISSED_DATAGRAMS = 4
# Poll interval for a switch with a redundant encoder. It grows to stay below 4,000 counters per second.
POLL_INTERVAL_SECONDS = 0.25
SECONDS_PER_ROOT = 0.00025
# A switch's cache may forward the old stream for this long after the barrier, in addition to the cache lag.
GUARD_INTERVAL_SECONDS = 0.1
PAIRS_PER_REVIEW = 1000
CANNOT_REWRITE_MESSAGE = "the backup encoder is active, and this switch cannot rewrite the source address"


@dataclass(eq=False)
class EncoderPair:
    """The primary and backup stream keys of a channel in one VLAN, whether or not they are being sent."""

    primary: StreamKey
    backup: StreamKey
    active: StreamKey
    # Inherited rules can no longer change ``active``.
    is_confirmed: bool = False
    # During a switchover: when ``active`` may be unmuted. Infinity until the other stream has stopped.
    starts_at: float | None = None
    primary_steady_since: float | None = None
    # The backup's last sending port, and whether it ever sent together with the primary, unlike a cold standby.
    backup_port: SwitchPort | None = None
    backup_is_hot: bool = False
    switchover_time: float = -math.inf

    @property
    def inactive(self) -> StreamKey:
        return self.primary if self.active == self.backup else self.backup


class BackupEncoders(Component):
    """Monitors each encoder pair, and mutes its inactive stream."""

    def __init__(
        self,
        context: Context,
        fabric: Fabric,
        memberships: Memberships,
        streams: StreamManager,
        senders: SenderManager,
        restart: GracefulRestart,
    ) -> None:
        super().__init__(context)
        self._fabric = fabric
        self._memberships = memberships
        self._streams = streams
        self._restart = restart
        # By the primary's stream key.
        self._pairs: dict[StreamKey, EncoderPair] = {}
        self._by_root: dict[int, dict[EncoderPair, None]] = defaultdict(dict)
        self._pending_pairs: dict[EncoderPair, None] = {}
        self._switching_pairs: dict[EncoderPair, None] = {}
        # The (source, group) pairs that inherited flows deliver to receivers. A labelled flow does not match the VLAN.
        self._inherited: set[tuple[str, str]] = set()
        self._scanner = IncrementalScanner(
            context.findings, lambda: self._pairs.values(), self._get_pair_conditions, PAIRS_PER_REVIEW
        )
        senders.add_admit_callback(self._register_stream)
        restart.trace_callbacks.append(self._on_tree_traced)
        senders.end_callbacks.append(self._on_sender_ended)
        streams.rates.poll_callbacks.append(self._on_counters_polled)

    def find_pair(self, stream: Stream) -> EncoderPair | None:
        return self._pairs.get(stream.key._replace(source=stream.alias or stream.key.source))

    # Pairing

    def apply_config(self, change: ConfigChange, now: float) -> None:
        if change.requires_action(ReloadAction.STREAMS) and (self._pairs or change.after.site.channels.has_backups):
            for pair in [
                pair
                for pair in self._pairs.values()
                if self._find_listed_keys(pair.primary) != (pair.primary, pair.backup)
            ]:
                self._remove_pair(pair)
            self.context.tasks.schedule_for_each(self._streams.all.values(), self._register_stream)

    def _find_listed_keys(self, stream_key: StreamKey) -> tuple[StreamKey, StreamKey] | None:
        """Return the primary and backup keys of the listed channel of ``stream_key``, or None if it has no backup."""
        entry = self.context.intended.site.channels.find_entry(stream_key.group, stream_key.source)
        if entry is None or entry.source is None or entry.backup is None:
            return None
        return stream_key._replace(source=entry.source), stream_key._replace(source=entry.backup)

    def _get_or_create_pair(self, primary: StreamKey, backup: StreamKey) -> EncoderPair:
        if primary not in self._pairs:
            self._pairs[primary] = EncoderPair(
                primary, backup, active=backup if backup[:2] in self._inherited else primary
            )
        return self._pairs[primary]

    def _remove_pair(self, pair: EncoderPair) -> None:
        del self._pairs[pair.primary]
        for pairs in (self._pending_pairs, self._switching_pairs, *self._by_root.values()):
            pairs.pop(pair, None)

    def _register_stream(self, stream: Stream, now: float) -> None:
        """Add ``stream`` to its encoder pair, or clear its role if it has no pair."""
        if stream.sender is None:
            return
        listed_keys = self._find_listed_keys(stream.key)
        if listed_keys is None:
            self._streams.set_role(stream, None, False, now)
            return
        pair = self._get_or_create_pair(*listed_keys)
        self._by_root[stream.sender.switch][pair] = None
        self._assign_roles(pair, now)

    def _assign_roles(self, pair: EncoderPair, now: float) -> None:
        """Mute the inactive stream of ``pair``, or both during a switchover, and set the backup's alias."""
        for stream_key in (pair.inactive, pair.active):
            if stream := self._find_stream(stream_key):
                alias = pair.primary.source if stream_key == pair.backup else None
                self._streams.set_role(stream, alias, stream_key != pair.active or pair.starts_at is not None, now)

    def _find_stream(self, stream_key: StreamKey) -> Stream | None:
        stream = self._streams.all.get(stream_key)
        return stream if stream and stream.sender else None

    def restore_state(self, switch: Switch, rules: Collection[Rule], now: float) -> None:
        """Assume that a backup is active if the inherited ``rules`` appear to deliver it to receivers.

        The rules may be stale, so a trace from either encoder's root overrides this.
        """
        if not self.context.intended.site.channels.has_backups:
            return
        profile = switch.table.profile
        groups = (rule for rule in rules if isinstance(rule, Group))
        rewriting = {group.key.id for group in groups if any(map(_rewrites_source, group.buckets))}
        for flow in (
            rule for rule in rules if isinstance(rule, Flow) and rule.flow_type in (FlowType.ROOT, FlowType.TREE)
        ):
            is_rewritten_by_group = any(
                action_type == GROUP and number in rewriting for action_type, number in flow.actions
            )
            if not ((is_rewritten_by_group or _rewrites_source(flow.actions)) if profile.ip_rewrite else flow.actions):
                continue
            source, group = str(flow.key.match.ip_src), str(flow.key.match.ip_dst)
            self._inherited.add((source, group))
            for stream in self._streams.by_group.get(group, ()):
                if (pair := self.find_pair(stream)) and not pair.is_confirmed and pair.backup.source == source:
                    pair.active = pair.backup
                    self._assign_roles(pair, now)

    def _on_tree_traced(self, stream: Stream, receivers: Set[SwitchPort], now: float) -> None:
        """Keep ``stream`` active if the inherited rules deliver it to any ``receivers``."""
        pair = self.find_pair(stream)
        if pair is None or pair.is_confirmed or not (receivers or stream.key == pair.backup):
            return
        pair.active = stream.key if receivers else pair.primary
        pair.is_confirmed = True
        self._assign_roles(pair, now)

    # Failure detection

    def _on_sender_ended(self, stream: Stream, cause: str, now: float) -> None:
        if pair := self.find_pair(stream):
            self._pending_pairs[pair] = None

    def on_graph_changed(self, degraded_hops: Set[DirectedLink], now: float) -> None:
        self.on_sweep(now)

    def on_sweep(self, now: float) -> None:
        self._pending_pairs.update(dict.fromkeys(self._pairs.values()))
        if not self._restart.is_in_progress:
            self._inherited.clear()

    def _on_counters_polled(self, switch: int, now: float) -> None:
        next_poll_time = math.inf
        for pair in self._by_root.get(switch, ()):
            self._evaluate_pair(pair, now)
            primary, backup = self._find_stream(pair.primary), self._find_stream(pair.backup)
            for stream in (primary, backup) if primary and backup else ():
                if stream.sender and stream.sender.switch == switch:
                    next_poll_time = min(next_poll_time, self._get_next_poll_time(stream, now))
        self._streams.rates.schedule_poll(switch, next_poll_time)

    def _get_next_poll_time(self, stream: Stream, now: float) -> float:
        """Return the next poll time for ``stream``: the regular one, or the end of its idle timeout if earlier."""
        assert stream.sender
        regular_time = now + max(
            POLL_INTERVAL_SECONDS, SECONDS_PER_ROOT * self._streams.rates.get_root_count(stream.sender.switch)
        )
        if stream.rate_estimator and 0 < stream.rate_estimator.idle_seconds < self._get_idle_timeout(stream):
            return min(regular_time, now + self._get_idle_timeout(stream) - stream.rate_estimator.idle_seconds)
        return regular_time

    def on_tick(self, now: float) -> None:
        pending = self._pending_pairs
        self._pending_pairs = {}
        for pair in pending:
            self._evaluate_pair(pair, now)
        for pair in list(self._switching_pairs):
            self._advance_switchover(pair, now)

    def _evaluate_pair(self, pair: EncoderPair, now: float) -> None:
        primary, backup = self._find_stream(pair.primary), self._find_stream(pair.backup)
        if not self._is_sending(primary):
            pair.primary_steady_since = None
        elif pair.primary_steady_since is None:
            pair.primary_steady_since = now
        if backup and self._is_sending(backup):
            pair.backup_port = backup.sender
            are_both_sending = pair.active == pair.primary and pair.primary_steady_since is not None
            pair.backup_is_hot |= are_both_sending and now >= pair.switchover_time + REVERT_DELAY_SECONDS
        if pair.active == pair.primary:
            has_failed = self._has_stopped(primary) if primary else not self._restart.awaits_switches
            if has_failed and self._is_sending(backup):
                self._start_switchover(pair, now)
        elif pair.primary_steady_since is not None:
            has_failed = self._has_stopped(backup) if backup else not self._restart.awaits_switches
            if has_failed or (
                now - pair.primary_steady_since >= REVERT_DELAY_SECONDS
                and backup
                and self._can_switch_receivers(backup)
            ):
                self._start_switchover(pair, now)

    def _get_idle_timeout(self, stream: Stream) -> float:
        """Return how many seconds the counter of ``stream`` must be idle before its encoder counts as stopped."""
        assert stream.sender and stream.rate_estimator
        estimator = stream.rate_estimator
        lag = self._streams.cache_timeouts.lag
        counter_interval = self.context.switches.tables[stream.sender.switch].profile.counter_interval
        if not estimator.has_counted_packets:  # The switch's cache may not reflect the new flow yet.
            return 2 * (MIN_IDLE_SECONDS + lag) + 1.1 * counter_interval
        return (
            max(MIN_IDLE_SECONDS, MISSED_DATAGRAMS * estimator.mean_packet_interval) + lag / 2 + 1.1 * counter_interval
        )

    def _has_stopped(self, stream: Stream) -> bool:
        assert stream.sender
        if self._fabric.has_failed(stream.sender.switch):
            return True
        return stream.rate_estimator is not None and stream.rate_estimator.idle_seconds >= self._get_idle_timeout(
            stream
        )

    def _is_sending(self, stream: Stream | None) -> bool:
        """Return whether recent counters show that ``stream`` is being sent. False if its root is offline."""
        if stream is None or stream.sender is None or stream.sender.switch in self.context.switches.offline:
            return False
        return bool(stream.rate_estimator and stream.rate_estimator.has_counted_packets) and not self._has_stopped(
            stream
        )

    def _can_switch_receivers(self, stream: Stream) -> bool:
        """Return whether ``stream`` is traced, and each switch of its tree is either online or has failed."""
        unmodifiable = self.context.switches.offline & stream.installed_tree.entries.keys()
        return stream.state is not StreamState.ADOPTING and all(map(self._fabric.has_failed, unmodifiable))

    # Switchover

    def _start_switchover(self, pair: EncoderPair, now: float) -> None:
        pair.active = pair.inactive
        pair.is_confirmed = True
        pair.starts_at = math.inf
        pair.switchover_time = now
        self._switching_pairs[pair] = None
        self._assign_roles(pair, now)
        self._scanner.scan_key(pair, now)

    def _advance_switchover(self, pair: EncoderPair, now: float) -> None:
        assert pair.starts_at is not None
        old_stream = self._streams.all.get(pair.inactive)
        if old_stream and (
            old_stream.state is StreamState.ADOPTING
            or old_stream.update
            or any(map(old_stream.installed_tree.get_host_ports, old_stream.installed_tree.entries))
        ):
            return
        pair.starts_at = min(pair.starts_at, now + GUARD_INTERVAL_SECONDS + self._streams.cache_timeouts.lag)
        if now < pair.starts_at:
            return
        pair.starts_at = None
        del self._switching_pairs[pair]
        self._assign_roles(pair, now)
        new_stream = self._find_stream(pair.active)
        # Their hosts have not reported to this controller yet.
        if old_stream and new_stream and old_stream.outgoing_ports.stale_members:
            self._restart.set_stale_members(new_stream, old_stream.outgoing_ports.stale_members, now)

    # Conditions

    def publish_conditions(self, now: float) -> None:
        self._scanner.scan_next_batch(now)

    def find_unservable_ports(self, stream: Stream) -> list[SwitchPort]:
        """Return the member ports that the backup ``stream`` cannot serve: their switch cannot write its alias."""
        if stream.alias is None or stream.is_muted:
            return []
        stream_key = stream.key._replace(source=stream.alias)
        candidates = (
            self._memberships.get_candidate_ports(stream_key.group, stream_key.domain)
            - stream.outgoing_ports.members
            - {stream.sender}
        )
        return sorted(port for port in candidates if self._memberships.is_stream_requested(port, stream_key))

    def _get_pair_conditions(self, pair: EncoderPair) -> list[Condition]:
        if self._pairs.get(pair.primary) is not pair:
            return []
        backup = self._find_stream(pair.backup)
        if backup and backup.sender and pair.active == pair.backup:
            conditions = [self._create_backup_condition(pair, backup.sender)]
            for port in self.find_unservable_ports(backup):
                conditions.append(
                    finding_types.VIEWER_UNSERVED.create_condition(
                        port=port, channel=pair.primary, cause=CANNOT_REWRITE_MESSAGE
                    )
                )
            return conditions
        if pair.backup_port and (backup is None or backup.has_stopped or self._is_root_isolated(backup)):
            finding_type = finding_types.BACKUP_STOPPED if pair.backup_is_hot else finding_types.COLD_BACKUP_STOPPED
            return [
                finding_type.create_condition(
                    [Resource(pair.backup_port.switch)], channel=pair.backup, port=pair.backup_port
                )
            ]
        return []

    def _is_root_isolated(self, stream: Stream) -> bool:
        return stream.sender is not None and self._fabric.is_isolated(stream.sender.switch)

    def _create_backup_condition(self, pair: EncoderPair, backup_port: SwitchPort) -> Condition:
        primary = self._find_stream(pair.primary)
        if primary is None:
            cause = MessageTemplate("the first encoder is not sending")
        elif pair.primary_steady_since is None:
            cause = MessageTemplate("the first encoder at {port} has stopped", {"port": primary.sender})
        else:
            template = "the first encoder at {port} is back, and takes over once it has been steady for {seconds:g} s"
            cause = MessageTemplate(template, {"port": primary.sender, "seconds": REVERT_DELAY_SECONDS})
        return finding_types.BACKUP_IN_USE.create_condition(
            channel=pair.primary, backup=pair.backup.source, at=backup_port, cause=cause
        )


def _rewrites_source(actions: Collection[tuple[str, object]]) -> bool:
    return any(action_type == SET_IP_SOURCE for action_type, _ in actions)
