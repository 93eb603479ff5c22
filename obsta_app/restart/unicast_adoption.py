"""Adopts the hosts and unicast paths that a previous controller's flows imply, without changing the paths.

A flow is processed once its port's role is known. An output to a host port locates that host, which would not be
relearned if it only receives. A match on such a port is the start of a path.
"""

from collections import deque
from collections.abc import Callable, Collection

from obsta_app.addressing.addresses import DirectedLink, SwitchPort
from obsta_app.discovery.fabric import Fabric
from obsta_app.lan.hosts import Host, HostTable
from obsta_app.lan.unicast_flows import HostPair, UnicastFlows, build_flow_key, get_host_pair
from obsta_app.runtime.component import Component, Context
from obsta_app.switches.manager import Switch
from obsta_app.switches.rules import Flow, FlowType, Rule, get_output_port

# Delay before a broken path is recomputed, so that the links are discovered first.
RECONNECT_DELAY_SECONDS = 2.0
ADOPTION_TIMEOUT_SECONDS = 30.0
_RETRIES_PER_TICK = 300
# A callback, and the switch and the flow to pass to it along with the time.
type _Job = tuple[Callable[[int, Flow, float], None], int, Flow]


class HostAdoption(Component):
    """Restores host locations and unicast paths from inherited flows."""

    def __init__(self, context: Context, fabric: Fabric, hosts: HostTable, unicast_flows: UnicastFlows) -> None:
        super().__init__(context)
        self._tables = context.switches.tables
        self._fabric = fabric
        self._hosts = hosts
        self._unicast_flows = unicast_flows
        # By port: the jobs that wait until its role is known.
        self._pending_jobs: dict[SwitchPort, list[_Job]] = {}
        self._broken_paths: deque[tuple[float, HostPair, SwitchPort]] = deque()
        self._last_inherited = 0.0

    def restore_state(self, switch: Switch, rules: Collection[Rule], now: float) -> None:
        self._last_inherited = now
        learn, trace = self._learn_destination, self._trace_path
        for flow in rules:
            if type(flow) is Flow and flow.flow_type == FlowType.UNICAST and flow.actions:
                for job, port in ((learn, get_output_port(flow.actions[-1])), (trace, flow.key.match.in_port)):
                    self._pending_jobs.setdefault(SwitchPort(switch.dpid, port or 0), []).append(
                        (job, switch.dpid, flow)
                    )

    def on_port_changed(self, endpoint: SwitchPort, now: float) -> None:
        if endpoint in self._pending_jobs and not self._fabric.is_awaiting_role(endpoint):
            self.context.tasks.schedule_for_each(self._pending_jobs.pop(endpoint), _run_job)

    def on_tick(self, now: float) -> None:
        timeout = ADOPTION_TIMEOUT_SECONDS + self.context.lag
        if now > self._last_inherited + timeout:
            self._pending_jobs = {}
        for _ in range(min(len(self._broken_paths), _RETRIES_PER_TICK)):
            detected_at, host_pair, ingress = self._broken_paths.popleft()
            if self._hosts.ports.get(host_pair.source) != ingress or now > detected_at + timeout:
                continue
            may_connect = now >= detected_at + RECONNECT_DELAY_SECONDS and host_pair.destination in self._hosts.ports
            if not (may_connect and self._unicast_flows.install_path(host_pair, ingress)):
                self._broken_paths.append((detected_at, host_pair, ingress))

    def _learn_destination(self, dpid: int, flow: Flow, now: float) -> None:
        egress = SwitchPort(dpid, get_output_port(flow.actions[-1]) or 0)
        if self._serves_hosts(egress) and (host_pair := get_host_pair(self._tables[dpid].profile, flow.key)):
            self._learn_host(host_pair.destination, egress, now)

    def _trace_path(self, dpid: int, first_flow: Flow, now: float) -> None:
        """Trace a unicast path from ``first_flow``, and adopt it if it reaches its destination host."""
        ingress = SwitchPort(dpid, first_flow.key.match.in_port or 0)
        host_pair = get_host_pair(self._tables[dpid].profile, first_flow.key) if self._serves_hosts(ingress) else None
        if host_pair is None or not self._learn_host(host_pair.source, ingress, now):
            return
        hops: list[DirectedLink] = []
        egress = SwitchPort(dpid, get_output_port(first_flow.actions[-1]) or 0)
        while (peer := self._fabric.get_peer(egress)) and (port := self._find_output_port(host_pair, peer)):
            if len(hops) > len(self._tables):  # The flows form a loop.
                break
            hops.append(DirectedLink(egress, peer))
            egress = SwitchPort(peer.switch, port)
        if self._fabric.is_awaiting_role(egress):
            self._pending_jobs.setdefault(egress, []).append((self._trace_path, dpid, first_flow))
            return
        reaches_host = self._serves_hosts(egress) and self._learn_host(host_pair.destination, egress, now)
        if not (reaches_host and self._unicast_flows.install_path(host_pair, ingress, hops)):
            self._broken_paths.append((now, host_pair, ingress))

    def _find_output_port(self, host_pair: HostPair, ingress: SwitchPort) -> int | None:
        table = self._tables[ingress.switch]
        flow = table.desired.get(build_flow_key(table.profile, host_pair, ingress.port))
        return get_output_port(flow.actions[-1]) if isinstance(flow, Flow) and flow.actions else None

    def _serves_hosts(self, endpoint: SwitchPort) -> bool:
        port = self._fabric.get_port(endpoint)
        return port is not None and port.serves_hosts

    def _learn_host(self, host: Host, endpoint: SwitchPort, now: float) -> bool:
        """Learn ``host`` at ``endpoint`` unless its location is known. Return whether it is at ``endpoint``."""
        if host not in self._hosts.ports and self.context.config.get_port_config(endpoint).admits_vlan(host.vlan):
            self._hosts.learn_host(host, endpoint, now)
        return self._hosts.ports.get(host) == endpoint


def _run_job(job: _Job, now: float) -> None:
    action, dpid, flow = job
    action(dpid, flow, now)
