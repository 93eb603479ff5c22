"""Hitless reroutes without labels, for switches that apply one rewrite to all outputs of a frame.

The root writes a *version tag* into the source MAC, which no receiver needs restored. A reroute uses the next tag. Most
flows match any source MAC, and are unchanged. A switch whose outputs for one ingress port differ between the trees gets
a second flow of higher priority that matches the new tag. One modification of the root then switches over, and each
datagram follows either the old tree or the new one.

Once the old flows have drained, a further tag that no flow matches returns the stream to untagged flows. A bypass can
then overwrite the source MAC.
"""

from collections.abc import Collection, Iterable, Mapping, MutableMapping

from obsta_app.addressing.addresses import StreamKey
from obsta_app.forwarding.render import build_stream_flow_key
from obsta_app.forwarding.trees import ForwardingEntry, InstalledTree
from obsta_app.reporting import finding_types
from obsta_app.reporting.conditions import Condition
from obsta_app.runtime.component import Component, Context
from obsta_app.scheduling.timers import Timers
from obsta_app.switches.manager import Switch
from obsta_app.switches.rules import SET_SOURCE, VERSION_PREFIX, Flow, FlowType, Priority, Rule

# A stream uses them round-robin, so a tag has expired from the switches' caches before it is reused.
_VERSION_TAGS = [f"{VERSION_PREFIX}:00:{number:02x}" for number in range(256)]
_UNUSED_TAG = f"{VERSION_PREFIX}:ff:ff"
# Delay before version tags are retried on a switch that has rejected them.
RETRY_DELAY_SECONDS = 600.0


class VersionTags(Component):
    """Assigns version tags, and tracks the switches that reject them."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._switches = context.switches
        self._tables = context.switches.tables
        self._enabled = False
        # By switch that has rejected a version tag: the error, and the retry time.
        self._tag_errors: dict[int, str] = {}
        self._retry_timers: Timers[int] = Timers()

    def set_enabled(self, enabled: bool) -> None:
        """Enable or disable version tags for reroutes. Call this also whenever a switch has connected.

        A caching switch gets a flow that makes its cache match on the source MAC, so a new tag hits no stale entry.
        """
        self._enabled = enabled
        for switch in self._switches.all.values():
            profile = switch.table.profile
            needs_flow = enabled and profile.has_flow_cache
            flows = (
                [profile.build_flow(FlowType.BASE, Priority.VERSIONED, (), eth_src=_UNUSED_TAG)] if needs_flow else []
            )
            switch.set_rules("version tags", flows)

    def record_rule_errors(self, rule_errors: Mapping[int, tuple[Rule, str]], now: float) -> set[int]:
        """Return the switches that newly rejected a version tag, and suspend tags there for ``RETRY_DELAY_SECONDS``."""
        rejecting_switches = {
            dpid for dpid, (rule, _) in rule_errors.items() if _uses_version_tag(rule)
        } - self._tag_errors.keys()
        for dpid in rejecting_switches.intersection(self._switches.all):
            self._tag_errors[dpid] = rule_errors[dpid][1]
            self._retry_timers.set_deadline(dpid, now + RETRY_DELAY_SECONDS)
        return rejecting_switches

    def get_conditions(self, now: float) -> list[Condition]:
        return [
            finding_types.VERSION_TAGS_REFUSED.create_condition(switch=dpid, reason=reason)
            for dpid, reason in self._tag_errors.items()
        ]

    def on_sweep(self, now: float) -> None:
        for dpid in self._retry_timers.pop_expired(now):
            self._tag_errors.pop(dpid, None)

    def on_switch_connected(self, switch: Switch, now: float) -> None:
        self._tag_errors.pop(switch.dpid, None)

    def on_switch_removed(self, dpid: int, now: float) -> None:
        self._tag_errors.pop(dpid, None)

    def assign_next_tag(
        self,
        stream_key: StreamKey,
        old_tree: InstalledTree,
        entries: dict[int, ForwardingEntry],
        reroutes: bool,
        compact: bool,
    ) -> Collection[int] | None:
        """Assign the next tag to ``entries``, which keep the old root. Return the switches modified in place.

        Return None, and leave ``entries`` unchanged, if no new tag is needed or available.
        """
        root, *others = entries
        can_compact = compact and any(
            entry.matches_version and not self._is_match_in_use(stream_key, entry)
            for entry in old_tree.entries.values()
        )
        if not (can_compact or (reroutes and self._enabled)):
            return None
        reused = {switch for switch in others if _can_reuse_flow(old_tree.entries.get(switch), entries[switch])}
        versioned = [
            switch for switch in others if switch not in reused and self._is_match_in_use(stream_key, entries[switch])
        ]
        version_tag = self._find_next_tag(
            stream_key, old_tree.entries[root].version_tag or _VERSION_TAGS[root % len(_VERSION_TAGS)], entries.values()
        )
        if version_tag is None or not self._tag_errors.keys().isdisjoint((root, *versioned)):
            return None
        for switch in (root, *versioned):
            entries[switch] = entries[switch]._replace(version_tag=version_tag)
        return {root, *reused}

    def propagate_tag(
        self, stream_key: StreamKey, old_tree: InstalledTree, entries: MutableMapping[int, ForwardingEntry | None]
    ) -> None:
        """Copy the current tag into ``entries``. A new entry matches it only where an old flow is draining."""
        assert old_tree.sender
        if (version_tag := old_tree.entries[old_tree.sender.switch].version_tag) is None:
            return
        for switch, entry in entries.items():
            previous = old_tree.entries.get(switch)
            if entry and previous and previous.hop == entry.hop:
                entries[switch] = entry._replace(version_tag=previous.version_tag)
            elif entry and self._is_match_in_use(stream_key, entry) and switch not in self._tag_errors:
                entries[switch] = entry._replace(version_tag=version_tag)

    def _is_match_in_use(self, stream_key: StreamKey, entry: ForwardingEntry, version_tag: str | None = None) -> bool:
        """Return whether the flow for the ingress port of ``entry`` and for ``version_tag`` is in use or draining."""
        assert entry.hop
        switch, port = entry.hop.dst_port
        return (
            build_stream_flow_key(self._tables[switch].profile, stream_key, port, None, version_tag)
            in self._tables[switch].desired
        )

    def _find_next_tag(self, stream_key: StreamKey, last_tag: str, entries: Iterable[ForwardingEntry]) -> str | None:
        """Return the next tag after ``last_tag`` that no flow matches. An aborted update may have left such flows."""
        non_root_entries = [entry for entry in entries if entry.hop]
        index = int(last_tag[-2:], 16)
        version_tags = (*_VERSION_TAGS[index + 1 :], *_VERSION_TAGS[:index])
        return next(
            (
                version_tag
                for version_tag in version_tags
                if not any(self._is_match_in_use(stream_key, entry, version_tag) for entry in non_root_entries)
            ),
            None,
        )


def _can_reuse_flow(old_entry: ForwardingEntry | None, new_entry: ForwardingEntry) -> bool:
    """Return whether a switch's untagged flow serves both trees. Its host ports may differ."""
    return (
        old_entry is not None
        and not old_entry.version_tag
        and (old_entry.hop, old_entry.branches) == (new_entry.hop, new_entry.branches)
    )


def _uses_version_tag(rule: Rule) -> bool:
    if not isinstance(rule, Flow):
        return False
    writes = any(
        action_type == SET_SOURCE and value.startswith(VERSION_PREFIX) for action_type, value in rule.actions[:1]
    )
    return writes or rule.key.priority == Priority.VERSIONED
