"""TLS for OpenFlow connections, accepted and outgoing, on both frameworks. No TLS flag ever results in plaintext."""

import functools
import logging
from collections.abc import Callable
from typing import Any, NamedTuple

from eventlet.green import ssl

from obsta_app.inputs.textfile import InputError

log = logging.getLogger(__name__)

_HANDSHAKE_TIMEOUT_SECONDS = 10.0
_TLS_OPTIONS = "ctl_privkey", "ctl_cert", "ca_certs", "ciphers", "ofp_ssl_listen_port"

type ConnectionHandler = Callable[[Any, Any], None]


class Contexts(NamedTuple):
    """The SSL contexts for accepted and for outgoing connections."""

    server: Any
    client: Any


def load_contexts(conf: Any) -> Contexts | None:
    """Return the contexts for the flags in ``conf``, or None without any TLS flag. Raises InputError."""
    set_options = [name for name in _TLS_OPTIONS if conf[name] is not None]
    if not set_options:
        return None
    if missing := [_format_flag(name) for name in ("ctl_privkey", "ctl_cert") if name not in set_options]:
        raise InputError(_format_flag(set_options[0]), None, f"TLS also needs {' and '.join(missing)}")
    if conf.ofp_tcp_listen_port and not conf.ofp_ssl_listen_port:
        raise InputError("--ofp-tcp-listen-port", None, "it has no effect with TLS; use --ofp-ssl-listen-port")
    return _create_contexts(conf.ctl_privkey, conf.ctl_cert, conf.ca_certs, conf.ciphers)


def log_warnings(conf: Any) -> None:
    if conf.ca_certs is None:
        log.warning("TLS without --ca-certs verifies no certificate: any peer can connect as a switch")
    if conf.ofp_tcp_listen_port:
        log.warning("--ofp-tcp-listen-port %d is not opened, since all switches use TLS", conf.ofp_tcp_listen_port)


def wrap_handler(handle: ConnectionHandler, context: Any) -> ConnectionHandler:
    """Return a handler that completes the handshake and then calls ``handle``. A repeated error is logged once."""
    last_error = None

    def handle_with_tls(connection: Any, address: Any) -> None:
        nonlocal last_error
        is_server = context.protocol == ssl.PROTOCOL_TLS_SERVER
        try:
            connection.settimeout(_HANDSHAKE_TIMEOUT_SECONDS)
            connection = context.wrap_socket(connection, server_side=is_server, do_handshake_on_connect=False)
            connection.settimeout(_HANDSHAKE_TIMEOUT_SECONDS)
            connection.do_handshake()
        except OSError as error:
            connection.close()
            if last_error != (last_error := (address[0], str(error))):
                log.warning("TLS with %s failed: %s", *last_error)
        else:
            last_error = None
            handle(connection, address)

    return handle_with_tls


@functools.cache
def _create_contexts(key_file: str, certificate_file: str, ca_file: str | None, ciphers: str | None) -> Contexts:
    contexts = Contexts(ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT))
    for context in contexts:
        # A switch's certificate, such as one from ovs-pki, does not name its address.
        context.check_hostname = False
        context.verify_mode = ssl.CERT_NONE if ca_file is None else ssl.CERT_REQUIRED
        _apply_flag("--ctl-cert and --ctl-privkey", context.load_cert_chain, certificate_file, key_file)
        if ca_file is not None:
            _apply_flag("--ca-certs", context.load_verify_locations, ca_file)
        if ciphers is not None:
            _restrict_ciphers(context, ciphers)
    return contexts


def _restrict_ciphers(context: Any, ciphers: str) -> None:
    """OpenSSL has one list for TLS 1.3 and one for TLS 1.2. Disable a version for which ``ciphers`` names nothing."""
    names = ciphers.split(":")
    if suites := [name for name in names if name.startswith("TLS_")]:
        _apply_flag("--ciphers", context.set_ciphersuites, ":".join(suites))
    else:
        context.maximum_version = ssl.TLSVersion.TLSv1_2
    if others := [name for name in names if name not in suites]:
        _apply_flag("--ciphers", context.set_ciphers, ":".join(others))
    else:
        context.minimum_version = ssl.TLSVersion.TLSv1_3


def _apply_flag(flag: str, setter: Callable[..., object], *values: str) -> None:
    try:
        setter(*values)
    except OSError as error:
        cause = error.strerror or error.args[0]
        raise InputError(flag, None, f"cannot use {' and '.join(map(repr, values))}: {cause}") from None


def _format_flag(option: str) -> str:
    return f"--{option.replace('_', '-')}"
