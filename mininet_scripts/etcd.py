"""A private etcd server on the loopback interface."""

import itertools
import json
import shutil
import socket
import ssl
import urllib.request
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from mininet_scripts.controller import find_free_ports
from mininet_scripts.isolation import LabError, start_daemon, stop_process, wait_until


class EtcdServer:
    """A context manager, which can be entered again to restart the server with its data."""

    def __init__(
        self, directory: Path, scheme: str = "http", flags: Sequence[object] = (), ports: Sequence[int] = ()
    ) -> None:
        if not shutil.which("etcd"):
            raise LabError("this needs etcd, which Debian has as etcd-server")
        self.port, peer = ports or itertools.islice(find_free_ports(), 2)
        self.url, self._directory = f"{scheme}://127.0.0.1:{self.port}", directory
        self.data = directory / "etcd"
        self._command = ["etcd", "--data-dir", self.data, "--listen-peer-urls", f"http://127.0.0.1:{peer}"]
        self._command += ["--listen-client-urls", self.url, "--advertise-client-urls", self.url, *flags]

    @classmethod
    def create_cluster(cls, directory: Path, size: int) -> list[EtcdServer]:
        """Return the ``size`` members of one cluster. They respond once a quorum of them has been entered."""
        ports = list(itertools.islice(find_free_ports(), 2 * size))
        peers = [f"m{index}=http://127.0.0.1:{port}" for index, port in enumerate(ports[size:])]
        members = []
        for peer, port, peer_port in zip(peers, ports, ports[size:]):
            name, _, url = peer.partition("=")
            (directory / name).mkdir()
            flags = "--name", name, "--initial-advertise-peer-urls", url, "--initial-cluster", ",".join(peers)
            members.append(cls(directory / name, flags=flags, ports=(port, peer_port)))
        return members

    def use_config_file(self, settings: str = "") -> None:
        """Use a configuration file with ``settings`` instead of flags. etcd 3.4 then has different defaults."""
        urls = (
            f"listen-client-urls: {self.url}\nadvertise-client-urls: {self.url}\nlisten-peer-urls: {self._command[4]}\n"
        )
        (path := self._directory / "etcd.yml").write_text(f"data-dir: {self.data}\n{urls}{settings}")
        self._command = ["etcd", "--config-file", path]

    def __enter__(self) -> EtcdServer:
        self._process = start_daemon(self._command, self._directory / "etcd.log")
        wait_until(self._is_listening, "etcd")
        return self

    def __exit__(self, *_: object) -> None:
        stop_process(self._process)

    def post(self, path: str, context: ssl.SSLContext | None = None, **body: object) -> Any:
        handlers = urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=context)
        with urllib.request.build_opener(*handlers).open(
            f"{self.url}/v3/{path}", json.dumps(body).encode(), 10
        ) as reply:
            return json.load(reply)

    def _is_listening(self) -> bool:
        with suppress(OSError), socket.create_connection(("127.0.0.1", self.port)):
            return True
        return False
