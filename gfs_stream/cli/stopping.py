"""Signals as a request to tidy up and end normally, or to reload."""

import asyncio
import signal
import sys
from collections.abc import Callable, Sequence

STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT)


def exit_on(numbers: Sequence[int]) -> None:
    """For work outside an event loop: unwind and exit 0, leaving no half-written file."""
    _on_first(numbers, lambda: sys.exit(0))


def call_on(numbers: Sequence[int], stop: Callable[[], object]) -> None:
    """Call `stop` once, on the running event loop."""
    loop = asyncio.get_running_loop()
    _on_first(numbers, lambda: loop.is_closed() or loop.call_soon_threadsafe(stop))


class Hangups:
    """SIGHUP no longer ends the process. One that comes before anyone waits is remembered."""

    def __init__(self) -> None:
        self._came = asyncio.Event()
        self._loop: asyncio.AbstractEventLoop | None = None
        if hasattr(signal, "SIGHUP"):
            signal.signal(signal.SIGHUP, self._handle)

    async def wait(self) -> None:
        self._loop = asyncio.get_running_loop()
        await self._came.wait()
        self._came.clear()

    def _handle(self, *_: object) -> None:
        if self._loop is None:
            self._came.set()
        elif not self._loop.is_closed():
            self._loop.call_soon_threadsafe(self._came.set)


def _on_first(numbers: Sequence[int], action: Callable[[], object]) -> None:
    def handle(*_: object) -> None:
        # Python drops its handlers as it exits, so only this keeps a later signal from killing us.
        for number in numbers:
            signal.signal(number, signal.SIG_IGN)
        action()

    for number in numbers:
        signal.signal(number, handle)
