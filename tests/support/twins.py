"""Networks that carry a pair of twin streams."""

from emulator.network import SOURCE, EmulatedNetwork
from emulator.twins import build_group_twins

RED, BLUE = TWINS = (SOURCE, "239.1.0.1"), (SOURCE, "239.2.0.1")


def build_twin_network(links, *members, senders=((1, 1), (1, 1)), **options):
    network = EmulatedNetwork(
        links, group_twins=build_group_twins("239.1.0.0/16", "239.2.0.0/16"), fast_leave=True, **options
    )
    for sender, stream_key in zip(senders, TWINS):
        network.start_stream(sender, *stream_key)
        for member in members:
            network.join_group(member, stream_key[1])
    network.run_for(3)
    return network
