"""The interactive lab, accessed from a browser and a terminal outside its namespace."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from mininet_scripts.browser import get_texts, start_chromium, wait_for_text
from mininet_scripts.controller import RYU_MANAGER
from mininet_scripts.isolation import (
    add_parent_death_signal,
    find_missing_prerequisite,
    run_command,
    stop_process,
    wait_until,
)
from tests.support.environment import skip_or_fail

pytestmark = pytest.mark.lab


def click_element(browser, selector):
    """Send a mouse click to the current center of the element that matches ``selector``."""
    from selenium.webdriver.common.actions.action_builder import ActionBuilder

    script = "return document.querySelector(arguments[0])?.getBoundingClientRect()"
    box, mouse = wait_until(lambda: browser.execute_script(script, selector), selector), ActionBuilder(browser)
    mouse.pointer_action.move_to_location(
        round(box["x"] + box["width"] / 2), round(box["y"] + box["height"] / 2)
    ).click()
    mouse.perform()


def test_printed_url_serves_map_with_link_load_and_diagnosis(tmp_path):
    if reason := find_missing_prerequisite("chromium", "chromedriver"):
        skip_or_fail(reason)
    command = add_parent_death_signal([sys.executable, "-m", "mininet_scripts.play", "ring", "--channels", 4])
    environment = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[2]), "HOME": str(tmp_path)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=tmp_path, env=environment, **pipes) as lab, start_chromium() as browser:
        try:
            (url,) = re.findall(r"http://127\.0\.0\.1:\d+", lab.stdout.readline())
            browser.get(url)
            wait_until(lambda: get_texts(browser, ".way:not(.load0)"), "load on a link")
            assert wait_for_text(browser, "wants News (239.2.0.1)")
            click_element(browser, "#trees .no_sender a")
            click_element(browser, "#panel a[href^='#viewer']")
            assert wait_for_text(browser, "nobody is sending")
            click_element(browser, "g:has(.way:not(.load0)) .target")
            wait_until(
                lambda: {"News", "Sport", "Films"} & set(get_texts(browser, "#panel li b")), "the link's streams"
            )
            click_element(browser, ".switch[data-dpid$='3']")
            assert wait_for_text(browser, "s3-eth1")
            assert browser.get_log("browser") == []
            assert "239.2.0.1" in run_command(RYU_MANAGER.with_name("obsta"), "trees", "--url", url)
        finally:
            status = stop_process(lab)
    assert status == 130
    assert "is ready" in (tmp_path / "results" / "lab.log").read_text()
