"""The command that tells a device how long to wait before its next report."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


def _as_asked(seconds: float, tolerance: float, message: Any) -> tuple[int, float] | None:
    return None


@dataclass(frozen=True)
class Timer:
    """`payload` takes the seconds and the device's id."""

    topic: str
    payload: Callable[[int, str], bytes]
    shortest: int = 1
    longest: int = 2**31 - 1
    usual: int = 600
    """What a release sets, unless the table gives the devices' own interval."""
    usual_payload: Callable[[str], bytes] | None = None
    """In place of `payload(usual, id)`."""
    queued: bool = False
    """Something keeps the command until the device listens. If not, it must follow a reading, and a
    release is retained where `retains_release` says that this is safe."""
    retain: bool = False
    retains_release: bool = False
    aim: Callable[[float, float, Any], tuple[int, float] | None] = _as_asked
    """For a device that does not sleep the number that it is given. From the sleep wanted, a
    tolerance and its last message: the number to send, and the sleep that will come of it."""
    reply_topic: str | None = None
    failed_id: Callable[[Any], str | None] = lambda reply: None
    """The device that a reply names as not reached."""

    def within_range(self, seconds: float) -> int:
        return min(max(round(seconds), self.shortest), self.longest)

    def release(self, own_interval: int | None, device: str) -> bytes:
        if own_interval is None and self.usual_payload is not None:
            return self.usual_payload(device)
        return self.payload(self.usual if own_interval is None else own_interval, device)


def plain(seconds: int, device: str) -> bytes:
    return b"%d" % seconds
