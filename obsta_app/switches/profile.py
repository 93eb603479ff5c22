"""The capabilities of each switch model. docs/hardware.md has the sources for the HP values."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

from obsta_app.config.options import Config, PortConfig
from obsta_app.switches.messages import Connected
from obsta_app.switches.rules import (
    GROUP_IDS,
    RESUBMIT,
    SET_STAGE,
    VLAN_PRESENT,
    Action,
    Flow,
    FlowKey,
    FlowType,
    Match,
    PipelineStage,
)

_FIRST_METER_ID = 0xB570
_MAX_METERS = 8192
_MIN_METERS = 64
# Precomputed, so that all flows of a VLAN share one int object.
_VLAN_MATCHES = [VLAN_PRESENT | vlan for vlan in range(1 << 12)]


@dataclass(frozen=True)
class Profile:
    """The capabilities and limits of one switch, which determine the form of its rules."""

    name: str = "generic"
    table: int = 0
    # Frames reach ``table`` only through a goto-table flow that OBSTA installs in table 0.
    needs_goto_table: bool = False
    replication: str = "group"
    # Above these two limits, a flow uses output actions instead of a group.
    max_buckets: int | None = None
    max_groups: int = len(GROUP_IDS)
    max_flows: int | None = None
    vlan: int | None = None
    # It can match and rewrite destination MACs, also in buckets, as branch forwarding and probe reflection need.
    labels: bool = True
    # It has fast-failover groups, and the extensions of Open vSwitch that a bypass needs.
    failover: bool = False
    ipv6: bool = True
    # It can rewrite an IP source address, to give a backup encoder's datagrams the primary's address.
    ip_rewrite: bool = True
    # It is known to match a masked IPv4 address.
    supports_ipv4_masks: bool = True
    # It can flood in the data plane, which needs masks, a large group and capacity for five flows per port.
    floods: bool = False
    meter_ids: range = range(0)
    # A tag on a packet-in may have been added by the switch rather than the host.
    tags_packet_ins: bool = False
    # The update interval of its flow counters, in seconds.
    counter_interval: float = 0.0
    # It forwards from a flow cache, which lags behind its tables.
    has_flow_cache: bool = False
    # It can resubmit a frame, and push and pop tags.
    supports_stages: bool = False
    # The VLAN-restricted ports, and the ports that are closed because the switch does not support their options.
    vlan_ports: Mapping[int, PortConfig] = field(default_factory=dict, hash=False)
    closed_ports: frozenset[int] = frozenset()
    # The meter block of each port whose block index is not its port number.
    remapped_meter_blocks: Mapping[int, int] = field(default_factory=dict, hash=False)

    @cached_property
    def without_ports(self) -> Profile:
        """The interned profile without per-port fields, so that switches of one model share cached rules."""
        return _intern_profile(replace(self, vlan_ports={}, closed_ports=frozenset(), remapped_meter_blocks={}))

    @property
    def meter_blocks(self) -> range:
        """The block indices. Each block holds the four meters of one port, in the lower half of ``meter_ids``."""
        return range(1, (len(self.meter_ids) // 2 + 2) // 4)

    def assign_meter_blocks(self, ports: Collection[int]) -> Profile:
        """Return the profile with a free meter block for each of ``ports`` whose number is out of range or in use."""
        blocks = self.meter_blocks
        remapped = {
            port: block for port, block in self.remapped_meter_blocks.items() if port in ports and block in blocks
        }
        used_blocks = set(remapped.values())
        unassigned_ports = sorted(
            port for port in ports if port not in remapped and (port not in blocks or port in used_blocks)
        )
        remapped.update(
            zip(
                unassigned_ports,
                (block for block in reversed(blocks) if block not in ports and block not in used_blocks),
            )
        )
        return self if remapped == self.remapped_meter_blocks else replace(self, remapped_meter_blocks=remapped)

    def build_resubmit_actions(self, stage: PipelineStage) -> tuple[Action, ...]:
        return Action(SET_STAGE, stage), Action(RESUBMIT, self.table)

    @cached_property
    def vlan_vid(self) -> int | None:
        """The default ``vlan_vid`` match value of this switch's flows."""
        return None if self.vlan is None else VLAN_PRESENT | self.vlan

    def get_vlan_match(self, vlan: int | None) -> int | None:
        """Return the ``vlan_vid`` match value for ``vlan``, where None means untagged."""
        if self.vlan is not None or (vlan is None and self.tags_packet_ins):
            return self.vlan_vid
        return 0 if vlan is None else _VLAN_MATCHES[vlan]

    def get_match_vlan(self, match: Match) -> int | None:
        """Return the VLAN of ``match``; the inverse of ``get_vlan_match``."""
        return match.vlan_vid & 0xFFF if match.vlan_vid and self.vlan is None else None

    def build_flow(
        self,
        flow_type: FlowType,
        priority: int,
        actions: tuple[Action, ...],
        idle_timeout: int = 0,
        meter: int | None = None,
        **match: Any,
    ) -> Flow:
        return Flow(
            FlowKey(self.table, priority, Match(vlan_vid=self.vlan_vid, **match)),
            actions,
            flow_type,
            idle_timeout,
            meter,
        )


@lru_cache(1 << 6)
def _intern_profile(profile: Profile) -> Profile:
    return profile


class Model(NamedTuple):
    """A row of MODELS: patterns for the switch description, and the profile before handshake features restrict it."""

    manufacturer: str
    hardware: str
    profile: Profile
    # The default of the ``meters`` option.
    uses_meters: bool = True
    # Label support depends on set-field in the reported group features, rather than on ``profile``.
    reports_set_field: bool = False
    # It sends packet-ins only after a SET_CONFIG message.
    needs_set_config: bool = False
    # The later tables of a pipeline whose table 0 is writable and drops unmatched frames.
    custom_tables: range = range(0)

    def matches_switch(self, switch: Connected) -> bool:
        manufacturer_match = re.match(self.manufacturer, switch.manufacturer, re.IGNORECASE)
        return bool(manufacturer_match and re.search(self.hardware, switch.hardware))


HP5406ZL = Profile(
    "hp5406zl",
    table=100,
    replication="outputs",
    max_buckets=8,
    max_groups=1024,
    labels=False,
    tags_packet_ins=True,
    ipv6=False,
    ip_rewrite=False,
    supports_ipv4_masks=False,
    counter_interval=20.0,
)
# The first matching row is a switch's model.
MODELS = (
    Model("HP|Aruba|Hewlett", r"54\d\d", HP5406ZL, uses_meters=False, custom_tables=range(1, 100)),
    Model(
        "",
        r"\AOpen vSwitch\Z",
        Profile(failover=True, has_flow_cache=True, supports_stages=True),
        needs_set_config=True,
    ),
    Model("", "", Profile(), reports_set_field=True),
)
# The options of a switch that replace the profile's field of the same name.
_OVERRIDE_OPTIONS = (
    "table", "replication", "max_buckets", "max_groups", "max_flows", "vlan", "labels", "ipv6", "counter_interval",
    "ip_rewrite",
)  # fmt: skip


def find_model(switch: Connected, profile_name: str | None = None) -> Model:
    """Return the model that matches ``switch``, among those with ``profile_name`` if that is given."""
    candidates = [model for model in MODELS if profile_name in (None, model.profile.name)]
    return next((model for model in candidates if model.matches_switch(switch)), candidates[-1])


def choose_profile(dpid: int, switch: Connected, config: Config) -> Profile:
    """Return the model's profile for ``switch``, restricted by its features and then overridden by ``config``."""
    settings = config.get_switch_config(dpid)
    model = find_model(switch, settings.profile)
    profile = _restrict_to_features(model, switch)
    uses_meters = model.uses_meters if settings.meters is None else settings.meters
    may_fail_over = config.fast_failover and settings.fast_failover is not False and settings.max_groups != 0
    profile = replace(
        profile,
        vlan=config.vlan,
        failover=profile.failover and may_fail_over,
        meter_ids=_get_meter_ids(switch.max_meters) if uses_meters else range(0),
    )
    overrides = {name: getattr(settings, name) for name in _OVERRIDE_OPTIONS}
    profile = replace(profile, **{name: value for name, value in overrides.items() if value is not None})
    profile = replace(profile, needs_goto_table=profile.table in model.custom_tables)
    has_flood_capacity = profile.max_groups > 0 and profile.max_buckets is None and profile.max_flows is None
    profile = replace(profile, floods=config.unicast and profile.labels and profile.ipv6 and has_flood_capacity)
    vlan_ports = {
        endpoint.port: config.get_port_config(endpoint)
        for endpoint, options in config.ports.items()
        if endpoint.switch == dpid and options.has_vlans
    }
    if profile.supports_stages and profile.vlan is None:
        return replace(profile, vlan_ports=vlan_ports)
    return replace(profile, closed_ports=frozenset(vlan_ports))


def _restrict_to_features(model: Model, switch: Connected) -> Profile:
    """Return the profile of ``model``, restricted to the features that ``switch`` reported in its handshake."""
    profile = model.profile
    is_table_usable = not switch.stream_tables or profile.table in switch.stream_tables
    return replace(
        profile,
        table=profile.table if is_table_usable else switch.stream_tables[0],
        replication=profile.replication if switch.max_groups else "outputs",
        max_groups=min(profile.max_groups, switch.max_groups),
        labels=switch.buckets_rewrite if model.reports_set_field else profile.labels,
        ip_rewrite=switch.buckets_rewrite if model.reports_set_field else profile.ip_rewrite,
        failover=profile.failover and switch.supports_failover,
        # The flow cache depends on the actual model, not on the configured profile.
        has_flow_cache=find_model(switch).profile.has_flow_cache,
    )


def _get_meter_ids(max_meters: int) -> range:
    """Return OBSTA's meter ids. Meters have no cookie, so the range starts well above the ids of other apps."""
    if max_meters < _MIN_METERS:
        return range(0)
    first = min(_FIRST_METER_ID, max_meters // 2)
    return range(first, min(first + _MAX_METERS, max_meters))
