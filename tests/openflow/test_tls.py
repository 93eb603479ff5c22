"""OpenFlow over TLS in both directions, between the controller process and Python's ssl module."""

import socket
import ssl
from contextlib import suppress

import pytest

from mininet_scripts.isolation import wait_until
from tests.openflow.certificates import create_certificate, format_tls_flags

HELLO_PREFIX = b"\4\0"


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    directory = tmp_path_factory.mktemp("keys")
    return {name: create_certificate(directory, name) for name in ("controller", "switch", "untrusted")}


def use_tls_port(process, *flags):
    command = (
        "--ofp-ssl-listen-port" if argument == "--ofp-tcp-listen-port" else argument for argument in process.command
    )
    process.command = (*command, *flags)


def read_hello(connection, identity, trusted, server_side):
    """Return the cipher if the controller sends its OpenFlow hello over TLS, or else None."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if server_side else ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.verify_mode = ssl.CERT_REQUIRED
    context.load_verify_locations(trusted.certificate)
    if identity:
        context.load_cert_chain(identity.certificate, identity.key)
    connection.settimeout(30)
    with suppress(ssl.SSLError, ConnectionError), context.wrap_socket(connection, server_side=server_side) as secured:
        return secured.cipher()[0] if secured.recv(2) == HELLO_PREFIX else None
    return None


@pytest.mark.parametrize(
    ("framework", "cipher"),
    [
        ("ryu", None),
        ("ryu", "ECDHE-RSA-AES128-GCM-SHA256"),
        ("os-ken", "ECDHE-RSA-AES128-GCM-SHA256"),
        ("os-ken", "TLS_CHACHA20_POLY1305_SHA256"),
    ],
)
def test_both_directions_verify_the_peer_and_use_the_ciphers(process, keys, framework, cipher):
    controller, switch, untrusted = keys.values()
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(30)
        process.environment["OBSTA_FRAMEWORK"] = framework
        use_tls_port(process, *format_tls_flags(controller, switch), *(("--ciphers", cipher) if cipher else ()))
        process.command += "--ofp-switch-address-list", f"127.0.0.1:{listener.getsockname()[1]}"
        process.start()

        def open_connection():
            return socket.create_connection(("127.0.0.1", process.openflow_port))

        assert not read_hello(listener.accept()[0], untrusted, controller, server_side=True)
        wait_until(lambda: "certificate verify failed" in process.log, "the log line")
        # The controller connects again after the switch has rejected its certificate.
        assert not read_hello(listener.accept()[0], switch, untrusted, server_side=True)
        for identity in (untrusted, None):
            assert not read_hello(open_connection(), identity, controller, server_side=False)
        outgoing = read_hello(listener.accept()[0], switch, controller, server_side=True)
        accepted = read_hello(open_connection(), switch, controller, server_side=False)
    assert outgoing and accepted
    assert cipher is None or outgoing == accepted == cipher


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--ctl-privkey KEY", "--ctl-privkey: TLS also needs --ctl-cert"),
        ("--ctl-cert CERT", "--ctl-cert: TLS also needs --ctl-privkey"),
        ("--ca-certs CERT", "--ca-certs: TLS also needs --ctl-privkey and --ctl-cert"),
        ("--ciphers HIGH", "--ciphers: TLS also needs"),
        ("--ofp-ssl-listen-port 1", "--ofp-ssl-listen-port: TLS also needs"),
        ("--ctl-privkey KEY --ctl-cert CERT", "--ofp-tcp-listen-port: it has no effect with TLS"),
        ("--ofp-ssl-listen-port 1 --ctl-privkey CERT --ctl-cert CERT", "--ctl-privkey: cannot use"),
        ("--ofp-ssl-listen-port 1 --ctl-privkey KEY --ctl-cert CERT --ca-certs x.pem", "'x.pem': No such file"),
        ("--ofp-ssl-listen-port 1 --ctl-privkey KEY --ctl-cert CERT --ciphers NOPE", "--ciphers: cannot use 'NOPE'"),
        ("--ofp-switch-address-list 127.0.0.1", "'127.0.0.1' is not IPV4:PORT"),
    ],
)
def test_ineffective_tls_flag_aborts_startup(process, keys, flags, expected):
    files = dict(zip(("KEY", "CERT"), keys["controller"]))
    process.command += tuple(files.get(argument, argument) for argument in flags.split())
    process.start(wait=False)
    assert process.process.wait(120) == 1
    assert expected in process.log.splitlines()[-1]
