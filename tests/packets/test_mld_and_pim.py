import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from emulator import packets
from obsta_app.packets import frames, mld, pim
from obsta_app.packets.frames import MalformedPacket
from obsta_app.packets.igmp import GENERAL_QUERY_GROUP, GroupRecord, Query, RecordType, Report

addresses = st.ip_addresses(network="2001:db8::/32").map(str)
groups = st.ip_addresses(network="ff00::/8").map(str)
sources = st.lists(addresses, max_size=4).map(tuple)
records = st.lists(st.builds(GroupRecord, st.sampled_from(RecordType), groups, sources), min_size=1, max_size=5).map(
    tuple
)


def parse_datagram(frame):
    return frames.parse_ip(frames.parse_frame(frame))


def corrupt_frame(frame, min_offset, data):
    offset = data.draw(st.integers(min_offset, len(frame) - 1))
    return frame[:offset], frame[:offset] + bytes([frame[offset] ^ 1 << data.draw(st.integers(0, 7))]) + frame[
        offset + 1 :
    ]


@given(records, st.data())
def test_reports_round_trip_and_corruption_is_detected(records, data):
    record_tuples = [(record_type, group, *sources) for record_type, group, sources in records]
    frame = packets.build_v3_report(*record_tuples)
    assert mld.is_mld(frame[14:])
    assert mld.parse_message(parse_datagram(frame)) == Report(3, records, True)
    assert packets.parse_report_records(mld.build_report_frame(Report(3, records, True))) == [
        (3, *record) for record in record_tuples
    ]
    for corrupted in corrupt_frame(frame, 62, data):
        with pytest.raises(MalformedPacket):
            mld.parse_message(parse_datagram(corrupted))


@given(groups)
def test_mldv1_messages_round_trip(group):
    for message_type, record_type in ((131, RecordType.IS_EX), (132, RecordType.TO_IN)):
        report = Report(2, (GroupRecord(record_type, group),), True)
        assert mld.parse_message(parse_datagram(packets.build_mld_v1(message_type, group))) == report
        assert mld.build_report_frame(report)[62:63] == bytes([message_type])
        assert mld.parse_message(parse_datagram(mld.build_report_frame(report))) == report
    assert mld.parse_message(parse_datagram(packets.build_mld_v1(130, group))) == Query(2, group, 1.0, ipv6=True)


@given(groups | st.just(GENERAL_QUERY_GROUP), st.integers(1, 3000), sources, st.booleans(), st.integers(1, 7))
def test_queries_round_trip(group, seconds, sources, suppress, robustness):
    query = Query(3, group, seconds, sources, suppress, robustness, 125, True)
    parsed = mld.parse_message(parse_datagram(mld.build_query_frame(query)))
    assert parsed._replace(max_response=seconds) == query
    assert seconds * 0.999 <= parsed.max_response <= seconds


@pytest.mark.parametrize(("message_type", "source"), [(131, "2001:db8::1"), (130, "::")])
def test_messages_without_link_local_source_are_rejected(message_type, source):
    with pytest.raises(MalformedPacket, match="bad_address"):
        mld.parse_message(parse_datagram(packets.build_mld_v1(message_type, "ff15::1", source)))


@given(st.sampled_from(["10.0.0.254", "fe80::1"]), st.integers(0, 0xFFFF), st.data())
def test_pim_hello_yields_hold_time_unless_corrupted(source, seconds, data):
    frame = packets.build_pim_hello(source, seconds)
    assert pim.read_hold_time(parse_datagram(frame)) == (math.inf if seconds == 0xFFFF else seconds)
    for corrupted in corrupt_frame(frame, len(frame) - 9, data):
        with pytest.raises(MalformedPacket):
            pim.read_hold_time(parse_datagram(corrupted))
