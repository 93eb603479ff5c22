"""Tracks each switch's control connection, and notifies the components of connects, losses and rejected rules."""

import logging
import math
from collections.abc import Iterator

from obsta_app.addressing.addresses import format_dpid
from obsta_app.config.changes import ConfigChange
from obsta_app.config.options import ReloadAction
from obsta_app.discovery.fabric import Fabric
from obsta_app.discovery.inheritance import infer_port_roles
from obsta_app.inputs.textfile import escape_unprintable
from obsta_app.reporting import finding_types
from obsta_app.reporting.conditions import Condition
from obsta_app.reporting.formatting import Dpid
from obsta_app.runtime.component import Component, Context, Handlers
from obsta_app.switches import messages as m
from obsta_app.switches import punts
from obsta_app.switches.manager import Switch
from obsta_app.switches.rules import Key, Rule

log = logging.getLogger(__name__)

SWITCH_RETENTION_SECONDS = 3600.0
# While probes are delayed by more than this, switches are initialized only once per MAX_INIT_INTERVAL_SECONDS.
MAX_PROBE_DELAY_SECONDS = 0.5
MAX_INIT_INTERVAL_SECONDS = 3.0


class Connections(Component):
    """Handles the life cycle of the switches: handshake, table dump, audits, timeouts and removal."""

    def __init__(self, context: Context, fabric: Fabric) -> None:
        super().__init__(context)
        self._switches = context.switches
        self._fabric = fabric
        self._last_initialization = -math.inf

    def get_handlers(self) -> Handlers:
        return {
            m.Disconnected: self._on_disconnected,
            m.Echo: self._on_echo_reply,
            m.Barrier: self._on_barrier_reply,
            m.TableDumpReply: self._on_table_dump,
            m.ErrorMessage: self._on_error_message,
            m.FlowRemoved: self._on_flow_removed,
        }

    def apply_config(self, change: ConfigChange, now: float) -> None:
        for dpid in {
            endpoint.switch for endpoint in change.get_changed_ports(ReloadAction.VLANS)
        } & self._switches.all.keys():
            self._switches.sync_vlan_ports(dpid, self.context.config)

    def on_tick(self, now: float) -> None:
        for switch in self._switches.check_liveness(self.context.config.switch_timeout, now):
            self._mark_switch_lost(switch, "has stopped answering", now)
        for dpid in sorted(self._switches.offline & self._switches.all.keys()):
            switch = self._switches.all[dpid]
            if (
                not switch.connected
                and now - switch.last_received > SWITCH_RETENTION_SECONDS
                and self._fabric.has_failed(dpid)
            ):
                self.remove_switch(dpid, now)
        self._switches.run_due_audits(self.context.get_background_interval(self.context.config.audit_interval), now)

    def run_batch(self, now: float) -> None:
        """Initialize queued switches, at a reduced rate while port probes are overdue."""
        are_probes_on_time = self._fabric.probing.next_deadline > now - MAX_PROBE_DELAY_SECONDS
        if self._switches.queued and (
            are_probes_on_time or now > self._last_initialization + MAX_INIT_INTERVAL_SECONDS
        ):
            self._last_initialization = now
            self._switches.initialize_queued(now)

    def get_conditions(self, now: float) -> Iterator[Condition]:
        for dpid, switch in self._switches.all.items():
            if switch.loss_reason:
                yield finding_types.SWITCH_LOST.create_condition(switch=dpid, how=switch.loss_reason)
            elif not switch.table.online and dpid not in self._switches.queued:
                yield finding_types.SWITCH_NOT_READY.create_condition(switch=dpid)
            if switch.table.rejected:
                yield finding_types.RULES_REFUSED.create_condition(
                    switch=dpid, reason=next(iter(switch.table.rejected.values()))
                )
            if switch.description.unanswered:
                yield finding_types.HANDSHAKE_UNANSWERED.create_condition(
                    switch=dpid, requests=" or ".join(switch.description.unanswered)
                )
            if switch.dump_error:
                yield finding_types.LISTING_REFUSED.create_condition(switch=dpid, reason=switch.dump_error)

    def on_connected(self, dpid: int, description: m.Connected, now: float) -> None:
        """Register switch ``dpid`` after its handshake. It becomes ready once its tables have been read."""
        if dpid in self._switches.all:
            self._mark_switch_lost(self._switches.all[dpid], "has reconnected", now)
        config = self.context.config
        switch = self._switches.connect_switch(dpid, description, config, now)
        switch.set_rules("switch", punts.build_switch_rules(switch.table.profile, config))
        if "probes" not in switch.rules:
            switch.set_rules("probes", punts.build_probe_rules(switch.table.profile, config))
        self.context.publish(Component.on_switch_connected, switch, now)
        self.run_batch(now)

    def remove_switch(self, dpid: int, now: float) -> None:
        """Remove the disconnected switch ``dpid``, with its ports and links."""
        if dpid in self._fabric.nodes:
            self._fabric.remove_switch(dpid, now)
        switch = self._switches.all.pop(dpid)
        for purpose in list(switch.rules):
            switch.set_rules(purpose, ())
        self.context.publish(Component.on_switch_removed, dpid, now)

    def _on_disconnected(self, switch: Switch, _: m.Disconnected, now: float) -> None:
        switch.connected = False
        self._mark_switch_lost(switch, "has disconnected", now)

    def _mark_switch_lost(self, switch: Switch, reason: str, now: float) -> None:
        was_ready = switch.table.online
        self._switches.mark_offline(switch)
        if was_ready or not switch.connected:
            switch.loss_reason = reason
            self.publish_conditions(now)
        if was_ready:
            self.context.metrics.switch_losses.inc()
            self.context.publish(Component.on_switch_lost, switch, now)

    def _on_echo_reply(self, switch: Switch, echo: m.Echo, now: float) -> None:
        switch.acked_echo_time = max(switch.acked_echo_time, echo.send_time)
        switch.round_trip = min(switch.round_trip, now - echo.send_time)

    def _on_barrier_reply(self, switch: Switch, barrier: m.Barrier, now: float) -> None:
        switch.table.on_barrier_reply(barrier.xid)
        switch.awaiting_reply_since = now if switch.table.is_awaiting_reply else None

    def _on_table_dump(self, switch: Switch, reply: m.TableDumpReply, now: float) -> None:
        """Reconcile the table dump ``reply`` with the desired rules, after a connect or in an audit."""
        if not switch.table.awaits_read(reply.xid):
            return
        is_audit = switch.table.online
        is_new = switch.dpid not in self._fabric.nodes
        reported_rules = self._get_reported_rules(switch, reply)
        if is_new:
            self.context.publish(Component.restore_state, switch, reported_rules.values(), now)
        mismatch_count = self._switches.finish_read(switch, reported_rules, now)
        if mismatch_count and not is_new:
            self.context.metrics.repairs.inc(mismatch_count)
            level = logging.WARNING if is_audit else logging.INFO
            log.log(level, "switch %s: repairing %d rules", format_dpid(switch.dpid), mismatch_count)
            self.context.publish(Component.on_rules_repaired, switch, now)
        if is_audit:
            return
        if not (is_new or reported_rules or reply.errors):
            self._fabric.reset_edge_ports(switch.dpid, now)
        self._fabric.add_switch(switch, infer_port_roles(switch.ports, reported_rules.values()) if is_new else {}, now)
        self._announce_ready(switch, is_new, now)

    def _get_reported_rules(self, switch: Switch, reply: m.TableDumpReply) -> dict[Key, Rule]:
        """Return the rules assumed to be in ``switch``, including types whose dump request it rejected.

        While it is online, such rules are assumed to be installed as sent. After a reconnect they are all resent.
        """
        switch.dump_error = min(reply.errors.values(), default=None)
        switch.last_error = switch.dump_error or switch.last_error
        if not (reply.errors and switch.table.online):
            return reply.rules
        unlisted = {key: rule for key, rule in switch.table.installed.items() if type(rule) in reply.errors}
        return {**unlisted, **reply.rules}

    def _announce_ready(self, switch: Switch, is_new: bool, now: float) -> None:
        hardware = escape_unprintable(switch.description.hardware)
        log.info("switch %s is ready (%s, profile %s)", format_dpid(switch.dpid), hardware, switch.table.profile.name)
        if switch.loss_reason:
            switch.loss_reason = None
            self.publish_conditions(now)
        else:
            parameters = {"switch": Dpid(switch.dpid)}
            self.context.events.record_event(
                now, "recovery", "switch {switch} is ready", "it has connected", parameters
            )
        self.context.publish(Component.on_switch_ready, switch, is_new, now)

    def _on_error_message(self, switch: Switch, error: m.ErrorMessage, now: float) -> None:
        rule = switch.table.record_rejection(error.xid, error.reason)
        if rule is None or rule.key in switch.test_rule_keys:
            return
        self.context.metrics.errors.labels(error.reason).inc()
        if error.reason != switch.last_error:
            parameters = {"switch": Dpid(switch.dpid), "rule": type(rule).__name__.lower(), "reason": error.reason}
            text = "switch {switch} rejected a {rule}"
            self.context.events.record_event(now, "refusal", text, "{reason}", parameters, logging.WARNING)
        switch.last_error = error.reason
        self.context.publish(Component.on_rule_rejected, switch, rule, now)

    def _on_flow_removed(self, switch: Switch, removal: m.FlowRemoved, now: float) -> None:
        if removal.idle:
            switch.table.record_removal(removal.key)
            self.context.publish(Component.on_flow_expired, switch, removal.key, now)
        elif removal.key in switch.table.installed:
            # A third party deleted this flow, and probably others.
            self._switches.request_audit(switch)
