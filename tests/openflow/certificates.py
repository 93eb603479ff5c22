"""Self-signed certificates, and the controller's flags for them."""

from pathlib import Path
from typing import NamedTuple

from mininet_scripts.isolation import run_command


class KeyPair(NamedTuple):
    """Paths of a private key and its certificate."""

    key: Path
    certificate: Path


def create_certificate(directory, name):
    pair = KeyPair(directory / f"{name}.key", directory / f"{name}.pem")
    request = f"req -x509 -newkey rsa:2048 -nodes -subj /CN={name}"
    run_command("openssl", *request.split(), "-keyout", pair.key, "-out", pair.certificate)
    return pair


def format_tls_flags(controller, switch):
    return "--ctl-privkey", controller.key, "--ctl-cert", controller.certificate, "--ca-certs", switch.certificate
