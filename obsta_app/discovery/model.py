"""The results of discovery: port statuses and links."""

import math
from dataclasses import dataclass, field
from enum import StrEnum, auto
from typing import NamedTuple

from obsta_app.addressing.addresses import DirectedLink, SwitchPort
from obsta_app.discovery.losses import LossState
from obsta_app.discovery.quality import Quality
from obsta_app.scheduling.backoff import Backoff

# A link that fails again within this window is avoided for a time that doubles with each failure.
FLAP_WINDOW_SECONDS = 120.0
DAMPING_BACKOFF = Backoff(4.0, 60.0)
NO_PROBES_REASON = "no probe crosses it"


class Role(StrEnum):
    """The classification of a port."""

    DOWN = auto()
    PROBING = auto()  # Excluded from flooding until it is known not to lead to a managed switch.
    EDGE = auto()
    FABRIC = auto()
    BLOCKED = auto()  # Other equipment connects it to another managed port, which forms a loop.


class PortStatus(NamedTuple):
    """A port's classification. ``peer`` is the remote end of its current or former link.

    A ``suspect`` port has been adjacent to a managed port, and no host has since disproved that. If it serves hosts,
    the controller floods for it, since the controller can detect a looped frame.
    """

    role: Role = Role.DOWN
    serves_hosts: bool = False
    suspect: bool = False
    peer: SwitchPort | None = None


class LinkState(NamedTuple):
    """A ``shared`` link has hosts on it, which its lower end serves."""

    up: bool = False
    shared: bool = False


@dataclass(eq=False)
class Link:
    """A link between two switch ports, of which ``a`` is the lower."""

    a: SwitchPort
    b: SwitchPort
    up: bool = False
    shared: bool = False
    down_since: float = -math.inf
    down_reason: str = NO_PROBES_REASON
    # The damping duration in seconds, applied when the link comes up again.
    damping: float = 0.0
    # The time until which it is used only as a last resort after a flap, or None.
    damped_until: float | None = None
    quality: Quality = field(default_factory=Quality)
    # From a to b, and back.
    losses: tuple[LossState, LossState] = field(default_factory=lambda: (LossState(), LossState()))

    @property
    def pair(self) -> tuple[int, int]:
        return self.a.switch, self.b.switch

    @property
    def hops(self) -> tuple[DirectedLink, DirectedLink]:
        return DirectedLink(self.a, self.b), DirectedLink(self.b, self.a)

    @property
    def damped(self) -> bool:
        return self.damped_until is not None

    @property
    def is_last_resort(self) -> bool:
        return self.damped or any(loss.delivered is not None for loss in self.losses)

    def get_remote_port(self, local_port: SwitchPort) -> SwitchPort:
        return self.b if local_port == self.a else self.a

    def mark_up(self, now: float) -> None:
        self.up = True
        if self.damping and now - self.down_since < FLAP_WINDOW_SECONDS:
            self.damped_until = now + self.damping

    def mark_down(self, reason: str, now: float) -> None:
        has_flapped = now - self.down_since < FLAP_WINDOW_SECONDS
        self.damping = DAMPING_BACKOFF.get_next_delay(self.damping) if has_flapped else 0.0
        self.up = False
        self.down_since = now
        self.down_reason = reason
        self.damped_until = None
        self.quality.discard_pending_probes()

    def end_damping(self, now: float) -> bool:
        """End the damping if it has expired by ``now``, and return whether it was ended."""
        if ended := self.damped_until is not None and now >= self.damped_until:
            self.damped_until = None
        return ended
