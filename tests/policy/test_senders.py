"""A channel with a configured source forwards only that source, and only from its own port."""

import pytest

from emulator import packets
from emulator.network import GROUP, SOURCE

ENCODER, RECEIVER, OTHER_PORT = (1, 1), (3, 1), (2, 1)


@pytest.fixture
def rest(start_network):
    rest = start_network("channels = tv.csv")
    rest.network.start_default_stream(RECEIVER).run_for(3)
    return rest


def send_from_ports(network, ports, seconds):
    """Send from ``ports`` only, with the encoder's source address, for ``seconds``."""
    network.active_senders.clear()
    for _ in range(round(seconds / 0.25)):
        for port in ports:
            network.send_frame(port, packets.build_datagram(SOURCE, GROUP))
        network.run_for(0.25)


def list_forwarded_ports(network):
    return [
        port
        for port in (ENCODER, OTHER_PORT, (2, 2))
        if network.count_copies(port, packets.build_datagram(SOURCE, GROUP))
    ]


def test_unlisted_source_is_dropped_and_reported(rest):
    rest.network.start_stream(OTHER_PORT, "10.0.0.7")
    rest.network.run_for(1)
    assert rest.network.count_deliveries("10.0.0.7") == {}
    assert [problem.partition(":")[0] for problem in rest.get_problems()] == ["sender_unlisted"]


def test_receiver_rtcp_raises_no_finding(rest):
    for _ in range(3):
        rest.network.send_frame(RECEIVER, packets.build_rtcp_report("10.0.0.7", GROUP))
        rest.network.run_for(1)
        assert rest("GET /v1/health")["findings"] == []
    assert rest.network.get_metric("packet_drops_total", reason="rtcp_report") == 3


@pytest.mark.parametrize("pause", [4, 40])
@pytest.mark.parametrize("spoofs_router", [False, True])
def test_encoder_reclaims_channel_from_spoofing_sender(rest, pause, spoofs_router):
    network = rest.network
    if spoofs_router:
        network.send_frame(OTHER_PORT, packets.build_pim_hello("10.0.0.7"))
    send_from_ports(network, [], pause - 4)
    send_from_ports(network, [OTHER_PORT], 4)
    assert list_forwarded_ports(network) == [OTHER_PORT]
    for _ in range(12):
        send_from_ports(network, [ENCODER, OTHER_PORT], 1)
        assert list_forwarded_ports(network) == [ENCODER]
        (problem,) = rest.get_problems()
        assert f"is sent at both {1:016x}:1 (eth1) and {2:016x}:1 (eth1)" in problem
    send_from_ports(network, [ENCODER], 12)
    assert rest.get_problems() == []


def test_sender_move_raises_no_conflict(rest):
    network = rest.network
    for port in (OTHER_PORT, (2, 2), OTHER_PORT, ENCODER, OTHER_PORT):
        send_from_ports(network, [port], 8)
        assert list_forwarded_ports(network) == [port]
    assert not [event for event in rest("GET /v1/events")["events"] if event["code"] == "sender_conflict"]


def test_learned_router_loses_assert_to_configured_router(start_network):
    network = start_network("router_ports = 1:1").network.start_default_stream(RECEIVER)
    network.send_frame(OTHER_PORT, packets.build_pim_hello("10.0.0.7"))
    network.send_frame(OTHER_PORT, packets.build_pim_assert("10.0.0.7", SOURCE, GROUP, 0, 0))
    send_from_ports(network, [ENCODER, OTHER_PORT], 3)
    assert list_forwarded_ports(network) == [ENCODER]
