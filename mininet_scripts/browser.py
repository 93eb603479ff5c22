"""Headless Chromium, for the tests and the benchmark of the live map."""

import os
import shutil
from typing import Any

from mininet_scripts.isolation import wait_until

CHROMIUM_FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --window-size=1400,950"
)


def has_chromium() -> bool:
    return bool(shutil.which("chromium") and shutil.which("chromedriver"))


def start_chromium() -> Any:
    """Return None where Chromium or its driver is missing."""
    if not has_chromium():
        return None
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium") or ""
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    for flag in CHROMIUM_FLAGS.split() + ["--no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(flag)
    return webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver")))


def get_texts(browser: Any, selector: str) -> list[str]:
    return browser.execute_script(
        "return [...document.querySelectorAll(arguments[0])].map(e => e.textContent)", selector
    )


def wait_for_text(browser: Any, text: str) -> bool:
    return wait_until(lambda: text in browser.execute_script("return document.body.innerText"), f"{text!r} on the page")
