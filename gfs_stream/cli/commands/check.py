"""`gfs-stream check`."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

import click

from gfs_stream.base.atomic import replacing
from gfs_stream.base.notes import counted
from gfs_stream.cli.commands.fit import check_destination
from gfs_stream.cli.options.files import file_options, readings_option
from gfs_stream.cli.options.values import NEW_FILE
from gfs_stream.cli.shell import log_notes, progress
from gfs_stream.tables.options import FileOptions

if TYPE_CHECKING:
    from gfs_stream.engine.offline.checking.findings import Examination

_ROWS = 20


@click.command()
@readings_option("--readings", help="The recording whose sensors are to be checked.")
@click.option("--json", "as_json", is_flag=True, help="Print every finding as JSON.")
@click.option("--html", type=NEW_FILE, help="Also write a page with a chart of each finding.")
@file_options
def check(
    *, readings: tuple[Path, ...], as_json: bool, html: Path | None, file_options: FileOptions
) -> None:
    """Say which sensors of a recording are broken, since when, and how."""
    from gfs_stream.engine.offline.checking.findings import Examination
    from gfs_stream.history.readings import read_quantities
    from gfs_stream.pictures.check_page import check_page

    if html:
        check_destination(html, *readings)
    results = []
    for recording in read_quantities(readings, file_options):
        log_notes(recording.notes)
        with progress("checking") as advance:
            results.append(Examination(recording, advance))
    if html:
        with replacing(html) as file:
            file.write(check_page(results).encode())
    if as_json:
        log_notes(note for result in results for note in result.notes)
        findings = [asdict(each) for result in results for each in result.findings]
        click.echo(json.dumps({"version": 1, "findings": findings}))
    else:
        for result in results:
            _print(result)


def _print(result: "Examination") -> None:
    from rich.console import Console
    from rich.table import Column, Table

    console = Console(markup=False, emoji=False, highlight=False)
    console.print(result.summary)
    heads = (Column(head, overflow="fold") for head in ("Sensor", "Kind", "When", "What"))
    table = Table(*heads, box=None, pad_edge=False)
    for each in result.findings[:_ROWS]:
        table.add_row(each.node, each.kind, each.period.replace(" to ", "\nto "), each.text)
    if result.findings:
        console.print(table)
    if (more := len(result.findings) - _ROWS) > 0:
        console.print(f"--json and --html list {counted(more, 'lesser finding')} too.")
    console.print(*result.notes, sep="\n")
