"""Types and formatters shared by the views."""

from typing import Any

from obsta_app.addressing.addresses import SwitchPort, format_dpid

type Json = dict[str, Any]


def render_port(switch_port: SwitchPort) -> Json:
    return {"switch": format_dpid(switch_port.switch), "port": switch_port.port}


def format_fabric_id(identity: int) -> str:
    return f"{identity:06x}"
