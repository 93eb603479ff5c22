"""Intercepts a switch's socket, which is shared with Ryu.

Ryu reads each message with two system calls, parses it into objects and queues it, which costs more than OBSTA's
handling of most messages. The interceptor therefore reads in bulk, offers each message to OBSTA first, and passes the
rest to Ryu. The writes of both go through it too, and never block.
"""

import fcntl
import logging
import socket
import ssl
import termios
import time
from collections.abc import Callable, Generator
from contextlib import closing, suppress
from functools import partial
from typing import Any

from obsta_app.openflow.framework import eventlet, hub, ofp
from obsta_app.openflow.read_scheduler import TIME_SLICE_SECONDS, ReadScheduler

log = logging.getLogger(__name__)

_HEADER_SIZE = 8
_FEATURES_REPLY = 6
_READ_SIZE = 8192
# Only these message types wait for a time slice. All others are cheap, and some are urgent.
_EXPENSIVE_TYPES = (ofp.OFPT_PACKET_IN, ofp.OFPT_MULTIPART_REPLY, ofp.OFPT_FLOW_REMOVED)


class SocketInterceptor:
    """A socket wrapper. ``on_message`` gets each complete message, and returns True to withhold it from Ryu.

    ``on_hello`` gets the switch's address and hello, and ``on_foreign_message`` each message that Ryu's apps send.
    """

    def __init__(
        self,
        connection: Any,
        address: Any,
        scheduler: ReadScheduler,
        on_hello: Callable[[str, bytes], None],
        on_foreign_message: Callable[[bytes], None],
    ) -> None:
        self._host = str(address[0])
        self._on_hello = partial(on_hello, self._host)
        self._on_foreign_message = on_foreign_message
        self.on_message: Callable[[bytes], bool] | None = None
        self.is_auxiliary, self.bytes_read = False, 0
        self._connection, self._read_buffer = connection, b""
        # Throttled means that `_read_buffer` holds a complete message that waits for a time slice.
        self._scheduler, self._is_throttled, self._last_slice_time = scheduler, False, 0.0
        # The non-blocking socket that eventlet wraps, or None with TLS.
        self._raw_socket = None if hasattr(connection, "cipher") else connection.fd
        self._write_queue: list[bytes] = []

    def __getattr__(self, name: str) -> Any:
        return getattr(self._connection, name)

    @property
    def has_unread(self) -> bool:
        """Whether any received data has not been passed to ``on_message`` yet."""
        if self._is_throttled or (not self._raw_socket and self._connection.pending()):
            return True
        try:
            return any(fcntl.ioctl(self._connection.fileno(), termios.FIONREAD, bytes(4)))
        except OSError, ValueError:  # It has been closed.
            return False

    def recv(self, _: int) -> bytes:
        """Return complete messages for Ryu, regardless of the requested size, or no bytes once the socket is closed."""
        with closing(self._read_tcp_chunks() if self._raw_socket else self._read_tls_chunks()) as chunks:
            for chunk in chunks:
                if forwarded := self._dispatch_messages(chunk):
                    return forwarded
        return b""

    def _dispatch_messages(self, chunk: bytes) -> bytes:
        self.bytes_read += len(chunk)
        data, offset, forwarded, start_time = self._read_buffer + chunk, 0, [], time.perf_counter()
        deadline = start_time + TIME_SLICE_SECONDS if self._is_throttled or not self._scheduler.is_exhausted else 0.0
        if self._is_throttled:
            self._is_throttled, self._last_slice_time = False, start_time
        while len(data) - offset >= _HEADER_SIZE:
            end = offset + max(_HEADER_SIZE, data[offset + 2] << 8 | data[offset + 3])
            if end > len(data):
                break
            if data[offset + 1] in _EXPENSIVE_TYPES and time.perf_counter() > deadline:
                self._is_throttled = True
                break
            message, offset = data[offset:end], end
            if not (self.on_message and self.on_message(message)):
                forwarded.append(message)
                if message[1] == ofp.OFPT_HELLO:
                    self._on_hello(message)
                if message[1] == _FEATURES_REPLY:  # Ryu parses auxiliary_id, but ignores it.
                    self.is_auxiliary = any(message[21:22])
        self._read_buffer = data[offset:]
        self._scheduler.charge_time(time.perf_counter() - start_time)
        return b"".join(forwarded)

    def _drain_read_buffer(self) -> Generator[bytes]:
        """Yield an empty chunk in each time slice until no complete message remains in ``_read_buffer``."""
        while self._is_throttled:
            self._scheduler.wait_for_slice(self._last_slice_time)
            yield b""

    def _read_tls_chunks(self) -> Generator[bytes]:
        yield from self._drain_read_buffer()
        try:
            while chunk := self._connection.recv(_READ_SIZE):
                yield chunk
                yield from self._drain_read_buffer()
                hub.sleep(0)
        except ssl.SSLError as error:
            # In TLS 1.3 a switch rejects our certificate after the handshake. Ryu would treat this error as a timeout.
            log.warning("TLS with %s failed: %s", self._host, error)

    def _read_tcp_chunks(self) -> Generator[bytes]:
        """Yield received chunks. The socket stays registered, whereas eventlet's ``recv`` registers it each time."""
        loop, thread = eventlet.hubs.get_hub(), eventlet.getcurrent()
        listener = loop.add(loop.READ, self._connection.fileno(), thread.switch, thread.throw, None)
        # Ryu checks whether the datapath is still active whenever a read times out.
        timer = loop.schedule_call_global(self._connection.gettimeout(), thread.throw, TimeoutError())
        try:
            while True:
                if self._is_throttled:
                    yield from self._drain_read_buffer()
                loop.switch()
                try:
                    chunk = self._connection.fd.recv(_READ_SIZE)
                except BlockingIOError:
                    continue
                if not chunk:
                    return
                yield chunk
        finally:
            timer.cancel()
            loop.remove(listener)

    def sendall(self, data: bytes) -> None:
        """Send a message of Ryu or of another app."""
        self._on_foreign_message(data)
        self.write(data)

    def write(self, data: bytes) -> None:
        """Send ``data`` without blocking. A green thread sends whatever the socket does not accept immediately."""
        if not self._write_queue:
            try:
                sent = self._raw_socket.send(data) if self._raw_socket else 0
            except OSError:
                sent = 0
            if sent == len(data):
                return
            data = data[sent:]
            hub.spawn(self._flush_write_queue)
        self._write_queue.append(bytes(data))

    def _flush_write_queue(self) -> None:
        try:
            while count := len(self._write_queue):
                self._connection.sendall(b"".join(self._write_queue))
                del self._write_queue[:count]
        # The socket is closed, or Ryu's socket timeout expired. The reader then ends the connection.
        except OSError:
            self._write_queue.clear()
            with suppress(OSError):
                self._connection.shutdown(socket.SHUT_RDWR)
