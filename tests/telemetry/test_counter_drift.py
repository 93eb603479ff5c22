"""Detection of loss rates of a few percent, and drops that must not be attributed to a link."""

import random

import pytest

from emulator import packets
from emulator.caching_switch import CachingSwitch
from emulator.failover_switch import FailoverSwitch
from emulator.network import GROUP, SOURCE, EmulatedNetwork
from obsta_app.config import values
from obsta_app.telemetry import counter_drift

LINE, LOSSY_PORT, MEMBER = [(1, 2), (2, 3), (3, 4)], (2, 4), (4, 1)


class LossyNetwork(EmulatedNetwork):
    """A 1 Mbit/s stream. From ``LOSSY_PORT`` on, receive counters omit ``loss_ratio`` of each datagram's bytes."""

    loss_ratio = 0.0

    def __init__(self, **options):
        super().__init__(LINE, dict.fromkeys(range(1, 5), CachingSwitch), **options)
        self.rates[GROUP] = 1
        for switch in self.switches.values():
            switch.lag = 0.5

    def _transmit_frame(self, dpid, port, frame, trail=()):
        super()._transmit_frame(dpid, port, frame, trail)
        if frame[23:24] == b"\x11" and (dpid, port) in self.cables and dpid >= LOSSY_PORT[0]:
            far = self.cables[dpid, port]
            self.switches[far[0]].counters["rx bytes", far[1]] -= round(self.loss_ratio * self.get_frame_size(frame))


def wait_until(network, condition, timeout):
    start_time = network.now
    while not condition():
        assert network.now - start_time < timeout
        network.run_for(1)


@pytest.mark.parametrize(
    ("loss_ratio", "timeout", "background_stream_count"),
    [(0.05, 30, 0), pytest.param(0.05, 30, 2000, marks=pytest.mark.slow), (0.01, 300, 0)],
)
def test_small_loss_is_attributed_to_one_link_until_it_ends(loss_ratio, timeout, background_stream_count):
    network = LossyNetwork(sender_timeout=600, link_capacity=10**4).start_default_stream(MEMBER)
    for index in range(background_stream_count):
        network.send_frame((4, 2), packets.build_datagram(SOURCE, f"239.9.{index >> 8}.{index & 255}"))
    network.run_for(20)
    network.loss_ratio = loss_ratio
    wait_until(network, lambda: network.get_finding_resources("link_loses"), timeout)
    for _ in range(0 if background_stream_count else 70):
        network.run_for(1)
        assert [resource[:2] for resource in network.get_finding_resources("link_loses")] == [LOSSY_PORT]
    network.loss_ratio = 0
    wait_until(network, lambda: not network.get_finding_resources("link_loses"), 2 * timeout)


def test_port_counters_detect_loss_without_streams():
    network = EmulatedNetwork(LINE, dict.fromkeys(range(1, 5), FailoverSwitch))
    tx_counters, rx_counters = network.switches[2].counters, network.switches[3].counters

    def is_loss_reported():
        tx_counters.update({("tx", 4): 1000, ("bytes", 4): 10**6})
        rx_counters.update({("rx", 3): 950, ("rx bytes", 3): 950_000})
        return network.get_finding_resources("link_loses")

    wait_until(network, is_loss_reported, 30)
    assert [resource[:2] for resource in network.get_finding_resources("link_loses")] == [LOSSY_PORT]


def test_policer_drops_are_attributed_to_sender():
    """The sender's mean rate is below its configured rate, and its bursts exceed it."""

    class PolicedNetwork(LossyNetwork):
        """A network that counts meter drops at the root, and a third fewer bytes received on each link."""

        def _transmit_frame(self, dpid, port, frame, trail=()):
            EmulatedNetwork._transmit_frame(self, dpid, port, frame, trail)
            if frame[23:24] == b"\x11" and (far := self.cables.get((dpid, port))):
                self.switches[far[0]].counters["rx bytes", far[1]] -= self.get_frame_size(frame) // 3
                for flow in self.switches[1].flows.values():
                    self.switches[1].counters["dropped", flow.meter] += flow.cookie & 0xFF == 2

    network = PolicedNetwork(
        police_rates=True, group_rates=values.make_range_value_parser("", values.make_number_parser(0))(f"{GROUP} 2")
    ).start_default_stream(MEMBER)
    network.run_for(60)
    assert [entry.code for entry in network.controller.events.get_events_after(0, "failure")] == ["sender_policed"]


@pytest.mark.parametrize("seed", range(20))
def test_delayed_counters_give_no_false_positive_and_reveal_5_percent_loss(seed):
    rng = random.Random(seed)
    sent_bytes, rate = [0.0], 1e5
    for _ in range(6000):
        rate = rng.choice([5e4, 1e5, 2e5]) if rng.random() < 0.005 else rate
        sent_bytes.append(sent_bytes[-1] + rate / 20)
    period = rng.uniform(20, 22)
    ticks = [round(10 + index * period) for index in range(270)]

    def build_series(loss_ratio):
        return [
            counter_drift.CounterTotals(tick / 20, sent_bytes[tick - tick % 10], (1 - loss_ratio) * sent_bytes[tick])
            for tick in ticks
        ]

    assert not any(counter_drift.find_loss(build_series(0)[:length], 0.5, 2e4) for length in range(10, 270, 7))
    assert counter_drift.find_loss(build_series(0.05), 0.5, 2e4).loss_ratio == pytest.approx(0.05, abs=0.03)
