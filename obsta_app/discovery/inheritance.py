"""Infers port roles from the rules that a previous controller left in a switch."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from obsta_app.packets import frames
from obsta_app.switches.rules import (
    CONTROLLER,
    LABEL_PREFIX,
    SET_DESTINATION,
    Action,
    Flow,
    FlowType,
    Group,
    Meter,
    Priority,
    Rule,
    build_output,
    get_output_port,
)

_LINK_INGRESS_FLOW_TYPES = FlowType.TREE, FlowType.TUNNEL, FlowType.BYPASS, FlowType.BACKUP_NODE


class InheritedRole(NamedTuple):
    """A port's role under the previous controller."""

    # The switch flooded host traffic from this port.
    served_hosts: bool = False
    is_possible_link: bool = False
    # It was the far end of a link with hosts on it.
    shared: bool = False


def infer_port_roles(ports: Iterable[int], installed_rules: Iterable[Rule]) -> dict[int, InheritedRole]:
    """Return the previous role of each of ``ports``. On a switch that flooded, any non-host port may be a link."""
    floods = False
    served = set()
    shared = set()
    for flow in (rule for rule in installed_rules if isinstance(rule, Flow)):
        match = flow.key.match
        if flow.flow_type == FlowType.BASE:
            floods |= flow.key.priority == Priority.PUNT and match.ip_proto == frames.ICMPV6
        elif flow.flow_type in (FlowType.FLOOD, FlowType.FLOOD_TRANSITION):
            if match.eth_dst == frames.BROADCAST and build_output(CONTROLLER) in flow.actions:
                served.add(match.in_port)
        elif flow.flow_type == FlowType.BLOCK and isinstance(match.ip_dst, tuple):
            shared.add(match.in_port)
    return {port: InheritedRole(port in served, floods and port not in served, port in shared) for port in ports}


def infer_link_ports(installed_rules: Iterable[Rule]) -> set[int]:
    """Return the ports that ``installed_rules`` use as links to other switches of the same controller."""
    ports = set()
    for rule in installed_rules:
        if isinstance(rule, Group) and rule.watch_ports:
            ports.add(rule.watch_ports[0])
        elif isinstance(rule, Flow) and rule.flow_type in _LINK_INGRESS_FLOW_TYPES:
            ports.add(rule.key.match.in_port or 0)
        if not isinstance(rule, Meter):
            ports.update(_iter_labelled_outputs(sum(rule.buckets, ()) if isinstance(rule, Group) else rule.actions))
    return ports - {0}


def _iter_labelled_outputs(actions: Iterable[Action]) -> Iterator[int]:
    is_labelled = False
    for action in actions:
        if action.type == SET_DESTINATION:
            is_labelled = action.argument.startswith(LABEL_PREFIX)
        elif is_labelled and (port := get_output_port(action)):
            yield port
