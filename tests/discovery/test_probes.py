import pytest
from hypothesis import given
from hypothesis import strategies as st

from obsta_app.addressing.addresses import SwitchPort
from obsta_app.packets import probes
from obsta_app.packets.frames import MalformedPacket

SECRET = b"secret"
endpoints = st.builds(SwitchPort, st.integers(0, 2**64 - 1), st.integers(1, 0xFFFFFF00))
times = st.floats(0, 1e9)


@given(endpoints, times)
def test_probe_round_trips_only_with_its_secret(origin, now):
    payload = probes.build_probe_frame(SECRET, origin, now)[14:]
    assert probes.read_probe(SECRET, payload) == (origin, now)
    with pytest.raises(MalformedPacket, match="forged_lldp"):
        probes.read_probe(b"another", payload)


@given(endpoints, times, st.data())
def test_modified_probe_never_parses_to_other_values(origin, now, data):
    payload = bytearray(probes.build_probe_frame(SECRET, origin, now)[14:])
    payload[data.draw(st.integers(0, len(payload) - 1))] ^= data.draw(st.integers(1, 255))
    try:
        parsed = probes.read_probe(SECRET, bytes(payload[: data.draw(st.sampled_from([None, 40, 60]))]))
    except MalformedPacket as error:
        assert str(error) in ("forged_lldp", "truncated")
    else:
        assert parsed in (None, (origin, now))


def test_host_lldp_is_ignored_without_error():
    assert probes.read_probe(SECRET, b"\x02\x07\x04abcdef\x04\x03\x05e0\x06\x02\0\x78\0\0") is None
