"""The gauges of the current state, computed at scrape time."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import chain

from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector
from prometheus_client.samples import Sample

from obsta_app.addressing.addresses import StreamKey, SwitchPort, format_dpid
from obsta_app.api.findings import FindingsView
from obsta_app.api.overview import find_missing_streams
from obsta_app.api.views import count_table_entries, get_current_costs
from obsta_app.areas.neighbours import Border
from obsta_app.controller.core import Controller
from obsta_app.forwarding.link_protection import STATES
from obsta_app.networks.channel_entry import ChannelEntry
from obsta_app.reporting import finding_types
from obsta_app.scheduling.cooperative import CooperativeIterator
from obsta_app.streams.stream import Stream

# The maximum number of series in a per-channel metric. A playlist may have fifty times as many entries.
MAX_CHANNELS = 1000
_WIRING_FINDINGS = (
    finding_types.LOOP_BLOCKED,
    finding_types.LOOP_UNSEEN,
    finding_types.STRAY_SWITCH,
    finding_types.VLANS_UNSUPPORTED,
    finding_types.LLDP_DROPPED,
)
# Gauges that count the findings of given types, root cause or not. obsta_problem covers any new type.
_FINDING_GAUGES = (
    ("obsta_reload_failed", "1 if the latest reload has failed", [finding_types.RELOAD_FAILED]),
    ("obsta_missing_channels", "Named channels with receivers and no sender", [finding_types.CHANNEL_MISSING]),
    ("obsta_drains", "Switches and links that are drained", [finding_types.SWITCH_DRAINED, finding_types.LINK_DRAINED]),
    ("obsta_silent_streams", "Streams with receivers whose steady sender stopped", [finding_types.SENDER_SILENT]),
    ("obsta_wiring_troubles", "Loops, and ports that lead to a switch not connected", _WIRING_FINDINGS),
    ("obsta_exposed_twins", "Pairs of twins that share more than they must", [finding_types.TWINS_EXPOSED]),
    ("obsta_overloaded_links", "Directions of links over their capacity", [finding_types.LINK_OVERLOADED]),
    ("obsta_losing_links", "Directions of links that lose streams", [finding_types.LINK_LOSES]),
)


class GaugeCollector(Collector):
    """The Prometheus collector of all gauges."""

    def __init__(
        self, controller: Controller, yield_periodically: CooperativeIterator, is_leader: Callable[[], bool]
    ) -> None:
        self._controller = controller
        self._yield_periodically = yield_periodically
        self._is_leader = is_leader

    def collect(self) -> Iterator[GaugeMetricFamily]:
        controller = self._controller
        streams = [stream for stream in controller.streams.all.values() if stream.sender]
        reported = [ports for lan in controller.memberships.lans.values() for ports in lan.querier.groups.values()]
        yield GaugeMetricFamily("obsta_leader", "1 if this controller leads, 0 on a standby", self._is_leader())
        yield from self._collect_findings(FindingsView(controller, self._yield_periodically))
        yield GaugeMetricFamily("obsta_trees", "Trees, one for each sender and group", len(streams))
        memberships = sum(map(len, reported)) + len(controller.memberships.static_members)
        yield GaugeMetricFamily("obsta_memberships", "Memberships by IGMP or MLD, and static ones", memberships)
        unserved = sum(len(stream.outgoing_ports.waiting_since) for stream in streams)
        yield GaugeMetricFamily("obsta_unserved_members", "Member ports that do not get their stream", unserved)
        yield GaugeMetricFamily(
            "obsta_links", "Working links", sum(link.up for link in controller.fabric.links.values())
        )

        switches = GaugeMetricFamily("obsta_switches", "Switches by state", labels=["state"])
        states = Counter(switch.state for switch in controller.switches.all.values())
        for state in ("ready", "waiting", "disconnected"):
            switches.add_metric([state], states[state])
        yield switches

        costs = GaugeMetricFamily("obsta_cost", "The latest slots' costs, summed over all trees", labels=["kind"])
        latest = list(map(get_current_costs, self._yield_periodically(streams)))
        for label in ("total", "tree", "branch", "rerouting", "spt"):
            costs.add_metric([label], sum(getattr(record, f"{label}_cost") for record in latest))
        yield costs

        tables = GaugeMetricFamily("obsta_table_entries", "Our entries in each switch", labels=["switch", "kind"])
        for dpid, switch in controller.switches.all.items():
            for label, count in count_table_entries(switch).items():
                tables.add_metric([format_dpid(dpid), label], count)
        yield tables
        borders = GaugeMetricFamily("obsta_borders", "Ports that lead to another fabric, by state", labels=["state"])
        for border in Border:
            borders.add_metric([border], sum(other is border for other in controller.borders.states.values()))
        yield borders
        yield from self._collect_loads(streams)
        yield from self._collect_channels(streams)

    def _collect_channels(self, streams: list[Stream]) -> Iterator[GaugeMetricFamily]:
        """Yield the metrics of the ``MAX_CHANNELS`` named channels with the most receivers."""
        controller = self._controller
        lineup = controller.names.site.channels
        rates: Counter[ChannelEntry] = Counter()
        receivers: dict[ChannelEntry, set[SwitchPort]] = defaultdict(set)
        for stream in self._yield_periodically(streams):
            if (entry := lineup.find_entry(stream.key.group, stream.key.source)) and not stream.is_muted:
                measured = stream.rate_estimator.rate if stream.rate_estimator else None
                rates[entry] += 0 if stream.has_stopped else round(measured or 0)
                receivers[entry] |= stream.outgoing_ports.members
        for (source, group, _), ports in self._yield_periodically(
            find_missing_streams(controller, self._yield_periodically).items()
        ):
            if entry := lineup.find_entry(group, source or None):
                receivers[entry] |= ports
        in_use = sorted(receivers, key=lambda entry: -len(receivers[entry]))
        named = (entry for entry in chain(in_use, lineup.entries.values()) if entry.name)
        exported: dict[ChannelEntry, dict[str, str]] = {}
        for entry in named:
            exported[entry] = {"name": str(entry.name), "group": entry.group, "source": entry.source or ""}
            if len(exported) == MAX_CHANNELS:
                break
        counts = [(labels, float(len(receivers.get(entry, ())))) for entry, labels in exported.items()]
        yield self._build_lazy_gauge("obsta_channel_viewers", "The receiver ports of a named channel", counts)
        measured_rates = [(labels, float(rates[entry])) for entry, labels in exported.items()]
        yield self._build_lazy_gauge(
            "obsta_channel_bits_per_second", "The measured rate of a named channel", measured_rates
        )
        omitted = sum(bool(entry.name) and entry not in exported for entry in in_use)
        yield GaugeMetricFamily("obsta_channels_omitted", "Named channels in use without their own series", omitted)

    def _collect_findings(self, view: FindingsView) -> Iterator[GaugeMetricFamily]:
        problems = GaugeMetricFamily("obsta_problem", "The findings in health, by code", labels=["code"])
        roots = Counter(finding.finding_type for finding in view.roots)
        for finding_type in finding_types.FINDING_TYPES:
            problems.add_metric([finding_type.code], roots[finding_type])
        yield problems
        for name, help_text, counted_types in _FINDING_GAUGES:
            yield GaugeMetricFamily(name, help_text, view.count_findings(*counted_types))
        throttled = {finding.condition.parameters["port"] for finding in view.by_type[finding_types.PORT_THROTTLED]}
        yield GaugeMetricFamily("obsta_throttled_ports", "Ports that recently exceeded a rate limit", len(throttled))
        repair = GaugeMetricFamily("obsta_out_for_repair", "Drained switches and links that are down", labels=["kind"])
        repair.add_metric(
            ["switch"], view.suppressed[finding_types.SWITCH_LOST] + view.suppressed[finding_types.SWITCH_NOT_READY]
        )
        repair.add_metric(["link"], view.suppressed[finding_types.LINK_DOWN])
        yield repair
        lossy_links = (finding.condition.parameters for finding in view.by_type[finding_types.LINK_LOSES])
        yield self._build_lazy_gauge(
            "obsta_link_stream_loss",
            "The fraction of stream traffic lost on a lossy link direction",
            [
                ({"from": str(parameters["port"]), "to": str(parameters["peer"])}, parameters["share"])
                for parameters in lossy_links
            ],
        )

    def _collect_loads(self, streams: list[Stream]) -> Iterator[GaugeMetricFamily]:
        loads = self._controller.loads
        labels_by_direction = {
            direction: {"from": str(hop.src_port), "to": str(hop.dst_port)}
            for hop, direction in loads.directions.items()
        }
        yield self._build_lazy_gauge(
            "obsta_link_bits_per_second",
            "The rates reserved on a direction of a link, and its other load",
            [(labels, direction.reserved + direction.background) for direction, labels in labels_by_direction.items()],
        )
        yield self._build_lazy_gauge(
            "obsta_link_load",
            "Reserved and other load as a fraction of the capacity",
            [
                (labels, (x.reserved + x.background) / x.capacity)
                for x, labels in labels_by_direction.items()
                if x.capacity < math.inf
            ],
        )
        protection = GaugeMetricFamily(
            "obsta_link_protection", "Directions of working links, by state", labels=["state"]
        )
        states = Counter(map(self._controller.streams.protection.get_state, self._yield_periodically(loads.directions)))
        for state in STATES:
            protection.add_metric([state], states[state])
        yield protection
        yield GaugeMetricFamily(
            "obsta_node_protected_streams",
            "Streams with a backup node for at least one switch",
            len(self._controller.node_protection.rule_store.protected),
        )
        rates = [(self._build_labels(stream.key), stream.rate) for stream in self._yield_periodically(streams)]
        yield self._build_lazy_gauge("obsta_stream_bits_per_second", "The rate reserved for a stream", rates)

    def _build_labels(self, stream_key: StreamKey) -> dict[str, str]:
        labels = {"source": stream_key.source, "group": stream_key.group}
        if stream_key.vlan is not None:
            labels["vlan"] = str(stream_key.vlan)
        if name := self._controller.names.get_channel_name(stream_key.group, stream_key.source):
            labels["name"] = name
        return labels

    def _build_lazy_gauge(
        self, name: str, help_text: str, values: Sequence[tuple[dict[str, str], float]]
    ) -> GaugeMetricFamily:
        """Return a gauge whose samples are generated from ``values`` lazily, so that serialization yields too."""
        family = GaugeMetricFamily(name, help_text)
        family.samples = (Sample(name, *sample) for sample in self._yield_periodically(values))  # type: ignore[assignment]
        return family
