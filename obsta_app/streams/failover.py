"""Determines which of a stream's failed links are covered by a bypass or a backup node."""

from collections.abc import Callable, Iterable

from obsta_app.addressing.addresses import DirectedLink, SwitchPort
from obsta_app.discovery.fabric import Fabric
from obsta_app.forwarding.backup_entries import BackupEntryIndex
from obsta_app.forwarding.backup_node_trace import BackupNodeTrace
from obsta_app.forwarding.link_protection import LinkProtection
from obsta_app.forwarding.trees import TreeChange
from obsta_app.planning.loads import LinkLoads
from obsta_app.runtime.component import Context
from obsta_app.streams.stream import Stream


class FailoverAnalyzer:
    """Read-only queries on the data plane's failover state."""

    def __init__(
        self,
        context: Context,
        fabric: Fabric,
        loads: LinkLoads,
        protection: LinkProtection,
        backup_entries: BackupEntryIndex,
    ) -> None:
        self._tables = context.switches.tables
        self._offline = context.switches.offline
        self._fabric = fabric
        self._loads = loads
        self._protection = protection
        self._backup_entries = backup_entries

    def is_hop_usable(self, hop: DirectedLink) -> bool:
        """Return whether datagrams cross ``hop``, over its link or over that link's bypass."""
        return hop in self._loads.directions or self._protection.has_working_bypass(hop)

    def get_hop_predicate(self, stream: Stream) -> Callable[[DirectedLink], bool]:
        """Return a predicate for the hops downstream of which ``stream`` may still be delivered.

        Such members need a hitless reroute, which is slower than reattaching them but always correct. So the predicate
        is always true if the tree was traced from the tables, or if a backup node may be forwarding.
        """
        if stream.installed_tree.verified and not self._backup_entries.has_entries(stream.key):
            return self.is_hop_usable
        return lambda _: True

    def create_trace(self) -> BackupNodeTrace:
        return BackupNodeTrace(self._tables, self._fabric.get_peer, self._fabric.is_port_down)

    def find_served_by_backup(self, stream: Stream, trace: BackupNodeTrace | None = None) -> set[int]:
        """Return the switches that receive ``stream`` from their parent's backup node."""
        if not self._backup_entries.has_entries(stream.key):
            return set()
        return (trace or self.create_trace()).find_served_switches(stream.key, stream.installed_tree)

    def would_disconnect_members(self, stream: Stream, change: TreeChange) -> bool:
        """Return whether ``change`` would disconnect members that are still served, and restore no others."""
        installed_tree = stream.installed_tree
        if not change.is_full_update or all(hop in self._loads.directions for hop in installed_tree.hops.values()):
            return False
        member_switches = {switch for switch in stream.outgoing_ports.ports if installed_tree.get_host_ports(switch)}
        retained = {switch for switch, entry in change.entries.items() if entry and entry.host_ports}
        reached = self._find_reached_switches(stream)
        return bool(member_switches & reached - retained) and member_switches & retained <= reached

    def _find_reached_switches(self, stream: Stream) -> set[int]:
        """Return the switches of the installed tree that may receive ``stream``, counting failover paths."""
        entries = stream.installed_tree.entries
        trace = BackupNodeTrace(self._tables, self._fabric.get_peer, self._may_be_down)
        served_by_backup = self.find_served_by_backup(stream, trace)
        reached: set[int] = set()
        for switch, entry in entries.items():
            hop = entry.hop
            if hop and switch in served_by_backup:
                # The parent's backup node receives the stream from the grandparent.
                hop = entries[hop.src_port.switch].hop
            elif (
                hop
                and hop not in self._loads.directions
                and not (self._may_be_down(hop.src_port) and self.is_hop_usable(hop))
            ):
                continue
            if hop is None or hop.src_port.switch in reached:
                reached.add(switch)
        return reached

    def _may_be_down(self, port: SwitchPort) -> bool:
        """Return whether ``port`` is down, or has lost its link on an offline switch."""
        return self._fabric.is_port_down(port) or (port.switch in self._offline and not self._fabric.get_peer(port))

    def find_unprotected_hops(
        self, stream: Stream, failed_hops: Iterable[DirectedLink], trace: BackupNodeTrace | None = None
    ) -> list[DirectedLink]:
        """Return the ``failed_hops`` that interrupt ``stream`` for some member, where a repair could help."""
        without_bypass = [hop for hop in failed_hops if not self._protection.has_working_bypass(hop)]
        if not (without_bypass and self._backup_entries.has_entries(stream.key)):
            return without_bypass
        served = self.find_served_by_backup(stream, trace)
        return [hop for hop in without_bypass if not self._is_loss_compensated(stream, hop.dst_port.switch, served)]

    def _is_loss_compensated(self, stream: Stream, switch: int, served: set[int]) -> bool:
        """Return whether the failure of the link from the parent of ``switch`` needs no repair."""
        if switch in served or not self._fabric.get_working_links(switch):
            return True
        children = {child for child, hop in stream.installed_tree.hops.items() if hop.src_port.switch == switch}
        return bool(children) and children <= served and not stream.installed_tree.get_host_ports(switch)

    def has_backup_entry(self, stream: Stream, hop: DirectedLink) -> bool:
        """Return whether a backup node holds a backup entry of ``stream`` for either end of ``hop``."""
        for end in hop:
            entry = stream.installed_tree.entries.get(end.switch)
            if entry and entry.hop and any(self._backup_entries.find_entries(stream.key, entry.hop, entry.label)):
                return True
        return False
