"""What no sensor measured is left out, left empty, or given with its uncertainty."""

import re
from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from gfs_stream import FileOptions, InputError, fill_readings, read_readings
from gfs_stream.base.clock import every_step
from tests.support.exports import IDS, START, iso, long_table, seconds, weather, wide_table
from tests.support.filling import fill

NAN, DAY = np.nan, 86_400
YEAR_2000, YEAR_2036 = 946_684_800, 2_085_978_496


def grid(steps, step=300, start=START):
    return start + step * np.arange(steps)[:, None] + np.zeros(len(IDS))


def wide(values, names=IDS, step=300):
    return wide_table(names, grid(len(values), step), values)


@pytest.mark.parametrize("table", [long_table, wide_table])
@pytest.mark.parametrize(
    ("when", "rows"),
    [(9, 2), (-3600, 1), (9, 150), (YEAR_2000, 3), (YEAR_2000, 20), (YEAR_2036, 2), (16e8, 1)],
)
def test_stray_times_are_left_out_and_named(file, table, when, rows):
    ticks, values = np.vstack([grid(rows, start=when), grid(96)]), weather(rows + 96)
    readings = read_readings(file(table(IDS, ticks, values)))
    assert_array_equal(readings.values, values[rows:])
    assert iso(when) in " ".join(readings.notes)


def test_an_unset_clock_is_known_among_epoch_times(file):
    rows = "".join(f"{START + 60 * row},{row}.5\n" for row in range(20))
    readings = read_readings(file("time,a\n12,1\n86400000,1\n4294967295,1\n" + rows))
    assert_array_equal(seconds(readings), START + 60 * np.arange(20))


@pytest.mark.parametrize("jitter", [0, 20])
@pytest.mark.parametrize("days", [30, 3000])
def test_a_long_gap_is_filled_only_near_its_ends(file, jitter, days):
    ticks = np.vstack([grid(100), grid(100, start=START + days * DAY)])
    ticks += np.random.default_rng(0).uniform(0, jitter, ticks.shape)
    filled = fill_readings(read_readings(file(long_table(IDS, ticks, weather(200)))))
    assert (filled.std == 0).sum() == 200 * len(IDS)
    assert 200 < len(filled.times) < 320
    assert not (seconds(filled) % 300).any()
    assert "left empty" in filled.notes[-1]


def test_a_shorter_gap_keeps_its_rows_but_is_empty_where_nothing_is_known(file):
    values = weather(600)
    values[200:400] = NAN
    filled = fill_readings(read_readings(file(wide(values))))
    assert len(filled.times) == 600
    assert np.isfinite(filled.values[[200, 399]]).all()
    assert np.isnan(filled.values[300]).all()
    assert np.isnan(filled.std[300]).all()


@given(st.lists(st.integers(1, 10**9) | st.integers(1, 300), min_size=1), st.booleans())
def test_the_rows_bound_the_steps(gaps, margins):
    ticks = np.cumsum(gaps)
    steps = every_step(ticks, len(ticks), margins)
    assert (np.diff(steps) > 0).all()
    assert set(ticks) <= set(steps)
    assert (steps[0], steps[-1]) == (ticks[0], ticks[-1])
    assert len(steps) <= 21 * len(ticks) + 1000


def changes(ticks, values):
    text = long_table([f"sensor.{name}" for name in IDS], ticks, values)
    rows = (line.split(",") for line in text.splitlines()[1:])
    return "entity_id,state,last_changed\n" + "".join(f"{n},{v},{t}\n" for t, n, v in rows)


@pytest.mark.parametrize(("step", "offset"), [(3600, 0), (300, 0), (300, 17), (900, 5)])
@pytest.mark.parametrize("outage", [slice(41, 43), slice(41, 77), slice(101, None)])
def test_a_regular_series_that_stops_is_a_gap(file, step, offset, outage):
    values = weather(120)
    values[outage, 2] = NAN
    readings = read_readings(file(changes(grid(120, step) + offset, values)))
    assert_array_equal(readings.values, values)


def test_a_held_value_has_a_std_and_darkness_holds_all_night(file):
    rng = np.random.default_rng(0)
    values = 50 + np.cumsum(rng.choice([-2, 0, 0, 2], (400, 6)), axis=0) + 100.0
    values[150:300, 0] = 0
    values[-1] += 1
    is_change = np.diff(values, axis=0, prepend=-1) != 0
    text = changes(grid(400) + 7, np.where(is_change, values, NAN))
    filled = fill_readings(read_readings(file(text)))
    assert_array_equal(filled.values, values)
    assert_allclose(filled.std, np.where(is_change, 0, 2 / np.sqrt(3)))


def test_a_mean_has_the_spread_of_its_readings(file):
    values = weather(96)
    filled = fill_readings(read_readings(file(wide(values, step=600)), FileOptions(step=3600)))
    assert_allclose(filled.std, values.reshape(16, 6, 6).std(axis=1))


@pytest.mark.parametrize("nothing", ["", "--", "--.-", "NaN", "-9999", "-127"])
def test_an_unused_channel_is_no_sensor(file, nothing):
    lines = wide(weather(20)).splitlines()
    text = f"{lines[0]},spare\n" + "".join(f"{line},{nothing}\n" for line in lines[1:])
    readings = read_readings(file(text))
    assert readings.ids == IDS
    assert "'spare'" in " ".join(readings.notes)


def turn(one, other):
    return np.abs((one - other + 180) % 360 - 180)


@pytest.mark.parametrize("name", ["{}", "{} WindDir", "{}_wd", "Wind Direction {} (deg)"])
@pytest.mark.parametrize("step", [None, 900])
def test_directions_are_not_averaged_through_south(file, name, step):
    truth = (4 * (weather(120) - 19.5)).round() % 360
    values = np.where(np.random.default_rng(0).random(truth.shape) < 0.15, NAN, truth)
    path = file(wide(values, list(map(name.format, IDS))))
    filled = fill_readings(read_readings(path, FileOptions(step=step)))
    assert turn(filled.values, truth[1::3] if step else truth).max() < 15
    assert filled.std.max() < 15
    assert 0 <= filled.values.min() <= filled.values.max() <= 360


def test_a_counter_follows_its_own_readings(file):
    truth = np.cumsum(np.random.default_rng(0).uniform(0, 1, (100, 6)) * np.arange(1, 7), axis=0)
    truth[60:, 1] -= truth[60, 1]
    values = truth.round(2)
    values[20:30, 0] = values[58:62, 1] = NAN
    filled = fill_readings(read_readings(file(wide(values, [f"{n} (kWh)" for n in IDS]))))
    assert_allclose(filled.values[19:31, 0], np.linspace(values[19, 0], values[30, 0], 12))
    assert (np.abs(filled.values - truth) < 2 * filled.std + 0.01).all()


@pytest.mark.parametrize(("name", "low", "high"), [("lux", 0, 200), ("humidity", 0, 100)])
def test_estimates_stay_in_the_natural_range(file, name, low, high):
    truth = (50 + 25 * (weather(150) - 17 - np.arange(6))).clip(low, high).round(1)
    values = np.where(np.random.default_rng(0).random(truth.shape) < 0.3, NAN, truth)
    filled = fill_readings(read_readings(file(wide(values, [f"{n} {name}" for n in IDS]))))
    assert low <= filled.values.min() <= filled.values.max() <= high


def test_a_lamp_at_255_is_no_failure_code(file):
    values = np.maximum(10 * (weather(90) - 19), 0).round()
    values[40:45, 0] = 255
    assert_array_equal(fill_readings(read_readings(file(wide(values)))).values, values)


def test_a_code_in_a_file_is_filled_and_the_advice_on_an_odd_reading_works(file, tmp_path):
    truth = weather(60)
    values = truth.copy()
    values[10:13, 0], values[30, 1] = -7999, -41.25
    path = file(wide(values))
    filled = fill(tmp_path, path)
    assert "3 values filled" in filled.said
    filled = fill(tmp_path, path, re.search(r"--missing=[-\d.]+", filled.said)[0])
    assert "4 values filled" in filled.said
    assert_allclose(filled.values, truth, atol=1.5)


@pytest.mark.parametrize(
    "endings",
    [
        ("_export_202503141200", "_export_202503151200"),
        ("_data", "_data (1)"),
        ("", " (1)"),
        ("", " - Copy"),
        (" 2025-03-14 12.00.00 UTC+1", " 2025-03-15 09.30.00 UTC+2"),
        ("_2025-03-14T12_00_00-05_00", "_2025-03-15T12_00_00-04_00"),
        ("-14-03-2025", "-15-03-2025"),
        ("_20250314-20250315", "_20250315-20250316"),
        ("_from_2025-03-14_to_2025-03-15", "_from_2025-03-15_to_2025-03-16"),
        ("_1741910400", "_1741996800"),
        ("_March 2025_export", "_April 2025_export"),
        (" 14 Mar 2025", " 15 Mar 2025"),
        ("_+0200", "_+0300"),
    ],
)
def test_a_files_name_gives_the_sensor_without_debris(file, tmp_path, endings):
    names, values = ("Living room", "bed-2", "data room_10"), weather(40)
    for node, name in enumerate(names):
        for ending, rows in zip(endings, (range(24), range(20, 40)), strict=True):
            lines = (f"{iso(START + 3600 * row)},{values[row, node]}\n" for row in rows)
            file("time,temperature\n" + "".join(lines), f"{name}{ending}.csv")
    readings = read_readings(tmp_path)
    assert readings.ids == names
    assert_array_equal(readings.values, values[:, :3])


def lines_of(form, values, step=1800):
    moments = (datetime.fromtimestamp(START + step * row, UTC) for row in range(len(values)))
    return [form.format(*row, t=t) for t, row in zip(moments, values, strict=True)]


@pytest.mark.parametrize(
    "form",
    [
        "{t:%Y-%m-%d},{t:%H:%M:%S},{0},{1}",
        "{t:%d.%m.%Y};{t:%H:%M};{0};{1}",
        "{t:%H:%M}\t{t:%Y/%m/%d}\t{0}\t{1}",
        "{t:%m/%d/%Y %I:%M %p} {0} {1}",
        "{t:%m/%d/%Y,%I:%M:%S,%p},{0},{1}",
        "{t:%d.%m.%Y;%H.%M.%S};{0};{1}",
        "{t:%Y%m%d %H%M%S} {0} {1}",
        "{t:%Y%m%d,%H:%M},{0},{1}",
        "{t:%Y-%m-%d %H:%M:%S %z} {0} {1}",
        "{t:%Y-%m-%d %H:%M}   {0:6} {1:8}",
        "{t:%d %b %Y %H:%M}   {0:6}  {1:8}",
    ],
)
def test_a_date_and_a_time_need_no_header(file, form):
    values = weather(60)[:, :2]
    readings = read_readings(file("\n".join(lines_of(form, values))))
    assert_array_equal(readings.values, values)
    assert_array_equal(seconds(readings), START + 1800 * np.arange(60))


def test_a_file_without_a_header_keeps_a_first_row_that_has_a_gap(file):
    values = weather(60)[:, :2]
    values[0, 0] = NAN
    lines = [*lines_of("{t:%Y-%m-%d,%H:%M:%S},{0},{1}", values), "Total,,1,2"]
    assert_array_equal(read_readings(file("\n".join(lines).replace("nan", ""))).values, values)


@pytest.mark.parametrize(
    "text", ["Time,a\n45730.25,1\n45730.2916667,2\n", "45730,06:00:00,1\n45730,07:00:00,2\n"]
)
def test_a_spreadsheets_count_of_days_is_a_date(file, text):
    assert read_readings(file(text)).times == ("2025-03-14T06:00:00", "2025-03-14T07:00:00")


def test_a_unit_may_stand_in_full_width_brackets(file):
    path = file("time,a temp,probe\uff08℃\uff09,a humidity\n1,2,3,4\n")
    assert len(read_readings(path, FileOptions(quantity="temperature")).ids) == 2


def test_ids_may_come_before_the_date_and_the_advice_on_numbered_ones_works(file):
    values = weather(60)[:, :2]
    form = "{id} {{t:%Y-%m-%d %H:%M}} {{{at}}}"
    worded = [line for at in (0, 1) for line in lines_of(form.format(id=IDS[at], at=at), values)]
    assert_array_equal(read_readings(file("\n".join(worded))).values, values)
    path = file("\n".join(worded).replace(IDS[0], "7").replace(IDS[1], "8"))
    with pytest.raises(InputError, match="--column id="):
        read_readings(path)
    readings = read_readings(path, FileOptions(columns=(("id", "1"), ("value", "4"))))
    assert readings.ids == ("7", "8")
    assert_array_equal(readings.values, values)


@pytest.mark.parametrize("side", "<>")
@pytest.mark.parametrize("title", ["", "Exported from the logger on Friday\n\n"])
@pytest.mark.parametrize(("unit", "point"), [("", "."), (" °C", "."), ("°C", ","), ("", ",")])
@pytest.mark.parametrize("rule", [False, True])
def test_columns_may_be_lined_up_with_spaces(file, side, title, unit, point, rule):
    names, values = ("Living room", "Hall", "Probe 2"), weather(30)[:, :3]
    values[3, 0] = values[20, 1] = values[25, 2] = NAN
    rows = [["Date and time", *names], *([["-" * 12] * 4] if rule else [])]
    for time, row in zip(lines_of("{t:%Y-%m-%d %H:%M}", values), values, strict=True):
        rows.append([time, *(f"{v}{unit}".replace(".", point) if v == v else "" for v in row)])
    text = "".join("".join(f"{cell:{side}18}" for cell in row).rstrip() + "\n" for row in rows)
    readings = read_readings(file(title + text))
    assert readings.ids == names
    assert_array_equal(readings.values, values)


@pytest.mark.parametrize(
    "header",
    [
        "time,a temp (°C),b temp (°F),a dew point (°C),a humidity (%),a wind dir,count",
        "time,a (°C),b (°F),c (%),d (ppm),e (ppb),f (hPa)",
        "time,Temperature (°C),Temperature (°F),Humidity (%),Rain,Wind speed,Gust",
    ],
)
def test_every_quantity_that_a_message_offers_can_be_read(file, header):
    path = file("\n".join([header, *wide(weather(20)).splitlines()[1:]]))
    with pytest.raises(InputError, match="pick one with --quantity") as refusal:
        read_readings(path)
    offered = re.findall(r"'(.*?)'", str(refusal.value))
    columns = [read_readings(path, FileOptions(quantity=name)).ids for name in offered]
    assert len(set(columns)) == len(offered) == 6
