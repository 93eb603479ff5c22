"""Wall clock steps lose no history, and expired rows are still deleted. All clocks are injected."""

from datetime import datetime

import pytest

from emulator.network import GROUP, LINE
from obsta_app.history.timeline import CONFIRMATION_SECONDS

HOUR_SECONDS, DAY_SECONDS = 3600, 86400
HOST, MAC = "10.77.77.77", bytes.fromhex("02aabbccdd14")
CLOCK_STEPS = pytest.mark.parametrize(
    "step", [15 * DAY_SECONDS, 3 * HOUR_SECONDS, -3 * HOUR_SECONDS, -15 * DAY_SECONDS, -1_700_000_000]
)


def record_membership(harness):
    """Record a membership of 10 s, and return the Unix time of its start."""
    start_time = harness.now
    harness.send_arp((2, 1), HOST, MAC)
    harness.network.join_group((2, 1), GROUP)
    harness.run(10)
    harness.network.leave_group((2, 1), GROUP)
    harness.run(1)
    return start_time


def get_membership_intervals(harness, query=""):
    rows = harness.get_audience(f"by=viewing&{query}")
    return [(datetime.fromisoformat(row["first"]).timestamp(), row["seconds"]) for row in rows]


def skip_time(harness, seconds):
    """Advance all clocks without simulating the network in between."""
    harness.network.now += seconds
    harness.recorder.run_round()


def become_standby(harness):
    harness.network.controller.context.is_leader = False
    harness.recorder.attach_controller(harness.network.controller)


def is_on_disk(harness):
    return any(GROUP.encode() in path.read_bytes() for path in harness.path.parent.glob("history*"))


@CLOCK_STEPS
@pytest.mark.parametrize("scenario", ["running", "restart", "reboot", "before reboot", "standby", "rebooted standby"])
def test_a_temporary_step_changes_nothing(harness, step, scenario):
    harness = harness(LINE)
    start_time = record_membership(harness)
    harness.clock_error = step
    if scenario in ("restart", "reboot", "rebooted standby"):
        harness.crash_and_restart(downtime=2 * HOUR_SECONDS, reboot=scenario != "restart")
    if "standby" in scenario:
        become_standby(harness)
    skip_time(harness, 61)
    skip_time(harness, 61)
    harness.clock_error = 0
    if "standby" in scenario or scenario == "before reboot":
        harness.crash_and_restart(reboot=scenario == "before reboot")
    second_start_time = record_membership(harness)
    for _ in range(2):
        assert get_membership_intervals(harness) == [
            pytest.approx((time, 10), abs=0.1) for time in (start_time, second_start_time)
        ]
        assert len(harness.get_events(f"kind=join&since={start_time - 1}&until={start_time + 1}")) == 1
        harness.crash_and_restart(downtime=CONFIRMATION_SECONDS)


@CLOCK_STEPS
@pytest.mark.parametrize("restarts", [False, True])
def test_a_permanent_step_keeps_durations_and_order(harness, step, restarts):
    harness = harness()
    start_time = harness.now
    harness.send_arp((3, 1), HOST, MAC)
    harness.network.join_group((3, 1), GROUP)
    harness.network.set_cable((1, 3), up=False)
    harness.run(5)
    harness.clock_error = step
    harness.run(5)
    harness.network.set_cable((1, 3), up=True)
    if restarts:
        harness.run(5)
        harness.crash_and_restart()
    harness.run(5)
    harness.network.leave_group((3, 1), GROUP)
    duration = harness.now - start_time
    harness.send_arp((5, 2), HOST, MAC)
    harness.run(1)
    harness.crash_and_restart(downtime=2 * CONFIRMATION_SECONDS)
    assert get_membership_intervals(harness) == [pytest.approx((start_time + step, duration), abs=0.1)]
    assert harness.rest(f"GET /v1/hosts/{HOST}") == {"switch": f"{5:016x}", "port": 2}
    events = harness.get_events()
    assert [event["time"] for event in events] == sorted(event["time"] for event in events)
    assert [event["lasted"] for event in events if event["code"] == "link_down"] == [pytest.approx(10, abs=1.5)] * 2


@CLOCK_STEPS
def test_membership_interval_continues_across_restart_with_clock_step(harness, step):
    harness = harness(LINE)
    start_time = harness.now
    harness.network.join_group((3, 1), GROUP)
    harness.run(5)
    harness.clock_error = step
    harness.crash_and_restart(downtime=20)
    assert [row["seconds"] for row in harness.get_audience("by=viewing")] == [
        pytest.approx(harness.now - start_time, abs=0.1)
    ]


@pytest.mark.parametrize("step", [0, -15 * DAY_SECONDS])
def test_rows_expire_immediately_after_long_downtime_without_reboot(harness, step):
    harness = harness(LINE)
    record_membership(harness)
    harness.clock_error = step
    harness.crash_and_restart(downtime=15 * DAY_SECONDS)
    assert not is_on_disk(harness)


@pytest.mark.parametrize("role", ["leader", "standby"])
@pytest.mark.parametrize("initial_error", [0, -15 * DAY_SECONDS])
def test_rows_expire_after_a_long_downtime_with_a_reboot(harness, role, initial_error):
    harness = harness(LINE)
    record_membership(harness)
    harness.clock_error = initial_error
    harness.crash_and_restart(downtime=15 * DAY_SECONDS, reboot=True)
    harness.clock_error = 0
    assert not harness.get_audience() and harness.rest(f"GET /v1/hosts/{HOST}", 404)
    if role == "standby":
        become_standby(harness)
    skip_time(harness, 61)
    assert is_on_disk(harness)
    skip_time(harness, CONFIRMATION_SECONDS)
    assert not is_on_disk(harness)


def test_rows_expire_on_a_machine_that_only_runs_briefly(harness):
    harness = harness(LINE)
    record_membership(harness)
    for _ in range(5):
        harness.crash_and_restart(downtime=15 * DAY_SECONDS, reboot=True)
        skip_time(harness, CONFIRMATION_SECONDS / 4)
    assert not is_on_disk(harness)


def test_a_confirmed_downtime_counts_exactly_and_a_later_step_does_not(harness):
    harness = harness(LINE)
    record_membership(harness)
    harness.crash_and_restart(downtime=10 * DAY_SECONDS, reboot=True)
    skip_time(harness, CONFIRMATION_SECONDS)
    harness.clock_error = 15 * DAY_SECONDS
    skip_time(harness, HOUR_SECONDS)
    skip_time(harness, 4 * DAY_SECONDS - 2 * HOUR_SECONDS - 120)
    assert len(harness.get_audience()) == 1
    skip_time(harness, 180)
    assert not is_on_disk(harness)
