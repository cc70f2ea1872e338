"""What is held against a sensor."""

from typing import NamedTuple


class Suspicion(NamedTuple):
    """`reason` is stuck, drifting, offset, noisy or implausible. It was named `ticks` ago."""

    reason: str
    ticks: int
