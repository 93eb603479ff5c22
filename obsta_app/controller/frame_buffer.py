"""Buffers the frames that hosts send while their port is being probed, until it is classified as a host port."""

from collections import deque
from typing import NamedTuple

from obsta_app.addressing.addresses import SwitchPort
from obsta_app.packets.frames import Frame

# Stream datagrams have a lower limit, which reserves space for ARP and DHCP requests.
MAX_FRAMES = 256
MAX_DATAGRAMS = 128
# The sender of an older frame is assumed to have timed out.
MAX_AGE_SECONDS = 5.0


class BufferedFrame(NamedTuple):
    """A frame with its arrival time."""

    time: float
    frame: Frame
    data: bytes


class FrameBuffer:
    """A bounded frame queue for each port."""

    def __init__(self) -> None:
        self._queues: dict[SwitchPort, deque[BufferedFrame]] = {}

    def add_frame(self, endpoint: SwitchPort, buffered: BufferedFrame, is_datagram: bool) -> bool:
        """Append ``buffered`` to the queue of ``endpoint``. Return False if the queue is full."""
        queue = self._queues.setdefault(endpoint, deque())
        while queue and queue[0].time < buffered.time - MAX_AGE_SECONDS:
            queue.popleft()
        if fits := len(queue) < (MAX_DATAGRAMS if is_datagram else MAX_FRAMES):
            queue.append(buffered)
        return fits

    def pop_frames(self, endpoint: SwitchPort, now: float) -> list[BufferedFrame]:
        return [buffered for buffered in self._queues.pop(endpoint, ()) if buffered.time >= now - MAX_AGE_SECONDS]
