"""Signals as a request to tidy up and end normally."""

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


def _on_first(numbers: Sequence[int], action: Callable[[], object]) -> None:
    def handle(*_: object) -> None:
        # Python drops its handlers as it exits, so only this keeps a later signal from killing us.
        for number in numbers:
            signal.signal(number, signal.SIG_IGN)
        action()

    for number in numbers:
        signal.signal(number, handle)
