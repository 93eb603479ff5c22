"""The state machine of a stream. A stream has at most one update in progress."""

from enum import Enum, auto


class StreamState(Enum):
    """The life cycle states of a stream."""

    ADOPTING = auto()  # It uses a previous controller's rules, which are not traced yet.
    STEADY = auto()  # Its rules are the best currently possible.
    DIRTY = auto()  # An input has changed, and it is queued for reconciliation.
    UPDATING = auto()  # The switches have not confirmed its new rules yet.
    OUTDATED = auto()  # An input changed during the update.
    REMOVED = auto()

    # Enum.__hash__ is implemented in Python, and is called several times per join.
    __hash__ = object.__hash__


class StreamEvent(Enum):
    """The inputs of ``TRANSITIONS``."""

    INHERITED = auto()
    ADOPTED = auto()
    CHANGED = auto()
    STARTED = auto()
    FINISHED = auto()
    UNCHANGED = auto()  # Reconciliation started no update.
    REMOVED = auto()

    __hash__ = object.__hash__


TRANSITIONS = {
    StreamState.ADOPTING: {StreamEvent.CHANGED: StreamState.ADOPTING, StreamEvent.ADOPTED: StreamState.DIRTY},
    StreamState.STEADY: {StreamEvent.CHANGED: StreamState.DIRTY},
    StreamState.DIRTY: {
        StreamEvent.INHERITED: StreamState.ADOPTING,
        StreamEvent.CHANGED: StreamState.DIRTY,
        StreamEvent.STARTED: StreamState.UPDATING,
        StreamEvent.UNCHANGED: StreamState.STEADY,
        StreamEvent.REMOVED: StreamState.REMOVED,
    },
    StreamState.UPDATING: {StreamEvent.CHANGED: StreamState.OUTDATED, StreamEvent.FINISHED: StreamState.STEADY},
    StreamState.OUTDATED: {StreamEvent.CHANGED: StreamState.OUTDATED, StreamEvent.FINISHED: StreamState.DIRTY},
    StreamState.REMOVED: {StreamEvent.CHANGED: StreamState.REMOVED},
}
