"""How the simulator's commands end on Ctrl-C, SIGTERM or a closed terminal."""

import asyncio
import signal
import sys
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any

from gfs_stream.cli.stopping import STOP_SIGNALS, call_on, exit_on
from gfs_stream.daemon.transport.broker import run_loop


def exit_on_sigterm() -> None:
    """For the work before `run_until_stopped`."""
    exit_on([signal.SIGTERM])


def run_until_stopped(work: Coroutine[Any, Any, object]) -> None:
    """Run `work`. The first signal cancels it; later ones do not cut its clean-up short."""

    async def supervise() -> None:
        task = asyncio.create_task(work)
        numbers = list(STOP_SIGNALS)
        if sys.platform != "win32" and signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN:
            numbers.append(signal.SIGHUP)  # unless nohup has it ignored
        call_on(numbers, task.cancel)
        with suppress(asyncio.CancelledError):
            await task

    run_loop(supervise())
