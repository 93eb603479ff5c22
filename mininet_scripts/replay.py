"""Runs a trace and an algorithm on real switches with real traffic, and writes the slots as the simulator does.

Each slot's tree is read from the switches' tables, and compared with the one that the simulator chooses.
"""

import argparse
import json
import os
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import networkx as nx

from mininet_scripts import stepping
from mininet_scripts.isolation import LabError, find_missing_prerequisite, run_script
from mininet_scripts.lab import Lab
from mininet_scripts.play import resolve_option_path
from mininet_scripts.receivers import GROUP
from mininet_scripts.streams import Receiver
from mininet_scripts.tables import trace_datagram
from obsta_app.cli.output import Progress, format_table, print_warnings
from obsta_app.engine import Network, Slot, Tree
from obsta_app.engine.ledger import commit_slot, create_accounting
from obsta_app.engine.parameters import Assignment, parse_assignment
from obsta_app.engine.tree import Node
from obsta_app.networks.saving import write_topology
from obsta_app.networks.tables import write_table
from obsta_app.simulation import report, sweeps
from obsta_app.simulation.results import Run
from obsta_app.simulation.runs import Experiment, Workload, prepare_workload, simulate_workload
from obsta_app.simulation.traces import CHURNS, iter_member_sets

DATAGRAM_COUNTERS = "received", "lost", "duplicated"
DEFAULT_SLOTS = 20


class Observation(NamedTuple):
    """One slot in the lab. ``seconds`` is the algorithm's run time; ``counts`` has message and datagram counters."""

    tree: Tree
    served: frozenset[Node]
    seconds: float
    counts: dict[str, int]


class Replay:
    """One stream in a lab in which the source and each node of the trace have a host."""

    def __init__(self, lab: Lab, source: Node) -> None:
        self._lab = lab
        self._source = source
        self._nodes = {dpid: node for node, dpid in lab.topology.get_datapath_ids().items()}
        # Of the source's two hosts, the first is the sender and the last can be a member.
        self._hosts = {self._nodes[port.switch]: host for host, port in lab.ports.items()}
        self._sender = next(host for host, port in lab.ports.items() if self._nodes[port.switch] == source)
        self._receivers: dict[Node, Receiver] = {}
        # Counters of the receivers that have left.
        self._departed_totals: Counter[str] = Counter()

    def run_slots(self, slots: list[frozenset[Node]], rate: float, seconds: float) -> Iterator[Observation]:
        self._lab.start_sender(self._sender, GROUP, rate)
        before: Counter[str] = Counter()
        for members in slots:
            self._set_members(members)
            tree = stepping.end_slot(self._lab, GROUP, (self._hosts[node] for node in members))
            time.sleep(seconds)
            for receiver in self._receivers.values():
                receiver.wait_for_datagrams(1)
            trace = trace_datagram(self._lab, self._sender, GROUP)
            totals = self._get_totals(tree["messages"])
            counts = {name: totals[name] - before[name] for name in ("messages", *DATAGRAM_COUNTERS)}
            parents = {self._nodes[child]: self._nodes[parent] for parent, child in trace.links}
            served = frozenset(self._nodes[self._lab.ports[host].switch] for host in trace.hosts)
            yield Observation(Tree(self._source, parents), served, (totals["ns"] - before["ns"]) / 1e9, counts)
            before = totals

    def _set_members(self, members: frozenset[Node]) -> None:
        for node in self._receivers.keys() - members:
            receiver_report = self._receivers.pop(node).stop()
            self._departed_totals.update({name: receiver_report[name] for name in DATAGRAM_COUNTERS})
        for node in members - self._receivers.keys():
            self._receivers[node] = self._lab.start_receiver(self._hosts[node], GROUP)

    def _get_totals(self, messages: int) -> Counter[str]:
        totals = self._departed_totals.copy()
        totals["messages"] = messages
        totals["ns"] = round(1e9 * self._lab.controller.get_metric("obsta_slot_seconds_sum"))
        for receiver in self._receivers.values():
            receiver_report = receiver.get_report()
            totals.update({name: receiver_report[name] for name in DATAGRAM_COUNTERS})
        return totals


def replay_experiment(experiment: Experiment, rate: float, seconds: float) -> dict[str, Any]:
    """Return the document of ``obsta simulate --json`` for a run in the lab, with further fields in each slot."""
    workload = prepare_workload(experiment)
    if workload.lineup:
        raise ValueError("a replay has one group, and this trace has several")
    print_warnings(workload.warnings)
    (simulated,) = simulate_workload(experiment, workload)
    slots = [slot.members for slot in simulated.slots]
    with TemporaryDirectory() as directory:
        path = _write_lab_topology(Path(directory), workload, frozenset().union(*slots))
        with Lab(path, _build_options(experiment, slots)) as lab:
            progress = Progress(len(slots), "slots")
            observations = []
            for observation in Replay(lab.start(), workload.source).run_slots(slots, rate, seconds):
                observations.append(observation)
                progress.advance_count()
            overruns = lab.count_overruns()
    document = report.to_json(_compute_costs(experiment, workload, observations))
    for slot, observation, expected in zip(document["slots"], observations, simulated.slots):
        is_equal = set(observation.tree.edges) == set(expected.tree.edges) and observation.served == expected.members
        slot.update(observation.counts, equals_simulator=is_equal)
    document.update({name: sum(slot[name] for slot in document["slots"]) for name in ("messages", *DATAGRAM_COUNTERS)})
    document["dropped_by_kernel"] = overruns
    return {**report.build_header(experiment.parameters, workload), "runs": [document]}


def _write_lab_topology(directory: Path, workload: Workload, members: frozenset[Node]) -> Path:
    """Write the graph with every node as a switch, and with only the hosts that the trace needs."""
    graph = nx.Graph(workload.topology.graph)
    for dpid, node in enumerate(graph, 1):
        graph.nodes[node].update(dpid=dpid, hosts=(node == workload.source) + (node in members))
    write_topology(path := directory / "topology.json", replace(workload.topology, graph=graph))
    return path


def _build_options(experiment: Experiment, slots: list[frozenset[Node]]) -> dict[str, object]:
    parameters = experiment.parameters
    options: dict[str, object] = {
        name: value for name in sweeps.PARAMETER_FLAGS if (value := getattr(parameters, name)) is not None
    }
    if parameters.extra:
        options["algorithm_parameters"] = ", ".join(str(Assignment(*pair)) for pair in parameters.extra)
    first_join = next((index for index, members in enumerate(slots) if members), 0)
    algorithm = resolve_option_path("algorithm", experiment.algorithms[0])
    return {**options, **stepping.OPTIONS, "algorithm": algorithm, "session_slots": len(slots) - first_join}


def _compute_costs(experiment: Experiment, workload: Workload, observations: list[Observation]) -> Run:
    """Return a ``Run`` with the costs of the installed trees in ``observations``."""
    network = Network(workload.topology.graph)
    run = Run(experiment.algorithms[0], experiment.seed, workload.source, weights=workload.topology.weights_option)
    slot = Slot(Tree(workload.source))
    for (tree, served, seconds, _), requested in zip(observations, iter_member_sets(workload.trace)):
        if served:
            slot = commit_slot(
                network,
                create_accounting(network, experiment.parameters, slot, served),
                tree,
                served,
                requested - served,
            )
        else:
            slot = Slot(tree, unreachable=requested, deposit=slot.deposit)
        run.slots.append(slot)
        run.seconds.append(seconds)
    return run


def _write_results(document: dict[str, Any], path: Path) -> None:
    (run,) = document["runs"]
    path.write_text(json.dumps(document) + "\n", encoding="utf-8")
    columns = (*report.CSV_HEADER, "messages", *DATAGRAM_COUNTERS, "equals_simulator")
    write_table(
        path.with_suffix(".csv"), columns, ([{**run, **slot}[name] for name in columns] for slot in run["slots"])
    )
    for written in (path.parent, path, path.with_suffix(".csv")) if "SUDO_UID" in os.environ else ():
        if written.stat().st_uid == 0 and Path.cwd() in written.resolve().parents:
            os.chown(written, int(os.environ["SUDO_UID"]), -1)


def _print_results(run: dict[str, Any], path: Path) -> None:
    columns = "total_cost", "rerouting_cost", "messages", *DATAGRAM_COUNTERS
    rows = [(slot["slot"], len(slot["members"]), *(slot[name] for name in columns)) for slot in run["slots"]]
    rows.append(("all", None, *(run[name] for name in columns)))
    print(format_table(("slot", "members", *(name.replace("_", " ") for name in columns)), rows))
    differing = [str(slot["slot"]) for slot in run["slots"] if not slot["equals_simulator"]]
    print(f"\nThe switches held the simulator's tree in {len(rows) - 1 - len(differing)} of {len(rows) - 1} slots.")
    if differing:
        print(f"They differ in slots {', '.join(differing)}.")
    if run["dropped_by_kernel"]:
        print(f"The kernel dropped {run['dropped_by_kernel']} frames before a switch read them; try a lower --rate.")
    print(f"Each slot is in {path} and {path.with_suffix('.csv')}.")


def _build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__, epilog="The other flags are those of `obsta simulate`.")
    add = parser.add_argument
    add("topology", help="anything that `obsta topology` reads")
    add("--output", type=Path, default=Path("results/replay.json"), help="the same name with .csv gets a table")
    add("--rate", type=float, default=200, help="datagrams a second (default: 200)")
    add("--seconds", type=float, default=1.0, help="for which each slot's tree carries the stream (default: 1)")
    add("--trace", type=Path, help=f"default: {DEFAULT_SLOTS} slots of generated churn")
    add("--algorithm", default="obsta+")
    add("--parameter", action="append", type=parse_assignment, metavar="NAME=VALUE")
    add("--churn", choices=CHURNS)
    add("--count-viewers", action="store_true")
    for name, value_type in (("source", str), ("weights", str), ("slots", int), ("members", int), ("events", int)):
        add(f"--{name}", type=value_type)
    add("--seed", type=int)
    for name in (*sweeps.PARAMETER_FLAGS, "slot_length"):
        add(f"--{name.replace('_', '-')}", type=float)
    return parser


def main() -> None:
    arguments = _build_parser().parse_args()
    if reason := find_missing_prerequisite():
        raise LabError(reason)
    if not (1 <= arguments.rate <= 1e5 and 0 <= arguments.seconds <= 60):
        raise ValueError("--rate must be from 1 to 100,000, and --seconds from 0 to 60")
    if any(count is not None and count < 1 for count in (arguments.slots, arguments.members, arguments.events)):
        raise ValueError("--slots, --members and --events must be 1 or more")
    output = arguments.output
    inputs = {Path(path).resolve() for path in (arguments.topology, arguments.trace) if path}
    if output.suffix != ".json" or inputs & {output.resolve(), output.with_suffix(".csv").resolve()}:
        raise ValueError("--output must end in .json, and neither it nor its .csv may be an input file")
    output.parent.mkdir(parents=True, exist_ok=True)
    flags = {**vars(arguments), "algorithm": [arguments.algorithm]}
    flags["slots"] = arguments.slots or (None if arguments.trace else DEFAULT_SLOTS)
    (experiment,) = sweeps.build_experiments(flags, {}).values()
    document = replay_experiment(experiment, arguments.rate, arguments.seconds)
    _write_results(document, output)
    _print_results(document["runs"][0], output)


if __name__ == "__main__":
    run_script(main)
