"""Compares reported health with the emulator's ground truth: datagram delivery and cabling."""

from contextlib import suppress

from obsta_app.api.findings import FindingsView
from obsta_app.reporting.conditions import PROBLEM
from tests.support.faults import FaultInjector, get_source

# Longer than every grace period, and than the timeout of a stopped sender.
CONVERGENCE_SECONDS = 14


class HealthOracle(FaultInjector):
    """A fault injector that also checks the controllers' findings against the state of the network."""

    def end_transient_faults(self):
        """Remove stalls, delays and probe loss. Failed switches, cut cables and full tables remain."""
        network = self.network
        network.stalled.clear()
        network.delays.clear()
        network.probe_loss = 0
        network.on_rule_changed = lambda _: None

    def check_under_persistent_faults(self, timeout):
        """Retry ``check_no_false_negatives`` for up to ``timeout`` seconds.

        Return early on a broadcast storm while a switch is disconnected: it cannot block a port, so nothing converges.
        """
        network = self.network
        for step in range(1, 10 * timeout + 1):
            network.run_for(0.1)
            if network.looping_frames and len(network.sessions) < len(self.dpids):
                return
            if step >= 10 * CONVERGENCE_SECONDS and step % 20 == 0:
                with suppress(AssertionError):
                    return self.check_no_false_negatives()
        self.check_no_false_negatives()

    def get_problems(self):
        views = (FindingsView(controller, iter) for controller in self.network.controllers)
        all_findings = (finding for view in views for findings in view.by_type.values() for finding in findings)
        return [
            (finding.finding_type.code, finding.condition.resource)
            for finding in all_findings
            if finding.finding_type.severity == PROBLEM
        ]

    def is_drained(self, *switches):
        drains = {drained for dpid in switches for drained in self.network.get_controller(dpid).graph.drains}
        return not drains.isdisjoint([tuple(sorted(switches)), *zip(switches)])

    def get_unlisted_streams(self):
        return [
            stream_key
            for stream_key in self.network.active_senders
            if self.site.channels.is_unlisted_source(stream_key[1], stream_key[0])
        ]

    def find_unserved_receivers(self):
        """Yield (host, group, VLAN) for each member on a connected switch that receives from neither encoder."""
        network = self.network
        for group, vlan in self.group_vlans:
            sources = [get_source(group, index, vlan) for index in (1, 2)[: 1 + self.site.channels.has_backups]]
            stream_keys = [(source, group, vlan)[: 2 + bool(vlan)] for source in sources]
            active_keys = [stream_key for stream_key in stream_keys if stream_key in network.active_senders]
            served_hosts = {
                host
                for stream_key in active_keys
                for host in (*network.count_deliveries(*stream_key), network.active_senders[stream_key])
            }
            for host in network.joined.keys() - served_hosts:
                if host[0] in network.sessions and network.has_joined(host, sources[0], group, vlan):
                    yield host, group, vlan

    def check_no_false_negatives(self):
        """Assert that a problem is reported for a missing resource, and that receiver status is accurate."""
        network = self.network
        cables = [(near[0], network.cables[near][0]) for near in sorted(network.down_ports - network.borders)]
        unlisted_ports = (network.active_senders[stream_key] for stream_key in self.get_unlisted_streams())
        faults = [
            *(dpid for dpid in self.dpids if dpid not in network.sessions and not self.is_drained(dpid)),
            *(ends for ends in cables if not self.is_drained(*ends) and not self.is_bridged(*ends)),
            *(port for port in unlisted_ports if port[0] in network.sessions),
            *self.find_unserved_receivers(),
        ]
        assert self.get_problems() or not faults
        if len(network.areas) == 1 and len(network.sessions) == len(self.dpids):
            self.check_served_receivers()

    def is_bridged(self, a, b):
        """Return whether an external bridge joins switches ``a`` and ``b``, and so may replace their cable."""
        return any({a, b} <= {dpid for dpid, _ in ends} for ends, _ in self.network.bridges.values())

    def check_served_receivers(self):
        network = self.network
        for (source, group, vlan), stream in network.controller.streams.all.items():
            stream_key = (source, group, vlan)[: 2 + bool(vlan)]
            reported_hosts = {
                self.get_host_port(port)
                for port in stream.outgoing_ports
                if network.controller.receiver_status.is_served(stream, port)
            }
            assert reported_hosts <= set(
                network.count_deliveries(*stream_key) if stream_key in network.active_senders else ()
            ), stream_key

    def find_joins_without_sender(self):
        """Yield (host, group, tag) for each membership whose effective VLAN has no sender of that group."""
        for host, joined in self.network.joined.items():
            port = self.network.config.get_port_config(host)
            for group, tag in (
                membership if isinstance(membership, tuple) else (membership, None) for membership in joined
            ):
                if (group, tag or port.channel_vlan or port.native_vlan) not in self.group_vlans:
                    yield host, group, tag

    def restore_intended_state(self):
        network = self.network
        for join in list(self.find_joins_without_sender()):
            network.leave_group(*join)
        for stream_key in self.get_unlisted_streams():
            del network.active_senders[stream_key]
        for end in sorted(network.down_ports):
            network.set_cable(end, up=True)
        while network.bridges:
            ends = network.bridges[min(network.bridges)][0]
            network.remove_bridge(ends[0])

    def is_in_intended_state(self):
        return not (
            self.network.down_ports
            or self.network.bridges
            or self.get_unlisted_streams()
            or any(self.find_joins_without_sender())
        )

    def check_no_problems(self):
        assert self.get_problems() == []
