"""The access policy: what each port may receive and send. Every host frame and every tree port is checked here.

The switches enforce the same policy through rules derived from it, or from the port's options.
"""

from functools import cached_property

from obsta_app.addressing.addresses import StreamKey, SwitchPort
from obsta_app.config.changes import IntendedConfig
from obsta_app.config.options import Config, build_prefix_matcher
from obsta_app.networks.site import Site


def list_declared_switches(config: Config, site: Site) -> set[int]:
    """Return the switches that appear in the topology file, a section or a list of ports."""
    endpoints = *config.ports, *(item.endpoint for item in config.listed_ports)
    return {*site.switches, *config.switches, *(endpoint.switch for endpoint in endpoints)}


class AccessPolicy:
    """The permissions under one configuration. Traffic cannot change them."""

    def __init__(self, intended: IntendedConfig) -> None:
        self._intended = intended
        self._config = intended.config
        self._lineup = intended.site.channels
        self._is_unrestricted = not self._config.ports and self._config.allowed_groups == Config.allowed_groups
        self.allows_source = build_prefix_matcher(self._config.allowed_senders)

    def admits_switch(self, dpid: int) -> bool:
        """Return whether switch ``dpid`` may forward. With a topology file, that or a section must declare it."""
        return not self._intended.site.switches or dpid in self.declared_switches

    @cached_property
    def declared_switches(self) -> set[int]:
        return list_declared_switches(self._config, self._intended.site)

    def admits_vlan(self, endpoint: SwitchPort, vlan: int | None) -> bool:
        """Return whether the hosts at ``endpoint`` may send and receive frames of ``vlan``."""
        return self._config.get_port_config(endpoint).admits_vlan(vlan)

    def may_receive(self, endpoint: SwitchPort, stream_key: StreamKey) -> bool:
        """Return whether ``endpoint`` may receive ``stream_key``, as a host, router, border or static member."""
        if self._is_unrestricted:
            return True
        config, (source, group, vlan) = self._config, stream_key
        port = config.get_port_config(endpoint)
        if not port.may_receive_vlan(vlan):
            return False
        if port.allows_group(group) and (config.allows_group(group) or endpoint in self._declared_routers):
            return True
        return not self._static_members.isdisjoint({(endpoint, group, None), (endpoint, group, source)})

    def get_send_error(self, endpoint: SwitchPort, stream_key: StreamKey) -> str | None:
        """Return the reason why ``endpoint`` may not send ``stream_key``, or None if it may."""
        if not self.admits_vlan(endpoint, stream_key.vlan):
            return "vlan_not_allowed"
        if stream_key in self.static_senders:
            return None if self.static_senders[stream_key] == endpoint else "address_in_use"
        if not self._config.allows_group_at(endpoint, stream_key.group):
            return "group_not_allowed"
        if not self.allows_source(stream_key.source):
            return "sender_not_allowed"
        if self._config.only_listed_senders and self._lineup.is_unlisted_source(stream_key.group, stream_key.source):
            return "source_not_allowed"
        return None

    def restricts_streams_from(self, endpoint: SwitchPort) -> bool:
        """Return whether ``get_send_error`` can reject a stream from ``endpoint`` in an admitted VLAN."""
        return self.restricts_all_senders or self._config.get_port_config(endpoint).allowed_groups is not None

    @cached_property
    def restricts_all_senders(self) -> bool:
        config = self._config
        has_ranges = (config.allowed_groups, config.allowed_senders) != (Config.allowed_groups, Config.allowed_senders)
        return (
            has_ranges or bool(self.static_senders) or (config.only_listed_senders and self._lineup.restricts_senders)
        )

    @cached_property
    def static_senders(self) -> dict[StreamKey, SwitchPort]:
        """The port of each static stream. Its VLAN defaults to the port's native VLAN."""
        return {
            StreamKey(source, group, vlan or self._config.get_port_config(endpoint).native_vlan): endpoint
            for endpoint, group, source, vlan in self._intended.static_senders
            if source
        }

    @cached_property
    def _static_members(self) -> set[tuple[SwitchPort, str, str | None]]:
        return {(entry.endpoint, entry.group, entry.source) for entry in self._intended.static_members}

    @cached_property
    def _declared_routers(self) -> set[SwitchPort]:
        return {router.endpoint for router in self._config.router_ports}
