"""Means and confidence intervals over samples, in memory that does not grow with their number."""

import math
import statistics
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any

import numpy as np

from obsta_app.simulation.results import COSTS, Run

# Student's t for 95%, by degrees of freedom. Beyond these, the series expansion is accurate to 0.1%.
_STUDENT_T = (math.nan, 12.706, 4.303, 3.182, 2.776, 2.571)
_NORMAL_QUANTILE = 1.959964
BOUND = "bound"


@dataclass
class Mean:
    """The running mean and variance of numbers or arrays, by Welford's method."""

    count: int = 0
    value: Any = 0.0
    _squared_deviations: Any = 0.0

    def add_sample(self, sample: Any) -> None:
        self.count += 1
        delta = sample - self.value
        self.value = self.value + delta / self.count
        self._squared_deviations = self._squared_deviations + delta * (sample - self.value)

    @property
    def margin(self) -> Any:
        """Half the width of the 95% confidence interval. None for a single sample."""
        if not (degrees := self.count - 1):
            return None
        series = (
            _NORMAL_QUANTILE
            + (_NORMAL_QUANTILE**3 + _NORMAL_QUANTILE) / (4 * degrees)
            + (5 * _NORMAL_QUANTILE**5 + 16 * _NORMAL_QUANTILE**3 + 3 * _NORMAL_QUANTILE) / (96 * degrees**2)
        )
        series += (
            3 * _NORMAL_QUANTILE**7 + 19 * _NORMAL_QUANTILE**5 + 17 * _NORMAL_QUANTILE**3 - 15 * _NORMAL_QUANTILE
        ) / (384 * degrees**3)
        return (_STUDENT_T[degrees] if degrees < len(_STUDENT_T) else series) * (
            abs(self._squared_deviations) / degrees / self.count
        ) ** 0.5


@dataclass
class Summary:
    """One algorithm's statistics over samples. ``curves`` holds each cumulative cost by slot, if requested.

    ``differences`` holds its total cost minus that of each algorithm on the same sample. Samples vary far more than
    algorithms, so these paired intervals are much narrower than those of ``costs``. ``ratios`` holds the corresponding
    quotients, and under BOUND the ratio to the lower bound.
    """

    costs: dict[str, Mean] = field(default_factory=lambda: {cost: Mean() for cost in COSTS})
    curves: dict[str, Mean] = field(default_factory=dict)
    differences: dict[str, Mean] = field(default_factory=dict)
    ratios: dict[str, Mean] = field(default_factory=dict)
    rejected: Mean = field(default_factory=Mean)
    overridden: Mean = field(default_factory=Mean)
    # The mean of each sample's median time per slot.
    seconds: Mean = field(default_factory=Mean)
    max_seconds: float = 0.0
    stretch: float = 0.0
    max_utilization: float = 0.0

    def add_run(self, run: Run, curves: bool) -> None:
        for cost, mean in self.costs.items():
            mean.add_sample(run.sum_cost(cost))
            if curves:
                self.curves.setdefault(cost, Mean()).add_sample(
                    np.fromiter(map(attrgetter(cost), run.slots), float).cumsum()
                )
        self.rejected.add_sample(run.rejected_count)
        self.overridden.add_sample(sum(run.overridden))
        self.seconds.add_sample(statistics.median(list(filter(None, run.seconds)) or [0.0]))
        self.max_seconds = max(self.max_seconds, *run.seconds)
        self.stretch, self.max_utilization = (
            max(self.stretch, run.stretch),
            max([self.max_utilization, *run.max_utilization]),
        )


def add_sample(summaries: dict[str, Summary], runs: Sequence[Run], curves: bool) -> None:
    """Add ``runs``, the runs of all algorithms on one sample, to ``summaries``."""
    totals = {run.algorithm: run.sum_cost() for run in runs}
    for run in runs:
        summary = summaries.setdefault(run.algorithm, Summary())
        summary.add_run(run, curves)
        for other, total in totals.items():
            summary.differences.setdefault(other, Mean()).add_sample(totals[run.algorithm] - total)
        for other, total in {**totals, **({BOUND: run.bound.value} if run.bound else {})}.items():
            # Only a trace that costs nothing has a total of 0.
            summary.ratios.setdefault(other, Mean()).add_sample(totals[run.algorithm] / total if total else 1.0)


def summarise_runs(runs: Iterable[Run], curves: bool = False) -> dict[str, Summary]:
    """Return the summary of ``runs`` for each algorithm."""
    summaries: dict[str, Summary] = {}
    for run in runs:
        summaries.setdefault(run.algorithm, Summary()).add_run(run, curves)
    return summaries
