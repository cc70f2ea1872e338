"""What the page takes from the log, and how much work it may cause."""

from contextlib import closing
from types import SimpleNamespace

import pytest

from gfs_stream.daemon.core.batch import Batch
from gfs_stream.daemon.page import logged
from gfs_stream.daemon.page.logged import DAY, LoggedReadings
from gfs_stream.daemon.store.journal import FILE_NAME, Journal


def write(folder, times, quantity=""):
    with closing(Journal(folder / FILE_NAME, writable=True)) as journal:
        for step, time in enumerate(times):
            journal.write(Batch(step, step, time, readings={quantity: {"a": step, "b": -step}}))


def view(folder, now, names=("",)):
    quantities = [SimpleNamespace(name=name) for name in names]
    return SimpleNamespace(time=now, setup=SimpleNamespace(state_dir=folder), quantities=quantities)


@pytest.mark.parametrize(
    ("times", "now", "steps"),
    [
        ([DAY * day for day in range(10)], 9 * DAY, [9, 8, 7, 6, 5, 4, 3, 2]),
        ([10, 20, 500, 510, 30, 40], 40, [5, 4, 1, 0]),  # the clock was set back
        ([10, None, 30], 30, [2, 0]),
        ([10, 20], None, []),
    ],
)
def test_a_week_comes_back_in_the_order_of_time(tmp_path, times, now, steps):
    write(tmp_path, times)
    found = LoggedReadings().of(view(tmp_path, now), 0, "a")
    assert found.tolist() == [[times[step], step] for step in steps]


def test_a_lone_quantity_that_got_a_name_keeps_its_readings(tmp_path):
    write(tmp_path, [1])
    log, named = LoggedReadings(), view(tmp_path, 1, ["temperature", "humidity"])
    assert [len(log.of(named, quantity, "a")) for quantity in (0, 1)] == [1, 0]


def test_requests_share_one_bounded_read(tmp_path, monkeypatch):
    monkeypatch.setattr(logged, "_MOST_READINGS", 6)
    write(tmp_path, range(100))
    log = LoggedReadings()
    assert log.of(view(tmp_path, 99), 0, "a")[:, 1].tolist() == [99, 98, 97]
    (tmp_path / FILE_NAME).unlink()
    assert log.of(view(tmp_path, 99), 0, "b")[:, 1].tolist() == [-99, -98, -97]
    monkeypatch.setattr(logged, "_SECONDS_BETWEEN_READS", 0)
    assert not len(log.of(view(tmp_path, 99), 0, "b"))


def test_a_damaged_log_gives_nothing_and_is_left_alone(tmp_path):
    (tmp_path / FILE_NAME).write_bytes(b"not a database" * 100)
    assert not len(LoggedReadings().of(view(tmp_path, 1), 0, "a"))
    assert (tmp_path / FILE_NAME).read_bytes() == b"not a database" * 100
