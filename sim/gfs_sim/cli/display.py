"""Results as text."""

import click

from gfs_sim.player.results import TickResult, Totals

_ROW = "{:>7} {:>8} {:>9} {:>10} {:>11} {:>14} {:>11}"
_HEADER = _ROW.format(
    "tick", "online", "selected", "exchanges", "MSE", "estimated MSE", "latency ms"
)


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


def _figure(value: float | None) -> str:
    return "-" if value is None else f"{value:#.4g}".rstrip(".")
