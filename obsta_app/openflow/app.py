"""The Ryu application, which starts the controller, the web server and the leader election."""

import logging
import os
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from obsta_app import __version__
from obsta_app.addressing.addresses import format_dpid
from obsta_app.api import state
from obsta_app.api.access import AccessMiddleware, is_loopback
from obsta_app.api.application import Api
from obsta_app.api.errors import ApiError
from obsta_app.api.files import ConfigFiles
from obsta_app.api.runtime import Runtime
from obsta_app.api.settings import Settings
from obsta_app.api.stores import ClusterStore, FileStore, Store
from obsta_app.cluster.election import ROUND_SECONDS, Election, Leadership
from obsta_app.cluster.etcd import EtcdClient
from obsta_app.config.reader import Setup, read_setup
from obsta_app.controller.core import Controller
from obsta_app.engine import ALGORITHMS, warm_up
from obsta_app.engine.kernels.loading import COMPILING_MESSAGE, defer_compiler_setup
from obsta_app.history import recorder
from obsta_app.inputs.textfile import InputError, escape_unprintable
from obsta_app.networks.tables import YieldingIterator
from obsta_app.openflow import framework, sighup, tls
from obsta_app.openflow.datapaths import Datapaths
from obsta_app.openflow.framework import eventlet, events, handler, hub, ofp
from obsta_app.openflow.gc_policy import GcPolicy
from obsta_app.openflow.read_scheduler import ReadScheduler
from obsta_app.openflow.resolver import Resolver
from obsta_app.openflow.socket_interceptor import SocketInterceptor
from obsta_app.openflow.threads import run_in_thread
from obsta_app.scheduling.cooperative import CooperativeIterator

log = logging.getLogger(__name__)

_MAX_WEB_CLIENTS = 256
_WEB_CLIENT_TIMEOUT_SECONDS = 30
_OPENFLOW_PORT = 6653
# The time limit for flushing the history at shutdown.
_FLUSH_TIMEOUT_SECONDS = 3


class Obsta(framework.App):
    """Owns the green threads, and creates a new controller on each change of role."""

    OFP_VERSIONS = [ofp.OFP_VERSION]  # noqa: RUF012

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        sighup.install_handler()
        conf, (host, port) = framework.cfg.CONF, framework.get_web_address()
        self._files = ConfigFiles(_read_config_files(iter), _read_config_files)
        config, self._datapaths = self._files.setup.config, Datapaths(self._on_stale_generation)
        for warning in self._files.setup.warnings:
            log.warning("%s", warning)
        self._listener = _open_listener("--wsapi-port", host, port)
        framework.check_switch_addresses()
        # Ryu would carry on without its port, or share it with a second controller.
        _open_listener("OpenFlow", conf.ofp_listen_host, self._get_openflow_port()[1]).close()
        self._store: Store = (file_store := FileStore(config.state_path))
        self._election: Election | None = None
        self._has_seen_leader = False
        if config.cluster:
            initial_state = (
                state.serialise_state(self._store.load_state()) if os.path.lexists(config.state_path) else None
            )
            Resolver({str(urlsplit(url).hostname) for url in config.cluster}).patch_getaddrinfo()
            self._election = Election(EtcdClient(config), config.api_url or self._get_web_url(), initial_state)
            self._store = ClusterStore(self._election)
        else:
            file_store.acquire_lock()
        yield_periodically = CooperativeIterator(partial(hub.sleep, 0))
        self._recorder = recorder.Recorder(
            recorder.RecorderDependencies(
                run_in_thread=run_in_thread, sleep=hub.sleep, yield_periodically=yield_periodically
            )
        )
        self._runtime = Runtime(hub.sleep, hub.Semaphore(), self._get_leadership, recorder=self._recorder)
        self._create_controller()
        with defer_compiler_setup(lambda: log.info(COMPILING_MESSAGE)):
            # Before any switch connects, so that a join never waits for JIT compilation.
            warm_up((*ALGORITHMS, config.algorithm), bool(config.group_twins))
        datapaths = self._datapaths
        framework.wrap_sockets(
            partial(
                SocketInterceptor,
                scheduler=ReadScheduler(),
                on_hello=datapaths.on_hello,
                on_foreign_message=datapaths.on_foreign_message,
            )
        )
        self._gc_policy = GcPolicy()
        log.info(
            "OBSTA %s: algorithm %s, slots of %g s",
            __version__,
            self._datapaths.controller.config.algorithm,
            config.slot_length,
        )

    def start(self) -> None:
        super().start()
        self._workers = [hub.spawn(self._datapaths.run_poll_loop, self._gc_policy), hub.spawn(self._run_sighup_loop)]
        self._workers.append(hub.spawn(self._run_state_cleanup_loop))
        self._history_thread = hub.spawn(self._run_history_loop)
        if self._election:
            self._workers.append(hub.spawn(self._run_election_loop, self._election))
        if serve := framework.register_web_server(self._create_web_server):
            self._workers.append(hub.spawn(serve))
        conf, (transport, port) = framework.cfg.CONF, self._get_openflow_port()
        legacy_port_text = "" if conf.ofp_tcp_listen_port or conf.ofp_ssl_listen_port else " and on 6633"
        log.info(
            "waiting for OpenFlow 1.3 switches on %s port %d%s, at %s",
            transport,
            port,
            legacy_port_text,
            conf.ofp_listen_host,
        )

    def stop(self) -> None:
        for worker in self._workers:
            hub.kill(worker)
        if self._election:
            self._election.release_lease()
        with hub.Timeout(_FLUSH_TIMEOUT_SECONDS, False):
            self._recorder.flush_and_close()
        hub.kill(self._history_thread)
        super().stop()
        log.info("stopped; the switches keep forwarding")

    @handler.set_ev_cls(events.EventOFPStateChange, [handler.MAIN_DISPATCHER, handler.DEAD_DISPATCHER])
    def _on_state_change(self, event: Any) -> None:
        is_connected = event.state == handler.MAIN_DISPATCHER
        (self._datapaths.on_connect if is_connected else self._datapaths.on_disconnect)(event.datapath)

    def _get_leadership(self) -> Leadership:
        """Return the applied leadership, which lags the election until the role changes, with current etcd errors."""
        if self._election is None:
            return Leadership(is_leader=True)
        latest = self._election.leadership
        return self._datapaths.leadership._replace(error=latest.error, is_compaction_denied=latest.is_compaction_denied)

    def _create_controller(self, known_switches: frozenset[int] = frozenset()) -> None:
        """Create a new controller, as the leader or a standby. Raises InputError if the stored state is invalid."""
        config, site, *_ = self._files.setup
        controller = Controller(config, site, os.urandom(32), time.perf_counter)
        controller.restart.set_expected_switches(known_switches)
        self._settings = Settings(controller, self._store, time.monotonic, self._datapaths.request_poll, self._files)
        for name, value in self._settings.state.options.items():
            if value != (configured := getattr(config, name)):
                log.warning("%s = %s from %s overrides the configured %s", name, value, self._store.name, configured)
        self._api = Api(controller, self._settings, self._runtime)
        self._recorder.attach_controller(controller)
        self._datapaths.attach_controller(
            controller, self._election.leadership if self._election else Leadership(is_leader=True)
        )

    def _run_sighup_loop(self) -> None:
        while True:
            eventlet.hubs.trampoline(sighup.install_handler(), read=True)
            sighup.consume_signals()
            try:
                # Already reported in the log and in health.
                with self._runtime.write_lock, suppress(ApiError):
                    self._settings.reload_config(CooperativeIterator(self._runtime.yield_control))
            except Exception:
                self._datapaths.report_error()

    def _run_state_cleanup_loop(self) -> None:
        """Remove obsolete entries from the stored state. This may block on etcd, so it cannot run in a poll."""
        while True:
            hub.sleep(1)
            try:
                with self._runtime.write_lock, suppress(ApiError):  # Retried in the next iteration.
                    self._settings.restore_expectations()
                    self._settings.remove_obsolete_successors()
            except Exception:
                self._datapaths.report_error()

    def _run_history_loop(self) -> None:
        while True:
            try:
                self._recorder.run_round()
            except Exception:
                self._datapaths.report_error()
            hub.sleep(recorder.ROUND_SECONDS)

    def _run_election_loop(self, election: Election) -> None:
        while True:
            try:
                with self._runtime.write_lock:
                    previous_state = election.state
                    election.run_round(self._datapaths.generations)
                    self._apply_election_result(election, previous_state != election.state)
            except InputError as error:
                log.error("%s; this controller cannot lead", error)
                election.step_down()
            except Exception:
                self._datapaths.report_error()
            hub.sleep(ROUND_SECONDS)

    def _apply_election_result(self, election: Election, state_changed: bool) -> None:
        previous, leadership = self._datapaths.leadership, election.leadership
        if leadership.is_leader and not previous.is_leader:
            log.info("this controller now leads")
            # If there was a previous leader, the switches have already had time to connect.
            self._create_controller(frozenset(self._datapaths.connections if self._has_seen_leader else ()))
        elif previous.is_leader and not leadership.is_leader:
            self._become_standby("it has lost its lease in etcd")
        elif leadership.generation != previous.generation:
            self._datapaths.renew_roles(leadership)
        elif state_changed and leadership.is_leader:
            self._settings.load_state()
        if leadership.leader and not leadership.is_leader and leadership.leader != previous.leader:
            log.info("standing by for the leader at %s", escape_unprintable(leadership.leader))
        self._has_seen_leader |= bool(leadership.leader)

    def _on_stale_generation(self, dpid: int) -> None:
        if self._election:
            self._election.step_down()
            self._become_standby(f"switch {format_dpid(dpid)} obeys a later leader")

    def _become_standby(self, cause: str) -> None:
        log.warning("this controller no longer leads, since %s", cause)
        self._create_controller()
        self._gc_policy.schedule_full_collection()

    def _get_openflow_port(self) -> tuple[str, int]:
        conf = framework.cfg.CONF
        if tls.load_contexts(conf):
            return "TLS", conf.ofp_ssl_listen_port or _OPENFLOW_PORT
        return "TCP", conf.ofp_tcp_listen_port or _OPENFLOW_PORT

    def _get_web_url(self) -> str:
        host, port = self._listener.getsockname()[:2]
        host = socket.gethostname() if host in ("0.0.0.0", "::") else f"[{host}]" if ":" in host else host
        return f"http://{host}:{port}"

    def _create_web_server(self, fallback_app: framework.WsgiApp | None) -> Callable[[], None]:
        log.info("REST and the live map: %s/", self._get_web_url())
        self._runtime.fallback_app = fallback_app
        if html_directory := framework.find_missing_gui_directory():
            advice = "copy that directory from Ryu's sources, or use the live map at /"
            log.warning(
                "gui_topology cannot serve its pages, since Ryu was installed without %s; %s", html_directory, advice
            )
        application = AccessMiddleware(lambda *request: self._api(*request), lambda: self._files.setup.config)
        web_log = logging.getLogger("obsta_app.web")
        web_log.setLevel(logging.WARNING)
        options = {"log": web_log, "log_output": False, "debug": False, "socket_timeout": _WEB_CLIENT_TIMEOUT_SECONDS}
        # Further clients wait in the kernel's queue, so most file descriptors stay free for switches.
        options["max_size"] = min(_MAX_WEB_CLIENTS, os.sysconf("SC_OPEN_MAX") // 4)
        return lambda: eventlet.wsgi.server(framework.RetryingListener(self._listener), application, **options)


def _read_config_files(yield_periodically: YieldingIterator) -> Setup:
    conf, (host, _) = framework.cfg.CONF, framework.get_web_address()
    directories = [path for directory in conf.config_dir or () for path in sorted(Path(directory).glob("*.conf"))]
    setup = read_setup([*map(os.path.expanduser, conf.config_file), *directories], yield_periodically)
    if not is_loopback(host) and not (setup.config.api_token or setup.config.api_read_token):
        raise InputError("--wsapi-host", None, f"{host} is not loopback, so [obsta] needs an api_token")
    return setup


def _open_listener(purpose: str, host: str, port: int) -> Any:
    try:
        return eventlet.listen((host, port), socket.AF_INET6 if ":" in host else socket.AF_INET, reuse_port=False)
    except (OSError, OverflowError) as error:
        raise InputError(purpose, None, f"cannot listen on {host} port {port}: {error}") from None
