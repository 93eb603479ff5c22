"""The controller's state as JSON. Each item is built without yielding, so it is a consistent snapshot."""

from obsta_app.api.views.basics import Json, format_fabric_id, render_port
from obsta_app.api.views.options import render_config
lazy from obsta_app.api.views.hosts import (
    group_memberships_by_port,
    iterate_senders,
    render_explanation,
    render_membership,
    render_path,
    render_receiver,
    render_sender,
)
lazy from obsta_app.api.views.network import (
    count_table_entries,
    render_blocked_ports,
    render_borders,
    render_link,
    render_node,
    render_switch,
)
lazy from obsta_app.api.views.outages import (
    render_affected_receiver,
    render_drain,
    render_drain_target,
    render_overload,
)
lazy from obsta_app.api.views.trees import get_current_costs, get_tree_state, render_encoder, render_tree

__all__ = [
    "Json",
    "count_table_entries",
    "format_fabric_id",
    "get_current_costs",
    "get_tree_state",
    "group_memberships_by_port",
    "iterate_senders",
    "render_affected_receiver",
    "render_blocked_ports",
    "render_borders",
    "render_config",
    "render_drain",
    "render_drain_target",
    "render_encoder",
    "render_explanation",
    "render_link",
    "render_membership",
    "render_node",
    "render_overload",
    "render_path",
    "render_port",
    "render_receiver",
    "render_sender",
    "render_switch",
    "render_tree",
]  # fmt: skip
