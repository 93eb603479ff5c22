from contextlib import ExitStack

import pytest

from mininet_scripts.isolation import find_missing_prerequisite
from tests.support.environment import skip_or_fail


@pytest.fixture
def build_lab():
    """A factory for labs that are not started yet. Teardown asserts that no controller logged a traceback."""
    if reason := find_missing_prerequisite("ffmpeg", "nft", "ping", "openssl"):
        skip_or_fail(reason)
    from mininet_scripts.lab import Lab

    with ExitStack() as stack:

        def create_lab(topology="ring", **options):
            lab = stack.enter_context(Lab(topology, options))
            stack.callback(_check_log, lab)
            return lab

        yield create_lab


def _check_log(lab):
    if lab.controller.process:
        print(lab.controller.log)
        assert "Traceback" not in lab.controller.log
