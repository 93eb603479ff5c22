"""The base class of the controller's components, with its hooks, and their shared context.

``controller/core.py`` lists the components. A component subscribes to a hook by overriding it, and
``Context.publish`` calls the subscribers in list order.
"""

import math
from collections import deque
from collections.abc import Callable, Collection, Generator, Iterable, Mapping, Set
from dataclasses import dataclass, field
from itertools import batched
from typing import Any, Concatenate

from obsta_app.addressing.addresses import DirectedLink, Domain, SwitchPort
from obsta_app.config.changes import ConfigChange, IntendedConfig
from obsta_app.config.options import Config
from obsta_app.config.policy import AccessPolicy
from obsta_app.reporting.conditions import Condition
from obsta_app.reporting.events import EventLog
from obsta_app.reporting.findings import Findings
from obsta_app.reporting.metrics import Metrics
from obsta_app.switches.manager import Switch, Switches
from obsta_app.switches.rules import FlowKey, Rule

# Maps a message type to its handler, which takes the switch, the message and the time.
type Handlers = Mapping[type, Callable[[Switch, Any, float], object]]
# A long-running task. Each ``now = yield`` suspends it until the next poll, and evaluates to that poll's time.
type Task = Generator[None, float]
ITEMS_PER_BATCH = 200
# Multiplies the intervals of background work while the controller lags.
OVERLOAD_INTERVAL_FACTOR = 8
MAX_LAG_ADJUSTMENT_SECONDS = 8.0
# The time allowed for switches to connect to a new controller. Open vSwitch retries at least every 8 s.
RECONNECT_SECONDS = 10.0


class Component:
    """One responsibility of the controller. Subclasses override the hooks that they need."""

    def __init__(self, context: Context) -> None:
        self.context = context

    def get_handlers(self) -> Handlers:
        """Return this component's message handlers, by message type."""
        return {}

    def apply_config(self, change: ConfigChange, now: float) -> None:
        """Perform the reload actions that ``change`` requires. At startup, it requires all of them."""

    def get_conditions(self, now: float) -> Iterable[Condition]:
        """Return the fault conditions that this component currently detects. Called several times a second."""
        return ()

    def publish_conditions(self, now: float) -> None:
        """Update the findings from ``get_conditions``. Call it directly to emit an event immediately."""
        self.context.findings.set_conditions(self, self.get_conditions(now), now)

    # Time

    def get_deadline(self) -> float:
        """Return the next time at which ``expire_timers`` or ``run_batch`` has work."""
        return math.inf

    def expire_timers(self, now: float) -> None:
        """Process the timers that have expired by ``now``. Called at the start of every poll."""

    def on_tick(self, now: float) -> None:
        """Do periodic work. Called ten times a second."""

    def on_sweep(self, now: float) -> None:
        """Recheck all pending state, in case an event was missed. Called every five seconds."""

    def run_batch(self, now: float) -> None:
        """Process one short batch of pending work. Called at the end of every poll."""

    # Switches

    def on_switch_connected(self, switch: Switch, now: float) -> None:
        """Handle the completed handshake of ``switch``, whose tables have not been read yet."""

    def restore_state(self, switch: Switch, rules: Collection[Rule], now: float) -> None:
        """Restore state from the ``rules`` that a previous controller left in ``switch``, on its first table dump."""

    def on_switch_ready(self, switch: Switch, is_new: bool, now: float) -> None:
        """Handle ``switch`` becoming programmable. ``is_new`` is True the first time."""

    def on_switch_lost(self, switch: Switch, now: float) -> None:
        """Handle the disconnection or timeout of ``switch``."""

    def on_switch_removed(self, dpid: int, now: float) -> None:
        """Delete all state for switch ``dpid``."""

    def on_rule_rejected(self, switch: Switch, rule: Rule, now: float) -> None:
        """Handle an error message from ``switch`` about ``rule``."""

    def on_rules_repaired(self, switch: Switch, now: float) -> None:
        """Handle a mismatch between the rules sent to ``switch`` and those it reported. The repair is in progress."""

    def on_flow_expired(self, switch: Switch, key: FlowKey, now: float) -> None:
        """Handle the idle timeout of the flow with ``key``."""

    # Ports and links

    def on_port_changed(self, endpoint: SwitchPort, now: float) -> None:
        """Handle a change in the role of ``endpoint``."""

    def on_port_opened(self, endpoint: SwitchPort, now: float) -> None:
        """Start serving the hosts at ``endpoint``, or resume after a pause."""

    def on_port_closed(self, endpoint: SwitchPort, now: float) -> None:
        """Stop serving the hosts at ``endpoint``."""

    def on_links_changed(self) -> None:
        """Handle a change in the discovered links. May be called many times per poll, so it must be cheap."""

    def on_graph_changed(self, degraded_hops: Set[DirectedLink], now: float) -> None:
        """Handle a rebuilt link graph, in which ``degraded_hops`` were removed or have a higher weight."""

    # Members

    def on_membership_changed(self, endpoint: SwitchPort, group: str, now: float) -> None:
        """Handle a change in the source filter of ``endpoint`` for ``group``."""

    def on_router_changed(self, endpoint: SwitchPort, domain: Domain, now: float) -> None:
        """Handle ``endpoint`` gaining or losing its multicast router in ``domain``."""


class TaskQueue:
    """A FIFO queue of tasks. Each poll runs one batch, so that switch messages are processed in between."""

    def __init__(self) -> None:
        self._queue: deque[Task] = deque()

    def __bool__(self) -> bool:
        return bool(self._queue)

    def add_task(self, task: Task) -> None:
        """Enqueue ``task``, which must begin with a ``yield``."""
        next(task)
        self._queue.append(task)

    def schedule_for_each[Item](self, items: Iterable[Item], action: Callable[[Item, float], object]) -> None:
        """Enqueue a task that calls ``action(item, now)`` for each item in a snapshot of ``items``."""
        if snapshot := list(items):
            self.add_task(_process_in_batches(snapshot, action))

    def run_next_batch(self, now: float) -> None:
        try:
            self._queue[0].send(now)
        except StopIteration:
            self._queue.popleft()


def _process_in_batches[Item](items: list[Item], action: Callable[[Item, float], object]) -> Task:
    for batch in batched(items, ITEMS_PER_BATCH):
        now = yield
        for item in batch:
            action(item, now)


@dataclass
class Context:
    """State shared by all components. ``stopwatch`` only measures durations; the time is always an argument."""

    intended: IntendedConfig
    switches: Switches
    stopwatch: Callable[[], float]
    events: EventLog = field(default_factory=EventLog)
    metrics: Metrics = field(default_factory=Metrics)
    tasks: TaskQueue = field(default_factory=TaskQueue)
    components: list[Component] = field(default_factory=list)
    # False on a standby controller, which has no switch connections.
    is_leader: bool = True
    # The recent delay in reading messages from the switches in service, in seconds.
    read_lag: float = 0.0
    # The maximum of ``read_lag`` and the time that switches have waited for initialization.
    lag: float = 0.0

    def __post_init__(self) -> None:
        self.findings = Findings(self.events)
        self.policy = AccessPolicy(self.intended)
        self._subscribers: dict[Callable[..., Any], list[Callable[..., Any]]] = {}

    def add_component(self, component: Component) -> None:
        self.components.append(component)
        self._subscribers.clear()

    def get_subscribers[**P, Result](
        self, hook: Callable[Concatenate[Component, P], Result]
    ) -> list[Callable[P, Result]]:
        """Return the bound methods that override ``hook``, in the order of ``components``."""
        if (subscribers := self._subscribers.get(hook)) is None:
            methods = (getattr(component, hook.__name__) for component in self.components)
            subscribers = self._subscribers[hook] = [method for method in methods if method.__func__ is not hook]
        return subscribers

    def publish[**P](self, hook: Callable[Concatenate[Component, P], None], *args: P.args, **kwargs: P.kwargs) -> None:
        """Call each subscriber of ``hook`` with the arguments."""
        for subscriber in self.get_subscribers(hook):
            subscriber(*args, **kwargs)

    @property
    def config(self) -> Config:
        return self.intended.config

    def get_lag_adjusted_interval(self, interval: float) -> float:
        """Return the polling ``interval`` plus the capped read lag, so that requests do not outpace replies."""
        return interval + min(self.read_lag, MAX_LAG_ADJUSTMENT_SECONDS)

    def get_background_interval(self, interval: float) -> float:
        """Return ``interval``, multiplied by OVERLOAD_INTERVAL_FACTOR while the controller lags."""
        return interval * OVERLOAD_INTERVAL_FACTOR if self.lag else interval
