"""The faults that show in a sensor's own readings: gaps, spikes and flat lines."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gfs_stream.base.arrays import Floats, Indices
from gfs_stream.engine.quality.detector import quantile
from gfs_stream.engine.quality.stuck import is_left_behind, too_long

_LONG_GAP = 12  # of a sensor's usual intervals
_GAP_SHARE = 0.02  # of the recording; a shorter gap that has ended is ordinary packet loss
_BURSTY = 3.0  # times as far to one side of its median as to the other, as dust or light goes
_BURST = 20.0  # ranges, that such a quantity may really leap by, to that side


class Fault(NamedTuple):
    """`size` is in the quantity's unit, and 0 for a gap."""

    node: int
    kind: str
    steps: Indices
    size: float


def gaps(table: Floats) -> Iterator[Fault]:
    """A sensor may have been put up late, and an outage of most sensors is a gateway's."""
    is_heard = ~np.isnan(table)
    counts = is_heard.sum(axis=0)
    clock = np.cumsum(counts > 0)
    busy = np.cumsum(counts > np.median(counts) / 2)
    for node, heard in enumerate(map(np.flatnonzero, is_heard)):
        ends = np.append(heard, len(clock))[1:]
        lengths = clock[ends - 1] - clock[heard]
        is_long = lengths >= _LONG_GAP * (quantile(lengths) + 1)
        is_long &= (busy[ends - 1] - busy[heard] >= _GAP_SHARE * clock[-1]) | (ends == len(clock))
        for gap in np.flatnonzero(is_long):
            yield Fault(node, "missing", np.arange(heard[gap] + 1, ends[gap]), 0.0)


def reaches(table: Floats) -> Floats:
    """How far below and above its median a sound sensor may lie: the typical one's whole range."""
    shares = [[quantile(row, share) for share in (0.005, 0.5, 0.995)] for row in table]
    sides = np.median(np.diff(shares), axis=0)
    return (sides.sum() or np.inf) * np.where(sides > _BURSTY * sides[::-1], _BURST, 1.0)


def spikes(node: int, readings: Floats, reach: Floats) -> Iterator[Fault]:
    """Readings far out of range, that are leapt to and leapt back from. Real events die away."""
    heard = np.flatnonzero(~np.isnan(readings))
    distances = readings[heard] - quantile(readings)
    sizes = np.abs(distances)
    # A sensor that is livelier than the rest, as one outdoors is, has a range of its own.
    own = 5 * quantile(sizes, 0.75)
    is_far = sizes > np.maximum(np.where(distances < 0, *reach), own)
    is_leap = np.abs(np.diff(distances, prepend=0, append=0)) > max(reach.min(), own) / 2
    edges = np.flatnonzero(np.diff(is_far, prepend=False, append=False)).reshape(-1, 2)
    runs = [np.arange(*run) for run in edges if is_leap[run].all()]
    if runs:
        wild = np.concatenate(runs)
        yield Fault(node, "implausible", heard[wild], distances[wild[sizes[wild].argmax()]])


def longest_hold(readings: Floats) -> float:
    """The steps for which a sensor keeps a value now and then, leaving out its three longest."""
    lengths = np.sort(np.diff(_holds(readings)))
    return float(lengths[-4]) if len(lengths) > 3 else 0.0


def resolution(readings: Floats) -> float:
    """A sensor's smallest step, or 0 if it never moves."""
    return quantile(np.diff(np.unique(readings)), 0)


def flat_lines(
    node: int, readings: Floats, expected: Floats, longest: float, step: float
) -> Iterator[Fault]:
    """By the live rule. `longest` and `step` are the typical sensor's hold and resolution."""
    edges = _holds(readings)
    least = too_long(np.maximum(longest_hold(readings), longest))
    for hold in np.flatnonzero(np.diff(edges) >= least):
        steps = np.arange(*edges[hold : hold + 2])
        steps = steps[~np.isnan(readings[steps] + expected[steps])]
        if len(steps) < least / 4:
            continue
        value = readings[steps[0]]
        residuals = readings - expected
        residuals[steps] = np.nan
        implied = expected[steps] + quantile(residuals)
        if is_left_behind(
            value,
            np.array([implied[0], implied.min(), implied.max()]),
            np.array([np.nanmin(readings), np.nanmax(readings)]),
            np.array(resolution(readings) or step),
            np.array(quantile(np.abs(residuals - quantile(residuals)), 0.68)),
        ):
            yield Fault(node, "stuck", steps, np.abs(implied - value).max())


def _holds(readings: Floats) -> Indices:
    """The steps at which each new value is first read, and then the one after the last reading."""
    heard = np.flatnonzero(~np.isnan(readings))
    return np.append(heard[np.diff(readings[heard], prepend=np.nan) != 0], heard[-1:] + 1)
