"""SIGHUP, which requests a reload. Its handler may interrupt any green thread, so it only writes to a pipe."""

import functools
import os
import signal
from contextlib import suppress

# The originals, saved before eventlet patches them.
_read, _write = os.read, os.write


@functools.cache
def install_handler() -> int:
    """Install the handler once. Return a file descriptor that is readable while a signal is pending."""
    reader, writer = os.pipe()
    os.set_blocking(writer, False)

    def on_signal(*_: object) -> None:
        with suppress(BlockingIOError):
            _write(writer, b".")

    signal.signal(signal.SIGHUP, on_signal)
    return reader


def consume_signals() -> None:
    """Clear all pending signals, which are coalesced into one reload."""
    _read(install_handler(), 1 << 16)
