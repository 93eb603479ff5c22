"""Allocates the label of each tree segment. A label is a MAC address made of our prefix, a tunnel and a tag.

A tunnel is a set of transit flows that all streams share. They match only the tunnel bits, never change while
referenced, and never form a cycle. A segment may use any part of a tunnel and extend it, because the stream's own flow
at the segment's end has the higher priority.

The tag makes each segment's label unique, and is reallocated only after ``reuse_delay``. So no cached flow, of this
stream or another, can match the datagrams of a new segment.
"""

import itertools
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache

from obsta_app.addressing.addresses import DirectedLink, SwitchPort
from obsta_app.forwarding.cache import CacheTimeouts
from obsta_app.switches.rules import LABEL_PREFIX, Flow, FlowKey, Key, Priority, Rule, get_output_port

_TAG_BITS = 13
_TAG_COUNT = 1 << _TAG_BITS
# Numbers from _TUNNEL_COUNT up are for single-link segments, which need no transit flow.
_TUNNEL_COUNT = 1536
_TUNNEL_NUMBER_COUNT = 1 << 24 - _TAG_BITS
# Above this the search for a free tag would be slow, so further segments use another tunnel.
_MAX_TAGS_IN_USE = _TAG_COUNT * 3 // 4
_TUNNEL_MASK = "ff:ff:ff:ff:e0:00"


def _format_label(number: int) -> str:
    return f"{LABEL_PREFIX}:{number.to_bytes(3, 'big').hex(':')}"


def _parse_label(label: str) -> int:
    return int(label[-8:].replace(":", ""), 16)


def get_tunnel_match(label: str) -> tuple[str, str]:
    """Return the address and the mask that the transit flows of ``label`` match."""
    return _build_tunnel_match(_parse_label(label) >> _TAG_BITS)


@lru_cache(None)
def _build_tunnel_match(tunnel: int) -> tuple[str, str]:
    return _format_label(tunnel << _TAG_BITS), _TUNNEL_MASK


def _iter_set_bits(mask: int) -> Iterator[int]:
    while mask:
        yield (mask & -mask).bit_length() - 1
        mask &= mask - 1


class LabelAllocator:
    """Allocates labels, and observes the tables to track those in use. ``peer`` returns a working link's far end."""

    def __init__(
        self, peer: Callable[[SwitchPort], SwitchPort | None], cache_timeouts: CacheTimeouts, first_tag: int
    ) -> None:
        self._peer = peer
        self._cache_timeouts = cache_timeouts
        self._now = 0.0
        # By ingress port and tunnel: the egress port of each transit flow that may be installed.
        self.transits: dict[SwitchPort, dict[int, int]] = defaultdict(dict)
        # The same as bit masks of tunnels: by ingress port, and by ingress and egress port.
        self._ingress_masks: Counter[SwitchPort] = Counter()
        self._transit_masks: Counter[tuple[SwitchPort, int]] = Counter()
        # By label number: the count of exact-match flows that may be installed, or are within ``reuse_delay``.
        self.reference_counts: dict[int, int] = {}
        self.pending_releases: deque[tuple[float, int]] = deque()
        self._tags_in_use = [0] * _TUNNEL_NUMBER_COUNT
        self._last_tags = [first_tag] * _TUNNEL_NUMBER_COUNT
        self._exhausted_mask = 0
        self._last_direct_index = first_tag

    def release_expired_labels(self, now: float) -> None:
        self._now = now
        while self.pending_releases and self.pending_releases[0][0] <= now:
            self._add_references(self.pending_releases.popleft()[1], -1)

    def allocate_labels(self, path: Sequence[DirectedLink]) -> list[str]:
        """Return a new label for each hop of ``path``. All are equal, unless no tunnel is compatible with it."""
        if len(path) > 1:
            port_pairs = [(before.dst_port, after.src_port.port) for before, after in itertools.pairwise(path)]
            for tunnel in self._iter_candidate_tunnels(port_pairs):
                if self._stays_acyclic(tunnel, port_pairs, path[-1].dst_port):
                    return [self._allocate_label(tunnel)] * len(path)
        return [self._allocate_label(self._pick_direct_number()) for _ in path]

    def _iter_candidate_tunnels(self, port_pairs: list[tuple[SwitchPort, int]]) -> Iterator[int]:
        """Yield the tunnels compatible with ``port_pairs``, by descending overlap and then by number."""
        matching_masks = [self._transit_masks[port_pair] for port_pair in port_pairs]
        allowed = (1 << _TUNNEL_COUNT) - 1 & ~self._exhausted_mask
        complete = -1
        partial = 0
        for (ingress, _), tunnels in zip(port_pairs, matching_masks):
            allowed &= tunnels | ~self._ingress_masks[ingress]
            complete = complete & tunnels
            partial = partial | tunnels
        yield from _iter_set_bits(allowed & complete)
        yield from sorted(
            _iter_set_bits(allowed & partial), key=lambda n: -sum(tunnels >> n & 1 for tunnels in matching_masks)
        )
        yield from _iter_set_bits(allowed & ~partial)

    def _stays_acyclic(self, tunnel: int, port_pairs: list[tuple[SwitchPort, int]], end: SwitchPort) -> bool:
        """Return whether ``tunnel`` stays acyclic after the missing flows for ``port_pairs`` are added."""
        if all(tunnel in self.transits[ingress] for ingress, _ in port_pairs):
            return True
        visited = {ingress for ingress, _ in port_pairs}
        current_port: SwitchPort | None = end
        while current_port and current_port not in visited:
            if tunnel not in self.transits[current_port]:
                return True
            visited.add(current_port)
            current_port = self._peer(SwitchPort(current_port.switch, self.transits[current_port][tunnel]))
        return False

    def _pick_direct_number(self) -> int:
        while True:
            self._last_direct_index = (self._last_direct_index + 1) % (_TUNNEL_NUMBER_COUNT - _TUNNEL_COUNT)
            if not self._exhausted_mask >> _TUNNEL_COUNT + self._last_direct_index & 1:
                return _TUNNEL_COUNT + self._last_direct_index

    def _allocate_label(self, tunnel: int) -> str:
        while True:
            tag = self._last_tags[tunnel] = (self._last_tags[tunnel] + 1) % _TAG_COUNT
            if (number := tunnel << _TAG_BITS | tag) not in self.reference_counts:
                return _format_label(number)

    def on_rule_added(self, switch: int, rule: Rule) -> None:
        if type(rule) is not Flow or (destination := _get_matched_label(rule.key)) is None:
            return
        if isinstance(destination, str):
            self._add_references(_parse_label(destination), 1)
        else:
            ingress = SwitchPort(switch, rule.key.match.in_port or 0)
            tunnel = _parse_label(destination[0]) >> _TAG_BITS
            port = (get_output_port(rule.actions[0]) if len(rule.actions) == 1 else None) or 0
            self.transits[ingress][tunnel] = port
            self._ingress_masks[ingress] |= 1 << tunnel
            self._transit_masks[ingress, port] |= 1 << tunnel

    def on_rule_removed(self, switch: int, key: Key) -> None:
        if type(key) is not FlowKey or (destination := _get_matched_label(key)) is None:
            return
        if isinstance(destination, str):
            self.pending_releases.append((self._now + self._cache_timeouts.reuse_delay, _parse_label(destination)))
        else:
            ingress = SwitchPort(switch, key.match.in_port or 0)
            tunnel = _parse_label(destination[0]) >> _TAG_BITS
            self._ingress_masks[ingress] &= ~(1 << tunnel)
            self._transit_masks[ingress, self.transits[ingress].pop(tunnel, 0)] &= ~(1 << tunnel)

    def _add_references(self, number: int, delta: int) -> None:
        old_count = self.reference_counts.pop(number, 0)
        tunnel = number >> _TAG_BITS
        if old_count + delta:
            self.reference_counts[number] = old_count + delta
        self._tags_in_use[tunnel] += bool(old_count + delta) - bool(old_count)
        if (self._tags_in_use[tunnel] >= _MAX_TAGS_IN_USE) != self._exhausted_mask >> tunnel & 1:
            self._exhausted_mask ^= 1 << tunnel


def _get_matched_label(key: FlowKey) -> str | tuple[str, str] | None:
    """Return the label or the tunnel that ``key`` matches, or None unless it is a stream flow or a transit flow."""
    return key.match.eth_dst if Priority.TUNNEL <= key.priority <= Priority.TUNNEL_END else None
