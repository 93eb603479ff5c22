"""A loopback TCP proxy that delays or disconnects the control channel of each switch."""

import asyncio
import threading
import time
from collections.abc import Iterable
from contextlib import suppress
from functools import partial

CONTROLLER_PORT = 6653


class ControlChannelProxy:
    """Must be created in the lab's namespace. Per switch, ``delays`` has the one-way delay in seconds, and ``ports``
    the listening port.
    """

    def __init__(self, switches: Iterable[str]) -> None:
        self.delays = dict.fromkeys(switches, 0.0)
        self._disconnected: set[str] = set()
        self._writers: dict[str, set[asyncio.StreamWriter]] = {switch: set() for switch in self.delays}
        self._loop = asyncio.new_event_loop()
        self._servers = {
            switch: self._loop.run_until_complete(
                asyncio.start_server(partial(self._handle_connection, switch), "127.0.0.1", 0)
            )
            for switch in self.delays
        }
        self.ports = {switch: server.sockets[0].getsockname()[1] for switch, server in self._servers.items()}
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()

    def set_disconnected(self, switch: str, disconnected: bool) -> None:
        (self._disconnected.add if disconnected else self._disconnected.discard)(switch)
        for writer in list(self._writers[switch]) if disconnected else ():
            self._loop.call_soon_threadsafe(writer.close)

    def close(self) -> None:
        asyncio.run_coroutine_threadsafe(self._stop_servers(), self._loop).result(10)
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join(10)
        self._loop.close()

    async def _stop_servers(self) -> None:
        for switch, server in self._servers.items():
            server.close()
            self.set_disconnected(switch, True)
        if relays := asyncio.all_tasks() - {asyncio.current_task()}:
            await asyncio.wait(relays, timeout=5)

    async def _handle_connection(self, switch: str, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        writers = {writer}
        with suppress(OSError):
            controller_reader, controller_writer = await asyncio.open_connection("127.0.0.1", CONTROLLER_PORT)
            writers.add(controller_writer)
            if switch not in self._disconnected:
                self._writers[switch] |= writers
                await asyncio.gather(
                    self._forward_data(switch, reader, controller_writer),
                    self._forward_data(switch, controller_reader, writer),
                )
        self._writers[switch] -= writers
        for open_writer in writers:
            open_writer.close()

    async def _forward_data(self, switch: str, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        queue: asyncio.Queue[tuple[float, bytes]] = asyncio.Queue()

        async def write_delayed() -> None:
            while True:
                send_time, data = await queue.get()
                await asyncio.sleep(send_time - time.monotonic())
                if writer.is_closing():
                    return
                writer.write(data)

        write_task = asyncio.ensure_future(write_delayed())
        with suppress(OSError):
            while data := await reader.read(1 << 16):
                queue.put_nowait((time.monotonic() + self.delays[switch], data))
        write_task.cancel()
        writer.close()
