"""The controller's state for one (S,G) stream."""

from dataclasses import dataclass, field

from obsta_app.addressing.addresses import StreamKey, SwitchPort
from obsta_app.forwarding.trees import InstalledTree
from obsta_app.forwarding.update import StagedUpdate
from obsta_app.planning.demand import Demand
from obsta_app.scheduling.backoff import Backoff, HoldDown
from obsta_app.streams.outgoing_ports import OutgoingPorts
from obsta_app.streams.rate_estimator import RateEstimator
from obsta_app.streams.states import TRANSITIONS, StreamEvent, StreamState
from obsta_app.streams.statistics import StreamStatistics

RETRY_BACKOFF = Backoff(1.0, 60.0)


@dataclass
class RetryState:
    """State after a failed update. The switches in ``rule_errors`` are avoided until the retry."""

    rule_errors: dict[int, str] = field(default_factory=dict)
    hold_down: HoldDown = field(default_factory=lambda: HoldDown(RETRY_BACKOFF))


class Stream:
    """One stream: ``outgoing_ports`` are its members, ``demand`` its planned tree, ``installed_tree`` its rules.

    ``sender`` is None from the removal of the sender until the rules are deleted.
    """

    __slots__ = (
        "_state",
        "alias",
        "config_revision",
        "demand",
        "installed_tree",
        "is_declared",
        "is_estimated",
        "is_listed",
        "is_muted",
        "is_policed",
        "is_static",
        "key",
        "outgoing_ports",
        "priority",
        "rate",
        "rate_estimator",
        "retry_state",
        "sender",
        "statistics",
        "update",
    )  # fmt: skip

    def __init__(self, key: StreamKey) -> None:
        self.key = key
        self.sender: SwitchPort | None = None
        self.is_static = False
        # Whether it is in the channel list.
        self.is_listed = False
        # For an encoder of a redundant pair: the source address that receivers see, and whether it is inactive.
        self.alias: str | None = None
        self.is_muted = False
        # Whether its meter has recently dropped packets.
        self.is_policed = False
        # The reserved rate in bit/s, and whether the operator has declared it.
        self.rate = 0
        self.is_declared = False
        # ``rate`` is neither declared nor measured yet.
        self.is_estimated = False
        self.priority = 0
        # Incremented when the options of its ports change, so that its rules are rebuilt.
        self.config_revision = 0
        self.rate_estimator: RateEstimator | None = None
        self.outgoing_ports = OutgoingPorts()
        self.installed_tree = InstalledTree()
        self.statistics = StreamStatistics()
        self.demand: Demand | None = None
        self.update: StagedUpdate | None = None
        self.retry_state: RetryState | None = None
        self._state = StreamState.STEADY

    @property
    def state(self) -> StreamState:
        return self._state

    def apply_event(self, event: StreamEvent) -> StreamState:
        """Apply ``event`` and return the new state. Raise KeyError if the current state does not allow it."""
        self._state = TRANSITIONS[self._state][event]
        return self._state

    @property
    def has_stopped(self) -> bool:
        """Whether the sender has stopped after sending steadily, or is declared and sends nothing."""
        return bool(self.rate_estimator and self.rate_estimator.is_silent)

    @property
    def is_silent(self) -> bool:
        """Whether the stream has stopped and has receivers."""
        return self.has_stopped and bool(self.outgoing_ports.ports)

    @property
    def rule_errors(self) -> dict[int, str]:
        return self.retry_state.rule_errors if self.retry_state else {}

    @property
    def unreachable_switches(self) -> set[int]:
        """The switches with waiting members that have no path from the root."""
        waiting = frozenset(member.switch for member in self.outgoing_ports.waiting_since)
        return set(waiting - self.demand.router.filter_reachable(waiting)) if self.demand and waiting else set()
