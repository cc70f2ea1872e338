import numpy as np

from gfs_sim.backtest.crossings import Crossings, crossings
from gfs_sim.backtest.scoring import Step
from gfs_stream import Alarm
from gfs_stream.base.arrays import NO_NODES
from gfs_stream.engine.estimation.interface import Estimate
from gfs_stream.engine.nodes.states import State


def test_each_crossing_is_on_time_late_or_missed_and_an_alarm_without_one_is_false():
    truth = [1, -1, -1, 1, -1, -1, 1, -1, 1, -1, 1, 1, 1, np.nan, 1]
    shown = [1, -1, -1, 1, +1, -1, 1, +1, 1, +1, 1, -1, 1, -1, 1]
    stand_in = np.array([State.MISSING], np.int8)
    steps = [
        Step(NO_NODES, Estimate(np.array([x], float), np.zeros(1), None, NO_NODES), stand_in)
        for x in shown
    ]
    found = crossings(steps, np.array([truth]).T, Alarm(below=0).limits(0.5), ["a"], 60)
    assert found == Crossings(on_time=1, late=1, missed=2, false=1)
