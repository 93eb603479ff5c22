"""Channel lists in the formats and encodings that operators use."""

import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from obsta_app.config.reader import read_setup
from obsta_app.inputs.textfile import InputError, ParseWarnings
from obsta_app.networks.lineup import Lineup

NAMES_BY_ENCODING = {
    "gbk": ["新闻综合", "体育频道", "少儿动画", "纪录频道", "电影剧场", "音乐欣赏"],
    "big5": ["新聞綜合", "體育頻道", "兒童動畫", "紀錄頻道", "電影劇場", "音樂欣賞"],
    "cp1251": ["Первый канал", "Спорт", "Культура", "Детский мир", "Кино", "Музыка и новости"],
    "cp1252": ["Télé Première", "Münchner Fernsehen", "España Noticias", "Ciné+ Émotion"],
}


def read_lineup(path, **options):
    read_lineup.warnings = ParseWarnings()
    return Lineup.from_file(path, read_lineup.warnings, **options)


def get_names(lineup):
    return [entry.name for entry in lineup.entries.values()]


def format_playlist(titles):
    return "#EXTM3U\n" + "".join(f"#EXTINF:-1,{title}\nrtp://239.1.0.{n}:5004\n" for n, title in enumerate(titles, 1))


@pytest.mark.parametrize(
    ("file", "expected_names", "expected_warning"),
    [
        ("name-url.txt", ["One", "Two", "Three"], None),
        ("name-url-stray-header.txt", ["One", "Two", "Three"], None),
        ("early-comma.m3u", ["One", "Two"], None),
        ("gbk.m3u", ["新闻综合"], "reading it as gb"),
        ("cp1251.m3u", ["Новости"], "1251"),
        ("one-group-three-ports.m3u", ["One + Two + Three"], "several channels on their udp ports: 239.1.0.1 (3)"),
        ("host-name-source.m3u", ["One"], "host names"),
        ("no-comma.m3u", [None], None),
        ("camera.sdp", ["Camera 1", "Camera 1"], "two legs"),
    ],
)
def test_real_channel_lists_are_parsed(data, file, expected_names, expected_warning):
    assert get_names(read_lineup(data / "files" / "lists" / file))[: len(expected_names)] == expected_names
    assert [expected_warning in line.lower() for line in read_lineup.warnings] == ([True] if expected_warning else [])


@pytest.mark.parametrize(("file", "expected_error"), [("error-page.m3u", "a web page"), ("empty.m3u", "is empty")])
def test_failed_download_is_rejected(data, file, expected_error):
    with pytest.raises(InputError, match=expected_error):
        read_lineup(data / "files" / "lists" / file)


@pytest.mark.parametrize("template", ["{0};{1}", "{0}\t{1}", '"{0}","{1}"', "{1},{0}", "{0} ,  {1}$HD"])
def test_spreadsheet_export_of_names_and_urls_is_parsed(tmp_path, template):
    rows = ("News", "#genre#"), ("One", "rtp://239.1.0.1:5004"), ("Two 2", "rtp://239.1.0.2:5004")
    (tmp_path / "tv.txt").write_text("".join(template.format(*row) + "\n" for row in rows))
    assert (get_names(read_lineup(tmp_path / "tv.txt")), read_lineup.warnings) == (["One", "Two 2"], [])


def test_a_header_alone_is_an_empty_list(tmp_path):
    (tmp_path / "tv.m3u").write_text("#EXTM3U\n")
    assert not read_lineup(tmp_path / "tv.m3u").entries and not read_lineup.warnings


@pytest.mark.parametrize("encoding", NAMES_BY_ENCODING)
def test_encoding_is_detected(tmp_path, encoding):
    (tmp_path / "tv.m3u").write_bytes(format_playlist(NAMES_BY_ENCODING[encoding]).encode(encoding))
    assert get_names(read_lineup(tmp_path / "tv.m3u")) == NAMES_BY_ENCODING[encoding]
    assert "channels_encoding" in read_lineup.warnings[0]


def test_encoding_can_be_configured(tmp_path):
    (tmp_path / "tv.m3u").write_bytes(format_playlist(["Łódź"]).encode("cp1250"))
    (tmp_path / "a.conf").write_text("[obsta]\nchannels = tv.m3u\nchannels_encoding = cp1250\n")
    setup = read_setup([tmp_path / "a.conf"])
    assert (get_names(setup.site.channels), setup.warnings) == (["Łódź"], [])
    (tmp_path / "a.conf").write_text("[obsta]\nchannels = tv.m3u\nchannels_encoding = rot13\n")
    with pytest.raises(InputError, match=r":3: channels_encoding: unknown encoding 'rot13'"):
        read_setup([tmp_path / "a.conf"])


def test_channels_of_shared_stream_resolve_and_rates_are_summed(tmp_path):
    rows = "A,udp://@239.1.0.1:1,2\nB,udp://@239.1.0.1:2,3\nA again,udp://@239.1.0.1:1,2\n"
    (tmp_path / "tv.csv").write_text("name,url,rate\n" + rows)
    lineup = read_lineup(tmp_path / "tv.csv")
    assert (lineup.find_entry("239.1.0.1").name, lineup.find_entry("239.1.0.1").rate) == ("A + B", 5)
    assert {lineup.resolve_stream(name) for name in ("A", "B", "A + B", "A again")} == {("239.1.0.1", None)}


def test_sdp_directory_is_read(data, tmp_path):
    with pytest.raises(InputError, match=r"no file that ends in \.sdp"):
        read_lineup(tmp_path)
    (tmp_path / "a.sdp").write_bytes((data / "files" / "lists" / "camera.sdp").read_bytes())
    (tmp_path / "b.SDP").write_text("v=0\r\ns=Talk\r\nc=IN IP6 FF35::1/2\r\nb=TIAS:64000\r\nm=audio 5004 RTP/AVP 0\r\n")
    assert [entry[1:5] for entry in read_lineup(tmp_path).entries.values()] == [
        ("Camera 1", "232.1.0.1", "10.0.0.1", 8),
        ("Camera 1", "232.2.0.1", "10.0.1.1", 8),
        ("Talk", "ff35::1", None, 0.064),
        ("Talk", "ff35::2", None, 0.064),
    ]


@pytest.mark.parametrize("filler", ["\n" * 200_000, " \n" * 200_000, "#EXTINF:-1" + ' a="x"' * 50_000 + "\n"], ids=len)
def test_pathological_input_causes_no_regex_backtracking(tmp_path, filler):
    """These inputs do not finish if parsing takes superlinear time."""
    (tmp_path / "tv").write_text(f"{filler}One,rtp://239.1.0.1:5004\n{filler}")
    assert get_names(read_lineup(tmp_path / "tv")) == ["One"]


def test_call_count_is_linear_in_list_size(tmp_path):
    def count_calls(count):
        (tmp_path / "tv").write_text("".join(f"C{n},udp://@239.1.0.{n % 2}:{n + 1}\n" for n in range(count)))
        profile_events = []
        sys.setprofile(lambda *_: profile_events.append(None))
        try:
            read_lineup(tmp_path / "tv")
        finally:
            sys.setprofile(None)
        return len(profile_events)

    assert count_calls(2000) < 11 * count_calls(200)


@given(
    st.lists(
        st.text("aZ9 éж台+-'&()", min_size=1).map(lambda text: " ".join(text.split())).filter(bool),
        min_size=1,
        max_size=5,
    )
)
def test_both_playlist_formats_give_same_channels(tmp_path_factory, titles):
    path = tmp_path_factory.getbasetemp() / "either"
    path.write_text("".join(f"{title},rtp://239.1.0.{n}:5004\n" for n, title in enumerate(titles, 1)))
    assert get_names(read_lineup(path)) == titles
    path.write_text(format_playlist(titles))
    assert get_names(read_lineup(path)) == titles
