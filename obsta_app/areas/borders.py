"""Opens and closes the ports that lead to another area.

Two areas treat each other as snooping switches. In addition, when the path between them changes, the state learned over
the old path is flushed immediately.
"""

import logging

from obsta_app.addressing.addresses import SwitchPort
from obsta_app.areas.neighbours import Border, Neighbours
from obsta_app.lan.hosts import HostTable
from obsta_app.membership.members import Memberships
from obsta_app.reporting import finding_types
from obsta_app.reporting.conditions import Condition
from obsta_app.runtime.component import Component, Context
from obsta_app.sources.senders import SenderManager
from obsta_app.switches import punts

_FINDING_TYPES = {Border.DOWN: finding_types.BORDER_DOWN, Border.NO_CONTROLLER: finding_types.BORDER_WITHOUT_CONTROLLER}
_CAUSES = {Border.UP: "both ends serve it", Border.STANDBY: "there is another path to that area"}


class Borders(Component):
    """Applies border state changes to the memberships, senders and hosts."""

    def __init__(
        self,
        context: Context,
        neighbours: Neighbours,
        memberships: Memberships,
        senders: SenderManager,
        hosts: HostTable,
    ) -> None:
        super().__init__(context)
        self._neighbours = neighbours
        self._memberships = memberships
        self._senders = senders
        self._hosts = hosts
        self.states: dict[SwitchPort, Border] = {}
        # The path change counter that each neighbour last advertised.
        self._path_change_counts: dict[SwitchPort, int] = {}
        # The borders that were last on standby or down, and have not been up since.
        self._inactive: set[SwitchPort] = set()
        # By switch: the area identity for which its broadcast probe rules were built.
        self._installed_identities: dict[int, int] = {}

    def on_tick(self, now: float) -> None:
        neighbours = self._neighbours.all
        old_states = self.states
        self.states = {endpoint: neighbour.border for endpoint, neighbour in neighbours.items()}
        for endpoint in old_states.keys() - self.states.keys():
            self._remove_border(endpoint, now)
        for endpoint, state in self.states.items():
            if state is not old_states.get(endpoint):
                self._apply_border_state(endpoint, state, now)
            change_count = neighbours[endpoint].status.change_count
            if self._path_change_counts.get(endpoint, change_count) != change_count and state is Border.UP:
                self._on_paths_changed(endpoint, now)
            self._path_change_counts[endpoint] = change_count
        if self.states or self._installed_identities:
            self._update_probe_rules()

    def get_conditions(self, now: float) -> list[Condition]:
        return [
            _FINDING_TYPES[state].create_condition(port=endpoint)
            for endpoint, state in self.states.items()
            if state in _FINDING_TYPES
        ]

    def on_switch_removed(self, dpid: int, now: float) -> None:
        self._installed_identities.pop(dpid, None)

    def _remove_border(self, endpoint: SwitchPort, now: float) -> None:
        self._path_change_counts.pop(endpoint, None)
        self._inactive.discard(endpoint)
        self._memberships.set_border(endpoint, False)
        self._resume_port(endpoint, now)
        self._memberships.requery_port(endpoint, now, lower_timers=True)

    def _apply_border_state(self, endpoint: SwitchPort, state: Border, now: float) -> None:
        if state in _CAUSES:
            text = "the border at port {port} is now {state}"
            parameters = {"port": endpoint, "state": state}
            self.context.events.record_event(now, "recovery", text, _CAUSES[state], parameters, logging.INFO)
        self._memberships.set_border(endpoint, True)
        if state is Border.NO_CONTROLLER:
            self._memberships.pause_port(endpoint)
            return
        if state is Border.UP and endpoint in self._inactive:
            self._inactive.remove(endpoint)
            self._on_paths_changed(endpoint, now)
        elif state in (Border.STANDBY, Border.DOWN) and endpoint not in self._inactive:
            self._inactive.add(endpoint)
            self._memberships.on_port_closed(endpoint, now)
            self._senders.on_port_closed(endpoint, now)
            self._on_paths_changed(endpoint, now)
        self._resume_port(endpoint, now)

    def _resume_port(self, endpoint: SwitchPort, now: float) -> None:
        if self._neighbours.serves_hosts(endpoint):
            self._memberships.on_port_opened(endpoint, now)
            self._senders.on_port_opened(endpoint, now)

    def _on_paths_changed(self, origin: SwitchPort, now: float) -> None:
        """Flush the hosts beyond all borders, and propagate the change to every border except ``origin``."""
        for endpoint in self.states:
            self._hosts.on_port_closed(endpoint, now)
            self._senders.remove_blocks(endpoint)
            if endpoint != origin:
                self._neighbours.announce_change(endpoint, now)

    def _update_probe_rules(self) -> None:
        """Install rules in each switch that flood the broadcast probes of higher areas, and punt all others."""
        identity = self._neighbours.identity
        for dpid, switch in self.context.switches.all.items():
            if self._installed_identities.get(dpid) != identity:
                self._installed_identities[dpid] = identity
                rules = punts.build_area_probe_rules(switch.table.profile, self.context.config, identity)
                switch.set_rules("probes", rules)
