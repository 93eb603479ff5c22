"""Conditions that only the socket layer can detect, such as an incomplete handshake."""

from obsta_app.reporting.conditions import Condition, FindingType, Resource
from obsta_app.runtime.component import Component, Context

_MAX_CONDITIONS = 1000


class ConnectionFindings(Component):
    """Stores at most ``_MAX_CONDITIONS`` conditions, each with an expiry time."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._conditions: dict[tuple[FindingType, Resource], tuple[Condition, float]] = {}

    def record_condition(self, condition: Condition, until: float) -> None:
        """Report ``condition`` until the time ``until``. Recording it again replaces that time."""
        key = condition.finding_type, condition.resource
        if key in self._conditions or len(self._conditions) < _MAX_CONDITIONS:
            self._conditions[key] = condition, until

    def get_conditions(self, now: float) -> list[Condition]:
        self._conditions = {
            key: (condition, until) for key, (condition, until) in self._conditions.items() if until > now
        }
        return [condition for condition, _ in self._conditions.values()]
