"""The devices that stand in a scene, and a tally of how they fare."""

import re
from dataclasses import dataclass, replace

import numpy as np

from gfs_sim.fleet.air import Air
from gfs_sim.fleet.device import Habits
from gfs_sim.fleet.families import kinds_of
from gfs_sim.fleet.scene import Scene
from gfs_stream.base.arrays import Floats
from gfs_stream.base.errors import InputError

_MOST_TALLIES = 512


@dataclass(frozen=True, eq=False)
class Tally:
    """Sums from the start of a run. The first three have an entry per quantity."""

    squares: Floats
    estimated: Floats  # the true values that had an estimate
    known: Floats
    used: Floats  # of each battery
    commands: Floats  # to each device
    flash_writes: Floats
    reports: int = 0
    chances: int = 0  # a report of each working device in each tick
    ticks: int = 0


class Fleet:
    def __init__(self, scene: Scene, habits: Habits, seed: int, air: Air) -> None:
        self.air = air
        for name in scene.ids if habits.preset else ():
            if re.search(r"[+#\x00-\x1f]", name):
                raise InputError(f"{name!r} cannot be a device's name in a {habits.preset} topic")
        kinds = kinds_of(habits, len(scene.ids))
        streams = np.random.default_rng([seed, 2]).spawn(len(scene.ids))
        self.devices = [
            kind(air, node, name, habits, rng)
            for node, (kind, name, rng) in enumerate(zip(kinds, scene.ids, streams, strict=True))
        ]
        sizes = (len(scene.quantities),) * 3 + (len(scene.ids),) * 3
        self.tallies = [Tally(*map(np.zeros, sizes))]  # type: ignore[arg-type]
        self._stride = 1

    @property
    def held(self) -> Floats:
        """Each device's last delivered values, which is all that one knows with no daemon."""
        return np.array(
            [
                [device.delivered.get(name, np.nan) for device in self.devices]
                for name in self.air.quantities
            ]
        )

    @property
    def harm(self) -> dict[str, str]:
        """What has been done to each device that came to harm."""
        return {device.name: device.harm for device in self.devices if device.harm}

    def start(self) -> None:
        self.devices[0].start(self.devices)

    def run(self, until: float) -> None:
        if until > self.air.env.now:
            self.air.env.run(until)

    def score(self, estimates: Floats) -> None:
        """Add the tick that has just ended."""
        last, squares = self.tallies[-1], (estimates - self.air.truth) ** 2
        known = ~np.isnan(self.air.truth)
        if last.ticks % self._stride:  # of a long run, only every so many tallies are kept
            self.tallies.pop()
        self.tallies.append(
            replace(
                last,
                squares=last.squares + np.nansum(squares, axis=1),
                estimated=last.estimated + np.count_nonzero(~np.isnan(squares), axis=1),
                known=last.known + np.count_nonzero(known, axis=1),
                used=np.array([device.battery.used for device in self.devices]),
                commands=np.array([device.commands for device in self.devices], float),
                flash_writes=np.array([device.flash_writes for device in self.devices], float),
                reports=sum(device.reports for device in self.devices),
                chances=last.chances + int(np.count_nonzero(known.any(axis=0))),
                ticks=last.ticks + 1,
            )
        )
        if len(self.tallies) > _MOST_TALLIES:
            self.tallies, self._stride = self.tallies[::2], 2 * self._stride
