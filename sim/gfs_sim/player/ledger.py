"""The ticks that may still get an answer. Each is reported once, and in order."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from gfs_sim.player.results import TickResult
from gfs_stream.base.arrays import Floats, Indices

# Each entry holds a truth of N values, so a daemon that has gone away must not pile them up.
_MOST_OPEN_TICKS = 8


@dataclass(eq=False)
class Entry:
    """A tick's result so far, and what is needed to finish it."""

    result: TickResult
    truth: Floats
    asked: Indices | None = None
    sampled: Indices = field(default_factory=lambda: np.empty(0, np.intp))
    delivered: bool = False  # some reading was sent in time, so a field may come
    completed_at: float | None = None  # when the last of the asked nodes reported

    @property
    def field_is_due(self) -> bool:
        """Every asked node has reported, so the daemon need not wait for the next tick."""
        return self.completed_at is not None and not self.result.reconstructed

    def reconstructed(self, estimated_mse: float | None) -> None:
        self.result.reconstructed = True
        self.result.estimated_mse = estimated_mse
        if self.completed_at is not None:
            self.result.latency = time.perf_counter() - self.completed_at


class Ledger:
    def __init__(self, on_tick: Callable[[TickResult], None]) -> None:
        self.open: dict[int, Entry] = {}
        self._on_tick = on_tick

    def add(self, entry: Entry) -> None:
        """Enter a new tick. Earlier ones without a reading can no longer get a field."""
        while self.open:
            tick, oldest = next(iter(self.open.items()))
            if oldest.delivered and len(self.open) < _MOST_OPEN_TICKS:
                break
            self.settle(tick)
        self.open[entry.result.tick] = entry

    def settle(self, last_tick: int) -> None:
        """Report every open tick up to `last_tick` as it stands."""
        for tick in [tick for tick in self.open if tick <= last_tick]:
            self._on_tick(self.open.pop(tick).result)
