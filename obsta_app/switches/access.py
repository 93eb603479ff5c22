"""Ingress rules and egress actions for VLAN-restricted ports.

Inside the network every frame carries its VLAN tag, so a frame from a port with a native VLAN is tagged and then
resubmitted. No rule forwards a frame in a VLAN that its port may not use.
"""

from collections.abc import Iterable, Iterator
from functools import lru_cache

from obsta_app.packets import frames
from obsta_app.switches.messages import PacketOut, Scope
from obsta_app.switches.profile import Profile
from obsta_app.switches.rules import (
    POP_VLAN,
    PUSH_VLAN,
    RESTORE_PRIORITY,
    RESUBMIT,
    SAVE_TAG,
    SET_IP_SOURCE,
    SET_REGISTER,
    SET_VLAN,
    VLAN_PRESENT,
    Action,
    Flow,
    FlowKey,
    FlowType,
    Match,
    PipelineStage,
    Priority,
    build_output,
)

POP_VLAN_ACTION = Action(POP_VLAN, None)


def build_ingress_rules(profile: Profile, port: int) -> tuple[Flow, ...]:
    """Return the flows that drop frames with hidden tags at ``port``, and push its native VLAN tag."""
    settings = profile.vlan_ports.get(port)
    if settings is None or not profile.supports_stages:
        return ()
    shared_profile = profile.without_ports
    if settings.native_vlan is None:
        return _get_hidden_tag_rules(shared_profile, 0)
    native_vid = VLAN_PRESENT | settings.native_vlan
    hidden_tag_rules = _get_hidden_tag_rules(shared_profile, native_vid) if settings.tagged_vlans else ()
    return (
        *hidden_tag_rules,
        *_build_inner_tag_rules(shared_profile),
        *_build_tagging_rules(shared_profile, port, native_vid),
    )


@lru_cache(1 << 10)
def _get_hidden_tag_rules(profile: Profile, vlan_vid: int) -> tuple[Flow, ...]:
    """Return the flows that drop a frame of ``vlan_vid`` with an inner tag, which a pop would expose.

    This applies to a frame whose priority tag has been popped, and to one that leaves a port untagged.
    """
    matches = (Match(eth_type=ethertype, vlan_vid=vlan_vid) for ethertype in (frames.VLAN, frames.PROVIDER_VLAN))
    return tuple(
        Flow(FlowKey(profile.table, Priority.NATIVE_VLAN + 1, match), (), FlowType.ACCESS) for match in matches
    )


def _build_tagging_rules(profile: Profile, port: int, native_vid: int) -> list[Flow]:
    """Return the tagging flows of ``port``. The register is 0 only until a frame has passed them.

    A native or priority tag is popped and pushed again to check for an inner tag, which the next port with this native
    VLAN would expose. A switch that parses both tags can match only the outer one.
    """
    tag_actions, retag_actions = _build_tagging_actions(profile, native_vid)
    inner_lookup = _build_inner_lookup_actions(profile)
    cases = (
        (Priority.STAGE + 1, Match(port, vlan_vid=0, stage=PipelineStage.INNER_TAG), retag_actions),
        (Priority.NATIVE_VLAN, Match(port, vlan_vid=0), tag_actions),
        (Priority.NATIVE_VLAN, Match(port, vlan_vid=VLAN_PRESENT), inner_lookup),
        (Priority.NATIVE_VLAN, Match(port, vlan_vid=native_vid, register=0), inner_lookup),
    )
    return [
        Flow(FlowKey(profile.table, priority, match), actions, FlowType.ACCESS) for priority, match, actions in cases
    ]


@lru_cache(1 << 12)
def _build_tagging_actions(profile: Profile, native_vid: int) -> tuple[tuple[Action, ...], tuple[Action, ...]]:
    """Return the actions that push ``native_vid``: for an untagged frame, and for one whose tag was popped."""
    push = Action(PUSH_VLAN, frames.VLAN), Action(SET_VLAN, native_vid)
    return (
        (*push, Action(SET_REGISTER, 1), Action(RESUBMIT, profile.table)),
        (*push, Action(RESTORE_PRIORITY, None), *profile.build_resubmit_actions(PipelineStage.FIRST)),
    )


@lru_cache(1 << 4)
def _build_inner_lookup_actions(profile: Profile) -> tuple[Action, ...]:
    return Action(SAVE_TAG, None), POP_VLAN_ACTION, *profile.build_resubmit_actions(PipelineStage.INNER_TAG)


@lru_cache(1 << 4)
def _build_inner_tag_rules(profile: Profile) -> tuple[Flow, ...]:
    """Return the flows that drop a frame with an inner tag, whether or not the switch has parsed that tag."""
    cases = ((0, None), (2, frames.VLAN), (2, frames.PROVIDER_VLAN))
    return tuple(
        profile.build_flow(
            FlowType.ACCESS, Priority.STAGE + priority_offset, (), eth_type=ethertype, stage=PipelineStage.INNER_TAG
        )
        for priority_offset, ethertype in cases
    )


def build_priority_tag_rule(profile: Profile) -> Flow:
    key = FlowKey(profile.table, Priority.PRIORITY_TAG, Match(vlan_vid=VLAN_PRESENT))
    return Flow(key, (POP_VLAN_ACTION, Action(RESUBMIT, profile.table)), FlowType.BASE)


def build_egress_actions(profile: Profile, port: int, vlan: int | None, scope: Scope = Scope.LAN) -> tuple[Action, ...]:
    """Return the actions that output a frame of ``vlan`` to the host port ``port``, or () if that is not allowed."""
    settings = profile.vlan_ports.get(port)
    if settings is None or (scope is Scope.WIRE and vlan is None):
        return _build_output_actions(port, False)
    if vlan is not None and (
        vlan == settings.native_vlan or (scope is Scope.CHANNEL and vlan == settings.channel_vlan)
    ):
        return _build_output_actions(port, True)
    return _build_output_actions(port, False) if settings.admits_vlan(vlan) else ()


@lru_cache(1 << 12)
def _build_output_actions(port: int, untagged: bool) -> tuple[Action, ...]:
    return (POP_VLAN_ACTION, build_output(port)) if untagged else (build_output(port),)


def merge_action_lists(action_lists: Iterable[tuple[Action, ...]]) -> tuple[Action, ...]:
    """Merge ``action_lists`` into one list, ordered to allow for rewrites and pops persisting between outputs."""
    actions: list[Action] = []
    previous_rewrites = None
    for action_list in sorted(
        action_lists,
        key=lambda action_list: (
            any(action.type == SET_IP_SOURCE for action in action_list),
            POP_VLAN_ACTION in action_list,
        ),
    ):
        *rewrites, output_action = (action for action in action_list if action != POP_VLAN_ACTION)
        if POP_VLAN_ACTION in action_list and POP_VLAN_ACTION not in actions:
            actions.append(POP_VLAN_ACTION)
        actions += (output_action,) if rewrites == previous_rewrites else (*rewrites, output_action)
        previous_rewrites = rewrites
    return tuple(actions)


def split_packet_out_by_tagging(profile: Profile, message: PacketOut) -> Iterator[PacketOut]:
    """Split ``message`` into one packet-out for ports that get the frame unmodified, and one for untagged ports."""
    frame = frames.parse_frame(message.data)
    vlan = frame.vlan
    if (vlan is None and message.scope is Scope.WIRE) or profile.vlan_ports.keys().isdisjoint(message.ports):
        yield message
        return
    action_lists = [build_egress_actions(profile, port, vlan or None, message.scope) for port in message.ports]
    if unmodified_ports := tuple([port for port, actions in zip(message.ports, action_lists) if len(actions) == 1]):
        yield PacketOut(unmodified_ports, message.data)
    untagged_ports = tuple([port for port, actions in zip(message.ports, action_lists) if len(actions) == 2])
    if untagged_ports and not frames.has_stacked_vlan(frame):  # The pop would make the inner tag the frame's VLAN.
        yield PacketOut(untagged_ports, frames.strip_vlan_tag(message.data))
