"""Writes options.md from the help of `run`: python docs/generate_options.py"""

from pathlib import Path

import click

from gfs_stream.cli import cli
from gfs_stream.cli.options.sections import sections_of

PAGE = Path(__file__).with_name("options.md")

_HEAD = """\
# Options

This page lists the options of `gfs-stream run`, with the defaults in brackets. Each other command
lists its own with `--help`. `python docs/generate_options.py` writes this page from the help.

You can give an option in three ways. A flag overrides a variable, and a variable overrides the
file.

| Way | Example |
|---|---|
| A flag | `--target-error 0.3` |
| An environment variable | `GFS_TARGET_ERROR=0.3` |
| A key in the TOML file that `--config` names | `target-error = 0.3` |

An option that takes `[NAME=]` can be given once for each quantity, as in `--target-error
temperature=0.3 --target-error humidity=2`. A duration is a number with `ms`, `s`, `m`, `h` or `d`.
[Operating](operating.md) shows a whole configuration file.
"""


def page() -> str:
    run = cli.get_command(click.Context(cli), "run")
    assert run is not None
    parts = [_HEAD]
    for title, options in sections_of("run", run.params).items():
        parts += [f"## {title}\n", "".join(map(_line, options))]
    return "\n".join(parts)


def _line(option: click.Parameter) -> str:
    assert isinstance(option, click.Option)
    context = click.Context(cli, show_default=True)
    usage = "/".join(option.opts + option.secondary_opts)
    if not option.is_flag:
        usage += " " + option.make_metavar(context).removesuffix(" RANGE")
    text = (option.help or "").replace("  [default: ", " [")
    extra = option.get_help_extra(context)
    if note := extra.get("default"):
        text += f" [{note}]"
    return f"- `{usage}` {text}\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
