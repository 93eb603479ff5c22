"""Every finding type appears in health, metrics, events and the log, and clears when its condition ends.

A scenario is a generator. It creates the condition, yields the REST client, and resolves the condition when resumed.
"""

import logging
from collections import Counter

import pytest
from prometheus_client.parser import text_string_to_metric_families

from emulator import packets
from emulator.failover_switch import FailoverSwitch
from emulator.hp_switch import Fake5406
from emulator.network import GROUP, LINE, RING, SOURCE
from emulator.twins import build_group_twins
from emulator.wire import MULTIPART, PACKET_OUT
from obsta_app.addressing.addresses import SwitchPort
from obsta_app.cluster.conditions import ClusterMonitor
from obsta_app.cluster.election import Leadership
from obsta_app.history.recorder import Recorder, RecorderDependencies
from obsta_app.reporting import finding_types
from obsta_app.reporting.conditions import PROBLEM, FindingType
from obsta_app.runtime.component import Component
from obsta_app.switches.punts import get_port_meters
from tests.support.lldp import LldpDroppingSwitch
from tests.support.lossy_links import VideoNetwork, clear_loss, inject_loss
from tests.support.nonconforming_switch import InterceptingSwitch, reject_request
from tests.support.rest import BACKUP_SOURCE
from tests.support.version_tags import TagRejectingSwitch, build_ring, trigger_reroute

MEMBER, OTHER_GROUP = (3, 1), "239.2.2.2"
SCENARIOS = {}


def register_scenario(*codes):
    return lambda scenario: SCENARIOS.update(dict.fromkeys(codes, scenario)) or scenario


@register_scenario("switch_drained")
def drain_switch(build_network, path="2"):
    rest, _ = build_network(RING)
    rest(f"PUT /v1/drains/{path}")
    yield rest
    rest(f"DELETE /v1/drains/{path}")


@register_scenario("switch_undeclared")
def connect_undeclared_switch(build_network):
    rest, _ = build_network([*LINE, (3, 4)], "topology = line.csv")
    yield rest
    rest.reload("topology = line.csv\n[obsta.switch.4]\nname = annex")


@register_scenario("option_ineffective")
def configure_missing_port(build_network):
    rest, _ = build_network(LINE, "[obsta.port.1:9]\nhosts_only = true")
    yield rest
    rest.reload("")


@register_scenario("vlan_closed", "static_outside_vlan")
def use_closed_vlan(build_network):
    text = f"static_members = 3:1 {GROUP}\n[obsta.port.1:1]\nnative_vlan = 10"
    rest, network = build_network(LINE, text, switch_types=dict.fromkeys((1, 2, 3), FailoverSwitch))
    network.start_stream((1, 1), vlan=10)
    network.join_group(MEMBER, GROUP, vlan=10)
    yield rest
    rest.reload(f"{text}\n[obsta.port.3:1]\ntagged_vlans = 10")


@register_scenario("sender_conflict")
def send_from_two_ports(build_network):
    rest, network = build_network(LINE, "channels = always.csv")
    network.start_default_stream(MEMBER)
    network.active_senders[SOURCE, GROUP, None] = 2, 1
    yield rest
    del network.active_senders[SOURCE, GROUP, None]


@register_scenario("link_drained")
def drain_link(build_network):
    yield from drain_switch(build_network, "2/3")


@register_scenario("switch_lost")
def disconnect_switch(build_network):
    rest, network = build_network()
    network.disconnect_switch(2)
    yield rest
    network.connect_switch(2)


@register_scenario("controller_behind")
def pause_controller(build_network):
    rest, network = build_network()
    network.now += 4
    yield rest


@register_scenario("switch_left")
def disconnect_all_switches(build_network):
    rest, network = build_network()
    for dpid in network.switches:
        network.disconnect_switch(dpid)
    yield rest
    for dpid in network.switches:
        network.connect_switch(dpid)


def clear_tables_and_restart(build_network, network, late=()):
    for switch in network.switches.values():
        switch.clear_tables()
    network.restart_controller(late)
    return build_network.create_rest_client(network)


@register_scenario("switch_missing", "settings_orphaned")
def start_without_declared_switch(build_network):
    rest, network = build_network(LINE, "topology = line.csv")
    rest("PUT /v1/links/2/3", json={"weight": 4})
    yield clear_tables_and_restart(build_network, network, late=[3])
    network.connect_switch(3)


@register_scenario("link_missing")
def start_without_declared_link(build_network):
    _, network = build_network(LINE, "topology = line.csv")
    network.set_cable((1, 3), up=False)
    yield clear_tables_and_restart(build_network, network)
    network.set_cable((1, 3), up=True)


@register_scenario("link_vanished")
def restart_without_link(build_network):
    _, network = build_network(RING)
    network.set_cable((1, 3), up=False)
    network.run_for(1)
    network.restart_controller()
    yield build_network.create_rest_client(network)
    network.set_cable((1, 3), up=True)


@register_scenario("switch_duplicate", "openflow_version", "other_app_floods")
def record_connection_findings(build_network):
    """tests/openflow/test_compatibility.py triggers these findings over real sockets."""
    rest, network = build_network()
    for condition in (
        finding_types.SWITCH_DUPLICATE.create_condition(switch=1, name="192.0.2.1:40000", description="a switch"),
        finding_types.OPENFLOW_VERSION.create_condition(name="192.0.2.1", versions="1.0"),
        finding_types.OTHER_APP_FLOODS.create_condition(),
    ):
        network.controller.connection_findings.record_condition(condition, network.now + 3)
    yield rest


@register_scenario("static_port_closed")
def disable_static_member_port(build_network):
    rest, network = build_network(LINE, f"static_members = 3:1 {GROUP}")
    network.start_default_stream().switches[3].set_port(1, False)
    yield rest
    network.switches[3].set_port(1, True)


@register_scenario("port_errors")
def inject_port_errors(build_network):
    rest, network = build_network()
    network.run_for(6)
    network.switches[2].counters["errors", 1] += 40
    yield rest


@register_scenario("twins_drained")
def drain_twin_path(build_network):
    rest, network = build_network(RING, group_twins=build_group_twins(GROUP, OTHER_GROUP))
    for group in (GROUP, OTHER_GROUP):
        network.start_stream((1, 1), group=group)
        network.join_group(MEMBER, group)
    network.run_for(2)
    assert rest("GET /v1/drains/2")["twins"] == [{"group": GROUP, "name": None, "twin": OTHER_GROUP}]
    rest("PUT /v1/drains/2")
    network.run_for(8)
    assert rest("GET /v1/health")["status"] == "ok"
    yield rest
    rest("DELETE /v1/drains/2")


@register_scenario("viewer_over_limit")
def join_too_many_groups(build_network):
    rest, network = build_network(LINE, "channels = tv.csv\nmax_groups_per_port = 1")
    network.join_group(MEMBER, OTHER_GROUP)
    network.start_default_stream(MEMBER)
    yield rest
    network.leave_group(MEMBER, OTHER_GROUP)
    rest.reload("channels = tv.csv")


@register_scenario("channel_off_air")
def omit_always_on_sender(build_network):
    rest, network = build_network(LINE, "channels = always.csv")
    yield rest
    network.start_stream((1, 1))


@register_scenario("sender_unlisted")
def send_from_unlisted_source(build_network):
    rest, network = build_network(LINE, "channels = always.csv")
    network.start_default_stream(MEMBER).start_stream((2, 1), BACKUP_SOURCE)
    yield rest
    del network.active_senders[BACKUP_SOURCE, GROUP]


@register_scenario("sender_policed")
def exceed_policed_rate(build_network):
    rest, network = build_network(LINE, f"police_rates = true\ngroup_rates = {GROUP} 1")
    network.start_default_stream(MEMBER).run_for(2)
    network.switches[1].counters["dropped", network.get_stream().installed_tree.entries[1].rules[-1].meter] += 90
    yield rest


@register_scenario("backup_in_use")
def stop_encoder(build_network, stopped_source=SOURCE):
    rest, network = build_network(LINE, "channels = pair.csv")
    network.start_default_stream(MEMBER).start_stream((2, 1), BACKUP_SOURCE)
    network.run_for(5)
    port = network.active_senders.pop((stopped_source, GROUP))
    yield rest
    network.start_stream(port, stopped_source)


@register_scenario("backup_stopped")
def stop_backup_encoder(build_network):
    yield from stop_encoder(build_network, BACKUP_SOURCE)


@register_scenario("cold_backup_stopped")
def stop_cold_backup_encoder(build_network):
    rest, network = build_network(LINE, "channels = pair.csv")
    network.join_group(MEMBER, GROUP)
    network.start_stream((2, 1), BACKUP_SOURCE)
    network.run_for(5)
    network.start_default_stream().run_for(35)
    del network.active_senders[BACKUP_SOURCE, GROUP]
    yield rest
    network.start_stream((2, 1), BACKUP_SOURCE)


@register_scenario("switch_not_ready")
def ignore_flow_stats_request(build_network):
    _, network = build_network(switch_types={3: InterceptingSwitch})
    network.switches[3].intercept_message = lambda message_type, _, body: message_type == MULTIPART and body[1] == 1
    network.restart_controller()
    yield build_network.create_rest_client(network)
    del network.switches[3].intercept_message


@register_scenario("rules_refused")
def fill_flow_table(build_network):
    rest, network = build_network()
    network.switches[3].max_flows = 2
    network.switches[3].clear_tables()
    network.connect_switch(3)
    yield rest
    network.switches[3].max_flows = None


@register_scenario("handshake_unanswered")
def ignore_handshake_request(build_network):
    rest, network = build_network(switch_types={3: InterceptingSwitch})
    network.switches[3].intercept_message = lambda message_type, _, body: message_type == MULTIPART and body[1] == 11
    network.connect_switch(3)
    network.run_until_idle()
    network.controller.handle_message(3, network.sessions[3].expire_handshake(), network.now)
    yield rest
    del network.switches[3].intercept_message
    network.connect_switch(3)


@register_scenario("listing_refused", "packet_outs_refused")
def reject_requests(build_network):
    rest, network = build_network(switch_types={3: InterceptingSwitch})
    is_flow_stats_request = lambda message_type, body: message_type == MULTIPART and body[1] == 1  # noqa: E731
    network.switches[3].intercept_message = lambda message_type, _, body: (
        (message_type == PACKET_OUT or is_flow_stats_request(message_type, body)) and reject_request(1, 5)
    )
    yield rest
    del network.switches[3].intercept_message


@register_scenario("version_tags_refused")
def reject_version_tags(build_network):
    network = build_ring(switch_types={2: TagRejectingSwitch})
    trigger_reroute(network)
    yield build_network.create_rest_client(network)
    network.connect_switch(2)


@register_scenario("lldp_dropped")
def drop_lldp(build_network):
    rest, network = build_network(RING, switch_types={4: LldpDroppingSwitch})
    yield rest
    network.switches[4].forward_frame = super(LldpDroppingSwitch, network.switches[4]).forward_frame


@register_scenario("link_down")
def disconnect_link(build_network):
    rest, network = build_network(RING)
    network.set_cable((1, 3), up=False)
    yield rest
    network.set_cable((1, 3), up=True)


@register_scenario("link_damped")
def flap_link(build_network):
    rest, network = build_network(RING)
    for up in (False, True, False, True):
        network.set_cable((1, 3), up)
        network.run_for(0.5)
    yield rest


@register_scenario("link_overloaded")
def overload_link(build_network, options="admission_control = false"):
    rest, network = build_network(LINE, f"link_capacity = 2\ngroup_rates = {GROUP} 3\n{options}")
    network.start_default_stream(MEMBER)
    yield rest
    rest.reload(f"link_capacity = 5\ngroup_rates = {GROUP} 3\n{options}")


@register_scenario("viewer_without_room")
def reject_join(build_network):
    yield from overload_link(build_network, "admission_control = true")


@register_scenario("link_loses", "viewer_behind_loss")
def drop_large_frames(build_network):
    rest, network = build_network(network_type=VideoNetwork)
    inject_loss(network.start_default_stream(MEMBER), "MTU")
    yield rest
    clear_loss(network)


@register_scenario("border_down")
def disconnect_border(build_network):
    rest, network = build_network(areas=[{1, 2}, {3}])
    network.run_for(5)
    network.set_cable(network.find_cable(2, 3)[0], up=False)
    yield rest
    network.set_cable(network.find_cable(2, 3)[0], up=True)


@register_scenario("border_without_controller")
def stop_peer_controller(build_network):
    rest, network = build_network(areas=[{1, 2}, {3}])
    network.run_for(5)
    network.disconnect_switch(3)
    yield rest
    network.connect_switch(3)


@register_scenario("loop_blocked")
def create_bridge_loop(build_network):
    rest, network = build_network()
    network.add_bridge((1, 2), (3, 2))
    yield rest
    network.remove_bridge((1, 2))


@register_scenario("loop_unseen")
def reflect_flooded_frames(build_network):
    rest, network = build_network()
    for index in range(3):
        for host in ((1, 1), (3, 2)):
            network.send_frame(host, packets.build_ethernet(packets.BROADCAST, packets.MAC, payload=bytes([index])))
            network.run_for(0.1)
    yield rest


@register_scenario("stray_switch")
def restart_without_switch(build_network):
    _, network = build_network()
    network.restart_controller(late=[3])
    yield build_network.create_rest_client(network)
    network.connect_switch(3)


@register_scenario("vlans_unsupported")
def configure_unsupported_vlan(build_network):
    rest, _ = build_network(LINE, "[obsta.port.2:1]\nnative_vlan = 10", switch_types={2: Fake5406})
    yield rest
    rest.reload("")


@register_scenario("interface_missing")
def configure_missing_interface(build_network):
    rest, _ = build_network(LINE, "router_ports = 2:eth99")
    yield rest
    rest.reload("router_ports = 2:eth1")


@register_scenario("port_throttled")
def exceed_port_meter(build_network):
    rest, network = build_network()
    network.switches[2].counters[
        "dropped", get_port_meters(network.controller.switches.tables[2].profile, 1).other
    ] += 700
    yield rest


@register_scenario("twins_exposed")
def force_twin_overlap(build_network):
    rest, network = build_network(RING, group_twins=build_group_twins(GROUP, OTHER_GROUP))
    for group in (GROUP, OTHER_GROUP):
        network.start_stream((1, 1), group=group)
    network.run_for(1)
    network.disconnect_switch(2)
    for group in (GROUP, OTHER_GROUP):
        network.join_group(MEMBER, group)
    yield rest
    network.connect_switch(2)


@register_scenario("viewer_unserved", "switch_avoided")
def reject_receiver_rule(build_network):
    rest, network = build_network()
    network.start_default_stream().switches[3].max_flows = len(network.switches[3].flows)
    network.join_group(MEMBER, GROUP)
    yield rest
    network.switches[3].max_flows = None


@register_scenario("join_late")
def stall_transit_switch(build_network):
    rest, network = build_network(LINE, "switch_timeout = 100")
    network.start_default_stream().stalled.add(2)
    network.join_group(MEMBER, GROUP)
    yield rest
    network.stalled.clear()


@register_scenario("sender_silent")
def stop_sender(build_network):
    rest, network = build_network()
    network.start_default_stream(MEMBER).run_for(8)
    network.active_senders.clear()
    yield rest
    network.start_stream((1, 1))


@register_scenario("channel_missing")
def join_channel_without_sender(build_network, options="channels = tv.csv"):
    rest, network = build_network(LINE, options)
    network.join_group(MEMBER, GROUP)
    yield rest
    network.start_stream((1, 1))


@register_scenario("group_without_sender")
def join_group_without_sender(build_network):
    yield from join_channel_without_sender(build_network, "")


@register_scenario("sender_blocked")
def send_from_disallowed_source(build_network):
    rest, network = build_network(LINE, "allowed_senders = 192.0.2.0/24")
    network.start_stream((1, 1))
    yield rest
    rest.reload("")


@register_scenario("reload_failed")
def reload_invalid_file(build_network):
    rest, _ = build_network()
    rest.reload("alpha = {0} %s", 409)
    yield rest
    rest.reload("")


def enable_history(build_network):
    rest, network = build_network()
    recorder = Recorder(RecorderDependencies(lambda: network.now))
    recorder.attach_controller(network.controller)
    ticker_class = type("RecorderTicker", (Component,), {"on_tick": lambda *_: recorder.run_round()})
    network.controller.add_components(ticker_class(network.controller.context))
    path = network.controller.config.history_path
    path.parent.mkdir(parents=True)
    return rest, path


@register_scenario("history_not_kept")
def block_history_path(build_network):
    rest, path = enable_history(build_network)
    path.mkdir()
    yield rest
    path.rmdir()


@register_scenario("history_damaged")
def corrupt_history_file(build_network):
    rest, path = enable_history(build_network)
    path.write_bytes(bytes(range(256)) * 16)
    yield rest
    next(path.parent.glob("*.damaged-*")).unlink()


@register_scenario("restart_needed")
def change_restart_option(build_network):
    rest, _ = build_network()
    rest.reload("unicast = false")
    yield rest
    rest.reload("")


@register_scenario("etcd_unavailable")
def disconnect_etcd(build_network, leadership=Leadership(True, error="etcd: no answer")):  # noqa: B008
    rest, network = build_network()
    network.controller.add_components(ClusterMonitor(network.controller.context, lambda: leadership))
    yield rest
    leadership = Leadership(True)


@register_scenario("etcd_history_grows")
def deny_compaction(build_network):
    yield from disconnect_etcd(build_network, Leadership(True, is_compaction_denied=True))


@register_scenario("no_leader")
def remove_leader(build_network):
    yield from disconnect_etcd(build_network, Leadership())


def get_health_codes(rest):
    """Return all finding codes in health, and a counter of the root-cause codes."""
    findings = rest("GET /v1/health")["findings"]
    roots = Counter(finding["code"] for finding in findings)
    return {*roots, *(explained["code"] for finding in findings for explained in finding["explains"])}, roots


def get_problem_gauge(rest):
    (family,) = (item for item in text_string_to_metric_families(rest("GET /metrics")) if item.name == "obsta_problem")
    return Counter({sample.labels["code"]: sample.value for sample in family.samples})


def get_events(rest, code):
    return [event for event in rest("GET /v1/events")["events"] if event["code"] == code]


def run_until(network, condition):
    deadline = network.now + 70
    while not condition():
        assert network.now < deadline
        network.run_for(0.5)


@pytest.mark.parametrize("finding_type", finding_types.FINDING_TYPES, ids=lambda item: item.code)
def test_finding_appears_and_clears_in_all_outputs(finding_type, build_network, caplog):
    caplog.set_level(logging.DEBUG, "obsta_app.reporting")
    assert finding_type.code in SCENARIOS, f"no scenario is registered for {finding_type.code}"
    scenario = SCENARIOS[finding_type.code](build_network)
    rest = next(scenario)
    run_until(rest.network, lambda: finding_type.code in get_health_codes(rest)[0])
    if finding_type.deferred_at_startup:
        run_until(rest.network, lambda: get_events(rest, finding_type.code))
    roots = get_health_codes(rest)[1]
    assert +get_problem_gauge(rest) == roots and finding_type.code in get_problem_gauge(rest)
    assert finding_type.severity != PROBLEM or rest("GET /v1/health")["status"] == "degraded"
    start_events = get_events(rest, finding_type.code)
    assert len(start_events) >= roots[finding_type.code] and sum(
        record.levelno == finding_type.log_level for record in caplog.records
    )
    next(scenario, None)
    run_until(rest.network, lambda: not get_health_codes(rest)[0])
    assert (rest("GET /v1/health")["status"], +get_problem_gauge(rest)) == ("ok", {})
    end_events = [event for event in get_events(rest, finding_type.code) if event["cause"].startswith("it lasted")]
    assert 2 * len(end_events) == len(get_events(rest, finding_type.code)) and bool(end_events) == bool(
        roots[finding_type.code]
    )


def test_finding_codes_are_unique():
    assert len({finding_type.code for finding_type in finding_types.FINDING_TYPES}) == len(finding_types.FINDING_TYPES)


def test_new_finding_type_needs_only_declaration_and_component(build_network, monkeypatch):
    overheating = FindingType(
        "too_hot", PROBLEM, "switch {switch} is hot: {degrees} °C", "it has cooled", "Open a window."
    )

    class TemperatureMonitor(Component):
        """A component that always reports one condition."""

        def get_conditions(self, now):
            return [overheating.create_condition(switch=2, degrees=90)]

    declared = (*finding_types.FINDING_TYPES, overheating)
    for module in ("obsta_app.reporting.finding_types", "obsta_app.api.findings"):
        monkeypatch.setattr(f"{module}.FINDING_TYPES", declared)
    rest, network = build_network()
    network.controller.add_components(TemperatureMonitor(network.controller.context))
    network.run_for(1)
    assert rest.get_problems() == [f"too_hot: switch {2:016x} is hot: 90 °C"]
    assert (get_problem_gauge(rest)["too_hot"], len(get_events(rest, "too_hot"))) == (1, 1)
    assert [node["problems"] for node in rest("GET /v1/topology")["switches"]] == [[], ["too_hot"], []]


@pytest.mark.parametrize("stream_count", [1, 2000])
@pytest.mark.parametrize("failed_dpid", [1, 2, pytest.param(3, marks=pytest.mark.slow)])
def test_failed_switch_is_root_cause_of_link_and_receiver_findings(build_network, failed_dpid, stream_count):
    rest, network = build_network(LINE, "link_capacity = 10000\nsender_timeout = 600")
    for index in range(stream_count):
        network.send_frame((1, 1), packets.build_datagram(SOURCE, group := f"239.9.{index >> 8}.{index & 255}"))
        network.join_group(MEMBER, group)
    network.run_for(2)
    start = rest("GET /v1/events")["latest"]
    link_ports = [port for port in network.cables if port[0] == failed_dpid]
    network.disconnect_switch(failed_dpid)
    for port in link_ports:
        network.set_cable(port, up=False)
    run_until(network, lambda: len(network.get_finding_resources("viewer_unserved")) == stream_count)
    (finding,) = rest("GET /v1/health")["findings"]
    assert (finding["code"], finding["subject"]) == ("switch_lost", {"switch": f"{failed_dpid:016x}"})
    assert finding["explains_total"] == len(link_ports) + stream_count
    assert [event["code"] for event in rest(f"GET /v1/events?kind=failure&after={start}")["events"]] == ["switch_lost"]
    (explanation,) = rest("GET /v1/why/3/1/239.9.0.0")["findings"]
    assert explanation["code"] == "switch_lost" and explanation["detail"].endswith(finding["text"])
    assert rest("GET /v1/topology")["links"][failed_dpid // 3]["problems"] == ["link_down"]


def test_link_still_down_after_switch_recovery_has_own_finding(build_network):
    rest, network = build_network()
    network.disconnect_switch(3)
    network.set_cable(network.find_cable(2, 3)[0], up=False)
    network.run_for(1)
    network.connect_switch(3)
    network.run_for(1)
    (finding,) = rest("GET /v1/health")["findings"]
    local_port = SwitchPort(*network.find_cable(2, 3)[0])
    assert finding["subject"] == {"switch": f"{2:016x}", "port": local_port.port, "peer": f"{3:016x}"}
    assert [event["kind"] for event in get_events(rest, "link_down")] == ["failure"]
