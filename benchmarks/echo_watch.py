"""Measures a controller's pauses externally: a portless switch in a separate process times echo requests."""

import multiprocessing
import select
import socket
import time
from typing import Any

from emulator.fake_switch import FakeSwitch
from emulator.wire import ECHO, ECHO_REPLY, HELLO

DPID = 0xEC40
INTERVAL_SECONDS = 0.005
MAX_RUN_SECONDS = 3600


class EchoMonitor:
    """A context manager that measures the echo latency of the controller on ``port``."""

    def __init__(self, port: int) -> None:
        context = multiprocessing.get_context("spawn")
        self._max_latency = context.Value("d", 0.0)
        self._process = context.Process(target=_measure_echoes, args=(port, self._max_latency), daemon=True)

    def __enter__(self) -> EchoMonitor:
        self._process.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._process.terminate()
        self._process.join()

    def pop_max_latency(self) -> float:
        """Return the maximum echo latency in seconds since the last call."""
        with self._max_latency.get_lock():
            max_latency, self._max_latency.value = self._max_latency.value, 0.0
        assert max_latency and self._process.is_alive(), "no echo reply was received"
        return max_latency


def _measure_echoes(port: int, max_latency: Any) -> None:
    switch, connection = FakeSwitch(DPID), socket.create_connection(("127.0.0.1", port))
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    switch.send_message(HELLO)
    request_time, deadline = None, time.monotonic() + MAX_RUN_SECONDS
    while time.monotonic() < deadline:
        connection.sendall(b"".join(switch.outbox))
        switch.outbox.clear()
        if select.select([connection], [], [], INTERVAL_SECONDS)[0]:
            if not (data := connection.recv(1 << 16)):
                return
            switch.receive_data(data)
        elif request_time is None and switch.flows:
            request_time = time.perf_counter()
            switch.send_message(ECHO)
        while switch.inbox:
            if switch.inbox[0][1] != ECHO_REPLY:
                switch.process_message()
            elif switch.inbox.popleft() and request_time:
                with max_latency.get_lock():
                    max_latency.value, request_time = max(max_latency.value, time.perf_counter() - request_time), None
