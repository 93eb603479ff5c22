"""Three fabrics in a ring, each with a separate controller process."""

import time
from collections import Counter

import pytest

from mininet_scripts import video
from mininet_scripts.broadcasts import BroadcastCounter
from mininet_scripts.isolation import wait_until
from tests.integration.helpers import GROUP

pytestmark = [pytest.mark.lab, pytest.mark.field]
MEGABITS = 1


def test_three_areas_deliver_video_and_broadcasts_once_before_and_after_border_failure(build_lab):
    lab = build_lab()
    controllers = [lab.controller, lab.add_area("s3", "s4"), lab.add_area("s5", "s6")]
    for controller in controllers:
        controller.start(wait=False)
    for controller in controllers:
        controller.wait_until_ready()
    lab.net.start()
    broadcasts, clip = BroadcastCounter(lab), video.generate_clip(lab.directory / "clip.ts", 3, MEGABITS)

    def get_borders():
        return [border for controller in controllers for border in controller.get("borders")["borders"]]

    def is_requested_in_first_area(group):
        """Check each border of the area. With the two receivers, there are five or six memberships."""
        counts = [controller.get("memberships", group=group)["total"] for controller in controllers]
        return counts[0] == lab.controller.get_metric("obsta_borders", state="up") and sum(counts) >= 5

    def check_delivery(states, group):
        wait_until(lambda: Counter(border["state"] for border in get_borders()) == states, f"borders that are {states}")
        receivers = {lab.directory / f"{host}.ts": host for host in ("h4", "h6")}
        receivers = {path: lab.start_receiver(host, group, record=path) for path, host in receivers.items()}
        wait_until(lambda: is_requested_in_first_area(group), "the joins")
        sender = lab.start_sender("h1", group, video.compute_datagram_rate(MEGABITS), clip)
        sequences = {host: broadcasts.send_broadcast(host) for host in lab.ports}
        wait_until(lambda: all(receiver.get_report()["received"] > 250 for receiver in receivers.values()), "the video")
        sender.stop()
        for path, receiver in receivers.items():
            report, decoded = receiver.stop(), video.decode_recording(path)
            assert (report["lost"], report["duplicated"], decoded.errors) == (0, 0, 0)
            assert decoded.frames >= video.FRAME_RATE
        for host, sequence in sequences.items():
            assert broadcasts.count_copies(sequence) == Counter(lab.ports.keys() - {host})

    check_delivery({"up": 4, "standby": 2}, "239.2.2.1")
    lab.start_sender("h1", GROUP, 100)
    permanent_receivers = [lab.start_receiver(host, GROUP).wait_for_datagrams() for host in ("h4", "h6")]
    active_border = next(border for border in get_borders() if border["state"] == "up")
    lab.set_link_blackhole(
        *(f"s{int(end['switch'], 16)}" for end in (active_border, active_border["neighbour"])), silent=True
    )
    time.sleep(1)
    wait_until(lambda: Counter(border["state"] for border in get_borders())["up"] == 4, "the standby link")
    check_delivery({"up": 4, "down": 2}, "239.2.2.2")
    gaps = [receiver.get_report()["longest_gap"] for receiver in permanent_receivers]
    assert 0.5 < max(gaps) < 5 and all(
        receiver.wait_for_datagrams().get_report()["duplicated"] == 0 for receiver in permanent_receivers
    )
    assert not any("Traceback" in controller.log for controller in controllers)
