"""Run-time settings, which override the configuration file. Each is persisted before it takes effect."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

from obsta_app.addressing.addresses import StaticEntry, check_address_families
from obsta_app.api import state
from obsta_app.api.errors import ApiError
from obsta_app.api.files import ConfigFiles
from obsta_app.api.stores import Store
from obsta_app.config.changes import IntendedConfig
from obsta_app.config.options import Config
from obsta_app.config.policy import list_declared_switches
from obsta_app.config.reader import Setup
from obsta_app.config.renumbering import apply_successors
from obsta_app.controller.core import Controller
from obsta_app.discovery.model import Role
from obsta_app.inputs.textfile import InputError, escape_unprintable
from obsta_app.networks.site import DrainTarget, SwitchPair, make_switch_pair
from obsta_app.networks.tables import YieldingIterator
from obsta_app.reporting import finding_types
from obsta_app.reporting.conditions import Condition
from obsta_app.runtime.component import Component

log = logging.getLogger(__name__)

MAX_STATICS = 10_000


class Settings(Component):
    """Applies and persists changes. ``notify_change`` is called after each, to schedule a poll of the controller."""

    def __init__(
        self,
        controller: Controller,
        store: Store,
        clock: Callable[[], float],
        notify_change: Callable[[], None],
        files: ConfigFiles | None = None,
    ) -> None:
        super().__init__(controller.context)
        self._controller = controller
        self._backend = store
        self.clock = clock
        self.notify_change = notify_change
        self.files = files or ConfigFiles(Setup(controller.intended.config, controller.intended.site))
        self.load_state()
        controller.add_components(self)

    def get_conditions(self, now: float) -> Iterator[Condition]:
        if self.files.error:
            yield finding_types.RELOAD_FAILED.create_condition(error=self.files.error)
        for name in self.files.deferred_options:
            yield finding_types.RESTART_NEEDED.create_condition(name=name)

    def reload_config(self, yield_periodically: YieldingIterator) -> list[str]:
        """Reload the files, and return the names of the changed options. An ApiError leaves all unchanged."""
        had_failed = self.files.error is not None
        try:
            changed = self.files.reload_files(yield_periodically, self._controller.switches.tables, self._check_options)
        except ValueError as error:
            if had_failed:  # The finding is still active, so it logs no new line.
                log.error("the reload has failed again: %s", escape_unprintable(error))
            raise ApiError(409, f"the configuration is not reloaded, and nothing has changed: {error}") from None
        finally:
            self.publish_conditions(self.clock())
        self._apply_state(self.state)
        self.notify_change()
        text = "the configuration is reloaded"
        parameters = {"changed": changed or "nothing"}
        self.context.events.record_event(self.clock(), "change", text, "changed: {changed}", parameters, logging.INFO)
        for warning in self.files.setup.warnings:
            log.warning("%s", warning)
        return changed

    def _check_options(self, config: Config) -> None:
        try:
            replace(config, **self.state.options)
        except ValueError as error:
            raise InputError(self._backend.name, None, f"it sets {dict(self.state.options)}, but {error}") from None

    def load_state(self) -> None:
        """Load and apply the stored state. Raises InputError if it is invalid."""
        saved = self._backend.load_state()
        try:
            self._apply_state(saved)
        except ValueError as error:
            raise InputError(self._backend.name, None, f"it sets {dict(saved.options)}, but {error}") from None

    def set_options(self, options: dict[str, Any]) -> None:
        """Override ``options``. A value of None restores that of the configuration file."""
        merged = dict(self.state.options)
        for name, value in options.items():
            if value is None and name in ("algorithm", *state.NUMERIC_OPTIONS):
                merged.pop(name, None)
            else:
                merged[name] = state.check_option(name, value)
        self._commit_changes(options=merged)

    def set_link(self, pair: SwitchPair, values: Mapping[str, float | None]) -> None:
        """Set the ``weight`` and ``capacity`` in ``values`` for the links of ``pair``. None removes an override."""
        is_known = any(link.pair == pair for link in self._controller.fabric.links.values())
        if not is_known and pair not in self.state.weights and pair not in self.state.capacities:
            raise ApiError(404, "no link between these switches has been discovered")
        changes = {}
        for name, value in values.items():
            field_name = "weights" if name == "weight" else "capacities"
            others = {other: old for other, old in getattr(self.state, field_name).items() if other != pair}
            changes[field_name] = others if value is None else {**others, pair: value}
        self._commit_changes(**changes)

    def set_drained(self, drained: DrainTarget, is_drained: bool) -> None:
        if not is_drained and drained not in self.state.drains:
            raise ApiError(404, f"this {'link' if drained[1:] else 'switch'} has no drain of its own")
        self._commit_changes(drains=self.state.drains | {drained} if is_drained else self.state.drains - {drained})

    def remove_expected(self, switches: DrainTarget) -> None:
        """Stop expecting a disconnected switch, or the links of two ``switches``. Stored only if configured."""
        controller = self._controller
        intended = self.context.intended
        statics = (*intended.static_members, *intended.static_senders)
        configured = {(dpid,) for dpid in self.context.policy.declared_switches} | {
            (static.endpoint.switch,) for static in statics
        }
        if switches in configured or switches in intended.site.links:
            self._commit_changes(forgotten=self.state.forgotten | {switches})
        controller.expected_topology.remove_former_links(switches)
        if len(switches) == 2:
            controller.fabric.remove_down_links(make_switch_pair(*switches), self.clock())
        elif switches[0] in controller.switches.all:
            controller.connections.remove_switch(switches[0], self.clock())
        self.notify_change()

    def remove_obsolete_successors(self) -> None:
        """Remove each entry of ``state.successors`` whose old switch is no longer in the configuration files."""
        if self.state.successors and self.context.is_leader:
            configured = list_declared_switches(self.files.setup.config, self.files.setup.site)
            if not configured >= self.state.successors.keys():
                self._commit_changes(
                    successors={old: new for old, new in self.state.successors.items() if old in configured}
                )

    def restore_expectations(self) -> None:
        """Remove reconnected switches and recovered links from ``state.forgotten``."""
        if not (self.state.forgotten and self.context.is_leader):
            return
        up_link_counts = Counter(link.pair for link in self._controller.fabric.links.values() if link.up)
        recovered: set[DrainTarget] = {
            (dpid,) for dpid, switch in self.context.switches.all.items() if switch.connected
        }
        recovered.update(
            pair for pair, count in up_link_counts.items() if count >= self.context.intended.site.links.get(pair, 0)
        )
        if recovered & self.state.forgotten:
            self._commit_changes(forgotten=self.state.forgotten - recovered)

    def replace_switch(self, old: int, new: int) -> bool:
        """Apply the settings and the files' sections of ``old`` to ``new``. Return whether REST had set anything."""
        moved = self.state.replace_switch(old, new)
        has_settings = moved != self.state
        if old in self.context.policy.declared_switches:
            moved = moved.add_successor(old, new)
        if moved != self.state:
            self._commit_changes(**vars(moved))
        self.remove_expected((old,))
        return has_settings

    def add_static(self, field_name: str, static: StaticEntry) -> None:
        """Add ``static`` to ``field_name``: ``members`` or ``senders``. A sender replaces its earlier entry."""
        port = self._controller.fabric.get_port(static.endpoint)
        if port is None:
            raise ApiError(404, f"there is no port {self._controller.names.format_port(static.endpoint)}")
        if port.role is Role.FABRIC and not port.serves_hosts:
            raise ApiError(409, f"{self._controller.names.format_port(static.endpoint)} is a link to another switch")
        if static.vlan and not (
            port.settings.may_receive_vlan if field_name == "members" else port.settings.admits_vlan
        )(static.vlan):
            raise ApiError(409, f"{self._controller.names.format_port(static.endpoint)} is not in VLAN {static.vlan}")
        try:
            check_address_families(static)
        except ValueError as error:
            raise ApiError(409, str(error)) from None
        existing = getattr(self.state, field_name)
        if field_name == "senders":
            if any(other[1:] == static[1:] and other != static for other in self._controller.config.static_senders):
                raise ApiError(409, "the configuration file declares this sender on another port")
            existing = frozenset(other for other in existing if other[1:] != static[1:])
        if len(existing) >= MAX_STATICS:
            raise ApiError(409, f"there are {MAX_STATICS} static {field_name} already")
        self._commit_changes(**{field_name: existing | {static}})

    def remove_static(self, field_name: str, static: StaticEntry) -> None:
        existing = getattr(self.state, field_name)
        if static in existing:
            self._commit_changes(**{field_name: existing - {static}})
        elif static in getattr(self._controller.config, f"static_{field_name}"):
            raise ApiError(409, "it is declared in the configuration file; remove it there")
        else:
            raise ApiError(404, f"there is no such static {field_name[:-1]}")

    def _commit_changes(self, **changes: Any) -> None:
        new_state = replace(self.state, **changes)
        # Raises ValueError if the options conflict with those of the file.
        replace(self.files.setup.config, **new_state.options)
        self._backend.save_state(new_state)
        self._apply_state(new_state)
        self.notify_change()

    def _apply_state(self, new_state: state.State) -> None:
        self.state = new_state
        config, site = apply_successors(self.files.setup.config, self.files.setup.site, new_state.successors)
        overrides = (
            new_state.weights,
            new_state.capacities,
            new_state.members,
            new_state.senders,
            new_state.drains,
            new_state.forgotten,
        )
        intended = IntendedConfig(replace(config, **new_state.options), site, *overrides)
        self._controller.apply_config(intended, self.clock())
