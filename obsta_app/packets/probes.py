"""Probes: frames with an LLDP body that carries the origin port and the send time, signed against forgery."""

import hmac
import struct
from enum import Enum
from functools import lru_cache
from hashlib import blake2s
from typing import NamedTuple

from obsta_app.addressing.addresses import SwitchPort
from obsta_app.packets import frames
from obsta_app.packets.frames import MalformedPacket

NEAREST_BRIDGE = "01:80:c2:00:00:0e"
REFLECTOR = "02:0b:58:00:00:02"
# IEEE 802's second ethertype for local experiments. With a fabric's source MAC, it marks a broadcast as a probe.
BROADCAST_ETHERTYPE = 0x88B6
FORGED = "forged_lldp"
# The origin port of a probe that is sent on many ports of a switch at once. No real port has this number.
MANY_PORTS = 0
# A fabric's identity is below this, so that it fits into the controller's MAC range.
IDENTITY_COUNT = 1 << 23


class ProbeType(Enum):
    """The propagation scope of a probe. Each value is (destination MAC, ethertype)."""

    # Crosses one cable, since bridges do not forward it.
    LLDP = NEAREST_BRIDGE, frames.LLDP
    # Reaches the entire broadcast domain.
    BROADCAST = frames.BROADCAST, BROADCAST_ETHERTYPE
    # The next switch returns it as LLDP by a flow, without a controller.
    REFLECTED = REFLECTOR, frames.LLDP

    __hash__ = object.__hash__


class Probe(NamedTuple):
    """The signed content of a probe."""

    origin: SwitchPort
    send_time: float


class BorderStatus(NamedTuple):
    """The port state that a probe reports to another fabric, which cannot verify the signature.

    ``change_count`` is a wrapping counter of the changes to the inter-fabric paths beyond the port.
    """

    identity: int = 0
    serves: bool = False
    blocked: bool = False
    change_count: int = 0


_END = 0
_CHASSIS = 1
_PORT = 2
_TTL = 3
_ORGANISATION = 127
_LOCALLY_ASSIGNED = b"\x07"
_BODY_TLV_PREFIX = b"\x02\x0b\x58\x01"
_STATUS_TLV_PREFIX = b"\x02\x0b\x58\x02"
_BODY = struct.Struct("!QId")
_STATUS = struct.Struct("!I??B")
_SIGNATURE_BYTES = 16
_FIRST_FABRIC_MAC = 0x020B58800000


def is_probe(frame: frames.Frame) -> bool:
    """Return whether ``frame`` is a broadcast probe or any LLDP frame, including third-party LLDP."""
    return frame.ethertype == frames.LLDP or (
        frame.ethertype == BROADCAST_ETHERTYPE and get_fabric_identity(frame) is not None
    )


def get_fabric_mac(identity: int) -> str:
    """Return the source MAC of the broadcast probes of the fabric ``identity``."""
    return (_FIRST_FABRIC_MAC + identity).to_bytes(6, "big").hex(":")


def get_fabric_identity(frame: frames.Frame) -> int | None:
    identity = int(frame.source.replace(":", ""), 16) - _FIRST_FABRIC_MAC
    return identity if 0 <= identity < IDENTITY_COUNT else None


def build_probe_frame(
    secret: bytes,
    origin: SwitchPort,
    now: float,
    probe_type: ProbeType = ProbeType.LLDP,
    status: BorderStatus | None = None,
) -> bytes:
    body = _BODY.pack(*origin, now)
    prefix, suffix = _build_frame_template(origin, probe_type, status or BorderStatus())
    return b"".join((prefix, body, _compute_signature(secret, body, probe_type), suffix))


@lru_cache(1 << 13)
def _build_frame_template(origin: SwitchPort, probe_type: ProbeType, status: BorderStatus) -> tuple[bytes, bytes]:
    """Return the constant bytes before and after the signed body of the probes from ``origin``."""

    def encode_tlv(tlv_type: int, value: bytes) -> bytes:
        return (tlv_type << 9 | len(value)).to_bytes(2, "big") + value

    signed_size, (destination, ethertype) = _BODY.size + _SIGNATURE_BYTES, probe_type.value
    payload = (
        encode_tlv(_CHASSIS, _LOCALLY_ASSIGNED + b"obsta:%016x" % origin.switch)
        + encode_tlv(_PORT, _LOCALLY_ASSIGNED + b"%d" % origin.port)
        + encode_tlv(_TTL, (120).to_bytes(2, "big"))
        + encode_tlv(_ORGANISATION, _BODY_TLV_PREFIX + bytes(signed_size))
    )
    source = get_fabric_mac(status.identity) if probe_type is ProbeType.BROADCAST else frames.CONTROLLER_MAC
    suffix = encode_tlv(_ORGANISATION, _STATUS_TLV_PREFIX + _STATUS.pack(*status)) + encode_tlv(_END, b"")
    return frames.build_frame(destination, source, ethertype, payload)[:-signed_size], suffix


def read_probe(secret: bytes, payload: bytes, probe_type: ProbeType = ProbeType.LLDP) -> Probe | None:
    """Return the probe in ``payload``, or None for third-party LLDP. Raises MalformedPacket (FORGED if not ours)."""
    if (value := _find_tlv(payload, _BODY_TLV_PREFIX)) is None:
        return None
    body = value[: _BODY.size]
    if len(body) < _BODY.size or not hmac.compare_digest(value, body + _compute_signature(secret, body, probe_type)):
        raise MalformedPacket(FORGED)
    switch, port, send_time = _BODY.unpack(body)
    return Probe(SwitchPort(switch, port), send_time)


def read_foreign_probe(payload: bytes) -> tuple[SwitchPort, BorderStatus] | None:
    """Return the unverified origin and status in another controller's probe, or None. Raises MalformedPacket."""
    body, status = _find_tlv(payload, _BODY_TLV_PREFIX) or b"", _find_tlv(payload, _STATUS_TLV_PREFIX) or b""
    if len(body) < _BODY.size or len(status) < _STATUS.size:
        return None
    return SwitchPort(*_BODY.unpack_from(body)[:2]), BorderStatus(*_STATUS.unpack_from(status))


def _find_tlv(payload: bytes, prefix: bytes) -> bytes | None:
    """Return the value after ``prefix`` in the first organizationally specific TLV that starts with it, or None."""
    offset = 0
    while offset + 2 <= len(payload):
        tlv_type, length = divmod(int.from_bytes(payload[offset : offset + 2], "big"), 512)
        value, offset = payload[offset + 2 : offset + 2 + length], offset + 2 + length
        if len(value) < length:
            raise MalformedPacket("truncated")
        if tlv_type == _END:
            break
        if tlv_type == _ORGANISATION and value.startswith(prefix):
            return value[len(prefix) :]
    return None


def _compute_signature(secret: bytes, body: bytes, probe_type: ProbeType) -> bytes:
    """Sign ``body`` and whether it is a broadcast, so that a host cannot replay a broadcast probe as LLDP."""
    return blake2s(body + bytes([probe_type is ProbeType.BROADCAST]), key=secret, digest_size=_SIGNATURE_BYTES).digest()
