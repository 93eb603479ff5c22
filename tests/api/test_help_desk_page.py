"""Browser tests of the live map: search, keyboard navigation, mobile layout and failure states."""

import itertools
import math
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import pytest

from emulator import packets
from emulator.campus import build_campus_links
from emulator.network import GROUP, RING, SOURCE
from emulator.tcp_network import TcpNetwork
from mininet_scripts.browser import get_texts, start_chromium, wait_for_text
from mininet_scripts.controller import ControllerProcess
from mininet_scripts.isolation import wait_until
from tests.support.environment import HOSTILE_NAME, skip_or_fail

pytestmark = pytest.mark.tools
AXE_SCRIPT_PATH = Path(__file__).parents[2] / "build/axe-core/axe.min.js"
RECEIVER_ADDRESS, LATE_GROUP = "10.0.0.214", "239.1.1.2"
PORT_NAME, CHANNEL_NAME = f"Room 214 {HOSTILE_NAME}", f"News {HOSTILE_NAME}"


@contextmanager
def send_in_background(network, group):
    def send_datagrams():
        while not stopped.wait(0.1):
            network.send_frame((1, 1), packets.build_datagram(SOURCE, group))

    stopped = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        pool.submit(send_datagrams)
        try:
            yield
        finally:
            stopped.set()


@pytest.fixture(scope="module")
def deployment(tmp_path_factory):
    """Yield the controller, a ring with a stub switch and two receivers, and a browser. Tests must restore them."""
    process = ControllerProcess(tmp_path_factory.mktemp("hotel"), {"channels": "tv.csv", "fast_leave": "true"})
    (process.directory / "tv.csv").write_text(f"name,group\n{CHANNEL_NAME},{GROUP}\nLate,{LATE_GROUP}\n")
    process.options.update(link_capacity=10, group_rates=f"{GROUP} 4", sender_timeout=9999)
    process.sections = {f"obsta.switch.{dpid}": {"name": f"s{dpid}"} for dpid in range(1, 8)}
    process.sections["obsta.port.3:1"] = {"name": PORT_NAME}
    port = process.use_free_ports()
    process.start()
    try:
        with TcpNetwork(port, [*RING, (5, 7)]) as network:
            network.wait_until_discovered(process)
            network.join_group((7, 1), GROUP)
            network.join_group((3, 1), GROUP)
            network.send_frame((3, 1), packets.build_arp_request(RECEIVER_ADDRESS, bytes.fromhex("02aabbccdd14")))
            with (
                network.run_in_background(),
                send_in_background(network, GROUP),
                start_chromium() or skip_or_fail("Chromium is not installed") as browser,
            ):
                yield process, network, browser
    finally:
        process.stop()
    assert "Traceback" not in process.log


@pytest.fixture
def page(deployment):
    process, _, browser = deployment
    browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
    browser.get("about:blank")
    browser.get(process.api.url)
    wait_until(lambda: get_texts(browser, "#trees .active"), "the channel")
    yield browser
    assert not get_texts(browser, "img")


def navigate_to(page, fragment, text):
    page.execute_script("location.hash = arguments[0]", fragment)
    assert wait_for_text(page, text)


def press_keys(page, *keys):
    from selenium.webdriver import ActionChains, Keys

    ActionChains(page).send_keys(*(getattr(Keys, key, key) for key in keys)).perform()


def get_focused_element(page):
    return page.execute_script("return document.activeElement.id || document.activeElement.getAttribute('href')")


def test_search_finds_receiver_and_channel(page):
    search_box = page.find_element("id", "filter")
    receiver_queries = dict.fromkeys((RECEIVER_ADDRESS, "02-AA-BB-CC-DD-14", "room 214", "S3:1"), PORT_NAME)
    channel_queries = dict.fromkeys(
        ("news", GROUP, f"rtp://@{GROUP}:5004", f"http://tv:4022/udp/{GROUP}:1234"), CHANNEL_NAME
    )
    for text, expected in {**receiver_queries, **channel_queries}.items():
        search_box.clear()
        search_box.send_keys("nothing like it")
        assert wait_for_text(page, "Nothing matches")
        search_box.clear()
        search_box.send_keys(text)
        wait_until(
            lambda expected=expected: [name[: len(expected)] for name in get_texts(page, "#trees b")] == [expected],
            text,
        )
    navigate_to(page, "viewer/0000000000000003/1", "s1:3 → s2:3")
    assert f"Gets {CHANNEL_NAME}" in get_texts(page, "#panel h3") and len(get_texts(page, ".edge.path")) == 2
    assert wait_for_text(page, f"s3:1 ({PORT_NAME}) wants {CHANNEL_NAME}")
    assert page.get_log("browser") == []


def test_keyboard_reaches_all_controls_and_focus_is_preserved(page, deployment):
    _, network, _ = deployment
    tab_stops = []
    for _ in range(9):
        press_keys(page, "TAB")
        tab_stops.append(get_focused_element(page))
    assert tab_stops[:4] + tab_stops[6:8] == ["skip", "everything", "forecast", "filter", "map", "chosen"]
    assert set(tab_stops[4:6]) == {f"#group/{LATE_GROUP}", f"#{GROUP}/{SOURCE}"}
    page.execute_script("document.querySelector('#trees .active a').focus()")
    network.join_group((2, 2), GROUP)
    assert wait_for_text(page, "3 receivers") and get_focused_element(page) == f"#{GROUP}/{SOURCE}"
    network.leave_group((2, 2), GROUP)
    press_keys(page, "ENTER")
    wait_until(
        lambda: get_focused_element(page) == "chosen" and get_texts(page, "#title") == [CHANNEL_NAME], "the channel"
    )

    page.execute_script("document.getElementById('map').focus()")
    reached = set()
    for key in [
        "ARROW_RIGHT",
        "+",
        *(f"ARROW_{direction}" for direction in ("LEFT", "UP", "RIGHT", "DOWN") for _ in range(3)),
    ]:
        press_keys(page, key)
        reached.update(get_texts(page, "#map-choice"))
    assert len(reached) >= 5
    press_keys(page, "ENTER")
    name = get_texts(page, "#map-choice")[0].split(", ")[1]
    wait_until(lambda: get_texts(page, "#panel h2") == [name], "the switch's page")
    assert get_focused_element(page) == "map"


def test_mobile_layout_shows_channel_state_and_receivers_first(page):
    size = {"width": 360, "height": 640, "deviceScaleFactor": 2, "mobile": True}
    page.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
    page.find_element("css selector", "#trees .active a").click()
    script = (
        "const box = document.querySelector(arguments[0])?.getBoundingClientRect(); return box && [box.top, box.bottom]"
    )
    for selector in ("#title", "#figures", "#tree-members li", "#status"):
        wait_until(
            lambda selector=selector: (box := page.execute_script(script, selector)) and 0 <= box[0] < box[1] <= 640,
            selector,
        )
    assert page.execute_script(script, "#chart")[0] > 640
    for fragment, text in (("", "Whole network"), ("viewer/0000000000000003/1", "Gets"), ("forecast", "Switch s1")):
        navigate_to(page, fragment, text)
        assert page.execute_script("return document.documentElement.scrollWidth") <= 360


def test_axe_reports_no_serious_violations(page):
    if not AXE_SCRIPT_PATH.exists():
        skip_or_fail("axe-core is missing; `make axe-core` fetches it with npm")
    page.execute_script(AXE_SCRIPT_PATH.read_text())
    expected_texts = {"": "Whole network", f"{GROUP}/{SOURCE}": "Deposit", "viewer/0000000000000003/1": "s1:3 → s2:3"}
    expected_texts |= {
        "switch/0000000000000003": "Flows",
        "link/0000000000000001/3": "s1 → s2",
        "forecast": "Switch s1",
    }
    for scheme in ("light", "dark"):
        page.execute_cdp_cmd(
            "Emulation.setEmulatedMedia", {"features": [{"name": "prefers-color-scheme", "value": scheme}]}
        )
        for fragment, text in expected_texts.items():
            navigate_to(page, fragment, text)
            results = page.execute_async_script("axe.run().then(arguments[0])")
            assert results["passes"]
            serious = [item for item in results["violations"] if item["impact"] in ("serious", "critical")]
            assert not [(scheme, fragment, item["id"], item["nodes"][0]["html"]) for item in serious]


def test_unresponsive_controller_marks_page_stale_with_age(page, deployment):
    process, _, _ = deployment
    page.execute_script(
        """window.ages = [];
        new MutationObserver(() => ages.push(message.textContent)).observe(message, {childList: true})"""
    )
    process.process.send_signal(signal.SIGSTOP)
    try:
        wait_until(lambda: get_texts(page, "#status") == ["stale"], "the mark")
    finally:
        process.process.send_signal(signal.SIGCONT)
    # The age is measured by the page's clock, so a slow test machine does not affect it.
    first_message = next(filter(None, page.execute_script("return ages")))
    assert any(f"is {age} s old" in first_message for age in (4, 5))
    wait_until(lambda: get_texts(page, "#status") != ["stale"], "the page to recover")


def test_page_shows_new_sender_unserved_receiver_and_peak_link_load(page, deployment):
    process, network, _ = deployment
    assert (
        wait_for_text(page, "at 40%")
        and wait_for_text(page, "4 Mbit/s in 1 stream")
        and "α" not in get_texts(page, "header")[0]
    )
    navigate_to(page, f"group/{LATE_GROUP}", "It has no sender")
    network.send_frame((1, 1), packets.build_datagram(SOURCE, LATE_GROUP))
    assert wait_for_text(page, f"from {SOURCE}") and not get_texts(page, "#panel .problem")

    navigate_to(page, f"{GROUP}/{SOURCE}", "served")
    network.set_cable((7, 3), up=False)
    assert wait_for_text(page, "no delivery: ")
    for index in range(45):
        network.join_group((2, 2), f"239.9.0.{index + 1}")
        network.leave_group((2, 2), f"239.9.0.{index + 1}")
    navigate_to(page, "", "has left 239.9.0.45")
    assert any("is down" in text for text in get_texts(page, "#events .failure"))
    network.set_cable((7, 3), up=True)
    wait_until(lambda: process.get("health")["status"] == "ok", "the link")


def test_page_shows_drain_states_and_forecast_losses(page, deployment):
    process, _, _ = deployment
    navigate_to(page, "forecast/0000000000000005", "Switch s5 fails")
    assert get_texts(page, "#panel .degraded") == [f"s7:1, {CHANNEL_NAME}there is no other path"]
    navigate_to(page, "", "Whole network")
    for switches, state in ((("5", "7"), "stuck"), (("3", "4"), "safe")):
        process.api.request_json("PUT", "drains", *switches)
        wait_until(lambda state=state: get_texts(page, f".badge.{state}"), state)
    assert (
        wait_for_text(page, "cannot be drained")
        and wait_for_text(page, "safe to unplug")
        and wait_for_text(page, f"s7:1, {CHANNEL_NAME}")
    )
    assert wait_for_text(page, "link s5 - s7 is being drained")
    for switches in (("5", "7"), ("3", "4")):
        process.api.request_json("DELETE", "drains", *switches)


def test_page_explains_missing_node_protection(page):
    reason = "a switch there has no fast failover"
    wait_until(lambda: get_texts(page, ".switch.exposed"), "a dotted switch")
    assert wait_for_text(page, "Transit switches protected")
    navigate_to(page, "viewer/0000000000000003/1", f"there is no backup node: {reason}")
    navigate_to(page, "switch/0000000000000002", f"Not protected: {reason}")
    navigate_to(page, "forecast/0000000000000002", f"No backup node for 1 receiver: {reason}")


def test_layout_of_500_switches_is_tiered_without_overlap(page, deployment):
    links, access = build_campus_links(500)
    node = {"state": "ready", "problems": [], "flows": 0, "node_protection": {"state": "unused", "streams": 0}}
    topology = {
        "switches": [{"dpid": f"{dpid:016x}", **node} for dpid in range(1, access.stop)],
        "links": [],
        "borders": [],
        "blocked": [],
    }
    link_template = deployment[0].get("topology")["links"][0]
    for a, b in links:
        topology["links"].append(
            link_template | {"a": {"switch": f"{a:016x}", "port": b}, "b": {"switch": f"{b:016x}", "port": a}}
        )
    positions = page.execute_async_script(
        """const [topology, done] = arguments, old = document.getElementById("map"), element = old.cloneNode();
        old.replaceWith(element);
        import(new URL("map.js", document.querySelector("script[type=module]").src)).then(({ NetworkMap }) => {
          new NetworkMap(element).show({ topology, drains: [], marked: "switch/0000000000000029" });
          done([...element.querySelectorAll(".switch .dot")].map((dot) => {
            const { x, y } = dot.getBoundingClientRect();
            return [parseInt(dot.parentNode.dataset.dpid, 16), x, y];
          }));
        });""",
        topology,
    )
    points = {dpid: (x, y) for dpid, x, y in positions}
    assert len(points) == 500 and min(itertools.starmap(math.dist, itertools.combinations(points.values(), 2))) > 8
    assert all(points[upper][1] < points[lower][1] for upper, lower in links)
