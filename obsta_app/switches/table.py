"""One switch's desired and installed rules, and the messages that reconcile them.

A join, a reconnect and an audit all use the same diff of ``desired`` against ``installed``. Within a batch, barriers
ensure that no flow references a missing group or meter.
"""

import math
from collections import Counter, deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Protocol

from obsta_app.switches.messages import Barrier, Message, RuleDelete, RuleMod, TableDumpRequest
from obsta_app.switches.profile import Profile
from obsta_app.switches.rules import (
    FAILOVER_IDS,
    GROUP,
    GROUP_IDS,
    PROTECTED_PORTS,
    Flow,
    FlowKey,
    FlowType,
    Group,
    Key,
    NumberedKey,
    Priority,
    Rule,
    build_failover_group,
    make_group_key,
    make_meter_key,
)

FLOW_LIMIT_ERROR = "max_flows reached"
MESSAGE_SIZE_ERROR = "too many ports for one OpenFlow message"
# Limits that keep a message below 64 KiB.
MAX_BUCKETS = 1000
MAX_ACTIONS = 4000
# A larger diff, as after a switch reboot, is sent in several batches, with other work in between.
RULES_PER_BATCH = 1000
# Called with True once the switch has confirmed all changes so far, or with False if it is lost first.
type Listener = Callable[[bool], None]


class Watcher(Protocol):
    """Observes a rule's lifetime: from when it is desired or reported until its removal is confirmed."""

    def on_rule_added(self, switch: int, rule: Rule) -> None: ...

    def on_rule_removed(self, switch: int, key: Key) -> None: ...


@dataclass(eq=False)
class _Batch:
    """The changes sent to a switch that the reply to ``barrier_xid`` confirms."""

    barrier_xid: int = 0
    # By transaction id: the rule, and the one that it replaces.
    installs: dict[int, tuple[Rule, Rule | None]] = field(default_factory=dict)
    removed_keys: list[Key] = field(default_factory=list)
    listeners: list[Listener] = field(default_factory=list)


class Table:
    """The reference-counted rules of one switch. On a change, it adds the switch to ``unflushed``."""

    def __init__(self, switch: int, profile: Profile, unflushed: set[int], watchers: Sequence[Watcher]) -> None:
        self.switch = switch
        self.profile = profile
        self._profile_before_limits: Profile | None = None
        self.online = False
        self.desired: dict[Key, Rule] = {}
        self.installed: dict[Key, Rule] = {}
        # The number of flows, groups and meters in ``installed``.
        self.installed_counts: Counter[type] = Counter()
        self.rejected: dict[Key, str] = {}
        self._unflushed = unflushed
        self._watchers = watchers
        # The reference count minus one, only for rules with several references.
        self._extra_references: dict[Key, int] = {}
        self._desired_counts: Counter[type] = Counter()
        self._dirty: dict[Key, str] = {}
        self._leading_keys: set[Key] = set()
        # Rules that are no longer desired and whose removal is unconfirmed, each with the batch that removes it.
        self._pending_removal: dict[Key, _Batch | None] = {}
        self._listeners: list[Listener] = []
        self._batches: deque[_Batch] = deque()
        self._xid = self._group_index = self._meter_index = 0
        self._read_xid: int | None = None
        self._sent_while_reading: set[Key] = set()

    @property
    def is_awaiting_reply(self) -> bool:
        return bool(self._batches) or self.is_reading

    @property
    def is_reading(self) -> bool:
        return self._read_xid is not None

    @property
    def desired_flow_count(self) -> int:
        return self._desired_counts[Flow]

    def acquire_rule(self, rule: Rule, cause: str) -> None:
        key = rule.key
        if key in self.desired:
            self._add_reference(key)
        else:
            self._desired_counts[type(rule)] += 1
            if key in self._pending_removal:
                del self._pending_removal[key]
            else:
                for watcher in self._watchers:
                    watcher.on_rule_added(self.switch, rule)
        self.modify_rule(rule, cause)

    def modify_rule(self, rule: Rule, cause: str) -> None:
        """Set the desired version of ``rule``, which must already be acquired."""
        key = rule.key
        old = self.desired.get(key)
        self.desired[key] = rule
        if old != rule:
            self._leading_keys.discard(key)
            # A rule holds a reference to each group that it uses, since deleting a group deletes the rule too.
            for group in _get_referenced_groups(rule):
                self._acquire_group(group, cause)
            if old:
                for group in _get_referenced_groups(old):
                    self._release_group(group, cause)
        if self.installed.get(key) != rule:
            self._mark_dirty(key, cause)
        elif self.rejected:
            self.rejected.pop(key, None)

    def send_first(self, key: Key) -> None:
        """Send the current version of the flow with ``key`` before the rest of its batch. It must use no new group.

        This also applies when the flow is resent after a reconnect.
        """
        self._leading_keys.add(key)

    def release_rule(self, key: Key, cause: str) -> None:
        if extra_references := self._extra_references.pop(key, 0):
            if extra_references > 1:
                self._extra_references[key] = extra_references - 1
            return
        rule = self.desired.pop(key)
        self._leading_keys.discard(key)
        self._desired_counts[type(rule)] -= 1
        self._pending_removal[key] = None
        self._mark_dirty(key, cause)
        for group in _get_referenced_groups(rule):
            self._release_group(group, cause)

    def may_contain_rule(self, key: Key) -> bool:
        """Return whether the rule with ``key`` is desired or pending removal."""
        return key in self.desired or key in self._pending_removal

    def is_shared(self, key: Key) -> bool:
        """Return whether ``key`` is a flow with more than one reference."""
        return key in self._extra_references and type(key) is FlowKey

    def allocate_group_key(self, bucket_count: int) -> NumberedKey | None:
        """Return an unused group key, or None if the profile allows no further group with ``bucket_count`` buckets."""
        if not self.fits_group(bucket_count) or self._desired_counts[Group] >= min(
            self.profile.max_groups, len(GROUP_IDS) // 2
        ):
            return None
        while True:
            self._group_index = (self._group_index + 1) % len(GROUP_IDS)
            key = make_group_key(GROUP_IDS[self._group_index])
            if key not in self.desired and key not in self._pending_removal:
                return key

    def allocate_meter_key(self) -> NumberedKey | None:
        """Return an unused key from the upper half of ``meter_ids``, or None. The lower half is for the ports."""
        ids = self.profile.meter_ids[len(self.profile.meter_ids) // 2 :]
        for _ in ids:
            self._meter_index = (self._meter_index + 1) % len(ids)
            if (key := make_meter_key(ids[self._meter_index])) not in self.desired and key not in self._pending_removal:
                return key
        return None

    def fits_group(self, bucket_count: int) -> bool:
        max_buckets = min(self.profile.max_buckets or bucket_count, MAX_BUCKETS)
        return self.profile.replication == "group" and bucket_count <= max_buckets

    def request_confirmation(self, listener: Listener) -> bool:
        """Call ``listener`` once all pending changes are confirmed. If there are none, only return False."""
        if self._dirty:
            self._listeners.append(listener)
        elif self._batches:
            self._batches[-1].listeners.append(listener)
        return bool(self._dirty or self._batches)

    def flush_batch(self) -> list[Message]:
        """Return the next batch of messages. A referenced rule is added before its referrers and deleted after them.

        Catch-all flood flows are added last and deleted first, so that they never match the frames of other flows.
        Flows passed to ``send_first`` and deletions of stream entries precede all else, since another rule in the batch
        may deliver the same datagrams.
        """
        if not self.online or not self._dirty:
            return []
        stages: tuple[list[Key], ...] = [], [], [], [], [], [], []
        leading: list[Key] = []
        for key in self._dirty:
            if isinstance(key, FlowKey):
                if self._is_leading(key):
                    leading.append(key)
                    continue
                stage_offset = -1 if key.priority == Priority.CATCH_ALL else 0
            else:
                stage_offset = 3 if key.id in FAILOVER_IDS else 2
            stages[3 - stage_offset if key in self.desired else 3 + stage_offset].append(key)
        batch = _Batch()
        remaining_rules = RULES_PER_BATCH
        messages: list[Message] = []
        for stage in filter(None, (leading, *stages)):
            previous_length = len(messages)
            for key in stage[:remaining_rules]:
                if message := self._reconcile_rule(key, self._dirty.pop(key), batch):
                    messages.append(message)
            remaining_rules = max(0, remaining_rules - len(stage))
            if len(messages) > previous_length:
                messages.append(Barrier(self._allocate_xid()))
        if not messages:
            messages.append(Barrier(self._allocate_xid()))
        batch.barrier_xid = self._last_xid
        self._batches.append(batch)
        if self._dirty:
            self._unflushed.add(self.switch)
        else:
            batch.listeners = self._listeners
            self._listeners = []
            self._dirty = {}
        return messages

    def _is_leading(self, key: FlowKey) -> bool:
        """Return whether the change to the flow with ``key`` has to precede the rest of its batch."""
        if key in self.desired:
            # Without this drop flow, an unlabelled entry would also forward the frames that pass on a bypass.
            return key.priority == Priority.UNKNOWN_BYPASS or (key in self._leading_keys and key in self.installed)
        installed = self.installed.get(key)
        return type(installed) is Flow and installed.flow_type == FlowType.TREE

    def _reconcile_rule(self, key: Key, cause: str, batch: _Batch) -> Message | None:
        rule = self.desired.get(key)
        old = self.installed.get(key)
        message: Message
        if rule is None:
            self._pending_removal[key] = batch
            batch.removed_keys.append(key)
            if old is None:
                return None
            message = RuleDelete(self._allocate_xid(), old, cause)
        elif rule == old:
            return None
        elif type(rule) is Flow and len(rule.actions) > MAX_ACTIONS:
            self.rejected[key] = MESSAGE_SIZE_ERROR
            return None
        elif old is None and type(rule) is Flow and self.installed_counts[Flow] >= (self.profile.max_flows or math.inf):
            self.rejected[key] = FLOW_LIMIT_ERROR
            return None
        else:
            message = RuleMod(self._allocate_xid(), rule, old is not None and _can_modify(old, rule), cause)
            batch.installs[message.xid] = rule, old
        self._record_installed(key, old, rule)
        if self._read_xid is not None:
            self._sent_while_reading.add(key)
        return message

    def on_barrier_reply(self, xid: int) -> None:
        batches = self._batches
        if batches and (batches[0].barrier_xid == xid or any(batch.barrier_xid == xid for batch in batches)):
            while self._finish_batch(batches.popleft()) != xid:
                pass

    def _finish_batch(self, batch: _Batch) -> int:
        for key in batch.removed_keys:
            if self._pending_removal.get(key) is batch:
                del self._pending_removal[key]
                for watcher in self._watchers:
                    watcher.on_rule_removed(self.switch, key)
        for listener in batch.listeners:
            listener(True)
        return batch.barrier_xid

    def record_rejection(self, xid: int, reason: str) -> Rule | None:
        """Record the error ``reason``. Return the rejected rule, or None if ``xid`` is not a pending RuleMod."""
        for batch in self._batches:
            if xid in batch.installs:
                rule, old = batch.installs[xid]
                if self.installed.get(rule.key) == rule:
                    self._record_installed(rule.key, rule, old)
                if rule.key in self.desired:
                    self.rejected[rule.key] = reason
                if isinstance(rule, Group):
                    self._learn_limit(rule, reason)
                elif "FULL" not in reason:
                    self._reset_limits()
                return rule
        return None

    def record_removal(self, key: Key) -> None:
        """Record that the switch itself has removed the flow with ``key``."""
        if key in self.desired or key in self._pending_removal:
            self._record_installed(key, self.installed.get(key), None)
            self._mark_dirty(key, "repair")

    def mark_offline(self) -> None:
        listeners = [*(listener for batch in self._batches for listener in batch.listeners), *self._listeners]
        self.online = False
        self._read_xid = None
        self._listeners = []
        self._batches.clear()
        for key in self._pending_removal:
            self._dirty.setdefault(key, "repair")
        for listener in listeners:
            listener(False)

    def start_read(self) -> TableDumpRequest:
        self._read_xid = self._allocate_xid()
        self._sent_while_reading = set()
        groups = self.profile.max_groups > 0 or self._desired_counts[Group] > 0
        return TableDumpRequest(self._read_xid, groups, self.profile.meter_ids)

    def awaits_read(self, xid: int) -> bool:
        return xid == self._read_xid

    def finish_read(self, reported_rules: Mapping[Key, Rule]) -> int:
        """Set ``installed`` to ``reported_rules``, except keys sent during the read. Return the mismatch count."""
        installed, desired = self.installed, self.desired
        mismatches = (
            []
            if reported_rules == installed
            else [key for key, rule in reported_rules.items() if installed.get(key) != rule]
        )
        if mismatches or len(reported_rules) != len(installed):
            mismatches += [key for key in installed if key not in reported_rules]
        mismatches = [key for key in mismatches if key not in self._sent_while_reading]
        for key in mismatches:
            if key not in desired:
                if key not in self._pending_removal:
                    for watcher in self._watchers:
                        watcher.on_rule_added(self.switch, reported_rules[key])
                self._pending_removal[key] = None
            self._record_installed(key, installed.get(key), reported_rules.get(key))
        for key in (*mismatches, *self.rejected) if self.online else (*mismatches, *desired):
            if key not in self._dirty and (key not in desired or installed.get(key) != desired[key]):
                self._mark_dirty(key, "repair")
        self._read_xid = None
        self.online = True
        self._sent_while_reading = set()
        self._unflushed.add(self.switch)
        return len(mismatches)

    def _acquire_group(self, key: NumberedKey, cause: str) -> None:
        """Acquire the group with ``key``. A failover group that has been released is recreated without a bypass."""
        if key in self.desired:
            self._add_reference(key)
        elif key.id - FAILOVER_IDS.start in PROTECTED_PORTS:
            self.acquire_rule(build_failover_group(key.id - FAILOVER_IDS.start), cause)

    def _release_group(self, key: NumberedKey, cause: str) -> None:
        if key in self.desired:
            self.release_rule(key, cause)

    def _add_reference(self, key: Key) -> None:
        self._extra_references[key] = self._extra_references.get(key, 0) + 1

    def _learn_limit(self, group: Group, reason: str) -> None:
        self._profile_before_limits = self._profile_before_limits or self.profile
        if "OUT_OF_BUCKETS" in reason:
            self.profile = replace(self.profile, max_buckets=max(1, len(group.buckets) - 1))
        elif "OUT_OF_GROUPS" in reason:
            self.profile = replace(self.profile, max_groups=self.installed_counts[Group])

    def _reset_limits(self) -> None:
        """Restore the group limits, since a flow that may have replaced a group was rejected too."""
        if before := self._profile_before_limits:
            self.profile = replace(self.profile, max_buckets=before.max_buckets, max_groups=before.max_groups)
        self._profile_before_limits = None

    def _record_installed(self, key: Key, old: Rule | None, rule: Rule | None) -> None:
        if rule is not None:
            self.installed[key] = rule
            if old is None:
                self.installed_counts[type(rule)] += 1
        elif old is not None:
            del self.installed[key]
            self.installed_counts[type(old)] -= 1

    def _mark_dirty(self, key: Key, cause: str) -> None:
        if self.rejected:
            self.rejected.pop(key, None)
        self._dirty[key] = cause
        self._unflushed.add(self.switch)

    @property
    def _last_xid(self) -> int:
        return 0x57000000 | self._xid

    def _allocate_xid(self) -> int:
        self._xid = self._xid % 0xFFFFFF + 1
        return 0x57000000 | self._xid


def _get_referenced_groups(rule: Rule) -> list[NumberedKey]:
    actions = rule.actions if type(rule) is Flow else chain(*rule.buckets) if type(rule) is Group else ()
    return [make_group_key(argument) for action_type, argument in actions if action_type == GROUP]


def _can_modify(old: Rule, new: Rule) -> bool:
    """Return whether a modify can turn ``old`` into ``new``. It cannot change a flow's cookie or idle timeout."""
    if isinstance(old, Flow) and isinstance(new, Flow):
        return old.flow_type == new.flow_type and old.idle_timeout == new.idle_timeout
    return True
