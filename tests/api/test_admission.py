"""By default, admission control rejects a stream that would overload a declared capacity used by a declared rate."""

import pytest

from emulator.network import LINE, SOURCE
from obsta_app.addressing.addresses import SwitchPort
from obsta_app.analysis.explain import explain_port
from obsta_app.config.admission import uses_default_admission
from obsta_app.config.reader import read_setup

OLD_GROUP, NEW_GROUP = "239.1.0.1", "239.2.0.1"
RECEIVER = (3, 1)
BOTH_RATES = "group_rates = 239.0.0.0/8 3"
OLD_RATE = f"group_rates = {OLD_GROUP} 3"
LINK_CAPACITY = "link_capacity = {}"
LINK_PORT_CAPACITY = "[obsta.port.1:3]\ncapacity = {}"
RECEIVER_PORT_CAPACITY = "[obsta.port.3:1]\ncapacity = {}"
BOTTLENECKS = pytest.mark.parametrize(
    "capacity", [LINK_CAPACITY, LINK_PORT_CAPACITY, RECEIVER_PORT_CAPACITY], ids=["link", "link_port", "receiver"]
)


@pytest.fixture(autouse=True)
def write_files(tmp_path):
    (tmp_path / "narrow.csv").write_text("source,target,capacity\ns1,s2,4\ns2,s3,4\n")
    (tmp_path / "rates.csv").write_text(f"name,group,rate\nOld,{OLD_GROUP},3\nNew,{NEW_GROUP},3\n")


def start_streams(network, megabits=3):
    """Start ``OLD_GROUP`` and then ``NEW_GROUP`` at ``megabits`` Mbit/s, each after its receiver has joined."""
    for group in (OLD_GROUP, NEW_GROUP):
        network.rates[group] = megabits
        network.join_group(RECEIVER, group)
        network.start_stream((1, 1), group=group)
        network.run_for(6)


def get_reasons(network):
    return [
        explain_port(network.controller, SwitchPort(*RECEIVER), group)[0].reason for group in (OLD_GROUP, NEW_GROUP)
    ]


def get_problem_codes(rest):
    return {item["code"] for item in rest("GET /v1/health")["findings"] if item["severity"] == "problem"}


@pytest.mark.parametrize("rates", [BOTH_RATES, "channels = rates.csv", OLD_RATE, f"group_rates = {NEW_GROUP} 3"])
@pytest.mark.parametrize(
    "capacity",
    [
        LINK_CAPACITY.format(4),
        LINK_PORT_CAPACITY.format(4),
        RECEIVER_PORT_CAPACITY.format(4),
        "topology = narrow.csv",
        "# REST",
    ],
)
def test_join_over_capacity_waits_for_capacity(build_network, rates, capacity):
    rest, network = build_network(LINE, f"{rates}\n{capacity}")
    if capacity == "# REST":
        rest("PUT /v1/links/2/3", json={"capacity": 4})

    def check_new_stream_is_not_forwarded(_):
        assert (SOURCE, NEW_GROUP) not in network.active_senders or not network.count_deliveries(group=NEW_GROUP)

    network.on_rule_changed = check_new_stream_is_not_forwarded
    start_streams(network)
    assert get_reasons(network) == ["receiving", "no_capacity"]
    assert get_problem_codes(rest) == {"viewer_without_room"}
    network.on_rule_changed = lambda _: None
    network.leave_group(RECEIVER, OLD_GROUP)
    network.run_for(6)
    assert network.count_deliveries(group=NEW_GROUP) == {RECEIVER: 1}
    assert not get_problem_codes(rest)


@BOTTLENECKS
def test_undeclared_stream_is_admitted_then_preempted_when_rate_grows(build_network, capacity):
    _, network = build_network(LINE, f"{OLD_RATE}\n{capacity.format(5)}")
    start_streams(network, megabits=1)
    assert get_reasons(network) == ["receiving", "receiving"]
    network.rates[NEW_GROUP] = 4
    network.run_for(10)
    assert get_reasons(network) == ["receiving", "no_capacity"]


@BOTTLENECKS
def test_undeclared_stream_starts_immediately_under_light_load(build_network, capacity):
    _, network = build_network(LINE, f"{OLD_RATE}\n{capacity.format(100)}")
    for group in (OLD_GROUP, NEW_GROUP):
        network.join_group(RECEIVER, group)
        network.start_stream((1, 1), group=group)
        network.run_for(0.2)
    assert network.count_deliveries(group=NEW_GROUP) == {RECEIVER: 1}


@pytest.mark.parametrize(
    ("text", "megabits"),
    [
        ("", 600),
        ("group_rates = 239.0.0.0/8 600", 600),
        (LINK_CAPACITY.format(4), 3),
        (f"admission_control = false\n{BOTH_RATES}\n{LINK_CAPACITY.format(4)}", 3),
    ],
)
def test_join_without_admission_control_is_served_and_overload_reported(build_network, text, megabits):
    rest, network = build_network(LINE, text)
    start_streams(network, megabits)
    assert [network.count_deliveries(group=group) for group in (OLD_GROUP, NEW_GROUP)] == [{RECEIVER: 1}] * 2
    assert get_problem_codes(rest) == {"link_overloaded"}


@BOTTLENECKS
def test_a_reload_of_capacities_or_rates_takes_effect(build_network, capacity):
    rest, network = build_network(LINE, BOTH_RATES)
    start_streams(network)
    for text, expected in (
        (f"{BOTH_RATES}\n{capacity.format(4)}", "no_capacity"),
        (f"{BOTH_RATES}\n{capacity.format(7)}", "receiving"),
        (f"{BOTH_RATES}\n{capacity.format(4)}", "no_capacity"),
        (capacity.format(4), "receiving"),
        (f"{OLD_RATE}\n{capacity.format(4)}", "no_capacity"),
        (OLD_RATE, "receiving"),
    ):
        rest.reload(text)
        network.run_for(4)
        assert get_reasons(network) == ["receiving", expected], text


def test_higher_priority_preempts_lower_priority(build_network):
    _, network = build_network(LINE, f"{BOTH_RATES}\ngroup_priorities = {NEW_GROUP} 1\n{LINK_CAPACITY.format(4)}")
    start_streams(network)
    assert get_reasons(network) == ["no_capacity", "receiving"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("", False),
        (BOTH_RATES, False),
        (LINK_CAPACITY.format(4), False),
        (f"{BOTH_RATES}\n{LINK_CAPACITY.format(4)}", True),
        (f"{BOTH_RATES}\n{RECEIVER_PORT_CAPACITY.format(4)}", True),
        ("channels = rates.csv\ntopology = narrow.csv", True),
        (f"admission_control = false\n{BOTH_RATES}\n{LINK_CAPACITY.format(4)}", False),
        (f"admission_control = true\n{BOTH_RATES}\n{LINK_CAPACITY.format(4)}", False),
    ],
)
def test_default_admission_is_detected_from_config(tmp_path, text, expected):
    (path := tmp_path / "obsta.conf").write_text(f"[obsta]\n{text}\n")
    setup = read_setup([path])
    assert uses_default_admission(setup.config, setup.site) is expected
