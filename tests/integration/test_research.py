"""Runs each command of the research tutorial, including the replay on real switches."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from mininet_scripts.isolation import find_missing_prerequisite
from tests.support.environment import skip_or_fail

pytestmark = pytest.mark.lab
ROOT = Path(__file__).parents[2]


def get_slot_edges(run):
    return [sorted(map(tuple, slot["edges"])) for slot in run["slots"]]


def test_tutorial_produces_plot_and_replay_matches_simulator(tmp_path, obsta, monkeypatch):
    if reason := find_missing_prerequisite("make"):
        skip_or_fail(reason)
    # Emulate a clone in which the tutorial's first command has already run.
    for name in ("Makefile", "setup.cfg", "scripts", "mininet_scripts"):
        (tmp_path / name).symlink_to(ROOT / name)
    (tmp_path / ".venv").symlink_to(sys.prefix)
    monkeypatch.chdir(tmp_path)
    installed = " ".join(f"--old-file=.venv/.{name}" for name in ("installed", "extra-lab", "extra-plot"))
    (_, install), *blocks = re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs/research.md").read_text(), re.DOTALL)
    assert install.startswith("make install\n")
    for language, text in blocks:
        if language == "python":
            Path(re.match(r"# (\S+)", text)[1]).write_text(text)
        else:
            script = f'make() {{ command make {installed} "$@"; }}\n{text}'
            environment = {**os.environ, "PATH": f"{sys.prefix}/bin:{os.environ['PATH']}"}
            subprocess.run(["sh", "-ec", script], env=environment, check=True, timeout=400)
    assert Path("ratio.pdf").read_bytes().startswith(b"%PDF")

    replayed = json.loads(Path("results/replay.json").read_text())
    (real,) = replayed["runs"]
    flags = (
        "--source",
        replayed["source"],
        "--trace",
        "trace.csv",
        "--algorithm",
        "mine.py:Lazy",
        "--algorithm",
        "greedy",
    )
    simulated, greedy = obsta("simulate", "net.json", *flags, "--parameter", "slack=0.05", "--json")["runs"]
    assert get_slot_edges(real) == get_slot_edges(simulated) != get_slot_edges(greedy)
    assert real["total_cost"] == pytest.approx(simulated["total_cost"]) and real["rerouting_cost"]
    assert real["slots"][0].keys() > simulated["slots"][0].keys()
    assert all(slot["equals_simulator"] and slot["messages"] and slot["received"] for slot in real["slots"])
    assert real["duplicated"] == 0 and (real["lost"] == 0 or real["dropped_by_kernel"])
