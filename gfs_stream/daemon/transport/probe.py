"""Numbered messages that the daemon sends to itself through the broker.

MQTT says nothing when a broker drops messages, when an ACL filters them, or when another daemon
serves the same network. A probe that never returns, or that is not ours, does. One that is
overtaken may still come, since not every broker keeps order.
"""

import asyncio
import secrets
import time
from typing import NamedTuple

import orjson

_GRACE = 0.5  # for a probe that has been overtaken


class Identity(NamedTuple):
    """Of two running daemons, the lesser stays. Both compare the same pairs, so they agree."""

    started: float
    name: str

    @classmethod
    def new(cls) -> "Identity":
        # 23 letters and digits is the longest client id that every broker must accept.
        return cls(time.time(), "gfs" + secrets.token_hex(10))


class AnotherDaemon(Exception):
    """The network is already served."""


class OtherDaemon(NamedTuple):
    """What another daemon's probe says of it."""

    identity: Identity
    active: bool


class Probes:
    """One connection's probes."""

    def __init__(self, identity: Identity) -> None:
        self._identity = identity
        self._sent = self._returned = 0
        self._arrival = asyncio.Event()
        self._overtaken: dict[int, float] = {}

    @property
    def lost(self) -> bool:
        return any(time.monotonic() > since + _GRACE for since in self._overtaken.values())

    async def any_lost(self) -> bool:
        """Wait until that is certain."""
        while self._overtaken and not self.lost:  # noqa: ASYNC110
            await asyncio.sleep(_GRACE / 10)
        return self.lost

    def forget_losses(self) -> None:
        self._overtaken.clear()

    @property
    def work(self) -> bool:
        """Whether any has come back."""
        return self._returned > 0

    @property
    def outstanding(self) -> int:
        return self._sent - self._returned

    def next(self, active: bool, commands: bool) -> bytes:
        self._sent += 1
        probe = {"number": self._sent, "active": active, "commands": commands}
        return orjson.dumps(self._identity._asdict() | probe)

    def take(self, payload: bytes) -> OtherDaemon | None:
        """Note a probe of ours, or return whose it is."""
        try:
            probe = orjson.loads(payload[:1000])
            identity = Identity(float(probe["started"]), str(probe["name"]))
            number = int(probe["number"])
            active = probe["active"] is True
        except (ValueError, TypeError, LookupError):
            return None
        if identity.name != self._identity.name:
            return OtherDaemon(identity, active)
        self._overtaken.pop(number, None)
        if self._returned < number <= self._sent:
            self._overtaken |= dict.fromkeys(range(self._returned + 1, number), time.monotonic())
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
