from hypothesis import given
from hypothesis import strategies as st

from obsta_app.scheduling.backoff import Backoff, HoldDown


def test_delay_doubles_up_to_maximum_and_resets_after_idle_period():
    hold_down, delays = HoldDown(Backoff(1, 5)), []
    for pause in (0, 0, 0, 0, 4.9, 5, 0):
        hold_down.start(max(hold_down.until, 0) + pause)
        delays.append(hold_down.delay)
    assert delays == [1, 2, 4, 5, 5, 1, 2]


@given(st.lists(st.floats(0, 200), max_size=30))
def test_delay_stays_within_bounds(pauses):
    hold_down, now = HoldDown(Backoff(1, 60)), 0.0
    for pause in pauses:
        now += pause
        hold_down.start(now)
        assert not hold_down.has_expired(now + 0.99) and hold_down.has_expired(now + 60)
