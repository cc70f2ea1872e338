"""The fields of the last days, on an even clock, for stand-ins and forecasts to learn from."""

import math
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from gfs_stream.base.arrays import Floats, Indices, Mask
from gfs_stream.engine.estimation.interface import Marginals
from gfs_stream.engine.snapshot import Move, Snapshot, Stateful
from gfs_stream.model.learning.draws import interpolated
from gfs_stream.model.regression.day import Day
from gfs_stream.model.regression.moves import FEWEST_ROWS, coming_moves

_ROWS = (120, 2000)
_CELLS = (300_000, 4_000_000)  # as a rule, and at most
_LONGEST_ROW = 600  # seconds, up to which rows are merged to hold more days
_SAME_TICK = 0.05  # a tick that differs by more than this share is another clock


class _Source(IntEnum):
    """Where a value came from."""

    GUESS = 0  # its sensor was not at work
    ESTIMATE = 1
    BOUNDED = 2  # by its sensor's silence
    READING = 3


class FieldLog(Stateful):
    """A row covers `stride` ticks, and `now` is the present one. A `tick` is in seconds.

    When the log is full, short rows are merged in pairs, or else the oldest are dropped.
    """

    def __init__(self, node_count: int, tick: float | None) -> None:
        usual, most = (cells // max(node_count, 1) for cells in _CELLS)
        length = min(max(usual, _ROWS[0]), _ROWS[1], max(most, 4)) // 4 * 4
        self.day = Day.of(tick)
        self.now = -1
        self.stride = 1
        self._tick = tick or 0.0
        self._start = 0
        self._values = np.full((length, node_count), np.nan)
        self._sources = np.zeros((length, node_count), np.int8)

    def __len__(self) -> int:
        return (self.now - self._start) // self.stride + 1

    @property
    def times(self) -> Floats:
        """The last tick of each row."""
        return (self._start - 1 + self.stride * np.arange(1, len(self) + 1)).astype(float)

    @property
    def fields(self) -> Floats:
        """All that was published, with NaN where nothing was. The array is not to be changed."""
        return self._values[: len(self)]

    def estimates(self, nodes: Indices) -> Floats:
        """The columns of `nodes`, with NaN wherever their sensors were not at work."""
        return np.where(self._sources[: len(self), nodes], self.fields[:, nodes], np.nan)

    def readings(self, node: int) -> Floats:
        """What a sensor said, aloud or by silence, and else NaN.

        The silence since its last reading does not count, as it may have been dead.
        """
        sources = self._sources[: len(self), node]
        was_alive = np.logical_or.accumulate(sources[::-1] == _Source.READING)[::-1]
        return np.where(was_alive & (sources >= _Source.BOUNDED), self.fields[:, node], np.nan)

    def advance(self, ticks: float) -> None:
        """Let time pass. If nobody knows how much, the log goes on from where it was."""
        self.now += int(ticks) if ticks < math.inf else 1
        length = len(self._values)
        while len(self) > length:
            if 0 < 2 * self.stride * self._tick <= _LONGEST_ROW:
                self._merge()
            else:
                self._drop(len(self) - 1 - 3 * length // 4)

    def record(self, values: Floats, working: Mask, quiet: Mask) -> None:
        """Take in this tick's field, and which sensors work. A row keeps its readings."""
        row = len(self) - 1
        unread = self._sources[row] != _Source.READING.value
        np.copyto(self._values[row], values, where=unread)
        np.copyto(self._sources[row], working, where=unread)
        self._sources[row, unread & working & quiet] = _Source.BOUNDED.value

    def read(self, nodes: Indices, readings: Floats) -> None:
        """Take in this tick's sound readings."""
        row = len(self) - 1
        self._values[row, nodes] = readings
        self._sources[row, nodes] = _Source.READING.value

    def retract(self, node: int, ticks: int) -> None:
        """Take back what a failing node said in the latest `ticks`."""
        self._sources[: len(self)][self.times > self.now - ticks, node] = _Source.GUESS

    def coming_moves(self, horizons: Indices, period: float | None) -> Marginals:
        """The moves to expect in so many ticks from now, a row for each. They wrap at `period`."""
        table = self.fields
        if len(table) < FEWEST_ROWS:
            shape = len(horizons), table.shape[1]
            return Marginals(np.zeros(shape), np.full(shape, np.nan))
        if period is not None:
            turns = np.unwrap(interpolated(table), period=period, axis=0)
            table = np.where(np.isnan(table), np.nan, turns)
        day = self.day._replace(ticks=self.day.ticks / self.stride)
        return Marginals(*coming_moves(table, horizons / self.stride, day))

    def snapshot(self) -> Snapshot:
        """Only the rows in use are stored."""
        return {
            "clock": np.array([self.now, self._start, self.stride]),
            "tick": np.array(self._tick),
            "values": self.fields.copy(),
            "sources": self._sources[: len(self)].copy(),
        }

    def restore(self, stored: Snapshot, move: Move) -> None:
        """After a change of the tick's length, the log starts afresh."""
        self.now, start, stride = stored["clock"].tolist()
        if not math.isclose(stored["tick"], self._tick, rel_tol=_SAME_TICK):
            self._start = self.now + 1
            return
        surplus = max(len(stored["values"]) - len(self._values), 0)
        self.stride = stride
        self._start = start + surplus * stride
        self._values[: len(self), move.new] = stored["values"][surplus:, move.old]
        self._sources[: len(self), move.new] = stored["sources"][surplus:, move.old]

    def _merge(self) -> None:
        is_better = self._sources[::2] > self._sources[1::2]
        self._keep(
            np.where(is_better, self._values[::2], self._values[1::2]),
            np.maximum(self._sources[::2], self._sources[1::2]),
        )
        self.stride *= 2

    def _drop(self, rows: int) -> None:
        self._keep(self._values[rows:], self._sources[rows:])
        self._start += rows * self.stride

    def _keep(self, values: Floats, sources: NDArray[np.int8]) -> None:
        count = len(values)
        self._values[:count] = values
        self._values[count:] = np.nan
        self._sources[:count] = sources
        self._sources[count:] = _Source.GUESS
