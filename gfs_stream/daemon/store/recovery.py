"""Bringing a new engine up to date: from the filter and the ticks since, the log, or a history."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import structlog

from gfs_stream.base.arrays import Floats
from gfs_stream.base.clock import clock_of
from gfs_stream.base.errors import InputError
from gfs_stream.base.types import Readings
from gfs_stream.daemon.inbox import Kind, Span
from gfs_stream.daemon.lineup import Lineup
from gfs_stream.daemon.refits import Refits
from gfs_stream.daemon.setup import Models
from gfs_stream.daemon.store.folder import Checkpoint
from gfs_stream.daemon.store.journal import Entry
from gfs_stream.engine.learning.log import MOST_TICKS
from gfs_stream.engine.snapshot import positions_in, unpacked
from gfs_stream.model.learned import fit_model

_REPLAYED = 60  # of the log's last ticks, to bring the filter back; the rest is only learned from

log = structlog.get_logger()


def stored_name(name: str, names: Sequence[str], stored: Collection[str]) -> str | None:
    """What the quantity was called then. One that was alone and nameless is the first."""
    if name in stored:
        return name
    if name != names[0]:
        return None
    return "" if "" in stored else next(iter(stored), None) if name == "" else None


def events_of(kinds: Mapping[str, Kind], quantities: Sequence[str]) -> dict[str, Any]:
    return {
        node: [kind.control, {quantities[q]: value for q, value in kind.thresholds.items()}]
        for node, kind in kinds.items()
    }


def from_checkpoint(lineup: Lineup, models: Models, checkpoint: Checkpoint) -> None:
    snapshot, names = checkpoint.snapshot, lineup.quantities
    stored = snapshot.get("quantities", {})
    own = {name: stored.get(stored_name(name, names, stored), {}) for name in names}
    lineup.kinds = _kinds(checkpoint.kinds, names)
    lineup.start(
        unpacked(snapshot["ids"]), models, lineup.setup.settings.tick or checkpoint.seconds
    )
    lineup.restore(snapshot | {"quantities": own})


def from_log(lineup: Lineup, models: Models, entries: list[Entry]) -> None:
    ids: dict[str, None] = {}
    for entry in entries:
        for name in entry.events.get("left", ()):
            ids.pop(name, None)
        ids |= dict.fromkeys(entry.events.get("joined", ()))
        ids |= {name: None for readings in entry.readings.values() for name in readings}
    lineup.start(tuple(ids), models, lineup.setup.settings.tick or entries[-1].seconds)
    earlier, count = entries[:-_REPLAYED], len(lineup.controller.ids)
    index = _index(lineup)
    # A long gap must not push everything else out.
    rows = np.minimum(np.diff([entry.step for entry in earlier]), _REPLAYED).cumsum().tolist()
    for quantity, name in enumerate(lineup.quantities if earlier else ()):
        table = np.full((min(max(rows, default=0) + 1, MOST_TICKS), count), np.nan)
        for row, entry in zip([0, *rows], earlier, strict=True):
            if (row := row - max(rows[-1:], default=0) - 1) >= -len(table):
                readings = _span(entry, lineup.quantities, index).readings.get(quantity, {})
                table[row, list(readings)] = list(readings.values())
        lineup.controller.recall(table, name)
    replay(lineup, entries[-_REPLAYED:])


def replay(lineup: Lineup, entries: Iterable[Entry]) -> None:
    """The engine is deterministic, so the same events bring it to the same state."""
    for entry in entries:
        lineup.change(entry.events.get("joined", ()), entry.events.get("left", ()), entry.seconds)
        lineup.controller.open_tick(entry.tick)
        span = _span(entry, lineup.quantities, _index(lineup))
        lineup.take_states(span, entry.time or 0.0)
        lineup.take_readings(span)
        lineup.controller.close_tick()


def from_history(lineup: Lineup, refits: Refits) -> None:
    """For the quantities that have learned nothing yet."""
    setup, controller = lineup.setup, lineup.controller
    models, ids = controller.models, [*controller.ids]
    for name, history in setup.history.items():
        ids += history.ids
        if not setup.origin_of(name):
            log.info("Learning from the history", steps=len(history.times), nodes=len(history.ids))
            try:
                models[name] = refits.submit(partial(fit_model, history, setup.network)).result()
            except InputError as error:
                log.info(f"The history gives no model yet: {error}")
    lineup.start(ids, models, controller.policy.tick)
    for name, history in setup.history.items():
        lineup.controller.recall(_on_our_clock(history, lineup), name)


def _on_our_clock(history: Readings, lineup: Lineup) -> Floats:
    clock, tick = clock_of(history.times), lineup.controller.policy.tick
    pace = clock.step / tick if clock.step and tick else 1
    rows = np.rint((clock.ticks - clock.ticks[-1]) * pace) - 1
    kept = rows >= -MOST_TICKS
    columns = positions_in(history.ids, lineup.controller.ids)
    table = np.full((int(-rows[kept][0]), len(columns)), np.nan)
    table[rows[kept].astype(int)] = np.where(columns >= 0, history.values[kept][:, columns], np.nan)
    return table


def _index(lineup: Lineup) -> dict[str, int]:
    return {name: node for node, name in enumerate(lineup.controller.ids)}


def _kinds(events: Mapping[str, Any], quantities: Sequence[str]) -> dict[str, Kind]:
    return {
        node: Kind(
            control, {q: limits[name] for q, name in enumerate(quantities) if name in limits}
        )
        for node, (control, limits) in events.items()
    }


def _span(entry: Entry, quantities: Sequence[str], index: Mapping[str, int]) -> Span:
    def placed(named: Mapping[str, Any]) -> dict[int, Any]:
        return {index[name]: value for name, value in named.items() if name in index}

    events = entry.events
    span = Span(
        kinds=placed(_kinds(events.get("kinds", {}), quantities)),
        batteries=placed(events.get("batteries", {})),
    )
    if changes := placed(events.get("changes", {})):
        span.changes = np.zeros(len(index), np.int8)
        span.changes[list(changes)] = list(changes.values())
    for quantity, name in enumerate(quantities):
        stored = stored_name(name, quantities, entry.readings)
        if stored is not None and (readings := placed(entry.readings[stored])):
            span.readings[quantity] = readings
    return span
