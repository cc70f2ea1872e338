"""Options that are given once, or once for each quantity: `E`, or `NAME=E`."""

import os
import re
from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import click

from gfs_stream.base.errors import InputError

Value = TypeVar("Value")

_NAME = re.compile(r"([^=/\\]+)=(.+)", re.DOTALL)


class Named(click.ParamType):  # type: ignore[type-arg]
    """(name, value), with an empty name where there is none."""

    def __init__(self, inner: click.ParamType, name: str) -> None:  # type: ignore[type-arg]
        self.inner, self.name = inner, name

    def split(self, text: str) -> tuple[str, str]:
        match = _NAME.fullmatch(text)
        is_file = isinstance(self.inner, click.Path) and os.path.lexists(text)
        return (match[1].strip(), match[2].strip()) if match and not is_file else ("", text)

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if isinstance(value, tuple):
            return value
        name, text = self.split(str(value))
        return name, self.inner.convert(text, param, ctx)

    def get_metavar(self, param: click.Parameter, ctx: click.Context) -> str:
        return self.name

    def split_envvar_value(self, rv: str) -> Sequence[str]:
        """Commas separate only what has names, since a path or a unit may hold one."""
        return re.split(r"[,\n]\s*(?=[^,\n=]+=)", rv) if self.split(rv)[0] else [rv]


def by_quantity(
    option: str, given: Iterable[tuple[str, Value]], quantities: Sequence[str]
) -> dict[str, Value]:
    """A value with no name is the first quantity's, as the plain topics are."""
    spelling = {name.casefold(): name for name in quantities}
    values = {name and spelling[name.casefold()]: value for name, value in given}
    if "" in values and quantities[0]:
        if quantities[0] in values:
            raise InputError(f"{option} is given both with and without a name: give each NAME=")
        values[quantities[0]] = values.pop("")
    return values
