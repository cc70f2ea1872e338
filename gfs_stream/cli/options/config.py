"""Options from `GFS_…` variables and a TOML file. A flag beats a variable, which beats the file."""

import copy
import difflib
import os
import tomllib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from gfs_stream.base.errors import InputError
from gfs_stream.cli.options.named import Named
from gfs_stream.cli.options.sections import sections_of
from gfs_stream.cli.options.values import FILE
from gfs_stream.cli.shell import configure_logging

ARGUMENTS = "gfs_stream.arguments"  # in `Context.meta`: the command's words, for a reload
_TABLES = ("devices", "alarms")
_VERSION = 1
_LARGEST_FILE = 16 * 2**20


class Configurable(click.Command):
    """`command` with `--config`. One file serves all of `family`, each taking its own keys."""

    def __init__(self, command: click.Command, family: Callable[[], list[click.Command]]) -> None:
        self._family = family
        self._file: Path | None = None
        params = [copy.copy(param) for param in command.params]
        for param in params:
            param.envvar = _variable(_key(param))
        config = click.Option(
            ["--config"],
            type=FILE,
            envvar="GFS_CONFIG",
            is_eager=True,
            expose_value=False,
            callback=self._read_defaults,
            help="Read options from this TOML file. Each option is also a variable: --target-error "
            "is GFS_TARGET_ERROR.",
        )
        super().__init__(
            command.name, callback=command.callback, params=[*params, config], help=command.help
        )

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta[ARGUMENTS] = tuple(args)
        try:
            return super().parse_args(ctx, args)
        except click.BadParameter as error:
            if error.param is not None and not isinstance(error, click.MissingParameter):
                source = ctx.get_parameter_source(error.param.name or "")
                if source == ParameterSource.ENVIRONMENT:
                    error.param_hint = _variable(_key(error.param))
                elif source == ParameterSource.DEFAULT_MAP:
                    error.param_hint = f"{_key(error.param)} in {self._file}"
            raise

    def invoke(self, ctx: click.Context) -> Any:
        configure_logging()
        self._warn_of_misspelt_variables(_by_key(self.params))
        return super().invoke(ctx)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, params in sections_of(self.name, self.get_params(ctx)).items():
            with formatter.section(title):
                formatter.write_dl([row for p in params if (row := p.get_help_record(ctx))])

    def _read_defaults(self, ctx: click.Context, _: click.Parameter, file: Path | None) -> None:
        self._file = file
        own = _by_key(self.params)
        ctx.default_map = defaults = {}
        if file is not None:
            table = _read_toml(file)
            for name in _TABLES:
                ctx.meta[f"gfs_stream.{name}"] = str(file), table.pop(name, [])
            for key, value in table.items():
                if key in own and key != "config":
                    defaults[own[key].name or ""] = _value(own[key], key, value, file)
                elif key == "password":
                    raise InputError(f"{file}: use password-file or GFS_PASSWORD, not password")
                elif key not in (known := self._known_keys()):
                    raise unknown_key(str(file), key, [*known, *_TABLES])
        # click reads GFS_COMMANDS by itself, but knows nothing of GFS_NO_COMMANDS.
        for key, param in own.items():
            if key != _key(param) and (text := os.environ.get(_variable(key))):
                defaults[param.name or ""] = _value(param, key, text, Path(_variable(key)))

    def _known_keys(self) -> list[str]:
        return [key for command in self._family() for key in _by_key(command.params)]

    def _warn_of_misspelt_variables(self, own: Iterable[str]) -> None:
        """Only a warning: Kubernetes sets variables such as GFS_STREAM_PORT on its own."""
        import structlog

        strange = {name for name in os.environ if name.startswith("GFS_")}
        strange -= {"GFS_PASSWORD", *map(_variable, own)}
        if strange:
            known = {"GFS_PASSWORD", *map(_variable, self._known_keys())}
            for name in sorted(strange - known):
                if nearest := difflib.get_close_matches(name, known, 1, 0.85):
                    structlog.get_logger().warning(f"{name} is ignored; did you mean {nearest[0]}?")


def configured(name: str) -> tuple[str, Any]:
    """The configuration file's name, and its `[[name]]` tables as TOML gives them."""
    found: tuple[str, Any] = click.get_current_context().meta.get(f"gfs_stream.{name}", ("", []))
    return found


def each_table(name: str, file: str | Path, tables: Any) -> Iterator[tuple[str, dict[str, Any]]]:
    """Where each `[[name]]` table is, for an error, and its keys."""
    for number, table in enumerate(tables if isinstance(tables, list) else [tables], 1):
        where = f"{file}, {name} table {number}"
        if not isinstance(table, dict):
            raise InputError(f"{where}: write [[{name}]], and its keys below")
        yield where, normalised(table, where)


def unknown_key(where: str, key: str, known: Iterable[str]) -> InputError:
    nearest = difflib.get_close_matches(key, list(known), 1, 0)
    return InputError(f"{where}: unknown key {key!r}; did you mean {nearest[0]!r}?")


def normalised(table: dict[str, Any], where: str) -> dict[str, Any]:
    """Keys may be written with - or _."""
    result: dict[str, Any] = {}
    for key, value in table.items():
        if (name := key.replace("_", "-").lower()) in result:
            raise InputError(f"{where}: {name} is given twice")
        result[name] = value
    return result


def _read_toml(file: Path) -> dict[str, Any]:
    with file.open("rb") as stream:
        data = stream.read(_LARGEST_FILE + 1)
    if len(data) > _LARGEST_FILE:
        raise InputError(f"{file}: over {_LARGEST_FILE // 2**20} MiB, so not a configuration file")
    try:
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        table = normalised(tomllib.loads(text), str(file))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{file}, line {line}: TOML must be saved as UTF-8") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{file}: not valid TOML: {error}") from None
    if (version := table.pop("version", _VERSION)) not in (_VERSION, str(_VERSION)):
        raise InputError(f"{file}: version is {version!r}, and this release reads {_VERSION}")
    return table


def _value(param: click.Parameter, key: str, value: Any, file: Path) -> Any:
    """As text, so that it is checked exactly as a flag is: click would make 1 of 1.5."""
    kind = param.type
    if isinstance(kind, Named) and isinstance(value, dict):
        value = [f"{name}={item}" for name, item in value.items()]
    items = value if isinstance(value, list) and param.multiple else [value]
    if any(isinstance(item, list | dict) for item in items):
        raise InputError(f"{file}: {key} takes {'a flat list' if param.multiple else 'one value'}")
    texts = [str(item).lower() if isinstance(item, bool) else str(item) for item in items]
    if isinstance(getattr(kind, "inner", kind), click.Path):
        texts = [_beside(file, text, kind) for text in texts]
    if key != _key(param):
        try:
            return not click.BOOL(texts[0])
        except click.BadParameter:
            raise InputError(f"{file}: {key} must be true or false, not {value!r}") from None
    return texts if param.multiple else texts[0]


def _beside(file: Path, text: str, kind: object) -> str:
    """A path is relative to the file that gives it."""
    name = ""
    if isinstance(kind, Named) and not os.path.lexists(file.parent / text):
        name, text = kind.split(text)
    path = file.parent / os.path.expanduser(text)  # noqa: PTH111
    return f"{name}={path}" if name else str(path)


def _by_key(params: Iterable[click.Parameter]) -> dict[str, click.Parameter]:
    return {
        flag[2:]: param for param in params for flag in (f"--{_key(param)}", *param.secondary_opts)
    }


def _key(param: click.Parameter) -> str:
    return next(flag for flag in param.opts if flag.startswith("--"))[2:]


def _variable(key: str) -> str:
    return "GFS_" + key.upper().replace("-", "_")
