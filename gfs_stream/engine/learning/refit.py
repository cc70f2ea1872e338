"""One refit. It is a plain function of its arguments, so it can run in another process."""

from dataclasses import dataclass, replace

import numpy as np

from gfs_stream.base.arrays import Floats
from gfs_stream.base.errors import InputError
from gfs_stream.base.ids import numbered_ids
from gfs_stream.base.types import Network, Readings
from gfs_stream.engine.estimation.filter import Filter
from gfs_stream.engine.estimation.smoother import smooth
from gfs_stream.engine.snapshot import positions_in
from gfs_stream.model.field_model import FieldModel
from gfs_stream.model.learned import fit_model


@dataclass(frozen=True, eq=False)
class Refit:
    """`readings` has a row per tick and a column per id. `tick` is in seconds."""

    ids: tuple[str, ...]
    readings: Floats
    current: FieldModel | None
    network: Network | None
    tick: float | None

    def __call__(self) -> FieldModel | None:
        """A better model than `current`, or None."""
        known = np.flatnonzero(np.isfinite(self.readings).any(axis=0))
        ids, table = tuple(self.ids[node] for node in known), self.readings[:, known]
        current = self.current
        if current is not None and current.dynamics is not None:
            places = positions_in(ids, current.ids)
            theirs = np.where(places >= 0, table[:, places], np.nan)
            values, variances = smooth(Filter(current, self.tick), theirs)
            drawn = np.where(
                np.isnan(theirs), np.random.default_rng(0).normal(values, variances**0.5), theirs
            )
            table[:, places[places >= 0]] = drawn[:, places >= 0]
        try:
            model = fit_model(Readings(ids, tuple(numbered_ids(len(table))), table))
        except InputError:
            return None
        if model.dynamics is None:
            return None
        return replace(model, dynamics=replace(model.dynamics, step=self.tick))
