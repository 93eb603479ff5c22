"""IPv6 groups of link-local scope. They are flooded, but an MLD snooping switch forwards only the reported ones."""

from collections import Counter
from collections.abc import Iterator

from obsta_app.addressing.addresses import SwitchPort
from obsta_app.config.options import Config
from obsta_app.packets.igmp import RecordType, Report
from obsta_app.scheduling.timers import Timers

_ALL_NODES = "ff02::1"
# A group's fourth hex digit. The third holds flags, such as that of a transient group in ff12::/16.
_LINK_SCOPE = "2"


class LinkLocalGroups:
    """Member ports by link-local group. Leaves are ignored, since no query is sent; memberships time out."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self.ports: dict[str, set[SwitchPort]] = {}
        self._group_counts: Counter[SwitchPort] = Counter()
        self.timers: Timers[tuple[SwitchPort, str]] = Timers()

    def apply_config(self, config: Config) -> None:
        self._config = config

    def receive_report(self, endpoint: SwitchPort, report: Report, now: float) -> Iterator[str]:
        """Process ``report``, and yield the groups that ``endpoint`` has newly joined."""
        for record_type, group, _ in report.records:
            if group[3] == _LINK_SCOPE and group != _ALL_NODES and record_type in (RecordType.IS_EX, RecordType.TO_EX):
                is_new = (endpoint, group) not in self.timers
                if is_new and self._group_counts[endpoint] >= self._config.max_groups_per_port:
                    continue
                self.timers.set_deadline((endpoint, group), now + self._config.membership_interval)
                if is_new:
                    self._group_counts[endpoint] += 1
                    self.ports.setdefault(group, set()).add(endpoint)
                    yield group

    def expire_groups(self, now: float) -> list[str]:
        return [self._remove_membership(*key) for key in self.timers.pop_expired(now)]

    def close_port(self, endpoint: SwitchPort) -> list[str]:
        groups = (
            [group for group, ports in self.ports.items() if endpoint in ports] if self._group_counts[endpoint] else []
        )
        return [self._remove_membership(endpoint, group) for group in groups]

    def _remove_membership(self, endpoint: SwitchPort, group: str) -> str:
        self.timers.cancel_deadline((endpoint, group))
        self._group_counts[endpoint] -= 1
        self.ports[group].remove(endpoint)
        if not self.ports[group]:
            del self.ports[group]
        return group
