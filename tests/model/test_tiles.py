"""Learning and storing a model in tiles, at sizes made small."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse import csr_array

from gfs_stream import Controller, InputError, Policy, fit_model, load_model, save_model
from gfs_stream.model.dynamics import Tiling
from gfs_stream.model.learned import fit_by_size
from gfs_stream.model.tiling.partition import cores_of, links_of, with_halo
from gfs_stream.model.tiling.summary import summary_of
from gfs_stream.model.tiling.tiles import Sizes
from gfs_stream.model.warp import PiecewiseWarp
from tests.support.cities import city, in_tiles
from tests.support.moving import moving_model, play

NETWORK, HISTORY, ROWS = city(60, 200, 60)
LARGE, MIDDLING = Sizes(0, 0, 15, 15), Sizes(0, 60, 15, 15)


def rmse(model, **options):
    return play(Controller(model, Policy(15, **options)), ROWS).rmse()


@pytest.mark.slow
def test_tiles_learn_nearly_as_well_and_a_middling_network_keeps_its_factor():
    dense, reports = fit_model(HISTORY, NETWORK), []
    middling = fit_by_size(HISTORY, NETWORK, MIDDLING)
    large = fit_by_size(HISTORY, NETWORK, LARGE, lambda *report: reports.append(report))
    np.testing.assert_array_equal(middling.factor, dense.factor)
    assert isinstance(middling.dynamics, Tiling)
    assert [len(tile.nodes) for tile in large.dynamics.tiles] == [30] * 4
    assert max(rmse(middling), rmse(large)) < 1.08 * rmse(dense)
    assert rmse(large, memory=False) < 1.25 * rmse(dense, memory=False)
    np.testing.assert_allclose(large.mean, dense.mean, atol=1e-6)
    assert reports == sorted(set(reports)) and reports[-1][0] == reports[-1][1]


@pytest.mark.slow
def test_a_district_with_no_history_a_constant_node_and_gaps_are_learned():
    values, x = HISTORY.values[:80].copy(), NETWORK.positions.coordinates[:, 0]
    values[np.random.default_rng(0).random(values.shape) < 0.05] = np.nan
    values[:, unheard := np.argsort(x)[:25]] = np.nan
    values[:, still := x.argmax()] = 21.0
    history = replace(HISTORY, times=HISTORY.times[:80], values=values)
    model = fit_by_size(history, NETWORK, LARGE)
    assert model.mean[still] == pytest.approx(21) and not model.factor[still].any()
    assert np.abs(model.mean[unheard] - 20).max() < 5 and model.factor[unheard].any(axis=1).all()
    rows = np.where(np.arange(60) == still, 21, ROWS)
    errors = play(Controller(model, Policy(15)), rows).errors[30:, unheard]
    assert np.sqrt(np.mean(errors**2)) < 0.5 * ROWS[30:, unheard].std()


@pytest.mark.slow
def test_a_short_history_gives_a_large_model_without_memory():
    model = fit_by_size(replace(HISTORY, times=HISTORY.times[:8], values=ROWS[:8]), None, LARGE)
    assert model.dynamics is None and "no memory" in model.notes[-1]
    assert model.mu > 0 and np.isfinite(rmse(model))


@pytest.mark.parametrize("known", ["history", "network"])
def test_cores_and_halos_keep_to_the_groups_that_either_source_shows(known):
    rng = np.random.default_rng(0)
    groups = rng.permutation(60) // 15
    values, network = rng.standard_normal((200, 60)), None
    if known == "history":
        values += 2 * rng.standard_normal((200, 4))[:, groups] + 5 * rng.standard_normal((200, 1))
    else:
        weights = (groups[:, None] == groups) & ~np.eye(60, dtype=bool)
        network = replace(NETWORK, weights=csr_array(weights, dtype=float))
    links = links_of(values, network)
    owners = cores_of(links, 15)
    assert len(set(zip(owners, groups, strict=True))) == len(set(owners)) == 4
    core = np.isin(np.arange(60), np.flatnonzero(groups == 2)[:10])
    assert (groups[with_halo(links, core, np.ones(60, bool), 5)] == 2).sum() == 15


def test_nodes_with_nothing_in_common_are_still_shared_out():
    links = links_of(np.full((8, 50), np.nan), None)
    assert sorted(np.bincount(cores_of(links, 20))) == [16, 17, 17]
    assert len(with_halo(links, np.arange(50) < 5, np.arange(50) > 46, 10)) == 8


def test_the_summary_is_the_truncated_svd_with_the_noise_that_it_leaves():
    rng = np.random.default_rng(0)
    table = 3 * rng.standard_normal((900, 4)) @ rng.standard_normal((4, 40))
    table += rng.standard_normal(table.shape)
    factor, mu = summary_of(table.astype(np.float32), 10.0)
    patterns, strengths, _ = np.linalg.svd(10 * table / np.sqrt(40), full_matrices=False)
    expected = (patterns * strengths)[:, :20]
    np.testing.assert_allclose(factor @ factor.T, expected @ expected.T, atol=0.01)
    assert mu == pytest.approx(100, rel=0.2)


def stored_model():
    model = in_tiles(moving_model(12, step=60.0), 4, 2)
    first, *rest = model.dynamics.tiles
    first = first._replace(warp=PiecewiseWarp(np.array([0.0, 1, 4]), np.array([0.0, 1, 2])))
    return replace(model, dynamics=Tiling((first, *rest), model.dynamics.owners))


def test_tiles_are_stored_whole(tmp_path):
    save_model(model := stored_model(), tmp_path / "m")
    loaded = load_model(tmp_path / "m")
    assert loaded.dynamics.step == 60 and loaded.dynamics.steps_in(120) == 2
    runs = [play(Controller(m, Policy(3)), ROWS[:5, :12]) for m in (model, loaded)]
    np.testing.assert_allclose(runs[0].errors, runs[1].errors, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "change", "fault"),
    [
        ("owners", lambda a: a[1:], "the shape of owners"),
        ("owners", lambda a: a - 1, "owners are out of range"),
        ("owners", lambda a: a + 1, "a tile is missing"),
        ("owners", lambda a: a[::-1], "not in the tile that owns it"),
        ("1/nodes", lambda a: a + 0.5, "nodes are out of range"),
        ("2/nodes", lambda a: a + 1, "nodes are out of range"),
        ("1/nodes", lambda a: a[::-1], "do not ascend"),
        ("1/mean", lambda a: a[1:], "the shape of a tile's mean"),
        ("1/modes", lambda a: a[1:], "the shape of modes"),
        ("1/modes", lambda a: a * np.nan, "1/modes is not finite"),
        ("2/persistence", lambda a: a + 1, "persistence is not in"),
        ("2/noise", lambda a: -a, "noise is not a variance"),
        ("0/warp", lambda a: -a, "warp does not increase"),
    ],
)
def test_damaged_tiles_are_refused(tmp_path, name, change, fault):
    save_model(stored_model(), path := tmp_path / "m.npz")
    with np.load(path) as archive:
        arrays = dict(archive)
    np.savez(path, **arrays | {name: change(arrays[name])})
    with pytest.raises(InputError, match=f"damaged .*{fault}"):
        load_model(path)
