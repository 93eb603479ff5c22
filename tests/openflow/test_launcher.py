"""Startup and shutdown of ``ryu-manager`` as a subprocess."""

import signal
import socket
from pathlib import Path

import pytest

from mininet_scripts.controller import RYU_MANAGER, ControllerProcess
from mininet_scripts.isolation import run_command, wait_until
from obsta_app.cli.client import Client, ControllerError

REPOSITORY_ROOT = Path(__file__).parents[2]
FRAMEWORKS = pytest.mark.parametrize("framework", ["ryu", "os-ken"])


def run_until_failure(process):
    process.start(wait=False)
    assert process.process.wait(120) == 1
    return [line for line in process.log.splitlines() if " INFO running on " not in line]


@FRAMEWORKS
@pytest.mark.parametrize("stop_signal", [signal.SIGINT, signal.SIGTERM])
def test_start_and_stop_log_only_expected_lines(process, framework, stop_signal):
    process.environment["OBSTA_FRAMEWORK"] = framework
    # Run in the repository root, where the app's name is also a directory name.
    if stop_signal == signal.SIGINT:
        process.command = ("sh", "-c", 'cd "$0" && exec "$@"', REPOSITORY_ROOT, *process.command)
    process.start()
    assert process.stop(stop_signal) == 0
    first_words = sorted(line.partition(" INFO ")[2].split()[0] for line in process.log.splitlines())
    assert first_words == ["OBSTA", "REST", "running", "stopped;", "waiting"]
    assert f"running on {framework}" in process.log.lower()


def test_mininet_style_command_starts_controller(process):
    process.command = (RYU_MANAGER.with_name("ryu"), "run", *process.command[2:], "obsta_app")
    process.start()
    assert process.get("health")["status"] == "ok"


@pytest.mark.parametrize(
    ("options", "flags", "expected_error"),
    [
        ({"alpah": 1}, (), "obsta.conf:2: unknown option alpah in [obsta]; did you mean alpha?"),
        ({"gamma": 7}, (), "obsta.conf:2: gamma: '7' is not a number from 0 to 1"),
        ({"topology": "nowhere.gml"}, (), "nowhere.gml: no such file"),
        ({}, ("--config-file", "missing.conf"), "missing.conf"),
        ({}, ("--wsapi-host", "192.0.2.1"), "needs an api_token"),
    ],
)
def test_startup_error_is_one_line(process, options, flags, expected_error):
    process.options, process.command = options, (*process.command, *flags)
    (line,) = run_until_failure(process)
    assert expected_error in line


@FRAMEWORKS
@pytest.mark.parametrize("flag", ["--wsapi-port", "--ofp-tcp-listen-port"])
def test_port_in_use_error_is_one_line(process, framework, flag):
    process.environment["OBSTA_FRAMEWORK"] = framework
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port = listener.getsockname()[1]
        process.command = (*process.command, flag, port)
        (line,) = run_until_failure(process)
    assert f"cannot listen on 127.0.0.1 port {port}" in line


def test_settings_survive_sigkill_and_corrupt_state_file_is_preserved(process):
    process.options["api_token"] = token = "0123456789abcdef"
    unauthenticated_client, process.api = process.api, Client(process.api.url, token)
    process.start()
    with pytest.raises(ControllerError, match="token"):
        unauthenticated_client.request_json("PATCH", "config", body={"alpha": 9})
    process.api.request_json("PATCH", "config", body={"beta": 2, "algorithm": "spt"})
    process.stop(signal.SIGKILL)
    process.start()
    assert {"alpha": 0.1, "beta": 2, "algorithm": "spt"}.items() <= process.get("config").items()
    process.stop()

    state = process.directory / "obsta" / "state.json"
    state.write_text(truncated := state.read_text()[:-9])
    assert f"{state}:1: the state file is damaged" in run_until_failure(process)[-1]
    assert state.read_text() == truncated


@pytest.mark.parametrize(("framework", "base"), [("ryu", "RyuApp"), ("os-ken", "OSKenApp")])
def test_additional_app_loads_from_file(process, tmp_path, framework, base):
    package = framework.replace("-", "_")
    (app := tmp_path / "my_app.py").write_text(
        f"from {package}.base import app_manager\n"
        f"class MyApp(app_manager.{base}):\n"
        "    def start(self): self.logger.info('my app has started')\n"
    )
    process.environment["OBSTA_FRAMEWORK"] = framework
    process.command = (*process.command[:2], app, *process.command[2:])
    process.start()
    assert "my app has started" in process.log


def test_other_apps_run_without_obsta(process, tmp_path):
    app = tmp_path / "hello.py"
    app.write_text(
        "from ryu.base.app_manager import RyuApp\nclass Hello(RyuApp):\n    def start(self): self.logger.info('hi')\n"
    )
    process.command = (process.command[0], app, *process.command[2:])
    process.start(wait=False)
    assert wait_until(lambda: "hi\n" in process.log, "the app to start")


@FRAMEWORKS
def test_controller_exits_with_topology_app_loaded(process, framework):
    process.environment["OBSTA_FRAMEWORK"] = framework
    process.command = (*process.command[:2], "ryu.topology.switches", "--observe-links", *process.command[2:])
    process.start()
    assert process.stop() == 0


def test_state_file_is_locked_and_overrides_are_logged(process, tmp_path):
    process.start()
    process.api.request_json("PATCH", "config", body={"beta": 2})
    (directory := tmp_path / "second").mkdir()
    second = ControllerProcess(directory, {"state_file": tmp_path / "obsta" / "state.json"})
    second.use_free_ports()
    assert "another controller uses it" in run_until_failure(second)[-1]
    process.stop()
    process.start()
    assert "overrides the configured 0.6" in process.log


def test_unwritable_state_directory_is_reported(process):
    process.options["state_file"] = "/proc/obsta/state.json"
    process.start()
    assert "/proc/obsta/state.json cannot be written" in process.log


def test_help_and_version_mention_obsta():
    version, usage = (run_command(RYU_MANAGER, flag) for flag in ("--version", "--help"))
    assert "OBSTA" in version
    assert "ryu-manager obsta_app" in usage and "webapp listen host (default 0.0.0.0)" not in usage
