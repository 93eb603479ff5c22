"""A new stream's first datagrams are relayed by the controller and later ones forwarded by rules, without loss."""

import pytest

from emulator import packets
from emulator.caching_switch import CachingSwitch
from emulator.network import GROUP, RING, SOURCE, EmulatedNetwork

pytestmark = pytest.mark.usefixtures("no_warnings")

SENDER, DATAGRAM_COUNT = (1, 1), 150


def send_datagram(network, sequence):
    network.send_frame(SENDER, packets.build_datagram(SOURCE, GROUP, sequence))
    while network.in_flight:
        network.forward_next_frame()


def get_sequence_numbers(network, receiver):
    frames = (frame for host, frame in network.delivered if host == receiver and frame[23] == 17)
    return sorted(int.from_bytes(frame[42:50], "big") for frame in frames)


def test_join_during_drop_rule_install_receives_nothing_before_own_rules():
    network = EmulatedNetwork(RING)
    send_datagram(network, 0)
    network.receive_from_switch(1)
    network.poll_controllers()
    network.join_group((4, 1), GROUP)
    network.forward_next_frame()
    network.receive_from_switch(4)
    send_datagram(network, 1)
    network.receive_from_switch(1)
    while network.switches[1].inbox:
        network.step_switch(1)
    send_datagram(network, 2)
    network.run_until_idle()
    send_datagram(network, 3)
    assert get_sequence_numbers(network, (4, 1)) == [3]


def test_slot_join_receives_nothing_before_slot_ends():
    network = EmulatedNetwork(RING, joins="slot")
    network.join_group((4, 1), GROUP)
    network.run_for(1)
    for sequence in range(2):
        send_datagram(network, sequence)
        network.run_until_idle()
    network.run_for(2)
    send_datagram(network, 2)
    assert get_sequence_numbers(network, (4, 1)) == [2]


@pytest.mark.parametrize("forwarding", ["branch", "hop"])
@pytest.mark.parametrize("seed", range(15))
def test_joins_around_stream_start_receive_contiguous_sequence(seed, forwarding):
    network = EmulatedNetwork(
        RING, dict.fromkeys(range(1, 7), CachingSwitch) if seed % 2 else None, seed, forwarding=forwarding
    )
    early_receiver, *other_receivers = network.rng.sample([host for host in network.hosts if host != SENDER], 5)
    joins = dict(zip(network.rng.sample(range(15), len(other_receivers)), other_receivers))
    if joins_first := seed % 3 == 0:
        network.join_group(early_receiver, GROUP)
    network.run_for(1)
    for sequence in range(DATAGRAM_COUNT):
        if sequence in joins:
            network.join_group(joins[sequence], GROUP)
        send_datagram(network, sequence)
        network.now += 0.003
        for _ in range(network.rng.randrange(20)):
            network.run_random_steps(1)
            while network.in_flight:
                network.forward_next_frame()
    network.run_until_idle()
    for receiver in other_receivers:
        numbers = get_sequence_numbers(network, receiver)
        assert numbers == list(range(numbers[0], DATAGRAM_COUNT)), receiver
    assert get_sequence_numbers(network, early_receiver) == list(range(DATAGRAM_COUNT if joins_first else 0))
