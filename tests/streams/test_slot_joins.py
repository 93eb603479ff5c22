"""With ``joins = slot`` the controller implements the paper's model, and installs the simulator's trees."""

import json
import random
from pathlib import Path

import networkx as nx
import pytest

from emulator.network import GROUP, RING, SOURCE, EmulatedNetwork, generate_random_links
from obsta_app.addressing.addresses import SwitchPort
from obsta_app.analysis.explain import explain_port
from obsta_app.engine.catalog import BUILT_IN
from obsta_app.networks.site import Site
from obsta_app.networks.topology import load_topology
from obsta_app.simulation.runs import Experiment, prepare_workload, simulate_workload
from obsta_app.simulation.traces import build_trace, write_trace

STICKY = f"{Path(__file__).parents[2]}/examples/sticky.py:Sticky"
SLOT_COUNT = 14


class RandomizedAlgorithm:
    """An algorithm that depends on every input: node IDs, order and attributes, previous tree, slot and RNG."""

    def choose(self, graph, source, members, previous, context):
        if context.slot % 3 and members <= {source, *previous.parent}:
            return previous
        weighted_graph = nx.Graph()
        for a, b in graph.edges:
            weighted_graph.add_edge(
                a, b, weight=context.random.random() + graph.nodes[a]["height"] + (min(members) in (a, b))
            )
        return min((nx.minimum_spanning_tree(weighted_graph), nx.bfs_tree(weighted_graph, source)), key=context.cost)


def write_case(directory, seed):
    """Write a shuffled topology with tied weights, and a trace with unchanged and empty slots, to ``directory``."""
    rng = random.Random(seed)
    links = rng.sample(links := generate_random_links(rng, 11, 9), len(links))
    nodes = [{"id": f"s{dpid}", "height": rng.random()} for dpid in rng.sample(range(1, 12), 11)]
    edges = [{"source": f"s{a}", "target": f"s{b}", "weight": rng.randint(1, 1 + 3 * (seed % 2))} for a, b in links]
    (directory / "net.json").write_text(json.dumps({"nodes": nodes, "links": edges}))
    member_sets = [{f"s{dpid}" for dpid in rng.sample(range(1, 12), 4)}]
    for slot in range(1, SLOT_COUNT):
        toggled = {f"s{dpid}" for dpid in rng.sample(range(1, 12), rng.choice([0, 1, 3]))}
        member_sets.append(set() if slot == 9 else member_sets[-1] ^ toggled)
    write_trace(directory / "trace.csv", build_trace(member_sets))
    return links, member_sets


def run_until_slot_end(network):
    network.run_for(network.controller.streams.scheduler.slots._end_time - network.now + 0.01)


def get_traversed_links(network):
    """Return the links that a datagram crosses to reach the receivers."""
    paths = network.get_paths(SOURCE, GROUP).values()
    return {(f"s{a}", f"s{b}") for path in paths for (a, _), (b, _) in nx.utils.pairwise(path)}


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize(
    "algorithm", [*BUILT_IN, STICKY, f"{__name__}:RandomizedAlgorithm"], ids=lambda name: name[-8:]
)
def test_installed_tree_matches_simulator_in_every_slot(algorithm, seed, tmp_path):
    links, member_sets = write_case(tmp_path, seed)
    experiment = Experiment(str(tmp_path / "net.json"), [algorithm], source="s1", trace=tmp_path / "trace.csv")
    (run,) = simulate_workload(experiment, prepare_workload(experiment))
    site = Site()
    site.add_topology(load_topology(experiment.topology))
    options = {"session_slots": SLOT_COUNT, "forwarding": ("branch", "hop")[seed], "fast_leave": True}
    network = EmulatedNetwork(links, site=site, algorithm=algorithm, joins="slot", **options).start_default_stream()
    network.run_for(2)
    run_until_slot_end(network)
    for previous_members, members, slot in zip([set(), *member_sets], member_sets, run.slots):
        for node in sorted(previous_members ^ members):
            (network.join_group if node in members else network.leave_group)((int(node[1:]), 2), GROUP)
            network.run_for(0.05)
        assert set(network.count_deliveries()) == {(int(node[1:]), 2) for node in previous_members & members}
        reroutes = network.get_stream().statistics.reroutes
        run_until_slot_end(network)
        assert get_traversed_links(network) == set(slot.tree.edges)
        assert network.count_deliveries() == network.get_expected_receivers(SOURCE, GROUP)
        assert network.get_stream().statistics.latest_slot.total_cost == pytest.approx(slot.total_cost)
        assert network.get_stream().statistics.reroutes - reroutes == (slot.rerouting_cost > 0)


def test_repair_does_not_wait_for_slot():
    network = EmulatedNetwork(RING, joins="slot", slot_length=60).start_default_stream((3, 1))
    run_until_slot_end(network)
    network.join_group((5, 1), GROUP)
    for end in ((2, 3), (1, 4)):
        network.set_cable(end, up=False)
        network.run_for(1)
        assert network.count_deliveries() == ({(3, 1): 1} if end == (2, 3) else {})
    network.set_cable((1, 4), up=True)
    network.run_for(3)
    assert network.count_deliveries() == {(3, 1): 1}
    run_until_slot_end(network)
    network.run_for(3)
    network.check_invariants()


def test_pending_slot_join_raises_no_finding_and_is_explained():
    network = EmulatedNetwork(RING, joins="slot", slot_length=60).start_default_stream((3, 1))
    network.run_for(20)
    (finding,) = explain_port(network.controller, SwitchPort(3, 1), GROUP)
    assert (finding.reason, [wait.reason.value for wait in finding.waits]) == ("pending", ["slot"])
    assert (
        not network.count_deliveries()
        and not network.get_finding_resources("join_late")
        and not network.get_finding_resources("viewer_unserved")
    )
    network.controller.streams.scheduler.slots.end_slot(network.now)
    network.join_group((3, 2), GROUP)
    network.run_for(0.1)
    assert network.count_deliveries() == {(3, 1): 1, (3, 2): 1}


def test_restart_keeps_attached_members():
    network = EmulatedNetwork(RING, joins="slot", slot_length=30).start_default_stream((3, 1), (5, 1))
    run_until_slot_end(network)
    network.on_rule_changed = lambda _: (
        len(network.count_deliveries()) == 2 or pytest.fail("a receiver lost its stream")
    )
    network.restart_controller()
    network.run_for(35)
    network.check_invariants()


def test_2000_streams_are_routed_within_one_slot():
    network = EmulatedNetwork(RING[:2], host_ports=range(1, 49), joins="slot", slot_length=5)
    groups = [f"239.2.{index // 250}.{index % 250 + 1}" for index in range(2000)]
    for index, group in enumerate(groups):
        network.start_stream((1, 1 + index % 48), group=group)
    network.active_senders.clear()
    run_until_slot_end(network)
    for index, group in enumerate(groups):
        network.join_group((3, 1 + index % 48), group)
    network.run_for(1)
    assert not any(stream.installed_tree.hops for stream in network.controller.streams.all.values())
    run_until_slot_end(network)
    assert sum(
        bool(stream.installed_tree.get_host_ports(3)) for stream in network.controller.streams.all.values()
    ) == len(groups)
