"""Generates an H.264 test video with ffmpeg, and decodes a receiver's recording of it."""

import re
import subprocess
from pathlib import Path
from typing import NamedTuple

from mininet_scripts.isolation import run_command
from mininet_scripts.traffic import TS_PAYLOAD_BYTES

FRAME_RATE = 25
_TS_PACKET_BYTES = 188
_VIDEO_PID = 0x100


class DecodeResult(NamedTuple):
    """The numbers of decoded frames and decoder errors."""

    frames: int
    errors: int


def compute_datagram_rate(megabits: float) -> float:
    return megabits * 1e6 / 8 / TS_PAYLOAD_BYTES


def generate_clip(path: Path, seconds: float, megabits: float) -> Path:
    """Write H.264 in MPEG-TS at a constant ``megabits`` per second to ``path``, with two key frames per second."""
    bits, test_source = round(megabits * 1e6), f"testsrc2=size=640x360:rate={FRAME_RATE}:duration={seconds}"
    video_bits = round(0.85 * bits)
    encoder = f"-c:v libx264 -preset ultrafast -g {FRAME_RATE // 2} -x264-params nal-hrd=cbr"
    rates = f"-b:v {video_bits} -maxrate {video_bits} -bufsize {video_bits // 2} -muxrate {bits}"
    run_command(
        "ffmpeg",
        "-v",
        "error",
        "-y",
        "-f",
        "lavfi",
        "-i",
        test_source,
        *encoder.split(),
        *rates.split(),
        "-f",
        "mpegts",
        path,
    )
    return path


def decode_recording(path: Path) -> DecodeResult:
    """Decode ``path`` from the first key frame to the last complete frame, since a recording is cut at both ends."""
    data = path.read_bytes()
    table_offset, start_offset, end_offset = None, None, 0
    for offset in range(0, len(data) - _TS_PACKET_BYTES + 1, _TS_PACKET_BYTES):
        is_unit_start, pid = data[offset + 1] & 0x40, (data[offset + 1] & 0x1F) << 8 | data[offset + 2]
        if pid == 0:
            table_offset = offset
        elif pid == _VIDEO_PID and is_unit_start:
            end_offset = offset
            if start_offset is None and data[offset + 3] & 0x20 and data[offset + 4] and data[offset + 5] & 0x40:
                start_offset = table_offset  # ffmpeg repeats the program tables right before each key frame.
    if start_offset is None or end_offset < start_offset + 4 * _TS_PACKET_BYTES:
        return DecodeResult(0, 0)
    command = ["ffmpeg", "-v", "error", "-progress", "pipe:1", "-f", "mpegts", "-i", "pipe:0", "-f", "null", "-"]
    result = subprocess.run(command, input=data[start_offset:end_offset], capture_output=True, timeout=300)
    frames = re.findall(rb"^frame=(\d+)", result.stdout, re.MULTILINE)
    return DecodeResult(int(frames[-1]) if frames else 0, len(result.stderr.splitlines()))
