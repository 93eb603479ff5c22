"""The routes that change settings, and those that read them back."""

from collections.abc import Callable

from obsta_app.addressing import addresses
from obsta_app.addressing.addresses import StaticEntry, SwitchPort
from obsta_app.analysis.drains import DrainInspector
from obsta_app.api import schemas, views
from obsta_app.api.errors import ApiError
from obsta_app.api.route import Handlers, route
from obsta_app.api.state import check_link_value, render_static
from obsta_app.api.views import Json
from obsta_app.config.policy import list_declared_switches
from obsta_app.networks.site import DrainTarget, make_switch_pair
from obsta_app.switches.capability_test import CapabilityTest


class ControlHandlers(Handlers):
    """Handlers for checks, removals, options, link weights, drains, and static members and senders."""

    @route("PUT /v1/checks/{switch}", schemas.CHECK, event="switch {target} is being checked")
    def start_check(self, switch: int) -> Json:
        """Install a test rule of each type in a switch, and remove the rules again."""
        item = self._controller.switches.all.get(switch)
        if item is None or not item.table.online:
            raise ApiError(404, "no such switch is connected and ready")
        if switch not in self._checks or not self._checks[switch].running:
            self._checks[switch] = CapabilityTest(item)
            self._settings.notify_change()
        return self.get_check(switch)

    @route("GET /v1/checks/{switch}", schemas.CHECK)
    def get_check(self, switch: int) -> Json:
        """The results of the latest check of a switch."""
        if (test := self._checks.get(switch)) is None:
            raise ApiError(404, "this switch has not been checked")
        state = "running" if test.running else "interrupted" if test.results is None else "done"
        return {"state": state, "results": [result._asdict() for result in test.results or ()]}

    @route("DELETE /v1/switches/{switch}", schemas.REMOVED_SWITCH, event="switch {target} is forgotten")
    def remove_switch(self, switch: int) -> Json:
        """Remove a decommissioned switch, with its links and members."""
        controller = self._controller
        if switch not in controller.switches.all and switch not in controller.expected_topology.switches:
            raise ApiError(404, "no such switch is known")
        self._require_disconnected(switch)
        self._settings.remove_expected((switch,))
        return {"dpid": addresses.format_dpid(switch)}

    def _require_disconnected(self, switch: int) -> None:
        if (item := self._controller.switches.all.get(switch)) and item.connected:
            raise ApiError(409, f"switch {self._controller.names.format_switch(switch)} is still connected")

    @route("DELETE /v1/switches/{switch}/links/{peer}", schemas.DRAINED, event="link {target} is forgotten")
    def remove_links(self, switch: int, peer: int) -> Json:
        """Remove the decommissioned links between two switches. They must be down or missing."""
        pair = make_switch_pair(switch, peer)
        controller = self._controller
        links = [link for link in controller.fabric.links.values() if link.pair == pair]
        expected = max(controller.names.site.links.get(pair, 0), pair in controller.expected_topology.links, len(links))
        if not expected:
            raise ApiError(404, "no link between these switches is known")
        if sum(link.up for link in links) >= expected:
            raise ApiError(409, "the links between these switches are up")
        self._settings.remove_expected(pair)
        return views.render_drain_target(pair)

    @route(
        "DELETE /v1/switches/{switch}/ports/{port}/link", schemas.SWITCH_PORT, event="the link at {target} is forgotten"
    )
    def remove_port_link(self, switch: int, port: int) -> Json:
        """Remove the link at a port, if it is down, or is missing since the previous controller."""
        endpoint = SwitchPort(switch, port)
        fabric_port = self._controller.fabric.get_port(endpoint)
        if fabric_port and fabric_port.link:
            self.remove_links(*fabric_port.link.pair)
        elif not self._controller.expected_topology.remove_former_link(endpoint):
            raise ApiError(404, "no link is expected at this port")
        return views.render_port(endpoint)

    @route("PUT /v1/switches/{switch}/successor/{peer}", schemas.REPLACED, event="switch {second} has replaced {first}")
    def replace_switch(self, switch: int, peer: int) -> Json:
        """Apply the settings and port sections of a disconnected switch to its successor, and remove the old switch."""
        self._require_disconnected(switch)
        if switch == peer or peer not in self._controller.switches.all:
            raise ApiError(404, "the successor switch has not connected")
        config, site, *_ = self._settings.files.setup
        in_files = list_declared_switches(config, site)
        return {"moved": self._settings.replace_switch(switch, peer), "files_name_it": switch in in_files}

    @route("GET /v1/config", schemas.CONFIG)
    def get_config(self) -> Json:
        """The effective configuration."""
        return views.render_config(self._controller.config)

    @route("PATCH /v1/config", schemas.CONFIG, body=schemas.OPTIONS, event="options are set to {body}")
    def set_options(self, body: Json) -> Json:
        """Set the algorithm or its parameters; null restores the value of the configuration file."""
        self._settings.set_options(body)
        return self.get_config()

    @route("POST /v1/reload", schemas.RELOAD, event="a reload is done")
    def reload_config(self) -> Json:
        """Reload the configuration and the files that it names. A standby reloads its own."""
        changed = self._settings.reload_config(self._yield_periodically)
        files = self._settings.files
        return {"changed": changed, "need_a_restart": files.deferred_options, "notes": list(files.setup.warnings)}

    @route("POST /v1/slots", schemas.NEW_SLOT, event="the time slot is ended early")
    def end_slot(self) -> Json:
        """End the current time slot now, and start the next. With a long slot_length this steps an experiment."""
        slots = self._controller.streams.scheduler.slots
        trees = slots.end_slot(self._settings.clock())
        self._settings.notify_change()
        return {"slot": slots.number, "trees": trees}

    @route("GET /v1/links/{switch}/{peer}", schemas.LINKS)
    def get_links_between(self, switch: int, peer: int) -> Json:
        """The links between two switches."""
        document = self._render_links_between(switch, peer)
        if not document["links"]:
            raise ApiError(404, "no link between these switches has been discovered")
        return document

    @route("PUT /v1/links/{switch}/{peer}", schemas.LINKS, body=schemas.WEIGHT, event="link {target} is set to {body}")
    def set_weight(self, switch: int, peer: int, body: Json) -> Json:
        """Set the weight or the capacity of the links between two switches."""
        if not body or body.keys() - {"weight", "capacity"}:
            raise ApiError(400, 'the body must be {"weight": NUMBER}, {"capacity": MBIT_PER_S} or both')
        self._settings.set_link(
            make_switch_pair(switch, peer), {name: check_link_value(name, body[name]) for name in body}
        )
        return self._render_links_between(switch, peer)

    @route(
        "DELETE /v1/links/{switch}/{peer}",
        schemas.LINKS,
        event="link {target} has its configured weight and capacity again",
    )
    def reset_weight(self, switch: int, peer: int) -> Json:
        """Remove the weight and the capacity that were set over REST."""
        self._settings.set_link(make_switch_pair(switch, peer), {"weight": None, "capacity": None})
        return self._render_links_between(switch, peer)

    def _render_links_between(self, switch: int, peer: int) -> Json:
        links = [link for link in self._controller.fabric.links.values() if link.pair == make_switch_pair(switch, peer)]
        return {"links": [views.render_link(self._controller, link) for link in links]}

    @route("GET /v1/drains", schemas.DRAINS)
    def list_drains(self) -> Json:
        """The switches and the links that are drained."""
        return {"drains": [views.render_drain_target(item) for item in sorted(self._controller.graph.drains)]}

    @route("GET /v1/drains/{switch}", schemas.DRAIN)
    @route("GET /v1/drains/{switch}/{peer}", schemas.DRAIN)
    def get_drain(self, **switches: int) -> Json:
        """The drain state of a switch, or of the links between two; if not drained, the predicted impact."""
        drained = self._resolve_drain_target(switches)
        return views.render_drain(
            self._controller,
            drained,
            DrainInspector(self._controller, drained, self._yield_periodically).build_report(),
        )

    @route("PUT /v1/drains/{switch}", schemas.DRAIN, event="switch {target} is being drained")
    @route("PUT /v1/drains/{switch}/{peer}", schemas.DRAIN, event="link {target} is being drained")
    def start_drain(self, **switches: int) -> Json:
        """Reroute all traffic that has an alternative path off a switch, or off the links between two."""
        self._settings.set_drained(self._resolve_drain_target(switches), True)
        return self.get_drain(**switches)

    @route("DELETE /v1/drains/{switch}", schemas.DRAINED, event="the drain of switch {target} is ended")
    @route("DELETE /v1/drains/{switch}/{peer}", schemas.DRAINED, event="the drain of link {target} is ended")
    def end_drain(self, **switches: int) -> Json:
        """Put a switch, or the links between two, back in service."""
        self._settings.set_drained(drained := self._resolve_drain_target(switches), False)
        return views.render_drain_target(drained)

    def _resolve_drain_target(self, switches: dict[str, int]) -> DrainTarget:
        drained = tuple(sorted(switches.values()))
        controller = self._controller
        known = {
            *((dpid,) for dpid in (*controller.switches.all, *controller.expected_topology.switches)),
            *controller.expected_topology.links,
            *(link.pair for link in controller.fabric.links.values()),
        }
        if drained not in known | controller.graph.drains:
            raise ApiError(
                404, "no link between these switches has been discovered" if drained[1:] else "no such switch is known"
            )
        return drained

    @route(
        "PUT /v1/members/{switch}/{port}/{group}",
        schemas.STATIC,
        "source vlan",
        event="{first} is made a static member of {second}",
    )
    def add_member(
        self, switch: int, port: int, group: str, source: str | None = None, vlan: int | None = None
    ) -> Json:
        """Make a port a static member, of one source or of all."""
        return self._change_static(
            self._settings.add_static, "members", StaticEntry(SwitchPort(switch, port), group, source, vlan)
        )

    @route(
        "DELETE /v1/members/{switch}/{port}/{group}",
        schemas.STATIC,
        "source vlan",
        event="{first} is no longer a static member of {second}",
    )
    def remove_member(
        self, switch: int, port: int, group: str, source: str | None = None, vlan: int | None = None
    ) -> Json:
        """Remove a static member."""
        return self._change_static(
            self._settings.remove_static, "members", StaticEntry(SwitchPort(switch, port), group, source, vlan)
        )

    @route(
        "PUT /v1/senders/{switch}/{port}/{group}/{source}",
        schemas.STATIC,
        "vlan",
        event="{first} is made the static sender of {second}",
    )
    def add_sender(self, switch: int, port: int, group: str, source: str, vlan: int | None = None) -> Json:
        """Declare a sender: its tree is built before it sends, never times out, and cannot be taken over."""
        return self._change_static(
            self._settings.add_static, "senders", StaticEntry(SwitchPort(switch, port), group, source, vlan)
        )

    @route(
        "DELETE /v1/senders/{switch}/{port}/{group}/{source}",
        schemas.STATIC,
        "vlan",
        event="{first} is no longer the static sender of {second}",
    )
    def remove_sender(self, switch: int, port: int, group: str, source: str, vlan: int | None = None) -> Json:
        """Remove a static sender; it continues as a learned sender."""
        return self._change_static(
            self._settings.remove_static, "senders", StaticEntry(SwitchPort(switch, port), group, source, vlan)
        )

    def _change_static(self, action: Callable[[str, StaticEntry], None], field_name: str, static: StaticEntry) -> Json:
        action(field_name, static)
        name = self._controller.names.get_channel_name(static.group, static.source)
        return {**render_static(static), **({"name": name} if name else {})}
