"""Views of the node protection of streams and switches."""

from collections.abc import Iterable

from obsta_app.addressing.addresses import DirectedLink, format_dpid
from obsta_app.api.views.basics import Json
from obsta_app.controller.core import Controller
from obsta_app.planning.demand import Demand
from obsta_app.streams.stream import Stream


def render_stream_protection(controller: Controller, stream: Stream, switches: Iterable[int]) -> list[Json]:
    """Return the protection state of ``stream`` at each of ``switches`` that is a transit node for it."""
    states = controller.node_protection.get_statuses(stream, switches)
    return [
        {"switch": format_dpid(switch), "state": status.state, "stand_in": _format_optional_dpid(status.backup_node)}
        for switch, status in states.items()
    ]


def render_switch_protection(controller: Controller, switch: int) -> Json:
    """Return the counts of transit and protected streams at ``switch``, and the state of one, unprotected if any."""
    rules_by_stream = controller.node_protection.rule_store.by_switch.get(switch, {})
    streams = _find_transit_streams(controller, switch)
    protected = {stream for stream, rules in rules_by_stream.items() if rules.is_complete} & streams
    if not controller.switches.tables[switch].profile.failover:
        state = "switch_unable"
    elif not controller.config.node_protection:
        state = "off"
    elif streams:
        sample = min(streams - protected or streams, key=lambda stream: stream.key.group)
        state = controller.node_protection.get_state(sample, switch)
    else:
        state = "unused"
    backup_nodes = sorted({rules.backup_node for rules in rules_by_stream.values()})
    counts = {"streams": len(streams), "protected": len(protected)}
    return {"state": state, **counts, "stand_ins": list(map(format_dpid, backup_nodes))}


def _find_transit_streams(controller: Controller, switch: int) -> set[Stream]:
    """Return the streams that enter ``switch`` on one link and leave it on another."""
    incoming: set[Demand] = set()
    outgoing: set[Demand] = set()
    directions = controller.loads.directions
    for local_port, link in controller.fabric.get_working_links(switch):
        remote_port = link.get_remote_port(local_port)
        for demands, hop in (
            (incoming, DirectedLink(remote_port, local_port)),
            (outgoing, DirectedLink(local_port, remote_port)),
        ):
            if hop in directions:
                demands.update(directions[hop].demands)
    return {demand.owner for demand in incoming & outgoing}


def _format_optional_dpid(switch: int | None) -> str | None:
    return None if switch is None else format_dpid(switch)
