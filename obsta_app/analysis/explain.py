"""Explains why a port does or does not receive a group's streams."""

from collections.abc import Sequence
from typing import NamedTuple

from obsta_app.addressing.addresses import Domain, StreamKey, SwitchPort
from obsta_app.controller.core import Controller
from obsta_app.discovery.model import Role
from obsta_app.protection.backup_encoders import CANNOT_REWRITE_MESSAGE
from obsta_app.reporting import finding_types
from obsta_app.reporting.conditions import Condition
from obsta_app.sources.senders import format_rejection
from obsta_app.streams.stream import Stream
from obsta_app.streams.wait_queue import Wait

REASONS = (
    "receiving", "no_port", "no_report", "source_filtered", "no_sender", "unreachable", "limit_reached", "not_allowed",
    "rule_refused", "no_capacity", "sender_silent", "pending", "link_loses",
)  # fmt: skip


class Explanation(NamedTuple):
    """The delivery status of one source at a port. ``reason`` is one of ``REASONS``."""

    source: str | None
    reason: str
    detail: str
    vlan: int | None = None
    # The code of the root-cause finding, if any.
    code: str | None = None
    # The stream's waits that affect the port.
    waits: Sequence[Wait] = ()


def explain_port(
    controller: Controller, endpoint: SwitchPort, group: str, vlan: int | None = None
) -> list[Explanation]:
    """Return one explanation per sender of ``group``, or a single one if the cause is independent of the senders.

    If ``vlan`` is None, cover each VLAN in which ``endpoint`` is a member of the group.
    """
    port = controller.fabric.get_port(endpoint)
    role = controller.fabric.get_role(endpoint)
    if role is not Role.PROBING and not (port and port.serves_hosts):
        return [Explanation(None, "no_port", controller.fabric.get_closed_reason(endpoint))]
    memberships = controller.memberships
    ipv6 = ":" in group
    settings = controller.config.get_port_config(endpoint)
    if vlan and not settings.may_receive_vlan(vlan):
        return [Explanation(None, "not_allowed", f"the port is not in VLAN {vlan}", vlan)]
    known_vlans = {
        *memberships.ports.get(endpoint, ()),
        *(s.key.domain.vlan for s in controller.streams.by_group.get(group, ())),
    }
    member_vlans = sorted(
        (
            v
            for v in known_vlans
            if settings.may_receive_vlan(v) and endpoint in memberships.get_candidate_ports(group, Domain(v, ipv6))
        ),
        key=lambda v: v or 0,
    )
    return [
        explanation._replace(vlan=inner_vlan or controller.config.vlan)
        for inner_vlan in (
            [controller.config.normalize_vlan(vlan)]
            if vlan
            else member_vlans or [settings.channel_vlan or settings.native_vlan]
        )
        for explanation in _explain_domain(controller, endpoint, group, Domain(inner_vlan, ipv6))
    ]


def _explain_domain(controller: Controller, endpoint: SwitchPort, group: str, domain: Domain) -> list[Explanation]:
    memberships = controller.memberships
    lan = controller.memberships.lans.get(domain)
    streams = [s for s in controller.streams.by_group.get(group, ()) if s.sender and s.key.domain == domain]
    rejection = lan.querier.get_rejection_reason(endpoint, group) if lan else None
    if endpoint not in memberships.get_candidate_ports(group, domain) and not any(
        endpoint in s.outgoing_ports for s in streams
    ):
        if rejection == "ssm_needs_source":
            return [Explanation(None, "source_filtered", "the group is in ssm_range, and the report named no source")]
        if rejection:
            return [_explain_rejection(None, rejection, "the port's report")]
        protocol = "MLD" if domain.ipv6 else "IGMP"
        return [
            Explanation(
                None, "no_report", f"no {protocol} report for the group has been seen on the port, or it timed out"
            )
        ]
    explanations = [
        _explain_stream(controller, endpoint, stream, rejection)
        for stream in streams
        if _is_active_encoder(controller, stream)
    ]
    known_sources = {explanation.source for explanation in explanations}
    for origin, blocks in controller.senders.blocks.items():
        for stream_key, block in blocks.items():
            if stream_key.group == group and stream_key.domain == domain and stream_key.source not in known_sources:
                explanations.append(
                    _explain_rejection(
                        stream_key.source, block.reason, f"the sender at {controller.names.format_port(origin)}"
                    )
                )
    for (origin, stream_key), (reason, _) in controller.senders.malformed.items():
        if stream_key.group == group and stream_key.domain == domain:
            explanations.append(
                _explain_rejection(stream_key.source, reason, f"the sender at {controller.names.format_port(origin)}")
            )
    membership = memberships.get_membership(endpoint, group, domain.vlan)
    requested = membership.requested_sources if membership and not membership.exclude else set()
    missing = [
        stream_key for stream_key, ports in controller.encoders.find_missing_streams(group).items() if endpoint in ports
    ]
    requested |= {stream_key.source for stream_key in missing if stream_key.source and stream_key.vlan == domain.vlan}
    for source in sorted(requested - {explanation.source for explanation in explanations}):
        explanations.append(_explain_missing_source(controller, StreamKey(source, group)))
    explanations = explanations or [
        Explanation(None, "no_sender", "the port is a member, but nobody is sending to the group")
    ]
    hints = _build_sender_hints(controller, endpoint, group, domain)
    return [
        _explain_absence(controller, StreamKey(item.source or "", group, domain.vlan), item, hints)
        if item.reason == "no_sender"
        else item
        for item in explanations
    ]


def _is_active_encoder(controller: Controller, stream: Stream) -> bool:
    """Return False if ``stream`` is the inactive encoder of a pair."""
    pair = controller.backups.find_pair(stream)
    return pair is None or pair.active == stream.key


def _explain_absence(
    controller: Controller, stream_key: StreamKey, explanation: Explanation, hints: str
) -> Explanation:
    remark = controller.names.format_message(
        *controller.encoders.describe_last_port(stream_key.group, stream_key.source)
    )
    explanation = explanation._replace(detail=explanation.detail + remark + hints)
    return _add_root_cause(controller, explanation, finding_types.CHANNEL_MISSING.create_condition(channel=stream_key))


def _build_sender_hints(controller: Controller, endpoint: SwitchPort, group: str, domain: Domain) -> str:
    """Return hints on the ports to which ``group`` was reported, and the other VLANs in which it is sent."""
    hints = ""
    lan = controller.memberships.lans.get(domain)
    listener_types = dict.fromkeys(controller.memberships.get_router_ports(domain), "router")
    listener_types.update(dict.fromkeys(controller.borders.states, "fabric"))
    if lan:
        for port, listener in lan.proxy.upstreams.items():
            if port != endpoint and group in listener.reported_filters:
                listener_text = f"the {listener_types.get(port, 'querier')} at {controller.names.format_port(port)}"
                hints += f"; {listener_text} has been asked for it, and sends nothing"
    vlans = {stream.key.domain.vlan for stream in controller.streams.by_group.get(group, ()) if stream.sender}
    if other_vlans := sorted(vlans - {domain.vlan}, key=lambda vlan: vlan or 0):
        location_text = ", ".join(f"on VLAN {vlan}" if vlan else "untagged" for vlan in other_vlans)
        hints += f"; it is being sent {location_text}, and the port's native_vlan or channel_vlan decides which it gets"
    return hints


def _explain_rejection(source: str | None, cause: str, subject_text: str) -> Explanation:
    reason = "limit_reached" if cause.startswith("max_") else "not_allowed"
    return Explanation(source, reason, f"{subject_text} was rejected: {format_rejection(cause)}")


def _explain_missing_source(controller: Controller, stream_key: StreamKey) -> Explanation:
    if not controller.context.policy.allows_source(stream_key.source):
        return Explanation(stream_key.source, "not_allowed", "the source is outside allowed_senders")
    return Explanation(
        stream_key.source, "no_sender", "the port asks for this source, which is not sending to the group"
    )


def _explain_stream(controller: Controller, endpoint: SwitchPort, stream: Stream, rejection: str | None) -> Explanation:
    assert stream.sender
    source = stream.alias or stream.key.source
    sender = controller.names.format_port(stream.sender)
    if endpoint == stream.sender and not stream.has_stopped:
        return Explanation(source, "receiving", "the sender is on the same port, so its hosts receive it directly")
    if stream.is_muted:
        return Explanation(source, "pending", f"the channel is switching over to its other encoder, at {sender}")
    if endpoint in controller.backups.find_unservable_ports(stream):
        return Explanation(source, "source_filtered", CANNOT_REWRITE_MESSAGE, code=finding_types.VIEWER_UNSERVED.code)
    if endpoint not in stream.outgoing_ports.members and endpoint != stream.sender:
        if rejection:
            return _explain_rejection(source, rejection, "a part of the port's report")
        return Explanation(source, "source_filtered", "the port's source filter excludes this sender")
    failure = controller.receiver_status.find_failure(stream, endpoint)
    if stream.has_stopped and not (failure and failure.reason == "no_capacity"):
        state_text = (
            "has stopped" if stream.rate_estimator and stream.rate_estimator.has_counted_packets else "has sent nothing"
        )
        silence = Explanation(source, "sender_silent", f"the sender at {sender} {state_text}")
        return _add_root_cause(
            controller, silence, finding_types.SENDER_SILENT.create_condition(channel=stream.key, port=stream.sender)
        )
    if failure:
        waits = [
            wait
            for wait in controller.streams.wait_queue.get_waits(stream)
            if wait.location in (None, endpoint, endpoint.switch)
        ]
        explanation = Explanation(source, failure.reason, controller.names.format_message(*failure.cause), waits=waits)
        return _add_root_cause(
            controller, explanation, controller.receiver_status.create_condition(stream, endpoint, failure)
        )
    remarks = _describe_encoder(controller, stream) + _describe_twin(controller, endpoint, stream)
    return Explanation(source, "receiving", f"forwarded from {sender}{remarks}")


def _describe_encoder(controller: Controller, stream: Stream) -> str:
    source, group, _ = stream.key
    remark = ""
    if pair := controller.backups.find_pair(stream):
        remark = (
            f"; the backup encoder {source} is active" if pair.backup == stream.key else "; the first encoder is active"
        )
    elif controller.names.site.channels.is_unlisted_source(group, source) and not stream.is_static:
        remark = "; this is an unlisted sender, not the channel's encoder"
    return remark + "; it exceeds its rate, and police_rates drops the rest" * stream.is_policed


def _add_root_cause(controller: Controller, explanation: Explanation, condition: Condition) -> Explanation:
    """Return ``explanation`` with the code and the message of the root-cause finding of ``condition``."""
    finding = controller.findings.get_finding(condition.finding_type, condition.resource)
    if finding is None:
        return explanation
    root = controller.findings.find_root_cause(finding)
    if root is not finding:
        cause = controller.names.format_message(root.finding_type.text, root.condition.parameters)
        explanation = explanation._replace(detail=f"{explanation.detail}; {cause}")
    return explanation._replace(code=root.finding_type.code)


def _describe_twin(controller: Controller, endpoint: SwitchPort, stream: Stream) -> str:
    twin_manager = controller.twins
    if (group := twin_manager.get_twin_group(stream.key.group)) is None:
        return ""
    if (partner := twin_manager.get_twin(stream)) is None:
        return f"; nobody is sending its twin {group}"
    overlap = twin_manager.get_overlap(stream, endpoint.switch)
    reaches_switch = partner.installed_tree.get_host_ports(endpoint.switch)
    location_text = "comes here too" if reaches_switch else "does not come to this switch"
    if not (overlap.switches or overlap.links):
        return f"; its twin {group} {location_text}, and their paths are disjoint"
    reason_text = ", as every path must" if reaches_switch else ""
    if overlap.exposed or overlap.drained:
        reason_text = ", and will be separated" if overlap.exposed else ", since the alternate path is drained"
    shared_text = controller.names.format_message(*overlap.message)
    return f"; its twin {group} {location_text}, and their paths share {shared_text}{reason_text}"
