"""An emulated network with fault injection. Its seed determines every delay, stall, lost probe and background frame."""

import math
from collections import deque

from emulator import packets
from emulator.network import EmulatedNetwork
from obsta_app.switches.manager import Sockets

# Arrival times are rounded up to this step, so that a test takes fewer iterations.
TIME_STEP_SECONDS = 0.02
AUTOCONF_INTERVAL_SECONDS = 4


class _Sockets(Sockets):
    """Reports the emulated control channels' unread messages to the controller."""

    def __init__(self, network):
        self.has_unread = network.has_unread


class FaultInjectingNetwork(EmulatedNetwork):
    """``delays`` has each control channel's one-way delay in seconds, and ``jitter`` its maximum relative increase.

    Every port and host emulates a Linux interface, which sends IPv6 autoconfiguration frames on link-up and
    periodically.
    """

    def __init__(self, links, switch_types=None, seed=0, delays=None, jitter=0.0, probe_loss=0.0, late=(), **options):
        self.delays, self.jitter, self.probe_loss = dict(delays or {}), jitter, probe_loss
        self.paused_until = self.throttled_until = self._next_autoconf_time = self._last_read = 0.0
        self._initially_late = late
        # (host, frame) pairs that are sent periodically, such as router hellos.
        self.periodic_frames = []
        # By switch: the messages in transit in each direction, with their arrival times.
        self._to_switch, self._to_controller = {}, {}
        super().__init__(links, switch_types, seed, **options)

    def restart_controller(self, late=(), as_standby=False, area=None):
        late, self._initially_late, self.paused_until = (*late, *self._initially_late), (), 0.0
        super().restart_controller(late, as_standby, area)
        for controller in self.controllers:
            controller.switches.sockets = _Sockets(self)

    def throttle_controller(self, seconds, messages_per_second=0):
        """For ``seconds``, limit the controller's reads to ``messages_per_second`` per switch. Its timers still run."""
        self.throttled_until, self._read_rate = self.now + seconds, messages_per_second

    def has_unread(self, dpid):
        return dpid in self._to_controller and self._to_controller[dpid][0][0] <= self.now

    def pause_controller(self, seconds):
        """Suspend the controller's reads and timers for ``seconds``."""
        self.paused_until = self.now + seconds

    def disconnect_switch(self, dpid):
        for queues in (self._to_switch, self._to_controller):
            queues.pop(dpid, None)
        super().disconnect_switch(dpid)

    def set_cable(self, end, up, silently=False):
        super().set_cable(end, up, silently)
        for port in (end, self.cables[end]) if up and not silently else ():
            self.send_autoconf_frames(port)

    def send_to_switch(self, dpid, data):
        self._enqueue_message(self._to_switch, dpid, data)
        self._deliver_messages(self._to_switch, dpid, super().send_to_switch)

    def receive_from_switch(self, dpid):
        self._enqueue_message(self._to_controller, dpid, self.switches[dpid].outbox.popleft())
        if self.now >= max(self.paused_until, self.throttled_until):
            self._deliver_messages(self._to_controller, dpid, self.dispatch_message)

    def poll_controllers(self):
        if self.now >= self._next_autoconf_time:
            self._next_autoconf_time = self.now + AUTOCONF_INTERVAL_SECONDS
            for host, frame in self.periodic_frames:
                self.send_frame(host, frame)
            for end in (*self.hosts, *self.cables):
                if self.rng.random() < 0.5:
                    self.send_autoconf_frames(end)
        for dpid in list(self._to_switch):
            self._deliver_messages(self._to_switch, dpid, super().send_to_switch)
        if self.now < self.paused_until:
            return
        if self.now < self.throttled_until:
            self._read_throttled()
            super().poll_controllers()
            return
        if self._to_controller and self.rng.random() < 0.5:  # Timers may run before the sockets are read.
            super().poll_controllers()
        for dpid in self.rng.sample(list(self._to_controller), len(self._to_controller)):
            self._deliver_messages(self._to_controller, dpid, self.dispatch_message)
        if self.next_poll <= self.now or not self.paused_until:
            super().poll_controllers()

    def _read_throttled(self):
        quota, self._last_read = self._read_rate * min(0.1, self.now - self._last_read), self.now
        for dpid in list(self._to_controller):
            self._deliver_messages(
                self._to_controller,
                dpid,
                self.dispatch_message,
                max_count=int(quota + self.rng.random()) if quota else 0,
            )

    def get_next_event_time(self):
        down, up = (
            min((q[0][0] for q in queues.values()), default=math.inf)
            for queues in (self._to_switch, self._to_controller)
        )
        return min(
            down,
            max(self.paused_until, min(max(up, self.throttled_until), self.next_poll)),
            self.now + (TIME_STEP_SECONDS if self.looping_frames else 0.1),
        )

    def _enqueue_message(self, queues, dpid, message):
        delay = self.delays.get(dpid, 0.0)
        if delay:
            delay *= 1 + self.jitter * self.rng.random()
        arrival_time = math.ceil((self.now + delay) / TIME_STEP_SECONDS) * TIME_STEP_SECONDS if delay else self.now
        queues.setdefault(dpid, deque()).append((arrival_time, message))

    def _deliver_messages(self, queues, dpid, receive, max_count=math.inf):
        """Pass up to ``max_count`` due messages of ``dpid`` to ``receive``, in FIFO order as in TCP."""
        while max_count > 0 and dpid in queues and queues[dpid][0][0] <= self.now:
            max_count -= 1
            _, message = queues[dpid].popleft()
            if not queues[dpid]:
                del queues[dpid]
            receive(dpid, message)

    def _transmit_frame(self, dpid, port, frame, trace=()):
        if not (self.probe_loss and packets.is_probe(frame) and self.rng.random() < self.probe_loss):
            super()._transmit_frame(dpid, port, frame, trace)

    def _answer_query(self, end, queried_group, vlan):
        super()._answer_query(end, queried_group, vlan)
        if (queried_group, vlan) == ("::", None) and end in self.joined:
            self.send_frame(end, packets.build_autoconf_frames(_get_host_mac(end))[0])

    def send_autoconf_frames(self, end):
        for frame in packets.build_autoconf_frames(self.switches[end[0]].get_port_mac(end[1])):
            self._transmit_frame(*end, frame)
        if end in self.joined and end not in self.cables:
            for frame in packets.build_autoconf_frames(_get_host_mac(end)):
                self.send_frame(end, frame)


def _get_host_mac(end):
    return bytes([6, 0, 1, 0, end[0] & 255, end[1] & 255])
