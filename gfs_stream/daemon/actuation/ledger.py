"""The record of who has been told what, and of what each device had before.

A restart reads it so as not to tell anyone twice, and a release to undo everything. It is the
retained `devices` message, with a copy in the state folder in case the broker loses that.
"""

import asyncio
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import orjson
import structlog

from gfs_stream.base.atomic import replacing
from gfs_stream.devices.wire.pattern import Address

FILE_NAME = "devices.json"
_VERSION = 2
# Between writes, so that a large ledger covers a burst of changes in one. A kill within it repeats
# those commands once.
_SECONDS_PER_ENTRY = 1e-4

log = structlog.get_logger()


class _NewerLedger(ValueError):
    """A copy that must be left as it is."""


class Origin(NamedTuple):
    """Where a node was heard. Several nodes may share a device, and so an address."""

    address: Address
    sources: frozenset[str] = frozenset()


class Told(NamedTuple):
    """What one node's device has been told.

    `retained` has the payloads on its own topics, by their leaves. `seconds` and `changes` are the
    last that it was told in its family's words, and `confirmed` the changes that it has accepted.
    `originals` is what it had before. These three are by `Driver.key`.

    `is_vouched_for` says that it was named, or slept already, when it was put into deep sleep.
    `is_unresponsive` says that it has failed to take a command several times running.
    """

    origin: Origin
    control: str
    retained: Mapping[str, str] = {}
    seconds: int | None = None
    changes: Mapping[str, float] = {}
    confirmed: Mapping[str, float] = {}
    originals: Mapping[str, Any] = {}
    is_vouched_for: bool = False
    is_unresponsive: bool = False

    @property
    def by_driver(self) -> bool:
        """Whether it has had a command in its family's words."""
        return self.control == "ahead" or self.seconds is not None or bool(self.originals)


class Ledger:
    """`clocks` has the drift and the lag of each sleeping device's timer.

    `publish` is given each new payload. There is no copy unless `folder` is set.
    """

    def __init__(self, publish: Callable[[bytes], None] = lambda _: None) -> None:
        self.entries: dict[str, Told] = {}
        self.clocks: dict[str, tuple[float, float]] = {}
        self.folder: Path | None = None
        self._publish = publish
        self._may_save = True
        self._has_warned = False
        self._writer = ThreadPoolExecutor(1)  # a slow disk must not keep a device waiting
        self._write_due: asyncio.TimerHandle | None = None
        self._written_at = 0.0

    def load(self, payload: bytes) -> list[str]:
        """Take in the copy and the retained message. Returns why either cannot be used."""
        problems = []
        if self.folder is not None:
            try:
                self._decode((self.folder / FILE_NAME).read_bytes())
            except FileNotFoundError:
                pass
            except (OSError, ValueError) as reason:
                self._may_save = not isinstance(reason, _NewerLedger)
                problems.append(f"{self.folder / FILE_NAME} cannot be used ({reason})")
        # A release may have been run without this folder, so these devices are told again.
        for node, entry in self.entries.items():
            seconds = None if entry.seconds is None else 0
            retained = dict.fromkeys(entry.retained, "")
            self.entries[node] = entry._replace(retained=retained, seconds=seconds)
        try:
            self._decode(payload)
        except ValueError as reason:
            problems.append(f"the retained `devices` message cannot be used ({reason})")
        return problems

    def record(self, node: str, entry: Told) -> None:
        if self.entries.get(node) != entry:
            self.entries[node] = entry
            self.write_soon()

    def strike(self, node: str) -> None:
        if self.entries.pop(node, None) is not None:
            self.write_soon()

    def write_soon(self) -> None:
        if self._write_due is None:
            delay = self._written_at + _SECONDS_PER_ENTRY * len(self.entries) - time.monotonic()
            self._write_due = asyncio.get_running_loop().call_later(delay, self.write)

    def write(self) -> None:
        """Publish the ledger and save its copy, if it has changed."""
        if self._write_due is not None:
            self._write_due.cancel()
            self._write_due = None
            self._written_at = time.monotonic()
            self._publish(payload := self.encode())
            self.save(payload)

    def save(self, payload: bytes) -> None:
        """An empty copy is saved too: without one, a folder is taken for an older release's."""
        if self.folder is not None and self._may_save:
            self._writer.submit(self._save, self.folder / FILE_NAME, payload)

    def encode(self) -> bytes:
        devices = {node: _encoded(entry) for node, entry in self.entries.items()}
        stored = {"version": _VERSION, "devices": devices, "clocks": self.clocks}
        return orjson.dumps(stored) if devices or self.clocks else b""

    def _save(self, path: Path, payload: bytes) -> None:
        try:
            with replacing(path) as file:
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
            is_newer = stored["version"] > _VERSION
            if not is_newer:
                entries = {node: _decoded(entry) for node, entry in stored["devices"].items()}
                clocks = stored.get("clocks", {}).items()
                self.clocks |= {node: (float(drift), float(lag)) for node, (drift, lag) in clocks}
                self.entries |= entries
        except (ValueError, TypeError, LookupError, AttributeError):
            raise ValueError("it is damaged") from None
        if is_newer:
            raise _NewerLedger("it was written by a newer release")


def _encoded(entry: Told) -> dict[str, Any]:
    additions = {
        "retained": entry.retained,
        "changes": entry.changes,
        "confirmed": entry.confirmed,
        "originals": entry.originals,
        "vouched": entry.is_vouched_for,
        "unresponsive": entry.is_unresponsive,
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
    )


def names_in(payload: bytes, *keys: str) -> list[str]:
    """The ids that a retained `nodes` or `selection` lists; none if it is not one."""
    try:
        stored = orjson.loads(payload)
        names = [name for key in keys for name in [] + stored.get(key, [])]  # noqa: RUF005
    except (ValueError, TypeError, AttributeError):
        return []
    return [name for name in names if isinstance(name, str) and 0 < len(name) <= 1000]
