"""Playlists and tables of channels."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from obsta_app.addressing.naming import AmbiguousNameError, parse_stream
from obsta_app.inputs.textfile import InputError, ParseWarnings
from obsta_app.networks.lineup import Lineup

PLAYLIST = """#EXTM3U x-tvg-url="http://192.0.2.1/a,b.xml"
#EXTINF:-1 tvg-id="one" group-title="News, weather",Rock 'n' Roll, live
#EXTVLCOPT:network-caching=1000
udp://@239.1.0.1:1234

#EXTINF:-1 tvg-name="Two",
rtp://10.0.0.1@232.1.0.2:5004
#EXTINF:0,On the web
https://192.0.2.1/live.m3u8
#EXTINF:0,Unicast
udp://10.0.0.9:1234
#EXTINF:-1 logo='a,b',Three
http://192.0.2.1:4022/udp/239.1.0.3:1234
#EXTINF:-1,three
udp://@[ff15::3]:1234
"""


@pytest.fixture(scope="module")
def read_lineup(tmp_path_factory):
    path = tmp_path_factory.mktemp("channels") / "list"

    def read_lineup(text, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        read_lineup.warnings = ParseWarnings()
        return Lineup.from_file(path, read_lineup.warnings)

    return read_lineup


@pytest.mark.parametrize(
    ("text", "group", "source"),
    [
        ("239.1.0.1", "239.1.0.1", None),
        ("@239.1.0.1:5004", "239.1.0.1", None),
        ("FF15::0:1", "ff15::1", None),
        ("UDP://239.1.0.1:5004?pkt_size=1316", "239.1.0.1", None),
        ("udp://232.1.0.1:5004?ttl=1&sources=10.0.0.1", "232.1.0.1", "10.0.0.1"),
        ("udp://10.0.0.1:0@232.1.0.1:5004", "232.1.0.1", "10.0.0.1"),
        ("rtp://0.0.0.0@239.1.0.1", "239.1.0.1", None),
        ("rtp://[2001:db8::1]@[ff35::1%eth0]:5004", "ff35::1", "2001:db8::1"),
        ("http://192.0.2.1:4022/rtp/10.0.0.1%40232.1.0.1~5004/", "232.1.0.1", "10.0.0.1"),
        ("pipe://ffmpeg -i udp://239.1.0.1:5004 -f mpegts pipe:1", "239.1.0.1", None),
    ],
)
def test_player_urls_are_parsed(text, group, source):
    assert parse_stream(text) == (group, source)


@pytest.mark.parametrize(
    "text", ["239.1.0.1x", "239.1.0.1 9", "239.1.0.1:10.0.0.1", "udp://@239.1.0.300", "udp://@:1234"]
)
def test_invalid_stream_address_is_rejected(text):
    with pytest.raises(ValueError, match="is not"):
        parse_stream(text)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_m3u_playlist_is_parsed(read_lineup, encoding):
    lineup = read_lineup(PLAYLIST.replace("\n", "\r\n"), encoding)
    assert {key: entry.name for key, entry in lineup.entries.items()} == {
        ("239.1.0.1", None): "Rock 'n' Roll, live",
        ("232.1.0.2", "10.0.0.1"): "Two",
        ("239.1.0.3", None): "Three",
        ("ff15::3", None): "three",
    }
    assert "not multicast: 2, in lines 9, 11" in read_lineup.warnings[0]
    assert (lineup.resolve_stream("TWO"), lineup.get_channel_name("232.1.0.2", "10.0.0.2")) == (
        ("232.1.0.2", "10.0.0.1"),
        None,
    )
    with pytest.raises(AmbiguousNameError, match=r"239.1.0.3, ff15::3"):
        lineup.resolve_stream("Three")


def test_channel_table_is_parsed(read_lineup):
    lineup = read_lineup(
        "Our channel group list\nChannel;Group;Rate (kbit/s);Priority;Fee\n"
        "'=1+1;udp://@239.1.0.1:1;8000;5;2\nB;239.1.0.2\n"
    )
    assert [entry[1:6] for entry in lineup.entries.values()] == [
        ("=1+1", "239.1.0.1", None, 8, 5),
        ("B", "239.1.0.2", None, None, None),
    ]
    assert "not used: fee" in read_lineup.warnings[0]


@pytest.mark.parametrize(
    ("text", "expected_error"),
    [
        ("name,group\nA,sports\n", ":2: 'sports' is not an IPv4 address"),
        ("name,group,rate\nA,239.1.0.1,8\nB,239.1.0.1,9\n", ":3: 239.1.0.1 is in line 2 too"),
        ("A,sports\n", "neither a playlist, nor SDP"),
        ("name,group,backup\nA,239.1.0.1,10.0.0.2\n", ":2: a channel with a backup needs the address of its primary"),
        ("name,group,source,backup\nA,239.1.0.1,10.0.0.2,10.0.0.2\n", "the address of the primary encoder"),
        ("name,group,source,backup\nA,239.1.0.1,10.0.0.2,2001:db8::1\n", "not both IPv4"),
        (
            "name,group,source,backup\nA,239.1.0.1,10.0.0.1,10.0.0.2\nB,239.1.0.1,10.0.0.2,\n",
            ":3: 10.0.0.2 is the backup",
        ),
        ("name,group,always_on\nA,239.1.0.1,often\n", ":2: always_on must be yes or no"),
        ("v=0\ns=A\nm=video port RTP/AVP 96\n", ":3: invalid SDP m= line"),
        ("v=0\ns=A\nm=video 5004 RTP/AVP 96\n", ":3: the medium has no c= line"),
        ("[playlist]\nFile1=udp://@239.1.0.1\n", "PLS playlists are not supported"),
    ],
)
def test_invalid_list_is_rejected(read_lineup, text, expected_error):
    with pytest.raises(InputError, match=expected_error):
        read_lineup(text)


@given(st.integers(0, len(PLAYLIST)), st.integers(0, 20), st.text("\"',@:[]%#\n /.0", max_size=4))
def test_mutated_playlist_parses_or_gives_one_line_error(read_lineup, at, length, insert):
    try:
        assert len(read_lineup(PLAYLIST[:at] + insert + PLAYLIST[at + length :]).entries) >= 2
    except InputError as error:
        assert "\n" not in str(error)


def test_simulator_accepts_controller_channel_table(obsta, tmp_path):
    (tmp_path / "tv.csv").write_text("name,group,source,rate\n=One,239.1.0.1,10.0.0.1,8\nTwo,239.1.0.2,s4,\n")
    (tmp_path / "trace.csv").write_text("slot,node,event,channel\n1,s3,join,=one\n1,s3,join,239.1.0.2\n")
    flags = "--groups", tmp_path / "tv.csv", "--trace", tmp_path / "trace.csv", "--capacity", 10, "--source", "s1"
    (run,) = obsta("simulate", "ring", *flags, "--algorithm", "spt", "--json")["runs"]
    assert [(group["source"], group["slots"][0]["members"]) for group in run["groups"]] == [
        ("s1", ["s3"]),
        ("s4", ["s3"]),
    ]
    assert run["fullest_link"] == 0.8 and "10.0.0.1 at node s1" in obsta.stderr and "without a rate" in obsta.stderr
