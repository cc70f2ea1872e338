import pickle
from dataclasses import replace

import numpy as np
import pytest

from gfs_stream import Controller, Policy, fit_model, smooth_model
from gfs_stream.engine.learning.refit import Refit
from gfs_stream.engine.learning.trial import tried
from gfs_stream.engine.live import LiveController
from gfs_stream.model.learning.moments import Moments
from gfs_stream.model.learning.sparse import SparseLearner
from tests.support.histories import site
from tests.support.piloting import fly, ids_of, moving

COUNT = 12
PLACE = site(COUNT)
IDS = PLACE.network.ids

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def model():
    return fit_model(PLACE.readings(moving(COUNT, 1500, seed=9)))


def thinned(table, share=0.3):
    return np.where(np.random.default_rng(0).random(table.shape) < share, table, np.nan)


def moments_of(model):
    nodes = np.arange(len(model.ids))
    return Moments.of(model, nodes, nodes, None)


def own_changes(moments):
    return 1 / np.linalg.inv(moments.changes).diagonal()


def test_variances_neither_shrink_nor_grow_over_many_refits(model):
    table, moments = thinned(moving(COUNT, 500)), (true := moments_of(model))
    for _ in range(6):
        moments, _ = SparseLearner([]).improved(table, moments)
    assert np.trace(moments.changes) / np.trace(true.changes) == pytest.approx(1, abs=0.2)
    # What a node does alone is seldom seen, and shrinkage errs on the high side of it.
    assert 0.9 < np.median(own_changes(moments) / own_changes(true)) < 2


def test_a_job_is_the_same_after_pickling_and_leaves_out_junk_and_strangers():
    table = thinned(moving(COUNT, 200), 0.6)
    table[50:53, 0], table[:190, 1], table[:, 2], table[:, 3] = -9999, np.nan, np.nan, 7.0
    other = site(COUNT + 3).network  # it lacks some nodes, has others, and is in another order
    network = replace(other, ids=(*IDS[:1:-1], *"abcde"))
    job = Refit(IDS, table, None, network, 60.0)
    first, second = job().model, pickle.loads(pickle.dumps(job))().model

    assert first.ids == (IDS[0], *IDS[4:]) and first.dynamics.step == 60
    assert np.array_equal(first.dynamics.modes, second.dynamics.modes)
    values = first.mean if first.warp is None else first.warp.inverse(first.mean)
    real = table[table[:, 0] > -9999, 0]
    assert real.min() < values[0] < real.max()


def test_a_model_that_foretells_the_latest_readings_worse_is_refused(model):
    elsewhere, here = moving(COUNT, 440, liveliness=3, place=1), moving(COUNT, 120)
    table = np.vstack([elsewhere - elsewhere[-1] + here[0], here])
    assert Refit(IDS, thinned(table), model, None, None)() is None


def test_a_few_sparse_ticks_do_not_replace_a_long_history(model):
    table = thinned(moving(COUNT, 96, liveliness=0.1), 0.5)
    table[:, 0] = np.nan
    better = Refit(IDS, table, model, None, None, given=True)
    (candidate,) = better._candidates(table)
    assert candidate.ids == IDS
    assert np.trace(moments_of(candidate).changes) > 0.75 * np.trace(moments_of(model).changes)


@pytest.mark.parametrize("start", ["nothing", "another place", "no memory", "graph"])
def test_devices_that_keep_their_own_periods_are_enough_to_learn_from(model, start):
    given = {
        "nothing": lambda: None,
        "another place": lambda: fit_model(PLACE.readings(moving(COUNT, 200, place=1))),
        "no memory": lambda: replace(model, dynamics=None),
        "graph": lambda: smooth_model(PLACE.network, 3),
    }[start]()
    controller = LiveController(given, Policy(control="none", learn=True), ids=IDS)
    table, periods = moving(COUNT, 600), 2 + np.arange(COUNT) % 7
    is_read = np.arange(450)[:, None] % periods == np.arange(COUNT) % periods
    controller.recall(np.where(is_read, table[:450], np.nan))
    flight = fly(controller, table[450:], periods)
    unseen = thinned(moving(COUNT, 240, seed=3))
    before, after = (tried(m, IDS, None, unseen, 200).error for m in (given, controller.model))
    assert after < 0.9 * before
    assert 0.9 < flight.coverage(10) < 0.99


def test_a_late_node_reports_until_it_is_known_and_a_dead_one_is_still_estimated():
    truth = moving(COUNT, 240)
    table = truth.copy()
    table[:70, 0] = table[120:, 1] = np.nan
    controller = Controller(None, Policy(target_error=0.4), ids=ids_of(table))
    flight = fly(controller, table)

    assert flight.read[70:94, 0].all() and flight.read[180:, 0].mean() < 0.5
    assert controller.model.ids == IDS
    field = controller.fields[""]
    assert abs(field.values[1] - truth[-1, 1]) < 3 * field.std[1]
