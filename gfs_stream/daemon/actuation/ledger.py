"""The retained `devices` message: who has been told what, so that a restart does not tell them
again, and a release finds them with no other record."""

from typing import NamedTuple

import orjson

from gfs_stream.daemon.actuation.directory import Origin
from gfs_stream.devices.pattern import Address

_VERSION = 1


class Entry(NamedTuple):
    """`interval` is the payload on its own topic, and `seconds` its family's last command."""

    origin: Origin
    control: str
    interval: str | None = None
    seconds: int | None = None


def encode(entries: dict[str, Entry]) -> bytes:
    devices = {
        node: {
            "id": entry.origin.address.id,
            "app": entry.origin.address.app,
            "sources": sorted(entry.origin.sources),
            "control": entry.control,
            "interval": entry.interval,
            "seconds": entry.seconds,
        }
        for node, entry in entries.items()
    }
    return orjson.dumps({"version": _VERSION, "devices": devices}) if entries else b""


def decode(payload: bytes) -> dict[str, Entry]:
    """Raises ValueError, with the reason."""
    if not payload:
        return {}
    try:
        stored = orjson.loads(payload)
        if stored["version"] != _VERSION:
            raise ValueError("it was written by a newer release")
        return {
            node: Entry(
                Origin(Address(str(e["id"]), str(e["app"])), frozenset(map(str, e["sources"]))),
                str(e["control"]),
                None if e["interval"] is None else str(e["interval"]),
                e["seconds"] if type(e["seconds"]) is int else None,
            )
            for node, e in stored["devices"].items()
        }
    except (orjson.JSONDecodeError, TypeError, LookupError, AttributeError):
        raise ValueError("it is damaged") from None


def names_in(payload: bytes, *keys: str) -> list[str]:
    """The ids that a retained `nodes` or `selection` lists; none if it is not one."""
    try:
        stored = orjson.loads(payload)
        names = [name for key in keys for name in [] + stored.get(key, [])]  # noqa: RUF005
    except (ValueError, TypeError, AttributeError):
        return []
    return [name for name in names if isinstance(name, str) and 0 < len(name) <= 1000]
