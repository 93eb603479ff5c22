"""Linear and integer programs whose variables lie between 0 and 1, solved by HiGHS."""

import math
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
lazy import highspy

# A thread pool would not survive a worker's fork, and the simulator already uses all cores for its samples.
_COMMON_OPTIONS = {"output_flag": False, "threads": 1}
_INTEGER_OPTIONS = {"mip_rel_gap": 0.0, "mip_abs_gap": 1e-9}
# On flow programs this first-order method is many times faster than simplex. With presolve, it would return no dual
# values on a timeout.
_RELAXATION_OPTIONS = {"solver": "hipdlp", "presolve": "off"}
_PROGRESS_INTERVAL_SECONDS = 0.1


class Solution(NamedTuple):
    """``bound`` is a lower bound on the objective. ``values`` is an optimal solution, or None if none was proven."""

    bound: float
    values: np.ndarray | None


class Term(NamedTuple):
    """Adds ``factor`` times each of ``variables`` to the row at the same index in ``rows``."""

    rows: np.ndarray
    variables: np.ndarray
    factor: float | np.ndarray = 1.0


class Program:
    """A minimization program. Variables and rows are added in blocks, and variables are identified by index."""

    def __init__(self) -> None:
        self.variable_count = 0
        self._row_count = 0
        self._costs: list[np.ndarray] = []
        self._is_binary: list[np.ndarray] = []
        self._entries: list[tuple[np.ndarray, ...]] = []
        self._lower: list[np.ndarray] = []
        self._upper: list[np.ndarray] = []

    def add_variables(self, costs: np.ndarray, is_binary: bool = False) -> np.ndarray:
        """Add one variable for each of ``costs``, and return their indices in the same shape."""
        indices = np.arange(self.variable_count, self.variable_count + costs.size).reshape(costs.shape)
        self.variable_count += costs.size
        self._costs.append(costs.ravel())
        self._is_binary.append(np.full(costs.size, is_binary))
        return indices

    def add_rows(self, count: int, terms: Sequence[Term], lower: Any = -math.inf, upper: Any = math.inf) -> None:
        """Constrain ``count`` sums to lie between ``lower`` and ``upper``. ``terms`` index these sums from 0."""
        for rows, variables, factor in terms:
            columns = np.broadcast_arrays(rows + self._row_count, variables, factor)
            self._entries.append(tuple(column.ravel() for column in columns))
        self._lower.append(np.broadcast_to(np.asarray(lower, float), count))
        self._upper.append(np.broadcast_to(np.asarray(upper, float), count))
        self._row_count += count

    def add_inequalities(self, smaller: np.ndarray, larger: np.ndarray) -> None:
        """Add ``smaller <= larger`` element by element. ``larger`` may be broadcast."""
        rows = np.arange(smaller.size).reshape(smaller.shape)
        self.add_rows(smaller.size, [Term(rows, smaller), Term(rows, larger, -1.0)], upper=0)

    def solve_model(
        self, is_relaxed: bool, timeout: float = math.inf, on_wait: Callable[[], None] | None = None
    ) -> Solution:
        """Solve the program, or its linear relaxation if ``is_relaxed``, for up to ``timeout`` seconds.

        With ``on_wait`` the solver runs in a thread, and ``on_wait`` is called every _PROGRESS_INTERVAL_SECONDS.
        """
        if not self.variable_count:
            return Solution(0.0, np.empty(0))
        highs = highspy.Highs()
        options: dict[str, Any] = {
            **_COMMON_OPTIONS,
            **(_RELAXATION_OPTIONS if is_relaxed else _INTEGER_OPTIONS),
            "time_limit": timeout,
        }
        for name, value in options.items():
            highs.setOptionValue(name, value)
        highs.passModel(self._build_model(is_relaxed))
        _run_solver(highs, on_wait)
        solution = highs.getSolution()
        is_optimal = highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
        values = np.array(solution.col_value) if is_optimal else None
        if not is_relaxed:
            return Solution(max(0.0, highs.getInfo().mip_dual_bound), values)
        return Solution(self._compute_dual_bound(np.array(solution.row_dual)) if solution.dual_valid else 0.0, values)

    def _build_model(self, is_relaxed: bool) -> Any:
        rows, variables, factors = self._build_matrix()
        order = np.argsort(variables, kind="stable")
        model = highspy.HighsLp()
        model.num_col_ = self.variable_count
        model.num_row_ = self._row_count
        model.col_cost_ = np.concatenate(self._costs)
        model.col_lower_ = np.zeros(self.variable_count)
        model.col_upper_ = np.ones(self.variable_count)
        model.row_lower_ = np.concatenate(self._lower)
        model.row_upper_ = np.concatenate(self._upper)
        model.a_matrix_.start_ = np.searchsorted(variables[order], np.arange(self.variable_count + 1))
        model.a_matrix_.index_ = rows[order]
        model.a_matrix_.value_ = factors[order]
        if not is_relaxed:
            variable_types = highspy.HighsVarType.kContinuous, highspy.HighsVarType.kInteger
            model.integrality_ = [variable_types[is_binary] for is_binary in np.concatenate(self._is_binary).tolist()]
        return model

    def _build_matrix(self) -> list[np.ndarray]:
        return [np.concatenate(column) for column in zip(*self._entries)]

    def _compute_dual_bound(self, duals: np.ndarray) -> float:
        """Return the Lagrangian bound for the row multipliers ``duals``.

        It holds for any ``duals``, so it depends neither on the solver's tolerances nor on its convergence.
        """
        limits = np.where(duals > 0, np.concatenate(self._lower), np.concatenate(self._upper))
        is_limited = np.isfinite(limits) & np.isfinite(duals)
        duals = np.where(is_limited, duals, 0.0)
        rows, variables, factors = self._build_matrix()
        reduced_costs = np.concatenate(self._costs) - np.bincount(variables, duals[rows] * factors, self.variable_count)
        return max(0.0, float(duals[is_limited] @ limits[is_limited] + np.minimum(reduced_costs, 0).sum()))


def _run_solver(highs: Any, on_wait: Callable[[], None] | None) -> None:
    if on_wait is None:
        highs.run()
        return
    thread = threading.Thread(target=highs.run, daemon=True)
    thread.start()
    while thread.is_alive():
        thread.join(_PROGRESS_INTERVAL_SECONDS)
        on_wait()
