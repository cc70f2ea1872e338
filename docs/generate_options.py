"""Writes options.md from the commands' own help: python docs/generate_options.py"""

import inspect
import re
from pathlib import Path

import click

from gfs_stream.cli import cli
from gfs_stream.cli.options.sections import sections_of

PAGE = Path(__file__).with_name("options.md")

_HEAD = """\
# Options

This page lists the options of every `gfs-stream` command, with the defaults in brackets. The
[glossary](glossary.md) explains words such as tick, field and node. `python
docs/generate_options.py` writes the page from the commands' own help.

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
    """An option that `run` has too is described once, under `run`."""
    parts = [_HEAD]
    described: set[str] = set()
    root = click.Context(cli)
    for name in cli.list_commands(root):
        command = cli.get_command(root, name)
        assert command is not None
        about = re.sub(r"\x08\n((?: .*\n)+)", _indented, inspect.cleandoc(command.help or ""))
        parts += [f"## gfs-stream {name}\n", about + "\n"]
        sections = sections_of(name, command.params)
        if name == "run":
            for title, options in sections.items():
                parts += [f"### {title}\n", "".join(map(_line, options))]
            described = set(map(_line, command.params))
            continue
        options = [option for section in sections.values() for option in section]
        parts.append("".join(line for line in map(_line, options) if line not in described))
        if shared := [f"`{option.opts[0]}`" for option in options if _line(option) in described]:
            parts.append(f"These options are as for `run`: {', '.join(shared)}.\n")
    return "\n".join(filter(None, parts))


def _indented(example: re.Match[str]) -> str:
    return "".join(f"  {line}\n" for line in example[1].splitlines())


def _line(option: click.Parameter) -> str:
    assert isinstance(option, click.Option)
    context = click.Context(cli, show_default=True)
    usage = "/".join(option.opts + option.secondary_opts)
    if not option.is_flag:
        usage += " " + option.make_metavar(context).removesuffix(" RANGE")
    text = (option.help or "").replace("  [default: ", " [")
    extra = option.get_help_extra(context)
    if note := extra.get("default") or extra.get("required"):
        text += f" [{note}]"
    return f"- `{usage}` {text}\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
