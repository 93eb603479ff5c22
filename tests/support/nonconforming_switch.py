"""A fake switch whose replies a test can replace."""

from emulator.fake_switch import FakeSwitch
from emulator.wire import OpenFlowError


class InterceptingSwitch(FakeSwitch):
    """A switch that skips its normal handling of a message if ``intercept_message`` returns a true value."""

    def intercept_message(self, message_type, xid, body):
        return False

    def _handle_message(self, message_type, xid, body):
        if not self.intercept_message(message_type, xid, body):
            super()._handle_message(message_type, xid, body)


def reject_request(*code):
    raise OpenFlowError(code)
