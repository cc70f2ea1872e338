"""Histories written as real systems write them."""

from datetime import UTC, datetime

import numpy as np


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
