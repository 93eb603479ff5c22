"""Constants and guards for tests that need a real process."""

import os

import pytest

HOSTILE_NAME = "<img src=x onerror=1/0>"


def skip_or_fail(reason):
    """Skip the test with ``reason``, or fail it if ``CI`` is set."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
