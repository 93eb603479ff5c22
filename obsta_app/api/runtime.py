"""The web application's dependencies on its host process."""

import time
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field

from obsta_app.cluster.election import Leadership
from obsta_app.history.recorder import Recorder


@dataclass
class Runtime:
    """Scheduling, locking, leadership and clock functions. The defaults suit a single thread without a cluster."""

    # Yields to the event loop for the given seconds, or for one iteration if they are 0.
    sleep: Callable[[float], object] = lambda seconds: None
    # Held during each write, which may block on etcd.
    write_lock: AbstractContextManager[object] = field(default_factory=nullcontext)
    get_leadership: Callable[[], Leadership] = lambda: Leadership(is_leader=True)
    # The WSGI application of other Ryu apps, which serves all paths that are not ours.
    fallback_app: Callable[..., Iterable[bytes]] | None = None
    recorder: Recorder | None = None
    unix_time: Callable[[], float] = time.time

    def yield_control(self) -> None:
        self.sleep(0)
