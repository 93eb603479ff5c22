import json
import os

import pytest

from emulator.network import GROUP, LINE, SOURCE, EmulatedNetwork
from obsta_app.api import state
from obsta_app.inputs.textfile import InputError
from tests.support.state import VERSION_1

CURRENT_VERSION = {**VERSION_1, "version": 5, "capacities": [], "drains": [], "forgotten": [], "successors": []}


def test_settings_are_written_in_the_current_version_and_read_back(create_rest_client):
    rest = create_rest_client(EmulatedNetwork(LINE))
    rest("PATCH /v1/config", json={"alpha": 2})
    rest("PUT /v1/links/2/1", json={"weight": 5})
    rest(f"PUT /v1/members/3/1/{GROUP}")
    rest(f"PUT /v1/senders/1/1/{GROUP}/{SOURCE}")
    assert json.loads(rest.state_file.read_text()) == CURRENT_VERSION

    restarted = create_rest_client(EmulatedNetwork(LINE))
    restarted.network.run_for(2)
    assert restarted("GET /v1/trees")["trees"][0]["total_cost"] == 5 + 1 + 2


@pytest.mark.parametrize(
    "text",
    [
        "",
        "[]",
        "{",
        *(
            json.dumps({**VERSION_1, **change})
            for change in ({"version": 2}, {"more": 1}, {"weights": [3]}, {"options": {"alpha": -1}})
        ),
    ],
    ids=range(7),
)
def test_corrupt_file_is_reported_and_not_overwritten(create_rest_client, text):
    rest = create_rest_client(EmulatedNetwork(LINE))
    rest.state_file.write_text(text)
    with pytest.raises(InputError, match=r"state\.json.*damaged"):
        state.load_state(rest.state_file)
    assert "damaged" in rest("PATCH /v1/config", 507, json={"alpha": 2})["error"]
    assert (rest.state_file.read_text(), rest("GET /v1/config")["alpha"]) == (text, 0.1)


def test_failed_write_preserves_file_and_setting(create_rest_client, monkeypatch):
    def raise_disk_full(_):
        raise OSError(28, "No space left on device")

    rest = create_rest_client(EmulatedNetwork(LINE))
    rest("PATCH /v1/config", json={"alpha": 2})
    monkeypatch.setattr(os, "fsync", raise_disk_full)
    rest("PATCH /v1/config", 507, json={"alpha": 3})
    assert state.load_state(rest.state_file).options["alpha"] == rest("GET /v1/config")["alpha"] == 2
    assert os.listdir(rest.state_file.parent) == ["state.json"]


def test_a_write_migrates_a_version_1_file_and_keeps_its_settings(create_rest_client):
    rest = create_rest_client(EmulatedNetwork(LINE))
    rest.state_file.write_text(json.dumps(VERSION_1))
    create_rest_client(EmulatedNetwork(LINE))("PUT /v1/links/1/2", json={"capacity": 0.5})
    capacities = [{"switches": VERSION_1["weights"][0]["switches"], "capacity": 0.5}]
    assert json.loads(rest.state_file.read_text()) == {**CURRENT_VERSION, "capacities": capacities}

    rest = create_rest_client(EmulatedNetwork(LINE))
    rest.network.run_for(1)
    (link,) = rest("GET /v1/links/1/2")["links"]
    assert (link["capacity"], link["weight"], link["a_to_b"]["load"], link["b_to_a"]["load"]) == (0.5, 5, 2, 0)
    assert [problem.partition(":")[0] for problem in rest.get_problems()] == ["link_overloaded"]
    expected = {
        "obsta_overloaded_links 1.0",
        f'obsta_stream_bits_per_second{{group="{GROUP}",source="{SOURCE}"}} 1e+06',
    }
    assert expected <= set(rest("GET /metrics").splitlines())
    assert rest("DELETE /v1/links/1/2")["links"][0]["capacity"] == 1000
