"""`--preset` and the `[[devices]]` tables of a configuration file."""

import math
from collections.abc import Iterable
from dataclasses import fields
from pathlib import Path
from typing import Any

from gfs_stream.base.errors import InputError
from gfs_stream.cli.options.broker import read_password
from gfs_stream.cli.options.config import configured, each_table, unknown_key
from gfs_stream.daemon.transport.broker import Broker
from gfs_stream.devices.families import checked, preset
from gfs_stream.devices.table import Devices

_FILES = ("password_file", "ca_file", "cert_file", "key_file")
_TYPES: dict[str, Any] = {
    **dict.fromkeys(("preset", "prefix", "broker", "username", *_FILES), str),
    **{field.name: field.type for field in fields(Devices) if field.metadata.get("key", True)},
}


def configured_devices(presets: Iterable[str]) -> tuple[Devices, ...]:
    return devices_from(presets, *configured("devices"))


def devices_from(presets: Iterable[str], file: str | Path, tables: Any) -> tuple[Devices, ...]:
    """`tables` are as TOML gives them, from `file`."""
    return (
        *(Devices(**preset(*text.split(":", 1))) for text in presets),
        *(
            _from_table(table, where, Path(file).parent)
            for where, table in each_table("devices", file, tables)
        ),
    )


def _from_table(table: dict[str, Any], where: str, folder: Path) -> Devices:
    given = {}
    for key, value in table.items():
        if (name := key.replace("-", "_")) not in _TYPES:
            if key == "password":
                raise InputError(f"{where}: use password-file, not password")
            raise unknown_key(where, key, (known.replace("_", "-") for known in _TYPES))
        given[name] = _checked(value, _TYPES[name], f"{where}: {key}")
    family = given.pop("preset", None)
    prefix = given.pop("prefix", None)
    try:
        given["broker"] = _pop_broker(given, folder)
        if family is not None:
            return checked(Devices(**preset(family, given.pop("quantity", None), prefix) | given))
        if prefix is not None:
            raise InputError("prefix goes with a preset")
        return checked(Devices(**given))
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def _pop_broker(given: dict[str, Any], folder: Path) -> Broker | None:
    """It borrows nothing from the network's broker, whose password is not for another server."""
    url = given.pop("broker", None)
    username = given.pop("username", None)
    files = {key: folder / Path(given.pop(key)).expanduser() for key in _FILES if key in given}
    if url is None:
        if username or files:
            raise InputError("a user name, a password and certificates go with a broker")
        return None
    for file in files.values():
        if not file.is_file():
            raise InputError(f"{file}: there is no such file")
    password = files.pop("password_file", None)
    return Broker(
        url,
        username,
        None if password is None else read_password(password),
        files.get("ca_file"),
        files.get("cert_file"),
        files.get("key_file"),
    )


def _checked(value: Any, kind: Any, where: str) -> Any:
    if kind in (tuple[str, ...], tuple[str, ...] | None):
        items = value if isinstance(value, list) else [value]
        if where.endswith("missing"):
            items = [str(item) if type(item) is float else item for item in items]
        if not items and where.endswith("path"):
            raise InputError(f"{where} is empty")
        return tuple(_checked(item, str, where) for item in items)
    if kind is bool:
        if not isinstance(value, bool):
            raise InputError(f"{where} must be true or false, not {value!r}")
        return value
    if kind in (int | None, float | None):
        types = (int,) if kind == int | None else (int, float)
        if type(value) not in types or not 0 <= value < math.inf:
            number = "whole number" if len(types) == 1 else "number"
            raise InputError(f"{where} must be a {number} of at least 0, not {value!r}")
        return value
    if type(value) not in (str, int):
        raise InputError(f"{where} must be text in quotes, not {value!r}")
    return str(value)
