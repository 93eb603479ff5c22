"""Abstracts over Ryu and its fork os-ken. Importing this module installs eventlet.

Ryu is used if it is installed, unless ``OBSTA_FRAMEWORK=os-ken`` is set.
"""

import errno
import importlib
import importlib.machinery
import importlib.metadata
import importlib.util
import itertools
import logging
import os
import sys
import warnings
from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import Any

from obsta_app.inputs.textfile import InputError

_framework_name = os.environ.get("OBSTA_FRAMEWORK") or ("ryu" if importlib.util.find_spec("ryu") else "os-ken")
if _framework_name not in ("ryu", "os-ken") or not importlib.util.find_spec(_framework_name.replace("-", "_")):
    sys.exit(f"ryu-manager: OBSTA_FRAMEWORK is {_framework_name!r}; it must be ryu or os-ken, and installed")
IS_RYU = _framework_name == "ryu"
DESCRIPTION = f"{'Ryu' if IS_RYU else 'os-ken'} {importlib.metadata.version(_framework_name)}"
# Nothing here resolves names, and loading the green resolver takes longer than all of Ryu.
os.environ.setdefault("EVENTLET_NO_GREENDNS", "yes")


def _import_module(name: str) -> Any:
    return importlib.import_module(f"{'ryu' if IS_RYU else 'os_ken'}.{name}")


with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import eventlet
    import eventlet.wsgi

    from obsta_app.openflow import green_hub, tls

    eventlet.wsgi.ALREADY_HANDLED = []  # Ryu imports this name, which eventlet no longer has.
    hub = _import_module("lib.hub")
    if not IS_RYU:
        green_hub.install_primitives(hub)
    ofp, parser = _import_module("ofproto.ofproto_v1_3"), _import_module("ofproto.ofproto_v1_3_parser")
    cfg, events, handler = (
        _import_module("cfg"),
        _import_module("controller.ofp_event"),
        _import_module("controller.handler"),
    )
    # Ryu's two modules import each other, and only this order works.
    app_manager = _import_module("base.app_manager")

App: Any = app_manager.RyuApp if IS_RYU else app_manager.OSKenApp
type WsgiApp = Callable[..., Any]


class Datapath:
    """The minimal datapath that the library needs to serialize or parse a message."""

    ofproto, ofproto_parser = ofp, parser


def run_manager() -> None:
    """Read the command line, load the apps and run them until interrupted."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        eventlet.monkey_patch(thread=False)
        _patch_app_loader()
        _patch_accept()
        _patch_stop()
        _install_tls()
        if IS_RYU:
            cfg.CONF.register_cli_opt(cfg.StrOpt("ciphers", help="list of TLS ciphers to enable"))
            parser.NXAction.data = b""  # Otherwise ofctl_rest fails to print a bypass's action.
        main = _import_module("cmd.manager").main if IS_RYU else _prepare_os_ken()
    for option in _import_module("app.wsgi").CONF._opts.values() if IS_RYU else ():
        if option["opt"].dest == "wsapi_host":
            option["opt"].help = "address of REST and the live map (default: 127.0.0.1 with obsta_app, else 0.0.0.0)"
    main()


def register_web_server(create_server: Callable[[WsgiApp | None], Callable[[], None]]) -> Callable[[], None] | None:
    """Have ``create_server`` build the only web server from the other apps' WSGI application, or from None.

    Ryu runs it instead of its own once all apps are loaded. With os-ken the caller must run the returned function.
    """
    if not IS_RYU:
        return create_server(None)
    wsgi = _import_module("app.wsgi")

    def start_service(manager: Any) -> Callable[[], None]:
        return create_server(
            next((app for app in manager.contexts.values() if isinstance(app, wsgi.WSGIApplication)), None)
        )

    wsgi.start_service = start_service
    return None


def find_missing_gui_directory() -> str | None:
    """Return the HTML directory of a loaded ``gui_topology`` if it is missing, as in Ryu's package on PyPI."""
    app = sys.modules.get("ryu.app.gui_topology.gui_topology")
    html_directory = os.path.join(app.PATH, "html") if app else None
    return html_directory if html_directory and not os.path.isdir(html_directory) else None


def wrap_sockets(wrap: Callable[[Any, Any], Any]) -> None:
    """Replace the socket of each new switch connection with ``wrap(socket, address)``."""
    datapath_class = _import_module("controller.controller").Datapath
    original_init = datapath_class.__init__
    datapath_class.__init__ = lambda self, connection, address: original_init(self, wrap(connection, address), address)


def has_event_handler(event_type: type) -> bool:
    """Return whether any app has a handler for ``event_type``."""
    brick = app_manager.lookup_service_brick("ofp_event")
    return bool(brick.observers.get(event_type) or brick.event_handlers.get(event_type))


def get_web_address() -> tuple[str, int]:
    """Return ``--wsapi-host`` and ``--wsapi-port``. Unlike in Ryu, the default host is loopback."""
    cfg.CONF.set_default("wsapi_host", "127.0.0.1")
    return cfg.CONF.wsapi_host, cfg.CONF.wsapi_port


def check_switch_addresses() -> None:
    """Raise InputError for an invalid address. In the framework it would end the thread that accepts all switches."""
    for address in cfg.CONF.ofp_switch_address_list:
        try:
            is_valid = 0 < _import_module("controller.controller")._split_addr(address)[1] < 1 << 16
        except ValueError:
            is_valid = False
        if not is_valid:
            raise InputError("--ofp-switch-address-list", None, f"{address!r} is not IPV4:PORT or [IPV6]:PORT")


def _patch_app_loader() -> None:
    """Both frameworks load a file with ``load_module``, which Python no longer has.

    Both also take an app name that exists in the working directory for a file, even if it is a directory.
    """
    loader = _import_module("utils")
    import_file = loader.import_module
    loader.load_source = _load_source
    loader.import_module = lambda name: importlib.import_module(name) if os.path.isdir(name) else import_file(name)


def _load_source(name: str, path: str) -> ModuleType:
    spec = importlib.util.spec_from_file_location(name, path)
    if spec is None or spec.loader is None:
        raise ImportError(f"cannot load the app {path}: its name must end in .py")
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


class RetryingListener:
    """A listening socket whose ``accept`` retries transient errors such as EMFILE, which would end its server."""

    def __init__(self, listener: Any) -> None:
        self._listener = listener

    def __getattr__(self, name: str) -> Any:
        return getattr(self._listener, name)

    def accept(self) -> Any:
        for attempt in itertools.count():
            try:
                return self._listener.accept()
            except OSError as error:
                if error.errno not in (errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM, errno.ECONNABORTED):
                    raise
                if not attempt:
                    logging.getLogger(__name__).warning("cannot accept a connection for now: %s", error.strerror)
                hub.sleep(0.2)


def _patch_accept() -> None:
    original_serve = hub.StreamServer.serve_forever

    def serve_forever(server: Any) -> None:
        server.server = RetryingListener(server.server)
        original_serve(server)

    hub.StreamServer.serve_forever = serve_forever


def _patch_stop() -> None:
    """Limit ``App.stop`` to 1 s, since apps such as ryu.topology.switches have threads that never exit."""
    original_stop = App.stop

    def stop_with_timeout(app: Any) -> None:
        with hub.Timeout(1, False):
            original_stop(app)

    App.stop = stop_with_timeout


def _install_tls() -> None:
    """Replace the frameworks' TLS, which covers only accepted connections and ignores incomplete flags."""
    module = _import_module("controller.controller")
    controller_class = module.OpenFlowController
    initialise_plaintext = controller_class.__init__

    def initialise_controller(controller: Any) -> None:
        check_switch_addresses()
        if contexts := tls.load_contexts(cfg.CONF):
            tls.log_warnings(cfg.CONF)
            controller.server_loop = partial(run_server, contexts.server)
            controller.spawn_client_loop = partial(spawn_client, contexts.client, controller)
        initialise_plaintext(controller)

    def run_server(context: Any, _tcp_port: int, tls_port: int) -> None:
        handle = tls.wrap_handler(module.datapath_connection_factory, context)
        hub.StreamServer((cfg.CONF.ofp_listen_host, tls_port), handle).serve_forever()

    def spawn_client(context: Any, controller: Any, address: Any, interval: float | None = None) -> None:
        handle = tls.wrap_handler(module.datapath_connection_factory, context)
        client = controller._clients[address] = hub.StreamClient(address)
        hub.spawn(client.connect_loop, handle, interval or cfg.CONF.ofp_switch_connect_interval)

    controller_class.__init__ = initialise_controller


def _prepare_os_ken() -> Callable[[], None]:
    """Return a ``main`` function with the flags of ``ryu-manager``, since os-ken no longer has a manager command."""
    log = _import_module("log")
    _import_module("controller.controller")
    cfg.CONF.register_cli_opts(
        [
            cfg.MultiStrOpt("app", positional=True, default=[], help="application module to run"),
            cfg.ListOpt("app-lists", default=[], help="application modules to run"),
            cfg.StrOpt("pid-file", help="file to write the process id to"),
            cfg.StrOpt("wsapi-host", default="127.0.0.1", help="address of the web server"),
            cfg.IntOpt("wsapi-port", default=8080, help="port of the web server"),
        ]
    )
    _import_module("topology.switches")  # It adds --observe-links.

    def main() -> None:
        cfg.CONF(project="ryu", version=f"ryu-manager ({DESCRIPTION})")
        log.init_log()
        eventlet.monkey_patch(thread=True)
        if cfg.CONF.pid_file:
            with open(cfg.CONF.pid_file, "w") as file:
                file.write(str(os.getpid()))
        manager = app_manager.AppManager.get_instance()
        names = [
            name.replace("ryu.", "os_ken.", 1) if name.startswith("ryu.") else name
            for name in cfg.CONF.app_lists + cfg.CONF.app
        ]
        manager.load_apps(names or ["os_ken.controller.ofp_handler"])
        try:
            hub.joinall(manager.instantiate_apps(**manager.create_contexts()))
        finally:
            manager.close()

    return main
