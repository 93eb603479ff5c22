import random

import pytest

from obsta_app.addressing.addresses import SwitchPort
from obsta_app.config import Config
from obsta_app.membership.querier import IgmpRouter
from obsta_app.packets.igmp import GENERAL_QUERY_GROUP, GroupRecord, Query, RecordType, Report

PORT, GROUP = SwitchPort(1, 1), "239.1.1.1"


class RouterHarness:
    """One port of an IGMP router. Sources are single letters."""

    def __init__(self, **options):
        self.now, self.queries, self.drops = 0.0, [], []
        self.on_query = lambda query: None
        self.router = IgmpRouter(
            Config(**options), lambda _, q: self.queries.append(q), lambda *_: None, self.drops.append
        )

    def send_report(self, record_type, sources="", version=3, group=GROUP):
        self.router.receive_message(
            PORT, "10.0.0.9", Report(version, (GroupRecord(RecordType[record_type], group, tuple(sources)),)), self.now
        )

    def advance_time(self, seconds):
        end = self.now + seconds
        while self.now < end:
            self.now, query_count = min(end, self.router.timers.next_deadline), len(self.queries)
            self.router.expire_timers(self.now)
            for query in self.queries[query_count:]:
                self.on_query(query)

    def get_forwarded_sources(self, group=GROUP):
        """Return the sources forwarded for ``group``. ``z`` represents any source that no report lists."""
        membership = self.router.get_members(group).get(PORT)
        return "".join(source for source in "abcdz" if membership and membership.accepts_source(source))


# RFC 3376, 6.4. The state is INCLUDE {a, b}, or EXCLUDE with a and b requested and c and d blocked.
@pytest.mark.parametrize(
    ("exclude", "record_type", "source_list", "expected_immediately", "expected_queries", "expected_after_timeout"),
    [
        (False, "IS_IN", "bc", "abc", "", "abc"),
        (False, "IS_EX", "bc", "abdz", "", "abdz"),
        (False, "ALLOW", "bc", "abc", "", "abc"),
        (False, "BLOCK", "bc", "ab", "b", "a"),
        (False, "TO_EX", "bc", "abdz", "b", "adz"),
        (False, "TO_IN", "bc", "abc", "a", "bc"),
        (True, "IS_IN", "bc", "abcz", "", "abcz"),
        (True, "IS_EX", "bcz", "abdz", "", "abdz"),
        (True, "ALLOW", "bc", "abcz", "", "abcz"),
        (True, "BLOCK", "bcz", "abz", "bz", "a"),
        (True, "TO_EX", "bcz", "abdz", "bz", "ad"),
        (True, "TO_IN", "bc", "abcz", "*a", "bc"),
    ],
)
def test_transitions_match_rfc_3376_state_table(
    exclude, record_type, source_list, expected_immediately, expected_queries, expected_after_timeout
):
    harness = RouterHarness()
    if exclude:
        harness.send_report("IS_EX", "cd")
    harness.send_report("ALLOW", "ab")
    harness.send_report(record_type, source_list)
    assert harness.get_forwarded_sources() == expected_immediately
    assert "".join("".join(query.sources) or "*" for query in harness.queries) == expected_queries
    harness.advance_time(2.01)
    assert harness.get_forwarded_sources() == expected_after_timeout


def test_leave_is_queried_twice_and_report_sets_s_flag():
    harness = RouterHarness()
    harness.send_report("TO_EX")
    harness.send_report("TO_IN")
    harness.advance_time(0.5)
    harness.send_report("IS_EX")
    harness.advance_time(100)
    assert [(query.group, query.max_response, query.suppress) for query in harness.queries] == [
        (GROUP, 1.0, False),
        (GROUP, 1.0, True),
    ]
    assert harness.get_forwarded_sources() == "abcdz"


def test_fast_leave_sends_no_query():
    harness = RouterHarness(fast_leave=True)
    harness.send_report("IS_EX", version=2)
    harness.send_report("TO_IN", version=2)
    assert (harness.get_forwarded_sources(), harness.queries) == ("", [])


def test_membership_expires_after_membership_interval():
    harness = RouterHarness()
    harness.send_report("IS_EX")
    harness.advance_time(269.9)
    assert harness.get_forwarded_sources()
    harness.advance_time(0.2)
    assert not harness.router.groups


def test_older_version_hosts_keep_their_membership():
    harness = RouterHarness()
    harness.send_report("IS_EX", version=2)
    harness.send_report("BLOCK", "a")
    harness.send_report("TO_EX", "b")
    harness.send_report("IS_EX", version=1)
    harness.send_report("TO_IN", version=2)
    harness.advance_time(10)
    assert (harness.get_forwarded_sources(), harness.queries) == ("abcdz", [])


@pytest.mark.parametrize(
    ("record_type", "version"), [("TO_EX", 3), ("IS_EX", 3), ("IS_EX", 2), ("TO_IN", 2), ("IS_EX", 1)]
)
def test_the_ssm_range_ignores_requests_without_a_source(record_type, version):
    harness = RouterHarness()
    harness.send_report("ALLOW", "a", group="232.1.1.1")
    harness.send_report(record_type, version=version, group="232.1.1.1")
    harness.advance_time(10)
    assert (harness.get_forwarded_sources("232.1.1.1"), harness.drops) == ("a", ["ssm_needs_source"])


@pytest.mark.parametrize(
    ("local_address", "remote_address", "remains_querier"),
    [
        ("10.0.0.5", "10.0.0.4", False),
        ("10.0.0.5", "10.0.0.6", True),
        ("10.0.0.5", "0.0.0.0", True),
        ("0.0.0.0", "10.0.0.6", False),
    ],
)
def test_lower_address_is_querier_until_timeout(local_address, remote_address, remains_querier):
    harness = RouterHarness(querier_address=local_address)
    harness.router.start_querying(PORT, 0)
    harness.queries.clear()
    harness.router.receive_message(PORT, remote_address, Query(2, GENERAL_QUERY_GROUP, 10.0), 0)
    harness.advance_time(254)
    assert bool(harness.queries) == remains_querier
    harness.advance_time(2)
    assert harness.queries and harness.router.get_other_querier(PORT) is None


def test_non_querier_adopts_querier_timers_and_last_member_queries():
    harness = RouterHarness()
    harness.router.receive_message(PORT, "10.0.0.4", Query(3, GENERAL_QUERY_GROUP, 10.0, robustness=3, interval=200), 0)
    harness.send_report("IS_EX")
    harness.advance_time(600)
    harness.queries.clear()
    harness.send_report("TO_IN")
    assert (harness.get_forwarded_sources(), harness.queries) == ("abcdz", [])
    harness.router.receive_message(PORT, "10.0.0.4", Query(3, GROUP, 1.0, robustness=3, interval=200), harness.now)
    harness.advance_time(3.1)
    assert harness.get_forwarded_sources() == ""


def test_limits_preserve_existing_state():
    harness = RouterHarness(max_groups_per_port=1, max_sources_per_group=2)
    harness.send_report("ALLOW", "ab")
    harness.send_report("ALLOW", "c")
    harness.send_report("TO_EX", group="239.2.2.2")
    assert (harness.get_forwarded_sources(), harness.drops) == ("ab", ["max_sources_per_group", "max_groups_per_port"])


@pytest.mark.parametrize("seed", range(40))
def test_port_always_forwards_union_of_host_filters(seed):
    """Three hosts change their filters and answer queries as specified in RFC 3376, section 5."""
    rng, harness = random.Random(seed), RouterHarness()
    hosts = [(False, frozenset())] * 3

    def get_requested_sources():
        return {source for exclude, source_list in hosts for source in "abcdz" if (source in source_list) != exclude}

    def answer_query(query):
        assert get_requested_sources() <= set(harness.get_forwarded_sources())
        for exclude, source_list in hosts:
            if query.sources:
                harness.send_report("IS_IN", [source for source in query.sources if (source in source_list) != exclude])
            elif exclude or source_list:
                harness.send_report("IS_EX" if exclude else "IS_IN", source_list)

    harness.on_query = answer_query
    harness.router.start_querying(PORT, 0)
    for _ in range(30):
        host = rng.randrange(3)
        (was_exclude, before), exclude = hosts[host], rng.random() < 0.4
        hosts[host] = exclude, (source_list := frozenset(rng.sample("abcd", rng.randint(0, 3))))
        if exclude != was_exclude:
            harness.send_report("TO_EX" if exclude else "TO_IN", source_list)
        else:
            harness.send_report("ALLOW", before - source_list if exclude else source_list - before)
            harness.send_report("BLOCK", source_list - before if exclude else before - source_list)
        harness.advance_time(rng.choice([1.1, 3, 130]))
        assert get_requested_sources() <= set(harness.get_forwarded_sources())
    harness.advance_time(700)
    assert set(harness.get_forwarded_sources()) == get_requested_sources()
