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
from gfs_stream.daemon.ingest import Kind, Span
from gfs_stream.daemon.runtime.lineup import Lineup
from gfs_stream.daemon.runtime.refits import Refits
from gfs_stream.daemon.setup import Models, is_learned
from gfs_stream.daemon.store.folder import Checkpoint, Folder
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


def recover(lineup: Lineup, folder: Folder) -> tuple[Entry | None, Models]:
    """Returns the last tick that is known of, and the models that need not be saved again."""
    if not lineup.controller.takes_turns:  # each tick stands alone, so there is only the log
        return next(iter(folder.entries(None, 1)), None), lineup.setup.models
    models, saved = _learned_models(lineup, folder)
    try:
        if (checkpoint := folder.load_checkpoint()) is not None:
            _from_checkpoint(lineup, models, checkpoint)
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        folder.set_aside([folder.filter_file], error, "It is made again from the log")
        checkpoint = None
    entries = folder.entries(None if checkpoint is None else checkpoint.step, MOST_TICKS)
    last = entries[-1] if entries else None
    if checkpoint is not None:
        _replay(lineup, entries)
        if last is None and checkpoint.step is not None and checkpoint.tick is not None:
            last = Entry(checkpoint.step, checkpoint.tick, checkpoint.time)
    elif entries:
        _from_log(lineup, models, entries)
    else:
        known = [name for model in models.values() if model for name in model.ids]
        lineup.start(known, models, lineup.setup.settings.tick)
    if last is not None:
        log.info("Carrying on", state=str(folder.path), tick=last.tick)
    return last, saved


def _learned_models(lineup: Lineup, folder: Folder) -> tuple[Models, Models]:
    setup = lineup.setup
    models, saved = dict(setup.models), dict(setup.models)
    for place, name in enumerate(models):
        own = folder.load_model(name)
        found = own or (folder.load_model("") if name and not place else None)
        if found is not None and setup.goes_on_from(name, found[1]):
            models[name], lineup.origins[name] = found
            saved[name] = found[0] if own else None
    return models, saved


def _from_checkpoint(lineup: Lineup, models: Models, checkpoint: Checkpoint) -> None:
    snapshot, names = checkpoint.snapshot, lineup.quantities
    stored = snapshot.get("quantities", {})
    own = {name: stored.get(stored_name(name, names, stored), {}) for name in names}
    lineup.kinds = _kinds(checkpoint.kinds, names)
    lineup.start(
        unpacked(snapshot["ids"]), models, lineup.setup.settings.tick or checkpoint.seconds
    )
    lineup.restore(snapshot | {"quantities": own})


def _from_log(lineup: Lineup, models: Models, entries: list[Entry]) -> None:
    ids: dict[str, None] = {}
    for entry in entries:
        for name in entry.events.get("left", ()):
            ids.pop(name, None)
        ids |= dict.fromkeys(entry.events.get("joined", ()))
        ids |= {name: None for readings in entry.readings.values() for name in readings}
    lineup.start(tuple(ids), models, lineup.setup.settings.tick or entries[-1].seconds)
    if earlier := entries[:-_REPLAYED]:
        # A long gap must not push everything else out.
        gaps = np.minimum(np.diff([entry.step for entry in earlier]), _REPLAYED)
        rows, index = np.append(0, gaps.cumsum()) - gaps.sum() - 1, _index(lineup)
        tables = np.full((len(models), min(-rows[0], MOST_TICKS), len(index)), np.nan)
        for row, entry in zip(rows.tolist(), earlier, strict=True):
            readings = _span(entry, lineup.quantities, index).readings if row >= -MOST_TICKS else {}
            for quantity, values in readings.items():
                tables[quantity, row, list(values)] = list(values.values())
        for name, table in zip(lineup.quantities, tables, strict=True):
            lineup.controller.recall(table, name)
    _replay(lineup, entries[-_REPLAYED:])


def _replay(lineup: Lineup, entries: Iterable[Entry]) -> None:
    """The engine is deterministic, so the same events bring it to the same state."""
    for entry in entries:
        lineup.change(entry.events.get("joined", ()), entry.events.get("left", ()), entry.seconds)
        lineup.controller.open_tick(entry.tick)
        span = _span(entry, lineup.quantities, _index(lineup))
        lineup.take_states(span, entry.time or 0.0)
        lineup.take_readings(span)
        lineup.controller.close_tick()


def from_history(lineup: Lineup, refits: Refits) -> None:
    setup, controller = lineup.setup, lineup.controller
    models, ids = controller.models, [*controller.ids]
    for name, history in setup.history.items():
        ids += history.ids
        if not is_learned(models[name]):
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
