"""Many ticks through Mosquitto, killing the daemon and the broker along the way.

The kills fall in the first half, so that one process lives through the second and its memory can
be seen to be flat. Exits 1 unless it is, the drift is small and every tick had its field.
"""

import sys
import time
from collections import Counter

import click
import numpy as np
import psutil

from benchmarks.autopilot_soak import AutopilotSoak
from benchmarks.rig import Rig, rig_for
from gfs_sim.paper.scenario import Conditions, paper_world
from gfs_sim.player.player import Playback, play
from gfs_sim.player.results import TickResult
from gfs_stream.daemon.transport.broker import Broker, run_loop
from tests.support.models import sensor_network

_LOOKS = 200


class Soak:
    def __init__(self, rig: Rig, arguments: tuple[object, ...], ticks: int, kills: int) -> None:
        self._rig, self._arguments, self._ticks = rig, arguments, ticks
        self._kills = np.linspace(0, ticks // 2, kills + 1).astype(int)[1:].tolist()
        self.daemon = rig.start_daemon(*arguments)
        self.killed: Counter[str] = Counter()
        self.memory: list[float] = []
        self.drift = 0.0

    def on_tick(self, result: TickResult) -> None:
        if result.tick % max(1, self._ticks // _LOOKS) == 0:
            self.drift = max(self.drift, self.daemon.metric("gfs_inverse_drift"))
            if result.tick >= 0.6 * self._ticks:
                self.memory.append(psutil.Process(self.daemon.process.pid).memory_info().rss / 1e6)
        if result.tick in self._kills:
            victim = ("broker", "daemon")[self._kills[::-1].index(result.tick) % 2]
            self.killed[victim] += 1
            click.echo(f"tick {result.tick:,}: killing the {victim}", err=True)
            if victim == "daemon":
                self.daemon.kill()
                self.daemon = self._rig.start_daemon(*self._arguments)
            else:
                self._rig.broker.kill()
                self._rig.broker.start()


@click.command(help=__doc__, context_settings={"show_default": True})
@click.option("--ticks", default=100_000)
@click.option("--kills", default=20)
@click.option("--size", type=int, help="Nodes: 1,000 with K and M as in the paper, or else 50.")
@click.option("--autopilot", is_flag=True, help="Soak a daemon that learns, and kill it in refits.")
@click.option("--seconds", default=1200, help="How long the autopilot's soak lasts.")
@click.option("--tick", default=0.05, help="Seconds a tick, in its second half.")
def main(
    ticks: int, kills: int, size: int | None, autopilot: bool, seconds: int, tick: float
) -> None:
    if autopilot:
        with rig_for(None) as rig:
            soak = AutopilotSoak(rig, size or 50)
            run_loop(soak.run(seconds, kills, tick))
            verdicts = soak.verdicts() | _tracebacks(rig)
    else:
        verdicts = _paper_soak(ticks, kills, size or 1000)
    for finding, good in verdicts.items():
        click.echo(f"{'ok    ' if good else 'FAILED'} {finding}")
    sys.exit(0 if all(verdicts.values()) else 1)


def _tracebacks(rig: Rig) -> dict[str, bool]:
    count = sum(daemon.log.count("Traceback") for daemon in rig.daemons)
    return {f"{count} tracebacks were logged": count == 0}


def _paper_soak(ticks: int, kills: int, size: int) -> dict[str, bool]:
    network, bandwidth, budget = sensor_network(size), size // 20, 3 * size // 20
    world = paper_world(network, bandwidth, Conditions(), np.random.default_rng(0))
    with rig_for(network) as rig:
        soak, start = (
            Soak(rig, ("--budget", budget, "--bandwidth", bandwidth), ticks, kills),
            time.monotonic(),
        )
        totals = run_loop(
            play(world, Broker(rig.broker.url), "default", Playback(ticks=ticks), soak.on_tick)
        )
        counters = ("ticks", "fields", "ticks_skipped", "ticks_empty", "publishes_shed")
        last = {name: int(soak.daemon.metric(f"gfs_{name}_total")) for name in counters}
        crashes = _tracebacks(rig)

    early, late = (float(np.median(part)) for part in np.array_split(soak.memory, 4)[::3])
    verdicts = {
        f"{totals.fields:,} fields for {ticks:,} ticks": totals.fields == ticks,
        f"the last daemon counted {last}": last["ticks"] == last["fields"] > 0,
        f"memory went from {early:.1f} to {late:.1f} MB over the last 40%": late < 1.02 * early,
        f"the largest drift seen was {soak.drift:.1e}": 0 < soak.drift < 1e-8,
    }
    click.echo(f"{(time.monotonic() - start) / 60:.1f} minutes; killed {dict(soak.killed)}")
    return verdicts | crashes


if __name__ == "__main__":
    main()
