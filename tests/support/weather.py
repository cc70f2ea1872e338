"""A field that moves in time, and a client that plays it against a daemon on an external clock."""

import json

from gfs_stream import Readings
from tests.support.histories import site
from tests.support.waiting import wait_until


def weather(node_count, steps, seed=0):
    """The place, and readings with a row per tick."""
    place = site(node_count, seed)
    shocks = place.draw(steps, seed) - place.mean
    for step in range(1, steps):
        shocks[step] = 0.99 * shocks[step - 1] + (1 - 0.99**2) ** 0.5 * shocks[step]
    return place, place.readings((place.mean + shocks).round(3))


def first(readings, steps, nodes=None):
    return Readings(readings.ids[:nodes], readings.times[:steps], readings.values[:steps, :nodes])


def row_of(readings, tick):
    return dict(zip(readings.ids, readings.values[tick].tolist(), strict=True))


def logged(daemon, level=None):
    lines = map(json.loads, daemon.log.splitlines())
    return [line for line in lines if level in (None, line["level"])]


def wait_logged(daemon, text):
    return wait_until(lambda: [line for line in logged(daemon) if text in line["event"]], text)[-1]
