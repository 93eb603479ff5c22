"""Interleaves rule updates with datagrams in flight."""

import struct
from collections import Counter
from socket import inet_aton

from emulator import packets
from emulator.network import GROUP, SOURCE

OTHER_GROUPS = ["239.2.2.2", "239.3.3.3", "239.4.4.4"]


def toggle_membership(network, host, group):
    (network.leave_group if group in network.joined[host] else network.join_group)(host, group)


def run_race(network, links, stable_members, on_step=lambda: None, background_senders=()):
    """Interleave datagrams, overlapping updates and switches of different speeds, calling ``on_step`` after each step.

    Return the number of datagrams sent, and the copy count per (host, sequence number).
    """
    rng, sender = network.rng, network.active_senders[SOURCE, GROUP]
    churning_hosts = [host for host in network.hosts if host not in stable_members]
    switch_speeds = {dpid: rng.choice([0.03, 0.3, 1, 5]) for dpid in network.switches}
    network.delivered.clear()
    network.active_senders.clear()
    sent_count = 0
    for step in range(5000):
        if rng.random() < 0.1 and len(network.in_flight) < 20:
            sent_count += 1
            network.send_frame(sender, packets.build_datagram(SOURCE, GROUP, sent_count))
        for host, group in background_senders if step % 50 == 0 else ():
            network.send_frame(host, packets.build_datagram(SOURCE, group))
        if step % 40 == 0:
            toggle_membership(network, rng.choice(churning_hosts), GROUP)
        if step % 170 == 0:
            toggle_membership(network, rng.choice(network.hosts), rng.choice(OTHER_GROUPS))
        if step % 90 == 0:
            used_links = [link for link in links if frozenset(link) in network.get_used_links()]
            network.set_weight(*rng.choice(used_links or links), rng.choice([20, 50]))
            network.set_weight(*rng.choice(links), 1)
        network.now += 0.0002
        if actions := network.get_pending_actions():
            rng.choices(actions, [switch_speeds.get(dpid, 1.5) for dpid, _ in actions])[0][1]()
        on_step()
    network.run_until_idle()
    network.active_senders[SOURCE, GROUP] = sender
    frames = [(host, frame) for host, frame in network.delivered if frame[23] == 17 and frame[12:14] == b"\x08\x00"]
    frames = [(host, frame) for host, frame in frames if frame[30:34] == inet_aton(GROUP)]
    assert all(frame.startswith(packets.get_group_mac(GROUP)) for _, frame in frames)
    return sent_count, Counter((host, struct.unpack("!Q", frame[-8:])[0]) for host, frame in frames)
