import json
import logging
import os
import shutil
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from emulator import packets
from emulator.network import GROUP, LINE, RING, SOURCE, EmulatedNetwork
from emulator.tcp_network import TcpNetwork
from mininet_scripts.controller import ControllerProcess
from obsta_app.api.files import ConfigFiles
from obsta_app.cli.main import main
from obsta_app.config.reader import read_setup
from obsta_app.engine import warm_up
from tests.support.environment import HOSTILE_NAME, skip_or_fail
from tests.support.rest import BACKUP_SOURCE, RestClient

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def compiled_engine():
    warm_up()


@pytest.fixture(autouse=True)
def private_state(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))


@pytest.fixture(scope="session")
def data():
    if not os.environ.get("OBSTA_DATA"):
        pytest.skip("OBSTA_DATA does not name the directory of reference data")
    return Path(os.environ["OBSTA_DATA"])


@pytest.fixture
def process(tmp_path):
    """A controller on free loopback ports, not yet started. The test fails if it logs a traceback."""
    controller = ControllerProcess(tmp_path)
    controller.openflow_port = controller.use_free_ports()
    yield controller
    if controller.process:
        controller.stop()
        print(controller.log)
        assert "Traceback" not in controller.log


@pytest.fixture
def needs_etcd():
    if not shutil.which("etcd"):
        skip_or_fail("etcd is not installed; Debian has it as etcd-server")


@pytest.fixture
def no_warnings(caplog):
    yield
    assert not [record.getMessage() for record in caplog.get_records("call") if record.levelno >= logging.WARNING]


@pytest.fixture
def streaming(process):
    """The controller process with a ring of fake switches, on which port 1:1 sends to port 3:1."""
    process.sections = {"obsta.switch.3": {"name": HOSTILE_NAME}}
    process.options.update(topology="ring", fast_leave="true")
    process.start()
    with TcpNetwork(process.openflow_port, RING) as network:
        network.wait_until_discovered(process)
        network.send_frame((1, 1), packets.build_datagram(SOURCE, GROUP))
        network.join_group((3, 1), GROUP)
        network.run_until(lambda: any(tree["total_cost"] for tree in process.api.list_items("trees")), "the first slot")
        with network.run_in_background():
            yield network


@pytest.fixture
def obsta(capsys):
    """A CLI runner. It returns stdout (parsed with ``--json``), or the single stderr line if ``fails`` is set."""

    def run_command(*arguments, fails=False):
        status = main([*map(str, arguments)])
        stdout, run_command.stderr = capsys.readouterr()
        assert status == fails, run_command.stderr
        if fails:
            (line,) = run_command.stderr.splitlines()
            return line
        return json.loads(stdout) if "--json" in arguments else stdout

    return run_command


@pytest.fixture
def create_rest_client(tmp_path):
    return lambda network, files=None: RestClient(network, tmp_path / "state.json", files)


@pytest.fixture
def build_network(tmp_path, create_rest_client):
    """A factory that returns a REST client and an emulated network. ``rest.reload`` replaces the configuration file."""
    path = tmp_path / "obsta.conf"
    (tmp_path / "tv.csv").write_text(f"name,group\nNews,{GROUP}\n")
    (tmp_path / "pair.csv").write_text(f"name,group,source,backup\nNews,{GROUP},{SOURCE},{BACKUP_SOURCE}\n")
    (tmp_path / "always.csv").write_text(f"name,group,source,always_on\nNews,{GROUP},{SOURCE},yes\n")
    (tmp_path / "line.csv").write_text("source,target\ns1,s2\ns2,s3\n")

    def build_from_config(links=LINE, text="", network_type=EmulatedNetwork, **options):
        path.write_text(f"[obsta]\n{text}\n")
        setup = read_setup([path])
        network = network_type(links, site=setup.site, **{**vars(setup.config), **options})
        rest = create_rest_client(
            network, ConfigFiles(setup, lambda paced: read_setup([path], yield_periodically=paced))
        )

        def reload_config(text, status=200):
            path.write_text(f"[obsta]\n{text}\n")
            rest("POST /v1/reload", status)

        rest.reload = reload_config
        return rest, network

    build_from_config.create_rest_client = create_rest_client
    return build_from_config
