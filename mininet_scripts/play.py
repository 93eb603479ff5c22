"""Builds a topology, starts the controller, and opens the Mininet prompt."""

import argparse
import os
import random
import sys
from pathlib import Path

from mininet.cli import CLI
from mininet.log import setLogLevel

from mininet_scripts.isolation import run_script
from mininet_scripts.lab import BFD_MILLISECONDS, LOG_PATH, WELCOME_MESSAGE, Lab

HINTS = """\
The lab is up, with hosts h1 to h{hosts}. At this prompt, try:
  pingall
  h1 ffmpeg -nostdin -v error -re -f lavfi -i testsrc2 -t 600 -f mpegts 'udp://239.1.1.1:5004?pkt_size=1316' &
  h3 ffmpeg -nostdin -v fatal -stats -i udp://239.1.1.1:5004 -t 3 -f null -
  sh obsta trees
  exit"""


# The channels have low rates, so the link capacity is set low enough to make their load visible.
MAX_CHANNELS = 50
LINK_CAPACITY_MEGABITS = 2
CHANNEL_NAMES = ("News", "Sport", "Films", "Music", "Kids", "Weather", "Nature", "Arts", "Cooking", "Travel")


def write_playlist(path: Path, channel_count: int) -> Path:
    lines = ["#EXTM3U"]
    for index in range(channel_count):
        repetition, name_index = divmod(index, len(CHANNEL_NAMES))
        lines += (
            f"#EXTINF:-1,{CHANNEL_NAMES[name_index]}{f' {repetition + 1}' * bool(repetition)}",
            f"udp://@239.2.0.{index + 1}:5004",
        )
    path.write_text("\n".join(lines) + "\n")
    return path.absolute()


def resolve_option_path(option: str, value: str) -> str:
    """Return ``value`` with any file path made absolute, because the controller has another working directory."""
    location, colon, class_name = value.rpartition(":") if option == "algorithm" else (value, "", "")
    for path in (location, location.replace(".", os.sep) + ".py") if colon else (location,):
        if os.path.isfile(path):
            return os.path.abspath(path) + colon + class_name
    return value


def start_lineup(lab: Lab, channel_count: int) -> None:
    """Start channels from 239.2.0.1 on, each with one to three receivers. The last of several has no sender."""
    rng, hosts = random.Random(1), list(lab.ports)
    for number in range(1, channel_count + 1):
        sender, *receivers = rng.sample(hosts, min(len(hosts), rng.randint(2, 4)))
        if number < channel_count or number == 1:
            lab.start_sender(sender, f"239.2.0.{number}", rate=rng.choice((100, 200, 300)))
        for receiver in receivers:
            lab.start_receiver(receiver, f"239.2.0.{number}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("topology", nargs="?", default="ring", help="anything that `obsta topology` reads")
    parser.add_argument("options", nargs="*", metavar="OPTION=VALUE", help="for the controller's [obsta] section")
    parser.add_argument("--channels", type=int, default=0, help="start this many channels, with viewers")
    arguments = parser.parse_args()
    if not 0 <= arguments.channels <= MAX_CHANNELS:
        raise ValueError(f"CHANNELS must be from 0 to {MAX_CHANNELS}")
    os.environ["PATH"] = os.pathsep.join((os.path.dirname(sys.executable), os.environ["PATH"]))
    options = {"link_capacity": str(LINK_CAPACITY_MEGABITS)} if arguments.channels else {}
    for name, _, value in (option.partition("=") for option in arguments.options):
        options[name] = resolve_option_path(name, value)
    with Lab(arguments.topology, options, LOG_PATH) as lab:
        if arguments.channels and "channels" not in options:
            lab.controller.options["channels"] = write_playlist(lab.directory / "channels.m3u", arguments.channels)
        start_lineup(lab.start(BFD_MILLISECONDS), arguments.channels)
        print(
            WELCOME_MESSAGE.format(url=lab.url, log=LOG_PATH), HINTS.format(hosts=len(lab.ports)), sep="\n", flush=True
        )
        setLogLevel("output")
        CLI(lab.net)


if __name__ == "__main__":
    run_script(main)
