"""A state file of format version 1."""

from emulator.network import GROUP, SOURCE

VERSION_1 = {
    "version": 1,
    "options": {"alpha": 2.0},
    "weights": [{"switches": ["0000000000000001", "0000000000000002"], "weight": 5.0}],
    "members": [{"switch": "0000000000000003", "port": 1, "group": GROUP, "source": None}],
    "senders": [{"switch": "0000000000000001", "port": 1, "group": GROUP, "source": SOURCE}],
}
