"""Diffs two configurations into reload actions and options that require a restart."""

from collections.abc import Collection, Container, Iterable, Iterator, Mapping, Set
from dataclasses import Field, fields, replace
from typing import Any, NamedTuple

from obsta_app.addressing.addresses import StaticEntry, SwitchPort, format_dpid
from obsta_app.config.options import Config, PortConfig, ReloadAction, SwitchConfig
from obsta_app.networks.site import Site, SwitchPair


class IntendedConfig(NamedTuple):
    """The operator's intended configuration. ``config`` and ``site`` come from files, and the rest from REST."""

    config: Config
    site: Site
    weights: Mapping[SwitchPair, float] = frozendict()
    capacities: Mapping[SwitchPair, float] = frozendict()
    members: Collection[StaticEntry] = ()
    senders: Collection[StaticEntry] = ()
    drains: Set[tuple[int, ...]] = frozenset()
    # The switches and switch pairs that are no longer expected, although a file declares them.
    forgotten: Set[tuple[int, ...]] = frozenset()

    @property
    def static_members(self) -> list[StaticEntry]:
        """The static members from REST and from the configuration file."""
        return self._normalize_vlans((*self.members, *self.config.static_members))

    @property
    def static_senders(self) -> list[StaticEntry]:
        """The static senders from REST and from the configuration file."""
        return self._normalize_vlans((*self.senders, *self.config.static_senders))

    def _normalize_vlans(self, entries: Collection[StaticEntry]) -> list[StaticEntry]:
        return [entry._replace(vlan=self.config.normalize_vlan(entry.vlan)) for entry in entries]


class ConfigChange:
    """The diff between two ``IntendedConfig`` values. A ``before`` of None means startup, which requires all actions.

    ``endpoints`` are all existing ports, since one port's section can close a VLAN to all of them.
    """

    def __init__(
        self, before: IntendedConfig | None, after: IntendedConfig, endpoints: Iterable[SwitchPort] = ()
    ) -> None:
        self.before = before or after
        self.after = after
        self._actions = ReloadAction.ALL if before is None else _get_non_option_actions(before, after)
        self._actions_by_port: dict[SwitchPort, ReloadAction] = {}
        if self.before.config is not after.config:
            self._compare_options(self.before.config, after.config, endpoints)

    def requires_action(self, actions: ReloadAction) -> bool:
        """Return whether the change requires any of ``actions``."""
        return bool(self._actions & actions)

    def get_changed_ports(self, actions: ReloadAction | None = None) -> list[SwitchPort]:
        """Return the ports whose options have changed, optionally only those that require any of ``actions``."""
        return [
            endpoint
            for endpoint, port_actions in self._actions_by_port.items()
            if actions is None or port_actions & actions
        ]

    @property
    def router_ports(self) -> set[SwitchPort]:
        """The ports added to or removed from the ``router_ports`` option, in any VLAN."""
        differing = set(self.before.config.router_ports) ^ set(self.after.config.router_ports)
        return {port.endpoint for port in differing}

    def _compare_options(self, before: Config, after: Config, endpoints: Iterable[SwitchPort]) -> None:
        self._actions |= _get_option_actions(before, after)
        for dpid in {*before.switches, *after.switches}:
            self._actions |= _get_option_actions(before.get_switch_config(dpid), after.get_switch_config(dpid))
        candidates = {*_find_replaced_ports(before.ports, after.ports), *before.granted_vlans, *after.granted_vlans}
        if before.default_port != after.default_port:
            candidates.update(endpoints)
        for endpoint in sorted(candidates):
            if before.get_port_config(endpoint) != after.get_port_config(endpoint):
                self._actions_by_port[endpoint] = _get_option_actions(
                    before.get_port_config(endpoint), after.get_port_config(endpoint)
                )
                self._actions |= self._actions_by_port[endpoint]


def defer_restart_options(running: Config, new: Config, connected: Container[int]) -> tuple[Config, list[str]]:
    """Return ``new`` with the ``running`` values of the changed options that require a restart, and their names.

    A switch's options determine the form of its rules, so they are deferred only if it is in ``connected``. Raises
    ValueError if the resulting options are inconsistent.
    """
    deferred = _get_restart_values(running, new)
    names = list(deferred)
    sections = dict(new.switches)
    for dpid in sorted({*running.switches, *new.switches}):
        if dpid in connected and (
            switch_deferred := _get_restart_values(running.get_switch_config(dpid), new.get_switch_config(dpid))
        ):
            sections[dpid] = replace(new.get_switch_config(dpid), **switch_deferred)
            names += (f"{name} of switch {format_dpid(dpid)}" for name in switch_deferred)
    try:
        return replace(new, switches=sections, **deferred), names
    except ValueError as error:
        raise ValueError(f"{', '.join(names)} requires a restart, and until then {error}") from None


def _find_replaced_ports(
    before: Mapping[SwitchPort, PortConfig], after: Mapping[SwitchPort, PortConfig]
) -> list[SwitchPort]:
    """Return the ports whose options differ by identity, which is fast to test for thousands of ports."""
    removed = [endpoint for endpoint in before if endpoint not in after]
    return removed + [endpoint for endpoint, settings in after.items() if before.get(endpoint) is not settings]


def _get_restart_values(running: Config | SwitchConfig, new: Config | SwitchConfig) -> dict[str, Any]:
    restart_options = (
        option
        for option in _iter_changed_options(running, new)
        if option.metadata["reload_action"] is ReloadAction.RESTART
    )
    return {option.name: getattr(running, option.name) for option in restart_options}


def _iter_changed_options(before: Any, after: Any) -> Iterator[Field[Any]]:
    for option in fields(before):
        if "reload_action" in option.metadata and getattr(before, option.name) != getattr(after, option.name):
            yield option


def _get_option_actions(before: Any, after: Any) -> ReloadAction:
    actions = ReloadAction.NONE
    for option in _iter_changed_options(before, after):
        actions |= option.metadata["reload_action"]
    return actions


def _get_non_option_actions(before: IntendedConfig, after: IntendedConfig) -> ReloadAction:
    """Return the reload actions for changes in the topology file, the channel list and the REST settings."""
    actions = ReloadAction.NONE
    if _get_graph_inputs(before) != _get_graph_inputs(after):
        actions |= ReloadAction.GRAPH
    if before.drains != after.drains:
        actions |= ReloadAction.GRAPH | ReloadAction.FLOOD_TREE
    if not before.site.channels.has_same_entries(after.site.channels):
        actions |= ReloadAction.STREAMS
    if (before.members, before.senders) != (after.members, after.senders):
        actions |= ReloadAction.STATIC_ENTRIES
    return actions


def _get_graph_inputs(intended: IntendedConfig) -> tuple[object, ...]:
    site = intended.site
    file_inputs = site.weights, site.capacities, site.branch_weights, list(site.nodes.items()), list(site.links)
    return *file_inputs, intended.weights, intended.capacities
