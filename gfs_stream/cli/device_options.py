"""`--preset` and the `[[devices]]` tables of a configuration file."""

from collections.abc import Iterable
from dataclasses import fields
from typing import Any

import click

from gfs_stream.base.errors import InputError
from gfs_stream.cli.config import DEVICE_TABLES, normalised, unknown_key
from gfs_stream.devices.table import Devices, preset

_PRESET_KEYS = ("preset", "quantity", "prefix")
_DEFAULTS: dict[str, Any] = dict.fromkeys(_PRESET_KEYS) | {
    field.name.replace("_", "-"): field.default for field in fields(Devices)
}


def configured_devices(presets: Iterable[str]) -> tuple[Devices, ...]:
    file, tables = click.get_current_context().meta.get(DEVICE_TABLES, ("", []))
    tables = tables if isinstance(tables, list) else [tables]
    return (
        *(Devices(**preset(*text.split(":", 1))) for text in presets),
        *(_from_table(table, f"{file}, devices table {i}") for i, table in enumerate(tables, 1)),
    )


def _from_table(table: Any, where: str) -> Devices:
    if not isinstance(table, dict):
        raise InputError(f"{where}: write [[devices]], and its keys below")
    given = {}
    for key, value in normalised(table, where).items():
        if key not in _DEFAULTS:
            raise unknown_key(where, key, _DEFAULTS)
        given[key.replace("-", "_")] = _checked(value, _DEFAULTS[key], f"{where}: {key}")
    name, quantity, prefix = (given.pop(key, None) for key in _PRESET_KEYS)
    try:
        if name is None and (quantity or prefix):
            raise InputError("quantity and prefix go with a preset")
        return Devices(**({} if name is None else preset(name, quantity, prefix)) | given)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def _checked(value: Any, default: Any, where: str) -> Any:
    if isinstance(default, tuple):
        return tuple(
            _checked(item, "", where) for item in (value if isinstance(value, list) else [value])
        )
    if isinstance(default, bool):
        if not isinstance(value, bool):
            raise InputError(f"{where} must be true or false, not {value!r}")
        return value
    if type(value) not in (str, int):
        raise InputError(f"{where} must be text in quotes, not {value!r}")
    return str(value)
