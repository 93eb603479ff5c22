"""Networks and streams for tests of link capacity."""

from obsta_app.config import Config

SPINES = [link for spine in range(2, 6) for link in ((1, spine), (spine, 6))]


def parse_option(option, text):
    return {option: Config.__dataclass_fields__[option].metadata["parse"](text)}


def make_groups(count, second_octet=1):
    return [f"239.{second_octet}.{index >> 8}.{index & 255}" for index in range(count)]


def start_streams(network, group_addresses, rate_mbps=None, member=(6, 1)):
    for group in group_addresses:
        network.rates[group] = rate_mbps
        network.start_stream((1, 1), group=group)
        network.join_group(member, group)
    return network
