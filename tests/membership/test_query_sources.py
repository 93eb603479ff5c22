"""A host keeps its membership regardless of which query source addresses it accepts."""

from ipaddress import ip_address, ip_network
from socket import inet_ntoa

import pytest

from emulator import packets
from emulator.network import GROUP, LINE, EmulatedNetwork

HOST = 3, 1
SUBNET = ip_network("10.0.0.0/24")
QUERY_FILTERS = {
    "non-zero source": lambda source, destination: source != "0.0.0.0",
    "zero source only to all systems": lambda source, destination: (source, destination) == ("0.0.0.0", "224.0.0.1"),
    "source in its subnet": lambda source, destination: ip_address(source) in SUBNET,
}


def start_network(filter_name):
    network = EmulatedNetwork(LINE)
    network.accepts_query = QUERY_FILTERS[filter_name]
    return network.start_default_stream(HOST)


def assert_served(network, seconds):
    for _ in range(seconds):
        network.run_for(1)
        assert network.count_deliveries() == {HOST: 1}, network.now


def list_query_sources(network):
    return {
        inet_ntoa(frame[26:30])
        for port, frame in network.delivered
        if packets.get_igmp_query_group(frame) and port == HOST
    }


@pytest.mark.parametrize("filter_name", QUERY_FILTERS)
def test_membership_survives_interval_and_leave_of_other_host(filter_name):
    network = start_network(filter_name)
    assert_served(network, 560)
    network.send_frame(HOST, packets.build_v3_report((packets.TO_IN, GROUP), source="10.0.0.98"))
    assert_served(network, 5)
    network.leave_group(HOST, GROUP)
    network.run_for(3)
    assert network.count_deliveries() == {}


def test_membership_survives_restart_and_reconnection():
    network = start_network("non-zero source")
    network.restart_controller()
    assert_served(network, 20)
    network.connect_switch(HOST[0])
    assert_served(network, 20)


def test_a_host_that_answers_is_only_queried_from_the_zero_address():
    network = EmulatedNetwork(LINE).start_default_stream(HOST)
    network.run_for(400)
    assert list_query_sources(network) == {"0.0.0.0"}


def test_other_querier_never_receives_non_zero_source():
    network = start_network("non-zero source")
    for _ in range(3):
        network.send_frame(HOST, packets.build_query("10.0.255.254"))
        network.send_frame(HOST, packets.build_v3_report((packets.TO_IN, GROUP)))
        network.run_for(125)
    assert list_query_sources(network) == {"0.0.0.0"}
