"""Tracks the port at which each host's IP and MAC address was last seen. Only operator queries use this."""

import math

from obsta_app.addressing.addresses import SwitchPort
from obsta_app.packets.frames import CONTROLLER_MAC
from obsta_app.reporting.events import HostObservation
from obsta_app.runtime.component import Component, Context

# Interval at which an unchanged location is written to the history again, since old rows are deleted.
_REFRESH_INTERVAL_SECONDS = 3600.0
# Without this limit, an address that two hosts share would be written to the history for every frame.
_MIN_RECORD_INTERVAL_SECONDS = 1.0
_NO_RECORD = HostObservation(-math.inf, "", SwitchPort(0, 0))
_IGNORED_ADDRESSES = "0.0.0.0", "::", CONTROLLER_MAC


class HostLocations(Component):
    """Maps host addresses to ports, and writes location changes to the history."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.ports: dict[str, SwitchPort] = {}
        # By port and address: the record last written to the history.
        self._records_by_port: dict[SwitchPort, dict[str, HostObservation]] = {}

    def get_addresses(self, port: SwitchPort) -> list[str]:
        return list(self._records_by_port.get(port, ()))

    def record_addresses(self, address: str | None, mac: str, port: SwitchPort, now: float) -> None:
        """Record the IP ``address`` and the ``mac`` of a frame received at ``port``."""
        port_records = self._records_by_port.setdefault(port, {})
        for host_address in (address, mac):
            recorded = port_records.get(host_address or "", _NO_RECORD)
            if (
                (recorded.port != port or now > recorded.time + _REFRESH_INTERVAL_SECONDS)
                and host_address
                and host_address not in _IGNORED_ADDRESSES
            ):
                self._set_location(host_address, port, now)

    def _set_location(self, address: str, port: SwitchPort, now: float) -> None:
        previous_port = self.ports.get(address)
        recorded = self._records_by_port[previous_port].pop(address) if previous_port else _NO_RECORD
        if now >= recorded.time + _MIN_RECORD_INTERVAL_SECONDS:
            recorded = HostObservation(now, address, port)
            self.context.events.journal.append(recorded)
        port_records = self._records_by_port[port]
        port_records[address] = recorded
        self.ports[address] = port
        # Each host may have a MAC and an IP address.
        if len(port_records) > 2 * self.context.config.max_hosts_per_port:
            oldest = next(iter(port_records))
            del port_records[oldest], self.ports[oldest]

    def on_port_closed(self, endpoint: SwitchPort, now: float) -> None:
        for address in self._records_by_port.pop(endpoint, ()):
            del self.ports[address]
