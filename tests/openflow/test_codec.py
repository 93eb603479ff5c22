"""The custom OpenFlow encoder and decoder agree with the framework's parser."""

from hypothesis import given
from hypothesis import strategies as st

from obsta_app.openflow import encoding, fields
from obsta_app.openflow.framework import Datapath, ofp, parser
from obsta_app.switches import messages as m
from obsta_app.switches.rules import (
    COOKIE,
    COOKIE_MASK,
    GROUP,
    OUTPUT,
    SET_DESTINATION,
    Action,
    Flow,
    FlowKey,
    FlowType,
    Group,
    Match,
    make_group_key,
)

numbers = st.integers(1, 0xFFFFFF00)
macs = st.binary(min_size=6, max_size=6).map(lambda data: data.hex(":"))
addresses = st.ip_addresses(v=4).map(str)
actions = st.lists(
    st.tuples(st.sampled_from([OUTPUT, GROUP]), numbers) | st.tuples(st.just(SET_DESTINATION), macs), max_size=4
)
matches = st.fixed_dictionaries(
    {},
    optional={
        "in_port": numbers,
        "eth_dst": macs,
        "eth_type": st.just(0x0800),
        "vlan_vid": st.integers(0x1001, 0x1FFE),
        "ipv4_src": addresses,
        "ipv4_dst": addresses | st.just(("224.0.0.0", "240.0.0.0")),
        "udp_dst": st.integers(0, 65535),
    },
)


def build_parser_actions(actions):
    factories = {
        OUTPUT: lambda port: parser.OFPActionOutput(port, ofp.OFPCML_NO_BUFFER),
        GROUP: parser.OFPActionGroup,
        SET_DESTINATION: lambda mac: parser.OFPActionSetField(eth_dst=mac),
    }
    return [factories[name](argument) for name, argument in actions]


def build_match(match):
    """Return ``match`` as a ``Match``. A field that the controller never writes, such as ``udp_dst``, stays raw."""
    foreign = bytearray()
    if "udp_dst" in match:
        ofp.oxm_serialize(*ofp.oxm_from_user("udp_dst", match["udp_dst"]), foreign, 0)
    return Match(
        **{name.replace("ipv4", "ip"): v for name, v in match.items() if name != "udp_dst"}, foreign=bytes(foreign)
    )


@given(matches, actions)
def test_matches_and_actions_are_decoded(match, actions):
    data, action_data = bytearray(), bytearray()
    length = parser.OFPMatch(**match).serialize(data, 0)
    for action in build_parser_actions(actions):
        action.serialize(action_data, len(action_data))
    assert fields.unpack_match(bytes(data), 0) == (build_match(match), length)
    assert fields.unpack_actions(bytes(action_data)) == tuple(Action(*action) for action in actions)


@given(matches, actions, st.none() | numbers, st.integers(0, 65535))
def test_flow_mod_encoding_matches_framework(match, actions, meter, idle):
    flow = Flow(FlowKey(100, 7, build_match(match)), tuple(actions), FlowType.TREE, idle, meter)
    instructions = [parser.OFPInstructionMeter(meter)] if meter else []
    instructions += (
        [parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, build_parser_actions(actions))] if actions else []
    )
    header_fields = (
        Datapath,
        COOKIE | FlowType.TREE,
        COOKIE_MASK,
        100,
        ofp.OFPFC_MODIFY_STRICT,
        idle,
        0,
        7,
        ofp.OFP_NO_BUFFER,
    )
    flags = ofp.OFPFF_SEND_FLOW_REM if idle else 0
    expected = parser.OFPFlowMod(
        *header_fields, ofp.OFPP_ANY, ofp.OFPG_ANY, flags, parser.OFPMatch(**match), instructions
    )
    assert encoding.encode_message(m.RuleMod(9, flow, True, "")) == encoding.serialise_message(expected, 9)


@given(numbers, st.lists(actions, max_size=3))
def test_group_mod_encoding_matches_framework(number, buckets):
    group = Group(make_group_key(number), tuple(map(tuple, buckets)))
    expected = parser.OFPGroupMod(
        Datapath, group_id=number, buckets=[parser.OFPBucket(actions=build_parser_actions(b)) for b in buckets]
    )
    assert encoding.encode_message(m.RuleMod(9, group, False, "")) == encoding.serialise_message(expected, 9)


@given(st.lists(numbers, min_size=1, max_size=3), st.binary(min_size=14))
def test_packet_out_encoding_matches_framework(ports, data):
    outputs = build_parser_actions((OUTPUT, port) for port in ports)
    expected = parser.OFPPacketOut(Datapath, ofp.OFP_NO_BUFFER, ofp.OFPP_CONTROLLER, outputs, data)
    assert encoding.encode_message(m.PacketOut(tuple(ports), data)) == encoding.serialise_message(
        expected, encoding.PACKET_OUT_XID
    )
