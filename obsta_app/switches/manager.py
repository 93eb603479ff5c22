"""The switches' control channels: connection state, liveness, audits and outgoing messages."""

import math
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import batched

from obsta_app.addressing.addresses import SwitchPort
from obsta_app.config.options import Config
from obsta_app.packets import frames
from obsta_app.switches.access import split_packet_out_by_tagging
from obsta_app.switches.messages import Connected, Echo, Message, PacketOut, PortState
from obsta_app.switches.profile import choose_profile
from obsta_app.switches.rules import Key, Rule
from obsta_app.switches.table import Table, Watcher

# The echo interval grows if the total rate over all switches would exceed the maximum.
ECHO_INTERVAL_SECONDS = 0.75
MAX_ECHOES_PER_SECOND = 350
# Reading one rule takes about a tenth of this, which limits audits to about 10% of the controller's time.
AUDIT_SECONDS_PER_RULE = 0.002
# An initializing switch that is idle for the timeout no longer counts towards the concurrency limit.
MAX_CONCURRENT_DUMPS = 4
DUMP_IDLE_TIMEOUT_SECONDS = 0.5
# Caps the idle time charged to switches per liveness check. Any excess was a pause of the controller.
_MAX_CHECK_INTERVAL_SECONDS = 0.25
_MAX_PACKET_OUT_BODY_BYTES = 0xFFFF - 24
_OUTPUT_ACTION_BYTES = 16


class Sockets:
    """Reports unread messages on the switch sockets. This base class reports none."""

    def has_unread(self, dpid: int) -> bool:
        """Return whether switch ``dpid`` has sent messages that the controller has not processed yet."""
        return False

    def get_oldest_unread_handshake(self) -> float:
        """Return the start time of the oldest handshake with unread replies, or infinity."""
        return math.inf


@dataclass(eq=False)
class Switch:
    """The state of one switch. It is usable while ``table.online``: connected, responsive, and with its tables read."""

    dpid: int
    description: Connected
    table: Table
    connected: bool = True
    ports: dict[int, PortState] = field(default_factory=dict)
    # The numbers of the ports that are known not to be links.
    edge_ports: set[int] = field(default_factory=set)
    reports_liveness: bool = False
    # The time of its last message, and the seconds since then, excluding pauses of the controller.
    last_received: float = 0.0
    idle_seconds: float = 0.0
    # The send time of the latest acknowledged echo. All its messages from before that time have been read.
    acked_echo_time: float = 0.0
    round_trip: float = math.inf
    next_echo: float = 0.0
    last_audit: float = 0.0
    audit_requested: bool = False
    # The time since which a barrier or table dump has been outstanding without any reply.
    awaiting_reply_since: float | None = None
    last_error: str | None = None
    # ``loss_reason`` is set until it is ready again. ``dump_error`` is the error from its last table dump.
    loss_reason: str | None = None
    dump_error: str | None = None
    # The keys of its non-stream rules, by purpose, and of the capability test's rules, which it may reject.
    rules: dict[Hashable, list[Key]] = field(default_factory=dict)
    test_rule_keys: set[Key] = field(default_factory=set)

    @property
    def state(self) -> str:
        return "ready" if self.table.online else "waiting" if self.connected else "disconnected"

    def record_activity(self, now: float) -> None:
        self.last_received = now
        self.idle_seconds = 0.0

    def set_port(self, port: PortState) -> PortState:
        """Store and return the state of ``port``. If the switch reports liveness, a port that is not live is down."""
        self.reports_liveness |= port.live
        if port.number not in self.ports:
            self.table.profile = self.table.profile.assign_meter_blocks({*self.ports, port.number})
        self.ports[port.number] = port._replace(up=port.up and (port.live or not self.reports_liveness))
        return self.ports[port.number]

    def set_rules(self, purpose: Hashable, rules: Iterable[Rule]) -> None:
        old = self.rules.pop(purpose, [])
        rules = list(rules)
        for rule in rules:
            self.table.acquire_rule(rule, "setup")
        for key in old:
            self.table.release_rule(key, "setup")
        if rules:
            self.rules[purpose] = [rule.key for rule in rules]


class Switches:
    """The registry of switches and their tables. ``watchers`` must be added before any switch connects."""

    def __init__(self) -> None:
        self.watchers: list[Watcher] = []
        self.all: dict[int, Switch] = {}
        # A table outlives its Switch, since draining rules still reference it.
        self.tables: dict[int, Table] = {}
        # The switches whose table is not online.
        self.offline: set[int] = set()
        self.sockets = Sockets()
        # The switches that await their table dump request, with their enqueue times.
        self.queued: dict[int, float] = {}
        self._initializing: list[Switch] = []
        self._last_liveness_check = math.inf
        self._next_audit = -math.inf
        self._echo_interval = ECHO_INTERVAL_SECONDS
        self._changed: set[int] = set()
        self._outbox: dict[int, list[Message]] = {}

    def connect_switch(self, dpid: int, description: Connected, config: Config, now: float) -> Switch:
        profile = choose_profile(dpid, description, config)
        if dpid not in self.tables:
            self.tables[dpid] = Table(dpid, profile, self._changed, self.watchers)
            self.offline.add(dpid)
        table = self.tables[dpid]
        profile = replace(profile, remapped_meter_blocks=table.profile.remapped_meter_blocks)
        table.profile = profile.assign_meter_blocks({port.number for port in description.ports})
        switch = self.all.setdefault(dpid, Switch(dpid, description, table))
        switch.description = description
        switch.connected = True
        switch.record_activity(now)
        switch.acked_echo_time = now
        switch.round_trip = math.inf
        switch.ports = {port.number: port for port in description.ports}
        switch.reports_liveness = any(port.live for port in description.ports)
        for port in description.ports:
            switch.set_port(port)
        for number in switch.edge_ports:
            self._set_vlan_filter(SwitchPort(dpid, number), config)
        self._outbox.pop(dpid, None)
        self.queued[dpid] = now
        return switch

    def initialize_queued(self, now: float) -> None:
        """Request table dumps from the next queued switches. The concurrency limit protects those in service."""
        if not self.queued:
            return
        self._initializing = [
            switch
            for switch in self._initializing
            if switch.table.is_reading and switch.idle_seconds < DUMP_IDLE_TIMEOUT_SECONDS
        ]
        while self.queued and len(self._initializing) < MAX_CONCURRENT_DUMPS:
            switch = self.all[next(iter(self.queued))]
            del self.queued[switch.dpid]
            self._initializing.append(switch)
            self.read_tables(switch, now)

    def get_read_horizon(self, dpid: int, now: float) -> float:
        """Return the time up to which all messages from switch ``dpid`` have been read."""
        return self.all[dpid].acked_echo_time if dpid in self.all and self.sockets.has_unread(dpid) else now

    def get_queue_delay(self, now: float) -> float:
        """Return the longest time, in seconds, that any switch has been waiting for initialization."""
        return now - min(now, self.sockets.get_oldest_unread_handshake(), next(iter(self.queued.values()), now))

    def get_read_lag(self, now: float) -> float:
        """Return the estimated age, in seconds, of the oldest unread message from any switch."""
        oldest = now
        spacing = self._echo_interval + _MAX_CHECK_INTERVAL_SECONDS
        for switch in [switch for switch in self.all.values() if switch.acked_echo_time + spacing < oldest]:
            expected_reply_time = (
                switch.acked_echo_time + spacing + (switch.round_trip if switch.round_trip < math.inf else 0.0)
            )
            if expected_reply_time < oldest and switch.connected and self.sockets.has_unread(switch.dpid):
                oldest = expected_reply_time
        return now - oldest

    def sync_vlan_ports(self, dpid: int, config: Config) -> None:
        """Apply the port VLANs in ``config`` to the profile of switch ``dpid``, preserving its learned limits."""
        table = self.tables[dpid]
        new_profile = choose_profile(dpid, self.all[dpid].description, config)
        table.profile = replace(table.profile, vlan_ports=new_profile.vlan_ports, closed_ports=new_profile.closed_ports)
        for number in self.all[dpid].edge_ports:
            self._set_vlan_filter(SwitchPort(dpid, number), config)

    def set_edge_port(self, endpoint: SwitchPort, is_edge: bool, config: Config) -> None:
        """Record whether ``endpoint`` leads to hosts, to which some VLANs may be closed. A link carries all VLANs."""
        edge_ports = self.all[endpoint.switch].edge_ports
        (edge_ports.add if is_edge else edge_ports.discard)(endpoint.port)
        self._set_vlan_filter(endpoint, config)

    def _set_vlan_filter(self, endpoint: SwitchPort, config: Config) -> None:
        """Update the profile's ``vlan_ports`` for a port whose own section does not limit its VLANs."""
        settings, table = config.get_port_config(endpoint), self.tables[endpoint.switch]
        if settings.has_vlans:
            return
        is_filtered = bool(settings.closed_vlans) and endpoint.port in self.all[endpoint.switch].edge_ports
        if is_filtered != (endpoint.port in table.profile.vlan_ports):
            others = {port: item for port, item in table.profile.vlan_ports.items() if port != endpoint.port}
            table.profile = replace(
                table.profile, vlan_ports=others | ({endpoint.port: settings} if is_filtered else {})
            )

    def mark_offline(self, switch: Switch) -> None:
        self.offline.add(switch.dpid)
        self.queued.pop(switch.dpid, None)
        switch.table.mark_offline()

    def finish_read(self, switch: Switch, reported_rules: Mapping[Key, Rule], now: float) -> int:
        """Apply the table dump ``reported_rules`` to ``switch``, and return the number of mismatches."""
        self.offline.discard(switch.dpid)
        mismatch_count = switch.table.finish_read(reported_rules)
        switch.awaiting_reply_since = now if switch.table.is_awaiting_reply else None
        return mismatch_count

    def read_tables(self, switch: Switch, now: float) -> None:
        switch.last_audit = now
        switch.audit_requested = False
        if not switch.table.online or switch.awaiting_reply_since is None:
            switch.awaiting_reply_since = now
        self.send_message(switch.dpid, switch.table.start_read())

    def send_message(self, dpid: int, message: Message) -> None:
        switch = self.all.get(dpid)
        if switch is None or not switch.connected:
            return
        if not isinstance(message, PacketOut):
            self._outbox.setdefault(dpid, []).append(message)
            return
        profile = switch.table.profile
        if not switch.table.online or (profile.vlan and frames.parse_frame(message.data).vlan is not None):
            return
        for ports, data, _ in split_packet_out_by_tagging(profile, message) if profile.vlan_ports else (message,):
            self._outbox.setdefault(dpid, []).extend(_split_packet_out(ports, frames.add_vlan_tag(data, profile.vlan)))

    def check_liveness(self, timeout: float, now: float) -> list[Switch]:
        """Send the due echoes, and return the switches that exceeded ``timeout``. Unread messages count as activity."""
        elapsed = min(max(0.0, now - self._last_liveness_check), _MAX_CHECK_INTERVAL_SECONDS)
        self._last_liveness_check = now
        self._echo_interval = min(timeout / 2, max(ECHO_INTERVAL_SECONDS, len(self.all) / MAX_ECHOES_PER_SECOND))
        activity_cutoff = now - self._echo_interval - _MAX_CHECK_INTERVAL_SECONDS
        stalled = []
        for switch in self.all.values():
            if now >= switch.next_echo and switch.connected:
                switch.next_echo = now + self._echo_interval
                self.send_message(switch.dpid, Echo(now))
            switch.idle_seconds += elapsed
            if switch.last_received > activity_cutoff and switch.awaiting_reply_since is None and switch.table.online:
                continue
            if switch.connected and self._has_stalled(switch, timeout, now):
                stalled.append(switch)
        return stalled

    def _has_stalled(self, switch: Switch, timeout: float, now: float) -> bool:
        """Return whether the online ``switch`` has timed out. Requeue an offline one that is responsive."""
        switch.idle_seconds = min(switch.idle_seconds, now - switch.last_received)
        if switch.idle_seconds > self._echo_interval + _MAX_CHECK_INTERVAL_SECONDS and self.sockets.has_unread(
            switch.dpid
        ):
            switch.idle_seconds = 0.0
        is_timed_out = switch.idle_seconds > timeout
        if switch.table.online:
            # Compare with the echo time, not ``now``, so that controller lag is not charged to the switch.
            return is_timed_out or (
                switch.awaiting_reply_since is not None
                and switch.acked_echo_time - switch.awaiting_reply_since > timeout
            )
        if not is_timed_out and (
            not switch.table.is_reading or switch.acked_echo_time - switch.last_audit > 10 * timeout
        ):
            self.queued.setdefault(switch.dpid, now)
        return False

    def request_audit(self, switch: Switch) -> None:
        switch.audit_requested = True
        self._next_audit = -math.inf

    def run_due_audits(self, interval: float, now: float) -> None:
        """Request the due table dumps: one per switch in ``interval`` seconds, or fewer if there are many rules."""
        if now < self._next_audit:
            return
        rule_count = sum(len(table.desired) for table in self.tables.values())
        interval = max(interval, rule_count * AUDIT_SECONDS_PER_RULE)
        online = [switch for switch in self.all.values() if switch.table.online]
        idle = [switch for switch in online if not switch.table.is_reading]
        free_dump_count = MAX_CONCURRENT_DUMPS - (len(online) - len(idle))
        due = [switch for switch in idle if switch.audit_requested or now - switch.last_audit > interval]
        due.sort(key=lambda switch: (not switch.audit_requested, switch.last_audit))
        self._next_audit = now if due else now + min(1.0, interval / 20)
        # Start one at a time unless urgent, to stagger the audits of switches that connected together.
        for index, switch in enumerate(due[: max(0, free_dump_count)]):
            if index == 0 or switch.audit_requested or now - switch.last_audit > 1.5 * interval:
                self.read_tables(switch, now)

    def flush_messages(self, now: float) -> dict[int, list[Message]]:
        """Return the outgoing messages by datapath id. Rules come first, so that punt rules precede probes."""
        outbox = self._outbox
        self._outbox = {}
        changed = list(self._changed)
        self._changed.clear()
        for dpid in changed:
            if messages := self.tables[dpid].flush_batch():
                outbox[dpid] = messages + outbox.get(dpid, [])
                if self.all[dpid].awaiting_reply_since is None:
                    self.all[dpid].awaiting_reply_since = now
        return outbox

    @property
    def has_output(self) -> bool:
        return bool(self._changed or self._outbox)


def _split_packet_out(ports: tuple[int, ...], data: bytes) -> Iterator[PacketOut]:
    """Split ``ports`` over packet-outs that fit OpenFlow's 16-bit length. Yield nothing if ``data`` is too large."""
    if (max_ports := (_MAX_PACKET_OUT_BODY_BYTES - len(data)) // _OUTPUT_ACTION_BYTES) > 0:
        yield from (PacketOut(batch, data) for batch in batched(ports, max_ports))
