"""Views of the findings for health, the metrics, and the ``problems`` field of switches and links."""

from collections import Counter
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from typing import Any

from obsta_app.addressing.addresses import format_dpid
from obsta_app.controller.core import Controller
from obsta_app.reporting.conditions import PROBLEM, FindingType
from obsta_app.reporting.finding_types import FINDING_TYPES
from obsta_app.reporting.findings import Finding
from obsta_app.scheduling.cooperative import CooperativeIterator

# The maximum length of a finding's `explains` list.
MAX_EXPLAINED = 50


def format_iso_time(unix_time: float) -> str:
    return datetime.fromtimestamp(unix_time, UTC).isoformat(timespec="milliseconds")


class FindingsView:
    """A snapshot of the unsuppressed findings, grouped by root cause."""

    def __init__(self, controller: Controller, yield_periodically: CooperativeIterator) -> None:
        self._controller = controller
        self._yield_periodically = yield_periodically
        registry = controller.findings
        self.by_type: dict[FindingType, list[Finding]] = {finding_type: [] for finding_type in FINDING_TYPES}
        self.suppressed: Counter[FindingType] = Counter()
        # Maps each root cause to the findings that it causes.
        self.roots: dict[Finding, list[Finding]] = {}
        for finding in yield_periodically(
            finding for finding_type in FINDING_TYPES for finding in registry.get_by_type(finding_type)
        ):
            if registry.is_suppressed(finding):
                self.suppressed[finding.finding_type] += 1
                continue
            self.by_type[finding.finding_type].append(finding)
            root = registry.find_root_cause(finding)
            effects = self.roots.setdefault(root, [])
            if root is not finding:
                effects.append(finding)

    @property
    def has_problems(self) -> bool:
        return any(findings for finding_type, findings in self.by_type.items() if finding_type.severity == PROBLEM)

    def count_findings(self, *finding_types: FindingType) -> int:
        return sum(len(self.by_type[finding_type]) for finding_type in finding_types)

    def render_findings(self, max_per_type: int, epoch: float) -> Iterator[dict[str, Any]]:
        """Yield up to ``max_per_type`` root causes of each type, problems first. ``epoch`` converts to Unix time."""
        counts: Counter[FindingType] = Counter()
        for root in self._yield_periodically(
            sorted(self.roots, key=lambda finding: finding.finding_type.severity != PROBLEM)
        ):
            counts[root.finding_type] += 1
            if counts[root.finding_type] <= max_per_type:
                effects = self.roots[root]
                yield {
                    **self._render_finding(root, epoch),
                    "advice": root.finding_type.advice,
                    "explains": [self._render_finding(finding, epoch) for finding in effects[:MAX_EXPLAINED]],
                    "explains_total": len(effects),
                }

    def _render_finding(self, finding: Finding, epoch: float) -> dict[str, Any]:
        resource = finding.condition.resource._replace(name=None)
        if resource.group:
            resource = resource._replace(vlan=resource.vlan or self._controller.config.vlan)
        fields = {name: value for name, value in resource._asdict().items() if value is not None}
        fields.update((name, format_dpid(fields[name])) for name in ("switch", "peer") if name in fields)
        return {
            "code": finding.finding_type.code,
            "severity": finding.finding_type.severity,
            "subject": fields,
            "since": format_iso_time(epoch + finding.since),
            "text": format_finding(self._controller, finding),
        }


def format_finding(controller: Controller, finding: Finding) -> str:
    return controller.names.format_message(finding.finding_type.text, finding.condition.parameters)


def list_problem_codes(controller: Controller, findings: Iterable[Finding]) -> list[str]:
    """Return the distinct codes of the unsuppressed ``findings`` with severity PROBLEM."""
    problems = (finding for finding in findings if finding.finding_type.severity == PROBLEM)
    return list(
        dict.fromkeys(item.finding_type.code for item in problems if not controller.findings.is_suppressed(item))
    )
