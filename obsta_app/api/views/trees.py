"""The view of a stream's tree: state, costs and receivers."""

import math

from obsta_app.addressing.addresses import SwitchPort, format_dpid
from obsta_app.api.views import protection
from obsta_app.api.views.basics import Json, render_port
from obsta_app.controller.core import Controller
from obsta_app.engine import Tree
from obsta_app.engine.allowed_arcs import compute_stretches
from obsta_app.planning.trees import build_tree
from obsta_app.streams.states import StreamState
from obsta_app.streams.statistics import SlotRecord
from obsta_app.streams.stream import Stream


def render_tree(controller: Controller, stream: Stream, now: float, with_slots: bool) -> Json | None:
    """Return the installed tree of ``stream`` with the costs of the latest slot, or None if it has no sender."""
    if stream.sender is None:
        return None
    installed_tree = stream.installed_tree
    outgoing_ports = stream.outgoing_ports
    statistics = stream.statistics
    deployed = build_tree((installed_tree.sender or stream.sender).switch, installed_tree.hops)
    document = {
        "name": controller.names.get_channel_name(stream.key.group, stream.key.source),
        "source": stream.key.source,
        "group": stream.key.group,
        "vlan": stream.key.vlan or controller.config.vlan,
        "root": format_dpid(stream.sender.switch),
        "root_port": stream.sender.port,
        "state": get_tree_state(controller, stream),
        "forwarding": "branch" if controller.streams.routing.labelled else "hop",
        "edges": [[format_dpid(parent), format_dpid(child)] for parent, child in deployed.edges],
        "members": [_render_member(controller, stream, member) for member in sorted(outgoing_ports.members)],
        "branch_nodes": [format_dpid(node) for node in deployed.branch_nodes] if installed_tree.member_switches else [],
        "unreachable": [format_dpid(switch) for switch in sorted(stream.unreachable_switches)],
        "refusals": [
            {"switch": format_dpid(switch), "reason": reason} for switch, reason in stream.rule_errors.items()
        ],
        **_render_rate(stream),
        "stretch": _compute_max_stretch(controller, deployed, installed_tree.member_switches),
        "no_capacity": [format_dpid(switch) for switch in sorted(stream.demand.rejected)] if stream.demand else [],
        "twin": _render_twin(controller, stream),
        "node_protection": protection.render_stream_protection(controller, stream, installed_tree.entries),
        "encoder": render_encoder(controller, stream),
        **_render_costs(get_current_costs(stream)),
        "messages": statistics.messages,
        "reroutes": statistics.reroutes,
        "last_update": statistics.last_update and statistics.last_update._asdict(),
    }
    if with_slots:
        history = stream.rate_estimator.history if stream.rate_estimator else []
        document["rates"] = [{"ago": max(0.0, now - time), "rate": rate / 1e6} for time, rate in history]
        document["slots"] = [
            {"slot": slot.slot, "members": slot.members, **_render_costs(slot), "messages": slot.messages}
            for slot in statistics.slots
        ]
    return document


def get_tree_state(controller: Controller, stream: Stream) -> str:
    if stream.state is StreamState.ADOPTING:
        return "adopting"
    if stream.update:
        return "updating"
    if stream.is_silent or (stream.has_stopped and (stream.is_static or stream.is_listed)):
        return "silent"
    receivers = controller.receiver_status
    is_affected = receivers.may_be_affected(stream) and any(
        receivers.find_failure(stream, receiver) for receiver in stream.outgoing_ports
    )
    waiting = stream.outgoing_ports.waiting_since
    if waiting and all(receivers.is_join_deferred(stream, receiver) for receiver in waiting):
        return "updating"
    if waiting or is_affected:
        return "degraded"
    return "active" if stream.outgoing_ports.ports else "idle"


def _render_member(controller: Controller, stream: Stream, port: SwitchPort) -> Json:
    if controller.receiver_status.is_served(stream, port):
        return {**render_port(port), "served": True}
    failure = controller.receiver_status.find_failure(stream, port)
    detail = controller.names.format_message(*failure.cause) if failure else "the sender has stopped"
    return {**render_port(port), "served": False, "detail": detail}


def render_encoder(controller: Controller, stream: Stream) -> Json | None:
    """Return the encoder role of ``stream``, or None unless its channel has two encoders."""
    if (pair := controller.backups.find_pair(stream)) is None:
        return None
    return {"role": "backup" if stream.key == pair.backup else "first", "on_air": stream.key == pair.active}


def _render_twin(controller: Controller, stream: Stream) -> Json | None:
    twins = controller.twins
    if (group := twins.get_twin_group(stream.key.group)) is None:
        return None
    partner = twins.get_twin(stream)
    overlap = twins.get_overlap(stream)
    return {
        "group": group,
        "source": partner.key.source if partner else None,
        "shared_switches": list(map(format_dpid, overlap.switches)),
        "shared_links": [{"a": render_port(a), "b": render_port(b)} for a, b in overlap.links],
        "exposed": list(map(format_dpid, overlap.exposed)),
    }


def get_current_costs(stream: Stream) -> SlotRecord:
    """Return the costs of the latest slot of ``stream``, or of its current tree if that slot had no members."""
    latest = stream.statistics.latest_slot or SlotRecord(0, 0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0)
    if latest.members or not stream.demand or not (router := stream.demand.router).members:
        return latest
    weight = sum(router.network.get_weight(*edge) for edge in router.tree.edges)
    if not math.isfinite(weight):
        return latest
    total_cost = router.get_holding_cost(router.tree)
    alpha = router.parameters.alpha
    spt_cost = router.get_holding_cost(router.build_shortest_path_tree(router.filter_reachable(router.members)))
    branch_count = (total_cost - weight) / alpha if alpha else len(router.tree.branch_nodes)
    return latest._replace(total_cost=total_cost, tree_cost=weight, branch_cost=branch_count, spt_cost=spt_cost)


def _render_costs(record: SlotRecord) -> Json:
    names = ("total_cost", "tree_cost", "branch_cost", "rerouting_cost", "deposit", "spt_cost")
    saving = 1 - record.total_cost / record.spt_cost if record.spt_cost else 0.0
    return {**{name: getattr(record, name) for name in names}, "saving": saving}


def _render_rate(stream: Stream) -> Json:
    measured = stream.rate_estimator.rate if stream.rate_estimator else None
    return {
        "rate": stream.rate / 1e6,
        "rate_from": "declared" if stream.is_declared else "guessed" if measured is None else "measured",
        "measured_rate": None if measured is None else measured / 1e6,
        "priority": stream.priority,
    }


def _compute_max_stretch(controller: Controller, deployed: Tree, member_switches: list[int]) -> float:
    """Return the maximum stretch over the ``member_switches`` whose paths have a finite weight."""
    network = controller.graph.network
    ratios = (
        compute_stretches(network, deployed, member_switches).values()
        if all(n in network.index for n in (deployed.root, *member_switches))
        else ()
    )
    return max(filter(math.isfinite, ratios), default=1.0)
