"""Reports the cluster's conditions as findings of a controller."""

from collections.abc import Callable, Iterator

from obsta_app.cluster.election import Leadership
from obsta_app.reporting import finding_types
from obsta_app.reporting.conditions import Condition
from obsta_app.runtime.component import Component, Context


class ClusterMonitor(Component):
    """Derives conditions from the current ``Leadership``."""

    def __init__(self, context: Context, get_leadership: Callable[[], Leadership]) -> None:
        super().__init__(context)
        self._get_leadership = get_leadership

    def get_conditions(self, now: float) -> Iterator[Condition]:
        leadership = self._get_leadership()
        if leadership.is_compaction_denied:
            yield finding_types.ETCD_HISTORY_GROWS.create_condition()
        if leadership.error:
            yield finding_types.ETCD_UNAVAILABLE.create_condition(error=leadership.error)
        elif not leadership.is_leader and not leadership.leader:
            yield finding_types.NO_LEADER.create_condition()
