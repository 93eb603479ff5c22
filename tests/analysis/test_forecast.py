"""Compare the forecast for each failure with its effect on the emulated network."""

import random

import pytest

from emulator.failover_switch import FailoverSwitch
from emulator.network import GROUP, RING, SOURCE, EmulatedNetwork
from obsta_app.addressing.addresses import DirectedLink
from obsta_app.config.values import make_number_parser, make_range_value_parser
from obsta_app.networks.site import Site, make_switch_pair
from tests.support.rest import BACKUP_SOURCE, RestClient

MESH_LINKS = [(1, 2), (2, 3), (4, 5), (5, 6), (1, 4), (2, 5), (3, 6), (1, 5), (6, 7)]


def build_mesh(seed, admission_control):
    """Return a network with eight streams of 3 or 8 Mbit/s on nearly saturated links."""
    rng = random.Random(seed)
    groups = [f"239.1.1.{index}" for index in range(1, 9)]
    rates = make_range_value_parser("", make_number_parser(0))(
        ", ".join(f"{group} {rng.choice([3, 8])}" for group in groups)
    )
    site = Site(weights={make_switch_pair(*link): rng.uniform(1, 3) for link in MESH_LINKS})
    switch_types = dict.fromkeys(range(1, 8) if seed % 2 else (), FailoverSwitch)
    network = EmulatedNetwork(
        MESH_LINKS, switch_types, seed, site, link_capacity=25, group_rates=rates, admission_control=admission_control
    )
    for group in groups:
        network.start_stream((rng.choice([1, 1, 4]), 1), SOURCE, group)
        for dpid in rng.sample(range(2, 8), 2):
            network.join_group((dpid, 2), group)
    network.run_for(6)
    return network


def get_served_receivers(network):
    return {
        (host, group) for source, group in network.active_senders for host in network.count_deliveries(source, group)
    }


def parse_receivers(receivers):
    return {((int(receiver["switch"], 16), receiver["port"]), receiver["group"]) for receiver in receivers}


def parse_switch_port(location):
    return int(location["switch"], 16), location["port"]


def find_mismatches(seed, admission_control, state_file):
    """Yield ``(failed element, predicted, observed)`` for each failure that the forecast gets wrong."""
    failures = RestClient(build_mesh(seed, admission_control), state_file)("GET /v1/forecast")["failures"]
    assert len(failures) == len(MESH_LINKS) + 7
    assert any(failure["overloads"] or "no_room" in str(failure["dark"]) for failure in failures)
    for failure in failures:
        network = build_mesh(seed, admission_control)
        before, loads = get_served_receivers(network), network.compute_loads()
        dpid = failure["switch"] and int(failure["switch"], 16)
        for port in (
            [port for port in network.cables if port[0] == dpid] if dpid else [parse_switch_port(failure["link"]["a"])]
        ):
            network.set_cable(port, up=False)
        served_before_repair = {receiver for receiver in get_served_receivers(network) if receiver[0][0] != dpid}
        if dpid:
            network.disconnect_switch(dpid)
        network.run_for(5)
        disconnected = before - {receiver for receiver in get_served_receivers(network) if receiver[0][0] != dpid}
        overloads = {hop for hop, load in network.compute_loads().items() if load > max(25e6, loads[hop])}
        overloads -= {hop for hop in overloads if hop.src_port in network.down_ports}
        predicted_overloads = {
            DirectedLink(parse_switch_port(link["from"]), parse_switch_port(link["to"]))
            for link in failure["overloads"]
        }
        predicted = parse_receivers(failure["dark"]), parse_receivers(failure["waiting"]), predicted_overloads
        if predicted != (observed := (disconnected, before - served_before_repair - disconnected, overloads)):
            yield failure["switch"] or failure["link"], predicted, observed


@pytest.mark.parametrize(("seed", "admission_control"), [(0, False), (1, False), (2, True), (3, True)])
def test_forecast_matches_every_link_and_switch_failure(seed, admission_control, tmp_path):
    assert not list(find_mismatches(seed, admission_control, tmp_path / "state.json"))


def test_forecast_sorts_by_impact_and_changes_no_rules(create_rest_client):
    network = EmulatedNetwork([*RING, (3, 7)], dict.fromkeys(range(1, 8), FailoverSwitch)).start_default_stream(
        (7, 1), (7, 2), (3, 1)
    )
    network.run_for(3)
    change_count, loads = network.count_rule_changes(), network.compute_loads()
    response = create_rest_client(network)("GET /v1/forecast")
    totals = [(f["dark_total"], f["waiting_total"], f["protected_total"]) for f in response["failures"]]
    assert response["state"] == "done" and totals == sorted(totals, reverse=True)
    assert totals[:2] == [(3, 0, 0)] * 2 and (0, 0, 3) in totals and totals[-1] == (0, 0, 0)
    network.run_for(2)
    network.check_invariants()
    assert (network.count_rule_changes(), network.compute_loads()) == (change_count, loads)


def test_forecast_accounts_for_backup_encoder(build_network):
    rest, network = build_network(RING, "channels = pair.csv")
    network.start_stream((5, 1), BACKUP_SOURCE, GROUP)
    network.start_default_stream((3, 1)).run_for(3)
    (failure,) = (item for item in rest("GET /v1/forecast?switch=1")["failures"] if item["switch"])
    assert (failure["dark"], [receiver["cause"] for receiver in failure["waiting"]]) == ([], ["backup_encoder"])


def test_joins_are_served_during_large_forecast(create_rest_client):
    network = EmulatedNetwork(RING, host_ports=range(1, 49))
    for index in range(2000):
        network.start_stream((1, 1 + index % 48), group=(group := f"239.2.{index // 250}.{index % 250 + 1}"))
        network.join_group((3, 1 + index % 48), group)
    network.active_senders.clear()
    network.start_default_stream()
    rest, joined = create_rest_client(network), []

    def join_next_receiver(_):
        if len(joined) < 48:
            joined.append((5, len(joined) + 1))
            network.join_group(joined[-1], GROUP)
            network.run_until_idle()
            assert joined[-1] in network.count_deliveries()

    rest.runtime.sleep = join_next_receiver
    while (response := rest("GET /v1/forecast"))["state"] == "running":
        assert 0 < response["progress"] < 1
    assert len(joined) == 48 and response["failures"][0]["dark_total"] >= 2000
