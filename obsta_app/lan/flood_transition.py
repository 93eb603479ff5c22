"""Relays broadcasts through the controller during a planned change of the flood tree.

The change is break-before-make, so a frame in transit can be lost or duplicated. Therefore the edge ports first stop
flooding, the tree changes after the last flooded frame has arrived, and flooding resumes when every switch has the new
tree. Each frame is either flooded along one complete tree, or delivered by the controller.
"""

from collections.abc import Callable
from enum import Enum, auto

from obsta_app.discovery.fabric import Fabric
from obsta_app.forwarding.cache import CacheTimeouts
from obsta_app.runtime.component import Component, Context


class Phase(Enum):
    """The state of a ``FloodTransition``."""

    IDLE = auto()
    DRAINING = auto()
    CHANGING = auto()
    CONVERGING = auto()


_PHASE_AFTER_START = {Phase.IDLE: Phase.DRAINING, Phase.CONVERGING: Phase.CHANGING}
_PHASE_AFTER_DRAIN = {Phase.DRAINING: Phase.CHANGING, Phase.CONVERGING: Phase.IDLE}


class FloodTransition(Component):
    """The transition's state machine. It calls ``on_phase_changed`` when a timed phase ends."""

    def __init__(
        self, context: Context, fabric: Fabric, cache_times: CacheTimeouts, on_phase_changed: Callable[[], None]
    ) -> None:
        super().__init__(context)
        self._switches = context.switches
        self._fabric = fabric
        self._cache_times = cache_times
        self._on_phase_changed = on_phase_changed
        self._phase = Phase.IDLE
        # The switches that have not confirmed this phase's rules, or None until confirmation is requested.
        self._unconfirmed: set[int] | None = None
        self._confirmed_at = 0.0

    @property
    def is_active(self) -> bool:
        return self._phase is not Phase.IDLE

    @property
    def blocks_tree_change(self) -> bool:
        """Whether the tree must not change, since flooded frames may still be in transit."""
        return self._phase is Phase.DRAINING and self._reaches_all_hosts

    @property
    def _reaches_all_hosts(self) -> bool:
        """Whether the controller reaches all hosts. Only flooding reaches those of a disconnected switch."""
        return all(map(self._fabric.has_failed, self._switches.offline))

    def start_transition(self) -> None:
        """Start relaying before a tree change, if the controller reaches all hosts."""
        if self._phase in _PHASE_AFTER_START and self._reaches_all_hosts:
            self._enter_phase(_PHASE_AFTER_START[self._phase])

    def on_tree_updated(self, is_tree_complete: bool) -> None:
        if self._phase is Phase.CHANGING and (is_tree_complete or not self._reaches_all_hosts):
            self._enter_phase(Phase.CONVERGING)

    def on_tick(self, now: float) -> None:
        if self._phase not in _PHASE_AFTER_DRAIN:
            return
        if self._unconfirmed is None:
            self._unconfirmed = self._request_confirmations()
            self._confirmed_at = now
        elif self._unconfirmed - self._switches.offline:
            self._confirmed_at = now
        elif now > self._confirmed_at + self._cache_times.drain_delay:
            self._enter_phase(_PHASE_AFTER_DRAIN[self._phase])
            self._on_phase_changed()

    def _enter_phase(self, phase: Phase) -> None:
        self._phase = phase
        self._unconfirmed = None

    def _request_confirmations(self) -> set[int]:
        unconfirmed: set[int] = set()
        for dpid, table in self._switches.tables.items():
            if table.online and table.request_confirmation(lambda _, dpid=dpid: unconfirmed.discard(dpid)):  # type: ignore[misc]
                unconfirmed.add(dpid)
        return unconfirmed
