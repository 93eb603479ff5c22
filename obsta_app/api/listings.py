"""The read-only routes for the current state of the network."""

from contextlib import suppress
from typing import Any

from obsta_app.addressing import addresses
from obsta_app.addressing.addresses import SwitchPort
from obsta_app.addressing.naming import normalize_name, parse_stream
from obsta_app.analysis.explain import explain_port
from obsta_app.api import health, overview, schemas, views
from obsta_app.api.errors import ApiError
from obsta_app.api.route import DEFAULT_LIMIT, Handlers, route
from obsta_app.api.views import Json


def _matches_filters(*pairs: tuple[object, object]) -> bool:
    """Return whether each ``(expected, value)`` in ``pairs`` is equal, or has None as ``expected``."""
    return all(expected is None or expected == value for expected, value in pairs)


def _make_sort_key(source: str | None, group: str, vlan: int | None) -> bytes:
    """Return a key that sorts IPv4 first, then by ``group``, ``source`` and ``vlan``."""
    return (
        bytes([":" in group])
        + addresses.pack_address(group)
        + addresses.pack_address(source or group)
        + (vlan or 0).to_bytes(2, "big")
    )


class ListingHandlers(Handlers):
    """Handlers for trees, memberships, channels, the topology and health."""

    @route("GET /v1/trees", schemas.make_page("trees", schemas.TREE), "group source vlan switch limit offset")
    def list_trees(self, switch: int | None = None, **query: Any) -> Json:
        """The trees, one for each source, group and VLAN; with `switch`, those that include it."""
        return self._list_trees(switch, False, **query)

    @route("GET /v1/trees/{group}", schemas.make_page("trees", schemas.TREE), "source vlan limit offset")
    def list_group_trees(self, **query: Any) -> Json:
        """One group's trees, with their recent slots."""
        return self._list_trees(None, True, **query)

    def _list_trees(
        self,
        switch: int | None,
        with_slots: bool,
        group: str | None = None,
        source: str | None = None,
        vlan: int | None = None,
        **page: int,
    ) -> Json:
        streams = self._controller.streams
        matches = [
            stream
            for stream in self._yield_periodically(
                streams.all.values() if group is None else streams.by_group.get(group, ())
            )
            if stream.sender
            and source in (None, stream.key.source)
            and self._matches_vlan(vlan, stream.key.vlan)
            and (switch in (None, stream.sender.switch) or switch in stream.installed_tree.entries)
        ]
        matches.sort(key=lambda stream: _make_sort_key(*stream.key))
        now = self._settings.clock()
        return self._paginate_items(
            "trees", matches, lambda stream: views.render_tree(self._controller, stream, now, with_slots), **page
        )

    def _matches_vlan(self, requested_vlan: int | None, vlan: int | None) -> bool:
        return requested_vlan is None or self._controller.config.normalize_vlan(requested_vlan) == vlan

    @route(
        "GET /v1/memberships",
        schemas.make_page("memberships", schemas.MEMBERSHIP),
        "group vlan switch port limit offset",
    )
    def list_memberships(
        self,
        group: str | None = None,
        vlan: int | None = None,
        switch: int | None = None,
        port: int | None = None,
        **page: int,
    ) -> Json:
        """The memberships of each edge port: reported by IGMP or MLD, or static."""
        by_port = views.group_memberships_by_port(self._controller, self._yield_periodically, group)
        matches = [
            (endpoint, key)
            for endpoint in self._yield_periodically(sorted(by_port))
            if _matches_filters((switch, endpoint.switch), (port, endpoint.port))
            for key in sorted(
                by_port[endpoint], key=lambda key: (_make_sort_key(None, key.group, key.vlan), str(key.static))
            )
            if self._matches_vlan(vlan, key.vlan)
        ]
        now = self._settings.clock()
        return self._paginate_items(
            "memberships", matches, lambda item: views.render_membership(self._controller, *item, now), **page
        )

    @route("GET /v1/channels", schemas.make_page("channels", schemas.CHANNEL), "search limit offset")
    def list_channels(self, search: str = "", **page: int) -> Json:
        """A summary of each stream, each requested group without a sender, and each named channel; faults first."""
        return self._list_channels(None, search, **page)

    @route("GET /v1/channels/{switch}/{port}", schemas.make_page("channels", schemas.CHANNEL), "limit offset")
    def list_link_channels(self, switch: int, port: int, **page: int) -> Json:
        """The streams on the link at a port, in both directions."""
        return self._list_channels(SwitchPort(switch, port), "", **page)

    def _list_channels(self, port: SwitchPort | None, search: str, **page: int) -> Json:
        summaries = overview.summarize_channels(self._controller, self._yield_periodically, port)
        with suppress(ValueError):
            search, _ = parse_stream(search)  # Reduces a player URL to its group.
        matches = [
            (bytes([summary.rank]) + _make_sort_key(summary.source, summary.group, summary.vlan), summary)
            for summary in summaries
            if search in summary.group
            or search in (summary.source or "")
            or search in normalize_name(summary.name or "")
        ]
        matches.sort(key=lambda item: item[0])
        return self._paginate_items("channels", matches, lambda item: item[1]._asdict(), **page)

    @route("GET /v1/ports/{port}", schemas.SWITCH_PORT)
    def find_port(self, port: int, switch: int | None = None) -> Json:
        """The switch and the port number for a port name."""
        if switch is None:
            raise ApiError(404, f"{port} is a port's number; give its switch too")
        return views.render_port(SwitchPort(switch, port))

    @route("GET /v1/senders", schemas.make_page("senders", schemas.SENDER), "group source vlan switch limit offset")
    def list_senders(
        self,
        group: str | None = None,
        source: str | None = None,
        vlan: int | None = None,
        switch: int | None = None,
        **page: int,
    ) -> Json:
        """Learned, static and blocked senders."""
        matches = [
            (port, stream_key, state)
            for port, stream_key, state in self._yield_periodically(views.iterate_senders(self._controller))
            if _matches_filters((switch, port.switch), (source, stream_key.source), (group, stream_key.group))
            and self._matches_vlan(vlan, stream_key.vlan)
        ]
        matches.sort(key=lambda key: (key[0], key[1].source, key[1].group, key[1].vlan or 0))
        return self._paginate_items("senders", matches, lambda key: views.render_sender(self._controller, *key), **page)

    @route("GET /v1/switches", schemas.make_page("switches", schemas.SWITCH), "switch limit offset")
    def list_switches(self, switch: int | None = None, **page: int) -> Json:
        """The switches, with their profiles, ports and table use."""
        matches = [item for dpid, item in sorted(self._controller.switches.all.items()) if switch in (None, dpid)]
        return self._paginate_items(
            "switches", matches, lambda item: views.render_switch(self._controller, item), **page
        )

    @route("GET /v1/links", schemas.make_page("links", schemas.LINK), "switch limit offset")
    def list_links(self, switch: int | None = None, **page: int) -> Json:
        """The links, with their weights and loads."""
        matches = [link for _, link in sorted(self._controller.fabric.links.items()) if switch in (None, *link.pair)]
        return self._paginate_items("links", matches, lambda link: views.render_link(self._controller, link), **page)

    @route("GET /v1/topology", schemas.TOPOLOGY)
    def get_topology(self) -> Json:
        """All switches and links in one response, for drawing."""
        controller = self._controller
        switches = sorted(controller.switches.all.items())
        links = sorted(controller.fabric.links.items())
        return {
            "switches": [views.render_node(controller, item) for _, item in self._yield_periodically(switches)],
            "links": [views.render_link(controller, link) for _, link in self._yield_periodically(links)],
            "missing": [
                {"dpid": addresses.format_dpid(dpid), "name": controller.names.site.names.get(dpid)}
                for dpid in sorted(controller.expected_topology.switches - controller.switches.all.keys())
            ],
            "borders": views.render_borders(controller),
            "blocked": views.render_blocked_ports(controller),
        }

    @route("GET /v1/borders", schemas.BORDERS)
    def list_borders(self) -> Json:
        """This fabric's identity, and the ports that lead to other fabrics."""
        return {
            "fabric": views.format_fabric_id(self._controller.neighbours.identity),
            "borders": views.render_borders(self._controller),
        }

    @route("GET /v1/health", schemas.HEALTH, "limit")
    def get_health(self, limit: int = DEFAULT_LIMIT) -> Json:
        """The active findings, at most `limit` of each code, and summary counts."""
        return health.render_health(
            self._controller, self._yield_periodically, self._runtime.get_leadership(), limit, self._epoch
        )

    @route("GET /v1/why/{switch}/{port}", schemas.PORT_DIAGNOSIS, "vlan")
    def explain_port(self, switch: int, port: int, vlan: int | None = None) -> Json:
        """The delivery status of each group that a port has joined, with its reason."""
        endpoint = SwitchPort(switch, port)
        groups = sorted(
            self._controller.memberships.get_requested_groups(endpoint),
            key=lambda group: _make_sort_key(None, group, None),
        )
        detail = None
        if endpoint not in self._controller.memberships.ports:
            detail = self._controller.fabric.get_closed_reason(endpoint)
        elif not groups:
            detail = "no host on the port has asked for a group"
        diagnoses = (self.explain_group(switch, port, group, vlan) for group in self._yield_periodically(groups))
        return {**views.render_receiver(self._controller, endpoint), "detail": detail, "groups": diagnoses}

    @route("GET /v1/why/{switch}/{port}/{group}", schemas.GROUP_DIAGNOSIS, "vlan")
    def explain_group(self, switch: int, port: int, group: str, vlan: int | None = None) -> Json:
        """The delivery status of a group's streams at a port, with its reason."""
        findings = explain_port(self._controller, SwitchPort(switch, port), group, vlan)
        now = self._settings.clock()
        lineup = self._controller.names.site.channels
        delivered_sources = (finding.source for finding in findings if finding.reason == "receiving")
        receiving = any(source and not lineup.is_unlisted_source(group, source) for source in delivered_sources)
        header = {"group": group, "name": self._controller.names.get_channel_name(group)}
        documents = [
            {**views.render_explanation(finding, now), **views.render_path(self._controller, group, finding, switch)}
            for finding in findings
        ]
        return {**header, "receiving": receiving, "findings": documents}
