"""Health reflects delivery to receivers: lossy links, and ports whose frames a meter drops."""

import random
from ipaddress import ip_address

import pytest

from emulator import packets
from emulator.caching_switch import CachingSwitch
from emulator.fault_injection import FaultInjectingNetwork
from emulator.network import GROUP, LINE, RING, SOURCE, EmulatedNetwork
from obsta_app.switches.punts import get_port_meters
from tests.support.lossy_links import LOSSY_PORT, MEMBER, VideoNetwork, clear_loss, inject_loss
from tests.support.rest import RestClient


@pytest.mark.parametrize("background_stream_count", [0, pytest.param(2000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("loss_type", ["MTU", "shaper"])
def test_loss_on_only_link_is_reported_within_15_s_and_clears_after_repair(
    tmp_path, loss_type, background_stream_count
):
    network = VideoNetwork(LINE, link_capacity=10**4, sender_timeout=600).start_default_stream(MEMBER)
    for group in (str(ip_address("239.9.0.0") + index) for index in range(background_stream_count)):
        network.send_frame((1, 2), packets.build_datagram(SOURCE, group))
        network.join_group(MEMBER, group)
    rest = RestClient(network, tmp_path / "state.json")
    network.run_for(8)
    inject_loss(network, loss_type)
    network.run_for(15)
    (finding,) = rest(f"GET /v1/why/3/1/{GROUP}")["findings"]
    assert finding["reason"] == "link_loses" and f"{1:016x}:3" in finding["detail"]
    assert ("MTU" in finding["detail"]) == (loss_type == "MTU")
    assert "link_loses: link 0000000000000001:3" in rest.get_problems()[0]
    assert ["loses streams" in event["text"] for event in rest("GET /v1/events?kind=failure")["events"]] == [True]
    first, second = (link["a_to_b"]["delivered"] for link in rest("GET /v1/links")["links"])
    assert (first, second) == (pytest.approx(0 if loss_type == "MTU" else 0.58, abs=0.15), None)
    assert (network.get_metric("losing_links"), rest(f"GET /v1/trees/{GROUP}")["trees"][0]["state"]) == (1, "degraded")
    clear_loss(network)
    network.run_for(15)
    assert (rest("GET /v1/health")["status"], rest(f"GET /v1/why/3/1/{GROUP}")["receiving"]) == ("ok", True)


def test_low_mtu_link_is_avoided_until_large_probe_succeeds():
    network = VideoNetwork(RING).start_default_stream(MEMBER)
    inject_loss(network, "MTU")
    network.run_for(15)
    for _ in range(15):
        assert frozenset((1, 2)) not in network.get_used_links()
        network.run_for(10)
    clear_loss(network)
    network.run_for(2)
    assert network.get_metric("losing_links") == 0


def test_link_with_loss_under_load_is_retried_with_backoff():
    network = VideoNetwork(RING, algorithm="spt").start_default_stream(MEMBER)
    inject_loss(network, "shaper")
    network.run_for(240)
    failure_times = [entry.time for entry in network.controller.events.get_events_after(0, "failure")]
    assert len(failure_times) == 3 and failure_times[2] - failure_times[1] > 1.6 * (failure_times[1] - failure_times[0])


@pytest.mark.parametrize("seed", range(6))
def test_bursts_churn_reroutes_and_slow_counters_cause_no_false_positive(seed):
    rng = random.Random(seed)
    delays = {dpid: rng.choice((0, 0.05, 0.3)) for dpid in range(1, 7)}
    network = FaultInjectingNetwork(RING, dict.fromkeys(delays, CachingSwitch), seed, delays, 1.0, fast_leave=True)
    network.get_frame_size = lambda frame: 60_000 if frame[23:24] == b"\x11" else len(frame)
    for switch in network.switches.values():
        switch.get_frame_size, switch.lag = network.get_frame_size, 0.5
    sender_by_group = {f"239.1.1.{index}": rng.choice(network.hosts) for index in range(3)}
    for _ in range(250):
        group, host = rng.choice(sorted(sender_by_group)), rng.choice(network.hosts)
        for _ in range(rng.choice((0, 0, 1, 20))):
            network.send_frame(sender_by_group[group], packets.build_datagram(SOURCE, group))
        if rng.random() < 0.3:
            (network.leave_group if group in network.joined[host] else network.join_group)(host, group)
        if rng.random() < 0.03:
            network.set_weight(*rng.choice(RING), rng.choice((1, 9)))
        if rng.random() < 0.02:
            network.pause_controller(2)
        network.run_for(rng.choice((0.05, 0.3, 1)))
    assert network.controller.events.get_events_after(0, "failure") == []


def test_link_failure_is_not_attributed_to_downstream_links():
    network = VideoNetwork([(1, 2), (2, 3), (3, 4)]).start_default_stream((4, 1))
    network.run_for(8)
    for up in (False, True):
        network.set_cable(LOSSY_PORT, up, silently=True)
        network.run_for(12)
    assert [entry.code for entry in network.controller.events.get_events_after(0, "failure")] == ["link_down"]


def test_meter_drops_appear_in_health_and_metrics(tmp_path):
    network = EmulatedNetwork(LINE)
    rest, meter = (
        RestClient(network, tmp_path / "state.json"),
        get_port_meters(network.controller.switches.tables[2].profile, 1).other,
    )
    network.switches[2].counters["dropped", meter] += 700
    network.run_for(6)
    assert rest.get_problems() == [
        f"port_throttled: frames are dropped at port {2:016x}:1 (eth1): it sends more than packet_in_rate allows"
    ]
    assert (
        network.get_metric("packet_drops_total", reason="packet_in_rate"),
        network.get_metric("throttled_ports"),
    ) == (700, 1)
    network.run_for(20)
    assert rest("GET /v1/health")["status"] == "ok"
    network.restart_controller()
    network.run_for(6)
    assert network.get_metric("packet_drops_total", reason="packet_in_rate") == 0
