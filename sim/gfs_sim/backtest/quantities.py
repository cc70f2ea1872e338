"""Setting up a backtest of several quantities, which not every node need have."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from gfs_sim.backtest.trial import FROM_NOTHING, Backtest, Settings
from gfs_stream.base.arrays import Mask
from gfs_stream.base.errors import InputError
from gfs_stream.base.types import Network, Readings
from gfs_stream.model.learned import fit_model


def trials_of(
    tables: Mapping[str, Readings], network: Network | None, settings: Settings
) -> dict[str, Backtest]:
    """`tables` share their ids and times."""
    if others := sorted(set(settings.methods) - {"learned", *FROM_NOTHING}):
        raise InputError(f"the method {others[0]} takes one quantity")
    trials = {}
    for name, table in tables.items():
        try:
            trials[name] = Backtest(table, network, settings)
        except InputError as error:
            raise InputError(f"{name}: {error}") from error
    return trials


def fit_each(
    trials: Mapping[str, Backtest], progress: Callable[[int, int], None] = lambda done, total: None
) -> None:
    """Learn each quantity from the nodes and the rows that have it."""
    for done, (name, trial) in enumerate(trials.items(), 1):
        if "learned" not in trial.methods:
            continue
        known = np.isfinite(trial.history.values)
        nodes = known.sum(axis=0) > 0
        history = some_readings(trial.history, known.sum(axis=1) > 0, nodes)
        try:
            trial.learned = fit_model(history, trial.network and some_nodes(trial.network, nodes))
        except InputError as error:
            raise InputError(
                f"cannot learn {name} from the earlier rows (see --train): {error}"
            ) from error
        trial.notes += trial.learned.notes
        progress(done, len(trials))


def some_readings(readings: Readings, rows: Mask, nodes: Mask) -> Readings:
    values = readings.values[np.ix_(rows, nodes)]
    return Readings(_kept(readings.ids, nodes), _kept(readings.times, rows), values)


def some_nodes(network: Network, nodes: Mask) -> Network:
    positions, costs, kept = network.positions, network.costs, np.flatnonzero(nodes)
    return Network(
        _kept(network.ids, nodes),
        network.weights[kept][:, kept],
        positions and replace(positions, coordinates=positions.coordinates[kept]),
        costs=None if costs is None else costs[kept],
    )


def _kept(labels: tuple[str, ...], mask: Mask) -> tuple[str, ...]:
    return tuple(labels[i] for i in np.flatnonzero(mask))
