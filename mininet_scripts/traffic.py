"""Sends or receives a numbered RTP stream on a lab host, with ordinary UDP sockets.

It prints a line of JSON when it is ready, one for each line of input, and one at end of input; then it exits. Given
several groups, it sends each datagram to all, and accepts the first copy, as SMPTE ST 2022-7 does.
"""

import argparse
import errno
import json
import os
import select
import signal
import socket
import struct
import time
from contextlib import suppress
from ipaddress import IPv4Address
from typing import Any

PORT = 5004
TS_PAYLOAD_BYTES = 7 * 188
MAX_RUN_SECONDS = 3600
_RTP_HEADER = struct.Struct("!BBHII")
_MPEG_TS = 33
_ADD_SOURCE_MEMBERSHIP = 39
_JOIN_SOURCE_GROUP = 46
_RECEIVE_BUFFER_FORCE = 33
# Limits the burst with which the sender catches up after a stall.
_MAX_BACKLOG_SECONDS = 0.005
_LINK_DOWN_ERRNOS = errno.ENETUNREACH, errno.ENETDOWN, errno.ENODEV, errno.EADDRNOTAVAIL, errno.ENOBUFS


def _create_socket(group: str) -> socket.socket:
    return socket.socket(socket.AF_INET6 if ":" in group else socket.AF_INET, socket.SOCK_DGRAM)


def join_group(group: str, source: str | None = None) -> socket.socket:
    """Return a socket joined to ``group``. The kernel sends the IGMP or MLD reports, and the leave on close."""
    listener = _create_socket(group)
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    listener.setsockopt(socket.SOL_SOCKET, _RECEIVE_BUFFER_FORCE, 8 << 20)
    listener.bind((group, PORT))
    addresses = [socket.inet_pton(listener.family, address) for address in (group, source) if address]
    if listener.family == socket.AF_INET:
        request = addresses[0] + bytes(4) + b"".join(addresses[1:])
        listener.setsockopt(socket.IPPROTO_IP, _ADD_SOURCE_MEMBERSHIP if source else socket.IP_ADD_MEMBERSHIP, request)
    elif source:
        request = bytes(8) + b"".join(struct.pack("H6x16s104x", socket.AF_INET6, address) for address in addresses)
        listener.setsockopt(socket.IPPROTO_IPV6, _JOIN_SOURCE_GROUP, request)
    else:
        listener.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, addresses[0] + bytes(4))
    return listener


def _write_report(report: dict[str, Any]) -> bool:
    """Consume a request from stdin, and print ``report``. Return False at end of input."""
    request = os.read(0, 64)
    print(json.dumps(report), flush=True)
    return bool(request)


class _SenderSocket:
    """A UDP socket that discards datagrams while its link is down, as an encoder does, and then resumes."""

    def __init__(self, group: str, ttl: int = 1) -> None:
        self._socket, self._address = _create_socket(group), None
        if self._socket.family == socket.AF_INET:
            self._socket.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, ttl)
            with _create_socket(group) as probe_socket, suppress(OSError):
                probe_socket.connect((group, PORT))
                self._address = socket.inet_aton(probe_socket.getsockname()[0])

    def send(self, data: bytes, group: str) -> None:
        try:
            self._socket.sendto(data, (group, PORT))
        except OSError as error:
            if error.errno not in _LINK_DOWN_ERRNOS:
                raise
            # The kernel deletes the multicast route on link down, and does not restore it.
            if self._address:
                with suppress(OSError):
                    self._socket.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, self._address)


def send_stream(group: str, rate: float, video: str | None, ttl: int = 1) -> None:
    """Send ``rate`` datagrams per second to ``group``. The fabric is one LAN, so ``ttl`` 1 crosses it."""
    content = bytes(100)
    if video:
        with open(video, "rb") as file:
            content = file.read()
    sender, sent_count = _SenderSocket(group.partition(",")[0], ttl), 0
    start_time = send_time = time.monotonic()
    print("{}", flush=True)
    while send_time < start_time + MAX_RUN_SECONDS:
        payload = content[sent_count * TS_PAYLOAD_BYTES : (sent_count + 1) * TS_PAYLOAD_BYTES] if video else content
        if select.select([0], [], [], max(0.0, send_time - time.monotonic()) if payload else 1)[0]:
            if not _write_report({"sent": sent_count, "seconds": time.monotonic() - start_time}):
                return
            continue
        if payload:
            # The timestamp field carries the 32-bit sequence number, so the receiver need not unwrap 16 bits.
            for twin in group.split(","):
                sender.send(_RTP_HEADER.pack(0x80, _MPEG_TS, sent_count & 0xFFFF, sent_count, 1) + payload, twin)
            sent_count += 1
        send_time = max(send_time + 1 / rate, time.monotonic() - _MAX_BACKLOG_SECONDS)


def send_round_robin(first_group: str, group_count: int, rate: float) -> None:
    """Keep ``group_count`` streams active with numbered datagrams, sent round-robin in batches of ten."""
    first, sender, sent_count = int(IPv4Address(first_group)), _SenderSocket(first_group), 0
    targets, start_time = [str(IPv4Address(first + number)) for number in range(group_count)], time.monotonic()
    print("{}", flush=True)
    while time.monotonic() < start_time + MAX_RUN_SECONDS:
        if select.select([0], [], [], 10 / rate if sent_count else 0)[0] and not _write_report({"sent": sent_count}):
            return
        for number in range(sent_count, sent_count + 10):
            sender.send(struct.pack("!I16x", number), targets[number % group_count])
        sent_count += 10


def receive_stream(group: str, source: str | None, record: str | None) -> None:
    listeners, start_time = [join_group(twin, source) for twin in group.split(",")], time.monotonic()
    payloads: dict[int, bytes] = {}
    duplicated, reordered, max_sequence, last_arrival, max_gap = 0, 0, 0, 0.0, 0.0
    print("{}", flush=True)
    while time.monotonic() < start_time + MAX_RUN_SECONDS:
        ready = select.select([0, *map(socket.socket.fileno, listeners)], [], [], 1)[0]
        for listener in (listener for listener in listeners if listener.fileno() in ready):
            data, now = listener.recv(2048), time.monotonic()
            sequence = _RTP_HEADER.unpack_from(data)[3]
            duplicated += sequence in payloads
            reordered, max_sequence = (
                reordered + (sequence < max_sequence and sequence not in payloads),
                max(max_sequence, sequence),
            )
            payloads[sequence] = data[_RTP_HEADER.size :] if record else b""
            last_arrival, max_gap = now, max(max_gap, now - (last_arrival or now))
        if 0 in ready:
            lost = max(payloads) - min(payloads) + 1 - len(payloads) if payloads else 0
            counts = {"received": len(payloads), "lost": lost, "duplicated": duplicated, "overtaken": reordered}
            report, max_gap = {**counts, "longest_gap": max_gap}, 0.0
            if not _write_report(report):
                break
    for listener in listeners:
        listener.close()
    if record:
        with open(record, "wb") as file:
            file.writelines(payload for _, payload in sorted(payloads.items()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("role", choices=("send", "receive"))
    parser.add_argument("group")
    parser.add_argument("--rate", type=float, default=200, help="datagrams a second")
    parser.add_argument("--groups", type=int, help="share the rate among this many groups, counting up from GROUP")
    parser.add_argument("--ttl", type=int, default=1, help="of IPv4 datagrams")
    parser.add_argument("--source", help="receive only from this address")
    parser.add_argument("--file", help="an MPEG-TS file to send, or to record to")
    arguments = parser.parse_args()
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    if arguments.groups:
        send_round_robin(arguments.group, arguments.groups, arguments.rate)
    elif arguments.role == "send":
        send_stream(arguments.group, arguments.rate, arguments.file, arguments.ttl)
    else:
        receive_stream(arguments.group, arguments.source, arguments.file)
