"""A world that recites recorded readings."""

from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np

from gfs_sim.world.world import Process, World
from gfs_stream.base.arrays import Floats
from gfs_stream.base.clock import clock_of


def recorded_world(ids: tuple[str, ...], values: Floats, times: Sequence[str] = ()) -> World:
    """A tick per row of `values`. A node is offline where it has NaN, and after the last row.

    If the rows' `times` are dates, they are the world's clock. Those with no zone are in UTC.
    """
    world = World(ids)
    step, steps = clock_of(times)
    if step is not None:
        first = datetime.fromisoformat(times[0])
        start = first.replace(tzinfo=first.tzinfo or UTC).timestamp()

        def clock(tick: int) -> dict[str, float]:
            row = min(max(tick - 1, 0), len(steps) - 1)
            return {"seconds": step, "time": start + step * (int(steps[row]) + tick - 1 - row)}

        world.clock = clock

    def recite() -> Process:
        for row in values:
            world.truth = world.measured = row
            world.available = ~np.isnan(row)
            yield world.env.timeout(1)
        world.truth = world.measured = np.full(len(ids), np.nan)
        world.available = np.zeros(len(ids), bool)

    world.env.process(recite())
    return world
