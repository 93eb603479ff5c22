"""A fake switch with Open vSwitch's failover features."""

from emulator.fake_switch import FakeSwitch
from emulator.wire import GROUP, OUTPUT, SET_FIELD


class FailoverSwitch(FakeSwitch):
    """A switch with fast-failover groups, a writable ingress port, and resubmit."""

    description = (b"Nicira, Inc.", b"Open vSwitch", b"fake")
    group_features = (0b1111, 0xFFFF00, 1 << OUTPUT | 1 << SET_FIELD | 1 << GROUP)
    has_extensions = True
