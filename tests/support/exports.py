"""Histories written as real systems write them."""

from datetime import UTC, datetime

import numpy as np

IDS = ("alder", "birch", "cedar", "damson", "elder", "fir")
START = 1_741_910_400  # midnight on 14 March 2025


def weather(steps):
    """A reading for each of `IDS` at each step."""
    noise = np.random.default_rng(1).normal(0, 0.3, (steps, len(IDS)))
    return (17 + np.arange(len(IDS)) + 3 * np.sin(np.arange(steps) / 5)[:, None] + noise).round(2)


def seconds(readings):
    """The times of `readings`, since 1970."""
    return np.array(
        [datetime.fromisoformat(t).replace(tzinfo=UTC).timestamp() for t in readings.times]
    )


def iso(tick):
    return datetime.fromtimestamp(round(tick, 3), UTC).isoformat()


def long_table(ids, ticks, values, rng=None):
    """A row for each reading, whose time is in `ticks`; shuffled if there is an `rng`."""
    cells = np.argwhere(~np.isnan(values))
    cells = cells if rng is None else rng.permutation(cells)
    rows = (f"{iso(ticks[t, n])},{ids[n]},{values[t, n]}\n" for t, n in cells.tolist())
    return "time,sensor,value\n" + "".join(rows)


def wide_table(ids, ticks, values, rng=None):
    """A row for each distinct time, as when series are joined by time."""
    rows = {}
    for step, node in np.argwhere(~np.isnan(values)).tolist():
        rows.setdefault(iso(ticks[step, node]), [""] * len(ids))[node] = str(values[step, node])
    lines = [f"{time},{','.join(cells)}\n" for time, cells in sorted(rows.items())]
    return f"time,{','.join(ids)}\n" + "".join(lines if rng is None else rng.permutation(lines))
