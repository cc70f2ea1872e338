"""The options that settle what a file leaves open, shared by every command that reads one."""

import functools
from collections.abc import Callable
from dataclasses import fields
from typing import Any, TypeVar

import click

from gfs_stream.tables.options import ROLES, FileOptions

Result = TypeVar("Result")

_OPTIONS = (
    click.option(
        "--column",
        multiple=True,
        metavar="ROLE=NAME",
        help=f"Say which column holds what. Repeatable. Roles: {', '.join(ROLES)}.",
    ),
    click.option(
        "--missing",
        multiple=True,
        metavar="TEXT",
        help="Another spelling of a missing value, such as -9999. Repeatable.",
    ),
    click.option("--encoding", metavar="NAME", help="Encoding of text that is not Unicode."),
    click.option(
        "--decimal",
        type=click.Choice(["point", "comma"]),
        help="The decimal mark, where a file leaves it open (1,234).",
    ),
    click.option(
        "--date-order",
        type=click.Choice(["dmy", "mdy", "ymd"]),
        help="The order in dates, where a file leaves it open (01/02/2024).",
    ),
    click.option("--sheet", metavar="NAME", help="The sheet to read, in a workbook with several."),
    click.option(
        "--graph-format",
        type=click.Choice(["edges", "matrix", "nodes"]),
        help="What the --graph table holds, where its header does not say.",
    ),
    click.option(
        "--graph-header",
        type=click.BOOL,
        metavar="yes|no",
        help="Whether the first row of the --graph table names its columns.",
    ),
    click.option(
        "--edge-values",
        type=click.Choice(["weight", "distance", "ignore"]),
        help="What the numbers on edges are: a weight is larger, a distance smaller, when near.",
    ),
    click.option(
        "--neighbours",
        type=click.IntRange(min=1),
        default=FileOptions.neighbours,
        show_default=True,
        metavar="N",
        help="Nearest neighbours to join, when --graph has positions and no edges.",
    ),
)


def file_options(command: Callable[..., Result]) -> Callable[..., Result]:
    """Add the options to `command`, which receives them as one `file_options: FileOptions`."""

    @functools.wraps(command)
    def gathered(*arguments: Any, **named: Any) -> Result:
        named["columns"] = tuple(_role_and_name(text) for text in named.pop("column"))
        options = FileOptions(
            **{field.name: named.pop(field.name) for field in fields(FileOptions)}
        )
        return command(*arguments, file_options=options, **named)

    decorated: Callable[..., Result] = gathered
    for option in reversed(_OPTIONS):
        decorated = option(decorated)
    return decorated


def _role_and_name(text: str) -> tuple[str, str]:
    role, _, name = text.partition("=")
    if not name.strip():
        raise click.BadParameter(f"{text!r} is not ROLE=NAME", param_hint="--column")
    return role.strip().lower(), name.strip()
