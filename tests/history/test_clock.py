"""Sensors that do not share a clock."""

from datetime import UTC, datetime

import numpy as np
import pytest
from dateutil import tz
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from gfs_stream import FileOptions, Readings, read_readings
from gfs_stream.history.writing import write_readings
from gfs_stream.network import align_readings
from tests.support.exports import IDS, START, iso, long_table, seconds, weather, wide_table

NAN = np.nan
JITTERS = {
    "late": lambda rng, shape: rng.uniform(0, 0.1, shape),
    "either side of the hour": lambda rng, shape: rng.uniform(-0.1, 0.1, shape),
    "either side of half past": lambda rng, shape: rng.uniform(0.4, 0.6, shape),
    "most of a step": lambda rng, shape: rng.uniform(-0.3, 0.3, shape),
    "a phase each": lambda rng, shape: rng.uniform(0, 0.9, shape[1]) + rng.uniform(0, 0.02, shape),
    "evenly staggered": lambda rng, shape: np.arange(shape[1]) / shape[1] + np.zeros(shape),
    "late rounds": lambda rng, shape: rng.uniform(0, 0.3, (shape[0], 1)) + rng.random(shape) / 20,
}


def read(path, **options):
    return align_readings(read_readings(path, FileOptions(**options)), IDS)


@pytest.mark.slow
@settings(max_examples=100)
@given(
    st.sampled_from(list(JITTERS)),
    st.sampled_from([10, 60, 147, 300, 420, 3600, 86_400]),
    st.sampled_from([long_table, wide_table]),
    st.sampled_from([0, 0.2]),
    st.integers(0, 1000),
)
def test_jitter_and_shuffling_change_no_cell(tmp_path_factory, jitter, step, table, gaps, seed):
    rng, values = np.random.default_rng(seed), weather(60)
    values[1:-1][rng.random(values[1:-1].shape) < gaps] = NAN
    ticks = START + step * (np.arange(60)[:, None] + JITTERS[jitter](rng, values.shape))
    path = tmp_path_factory.getbasetemp() / "jittered.csv"
    path.write_text(table(IDS, ticks, values, rng))
    readings = read(path)
    assert_array_equal(readings.values, values)
    assert_allclose(np.diff(seconds(readings)), step, rtol=0.02)
    assert "put the readings on a step of" in " ".join(readings.notes)


@pytest.mark.parametrize("kept", ["at random", "in turns", "one at a time, at random"])
def test_a_sparse_table_on_a_clock_keeps_it(tmp_path, kept):
    rng, values = np.random.default_rng(0), weather(120)
    values[
        {
            "at random": rng.random(values.shape) < 0.8,
            "in turns": (np.arange(120)[:, None] + np.arange(6)) % 3 > 0,
            "one at a time, at random": rng.integers(0, 6, (120, 1)) != np.arange(6),
        }[kept]
    ] = NAN
    written = Readings(IDS, tuple(iso(START + 60 * row) for row in range(120)), values / 3)
    write_readings(written, tmp_path / "a.csv")
    back = read_readings(tmp_path / "a.csv")
    assert (back.ids, back.times, back.notes) == (IDS, written.times, ())
    assert_array_equal(back.values, written.values)


def test_written_ids_stay_text_and_read_back(tmp_path):
    ids = ("=1+1", "a;b", "a, b", "007", "day", "time", "station", "total", "#", 'say "a"', "id")
    values = np.tile(weather(20), 2)[:, : len(ids)]
    write_readings(Readings(ids, tuple(map(str, range(20))), values), tmp_path / "a.csv")
    assert "'=1+1" in (tmp_path / "a.csv").read_text()
    back = read_readings(tmp_path / "a.csv")
    assert back.ids == ids
    assert_array_equal(back.values, values)


def test_mixed_intervals_take_the_middle_sensors(file):
    values = weather(120)
    values[np.arange(120) % 2 > 0, 1:] = NAN
    values[np.arange(120) % 6 > 0, 5] = NAN
    ticks = (
        START + 300 * np.arange(120)[:, None] + np.random.default_rng(0).uniform(0, 20, (120, 6))
    )
    readings = read(file(long_table(IDS, ticks, values)))
    assert set(np.diff(seconds(readings))) == {600}
    assert_array_equal(readings.values[:60, 1:], values[::2, 1:])
    assert_allclose(readings.values[:60, 0], values[:, 0].reshape(-1, 2).mean(axis=1))


@pytest.mark.parametrize("jitter", [0, 20])
def test_a_given_step_averages_whole_rounds(file, jitter):
    values = weather(48)
    ticks = (
        START
        + 600 * np.arange(48)[:, None]
        + np.random.default_rng(0).uniform(-jitter, jitter, (48, 6))
    )
    readings = read(file(wide_table(IDS, ticks, values)), step=3600)
    assert readings.times == tuple(iso(START + 3600 * hour) for hour in range(8))
    assert_allclose(readings.values, values.reshape(8, 6, 6).mean(axis=1))


def test_one_sensor_on_its_own_clock_joins_the_others(file):
    values, ticks = weather(60), START + 600.0 * np.arange(60)[:, None] + np.zeros(6)
    ticks[:, 2] += 77
    assert_array_equal(read(file(wide_table(IDS, ticks, values))).values, values)


@pytest.mark.parametrize("unit", [1, 10**3, 10**6, 10**9])
def test_epoch_times_become_dates(file, unit):
    readings = read_readings(file(f"time,a\n{START * unit},1\n{(START + 60) * unit},2\n"))
    assert readings.times == ("2025-03-14T00:00:00+00:00", "2025-03-14T00:01:00+00:00")


@pytest.mark.parametrize(
    "zone", ["Europe/Paris", "Europe/London", "America/Chicago", "Australia/Hobart"]
)
@pytest.mark.parametrize("order", ["as logged", "newest first", "sorted"])
def test_the_repeated_hour_of_local_time_is_two_hours(file, zone, order):
    day = {"America": (11, 1), "Australia": (4, 4)}.get(zone.split("/")[0], (10, 25))
    start, values = datetime(2025, *day, tzinfo=UTC).timestamp(), weather(96)
    local = (datetime.fromtimestamp(start + 1800 * row, tz.gettz(zone)) for row in range(96))
    rows = [
        f"{t:%Y-%m-%d %H:%M},{','.join(map(str, v))}\n" for t, v in zip(local, values, strict=True)
    ]
    rows = {
        "as logged": rows,
        "newest first": rows[::-1],
        "sorted": sorted(rows, key=lambda r: r[:16]),
    }[order]
    readings = read(file(f"time,{','.join(IDS)}\n{''.join(rows)}"))
    assert_array_equal(readings.values, values)
    assert set(np.diff(seconds(readings))) == {1800}


@pytest.mark.parametrize("jitter", [0, 15])
def test_a_log_of_changes_is_held(file, jitter):
    rng = np.random.default_rng(0)
    values = (20 + np.cumsum(rng.choice([-0.1, 0, 0, 0, 0.1], (200, 6)), axis=0)).round(1)
    values[-1] += 1
    changes = np.where(np.diff(values, axis=0, prepend=0) != 0, values, NAN)
    ticks = START + 300 * np.arange(200)[:, None] + rng.uniform(0, jitter, values.shape)
    readings = read(file(long_table(IDS, ticks, changes)))
    assert_array_equal(readings.values, values)
    assert "held from the last change" in " ".join(readings.notes)


def test_a_value_holds_until_unavailable(file):
    states = [("a", 1, 0), ("a", "unavailable", 25), ("a", 2, 41), ("b", 5, 12), ("b", 6, 58)]
    rows = "".join(f"sensor.{n},{state},{iso(START + 60 * m)}\n" for n, state, m in states)
    readings = read_readings(file("entity_id,state,last_changed\n" + rows), FileOptions(step=600))
    assert_array_equal(readings.values.T, [[1, 1, NAN, NAN, 2, 2], [NAN, 5, 5, 5, 5, 6]])


def test_a_probes_code_is_not_averaged_into_a_reading(file):
    values = weather(48)
    values[7, 1], values[20] = -127, 85
    ticks = START + 600 * np.arange(48)[:, None] + np.zeros(6)
    readings = read(file(wide_table(IDS, ticks, values)), step=3600)
    values[7, 1] = values[20] = NAN
    assert_allclose(readings.values, np.nanmean(values.reshape(8, 6, 6), axis=1))


def test_a_long_silence_takes_no_rows(file):
    readings = read_readings(file("time,a\n2020-01-01,1\n2025-01-01,2\n"), FileOptions(step=1))
    assert_array_equal(readings.values, [[1], [2]])


@pytest.mark.parametrize("name", ["molene", "keti_co2"])
def test_real_readings_survive_jitter_and_shuffling(real_data, file, name):
    aligned, rng = read_readings(real_data / name / "readings.csv"), np.random.default_rng(0)
    values = aligned.values[:400]
    ticks = seconds(aligned)[:400, None] + rng.uniform(0, 30, values.shape)
    readings = read_readings(file(long_table(aligned.ids, ticks, values, rng)))
    assert readings.ids == aligned.ids
    assert_array_equal(readings.values, values)
