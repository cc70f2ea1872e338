"""A world that recites recorded readings."""

import numpy as np

from gfs_sim.world.world import Process, World
from gfs_stream.base.arrays import Floats


def recorded_world(ids: tuple[str, ...], values: Floats) -> World:
    """A tick per row of `values`. A node is offline where it has NaN, and after the last row."""
    world = World(ids)

    def recite() -> Process:
        for row in values:
            world.truth = world.measured = row
            world.available = ~np.isnan(row)
            yield world.env.timeout(1)
        world.truth = world.measured = np.full(len(ids), np.nan)
        world.available = np.zeros(len(ids), bool)

    world.env.process(recite())
    return world
