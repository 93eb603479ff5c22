"""``ryu-manager``: patches Ryu's incompatibilities with current libraries, and then runs it."""

import importlib
import io
import logging
import os
import signal
import sys
from typing import Any

from obsta_app import __version__
from obsta_app.inputs.textfile import InputError, escape_unprintable, read_text
from obsta_app.openflow import sighup

_SUPPRESSED_LOG_PREFIXES = ("loading app", "instantiating app", "creating context")
_HELP = """Start the multicast controller with: ryu-manager obsta_app [--config-file FILE]
Switches connect to TCP port 6653 or 6633. REST and the live map are at http://127.0.0.1:8080/.
OBSTA's own options go into the file's [obsta] section, which `obsta check-config FILE` checks.
"""


def main() -> None:
    try:
        _launch_manager()
    except KeyboardInterrupt:
        pass
    except (InputError, ImportError, OSError) as error:
        if "--verbose" in sys.argv:
            raise
        sys.exit(f"ryu-manager: {escape_unprintable(error)}")


def ryu() -> None:
    """The entry point of ``ryu``. Mininet starts its controller with ``ryu run``, an alias of ``ryu-manager``."""
    if sys.argv[1:2] == ["run"]:
        del sys.argv[1]
        main()
        return
    from obsta_app.openflow import framework

    if not framework.IS_RYU:
        sys.exit("ryu: without Ryu itself, the only subcommand is `run`")
    importlib.import_module("ryu.cmd.ryu_base").main()


def _launch_manager() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if "obsta_app" in sys.argv:  # Before the slow imports, during which SIGHUP would end the process.
        sighup.install_handler()
    from oslo_config import cfg

    from obsta_app.openflow import framework

    if sys.argv[1:] == ["--version"]:
        print(f"ryu-manager of OBSTA {__version__}, on {framework.DESCRIPTION}")
        return
    if {"-h", "--help"} & set(sys.argv):
        print(_HELP)
    # Ryu's parser reads the configuration first, and would fail on a byte-order mark.
    cfg.open = _open_configuration  # type: ignore[attr-defined]
    _stop_on_signals(framework.eventlet)
    is_version_logged = False

    def filter_record(record: logging.LogRecord) -> bool:
        """Log the framework's version on the first ``record``, and drop its app loading messages unless verbose."""
        nonlocal is_version_logged
        if not is_version_logged:
            is_version_logged = True
            _add_log_timestamps()
            logging.getLogger(__name__).info("running on %s", framework.DESCRIPTION)
        return framework.cfg.CONF.verbose or not str(record.msg).startswith(_SUPPRESSED_LOG_PREFIXES)

    framework.app_manager.LOG.addFilter(filter_record)
    # Silences eventlet's warning about a lock that it could not patch, which no thread uses.
    logging.lastResort = logging.NullHandler()
    logging.getLogger("numba").setLevel(logging.WARNING)
    try:
        framework.run_manager()
    except cfg.Error as error:
        sys.exit(f"ryu-manager: {escape_unprintable(error)}")


def _add_log_timestamps() -> None:
    """Add timestamps to the stream handlers for which --log-config-file sets no format. Syslog adds its own."""
    for handler in logging.getLogger().handlers:
        if handler.formatter is None and isinstance(handler, logging.StreamHandler):
            handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))


def _open_configuration(path: str, *_: object, **__: object) -> io.StringIO:
    os.stat(path)  # Ryu tries default paths, and expects this OSError for a missing one.
    return io.StringIO(read_text(path))


def _stop_on_signals(eventlet: Any) -> None:
    """Route SIGINT and SIGTERM to the main thread. Ryu ignores an interrupt in any other green thread."""
    main_thread = eventlet.getcurrent()
    reader, writer = os.pipe()
    write = eventlet.patcher.original("os").write

    def on_signal(*_: object) -> None:
        if eventlet.getcurrent() is main_thread:
            raise KeyboardInterrupt
        write(writer, b".")

    def forward_signal() -> None:
        eventlet.hubs.trampoline(reader, read=True)
        eventlet.kill(main_thread, KeyboardInterrupt)

    eventlet.spawn(forward_signal)
    for signal_number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(signal_number, on_signal)
