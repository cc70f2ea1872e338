"""Home Assistant's recorder: long-term statistics, the daemon's own entities, and ids."""

import json
import re
import sqlite3
from contextlib import closing

import numpy as np
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal

from gfs_stream import FileOptions, read_readings
from gfs_stream.cli import cli
from tests.support.exports import IDS, START, iso, seconds, weather

ENTITIES = tuple(f"sensor.{name}_temperature" for name in IDS[:3])
HOURLY = weather(120)[:, :3]
RECENT = 96  # the first hour whose states have not been purged
SCHEMA = """
CREATE TABLE states_meta (metadata_id INTEGER PRIMARY KEY, entity_id);
CREATE TABLE state_attributes (attributes_id INTEGER PRIMARY KEY, shared_attrs);
CREATE TABLE states (
    entity_id, attributes, last_updated, metadata_id, attributes_id, state TEXT, last_updated_ts);
CREATE TABLE statistics_meta (id INTEGER PRIMARY KEY, statistic_id, unit_of_measurement);
CREATE TABLE statistics (start, metadata_id, start_ts, mean, state);
"""


def record(database, entity, values, about, purged=False):
    """Hourly means for all the time, and a state every 10 minutes of the last day."""
    key = database.execute("INSERT INTO states_meta VALUES (NULL, ?)", [entity]).lastrowid
    database.execute("INSERT INTO state_attributes VALUES (?, ?)", [key, json.dumps(about)])
    unit = about.get("unit_of_measurement")
    database.execute("INSERT INTO statistics_meta VALUES (?, ?, ?)", [key + 50, entity, unit])
    for hour, value in enumerate(values.tolist()):
        start = START + 3600 * hour
        database.execute(
            "INSERT INTO statistics VALUES (NULL, ?, ?, ?, NULL)", [key + 50, start, value]
        )
        for part in range(6 * (hour >= RECENT and not purged)):
            row = [key, key, value + 0.1 * (-1) ** part, start + 600 * part + key]
            database.execute("INSERT INTO states VALUES (NULL, NULL, NULL, ?, ?, ?, ?)", row)


def recorder(path, values=HOURLY, unit="°C"):
    about = {"state_class": "measurement", "unit_of_measurement": unit}
    with closing(sqlite3.connect(path)) as database, database:
        database.executescript(SCHEMA)
        for entity, column in zip(ENTITIES, values.T, strict=True):
            record(database, entity, column, about, purged=entity == ENTITIES[2])
        record(database, "sensor.gfs_stream_default_alder", HOURLY[:, 0], about, purged=True)
        record(database, "sensor.renamed", HOURLY[:, 0], {"state_class": "measurement", "std": 1})
        record(database, "sensor.saved", HOURLY[:, 0], {"gfs_stream": True})
    return path


def test_statistics_come_before_states_and_our_own_entities_are_left_out(tmp_path):
    values = HOURLY.copy()
    values[30:66, 1] = np.nan
    readings = read_readings(recorder(tmp_path / "a.db", values))
    assert readings.ids == ENTITIES
    assert_array_equal(seconds(readings), START + 3600 * np.arange(120))
    assert_allclose(readings.values, values)
    assert "'sensor.renamed'" in readings.notes[0]


def test_on_a_finer_step_an_hourly_mean_does_not_hold(tmp_path):
    readings = read_readings(recorder(tmp_path / "a.db"), FileOptions(step=600))
    assert_array_equal(readings.values[: 6 * RECENT : 6], HOURLY[:RECENT])
    assert np.isfinite(readings.values[: 6 * RECENT]).sum() == 3 * RECENT
    assert np.isfinite(readings.values[6 * RECENT :, :2]).all()


def test_our_own_entities_are_left_out_of_an_export(file):
    names = (*ENTITIES[:2], "sensor.hall_gfs_stream_default_alder")
    rows = (
        f"{name},{value},{iso(START + 3600 * hour)}\n"
        for name, column in zip(names, HOURLY.T, strict=True)
        for hour, value in enumerate(column)
    )
    assert read_readings(file("entity_id,state,last_changed\n" + "".join(rows))).ids == names[:2]


@pytest.mark.parametrize("start", ["start", "start_ts"])
def test_exported_statistics_may_have_epoch_times(file, start):
    rows = (
        f"{name},{START + 3600 * hour},{START + 3600 * hour + 3600},0,{value},40\n"
        for name, column in zip(ENTITIES, HOURLY.T, strict=True)
        for hour, value in enumerate(column)
    )
    readings = read_readings(file(f"statistic_id,{start},end,min,mean,max\n" + "".join(rows)))
    assert readings.ids == ENTITIES
    assert_array_equal(readings.values, HOURLY)


def test_the_advice_on_fahrenheit_gives_celsius(tmp_path):
    path = recorder(tmp_path / "a.db", 32 + 1.8 * HOURLY, "°F")
    advice = re.search("--quantity '(.*)'", " ".join(read_readings(path).notes))[1]
    assert_allclose(read_readings(path, FileOptions(quantity=advice)).values, HOURLY, atol=0.001)


def test_the_advice_on_ids_gives_a_model_that_a_preset_feeds(
    tmp_path, broker, start_daemon, connect
):
    model = tmp_path / "home.model"
    words = ["fit", "--history", str(recorder(tmp_path / "a.db")), "--out", str(model)]
    advice = re.search(r"--rename ([\w.]+=\w+)", CliRunner().invoke(cli, words).output)[1]
    renames = [f"--rename={advice.replace(IDS[0], name)}" for name in IDS[:3]]
    assert "--rename" not in CliRunner().invoke(cli, words + renames).output
    start_daemon(broker, "--model", model, "--preset=zigbee2mqtt", "--tick=external", "--budget=3")
    client = connect(broker)
    client.tick(0)
    for name, value in zip(IDS, HOURLY[0], strict=False):
        client.publish(f"/zigbee2mqtt/{name}", {"temperature": value})
    assert client.json("field", tick=0)["values"] == pytest.approx(HOURLY[0], abs=0.2)
