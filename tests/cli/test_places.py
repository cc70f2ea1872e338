"""`fill --places`, `plan --remove`, `plan --add` and plans for several quantities."""

import json
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner

from gfs_stream import InputError, fit_model, read_network, read_readings, save_model
from gfs_stream.base.types import Places, Positions
from gfs_stream.cli import cli
from gfs_stream.engine.offline.siting import plan_addition, plan_removal
from gfs_stream.network import write_network
from tests.support.histories import site, write_site

SITE = site(14)
IDS = SITE.network.ids
NOBODY = np.empty(0, int)


def run(*words):
    return CliRunner().invoke(cli, list(map(str, words)), catch_exceptions=False).stdout


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def regression_errors(taught, tried, gone):
    kept = np.setdiff1d(np.arange(taught.shape[1]), gone)
    covariance = np.cov(taught.T)
    anomalies = tried - taught.mean(axis=0)
    weights = np.linalg.solve(covariance[np.ix_(kept, kept)], covariance[np.ix_(kept, gone)])
    return anomalies[:, kept] @ weights - anomalies[:, gone]


@pytest.mark.slow
@pytest.mark.parametrize("source", ["--graph", "--model"])
def test_a_place_and_a_sensor_with_no_readings_get_the_same_good_estimate(tmp_path, source):
    truth = SITE.draw(120)
    values = np.where(np.arange(14) == 0, np.nan, truth)
    values[5, 3] = 9999.5
    readings, sited = write_site(SITE, values, tmp_path)
    if source == "--model":
        run("fit", "--history", readings, "--graph", sited, "--out", sited := tmp_path / "m")
    x, y = SITE.network.positions.coordinates[0]
    (tmp_path / "places.csv").write_text(f"id,x,y\nspot,{x:.5f},{y:.5f}\n")
    out, std = tmp_path / "out.csv", tmp_path / "std.csv"
    more = [source, sited, "--places", tmp_path / "places.csv", "--std", std]
    assert "241 values filled" in run("fill", "--readings", readings, "--out", out, *more)
    filled, std = read_readings(out), read_readings(std)
    assert filled.ids[-2:] == ("n0", "spot")
    assert (filled.values[:, -2] == filled.values[:, -1]).all()
    error = rms(filled.values[:, -1] - truth[:, 0])
    assert error < 0.6 * rms(truth[:, 1:].mean(axis=1) - truth[:, 0])
    assert rms(std.values[:, -1]) == pytest.approx(error, rel=0.4)


def test_positions_under_other_ids_are_refused(tmp_path):
    readings, nodes = write_site(SITE, SITE.draw(30), tmp_path)
    nodes.write_text(nodes.read_text().replace("\nn", "\nN"))
    with pytest.raises(InputError, match="compare 'n0' and 'N0'"):
        run("fill", "--readings", readings, "--graph", nodes, "--out", tmp_path / "out.csv")


@pytest.mark.parametrize("suffix", ["csv", "graphml", "npz"])
def test_elevations_are_read_joined_and_written(tmp_path, suffix):
    (tmp_path / "n.csv").write_text("Elevation (m),site,x,y\n10,b,0,0\n,a,1,0\n30,c,0,1\n")
    network = read_network(tmp_path / "n.csv")
    write_network(network, path := tmp_path / f"out.{suffix}", tmp_path / "table.csv")
    again = read_network(path, tmp_path / "table.csv" if suffix == "csv" else None)
    assert again.ids == ("b", "a", "c")
    np.testing.assert_array_equal(again.positions.elevations, [10, np.nan, 30])


def test_removal_is_backward_elimination_and_its_promise_comes_true():
    past, future = SITE.draw(3000), SITE.draw(3000, seed=1)
    (plan,) = plan_removal(IDS, {"": past}, 6, NOBODY).values()
    gone = []
    for _ in range(6):
        left = set(range(14)) - set(gone)
        gone.append(min(left, key=lambda node: rms(regression_errors(past, past, [*gone, node]))))
    errors = regression_errors(past, future, plan.nodes)
    assert rms(errors) < 1.02 * rms(regression_errors(past, future, gone))
    assert plan.std[plan.nodes] == pytest.approx(np.sqrt(np.mean(errors**2, axis=0)), rel=0.1)
    for count in 1, 3, 6:
        real = rms(regression_errors(past, future, plan.nodes[:count]))
        assert plan.errors[count] == pytest.approx(real, rel=0.1)


def test_a_sensor_that_drifts_from_its_twin_is_promised_the_drift():
    values = SITE.draw(600)[:, [0, 0]] + np.outer(np.linspace(0, 3, 600), [0, 1])
    (plan,) = plan_removal(("a", "b"), {"": values}, 1, NOBODY).values()
    assert plan.error > 2 * rms(regression_errors(values, values, plan.nodes))


def test_a_sensor_that_has_died_is_neither_removed_nor_relied_on():
    values = SITE.draw(300, gaps=0.05)
    twinned = np.column_stack([values, np.where(np.arange(300) < 150, values[:, 0], np.nan)])
    plan = plan_removal((*IDS, "dead"), {"": twinned}, 13, NOBODY)[""]
    assert plan.errors == pytest.approx(plan_removal(IDS, {"": values}, 13, NOBODY)[""].errors)
    assert "'dead'" in plan.problems[0]
    with pytest.raises(InputError, match="at most 13"):
        plan_removal((*IDS, "dead"), {"": twinned}, 14, NOBODY)


@pytest.mark.slow
def test_removal_serves_every_quantity_whatever_its_unit(tmp_path):
    heat, damp = SITE.draw(90), SITE.draw(90, seed=1)
    first = plan_removal(IDS, {"": heat}, 1, NOBODY)[""].nodes[0]
    damp[:, first] = np.random.default_rng(0).normal(15, 3, 90)
    rows = [
        f"{step},{name},{heat[step, node]},{damp[step, node] / 1000}"
        for step in range(90)
        for node, name in enumerate(IDS)
    ]
    (path := tmp_path / "r.csv").write_text("\n".join(["time,id,temperature,humidity", *rows]))
    words = ["plan", "--history", path, "--remove", 3, "--json"]
    assert IDS[first] in json.loads(run(*words, "--quantity=temperature"))["remove"]
    assert (
        IDS[first]
        not in json.loads(run(*words, "--quantity=temperature", "--include", f"n0,{IDS[first]}"))[
            "remove"
        ]
    )
    both = json.loads(run(*words))
    assert IDS[first] not in both["remove"] == list(both["rmse_by_node"])
    heat, damp = (both["quantities"][name] for name in ("temperature", "humidity"))
    assert damp["removed_rmse"] < heat["removed_rmse"] / 100


def test_a_new_sensor_goes_in_the_middle_of_a_hole_and_helps_as_much_as_is_said():
    place = site(160)
    points, values = place.network.positions.coordinates, place.draw(200)
    apart = np.hypot(*(points - 0.5).T)
    sensors = np.flatnonzero(apart > 0.4)[:40]
    spots = np.flatnonzero(apart < 0.4)
    places = Places(tuple(map(str, spots)), Positions(points[spots]))
    ids = tuple(map(str, sensors))
    plans, _ = plan_addition(ids, {"": values[:, sensors]}, 3, Positions(points[sensors]), places)
    added = np.array(plans[""].ids[40:], int)
    assert apart[added[0]] < 0.15
    for count in 0, 3:
        gone = 40 + np.flatnonzero(~np.isin(spots, added[:count]))
        table = place.draw(4000, seed=1)[:, np.r_[sensors, spots]]
        best = rms(regression_errors(table, table, gone))
        assert plans[""].errors[count] == pytest.approx(best, rel=0.3)
    assert plans[""].error < 0.85 * plans[""].errors[0]


@pytest.mark.slow
@pytest.mark.parametrize("verb", ["remove", "add"])
def test_the_table_the_json_and_the_picture_agree(tmp_path, verb):
    readings, nodes = write_site(SITE, SITE.draw(90, gaps=0.05), tmp_path)
    words = ["plan", "--history", readings, "--graph", nodes, f"--{verb}", 2]
    text, found = run(*words, "--plot", tmp_path / "a.svg"), json.loads(run(*words, "--json"))
    picture = (tmp_path / "a.svg").read_text()
    assert len(found[verb]) == 2 and "fading where unsure" in picture
    assert all(f" {name} " in text and f">{name}<" in picture for name in found[verb])
    assert f"{found['rmse_by_count'][2]:.2f}"[:3] in text


@pytest.mark.slow
@pytest.mark.parametrize("memory", ["--memory", "--no-memory"])
def test_a_budget_is_shared_between_quantities_even_if_their_nodes_differ(tmp_path, memory):
    heat = fit_model(SITE.readings(SITE.draw(200)))
    damp = replace(SITE.readings(SITE.draw(200, seed=1) / 1000), ids=(*IDS[:-1], "cellar"))
    save_model(heat, tmp_path / "t")
    save_model(fit_model(damp), tmp_path / "h")

    def plan(*names):
        models = [f"--model={name}={tmp_path / name}" for name in names]
        return json.loads(run("plan", *models, "--budget", 6, memory, "--json"))

    both = plan("t", "h")
    assert both["node_count"] == 15 and both["duties"] == pytest.approx(
        plan("h", "t")["duties"], abs=0.02
    )
    for name in "t", "h":
        alone = plan(name)["expected_rmse"]
        assert 0.95 * alone < both["quantities"][name]["expected_rmse"] < 1.4 * alone
