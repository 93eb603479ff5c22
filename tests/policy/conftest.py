import pytest

from emulator.failover_switch import FailoverSwitch
from emulator.network import GROUP, LINE, SOURCE, EmulatedNetwork
from obsta_app.api.files import ConfigFiles
from obsta_app.config.reader import read_setup
from tests.support.rest import RestClient


@pytest.fixture
def start_network(tmp_path):
    """A factory that starts emulated Open vSwitch switches from configuration text, and returns their REST client."""
    path = tmp_path / "obsta.conf"
    (tmp_path / "tv.csv").write_text(f"name,group,source\nNews,{GROUP},{SOURCE}\n")

    def start_from_config(text="", links=LINE, switch_types=None, seed=0):
        path.write_text(f"[obsta]\n{text}\n")
        setup = read_setup([path])
        switch_types = {**{dpid: FailoverSwitch for link in links for dpid in link}, **(switch_types or {})}
        network = EmulatedNetwork(links, switch_types, seed, setup.site, **vars(setup.config))
        rest = RestClient(
            network,
            tmp_path / "state.json",
            ConfigFiles(setup, lambda paced: read_setup([path], yield_periodically=paced)),
        )

        def reload_config(text):
            path.write_text(f"[obsta]\n{text}\n")
            rest("POST /v1/reload")
            network.run_for(3)

        rest.reload = reload_config
        network.run_for(1)
        return rest

    return start_from_config
