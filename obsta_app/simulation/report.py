"""Simulation results as JSON, and as flat records for tables."""

from collections.abc import Iterator
from typing import Any

from obsta_app.engine import Parameters, Slot
from obsta_app.engine.tree import Node
from obsta_app.simulation.results import ACCOUNTING_FIELDS, COSTS, Run, TwinSlot
from obsta_app.simulation.runs import Workload

CSV_HEADER = ("algorithm", "seed", "slot", *ACCOUNTING_FIELDS, "seconds")
# The columns after CSV_HEADER in the simulator's own table.
SLOT_COUNTS = "unreachable", "refused", "overridden"
# A swept parameter must not have one of these names.
FIELDS = (*CSV_HEADER, *SLOT_COUNTS, "stretch", "fullest_link", "lower_bound", "bound_is_exact", "bound_method")


def build_header(parameters: Parameters, workload: Workload) -> dict[str, Any]:
    """Return the JSON fields that precede the runs."""
    header = {
        "topology": workload.topology.name,
        "weights": workload.topology.weights_description,
        "source": workload.source,
    }
    return {**header, "alpha": parameters.alpha, "beta": parameters.beta, "notes": workload.warnings}


def _build_common_fields(run: Run) -> dict[str, Any]:
    common = {"algorithm": run.algorithm, "seed": run.seed, "source": run.source, "weights": run.weights}
    common.update((cost, run.sum_cost(cost)) for cost in COSTS)
    if run.bound:
        common.update(lower_bound=run.bound.value, bound_is_exact=run.bound.is_exact, bound_method=run.bound.method)
    return common


def build_run_record(run: Run) -> dict[str, Any]:
    """Return the totals of ``run`` as one flat record."""
    record = {
        **_build_common_fields(run),
        "stretch": run.stretch,
        "seconds": sum(run.seconds),
        "unreachable": run.unreachable,
    }
    if run.groups:
        record.update(fullest_link=max(run.max_utilization), refused=run.rejected_count, overridden=sum(run.overridden))
    return record


def iter_slot_records(run: Run) -> Iterator[dict[str, Any]]:
    """Yield a flat record for each slot, with the fields of CSV_HEADER and SLOT_COUNTS."""
    for number, (slot, seconds) in enumerate(zip(run.slots, run.seconds), 1):
        metrics = {name: getattr(slot, name) for name in ACCOUNTING_FIELDS}
        record = {"algorithm": run.algorithm, "seed": run.seed, "slot": number, **metrics, "seconds": seconds}
        yield record | {
            "unreachable": run.count_unreachable(number - 1),
            "refused": sum(len(slots[number - 1].rejected) for slots in run.groups.values()),
            "overridden": run.overridden[number - 1] if run.groups else 0,
        }


def to_json(run: Run) -> dict[str, Any]:
    common = {**_build_common_fields(run), "unreachable": run.unreachable}
    return {**common, **_serialize_groups(run)} if run.groups else {**common, "slots": _serialize_slots(run)}


def _serialize_edges(slot: Slot) -> dict[str, Any]:
    return {"edges": slot.tree.edges, **({"twin_edges": slot.twin.edges} if isinstance(slot, TwinSlot) else {})}


def _serialize_groups(run: Run) -> dict[str, Any]:
    def serialize_slot(number: int, slot: Slot, rejected: frozenset[Node]) -> dict[str, Any]:
        nodes = {"members": slot.members, "refused": rejected, "unreachable": slot.unreachable}
        metrics = {name: getattr(slot, name) for name in (*COSTS, "stretch")}
        return {
            "slot": number,
            **_serialize_edges(slot),
            **{k: sorted(v, key=str) for k, v in nodes.items()},
            **metrics,
        }

    groups = [
        {
            "group": group,
            "source": slots[0].slot.tree.root,
            "slots": [serialize_slot(n, *slot) for n, slot in enumerate(slots, 1)],
        }
        for group, slots in run.groups.items()
    ]
    metrics = {"stretch": run.stretch, "fullest_link": max(run.max_utilization), "refused": run.rejected_count}
    return {**metrics, "overridden": sum(run.overridden), "seconds": sum(run.seconds), "groups": groups}


def _serialize_slots(run: Run) -> list[dict[str, Any]]:
    return [
        {
            "slot": number,
            **_serialize_edges(slot),
            "members": sorted(slot.members, key=str),
            "unreachable": sorted(slot.unreachable, key=str),
            **{name: getattr(slot, name) for name in ACCOUNTING_FIELDS},
            "seconds": seconds,
        }
        for number, (slot, seconds) in enumerate(zip(run.slots, run.seconds), 1)
    ]
