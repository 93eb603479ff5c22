"""Adopts the rules that a previous controller left in the switches.

Inherited rules are first kept unchanged. Each root flow becomes a stream, whose tree is traced through the tables and
whose host ports become stale members. Whatever is not adopted or confirmed within the grace period is removed.
"""

import logging
import math
from collections.abc import Callable, Collection, Iterable
from itertools import islice

from obsta_app.addressing.addresses import SwitchPort, parse_group, parse_source
from obsta_app.discovery.fabric import Fabric
from obsta_app.discovery.model import Role
from obsta_app.forwarding.render import build_stream_flow_key, parse_root_key
from obsta_app.forwarding.trees import RuleRef
from obsta_app.restart.tree_trace import TreeTrace
from obsta_app.runtime.component import RECONNECT_SECONDS, Component, Context, Task
from obsta_app.sources.senders import SenderManager
from obsta_app.streams.manager import StreamManager
from obsta_app.streams.reconciler import StreamReconciler
from obsta_app.streams.states import StreamState
from obsta_app.streams.stream import Stream
from obsta_app.switches.manager import Switch
from obsta_app.switches.rules import FAILOVER_IDS, Flow, FlowKey, FlowType, Key, Rule, get_output_port

log = logging.getLogger(__name__)

# The grace period is the query response interval plus this, from the last switch that connected with rules.
GRACE_MARGIN_SECONDS = 5.0
TRACES_PER_CALL = 300
RELEASES_PER_BATCH = 2000
# Flooding and node protection adopt their own flows, and a port's VLAN may have changed.
_EXCLUDED_FLOW_TYPES = (
    FlowType.BLOCK,
    FlowType.FLOOD,
    FlowType.FLOOD_TRANSITION,
    FlowType.CAPABILITY_TEST,
    FlowType.ACCESS,
    FlowType.BACKUP_NODE,
)


class GracefulRestart(Component):
    """Holds the inherited rules and the stale members until the grace period ends."""

    def __init__(
        self,
        context: Context,
        fabric: Fabric,
        streams: StreamManager,
        reconciler: StreamReconciler,
        senders: SenderManager,
    ) -> None:
        super().__init__(context)
        self._switches = context.switches
        self._fabric = fabric
        self._streams = streams
        self._reconciler = reconciler
        self._senders = senders
        self._grace_period = context.config.query_response_interval + GRACE_MARGIN_SECONDS
        # By switch: the keys of the rules that are referenced only because they were inherited.
        self._inherited: dict[int, dict[Key, None]] = {}
        self._adopting: dict[Stream, None] = {}
        self._streams_with_stale_members: list[Stream] = []
        # Callbacks invoked with each traced stream, the ports that it serves, and the time.
        self.trace_callbacks: list[Callable[[Stream, frozenset[SwitchPort], float], None]] = []
        self._deadline = math.inf
        # All switches of the network if known, as on a standby that becomes the leader.
        self._expected_switches: frozenset[int] = frozenset()

    def set_expected_switches(self, switches: Iterable[int]) -> None:
        self._expected_switches = frozenset(switches)

    @property
    def is_in_progress(self) -> bool:
        """Whether inherited rules are still held."""
        return self._deadline < math.inf

    @property
    def awaits_switches(self) -> bool:
        """Whether a switch with a previous controller's rules may still connect."""
        return self.is_in_progress and not self.knows_all_switches

    @property
    def knows_all_switches(self) -> bool:
        return bool(self._expected_switches) and self._expected_switches <= self._fabric.nodes.keys()

    def restore_state(self, switch: Switch, rules: Collection[Rule], now: float) -> None:
        for rule in sorted(rules, key=_get_dependency_rank):
            if rule.key in switch.table.desired or (isinstance(rule, Flow) and not self._adopt_flow(switch, rule, now)):
                continue
            switch.table.acquire_rule(rule, "repair")
            self._inherited.setdefault(switch.dpid, {})[rule.key] = None
            self._streams.stale_flows.add_rules([RuleRef(switch.dpid, rule.key)], owner=None)
            self._deadline = now + self._grace_period
        if rules:
            self.context.findings.defer_events_until(now + RECONNECT_SECONDS)

    def on_tick(self, now: float) -> None:
        for stream in list(islice(self._adopting, TRACES_PER_CALL)):
            del self._adopting[stream]
            if stream.state is StreamState.ADOPTING:
                self._reconciler.run_isolated_job(self._adopt_tree, stream, now)
        if self._is_in_grace_period(now) or self._adopting:
            return
        for stream in self._streams_with_stale_members:
            self._remove_stale_members(stream, stream.outgoing_ports.stale_members, now)
        # Queued after the tasks that adopt other rules, and batched because a large network has many rules.
        self.context.tasks.add_task(self._release_inherited_rules(list(self._inherited)))
        if self._streams_with_stale_members:
            log.info("took over %d trees from the switches' tables", len(self._streams_with_stale_members))
        self._streams_with_stale_members = []
        self._deadline = math.inf

    def _is_in_grace_period(self, now: float) -> bool:
        """Return whether ``now`` is before the deadline plus the controller's lag, since replies may be unread."""
        return now < self._deadline + self.context.lag

    def on_port_closed(self, endpoint: SwitchPort, now: float) -> None:
        for stream in self._streams_with_stale_members:
            if endpoint in stream.outgoing_ports.stale_members:
                self._remove_stale_members(stream, (endpoint,), now)

    def on_flow_expired(self, switch: Switch, key: FlowKey, now: float) -> None:
        """Release the expired flow ``key`` if it is inherited, so that it is not reinstalled."""
        self._release_rule(switch.dpid, key)

    def _release_rule(self, dpid: int, key: Key) -> None:
        if key in self._inherited.get(dpid, ()):
            del self._inherited[dpid][key]
            self._switches.tables[dpid].release_rule(key, "repair")

    def _release_inherited_rules(self, switches: list[int]) -> Task:
        yield
        for dpid in switches:
            for count, key in enumerate(self._inherited.pop(dpid, ()), 1):
                self._switches.tables[dpid].release_rule(key, "repair")
                if count % RELEASES_PER_BATCH == 0:
                    yield
            yield

    def set_stale_members(self, stream: Stream, members: frozenset[SwitchPort], now: float) -> None:
        """Treat ``members`` as members of ``stream`` until the grace period ends."""
        members = frozenset(
            port for port in members if self.context.config.get_port_config(port).may_receive_vlan(stream.key.vlan)
        )
        stream.outgoing_ports.stale_members = members
        self._deadline = now + self._grace_period
        self._streams_with_stale_members.append(stream)
        self._streams.recheck_ports(stream, members, now)

    def _remove_stale_members(self, stream: Stream, endpoints: Iterable[SwitchPort], now: float) -> None:
        stream.outgoing_ports.stale_members = stream.outgoing_ports.stale_members.difference(endpoints)
        if stream.sender:
            self._streams.recheck_ports(stream, endpoints, now)

    def _adopt_flow(self, switch: Switch, flow: Flow, now: float) -> bool:
        if flow.flow_type == FlowType.UNICAST:
            vlan = switch.table.profile.get_match_vlan(flow.key.match)
            ports = flow.key.match.in_port, *map(get_output_port, flow.actions)
            return all(
                self.context.config.get_port_config(SwitchPort(switch.dpid, port)).admits_vlan(vlan)
                for port in ports
                if port
            )
        if flow.flow_type != FlowType.ROOT:
            return flow.flow_type not in _EXCLUDED_FLOW_TYPES
        sender, stream_key = parse_root_key(switch.table.profile, switch.dpid, flow.key)
        try:
            parse_source(str(stream_key.source)), parse_group(str(stream_key.group))
        except ValueError:
            return False
        port = switch.ports.get(sender.port)
        is_own_key = flow.key == build_stream_flow_key(switch.table.profile, stream_key, sender.port, None)
        if (
            not (is_own_key and port and port.up)
            or stream_key in self._streams.all
            or self._senders.get_rejection_reason(sender, stream_key)
        ):
            return False
        stream = self._senders.admit_sender(sender, stream_key, now)
        self._streams.await_adoption(stream)
        self._adopting[stream] = None
        return True

    def _adopt_tree(self, stream: Stream, now: float) -> None:
        assert stream.sender is not None
        trace = TreeTrace(stream.key, stream.sender, self._switches.tables, self._fabric, self.knows_all_switches)
        self._streams.stale_flows.add_rules(trace.rules, stream.key)
        if not trace.is_complete and self._is_in_grace_period(now):
            self._adopting[stream] = None
            return
        self._streams.stale_flows.remove_rules(trace.rules)
        for rule_ref, rule in trace.rules.items():
            table = self._switches.tables[rule_ref.switch]
            table.acquire_rule(rule, "repair")
            # A transit flow also stays inherited, since an untraced stream may share it.
            if not (isinstance(rule, Flow) and rule.flow_type == FlowType.TUNNEL):
                self._release_rule(*rule_ref)
        members = (
            port
            for port in trace.members
            if self.context.config.get_port_config(port).may_receive_vlan(stream.key.vlan)
        )
        stale_members = frozenset(port for port in members if self._fabric.get_role(port) is not Role.DOWN)
        for callback in self.trace_callbacks:
            callback(stream, stale_members, now)
        self._streams.adopt_tree(stream, trace.installed_tree, stale_members, now)
        self._streams_with_stale_members.append(stream)


def _get_dependency_rank(rule: Rule) -> int:
    return 2 if isinstance(rule, Flow) else 0 if rule.key.id in FAILOVER_IDS else 1
