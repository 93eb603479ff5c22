"""Reloading an option gives the same state as starting with its value, or reports that a restart is required.

The cases are generated from the options. Booleans are inverted. Every other option needs an entry in ``TEST_VALUES``,
so a new option fails here until it has one.
"""

import gc
from collections import Counter
from dataclasses import fields, replace
from functools import cache

import pytest

from emulator import packets
from emulator.failover_switch import FailoverSwitch
from emulator.network import GROUP, SOURCE, EmulatedNetwork
from obsta_app.api.files import ConfigFiles
from obsta_app.config.options import Config, PortConfig, ReloadAction, SwitchConfig
from obsta_app.config.reader import read_setup
from obsta_app.engine import Parameters
from obsta_app.switches.rules import Flow, FlowType, Meter
from tests.support.rest import RestClient

SECTIONS = {Config: "obsta", SwitchConfig: "obsta.switch.2", PortConfig: "obsta.port.3:1"}
OPTIONS = [(section, item) for kind, section in SECTIONS.items() for item in fields(kind) if "parse" in item.metadata]
MEMBER, ROUTER, LATE_GROUP, SSM_GROUP = (3, 1), (2, 2), "239.2.2.2", "232.1.1.1"
TOKEN = "0123456789abcdef"
# fmt: off
TEST_VALUES = {
    "algorithm": "spt", "alpha": 2, "beta": 3, "gamma": 0.5, "stability_threshold": 0.5, "horizon": 9,
    "slot_length": 0.5, "max_stretch": 1.2, "topology": "net.csv", "channels": "tv.csv", "lldp_interval": 0.5,
    "api_read_token": TOKEN + "0\napi_token = " + TOKEN, "history_file": "", "history_days": 2, "history_megabytes": 9,
    "joins": "slot", "session_slots": 9, "channels_encoding": "gbk", "algorithm_parameters": "delta = 3",
    "link_timeout": 9, "link_capacity": 50, "group_rates": "239.0.0.0/8 3", "group_priorities": "239.0.0.0/8 5",
    "group_twins": f"{GROUP} {LATE_GROUP}", "forwarding": "hop", "drain_time": 0.3, "vlan": 7, "switch_timeout": 9,
    "audit_interval": 3, "querier_address": "10.0.0.9", "query_interval": 20, "query_response_interval": 3,
    "last_member_query_interval": 0.3, "robustness": 3, "ssm_range": "239.1.0.0/16", "router_ports": "1:2",
    "sender_timeout": 99, "static_members": f"1:2 {GROUP}", "static_senders": "2:1 239.3.3.3 10.0.0.3",
    "allowed_groups": "239.2.0.0/16", "allowed_senders": "10.0.0.2/32", "max_groups_per_port": 1,
    "max_sources_per_group": 1, "max_senders_per_port": 1, "max_trees": 1, "max_hosts_per_port": 1,
    "max_vlans_per_port": 0, "igmp_rate": 70, "packet_in_rate": 900, "api_token": TOKEN, "state_file": "other.json",
    "cluster": "http://127.0.0.1:2379", "cluster_prefix": "/other", "cluster_user": "me", "cluster_password": "secret",
    "cluster_ca": "ca.pem", "cluster_cert": "a.pem\ncluster_key = a.key", "cluster_key": "b.key\ncluster_cert = b.pem",
    "api_url": "http://127.0.0.1:8081", "name": "hall", "branch_weight": 4, "profile": "hp5406zl", "table": 1,
    "replication": "outputs", "max_buckets": 4, "max_groups": 9, "max_flows": 999, "labels": False, "meters": False,
    "ipv6": False, "ip_rewrite": False, "node_protection": 0,
    "counter_interval": 5, "native_vlan": 10, "tagged_vlans": 20, "channel_vlan": 10, "capacity": 5,
}
# fmt: on
# Other settings that an option needs in order to take effect, or to stop having effect within the test.
PREREQUISITES = {
    "algorithm_parameters": "algorithm = eba",
    "police_rates": "group_rates = 239.0.0.0/8 3",
    "static_senders": "sender_timeout = 5",
    **dict.fromkeys(("native_vlan", "channel_vlan"), "[obsta.port.1:1]\ntagged_vlans = all"),
}


def get_test_value(option):
    if option.name in TEST_VALUES:
        return TEST_VALUES[option.name]
    assert option.type in (bool, bool | None), f"TEST_VALUES has no entry for {option.name}"
    return option.default is False


class ConstantDelaySamples(list):
    """Delay samples of a link that always yield 50 ms, regardless of the probes."""

    def __iter__(self):
        return iter([0.05])


class ReloadHarness:
    """A triangle with one high-delay link. Switch 1 sends to switch 3, and switch 2 has a router port."""

    def __init__(self, directory, text):
        directory.mkdir()
        (directory / "net.csv").write_text("source,target,weight,capacity\n1,2,1,40\n2,3,1,40\n1,3,9,40\n")
        (directory / "tv.csv").write_text(f"name,group,rate,priority\nNews,{GROUP},8,5\n")
        self.path = directory / "obsta.conf"
        self.path.write_text(text)
        setup = read_setup([self.path])
        switch_types = dict.fromkeys((1, 2, 3), FailoverSwitch)
        network = self.network = EmulatedNetwork(
            [(1, 3), (1, 2), (2, 3)], switch_types, site=setup.site, **vars(setup.config)
        )
        files = ConfigFiles(setup, lambda paced: read_setup([self.path], yield_periodically=paced))
        self.rest = RestClient(network, directory / "state.json", files)
        network.start_default_stream(MEMBER)
        self.run_for(2)

    def run_for(self, seconds):
        for _ in range(seconds):
            self.network.send_frame(
                ROUTER,
                packets.replace_source_mac(packets.build_pim_hello("10.0.0.254", 105), bytes.fromhex("0600000000fe")),
            )
            self.network.controller.fabric.get_port((2, 4)).link.quality.delays = ConstantDelaySamples()
            self.network.run_for(1)

    def send_request(self, request):
        token = self.network.controller.config.api_token
        return self.rest(request, headers={"Authorization": f"Bearer {token}"})

    def reload(self, text):
        self.path.write_text(text)
        response = self.send_request("POST /v1/reload")
        self.network.config = self.network.controller.config
        return response

    def add_streams(self):
        """Add senders and receivers. Call it after a reload, since a lower limit rejects only new state."""
        self.network.start_stream((1, 1), group=LATE_GROUP)
        self.network.start_stream((1, 2), "10.0.0.2", GROUP)
        self.network.start_stream((1, 1), "10.0.10.1", GROUP, 10)
        self.network.join_group(MEMBER, LATE_GROUP)
        self.network.join_group((3, 2), GROUP, vlan=10)
        return self

    def capture_state(self):
        """Return the forwarding and REST state, excluding labels, counters and measurements."""
        network = self.network
        self.run_for(14)
        assert network.get_metric("exceptions_total") == 0 and not find_stale_options(network.controller)
        received = ((port, packets.strip_vlan_tag(frame)) for port, frame in network.delivered)
        queries = {port: frame for port, frame in received if packets.get_igmp_query_group(frame) == "0.0.0.0"}
        trees = self.send_request("GET /v1/trees")["trees"]
        links = self.send_request("GET /v1/links")["links"]
        ratings = {hop: (round(weight, 1), *rest) for hop, (weight, *rest) in network.controller.graph.ratings.items()}
        tables = network.controller.switches.tables
        rules = [(dpid, rule) for dpid, table in tables.items() for rule in table.desired.values()]
        return {
            "receivers": {stream_key: network.count_deliveries(*stream_key) for stream_key in network.active_senders},
            "queries' sources and timers": {port: (frame[26:30], frame[46:48]) for port, frame in queries.items()},
            "trees": [[tree[name] for name in TREE_FIELDS] + [tree["rate_from"] == "declared"] for tree in trees],
            "links": [(round(link["weight"], 1), link["capacity"], link["state"]) for link in links],
            "graph": (ratings, network.controller.graph.network.arrays.branch_weight.tolist()),
            "members": [{**item, "expires_in": 0} for item in self.send_request("GET /v1/memberships")["memberships"]],
            "senders": [item for item in self.send_request("GET /v1/senders")["senders"] if item["state"] == "active"],
            "ports": [(item["name"], item["ports"]) for item in self.send_request("GET /v1/switches")["switches"]],
            "findings": Counter(
                (item["code"], item["text"]) for item in self.send_request("GET /v1/health")["findings"]
            ),
            "rules": Counter(filter(None, (normalize_rule(*rule) for rule in rules))),
        }


TREE_FIELDS = "name", "source", "group", "vlan", "state", "forwarding", "members", "priority"


def normalize_rule(dpid, rule):
    """Return ``rule`` without controller-assigned IDs and labels, or False if it depends on a tree's shape."""
    if isinstance(rule, Meter):
        return dpid, rule.rate, rule.burst, rule.kilobits
    if isinstance(rule, Flow) and rule.flow_type == FlowType.ROOT:
        return dpid, rule.key, rule.idle_timeout, bool(rule.meter)
    return (
        isinstance(rule, Flow) and rule.flow_type in (FlowType.BASE, FlowType.ACCESS, FlowType.ROUTER) and (dpid, rule)
    )


def find_stale_options(controller):
    """Return the outdated ``Config`` and ``Parameters`` objects that components of ``controller`` still reference."""
    config, stale = controller.config, []
    visited, stack = {id(controller.intended)}, list(controller.context.components)
    while stack:
        item = stack.pop()
        if id(item) in visited or isinstance(item, (type, ConfigFiles, EmulatedNetwork)):
            continue
        visited.add(id(item))
        if isinstance(item, Config):
            stale += [item] * (item != config)
        elif isinstance(item, Parameters):
            stale += [item] * (replace(item, max_stretch=config.max_stretch) != config.parameters)
        elif type(item).__module__.startswith("obsta_app") or isinstance(item, (dict, list, tuple)):
            stack += gc.get_referents(item)
    return stale


@pytest.fixture(scope="module")
def get_baseline_state(tmp_path_factory):
    return cache(
        lambda text: ReloadHarness(tmp_path_factory.mktemp("plain") / "start", text).add_streams().capture_state()
    )


@pytest.mark.parametrize(("section", "option"), OPTIONS, ids=[f"{section} {item.name}" for section, item in OPTIONS])
def test_reload_equals_fresh_start_or_requires_restart(section, option, tmp_path, get_baseline_state):
    base_config = f"[obsta]\n{PREREQUISITES.get(option.name, '')}\n"
    changed_config = f"{base_config}[{section}]\n{option.name} = {get_test_value(option)}\n"
    reloaded = ReloadHarness(tmp_path / "reloaded", base_config)
    before = reloaded.send_request("GET /v1/config")
    response = reloaded.reload(changed_config)
    if option.metadata["reload_action"] is ReloadAction.RESTART:
        assert any(name.split()[0] == option.name for name in response["need_a_restart"])
        assert {**reloaded.send_request("GET /v1/config"), "switches": {}} == before
        return
    assert response["changed"] and not response["need_a_restart"]
    started = ReloadHarness(tmp_path / "started", changed_config).add_streams()
    assert reloaded.add_streams().capture_state() == started.capture_state()
    started.reload(base_config)
    assert started.capture_state() == get_baseline_state(base_config)


def test_full_reload_does_not_disrupt_streams(tmp_path, monkeypatch, get_baseline_state):
    """``ReloadAction.EVERYTHING`` is the default for an option that declares no reload action."""
    (option,) = (option for option in fields(Config) if option.name == "switch_timeout")
    monkeypatch.setattr(option, "metadata", {**option.metadata, "reload_action": ReloadAction.ALL})
    harness = ReloadHarness(tmp_path / "reloaded", "[obsta]\n").add_streams()
    harness.run_for(2)
    network = harness.network
    network.on_rule_changed = lambda _: (
        network.count_deliveries(SOURCE, GROUP)[MEMBER] == 1 or pytest.fail("stream disrupted")
    )
    harness.reload("[obsta]\nswitch_timeout = 9")
    assert harness.capture_state() == get_baseline_state("[obsta]\n\n")
