"""Parse real packet captures, compare the results with tcpdump, and replay them into the IGMP router."""

import re
import struct

import pytest

from emulator.network import LINE, EmulatedNetwork
from obsta_app.addressing.addresses import Domain, SwitchPort
from obsta_app.config import Config
from obsta_app.membership.querier import IgmpRouter
from obsta_app.packets import frames, mld, pim
from obsta_app.packets import igmp as wire

PORT = SwitchPort(1, 1)
SSDP = "239.255.255.250"
# IGMP message types of other protocols.
PIM_V1, RGMP = 0x14, 0xFF


def read_pcap(path):
    data, offset = path.read_bytes(), 24
    while offset < len(data):
        seconds, microseconds, length = struct.unpack_from("<III", data, offset)
        yield seconds + microseconds / 1e6, data[offset + 16 : offset + 16 + length]
        offset += 16 + length


def read_datagrams(path):
    for now, data in read_pcap(path):
        frame = frames.parse_frame(data)
        if datagram := frames.parse_ip(frame):
            yield now, frame, datagram


def read_messages(path):
    for now, frame, datagram in read_datagrams(path):
        if frame.ethertype == frames.IPV6 and mld.is_mld(frame.payload):
            yield now, datagram, mld.parse_message(datagram)
        elif datagram.protocol == frames.IGMP and datagram.payload[0] not in (PIM_V1, RGMP):
            yield now, datagram, wire.parse_message(datagram)


def format_like_tcpdump(message):
    def format_sources(sources):
        return " ".join(("{", *sources, "}"))

    if isinstance(message, wire.Query):
        time = message.max_response
        text = (
            f"{time * 10:.0f}"
            if message.version == 2
            else f"{time:.1f}s"
            if time < 60
            else f"{time // 60:.0f}m{time % 60:.0f}s"
        )
        target = f"{message.group} {format_sources(message.sources)}" if message.sources else message.group
        details = f" [max resp time {text}]" * (time != 10) + f" [gaddr {target}]" * (
            message.group != wire.GENERAL_QUERY_GROUP
        )
        return f"query v{message.version}{details}"
    if message.version == 3:
        records = (
            f" [gaddr {group} {record_type.name.lower()} {format_sources(sources)}]"
            for record_type, group, sources in message.records
        )
        return f"v3 report, {len(message.records)} group record(s){''.join(records)}"
    return f"{message.name.replace('v2_leave', 'leave').replace('_', ' ')} {message.records[0].group}"


@pytest.mark.parametrize("name", ["IGMP_V1", "IGMP_V2", "IGMPv3_Multihost", "igmpv3-queries", "more/IGMP_dataset"])
def test_igmp_parsing_matches_tcpdump(data, name):
    expected = re.findall(
        r"^ +(\S+) > (\S+): igmp (.*)$", (data / "captures" / f"{name}.txt").read_text(), re.MULTILINE
    )
    messages = read_messages(data / "captures" / f"{name}.pcap")
    assert [(ip.source, ip.destination, format_like_tcpdump(message)) for _, ip, message in messages] == expected
    assert expected


def format_mld_like_tcpdump(message):
    if isinstance(message, wire.Query):
        delay = f"[max resp delay={message.max_response * 1000:.0f}]"
        return f"query v2 {delay} [gaddr :: robustness={message.robustness} qqi={message.interval}]"
    if message.version == 2:
        return f"reportmax resp delay: 0 addr: {message.records[0].group}"
    return format_like_tcpdump(message).replace("v3 report", "report v2")


@pytest.mark.parametrize("name", ["icmpv6", "dcb_ets", "ipv6_ndp", "ipv6_icmpv6_hopbyhop_packet", "IgmpPackets"])
def test_mld_parsing_matches_tcpdump(data, name):
    path = data / "captures" / "more" / f"{name}.pcap"
    text = path.with_suffix(".txt").read_text()
    expected = re.findall(r"(\S+) > (\S+): (?:HBH .* multicast listener|igmp) (.*)", text)
    formatters = {True: format_mld_like_tcpdump, False: format_like_tcpdump}
    assert [
        (ip.source, ip.destination, formatters[message.ipv6](message)) for _, ip, message in read_messages(path)
    ] == expected
    assert expected


@pytest.mark.parametrize("name", ["PIMv2_hellos", "PIM-SM_join_prune"])
def test_pim_hello_parsing_matches_tcpdump(data, name):
    path = data / "captures" / "more" / f"{name}.pcap"
    expected = re.findall(r"Hold Time Option .* (\d+)m(\d+)s", path.with_suffix(".txt").read_text())
    hold_times = [seconds for _, _, datagram in read_datagrams(path) if (seconds := pim.read_hold_time(datagram))]
    assert hold_times == [60 * int(minutes) + int(seconds) for minutes, seconds in expected] != []


def test_trailing_bytes_are_ignored(data):
    """RFC 3376, 4.1.10 and 4.2.11."""
    messages = [message for _, _, message in read_messages(data / "captures" / "more" / "home-multicast-short.pcap")]
    assert sorted(message.name for message in messages) == ["v3_query", "v3_report", "v3_report"]


@pytest.mark.parametrize(
    ("name", "expected_groups", "expected_routers"),
    [
        (
            "IGMP_dataset",
            {"224.0.1.24", "224.0.1.40", "224.0.1.60", "224.2.137.214", SSDP, "239.255.255.253", "239.255.255.254"},
            [False],
        ),
        ("home-multicast-short", {SSDP}, [False]),
        ("PIMv2_hellos", set(), [False]),
        ("PIM-SM_join_prune", set(), [False]),
        # These hosts join link-local groups only, which are flooded.
        ("icmpv6", set(), [True]),
        ("dcb_ets", set(), []),
        ("ipv6_ndp", set(), []),
        ("IgmpPackets", set(), []),
    ],
)
def test_replay_yields_expected_members_and_router_ports(data, name, expected_groups, expected_routers):
    network = EmulatedNetwork(LINE)
    for _, frame in read_pcap(data / "captures" / "more" / f"{name}.pcap"):
        network.send_frame(PORT, frame)
        network.run_for(0.01)
    memberships = network.controller.memberships
    assert {group for lan in memberships.lans.values() for group in lan.querier.groups} == expected_groups
    assert [
        ipv6 for ipv6 in (False, True) if PORT in memberships.get_router_ports(Domain(None, ipv6))
    ] == expected_routers
    network.check_invariants()


def replay_capture(path, group=None):
    """Replay ``path`` on one port. Return each group's final IGMP version and the source lists of ``group``."""
    changes = []

    def on_change(_, changed_group, *_details):
        if changed_group == group:
            membership = router.get_members(group).get(PORT)
            changes.append(membership and sorted(membership.requested_sources))

    router = IgmpRouter(Config(), lambda *_: None, on_change, pytest.fail)
    for now, datagram, message in read_messages(path):
        router.expire_timers(now)
        router.receive_message(PORT, datagram.source, message, now)
    return {group: ports[PORT].get_compatibility_mode(now) for group, ports in router.groups.items()}, changes


def test_igmpv1_replay_yields_expected_groups(data):
    groups, _ = replay_capture(data / "captures" / "IGMP_V1.pcap")
    assert groups == dict.fromkeys([SSDP, "239.255.255.254", "224.0.1.24", "224.0.1.60"], 1)


def test_igmpv2_replay_tracks_join_and_leave(data):
    groups, changes = replay_capture(data / "captures" / "IGMP_V2.pcap", "225.1.1.4")
    assert groups == dict.fromkeys([SSDP, "225.10.10.10", "225.1.1.5"], 2)
    assert changes == [[], None]


def test_igmpv3_replay_merges_sources_of_several_hosts(data):
    groups, changes = replay_capture(data / "captures" / "IGMPv3_Multihost.pcap", "232.2.3.2")
    first, second = "192.168.224.100", "192.168.224.200"
    assert groups == {SSDP: 3}
    assert changes == [[first], [first, second], [first], None]
