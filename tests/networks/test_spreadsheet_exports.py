"""Traces, link tables and tables of groups after a spreadsheet has saved them."""

import pytest

from obsta_app.inputs.textfile import InputError, ParseWarnings
from obsta_app.networks.channels import read_channels
from obsta_app.networks.topology import load_topology
from obsta_app.simulation.traces import list_groups, read_trace


@pytest.fixture
def write_file(tmp_path):
    def write_file(text):
        (tmp_path / "file").write_text(text)
        return tmp_path / "file"

    return write_file


@pytest.fixture
def read_slots(write_file):
    def read_slots(*times, title="time"):
        rows = "".join(f"{time};s{index};join\n" for index, time in enumerate(times, 1))
        warnings = ParseWarnings()
        trace = read_trace(write_file(f"{title};node;event\n{rows}"), load_topology("ring"), warnings=warnings)
        return [slot for slot, events in enumerate(trace, 1) for _ in events], "\n".join(warnings)

    return read_slots


@pytest.mark.parametrize(
    "times",
    [
        ("2025/06/07 23:59:58", "2025/06/08 00:00:03"),
        ("2025.6.7 23:59:58", "2025.6.8 0:00:03"),
        ("7 Jun 2025 23:59:58", "8 Jun 2025 00:00:03"),
        ("07-Jun-25 23:59:58", "08-Jun-25 00:00:03"),
        ("June 7, 2025 11:59:58 PM", "June 8, 2025 12:00:03 AM"),
        ("30.06.2025 23:59:58", "01.07.2025 00:00:03"),
        ("6/12/25 23:59:58", "6/13/25 0:00:03"),
        ("12/06/2025 23:59:58", "13/06/2025 00:00:03"),
        ("7 Jun 2025 23:59:58 GMT+0100", "7 Jun 2025 23:00:03 UTC"),
        ("1899-12-30 00:00:00", "1899-12-30 00:00:05"),
    ],
)
def test_date_formats_are_parsed(read_slots, times):
    assert read_slots(*times) == ([1, 6], "")


def test_date_in_separate_column_is_parsed(read_slots):
    assert read_slots("2025-06-07;23:59:58", "2025-06-08;0:00:03", title="date;time") == ([1, 6], "")
    for title in ("date", "datetime"):
        slots, warnings = read_slots("2025-06-07;0", "2025-06-07;5", title=f"{title};time")
        assert slots == [1, 6] and f"not used: {title}" in warnings


@pytest.mark.parametrize(
    ("times", "expected_slots", "expected_warning"),
    [
        (("06/07/2025 10:00:00", "06/07/2025 10:00:05"), [1, 6], "day and month are ambiguous"),
        (("6/17/2025 10:00", "6/17/2025 10:01"), [1, 61], "no time has seconds"),
    ],
)
def test_ambiguous_dates_give_warnings(read_slots, times, expected_slots, expected_warning):
    slots, warnings = read_slots(*times)
    assert slots == expected_slots and expected_warning in warnings


@pytest.mark.parametrize(
    ("times", "expected_error"),
    [
        (("06/07/2025 23:59:58", "07/07/2025 00:00:03"), ":2: day and month are ambiguous"),
        (("13/06/2025 10:00:00", "06/14/2025 10:00:00"), "line 2 has the day first, and line 3 the month"),
        (("00:07.3",), ":2: .* lacks the year, the month or the day"),
        (("Jun 7 10:00:00",), ":2: .* lacks the year"),
        (("7 Jun 2025 10:00:00 CEST",), "time zone CEST"),
        (("31/02/2025 10:00:00",), "neither seconds from 0 nor a date"),
        (("45815.41667", "45815.41672"), r"unit of the times is ambiguous.*`time \(d\)`"),
        (("-5",), "not a number of seconds from 0"),
        (("5", "2025-06-07 10:00:00"), ":3: .* other rows have a number"),
        (("1,74934E+09", "1,74934E+09"), "rounded to 10,000 seconds"),
        (("#VALUE!", "5"), ":2: time '#VALUE!' is a spreadsheet's error value"),
        (("########", "5"), ":2: .* error value"),
    ],
)
def test_invalid_time_is_rejected(read_slots, times, expected_error):
    with pytest.raises(InputError, match=expected_error):
        read_slots(*times)


def test_slots_accept_thousands_separators(read_slots):
    assert read_slots("1,250", "1.251", "2\xa0000", title="slot") == ([1250, 1251, 2000], "")
    with pytest.raises(InputError, match=r"slot '2\.000'"):
        read_slots("2.000", title="slot")


def test_group_names_are_case_insensitive(write_file):
    path = write_file("slot,node,event,group\n1,s1,join,Arts\n2,s1,leave,ARTS\n")
    assert list_groups(read_trace(path, load_topology("ring"))) == ["Arts"]


@pytest.mark.parametrize(
    "text",
    [
        "group,source,rate\narts,s1,2000\nfilm,s2,1500.5\nTotal,,3500.5\n",
        "```csv\ngroup,source,rate\narts,s1,2000\nfilm,s2,1500.5\n```\n",
        'group,source,rate\narts,s1,"2,000"\nfilm,s2,"1,500.5"\n',
        "group;source;rate\narts;s1;2.000\nfilm;s2;1.500,5\n",
        "group,source,rate\narts,s1,2000\nfilm,s2,\uff11\uff15\uff10\uff10\uff0e\uff15\n",
    ],
)
def test_group_table_variants_are_parsed(write_file, text):
    assert [(entry.group, entry.rate) for entry in read_channels(write_file(text), ParseWarnings())] == [
        ("arts", 2000),
        ("film", 1500.5),
    ]


def test_node_named_total_is_not_a_totals_row(write_file):
    assert len(load_topology(write_file("source,target,weight\n1,total,4\ntotal,2,4\n")).graph.edges) == 2


@pytest.mark.parametrize("text", ["3 1\na b 20 2\nb c 20 2\n", "a b 20 2\nb c 20 2\n"])
def test_wide_edge_list_requires_header(write_file, text):
    with pytest.raises(InputError, match=r"add a header row .* weight, delay, dist, loss, capacity"):
        load_topology(write_file(text))


def test_third_column_is_reported(write_file):
    (warning,) = load_topology(write_file("a,b,40\nb,c,10\n")).warnings
    assert "third column is read as the weight" in warning and "source,target,capacity" in warning


@pytest.mark.parametrize(("weight", "is_reported"), [("99", True), ("65535", True), ("1e6", True), ("45", False)])
def test_matrix_sentinel_is_reported(write_file, weight, is_reported):
    topology = load_topology(write_file(f"0,20,{weight}\n20,0,30\n{weight},30,0\n"))
    assert len(topology.graph.edges) == 3
    assert (
        any(f"{weight} is read as the weight of a link; for no link" in warning for warning in topology.warnings)
        == is_reported
    )
