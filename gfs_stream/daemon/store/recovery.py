"""Bringing a new engine up to date: from the filter and the ticks since, the log, or a history."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import TypeVar

import numpy as np
import structlog

from gfs_stream.base.arrays import Floats, picked
from gfs_stream.base.clock import clock_of
from gfs_stream.base.errors import InputError
from gfs_stream.base.types import Readings
from gfs_stream.daemon.core.batch import Batch, Kind
from gfs_stream.daemon.core.machine import Submit
from gfs_stream.daemon.core.setup import Models
from gfs_stream.daemon.runtime.runtime import Runtime
from gfs_stream.daemon.store.folder import Checkpoint, Folder
from gfs_stream.daemon.store.journal import nodes_in, stored_name
from gfs_stream.engine.learning.log import MOST_TICKS
from gfs_stream.engine.snapshot import positions_in
from gfs_stream.model.field_model import is_learned
from gfs_stream.model.learned import fit_model

Value = TypeVar("Value")

_REPLAYED = 60  # of the log's last ticks, to bring the filter back; the rest is only learned from

log = structlog.get_logger()


def recover(runtime: Runtime, folder: Folder) -> tuple[Batch | None, Models]:
    """Returns the last tick that is known of, and the models that need not be saved again."""
    models, saved = _learned_models(runtime, folder)
    checkpoint = folder.load_checkpoint()
    if checkpoint is not None and not _from_checkpoint(runtime, models, checkpoint, folder):
        checkpoint = None
    batches = folder.batches(None if checkpoint is None else checkpoint.step, MOST_TICKS)
    last = batches[-1] if batches else None
    if checkpoint is not None:
        _replay(runtime, batches)
        if last is None and checkpoint.step is not None and checkpoint.tick is not None:
            last = Batch(checkpoint.step, checkpoint.tick, checkpoint.time)
    elif batches:
        _from_log(runtime, models, batches)
    else:
        known = [name for model in models.values() if model for name in model.ids]
        runtime.start(known, models, runtime.setup.settings.tick)
    if last is not None:
        log.info("Carrying on from the state folder", state=str(folder.path), tick=last.tick)
    return last, saved


def from_history(runtime: Runtime, refit: Submit) -> None:
    setup = runtime.setup
    models = runtime.controller.models
    ids = [*runtime.nodes.ids]
    for name, history in setup.history.items():
        ids += history.ids
        if not is_learned(models[name]):
            log.info("Learning from the history", steps=len(history.times), nodes=len(history.ids))
            try:
                models[name] = refit(partial(fit_model, history, setup.network)).result()
            except InputError as error:
                log.info(f"The history gives no model yet: {error}")
    runtime.start(ids, models, runtime.controller.policy.tick)
    for name, history in setup.history.items():
        runtime.controller.recall(_on_our_clock(history, runtime), name)


def _learned_models(runtime: Runtime, folder: Folder) -> tuple[Models, Models]:
    models = dict(runtime.setup.models)
    saved = dict(models)
    for place, name in enumerate(models):
        own = folder.load_model(name)
        found = own or (folder.load_model("") if name and not place else None)
        if found is not None and runtime.setup.goes_on_from(name, found[1]):
            models[name], runtime.origins[name] = found
            saved[name] = found[0] if own else None
    return models, saved


def _from_checkpoint(
    runtime: Runtime, models: Models, checkpoint: Checkpoint, folder: Folder
) -> bool:
    """Returns whether the engine took it."""
    snapshot = checkpoint.snapshot
    runtime.kinds = _renamed_kinds(checkpoint.kinds, runtime)
    runtime.start(checkpoint.ids, models, runtime.setup.settings.tick or checkpoint.seconds)
    try:
        runtime.restore(snapshot | {"quantities": _renamed(snapshot["quantities"], runtime)})
    except (ValueError, LookupError) as error:
        folder.set_filter_aside(error)
        return False
    return True


def _from_log(runtime: Runtime, models: Models, batches: list[Batch]) -> None:
    runtime.start(nodes_in(batches), models, runtime.setup.settings.tick or batches[-1].seconds)
    if earlier := batches[:-_REPLAYED]:
        # A long gap must not push everything else out.
        gaps = np.minimum(np.diff([batch.step for batch in earlier]), _REPLAYED)
        rows = np.append(0, gaps.cumsum()) - gaps.sum() - 1
        index = runtime.nodes.index
        shape = min(-rows[0], MOST_TICKS), len(index)
        tables = {name: np.full(shape, np.nan) for name in runtime.quantities}
        kinds: dict[str, Kind] = {}
        for row, batch in zip(rows.tolist(), earlier, strict=True):
            _adapt(batch, runtime)
            kinds |= batch.kinds
            for name, readings in batch.readings.items() if row >= -MOST_TICKS else ():
                tables[name][row, [index[node] for node in readings]] = list(readings.values())
        runtime.take_states(Batch(kinds=kinds), 0.0)
        for name, table in tables.items():
            runtime.controller.recall(table, name)
    _replay(runtime, batches[-_REPLAYED:])


def _replay(runtime: Runtime, batches: Iterable[Batch]) -> None:
    """The engine is deterministic, so the same events bring it to the same state."""
    for batch in batches:
        runtime.change(batch.joined, batch.left, batch.seconds)
        runtime.open_tick(batch)
        _adapt(batch, runtime)
        runtime.take_states(batch, batch.time or 0.0)
        runtime.take_readings(batch)
        runtime.take_breaks(batch)
        runtime.controller.close_tick()


def _adapt(batch: Batch, runtime: Runtime) -> None:
    """Fit a stored batch to today's nodes and quantities."""
    batch.readings = _renamed(batch.readings, runtime)
    batch.breaks = _renamed(batch.breaks, runtime)
    batch.kinds = _renamed_kinds(batch.kinds, runtime)
    batch.split_off(runtime.nodes.index)


def _renamed(stored: Mapping[str, Value], runtime: Runtime) -> dict[str, Value]:
    names = {name: stored_name(name, runtime.quantities, stored) for name in runtime.quantities}
    return {name: stored[then] for name, then in names.items() if then is not None}


def _renamed_kinds(kinds: Mapping[str, Kind], runtime: Runtime) -> dict[str, Kind]:
    return {
        node: kind._replace(thresholds=_renamed(kind.thresholds, runtime))
        for node, kind in kinds.items()
    }


def _on_our_clock(history: Readings, runtime: Runtime) -> Floats:
    clock = clock_of(history.times)
    tick = runtime.controller.policy.tick
    pace = clock.step / tick if clock.step and tick else 1
    rows = np.rint((clock.ticks - clock.ticks[-1]) * pace) - 1
    kept = rows >= -MOST_TICKS
    columns = positions_in(history.ids, runtime.nodes.ids)
    table = np.full((int(-rows[kept][0]), len(columns)), np.nan)
    table[rows[kept].astype(int)] = picked(history.values[kept], columns)
    return table
