"""The MAC learning table. Learning a host installs no flow; only ``unicast_flows`` does."""

from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from obsta_app.addressing.addresses import SwitchPort
from obsta_app.config.changes import ConfigChange
from obsta_app.config.options import ReloadAction
from obsta_app.runtime.component import Component, Context
from obsta_app.scheduling.timers import Timers

HOST_IDLE_SECONDS = 600.0
_MAX_EXPIRIES_PER_TICK = 100


class Host(NamedTuple):
    """A MAC address in a VLAN."""

    mac: str
    vlan: int | None


class HostTable(Component):
    """Learned host locations. ``ports`` maps each host to the port of its last frame."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.ports: dict[Host, SwitchPort] = {}
        # By source host: the number of its unicast paths. Their frames do not reach the controller.
        self.active_flow_counts: Counter[Host] = Counter()
        # Other components append callbacks, called with the host and the time when a host is added, moved or removed.
        self.change_callbacks: list[Callable[[Host, float], None]] = []
        self._hosts_by_port: dict[SwitchPort, dict[Host, None]] = {}
        self._idle_timers: Timers[Host] = Timers()

    def apply_config(self, change: ConfigChange, now: float) -> None:
        for endpoint in change.get_changed_ports(ReloadAction.VLANS):
            self.on_port_closed(endpoint, now)

    def learn_host(self, host: Host, endpoint: SwitchPort, now: float) -> None:
        """Record ``host`` at ``endpoint`` and restart its idle timer, subject to ``max_hosts_per_port``."""
        if self.ports.get(host) != endpoint:
            if len(self._hosts_by_port.get(endpoint, ())) >= self.context.config.max_hosts_per_port:
                self.context.metrics.drops.labels("max_hosts_per_port").inc()
                return
            self._set_location(host, endpoint, now)
        self._idle_timers.set_deadline(host, now + HOST_IDLE_SECONDS)

    def on_port_closed(self, endpoint: SwitchPort, now: float) -> None:
        for host in list(self._hosts_by_port.get(endpoint, ())):
            self._set_location(host, None, now)

    def on_tick(self, now: float) -> None:
        for host in list(self._idle_timers.pop_expired(now, _MAX_EXPIRIES_PER_TICK)):
            if host in self.active_flow_counts:
                self._idle_timers.set_deadline(host, now + HOST_IDLE_SECONDS)
            else:
                self._set_location(host, None, now)

    def _set_location(self, host: Host, endpoint: SwitchPort | None, now: float) -> None:
        if previous_port := self.ports.pop(host, None):
            del self._hosts_by_port[previous_port][host]
            if not self._hosts_by_port[previous_port]:
                del self._hosts_by_port[previous_port]
        if endpoint:
            self.ports[host] = endpoint
            self._hosts_by_port.setdefault(endpoint, {})[host] = None
        else:
            self._idle_timers.cancel_deadline(host)
        for callback in self.change_callbacks:
            callback(host, now)
