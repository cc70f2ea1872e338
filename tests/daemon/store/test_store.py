"""The state folder: restarts, kills, damage and a disk that fails."""

import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest
from structlog.testing import capture_logs

from gfs_stream import fit_model
from gfs_stream.daemon.ingest.batch import Batch
from gfs_stream.daemon.store import journal
from gfs_stream.daemon.store.folder import InUse, default_folder
from gfs_stream.daemon.store.journal import Journal
from tests.support.bench import Bench, setup_of
from tests.support.weather import first, row_of, weather

pytestmark = pytest.mark.slow
READINGS = weather(10, 200)[1]
KILLED, END = 76, 80  # between refits, since a stop abandons one that is under way


def autopilot(folder, **more):
    return Bench(setup_of(target_error=0.5, state_dir=folder, **more))


def play(bench, ticks):
    return [(bench.play(tick, row_of(READINGS, tick)), bench.json("field")) for tick in ticks]


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    """A folder as a kill leaves it, and what the run went on to do."""
    folder = tmp_path_factory.mktemp("unbroken")
    bench = autopilot(folder / "live")
    bench.play(0, row_of(READINGS, 0))
    play(bench, range(1, KILLED))
    bench.store._saving.result()
    shutil.copytree(folder / "live", folder / "killed")
    after = play(bench, range(KILLED, END))
    bench.store.close()
    assert sum(len(asked) for asked, _ in after) < 0.8 * 10 * len(after)
    return folder / "killed", after


@pytest.fixture
def folder(unbroken, tmp_path):
    return shutil.copytree(unbroken[0], tmp_path / "state")


def assert_the_same(played, expected):
    for (asked, field), (their_asked, their_field) in zip(played, expected, strict=True):
        assert asked == their_asked
        assert field["values"] == pytest.approx(their_field["values"], abs=1e-6)
        assert field["std"] == pytest.approx(their_field["std"], rel=1e-4)


def test_after_a_kill_and_after_a_stop_it_goes_on_as_if_nothing_had_happened(folder, unbroken):
    bench = autopilot(folder)
    played = play(bench, range(KILLED, KILLED + 2))
    with pytest.raises(InUse, match="--state-dir"):
        autopilot(folder)
    bench.store.close()
    assert_the_same(played + play(autopilot(folder), range(KILLED + 2, END)), unbroken[1])


@pytest.mark.parametrize("name", ["filter", "learned.model", "readings.sqlite"])
def test_a_damaged_file_is_set_aside_and_the_others_make_up_for_it(folder, name):
    size = (folder / name).stat().st_size
    (folder / name).write_bytes((folder / name).read_bytes()[: size // 2][::-1])
    (folder / f"{name}-wal").unlink(missing_ok=True)
    with capture_logs() as lines:
        bench = autopilot(folder)
        played = play(bench, range(KILLED, KILLED + 4))
    bench.store.close()
    assert [line for line in lines if f"{name} is damaged" in line["event"]]
    assert (folder / f"{name}.damaged").exists()
    assert bench.view.ids == READINGS.ids and "state" not in bench.view.problems
    assert len(played[-1][0]) < 10
    assert np.std(played[-1][1]["values"] - READINGS.values[KILLED + 3]) < 1


def test_a_row_that_cannot_be_played_again_does_not_stop_the_start(folder):
    with closing(sqlite3.connect(folder / "readings.sqlite")) as database, database:
        database.execute("UPDATE ticks SET events = '[]'")
    bench = autopilot(folder)
    assert bench.view.ids == READINGS.ids and (folder / "readings.sqlite.damaged").exists()
    assert not bench.store.problems


def test_what_a_newer_release_wrote_is_left_alone(folder):
    (folder / "filter").write_bytes(b'{"version": 99}\n')
    before = {name: (folder / name).read_bytes() for name in ("filter", "learned.model")}
    bench = autopilot(folder)
    bench.play(0, row_of(READINGS, 0))
    play(bench, [1])
    bench.store.close()
    assert "newer release" in bench.view.problems["state"]
    assert before == {name: (folder / name).read_bytes() for name in before}


def test_a_full_disk_stops_no_tick_and_writing_resumes(folder, unbroken):
    bench = autopilot(folder)
    database = bench.store._journal._database
    database.execute("PRAGMA max_page_count = 1")  # it is raised to the present size
    assert_the_same(play(bench, range(KILLED, END)), unbroken[1])
    tick = END
    while "state" not in bench.view.problems:
        assert play(bench, [tick])[0][1]["tick"] == tick
        tick += 1
    assert "disk is full" in bench.view.problems["state"]
    database.execute("PRAGMA max_page_count = 100000")
    play(bench, [tick, tick + 1])
    assert "state" not in bench.view.problems


def test_a_folder_that_cannot_be_made_is_named_and_tried_again(tmp_path):
    (tmp_path / "disk").write_text("")
    bench = autopilot(tmp_path / "disk" / "state")
    bench.play(0, row_of(READINGS, 0))
    play(bench, range(1, 4))
    assert f"{tmp_path}/disk/state (Not a directory)" in bench.view.problems["state"]
    (tmp_path / "disk").unlink()
    play(bench, range(4, 25))
    bench.store.close()
    assert not bench.store.problems
    assert autopilot(tmp_path / "disk" / "state").view.ids == READINGS.ids


def test_a_history_spares_the_warm_up(tmp_path):
    bench = autopilot(tmp_path, history=first(READINGS, 150))
    assert len(play(bench, range(150, 156))[-1][0]) < 10


def test_a_model_that_was_fitted_anew_replaces_the_learned_one(folder):
    given = fit_model(first(READINGS, 100))
    assert autopilot(folder, model=given).runtime.controller.model is given


@pytest.mark.parametrize(("limit", "value"), [("MOST_TICKS", 300), ("MOST_BYTES", 100_000)])
def test_the_log_stops_growing(tmp_path, monkeypatch, limit, value):
    monkeypatch.setattr(journal, limit, value)
    sizes, readings = [], {"": row_of(READINGS, 0)}
    for start in 0, 1000, 2000:
        with closing(Journal(tmp_path / "log", writable=True)) as log:
            for step in range(start, start + 1000):
                log.write(Batch(step, step, readings=readings))
            steps = [batch.step for batch in log.batches()]
        assert steps == list(range(steps[0], start + 1000)) and 200 <= len(steps) < 700
        sizes.append((tmp_path / "log").stat().st_size)
    assert sizes[2] <= sizes[1] < 110_000


def test_a_log_of_version_1_is_read(tmp_path):
    with closing(sqlite3.connect(tmp_path / "log")) as database:
        database.executescript(
            """PRAGMA application_id = 1195791180; PRAGMA user_version = 1;
            CREATE TABLE ticks (step INTEGER PRIMARY KEY, tick, time, seconds, readings, events);
            INSERT INTO ticks VALUES (7, 3, 60.0, 300.0, '{"": {"a": 1.5}}', '{"joined": ["a"]}')"""
        )
    with closing(Journal(tmp_path / "log", writable=False)) as log:
        assert list(log.batches()) == [Batch(7, 3, 60, 300, {"": {"a": 1.5}}, ["a"])]


def test_every_network_has_its_own_default_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    folders = [default_folder(name) for name in ("north", "North", "..", "a/b", "a_b", "é" * 999)]
    assert folders[0] == tmp_path / "gfs-stream" / "north"
    assert len({folder.name.lower() for folder in folders}) == len(folders)
    assert {folder.resolve().parent for folder in folders} == {tmp_path / "gfs-stream"}
