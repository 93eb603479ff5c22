"""Maintains a bypass for each link direction that has an alternate path. All streams on the link share it.

A bypass stays while its link is down. It is replaced make-before-break: the new one is installed, the group is switched
over, and the old one drains.
"""

import math
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field
from functools import partial
from itertools import islice

from obsta_app.addressing.addresses import DirectedLink
from obsta_app.discovery.fabric import Fabric
from obsta_app.forwarding.backup_node import find_backup_node_bucket
from obsta_app.forwarding.bypass import (
    build_bypass_bucket,
    build_bypass_flows,
    format_bypass_label,
    trace_bypass,
    trace_label,
)
from obsta_app.forwarding.trees import RuleRef, RuleWrite, TreeChange
from obsta_app.forwarding.update import RetiredRules, StagedUpdate
from obsta_app.planning.bypass_paths import find_bypass_path
from obsta_app.planning.planner import Planner
from obsta_app.runtime.component import RECONNECT_SECONDS, Component, Context
from obsta_app.switches.manager import Switch
from obsta_app.switches.rules import PROTECTED_PORTS, Group, Rule, build_failover_group, make_failover_key

STATES = ("protected", "pending", "no_way_around", "switch_unable", "rule_refused")
BYPASSES_PER_CALL = 16
# Interval between load reviews, which grows with the number of bypasses. A topology change also starts a review.
REVIEW_INTERVAL_SECONDS = 30.0
REVIEW_SECONDS_PER_BYPASS = 0.05
# Delay of that review, since links are discovered, and lost by a failed switch, one at a time.
DEBOUNCE_SECONDS = 0.1
# All links of a failed switch are reported down within this time.
FAILURE_REPORT_SECONDS = 0.5


@dataclass(eq=False)
class Bypass:
    """``path``, ``label`` and ``flows`` are confirmed by the switches. ``path`` is None until it is first planned."""

    path: list[DirectedLink] | None = None
    label: str = ""
    flows: list[RuleRef] = field(default_factory=list)
    update: StagedUpdate | None = None
    next_path: list[DirectedLink] = field(default_factory=list)
    next_label: str = ""
    is_rejected: bool = False


class LinkProtection(Component):
    """Plans, installs and reviews the bypasses of all links."""

    def __init__(
        self, context: Context, fabric: Fabric, planner: Planner, retired_rules: RetiredRules, first_label: int
    ) -> None:
        super().__init__(context)
        self._switches = context.switches
        self._fabric = fabric
        self._planner = planner
        self._retired_rules = retired_rules
        self.bypasses: dict[DirectedLink, Bypass] = {}
        self._last_label_number = first_label
        self._next_review = math.inf
        self._adoption_deadline = -math.inf
        # The switches without fast-failover support.
        self.unsupported_switches: set[int] = set()
        # Callbacks invoked with each link whose bypass has changed, and the time.
        self.change_callbacks: list[Callable[[DirectedLink, float], None]] = []
        self._unreviewed: dict[DirectedLink, None] = {}
        self._confirmed: dict[DirectedLink, None] = {}

    def get_deadline(self) -> float:
        return -math.inf if self._unreviewed or self._confirmed else self._next_review

    def has_working_bypass(self, hop: DirectedLink) -> bool:
        """Return whether ``hop`` has a bypass whose links are all up."""
        bypass = self.bypasses.get(hop)
        return bool(bypass and bypass.path and all(step in self._planner.loads.directions for step in bypass.path))

    def get_state(self, hop: DirectedLink) -> str:
        """Return the protection state of ``hop``, one of ``STATES``."""
        bypass = self.bypasses.get(hop)
        if bypass is None:
            return "switch_unable" if self._is_unsupported(hop) else "no_way_around"
        if self.has_working_bypass(hop):
            return "protected"
        if bypass.is_rejected:
            return "rule_refused"
        return "pending" if bypass.path is None or bypass.update or hop in self._unreviewed else "no_way_around"

    def on_network_changed(self, now: float) -> None:
        """Create the fast-failover groups of new links, and schedule a review of all bypasses.

        Call this before compiling any stream's rules, since they use a link's group only if it exists.
        """
        tables = self._switches.tables
        self.unsupported_switches = {dpid for dpid, table in tables.items() if not table.profile.failover}
        known_hops = {hop for link in self._fabric.links.values() if link.pair[0] != link.pair[1] for hop in link.hops}
        for hop in [hop for hop in self.bypasses if hop not in known_hops and not self.bypasses[hop].update]:
            self._retired_rules.retire_rules([*self.bypasses.pop(hop).flows, _get_group_ref(hop)], "failover", now)
        for hop in known_hops - self.bypasses.keys():
            if not self._is_unsupported(hop):
                # An inherited group keeps protecting the link until the new bypass is ready.
                table = tables[hop.src_port.switch]
                table.acquire_rule(
                    table.desired.get(_get_group_ref(hop).key) or build_failover_group(hop.src_port.port), "failover"
                )
                self.bypasses[hop] = Bypass()
        if self.bypasses:
            self._next_review = min(self._next_review, now + DEBOUNCE_SECONDS)

    def restore_state(self, switch: Switch, rules: Collection[Rule], now: float) -> None:
        if rules:
            self._adoption_deadline = now + RECONNECT_SECONDS

    def on_rule_rejected(self, switch: Switch, rule: Rule, now: float) -> None:
        """Remove the backup bucket or bypass of a rejected group, as after a reboot. Streams need the group itself."""
        if not (isinstance(rule, Group) and rule.watch_ports):
            return
        for hop, bypass in self.bypasses.items():
            if _get_group_ref(hop) != (switch.dpid, rule.key) or not bypass.path or bypass.update:
                continue
            if len(rule.buckets) > 2:
                self._remove_backup_bucket(hop, bypass)
            else:
                self._start_update(hop, bypass, [], now)

    def remove_stale_backup_buckets(self) -> None:
        """Remove the third bucket of each parallel link's group if it no longer leads to a backup node."""
        tables = self._switches.tables
        for hop, bypass in self.bypasses.items():
            if (
                bypass.path
                and not bypass.update
                and (backup_bucket := find_backup_node_bucket(tables, hop.src_port, bypass.label, ()))
            ):
                ingress_path = trace_label(tables, self._fabric.get_peer, hop.src_port.switch, backup_bucket)
                if ingress_path.resubmit_port is None:
                    self._remove_backup_bucket(hop, bypass)

    def _remove_backup_bucket(self, hop: DirectedLink, bypass: Bypass) -> None:
        group = build_failover_group(hop.src_port.port, build_bypass_bucket(bypass.path or [], bypass.label))
        self._switches.tables[hop.src_port.switch].modify_rule(group, "failover")

    def run_batch(self, now: float) -> None:
        if now >= self._next_review:
            self._next_review = now + max(REVIEW_INTERVAL_SECONDS, REVIEW_SECONDS_PER_BYPASS * len(self.bypasses))
            self._unreviewed = dict.fromkeys(self.bypasses)
        while self._confirmed:
            self._advance_update(self._confirmed.popitem()[0], now)
        if not self._unreviewed:
            return
        for hop in list(islice(self._unreviewed, BYPASSES_PER_CALL)):
            del self._unreviewed[hop]
            if hop in self.bypasses:
                self._review_bypass(hop, self.bypasses[hop], now)

    def _is_unsupported(self, hop: DirectedLink) -> bool:
        return (
            not self.unsupported_switches.isdisjoint(_get_end_switches(hop)) or hop.src_port.port not in PROTECTED_PORTS
        )

    def _review_bypass(self, hop: DirectedLink, bypass: Bypass, now: float) -> None:
        offline = self._switches.offline
        if bypass.update:
            self._next_review = min(self._next_review, now + DEBOUNCE_SECONDS)
        elif bypass.path is None and not self._adopt_bypass(hop, bypass, now):
            self._next_review = min(self._next_review, now + RECONNECT_SECONDS / 5)
        elif self._may_feed_backup_node(hop, bypass, now):
            if hop in self._planner.loads.directions:
                self._next_review = min(self._next_review, now + FAILURE_REPORT_SECONDS)
        elif offline.isdisjoint(_get_end_switches(hop)):
            current_path = bypass.path if bypass.path and self.has_working_bypass(hop) else []
            path = find_bypass_path(self._planner, hop, current_path, self.unsupported_switches | offline)
            if path != bypass.path:
                self._start_update(hop, bypass, path, now)

    def _may_feed_backup_node(self, hop: DirectedLink, bypass: Bypass, now: float) -> bool:
        """Return whether ``bypass`` has lost only its last link and may be needed to reach a backup node.

        While ``hop`` still appears to be up, the report of its failure may be in transit.
        """
        working = self._planner.loads.directions
        if not bypass.path or bypass.path[-1] in working or not all(step in working for step in bypass.path[:-1]):
            return False
        last_link = self._fabric.get_link(bypass.path[-1])
        if hop in working and not (last_link and now < last_link.down_since + FAILURE_REPORT_SECONDS):
            return False
        return bool(find_backup_node_bucket(self._switches.tables, hop.src_port, bypass.label, bypass.path[:-1]))

    def _adopt_bypass(self, hop: DirectedLink, bypass: Bypass, now: float) -> bool:
        """Adopt the inherited bypass of ``hop`` if it is complete. Return False if that cannot be decided yet."""
        tables = self._switches.tables
        trace = trace_bypass(tables, self._fabric.get_peer, hop.src_port)
        if trace.exit_port and self._fabric.is_awaiting_role(trace.exit_port):
            return now > self._adoption_deadline + self.context.lag
        if (
            trace.resubmit_port != hop.dst_port
            or hop in trace.path
            or not self.unsupported_switches.isdisjoint(_get_path_switches(trace.path))
        ):
            return True
        flows = build_bypass_flows(tables, hop, trace.path, trace.label)
        if len(set(_get_path_switches(trace.path))) == len(flows):
            for switch, rule in flows:
                tables[switch].acquire_rule(rule, "failover")
            bypass.path = trace.path
            bypass.label = trace.label
            bypass.flows = [RuleRef(switch, rule.key) for switch, rule in flows]
        return True

    def _start_update(self, hop: DirectedLink, bypass: Bypass, path: list[DirectedLink], now: float) -> None:
        tables = self._switches.tables
        while True:
            self._last_label_number += 1
            label = format_bypass_label(self._last_label_number)
            flows = build_bypass_flows(tables, hop, path, label)
            if not any(rule.key in tables[switch].desired for switch, rule in flows):
                break
        group = build_failover_group(hop.src_port.port, build_bypass_bucket(path, label))
        stages = [
            [RuleWrite(switch, rule, False, False) for switch, rule in flows],
            [RuleWrite(hop.src_port.switch, group, True, True)],
        ]
        required_switches = {hop.src_port.switch, *(switch for switch, _ in flows)}
        change = TreeChange(
            None,
            {},
            is_full_update=False,
            stages=stages,
            rules_to_drain=bypass.flows,
            required_switches=required_switches,
        )
        bypass.next_path = path
        bypass.next_label = label
        bypass.update = StagedUpdate(change, tables, partial(self._confirmed.__setitem__, hop, None), now, "failover")
        self._advance_update(hop, now)

    def _advance_update(self, hop: DirectedLink, now: float) -> None:
        bypass = self.bypasses[hop]
        update = bypass.update
        if update is None or not update.advance_stage():
            return
        bypass.update = None
        bypass.is_rejected = bool(update.rule_errors)
        self._retired_rules.retire_rules(update.release_old_rules(), update.cause, now, update.lost_switches)
        if not update.failed:
            bypass.path = bypass.next_path
            bypass.label = bypass.next_label
            bypass.flows = [RuleRef(step.switch, step.rule.key) for step in update.change.stages[0]]
        for callback in self.change_callbacks:
            callback(hop, now)


def _get_end_switches(hop: DirectedLink) -> Iterable[int]:
    return hop.src_port.switch, hop.dst_port.switch


def _get_path_switches(path: Iterable[DirectedLink]) -> Iterable[int]:
    return (hop.dst_port.switch for hop in path)


def _get_group_ref(hop: DirectedLink) -> RuleRef:
    return RuleRef(hop.src_port.switch, make_failover_key(hop.src_port.port))
