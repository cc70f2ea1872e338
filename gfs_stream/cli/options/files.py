"""The options that settle what a file leaves open, shared by every command that reads one."""

import functools
import os
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeVar

import click

from gfs_stream.cli.options.values import DURATION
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
        named["columns"] = tuple(
            (role.lower(), name)
            for role, name in _pairs(named.pop("column"), "--column", "ROLE=NAME")
        )
        named["renames"] = _pairs(named.pop("rename", ()), "--rename", "OLD=NEW")
        # `run` has a --quantity of its own, so those of `readings_option` go by other names.
        given = {name: named.pop(f"file_{name}", None) for name in ("step", "quantity")}
        others = (field.name for field in fields(FileOptions) if field.name not in given)
        options = FileOptions(**given, **{name: named.pop(name) for name in others})
        return command(*arguments, file_options=options, **named)

    decorated: Callable[..., Result] = gathered
    for option in reversed(_OPTIONS):
        decorated = option(decorated)
    return decorated


def readings_option(
    *flags: str, help: str, required: bool = True
) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """An option that gives the paths for `read_readings`, and three that go with it.

    The command needs `file_options` too, which carries `--step`, `--quantity` and `--rename`.
    """
    paths = click.option(
        *flags,
        cls=_Paths,
        type=click.Path(exists=True, path_type=Path),
        multiple=True,
        required=required,
        metavar="PATH...",
        help=f"{help} Files, a folder or a zip.",
    )
    step = click.option(
        "--step",
        "file_step",
        type=DURATION,
        help="Put the readings on a clock with this step.  [default: their usual interval]",
    )
    quantity = click.option(
        "--quantity",
        "file_quantity",
        metavar="NAME",
        help="The quantity to read, from files that hold several.",
    )
    rename = click.option(
        "--rename",
        multiple=True,
        metavar="OLD=NEW",
        help="Give a sensor in the files another id, such as its device's name. Repeatable.",
    )
    return lambda command: paths(step(quantity(rename(command))))


class _Paths(click.Option):
    """Takes every word up to the next flag, as a shell gives them for `*.csv`."""

    def add_to_parser(self, parser: Any, ctx: click.Context) -> None:
        super().add_to_parser(parser, ctx)
        # click has no public way to vary the number of an option's values.
        parsed = parser._long_opt[self.opts[0]]
        take = parsed.process

        def take_all(value: str, state: Any) -> None:
            take(value, state)
            while state.rargs and not state.rargs[0].startswith("-"):
                take(state.rargs.pop(0), state)

        parsed.process = take_all

    def value_from_envvar(self, ctx: click.Context) -> Any:
        """A list as in PATH, unless the whole names a file: times in names have colons."""
        whole = self.resolve_envvar_value(ctx)
        return [whole] if whole and os.path.lexists(whole) else super().value_from_envvar(ctx)


def _pairs(texts: tuple[str, ...], flag: str, form: str) -> tuple[tuple[str, str], ...]:
    pairs = tuple(
        (left.strip(), right.strip()) for left, _, right in (t.partition("=") for t in texts)
    )
    for text, pair in zip(texts, pairs, strict=True):
        if not all(pair):
            raise click.BadParameter(f"{text!r} is not {form}", param_hint=flag)
    return pairs
