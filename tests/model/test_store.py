"""The model file."""

import json
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from gfs_stream.base.errors import InputError, NewerFormat
from gfs_stream.model import store
from gfs_stream.model.field_model import FieldModel
from gfs_stream.model.store import load_model, save_model
from gfs_stream.model.warp import PiecewiseWarp
from gfs_stream.network import Positions

MODEL = FieldModel(
    "learned",
    ("007", "Zürich/1", "a,b\0"),
    factor=np.array([[1.0, 0.5], [0.25, -2.0], [0.0, 3.0]]),
    mu=0.125,
    mean=np.array([1.0, 2.0, 3.0]),
    warp=PiecewiseWarp(np.array([0.0, 10.0, 100.0]), np.array([0.0, 2.0, 4.0]), 1.25),
    positions=Positions(np.array([[8.5, 47.4], [np.nan, np.nan], [-3.0, 48.0]]), geographic=True),
    notes=("A note.",),
)


def contents(model):
    parts = {"warp": model.warp, "positions": model.positions}
    return vars(model) | {name: part and vars(part) for name, part in parts.items()}


@pytest.fixture
def path(tmp_path):
    save_model(MODEL, tmp_path / "site.model")
    return tmp_path / "site.model"


def rewrite(path, changes):
    with np.load(path) as archive:
        arrays = dict(archive)
    header = json.loads(arrays.pop("header").tobytes())
    for name, value in changes.items():
        (arrays if name in arrays else header)[name] = value
    with path.open("wb") as file:
        np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)


@pytest.mark.parametrize(
    "model", [MODEL, replace(MODEL, kind="smooth", mean=None, warp=None, positions=None)]
)
def test_a_model_comes_back_as_it_was(model, path):
    save_model(model, path)
    np.testing.assert_equal(contents(load_model(path)), contents(model))
    assert list(path.parent.iterdir()) == [path]


def test_a_version_1_file_still_loads():
    loaded = load_model(Path(__file__).with_name("version-1.model"))
    np.testing.assert_equal(contents(loaded), contents(MODEL))


def test_a_failed_write_leaves_the_old_file(path, monkeypatch):
    def disk_full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="No space"):
        save_model(replace(MODEL, mu=9.0), path)
    assert load_model(path).mu == MODEL.mu
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.slow
def test_no_flipped_byte_changes_the_model_silently(path):
    whole, refused = path.read_bytes(), 0
    for at in range(len(whole)):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 1 << at % 8]) + whole[at + 1 :])
        try:
            np.testing.assert_equal(contents(load_model(path)), contents(MODEL))
        except InputError:
            refused += 1
    assert refused > len(whole) / 2


def test_a_truncated_file_is_called_damaged(path):
    whole = path.read_bytes()
    for length in range(4, len(whole), 37):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match=r"site\.model: the model file is damaged"):
            load_model(path)


def test_other_files_are_not_taken_for_models(tmp_path):
    (tmp_path / "empty").touch()
    (tmp_path / "table.csv").write_text("time,a\n1,2\n")
    np.savez(tmp_path / "arrays.npz", factor=np.eye(2))
    np.savez(tmp_path / "header.npz", header=np.arange(3))
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="not a model file"):
            load_model(path)
    with pytest.raises(InputError, match="absent: No such file"):
        load_model(tmp_path / "absent")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": 3}, "has version 3 and this gfs-stream reads up to 2; upgrade"),
        ({"version": "1"}, "no version"),
        ({"kind": "other"}, "unknown kind"),
        ({"ids": ["a", "a", "b"]}, "repeated"),
        ({"ids": ["a", "b"]}, "factor's shape"),
        ({"mu": 0}, "mu is not"),
        ({"widening": -1}, "widening is not"),
        ({"mean": np.zeros(2)}, "mean's shape"),
        ({"factor": np.full((3, 2), np.nan)}, "factor is not finite"),
        ({"factor": np.full((3, 2), None)}, "allow_pickle=False"),
        ({"warp": np.zeros((2, 3))}, "does not increase"),
        ({"positions": np.zeros(3)}, "positions' shape"),
    ],
)
def test_a_file_that_makes_no_sense_is_refused(path, changes, message):
    rewrite(path, changes)
    with pytest.raises(InputError, match=message):
        load_model(path)


def test_a_newer_file_is_told_from_a_damaged_one(path):
    rewrite(path, {"version": 3})
    with pytest.raises(NewerFormat, match=path.name):
        load_model(path)


def test_unknown_keys_are_ignored(path):
    rewrite(path, {"added later": True})
    assert load_model(path).ids == MODEL.ids


def test_an_oversized_file_is_refused_before_it_is_unpacked(path, monkeypatch):
    monkeypatch.setattr(store, "MAX_BYTES", 100)
    with pytest.raises(InputError, match="unpacks to more than"):
        load_model(path)
