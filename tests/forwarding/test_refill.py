"""The order in which rules are reinstalled on a rebooted switch."""

import pytest

from emulator import packets
from emulator.failover_switch import FailoverSwitch
from emulator.network import GROUP, LINE, SOURCE, EmulatedNetwork
from obsta_app.forwarding.bypass import format_bypass_label


@pytest.mark.parametrize("seed", range(4))
def test_unlabelled_entry_never_forwards_bypass_frame(seed):
    network = EmulatedNetwork(
        LINE, dict.fromkeys((1, 2, 3), FailoverSwitch), seed, forwarding="hop"
    ).start_default_stream((3, 1))
    switch, in_port = network.switches[2], network.find_cable(2, 1)[0][1]
    frame = packets.replace_source_mac(
        packets.build_datagram(SOURCE, GROUP), bytes.fromhex(format_bypass_label(7).replace(":", ""))
    )
    copies = []
    network.on_rule_changed = lambda _: copies.extend(switch.forward_frame(in_port, frame, count=False))
    switch.clear_tables()
    network.connect_switch(2)
    network.run_random_steps(2000)
    network.run_for(1)
    assert network.count_deliveries() == {(3, 1): 1}
    assert copies == []
