"""The live page in headless Chromium."""

import pytest

from emulator import packets
from emulator.network import GROUP, RING, SOURCE
from emulator.tcp_network import TcpNetwork
from mininet_scripts.browser import get_texts, start_chromium, wait_for_text
from mininet_scripts.isolation import wait_until
from obsta_app.addressing.addresses import SwitchPort
from obsta_app.cli.client import Client
from obsta_app.packets import probes
from tests.support.environment import HOSTILE_NAME, skip_or_fail

pytestmark = pytest.mark.tools


@pytest.fixture
def browser():
    with start_chromium() or skip_or_fail("Chromium and chromedriver are not installed") as chromium:
        yield chromium


def test_page_draws_tree_and_updates_on_join(process, streaming, browser):
    def count_elements():
        return [
            len(get_texts(browser, selector))
            for selector in (".switch", ".edge:not(.removed)", ".switch.root", ".switch.member")
        ]

    browser.get(process.api.url)
    assert wait_for_text(browser, f"{HOSTILE_NAME}:1 (") and not get_texts(browser, "img")
    browser.find_element("css selector", "#trees a").click()
    wait_until(lambda: count_elements() == [6, 2, 1, 1], "the tree")
    streaming.join_group((4, 1), GROUP)
    wait_until(lambda: count_elements() == [6, 3, 1, 2], "the join")
    assert wait_for_text(browser, "s4:1 joined")
    assert len(get_texts(browser, "#chart path")) == 2
    assert HOSTILE_NAME in get_texts(browser, ".label") and not get_texts(browser, "img")
    assert browser.get_log("browser") == []
    loaded_urls = browser.execute_script("return performance.getEntriesByType('resource').map(e => e.name)")
    assert loaded_urls and all(url.startswith(process.api.url) for url in loaded_urls)


def test_page_draws_border(process, streaming, browser):
    def get_border_title():
        streaming.send_frame(
            (2, 2), probes.build_probe_frame(b"theirs", SwitchPort(9, 1), 0, status=probes.BorderStatus(0xABC, True))
        )
        return browser.execute_script("return document.querySelector('.border.up title')?.textContent")

    browser.get(process.api.url)
    assert wait_until(get_border_title, "the border") == "s2:2 leads to fabric 000abc: up"
    assert browser.get_log("browser") == []


def test_page_draws_twins_and_marks_shared_resources(process, browser):
    process.options["group_twins"] = f"{GROUP} 239.2.2.2"
    process.start()
    with TcpNetwork(process.openflow_port, [*RING, (3, 7)]) as network:
        network.wait_until_discovered(process)
        for group in (GROUP, "239.2.2.2"):
            network.send_frame((1, 1), packets.build_datagram(SOURCE, group))
            network.join_group((7, 1), group)
        with network.run_in_background():
            browser.get(f"{process.api.url}/#{GROUP}/{SOURCE}")
            selectors = ".edge:not(.removed), line.twin", "line.shared", "circle.shared"
            wait_until(lambda: [len(get_texts(browser, selector)) for selector in selectors] == [8, 1, 1], "both trees")
            assert wait_for_text(browser, "239.2.2.2") and "3 – 7link" in "".join(
                get_texts(browser, "#tree-members li")
            )
    assert browser.get_log("browser") == []


def test_page_prompts_for_token_and_shows_empty_and_disconnected_states(process, browser):
    process.options["api_token"] = token = "0123456789abcdef"
    process.api = Client(process.api.url, token)
    process.start()
    browser.get(process.api.url)
    assert wait_for_text(browser, "needs its API token")
    browser.find_element("id", "token").send_keys("not this one\n")
    assert wait_for_text(browser, "Wrong token")
    browser.find_element("id", "token").send_keys(token + "\n")
    assert wait_for_text(browser, "No switch has connected yet")
    process.stop()
    assert wait_for_text(browser, "is not responding")


def test_page_shows_leaf_spine_tiers_drain_and_channel(process, browser):
    (process.directory / "tv.csv").write_text(f"name,group\n{HOSTILE_NAME},{GROUP}\n")
    process.options["channels"] = "tv.csv"
    process.start()
    with TcpNetwork(process.openflow_port, [(leaf, spine) for leaf in (1, 3, 4, 6) for spine in (2, 5)]) as network:
        network.wait_until_discovered(process)
        network.join_group((3, 1), GROUP)
        with network.run_in_background():
            process.api.request_json("PUT", "drains", 5)
            browser.get(process.api.url)
            assert wait_for_text(browser, f"{HOSTILE_NAME} ({GROUP}) has no source") and wait_for_text(
                browser, "safe to unplug"
            )
            assert (len(get_texts(browser, ".link.drained")), get_texts(browser, "#status")) == (4, ["1 problem"])
            script = "return [...document.querySelectorAll('.switch')].map(e => [e.dataset.dpid, e.getCTM().f])"
            heights = {int(dpid, 16): round(height) for dpid, height in browser.execute_script(script)}
            assert heights[2] == heights[5] < heights[1] == heights[3] == heights[4] == heights[6]
            network.send_frame((1, 1), packets.build_datagram(SOURCE, GROUP))
            browser.get(f"{process.api.url}/#{GROUP}/{SOURCE}")
            wait_until(lambda: get_texts(browser, "#title") == [HOSTILE_NAME], "the channel's panel")
            assert get_texts(browser, "#figures dt, #details h3")[:3] == ["Rate", "Receivers", "Receivers"]
            assert not get_texts(browser, "img") and browser.get_log("browser") == []


def test_page_shows_only_public_data_to_other_user(process, streaming, browser):
    browser.execute_cdp_cmd("Network.enable", {})
    # A proxied request has the same restrictions as another user's, and needs no second account.
    browser.execute_cdp_cmd("Network.setExtraHTTPHeaders", {"headers": {"Via": "1.1 proxy"}})
    browser.get(process.api.url)
    assert (
        wait_for_text(browser, "are hidden: only root and the controller's user")
        and len(get_texts(browser, ".switch")) == 6
    )
    assert not browser.find_element("id", "history").is_displayed()
    browser.find_element("css selector", "#trees a").click()
    wait_until(lambda: len(get_texts(browser, ".edge:not(.removed)")) == 2, "the tree")
    assert "Only the operator" in get_texts(browser, "#tree-members")[0]
    for fragment, title in (
        (f"switch/{4:016x}", "s4"),
        (f"viewer/{4:016x}/1", "s4:1"),
        ("forecast", "What if it fails?"),
    ):
        browser.get(f"{process.api.url}/#{fragment}")
        wait_until(lambda title=title: get_texts(browser, "#panel h2") == [title], fragment)
        assert "Only the operator" in get_texts(browser, "#panel")[0]
    assert get_texts(browser, "#status") != ["stale"]
    assert all("403" in entry["message"] for entry in browser.get_log("browser"))
