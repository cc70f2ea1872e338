"""Results as text."""

import click

from gfs_sim.fleet.observer import Observer
from gfs_sim.fleet.report import Progress, compare
from gfs_sim.fleet.trial import Trial
from gfs_sim.player.results import TickResult, Totals

_ROW = "{:>7} {:>8} {:>9} {:>10} {:>11} {:>14} {:>14}"
_HEADER = _ROW.format(
    "tick", "online", "selected", "exchanges", "MSE", "estimated MSE", "round trip ms"
)
_FLEET_ROW = "{:>7} {:>7} {:>11} {:>11}   {}"


def print_tick(result: TickResult) -> None:
    """A row of the table of ticks, with a dash for whatever the daemon did not send."""
    if result.tick == 1:
        click.echo(_HEADER)
    answered = result.selected is not None
    click.echo(
        _ROW.format(
            result.tick,
            result.online,
            "-" if result.selected is None else len(result.selected),
            result.exchanges if answered else "-",
            _figure(result.mse),
            _figure(result.estimated_mse),
            "-" if result.latency is None else f"{1000 * result.latency:.1f}",
        )
    )


def print_totals(totals: Totals) -> None:
    click.echo(
        f"{totals.ticks} ticks, {totals.fields} fields, "
        f"RMSE at unsampled nodes {_figure(totals.unsampled_rmse)}"
    )


def print_fleet_header() -> None:
    click.echo(_FLEET_ROW.format("tick", "known", "reporting", "RMS error", "suspect"))


def print_fleet_row(progress: Progress, observer: Observer) -> None:
    """If enough ticks have passed since the last."""
    if figures := progress.figures():
        errors = " ".join(map(_figure, figures.error.values()))
        cells = progress.ticks, len(observer.nodes), f"{figures.share:.0%}", errors
        click.echo(_FLEET_ROW.format(*cells, ", ".join(observer.suspect)).rstrip())


def print_comparison(trial: Trial) -> None:
    if not trial.fleet.tallies[-1].ticks:
        return
    whole, settled = (compare(trial.fleet, trial.twin, skip) for skip in (0, 0.5))
    columns = (whole.daemon, settled.daemon, whole.no_daemon)
    rows = [
        [f"{whole.daemon.ticks:,} ticks", "with the daemon", "its second half", "no daemon"],
        *(
            [f"RMS error, {name}", *(_figure(column.error[name]) for column in columns)]
            for name in whole.daemon.error
        ),
        ["Values estimated", *(f"{column.coverage:.1%}" for column in columns)],
        ["Share of readings", *(f"{column.share:.1%}" for column in columns)],
        ["Commands a day, at most", *(f"{column.commands_per_day:.1f}" for column in columns)],
        ["Flash writes a day, at most", *(f"{c.flash_writes_per_day:.1f}" for c in columns)],
        ["  as a share of readings", *(f"{column.flash_share:.1%}" for column in columns)],
        ["First flat battery", *(f"{column.first_flat_days:,.0f} days" for column in columns)],
        ["  against no daemon", *(f"{part.battery_factor:.2f} times" for part in (whole, settled))],
    ]
    if not whole.daemon.flash_share:
        del rows[-4:-2]
    width = max(len(row[0]) for row in rows)
    click.echo()
    for label, *cells in rows:
        click.echo(label.ljust(width) + "".join(cell.rjust(18) for cell in cells))
    click.echo()
    for name, harm in trial.fleet.harm.items():
        click.echo(f"HARMED: {name}: {harm}.")
    if not trial.fleet.harm:
        click.echo("No device was harmed.")
    click.echo("The devices are simulated and their currents assumed: no physical one was run.")


def _figure(value: float | None) -> str:
    return "-" if value is None else f"{value:#.4g}".rstrip(".")
