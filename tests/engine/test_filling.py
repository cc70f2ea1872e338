from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np
import pytest
from click.testing import CliRunner

from gfs_stream import InputError, Readings, fill_readings, read_readings, save_model
from gfs_stream.cli.commands.fill import fill
from gfs_stream.history.writing import write_readings
from tests.support.days import daily_rooms
from tests.support.moving import moving_model, recording_of

MODEL = moving_model(10, step=3600)
TRUTH = recording_of(MODEL, 200)
TIMES = tuple((datetime(2025, 1, 1) + timedelta(hours=hour)).isoformat() for hour in range(200))
GAPS = np.random.default_rng(0).random(TRUTH.shape) < 0.2
GAPS[50:53] = GAPS[100:130, 3] = True
ROWS = np.flatnonzero(~GAPS.all(axis=1))
RECORDING = Readings(MODEL.ids, tuple(TIMES[i] for i in ROWS), np.where(GAPS, np.nan, TRUTH)[ROWS])


@pytest.mark.slow
@pytest.mark.parametrize("model", [MODEL, None, replace(MODEL, dynamics=None)])
def test_gaps_are_filled_better_than_by_straight_lines(model):
    steps, errors, straight, stds = np.arange(200), [], [], []
    for seed in range(6):  # the long gap decides a recording, and is one draw of chance
        truth = recording_of(MODEL, 200, seed)
        recording = replace(RECORDING, values=np.where(GAPS, np.nan, truth)[ROWS])
        filled = fill_readings(recording, model)
        assert (filled.ids, filled.times) == (MODEL.ids, TIMES)
        assert (filled.values[~GAPS] == truth[~GAPS]).all()
        assert ((filled.std == 0) == ~GAPS).all()
        lines = [np.interp(steps, steps[~g], c[~g]) for c, g in zip(truth.T, GAPS.T, strict=True)]
        errors.append((filled.values - truth)[GAPS])
        straight.append((np.transpose(lines) - truth)[GAPS])
        stds.append(filled.std[GAPS])
    assert np.std(errors) < 0.95 * np.std(straight)
    assert 0.85 < np.mean(np.abs(errors) < 1.96 * np.array(stds)) < 0.995


def test_a_wild_reading_stays_but_is_not_believed():
    values = RECORDING.values.copy()
    values[105, 2] = 61.5
    filled = fill_readings(replace(RECORDING, values=values), MODEL)
    assert (filled.values[ROWS[105], 2], filled.std[ROWS[105], 2]) == (61.5, 0)
    assert np.abs(filled.values - TRUTH)[GAPS].max() < 2


@pytest.mark.parametrize(("code", "times"), [(-127, 1), (-7999, 1), (-8888, 1), (122.153, 3)])
def test_a_failure_code_is_filled_and_counted(code, times):
    values = RECORDING.values.copy()
    rows = np.flatnonzero(np.isfinite(values[:, 2]))[80 : 80 + times]
    values[rows, 2] = code
    filled = fill_readings(replace(RECORDING, values=values), MODEL)
    assert np.abs(filled.values - TRUTH).max() < 2
    assert (filled.std[ROWS[rows], 2] > 0).all()
    assert filled.count == GAPS.sum() + times


def test_nodes_that_only_the_model_or_only_the_recording_has():
    filled = fill_readings(replace(RECORDING, ids=("stray", *MODEL.ids[1:])), MODEL)
    assert filled.ids == ("stray", *MODEL.ids[1:], "0")
    assert np.isfinite(filled.values + filled.std).all()
    assert "'stray'" in filled.notes[0]
    with pytest.raises(InputError, match="share no id"):
        fill_readings(replace(RECORDING, ids=tuple("abcdefghij")), MODEL)


def test_the_command_writes_what_the_library_gives(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_readings(RECORDING, "in.csv")
    save_model(MODEL, "m.model")
    words = ["--readings", "in.csv", "--model", "m.model", "--out", "out.csv", "--std", "std.csv"]
    assert f"{GAPS.sum()} values filled" in CliRunner().invoke(fill, words).output
    filled = fill_readings(RECORDING, MODEL)
    assert read_readings("out.csv").times == TIMES
    for name, exact in (("out.csv", filled.values), ("std.csv", filled.std)):
        written = read_readings(name).values
        assert (np.abs(written - exact) <= filled.std / 6).all()
        assert (written[GAPS] == written[GAPS].round(3)).all()
    refused = CliRunner().invoke(fill, ["--readings", "in.csv", "--out", "in.csv"])
    assert "would be overwritten" in str(refused.exception)


def test_half_a_recording_is_filled_as_well_as_by_a_regression():
    truth = daily_rooms(days=16)
    values = truth.copy()
    values[192:, :3] = np.nan
    times = tuple((datetime(2025, 1, 1) + timedelta(hours=hour)).isoformat() for hour in range(384))
    filled = fill_readings(Readings(MODEL.ids, times, values))
    others = np.column_stack([truth[:, 3:], np.ones(384)])
    regressed = others @ np.linalg.lstsq(others[:192], truth[:192, :3])[0]
    errors = (filled.values - truth)[192:, :3]
    assert np.mean(errors**2) < np.mean((regressed - truth[:, :3])[192:] ** 2)
    assert np.mean(np.abs(errors) < 1.96 * filled.std[192:, :3]) > 0.9
    assert np.mean(filled.std[192:, :3] ** 2) < 4 * np.mean(errors**2)
