"""Runs blocking disk I/O in native threads, so that the event loop keeps running."""

import atexit
from collections.abc import Callable
from typing import Any

from eventlet import tpool

# One for the history writer, two for its readers, and one spare.
tpool.set_num_threads(4)
# At exit eventlet would join its threads, which never return if the disk hangs.
atexit.unregister(tpool.killall)


def run_in_thread(function: Callable[[], Any]) -> Any:
    return tpool.execute(function)
