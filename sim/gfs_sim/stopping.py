"""Ctrl-C and SIGTERM as a request to tidy up and end normally."""

import asyncio
import signal
import sys
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any

from gfs_stream.daemon.broker import run_loop


def exit_on_sigterm() -> None:
    """For the work before `run_until_stopped`: unwind and exit 0, leaving no half-written file."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))


def run_until_stopped(work: Coroutine[Any, Any, object]) -> None:
    """Run `work`. The first signal cancels it; later ones do not cut its clean-up short."""

    async def supervise() -> None:
        task = asyncio.create_task(work)
        stopping = False

        def stop() -> None:
            nonlocal stopping
            if not stopping:
                stopping = True
                task.cancel()

        if sys.platform != "win32":  # there, asyncio itself turns Ctrl-C into a cancellation
            loop = asyncio.get_running_loop()
            loop.add_signal_handler(signal.SIGINT, stop)
            loop.add_signal_handler(signal.SIGTERM, stop)
            if signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN:  # respect nohup
                loop.add_signal_handler(signal.SIGHUP, stop)
        with suppress(asyncio.CancelledError):
            await task

    run_loop(supervise())
