"""The alarms that a schedule raised, against those of hearing every recorded reading."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from gfs_sim.backtest.scoring import Step
from gfs_stream.base.arrays import Floats, Mask
from gfs_stream.engine.alarms.limits import Limit
from gfs_stream.engine.alarms.watch import Watch


class Crossings(NamedTuple):
    """A true crossing is `on_time` if the alarm was on in its first tick, and `late` if in a later.

    A `false` alarm was never on while the recorded reading, where there is one, would have it on.
    """

    on_time: int
    late: int
    missed: int
    false: int


def crossings(
    steps: Iterable[Step], truth: Floats, limits: Sequence[Limit], ids: Sequence[str], tick: float
) -> Crossings:
    """`tick` is in seconds."""
    ours = Watch(limits, ids)
    ideal = Watch(limits, ids)
    raised, due = [], []
    for number, (step, row) in enumerate(zip(steps, truth, strict=True)):
        recorded = np.flatnonzero(~np.isnan(row))
        ideal.read(recorded, row[recorded], number * tick)
        if step.estimate is not None:
            values = step.estimate.values
            if step.states is None:  # with no daemon, only readings raise an alarm
                ours.read(step.nodes, values[step.nodes], number * tick)
            else:
                ours.follow(values, step.estimate.std, step.states, number * tick)
        raised.append(ours.raised.copy())
        due.append(ideal.raised.copy())
    is_raised = np.stack(raised, axis=-1)
    is_due = np.stack(due, axis=-1)
    alarms, right = _episodes(is_raised, is_due | np.isnan(truth.T))
    is_due &= ~np.logical_and.accumulate(is_due, axis=-1)  # beyond from the start is no crossing
    true, caught = _episodes(is_due, is_raised)
    on_time = int(np.count_nonzero(_starts(is_due) & is_raised))
    return Crossings(on_time, caught - on_time, true - caught, alarms - right)


def _starts(is_on: Mask) -> Mask:
    """Time is the last axis."""
    starts = is_on.copy()
    starts[..., 1:] &= ~is_on[..., :-1]
    return starts


def _episodes(is_on: Mask, other: Mask) -> tuple[int, int]:
    """How many unbroken stretches `is_on` has, and how many of them meet `other`."""
    starts = _starts(is_on)
    numbers = starts.cumsum().reshape(is_on.shape)
    return int(starts.sum()), len(np.unique(numbers[is_on & other]))
