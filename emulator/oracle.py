"""Compiles the streams' tables from their trees and members alone, and compares them with the switches' tables.

It shares no code or state with the controller's compiler. Labels and group ids are arbitrary, so a flow is compared by
its ingress port, its stream and its output ports. The delivery checks verify the labels.
"""

from collections import Counter, defaultdict
from ipaddress import ip_address
from typing import NamedTuple

from emulator.wire import GROUP, IN_PORT, IP_DST, IP_SRC, IPV6_DST, IPV6_SRC, OUTPUT, TO_IN_PORT
from obsta_app.switches.rules import FlowType


class Entry(NamedTuple):
    """One stream's flow in one switch, with its addresses as integers."""

    switch: int
    in_port: int
    source: int
    group: int
    outputs: frozenset


class ExpectedTables(NamedTuple):
    """The compiled flows. A tunnel flow is (switch, in port, out port), and can replace one of ``transit_entries``."""

    entries: Counter
    transit_entries: Counter
    possible_tunnels: set


def compile_tables(streams, labelled):
    """Return the tables of ``streams``. If ``labelled``, only roots, branch nodes and member switches need entries."""
    tables = ExpectedTables(Counter(), Counter(), set())
    for stream in streams:
        router, hops = stream.demand.router, stream.demand.hops
        assert {child: hop.src_port.switch for child, hop in hops.items()} == router.tree.parent
        branches = defaultdict(set)
        for hop in hops.values():
            branches[hop.src_port.switch].add(hop.src_port.port)
        addresses = [int(ip_address(address)) for address in stream.key[:2]]
        for switch, in_port in (stream.sender, *(hop.dst_port for hop in hops.values())):
            is_member = switch in router.members
            hosts = stream.outgoing_ports.ports.get(switch, ()) if is_member else ()
            entry = Entry(switch, in_port, *addresses, frozenset((*branches[switch], *hosts)))
            is_transit = labelled and switch in hops and not is_member and len(branches[switch]) == 1
            (tables.transit_entries if is_transit else tables.entries)[entry] += 1
            if labelled and switch in hops:
                tables.possible_tunnels.update((switch, in_port, port) for port in branches[switch])
    return tables


def read_tables(switches):
    """Return the entries and the tunnel flows that ``switches`` hold."""
    entries, tunnels = Counter(), set()
    for switch in switches:
        stream_groups, groups_used = switch.stream_groups, Counter()
        for flow in switch.flows.values():
            flow_type = flow.cookie & 0xFF
            if flow_type not in (FlowType.ROOT, FlowType.TREE, FlowType.TUNNEL):
                continue
            match = {field: value for field, _, value in flow.match}
            outputs = frozenset(_get_output_ports(switch, flow.actions, match[IN_PORT]))
            groups_used.update(
                group_id for action_type, group_id in flow.actions if action_type == GROUP and group_id in stream_groups
            )
            if flow_type == FlowType.TUNNEL:
                tunnels.add((switch.dpid, match[IN_PORT], *outputs))
            else:
                source, group = match.get(IP_SRC) or match[IPV6_SRC], match.get(IP_DST) or match[IPV6_DST]
                entries[Entry(switch.dpid, match[IN_PORT], source, group, outputs)] += 1
        assert groups_used == Counter(stream_groups.keys()), "a group is unused, or shared"
    return entries, tunnels


def check_tables(streams, labelled, switches, is_compact=True):
    """Assert that ``switches`` implement ``streams``. Unless ``is_compact``, a transit node may swap labels."""
    expected = compile_tables(streams, labelled)
    entries, tunnels = read_tables(switches)
    label_swaps = Counter() if is_compact else (entries - expected.entries) & expected.transit_entries
    assert entries - label_swaps == expected.entries
    required_tunnels = {
        (entry.switch, entry.in_port, *entry.outputs) for entry in expected.transit_entries - label_swaps
    }
    assert required_tunnels <= tunnels <= expected.possible_tunnels


def _get_output_ports(switch, actions, in_port):
    """Yield the output ports of ``actions``. Only the primary bucket of a fast-failover group counts."""
    for action_type, argument in actions:
        if action_type == OUTPUT:
            yield in_port if argument == TO_IN_PORT else argument
        elif action_type == GROUP:
            buckets, _, watch_ports = switch.groups[argument]
            for bucket in buckets[:1] if watch_ports else buckets:
                yield from _get_output_ports(switch, bucket, in_port)
