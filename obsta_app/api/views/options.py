"""The view of the effective configuration, with secrets redacted."""

from dataclasses import asdict, fields

from obsta_app.addressing.addresses import StaticEntry, format_dpid
from obsta_app.api.state import render_static
from obsta_app.api.views.basics import Json
from obsta_app.config.options import Config, PortConfig


def render_config(effective: Config) -> Json:
    document: Json = {}
    for option in fields(effective):
        value = getattr(effective, option.name)
        if isinstance(value, tuple):
            value = [render_static(item) if isinstance(item, StaticEntry) else str(item) for item in value]
        document[option.name] = value
    document.update({name: document[name] and "(set)" for name in ("api_token", "api_read_token", "cluster_password")})
    document["switches"] = {
        format_dpid(dpid): {name: value for name, value in asdict(settings).items() if value is not None}
        for dpid, settings in effective.switches.items()
    }
    document["ports"] = {str(port): _render_port_options(settings) for port, settings in effective.ports.items()}
    return document


def _render_port_options(settings: PortConfig) -> Json:
    options = {name: value for name, value in vars(settings).items() if value is not None and name != "closed_vlans"}
    if settings.tagged_vlans is not None:
        options["tagged_vlans"] = sorted(settings.tagged_vlans)
    if settings.allowed_groups is not None:
        options["allowed_groups"] = list(map(str, settings.allowed_groups))
    return options
