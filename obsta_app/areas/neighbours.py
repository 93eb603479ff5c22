"""The neighbouring areas, as advertised in their controllers' probes.

Each area has a numeric identity, which its probes carry, and floods only the broadcast probes of higher areas. Its own
probes therefore return only through lower areas, so only the highest area on a loop detects it. That area blocks a
port, as for any other equipment, which leaves a spanning tree.
"""

import hashlib
from collections import Counter
from collections.abc import Mapping
from enum import StrEnum, auto
from typing import NamedTuple

from obsta_app.addressing.addresses import LOCAL_PORT, SwitchPort
from obsta_app.discovery.fabric import Fabric
from obsta_app.discovery.model import Role
from obsta_app.discovery.observations import NEVER, ControlChannel, Port
from obsta_app.discovery.probing import ForeignProbeHandler
from obsta_app.packets import frames, probes
from obsta_app.packets.probes import IDENTITY_COUNT, BorderStatus, ProbeType
from obsta_app.runtime.component import Component, Context
from obsta_app.switches.manager import Switch


class Border(StrEnum):
    """The state of a port that leads to another area."""

    OPENING = auto()
    UP = auto()
    STANDBY = auto()  # One end has blocked it.
    NO_CONTROLLER = auto()  # The other area's switch is reachable, but its controller sends no probes.
    DOWN = auto()


class Neighbour(NamedTuple):
    """The remote ``endpoint`` and ``status`` that another area advertises at the local ``port``."""

    port: Port
    endpoint: SwitchPort
    status: BorderStatus
    # Its switch has been seen to reflect probes.
    reflects: bool
    # Its LLDP has been received, so no other area lies in between.
    is_adjacent: bool

    @property
    def border(self) -> Border:
        port = self.port
        if not port.state.up:
            return Border.DOWN
        if not port.has_foreign_controller:
            return Border.DOWN if port.last_reflection == NEVER and self.reflects else Border.NO_CONTROLLER
        if port.role is Role.BLOCKED or self.status.blocked:
            return Border.STANDBY
        return Border.UP if port.serves_hosts and self.status.serves else Border.OPENING


class Neighbours(Component, ForeignProbeHandler):
    """Processes the probes of other areas, and supplies the status that this area's probes advertise."""

    def __init__(self, context: Context, fabric: Fabric) -> None:
        super().__init__(context)
        self._fabric = fabric
        self.identity = 0
        self._by_port: dict[SwitchPort, Neighbour] = {}
        # By port: the number of path changes on the local side, modulo 256.
        self._path_change_counts: Counter[SwitchPort] = Counter()
        fabric.probing.foreign_probe_handler = self

    @property
    def all(self) -> dict[SwitchPort, Neighbour]:
        """The retained neighbours, by local port."""
        ports = self._fabric.ports
        return {end: item for end, item in self._by_port.items() if item.port.boundary and ports.get(end) is item.port}

    def serves_hosts(self, endpoint: SwitchPort) -> bool:
        port = self._fabric.get_port(endpoint)
        return port is not None and port.serves_hosts

    def announce_change(self, border: SwitchPort, now: float) -> None:
        """Notify the area beyond ``border`` that the paths to the hosts on this side may have changed."""
        self._path_change_counts[border] = (self._path_change_counts[border] + 1) % 256
        self._fabric.probing.expedite_probe(self._fabric.ports[border], now)

    def on_switch_ready(self, switch: Switch, is_new: bool, now: float) -> None:
        self.identity = _compute_identity(self._fabric.nodes)

    # The ForeignProbeHandler interface

    def get_border_status(self, port: Port) -> BorderStatus:
        return BorderStatus(
            self.identity, port.serves_hosts, port.role is Role.BLOCKED, self._path_change_counts[port.endpoint]
        )

    def receive_probe(self, port: Port, payload: bytes, probe_type: ProbeType, now: float) -> bool:
        claim = probes.read_foreign_probe(payload)
        if claim is None:
            return False
        sender, status = claim
        if status.identity == self.identity:  # The probe is from a previous controller, or forged.
            return False
        # The reply makes that controller probe its port individually.
        if sender.port == probes.MANY_PORTS:
            self._fabric.probing.expedite_probe(port, now)
            return True
        is_indirect = probe_type is ProbeType.BROADCAST and self._is_indirect(port, sender, status)
        if port.settings.is_border_eligible and not port.closed and not is_indirect:
            self._record_neighbour(port, claim, probe_type, now)
        return True

    def should_flood(self, port: Port, probe: frames.Frame) -> bool:
        """Return whether ``probe`` is a higher area's broadcast probe, which that area needs to detect loops."""
        is_from_higher_area = (
            probe.ethertype != frames.LLDP and (probes.get_fabric_identity(probe) or 0) > self.identity
        )
        return is_from_higher_area and port.role is Role.EDGE

    def is_false_boundary(self, port: Port) -> bool:
        """Return whether the boundary at ``port`` was falsely detected before this area's identity was final.

        Until the lowest switch connects, a previous controller's probes and self-flooded ones look like another area's.
        """
        neighbour = self._by_port[port.endpoint]
        if port.link and port.link.up and not port.has_foreign_controller:
            return True
        if neighbour.is_adjacent:
            return False
        if not port.adjacencies:
            return not port.has_foreign_controller and self._is_via_other_port(neighbour)
        return neighbour.status.identity > self.identity or self._is_only_received_elsewhere(neighbour)

    def _is_indirect(self, port: Port, sender: SwitchPort, status: BorderStatus) -> bool:
        """Return whether a broadcast probe from ``sender`` may have originated beyond the neighbour at ``port``."""
        # It is flooded, so it arrives wherever local probes do.
        if status.identity > self.identity and port.adjacencies:
            return True
        known_neighbour = self._by_port[port.endpoint] if port.boundary else None
        return bool(
            known_neighbour
            and known_neighbour.endpoint != sender
            and (known_neighbour.is_adjacent or port.has_foreign_controller)
        )

    def _is_via_other_port(self, neighbour: Neighbour) -> bool:
        """Return whether the port of ``neighbour`` is local, or is also advertised at another port through a bridge."""
        if neighbour.endpoint in self._fabric.ports:
            return True
        others = (other for other in self._by_port.values() if other.port.has_foreign_controller)
        far_end = neighbour.endpoint, neighbour.status.identity
        return any((other.endpoint, other.status.identity) == far_end for other in others)

    def _is_only_received_elsewhere(self, neighbour: Neighbour) -> bool:
        active_neighbours = (other for other in self._by_port.values() if other.port.has_foreign_controller)
        is_received = any(other.status.identity == neighbour.status.identity for other in active_neighbours)
        return is_received and not neighbour.port.has_foreign_controller

    def _record_neighbour(
        self, port: Port, claim: tuple[SwitchPort, BorderStatus], probe_type: ProbeType, now: float
    ) -> None:
        has_changed = port.has_unmanaged_peer
        is_lldp = probe_type is ProbeType.LLDP
        # A broadcast probe does not imply a controller, since a lost local switch also floods it.
        if is_lldp:
            port.record_foreign_lldp(now)
        known_neighbour = self._by_port[port.endpoint] if port.boundary else None
        reflects = port.last_reflection > NEVER or bool(known_neighbour and known_neighbour.reflects)
        is_adjacent = is_lldp or bool(known_neighbour and known_neighbour.is_adjacent)
        self._by_port[port.endpoint] = Neighbour(port, *claim, reflects, is_adjacent)
        has_changed |= port.record_boundary(now)
        if has_changed:
            self._fabric.probing.reclassify_port(port, now)


def _compute_identity(nodes: Mapping[int, ControlChannel]) -> int:
    """Return the area's identity. It is derived from the lowest switch in ``nodes``, and so survives a restart.

    That switch's MAC distinguishes areas whose switches have the same datapath ids.
    """
    dpid = min(nodes, default=0)
    ports = nodes[dpid].ports if nodes else {}
    mac = ports[LOCAL_PORT if LOCAL_PORT in ports else min(ports)].state.mac if ports else ""
    return int.from_bytes(hashlib.sha256(f"{dpid} {mac}".encode()).digest()[:4], "big") % IDENTITY_COUNT
