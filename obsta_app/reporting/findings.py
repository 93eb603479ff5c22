"""The registry of current findings.

Each owner reports its current conditions. The registry diffs them against the previous report, and raises and resolves
findings, each with an event and a log line. Health, the metrics and ``why`` only read it.
"""

import logging
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass

from obsta_app.addressing.addresses import SwitchPort
from obsta_app.reporting.conditions import PROBLEM, Condition, FindingType, Resource
from obsta_app.reporting.events import Episode, EventLog

# Rate limit on log lines, per finding type. Events are not limited.
_MAX_LOG_LINES_PER_WINDOW = 20
_LOG_WINDOW_SECONDS = 10.0


@dataclass(eq=False)
class Finding:
    """The latest report of a condition, with the times of its first and last report."""

    condition: Condition
    since: float
    last_reported: float
    # Seconds of its duration during which the controller lagged.
    controller_lag: float = 0.0
    # True once the grace period has expired.
    is_active: bool = False
    # Set once an event has raised the finding, so that another event resolves it.
    episode: Episode | None = None

    @property
    def finding_type(self) -> FindingType:
        return self.condition.finding_type


class Findings:
    """Tracks conditions by owner, and indexes the active findings by type and location."""

    def __init__(self, events: EventLog) -> None:
        self._events = events
        # Each owner's conditions, including those in their grace period.
        self._by_owner: dict[Hashable, dict[tuple[FindingType, Resource], Finding]] = {}
        self._active: dict[FindingType, dict[Resource, Finding]] = {}
        # The few findings without a group, by (switch, port). Either may be None.
        self._by_location: dict[tuple[int | None, int | None], dict[Finding, None]] = {}
        self._log_line_counts: Counter[FindingType] = Counter()
        self._log_window_end = self._startup_end = 0.0
        # The controller's lag in seconds. It extends grace periods, even after the controller has caught up.
        self.lag = 0.0
        # Counts raised and resolved findings, with or without an event.
        self.change_count = 0
        # Called with a finding after the event that raises it has been recorded.
        self.raise_callbacks: list[Callable[[Finding, Episode], None]] = []

    # Updates

    def set_conditions(self, owner: Hashable, conditions: Iterable[Condition], now: float) -> int:
        """Replace the conditions of ``owner``. Return how many remain tracked, including those in their hold time."""
        previous = self._by_owner.pop(owner, {})
        current: dict[tuple[FindingType, Resource], Finding] = {}
        for condition in conditions:
            key = condition.finding_type, condition.resource
            finding = current[key] = current.get(key) or previous.pop(key, None) or Finding(condition, now, now)
            finding.condition = condition
            finding.last_reported = now
        for key, finding in previous.items():
            if finding.is_active and now < finding.last_reported + finding.finding_type.hold_seconds:
                current[key] = finding
            else:
                self._resolve_finding(finding, now)
        for finding in current.values():
            if self.lag:
                finding.controller_lag = max(finding.controller_lag, min(self.lag, now - finding.since))
            if not finding.episode and self._has_grace_expired(finding, now):
                self._raise_finding(finding, now)
            elif finding.is_active:  # Another owner may have stated the same, and have ended it since.
                self._active[finding.finding_type].setdefault(finding.condition.resource, finding)
        if current:
            self._by_owner[owner] = current
        return len(current)

    def defer_events_until(self, time: float) -> None:
        """Defer the events of ``deferred_at_startup`` findings until ``time``."""
        self._startup_end = time

    # Queries

    def get_by_type(self, finding_type: FindingType) -> list[Finding]:
        """Return all active findings of ``finding_type``, including dependent and suppressed ones."""
        return list(self._active.get(finding_type, {}).values())

    def get_finding(self, finding_type: FindingType, resource: Resource) -> Finding | None:
        return self._active.get(finding_type, {}).get(resource)

    def get_by_location(self, switch: int, port: int | None = None) -> list[Finding]:
        """Return the findings on ``switch`` itself or, with ``port``, on that port and its outgoing link."""
        return list(self._by_location.get((switch, port), ()))

    def is_suppressed(self, finding: Finding) -> bool:
        return any(self._iter_related(finding, finding.finding_type.suppressed_by))

    def find_root_cause(self, finding: Finding) -> Finding:
        """Return the root cause of ``finding``, or ``finding`` itself if it has none."""
        causes = self._iter_related(finding, finding.finding_type.root_cause_types)
        cause = next((other for other in causes if not self.is_suppressed(other)), None)
        return self.find_root_cause(cause) if cause else finding

    def _iter_related(self, finding: Finding, finding_types: Sequence[FindingType]) -> Iterator[Finding]:
        """Yield the findings of ``finding_types`` on the switches, link and upstream resources of ``finding``."""
        switch, _, peer, *_ = finding.condition.resource
        for finding_type in finding_types:
            if active := self._active.get(finding_type):
                resources = Resource(switch), Resource(peer), Resource(switch, peer=peer), Resource(peer, peer=switch)
                yield from (
                    active[resource]
                    for resource in (*resources, *finding.condition.upstream_resources)
                    if resource in active
                )

    # Raising and resolving

    def _has_grace_expired(self, finding: Finding, now: float) -> bool:
        finding_type = finding.finding_type
        is_lag_sensitive = finding_type.grace_seconds or finding_type.deferred_at_startup
        delay = max(finding.controller_lag, self.lag) if is_lag_sensitive else 0.0
        return now >= finding.since + finding_type.grace_seconds + delay

    def _raise_finding(self, finding: Finding, now: float) -> None:
        """Activate ``finding``. Its event is deferred while it has another root cause, or during startup."""
        finding_type = finding.finding_type
        resource = finding.condition.resource
        self.change_count += not finding.is_active
        finding.is_active = True
        self._active.setdefault(finding_type, {})[resource] = finding
        if resource.group is None:
            self._by_location.setdefault((resource.switch, resource.port), {})[finding] = None
        root = self.find_root_cause(finding)
        if root is not finding:
            if root.episode:
                port = (
                    None
                    if resource.switch is None or resource.port is None
                    else SwitchPort(resource.switch, resource.port)
                )
                self._events.record_dependent(root.episode, port, resource.group)
        elif not (finding_type.deferred_at_startup and now < self._startup_end + self.lag):
            episode = finding.episode = Episode(finding.since)
            text, _, cause = finding_type.text.partition(": ")
            event_type = finding_type.event_type if finding_type.severity == PROBLEM else "notice"
            level = self._get_log_level(finding_type, finding_type.log_level, now)
            self._events.record_event(
                now, event_type, text, cause, finding.condition.parameters, level, finding_type.code, episode
            )
            for callback in self.raise_callbacks:
                callback(finding, episode)

    def _resolve_finding(self, finding: Finding, now: float) -> None:
        finding_type = finding.finding_type
        resource = finding.condition.resource
        if finding.is_active:
            self.change_count += 1
            if self._active[finding_type].get(resource) is finding:
                del self._active[finding_type][resource]
            self._by_location.get((resource.switch, resource.port), {}).pop(finding, None)
        if episode := finding.episode:
            episode.duration = now - finding.since
            event_type = "recovery" if finding_type.severity == PROBLEM else "notice"
            parameters = {**finding.condition.parameters, "lasted": episode.duration}
            level = self._get_log_level(finding_type, min(finding_type.log_level, logging.INFO), now)
            self._events.record_event(
                now,
                event_type,
                finding_type.resolved_text,
                "it lasted {lasted:.1f} s",
                parameters,
                level,
                finding_type.code,
                episode,
            )

    def _get_log_level(self, finding_type: FindingType, level: int, now: float) -> int:
        """Return ``level``, or 0 if ``finding_type`` has exceeded its log rate limit."""
        if now >= self._log_window_end:
            self._log_window_end = now + _LOG_WINDOW_SECONDS
            self._log_line_counts.clear()
        self._log_line_counts[finding_type] += 1
        return level if self._log_line_counts[finding_type] <= _MAX_LOG_LINES_PER_WINDOW else 0


class IncrementalScanner[Key: Hashable]:
    """Reports the conditions of a large set of objects by scanning it round-robin in batches.

    ``get_keys`` lists the objects, and ``get_conditions`` returns the conditions of one. It is also called for a
    deleted object, until that has no findings left.
    """

    # The processing time of one condition, relative to scanning a key that has none.
    _COST_PER_CONDITION = 10

    def __init__(
        self,
        findings: Findings,
        get_keys: Callable[[], Iterable[Key]],
        get_conditions: Callable[[Key], Sequence[Condition]],
        batch_size: int,
    ) -> None:
        self._findings = findings
        self._get_keys = get_keys
        self._get_conditions = get_conditions
        self._batch_size = batch_size
        self._pending_keys: list[Key] = []
        self._keys_with_conditions: dict[Key, None] = {}

    def scan_next_batch(self, now: float) -> None:
        if not self._pending_keys:
            self._pending_keys = [
                *self._keys_with_conditions,
                *(key for key in self._get_keys() if key not in self._keys_with_conditions),
            ]
            self._pending_keys.reverse()
        remaining_cost = self._batch_size
        while self._pending_keys and remaining_cost > 0:
            remaining_cost -= 1 + self._COST_PER_CONDITION * self.scan_key(self._pending_keys.pop(), now)

    def scan_key(self, key: Key, now: float) -> int:
        """Report the conditions of ``key``, and return how many are tracked."""
        conditions = self._get_conditions(key)
        if not conditions and key not in self._keys_with_conditions:
            return 0
        if count := self._findings.set_conditions((self, key), conditions, now):
            self._keys_with_conditions[key] = None
        else:
            del self._keys_with_conditions[key]
        return count
