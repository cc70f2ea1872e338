"""Numbered messages that the daemon sends to itself through the broker.

MQTT says nothing when a broker drops messages, when an ACL filters them, or when another daemon
serves the same network. A probe that is overtaken, that never returns, or that is not ours, does.
"""

import asyncio
import secrets
import time
from typing import NamedTuple

import orjson


class Identity(NamedTuple):
    """Of two running daemons, the lesser stays. Both compare the same pairs, so they agree."""

    started: float
    name: str

    @classmethod
    def new(cls) -> "Identity":
        # 23 letters and digits is the longest client id that every broker must accept.
        return cls(time.time(), "gfs" + secrets.token_hex(10))


class Stranger(NamedTuple):
    identity: Identity
    active: bool


class Probes:
    """One connection's probes."""

    def __init__(self, identity: Identity) -> None:
        self._identity = identity
        self._sent = self._returned = 0
        self._arrival = asyncio.Event()
        self.lost = 0

    @property
    def work(self) -> bool:
        """Whether any has come back."""
        return self._returned > 0

    @property
    def outstanding(self) -> int:
        return self._sent - self._returned

    def next(self, active: bool) -> bytes:
        self._sent += 1
        return orjson.dumps(self._identity._asdict() | {"number": self._sent, "active": active})

    def take(self, payload: bytes) -> Stranger | None:
        """Note a probe of ours, or return whose it is."""
        try:
            probe = orjson.loads(payload[:1000])
            identity = Identity(float(probe["started"]), str(probe["name"]))
            number, active = int(probe["number"]), probe["active"] is True
        except (ValueError, TypeError, LookupError):
            return None
        if identity.name != self._identity.name:
            return Stranger(identity, active)
        if self._returned < number <= self._sent:
            self.lost += number - self._returned - 1
            self._returned = number
            self._arrival.set()
        return None

    async def all_returned(self, seconds: float) -> bool:
        """Wait that long for the last probe sent."""
        last = self._sent
        try:
            async with asyncio.timeout(seconds):
                while self._returned < last:
                    self._arrival.clear()
                    await self._arrival.wait()
        except TimeoutError:
            return False
        return True
