"""The loss state of one direction of a link, and its expiry.

Trees avoid a lossy link, so its counters stop being informative. A probe of the lost frames' size tests it instead. If
only small probes cross, the MTU is too small, and the state persists until the large probe crosses. Other causes show
only under load, so the link is retried with exponential back-off.
"""

from typing import NamedTuple

from obsta_app.scheduling.backoff import Backoff, HoldDown

HOLD_DOWN_BACKOFF = Backoff(60.0, 1920.0)
# The number of consecutive small probes, without a large one, that indicates an MTU fault.
_MTU_PROBE_THRESHOLD = 5
_ETHERNET_HEADER_BYTES = 14


class LossMeasurement(NamedTuple):
    """The ``delivered`` fraction of a link's traffic, with its rate and frame size, which are 0 if unknown."""

    delivered: float
    # The name of the counted quantity, for messages.
    unit: str
    bits_per_second: int = 0
    frame_size: int = 0


class LossState:
    """The loss state of a directed link. ``measurement`` is the latest one, or None if the link is not lossy."""

    def __init__(self) -> None:
        self.measurement: LossMeasurement | None = None
        self._hold_down = HoldDown(HOLD_DOWN_BACKOFF)
        self._small_probe_count = 0

    def __str__(self) -> str:
        if self.measurement is None:
            return "delivers everything"
        decimals = int(self.measurement.delivered > 0.98)
        text = f"delivers about {self.measurement.delivered:.{decimals}%} of its {self.measurement.unit}"
        return f"{text}, and no frame of {self.frame_size} bytes: check its MTU" if self.is_mtu_too_small else text

    @property
    def delivered(self) -> float | None:
        return self.measurement.delivered if self.measurement else None

    @property
    def frame_size(self) -> int:
        """The size of the probe that tests the link's MTU, or 0 if none is needed."""
        return self.measurement.frame_size if self.measurement else 0

    @property
    def is_mtu_too_small(self) -> bool:
        return self._small_probe_count >= _MTU_PROBE_THRESHOLD

    def record_measurement(self, measurement: LossMeasurement, now: float) -> None:
        """Mark the link as lossy. A ``measurement`` without a frame size does not replace one that has it."""
        if self.measurement is None:
            self._hold_down.start(now)
        if measurement.frame_size or not self.frame_size:
            self.measurement = measurement
        self._hold_down.restart_delay(now)

    def clear(self) -> None:
        self.measurement = None
        self._small_probe_count = 0

    def on_probe_received(self, payload_size: int) -> None:
        if payload_size + _ETHERNET_HEADER_BYTES < self.frame_size:
            self._small_probe_count += 1
            return
        if self.is_mtu_too_small:
            self._hold_down.clear()
        self._small_probe_count = 0

    def has_expired(self, now: float) -> bool:
        return self._hold_down.has_expired(now) and not self.is_mtu_too_small
