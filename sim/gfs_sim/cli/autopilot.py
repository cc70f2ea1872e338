"""`gfs-sim demo --autopilot`: a fleet that the daemon has never met, and a story to watch.

The story only changes the weather and breaks a sensor. What the daemon makes of that is read from
its topics.
"""

import click

from gfs_sim.cli.display import print_comparison, print_fleet_header, print_fleet_row
from gfs_sim.cli.stage import NETWORK, Ports, staged
from gfs_sim.cli.stopping import run_until_stopped
from gfs_sim.fleet.device import Habits
from gfs_sim.fleet.report import Progress
from gfs_sim.fleet.scene import generated_scene
from gfs_sim.fleet.trial import Timing, Trial

_DEVICES = 40
_TARGET = 0.3
_TICKS_PER_ROW = 10
_STORY_TICKS = 500  # then it starts again
_STICKS, _STORM, _CALM, _MENDED = 120, 200, 260, 380
_VICTIM = "cellar"
_EVENTS = {
    _STICKS: f"The sensor in the {_VICTIM} sticks.",
    _STORM: "A storm comes.",
    _CALM: "The storm is over.",
    _MENDED: f"The sensor in the {_VICTIM} is mended.",
}


def run_autopilot(ports: Ports, ticks: int | None, pace: float, seed: int) -> None:
    scene = generated_scene(_DEVICES, seed, lambda tick: _STORM <= tick % _STORY_TICKS < _CALM)
    options = "--control=ahead", f"--target-error={_TARGET}"
    trials: list[Trial] = []

    async def play() -> None:
        async with staged(ports, *options, "--unit=°C", "--state-dir=state") as stage:
            timing = Timing(ticks, pace=pace)
            trials.append(
                Trial(scene, Habits(control="ahead"), timing, stage.broker, NETWORK, seed)
            )
            await trials[0].play(_Narrator(trials[0], stage.addresses).tell)

    run_until_stopped(play())
    for trial in trials:
        print_comparison(trial)


class _Narrator:
    def __init__(self, trial: Trial, addresses: str) -> None:
        self._trial, self._addresses = trial, addresses
        self._progress = Progress(trial.fleet, _TICKS_PER_ROW)
        devices = trial.fleet.devices + trial.twin.devices
        self._victims = [device for device in devices if device.name == _VICTIM]

    def tell(self) -> None:
        tick = self._progress.ticks
        if tick == 1:
            click.echo(
                f"{self._addresses}\n{_DEVICES} battery sensors report every 5 minutes, which is a "
                f"tick. The daemon has no files,\nonly --target-error {_TARGET} °C: it finds them, "
                "learns, and rests as many as it can. Ctrl-C stops.\n"
            )
            print_fleet_header()
        print_fleet_row(self._progress, self._trial.observer)
        for victim in self._victims:
            victim.stuck = _STICKS <= tick % _STORY_TICKS < _MENDED
        if event := _EVENTS.get(tick % _STORY_TICKS):
            click.echo(f"-- {event}")
