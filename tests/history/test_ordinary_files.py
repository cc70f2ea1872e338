"""Model-written files of the kinds that people keep, each filled as a user would fill it."""

from pathlib import Path

import numpy as np
import pytest

from tests.support.filling import fill

FOLDER = Path(__file__).parents[1] / "cases" / "ordinary"
ROOMS = [f"sensor.{room}_temperature" for room in ("hall", "study", "den", "loft")]


def test_an_outage_in_hourly_statistics_is_estimated(tmp_path):
    filled = fill(tmp_path, FOLDER / "ha-statistics-gap.csv.gz")
    start = filled.times.index("2025-03-16T06:00:00+00:00")
    outage = slice(start, start + 36), 1
    assert (filled.ids, len(filled.times)) == (ROOMS, 8 * 24)
    assert "36 values filled" in filled.said
    assert (filled.std[outage] > 0).all()
    assert filled.values[outage].min() == pytest.approx(19.7, abs=0.3)
    assert filled.values[outage].max() == pytest.approx(21.9, abs=0.3)


def test_rows_from_1970_are_left_out_and_named(tmp_path):
    filled = fill(tmp_path, FOLDER / "unset-clock.csv.gz")
    assert filled.values.shape == (96, 4)
    assert "1970-01-01T00:00:09" in filled.said


def test_wind_from_the_north_stays_there(tmp_path):
    filled = fill(tmp_path, FOLDER / "wind.csv.gz")
    estimates = filled.values[filled.std > 0]
    assert len(estimates) == 137
    assert ((estimates >= 0) & (estimates <= 360)).all()
    assert np.minimum(estimates, 360 - estimates).max() < 45


def test_two_exports_of_a_sensor_are_one_node(tmp_path):
    filled = fill(tmp_path, FOLDER / "sensor-split.zip", "--quantity=temperature")
    assert filled.ids == ["Attic", "Garage", "Pantry", "Sauna"]
    assert (filled.std > 0).sum() == 4


def test_unused_channels_are_left_out_and_a_probe_is_kept(tmp_path):
    filled = fill(tmp_path, FOLDER / "unused-channels.csv.gz", "--quantity=temperature")
    assert filled.ids == [*(f"CH{n} Temperature(℃)" for n in range(1, 5)), "WN34 CH1(℃)"]
    assert " 8 values filled" in filled.said


@pytest.mark.parametrize("quantity", ["temperature", "mean", "°C"])
def test_exported_statistics_give_their_means(tmp_path, quantity):
    filled = fill(tmp_path, FOLDER / "ha-statistics-export.tsv.gz", "--quantity", quantity)
    assert (filled.ids, len(filled.times)) == (ROOMS, 96)
    assert filled.values[:3, 0].tolist() == [19.23, 19.17, 19.29]


def test_a_date_and_a_time_without_a_header_are_joined(tmp_path):
    path = FOLDER / "headerless-date-time.txt.gz"
    filled = fill(tmp_path, path, "--column=id=4", "--column=value=5")
    assert filled.values.shape == (96, 6)
    assert filled.values[:2, 0].tolist() == [19.2282, 19.1656]
    assert filled.values.max() < 30


def test_columns_that_are_lined_up_with_spaces_are_read(tmp_path):
    filled = fill(tmp_path, FOLDER / "aligned-text.zip", "--quantity=temperature")
    assert filled.ids == ["Den", "Hall", "Loft", "Study"]
    assert filled.values[0].tolist() == [21.4, 19.2, 21.7, 19.9]
