"""The algorithms' parameters."""

import math
import re
from dataclasses import dataclass
from typing import Any, NamedTuple


@dataclass(frozen=True)
class Parameters:
    """α weights a branch node and β a unit of rerouting; γ weights the deposit in OBSTA's final selection.

    ``stability_threshold`` is the paper's H. The stability index needs the session length n, ``session_slots``. If that
    is None, every member is assumed to have ``horizon`` slots remaining.

    ``max_steps`` limits the search steps of ``obsta+`` per slot, to bound its latency. ``max_stretch`` limits the ratio
    of a member's path weight to that of its shortest path. ``seed`` initializes ``Context.random`` for a user's
    algorithm. ``extra`` holds (name, value) pairs of algorithm-specific parameters; each algorithm reads those that it
    accepts.
    """

    alpha: float = 0.1
    beta: float = 0.6
    gamma: float = 1.0
    stability_threshold: float = 0.2
    horizon: int = 300
    session_slots: int | None = None
    max_steps: int | None = None
    max_stretch: float | None = None
    seed: int = 1
    extra: tuple[tuple[str, Any], ...] = ()

    def __post_init__(self) -> None:
        for name in ("alpha", "beta"):
            if not 0 <= getattr(self, name) < math.inf:
                raise ValueError(f"{name} must be a finite number, 0 or more, not {getattr(self, name)}")
        for name in ("gamma", "stability_threshold"):
            if not 0 <= getattr(self, name) <= 1:
                raise ValueError(f"{name} must be between 0 and 1, not {getattr(self, name)}")
        if self.horizon < 1:
            raise ValueError(f"horizon must be 1 or more, not {self.horizon}")
        if self.max_stretch is not None and not 1 <= self.max_stretch < math.inf:
            raise ValueError(f"max_stretch must be a finite number, 1 or more, not {self.max_stretch}")

    def get_extra(self, name: str, default: Any) -> Any:
        """Return the value of ``name`` in ``extra``, or ``default``."""
        return dict(self.extra).get(name, default)


class Assignment(NamedTuple):
    """The name and value of an algorithm-specific parameter."""

    name: str
    value: Any

    def __str__(self) -> str:
        return f"{self.name}={self.value}"


def parse_assignment(text: str) -> Assignment:
    """Parse ``text`` as ``NAME=VALUE``. Raises ValueError."""
    name, _, value = map(str.strip, text.partition("="))
    name = name.replace("-", "_")
    if not (name.isidentifier() and value):
        raise ValueError(f"{text!r} is not NAME=VALUE")
    return Assignment(name, parse_value(value))


def parse_value(text: str) -> Any:
    """Return ``text`` as an int, a float or a bool if it parses as one, and otherwise unchanged."""
    if re.fullmatch(r"[+-]?[0-9]{1,30}", text):
        return int(text)
    if re.fullmatch(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]{1,2})?", text):
        return float(text)
    return {"true": True, "false": False}.get(text.lower(), text)
