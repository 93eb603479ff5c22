"""The intermediate representation of all topology formats, and the canonical link attribute names."""

import re
from dataclasses import dataclass, field
from typing import Any, NamedTuple

MAX_NODES = MAX_LINKS = 1_000_000

# The aliases of each link attribute, in order of precedence.
ATTRIBUTE_ALIASES = {
    "weight": ("weight", "cost", "metric"),
    "delay": ("delay", "delay_ms", "latency", "latency_ms"),
    "dist": ("dist", "distance", "km", "length", "length_km"),
    "loss": ("loss", "loss_rate"),
    "capacity": ("capacity", "bandwidth", "bw", "linkspeedraw"),
}
QUANTITIES = {name: quantity for quantity, names in ATTRIBUTE_ALIASES.items() for name in names}


class Record(NamedTuple):
    """A node, with the key ``id`` in ``values``, or a link, with ``source`` and ``target``."""

    line: int | None
    values: dict[str, Any]

    def reverse_link(self) -> Record:
        return Record(self.line, {**self.values, "source": self.values["target"], "target": self.values["source"]})


@dataclass
class TopologyRecords:
    """A parsed topology. ``nodes`` is None if the links define the nodes. If ``directed``, each link is an arc.

    ``planar`` is whether coordinates are Cartesian and not degrees, or None if the file does not specify it.
    """

    nodes: list[Record] | None = None
    links: list[Record] = field(default_factory=list)
    terminals: list[Record] = field(default_factory=list)
    directed: bool = False
    planar: bool | None = None
    # The link attributes are user-defined table columns, so every unused one gets a warning.
    tabular: bool = False


def parse_int_or_text(text: str) -> int | str:
    return int(text) if re.fullmatch(r"0|-?[1-9][0-9]{0,14}", text) else text
