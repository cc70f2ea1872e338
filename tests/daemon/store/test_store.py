"""The state folder: restarts, kills, damage and a disk that fails."""

import math
import shutil
import sqlite3
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from structlog.testing import capture_logs

from gfs_stream import fit_model
from gfs_stream.daemon.core.batch import Batch, CutOff, Kind
from gfs_stream.daemon.runtime.runtime import Runtime
from gfs_stream.daemon.store import journal
from gfs_stream.daemon.store.folder import Folder, InUse, default_folder
from gfs_stream.daemon.store.journal import Journal
from gfs_stream.devices.table import Devices
from gfs_stream.engine.nodes.modes import Mode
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


def contents(folder):
    names = "filter", "learned.model", "readings.sqlite"
    return {name: (folder / name).read_bytes() for name in names}


@pytest.mark.parametrize(
    ("step", "error"),
    [
        ("restore", MemoryError),
        ("restore", TypeError),
        ("take_readings", MemoryError),
        ("take_readings", ValueError),
        ("take_readings", KeyError),
    ],
)
def test_a_fault_of_ours_in_recovery_costs_no_file(folder, unbroken, monkeypatch, step, error):
    def fail(*_):
        raise error

    before = contents(folder)
    with monkeypatch.context() as patch:
        patch.setattr(Runtime, step, fail)
        bench = autopilot(folder)
    bench.play(0, row_of(READINGS, 0))
    assert play(bench, [1])[0][1]["samples"] == 10
    bench.store.close()
    assert error.__name__ in bench.view.problems["state"]
    assert contents(folder) == before and not list(folder.glob("*.damaged"))
    assert_the_same(play(autopilot(folder), range(KILLED, END)), unbroken[1])


@pytest.mark.parametrize("name", ["filter", "learned.model", "readings.sqlite"])
def test_what_a_newer_release_wrote_is_left_alone(folder, name):
    if name == "filter":
        (folder / name).write_bytes(b'{"version": 99}\n')
    elif name == "learned.model":
        with (folder / name).open("wb") as file:
            header = b'{"format": "gfs-stream model", "version": 99}'
            np.savez(file, header=np.frombuffer(header, np.uint8))
    else:
        with closing(sqlite3.connect(folder / name)) as database:
            database.execute("PRAGMA user_version = 99")
    before = contents(folder)
    bench = autopilot(folder)
    bench.play(0, row_of(READINGS, 0))
    play(bench, [1])
    bench.store.close()
    assert "newer release" in bench.view.problems["state"]
    assert contents(folder) == before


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


def test_what_is_known_of_a_device_survives_a_kill_until_the_first_tick_unless_told_again(tmp_path):
    kinds = {"n0": Kind("none", {"": 0.5}, 3000.0), "n1": Kind(None, {"": math.inf})}
    bench = autopilot(tmp_path)
    bench.play(0, row_of(READINGS, 0))
    play(bench, [1])
    for name, kind in kinds.items():
        bench.inbox.set_kind(name, kind)
    play(bench, [2, 3])
    bench.kill()
    for _ in "from the log's last rows", "from the filter":
        bench = autopilot(tmp_path)
        assert bench.runtime.kinds == kinds
        for name, kind in kinds.items():
            bench.inbox.set_kind(name, kind)
        bench.open(bench.store.last_tick + 1)
        bench.store.close()
    bench = autopilot(tmp_path)
    bench.inbox.set_kind("n0", kinds["n0"])
    bench.open(10)
    assert bench.runtime.kinds == {"n0": kinds["n0"], "n1": Kind()}
    assert bench.view.modes[:2].tolist() == [Mode.PASSIVE, Mode.ON_DEMAND]


def test_a_threshold_that_a_table_states_needs_no_reading_after_a_restart(tmp_path):
    table = Devices(reading_topic=("room/{id}",), threshold=0.5)
    for threshold, expected in (0.5, {"": 0.5}), (0.5, {"": 0.5}), (2.0, {}):
        bench = autopilot(tmp_path, devices=(replace(table, threshold=threshold),))
        if bench.store.last_tick is None:
            bench.play(0, row_of(READINGS, 0))
            bench.inbox.set_kind("n0", Kind(None, {"": 0.5}))
        bench.open((bench.store.last_tick or 0) + 1)
        bench.store.close()
        assert bench.runtime.kinds["n0"].thresholds == expected


def test_a_kill_before_the_end_of_a_tick_loses_no_report_on_change(tmp_path):
    setup = setup_of(control="change", max_error=0.5, state_dir=tmp_path)
    bench = Bench(setup)
    for tick in range(4):
        bench.open(tick)
        bench.report({"hall": 20.0, "loft": 15.0})
    bench.open(4)
    bench.report({"hall": 25.0})
    bench.kill()
    bench = Bench(setup)
    bench.open(5)
    bench.open(6)
    assert bench.json("field")["values"] == pytest.approx([25, 15], abs=0.5)


def test_a_bridge_that_was_down_at_a_stop_is_not_taken_to_be_down_still(folder):
    bench = autopilot(folder)
    bench.inbox.cut_off(CutOff(frozenset(["n0"])))
    play(bench, [KILLED])
    assert not bench.view.online[0]
    bench.store.close()
    assert autopilot(folder).view.online.all()


def test_the_log_is_read_backwards_and_for_its_nodes_without_a_change(folder, tmp_path):
    assert [batch.tick for batch in journal.read_backwards(folder)] == list(range(KILLED))[::-1]
    assert Folder(folder).node_ids() == READINGS.ids
    (tmp_path / "readings.sqlite").write_text("not a database, and long enough to show it" * 9)
    for path in tmp_path, tmp_path / "absent":
        assert (list(journal.read_backwards(path)), Folder(path).node_ids()) == ([], ())
    assert not list(tmp_path.glob("*.damaged"))
