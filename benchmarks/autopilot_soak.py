"""The soak of `--autopilot`: a daemon with no files, which is killed while it refits.

In lockstep first, with the kills; then on its own clock, where one process lives to the end and
ticks go on during refits.
"""

import asyncio
import contextlib
import sqlite3
import time
from collections.abc import Iterator
from dataclasses import dataclass, field

import aiomqtt
import numpy as np
import orjson
import psutil

from benchmarks.rig import ROOT, Rig, next_on
from gfs_sim.fleet.scene import generated_scene
from gfs_stream.daemon.store.journal import MOST_TICKS

_TARGET = 0.3
_MOST_MEGABYTES = 200
_LOOK_SECONDS = 0.05


@dataclass
class Findings:
    kills: int = 0
    orphans: int = 0
    unanswered: int = 0
    peak: float = 0
    shares: list[float] = field(default_factory=list)  # of the nodes, in the tick after a kill
    memory: list[float] = field(default_factory=list)
    disk: list[float] = field(default_factory=list)
    spent: dict[bool, list[float]] = field(default_factory=lambda: {True: [], False: []})


class AutopilotSoak:
    def __init__(self, rig: Rig, size: int) -> None:
        self._rig, self._state, self.found = rig, rig.folder / "autopilot", Findings()
        self._scene = generated_scene(size, 0)
        self._rows: Iterator[np.ndarray] = self._scene.rows(0)
        self._refits: list[psutil.Process] = []
        self.ticks = 0

    async def run(self, seconds: float, kills: int, tick: float) -> None:
        self._start("external")
        watching = asyncio.create_task(self._watch())
        async with self._rig.client() as client:
            await client.subscribe([(ROOT + name, 1) for name in ("selection", "field", "state")])
            await self._in_lockstep(client, time.monotonic() + seconds / 2, kills)
        self._daemon.stop()
        self._age_the_log()
        self._start(f"{tick}s")
        async with self._rig.client() as client:
            await client.subscribe([(ROOT + name, 1) for name in ("selection", "field", "state")])
            await self._on_its_clock(client, time.monotonic() + seconds / 2)
        watching.cancel()

    def verdicts(self) -> dict[str, bool]:
        found = self.found
        woken = found.shares[-1] if found.shares else np.nan
        memory, disk = (
            [float(np.median(part)) for part in np.array_split(sizes, 4)[1::2]]
            for sizes in (found.memory, found.disk)
        )
        busy, calm = (1e3 * np.quantile(found.spent[k] or [np.nan], 0.99) for k in (True, False))
        counts = f"{len(found.spent[True])} and {len(found.spent[False])} ticks"
        return {
            f"{self.ticks:,} ticks, {found.unanswered} with no field": not found.unanswered,
            f"{found.kills} kills in refits left {found.orphans} processes": found.kills > 0
            and not found.orphans,
            f"after the last, {woken:.0%} of the nodes were woken": woken < 0.8,
            f"memory went from {memory[0]:.1f} to {memory[1]:.1f} MB": memory[1] < 1.03 * memory[0],
            f"the state went from {disk[0]:.1f} to {disk[1]:.1f} MB": disk[1] < 1.05 * disk[0],
            f"daemon and refit took at most {found.peak:.0f} MB": found.peak < _MOST_MEGABYTES,
            f"a tick's p99 was {busy:.1f} ms in refits, else {calm:.1f} ({counts})": busy
            < 2 * calm,
        }

    def _start(self, tick: str) -> None:
        options = "--target-error", _TARGET, "--state-dir", self._state, "--tick", tick
        self._daemon = self._rig.start_bare_daemon(*options)
        self._process = psutil.Process(self._daemon.process.pid)

    async def _watch(self) -> None:
        while True:
            with contextlib.suppress(psutil.Error):
                self._refits = self._process.children()
                # Shared libraries count once.
                sizes = (one.memory_full_info().uss for one in self._refits)
                total = (self._process.memory_info().rss + sum(sizes)) / 1e6
                self.found.peak = max(self.found.peak, total)
            await asyncio.sleep(_LOOK_SECONDS)

    async def _in_lockstep(self, client: aiomqtt.Client, end: float, kills: int) -> None:
        was_killed, finished = False, 0
        while time.monotonic() < end or was_killed:
            await client.publish(ROOT + "tick", orjson.dumps({"tick": self.ticks}), 1)
            asked = (await _of_tick(client, "selection", self.ticks))["nodes"]
            if was_killed:
                self.found.shares.append(len(asked) / len(self._scene.ids))
            await self._answer(client, self.ticks, asked if self.ticks else self._scene.ids)
            self.ticks, was_killed = self.ticks + 1, False
            # Each kill is in a refit after one that was let finish.
            refits = self._process.children() if self.found.kills < kills else []
            if refits and (count := self._daemon.metric("gfs_refits_total")) > finished:
                self._daemon.kill()
                self._start("external")
                self.found.orphans += sum(map(_is_alive, refits))
                self.found.kills, was_killed, finished = self.found.kills + 1, True, count

    async def _on_its_clock(self, client: aiomqtt.Client, end: float) -> None:
        began = time.time()
        while time.monotonic() < end:
            state = orjson.loads(await next_on(client, ROOT + "state"))
            if (state["time"] or 0) < began:
                continue
            selection = await _of_tick(client, "selection", state["tick"])
            in_refit = bool(self._refits)
            await self._answer(client, selection["tick"], selection["nodes"])
            self.found.spent[in_refit].append(time.time() - state["time"])
            self.ticks += 1
            if self.ticks % 10 == 0:
                self.found.memory.append(self._process.memory_info().rss / 1e6)
                with contextlib.suppress(FileNotFoundError):  # a draft has been renamed
                    files = [f for f in self._state.iterdir() if not f.name.endswith("-wal")]
                    self.found.disk.append(sum(file.stat().st_size for file in files) / 1e6)

    async def _answer(self, client: aiomqtt.Client, tick: int, asked: list[str]) -> None:
        row = dict(zip(self._scene.ids, next(self._rows)[0].tolist(), strict=True))
        if values := {name: row[name] for name in asked}:
            await client.publish(ROOT + "readings", orjson.dumps({"values": values}), 1)
        if tick:
            self.found.unanswered += (await _of_tick(client, "field", tick))["tick"] != tick

    def _age_the_log(self) -> None:
        """Fill it with copies of its last row, as of long ago, so that it is at its bound."""
        with contextlib.closing(sqlite3.connect(self._state / "readings.sqlite")) as log, log:
            row = log.execute("SELECT * FROM ticks ORDER BY step DESC").fetchone()[1:]
            copies = ((-step, *row) for step in range(1, MOST_TICKS))
            log.executemany("INSERT INTO ticks VALUES (?, ?, ?, ?, ?, ?)", copies)


async def _of_tick(client: aiomqtt.Client, topic: str, tick: int) -> dict:
    async with asyncio.timeout(300):
        while (message := orjson.loads(await next_on(client, ROOT + topic)))["tick"] < tick:
            pass
        return message


def _is_alive(process: psutil.Process) -> bool:
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
