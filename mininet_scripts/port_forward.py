"""Forwards a loopback port of the host to the controller's web server in a lab's namespace."""

import os
import select
import socket
import threading
from contextlib import suppress

from obsta_app.api import peers

WEB_PORT = 8080
_NOBODY_UID = 65534


class PortForwarder:
    """Create it outside the namespace and ``open`` it inside: sockets and threads keep their initial namespace."""

    def __init__(self) -> None:
        try:
            self._listener = socket.create_server(("127.0.0.1", WEB_PORT))
        except OSError:
            self._listener = socket.create_server(("127.0.0.1", 0))
        self._diag_socket = peers.open_diag_socket()
        self.url = f"http://127.0.0.1:{self._listener.getsockname()[1]}"

    def open(self) -> None:
        threading.Thread(target=self._accept_connections, daemon=True).start()

    def close(self) -> None:
        with suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
        self._diag_socket.close()

    def _accept_connections(self) -> None:
        with suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                threading.Thread(
                    target=_relay_connection, args=(client, self._get_relay_uid(client)), daemon=True
                ).start()

    def _get_relay_uid(self, client: socket.socket) -> int:
        """Return the uid to present to the controller: the client's, or this process's for the user who ran sudo."""
        uid = peers.get_peer_uid(client, self._diag_socket)
        if uid is None:
            return _NOBODY_UID
        return os.geteuid() if str(uid) == os.environ.get("SUDO_UID") else uid


def _relay_connection(client: socket.socket, uid: int) -> None:
    with client, suppress(OSError), socket.socket() as upstream:
        os.fchown(upstream.fileno(), uid, -1)
        upstream.connect(("127.0.0.1", WEB_PORT))
        while True:
            for origin in select.select([client, upstream], [], [])[0]:
                if not (data := origin.recv(1 << 16)):
                    return
                (upstream if origin is client else client).sendall(data)
