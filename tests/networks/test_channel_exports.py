"""Source filters, rates and column titles in the channel lists that encoders and head-ends export."""

import pytest

from obsta_app.inputs.textfile import InputError, ParseWarnings
from obsta_app.networks import sdp
from obsta_app.networks.channels import read_channels
from obsta_app.networks.lineup import Lineup

GROUP, OTHER_GROUP, IPV6_GROUP = "232.7.0.1", "232.7.0.2", "ff35::7"
SENDERS = FIRST_SOURCE, SECOND_SOURCE, THIRD_SOURCE = "10.7.0.1", "10.7.0.2", "10.7.0.3"
SESSION = f"v=0\ns=Hall\nc=IN IP4 {GROUP}/8\n"
VIDEO, AUDIO = "m=video 6000 RTP/AVP 96\n", "m=audio 6002 RTP/AVP 97\n"


@pytest.fixture
def read_lineup(tmp_path):
    def read_lineup(text):
        (tmp_path / "list").write_text(text)
        warnings = ParseWarnings()
        return Lineup.from_file(tmp_path / "list", warnings), "\n".join(warnings)

    return read_lineup


def get_accepted_senders(lineup, group=GROUP, senders=SENDERS):
    assert lineup.find_entry(group)
    return [sender for sender in senders if not lineup.is_unlisted_source(group, sender)]


@pytest.mark.parametrize(
    ("url", "expected_senders", "expected_warning"),
    [
        (f"udp://{GROUP}:6000?sources={FIRST_SOURCE},{SECOND_SOURCE}", [FIRST_SOURCE, SECOND_SOURCE], ""),
        (
            f"udp://{GROUP}:6000?ttl=4&amp;sources={FIRST_SOURCE}%2C{THIRD_SOURCE}&reuse=1",
            [FIRST_SOURCE, THIRD_SOURCE],
            "",
        ),
        (f"udp://{GROUP}:6000?block={FIRST_SOURCE},{THIRD_SOURCE}", [SECOND_SOURCE], ""),
        (f"udp://{GROUP}:6000?sources={FIRST_SOURCE},{SECOND_SOURCE}&block={FIRST_SOURCE}", [SECOND_SOURCE], ""),
        (
            f'pipe://ffmpeg -i "udp://{GROUP}:6000?sources={FIRST_SOURCE},{SECOND_SOURCE}" pipe:1',
            [FIRST_SOURCE, SECOND_SOURCE],
            "",
        ),
        (f"http://viewer@relay.example/udp/{GROUP}:6000?source=web", list(SENDERS), ""),
        (f"udp://{GROUP}:6000?sources={FIRST_SOURCE},coder.example", [FIRST_SOURCE], "'coder.example' in line 3"),
        (f"udp://{GROUP}:6000?source=coder.example", [], "'coder.example' in line 3"),
        (f"udp://{GROUP}:6000?block=coder.example", [], "'coder.example' in line 3"),
        (f"udp://{GROUP}:6000?sources={FIRST_SOURCE}&block={FIRST_SOURCE}", [], "both included and excluded"),
        (f"rtp://coder.example@{GROUP}:6000", [], "'coder.example' in line 3"),
        (f"http://relay.example/rtp/coder.example@{GROUP}:6000", [], "'coder.example' in line 3"),
        (f"rtp://10.7.0.01@{GROUP}:6000", [], "'10.7.0.01' in line 3"),
        (f"rtp://2001:db8::1@{GROUP}:6000", [], "'2001:db8::1' in line 3"),
    ],
)
def test_url_source_filter_is_applied(read_lineup, url, expected_senders, expected_warning):
    lineup, warnings = read_lineup(f"#EXTM3U\n#EXTINF:-1,Hall\n{url}\n")
    assert get_accepted_senders(lineup) == expected_senders
    assert expected_warning in warnings and bool(warnings) == bool(expected_warning)
    assert lineup.resolve_stream("Hall") == (
        GROUP,
        expected_senders[0] if len(expected_senders) == 1 and "sources" in url else None,
    )


@pytest.mark.parametrize(
    ("first_query", "second_query", "expected_senders", "is_widened"),
    [
        (f"block={FIRST_SOURCE},{SECOND_SOURCE}", f"block={SECOND_SOURCE}", [FIRST_SOURCE, THIRD_SOURCE], True),
        (f"sources={FIRST_SOURCE}", "ttl=1", list(SENDERS), True),
        ("sources=coder.example", "ttl=1", list(SENDERS), True),
        ("sources=coder.example", f"sources={SECOND_SOURCE}", [SECOND_SOURCE], False),
        (f"block={FIRST_SOURCE}", f"block={FIRST_SOURCE}", [SECOND_SOURCE, THIRD_SOURCE], False),
    ],
)
def test_group_accepts_union_of_filters(read_lineup, first_query, second_query, expected_senders, is_widened):
    lineup, warnings = read_lineup(f"A,udp://{GROUP}:1?{first_query}\nB,udp://{GROUP}:2?{second_query}\n")
    assert get_accepted_senders(lineup) == expected_senders
    assert ("accept more senders" in warnings) == is_widened


@pytest.mark.parametrize(
    ("session_filter", "medium_filter", "expected_senders"),
    [
        (f"incl IN IP4 {GROUP} {FIRST_SOURCE} {SECOND_SOURCE}", None, [FIRST_SOURCE, SECOND_SOURCE]),
        (f"excl IN IP4 {GROUP} {FIRST_SOURCE}", None, [SECOND_SOURCE, THIRD_SOURCE]),
        (f"EXCL IN IP4 * {FIRST_SOURCE} {THIRD_SOURCE}", None, [SECOND_SOURCE]),
        (f"incl IN * * 2001:db8::1 {THIRD_SOURCE}", None, [THIRD_SOURCE]),
        (f"incl IN IP4 * {FIRST_SOURCE}", f"incl IN IP4 {GROUP}/8 {SECOND_SOURCE}", [SECOND_SOURCE]),
        (f"incl IN IP4 * {FIRST_SOURCE}", "incl IN IP6 * 2001:db8::1", [FIRST_SOURCE]),
        ("incl IN * * coder.example", None, []),
    ],
)
def test_sdp_source_filter_is_applied(read_lineup, session_filter, medium_filter, expected_senders):
    medium = VIDEO + (f"a=source-filter:{medium_filter}\n" if medium_filter else "")
    lineup, _ = read_lineup(f"{SESSION}a=source-filter: {session_filter}\n{medium}")
    assert get_accepted_senders(lineup) == expected_senders


def test_sdp_filters_apply_by_address_family(read_lineup):
    media = f"{VIDEO}{AUDIO}c=IN IP6 FF35:0:0:0:0:0:0:0007\n"
    senders = "2001:db8::1", "2001:db8::2"
    ipv4_filter = f"a=source-filter: incl IN IP4 * {FIRST_SOURCE}\n"
    for destination in ("*", "ff35:0::7"):
        ipv6_filter = f"a=source-filter: incl IN IP6 {destination} 2001:DB8:0::1\n"
        lineup, warnings = read_lineup(SESSION + ipv4_filter + ipv6_filter + media)
        assert (list(lineup.entries), warnings) == ([(GROUP, FIRST_SOURCE), (IPV6_GROUP, senders[0])], "")
    lineup, warnings = read_lineup(SESSION + ipv4_filter + media)
    assert get_accepted_senders(lineup, IPV6_GROUP, senders) == list(senders)
    assert f"{IPV6_GROUP} accepts any sender" in warnings


@pytest.mark.parametrize(
    ("body", "expected_rates"),
    [
        (f"{VIDEO}{AUDIO}b=AS:500\n", [None]),
        (f"{VIDEO}b=AS:4000\n{AUDIO}", [None]),
        (f"{VIDEO}b=AS:4000\n{AUDIO}b=TIAS:500000\n", [4.5]),
        (f"{VIDEO}b=AS:4000\n{VIDEO}b=AS:2000\n", [6]),
        (f"b=AS:5000\n{VIDEO}{AUDIO}", [5]),
        (f"b=AS:5000\n{VIDEO}{AUDIO}b=AS:500\n", [5]),
        (f"b=AS:5000\n{VIDEO}{AUDIO}c=IN IP4 {OTHER_GROUP}\nb=AS:500\n", [5, 0.5]),
        (f"b=AS:5000\n{VIDEO}{AUDIO}c=IN IP4 {OTHER_GROUP}\n", [None, None]),
        (f"{VIDEO}b=AS:4000\na=source-filter: incl IN IP4 * {FIRST_SOURCE}\n{AUDIO}b=AS:500\n", [4.5, 0.5]),
    ],
)
def test_sdp_bandwidth_lines_set_rates(read_lineup, tmp_path, body, expected_rates):
    lineup, warnings = read_lineup(SESSION + body)
    assert [entry.rate for entry in lineup.entries.values()] == expected_rates
    assert [entry.rate for entry in read_channels(tmp_path / "list", ParseWarnings())] == expected_rates
    assert ("b= line is not used" in warnings) == (expected_rates == [None, None])


@pytest.mark.parametrize("preamble", ["SDP:\n", "RTSP/1.0 200 OK\nContent-Type: application/sdp\n\n", "# s=Other\n"])
def test_sdp_preamble_is_skipped(read_lineup, preamble):
    lineup, _ = read_lineup(preamble + SESSION + VIDEO)
    assert [(entry.name, entry.group) for entry in lineup.entries.values()] == [("Hall", GROUP)]


@pytest.mark.parametrize(
    "body",
    [
        f"c=IN IP4 232.8.0.0/8/250\na=source-filter: incl IN IP4 * {' '.join(f'10.8.0.{n}' for n in range(1, 251))}\n"
        + VIDEO * 250,
        f"c=IN IP6 ff35::1/{10**12}\n{VIDEO}",
        f"c=IN IP4 {GROUP}\n" + VIDEO * (sdp.MAX_COMBINATIONS + 1),
    ],
    ids=["product", "groups", "media"],
)
def test_sdp_above_limit_is_rejected(read_lineup, body):
    with pytest.raises(InputError, match="more than 20,000 combinations"):
        read_lineup(f"v=0\n{body}")


def test_sdp_limit_applies_to_directory(tmp_path, monkeypatch):
    monkeypatch.setattr(sdp, "MAX_COMBINATIONS", 600)
    for index in (1, 2):
        (tmp_path / f"{index}.sdp").write_text(f"v=0\nc=IN IP6 ff35::{index}:0/300\n{VIDEO}")
    assert len(read_channels(tmp_path, ParseWarnings())) == 600
    (tmp_path / "3.sdp").write_text(SESSION + VIDEO)
    with pytest.raises(InputError, match=r"3\.sdp:4: more than 600"):
        read_channels(tmp_path, ParseWarnings())


@pytest.mark.parametrize(
    "text",
    [
        f"Service Name,Multicast Address,UDP Port,Source IP\nHall,{GROUP},6000,{FIRST_SOURCE}\n",
        f"Channel;DestinationIP;Port;SSM Source\nHall;{GROUP};6.000;{FIRST_SOURCE}\n",
        "Channel,Name,Group,Multicast IP,Port,UDP Port,Source,Src IP\n"
        f"7,Hall,Arts,{GROUP},GbE1,6000.0,Astra,{FIRST_SOURCE}\n",
        f'name,IP Address,port,sender\nHall,{GROUP},"6,000",{FIRST_SOURCE}\n',
        f"name,Multicast IP:Port,source\nHall,{GROUP}:6000,{FIRST_SOURCE}\n",
        f"name,group\nHall,{FIRST_SOURCE}@{GROUP}:6000\n",
    ],
)
def test_column_title_variants_are_recognized(read_lineup, text):
    (entry,) = read_lineup(text)[0].entries.values()
    assert (entry.name, entry.group, entry.udp_port, entry.source) == ("Hall", GROUP, 6000, FIRST_SOURCE)


@pytest.mark.parametrize(
    ("cell", "expected_senders"),
    [
        (f'"{FIRST_SOURCE}, {THIRD_SOURCE}"', [FIRST_SOURCE, THIRD_SOURCE]),
        (f"{FIRST_SOURCE} {SECOND_SOURCE}", [FIRST_SOURCE, SECOND_SOURCE]),
        ("Any", list(SENDERS)),
    ],
)
def test_source_column_sets_accepted_senders(read_lineup, cell, expected_senders):
    assert get_accepted_senders(read_lineup(f"name,group,source\nHall,{GROUP},{cell}\n")[0]) == expected_senders


@pytest.mark.parametrize(("rates", "expected_rate"), [((2, 3, 4), 9), ((2, "", 4), None), (("", 3, 4), None)])
def test_port_column_sums_rates(read_lineup, rates, expected_rate):
    rows = "".join(f"C{port},{GROUP},{port},{rate}\n" for port, rate in enumerate(rates, 1))
    (entry,) = read_lineup(f"name,group,port,rate\n{rows}")[0].entries.values()
    assert (entry.name, entry.rate) == ("C1 + C2 + C3", expected_rate)


def test_physical_port_is_ignored(read_lineup):
    lineup, warnings = read_lineup(f"name,group,port\nHall,{GROUP},eth0\n")
    assert lineup.find_entry(GROUP).udp_port is None and "invalid UDP ports" in warnings


@pytest.mark.parametrize("host", ["232.007.0.2", "232.7.0.256", "232.7.2", "232.7.0.2.1", "[ff35:::7]"])
def test_malformed_address_is_reported(read_lineup, host):
    lineup, warnings = read_lineup(f"#EXTM3U\nrtp://{GROUP}:6000\nrtp://@{host}:6000\n")
    assert list(lineup.entries) == [(GROUP, None)]
    assert f"malformed: '{host}' in line 3" in warnings and "not multicast" not in warnings


@pytest.mark.parametrize(
    ("text", "expected_error"),
    [
        (f"name,group,source\nHall,{GROUP},coder.example\n", ":2: source 'coder.example' is not an IPv4 address"),
        (f"name;group;source\nHall;{GROUP};1,01E+10\n", ":2: source '1,01E"),
        (f"name,group,source\nHall,{GROUP},2001:db8::1\n", ":2: source .* not both IPv4"),
        ("name,group\nHall,232100200101\n", ":2: '232100200101' is not an IPv4 address"),
        (f"Hall,{FIRST_SOURCE},{GROUP}\n", "title the column of multicast addresses"),
        (f"Label,Where,Which\nHall,{GROUP},6000\n", "title the column of multicast addresses"),
        (
            f"{SESSION}a=source-filter: incl IN IP4 {OTHER_GROUP} {FIRST_SOURCE}\n{VIDEO}",
            ":4: the source-filter is for",
        ),
        (f"{SESSION}a=source-filter: incl IN IP4 {GROUP}\n{VIDEO}", ":4: invalid SDP a= line"),
        (f"v=0\nc=IN IP4 255.255.255.250/8/9\n{VIDEO}", ":2: invalid SDP c= line"),
    ],
)
def test_invalid_list_is_rejected(read_lineup, text, expected_error):
    with pytest.raises(InputError, match=expected_error):
        read_lineup(text)
