"""The outgoing interface list of one stream (RFC 7761's olist)."""

from collections.abc import Iterable, Iterator

from obsta_app.addressing.addresses import SwitchPort


class OutgoingPorts:
    """The member ports of a stream. ``ports`` holds the admitted port numbers by switch."""

    __slots__ = ("changed_switches", "ports", "stale_members", "waiting_since")

    def __init__(self) -> None:
        self.ports: dict[int, tuple[int, ...]] = {}
        # By unserved member: when it began to wait. Those not in ``ports`` were rejected by admission control.
        self.waiting_since: dict[SwitchPort, float] = {}
        # The switches to re-evaluate in the next reconciliation.
        self.changed_switches: dict[int, None] = {}
        # Ports that a previous controller served. They count as members until their hosts have had time to report.
        self.stale_members: frozenset[SwitchPort] = _NO_PORTS

    def __contains__(self, endpoint: SwitchPort) -> bool:
        return endpoint.port in self.ports.get(endpoint.switch, ())

    def __iter__(self) -> Iterator[SwitchPort]:
        return (SwitchPort(switch, port) for switch, ports in self.ports.items() for port in ports)

    def add(self, endpoint: SwitchPort, now: float) -> None:
        switch = endpoint.switch
        self.ports[switch] = tuple(sorted((*self.ports.get(switch, ()), endpoint.port)))
        self.waiting_since[endpoint] = now
        self.changed_switches[switch] = None

    def remove(self, endpoint: SwitchPort) -> None:
        switch = endpoint.switch
        if ports := tuple(port for port in self.ports.pop(switch) if port != endpoint.port):
            self.ports[switch] = ports
        self.changed_switches[switch] = None

    def mark_rejected(self, endpoint: SwitchPort, now: float) -> None:
        """Record that ``endpoint`` requests the stream but lacks the capacity."""
        self.waiting_since.setdefault(endpoint, now)

    @property
    def members(self) -> set[SwitchPort]:
        """All ports that request the stream, including rejected ones."""
        return {*self, *self.waiting_since}

    def mark_all_changed(self, switches: Iterable[int] = ()) -> None:
        """Mark ``switches`` and all switches with admitted ports as changed."""
        self.changed_switches.update(dict.fromkeys((*switches, *self.ports)))

    def mark_changed(self, switches: Iterable[int]) -> None:
        self.changed_switches.update(dict.fromkeys(switches))

    def pop_changed_switches(self) -> dict[int, None]:
        changed = self.changed_switches
        self.changed_switches = {}
        return changed

    def record_served_ports(self, switch: int, served_ports: tuple[int, ...], now: float) -> list[float]:
        """Record that ``switch`` outputs to ``served_ports``. Return each new port's join latency in seconds."""
        join_latencies = []
        for port in self.ports.get(switch, ()):
            if port not in served_ports:
                self.waiting_since.setdefault(SwitchPort(switch, port), now)
            elif self.waiting_since and (since := self.waiting_since.pop(SwitchPort(switch, port), None)) is not None:
                join_latencies.append(now - since)
        if not self.waiting_since:
            self.waiting_since = {}  # An emptied dict keeps its allocated memory.
        return join_latencies


_NO_PORTS: frozenset[SwitchPort] = frozenset()
