"""Views of drains, and of the receivers and links that a drain or a failure would affect."""

from obsta_app.addressing.addresses import StreamKey, SwitchPort, format_dpid
from obsta_app.analysis.drains import DrainReport
from obsta_app.api.views.basics import Json, render_port
from obsta_app.controller.core import Controller
from obsta_app.networks.site import DrainTarget
from obsta_app.planning.loads import LinkDirection

_MAX_LISTED_ITEMS = 100


def render_affected_receiver(controller: Controller, port: SwitchPort, stream_key: StreamKey, cause: str) -> Json:
    return {
        **render_port(port),
        "name": controller.names.get_channel_name(stream_key.group, stream_key.source),
        **stream_key._replace(vlan=stream_key.vlan or controller.config.vlan)._asdict(),
        "cause": cause,
    }


def render_overload(direction: LinkDirection) -> Json:
    load = 1 + direction.excess / direction.capacity
    return {"from": render_port(direction.hop.src_port), "to": render_port(direction.hop.dst_port), "load": load}


def render_drain_target(switches: DrainTarget) -> Json:
    return {"switches": list(map(format_dpid, switches))}


def render_drain(controller: Controller, switches: DrainTarget, report: DrainReport) -> Json:
    return {
        **render_drain_target(switches),
        "state": report.state,
        "unmoved": [
            render_affected_receiver(controller, *receiver)
            for receiver in report.affected_receivers[:_MAX_LISTED_ITEMS]
        ],
        "unmoved_total": len(report.affected_receivers),
        "hosts": list(map(render_port, report.hosts)),
        "borders": list(map(render_port, report.borders)),
        "twins": [
            {
                "group": first.group,
                "name": controller.names.get_channel_name(first.group, first.source),
                "twin": second.group,
            }
            for first, second in report.twins[:_MAX_LISTED_ITEMS]
        ],
        "twins_total": len(report.twins),
        "overloads": list(map(render_overload, report.overloads)),
    }
