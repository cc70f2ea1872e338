import numpy as np
import pytest

from gfs_stream.devices.pace import Pace


def misses(seed, lost):
    """In ticks of 300 s, for the answers that were heard. A lost one leaves the last sleep."""
    rng, pace, now, sleep, found = np.random.default_rng(seed), Pace(300), 0.0, 300.0, []
    drift, lag = rng.uniform(-0.05, 0.05), rng.uniform(0, 20)
    for _ in range(60):
        wait = 300 * rng.integers(6, 10)
        pace.heard(now)
        pace.told(now, asked := pace.sleep_for(wait))
        is_heard = rng.random() > lost
        sleep = asked if is_heard else sleep
        elapsed = sleep * (1 + drift + rng.normal(0, 0.002)) + lag
        found += [abs(elapsed - wait) / 300] * is_heard
        now += elapsed
    return found[3:]


@pytest.mark.parametrize(("lost", "share"), [(0, 1), (0.1, 0.99)])
def test_lost_answers_are_not_taken_for_drift(lost, share):
    assert np.mean(np.concatenate([misses(seed, lost) for seed in range(100)]) < 0.5) >= share


@pytest.mark.parametrize("stray", [-140, -100, 40, 130])
def test_a_misleading_start_is_outgrown_though_long_and_short_sleeps_alternate(stray):
    pace, now = Pace(300), 0.0
    for turn, wait in enumerate([440] + [200, 2200] * 8):
        pace.told(now, sleep := pace.sleep_for(wait))
        now += (elapsed := 0.98 * sleep + 14 + stray * (turn == 0))
        pace.heard(now)
    assert elapsed == pytest.approx(2200, abs=20)
