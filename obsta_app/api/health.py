"""The response of ``/v1/health``: the findings and summary counts."""

from obsta_app import __version__
from obsta_app.api.findings import FindingsView
from obsta_app.api.views import Json
from obsta_app.cluster.election import Leadership
from obsta_app.controller.core import Controller
from obsta_app.scheduling.cooperative import CooperativeIterator

_MAX_TWIN_DETAILS = 3


def render_health(
    controller: Controller,
    yield_periodically: CooperativeIterator,
    leadership: Leadership,
    max_per_type: int,
    epoch: float,
) -> Json:
    """``epoch`` is the Unix time at which the controller's clock was 0."""
    view = FindingsView(controller, yield_periodically)
    return {
        "status": "degraded" if view.has_problems else "ok",
        "findings": view.render_findings(max_per_type, epoch),
        "role": "leader" if leadership.is_leader else "standby",
        "leader": leadership.leader,
        "version": __version__,
        "algorithm": controller.config.algorithm,
        "slot": controller.streams.scheduler.slots.number,
        "switches": sum(switch.table.online for switch in controller.switches.all.values()),
        "links": sum(link.up for link in controller.fabric.links.values()),
        "trees": sum(stream.sender is not None for stream in controller.streams.all.values()),
        "twins": _summarize_twins(controller, yield_periodically),
    }


def _summarize_twins(controller: Controller, yield_periodically: CooperativeIterator) -> Json:
    twins = controller.twins
    names = controller.names
    pairs = [(stream.key.group, twins.get_overlap(stream)) for stream in yield_periodically(twins.first_streams)]
    overlapping = [(group, overlap) for group, overlap in pairs if overlap.switches or overlap.links]
    details = [
        f"{names.format_group(group)} and {names.format_group(str(twins.get_twin_group(group)))} "
        f"share {names.format_message(*overlap.message)}"
        for group, overlap in overlapping[:_MAX_TWIN_DETAILS]
    ]
    return {"pairs": len(pairs), "apart": len(pairs) - len(overlapping), "details": details}
