"""Rooms that share the weather, each with a daily cycle and a slow wander of its own."""

import numpy as np
from scipy.signal import lfilter


def daily_rooms(days, count=10, per_day=24, seed=0, cycle=1.0):
    rng, steps = np.random.default_rng(seed), days * per_day

    def wander(columns, hours):
        kept = np.exp(-24 / per_day / hours)
        noise = rng.normal(0, np.sqrt(1 - kept**2), (steps + 500, columns))
        return lfilter([1], [1, -kept], noise, axis=0)[500:]

    angles = 2 * np.pi * np.arange(steps)[:, None] / per_day
    daily = np.sin(angles + rng.uniform(0, 1.5, count))
    daily += 0.5 * np.sin(2 * angles + rng.uniform(0, 6, count))
    weather = wander(1, 48) * rng.uniform(1, 2, count)
    return rng.normal(20, 2, count) + weather + cycle * daily + 0.2 * wander(count, 12)
