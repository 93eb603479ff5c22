"""Short forms of benchmarks.twin_failures and benchmarks.hp_reroutes."""

import signal
import time

import pytest

from benchmarks import background_streams, hp_reroutes, twin_failures
from benchmarks.twin_failures import RATE, RECEIVER, SENDER, TWINS
from mininet_scripts.isolation import wait_until

pytestmark = [pytest.mark.lab, pytest.mark.field]


def test_twins_have_no_loss_on_switch_failure_with_suspended_controller(build_lab):
    lab = build_lab(twin_failures.MESH, **twin_failures.OPTIONS).start()
    # Each twin must pass through one of these two neighbours of the sender's switch.
    faults = [fault for fault in twin_failures.list_faults(lab) if fault[1:] and fault[0][:2] in ("s2", "s4")]
    result = twin_failures.inject_faults(lab, 0, faults)
    assert (result.faults, result.lost) == (2, 0), result
    assert result.saved_by_the_twin > twin_failures.RATE * twin_failures.SUSPENDED_SECONDS


@pytest.mark.parametrize("background_count", [0, pytest.param(2000, marks=pytest.mark.slow)])
def test_twins_have_no_loss_when_controller_resumes_with_stale_link_flaps(build_lab, background_count):
    lab = build_lab(twin_failures.MESH, **twin_failures.OPTIONS).start()
    if background_count:
        background_streams.establish_streams(lab, background_count, [(SENDER, RECEIVER), ("h3", "h7")])
    controller = lab.controller
    links = controller.get("health")["links"]

    def has_converged():
        health = controller.get("health")
        return (health["links"], health["twins"]["apart"]) == (links, 1)

    lab.start_sender(SENDER, ",".join(TWINS), RATE)
    receiver = lab.start_receiver(RECEIVER, ",".join(TWINS))
    wait_until(has_converged, "the twins to be disjoint")
    receiver.wait_for_datagrams(RATE)
    controller.process.send_signal(signal.SIGSTOP)
    try:
        for interfaces in twin_failures.list_faults(lab)[:links]:
            lab.set_port_state("down", *interfaces)
            time.sleep(0.05)
            lab.set_port_state("up", *interfaces)
        before = receiver.wait_for_datagrams(RATE // 2).get_report()
    finally:
        controller.process.send_signal(signal.SIGCONT)
    receiver.wait_for_datagrams(2 * RATE)
    wait_until(has_converged, "the twins to be disjoint again")
    after = receiver.wait_for_datagrams(RATE // 2).get_report()
    assert len(controller.get("events", kind="failure")["events"]) >= links / 2
    assert after["lost"] == before["lost"], (before, after, lab.count_overruns())


def test_reroutes_are_exact_with_hp_profile_on_two_switches(build_lab):
    lab = build_lab(hp_reroutes.MESH, **background_streams.OPTIONS).use_hp_profile("s1", "s5").start()
    totals = hp_reroutes.measure_reroutes(lab, 6, seed=0, rate=500)
    assert (totals["lost"], totals["duplicated"]) == (0, 0), totals
    assert totals["reroutes"] >= 6
