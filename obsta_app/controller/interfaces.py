"""Resolves configured interface names to port numbers, and topology nodes to datapath ids by bridge name."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, cast

from obsta_app.addressing.addresses import SwitchPort
from obsta_app.config.changes import IntendedConfig
from obsta_app.config.options import DEFAULT_PORT_CONFIG, Config, PortConfig
from obsta_app.config.renumbering import PORT_LIST_OPTIONS, renumber_config
from obsta_app.reporting import finding_types
from obsta_app.reporting.conditions import Condition
from obsta_app.runtime.component import Component, Context
from obsta_app.switches import messages as m


class Interfaces(Component):
    """Learns names from the switches' messages. A deleted interface keeps its last port number."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._switches = context.switches
        # The options as configured, and with topology nodes mapped to their actual datapath ids.
        self._unresolved_config = self._config = Config()
        self._option_moves: dict[int, int] = {}
        # The sections of the ports whose numbers are known.
        self._sections: dict[SwitchPort, PortConfig] = {}
        # By switch and interface name: the port number, or None if unresolved.
        self._port_numbers: dict[int, dict[str, int | None]] = {}
        self._unresolved_switches: set[int] = set()
        # Maps the lowercase name of each bridge that has connected to its datapath id.
        self._bridges: dict[str, int] = {}
        # The datapath id and ports of the last switch to connect, which may not be registered yet.
        self._latest_connection: tuple[int, Iterable[m.PortState]] = -1, ()

    def get_conditions(self, now: float) -> Iterator[Condition]:
        for dpid in sorted(self._unresolved_switches & self._switches.all.keys()):
            for name in sorted(name for name, number in self._port_numbers[dpid].items() if number is None):
                yield finding_types.INTERFACE_MISSING.create_condition(switch=dpid, name=name)

    def resolve_names(self, intended: IntendedConfig) -> IntendedConfig:
        """Return ``intended`` with the known names replaced by port numbers and datapath ids."""
        moves = intended.site.find_bridge_moves(self._bridges)
        option_moves = {old: new for old, new in moves.items() if old in intended.site.named_nodes}
        if intended.config is not self._unresolved_config or option_moves != self._option_moves:
            self._unresolved_config, self._option_moves = intended.config, option_moves
            self._set_options(renumber_config(intended.config, option_moves))
        config = self._config
        if self._port_numbers:
            lists: dict[str, Any] = {name: self._resolve_port_list(getattr(config, name)) for name in PORT_LIST_OPTIONS}
            config = replace(config, ports=dict(self._sections), **lists)
        return intended._replace(config=config, site=intended.site.renumber_switches(moves))

    def learn_names(self, dpid: int, event: m.Event) -> bool:
        """Record the names in ``event``, and return whether the resolution of any has changed.

        Call this before dispatching ``event``, so that no port opens without its options.
        """
        if isinstance(event, m.Connected):
            self._latest_connection = dpid, event.ports
            return self._record_bridge(dpid, event.bridge.lower()) | self._record_ports(dpid, event.ports)
        return isinstance(event, m.PortState) and self._record_ports(dpid, [event])

    def _set_options(self, config: Config) -> None:
        before = self._port_numbers
        self._config = config
        self._port_numbers = {}
        for dpid, name in config.interfaces:
            self._port_numbers.setdefault(dpid, {})[str(name)] = before.get(dpid, {}).get(str(name))
        self._sections = {
            endpoint: settings for endpoint, settings in config.ports.items() if not _has_interface_name(endpoint)
        }
        self._unresolved_switches = set()
        for dpid in self._port_numbers:
            self._resolve_sections(dpid, ())
            if switch := self._switches.all.get(dpid):
                self._record_ports(dpid, switch.ports.values())
            elif dpid == self._latest_connection[0]:
                self._record_ports(*self._latest_connection)

    def _resolve_port_list(self, items: Iterable[Any]) -> tuple[Any, ...]:
        """Return ``items`` with interface names replaced by port numbers, omitting the unresolved ones."""
        resolved = []
        for item in items:
            dpid, port = item.endpoint
            if number := self._port_numbers[dpid][port] if _has_interface_name(item.endpoint) else port:
                resolved.append(item._replace(endpoint=SwitchPort(dpid, number)))
        return tuple(resolved)

    def _resolve_sections(self, dpid: int, former_numbers: Iterable[int | None]) -> None:
        """Assign the interface sections of switch ``dpid`` to the ports that now have those names."""
        configured = self._config.ports
        for endpoint in (SwitchPort(dpid, number) for number in former_numbers if number):
            if endpoint in configured:
                self._sections[endpoint] = configured[endpoint]
            else:
                self._sections.pop(endpoint, None)
        self._unresolved_switches.discard(dpid)
        for name, number in self._port_numbers[dpid].items():
            if number is None:
                self._unresolved_switches.add(dpid)
            elif by_name := configured.get(SwitchPort(dpid, cast(int, name))):
                self._sections[SwitchPort(dpid, number)] = _merge_port_configs(
                    configured.get(SwitchPort(dpid, number)), by_name
                )

    def _record_bridge(self, dpid: int, name: str) -> bool:
        """Record the bridge ``name``, and return whether that maps a topology node to ``dpid``.

        Several switches may share a name, such as br0. The first keeps it while it is connected.
        """
        holder = self._switches.all.get(self._bridges.get(name, dpid))
        if not name or (holder and holder.connected and holder.dpid != dpid):
            return False
        self._bridges = {
            other_name: other_dpid for other_name, other_dpid in self._bridges.items() if other_dpid != dpid
        }
        self._bridges[name] = dpid
        return self.context.intended.site.unpinned.get(name, dpid) != dpid

    def _record_ports(self, dpid: int, ports: Iterable[m.PortState]) -> bool:
        """Record the names of ``ports``, and return whether a configured interface has a new port number."""
        if not (before := self._port_numbers.get(dpid)):
            return False
        reported = {port.name.lower(): port.number for port in ports}
        used_numbers = set(reported.values())
        after = {
            name: reported.get(name, None if number in used_numbers else number) for name, number in before.items()
        }
        if after == before:
            return False
        self._port_numbers[dpid] = after
        self._resolve_sections(dpid, before.values())
        return True


def _has_interface_name(endpoint: SwitchPort) -> bool:
    return isinstance(endpoint.port, str)


def _merge_port_configs(by_number: PortConfig | None, by_name: PortConfig) -> PortConfig:
    """Merge the two sections of a port. The non-default options of ``by_name`` override ``by_number``."""
    if by_number is None:
        return by_name
    overrides = {
        option: value for option, value in vars(by_name).items() if value != getattr(DEFAULT_PORT_CONFIG, option)
    }
    return replace(by_number, **overrides)
