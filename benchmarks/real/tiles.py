"""The form for large networks, forced on the recordings, beside the dense one."""

import copy
import math

from benchmarks.real.sets import Figures, Recording, Section
from gfs_stream.model.learned import fit_by_size
from gfs_stream.model.tiling.tiles import Sizes

_TILES = 4


def in_tiles(recording: Recording) -> Figures:
    """As in a large network, a halo is the size of its core. So a tile sees half of the nodes."""
    dense, tiled = recording.ours, copy.copy(recording.trial)
    core = math.ceil(len(tiled.ids) / _TILES)
    tiled.learned = fit_by_size(tiled.history, tiled.network, Sizes(0, 0, core, core))
    score = tiled.score("learned", recording.budget)
    return {
        "dense": dense.rmse,
        "tiles": score.rmse,
        "tiles / dense": score.rmse / dense.rmse,
        "coverage %, dense": 100 * dense.coverage,
        "coverage %, tiles": 100 * score.coverage,
    }


TILED = Section("RMSE in four tiles, with a quarter sampled", in_tiles)
