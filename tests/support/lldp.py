"""A fake switch that drops LLDP."""

from emulator.fake_switch import FakeSwitch


class LldpDroppingSwitch(FakeSwitch):
    """A switch that discards every LLDP frame that it receives."""

    def forward_frame(self, port, frame, count=True):
        return [] if frame[12:14] == b"\x88\xcc" else super().forward_frame(port, frame, count)
