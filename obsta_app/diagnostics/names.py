"""Display names of switches, ports and channels."""

from obsta_app.addressing.addresses import SwitchPort, format_dpid
from obsta_app.addressing.naming import is_same_name
from obsta_app.networks.site import Site
from obsta_app.reporting.formatting import MessageFormatter
from obsta_app.runtime.component import Context


class NameFormatter(MessageFormatter):
    """Formats messages with the current names from the configuration and from the switches."""

    def __init__(self, context: Context) -> None:
        self._context = context

    @property
    def site(self) -> Site:
        return self._context.intended.site

    def format_switch(self, dpid: int) -> str:
        return self.site.names.get(dpid) or format_dpid(dpid)

    def format_port(self, endpoint: SwitchPort) -> str:
        """Return ``endpoint`` with its switch and interface names, such as ``core:3 (eth3)``."""
        name = self.get_interface_name(endpoint)
        return f"{self.format_switch(endpoint.switch)}:{endpoint.port}" + (f" ({name})" if name else "")

    def get_channel_name(self, group: str, source: str | None = None) -> str | None:
        return self.site.channels.get_channel_name(group, source or None)

    def get_interface_name(self, endpoint: SwitchPort) -> str:
        """Return the configured name of ``endpoint``, or else the name that its switch reports."""
        switch = self._context.switches.all.get(endpoint.switch)
        port = switch.ports.get(endpoint.port) if switch else None
        return self._context.config.get_port_config(endpoint).name or (port.name if port else "")

    def find_ports_by_name(self, text: str) -> list[SwitchPort]:
        """Return the ports whose configured or reported name matches ``text``."""
        config = self._context.config
        return [
            SwitchPort(dpid, number)
            for dpid, switch in self._context.switches.all.items()
            for number, port in switch.ports.items()
            if is_same_name(port.name, text)
            or is_same_name(config.get_port_config(SwitchPort(dpid, number)).name, text)
        ]
