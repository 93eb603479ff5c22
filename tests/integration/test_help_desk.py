"""Diagnosis of a past fault on real switches, and the dashboard on a real Prometheus."""

import json
import shutil
import time
import urllib.parse
import urllib.request
from contextlib import suppress
from datetime import datetime
from pathlib import Path

import pytest

from mininet_scripts.browser import get_texts, start_chromium, wait_for_text
from mininet_scripts.controller import RYU_MANAGER
from mininet_scripts.isolation import run_command, start_daemon, stop_process, wait_until
from obsta_app.cli.client import Client
from tests.integration.helpers import GROUP
from tests.support.environment import skip_or_fail

pytestmark = pytest.mark.lab
ROOT = Path(__file__).parents[2]
READ_TOKEN = "0123456789abcdef"


def test_event_search_by_receiver_address_and_time_finds_link_failure(build_lab):
    lab = build_lab().start()
    lab.start_sender("h1", GROUP)
    receiver = lab.start_receiver("h3", GROUP).wait_for_datagrams()
    lab.start_receiver("h6", GROUP).wait_for_datagrams()
    failure_time = time.time()
    lab.net.configLinkStatus("s1", "s2", "down")
    time.sleep(3)
    lab.net.configLinkStatus("s1", "s2", "up")
    wait_until(lambda: all(link["state"] != "down" for link in lab.controller.get("links")["links"]), "the link")
    outage = time.time() - failure_time
    receiver.stop()
    lab.controller.stop()
    lab.controller.start()

    def get_events(host):
        period = (
            "--since",
            datetime.fromtimestamp(failure_time + 1).strftime("%H:%M:%S"),
            "--until",
            f"{failure_time + 2}",
        )
        return run_command(RYU_MANAGER.with_name("obsta"), "events", "--host", lab.get_address(host), *period)

    (line,) = (line for line in get_events("h3").splitlines() if " is down" in line)
    assert "link s1:2 (s1-eth2) - s2:2 (s2-eth2) is down" in line and "is down" not in get_events("h6")
    duration = line.rpartition("it lasted ")[2].removesuffix(" s)")
    assert 2 < float(duration) < outage + 1

    with start_chromium() or skip_or_fail("Chromium and chromedriver are not installed") as browser:
        browser.get(lab.controller.api.url)
        browser.find_element("id", "filter").send_keys(lab.get_address("h3"))
        wait_until(lambda: get_texts(browser, "#trees a[href^='#viewer']"), "the viewer")
        browser.find_element("id", "filter").send_keys("\n")
        wait_until(lambda: "s3" in "".join(get_texts(browser, "#panel .note")), "its page")
        script = (
            "Object.assign(document.getElementById('when'), {value: arguments[0]}).dispatchEvent(new Event('input'))"
        )
        browser.execute_script(script, datetime.fromtimestamp(failure_time - 7200).strftime("%Y-%m-%dT%H:%M"))
        wait_until(lambda: not get_texts(browser, "#events .failure"), "an earlier time, without the failure")
        browser.execute_script(script, datetime.fromtimestamp(failure_time).strftime("%Y-%m-%dT%H:%M"))
        assert wait_for_text(browser, "link s1:2 (s1-eth2) - s2:2 (s2-eth2) is down")
        assert any(f"it lasted {float(duration):g} s" in text for text in get_texts(browser, "#events .failure"))


def test_each_dashboard_query_returns_data(build_lab, tmp_path):
    prometheus = shutil.which("prometheus") or shutil.which(ROOT / "build/prometheus/usr/bin/prometheus")
    if not prometheus:
        skip_or_fail("Prometheus is not installed; `make prometheus` unpacks it")
    (tmp_path / "tv.csv").write_text(f'name,group\n"News ""1"" \\",{GROUP}\nOff air,239.1.1.2\n')
    lab = build_lab(channels=tmp_path / "tv.csv", api_read_token=READ_TOKEN)
    lab.controller.api = Client(token=READ_TOKEN)
    lab.start().start_sender("h1", GROUP)
    shutil.copy(ROOT / "examples/alerts.yml", tmp_path)
    (tmp_path / "token").write_text(READ_TOKEN)
    (tmp_path / "prometheus.yml").write_text((ROOT / "examples/prometheus.yml").read_text().replace("15s", "1s"))
    flags = f"--config.file={tmp_path}/prometheus.yml", f"--storage.tsdb.path={tmp_path}/data"
    server = start_daemon([prometheus, *flags, "--web.listen-address=127.0.0.1:9090"], tmp_path / "prometheus.log")
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def run_query(query):
        query = query.replace("$instance", ".+").replace("$__rate_interval", "1m")
        with (
            suppress(OSError),
            opener.open(f"http://127.0.0.1:9090/api/v1/query?query={urllib.parse.quote(query)}") as reply,
        ):
            results = json.load(reply)["data"]["result"]
            return [(series["metric"], float(series["value"][1])) for series in results if series["value"][1] != "NaN"]

    try:
        wait_until(lambda: run_query("obsta_leader"), "the first scrape", 90)
        lab.start_receiver("h3", GROUP)
        lab.start_receiver("h4", "239.1.1.2")
        panels = json.loads((ROOT / "examples/grafana.json").read_text())["panels"]
        for query in (target["expr"] for panel in panels for target in panel["targets"]):
            wait_until(lambda query=query: run_query(query), query)
        assert {labels["name"]: count for labels, count in run_query("obsta_channel_viewers")} == {
            'News "1" \\': 1,
            "Off air": 1,
        }
        wait_until(lambda: run_query("obsta_channel_bits_per_second > 100e3 < 500e3"), "the measured rate")
    finally:
        stop_process(server)
