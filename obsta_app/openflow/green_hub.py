"""Runs os-ken on eventlet, as Ryu runs. Its ``hub`` module has only native threads, which cannot be killed."""

import logging
from collections.abc import Callable, Iterable
from contextlib import suppress
from types import ModuleType
from typing import Any

import eventlet
import eventlet.queue
import eventlet.semaphore
from eventlet.greenthread import GreenThread
from greenlet import GreenletExit

log = logging.getLogger(__name__)


def install_primitives(hub: ModuleType) -> None:
    """Replace the concurrency primitives of ``hub``. Call this before any other module of os-ken is imported."""
    vars(hub).update(
        BoundedSemaphore=eventlet.semaphore.BoundedSemaphore,
        HubEvent=eventlet.Event,
        Queue=eventlet.queue.LightQueue,
        QueueEmpty=eventlet.queue.Empty,
        Semaphore=eventlet.semaphore.Semaphore,
        TaskExit=GreenletExit,
        Timeout=eventlet.Timeout,
        getcurrent=eventlet.getcurrent,
        joinall=_join_threads,
        kill=GreenThread.kill,
        listen=eventlet.listen,
        sleep=eventlet.sleep,
        spawn=lambda *args, **kwargs: eventlet.spawn(_run_logged, *args, **kwargs),
        spawn_after=lambda seconds, *args, **kwargs: eventlet.spawn_after(seconds, _run_logged, *args, **kwargs),
    )


def _run_logged(function: Callable[..., Any], /, *args: Any, raise_error: bool = False, **kwargs: Any) -> Any:
    """Call ``function``. Its exception is logged, or with ``raise_error`` passed to the thread that joins this one."""
    try:
        return function(*args, **kwargs)
    except GreenletExit:
        return None
    except Exception:
        if raise_error:
            raise
        log.exception("uncaught exception in a green thread")
        return None


def _join_threads(threads: Iterable[GreenThread]) -> None:
    for thread in threads:
        with suppress(GreenletExit):  # A thread that was killed before it started raises it.
            thread.wait()
