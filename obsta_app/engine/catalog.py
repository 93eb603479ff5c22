"""What each algorithm supports, and the validation of a user's choice. Importing this loads no kernel."""

import importlib.util
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from obsta_app.engine.parameters import Parameters
lazy from obsta_app.engine.custom import check_arguments, filter_arguments, load_class


class AlgorithmSpec(NamedTuple):
    """The capabilities of one algorithm."""

    # It honours ``Parameters.max_stretch``.
    supports_stretch: bool = False
    # It uses only ``Router.allowed_arcs``, so it can compute one of two twins.
    supports_twins: bool = False
    needs_solver: bool = False
    # By the name of each item of ``Parameters.extra`` that it reads: a function that raises ValueError for a bad value.
    validators: Mapping[str, Callable[[Any], None]] = frozendict()


def _check_delta(delta: Any) -> None:
    if not (isinstance(delta, (int, float)) and 1 <= delta < math.inf):
        raise ValueError(f"delta must be a finite number, 1 or more, not {delta!r}")


_SPECS = frozendict(
    {
        "obsta+": AlgorithmSpec(supports_stretch=True, supports_twins=True),
        "obsta": AlgorithmSpec(),
        "spt": AlgorithmSpec(supports_stretch=True),
        "st": AlgorithmSpec(),
        "greedy": AlgorithmSpec(supports_stretch=True, supports_twins=True),
        "tm": AlgorithmSpec(),
        "exact-st": AlgorithmSpec(needs_solver=True),
        "eba": AlgorithmSpec(validators={"delta": _check_delta}),
    }
)
BUILT_IN = tuple(_SPECS)
# The algorithms that are compared unless others are named.
ALGORITHMS = ("obsta+", "obsta", "spt", "st", "greedy")


def require_solver(purpose: str) -> None:
    """Raise ValueError, which names ``purpose``, unless HiGHS is installed."""
    if not importlib.util.find_spec("highspy"):
        raise ValueError(f"{purpose} needs the solver HiGHS: pip install highspy")


def check_algorithm(algorithm: str) -> AlgorithmSpec:
    """Return the capabilities of ``algorithm``. Raises ValueError unless it is built in or a class that loads."""
    if ":" in algorithm:
        load_class(algorithm)
        return AlgorithmSpec()
    if algorithm not in _SPECS:
        raise ValueError(f"unknown algorithm {algorithm!r}; choose from {', '.join(BUILT_IN)}, or give module:Class")
    if _SPECS[algorithm].needs_solver:
        require_solver(algorithm)
    return _SPECS[algorithm]


def check_extra_values(algorithm: str, parameters: Parameters) -> None:
    """Raise ValueError if ``parameters.extra`` has a value that the built-in ``algorithm`` cannot take."""
    validators = check_algorithm(algorithm).validators
    for name, value in parameters.extra:
        if name in validators:
            validators[name](value)


def check_extra(algorithms: Sequence[str], parameters: Parameters) -> None:
    """Raise ValueError unless one of ``algorithms`` takes each extra parameter, and each gets those that it needs."""
    extra = dict(parameters.extra)
    accepted: set[str] = set()
    for algorithm in algorithms:
        check_extra_values(algorithm, parameters)
        if algorithm in _SPECS:
            accepted.update(_SPECS[algorithm].validators)
        else:
            check_arguments(algorithm, extra)
            accepted.update(filter_arguments(algorithm, extra))
    for name in extra:
        if name not in accepted:
            raise ValueError(f"{name!r} is not a parameter of {' or '.join(algorithms)}")


def check_stretch(algorithm: str, max_stretch: float | None) -> None:
    """Raise ValueError if ``algorithm`` is unknown, or cannot honour a ``max_stretch`` that is set."""
    if not check_algorithm(algorithm).supports_stretch and max_stretch:
        capable = ", ".join(name for name, spec in _SPECS.items() if spec.supports_stretch)
        raise ValueError(f"{algorithm} cannot honour max_stretch; {capable} can")


def check_twins(algorithm: str) -> None:
    """Raise ValueError if ``algorithm`` is unknown, or cannot keep twins disjoint."""
    if not check_algorithm(algorithm).supports_twins:
        capable = " and ".join(name for name, spec in _SPECS.items() if spec.supports_twins)
        raise ValueError(f"{algorithm} cannot keep twins apart; {capable} can")
