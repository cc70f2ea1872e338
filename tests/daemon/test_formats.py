"""The examples in docs/formats.md, on what the daemon stores."""

import re
import sqlite3
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import pytest

from gfs_stream import fit_model, save_model
from tests.support.bench import Bench, setup_of
from tests.support.weather import weather

PAGE = (Path(__file__).parents[2] / "docs/formats.md").read_text(encoding="utf-8")
QUERY, MODEL, BINARY = re.findall(r"```\w+\n(.*?)```", PAGE, re.DOTALL)


def test_the_log_and_a_binary_field_are_read_as_described(tmp_path):
    setup = setup_of(target_error=0.5, state_dir=tmp_path)
    bench = Bench(replace(setup, settings=replace(setup.settings, field_format="binary")))
    for tick in range(3):
        bench.play(tick, {"hall": 20.0 + tick, "loft": 15.0})
    with closing(sqlite3.connect(tmp_path / "readings.sqlite")) as database:
        assert [value for _, value in database.execute(QUERY)] == [21, 22]
    bench.store.close()
    names = {"payload": bench.sent["field"]}
    exec(BINARY, names)
    assert (names["tick"], names["samples"]) == (2, 2)
    assert names["values"] == pytest.approx([22, 15])


def test_a_model_is_read_as_described(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_model(model := fit_model(weather(4, 60)[1]), "learned.model")
    names = {}
    exec(MODEL, names)
    assert tuple(names["header"]["ids"]) == model.ids
