"""The daemon as it really runs: an event loop for the messages, and a thread for the engine.

With the engine on a thread of its own, a long computation never delays a message.
"""

import asyncio
import contextlib
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NoReturn

from gfs_stream.daemon.app.daemon import Daemon, Machine
from gfs_stream.daemon.app.notifying import Recipient
from gfs_stream.daemon.core.decisions import Decision
from gfs_stream.daemon.core.machine import Submit, Timer
from gfs_stream.daemon.core.setup import Setup
from gfs_stream.daemon.runtime.state import State
from gfs_stream.daemon.transport.connection import serve_network

_SECONDS_TO_SAVE = 4


class RealClock:
    steady = staticmethod(time.perf_counter)
    unix = staticmethod(time.time)
    work = staticmethod(time.thread_time)

    def call_later(self, delay: float, callback: Callable[[], None]) -> Timer:
        return asyncio.get_running_loop().call_later(delay, callback)


class LiveDaemon(Daemon):
    def __init__(self, setup: Setup, refit: Submit) -> None:
        self._thread: threading.Thread | None = None
        write = ThreadPoolExecutor(1, "gfs-store").submit
        waits = setup.settings.tick is None
        super().__init__(setup, Machine(RealClock(), write, refit, waits, Recipient))

    @property
    def failure(self) -> str | None:
        if self._thread is not None and not self._thread.is_alive():
            return "the engine has stopped"
        return super().failure

    async def serve(self, stop_refits: Callable[[], None]) -> NoReturn:
        """Until cancelled. Raises `AnotherDaemon` if the network is taken when we first arrive."""
        self._loop = asyncio.get_running_loop()
        try:
            await serve_network(self)
        finally:
            self.inbox.close()
            stop_refits()
            if self._thread is not None:
                await asyncio.to_thread(self._thread.join, _SECONDS_TO_SAVE)

    async def reload(self, read: Callable[[], Setup]) -> None:
        """Ticks go on while `read` reads the files. Whatever it raises, nothing has changed."""
        try:
            setup = await asyncio.to_thread(read)
            self.take_setup(setup, await asyncio.to_thread(self.store_for, setup))
        except Exception as error:
            self.refuse_setup(error)

    def _start_engine(self, state: State | None) -> None:
        self._thread = threading.Thread(None, self._run_engine, "gfs-engine", [state], daemon=True)
        self._thread.start()

    def _run_engine(self, state: State | None) -> None:
        engine = self.engine
        if state is not None:
            engine.resume(state)
        while self.inbox.wait(engine.wanted):
            if batch := self.inbox.take():
                engine.take(batch)
        # The broker will not send these again. A tick that has yet to open counts as missed.
        while (rest := self.inbox.take()) and rest.opened_at is None:
            engine.take(rest)
        if engine.store is not None:
            engine.store.close()

    def _emit(self, *decisions: Decision) -> None:
        if self._thread is None:
            self.follow(*decisions)
            return
        with contextlib.suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(self.follow, *decisions)
