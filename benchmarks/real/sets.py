"""The recorded networks, the protocol that they are played by, and what a section is."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gfs_sim.backtest.quantities import some_nodes, some_readings
from gfs_sim.backtest.scoring import Score
from gfs_sim.backtest.trial import Backtest, Settings
from gfs_stream.base.ids import align_readings
from gfs_stream.network import Network, Readings, read_network, read_readings

Figures = dict[str, float]
Table = dict[str, Figures]

_FULL_COLUMN, _FULL_ROW = 0.7, 0.5


class Section(NamedTuple):
    """`measure` gives a column of the table, or nothing for a set that it does not apply to."""

    title: str
    measure: Callable[["Recording"], Figures]


@dataclass(frozen=True)
class Recording:
    """A folder's readings, of which at most `steps` are played."""

    folder: Path
    steps: int

    @property
    def name(self) -> str:
        return self.folder.name

    @cached_property
    def as_read(self) -> Readings:
        return read_readings(self.folder / "readings.csv")

    @cached_property
    def whole_network(self) -> Network | None:
        nodes, edges = self.folder / "nodes.csv", self.folder / "edges.csv"
        if edges.exists():
            return read_network(edges, nodes if nodes.exists() else None)
        return read_network(nodes) if nodes.exists() else None

    @cached_property
    def readings(self) -> Readings:
        return full_columns(self.as_read)

    @cached_property
    def network(self) -> Network | None:
        whole = self.whole_network
        return whole and some_nodes(whole, np.isin(whole.ids, self.readings.ids))

    @property
    def budget(self) -> int:
        return max(len(self.trial.ids) // 4, 1)

    @cached_property
    def trial(self) -> Backtest:
        return self.prepared(self.readings)

    @cached_property
    def ours(self) -> Score:
        return self.trial.score("learned", self.budget)

    def prepared(self, readings: Readings) -> Backtest:
        if self.network is not None:
            readings = align_readings(readings, self.network.ids)
        trial = self._halved(readings, self.network)
        trial.prepare()
        return trial

    def shuffled(self, seed: int) -> Backtest:
        """No graph or model, and the nodes in another order, which changes ties and draws."""
        ids = self.readings.ids
        order = np.random.default_rng(seed).permutation(len(ids))
        return self._halved(align_readings(self.readings, tuple(ids[i] for i in order)), None)

    def _halved(self, readings: Readings, network: Network | None) -> Backtest:
        """The first half to learn from, and the rows of the second that are over half full."""
        half = len(readings.times) // 2
        rows = np.isfinite(readings.values).mean(axis=1) > _FULL_ROW
        rows[:half] = True
        kept = some_readings(readings, rows, np.ones(len(readings.ids), bool))
        settings = Settings(train=(half + 0.5) / rows.sum(), ticks=self.steps)
        trial = Backtest(kept, network, settings)
        trial.truth = trial.played  # every reading is scored, plausible or not
        return trial


def full_columns(readings: Readings) -> Readings:
    full = np.isfinite(readings.values).mean(axis=0) >= _FULL_COLUMN
    return some_readings(readings, np.ones(len(readings.times), bool), full)


def with_settings(trial: Backtest, **changes: object) -> Backtest:
    """The same rows and the same model."""
    twin = copy.copy(trial)
    twin.settings = replace(trial.settings, **changes)
    return twin


def row(table: Table, name: str) -> np.ndarray:
    return np.array([figures[name] for figures in table.values()])
