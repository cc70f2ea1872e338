"""Model-written files in which a sensor, a unit or a column could be taken for another."""

import json
import sqlite3
from contextlib import closing

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from gfs_stream import FileOptions, InputError, read_readings
from gfs_stream.base.ids import two_levels
from gfs_stream.base.units import converted
from gfs_stream.history.readings import read_quantities
from tests.history.test_home_assistant import ENTITIES, HOURLY, RECENT, recorder
from tests.history.test_no_invention import wide
from tests.history.test_ordinary_files import FOLDER
from tests.support.exports import IDS, START, iso, weather
from tests.support.filling import fill


def rows(header, lines):
    return "\n".join([header, *(",".join(map(str, line)) for line in lines), ""])


def test_senders_that_share_an_id_are_separate_nodes(tmp_path):
    filled = fill(tmp_path, FOLDER / "shared-id.csv.gz", "--quantity=temperature_C")
    assert filled.ids == ["Prologue-TH-9-1", "Prologue-TH-9-2", "141", "77", "203"]
    assert filled.values[:, 0].min() > 15 > 10 > filled.values[:, 1].max()


def test_a_sensor_that_changes_its_channel_or_has_two_gateways_stays_one_node(file):
    lines = [
        (iso(START + 300 * row), name, 1 + (row >= 20), "ab"[row % 2], 20 + row / 10)
        for row in range(40)
        for name in "xy"
    ]
    readings = read_readings(file(rows("time,id,channel,gateway,value", lines)))
    assert readings.ids == ("x", "y")


def test_two_senders_that_nothing_tells_apart_are_named(file):
    values = weather(60)[:, :2] / 10 + [19, 3]
    lines = [(iso(START + 300 * row), 9, values[row, row % 2]) for row in range(60)]
    assert "'9' keeps leaping" in " ".join(read_readings(file(rows("time,id,value", lines))).notes)


@given(st.integers(0, 1000), st.sampled_from([0.01, 0.1, 0.5, 1]), st.sampled_from([0, 5]))
def test_one_sensor_is_not_taken_for_two(seed, resolution, step):
    rng = np.random.default_rng(seed)
    values = rng.normal(0, 0.1, 24).cumsum() + rng.normal(0, 0.2, 24) + step * (np.arange(24) > 9)
    assert two_levels((values / resolution).round() * resolution) is None


def test_each_state_is_converted_by_its_own_unit(tmp_path):
    filled = fill(tmp_path, FOLDER / "ha-unit-switch.db.gz", "--quantity=temperature (°C)")
    assert len(filled.ids) == 4
    assert 17 < filled.values.min() < filled.values.max() < 26


@pytest.mark.parametrize(
    ("first", "latest", "scale", "zero"), [("°F", "°C", 1.8, 32), ("Pa", "hPa", 100, 0)]
)
def test_statistics_in_the_first_unit_join_states_in_the_latest(
    tmp_path, first, latest, scale, zero
):
    path = recorder(tmp_path / "a.db", unit=latest)
    with closing(sqlite3.connect(path)) as database, database:
        database.execute(
            "UPDATE statistics_meta SET unit_of_measurement = ? WHERE id = 51", [first]
        )
        database.execute(
            "UPDATE statistics SET mean = mean * ? + ? WHERE metadata_id = 51", [scale, zero]
        )
    readings = read_readings(path)
    assert (readings.ids, readings.unit) == (ENTITIES, latest)
    assert_allclose(readings.values[:RECENT], HOURLY[:RECENT], atol=0.001)


def test_a_column_of_units_that_changes_is_followed(file):
    lines = [(iso(START + 300 * row), "a", *[(68, "°F"), (21, "°C")][row > 4]) for row in range(9)]
    readings = read_readings(file(rows("time,id,value,unit", lines)))
    assert readings.values[:, 0].tolist() == [20] * 5 + [21] * 4


@pytest.mark.parametrize(
    ("value", "unit", "wanted", "right"),
    [
        (-40, "°F", "°C", -40),
        (212, "°F", "K", 373.15),
        (29.92, "inHg", "hPa", 1013.21),
        (760, "mmHg", "mbar", 1013.25),
        (10, "kn", "km/h", 18.52),
        (60, "mph", "m/s", 26.82),
    ],
)
def test_units_are_converted_as_the_tables_say(value, unit, wanted, right):
    assert converted(value, unit, wanted) == pytest.approx(right, abs=0.01)


def test_dust_that_reaches_330_is_a_field(tmp_path):
    filled = fill(tmp_path, FOLDER / "unnamed-dust.csv.gz")
    assert "direction" not in filled.said
    assert "30 values filled" in filled.said


@given(st.integers(0, 1000), st.floats(300, 900), st.floats(0.3, 1.5))
def test_no_peak_makes_an_amount_a_direction(tmp_path_factory, seed, peak, tail):
    values = np.random.default_rng(seed).lognormal(0, tail, (300, len(IDS)))
    values = (values * peak / np.quantile(values, 0.995)).clip(0, peak).round(1)
    path = tmp_path_factory.getbasetemp() / "dust.csv"
    path.write_text(wide(values))
    assert read_readings(path).nature.kind == "field"


@pytest.mark.parametrize("gusts", [3, 30])
@pytest.mark.parametrize("points", [360, 16])
def test_a_wind_that_veers_round_the_compass_is_a_direction(file, gusts, points):
    turns = np.random.default_rng(1).normal(0, gusts, (400, len(IDS))).cumsum(axis=0)
    values = (turns / 360 * points).round() % points * 360 / points
    assert read_readings(file(wide(values))).nature.kind == "direction"


@pytest.mark.parametrize("name", ["nw_fires_pm25", "keti_co2", "los_loop"])
def test_no_public_amount_is_a_direction(real_data, name):
    assert read_readings(real_data / name / "readings.csv").nature.kind == "field"


def test_columns_are_counted_from_one(tmp_path):
    filled = fill(tmp_path, FOLDER / "tomst.zip", "--column=time=2", "--column=value=4")
    assert (len(filled.ids), filled.values[0, 0]) == (4, 11)


def test_an_id_that_numbers_the_records_is_no_sensor(tmp_path):
    filled = fill(tmp_path, FOLDER / "adafruit.zip")
    assert [name.split("-")[0] for name in filled.ids] == ["hall", "loft", "porch", "study"]
    assert filled.values.shape == (144, 4)
    assert "10 values filled" in filled.said


def test_beside_a_records_id_another_key_is_the_sensors(file):
    lines = [(f"r{n}x", 20 + n / 10, 70 + n % 2, iso(START + 150 * n)) for n in range(20)]
    assert read_readings(file(rows("id,value,feed_id,created_at", lines))).ids == ("70", "71")


def test_three_rows_of_a_header_are_joined(tmp_path):
    filled = fill(tmp_path, FOLDER / "zentra.csv.gz", "--quantity=Water Content")
    assert filled.ids == ["Port1", "Port2", "Port3", "Port4"]
    assert 0.2 < filled.values.min() < filled.values.max() < 0.35
    assert "10 values filled" in filled.said


def test_wrapped_names_are_joined_and_extremes_are_no_sensors(tmp_path):
    filled = fill(tmp_path, FOLDER / "weatherlink.zip", "--quantity=temperature")
    stations = "orchard", "pond", "ridge", "yard"
    assert filled.ids == [f"{at}/{name}" for at in stations for name in ("Temp Out", "In Temp")]
    assert filled.values[0, 0] == 59.1


@pytest.mark.parametrize(
    "header",
    [
        ",hall,hall,den,den\ntime,temperature,humidity,temperature,humidity",
        ",hall,,den,\ntime,temperature,humidity,temperature,humidity",
        "time,hall,,den,\n,temperature,humidity,temperature,humidity",
        "time,hall,hall,den,den\n,temperature,humidity,temperature,humidity",
        ",temperature,humidity,temperature,humidity\ntime,hall,hall,den,den",
        "A title\n,hall,hall,den,den\n,A,A,A,A\ntime,temperature,humidity,temperature,humidity",
    ],
)
def test_a_row_of_sensors_and_a_row_of_quantities_make_a_header(file, header):
    values = weather(20)[:, :4]
    path = file(rows(header, [(iso(START + 300 * n), *row) for n, row in enumerate(values)]))
    humidity, temperature = read_quantities([path])
    assert humidity.ids == temperature.ids == ("hall", "den")
    assert_array_equal(humidity.values, values[:, 1::2])
    assert_array_equal(temperature.values, values[:, ::2])


def test_json_lines_are_read(tmp_path):
    filled = fill(tmp_path, FOLDER / "ttn-storage.json.gz", "--quantity=temperature")
    assert (filled.ids, len(filled.times)) == (["hall", "study", "loft", "porch"], 48)
    assert filled.values[0].tolist() == [17.67, 20.2, 19.7, 19.75]


def test_a_broken_json_line_is_named(file):
    lines = [json.dumps({"time": START + n, "id": "a", "value": n}) for n in range(4)]
    with pytest.raises(InputError, match="line 3: not valid JSON"):
        read_readings(
            file("\n".join([*lines[:2], lines[2][:-1], lines[3]]), "a.jsonl"), FileOptions()
        )
