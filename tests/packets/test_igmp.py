import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from emulator import packets
from obsta_app.packets import frames
from obsta_app.packets import igmp as wire
from obsta_app.packets.frames import MalformedPacket
from tests.fuzz_packets import run_all_parsers

GROUP = "239.1.1.1"
addresses = st.ip_addresses(v=4).map(str)
groups = st.ip_addresses(network="224.0.0.0/4").map(str)
records = st.lists(st.tuples(st.integers(1, 6), groups, st.lists(addresses, max_size=5).map(tuple)), max_size=5)


def parse_igmp(frame):
    return wire.parse_message(frames.parse_ipv4(frames.parse_frame(frame).payload))


def build_report(records):
    return packets.build_v3_report(*((record_type, group, *sources) for record_type, group, sources in records))


@given(records)
def test_reports_round_trip(records):
    assert parse_igmp(build_report(records)) == wire.Report(3, tuple(records))


@given(records, st.data())
def test_bit_flip_or_truncation_is_detected(records, data):
    frame = build_report(records)
    offset = data.draw(st.integers(38, len(frame) - 1))
    for corrupted in (
        frame[:offset],
        frame[:offset] + bytes([frame[offset] ^ 1 << data.draw(st.integers(0, 7))]) + frame[offset + 1 :],
    ):
        with pytest.raises(MalformedPacket):
            parse_igmp(corrupted)


@settings(max_examples=1000)
@given(st.sampled_from([0x11, 0x12, 0x16, 0x17, 0x20, 0x22, 0x45, 0x60, 130, 131, 132, 143]), st.binary(max_size=60))
def test_arbitrary_bytes_parse_or_fail_with_known_reason(first, rest):
    reasons = run_all_parsers(bytes([first]) + rest)
    assert reasons <= {
        "truncated",
        "bad_ip_header",
        "bad_checksum",
        "unknown_type",
        "not_a_group",
        "forged_lldp",
        "bad_address",
    }


@given(groups, st.integers(1, 31744), st.lists(addresses, max_size=4).map(tuple), st.booleans(), st.integers(1, 7))
def test_queries_round_trip(group, time, sources, suppress, robustness):
    query = wire.Query(3, group, time / 10, sources, suppress, robustness, time)
    frame = wire.build_query_frame(query, "10.0.0.254")
    parsed = parse_igmp(frame)
    assert parsed._replace(max_response=query.max_response, interval=time) == query
    assert time * 15 / 16 <= parsed.interval == round(parsed.max_response * 10) <= time
    assert (frame[:6], frame[22], frame[34:38]) == (packets.get_group_mac(group), 1, b"\x94\x04\0\0")
    assert packets.compute_checksum(frame[14:38]) == b"\0\0"


def test_16_byte_v2_report_and_padded_v2_query_parse_as_v2():
    assert parse_igmp(packets.build_older_report(2, GROUP, extra=b"12345678")) == wire.Report(
        2, ((wire.RecordType.IS_EX, GROUP, ()),)
    )
    assert parse_igmp(packets.build_query("10.0.0.254").ljust(60, b"\0")) == wire.Query(2, "0.0.0.0", 10.0)


def test_unknown_records_and_auxiliary_data_are_skipped():
    group = bytes([239, 1, 1, 1])
    body = b"\x22\0\0\0\0\0\0\x02" + b"\x09\x01\0\0" + group + b"junk" + b"\x04\0\0\0" + group
    assert parse_igmp(packets.build_igmp("10.0.0.9", "224.0.0.22", body)).records == (
        (wire.RecordType.TO_EX, GROUP, ()),
    )


@pytest.mark.parametrize(
    ("body", "reason"),
    [
        (b"\x16\0\0\0\x0a\0\0\x01", "not_a_group"),
        (b"\x13\0\0\0\xef\x01\x01\x01", "unknown_type"),
        (b"\x11\x64\0\0\0\0\0\0\0\0", "truncated"),
        (b"\x22\0\0\0\0\0\xff\xff", "truncated"),
    ],
)
def test_malformed_message_error_names_reason(body, reason):
    with pytest.raises(MalformedPacket, match=reason):
        parse_igmp(packets.build_igmp("10.0.0.9", GROUP, body))
