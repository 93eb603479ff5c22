"""Looks up the uid that owns the peer socket of a local TCP connection, with one sock_diag(7) hash lookup."""

import socket
import struct
from ipaddress import IPv4Address, IPv6Address, ip_address

_NETLINK_SOCK_DIAG = 4
_SOCK_DIAG_BY_FAMILY = 20
_NLM_F_REQUEST = 1
_ALL_STATES = 0xFFFFFFFF
_NO_COOKIE = b"\xff" * 8
# nlmsghdr and inet_diag_req_v2.
_REQUEST = struct.Struct("=IHH8x BB2xI 4s16s16s4x8s")
# Of nlmsghdr and inet_diag_msg: the message type, the two ports, the uid and the inode.
_REPLY = struct.Struct("=4xH10x 4x4s44x 12xII")


def open_diag_socket() -> socket.socket:
    """Return a socket for ``get_peer_uid``. It looks up connections in the caller's present network namespace."""
    return socket.socket(socket.AF_NETLINK, socket.SOCK_DGRAM, _NETLINK_SOCK_DIAG)


def get_peer_uid(connection: socket.socket, diag_socket: socket.socket) -> int | None:
    """Return the uid that owns the peer's socket, or None if the peer is remote or has closed its socket."""
    try:
        diag_socket.send(_encode_request(connection))
        reply = diag_socket.recv(4096)
        # This fails after a reset, when another user's connection may have the same addresses and ports.
        expected_ports = _encode_ports(connection)
    except OSError:
        return None
    if len(reply) < _REPLY.size:
        return None
    message_type, ports, uid, inode = _REPLY.unpack_from(reply)
    # Without a match the kernel may return a listener, whose remote port is 0. A closed socket has inode 0 and uid 0.
    return uid if message_type == _SOCK_DIAG_BY_FAMILY and ports == expected_ports and inode else None


def _encode_request(connection: socket.socket) -> bytes:
    source = _parse_address(connection.getpeername()[0])
    destination = _parse_address(connection.getsockname()[0])
    family = socket.AF_INET if source.version == 4 else socket.AF_INET6
    header = _REQUEST.size, _SOCK_DIAG_BY_FAMILY, _NLM_F_REQUEST
    socket_id = _encode_ports(connection), source.packed, destination.packed, _NO_COOKIE
    return _REQUEST.pack(*header, family, socket.IPPROTO_TCP, _ALL_STATES, *socket_id)


def _encode_ports(connection: socket.socket) -> bytes:
    return struct.pack("!HH", connection.getpeername()[1], connection.getsockname()[1])


def _parse_address(host: str) -> IPv4Address | IPv6Address:
    address = ip_address(host)
    return (isinstance(address, IPv6Address) and address.ipv4_mapped) or address
