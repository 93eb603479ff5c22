"""Each stream's rate: declared by the operator, or measured from the byte counter of its root flow."""

from collections.abc import Callable
from itertools import batched
from typing import NamedTuple

from obsta_app.addressing.addresses import StreamKey
from obsta_app.forwarding.cache import CacheTimeouts
from obsta_app.forwarding.render import parse_root_key
from obsta_app.runtime.component import Component, Context, Handlers, Task
from obsta_app.streams.rate_estimator import DECREASE_THRESHOLD, INCREASE_THRESHOLD, CounterSample, RateEstimator
from obsta_app.streams.stream import Stream
from obsta_app.switches.manager import Switch
from obsta_app.switches.messages import FlowStatsReply, FlowStatsRequest, MeterStatsRequest

# Rate estimate for a new stream until any stream has been measured. Afterwards the measured mean is used.
DEFAULT_BITS_PER_SECOND = 1_000_000
# The poll interval grows to stay below 2,000 counters per second, or 5,000 for the root switch of a steady stream with
# receivers, where an outage must be detected sooner.
MIN_INTERVAL_SECONDS = 1.0
SECONDS_PER_STREAM = 0.0005
SECONDS_PER_ACTIVE_STREAM = 0.0002
EXPEDITED_INTERVAL_SECONDS = 0.15
# Twice the 0.5 s by which Open vSwitch's flow counters can be stale even when it is idle.
MAX_COUNTER_AGE_SECONDS = 1.0
COUNTERS_PER_BATCH = 200


class CounterBatch(NamedTuple):
    """The bytes that a switch's root flows have certainly forwarded, all after ``since``."""

    since: float
    # The estimated sampling times of the previous reply and of this one.
    span: tuple[float, float]
    byte_counts: list[tuple[Stream, int]]
    # The streams whose ``has_stopped`` changed with this reply.
    stopped_or_resumed: list[Stream]


class RateMonitor(Component):
    """Polls root flow counters. ``on_rate_changed`` receives a stream, the bit/s to reserve and the time."""

    def __init__(
        self,
        context: Context,
        streams: dict[StreamKey, Stream],
        cache_timeouts: CacheTimeouts,
        on_rate_changed: Callable[[Stream, int, float], None],
    ) -> None:
        super().__init__(context)
        self._switches = context.switches
        self._streams = streams
        self._cache_timeouts = cache_timeouts
        self._on_rate_changed = on_rate_changed
        # Callbacks invoked after each batch of counters, and after a switch's complete reply.
        self.batch_callbacks: list[Callable[[CounterBatch, float], None]] = []
        self.poll_callbacks: list[Callable[[int, float], None]] = []
        # The moving average of the streams' first measured rates, and the number of streams measured.
        self._mean_initial_rate = float(DEFAULT_BITS_PER_SECOND)
        self._measured_count = 0
        self._next_poll_times: dict[int, float] = {}
        self._root_counts: dict[int, int] = {}
        # By switch: the request time and the reply time of the latest poll.
        self._last_poll_times: dict[int, tuple[float, float]] = {}
        # By switch: whether it is the root of a steady stream that has receivers.
        self._has_active_stream: dict[int, bool] = {}

    def get_handlers(self) -> Handlers:
        return {FlowStatsReply: self._on_flow_stats}

    def initialize_rate(self, stream: Stream) -> None:
        """Set the rate and the priority of the new ``stream``."""
        rate = self._apply_declared_settings(stream)
        stream.rate = round(self._mean_initial_rate) if rate is None else rate
        stream.is_estimated = rate is None

    def reload_rate(self, stream: Stream, now: float) -> None:
        """Apply the rate and the priority that the reloaded configuration declares for ``stream``."""
        rate = self._apply_declared_settings(stream)
        if rate is not None and (rate != stream.rate or stream.is_estimated):
            self._on_rate_changed(stream, rate, now)

    def _apply_declared_settings(self, stream: Stream) -> int | None:
        """Apply the configuration to ``stream``, and return its declared bit/s or None. The channel list overrides
        group ranges.
        """
        config = self.context.config
        stream_key = stream.key
        entry = self.context.intended.site.channels.find_entry(stream_key.group, stream_key.source)
        megabits = (entry and entry.rate) or config.get_group_rate(stream_key.group)
        priority = entry.priority if entry else None
        if priority is None:
            priority = round(config.get_group_priority(stream_key.group) or 0)
        stream.priority = priority
        stream.is_listed = entry is not None
        stream.is_declared = bool(megabits)
        return round(1e6 * megabits) if megabits else None

    def start_polling(self, switch: int, now: float) -> None:
        self._next_poll_times.setdefault(switch, now + MIN_INTERVAL_SECONDS / 2)

    def expedite_poll(self, switch: int, now: float) -> None:
        """Poll ``switch`` early, at a minimum interval that grows with its number of root flows."""
        self.schedule_poll(
            switch, now + max(EXPEDITED_INTERVAL_SECONDS, 4 * SECONDS_PER_STREAM * self.get_root_count(switch))
        )

    def schedule_poll(self, switch: int, deadline: float) -> None:
        """Poll the counters of ``switch`` no later than ``deadline``."""
        self._next_poll_times[switch] = min(deadline, self._next_poll_times.get(switch, deadline))

    def get_root_count(self, switch: int) -> int:
        return self._root_counts.get(switch, 0)

    def _get_poll_interval(self, switch: int) -> float:
        seconds_per_stream = SECONDS_PER_ACTIVE_STREAM if self._has_active_stream.get(switch) else SECONDS_PER_STREAM
        return self.context.get_lag_adjusted_interval(
            max(MIN_INTERVAL_SECONDS, seconds_per_stream * len(self._streams))
        )

    def on_tick(self, now: float) -> None:
        """Request counters from each online root switch whose poll is due."""
        for switch, poll_time in self._next_poll_times.items():
            if now >= poll_time and switch not in self._switches.offline:
                self._next_poll_times[switch] = now + self._get_poll_interval(switch)
                if self.context.config.police_rates and self._switches.tables[switch].profile.meter_ids:
                    self._switches.send_message(switch, MeterStatsRequest())
                self._switches.send_message(switch, FlowStatsRequest(now))

    def _on_flow_stats(self, switch: Switch, reply: FlowStatsReply, now: float) -> None:
        self.context.tasks.add_task(self._process_flow_stats(switch.dpid, reply, now))

    def _process_flow_stats(self, switch: int, reply: FlowStatsReply, reply_time: float) -> Task:
        """Process ``reply`` in batches, since one switch may be the root of every stream."""
        yield
        profile = self._switches.tables[switch].profile
        self._root_counts[switch] = len(reply.counters)
        lag = self._cache_timeouts.lag + 2 * profile.counter_interval
        interval = self._get_poll_interval(switch)
        last_request_time, last_reply_time = self._last_poll_times.get(switch, (reply_time, reply_time))
        self._last_poll_times[switch] = reply.request_time, reply_time
        since = last_request_time - MAX_COUNTER_AGE_SECONDS - lag
        span = (last_request_time + last_reply_time) / 2, (reply.request_time + reply_time) / 2
        has_active_stream = False
        for counters in batched(reply.counters, COUNTERS_PER_BATCH):
            batch = CounterBatch(since, span, [], [])
            for key, packets, byte_count in counters:
                sender, stream_key = parse_root_key(profile, switch, key)
                stream = self._streams.get(stream_key)
                if stream is None or stream.sender != sender:
                    continue
                last_sample = stream.rate_estimator.latest if stream.rate_estimator else None
                byte_delta = (
                    byte_count - last_sample.bytes if last_sample and last_sample.time == last_reply_time else 0
                )
                if byte_delta > 0 and not self._is_policed(stream, byte_delta, reply_time - last_reply_time):
                    batch.byte_counts.append((stream, byte_delta))
                else:
                    stream.statistics.expire_new_entries(since)
                had_stopped = stream.has_stopped
                self._add_sample(stream, CounterSample(reply_time, packets, byte_count), lag, interval)
                if stream.has_stopped != had_stopped:
                    batch.stopped_or_resumed.append(stream)
                has_active_stream = has_active_stream or bool(
                    stream.outgoing_ports.ports and stream.rate_estimator and stream.rate_estimator.is_steady
                )
            for listener in self.batch_callbacks:
                listener(batch, reply_time)
            yield
        self._has_active_stream[switch] = has_active_stream
        self.schedule_poll(switch, reply_time + self._get_poll_interval(switch))
        for callback in self.poll_callbacks:
            callback(switch, reply_time)

    def _is_policed(self, stream: Stream, byte_count: int, seconds: float) -> bool:
        """Return whether the meter of ``stream`` may have dropped part of ``byte_count``, counted before it."""
        is_limited = self.context.config.police_rates and stream.is_declared
        return stream.is_policed or (is_limited and 8 * byte_count > stream.rate * seconds)

    def _add_sample(self, stream: Stream, sample: CounterSample, lag: float, interval: float) -> None:
        if stream.rate_estimator is None:
            stream.rate_estimator = RateEstimator(sample)
            return
        is_first_estimate = stream.rate_estimator.rate is None
        timeout = self.context.config.sender_timeout if stream.is_static or stream.is_listed else None
        stream.rate_estimator.add_sample(sample, lag, interval, timeout)
        if (rate := stream.rate_estimator.rate) is None or stream.is_declared:
            return
        if is_first_estimate:
            self._measured_count += 1
            self._mean_initial_rate += (rate - self._mean_initial_rate) / min(self._measured_count, 50)
        peak = stream.rate_estimator.peak.value
        if is_first_estimate or not DECREASE_THRESHOLD * stream.rate <= peak <= INCREASE_THRESHOLD * stream.rate:
            self._on_rate_changed(stream, peak, sample.time)
