"""Loss and duplication during a reload, a drain and the removal of a spine, in Mininet with thousands of streams.

Every datagram of every stream is counted, and so are the frames of a unicast flow and of a broadcast.
"""

import argparse
import select
import socket
import struct
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from benchmarks import background_streams
from emulator import packets
from mininet_scripts.controller import RYU_MANAGER
from mininet_scripts.isolation import run_command, run_script, wait_until
from mininet_scripts.lab import Lab
from obsta_app.cli.output import format_table

GROUP = "239.1.1.1"
RATE = 500
PAIRS = (("h2", "h5"), ("h5", "h8"), ("h8", "h11"), ("h11", "h2"))
# An experimental ethertype, and the rate of both its unicast and its broadcast frames.
_ETHERTYPE = 0x88B5
_FRAMES_PER_SECOND = 50
_RECEIVE_BUFFER_FORCE = 33


class SequenceTracker:
    """The received sequence numbers, by traffic type and receiving host."""

    def __init__(self) -> None:
        self._sequences: dict[tuple[str, object], list[int]] = defaultdict(list)

    def record_frame(self, host: str, frame: bytes) -> None:
        if (
            frame[12:14] == b"\x08\x00"
            and frame[30:32] == background_streams.FIRST_GROUP.packed[:2]
            and frame[23] == 17
        ):
            self._sequences["other streams", host].append(int.from_bytes(frame[42:46], "big"))
        elif frame[12:14] == _ETHERTYPE.to_bytes(2, "big"):
            traffic_type = "broadcast" if frame[:6] == packets.BROADCAST else "unicast"
            self._sequences[traffic_type, host].append(int.from_bytes(frame[14:18], "big"))

    def get_totals(self) -> dict[str, Counter[str]]:
        totals: dict[str, Counter[str]] = defaultdict(Counter)
        for (traffic_type, _), sequences in self._sequences.items():
            distinct = len(set(sequences))
            lost = max(sequences) - min(sequences) + 1 - distinct
            totals[traffic_type].update(received=distinct, lost=lost, duplicated=len(sequences) - distinct)
        return totals


@contextmanager
def track_traffic(lab: Lab) -> Iterator[SequenceTracker]:
    """Yield a tracker of received frames, while h1 sends numbered unicast frames to h11, and broadcasts."""
    tracker, stop_event = SequenceTracker(), threading.Event()
    sockets = {lab.open_packet_socket(member): member for _, member in PAIRS}
    for packet_socket in sockets:
        packet_socket.setsockopt(socket.SOL_SOCKET, _RECEIVE_BUFFER_FORCE, 8 << 20)
    source_mac, unicast_mac = (bytes.fromhex(lab.net[host].MAC().replace(":", "")) for host in ("h1", "h11"))
    outgoing = lab.open_packet_socket("h1", _ETHERTYPE)

    def exchange_frames() -> None:
        sequence, send_time = 0, time.monotonic()
        while not stop_event.is_set():
            for packet_socket in select.select(list(sockets), [], [], max(0.0, send_time - time.monotonic()))[0]:
                frame, (_, _, direction, *_) = packet_socket.recvfrom(2048)
                if direction != socket.PACKET_OUTGOING:
                    tracker.record_frame(sockets[packet_socket], frame)
            if time.monotonic() >= send_time:
                for destination in (unicast_mac, packets.BROADCAST):
                    outgoing.send(struct.pack("!6s6sHI42x", destination, source_mac, _ETHERTYPE, sequence))
                sequence, send_time = sequence + 1, time.monotonic() + 1 / _FRAMES_PER_SECOND

    thread = threading.Thread(target=exchange_frames)
    thread.start()
    try:
        yield tracker
    finally:
        stop_event.set()
        thread.join()


def find_busiest_spine(lab: Lab) -> int:
    streams: Counter[int] = Counter()
    for link in lab.controller.api.list_items("links"):
        streams[int(link["b"]["switch"], 16)] += link["a_to_b"]["streams"]
    return streams.most_common(1)[0][0]


def get_interfaces(lab: Lab, dpid: int) -> Iterable[str]:
    return (interface.name for interface in lab.net[lab.names[dpid]].intfList() if interface.link)


def run_maintenance(lab: Lab, stream_count: int) -> dict[str, Counter[str]]:
    """Run the steps on a ``leafspine`` lab. Return the received, lost and duplicated counts by traffic type."""
    controller, obsta = lab.controller, RYU_MANAGER.with_name("obsta")
    background_streams.establish_streams(lab, stream_count, PAIRS)
    lab.start_sender("h1", GROUP, RATE)
    receivers = [lab.start_receiver(host, GROUP).wait_for_datagrams() for host in ("h4", "h7")]
    with lab.enter_host("h1"):
        run_command("ping", "-c", 2, "-i", 0.2, lab.get_address("h11"))
    with track_traffic(lab) as tracker:
        receivers[0].wait_for_datagrams(RATE)
        (lab.directory / "tv.m3u").write_text(f"#EXTM3U\n#EXTINF:-1,News\nudp://@{GROUP}:5004\n")
        controller.options.update(channels="tv.m3u", static_members="leaf 4:1 News")
        controller.sections["obsta.port.leaf 2:3"] = {"native_vlan": 20}
        controller.write_configuration()
        assert "changed: channels, static_members, ports" in run_command(obsta, "reload")
        wait_until(lambda: controller.get("why", "leaf 4", 1, "News")["receiving"], "the static member")
        receivers[0].wait_for_datagrams(RATE)

        spine = find_busiest_spine(lab)
        assert "safe to unplug" in run_command(obsta, "drain", lab.names[spine])
        lab.set_port_state("down", *get_interfaces(lab, spine))
        run_command("ovs-vsctl", "del-br", lab.names[spine])
        receivers[0].wait_for_datagrams(background_streams.SEND_INTERVAL_SECONDS * RATE)
    assert "is drained: traffic avoids it" in run_command(obsta, "health")
    totals = {"one fast stream": Counter[str](), **tracker.get_totals()}
    for report in (receiver.get_report() for receiver in receivers):
        totals["one fast stream"].update({name: report[name] for name in ("received", "lost", "duplicated")})
    return totals


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--streams", type=int, default=2000)
    parser.add_argument("--runs", type=int, default=3)
    arguments, rows, columns = parser.parse_args(), [], ("received", "lost", "duplicated")
    for number in range(1, arguments.runs + 1):
        with Lab("leafspine", background_streams.OPTIONS) as lab:
            totals, dropped = run_maintenance(lab.start(), arguments.streams), lab.count_overruns()
        rows += [
            (number, traffic_type, *(counts[name] for name in columns), dropped)
            for traffic_type, counts in totals.items()
        ]
    print(format_table(("run", "traffic", *columns, "all that the kernel dropped"), rows))


if __name__ == "__main__":
    run_script(main)
