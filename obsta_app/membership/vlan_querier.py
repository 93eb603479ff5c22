"""Queries a VLAN on the ports that admit it but have sent no frame in it, to recover missed reports.

Only VLANs with a stream, a router or another querier are queried, since a host could receive nothing in the others. One
packet-out covers all such ports of a switch, and the packet-out rate is limited across the network.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping

from obsta_app.addressing.addresses import Domain, SwitchPort
from obsta_app.runtime.component import Component, Context
from obsta_app.scheduling.timers import Timers

MAX_SWITCHES_PER_TICK = 100
# The limit on packet-outs for repeated queries, over all VLANs.
MAX_REPEATS_PER_SECOND = 50


class VlanQuerier(Component):
    """Schedules the queries. ``observed_vlans`` has each edge port's VLANs; ``send_query`` queries a list of ports."""

    def __init__(
        self,
        context: Context,
        observed_vlans: Mapping[SwitchPort, Mapping[int | None, None]],
        send_query: Callable[[Domain, Iterable[SwitchPort]], None],
    ) -> None:
        super().__init__(context)
        self._observed_vlans = observed_vlans
        self._send_query = send_query
        self._domains: dict[Domain, None] = {}
        self._new_domains: list[Domain] = []
        self._repeat_timers: Timers[Domain] = Timers()
        # By switch: the ports that have opened since it was last queried.
        self._new_ports: dict[int, set[int]] = {}
        # Each step of a job queries one switch for one domain.
        self._jobs: deque[Iterator[None]] = deque()
        self._remaining_steps = MAX_SWITCHES_PER_TICK

    def add_domain(self, domain: Domain) -> None:
        """Start querying ``domain`` periodically, unless it is untagged or already added."""
        if domain.vlan and domain not in self._domains:
            self._domains[domain] = None
            self._new_domains.append(domain)

    def on_port_opened(self, endpoint: SwitchPort, now: float) -> None:
        if not self._domains:
            return
        if endpoint.switch not in self._new_ports:
            self._jobs.append(self._query_new_ports(endpoint.switch))
        self._new_ports.setdefault(endpoint.switch, set()).add(endpoint.port)

    def on_tick(self, now: float) -> None:
        self._remaining_steps = round(MAX_SWITCHES_PER_TICK / self.context.get_background_interval(1))
        for domain in self._repeat_timers.pop_expired(now, 0 if self._jobs else 1):
            self._jobs.append(self._create_job(domain, now))

    def get_deadline(self) -> float:
        return -math.inf if self._new_domains or (self._jobs and self._remaining_steps) else math.inf

    def run_batch(self, now: float) -> None:
        while self._new_domains:
            self._jobs.appendleft(self._create_job(self._new_domains.pop(), now))
        while self._jobs and self._remaining_steps:
            try:
                next(self._jobs[0])
                self._remaining_steps -= 1
            except StopIteration:
                self._jobs.popleft()

    def _create_job(self, domain: Domain, now: float) -> Iterator[None]:
        """Return the job that queries ``domain`` on all switches, and schedule its repetition."""
        step_count = len(self._domains) * len(self.context.switches.all)
        self._repeat_timers.set_deadline(
            domain, now + max(self.context.config.query_interval, step_count / MAX_REPEATS_PER_SECOND)
        )
        return self._query_all_switches(domain)

    def _query_all_switches(self, domain: Domain) -> Iterator[None]:
        for switch in list(self.context.switches.all.values()):
            self._query_ports(domain, switch.dpid, switch.ports)
            yield

    def _query_new_ports(self, dpid: int) -> Iterator[None]:
        port_numbers = sorted(self._new_ports.pop(dpid))
        for domain in list(self._domains):
            self._query_ports(domain, dpid, port_numbers)
            yield

    def _query_ports(self, domain: Domain, dpid: int, port_numbers: Iterable[int]) -> None:
        ports = (SwitchPort(dpid, number) for number in port_numbers)
        unobserved = (
            port for port in ports if port in self._observed_vlans and domain.vlan not in self._observed_vlans[port]
        )
        self._send_query(
            domain, [port for port in unobserved if self.context.config.get_port_config(port).admits_vlan(domain.vlan)]
        )
