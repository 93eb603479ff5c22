"""Source addresses for our IGMP messages, derived from those of the hosts.

Routers drop reports from 0.0.0.0 and from outside their subnet, and some hosts do the same with queries.
"""

from obsta_app.addressing.addresses import SwitchPort, address_to_int, unpack_address

UNSPECIFIED_ADDRESS = "0.0.0.0"
# The source of a query where no host's address is known. It is reserved for documentation (RFC 5737), and loses the
# election to any private address.
_FALLBACK_SOURCE = "203.0.113.254"
_MAX_ADDRESSES = 64
# An address that shares this many leading bits with a router's is assumed to be in its subnet.
_SAME_SUBNET_PREFIX_BITS = 24
# An address that shares fewer leading bits is assumed to be outside it.
_MIN_COMMON_PREFIX_BITS = 8


class ReporterAddresses:
    """The source addresses of the recent reports in one LAN."""

    def __init__(self) -> None:
        self._addresses: dict[str, None] = {}
        self._latest_by_port: dict[SwitchPort, str] = {}

    def remove_port(self, endpoint: SwitchPort) -> None:
        self._latest_by_port.pop(endpoint, None)

    def get_query_source(self, endpoint: SwitchPort) -> str:
        """Return the highest host address, other than a reporter's, in the /24 of the hosts at ``endpoint``."""
        reporter = self._latest_by_port.get(endpoint) or next(reversed(self._addresses), None)
        if reporter is None:
            return _FALLBACK_SOURCE
        candidates = (f"{reporter.rpartition('.')[0]}.{octet}" for octet in range(254, 0, -1))
        return next(address for address in candidates if address != reporter and address not in self._addresses)

    def record_address(self, endpoint: SwitchPort, address: str) -> None:
        if address != UNSPECIFIED_ADDRESS:
            self._latest_by_port[endpoint] = address
        if address not in self._addresses and address != UNSPECIFIED_ADDRESS:
            self._addresses[address] = None
            if len(self._addresses) > _MAX_ADDRESSES:
                del self._addresses[next(iter(self._addresses))]

    def get_report_source(self, router: str | None, configured: str) -> str:
        """Return the source of a report to ``router``: ``configured`` or a host's, by longest common prefix."""
        candidates = [
            address
            for address in (configured, *reversed(self._addresses))
            if address not in (UNSPECIFIED_ADDRESS, router)
        ]
        if router is None:
            return candidates[0] if candidates else UNSPECIFIED_ADDRESS
        router_number = address_to_int(router)
        prefix_lengths = {
            address: min(_SAME_SUBNET_PREFIX_BITS, 32 - (address_to_int(address) ^ router_number).bit_length())
            for address in candidates
        }
        best = max(candidates, key=prefix_lengths.__getitem__, default=None)
        if best and prefix_lengths[best] >= _MIN_COMMON_PREFIX_BITS:
            return best
        # Static members have no address. Use a host address in the router's /30, which is never its network or
        # broadcast.
        return unpack_address((router_number & ~3 | (2 if router_number & 3 == 1 else 1)).to_bytes(4, "big"))
