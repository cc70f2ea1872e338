"""Limits steering the sampling, from nothing: `python -m benchmarks.crossings DATA`.

It plays molene with a target of 0.5 °C, with and without an alarm below 0 °C, and scores it from
tick 48. Sleeping devices take up their instructions as they report.
"""

from pathlib import Path

import click
import numpy as np

from benchmarks.real.controls import sleepers
from benchmarks.targets import recording
from gfs_sim.backtest.crossings import crossings
from gfs_sim.backtest.scoring import Step
from gfs_stream import Controller, Policy
from gfs_stream.base.arrays import Floats

_UNSCORED = 48


def play(table: Floats, ids: list[str], policy: Policy) -> list[Step]:
    controller = Controller(None, policy, ids=ids)
    devices = sleepers(len(ids))
    steps = []
    for tick, row in enumerate(table):
        online = ~np.isnan(row)
        controller.set_availability(range(len(ids)), online)
        selection = controller.open_tick(tick)
        awake = devices.report(selection, online) & online
        nodes = selection.nodes if policy.control == "now" else np.flatnonzero(awake)
        controller.report(nodes, row[nodes])
        devices.listen(selection, awake)
        field = controller.close_tick()
        steps.append(Step(nodes, field, field.conditions.states))
    return steps[_UNSCORED:]


@click.command(help=__doc__)
@click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
def main(data: Path) -> None:
    table, step = recording(data, "molene")
    ids = [str(node) for node in range(table.shape[1])]
    truth = table[_UNSCORED:]
    limits = Policy(target_error=0.5, alarm_below=0).limits_of("")
    click.echo(
        "| Control | Steered | On time | Late | Missed | False | Sent |\n" + "|---" * 7 + "|"
    )
    for control in "now", "ahead", "interval":
        for level in None, 0:
            policy = Policy(target_error=0.5, control=control, tick=step, alarm_below=level)
            steps = play(table, ids, policy)
            counts = " | ".join(map(str, crossings(steps, truth, limits, ids, step)))
            sent = sum(len(each.nodes) for each in steps) / np.isfinite(truth).sum()
            click.echo(
                f"| {control} | {'no' if level is None else 'yes'} | {counts} | {sent:.1%} |"
            )


if __name__ == "__main__":
    main()
