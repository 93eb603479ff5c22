"""Predicts the effect of each single link or switch failure on the receivers and on the other links' load."""

from collections import Counter
from collections.abc import Mapping, Set
from dataclasses import dataclass, field
from typing import NamedTuple

from obsta_app.addressing.addresses import DirectedLink, StreamKey, SwitchPort
from obsta_app.controller.core import Controller
from obsta_app.forwarding.backup_node_trace import BackupNodeTrace
from obsta_app.planning.forecast import Outcome, Snapshot, TreeCopy, YieldingIterator
from obsta_app.planning.loads import LinkDirection
from obsta_app.streams.stream import Stream

CAUSES = ("on_the_switch", "sender_on_the_switch", "no_other_path", "no_room", "no_bypass", "backup_encoder")
# The maximum number of receivers listed per failure and category.
MAX_LISTED_RECEIVERS = 50


class ReceiverImpact(NamedTuple):
    """A receiver that a failure affects. ``cause`` is one of ``CAUSES``."""

    receiver: SwitchPort
    stream_key: StreamKey
    cause: str


@dataclass
class ReceiverTally:
    """Counts receivers, and lists the first ones. A port counts once for each stream that it receives."""

    listed: list[ReceiverImpact] = field(default_factory=list)
    total: int = 0

    def add_ports(self, switch: int, ports: tuple[int, ...], stream_key: StreamKey, cause: str) -> None:
        self.total += len(ports)
        self.listed += (
            ReceiverImpact(SwitchPort(switch, port), stream_key, cause)
            for port in ports[: MAX_LISTED_RECEIVERS - len(self.listed)]
        )


@dataclass
class FailureImpact:
    """The impact of a failure of ``switch``, or else of ``link``, given as its hop from the lower port.

    Receivers are ``disconnected`` for its duration, ``waiting`` until the controller repairs their trees, or
    ``protected`` by failover. ``unprotected`` counts the waiting receivers of a switch failure by protection state.
    """

    switch: int | None
    link: DirectedLink | None
    disconnected: ReceiverTally = field(default_factory=ReceiverTally)
    waiting: ReceiverTally = field(default_factory=ReceiverTally)
    protected: int = 0
    unprotected: Counter[str] = field(default_factory=Counter)
    overloads: list[LinkDirection] = field(default_factory=list)

    @property
    def severity(self) -> tuple[int, ...]:
        return self.disconnected.total, len(self.overloads), self.waiting.total, self.protected


class _StreamSnapshot(NamedTuple):
    """A stream's root, its receiver ports by switch, and the root of its standby encoder."""

    root: int
    ports: Mapping[int, tuple[int, ...]]
    standby: int | None


class FailureForecast:
    """A forecast from a snapshot taken at construction. Call ``evaluate_next_failure`` until ``is_done``."""

    def __init__(self, controller: Controller, yield_periodically: YieldingIterator) -> None:
        self._controller = controller
        self._yield_periodically = yield_periodically
        streams = controller.streams
        self._offline_switches = frozenset(controller.switches.offline)
        self._bypassed = {hop for hop in streams.loads.directions if streams.protection.has_working_bypass(hop)}
        self._snapshot = Snapshot(streams.planner, yield_periodically)
        self._stream_snapshots = {
            stream: stream_snapshot
            for stream in yield_periodically(streams.all.values())
            if (stream_snapshot := self._snapshot_stream(stream))
        }
        self._streams_by_root: dict[int, list[Stream]] = {}
        for stream, stream_snapshot in self._stream_snapshots.items():
            self._streams_by_root.setdefault(stream_snapshot.root, []).append(stream)
        switches = [dpid for dpid in sorted(controller.switches.all) if not controller.fabric.is_isolated(dpid)]
        links = sorted(hop for hop in self._snapshot.trees_by_hop if hop.src_port < hop.dst_port)
        self._remaining = [
            *(FailureImpact(None, hop) for hop in links),
            *(FailureImpact(dpid, None) for dpid in switches),
        ]
        self.total = len(self._remaining)
        self.failures: list[FailureImpact] = []

    def _snapshot_stream(self, stream: Stream) -> _StreamSnapshot | None:
        if not (stream.sender and stream.demand and stream.outgoing_ports.ports):
            return None
        ports = {
            switch: ports
            for switch, ports in stream.outgoing_ports.ports.items()
            if stream.demand.router.has_member(switch)
        }
        standby = None
        if pair := self._controller.backups.find_pair(stream):
            other = self._controller.streams.all.get(pair.primary if stream.key == pair.backup else pair.backup)
            standby = other.sender.switch if other and other.sender and not other.has_stopped else None
        return _StreamSnapshot(stream.sender.switch, ports, standby)

    @property
    def is_done(self) -> bool:
        return not self._remaining

    def evaluate_next_failure(self) -> None:
        failure = self._remaining.pop()
        if failure.link:
            failed_hops = {failure.link, DirectedLink(failure.link.dst_port, failure.link.src_port)}
        else:
            failed_hops = {
                hop
                for hop in self._snapshot.trees_by_hop
                if failure.switch in (hop.src_port.switch, hop.dst_port.switch)
            }
        bypassed = failed_hops & self._bypassed if failure.link else set()
        outcome = self._snapshot.simulate_failure(
            failed_hops, bypassed, self._offline_switches, self._yield_periodically
        )
        failure.overloads = outcome.overloads
        affected_trees = self._snapshot.find_trees(failed_hops)
        local = self._streams_by_root.get(failure.switch, ()) if failure.switch is not None else ()
        trace = self._create_trace(failed_hops)
        for stream in self._yield_periodically(dict.fromkeys((*local, *affected_trees, *outcome.rejected))):
            if stream not in self._stream_snapshots:
                continue
            downstream: dict[int, bool] = {}
            if stream in affected_trees:
                served_by_backup = self._controller.streams.failover.find_served_by_backup(stream, trace)
                downstream = _find_downstream_switches(affected_trees[stream], failed_hops, bypassed, served_by_backup)
            self._classify_receivers(failure, stream, downstream, outcome, failed_hops)
        self.failures.append(failure)

    def _create_trace(self, failed_hops: Set[DirectedLink]) -> BackupNodeTrace:
        fabric = self._controller.fabric
        down_ports = {hop.src_port for hop in failed_hops}
        return BackupNodeTrace(
            self._controller.switches.tables,
            peer=lambda port: None if port in down_ports else fabric.get_peer(port),
            is_dead=lambda port: port in down_ports or fabric.is_port_down(port),
        )

    def _classify_receivers(
        self,
        failure: FailureImpact,
        stream: Stream,
        downstream: Mapping[int, bool],
        outcome: Outcome,
        failed_hops: Set[DirectedLink],
    ) -> None:
        """Add the receivers of ``stream`` to ``failure``. ``downstream`` is from ``_find_downstream_switches``."""
        waiting_count = 0
        root, ports_by_switch, standby = self._stream_snapshots[stream]
        for switch, ports in ports_by_switch.items():
            if switch == failure.switch:
                failure.disconnected.add_ports(switch, ports, stream.key, "on_the_switch")
            elif (
                root == failure.switch
                and standby is not None
                and self._snapshot.is_connected(standby, switch, failed_hops)
            ):
                failure.waiting.add_ports(switch, ports, stream.key, "backup_encoder")
            elif root == failure.switch:
                failure.disconnected.add_ports(switch, ports, stream.key, "sender_on_the_switch")
            elif switch in outcome.unreachable.get(stream, ()):
                failure.disconnected.add_ports(switch, ports, stream.key, "no_other_path")
            elif switch in outcome.rejected.get(stream, ()):
                failure.disconnected.add_ports(switch, ports, stream.key, "no_room")
            elif downstream.get(switch):
                failure.protected += len(ports)
            elif switch in downstream:
                failure.waiting.add_ports(switch, ports, stream.key, "no_bypass")
                waiting_count += len(ports)
        if waiting_count and failure.switch is not None:
            failure.unprotected[self._controller.node_protection.get_state(stream, failure.switch)] += waiting_count


def _find_downstream_switches(
    tree: TreeCopy, failed_hops: Set[DirectedLink], bypassed: Set[DirectedLink], served_by_backup: Set[int]
) -> dict[int, bool]:
    """Return, for each switch downstream of ``failed_hops``, whether a bypass or a backup node still serves it."""
    is_served: dict[int, bool] = {}
    for switch, hop in tree.hops.items():
        if hop in failed_hops:
            is_served[switch] = hop in bypassed or switch in served_by_backup
        elif hop.src_port.switch in is_served:
            is_served[switch] = is_served[hop.src_port.switch]
    return is_served
