"""Types of option values."""

import math
import re
from pathlib import Path
from typing import Any

import click

FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
NEW_FILE = click.Path(dir_okay=False, path_type=Path)

_SECONDS = {"ms": 1e-3, "": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}


class _Duration(click.ParamType):  # type: ignore[type-arg]
    """Seconds, from `500ms`, `5m` or a bare number; or one of `words`, as it is."""

    def __init__(self, *words: str) -> None:
        self.name = "|".join(["duration", *words])
        self.words = words

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        text = str(value).strip().lower()
        if text in self.words:
            return text
        match = re.fullmatch(r"(\d+\.?\d*|\.\d+)\s*([a-z]*)", text)
        if match and match[2] in _SECONDS and 0 < float(match[1]) < math.inf:
            return float(match[1]) * _SECONDS[match[2]]
        also = "".join(f", or {word}" for word in self.words)
        self.fail(f"{value!r} is not a positive duration such as 500ms, 1s or 5m{also}", param, ctx)


class _Beta(click.ParamType):  # type: ignore[type-arg]
    name = "auto|mu|paper|number"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        text = str(value).strip().lower()
        if text in ("auto", "mu", "paper"):
            return text
        try:
            if 0 <= float(text) < math.inf:
                return float(text)
        except ValueError:
            pass
        self.fail(f"{value!r} is not auto, mu, paper or a number of at least 0", param, ctx)


class _Address(click.ParamType):  # type: ignore[type-arg]
    """(host, port). A port alone is on loopback."""

    name = "host:port"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        match = re.fullmatch(r"(?:(\[.+\]|[^:\s/]*):)?([0-9]{1,5})", str(value).strip())
        if match and int(match[2]) <= 65535:
            return (match[1] or "127.0.0.1").strip("[]"), int(match[2])
        self.fail(f"{value!r} is not HOST:PORT, such as 127.0.0.1:9108", param, ctx)


class _Ids(click.types.StringParamType):
    name = "id[,id…]"
    envvar_list_splitter = "\n"  # an id may hold spaces


DURATION = _Duration()
CLOCK = _Duration("external")
BETA = _Beta()
ADDRESS = _Address()
IDS = _Ids()


def split_ids(texts: tuple[str, ...], ids: tuple[str, ...]) -> tuple[str, ...]:
    """Commas separate ids, unless the whole text is one."""
    known = set(ids) if texts else set()
    return tuple(
        name
        for text in texts
        for name in ([text] if text in known else map(str.strip, text.split(",")))
        if name
    )
