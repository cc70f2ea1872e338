"""Every figure is a ratio to something measured in the same run. Run it on an idle machine."""

import os
import platform

import click

from benchmarks.engine import large, small
from benchmarks.memory import memory, tiles
from benchmarks.messaging import messaging
from benchmarks.reading import reading
from benchmarks.release import release
from benchmarks.scale import scale
from benchmarks.starting import eigensolvers, million

_PARTS = {
    part.__name__: part
    for part in (
        *(release, small, large, eigensolvers, million),
        *(messaging, scale, memory, tiles, reading),
    )
}


@click.command(help=__doc__)
@click.argument("parts", nargs=-1, type=click.Choice(list(_PARTS)))
def main(parts: tuple[str, ...]) -> None:
    click.echo(
        f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}\n"
    )
    click.echo("| Work | Measured | From |\n|---|---|---|")
    for name in parts or _PARTS:
        for row in _PARTS[name]():
            click.echo(row)


if __name__ == "__main__":
    main()
