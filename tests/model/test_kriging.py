"""Kriging against the textbook's equations, and on fields whose truth is known."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from gfs_stream import InputError
from gfs_stream.base.natures import Nature
from gfs_stream.base.types import Places, Positions
from gfs_stream.model.kriging import Kriging
from gfs_stream.model.places import check_places, grid_within
from tests.support.histories import site


def estimates(sensors, places, rows, **options):
    kriging = Kriging(sensors, places, rows, **options)
    return np.stack([kriging.estimate(row, np.zeros(len(row))) for row in rows], axis=1)


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def test_it_solves_the_variogram_equations_of_ordinary_kriging():
    place = site(25)
    points, rows = place.network.positions.coordinates, place.draw(60)[:, :20]
    kriging = Kriging(Positions(points[:20]), Positions(points[20:]), rows)
    rough, smooth, weight, _, nugget = kriging._parameters
    apart = cdist(points, points) / np.sqrt(points[:20].var(axis=0).sum())
    matern = (1 + apart / smooth) * np.exp(-apart / smooth)
    gamma = 1 - np.exp(-apart / rough) + weight * (1 - matern) + nugget * (apart > 0)
    system = np.block([[gamma[:20, :20], np.ones((20, 1))], [np.ones(20), 0]])
    right = np.vstack([gamma[:20, 20:], np.ones(5)])
    solution = np.linalg.solve(system, right)
    assert kriging.estimate(rows[0], np.zeros(20))[0] == pytest.approx(rows[0] @ solution[:-1])
    ratios = kriging.errors().diagonal() / (solution * right).sum(axis=0)
    assert ratios == pytest.approx(ratios[0])


@pytest.mark.parametrize(("count", "ratio"), [(5, 1), (10, 0.95), (80, 0.85)])
def test_it_beats_inverse_distance_and_its_band_holds(count, ratio):
    errors, rivals, held = [], [], []
    for seed in range(6):
        place = site(count + 20, seed)
        points, rows = place.network.positions.coordinates, place.draw(40, seed)
        sensors, places = Positions(points[:count]), Positions(points[count:])
        values, std = estimates(sensors, places, rows[:, :count])
        weights = cdist(points[:count], points[count:]) ** -2
        rivals.append(rows[:, :count] @ weights / weights.sum(axis=0) - rows[:, count:])
        errors.append(values - rows[:, count:])
        held.append(np.abs(errors[-1]) < 1.96 * std)
    assert rms(errors) < ratio * rms(rivals)
    assert 0.9 < np.mean(held) < 0.985


def test_elevation_is_used_only_if_everything_has_one():
    place = site(40)
    points, heights = place.network.positions.coordinates, np.arange(40) * 613 % 1500.0
    rows = place.draw(50) - 0.0065 * heights

    def error(of_places):
        sensors = Positions(points[:30], elevations=heights[:30])
        places = Positions(points[30:], elevations=of_places)
        return rms(estimates(sensors, places, rows[:, :30])[0] - rows[:, 30:])

    assert error(heights[30:]) < 0.35 * error(None)
    assert error(np.r_[np.nan, heights[31:]]) == error(None)


def test_doubt_grows_with_distance_and_with_the_sensors_own():
    place = site(20)
    rows = place.draw(30)
    far = Positions(np.array([[0.5, 0.5], [1.5, 0.5], [4, 0.5]]))
    kriging = Kriging(place.network.positions, far, rows)
    std = kriging.estimate(rows[0], np.zeros(20))[1]
    assert (np.diff(std) > 0).all() and kriging.sureness[0] > 0.7 > 0.1 > kriging.sureness[2]
    assert (kriging.estimate(rows[0], np.full(20, 3.0))[1] > std).all()


def test_a_sensor_whose_value_is_a_wild_guess_counts_as_if_it_had_none():
    place = site(20)
    rows, positions = place.draw(30), place.network.positions
    kriging = Kriging(positions, Positions(positions.coordinates[:1] + 0.01), rows)
    is_first = np.arange(20) == 0
    guessed = kriging.estimate(rows[0] + 5 * is_first, 1000.0 * is_first)[0]
    assert guessed == pytest.approx(
        kriging.estimate(rows[0], np.where(is_first, np.nan, 0))[0], 1e-4
    )


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.integers(1, 45), st.floats(0, 1), st.sampled_from([0, 1e-6, 1e9]))
@pytest.mark.filterwarnings("error")
def test_any_network_gives_numbers_in_range_or_else_none(seed, count, gaps, scale):
    rng = np.random.default_rng(seed)
    points = rng.integers(0, 1 + seed % 4, (count, 2)).astype(float)  # many share a position
    points[rng.random(count) < 0.2] = np.nan
    rows = scale * rng.exponential(size=(1 + seed % 3, count)) ** 3
    rows[rng.random(rows.shape) < gaps] = np.nan
    sensors = Positions(points, geographic=seed % 5 == 0)
    places = Positions(3 * rng.random((4, 2)), sensors.geographic)
    values, std = estimates(sensors, places, rows, nature=Nature(low=0))
    enough = (np.isfinite(rows) & sensors.placed).sum(axis=1) >= 3
    assert (values[enough] >= 0).all() and (std[enough] >= 0).all()
    assert np.isnan(values[~enough]).all()


SQUARE = Positions(np.array([[179, 0], [-179, 0], [179, 2], [-179, 2.0]]), geographic=True)


def test_a_place_outside_the_network_is_named_even_across_the_date_line():
    places = Places(("in", "out"), Positions(np.array([[180, 1], [178, 1.0]]), geographic=True))
    (note,) = check_places(places, tuple("abcd"), SQUARE)
    assert "Outside" in note and "'out'" in note and "'in'" not in note
    assert (np.abs(grid_within(SQUARE).positions.coordinates[:, 0]) > 179).all()


@pytest.mark.parametrize(
    ("name", "geographic", "sensors", "words"),
    [("a", True, SQUARE, "'a'"), ("p", False, SQUARE, "same kind"), ("p", True, None, "--graph")],
)
def test_places_that_do_not_go_with_the_sensors_are_refused(name, geographic, sensors, words):
    with pytest.raises(InputError, match=words):
        check_places(
            Places((name,), Positions(np.ones((1, 2)), geographic)), tuple("abcd"), sensors
        )
