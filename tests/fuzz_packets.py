"""``make fuzz``: an atheris harness for the frame, IGMP, MLD, PIM and LLDP parsers and the membership router."""

import os
import sys
from contextlib import nullcontext
from functools import partial

if __name__ == "__main__":
    import atheris

with atheris.instrument_imports(include=["obsta_app"]) if __name__ == "__main__" else nullcontext():
    from obsta_app.addressing.addresses import SwitchPort
    from obsta_app.config import Config
    from obsta_app.membership.querier import IgmpRouter
    from obsta_app.packets import frames, mld, mrd, pim, probes
    from obsta_app.packets import igmp as wire

from emulator import packets

CONFIG, PORT, SEPARATOR = Config(max_groups_per_port=3, max_sources_per_group=3), SwitchPort(1, 1), b"\xfe\xfe"


def run_all_parsers(data):
    """Pass ``data`` to every parser and return the ``MalformedPacket`` reasons. Other exceptions propagate."""
    reasons = set()
    encoders = (
        (lambda _, query: wire.build_query_frame(query, "0.0.0.0")),
        (lambda _, query: mld.build_query_frame(query)),
    )
    routers = [IgmpRouter(CONFIG, encode, lambda *_: None, lambda _: None) for encode in encoders]

    def try_parse(parse):
        try:
            return parse()
        except frames.MalformedPacket as error:
            reasons.add(str(error))

    try_parse(lambda: wire.parse_message(frames.parse_ipv4(frames.parse_frame(data).payload)))
    try_parse(lambda: mld.is_mld(data) and mld.parse_message(frames.parse_ipv6(data)))
    try_parse(lambda: (datagram := frames.parse_ip(frames.parse_frame(data))) and pim.read_hold_time(datagram))
    assert try_parse(lambda: probes.read_probe(b"secret", data)) is None, (
        "a probe was accepted without a valid signature"
    )
    try_parse(lambda: probes.read_foreign_probe(data))
    now = 0
    for chunk in data.split(SEPARATOR)[:20]:
        # The packet builders fill in a valid checksum, which the fuzzer cannot generate.
        body, now = chunk[:2].ljust(2) + b"\0\0" + chunk[4:1400], now + int.from_bytes(chunk[2:3], "big")
        ipv4 = frames.parse_ipv4(packets.build_igmp("10.0.0.9", "224.0.0.22", body)[14:])
        ipv6 = frames.parse_ipv6(packets.build_mld("ff02::16", body)[14:])
        hello = frames.parse_ipv6(packets.build_ipv6_with_checksum("fe80::1", "ff02::d", 103, body)[14:])
        assert (try_parse(partial(pim.read_hold_time, hello)) or 0) >= 0
        advertisement = frames.parse_ipv4(packets.build_igmp("10.0.0.9", "224.0.0.106", body)[14:])
        assert (try_parse(partial(mrd.read_hold_time, advertisement)) or 0) >= 0
        for router, parse, datagram in zip(routers, (wire.parse_message, mld.parse_message), (ipv4, ipv6)):
            if message := try_parse(partial(parse, datagram)):
                router.expire_timers(now)
                router.receive_message(PORT, datagram.source, message, now)
    for router in routers:
        assert len(router.groups) <= CONFIG.max_groups_per_port
        assert all(len(ports[PORT].sources) <= CONFIG.max_sources_per_group for ports in router.groups.values())
        router.expire_timers(1e9)
        assert not router.groups, "a membership never times out"
    return reasons


if __name__ == "__main__":
    os.makedirs(sys.argv[1], exist_ok=True)
    report = packets.build_v3_report((packets.TO_EX, "239.1.1.1", "10.0.0.1"), (packets.BLOCK, "239.1.1.1", "10.0.0.2"))
    samples = [
        report,
        report[38:] + SEPARATOR + packets.build_leave("239.1.1.1")[38:],
        probes.build_probe_frame(b"other", PORT, 0)[14:],
        packets.build_mld_v1(131, "ff15::1")[14:],
        packets.build_v3_report((packets.TO_EX, "ff15::1", "fd00::1"))[62:]
        + SEPARATOR
        + packets.build_mld_v1(130, "ff15::1")[62:],
        packets.build_pim_hello(),
        packets.build_pim_hello()[34:],
    ]
    for number, sample in enumerate(samples):
        with open(os.path.join(sys.argv[1], f"sample{number}"), "wb") as file:
            file.write(sample)
    atheris.Setup([*sys.argv, f"-artifact_prefix={sys.argv[1]}/"], run_all_parsers)
    atheris.Fuzz()
