"""An invented site and its air temperature, for trying things out. It is no evidence of accuracy.

Each sensor reads a level of its own, the day's cycle, weather that it shares with its neighbours,
and a little that is its alone. A storm adds gusts, which are smaller and pass faster.
"""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from gfs_stream.base.arrays import Floats

STEP_SECONDS = 300
START = 1_767_225_600  # 2026-01-01 00:00 UTC

_NAMES = (  # noqa: SIM905
    "harbour airport cellar attic orchard meadow bridge stable school market quarry mill "
    "garden chapel beach forest dairy vineyard library lighthouse"
).split()
_WAVES = 60


def site(node_count: int, rng: np.random.Generator) -> tuple[tuple[str, ...], Floats]:
    """Names, and places in the unit square."""
    numbered = (f"plot-{number}" for number in itertools.count(1))
    ids = tuple(itertools.islice(itertools.chain(_NAMES, numbered), node_count))
    return ids, rng.random((node_count, 2))


def temperatures(
    places: Floats, rng: np.random.Generator, stormy: Callable[[int], bool] = lambda _: False
) -> Iterator[Floats]:
    """A row of °C for each step from `START` on, without end."""
    level = 12 + 2 * next(_patches(places, 0.5, 0, rng)) + rng.normal(0, 0.5, len(places))
    swing = 3 + 0.5 * next(_patches(places, 0.5, 0, rng))
    weather, gusts = _patches(places, 0.5, 0.98, rng), _patches(places, 0.25, 0.8, rng)
    own = _wandering(len(places), 0.9, rng)
    storm = 0.0
    for step in itertools.count():
        storm += 0.2 * (stormy(step) - storm)
        afternoon = math.cos(2 * math.pi * (step * STEP_SECONDS / 86400 - 15 / 24))
        shared = swing * afternoon + 1.5 * next(weather) + storm * next(gusts)
        yield np.round(level + shared + 0.15 * next(own), 2)


def _patches(
    places: Floats, width: float, persistence: float, rng: np.random.Generator
) -> Iterator[Floats]:
    """Smooth fields of unit variance: sums of plane waves, whose strengths wander."""
    angles = places @ rng.normal(0, 1 / width, (2, _WAVES))
    waves = np.hstack([np.cos(angles), np.sin(angles)]) / math.sqrt(_WAVES)
    return (waves @ strengths for strengths in _wandering(2 * _WAVES, persistence, rng))


def _wandering(count: int, persistence: float, rng: np.random.Generator) -> Iterator[Floats]:
    state = rng.standard_normal(count)
    while True:
        yield state
        state = persistence * state + math.sqrt(1 - persistence**2) * rng.standard_normal(count)
