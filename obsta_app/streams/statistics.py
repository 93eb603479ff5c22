"""Per-stream statistics for the REST API."""

import struct
from collections.abc import Container
from typing import NamedTuple

from obsta_app.engine import Slot
from obsta_app.forwarding.update import StagedUpdate
from obsta_app.reporting.formatting import MessageTemplate

MAX_SLOT_RECORDS = 32


class SlotRecord(NamedTuple):
    """One slot's costs. ``spt_cost`` is w + α·b of the shortest-path tree, and ``messages`` counts rule changes."""

    slot: int
    members: int
    total_cost: float
    tree_cost: float
    branch_cost: float
    rerouting_cost: float
    deposit: float
    spt_cost: float
    messages: int


# A full history takes 2 kB per stream when packed, and five times that as objects.
_SLOT_STRUCT = struct.Struct("=qi6di")


class UpdateRecord(NamedTuple):
    """Sequence number, cause, message count and duration of a finished update."""

    number: int
    cause: str
    messages: int
    seconds: float


class StreamStatistics:
    """Counters and recent slot history of one stream."""

    __slots__ = (
        "_messages_in_slots", "_new_entry_times", "_slots", "last_update", "messages", "reroute_reason", "reroutes",
    )  # fmt: skip

    def __init__(self) -> None:
        self.messages = self.reroutes = self._messages_in_slots = 0
        self.last_update: UpdateRecord | None = None
        self._slots = b""
        # By switch whose ingress link for the stream has recently changed: the time of that change.
        self._new_entry_times: dict[int, float] | None = None
        # The cause to report if the next change reroutes members.
        self.reroute_reason: MessageTemplate | None = None

    @property
    def slots(self) -> list[SlotRecord]:
        return [SlotRecord(*values) for values in _SLOT_STRUCT.iter_unpack(self._slots)]

    @property
    def latest_slot(self) -> SlotRecord | None:
        return SlotRecord(*_SLOT_STRUCT.unpack(self._slots[-_SLOT_STRUCT.size :])) if self._slots else None

    def add_slot(self, number: int, slot: Slot) -> None:
        costs = slot.total_cost, slot.tree_cost, slot.branch_cost, slot.rerouting_cost, slot.deposit, slot.spt_cost
        packed = _SLOT_STRUCT.pack(number, len(slot.members), *costs, self.messages - self._messages_in_slots)
        self._slots = self._slots[-_SLOT_STRUCT.size * (MAX_SLOT_RECORDS - 1) :] + packed
        self._messages_in_slots = self.messages

    def record_new_entry(self, switch: int, now: float) -> None:
        if self._new_entry_times is None:
            self._new_entry_times = {}
        self._new_entry_times[switch] = now

    def expire_new_entries(self, cutoff_time: float) -> None:
        if self._new_entry_times and min(self._new_entry_times.values()) < cutoff_time:
            self._new_entry_times = {
                switch: created_at for switch, created_at in self._new_entry_times.items() if created_at >= cutoff_time
            } or None

    def get_new_entry_switches(self, cutoff_time: float) -> Container[int]:
        self.expire_new_entries(cutoff_time)
        return self._new_entry_times or ()

    def add_update(self, update: StagedUpdate, now: float) -> None:
        number = self.last_update.number + 1 if self.last_update else 1
        self.last_update = UpdateRecord(number, update.cause, update.message_count, now - update.start_time)
        self.messages += update.message_count
        self.reroutes += update.change.reroutes and not update.failed
