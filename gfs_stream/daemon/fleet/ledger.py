"""The record of who has been told what, and of what each device had before.

A restart reads it so as not to tell anyone twice, and a release to undo everything. It is the
retained `devices` message, with a copy in the state folder in case the broker loses that.
"""

from typing import Any

import orjson
import structlog

from gfs_stream.base.atomic import replacing
from gfs_stream.daemon.fleet.device import Origin, Told
from gfs_stream.daemon.fleet.fleet import Fleet
from gfs_stream.devices.wire.pattern import Address

FILE_NAME = "devices.json"
_VERSION = 2

log = structlog.get_logger()


class _NewerLedger(ValueError):
    """A copy that must be left as it is."""


class Ledger:
    """Reads and writes the fleet's records. There is no copy unless the fleet has a folder."""

    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._may_save = True
        self._has_warned = False

    def load(self, payload: bytes) -> list[str]:
        """Take in the copy and the retained message. Returns why either cannot be used."""
        fleet = self._fleet
        problems = []
        if fleet.folder is not None:
            try:
                self._decode((fleet.folder / FILE_NAME).read_bytes())
            except FileNotFoundError:
                pass
            except (OSError, ValueError) as reason:
                self._may_save = not isinstance(reason, _NewerLedger)
                problems.append(f"{fleet.folder / FILE_NAME} cannot be used ({reason})")
        # A release may have been run without this folder, so these devices are told again.
        for node, entry in fleet.entries().items():
            seconds = None if entry.seconds is None else 0
            retained = dict.fromkeys(entry.retained, "")
            fleet.record(node, entry._replace(retained=retained, seconds=seconds))
        try:
            self._decode(payload)
        except ValueError as reason:
            problems.append(f"the retained `devices` message cannot be used ({reason})")
        return problems

    def encode(self) -> bytes:
        devices = {node: _encoded(entry) for node, entry in self._fleet.entries().items()}
        clocks = {each.node: each.timer for each in self._fleet.devices.values() if each.timer}
        stored = {"version": _VERSION, "devices": devices, "clocks": clocks}
        return orjson.dumps(stored) if devices or clocks else b""

    def save(self, payload: bytes) -> None:
        """An empty copy is saved too: without one, a folder is taken for an older release's."""
        if (folder := self._fleet.folder) is None or not self._may_save:
            return
        try:
            with replacing(folder / FILE_NAME) as file:
                file.write(payload or orjson.dumps({"version": _VERSION, "devices": {}}))
        except OSError as error:
            if not self._has_warned:
                log.warning(f"The record of devices is kept only by the broker: {error}")
            self._has_warned = True

    def _decode(self, payload: bytes) -> None:
        if not payload:
            return
        try:
            stored = orjson.loads(payload)
            if stored["version"] > _VERSION:
                raise _NewerLedger("it was written by a newer release")
            entries = {node: _decoded(entry) for node, entry in stored["devices"].items()}
            clocks = stored.get("clocks", {}).items()
            timers = {node: (float(drift), float(lag)) for node, (drift, lag) in clocks}
        except _NewerLedger:
            raise
        except (ValueError, TypeError, LookupError, AttributeError):
            raise ValueError("it is damaged") from None
        for node, entry in entries.items():
            if entry.origin.sources:
                self._fleet.note(node, *entry.origin)
            self._fleet.record(node, entry)
        for node, timer in timers.items():
            self._fleet[node].timer = timer


def _encoded(entry: Told) -> dict[str, Any]:
    additions = {
        "retained": entry.retained,
        "changes": entry.changes,
        "confirmed": entry.confirmed,
        "originals": entry.originals,
        "vouched": entry.is_vouched_for,
        "unresponsive": entry.is_unresponsive,
        "forgotten": sorted(entry.forgotten),
    }
    return {
        "id": entry.origin.address.id,
        "app": entry.origin.address.app,
        "sources": sorted(entry.origin.sources),
        "control": entry.control,
        "seconds": entry.seconds,
    } | {key: value for key, value in additions.items() if value}


def _decoded(stored: dict[str, Any]) -> Told:
    """Version 1 had none of the additions, and `interval` in the place of `retained`."""
    address = Address(str(stored["id"]), str(stored["app"]))
    retained = {"interval": stored["interval"]} if stored.get("interval") else {}
    return Told(
        Origin(address, frozenset(map(str, stored["sources"]))),
        str(stored["control"]),
        {leaf: str(payload) for leaf, payload in stored.get("retained", retained).items()},
        stored["seconds"] if type(stored["seconds"]) is int else None,
        {key: float(change) for key, change in stored.get("changes", {}).items()},
        {key: float(change) for key, change in stored.get("confirmed", {}).items()},
        dict(stored.get("originals", {})),
        bool(stored.get("vouched")),
        bool(stored.get("unresponsive")),
        frozenset(map(str, stored.get("forgotten", ()))),
    )


def names_in(payload: bytes, *keys: str) -> list[str]:
    """The ids that a retained `nodes` or `selection` lists; none if it is not one.

    Places are left out, unless they are asked for.
    """
    try:
        stored = orjson.loads(payload)
        lists = [stored.get(key) for key in keys]
        places = set() if "places" in keys else set(stored.get("places", ()))
    except (ValueError, AttributeError, TypeError):
        return []
    names = [name for some in lists if isinstance(some, list) for name in some]
    names = [name for name in names if isinstance(name, str) and 0 < len(name) <= 1000]
    return [name for name in names if name not in places]
