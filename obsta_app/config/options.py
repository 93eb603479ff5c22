"""The controller's options: their types, ranges, defaults and descriptions.

``make docs`` generates the manual's tables from this file. The docstring under an option is its description, and a
comment among the options starts a section.
"""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from enum import Flag, auto
from functools import cached_property
from ipaddress import ip_address, ip_network
from pathlib import Path
from typing import Any

from obsta_app.addressing.addresses import (
    StaticEntry,
    SwitchPort,
    address_to_int,
    parse_vlan,
)
from obsta_app.config import values
from obsta_app.config.values import Network, Parser, RangeValue, RouterPort, TwinRanges
from obsta_app.engine import Parameters
from obsta_app.engine.catalog import check_stretch, check_twins
from obsta_app.engine.parameters import Assignment

# Limits one slot's search to about 15 ms, since it blocks message processing. The next slot resumes the search. With
# `joins = slot` there is no limit, so that the result equals the simulator's.
MAX_SLOT_STEPS = 4_000_000
# Relative to the state file's directory. A configured ``history_file`` is an absolute path.
DEFAULT_HISTORY_FILE = "history.sqlite"


class ReloadAction(Flag):
    """The actions that a changed option requires at run time. Each component tests the flags that concern it."""

    # The option is read on every use.
    NONE = 0
    # Schedule a slot for every tree, with the new algorithm or parameters.
    TREES = auto()
    # Rebuild the graph from the link weights and capacities.
    GRAPH = auto()
    # Probe every port now.
    PROBES = auto()
    # Discard the link measurements.
    MEASUREMENTS = auto()
    # Reselect branch or hop-by-hop forwarding.
    FORWARDING = auto()
    # Recompute each stream's rate, priority and timeout.
    STREAMS = auto()
    # Recheck all members and senders against the policy, and query the ports whose reports were rejected.
    ACCESS = auto()
    # Send every port its start-up queries.
    QUERIES = auto()
    # Recompute the router ports and the streams that they receive.
    ROUTERS = auto()
    # Add and remove static members and senders.
    STATIC_ENTRIES = auto()
    # Rebuild each port's rules and meters.
    PORT_RULES = auto()
    # Reset the VLAN state of the changed port.
    VLANS = auto()
    # Recompute the flood tree.
    FLOOD_TREE = auto()
    # Reselect the streams that have node protection.
    NODE_PROTECTION = auto()
    ALL = (
        TREES | GRAPH | PROBES | MEASUREMENTS | FORWARDING | STREAMS | ACCESS | QUERIES | ROUTERS
        | STATIC_ENTRIES | PORT_RULES | VLANS | FLOOD_TREE | NODE_PROTECTION
    )  # fmt: skip
    # The option keeps its value until the controller restarts.
    RESTART = auto()


def _define_option(default: Any, parse: Parser | None, reload_action: ReloadAction = ReloadAction.ALL) -> Any:
    """Return the dataclass field for an option. The default ``reload_action`` is safe for any option.

    If ``parse`` is None, the option is a list of ports, parsed by ``ReferenceResolver.parse_<option name>``.
    """
    return field(default=default, metadata={"parse": parse, "reload_action": reload_action})


@dataclass(frozen=True)
class SwitchConfig:
    """One ``[obsta.switch.DPID]`` section. For None, the value comes from the profile or the topology file."""

    # One switch
    # A section `[obsta.switch.SWITCH]` overrides the topology file and the detected profile.
    name: str | None = _define_option(None, str, ReloadAction.NONE)
    """A name that is shown and accepted in place of the datapath id."""
    branch_weight: float | None = _define_option(None, values.make_number_parser(0), ReloadAction.GRAPH)
    """Multiplies `alpha` at this switch; 1 if not given. Raise it where table space is scarce."""
    profile: str | None = _define_option(None, values.make_choice_parser("generic", "hp5406zl"), ReloadAction.RESTART)
    """`generic` or `hp5406zl`."""
    table: int | None = _define_option(None, values.make_integer_parser(0, 254), ReloadAction.RESTART)
    """The flow table to use."""
    replication: str | None = _define_option(None, values.make_choice_parser("group", "outputs"), ReloadAction.RESTART)
    """`group` for ALL groups, or `outputs` for several outputs in one flow."""
    max_buckets: int | None = _define_option(None, values.make_integer_parser(1), ReloadAction.RESTART)
    """An entry with more copies than this uses outputs, and no group."""
    max_groups: int | None = _define_option(None, values.make_integer_parser(0), ReloadAction.RESTART)
    """The maximum number of groups. Further entries use outputs."""
    max_flows: int | None = _define_option(None, values.make_integer_parser(8), ReloadAction.RESTART)
    """The maximum number of flows that OBSTA installs."""
    vlan: int | None = _define_option(None, values.make_integer_parser(1, 4094), ReloadAction.RESTART)
    """The VLAN that this switch's flows match, in place of the network's."""
    labels: bool | None = _define_option(None, values.parse_boolean, ReloadAction.RESTART)
    """Whether it can match and rewrite destination MACs, as branch forwarding needs."""
    meters: bool | None = _define_option(None, values.parse_boolean, ReloadAction.RESTART)
    """Whether to use its meters."""
    fast_failover: bool | None = _define_option(None, values.parse_boolean, ReloadAction.RESTART)
    """`false` disables bypasses and backup nodes on this switch and its links."""
    ipv6: bool | None = _define_option(None, values.parse_boolean, ReloadAction.RESTART)
    """Whether it can match masked IPv6 addresses, as flooding and the meter for MLD need."""
    ip_rewrite: bool | None = _define_option(None, values.parse_boolean, ReloadAction.RESTART)
    """Whether it can rewrite an IP source address, as a backup encoder needs."""
    counter_interval: float | None = _define_option(None, values.make_number_parser(0, 600), ReloadAction.RESTART)
    """Time between updates of its flow counters."""


@dataclass(frozen=True)
class PortConfig:
    """One port's options, from the ``[obsta.port.SWITCH:PORTS]`` sections. A VLAN of None means untagged."""

    # Ports
    # A section such as `[obsta.port.3:1-24,30]` applies to those ports of one switch. A later value overrides.
    # All sections together may cover at most 250,000 ports.
    name: str | None = _define_option(None, str, ReloadAction.NONE)
    """A name that is shown and accepted in place of the interface's."""
    hosts_only: bool = _define_option(False, values.parse_boolean, ReloadAction.PROBES | ReloadAction.ROUTERS)
    """The port is never a link, a border or a learned router port, and forwards immediately. A port that is limited to
    some VLANs is never a link or a border either.
    """
    native_vlan: int | None = _define_option(None, parse_vlan, ReloadAction.VLANS | ReloadAction.STATIC_ENTRIES)
    """Untagged frames belong to this VLAN, and its frames leave untagged."""
    tagged_vlans: frozenset[int] | None = _define_option(
        None, values.parse_vlan_list, ReloadAction.VLANS | ReloadAction.STATIC_ENTRIES
    )
    """The other VLANs that it may use: up to 512, as in `10, 20-29`, or `all` or `none`. If not given, that is none
    beside a `native_vlan`, and otherwise all but the [closed ones](other-equipment.md#vlans).
    """
    channel_vlan: int | None = _define_option(None, parse_vlan, ReloadAction.VLANS | ReloadAction.STATIC_ENTRIES)
    """Its untagged joins are served from this VLAN, untagged. It cannot send to that VLAN."""
    allowed_groups: tuple[Network, ...] | None = _define_option(
        None, values.make_prefix_parser(*values.GROUP_PREFIXES), ReloadAction.ACCESS | ReloadAction.PROBES
    )
    """Narrows the global option for this port, also if it has a router or is a border. It is never a link."""
    capacity: float | None = _define_option(None, values.make_number_parser(0.001), ReloadAction.GRAPH)
    """Mbit/s, in place of the speed that the switch reports. A virtual machine's port often reports 10."""
    # Not an option: the VLANs that other ports' sections close to this port. Set by ``Config.get_port_config``.
    closed_vlans: frozenset[int] = field(
        default=frozenset(), metadata={"reload_action": ReloadAction.VLANS | ReloadAction.STATIC_ENTRIES}
    )

    def get_vlan_handling(self, vlan: int | None) -> tuple[bool, bool, bool]:
        """Return whether ``vlan`` is admitted, is the native VLAN, and serves untagged joins."""
        return self.admits_vlan(vlan), vlan == self.native_vlan, vlan == (self.channel_vlan or self.native_vlan)

    @property
    def has_vlans(self) -> bool:
        """Whether the port's own section restricts its VLANs."""
        return bool(self.native_vlan or self.channel_vlan) or not self._has_all_tags

    @property
    def is_border_eligible(self) -> bool:
        return not (self.hosts_only or self.has_vlans)

    @property
    def is_link_eligible(self) -> bool:
        """Whether the port may be a link, which must carry every VLAN and group."""
        return self.is_border_eligible and self.allowed_groups is None

    @property
    def has_default_tags(self) -> bool:
        return self.native_vlan is None and self.tagged_vlans is None

    @property
    def named_vlans(self) -> set[int]:
        """The VLANs that are exceptions to the port's default handling."""
        tagged = self.closed_vlans if self._has_all_tags else self.tagged_vlans or ()
        return {*filter(None, [self.native_vlan]), *tagged}

    @property
    def _has_all_tags(self) -> bool:
        return self.has_default_tags or len(self.tagged_vlans or ()) == len(values.ALL_VLANS)

    def admits_vlan(self, vlan: int | None) -> bool:
        """Return whether the port may send and receive frames of ``vlan``."""
        if not vlan:
            return self.native_vlan is None
        if self._has_all_tags:
            return vlan not in self.closed_vlans
        return vlan == self.native_vlan or vlan in (self.tagged_vlans or ())

    def may_receive_vlan(self, vlan: int | None) -> bool:
        return self.admits_vlan(vlan) or (vlan is not None and vlan == self.channel_vlan)

    def allows_group(self, group: str) -> bool:
        return self.allowed_groups is None or any(ip_address(group) in groups for groups in self.allowed_groups)


DEFAULT_PORT_CONFIG = PortConfig()
_DEFAULT_SWITCH_CONFIG = SwitchConfig()


@dataclass(frozen=True)
class Config:
    """The ``[obsta]`` section. Times are in seconds."""

    # Trees
    algorithm: str = _define_option("obsta+", values.parse_algorithm, ReloadAction.TREES)
    """A built-in algorithm, or your own as `module:Class` or `file.py:Class`."""
    algorithm_parameters: tuple[Assignment, ...] = _define_option((), values.parse_assignments, ReloadAction.TREES)
    """The algorithm's own parameters, each as `NAME=VALUE`."""
    alpha: float = _define_option(Parameters.alpha, values.make_number_parser(0), ReloadAction.TREES)
    """α, the cost of a branch node in each slot, in units of link weight."""
    beta: float = _define_option(Parameters.beta, values.make_number_parser(0), ReloadAction.TREES)
    """β, the cost of adding or removing a unit of link weight on the path of a remaining member."""
    gamma: float = _define_option(Parameters.gamma, values.make_number_parser(0, 1), ReloadAction.TREES)
    """γ, the deposit's share in the final selection of `obsta`."""
    stability_threshold: float = _define_option(
        Parameters.stability_threshold, values.make_number_parser(0, 1), ReloadAction.TREES
    )
    """H, above which `obsta` counts a member as stable."""
    horizon: int = _define_option(Parameters.horizon, values.make_integer_parser(1), ReloadAction.TREES)
    """The number of further slots for which `obsta` assumes that each member stays."""
    session_slots: int | None = _define_option(None, values.make_integer_parser(1), ReloadAction.TREES)
    """The session's length in slots, from a stream's first join. `obsta` then uses it in place of `horizon`."""
    joins: str = _define_option(
        "immediate", values.make_choice_parser("immediate", "slot"), ReloadAction.TREES | ReloadAction.GRAPH
    )
    """`immediate` serves a join at once, by the nearest path. With `slot` the algorithm routes it, as in the paper."""
    slot_length: float = _define_option(1.0, values.make_number_parser(0.01, 86400), ReloadAction.NONE)
    """Time between reroutes for cost. Repairs never wait for it."""
    max_stretch: float | None = _define_option(None, values.make_number_parser(1), ReloadAction.TREES)
    """The maximum ratio of a member's path weight to that of its shortest path. Not with `obsta` or `st`."""

    # Links and channels
    topology: str | None = _define_option(None, str, ReloadAction.GRAPH)
    """The topology file, for names, positions, weights and capacities. A link without a weight has 1."""
    channels: str | None = _define_option(None, str, ReloadAction.STREAMS)
    """The list of channels: a playlist, a table, an SDP file, or a directory of SDP files."""
    channels_encoding: str | None = _define_option(None, values.parse_encoding, ReloadAction.STREAMS)
    """The list's encoding, such as `cp1250`. Without it, Unicode, Windows-1251 and -1252, KOI8-R and the Chinese,
    Japanese and Korean code pages are detected, and the log names any but Unicode.
    """
    lldp_interval: float = _define_option(1.0, values.make_number_parser(0.05, 600), ReloadAction.PROBES)
    """Time between probes on a link."""
    link_timeout: float = _define_option(3.5, values.make_number_parser(0.2, 3600), ReloadAction.NONE)
    """A link that no probe crosses for this long is down. At least twice `lldp_interval`."""
    measure_weights: bool = _define_option(False, values.parse_boolean, ReloadAction.MEASUREMENTS)
    """Raise the weights of links that are slow, lossy or congested."""

    # Capacity
    # If several ranges contain a group, the longest prefix applies.
    link_capacity: float | None = _define_option(None, values.make_number_parser(0.001), ReloadAction.GRAPH)
    """Mbit/s of a link without a capacity from REST or the topology file. If not given, the port speed applies."""
    group_rates: tuple[RangeValue, ...] = _define_option(
        (), values.make_range_value_parser("RANGE MBIT/S", values.make_number_parser(0.001, 1e6)), ReloadAction.STREAMS
    )
    """`RANGE MBIT/S`, as in `239.1.0.0/16 8`: the rate of each stream in a range. Other streams are measured."""
    group_priorities: tuple[RangeValue, ...] = _define_option(
        (),
        values.make_range_value_parser("RANGE PRIORITY", values.make_integer_parser(-1000, 1000)),
        ReloadAction.STREAMS,
    )
    """`RANGE PRIORITY`, from -1000 to 1000. Other groups have 0, and the lowest are preempted first."""
    group_twins: tuple[TwinRanges, ...] = _define_option((), values.parse_twin_ranges, ReloadAction.RESTART)
    """`RANGE RANGE`: groups whose streams take disjoint paths. No two ranges may overlap."""
    admission_control: bool | None = _define_option(None, values.parse_boolean, ReloadAction.RESTART)
    """Whether a join that exceeds the residual capacity waits. If not given, it waits only if both the capacity and
    the stream's rate are declared.
    """
    police_rates: bool = _define_option(False, values.parse_boolean, ReloadAction.STREAMS)
    """Drop a sender's traffic above its declared rate, if its switch has meters."""

    # Forwarding
    forwarding: str = _define_option("branch", values.make_choice_parser("branch", "hop"), ReloadAction.FORWARDING)
    """`branch` gives a stream entries only where its tree forks or has members, and `hop` in every switch."""
    drain_time: float = _define_option(1.0, values.make_number_parser(0.01, 60), ReloadAction.NONE)
    """How long replaced rules stay for datagrams in flight. Keep it above the longest path's delay. Each stream in
    the network adds 0.2 ms, up to 4 s.
    """
    fast_failover: bool = _define_option(True, values.parse_boolean, ReloadAction.RESTART)
    """Give each link a bypass, where the switches support that."""
    node_protection: int = _define_option(2000, values.make_integer_parser(0), ReloadAction.NODE_PROTECTION)
    """The maximum number of streams with backup nodes against a switch failure, by priority. 0 disables that."""
    unicast: bool = _define_option(True, values.parse_boolean, ReloadAction.RESTART)
    """Forward unicast, broadcast and link-local multicast. Turn it off if another app does that."""
    vlan: int | None = _define_option(None, values.make_integer_parser(1, 4094), ReloadAction.RESTART)
    """The one VLAN that the network serves. Frames carry its tag on every port, and no port may have VLAN options."""
    switch_timeout: float = _define_option(3.0, values.make_number_parser(1.5, 600), ReloadAction.NONE)
    """A switch that answers no echo or barrier for this long is considered lost."""
    audit_interval: float = _define_option(10.0, values.make_number_parser(0.5, 86400), ReloadAction.NONE)
    """Time between audits of a switch's tables. It grows to 2 ms for each rule in the network."""

    # IGMP and MLD
    querier_address: str = _define_option("0.0.0.0", values.parse_ipv4_address, ReloadAction.QUERIES)
    """The source of IGMP queries. 0.0.0.0 yields to every other querier, and [a host that ignores
    it](other-equipment.md#hosts) is queried from an address of its subnet.
    """
    query_interval: float = _define_option(125.0, values.make_number_parser(1, 31744), ReloadAction.QUERIES)
    """Time between general queries."""
    query_response_interval: float = _define_option(10.0, values.make_number_parser(0.1, 3174), ReloadAction.QUERIES)
    """The maximum response time in a general query. Shorter than `query_interval`."""
    last_member_query_interval: float = _define_option(1.0, values.make_number_parser(0.1, 25), ReloadAction.NONE)
    """Time between the queries that follow a leave."""
    robustness: int = _define_option(2, values.make_integer_parser(1, 7), ReloadAction.QUERIES)
    """RFC 3376's robustness variable, and the number of queries after a leave."""
    fast_leave: bool = _define_option(False, values.parse_boolean, ReloadAction.NONE)
    """Stop a stream at the first leave. Only for ports with a single host."""
    ssm_range: tuple[Network, ...] = _define_option(
        tuple(map(ip_network, values.SSM_PREFIXES)),
        values.make_prefix_parser(*values.GROUP_PREFIXES),
        ReloadAction.ACCESS,
    )
    """Groups for which a report must name its sources. The default is 232.0.0.0/8 and ff3x::/32."""

    # Routers
    router_ports: tuple[RouterPort, ...] = _define_option((), None, ReloadAction.ROUTERS)
    """`SWITCH:PORT [vlan=N]`: ports that always have a router."""
    learn_router_ports: bool = _define_option(True, values.parse_boolean, ReloadAction.ROUTERS)
    """A query, a PIM hello or a router advertisement makes a router port, within the port's VLANs and groups."""
    send_to_routers: bool = _define_option(True, values.parse_boolean, ReloadAction.ROUTERS)
    """Router ports receive every stream that they may join."""

    # Senders and access
    # Static members and senders are exempt from the allowed ranges and the limits.
    sender_timeout: int = _define_option(30, values.make_integer_parser(1, 65535), ReloadAction.STREAMS)
    """A sender that is idle for this long is removed."""
    static_members: tuple[StaticEntry, ...] = _define_option((), None, ReloadAction.STATIC_ENTRIES)
    """`SWITCH:PORT GROUP [SOURCE] [vlan=N]`: ports that receive a stream without a join, by default in any VLAN."""
    static_senders: tuple[StaticEntry, ...] = _define_option((), None, ReloadAction.STATIC_ENTRIES)
    """`SWITCH:PORT GROUP SOURCE [vlan=N]`: senders that never time out and never move."""
    allowed_groups: tuple[Network, ...] = _define_option(
        tuple(map(ip_network, values.GROUP_PREFIXES)),
        values.make_prefix_parser(*values.GROUP_PREFIXES),
        ReloadAction.ACCESS,
    )
    """Ranges that hosts may join and send to."""
    allowed_senders: tuple[Network, ...] = _define_option(
        tuple(map(ip_network, values.SOURCE_PREFIXES)),
        values.make_prefix_parser(*values.SOURCE_PREFIXES),
        ReloadAction.ACCESS,
    )
    """Addresses that may send."""
    only_listed_senders: bool = _define_option(True, values.parse_boolean, ReloadAction.ACCESS)
    """Drop unlisted senders to a group whose channels all name their source, including receivers' RTCP reports."""

    # Limits
    # What exceeds a limit is rejected and counted in the metrics, with the option's name as the `reason`. Each rate
    # allows a burst of five seconds. Switches with meters enforce both rates themselves.
    max_groups_per_port: int = _define_option(2048, values.make_integer_parser(1), ReloadAction.ACCESS)
    """Memberships of one port."""
    max_sources_per_group: int = _define_option(1024, values.make_integer_parser(1), ReloadAction.ACCESS)
    """Sources in one port's filter for a group, and senders of one group."""
    max_senders_per_port: int = _define_option(4096, values.make_integer_parser(1), ReloadAction.NONE)
    """Streams that enter at one port, unless it is a router's."""
    max_trees: int = _define_option(20000, values.make_integer_parser(1), ReloadAction.ACCESS)
    """Streams in total."""
    max_hosts_per_port: int = _define_option(1024, values.make_integer_parser(1), ReloadAction.NONE)
    """MAC addresses learned on one port. Frames to further ones are flooded."""
    max_vlans_per_port: int = _define_option(256, values.make_integer_parser(0), ReloadAction.QUERIES)
    """VLANs in use on one port. One without members is removed after five idle minutes."""
    igmp_rate: int = _define_option(500, values.make_integer_parser(1, 10**6), ReloadAction.PORT_RULES)
    """IGMP and MLD records per second from one port."""
    packet_in_rate: int = _define_option(1000, values.make_integer_parser(1, 10**6), ReloadAction.PORT_RULES)
    """Other packet-ins per second from one port. A frame counts once more for every four messages that it causes."""

    # REST and the history
    api_token: str | None = _define_option(None, values.parse_token, ReloadAction.NONE)
    """The bearer token for REST, of 16 characters or more."""
    api_read_token: str | None = _define_option(None, values.parse_token, ReloadAction.NONE)
    """A second, read-only token, for a help desk or Prometheus."""
    state_file: str | None = _define_option(None, str, ReloadAction.RESTART)
    """The file that stores the settings made over REST, in place of `$XDG_STATE_HOME/obsta/state.json`."""
    history_file: str = _define_option(DEFAULT_HISTORY_FILE, str, ReloadAction.NONE)
    """The file that stores the history, by default in the state file's directory. An empty name disables it."""
    history_days: float = _define_option(14.0, values.make_number_parser(1e-5, 36_600), ReloadAction.NONE)
    """Older rows of the history are deleted. It may be a fraction."""
    history_megabytes: float = _define_option(1000.0, values.make_number_parser(2, 1e7), ReloadAction.NONE)
    """The oldest rows are deleted sooner to keep the file below this size."""

    # Cluster
    cluster: tuple[str, ...] = _define_option((), values.parse_urls, ReloadAction.RESTART)
    """etcd's endpoints, such as `http://127.0.0.1:2379`."""
    cluster_prefix: str = _define_option("/obsta", str, ReloadAction.RESTART)
    """The key prefix. Networks that share an etcd each need their own."""
    cluster_user: str | None = _define_option(None, str, ReloadAction.RESTART)
    """The etcd user, if authentication is enabled."""
    cluster_password: str | None = _define_option(None, str, ReloadAction.RESTART)
    """That user's password."""
    cluster_ca: str | None = _define_option(None, str, ReloadAction.RESTART)
    """The CA certificate for `https` endpoints, in place of the default trust store."""
    cluster_cert: str | None = _define_option(None, str, ReloadAction.RESTART)
    """A client certificate."""
    cluster_key: str | None = _define_option(None, str, ReloadAction.RESTART)
    """Its private key."""
    api_url: str | None = _define_option(None, values.parse_url, ReloadAction.RESTART)
    """The URL to which standbys redirect REST clients while this controller is the leader, in place of its own."""

    switches: Mapping[int, SwitchConfig] = frozendict()
    ports: Mapping[SwitchPort, PortConfig] = frozendict()

    def __post_init__(self) -> None:
        check_stretch(self.algorithm, self.max_stretch)
        if self.group_twins:
            check_twins(self.algorithm)
        if bool(self.cluster_cert) != bool(self.cluster_key):
            raise ValueError("cluster_cert and cluster_key must be given together")
        if self.api_token and self.api_token == self.api_read_token:
            raise ValueError("api_read_token must differ from api_token, or it could write")
        if self.history_path == self.state_path:
            raise ValueError("history_file and state_file name the same file")
        if self.query_response_interval >= self.query_interval:
            raise ValueError("query_response_interval must be shorter than query_interval")
        if self.link_timeout < 2 * self.lldp_interval:
            raise ValueError("link_timeout must be at least twice lldp_interval")
        if len({sender[1:] for sender in self.static_senders}) < len(self.static_senders):
            raise ValueError("static_senders names the same source and group twice")
        if self.vlan and (limited := [endpoint for endpoint, port in self.ports.items() if port.has_vlans]):
            raise ValueError(f"port {limited[0]} has VLANs of its own, which does not go with `vlan`; leave that out")

    @property
    def state_path(self) -> Path:
        home = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
        return Path(self.state_file or os.path.join(home, "obsta", "state.json"))

    @property
    def history_path(self) -> Path | None:
        return self.state_path.parent / self.history_file if self.history_file else None

    def get_switch_config(self, dpid: int) -> SwitchConfig:
        return self.switches.get(dpid, _DEFAULT_SWITCH_CONFIG)

    def normalize_vlan(self, vlan: int | None) -> int | None:
        """Return the internal form of ``vlan``: None if it is the one VLAN to which the fabric is confined."""
        return None if vlan == self.vlan else vlan

    def get_port_config(self, endpoint: SwitchPort) -> PortConfig:
        """Return the effective options of ``endpoint``: those of its section, with ``closed_vlans`` set."""
        return self._effective_ports.get(endpoint, self.default_port)

    @cached_property
    def default_port(self) -> PortConfig:
        """The options of a port that the configuration does not name."""
        vlans = (vlan for port in self.ports.values() for vlan in (port.native_vlan, port.channel_vlan))
        return PortConfig(closed_vlans=frozenset(filter(None, vlans)))

    @cached_property
    def granted_vlans(self) -> Mapping[SwitchPort, set[int]]:
        """By port, the VLANs granted by ``vlan=N`` in the lists of static members, senders and routers."""
        granted: dict[SwitchPort, set[int]] = {}
        for item in self.listed_ports:
            if item.vlan:
                granted.setdefault(item.endpoint, set()).add(item.vlan)
        return granted

    @cached_property
    def _effective_ports(self) -> Mapping[SwitchPort, PortConfig]:
        if not (closed := self.default_port.closed_vlans):
            return self.ports
        effective = dict.fromkeys(self.granted_vlans, DEFAULT_PORT_CONFIG) | dict(self.ports)
        for endpoint, port in effective.items():
            if port.has_default_tags:
                effective[endpoint] = replace(
                    port, closed_vlans=closed.difference(self.granted_vlans.get(endpoint, ()))
                )
        return effective

    @property
    def listed_ports(self) -> tuple[StaticEntry | RouterPort, ...]:
        """The items of all options that list ports."""
        return *self.static_members, *self.static_senders, *self.router_ports

    def allows_group_at(self, endpoint: SwitchPort, group: str) -> bool:
        """Return whether ``group`` is within both the global ``allowed_groups`` and those of ``endpoint``."""
        return self.allows_group(group) and (not self.ports or self.get_port_config(endpoint).allows_group(group))

    def may_learn_router(self, endpoint: SwitchPort) -> bool:
        """Return whether a query, PIM hello or advertisement can make ``endpoint`` a router or querier port."""
        return self.learn_router_ports and not self.get_port_config(endpoint).hosts_only

    @cached_property
    def allows_group(self) -> Callable[[str], bool]:
        return build_prefix_matcher(self.allowed_groups)

    @cached_property
    def get_group_rate(self) -> Callable[[str], float | None]:
        return build_prefix_lookup(self.group_rates)

    @cached_property
    def get_group_priority(self) -> Callable[[str], float | None]:
        return build_prefix_lookup(self.group_priorities)

    @cached_property
    def is_source_specific(self) -> Callable[[str], bool]:
        return build_prefix_matcher(self.ssm_range)

    @property
    def interfaces(self) -> set[SwitchPort]:
        """The ports that are configured by interface name. Their ``port`` field holds that name."""
        ports: Iterable[Any] = (*self.ports, *(item.endpoint for item in self.listed_ports))
        return {endpoint for endpoint in ports if isinstance(endpoint.port, str)}

    @property
    def membership_interval(self) -> float:
        return self.robustness * self.query_interval + 2 * self.query_response_interval

    @property
    def parameters(self) -> Parameters:
        return Parameters(
            self.alpha,
            self.beta,
            self.gamma,
            self.stability_threshold,
            self.horizon,
            self.session_slots,
            max_steps=None if self.joins == "slot" else MAX_SLOT_STEPS,
            max_stretch=self.max_stretch,
            extra=self.algorithm_parameters,
        )


def build_prefix_matcher(networks: tuple[Network, ...]) -> Callable[[str], bool]:
    """Return a fast predicate for whether an address is in one of ``networks``."""
    masks = [
        [(int(network.netmask), int(network.network_address)) for network in networks if network.version == version]
        for version in (4, 6)
    ]

    def matches_address(address: str) -> bool:
        number = address_to_int(address)
        return any(number & mask == prefix for mask, prefix in masks[":" in address])

    return matches_address


def build_prefix_lookup(ranges: tuple[RangeValue, ...]) -> Callable[[str], float | None]:
    """Return a function that gives the value of the longest prefix in ``ranges`` that contains a group, or None."""
    # By (is IPv6, mask), longest mask first: the value of each prefix.
    tables: dict[tuple[bool, int], dict[int, float]] = {}
    for groups, value in sorted(ranges, key=lambda item: -item.groups.prefixlen):
        tables.setdefault((groups.version == 6, int(groups.netmask)), {})[int(groups.network_address)] = value

    def lookup_value(group: str) -> float | None:
        for (is_ipv6, mask), table in tables.items():
            if is_ipv6 == (":" in group) and (value := table.get(address_to_int(group) & mask)) is not None:
                return value
        return None

    return lookup_value
