"""Networks with a video stream on lossy links."""

from emulator import packets
from emulator.network import EmulatedNetwork

MEMBER, LOSSY_PORT = (3, 1), (1, 3)


class VideoNetwork(EmulatedNetwork):
    """A network whose UDP frames count as 1,400 bytes, and whose first stream sends 50 more datagrams per second."""

    share = 1.0

    def get_frame_size(self, frame):
        return super().get_frame_size(frame) if frame[23:24] != b"\x11" else 1400

    def run_for(self, seconds):
        for _ in range(round(seconds * 10)):
            for (source, group), host in list(self.active_senders.items())[:1]:
                for _ in range(5):
                    self.send_frame(host, packets.build_datagram(source, group))
            super().run_for(0.1)


def inject_loss(network, loss_type):
    if loss_type == "MTU":
        network.should_drop = lambda end, frame: end == LOSSY_PORT and network.get_frame_size(frame) > 1000
    else:
        network.should_drop = lambda end, frame: end == LOSSY_PORT and frame[23] == 17 and network.rng.random() < 0.42


def clear_loss(network):
    network.should_drop = lambda end, frame: False
