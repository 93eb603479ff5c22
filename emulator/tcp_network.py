"""Fake switches that speak OpenFlow over loopback TCP to a controller process."""

import selectors
import socket
import threading
import time
from contextlib import contextmanager, suppress

from emulator.fake_network import FakeNetwork
from emulator.wire import HELLO
from mininet_scripts.isolation import wait_until

# Switches are served round-robin in batches of this size, to emulate their concurrency.
MAX_MESSAGES_PER_BATCH = 40


class TcpNetwork(FakeNetwork):
    """A context manager that runs only within ``run_until``. ``disconnected`` lists the dpids whose socket closed."""

    def __init__(self, port, links, **options):
        super().__init__(links, **options)
        self.disconnected, self._selector, self._sockets, self._send_buffers = [], selectors.DefaultSelector(), {}, {}
        self._port, self._busy_switches = port, {}
        self.configure_switches()
        self.connect_switches()

    def configure_switches(self):
        """Override this to modify the switches before they first connect."""

    def connect_switches(self):
        """Give every switch a new connection, as after a restart of the controller."""
        for connection in self._sockets.values():
            with suppress(KeyError):
                self._selector.unregister(connection)
            connection.close()
        self.disconnected.clear()
        self._send_buffers.clear()
        self._busy_switches.clear()
        for dpid, switch in self.switches.items():
            connection = self._sockets[dpid] = wait_until(lambda: _try_connect(self._port), "the OpenFlow port", 180)
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            connection.setblocking(False)
            self._selector.register(connection, selectors.EVENT_READ, switch)
            switch.reset_connection()
            switch.send_message(HELLO)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for connection in self._sockets.values():
            connection.close()
        self._selector.close()

    def run_until(self, condition, description, seconds=30, interval=0.05):
        """Run until ``condition``, polled every ``interval`` seconds, is true, and return its value."""
        deadline = time.monotonic() + seconds
        while not (value := condition()):
            assert time.monotonic() < deadline, f"timed out after {seconds} s waiting for {description}"
            end = time.monotonic() + interval
            self._exchange_messages()
            while time.monotonic() < end:
                self._exchange_messages()
        return value

    @contextmanager
    def run_in_background(self):
        """Run in a thread within the context. Only ``send_frame``, ``join_group`` and ``leave_group`` are safe."""
        done = threading.Event()
        thread = threading.Thread(target=self.run_until, args=(done.is_set, "the test to end", 600))
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()

    def wait_until_discovered(self, controller):
        def is_discovered():
            roles = [port["role"] for switch in controller.api.list_items("switches") for port in switch["ports"]]
            return (roles.count("edge"), roles.count("fabric")) == (len(self.hosts), len(self.cables))

        self.run_until(is_discovered, "discovery", 60, 0.2)

    def _exchange_messages(self):
        self._flush_output()
        for key, _ in self._selector.select(0 if self._busy_switches else 0.005):
            switch, data = key.data, b""
            with suppress(ConnectionError):
                data = key.fileobj.recv(1 << 20)
            if not data:
                self.disconnected.append(switch.dpid)
                self._selector.unregister(key.fileobj)
            switch.receive_data(data)
            self._busy_switches[switch] = None
        for switch in list(self._busy_switches):
            for _ in range(min(len(switch.inbox), MAX_MESSAGES_PER_BATCH)):
                switch.process_message()
            if not switch.inbox:
                del self._busy_switches[switch]
        self._flush_output()

    def _flush_output(self):
        while self.in_flight:
            self.forward_next_frame()
        for dpid, switch in self.switches.items():
            if switch.outbox or dpid in self._send_buffers:
                data, sent = self._send_buffers.pop(dpid, b"") + b"".join(switch.outbox), 0
                switch.outbox.clear()
                with suppress(BlockingIOError, ConnectionError):
                    sent = self._sockets[dpid].send(data)
                if sent < len(data):
                    self._send_buffers[dpid] = data[sent:]


def _try_connect(port):
    with suppress(ConnectionRefusedError):
        return socket.create_connection(("127.0.0.1", port))
