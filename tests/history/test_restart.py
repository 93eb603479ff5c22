"""The history of a real controller process."""

import signal

import pytest

from emulator.network import GROUP
from mininet_scripts.isolation import wait_until


@pytest.mark.parametrize("stop_signal", [signal.SIGTERM, signal.SIGKILL])
def test_a_restarted_process_reads_the_earlier_history(process, streaming, stop_signal):
    def get_joins():
        return [(event["time"], event["text"]) for event in process.get("events", kind="join", since=0)["events"]]

    # This route reads only the file, so a result proves that the join is on disk.
    (interval,) = wait_until(lambda: process.get("audience", by="viewing")["audience"], "the viewing")
    ((join_time, _),) = get_joins()
    process.stop(stop_signal)
    process.start()
    ((stored_time, stored_text),) = get_joins()
    assert stored_time == join_time and GROUP in stored_text
    (stored_interval,) = process.get("audience", by="viewing")["audience"]
    assert (stored_interval["group"], stored_interval["first"]) == (GROUP, interval["first"])
