"""A seed must reproduce its failure, so the messages to a switch must not depend on set iteration order."""

import hashlib
import os
import subprocess
import sys
from pathlib import Path

from emulator.fake_switch import FakeSwitch
from tests.support.stateful import StatefulScenario

SEEDS = range(3)


def test_seed_sends_same_bytes_for_any_pythonhashseed():
    processes = [
        subprocess.Popen(
            [sys.executable, "-m", "tests.controller.test_replay"],
            cwd=Path(__file__).parents[2],
            env={**os.environ, "PYTHONHASHSEED": hash_seed},
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
        )
        for hash_seed in ("1", "2")
    ]
    first, second = (process.communicate()[0].split() for process in processes)
    assert len(set(first)) == len(SEEDS)
    assert first == second


def print_digests():
    digest, feed = hashlib.sha256(), FakeSwitch.receive_data

    def hash_and_feed(switch, data):
        digest.update(data)
        feed(switch, data)

    FakeSwitch.receive_data = hash_and_feed
    for seed in SEEDS:
        StatefulScenario(seed).run()
        print(digest.hexdigest())


if __name__ == "__main__":
    print_digests()
