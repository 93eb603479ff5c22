"""A lower bound on the total cost of any algorithm, including an offline one.

A trace is split into windows, whose bounds sum to a bound for the trace: only rerouting between windows is omitted.
Initially each slot is a window with a fast bound. Adjacent windows are then merged and solved until the timeout.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from obsta_app.engine import Network, Parameters
from obsta_app.engine.offline import OfflineProgram, Optimum
from obsta_app.engine.steiner import compute_dual_bound
from obsta_app.engine.tree import Node

DEFAULT_SECONDS = 60.0
# The maximum flow variable count of a window in each round. The largest takes about a gigabyte.
_WINDOW_SIZES = 80_000, 600_000
# A program up to this size is solved as an integer program directly.
_MAX_EXACT_VARIABLES = 3_000
# Each window gets at least a second per this many variables, even if others get none: a shorter solve gains nothing.
_VARIABLES_PER_SECOND = 50_000
# Sums of the same costs in another order may differ by this fraction.
_RELATIVE_TOLERANCE = 1e-9

type Members = tuple[frozenset[Node], ...]


class Method(IntEnum):
    """How a window's bound was computed, from weakest to strongest."""

    FARTHEST_MEMBER = 0
    DUAL_ASCENT = 1
    RELAXATION = 2
    OPTIMUM = 3


_METHOD_LABELS = {
    Method.FARTHEST_MEMBER: "the farthest member's distance",
    Method.DUAL_ASCENT: "dual ascent",
    Method.RELAXATION: "the relaxation",
    Method.OPTIMUM: "the optimum",
}


class Bound(NamedTuple):
    """A lower bound, which some sequence of trees attains if ``is_exact``. ``method`` describes its computation."""

    value: float
    is_exact: bool
    method: str


class Group(NamedTuple):
    """A source, and the reachable members of each slot."""

    source: Node
    members: Members


@dataclass
class _Window:
    """Consecutive slots' members, and the lower bound on their cost."""

    members: Members
    value: float
    method: Method


def compute_lower_bound(
    network: Network,
    groups: Sequence[Group],
    parameters: Parameters,
    timeout: float = DEFAULT_SECONDS,
    on_progress: Callable[[str], None] = lambda text: None,
) -> Bound:
    """Return a lower bound on the summed total costs of ``groups``, within about ``timeout`` seconds."""
    search = _Search(network, groups, parameters, timeout, on_progress)
    search.run_dual_ascent()
    for size in _WINDOW_SIZES:
        search.merge_windows(size)
    search.solve_exactly()
    return search.get_bound()


class _Search:
    """The windows of all groups, whose bounds are tightened until the deadline."""

    def __init__(
        self,
        network: Network,
        groups: Sequence[Group],
        parameters: Parameters,
        timeout: float,
        on_progress: Callable[[str], None],
    ) -> None:
        self._network = network
        self._parameters = parameters
        self._timeout = timeout
        self._deadline = time.monotonic() + timeout
        self._on_progress = on_progress
        self._groups = [group for group in groups if any(group.members)]
        self._windows = [self._create_slot_windows(group) for group in self._groups]
        self._arc_counts = [self._count_arcs(group) for group in self._groups]
        self._solved: dict[Group, Optimum] = {}

    @property
    def _time_left(self) -> float:
        return self._deadline - time.monotonic()

    def _count_arcs(self, group: Group) -> int:
        return OfflineProgram(self._network, group.source, list(set(group.members)), self._parameters).arc_count

    def _get_root_cost(self, source: Node) -> float:
        return self._parameters.alpha * self._network.arrays.branch_weight.item(self._network.index[source])

    def _create_slot_windows(self, group: Group) -> list[_Window]:
        """Return a window for each slot. Slots with the same members share one."""
        distance, _ = self._network.get_shortest_paths(group.source)
        windows = {frozenset[Node](): _Window((frozenset(),), 0.0, Method.OPTIMUM)}
        for members in set(group.members) - windows.keys():
            farthest = float(np.max(distance[self._network.get_indices(members)]))
            windows[members] = _Window((members,), farthest + self._get_root_cost(group.source), Method.FARTHEST_MEMBER)
        return [windows[members] for members in group.members]

    def _report_progress(self, stage: str) -> None:
        elapsed = self._timeout - self._time_left
        self._on_progress(f"lower bound: {stage}, after {elapsed:.0f} s of at most {self._timeout:g}")

    def run_dual_ascent(self) -> None:
        """Bound each slot's tree by dual ascent."""
        for group, windows in zip(self._groups, self._windows):
            for slot, window in enumerate(windows, 1):
                if window.method < Method.DUAL_ASCENT and self._time_left > 0:
                    weight, _ = compute_dual_bound(self._network, group.source, window.members[0])
                    window.value = max(window.value, weight + self._get_root_cost(group.source))
                    window.method = Method.DUAL_ASCENT
                    self._report_progress(f"dual ascent in slot {slot:,} of {len(windows):,}")

    def merge_windows(self, max_variables: int) -> None:
        """Merge adjacent windows up to ``max_variables``, and bound each new one by its relaxation."""
        group_batches = [
            list(_iter_batches(windows, max_variables // arc_count))
            for windows, arc_count in zip(self._windows, self._arc_counts)
        ]
        total = sum(map(len, group_batches))
        done = 0
        for group, windows, arc_count, batches in zip(self._groups, self._windows, self._arc_counts, group_batches):
            windows.clear()
            for batch in batches:
                size = arc_count * sum(map(_count_memberships, batch))
                is_new = len(batch) > 1 or batch[0].method < Method.RELAXATION
                if is_new and size <= max_variables and self._time_left > 0:
                    timeout = min(self._time_left, max(self._time_left / (total - done), size / _VARIABLES_PER_SECOND))
                    batch = self._solve_batch(
                        group.source, batch, size > _MAX_EXACT_VARIABLES, timeout, f"window {done + 1:,} of {total:,}"
                    )
                windows.extend(batch)
                done += 1

    def solve_exactly(self) -> None:
        """Solve the integer program of each single-window trace whose relaxation is fractional."""
        for group, windows in zip(self._groups, self._windows):
            if len(windows) == 1 and windows[0].method is Method.RELAXATION and self._time_left > 0:
                windows[:] = self._solve_batch(group.source, windows, False, self._time_left, "branch and bound")

    def _solve_batch(
        self, source: Node, batch: list[_Window], is_relaxed: bool, timeout: float, stage: str
    ) -> list[_Window]:
        """Return one window that replaces ``batch``, or ``batch`` if its bound was not matched within ``timeout``."""
        group = Group(source, tuple(members for window in batch for members in window.members))
        optimum = self._solved.get(group)
        if optimum is None or not (is_relaxed or optimum.trees):
            program = OfflineProgram(self._network, source, group.members, self._parameters)
            optimum = self._solved[group] = program.solve_trees(
                is_relaxed, timeout, lambda: self._report_progress(stage)
            )
        current_bound = sum(window.value for window in batch)
        if optimum.trees is None and optimum.bound < current_bound * (1 - 1e-6):
            return batch
        return [
            _Window(
                group.members, max(current_bound, optimum.bound), Method.OPTIMUM if optimum.trees else Method.RELAXATION
            )
        ]

    def get_bound(self) -> Bound:
        windows = [window for windows in self._windows for window in windows]
        value = sum(window.value for window in windows) * (1 - _RELATIVE_TOLERANCE)
        if len(windows) == len(self._groups) and all(window.method is Method.OPTIMUM for window in windows):
            return Bound(value, True, "the exact optimum")
        phrases = []
        for method in reversed(Method):
            lengths = [len(window.members) for window in windows if window.method is method and any(window.members)]
            if lengths:
                phrases.append(f"{_METHOD_LABELS[method]} in {_format_windows(lengths)}")
        suffix = f"; the time limit of {self._timeout:g} s was reached" if self._time_left <= 0 else ""
        return Bound(value, False, ", and ".join(phrases) + suffix)


def _count_memberships(window: _Window) -> int:
    """Return the member count of ``window``, summed over slots. An empty slot has variables too, and counts as 1."""
    return sum(len(members) or 1 for members in window.members)


def _iter_batches(windows: Sequence[_Window], max_memberships: int) -> Iterator[list[_Window]]:
    batch: list[_Window] = []
    memberships = 0
    for window in windows:
        memberships += _count_memberships(window)
        if batch and memberships > max_memberships:
            yield batch
            batch = []
            memberships = _count_memberships(window)
        batch.append(window)
    yield batch


def _format_windows(lengths: Sequence[int]) -> str:
    if max(lengths) == 1:
        return "1 slot" if len(lengths) == 1 else f"{len(lengths):,} single slots"
    if len(lengths) == 1:
        return f"one window of {lengths[0]:,} slots"
    return f"{len(lengths):,} windows of up to {max(lengths):,} slots"
