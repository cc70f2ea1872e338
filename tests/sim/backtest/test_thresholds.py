"""The devices that the method on-change plays, against a plain script."""

from types import SimpleNamespace

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from gfs_sim.backtest.thresholds import ThresholdDevices

INCLUDED, EXCLUDED, ASKED = 0, 1, 2


@settings(max_examples=15)
@given(st.integers(0, 999))
def test_a_device_keeps_the_settings_that_it_heard_at_its_last_report(seed):
    rng = np.random.default_rng(seed)
    ticks = rng.normal(size=(60, 2, 6)).cumsum(axis=0)
    ticks[rng.random(ticks.shape) < 0.2] = np.nan
    devices = ThresholdDevices("ab", 6, np.array([INCLUDED]), np.array([EXCLUDED]))
    sent, heard = {}, {}
    for tick, values in enumerate(ticks):
        wanted = SimpleNamespace(
            tick=tick,
            nodes=np.array([ASKED] * (tick % 7 == 0), int),
            thresholds=dict(zip("ab", rng.uniform(1, 5, 2), strict=True)),
            heartbeat=int(rng.integers(1, 12)),
        )
        expected = []
        for node in set(range(6)) - {EXCLUDED}:
            own = heard.get(node)
            measured = {q: x for q, x in zip("ab", values[:, node], strict=True) if not np.isnan(x)}
            if measured and (
                own is None
                or node in (INCLUDED, *wanted.nodes)
                or tick >= own.tick + own.heartbeat
                or any(
                    abs(x - sent.get((node, q), np.inf)) > own.thresholds[q]
                    for q, x in measured.items()
                )
            ):
                expected.append(node)
                heard[node] = wanted
                sent |= {(node, q): x for q, x in measured.items()}
        assert devices.report(wanted, values).tolist() == sorted(expected)
