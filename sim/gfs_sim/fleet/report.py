"""How a fleet fared with the daemon, beside its twin with none."""

import math
from dataclasses import dataclass

from gfs_sim.fleet.fleet import Fleet, Tally

_DAY = 86400


@dataclass(frozen=True)
class Figures:
    """Over some ticks. The error is the RMS over the nodes with a true value and an estimate."""

    ticks: int
    error: dict[str, float | None]
    coverage: float  # the share of true values that had an estimate
    readings: int
    share: float  # of one from each working device in each tick
    first_flat_days: float  # from full, at the drain of these ticks
    commands_per_day: float  # to the device that got most
    flash_writes_per_day: float  # of the device that made most
    flash_share: float  # the flash writes over the readings


def figures(fleet: Fleet, start: Tally, end: Tally) -> Figures:
    ticks, readings = end.ticks - start.ticks, end.reports - start.reports
    days = ticks * fleet.air.step / _DAY
    squares, estimated = end.squares - start.squares, end.estimated - start.estimated
    flash_writes = end.flash_writes - start.flash_writes
    return Figures(
        ticks=ticks,
        error={
            name: math.sqrt(total / count) if count else None
            for name, total, count in zip(fleet.air.quantities, squares, estimated, strict=True)
        },
        coverage=float(estimated.sum() / max(1, (end.known - start.known).sum())),
        readings=readings,
        share=readings / max(1, end.chances - start.chances),
        first_flat_days=float(days / (end.used - start.used).max()),
        commands_per_day=float((end.commands - start.commands).max() / days),
        flash_writes_per_day=float(flash_writes.max() / days),
        flash_share=float(flash_writes.sum() / max(1, readings)),
    )


@dataclass(frozen=True)
class Comparison:
    daemon: Figures
    no_daemon: Figures
    battery_factor: float


def compare(fleet: Fleet, twin: Fleet, skip: float) -> Comparison:
    """Leave out about the first `skip` of the run, which must have a tick."""
    first = int(skip * (len(fleet.tallies) - 1))
    steered, alone = (figures(one, one.tallies[first], one.tallies[-1]) for one in (fleet, twin))
    return Comparison(steered, alone, steered.first_flat_days / alone.first_flat_days)


class Progress:
    """A fleet's figures, a few ticks at a time."""

    def __init__(self, fleet: Fleet, every: int) -> None:
        self._fleet, self._every, self._shown = fleet, every, fleet.tallies[0]

    @property
    def ticks(self) -> int:
        return self._fleet.tallies[-1].ticks

    def figures(self) -> Figures | None:
        """Since the last time, when enough ticks have passed."""
        if self.ticks - self._shown.ticks < self._every:
            return None
        start, self._shown = self._shown, self._fleet.tallies[-1]
        return figures(self._fleet, start, self._shown)
