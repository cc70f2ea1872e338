"""One run, from its scenario to its outcome."""

import hashlib
import tempfile
import traceback
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

import simpy
import structlog

from gfs_sim.chaos.broker import Message
from gfs_sim.chaos.host import Host
from gfs_sim.chaos.line import later
from gfs_sim.chaos.oracle import Breach, Oracle
from gfs_sim.chaos.scenario import STEP, TICKS, Fault, Scenario
from gfs_sim.chaos.site import Site
from gfs_stream.base.machine import one_blas_thread

_TICKS_BETWEEN_INSPECTIONS = 34
_TICKS_TO_RELEASE = 30  # longer than any device's silence


@dataclass(frozen=True)
class Outcome:
    """`digest` stands for every message to and from the daemon, and its time."""

    breach: Breach | None
    scored: Counter[str]
    held: Counter[str]
    digest: str


def play(scenario: Scenario, trace: Callable[[str], None] | None = None) -> Outcome:
    """It ends at the first broken promise. `trace` is given every message and line of the log."""
    site = Site(scenario)
    env = site.env
    oracle = Oracle(site)
    digest = hashlib.sha256()

    def record(arrow: str, message: Message) -> None:
        digest.update(f"{env.now} {arrow} {message.topic} ".encode() + message.payload)
        if trace is not None:
            retained = " (retained)" if message.retain else ""
            text = message.payload.decode(errors="replace")
            trace(f"{env.now / STEP:7.2f} {arrow} {message.topic}{retained} {text}")

    def note_log(entry: dict[str, Any]) -> None:
        oracle.note_log(entry)
        if trace is not None:
            trace(f"{env.now / STEP:7.2f} log {entry}")

    def begin(fault: Fault) -> None:
        if fault.node is None:
            host.catch_up()
        site.begin(fault)
        host.begin(fault)

    def end(fault: Fault) -> None:
        site.end(fault)
        host.follow()

    def finish() -> simpy.events.ProcessGenerator:
        for _ in range(TICKS // _TICKS_BETWEEN_INSPECTIONS):
            yield env.timeout(_TICKS_BETWEEN_INSPECTIONS * STEP)
            host.inspect()
        host.stop()
        yield env.process(host.release(_TICKS_TO_RELEASE * STEP))
        yield env.timeout(_TICKS_TO_RELEASE * STEP)
        oracle.check_release()

    with tempfile.TemporaryDirectory() as folder, _logging_to(note_log), one_blas_thread():
        host = Host(site, oracle, Path(folder), record)
        for fault in scenario.faults:
            later(env, fault.start * STEP, partial(begin, fault))
            later(env, fault.end * STEP, partial(end, fault))
        run = env.process(finish())
        try:
            host.follow()
            while not (run.processed or oracle.breaches):
                env.step()
        except Exception:
            oracle.breach("runs", traceback.format_exc())
        finally:
            host.kill()
    return Outcome(
        next(iter(oracle.breaches), None), oracle.scored, oracle.held, digest.hexdigest()
    )


@contextmanager
def _logging_to(take: Callable[[dict[str, Any]], None]) -> Iterator[None]:
    def capture(_: Any, level: str, entry: Any) -> NoReturn:
        take({**entry, "log_level": level})
        raise structlog.DropEvent

    before = structlog.get_config()
    structlog.configure(
        processors=[structlog.processors.format_exc_info, capture],
        wrapper_class=structlog.make_filtering_bound_logger("info"),
    )
    try:
        yield
    finally:
        structlog.configure(**before)
