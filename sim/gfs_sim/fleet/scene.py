"""What a fleet has to measure: a recording, or invented weather."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np

from gfs_sim.world import weather
from gfs_stream.base.arrays import Floats
from gfs_stream.base.errors import InputError
from gfs_stream.base.types import Readings

_MOST_SKIPPED = 10_000


@dataclass(frozen=True)
class Scene:
    """`rows` takes the ticks that the daemon has already been through.

    It gives an array per tick, with a row per quantity and a column per node; NaN is an outage.
    """

    ids: tuple[str, ...]
    quantities: tuple[str, ...]
    step: float
    rows: Callable[[int], Iterator[Floats]]


def generated_scene(size: int, seed: int, stormy: Callable[[int], bool] = lambda _: False) -> Scene:
    """A second run against one daemon finds the weather as the first left it."""
    ids, places = weather.site(size, np.random.default_rng(seed))

    def rows(played: int) -> Iterator[Floats]:
        temperatures = weather.temperatures(places, np.random.default_rng([seed, 1]), stormy)
        return (row[None] for row in itertools.islice(temperatures, played % _MOST_SKIPPED, None))

    return Scene(ids, ("temperature",), weather.STEP_SECONDS, rows)


def recorded_scene(tables: Mapping[str, Readings]) -> Scene:
    """Quantities side by side on one clock. Rows whose times are no dates stand for 5 minutes."""
    ids = tuple(dict.fromkeys(name for table in tables.values() for name in table.ids))
    times, dated = zip(*(_seconds(table.times) for table in tables.values()), strict=True)
    if len(set(dated)) > 1:
        raise InputError("some of the readings have dates for times, and some do not")
    step = min(float(np.median(np.diff(each))) if len(each) > 1 else np.inf for each in times)
    start, column = min(each[0] for each in times), {name: i for i, name in enumerate(ids)}
    by_tick: dict[int, Floats] = {}
    for quantity, (table, seconds) in enumerate(zip(tables.values(), times, strict=True)):
        columns = [column[name] for name in table.ids]
        for tick, values in zip(np.rint((seconds - start) / step), table.values, strict=True):
            row = by_tick.setdefault(int(tick), np.full((len(tables), len(ids)), np.nan))
            row[quantity, columns] = values
    outage = np.full((len(tables), len(ids)), np.nan)
    return Scene(
        ids,
        tuple(tables),
        step if dated[0] and np.isfinite(step) else weather.STEP_SECONDS,
        lambda _: (by_tick.get(tick, outage) for tick in range(max(by_tick) + 1)),
    )


def _seconds(labels: tuple[str, ...]) -> tuple[Floats, bool]:
    """Ascending numbers for times, and whether they are dates."""
    for parse, dated in ((float, False), (_unix_time, True)):
        try:
            seconds = np.array([parse(label) for label in labels])
        except ValueError:
            continue
        if (np.diff(seconds) > 0).all():
            return seconds, dated
    return np.arange(len(labels), dtype=float), False


def _unix_time(label: str) -> float:
    moment = datetime.fromisoformat(label)
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
