"""A reload applies only the differences, and reaches the same state as a fresh start."""

import random

import pytest

from emulator import packets
from emulator.failover_switch import FailoverSwitch
from emulator.network import GROUP, RING, SOURCE, EmulatedNetwork
from obsta_app.api.files import ConfigFiles
from obsta_app.config.reader import read_setup
from obsta_app.switches.rules import Flow, FlowType

OTHER_GROUP, TAGGED_STREAM = "239.2.2.2", ("10.0.10.1", "239.3.3.3", 10)
TRUNK_SECTIONS = "\n[obsta.port.1:1]\ntagged_vlans = all\n[obsta.port.4:1]\ntagged_vlans = all"


@pytest.fixture
def start_network(tmp_path, create_rest_client):
    """Return a function that starts a ring in which switch 1 sends three streams, to switches 3, 5 and 4."""
    path = tmp_path / "obsta.conf"

    def write_config(text):
        path.write_text(f"[obsta]\n{text}\n")

    def start_network(text=""):
        write_config(text)
        setup = read_setup([path])
        network = EmulatedNetwork(
            RING, dict.fromkeys(range(1, 7), FailoverSwitch), site=setup.site, **vars(setup.config)
        )
        rest = create_rest_client(
            network, ConfigFiles(setup, lambda paced: read_setup([path], yield_periodically=paced))
        )
        network.start_stream((1, 2), group=OTHER_GROUP)
        network.join_group((5, 1), OTHER_GROUP)
        network.start_stream((1, 1), *TAGGED_STREAM)
        network.join_group((4, 1), TAGGED_STREAM[1], vlan=10)
        network.start_default_stream((3, 1)).run_for(4)

        def reload_config(text, status=200):
            write_config(text)
            response = rest("POST /v1/reload", status)
            network.config, network.site = network.controller.config, network.controller.names.site
            network.run_for(3)
            return response

        rest.reload = reload_config
        return rest

    return start_network


def get_group_flows(network, *stream_key):
    """Return the switches' flow objects for a group. Their identity reveals even an identical rewrite."""
    group = packets.build_datagram(SOURCE, stream_key[1] if stream_key else GROUP)[30:34]
    flows = (flow for switch in network.switches.values() for flow in switch.flows.values())
    return [flow for flow in flows if any(value == int.from_bytes(group, "big") for _, _, value in flow.match)]


def test_adding_channel_member_and_vlan_leaves_other_rules_unchanged(start_network, tmp_path):
    rest = start_network()
    network, before = rest.network, get_group_flows(rest.network)
    network.on_rule_changed = lambda _: network.count_deliveries() == {(3, 1): 1} or pytest.fail("stream disrupted")
    (tmp_path / "tv.csv").write_text(f"name,group,rate,priority\nSport,{OTHER_GROUP},8,5\n")
    response = rest.reload(
        "channels = tv.csv\nstatic_members = s6:2 sport\n[obsta.port.3:2]\nnative_vlan = 10" + TRUNK_SECTIONS
    )
    assert (response["changed"], response["need_a_restart"]) == (["channels", "static_members", "ports"], [])
    assert network.count_deliveries(SOURCE, OTHER_GROUP) == {(5, 1): 1, (6, 2): 1}
    (tree,) = rest("GET /v1/trees/Sport")["trees"]
    assert (tree["rate"], tree["rate_from"], tree["priority"]) == (8, "declared", 5)
    network.join_group((3, 2), TAGGED_STREAM[1])
    network.run_for(1)
    assert network.count_deliveries(*TAGGED_STREAM) == {(4, 1): 1, (3, 2): 1}
    assert before and list(map(id, get_group_flows(network))) == list(map(id, before))
    change_count = network.count_rule_changes()
    assert rest("POST /v1/reload")["changed"] == []
    network.run_until_idle()
    assert network.count_rule_changes() == change_count


def test_static_member_uses_new_native_vlan(start_network):
    def collect_vlan_tags():
        network.delivered.clear()
        network.run_for(0.4)
        return {
            packets.get_vlan(frame)
            for port, frame in network.delivered
            if port == (2, 1) and TAGGED_STREAM[1] in get_destination_address(frame)
        }

    def get_destination_address(frame):
        return ".".join(map(str, packets.strip_vlan_tag(frame)[30:34]))

    rest = start_network(member := f"static_members = 2:1 {TAGGED_STREAM[1]}")
    network = rest.network
    assert collect_vlan_tags() == {10}
    for vlan, expected in ((10, {None}), (20, set())):
        rest.reload(f"{member}\n[obsta.port.2:1]\nnative_vlan = {vlan}" + TRUNK_SECTIONS)
        assert collect_vlan_tags() == expected


def test_adding_tagged_vlan_does_not_disrupt_streams(start_network):
    rest = start_network("[obsta.port.4:1]\ntagged_vlans = 10")
    network = rest.network
    network.on_rule_changed = lambda _: (
        network.count_deliveries(*TAGGED_STREAM) == {(4, 1): 1} or pytest.fail("stream disrupted")
    )
    assert rest.reload("[obsta.port.4:1]\ntagged_vlans = 10, 30")["changed"] == ["ports"]
    network.check_invariants()


def test_disallowed_stream_stops_and_resumes_when_allowed(start_network):
    rest = start_network()
    for text, served in (
        ("[obsta.port.3:1]\nallowed_groups = 232.0.0.0/8", False),
        ("", True),
        ("allowed_senders = 10.0.10.0/24", False),
        ("", True),
    ):
        rest.reload(text)
        rest.network.run_for(5 * served)
        assert bool(rest.network.count_deliveries()) == served
        assert rest(f"GET /v1/why/3/1/{GROUP}")["findings"][0]["reason"] == ("receiving" if served else "not_allowed")


@pytest.mark.parametrize("text", ["alpha = -1", "alpha = 1\nalpha = 2", "channels = missing.m3u", "max_stretch = 2"])
def test_invalid_file_changes_nothing(start_network, caplog, text):
    rest = start_network()
    rest("PATCH /v1/config", json={"algorithm": "st"})
    before = rest("GET /v1/config")
    error_text = rest.reload(f"beta = 5\n{text}", 409)["error"].partition("changed: ")[2]
    assert (
        rest("GET /v1/config") == before and error_text in caplog.text and rest.network.get_metric("reload_failed") == 1
    )
    assert rest.get_problems() == [f"reload_failed: the latest reload has failed, and changed nothing: {error_text}"]
    rest.reload("beta = 5")
    assert (rest("GET /v1/health")["status"], rest("GET /v1/config")["beta"]) == ("ok", 5)


def test_restart_options_are_reported_and_others_applied(start_network):
    rest = start_network()
    response = rest.reload(
        "unicast = false\nalpha = 2\n[obsta.switch.2]\ntable = 1\nname = core\n[obsta.switch.9]\ntable = 1"
    )
    assert response["need_a_restart"] == ["unicast", f"table of switch {2:016x}"]
    config = rest("GET /v1/config")
    assert (config["unicast"], config["alpha"]) == (True, 2)
    assert list(config["switches"].values()) == [{"name": "core"}, {"table": 1}]
    assert "restart_needed: unicast" in rest.get_notices()[0]


def test_the_token_can_be_changed(start_network):
    rest = start_network()
    rest.reload("api_token = 0123456789abcdef")
    rest("GET /v1/health", 401)


def test_ports_resolve_by_interface_name(start_network):
    name = start_network()("GET /v1/switches?switch=2")["switches"][0]["ports"][1]["name"]
    rest = start_network(f"static_members = s2:{name} {GROUP}, s2:eth99 {GROUP}")
    assert rest.network.count_deliveries() == {(3, 1): 1, (2, 2): 1}
    assert rest.get_problems()[0].startswith(f"interface_missing: switch {2:016x} has no interface eth99")
    rest.reload(f"[obsta.port.2:{name}]\nnative_vlan = 10")
    assert rest.network.count_deliveries() == {(3, 1): 1}
    assert rest("GET /v1/switches?switch=2")["switches"][0]["ports"][1]["native_vlan"] == 10


OPTIONS = (
    "forwarding = hop", "sender_timeout = 99", "igmp_rate = 70", "packet_in_rate = 900", "router_ports = 2:2",
    "send_to_routers = false", "learn_router_ports = false", "police_rates = true", "group_rates = 239.0.0.0/8 3",
    "allowed_groups = 239.0.0.0/14", "slot_length = 0.3", "query_interval = 20", "querier_address = 10.0.0.254",
    f"static_senders = 1:1 {GROUP} {SOURCE}", "link_capacity = 100", "algorithm = greedy", "drain_time = 0.5",
)  # fmt: skip
PORT_OPTIONS = ("native_vlan = 10", "channel_vlan = 10", "tagged_vlans = 20", "hosts_only = true", "name = tv")


@pytest.mark.parametrize("seed", range(8))
def test_random_reloads_equal_fresh_start(start_network, seed):
    def summarize_rules(network):
        network.run_for(15)
        network.check_invariants()
        tables = network.controller.switches.tables
        flows = [(dpid, rule) for dpid in tables for rule in tables[dpid].desired.values() if isinstance(rule, Flow)]
        roots = {
            (dpid, rule.key, rule.idle_timeout, bool(rule.meter))
            for dpid, rule in flows
            if rule.flow_type == FlowType.ROOT
        }
        base_rules = {
            (dpid, tables[dpid].desired[key])
            for dpid in tables
            for key in network.controller.switches.all[dpid].rules[1]
        }
        return roots, base_rules, {(dpid, rule) for dpid, rule in flows if rule.flow_type == FlowType.ACCESS}

    rng, rest = random.Random(seed), start_network()
    for is_last in (False, False, True):
        options = [option for option in rng.sample(OPTIONS, 6) if not (is_last and "send_to" in option)]
        ports = (f"[obsta.port.{dpid}:1]\n{rng.choice(PORT_OPTIONS)}" for dpid in rng.sample((2, 3, 5, 6), 3))
        assert not rest.reload(text := "\n".join((*options, *ports)) + TRUNK_SECTIONS)["need_a_restart"]
    assert summarize_rules(rest.network) == summarize_rules(start_network(text).network)
