"""A field that moves in time, played through a controller by devices that do as they are told."""

from typing import NamedTuple

import numpy as np

from tests.support.histories import site


def moving(node_count, steps, seed=0, liveliness=1.0, place=0):
    """A row per step. `liveliness` multiplies each step's change, and may differ by step."""
    where = site(node_count, place)
    shocks = where.draw(steps, seed) - where.mean
    shocks[1:] *= 0.14 * np.broadcast_to(liveliness, steps)[1:, None]
    for step in range(1, steps):
        shocks[step] += 0.99 * shocks[step - 1]
    return where.mean + shocks


def ids_of(table):
    return [f"n{node}" for node in range(table.shape[1])]


class Flight(NamedTuple):
    """A row per tick: each node's error and std, who reported, and how things were going."""

    errors: np.ndarray
    stds: np.ndarray
    read: np.ndarray
    progress: np.ndarray
    fields: np.ndarray

    @property
    def holds(self):
        return np.array([progress.holds_target is True for progress in self.progress])

    def rms(self, start=0, end=None):
        return np.sqrt(np.nanmean(self.errors[start:end] ** 2))

    def share(self, start=0, end=None):
        return self.read[start:end].mean()

    def coverage(self, start=0, end=None):
        inside = np.abs(self.errors) < 1.96 * self.stds
        return inside[start:end][~self.read[start:end]].mean()


def fly(controller, table, periods=1):
    """A node is offline where `table` is NaN. `periods` are those that the devices start with."""
    control, count = controller.policy.control, table.shape[1]
    periods = np.broadcast_to(periods, count).copy()
    due, rows = np.arange(count) % periods, []
    last, thresholds = np.full((2, count), np.nan)
    for tick, row in enumerate(table):
        online = ~np.isnan(row)
        controller.set_availability(np.arange(count), online)
        selection = controller.open_tick(tick)
        sends = ((due <= tick) | (np.abs(row - last) > thresholds)) & online
        nodes = selection.nodes if control == "now" else np.flatnonzero(sends)
        controller.report(nodes, row[nodes])
        if control == "interval":
            periods[nodes] = np.maximum(selection.periods[nodes], 1)
        if control == "change":
            last[nodes], periods[nodes] = row[nodes], selection.heartbeat
            thresholds[nodes] = selection.thresholds[""]
        due[nodes] = selection.next_reports[nodes] if control == "ahead" else tick + periods[nodes]
        field = controller.close_tick()
        progress = controller.status.quantities[""]
        rows.append(
            (field.values - row, field.std, np.isin(np.arange(count), nodes), progress, field)
        )
    return Flight(*map(np.array, zip(*rows, strict=True)))
