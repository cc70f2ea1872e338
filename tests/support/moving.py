"""A field with known dynamics, and a fleet that plays it to a controller."""

from dataclasses import dataclass

import numpy as np

from gfs_stream import FieldModel
from gfs_stream.base.arrays import upright
from gfs_stream.model.dynamics import Dynamics
from tests.support.models import names


def moving_model(count=24, seed=0, step=None, fastest=0.8, noise=0.0025, level=20.0):
    """Smooth patterns along a line, of which the broadest last the longest."""
    rng = np.random.default_rng(seed)
    places = np.sort(rng.random(count))
    covariance = 2 * np.exp(-np.abs(places[:, None] - places) / 0.5) + 0.1 * np.eye(count)
    variances, patterns = np.linalg.eigh(covariance)
    modes = np.ascontiguousarray(upright(patterns) * np.sqrt(variances))
    dynamics = Dynamics(modes, np.linspace(fastest, 0.98, count), step, np.full(count, noise))
    mean = rng.normal(level, 1, count)
    return FieldModel("learned", names(count), modes, 0.01, mean, dynamics=dynamics)


def recording_of(model, steps, seed=0):
    rng, dynamics = np.random.default_rng(seed), model.dynamics
    z, kept = rng.standard_normal(len(model.ids)), dynamics.persistence
    rows = []
    for _ in range(steps):
        z = kept * z + np.sqrt(1 - kept**2) * rng.standard_normal(len(z))
        rows.append(rng.normal(model.mean + dynamics.modes @ z, np.sqrt(dynamics.noise)))
    return np.array(rows)


@dataclass
class Run:
    """A row per tick."""

    selections: list
    fields: list
    read: np.ndarray
    errors: np.ndarray
    stds: np.ndarray

    def rmse(self, start=10):
        return float(np.sqrt(np.nanmean(self.errors[start:] ** 2)))


def play(controller, rows, who=lambda tick, selection: selection.nodes, first_tick=0, truth=None):
    """`who(tick, selection)` gives the nodes that report."""
    selections, fields = [], []
    read = np.zeros(rows.shape, bool)
    errors, stds = np.full((2, *rows.shape), np.nan)
    for index, row in enumerate(rows):
        selections.append(controller.open_tick(first_tick + index))
        nodes = np.asarray(who(first_tick + index, selections[-1]), int)
        controller.report(nodes, row[nodes])
        read[index, nodes] = True
        fields.append(field := controller.close_tick())
        if field is not None:
            errors[index] = field.values - (row if truth is None else truth[index])
            stds[index] = field.std
    return Run(selections, fields, read, errors, stds)


def held_rmse(rows, read, start=10):
    """The error of holding each node's last reading."""
    last, errors = np.full(rows.shape[1], np.nan), []
    for row, nodes in zip(rows, read, strict=True):
        last[nodes] = row[nodes]
        errors.append(last - row)
    return float(np.sqrt(np.nanmean(np.array(errors)[start:] ** 2)))
