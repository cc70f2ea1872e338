"""The names that may become nodes, in a fixed amount of memory. `ingest/admission.py` decides."""

import hashlib
import re

import numpy as np

from gfs_stream.devices.wire.payloads import Rejected

_LONGEST_ID = 200
_SLOTS = 2**18
# What firmware and templates leave where an id should be.
_NO_ID = re.compile(r"null|none|nil|nan|undefined|unknown|[+#]|\$.*|\{.*\}|<[^<>]*>|%.*%", re.I)


class WaitingList:
    """Which candidates' messages are kept until the tick ends."""

    def __init__(self) -> None:
        # A name's fingerprint and tick, at a slot that its hash picks. A flood overwrites a few.
        self._seen = np.zeros((_SLOTS, 2), np.uint32)
        self._ticks = 0
        self._waiting: dict[str, bool] = {}
        self._waited: dict[str, bool] = {}
        self._counts = [0, 0]

    def __contains__(self, name: str) -> bool:
        return name in self._waiting or name in self._waited

    @property
    def names(self) -> list[str]:
        return list(self._waited | self._waiting)

    def add(self, name: str, most: int) -> bool:
        """Let a candidate wait, or raise. Returns whether it is a regular."""
        if name in self._waiting:
            return self._waiting[name]
        is_text = 0 < len(name) <= _LONGEST_ID and name.isprintable() and name == name.strip()
        if not is_text or _NO_ID.fullmatch(name):
            raise Rejected("unknown_node", f"{name[:100]!r} cannot be the id of a new node")
        digest = hashlib.blake2s(name.encode(), digest_size=8).digest()
        slot = int.from_bytes(digest[:4]) % _SLOTS
        fingerprint = int.from_bytes(digest[4:])
        last, tick = self._seen[slot].tolist()
        if last != fingerprint:
            self._seen[slot] = fingerprint, self._ticks
        regular = bool(last == fingerprint and tick != self._ticks)
        if self._counts[regular] >= most:
            raise Rejected("unknown_node", f"more new ids came in one tick than --max-nodes {most}")
        self._counts[regular] += 1
        self._waiting[name] = regular
        return regular

    def next_tick(self) -> None:
        self._ticks += 1
        self._waited = self._waiting
        self._waiting = {}
        self._counts = [0, 0]
