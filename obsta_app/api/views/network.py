"""Views of switches, ports and links."""

import math

from obsta_app.addressing.addresses import Domain, SwitchPort, format_dpid
from obsta_app.api.findings import format_finding, list_problem_codes
from obsta_app.api.views import protection
from obsta_app.api.views.basics import Json, format_fabric_id, render_port
from obsta_app.controller.core import Controller
from obsta_app.discovery.model import Link, Role
from obsta_app.planning.loads import LinkDirection
from obsta_app.reporting import finding_types
from obsta_app.switches.manager import Switch
from obsta_app.switches.rules import Flow, Group, Meter

# The finding types in a switch's `troubles` field.
_SWITCH_DEFECTS = {
    finding_types.SWITCH_DUPLICATE,
    finding_types.HANDSHAKE_UNANSWERED,
    finding_types.LISTING_REFUSED,
    finding_types.PACKET_OUTS_REFUSED,
    finding_types.VERSION_TAGS_REFUSED,
    finding_types.LLDP_DROPPED,
}


def render_node(controller: Controller, item: Switch) -> Json:
    site = controller.names.site
    position = site.positions.get(item.dpid)
    return {
        "dpid": format_dpid(item.dpid),
        "name": site.names.get(item.dpid),
        "state": item.state,
        "drained": (item.dpid,) in controller.graph.drains,
        "problems": list_problem_codes(controller, controller.findings.get_by_location(item.dpid)),
        "position": position and list(position),
        "node_protection": protection.render_switch_protection(controller, item.dpid),
        **count_table_entries(item),
    }


def count_table_entries(item: Switch) -> dict[str, int]:
    sizes = item.table.installed_counts
    return {"flows": sizes[Flow], "groups": sizes[Group], "meters": sizes[Meter]}


def render_switch(controller: Controller, item: Switch) -> Json:
    profile = item.table.profile
    profile_fields = (
        "name",
        "table",
        "replication",
        "max_buckets",
        "max_groups",
        "max_flows",
        "vlan",
        "labels",
        "failover",
    )
    return {
        **render_node(controller, item),
        "manufacturer": item.description.manufacturer,
        "hardware": item.description.hardware,
        "software": item.description.software,
        "profile": {**{name: getattr(profile, name) for name in profile_fields}, "meters": bool(profile.meter_ids)},
        "troubles": _list_defects(controller, item),
        "last_error": item.last_error,
        "ports": [_render_port_details(controller, SwitchPort(item.dpid, number)) for number in sorted(item.ports)],
    }


def _list_defects(controller: Controller, item: Switch) -> list[str]:
    """Return the texts of the findings in ``_SWITCH_DEFECTS`` for the switch ``item``, without its name."""
    findings = (
        finding for finding in controller.findings.get_by_location(item.dpid) if finding.finding_type in _SWITCH_DEFECTS
    )
    return [
        format_finding(controller, finding).removeprefix(f"switch {controller.names.format_switch(item.dpid)} ")
        for finding in findings
    ]


def _render_port_details(controller: Controller, port: SwitchPort) -> Json:
    memberships = controller.memberships
    vlans = memberships.ports.get(port, ())
    lans = [memberships.lans[Domain(vlan, ipv6)] for vlan in vlans for ipv6 in (False, True)]
    return {
        "port": port.port,
        "name": controller.names.get_interface_name(port),
        "role": controller.fabric.get_role(port).value,
        "other_querier": next(filter(None, (lan.querier.get_other_querier(port) for lan in lans)), None),
        "vlans": sorted(filter(None, vlans)),
        "router": any(port in lan.proxy.routers for lan in lans),
        "native_vlan": controller.config.get_port_config(port).native_vlan,
        "border": controller.borders.states.get(port),
    }


def render_borders(controller: Controller) -> list[Json]:
    documents = []
    neighbours = controller.neighbours.all
    for port, state in sorted(controller.borders.states.items()):
        if neighbour := neighbours.get(port):
            remote = {**render_port(neighbour.endpoint), "fabric": format_fabric_id(neighbour.status.identity)}
            documents.append({**render_port(port), "state": state, "neighbour": remote})
    return documents


def render_blocked_ports(controller: Controller) -> list[Json]:
    """Return the ports that are blocked to break a loop, each with its adjacent ports."""
    ports = [port for port in controller.fabric.ports.values() if port.role is Role.BLOCKED]
    return [
        {**render_port(port.endpoint), "leads_to": [render_port(adjacency.endpoint) for adjacency in port.adjacencies]}
        for port in ports
    ]


def render_link(controller: Controller, item: Link) -> Json:
    quality = item.quality
    measured = controller.config.measure_weights
    return {
        "a": render_port(item.a),
        "b": render_port(item.b),
        "state": "down" if not item.up else "damped" if item.damped else "up",
        "weight": controller.graph.get_weight(item),
        "configured_weight": controller.graph.get_configured_weight(item.pair),
        "bits_per_second": quality.bits_per_second if item.up else 0.0,
        "load": quality.load if item.up else None,
        "delay": quality.delay if measured else None,
        "loss": quality.loss if measured else None,
        "capacity": capacity / 1e6 if (capacity := controller.graph.get_capacity(item)) else None,
        "has_hosts": item.shared,
        "drained": controller.graph.is_drained(item),
        "problems": list_problem_codes(
            controller, (*controller.findings.get_by_location(*item.a), *controller.findings.get_by_location(*item.b))
        ),
        "a_to_b": render_direction(controller, item, 0),
        "b_to_a": render_direction(controller, item, 1),
    }


def render_direction(controller: Controller, item: Link, index: int) -> Json:
    """Return the direction from a to b for ``index`` 0, or from b to a for 1. Rates are in Mbit/s."""
    direction = controller.loads.directions.get(item.hops[index]) or LinkDirection(item.hops[index], 0, math.inf)
    return {
        "protection": controller.streams.protection.get_state(item.hops[index]) if item.up else "link_down",
        "streams": len(direction.demands),
        "booked": direction.reserved / 1e6,
        "other": direction.background / 1e6,
        "measured": item.quality.mean_rates[index] / 1e6 if item.up else 0.0,
        "delivered": item.losses[index].delivered,
        "load": (direction.reserved + direction.background) / direction.capacity
        if direction.capacity < math.inf
        else None,
    }
