"""Prevents a switch from delivering a stream through two flows.

A reroute moves the members that receive the stream with one upstream modification (``generations.py``,
``versions.py``). Any other switch may hold a *stale flow*, whose path can become active again: a link can recover, and
the upstream prune can be late or lost. A stale flow is disabled in the batch that installs the switch's new flow, ahead
of that flow. This needs no other switch and no extra round trip, and it survives a restart.

A labelled stale flow loses only its outputs to hosts, since downstream member switches distinguish the paths by label.
An unlabelled one loses all its outputs.
"""

from collections.abc import Container, Iterable, Iterator, Mapping

from obsta_app.addressing.addresses import StreamKey
from obsta_app.forwarding.trees import ForwardingEntry, InstalledTree, RuleRef, RuleWrite, TreeChange
from obsta_app.switches.rules import (
    GROUP,
    IN_PORT,
    LABEL_PREFIX,
    SET_DESTINATION,
    Action,
    Flow,
    FlowKey,
    Group,
    Key,
    Priority,
    Rule,
    get_output_port,
    make_group_key,
)
from obsta_app.switches.table import Table

_ENTRY_PRIORITIES = frozenset((Priority.TUNNEL_END, Priority.VERSIONED, Priority.STREAM))


class StaleFlowIndex:
    """Indexes the stream flows that belong to no installed tree and may still match datagrams."""

    def __init__(self, tables: Mapping[int, Table]) -> None:
        self._tables = tables
        # By switch, source and group: each flow's stream key. It is None for an inherited flow that no trace has
        # reached, since a labelled flow does not match on the VLAN.
        self._owners: dict[tuple[int, object, object], dict[FlowKey, StreamKey | None]] = {}

    def add_rules(self, rules: Iterable[RuleRef], owner: StreamKey | None) -> None:
        """Index the stream flows among ``rules`` under ``owner``."""
        for switch, key in rules:
            if type(key) is FlowKey and key.priority in _ENTRY_PRIORITIES:
                self._owners.setdefault((switch, key.match.ip_src, key.match.ip_dst), {})[key] = owner

    def remove_rules(self, rules: Iterable[RuleRef]) -> None:
        for switch, key in rules:
            self.on_rule_removed(switch, key)

    def add_draining_rules(self, stream_key: StreamKey, change: TreeChange, rules: list[RuleRef]) -> None:
        """Index the ``rules`` that ``change`` retires, except the unlabelled ones of a reroute.

        Those receive no new datagrams, and must forward the ones in flight.
        """
        self.add_rules(rules, stream_key)
        if change.reroutes or change.changes_version:
            self.remove_rules(rule for rule in rules if not _is_labelled(rule.key))

    def on_rule_added(self, switch: int, rule: Rule) -> None:
        """Do nothing: a rule is indexed only once it is retired or inherited."""

    def on_rule_removed(self, switch: int, key: Key) -> None:
        if type(key) is FlowKey and (owners := self._owners.get(index := (switch, key.match.ip_src, key.match.ip_dst))):
            owners.pop(key, None)
            if not owners:
                del self._owners[index]

    def disable_duplicates(
        self, stream_key: StreamKey, old_tree: InstalledTree, change: TreeChange, retained_members: Container[int]
    ) -> None:
        """Add writes to the first stage of ``change`` that disable the flows which could duplicate its new ones.

        ``retained_members`` holds the member switches that receive the stream through ``old_tree``.
        """
        assert change.desired_tree
        for switch, entry in change.entries.items():
            previous = old_tree.entries.get(switch)
            if entry is None or entry is previous:
                continue
            table = self._tables[switch]
            previous_key = previous.rules[-1].key if previous else None
            owners = dict(self._owners.get((switch, stream_key.source, stream_key.group), ()))
            if isinstance(previous_key, FlowKey):
                owners[previous_key] = stream_key
                if not change.desired_tree.labelled and (change.reroutes or change.changes_version):
                    del owners[previous_key]
            if change.desired_tree.labelled:
                served_ports = old_tree.get_host_ports(switch) if switch in retained_members else None
                flows = _disable_labelled(table, stream_key, entry, served_ports, owners)
            else:
                flows = _disable_unlabelled(table, stream_key, entry, owners)
            for flow in flows:
                if flow != table.desired[flow.key] and flow.key not in table.rejected:
                    change.stages = change.stages or [[]]
                    change.stages[0].append(RuleWrite(switch, flow, is_modification=False, is_live=True, is_first=True))
                    change.rules_to_delete.append(RuleRef(switch, flow.key))
                    if flow.key == previous_key:
                        change.disabled_switches.add(switch)


def _is_labelled(key: Key) -> bool:
    return type(key) is FlowKey and key.priority == Priority.TUNNEL_END


def _disable_labelled(
    table: Table,
    stream_key: StreamKey,
    entry: ForwardingEntry,
    served_ports: tuple[int, ...] | None,
    owners: Mapping[FlowKey, StreamKey | None],
) -> Iterator[Flow]:
    """Yield the flows in ``owners`` that may duplicate ``entry``, each without its outputs to hosts.

    ``served_ports`` are the ports that receive the stream now, or None unless the switch is a retained member.
    """
    for key, owner in owners.items() if entry.host_ports is not None else ():
        flow = table.desired.get(key)
        is_candidate = owner is None or (owner == stream_key and served_ports is None)
        if is_candidate and isinstance(flow, Flow) and _is_labelled(key) and key != entry.rules[-1].key:
            host_ports, link_actions = _split_outputs(table, flow)
            if owner is None:  # It may belong to another VLAN, unless it sends to a port that joins now.
                host_ports &= set(entry.host_ports or ()).difference(served_ports or ())
            if host_ports:
                yield flow._replace(actions=link_actions)


def _disable_unlabelled(
    table: Table, stream_key: StreamKey, entry: ForwardingEntry, keys: Iterable[FlowKey]
) -> Iterator[Flow]:
    """Yield the flows of ``stream_key`` in ``keys`` whose ingress port differs from ``entry``'s, without actions."""
    for key in keys:
        flow = table.desired.get(key)
        is_candidate = not _is_labelled(key) and table.profile.get_match_vlan(key.match) == stream_key.vlan
        if is_candidate and isinstance(flow, Flow) and entry.hop and key.match.in_port != entry.hop.dst_port.port:
            yield flow._replace(actions=())


def _split_outputs(table: Table, flow: Flow) -> tuple[set[int | None], tuple[Action, ...]]:
    """Return the host ports to which the labelled ``flow`` outputs, and the actions of its outputs to links."""
    actions = flow.actions
    if actions and actions[0].type == GROUP and not get_output_port(actions[0]):
        group = table.desired.get(make_group_key(actions[0].argument))
        actions = sum(group.buckets, ()) if isinstance(group, Group) else ()
    host_ports: set[int | None] = set()
    link_actions: list[Action] = []
    copy_actions: list[Action] = []
    is_for_link = True
    for action in actions:
        copy_actions.append(action)
        if action.type == SET_DESTINATION:
            is_for_link = action.argument.startswith(LABEL_PREFIX)
        elif port := get_output_port(action):
            if is_for_link:
                link_actions += copy_actions
            else:
                host_ports.add(flow.key.match.in_port if port == IN_PORT else port)
            copy_actions = []
    return host_ports, tuple(link_actions)
