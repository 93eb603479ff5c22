"""The flows that carry unicast from one host to another, until the source becomes idle.

They follow a shortest path, and match the ingress port so that a host move is detected. The first flow has an idle
timeout, whose expiry removes the path.
"""

import math
from collections import Counter
from collections.abc import Iterable, Sequence, Set
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from obsta_app.addressing.addresses import DirectedLink, SwitchPort
from obsta_app.discovery.graph import LinkGraph
from obsta_app.forwarding.trees import RuleRef, RuleWrite, TreeChange
from obsta_app.forwarding.update import RetiredRules, StagedUpdate
from obsta_app.lan.hosts import Host, HostTable
from obsta_app.runtime.component import Component, Context
from obsta_app.scheduling.timers import Timers
from obsta_app.switches.access import build_egress_actions
from obsta_app.switches.manager import Switch
from obsta_app.switches.profile import Profile
from obsta_app.switches.rules import Flow, FlowKey, FlowType, Match, Priority

IDLE_TIMEOUT_SECONDS = 300
MAX_PATHS_PER_HOST = 4
# After a path is torn down, its frames are relayed for this long, so that old and new flows never mix.
HOLD_DOWN_SECONDS = 0.5
# This long after a topology change, every path is compared with the shortest one.
REOPTIMIZE_DELAY_SECONDS = 300.0
_MAX_REROUTES_PER_TICK = 100
_WEIGHT_EPSILON = 1e-9


class HostPair(NamedTuple):
    """The source and the destination of a unicast path."""

    source: Host
    destination: Host


def get_host_pair(profile: Profile, key: FlowKey) -> HostPair | None:
    """Return the hosts that the flow ``key`` matches, or None if it is not a unicast flow."""
    match = key.match
    if key.priority != Priority.UNICAST or not (isinstance(match.eth_src, str) and isinstance(match.eth_dst, str)):
        return None
    vlan = profile.get_match_vlan(match)
    return HostPair(Host(match.eth_src, vlan), Host(match.eth_dst, vlan))


def build_flow_key(profile: Profile, host_pair: HostPair, in_port: int) -> FlowKey:
    source, destination = host_pair
    match = Match(in_port, destination.mac, source.mac, None, profile.get_vlan_match(source.vlan))
    return FlowKey(profile.table, Priority.UNICAST, match)


@dataclass(eq=False)
class _UnicastPath:
    """An installed path. During a reroute, ``hops`` and ``flows`` cover both the old and the new path."""

    __slots__ = ("flows", "hops", "origin")

    origin: SwitchPort
    hops: Sequence[DirectedLink]
    flows: Sequence[RuleRef]


class _Reroute(NamedTuple):
    """A reroute in progress, with the new path's ``hops``."""

    update: StagedUpdate
    hops: Sequence[DirectedLink]


class UnicastFlows(Component):
    """Installs, reroutes and removes one path for each host pair."""

    def __init__(self, context: Context, graph: LinkGraph, hosts: HostTable, retired_rules: RetiredRules) -> None:
        super().__init__(context)
        self._switches = context.switches
        self._graph = graph
        self._hosts = hosts
        self._retired_rules = retired_rules
        self._paths: dict[HostPair, _UnicastPath] = {}
        self._pairs_by_host: dict[Host, list[HostPair]] = {}
        self._path_counts_by_port: Counter[SwitchPort] = Counter()
        self._hold_down_timers: Timers[HostPair] = Timers()
        # The pairs that may have a better path, and those of them that are being rerouted.
        self._reroute_candidates: dict[HostPair, None] = {}
        self._reroutes: dict[HostPair, _Reroute] = {}
        self._next_reoptimize_time = math.inf
        hosts.change_callbacks.append(self._on_host_changed)

    def find_path(self, ingress: SwitchPort, egress: SwitchPort) -> tuple[list[DirectedLink] | None, SwitchPort]:
        """Return the hops from ``ingress`` to the host port ``egress`` (None if unknown), and the output port.

        A bridge within a link gets the frame from the near end, or it would learn the sender on the wrong side.
        """
        hops = None if self._graph.stale else self._graph.find_shortest_path(ingress.switch, egress.switch)
        return (hops[:-1], hops[-1].src_port) if hops and hops[-1].dst_port == egress else (hops, egress)

    def count_flows(self, host_pair: HostPair) -> int:
        return len(self._paths[host_pair].flows) if host_pair in self._paths else 0

    def install_path(
        self, host_pair: HostPair, ingress: SwitchPort, hops: Sequence[DirectedLink] | None = None
    ) -> bool:
        """Install the flows of ``host_pair`` from ``ingress``, and return whether it has a path.

        ``hops`` leads to the destination's switch, and defaults to the shortest path.
        """
        if host_pair in self._paths:
            return True
        is_full = self._path_counts_by_port[ingress] >= MAX_PATHS_PER_HOST * self.context.config.max_hosts_per_port
        if is_full or host_pair.source not in self._hosts.ports or host_pair in self._hold_down_timers:
            return False
        egress = self._hosts.ports[host_pair.destination]
        if hops is None:
            hops, egress = self.find_path(ingress, egress)
        if hops is None or not self._can_program(ingress, hops):
            return False
        host_pair = HostPair(*map(self._intern_host, host_pair))
        rule_refs = []
        for switch, flow in self._build_flows(host_pair, ingress, hops, egress):
            table = self._switches.tables[switch]
            # An identical inherited flow is reused, which saves the memory of a second copy.
            inherited = table.desired.get(flow.key)
            flow = inherited if isinstance(inherited, Flow) and inherited == flow else flow
            table.acquire_rule(flow, "unicast")
            rule_refs.append(RuleRef(switch, flow.key))
        self._paths[host_pair] = _UnicastPath(ingress, tuple(hops), tuple(rule_refs))
        self._path_counts_by_port[ingress] += 1
        self._hosts.active_flow_counts[host_pair.source] += 1
        for host in set(host_pair):
            self._pairs_by_host.setdefault(host, []).append(host_pair)
        return True

    def on_graph_changed(self, degraded_hops: Set[DirectedLink], now: float) -> None:
        self._next_reoptimize_time = min(self._next_reoptimize_time, now + REOPTIMIZE_DELAY_SECONDS)
        if degraded_hops:
            affected = (host_pair for host_pair, path in self._paths.items() if not degraded_hops.isdisjoint(path.hops))
            self.context.tasks.schedule_for_each(affected, self._repair_path)

    def on_flow_expired(self, switch: Switch, key: FlowKey, now: float) -> None:
        host_pair = get_host_pair(switch.table.profile, key)
        if host_pair and host_pair in self._paths and (switch.dpid, key) in self._paths[host_pair].flows:
            self._remove_path(host_pair)

    def on_tick(self, now: float) -> None:
        if now >= self._next_reoptimize_time:
            self._next_reoptimize_time = math.inf
            self._reroute_candidates.update(dict.fromkeys(self._paths))
        for host_pair in list(islice(self._reroute_candidates, 0 if self._graph.stale else _MAX_REROUTES_PER_TICK)):
            self._advance_reroute(host_pair, self._paths[host_pair], now)
        self._hold_down_timers.discard_expired(now)

    def _intern_host(self, host: Host) -> Host:
        """Return the object that other paths use for ``host``, so that all their flows share one MAC string."""
        others = self._pairs_by_host.get(host)
        return next(candidate for candidate in others[0] if candidate == host) if others else host

    def _can_program(self, ingress: SwitchPort, hops: Iterable[DirectedLink]) -> bool:
        offline = self._switches.offline
        return not offline or offline.isdisjoint((ingress.switch, *(hop.dst_port.switch for hop in hops)))

    def _build_flows(
        self, host_pair: HostPair, ingress: SwitchPort, hops: Sequence[DirectedLink], egress: SwitchPort
    ) -> list[tuple[int, Flow]]:
        """Return (dpid, flow) for each switch of the path, starting at ``ingress``."""
        flows: list[tuple[int, Flow]] = []
        for in_port, out_port in zip(
            [ingress, *(hop.dst_port for hop in hops)], [*(hop.src_port for hop in hops), egress]
        ):
            profile = self._switches.tables[in_port.switch].profile
            key = build_flow_key(profile, host_pair, in_port.port)
            actions = build_egress_actions(profile, out_port.port, host_pair.source.vlan)
            flows.append((in_port.switch, Flow(key, actions, FlowType.UNICAST, 0 if flows else IDLE_TIMEOUT_SECONDS)))
        return flows

    def _on_host_changed(self, host: Host, now: float) -> None:
        for host_pair in list(self._pairs_by_host.get(host, ())):
            self._tear_down_path(host_pair, now)

    def _repair_path(self, host_pair: HostPair, now: float) -> None:
        """Queue ``host_pair`` for a reroute if its path still works, and otherwise tear the path down."""
        if path := self._paths.get(host_pair):
            if self._get_path_weight(path.hops) < math.inf:
                self._reroute_candidates[host_pair] = None
            else:
                self._tear_down_path(host_pair, now)

    def _get_path_weight(self, hops: Iterable[DirectedLink]) -> float:
        ratings = self._graph.ratings
        return sum(ratings[hop].weight if hop in ratings else math.inf for hop in hops)

    def _advance_reroute(self, host_pair: HostPair, path: _UnicastPath, now: float) -> None:
        """Advance the reroute of ``path`` by one stage: new flows first, then modified ones in reverse order."""
        if reroute := self._reroutes.get(host_pair):
            if reroute.update.failed:
                self._tear_down_path(host_pair, now)
            elif reroute.update.advance_stage():
                self._finish_reroute(host_pair, path, now)
            return
        hops, egress = self.find_path(path.origin, self._hosts.ports[host_pair.destination])
        if hops is not None and self._get_path_weight(path.hops) <= self._get_path_weight(hops) + _WEIGHT_EPSILON:
            del self._reroute_candidates[host_pair]
            return
        if hops is None or not self._can_program(path.origin, hops):
            self._tear_down_path(host_pair, now)
            return
        flows = self._build_flows(host_pair, path.origin, hops, egress)
        installed = path.flows
        added = [RuleWrite(switch, flow, False, False) for switch, flow in flows if (switch, flow.key) not in installed]
        edits = [[RuleWrite(switch, flow, True, True)] for switch, flow in flows if (switch, flow.key) in installed]
        old = [flow for flow in installed if flow not in [(switch, new.key) for switch, new in flows]]
        change = TreeChange(None, {}, is_full_update=False, stages=[added, *reversed(edits)], rules_to_drain=old)
        reroute = self._reroutes[host_pair] = _Reroute(
            StagedUpdate(change, self._switches.tables, lambda: None, now, "unicast"), hops
        )
        path.flows = [*installed, *(RuleRef(step.switch, step.rule.key) for step in added)]
        path.hops = [*path.hops, *hops]
        reroute.update.advance_stage()

    def _finish_reroute(self, host_pair: HostPair, path: _UnicastPath, now: float) -> None:
        """Complete a reroute. ``host_pair`` remains a candidate, since the topology may have changed again."""
        reroute = self._reroutes.pop(host_pair)
        old = reroute.update.release_old_rules()
        self._retired_rules.retire_rules(old, "unicast", now)
        path.flows = [flow for flow in path.flows if flow not in old]
        path.hops = reroute.hops

    def _tear_down_path(self, host_pair: HostPair, now: float) -> None:
        self._remove_path(host_pair)
        self._hold_down_timers.set_deadline(host_pair, now + HOLD_DOWN_SECONDS)

    def _remove_path(self, host_pair: HostPair) -> None:
        path = self._paths.pop(host_pair)
        self._reroute_candidates.pop(host_pair, None)
        self._reroutes.pop(host_pair, None)
        self._path_counts_by_port[path.origin] -= 1
        self._hosts.active_flow_counts[host_pair.source] -= 1
        if not self._hosts.active_flow_counts[host_pair.source]:
            del self._hosts.active_flow_counts[host_pair.source]
        for host in set(host_pair):
            self._pairs_by_host[host].remove(host_pair)
            if not self._pairs_by_host[host]:
                del self._pairs_by_host[host]
        for switch, key in path.flows:
            self._switches.tables[switch].release_rule(key, "unicast")
