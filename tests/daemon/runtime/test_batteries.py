import numpy as np
import pytest

from gfs_stream.daemon.runtime.batteries import BatteryTrends


def test_days_left_follow_a_line_through_the_levels():
    trends, rng, nodes = BatteryTrends(4), np.random.default_rng(0), np.arange(3)
    for day in range(40):
        levels = np.array([100 - day / 2, 80 + rng.normal(), 60 - day if day < 38 else 100])
        trends.observe(nodes, levels.round(), 1.7e9 + day * 86400)
    falling, *others = trends.days_left(1.7e9 + 40 * 86400)
    assert falling == pytest.approx(160, rel=0.03)
    assert np.isnan(others).all()  # steady, replaced, and never reported
