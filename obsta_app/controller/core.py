"""The I/O-free controller: ``handle_message`` consumes switch messages, and ``poll`` returns those to send."""

import hashlib
import math
from collections.abc import Callable
from typing import Any

from obsta_app.areas.borders import Borders
from obsta_app.areas.neighbours import Neighbours
from obsta_app.config.changes import ConfigChange, IntendedConfig
from obsta_app.config.options import Config
from obsta_app.config.policy import AccessPolicy
from obsta_app.controller.connections import Connections
from obsta_app.controller.interfaces import Interfaces
from obsta_app.controller.packet_ins import PacketIns
from obsta_app.controller.packet_outs import PacketOutErrors
from obsta_app.controller.ports import Ports
from obsta_app.diagnostics.access_findings import AccessFindings
from obsta_app.diagnostics.connection_findings import ConnectionFindings
from obsta_app.diagnostics.expected_senders import ExpectedSenders
from obsta_app.diagnostics.expected_topology import ExpectedTopology
from obsta_app.diagnostics.impact_analysis import ImpactAnalyzer
from obsta_app.diagnostics.names import NameFormatter
from obsta_app.diagnostics.receiver_status import ReceiverStatus
from obsta_app.discovery.fabric import Fabric
from obsta_app.discovery.graph import LinkGraph
from obsta_app.lan.flooding import Flooding
from obsta_app.lan.hosts import HostTable
from obsta_app.lan.relay import Relay
from obsta_app.lan.unicast_flows import UnicastFlows
from obsta_app.lan.unknown_unicast import UnknownUnicast
from obsta_app.membership.members import Memberships
from obsta_app.networks.site import Site
from obsta_app.protection.backup_encoders import BackupEncoders
from obsta_app.protection.node_protection import NodeProtection
from obsta_app.protection.repairs import RepairScheduler
from obsta_app.protection.twins import TwinManager
from obsta_app.restart.graceful_restart import GracefulRestart
from obsta_app.restart.router_markers import RouterMarkerFlows
from obsta_app.restart.unicast_adoption import HostAdoption
from obsta_app.runtime.component import Component, Context
from obsta_app.sources.asserts import PimAssertHandler
from obsta_app.sources.senders import SenderManager
from obsta_app.streams.admission import AdmissionControl
from obsta_app.streams.manager import StreamManager
from obsta_app.streams.reconciler import StreamReconciler
from obsta_app.streams.scheduler import JobType
from obsta_app.switches import messages as m
from obsta_app.switches.manager import Switch, Switches
from obsta_app.telemetry.link_measurement import LinkMonitor
from obsta_app.telemetry.loss_detection import LossDetector
from obsta_app.telemetry.lossy_links import LossyLinks
from obsta_app.telemetry.overload_monitor import OverloadMonitor
from obsta_app.telemetry.policing import PolicingMonitor
from obsta_app.telemetry.port_counters import PortCounterChecks
from obsta_app.telemetry.throttling import ThrottlingMonitor

TICK_INTERVAL_SECONDS = 0.1
CONDITION_INTERVAL_SECONDS = 0.25
SWEEP_INTERVAL_SECONDS = 5.0


class Controller:
    """Builds the components, and dispatches switch messages and timer events to them.

    ``secret`` signs the link probes, and must be random. ``stopwatch`` only measures durations.
    """

    def __init__(self, config: Config, site: Site, secret: bytes, stopwatch: Callable[[], float] = lambda: 0.0) -> None:
        self.intended = IntendedConfig(config, site)
        self.switches = Switches()
        self.context = Context(self.intended, self.switches, stopwatch)
        self.events = self.context.events
        self.findings = self.context.findings
        self.metrics = self.context.metrics
        self.names = NameFormatter(self.context)
        self._handlers: dict[type, list[Callable[[Switch, Any, float], object]]] = {}
        self._build_components(secret)
        self._next_tick = self._next_condition_update = self._next_sweep = 0.0
        self._configure_components(None, 0.0)

    def add_components(self, *components: Component) -> None:
        """Append ``components`` to the dispatch order, and register their handlers."""
        for component in components:
            self.context.add_component(component)
            for message_type, handler in component.get_handlers().items():
                self._handlers.setdefault(message_type, []).append(handler)

    def _build_components(self, secret: bytes) -> None:
        context = self.context
        first_tag = int.from_bytes(hashlib.sha256(secret).digest()[:3], "big")
        self.interfaces = Interfaces(context)
        self.fabric = fabric = Fabric(context, secret)
        self.neighbours = Neighbours(context, fabric)
        self.connections = Connections(context, fabric)
        self.expected_topology = ExpectedTopology(context, fabric, self.neighbours)
        self.connection_findings = ConnectionFindings(context)
        self.graph = graph = LinkGraph(context, fabric)
        lossy_links = LossyLinks(context, fabric, graph)
        self.memberships = memberships = Memberships(context, fabric.get_closed_reason)
        self.streams = streams = StreamManager(context, fabric, memberships, first_tag)
        self.loads = streams.loads
        self.twins = TwinManager(context, graph, streams)
        self.senders = senders = SenderManager(context, fabric, memberships, streams)
        asserts = PimAssertHandler(context, streams, senders)
        self.node_protection = NodeProtection(context, streams, lambda: self.restart.knows_all_switches)
        reconciler = StreamReconciler(context, streams, self.node_protection)
        self.restart = GracefulRestart(context, fabric, streams, reconciler, senders)
        self.encoders = ExpectedSenders(context, memberships, streams, senders)
        self.backups = BackupEncoders(context, fabric, memberships, streams, senders, self.restart)
        self.loss_detection = LossDetector(context, fabric, lossy_links, streams)
        self.receiver_status = ReceiverStatus(context, fabric, memberships, streams, self.loss_detection)
        self.flooding = flooding = Flooding(context, fabric, graph, streams.cache_timeouts)
        self.hosts = hosts = HostTable(context)
        unicast_flows = UnicastFlows(context, graph, hosts, streams.retired_rules)
        unknown_unicast = UnknownUnicast(context, hosts, flooding)
        self.throttling = ThrottlingMonitor(context)
        relay = Relay(context, fabric, flooding, hosts, unicast_flows, unknown_unicast)
        access_findings = AccessFindings(context, fabric, streams)
        self.packet_ins = PacketIns(
            context, fabric, memberships, senders, streams.wait_queue, asserts, relay, self.throttling, access_findings
        )
        self.host_locations = self.packet_ins.host_locations
        self.borders = Borders(context, self.neighbours, memberships, senders, hosts)
        ports = Ports(context, fabric, memberships, senders)
        # Each component follows its dependencies: switches, then ports and links, then members, then streams.
        self.add_components(
            OverloadMonitor(context),
            self.interfaces,
            self.connections,
            PacketOutErrors(context, fabric, ports),
            fabric,
            self.neighbours,
            self.expected_topology,
            self.connection_findings,
            memberships.vlan_querier,
            memberships,
            ports,
            self.borders,
            senders,
            asserts,
            graph,
            flooding,
            self.twins,
            streams,
            streams.wait_queue,
            ImpactAnalyzer(context, memberships, streams),
            RepairScheduler(context, fabric, graph, streams),
            hosts,
            unicast_flows,
            unknown_unicast,
            flooding.transition,
            HostAdoption(context, fabric, hosts, unicast_flows),
            self.packet_ins,
            self.host_locations,
            RouterMarkerFlows(context, memberships),
            self.restart,
            self.backups,
            PolicingMonitor(context, streams),
            LinkMonitor(context, fabric, graph, lossy_links, self.loads),
            PortCounterChecks(context, fabric, lossy_links),
            streams.rates,
            lossy_links,
            self.loss_detection,
            AdmissionControl(context, streams, memberships),
            reconciler,
            streams.version_tags,
            streams.protection,
            self.node_protection,
            streams.retired_rules,
            self.throttling,
            access_findings,
            self.encoders,
            self.receiver_status,
        )

    @property
    def config(self) -> Config:
        """The effective options, with interface names resolved to port numbers."""
        return self.context.config

    def apply_config(self, intended: IntendedConfig, now: float) -> None:
        """Apply ``intended`` to all components. Options marked ``ReloadAction.RESTART`` must be unchanged."""
        self.intended = intended
        self._configure_components(self.context.intended, now)

    def _configure_components(self, before: IntendedConfig | None, now: float) -> None:
        self.context.intended = self.interfaces.resolve_names(self.intended)
        self.context.policy = AccessPolicy(self.context.intended)
        change = ConfigChange(before, self.context.intended, self.fabric.ports)
        self.context.publish(Component.apply_config, change, now)

    def handle_message(self, dpid: int, message: m.Event, now: float) -> None:
        if self.interfaces.learn_names(dpid, message):
            self.apply_config(self.intended, now)
        if isinstance(message, m.Connected):
            self.connections.on_connected(dpid, message, now)
            return
        switch = self.switches.all.get(dpid)
        if switch and switch.connected:
            switch.record_activity(now)
            for handler in self._handlers[type(message)]:
                handler(switch, message, now)

    def record_activity(self, dpid: int, now: float) -> None:
        """Reset the idle time of switch ``dpid``, for example on one segment of a multipart reply."""
        if (switch := self.switches.all.get(dpid)) and switch.connected:
            switch.record_activity(now)

    def poll(self, now: float) -> dict[int, list[m.Message]]:
        """Do a bounded amount of due work, and return the outgoing messages by datapath id.

        Call this after ``handle_message`` or ``apply_config``, and again at ``next_poll``.
        """
        self.context.publish(Component.expire_timers, now)
        if now >= self._next_tick:
            self._run_tick(now)
        if self.context.tasks and not self.is_repairing:
            self.context.tasks.run_next_batch(now)
        self.context.publish(Component.run_batch, now)
        return self.switches.flush_messages(now)

    def _run_tick(self, now: float) -> None:
        self._next_tick = now + TICK_INTERVAL_SECONDS
        self.context.publish(Component.on_tick, now)
        if now >= self._next_condition_update:
            self.publish_conditions(now)
        if now >= self._next_sweep:
            self._next_sweep = now + self.context.get_background_interval(SWEEP_INTERVAL_SECONDS)
            self.context.publish(Component.on_sweep, now)

    def publish_conditions(self, now: float) -> None:
        self._next_condition_update = now + CONDITION_INTERVAL_SECONDS
        for component in self.context.components:
            component.publish_conditions(now)

    @property
    def next_poll(self) -> float:
        """The next time at which ``poll`` has work."""
        if self.context.tasks or self.switches.has_output:
            return -math.inf
        getters = self.context.get_subscribers(Component.get_deadline)
        return min(self._next_tick, *[get_deadline() for get_deadline in getters])

    @property
    def is_busy(self) -> bool:
        """Whether joins, leaves or repairs are queued."""
        return self.streams.scheduler.is_urgent

    @property
    def is_repairing(self) -> bool:
        """Whether repairs are queued for streams that are interrupted. They precede all other work."""
        return self.streams.scheduler.has_jobs(JobType.REPAIR)
