"""The data model of forwarding: a stream's desired tree, its installed tree, and the change between them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from obsta_app.addressing.addresses import DirectedLink, SwitchPort
from obsta_app.switches.rules import Key, Rule

_NO_SWITCHES: frozenset[int] = frozenset()


class FlowOptions(NamedTuple):
    """The inputs to a stream's rules other than its tree. If they change, all rules are rendered again."""

    idle_timeout: int = 0
    # The rate of the root's meter in bit/s.
    rate_limit: int | None = None
    config_revision: int = 0
    # The source address written into the outputs to hosts.
    alias: str | None = None


class DesiredTree(NamedTuple):
    """A planned tree at port level. ``hops`` maps each non-root switch to its incoming hop, parents first.

    ``get_host_ports`` returns the member ports of a member switch, and None for any other switch. A *member switch* has
    member ports, or had them until recently.
    """

    sender: SwitchPort
    hops: Mapping[int, DirectedLink]
    get_host_ports: Callable[[int], tuple[int, ...] | None]
    labelled: bool
    flow_options: FlowOptions


class Branch(NamedTuple):
    """An output to a child switch."""

    port: int
    label: str | None


class ForwardingEntry(NamedTuple):
    """The forwarding state of one stream in one switch.

    Datagrams arrive over ``hop`` under ``label``. Both are None at the root, and ``label`` is None in hop-by-hop mode.
    ``host_ports`` is None except in a member switch. ``version_tag`` is the source MAC that a root writes, or that
    another entry matches.
    """

    hop: DirectedLink | None
    label: str | None
    host_ports: tuple[int, ...] | None
    branches: tuple[Branch, ...]
    rules: tuple[Rule, ...] = ()
    version_tag: str | None = None

    @property
    def matches_version(self) -> bool:
        return self.version_tag is not None and self.hop is not None

    @property
    def is_transit(self) -> bool:
        """Whether the entry only forwards labelled datagrams from one link to one other."""
        return self.label is not None and self.host_ports is None and len(self.branches) == 1


class RuleRef(NamedTuple):
    """Identifies a rule by its switch and its key."""

    switch: int
    key: Key


@dataclass(eq=False)
class InstalledTree:
    """The rules that the switches have confirmed for a stream. ``entries`` is ordered parents first."""

    sender: SwitchPort | None = None
    labelled: bool = False
    flow_options: FlowOptions | None = None
    entries: dict[int, ForwardingEntry] = field(default_factory=dict)
    # A transit entry swaps labels, which takes a flow that relabelling its segment would save. Or an entry matches a
    # version tag, which is unnecessary once the old tree has drained.
    needs_compaction: bool = False
    # False for a tree traced from the switches, whose rules may differ from those that this controller renders.
    verified: bool = True
    # Rules of a previous controller's unfinished update. Datagrams may match them as well as the entries' rules.
    orphan_rules: tuple[RuleRef, ...] = ()
    # Switches that have lost their rules and reject the reinstallation, or whose flow was disabled.
    missing_rule_switches: frozenset[int] = _NO_SWITCHES
    # The number of changes applied.
    revision: int = 0

    @property
    def hops(self) -> dict[int, DirectedLink]:
        return {switch: entry.hop for switch, entry in self.entries.items() if entry.hop}

    @property
    def member_switches(self) -> list[int]:
        return [switch for switch, entry in self.entries.items() if entry.host_ports is not None]

    def get_host_ports(self, switch: int) -> tuple[int, ...]:
        entry = self.entries.get(switch)
        return (entry.host_ports or ()) if entry else ()

    def get_path(self, switch: int) -> list[DirectedLink]:
        """Return the hops from the root to ``switch``."""
        path = []
        while (entry := self.entries.get(switch)) and entry.hop:
            path.append(entry.hop)
            switch = entry.hop.src_port.switch
        return path[::-1]

    def can_amend(self, desired_tree: DesiredTree) -> bool:
        """Return whether an incremental change can turn this tree into ``desired_tree``."""
        is_compatible = self.sender == desired_tree.sender and self.labelled == desired_tree.labelled
        return (
            is_compatible
            and self.flow_options == desired_tree.flow_options
            and self.verified
            and not self.missing_rule_switches
        )

    def apply_change(self, change: TreeChange) -> None:
        desired_tree = change.desired_tree
        self.revision += 1
        self.sender = desired_tree.sender if desired_tree else None
        if desired_tree:
            self.labelled = desired_tree.labelled
            self.flow_options = desired_tree.flow_options
        if change.is_full_update:
            self.entries = {}
            self.needs_compaction = False
            self.verified = True
            self.orphan_rules = ()
            self.missing_rule_switches = _NO_SWITCHES
        for switch, entry in change.entries.items():
            if entry is None:
                self.entries.pop(switch, None)
            else:
                self.entries[switch] = entry
                self.needs_compaction |= (
                    entry.matches_version
                    if entry.version_tag
                    else entry.is_transit and entry.branches[0].label != entry.label
                )


class RuleWrite(NamedTuple):
    """One rule to write. ``is_modification``: the old tree has its key. ``is_live``: it matches traffic immediately.

    ``is_first``: the switch must apply it before the other rules of the stage.
    """

    switch: int
    rule: Rule
    is_modification: bool
    is_live: bool
    is_first: bool = False


@dataclass(eq=False)
class TreeChange:
    """The transition between two installed trees. Each stage is confirmed before the next one starts.

    ``entries`` holds the changed entries, and None for removed ones. With ``is_full_update`` it holds all entries.
    """

    desired_tree: DesiredTree | None
    entries: dict[int, ForwardingEntry | None]
    is_full_update: bool
    stages: list[list[RuleWrite]] = field(default_factory=list)
    # After the last stage, old rules that would still match datagrams are deleted. The others drain first.
    rules_to_delete: list[RuleRef] = field(default_factory=list)
    rules_to_drain: list[RuleRef] = field(default_factory=list)
    # The path of a retained member changes.
    reroutes: bool = False
    # The root writes a new version tag, which switches the stream over.
    changes_version: bool = False
    # The switches that must apply the change for it to be correct. The others can be synchronized later.
    required_switches: set[int] = field(default_factory=set)
    # The switches whose old flow is disabled by the first stage. A rollback does not restore it.
    disabled_switches: set[int] = field(default_factory=set)
