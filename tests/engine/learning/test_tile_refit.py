"""Going on learning where the model is in tiles."""

import numpy as np
import pytest

from gfs_stream import Controller, Policy, load_model, save_model
from gfs_stream.engine.learning import tile_refit
from gfs_stream.engine.live import LiveController
from gfs_stream.model.tiling.tiles import Sizes
from tests.support.cities import in_tiles
from tests.support.moving import held_rmse, moving_model, play, recording_of

WHOLE = moving_model(18)
ROWS = recording_of(WHOLE, 220)


@pytest.mark.slow
def test_a_large_network_learns_its_first_tiles_from_nothing(monkeypatch):
    monkeypatch.setattr(tile_refit, "SIZES", Sizes(10, 10, 9, 4))
    controller = Controller(None, Policy(target_error=0.3), ids=WHOLE.ids)
    run = play(controller, ROWS[:62])
    assert not controller.status.problems and len(controller.model.dynamics.tiles) == 2
    assert run.read[52:].mean() < 0.8 and run.rmse(52) < 1.1 * held_rmse(ROWS[:62], run.read, 52)


@pytest.mark.slow
def test_a_refit_renews_a_few_tiles_and_takes_a_new_node_into_its_neighbours(monkeypatch, tmp_path):
    monkeypatch.setattr(tile_refit, "_TILES", 1)
    model = in_tiles(WHOLE, 6, 2)
    twin = 3 * ROWS[:, 15] + np.random.default_rng(0).normal(1, 0.05, len(ROWS))
    ids, rows = ("new", *WHOLE.ids), np.column_stack([twin, ROWS])
    controller = LiveController(model, Policy(target_error=0.2, learn=True), ids=ids)
    controller.recall(rows[:200])
    run = play(controller, rows[200:])
    assert not controller.status.problems
    save_model(controller.model, tmp_path / "m")
    learned = load_model(tmp_path / "m")
    assert learned.ids == (*WHOLE.ids, "new") and learned.dynamics.owners[-1] == 2
    assert controller.model.dynamics.tiles[1] is model.dynamics.tiles[1]
    assert np.corrcoef(learned.factor[[15, -1]])[0, 1] > 0.9
    assert run.rmse(5) < 0.25
