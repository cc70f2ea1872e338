"""The last week of the log in the state folder, so that the page reaches back past a restart."""

import math
import threading
import time
from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from typing import TypeVar

import numpy as np

from gfs_stream.base.arrays import Floats
from gfs_stream.daemon.core.batch import Batch
from gfs_stream.daemon.core.view import ClosedTick, View
from gfs_stream.daemon.store.journal import read_backwards, stored_name

DAY = 86_400
WEEK = 7 * DAY
LATEST_TICKS = 120
# However many requests come, at most this many readings are decoded, and at most this often.
_MOST_READINGS = 500_000
_SECONDS_BETWEEN_READS = 60


_Tick = TypeVar("_Tick", Batch, ClosedTick)


class LoggedReadings:
    """One copy for all viewers. It reads the disk, so keep it off the event loop."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._read_at = -math.inf
        self._series: dict[tuple[int, str], array[float]] = {}
        self._latest: list[Batch] = []

    def of(self, view: View, quantity: int, node: str) -> Floats:
        """A row of (time, value) for each of the node's readings, newest first."""
        with self._lock:
            self._refresh(view)
            return np.asarray(self._series.get((quantity, node), ()), float).reshape(-1, 2)

    def latest(self, view: View) -> list[Batch]:
        """The last logged ticks, newest first."""
        with self._lock:
            self._refresh(view)
            return self._latest

    def _refresh(self, view: View) -> None:
        folder = view.setup.state_dir
        is_due = time.monotonic() > self._read_at + _SECONDS_BETWEEN_READS
        if view.time is None or folder is None or not is_due:
            return
        names = [quantity.name for quantity in view.quantities]
        self._series = defaultdict(lambda: array("d"))
        self._latest = []
        with closing(read_backwards(folder)) as rows:
            for row in back_to(view.time - WEEK, view.time, _bounded(rows)):
                if len(self._latest) < LATEST_TICKS:
                    self._latest.append(row)
                for quantity, name in enumerate(names):
                    if (stored := stored_name(name, names, row.readings)) is not None:
                        for node, value in row.readings[stored].items():
                            self._series[quantity, node].extend((row.time or 0.0, value))
        self._read_at = time.monotonic()


def dated(view: View) -> View:
    """Until an external clock has spoken, the time is that of the last logged tick."""
    if view.time is not None or view.setup.state_dir is None:
        return view
    with closing(read_backwards(view.setup.state_dir)) as rows:
        return replace(view, time=next((row.time for row in rows), None))


def back_to(since: float, now: float, ticks: Iterable[_Tick]) -> Iterator[_Tick]:
    """Those of `ticks`, which come newest first, that lie between the two times.

    After a clock was set back, the ticks that it had stamped with later times are left out.
    """
    for tick in ticks:
        if tick.time is None or tick.time > now:
            continue
        if tick.time < since:
            return
        now = tick.time
        yield tick


def _bounded(rows: Iterable[Batch]) -> Iterator[Batch]:
    room = _MOST_READINGS
    for row in rows:
        yield row
        room -= row.count
        if room <= 0:
            return
