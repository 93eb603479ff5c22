"""The controller's Prometheus metrics. Label cardinality is bounded, regardless of host traffic."""

from collections.abc import Iterator
from functools import lru_cache

from prometheus_client import CollectorRegistry, Counter, Histogram
from prometheus_client.core import CounterMetricFamily
from prometheus_client.registry import Collector

_BUCKETS_SECONDS = (0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10)


class _SentTotals:
    """Message and byte counts for one label set."""

    messages = bytes = 0


class _SentCollector(dict[tuple[str, str], _SentTotals], Collector):
    """Counts sent messages by type and cause. prometheus_client's counters would cost more than the encoding."""

    __hash__ = object.__hash__  # type: ignore[assignment]

    def __missing__(self, label: tuple[str, str]) -> _SentTotals:
        return self.setdefault(label, _SentTotals())

    def collect(self) -> Iterator[CounterMetricFamily]:
        for name, help_text in (
            ("messages", "OpenFlow messages sent"),
            ("bytes", "Bytes of the OpenFlow messages sent"),
        ):
            family = CounterMetricFamily(f"obsta_openflow_{name}", help_text, labels=("type", "cause"))
            for label, totals in self.items():
                family.add_metric(label, getattr(totals, name))
            yield family


class Metrics:
    """The counters and histograms, in a private registry."""

    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        self._get_igmp_counter = lru_cache(None)(
            self._create_counter("igmp_messages", "IGMP and MLD messages read", "type").labels
        )
        self.igmp_drops = self._create_counter("igmp_drops", "IGMP messages and records rejected", "reason")
        self.drops = self._create_counter("packet_drops", "Other packets and senders rejected", "reason")
        self.sent = _SentCollector()
        self.registry.register(self.sent)
        self.errors = self._create_counter("openflow_errors", "Rules that a switch rejected", "reason")
        self.repairs = self._create_counter("table_repairs", "Rules that differed from the expected table contents")
        self.switch_losses = self._create_counter("switch_losses", "Control connections that closed or stalled")
        self.exceptions = self._create_counter("exceptions", "Unexpected errors, each logged")
        self.slot_seconds = self._create_histogram("slot", "The engine's time for one slot of one tree")
        self.join_seconds = self._create_histogram(
            "join", "From a report until the switches confirm the member's rules"
        )
        updates = self._create_histogram("update", "From an update's start until its last barrier", "cause")
        self.update_seconds = {cause: updates.labels(cause) for cause in ("membership", "reroute")}

    def count_igmp_message(self, name: str) -> None:
        self._get_igmp_counter(name).inc()

    def _create_counter(self, name: str, help_text: str, *labels: str) -> Counter:
        return Counter(f"obsta_{name}", help_text, labels, registry=self.registry)

    def _create_histogram(self, name: str, help_text: str, *labels: str) -> Histogram:
        return Histogram(f"obsta_{name}_seconds", help_text, labels, registry=self.registry, buckets=_BUCKETS_SECONDS)
