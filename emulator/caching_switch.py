"""A fake switch that, like Open vSwitch, forwards from a flow cache and updates its counters with a delay.

A cache entry is revalidated up to ``lag`` seconds after a rule change, and is evicted when idle. An entry that was not
created by a stream's own flow covers every stream that had no flow there at that time.
"""

import random
from dataclasses import dataclass

from emulator import packets
from emulator.fake_switch import FakeSwitch
from emulator.pipeline import extract_fields
from emulator.wire import ETH_DST, FLOW_MOD, GROUP_MOD, IN_PORT, IP_DST, IP_PROTO, IP_SRC

IDLE_TIMEOUT_SECONDS = 10


@dataclass
class CacheEntry:
    """One datapath flow in the cache."""

    port: int
    frame: bytes  # The frame that created the entry.
    last_used: float
    # For each copy: its port, its two MACs, and its IP source if that is rewritten.
    headers: list = None
    flow: object = None
    excluded_streams: frozenset = frozenset()
    stale_until: float = None


def _get_rewritten_source(frame, copy):
    return (
        None
        if packets.get_source_address(copy) == packets.get_source_address(frame)
        else packets.pack_address(packets.get_source_address(copy))
    )


def _replace_headers(frame, macs, source):
    return macs + (packets.replace_source_address(frame, source) if source else frame)[12:]


class CachingSwitch(FakeSwitch):
    """A switch whose cache and counters trail its tables by up to ``lag`` seconds."""

    lag = 0.1

    def __init__(self, dpid):
        super().__init__(dpid)
        self._cache, self._rng, self._counter_snapshots = {}, random.Random(dpid), {}

    def process_message(self, rng=None):
        self._revalidate_cache()
        message_type = super().process_message(rng)
        for entry in self._cache.values() if message_type in (FLOW_MOD, GROUP_MOD) else ():
            if entry.stale_until is None:
                entry.stale_until = self.now + self._rng.uniform(0, self.lag)
        return message_type

    def forward_frame(self, port, frame, count=True):
        fields = extract_fields(port, frame)
        if not count or fields.get(IP_PROTO) != 17:
            return super().forward_frame(port, frame, count)
        self._revalidate_cache()
        wildcard_key, stream = (port, frame[:12], None), (fields[IP_SRC], fields[IP_DST])
        exact_key = port, frame[:12], stream
        if exact_key not in self._cache and (
            wildcard_key not in self._cache or stream in self._cache[wildcard_key].excluded_streams
        ):
            key = (
                exact_key
                if wildcard_key in self._cache or stream in self._get_installed_streams(fields)
                else wildcard_key
            )
            self._resolve_entry(key, self._cache.setdefault(key, CacheEntry(port, frame, self.now)))
        entry = self._cache.get(exact_key) or self._cache[wildcard_key]
        entry.last_used = self.now
        if entry.flow:
            self.update_counters(entry.flow, frame)
        return [(out_port, _replace_headers(frame, *header)) for out_port, *header in entry.headers]

    def get_counters(self, flow):
        """Return the counters of ``flow``, refreshed at most every ``lag`` seconds."""
        if self.now - self._counter_snapshots.get(flow.key, (-1e9, 0))[0] >= self.lag:
            self._counter_snapshots[flow.key] = self.now, super().get_counters(flow)
        return self._counter_snapshots[flow.key][1]

    def _revalidate_cache(self):
        """Update the stale entries from the tables. Evict idle entries and outdated wildcard entries."""
        for key, entry in list(self._cache.items()):
            if self.now - entry.last_used > IDLE_TIMEOUT_SECONDS:
                del self._cache[key]
            elif entry.stale_until is not None and entry.stale_until <= self.now:
                if (
                    key[2] is None
                    and self._get_installed_streams(extract_fields(entry.port, entry.frame)) != entry.excluded_streams
                ):
                    del self._cache[key]
                else:
                    self._resolve_entry(key, entry)

    def _resolve_entry(self, key, entry):
        fields, copies = (
            extract_fields(entry.port, entry.frame),
            super().forward_frame(entry.port, entry.frame, count=False),
        )
        entry.flow, entry.headers = (
            self.find_flow(fields),
            [(out_port, copy[:12], _get_rewritten_source(entry.frame, copy)) for out_port, copy in copies],
        )
        entry.excluded_streams, entry.stale_until = (
            self._get_installed_streams(fields) if key[2] is None else frozenset(),
            None,
        )

    def _get_installed_streams(self, fields):
        matches = ({field: value for field, _, value in flow.match} for flow in self.flows.values())
        applicable = (
            m for m in matches if all(m.get(field, fields[field]) == fields[field] for field in (IN_PORT, ETH_DST))
        )
        return frozenset((match[IP_SRC], match[IP_DST]) for match in applicable if IP_SRC in match)
