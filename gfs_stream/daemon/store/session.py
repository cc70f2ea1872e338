"""What the state folder knows of the daemon's session with the broker."""

import contextlib
import hashlib
from collections.abc import Iterable
from pathlib import Path

import orjson

from gfs_stream.base.atomic import replacing

_FILE = "session.json"
_VERSION = 1


class SessionFile:
    """`token` names the session, and is None if there is none.

    A run that stopped in good order leaves its last `tick`, the Unix time `stopped_at`, and in
    `queued` the nodes whose reports came at QoS 1, which the broker keeps for the session.
    """

    def __init__(self, folder: Path) -> None:
        self._path = folder / _FILE
        self._is_newer = False
        self.token: str | None = None
        self.tick: int | None = None
        self.stopped_at: float | None = None
        self.queued: frozenset[str] = frozenset()
        with contextlib.suppress(OSError, ValueError, TypeError, LookupError):
            stored = orjson.loads(self._path.read_bytes())
            self._is_newer = stored["version"] > _VERSION
            if not self._is_newer:
                self.token = str(stored["token"])
                self.stopped_at = float(stored["stopped_at"])
                self.tick = int(stored["tick"])
                self.queued = frozenset(map(str, stored["queued"]))

    def client_id(self, network: str) -> str:
        """23 letters and digits is the longest id that every broker must accept."""
        return "gfs" + hashlib.sha256(orjson.dumps([self.token, network])).hexdigest()[:20]

    def begin(self, now: float) -> None:
        """From now on a kill leaves no node in `queued`. A folder that is not writable has none."""
        self.token = self.token or hashlib.sha256(f"{self._path} {now}".encode()).hexdigest()[:16]
        if not self._write({}):
            self.token = None

    def end(self, tick: int | None, now: float, queued: Iterable[str]) -> None:
        if self.token is not None:
            self._write({"tick": tick, "stopped_at": now, "queued": sorted(queued)})

    def _write(self, more: dict[str, object]) -> bool:
        if self._is_newer:
            return False
        try:
            with replacing(self._path) as file:
                file.write(orjson.dumps({"version": _VERSION, "token": self.token} | more))
        except OSError:
            return False
        return True
