"""Determines whether a switch or a link can be disconnected, and which receivers would be affected.

A drained link weighs more than any alternate path, so routing avoids it unaided, and this module is read-only. A link
is safe to disconnect once no flow matches frames from it, since replaced rules outlast the frames in flight.
"""

from collections.abc import Iterator, Set
from dataclasses import dataclass, field
from typing import NamedTuple

from networkx.utils import UnionFind

from obsta_app.addressing.addresses import StreamKey, SwitchPort
from obsta_app.areas.neighbours import Border
from obsta_app.controller.core import Controller
from obsta_app.discovery.graph import is_pair_drained
from obsta_app.networks.site import DrainTarget
from obsta_app.networks.tables import YieldingIterator
from obsta_app.planning.forecast import Snapshot
from obsta_app.planning.loads import LinkDirection
from obsta_app.streams.stream import Stream
from obsta_app.switches.rules import Flow, FlowType

STATES = ("in_service", "moving", "stuck", "safe")
CAUSES = ("on_the_switch", "sender_on_the_switch", "no_other_path", "no_room", "switch_unable")
_FORWARDING_FLOW_TYPES = (FlowType.TREE, FlowType.TUNNEL, FlowType.BYPASS, FlowType.BACKUP_NODE, FlowType.UNICAST)


class AffectedReceiver(NamedTuple):
    """A receiver whose stream cannot be moved off the drained element. ``cause`` is one of ``CAUSES``."""

    receiver: SwitchPort
    stream_key: StreamKey
    cause: str


@dataclass
class DrainReport:
    """``hosts`` and ``borders`` are the ports that would be isolated. ``twins`` would lose path diversity."""

    state: str = STATES[0]
    affected_receivers: list[AffectedReceiver] = field(default_factory=list)
    hosts: list[SwitchPort] = field(default_factory=list)
    borders: list[SwitchPort] = field(default_factory=list)
    twins: list[tuple[StreamKey, StreamKey]] = field(default_factory=list)
    overloads: list[LinkDirection] = field(default_factory=list)


class DrainInspector:
    """Inspects ``drained``, a switch or a switch pair, even before its drain. Other drains count as disconnected."""

    def __init__(self, controller: Controller, drained: DrainTarget, yield_periodically: YieldingIterator) -> None:
        self._controller = controller
        self._drained = drained
        self._yield_periodically = yield_periodically
        self._switch = drained[0] if len(drained) == 1 else None
        working = [link for link in controller.fabric.links.values() if link.up]
        self._hops = {hop for link in working if is_pair_drained({drained}, link.pair) for hop in link.hops}
        self._components = UnionFind(controller.fabric.nodes)
        for link in working:
            if not is_pair_drained({drained, *controller.graph.drains}, link.pair):
                self._components.union(*link.pair)

    def build_report(self) -> DrainReport:
        controller = self._controller
        is_drained = self._drained in self._controller.graph.drains
        # Evaluate this before the first yield, during which a stream listed as affected could move.
        is_moving = is_drained and (
            controller.graph.stale or any(s.demand and s.demand.affected_nodes for s in self._find_crossing_streams())
        )
        isolated = self._find_isolated_switches()
        hosts = {
            host.mac: port
            for host, port in self._yield_periodically(controller.hosts.ports.items())
            if port.switch in isolated
        }
        affected = [
            receiver
            for stream in self._yield_periodically(self._find_affected_streams())
            for receiver in self._find_affected_receivers(stream, is_drained)
        ]
        report = DrainReport(
            affected_receivers=affected,
            twins=controller.twins.find_twins_losing_diversity(self._drained, self._yield_periodically),
        )
        for port in sorted(port for port in controller.memberships.ports if port.switch in isolated):
            if port not in controller.borders.states:
                report.hosts.append(port)
            elif controller.borders.states[port] not in (Border.STANDBY, Border.DOWN):
                report.borders.append(port)
        if not is_drained:
            report.overloads = self._estimate_overloads()
        elif is_moving:
            report.state = "moving"
        elif affected or report.borders or any(port.switch != self._switch for port in report.hosts):
            report.state = "stuck"
        else:
            report.state = "moving" if controller.flooding.is_changing or self._is_in_use(hosts.keys()) else "safe"
        return report

    def _estimate_overloads(self) -> list[LinkDirection]:
        """Return the link directions that would be overloaded. Admission is ignored: a drain rejects no member."""
        snapshot = Snapshot(self._controller.streams.planner, self._yield_periodically)
        return snapshot.predict_overloads(self._hops & snapshot.trees_by_hop.keys(), self._yield_periodically)

    def _find_crossing_streams(self) -> dict[Stream, None]:
        loads = self._controller.loads.directions
        return {demand.owner: None for hop in self._hops & loads.keys() for demand in loads[hop].demands}

    def _find_affected_streams(self) -> dict[Stream, None]:
        streams = self._controller.streams.all.values() if self._switch is not None else ()
        local = [
            stream
            for stream in self._yield_periodically(streams)
            if stream.sender and stream.sender.switch == self._switch
        ]
        return {**self._find_crossing_streams(), **dict.fromkeys(local)}

    def _find_isolated_switches(self) -> set[int]:
        """Return the switches of all components that only these links connect, except the largest component."""
        adjacent = {self._components[hop.dst_port.switch] for hop in self._hops if hop.dst_port.switch != self._switch}
        components = sorted(
            (component for component in self._components.to_sets() if component & adjacent),
            key=lambda component: (len(component), -min(component)),
        )
        return set().union(*components[:-1], self._drained if self._switch is not None else ())

    def _find_affected_receivers(self, stream: Stream, is_drained: bool) -> Iterator[AffectedReceiver]:
        if not (stream.sender and stream.demand):
            return
        root = stream.sender.switch
        demand = stream.demand
        downstream: set[int] = set()
        for switch, hop in demand.hops.items():
            if hop in self._hops or hop.src_port.switch in downstream:
                downstream.add(switch)
        for receiver in stream.outgoing_ports:
            if self._switch in (root, receiver.switch):
                cause = "on_the_switch" if receiver.switch == self._switch else "sender_on_the_switch"
            elif receiver.switch not in downstream:
                continue
            elif self._components[receiver.switch] != self._components[root]:
                cause = "no_other_path"
            elif is_drained and not demand.affected_nodes:
                cause = (
                    "switch_unable"
                    if demand.is_pinned or self._controller.streams.routing.get_unmodifiable_switches(stream)
                    else "no_room"
                )
            else:
                continue
            yield AffectedReceiver(receiver, stream.key, cause)

    def _is_in_use(self, isolated_macs: Set[str]) -> bool:
        """Return whether any flow matches frames from these links, ignoring unicast flows of ``isolated_macs``."""
        ingress_ports: dict[int, set[int | None]] = {}
        for _, (switch, port) in self._hops:
            ingress_ports.setdefault(switch, set()).add(port)
        return any(
            isinstance(rule, Flow)
            and rule.flow_type in _FORWARDING_FLOW_TYPES
            and (match := rule.key.match).in_port in ports
            and not (
                rule.flow_type == FlowType.UNICAST
                and (match.eth_src in isolated_macs or match.eth_dst in isolated_macs)
            )
            for switch, ports in ingress_ports.items()
            for rule in self._yield_periodically(self._controller.switches.tables[switch].desired.values())
        )
