"""Learns senders from their first datagram, and enforces the sender policy.

A second port that uses a known sender's address is blocked, and has a claim on the stream. It takes over once the first
port is down, or its counter has been idle long enough. This handles both moved senders and the failover of redundant
routers. A move is provisional: the earlier port reclaims the stream as soon as it sends again.
"""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

from obsta_app.addressing.addresses import StreamKey, SwitchPort
from obsta_app.config.changes import ConfigChange
from obsta_app.config.options import ReloadAction
from obsta_app.discovery.fabric import Fabric
from obsta_app.forwarding.render import build_stream_flow_key, parse_root_key
from obsta_app.membership.members import Memberships
from obsta_app.networks.lineup import Lineup
from obsta_app.reporting import finding_types
from obsta_app.reporting.conditions import Condition
from obsta_app.runtime.component import Component, Context
from obsta_app.scheduling.timers import Timers
from obsta_app.streams.manager import StreamManager
from obsta_app.streams.stream import Stream
from obsta_app.switches.manager import Switch
from obsta_app.switches.rules import Flow, FlowKey, FlowType, Priority

log = logging.getLogger(__name__)

MOVE_IDLE_SECONDS = 1.2
# A blocked stream is re-evaluated after this time. It is longer for a redundant router, which may send thousands.
BLOCK_SECONDS = 5.0
ROUTER_BLOCK_SECONDS = 120.0
MAX_BLOCKS_PER_PORT = 64
# For this long after a stream has left a port, that port can reclaim it.
RECLAIM_SECONDS = 3600.0
# A conflict outlasts its block by this time, within which an active sender is blocked again.
_CONFLICT_MARGIN_SECONDS = 2.0
_REJECTION_MESSAGES = {
    "source_not_allowed": "the channel does not accept that source",
    "source_is_no_host": "its source address is not a host's; give the encoder an address",
    "mac_is_not_multicast": "its frames go to a unicast MAC, and so get no tree",
}


class Block(NamedTuple):
    """The key of the drop flow for a rejected sender, and the rejection reason."""

    key: FlowKey
    reason: str


def format_rejection(reason: str) -> str:
    """Return the message for ``reason``, the rejection code of a sender or a report."""
    return (
        f"{reason} is reached"
        if reason.startswith("max_")
        else _REJECTION_MESSAGES.get(reason, reason.replace("_", " "))
    )


def create_unlisted_sender_condition(
    lineup: Lineup, port: SwitchPort, stream_key: StreamKey, is_dropped: bool
) -> Condition:
    """Return the condition for a sender at ``port`` whose group is listed with other sources."""
    effect = "its frames are dropped at that port" if is_dropped else "any-source receivers get its datagrams too"
    listed_key = StreamKey(
        lineup.get_group_entries(stream_key.group)[0].source or "", stream_key.group, stream_key.vlan
    )
    return finding_types.SENDER_UNLISTED.create_condition(
        port=port, channel=stream_key, address=stream_key.source, listed=listed_key, effect=effect
    )


class SenderManager(Component):
    """Admits, blocks and moves the senders of all streams."""

    def __init__(self, context: Context, fabric: Fabric, memberships: Memberships, streams: StreamManager) -> None:
        super().__init__(context)
        self._switches = context.switches
        self._fabric = fabric
        self._memberships = memberships
        self._streams = streams
        streams.rates.poll_callbacks.append(self._on_counters_polled)
        self._admit_callbacks: list[Callable[[Stream, float], None]] = []
        # Callbacks invoked with a stream that is about to lose its sender, the cause and the time.
        self.end_callbacks: list[Callable[[Stream, str, float], None]] = []
        # By port and stream key: why its datagrams are invalid, and when the latest arrived.
        self.malformed: dict[tuple[SwitchPort, StreamKey], tuple[str, float]] = {}
        self.statics: dict[StreamKey, SwitchPort] = {}
        self._statics_by_port: dict[SwitchPort, list[StreamKey]] = {}
        self.blocks: dict[SwitchPort, dict[StreamKey, Block]] = {}
        self._by_port: dict[SwitchPort, dict[StreamKey, None]] = {}
        # By the current sender's switch and the stream key: the port that claims the stream.
        self._claims: dict[int, dict[StreamKey, SwitchPort]] = defaultdict(dict)
        self._block_timers: Timers[tuple[SwitchPort, StreamKey]] = Timers()
        # By stream key: its former ports, oldest first. Each can reclaim the stream until the deadline.
        self._former_ports: dict[StreamKey, list[SwitchPort]] = {}
        self._reclaim_deadlines: Timers[StreamKey] = Timers()
        # The ports that keep sending a stream alongside its active sender, and those that just lost one to a reclaim.
        self._conflicts: Timers[tuple[SwitchPort, StreamKey]] = Timers()
        self._displaced: Timers[tuple[SwitchPort, StreamKey]] = Timers()

    def apply_config(self, change: ConfigChange, now: float) -> None:
        if change.requires_action(ReloadAction.ACCESS | ReloadAction.VLANS | ReloadAction.STREAMS):
            self.context.tasks.schedule_for_each(self._streams.all.values(), self._recheck_sender)
        if change.requires_action(ReloadAction.STATIC_ENTRIES):
            self._set_statics(now)

    def _recheck_sender(self, stream: Stream, now: float) -> None:
        """End ``stream`` if the options no longer allow its sender. Limits apply only to new senders."""
        if stream.sender and (self.get_rejection_reason(stream.sender, stream.key) or "").endswith("not_allowed"):
            self._release_stream(stream.key, "the options no longer allow it", now)

    def get_conditions(self, now: float) -> Iterator[Condition]:
        lineup = self.context.intended.site.channels
        for (endpoint, stream_key), (reason, _) in self.malformed.items():
            # The source address may be invalid for the API's fields.
            yield finding_types.SENDER_BLOCKED.create_condition(
                port=endpoint, channel=stream_key._replace(source=""), cause=format_rejection(reason)
            )
        for endpoint, blocks in self.blocks.items():
            for stream_key, block in islice(blocks.items(), MAX_BLOCKS_PER_PORT):
                if block.reason == "source_not_allowed" and lineup.is_unlisted_source(
                    stream_key.group, stream_key.source
                ):
                    yield create_unlisted_sender_condition(lineup, endpoint, stream_key, is_dropped=True)
                # Redundant routers always send the same streams.
                elif block.reason != "address_in_use" or not (
                    self._is_router(endpoint, stream_key) or (endpoint, stream_key) in self._conflicts
                ):
                    yield finding_types.SENDER_BLOCKED.create_condition(
                        port=endpoint, channel=stream_key, cause=format_rejection(block.reason)
                    )
        for endpoint, stream_key in self._conflicts:
            if (sender := self._get_sender(stream_key)) not in (None, endpoint):
                yield finding_types.SENDER_CONFLICT.create_condition(port=endpoint, channel=stream_key, sender=sender)

    def add_admit_callback(self, callback: Callable[[Stream, float], None]) -> None:
        """Register ``callback`` to be invoked with each stream that gets a sender."""
        self._admit_callbacks.append(callback)

    def handle_datagram(self, endpoint: SwitchPort, stream_key: StreamKey, now: float) -> Stream | None:
        """Handle a datagram that matched no rule. Return its stream, or None if ``endpoint`` may not send it."""
        stream = self._streams.all.get(stream_key)
        if stream and stream.sender == endpoint:
            return stream
        if stream_key in self.blocks.get(endpoint, ()):
            return None
        reason = self.get_rejection_reason(endpoint, stream_key)
        if reason is None:
            return self.admit_sender(endpoint, stream_key, now)
        if reason == "address_in_use" and stream and self._may_reclaim(endpoint, stream):
            return self._reclaim_stream(endpoint, stream, now)
        self.context.metrics.drops.labels(reason).inc()
        is_router = self._is_router(endpoint, stream_key)
        seconds = BLOCK_SECONDS
        # Beyond MAX_BLOCKS_PER_PORT, only the port's rate limit applies.
        if len(self.blocks.get(endpoint, ())) < (self.context.config.max_trees if is_router else MAX_BLOCKS_PER_PORT):
            if reason == "address_in_use" and stream_key not in self.statics and stream and stream.sender:
                self._claims[stream.sender.switch].setdefault(stream_key, endpoint)
                is_redundant = self._are_routers(endpoint, stream)
                seconds = max(
                    ROUTER_BLOCK_SECONDS if is_redundant else BLOCK_SECONDS,
                    2.5 * self._get_idle_timeout(stream.sender.switch),
                )
                self._expedite_poll(stream.sender.switch, now)
                if not is_redundant and (
                    (endpoint, stream_key) in self._conflicts or (endpoint, stream_key) in self._displaced
                ):
                    self._conflicts.set_deadline((endpoint, stream_key), now + seconds + _CONFLICT_MARGIN_SECONDS)
            self._add_block(endpoint, stream_key, reason, now + seconds)
        return None

    def _may_reclaim(self, endpoint: SwitchPort, stream: Stream) -> bool:
        """Return whether ``endpoint`` sent ``stream`` before its current sender, and may reclaim it.

        A router does not reclaim a stream from another router, unless the channel list specifies the source.
        """
        if endpoint not in self._former_ports.get(stream.key, ()) or stream.key in self.statics:
            return False
        return self._has_listed_source(stream.key) or not self._are_routers(endpoint, stream)

    def _reclaim_stream(self, endpoint: SwitchPort, stream: Stream, now: float) -> Stream:
        assert stream.sender
        self._displaced.set_deadline((stream.sender, stream.key), now + BLOCK_SECONDS)
        self._record_move(stream.key, stream.sender, endpoint, "the earlier port sends again", now)
        return self.admit_sender(endpoint, stream.key, now)

    def _has_listed_source(self, stream_key: StreamKey) -> bool:
        entry = self.context.intended.site.channels.find_entry(stream_key.group, stream_key.source)
        return bool(entry and entry.source)

    def _are_routers(self, endpoint: SwitchPort, stream: Stream) -> bool:
        """Return whether both ``endpoint`` and the sender of ``stream`` lead to routers or to other areas."""
        ports = endpoint, stream.sender
        return all(port and self._is_router(port, stream.key) for port in ports)

    def _record_former_port(self, stream_key: StreamKey, endpoint: SwitchPort, now: float) -> None:
        self._former_ports.setdefault(stream_key, []).append(endpoint)
        self._reclaim_deadlines.set_deadline(stream_key, now + RECLAIM_SECONDS)

    def _truncate_former_ports(self, stream_key: StreamKey, endpoint: SwitchPort) -> None:
        """Remove ``endpoint`` and all later ports from the former ports of ``stream_key``."""
        if endpoint in (ports := self._former_ports.get(stream_key, [])):
            del ports[ports.index(endpoint) :]

    def _record_move(self, stream_key: StreamKey, former: SwitchPort, port: SwitchPort, cause: str, now: float) -> None:
        text = "{channel}: sender moved from {former} to {port}"
        parameters = {"channel": stream_key, "former": former, "port": port}
        self.context.events.record_event(now, "reroute", text, cause, parameters, logging.INFO)

    def record_malformed(self, endpoint: SwitchPort, stream_key: StreamKey, reason: str, now: float) -> None:
        """Record ``reason`` for dropping the datagrams from ``endpoint``, so that ``why`` can report it."""
        self.malformed.pop((endpoint, stream_key), None)
        self.malformed[endpoint, stream_key] = reason, now
        if len(self.malformed) > MAX_BLOCKS_PER_PORT:
            del self.malformed[next(iter(self.malformed))]

    def get_rejection_reason(self, endpoint: SwitchPort, stream_key: StreamKey) -> str | None:
        """Return the reason why ``endpoint`` may not send ``stream_key``, or None if it may."""
        config = self.context.config
        stream = self._streams.all.get(stream_key)
        if error := self.context.policy.get_send_error(endpoint, stream_key):
            return error
        if stream_key.vlan == 0 and self._get_sender(stream_key._replace(vlan=None)) not in (None, endpoint):
            # If a switch cannot pop a priority tag, such frames form a separate stream.
            return "address_in_use"
        if stream_key in self.statics:
            return None
        if stream and stream.sender and not self._fabric.has_failed(stream.sender.switch):
            return "address_in_use"
        port_is_full = len(self._by_port.get(endpoint, ())) >= config.max_senders_per_port
        if port_is_full and not self._is_router(endpoint, stream_key):
            return "max_senders_per_port"
        if not stream and len(self._streams.by_group.get(stream_key.group, ())) >= config.max_sources_per_group:
            return "max_sources_per_group"
        return "max_trees" if not stream and len(self._streams.all) >= config.max_trees else None

    def admit_sender(self, endpoint: SwitchPort, stream_key: StreamKey, now: float) -> Stream:
        self._truncate_former_ports(stream_key, endpoint)
        self.remove_sender(stream_key)
        self._remove_block(endpoint, stream_key)
        self._by_port.setdefault(endpoint, {})[stream_key] = None
        stream = self._streams.open_stream(stream_key, endpoint, now)
        stream.is_static = stream_key in self.statics
        log.debug("%s: sender at %s", stream_key, endpoint)
        for callback in self._admit_callbacks:
            callback(stream, now)
        return stream

    def remove_sender(self, stream_key: StreamKey) -> SwitchPort | None:
        """Close the stream of ``stream_key``, and return the port that had a claim on it, or None."""
        stream = self._streams.all.get(stream_key)
        if stream is None or stream.sender is None:
            return None
        del self._by_port[stream.sender][stream_key]
        if not self._by_port[stream.sender]:
            del self._by_port[stream.sender]
        claimant = self._claims[stream.sender.switch].pop(stream_key, None)
        self._streams.close_stream(stream)
        return claimant

    def _set_statics(self, now: float) -> None:
        previous_statics, self.statics = self.statics, self.context.policy.static_senders
        self._statics_by_port = {}
        for stream_key, endpoint in self.statics.items():
            self._statics_by_port.setdefault(endpoint, []).append(stream_key)
        for stream_key, endpoint in previous_statics.items() - self.statics.items():
            stream = self._streams.all.get(stream_key)
            if stream and stream.sender == endpoint:  # It continues as a learned sender, if allowed.
                self.remove_sender(stream_key)
                if self.get_rejection_reason(endpoint, stream_key) is None:
                    self.admit_sender(endpoint, stream_key, now)
        for stream_key, endpoint in self.statics.items() - previous_statics.items():
            if endpoint in self._memberships.ports and self.context.policy.admits_vlan(endpoint, stream_key.vlan):
                self.admit_sender(endpoint, stream_key, now)
            else:
                self.remove_sender(stream_key)

    def change_router(self, stream_key: StreamKey, winner: SwitchPort, now: float) -> None:
        """Move ``stream_key`` from its current router to ``winner``, which has won the PIM assert."""
        stream = self._streams.all.get(stream_key)
        if stream is None or stream.sender in (None, winner) or stream.is_static:
            return
        assert stream.sender
        configured_routers = {router.endpoint for router in self.context.config.router_ports}
        # Any host can send an assert, so a learned router never replaces a configured one.
        is_trusted = winner in configured_routers or stream.sender not in configured_routers
        if (
            is_trusted
            and self._are_routers(winner, stream)
            and not self.context.policy.get_send_error(winner, stream_key)
        ):
            self._claims[stream.sender.switch][stream_key] = winner
            loser = stream.sender
            self._release_stream(stream_key, "its router has lost a PIM assert", now)
            self._truncate_former_ports(stream_key, loser)

    def has_senders(self, endpoint: SwitchPort) -> bool:
        return endpoint in self._by_port

    def on_port_opened(self, endpoint: SwitchPort, now: float) -> None:
        policy = self.context.policy
        for stream_key in self._statics_by_port.get(endpoint, ()):
            if stream_key not in self._by_port.get(endpoint, ()) and policy.admits_vlan(endpoint, stream_key.vlan):
                self.admit_sender(endpoint, stream_key, now)

    def on_port_closed(self, endpoint: SwitchPort, now: float) -> None:
        for stream_key in list(self._by_port.get(endpoint, ())):
            self._release_stream(stream_key, self._fabric.get_closed_reason(endpoint), now)
        self.remove_blocks(endpoint)

    def remove_blocks(self, endpoint: SwitchPort) -> None:
        for stream_key in list(self.blocks.get(endpoint, ())):
            self._remove_block(endpoint, stream_key)

    def on_flow_expired(self, switch: Switch, key: FlowKey, now: float) -> None:
        sender, stream_key = parse_root_key(switch.table.profile, switch.dpid, key)
        stream = self._streams.all.get(stream_key)
        if stream and stream.sender == sender and key.priority == Priority.STREAM and not stream.is_static:
            log.debug("%s: sender is idle", stream_key)
            self._release_stream(stream_key, "it has sent nothing for as long as sender_timeout", now)

    def _on_counters_polled(self, switch: int, now: float) -> None:
        for stream_key in list(self._claims[switch]):
            if self._is_idle(self._streams.all[stream_key]):
                self._release_stream(stream_key, "it has stopped, and another port sends with its address", now)
        self._expedite_poll(switch, now)

    def on_tick(self, now: float) -> None:
        self.malformed = {key: record for key, record in self.malformed.items() if now - record[1] < BLOCK_SECONDS}
        for endpoint, stream_key in self._block_timers.pop_expired(now, 500):
            if (stream := self._find_claimed_stream(endpoint, stream_key)) and not self._are_routers(endpoint, stream):
                log.warning("%s: %s uses the address of the live sender at %s", stream_key, endpoint, stream.sender)
                if self._has_listed_source(stream_key):
                    self._conflicts.set_deadline((endpoint, stream_key), now + _CONFLICT_MARGIN_SECONDS)
            self._remove_block(endpoint, stream_key)
        self._conflicts.discard_expired(now)
        self._displaced.discard_expired(now)
        for stream_key in self._reclaim_deadlines.pop_expired(now):
            del self._former_ports[stream_key]

    def _is_router(self, endpoint: SwitchPort, stream_key: StreamKey) -> bool:
        return self._memberships.is_router_or_border(endpoint, stream_key.domain)

    def _get_sender(self, stream_key: StreamKey) -> SwitchPort | None:
        return self.statics.get(stream_key) or (
            self._streams.all[stream_key].sender if stream_key in self._streams.all else None
        )

    def _get_idle_timeout(self, switch: int) -> float:
        """Return the idle seconds after which a sender on ``switch`` counts as stopped, allowing for counter lag."""
        counter_interval = self._switches.tables[switch].profile.counter_interval
        return MOVE_IDLE_SECONDS + self._streams.cache_timeouts.lag + 1.1 * counter_interval

    def _is_idle(self, stream: Stream) -> bool:
        return bool(
            stream.sender
            and stream.rate_estimator
            and stream.rate_estimator.idle_seconds >= self._get_idle_timeout(stream.sender.switch)
        )

    def _expedite_poll(self, switch: int, now: float) -> None:
        if self._claims[switch]:
            self._streams.rates.expedite_poll(switch, now)

    def _release_stream(self, stream_key: StreamKey, cause: str, now: float) -> None:
        """Remove the sender of ``stream_key``, and admit the port that has a claim on the stream, if any."""
        stream = self._streams.all[stream_key]
        former = stream.sender
        assert former
        for callback in self.end_callbacks:
            callback(stream, cause, now)
        claimant = self.remove_sender(stream_key)
        if claimant or self._has_listed_source(stream_key):
            self._record_former_port(stream_key, former, now)
        if claimant:
            self._remove_block(claimant, stream_key)
            if claimant in self._memberships.ports and self.get_rejection_reason(claimant, stream_key) is None:
                self._record_move(stream_key, former, claimant, "the former port no longer sends", now)
                self.admit_sender(claimant, stream_key, now)

    def _find_claimed_stream(self, endpoint: SwitchPort, stream_key: StreamKey) -> Stream | None:
        stream = self._streams.all.get(stream_key)
        claimant = self._claims[stream.sender.switch].get(stream_key) if stream and stream.sender else None
        return stream if claimant == endpoint else None

    def _add_block(self, endpoint: SwitchPort, stream_key: StreamKey, reason: str, until: float) -> None:
        """Install a flow that drops ``stream_key`` at ``endpoint`` until the time ``until``."""
        table = self._switches.tables[endpoint.switch]
        key = build_stream_flow_key(table.profile, stream_key, endpoint.port, None)._replace(priority=Priority.BLOCK)
        table.acquire_rule(Flow(key, (), FlowType.BLOCK), "block")
        self.blocks.setdefault(endpoint, {})[stream_key] = Block(key, reason)
        self._block_timers.set_deadline((endpoint, stream_key), until)

    def _remove_block(self, endpoint: SwitchPort, stream_key: StreamKey) -> None:
        if block := self.blocks.get(endpoint, {}).pop(stream_key, None):
            self._switches.tables[endpoint.switch].release_rule(block.key, "block")
            self._block_timers.cancel_deadline((endpoint, stream_key))
            if not self.blocks[endpoint]:
                del self.blocks[endpoint]
            if (stream := self._find_claimed_stream(endpoint, stream_key)) and stream.sender:
                del self._claims[stream.sender.switch][stream_key]
