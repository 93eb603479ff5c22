"""Summaries of channels and events."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from obsta_app.addressing.addresses import StreamKey, SwitchPort
from obsta_app.api.findings import format_iso_time
from obsta_app.api.views import Json, get_tree_state, render_encoder
from obsta_app.controller.core import Controller
from obsta_app.reporting.events import LogEntry
from obsta_app.scheduling.cooperative import CooperativeIterator
from obsta_app.streams.stream import Stream

# The sort rank of each state. Faults sort first, and transient states share the rank of `active`.
CHANNEL_STATES = {
    "silent": 0,
    "degraded": 1,
    "no_sender": 2,
    "active": 3,
    "updating": 3,
    "adopting": 3,
    "idle": 4,
    "unused": 5,
}


class ChannelSummary(NamedTuple):
    """A stream, or a requested or named group without a sender. ``viewers`` counts ports; ``rate`` is in Mbit/s."""

    name: str | None
    group: str
    source: str | None
    vlan: int | None
    state: str
    viewers: int
    rate: float | None
    encoder: Json | None = None

    @property
    def rank(self) -> int:
        return CHANNEL_STATES[self.state]


def summarize_channels(
    controller: Controller, yield_periodically: CooperativeIterator, port: SwitchPort | None
) -> Iterator[ChannelSummary]:
    """Yield a summary of every channel, or only of the streams on the link at ``port``."""
    streams: Iterable[Stream] = controller.streams.all.values()
    if port is not None:
        directions = (direction for hop, direction in controller.loads.directions.items() if port in hop)
        streams = [demand.owner for direction in directions for demand in direction.demands]
    default_vlan = controller.config.vlan
    get_name = controller.names.get_channel_name
    for stream in yield_periodically(streams):
        if stream.sender:
            source, group, vlan = stream.key
            receiver_count = sum(map(len, stream.outgoing_ports.ports.values()))
            rate = (
                stream.rate_estimator.rate
                if stream.rate_estimator and stream.rate_estimator.rate is not None
                else stream.rate
            )
            yield ChannelSummary(
                get_name(group, source),
                group,
                source,
                vlan or default_vlan,
                get_tree_state(controller, stream),
                receiver_count,
                rate / 1e6,
                render_encoder(controller, stream),
            )
    if port is None:
        missing = find_missing_streams(controller, yield_periodically)
        for (source, group, vlan), ports in yield_periodically(missing.items()):
            yield ChannelSummary(
                get_name(group, source), group, None, vlan or default_vlan, "no_sender", len(ports), None
            )
        missing_keys = {key[:2] for key in missing}
        for entry in yield_periodically(controller.names.site.channels.entries.values()):
            senders = (stream.alias or stream.key.source for stream in controller.streams.by_group.get(entry.group, ()))
            has_sender = any(entry.source in (None, source) for source in senders)
            if not has_sender and (entry.source or "", entry.group) not in missing_keys:
                yield ChannelSummary(
                    entry.name, entry.group, None, default_vlan, "no_sender" if entry.always_on else "unused", 0, None
                )


def find_missing_streams(
    controller: Controller, yield_periodically: CooperativeIterator
) -> dict[StreamKey, set[SwitchPort]]:
    """Return the keys of the requested streams that have no sender, each with its receiver ports."""
    groups = yield_periodically(controller.memberships.requested_groups)
    return {key: ports for group in groups for key, ports in controller.encoders.find_missing_streams(group).items()}


def render_event(controller: Controller, entry: LogEntry, epoch: float, now: float) -> Json:
    """Return ``entry`` as JSON. ``epoch`` is the Unix time at which the controller's clock was 0."""
    episode = entry.episode
    return {
        "number": entry.number,
        "time": format_iso_time(epoch + entry.time),
        "kind": entry.kind,
        "code": entry.code,
        "text": controller.names.format_message(entry.text, entry.parameters),
        "cause": controller.names.format_message(entry.cause, entry.parameters),
        "lasted": episode and (now - episode.since if episode.duration is None else episode.duration),
        "is_over": episode and episode.duration is not None,
    }
