"""The rules that route a failed link's streams around it, without the controller.

Streams are output to a link through its port's fast-failover group. When the port is down, the group writes the bypass
label into the source MAC and outputs the frame to the bypass. The link's far end removes the label, and resubmits the
frame with the link's ingress port. A bypass is not itself protected, so no set of failures causes a loop.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from obsta_app.addressing.addresses import DirectedLink, SwitchPort
from obsta_app.switches.rules import (
    BYPASS_PREFIX,
    OUTPUT,
    RESUBMIT,
    SET_IN_PORT,
    SET_SOURCE,
    Action,
    Flow,
    FlowType,
    Group,
    Priority,
    Rule,
    build_output,
    make_failover_key,
)
from obsta_app.switches.table import Table

# A bypass overwrites the sender's MAC, and receivers see this one instead.
BYPASSED_SOURCE_MAC = "02:0b:58:00:00:03"
# Returns the far end of the working link at a port.
type PeerLookup = Callable[[SwitchPort], SwitchPort | None]


def format_bypass_label(number: int) -> str:
    return f"{BYPASS_PREFIX}:{(number % (1 << 24)).to_bytes(3, 'big').hex(':')}"


def build_bypass_bucket(path: Sequence[DirectedLink], label: str) -> tuple[Action, ...]:
    """Return the actions that send a frame along ``path``. They clear the ingress port, which ``path`` may use."""
    return (Action(SET_SOURCE, label), Action(SET_IN_PORT, 0), build_output(path[0].src_port.port)) if path else ()


def build_resubmit_actions(table: Table, port: int, source: str = BYPASSED_SOURCE_MAC) -> tuple[Action, ...]:
    """Return the actions that resubmit a frame to ``table`` with ingress ``port`` and source MAC ``source``."""
    return Action(SET_SOURCE, source), Action(SET_IN_PORT, port), Action(RESUBMIT, table.profile.table)


def build_bypass_flows(
    tables: Mapping[int, Table],
    link: DirectedLink,
    path: Sequence[DirectedLink],
    label: str,
    flow_type: FlowType = FlowType.BYPASS,
) -> list[tuple[int, Rule]]:
    """Return one flow for each switch that ``path`` enters, up to the far end of ``link``."""
    resubmit = build_resubmit_actions(tables[link.dst_port.switch], link.dst_port.port)
    actions = [*((build_output(hop.src_port.port),) for hop in path[1:]), resubmit]
    return [
        (hop.dst_port.switch, build_label_flow(tables, hop.dst_port, label, hop_actions, flow_type))
        for hop, hop_actions in zip(path, actions)
    ]


def build_label_flow(
    tables: Mapping[int, Table],
    ingress: SwitchPort,
    label: str,
    actions: tuple[Action, ...] = (),
    flow_type: FlowType = FlowType.BYPASS,
) -> Flow:
    """Return the flow that matches ``label`` at the port ``ingress``."""
    profile = tables[ingress.switch].profile
    return profile.build_flow(flow_type, Priority.BYPASS, actions, in_port=ingress.port, eth_src=label)


class BypassTrace(NamedTuple):
    """The ``path`` along which the tables forward a frame under ``label``."""

    label: str
    path: list[DirectedLink]
    # The ingress port with which the frame is resubmitted; or None, and the port at which it leaves the known links.
    resubmit_port: SwitchPort | None = None
    exit_port: SwitchPort | None = None


def trace_bypass(tables: Mapping[int, Table], peer: PeerLookup, protected_port: SwitchPort) -> BypassTrace:
    """Trace the bypass of ``protected_port`` through ``tables``."""
    group = tables[protected_port.switch].desired.get(make_failover_key(protected_port.port))
    backup = group.buckets[1] if isinstance(group, Group) and len(group.buckets) > 1 else ()
    return trace_label(tables, peer, protected_port.switch, backup)


def trace_label(
    tables: Mapping[int, Table], peer: PeerLookup, switch: int, initial_actions: Sequence[Action]
) -> BypassTrace:
    """Trace a frame through ``tables``, starting with the ``initial_actions`` that label it in ``switch``."""
    actions = dict(initial_actions)
    trace = BypassTrace(actions.get(SET_SOURCE, ""), [])
    while OUTPUT in actions and len(trace.path) < len(tables):
        src_port = SwitchPort(switch, actions[OUTPUT])
        if not (dst_port := peer(src_port)):
            return trace._replace(exit_port=src_port)
        trace.path.append(DirectedLink(src_port, dst_port))
        switch = dst_port.switch
        flow = tables[switch].desired.get(build_label_flow(tables, dst_port, trace.label).key)
        actions = dict(flow.actions) if isinstance(flow, Flow) else {}
    if RESUBMIT in actions:
        return trace._replace(resubmit_port=SwitchPort(switch, actions.get(SET_IN_PORT, 0)))
    return trace
