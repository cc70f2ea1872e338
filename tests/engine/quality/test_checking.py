"""With hindsight, each fault is named with its start and size, and real changes are not."""

import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gfs_stream import InputError, Readings, check_readings, read_readings
from gfs_stream.base.natures import nature_of
from gfs_stream.engine.offline.checking.findings import Examination
from gfs_stream.engine.offline.checking.shifts import best_shift

COUNT, STEPS, START, NODE = 10, 1000, 600, 3


def rooms():
    rng, steps = np.random.default_rng(0), np.arange(STEPS)[:, None]
    days = 2 * rng.uniform(0.8, 1.2, COUNT) * np.sin(steps * 2 * np.pi / 96)
    weather = rng.normal(0, 0.05, (STEPS, 1)).cumsum(axis=0)
    return (rng.uniform(19, 23, COUNT) + days + weather + rng.normal(0, 0.05, days.shape)).round(2)


def readings(table, **options):
    ids = tuple(map(str, range(table.shape[1])))
    return Readings(ids, tuple(map(str, range(len(table)))), table, **options)


def spoilt(kind, stop=STEPS, start=START):
    table = rooms()
    span = table[start:stop, NODE]
    span[:] = {
        "missing": np.nan,
        "stuck": span[0],
        "offset": span - 3,
        "drifting": span + np.linspace(0, 4, len(span)),
        "noisy": span + np.random.default_rng(1).normal(0, 0.8, len(span)),
    }[kind]
    return table


@pytest.mark.parametrize("stop", [STEPS, 850])
@pytest.mark.parametrize(
    ("kind", "size"),
    [("missing", None), ("stuck", 0), ("offset", -3), ("drifting", 4), ("noisy", 0.8)],
)
def test_a_fault_is_given_with_its_kind_start_end_and_size(kind, size, stop):
    table = spoilt(kind, stop)
    (finding,) = check_readings(readings(table))
    assert (finding.node, finding.kind) == (str(NODE), kind)
    slack = {"drifting": 30, "noisy": 12}.get(kind, 1)
    assert int(finding.start) == pytest.approx(START, abs=slack)
    assert (finding.end and int(finding.end)) == (
        None if stop == STEPS else pytest.approx(stop - 1, abs=slack)
    )
    if kind == "stuck":
        size = np.abs(table - rooms()).max()
    assert finding.size == (size and pytest.approx(size, rel=0.15))


def test_an_offset_comes_with_its_correction_and_is_not_called_broken():
    (finding,) = check_readings(readings(spoilt("offset"), unit="°C"))
    assert "departs from its peers" in finding.text
    assert f"correct it by +{-finding.size:g} °C" in finding.text


def test_a_sensor_that_was_always_noisy_or_always_far_too_low_is_named():
    table = 20 * spoilt("noisy", start=0)
    table[:, 7] -= 250
    result = Examination(readings(table))
    found = {each.node: (each.kind, each.start) for each in result.findings}
    assert found == {"7": ("offset", "0"), str(NODE): ("noisy", "0")}
    own, implied = result.beside_peers(result.faults[0])
    assert np.median(own - implied) == pytest.approx(-250, abs=50)


def test_mending_leaves_out_the_faulty_readings_and_no_others():
    table = spoilt("offset")
    table[[100, 101, 300], 5] = 579
    mended = Examination(readings(table)).mended()
    assert (np.isnan(mended.values) == (table != rooms())).all()
    assert [note.split(" from ")[0] for note in mended.notes] == ["Replaced '3'", "Replaced '5'"]


@pytest.mark.parametrize("kind", ["offset", "drifting", "noisy"])
def test_a_fault_lasts_and_is_mended_to_the_end_if_the_last_reading_is_the_most_extreme(kind):
    table = spoilt(kind)
    own = table[:, NODE]
    own[-1] = own.min() - 0.1 if kind == "offset" else own.max() + 0.1
    result = Examination(readings(table))
    assert [(each.kind, each.end) for each in result.findings] == [(kind, None)]
    assert np.isnan(result.mended().values[START + 30 :, NODE]).all()


def test_sensors_that_died_are_named_even_if_most_did():
    table = rooms()
    table[800:, :7] = np.nan
    assert [(each.kind, each.end) for each in check_readings(readings(table))] == 7 * [
        ("missing", None)
    ]


def test_two_of_five_sensors_fail_and_frame_no_other():
    table = spoilt("offset")[:, :5]
    table[400:, 1] -= np.linspace(0, 5, STEPS - 400)
    assert {each.node for each in check_readings(readings(table))} == {"1", str(NODE)}


def lookalikes():
    table, steps, rng = rooms(), np.arange(STEPS)[:, None], np.random.default_rng(2)
    one = np.arange(COUNT) == NODE
    yield "nothing", table
    yield "cold front", table - 8 * (steps > START)
    yield "heated room", table + one * 3 * np.clip(2 * np.sin(steps * np.pi / 48), 0, 1)
    yield "outdoors", np.where(one, 4 * table - 75, table)
    yield "watered bed", table + one * 6 * np.exp(-(steps % 170) / 40)
    plume = np.exp(-(((steps - START) / 40) ** 2)) * rng.lognormal(4, 0.3, (STEPS, 1))
    yield "wildfire", np.exp(table - 20) + plume * (np.arange(COUNT) < 2)
    yield "fog", np.minimum(5 * table - 20 + 10 * one, 100)
    night = 30 * np.exp(-(((steps - START) / 150) ** 2))
    yield "one long fog", np.minimum(table / 10 + 65 + night + 20 * one, 100)
    yield "coarse", table.round()
    yield "light", np.maximum(table - table.mean(axis=0), 0).round(1) * 300
    yield "put up late", np.where(one & (steps < START), np.nan, table)
    yield "slower", np.where(one & (steps % 15 > 0), np.nan, table)
    yield "gateway down", np.where(~one & (steps > 300) & (steps < 400), np.nan, table)
    yield "all silent", np.where((steps > 300) & (steps < START), np.nan, table)


@pytest.mark.parametrize("table", dict(lookalikes()).values(), ids=dict(lookalikes()))
def test_what_only_looks_like_a_fault_is_not_named(table):
    assert check_readings(readings(table)) == []


def test_a_cold_place_is_no_fault_and_a_table_with_no_readings_is_refused():
    table = rooms()
    table[:, NODE] -= 14
    assert check_readings(readings(table, nature=nature_of("temperature"))) == []
    with pytest.raises(InputError, match="no readings"):
        check_readings(readings(table[:0]))


def test_it_says_what_it_could_not_judge():
    unlike = rooms()
    unlike[:, NODE] = 5 + np.sin(np.arange(STEPS) / 3)
    for recording, words in [
        (readings(rooms()[:, :3]), "takes 4 sensors"),
        (readings(rooms()[:50]), "too few readings"),
        (readings(unlike), f"like no other sensor: '{NODE}'."),
        (readings(rooms(), nature=nature_of("energy")), "counter"),
    ]:
        result = Examination(recording)
        assert not result.findings
        assert words in "".join(result.notes)


@pytest.mark.parametrize("shape", ["offset", "drifting"])
def test_the_shift_is_the_one_that_a_plain_search_finds(shape):
    series = np.random.default_rng(0).normal(0, 0.3, 98)
    series[55:] += 2 if shape == "offset" else np.linspace(0, 3, 43)
    fits = []
    for start in range(24, 75):
        ages = np.arange(98) - start + 1
        for kind, column in ("offset", ages > 0), ("drifting", ages.clip(0)):
            left = series - np.polyval(np.polyfit(column * 1.0, series, 1), column)
            fits.append((left.std(), kind))
    shift = best_shift(series, np.ones(98))
    assert (shift.wander, shift.kind) == (pytest.approx(min(fits)[0]), min(fits)[1])
    assert shift.kind == shape


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.lists(st.floats(allow_infinity=False) | st.just(np.nan), min_size=1, max_size=4),
    st.sampled_from([1, 2, 30, 130]),
    st.integers(1, 5),
    st.sampled_from([1, 40]),
)
def test_any_table_gives_findings_in_order_of_time_and_no_warning(values, steps, count, hold):
    table = np.random.default_rng(0).choice(values, (steps, count))[np.arange(steps) // hold]
    table[0, 0] = 0
    with np.errstate(over="raise", invalid="raise", divide="raise"):
        for finding in check_readings(readings(table)):
            assert int(finding.start) <= int(finding.end or steps)
            assert finding.size is None or np.isfinite(finding.size)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "kind", "nodes"),
    [
        ("intel_temp", "drifting", {"18"}),
        ("keti_temp", "implausible", {"419"}),
        ("keti_co2", "offset", {"648", "724", "562"}),
        ("house_temp", None, set()),
    ],
)
def test_the_real_faults_are_found(name, kind, nodes):
    if not (folder := os.environ.get("SENSOR_DATA")):
        pytest.skip("SENSOR_DATA does not name the folder of public data")
    found = check_readings(read_readings(Path(folder, name, "readings.csv")))
    found = [each for each in found if each.kind != "missing"]
    assert {(each.node, each.kind) for each in found} == {(node, kind) for node in nodes}
    assert all(each.start < "2004-03-08T12" for each in found if name == "intel_temp")
