"""A plain ``pip install`` in a new virtual environment. The git URL installs the last commit."""

import json
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from tests.integration.helpers import GROUP, assert_exactly_once

pytestmark = [pytest.mark.lab, pytest.mark.package]
CHECKOUT = Path(__file__).parents[2]


@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_clean_install_simulates_and_forwards_stream(build_lab, tmp_path, capfd, origin):
    def run_command(*command):
        return subprocess.run([*map(str, command)], cwd=tmp_path, stdout=subprocess.PIPE, text=True, check=True).stdout

    run_command("git", "-c", "safe.directory=*", "clone", "--quiet", CHECKOUT, "clone")
    target = f"git+file://{tmp_path}/clone"
    if origin == "wheel":
        run_command(sys.executable, "-m", "build", "clone")  # From the sdist, so that is checked too.
        (target,) = (tmp_path / "clone" / "dist").glob("*.whl")
        modules = set(run_command("git", "-C", "clone", "ls-files", "obsta_app").split())
        assert modules <= set(zipfile.ZipFile(target).namelist())
    run_command(sys.executable, "-m", "venv", "venv")
    scripts = tmp_path / "venv" / "bin"
    run_command(scripts / "pip", "install", "--quiet", "--no-compile", target)
    runs = json.loads(run_command(scripts / "obsta", "simulate", "paper20", "--slots", 5, "--json"))["runs"]
    assert "compiling the engine" in capfd.readouterr().err
    assert len(runs) == 5 and all(result["total_cost"] > 0 for result in runs)

    lab = build_lab()
    lab.controller.command = (scripts / "ryu-manager", "obsta_app")
    lab.start().start_sender("h1", GROUP)
    assert_exactly_once(lab.start_receiver("h4", GROUP))
    assert "running on os-ken 5" in lab.controller.log
    assert "export class NetworkMap" in lab.controller.api.fetch_text("GET", "/static/map.js")
