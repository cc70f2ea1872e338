"""This checkout beside release 51daccf, on the work that a small or a middling fleet gives.

The release comes from the git history, and the recordings from the folder that SENSOR_DATA names.
Every measurement runs in a process of its own, with one of the two trees on its path.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import click

from benchmarks.common import Row, shown

_RELEASE = "51daccf"
_ROOT = Path(__file__).parents[1]
_DATA = Path(os.environ.get("SENSOR_DATA", _ROOT.parent / "shared" / "data")).resolve()
_HOUSE = _DATA / "house_temp" / "readings.csv"
_CHINA = _DATA / "china_pm25" / "readings.csv"
_JOBS = Path(__file__).with_name("release_jobs.py")


def release() -> Iterator[Row]:
    command = "git", "-C", _ROOT, "archive", _RELEASE, "gfs_stream", "sim"
    try:
        archive = subprocess.run(command, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        click.echo(f"Nothing is compared with release {_RELEASE}: git cannot find it.", err=True)
        return
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        trees = _ROOT, Path(folder)
        yield from _without_recordings(trees)
        if _HOUSE.exists() and _CHINA.exists():
            yield from _on_the_house(trees)
            yield from _on_china(trees, Path(folder, "china.model"))
        else:
            click.echo(f"{_DATA} lacks house_temp or china_pm25: set SENSOR_DATA.", err=True)


def _without_recordings(trees: tuple[Path, Path]) -> Iterator[Row]:
    for words in "--help", "run --budjet 3":
        runs = [[_job(tree, "command", *words.split()) for tree in trees] for _ in range(5)]
        for figure in "seconds", "megabytes":
            yield _beside(f"`gfs-stream {words}`, {figure}", figure, runs)
    runs = [[_job(tree, "paper") for tree in trees] for _ in range(8)]
    yield _beside("The paper's tick and field, N=1,000", "tick", runs)


def _on_the_house(trees: tuple[Path, Path]) -> Iterator[Row]:
    runs = [[_job(tree, "memory", _HOUSE, 9, 2000, 1000) for tree in trees] for _ in range(2)]
    yield _beside("A tick with memory on `house_temp`", "tick", runs)
    turns = [_job(tree, "autopilot", _HOUSE, 3000, "now") for tree in trees]
    for work, figure in ("A tick", "tick"), ("All refits", "refits"):
        yield _beside(f"{work} of the autopilot on it", figure, [turns])
    for work, figure in ("Its error", "error"), ("Its share of readings", "share"):
        yield _beside(work, figure, [turns])
    change = _job(trees[0], "autopilot", _HOUSE, 3000, "change")
    row = _beside("A tick with `--control change`", "tick", [[change, turns[0]]])
    yield Row(row.work, row.ratio, "× one with turns", row.detail)
    words = "gfs_sim", "backtest", "--readings", _HOUSE, "--target-error", 0.2
    runs = [[_timed(tree, *words) for tree in trees]]
    yield _beside("`gfs-sim backtest --target-error 0.2` on it", "seconds", runs)


def _on_china(trees: tuple[Path, Path], model: Path) -> Iterator[Row]:
    runs = [[_job(tree, "memory", _CHINA, 1000, 700, 100) for tree in trees]]
    yield _beside("A tick on 1,000 nodes of `china_pm25`", "tick", runs)
    yield _beside("Its error", "error", runs)
    words = "gfs_stream", "fit", "--history", _CHINA, "--out", model
    yield _beside("`fit` on all of it", "seconds", [[_timed(tree, *words) for tree in trees]])


def _beside(work: str, figure: str, runs: list[list[dict[str, float]]]) -> Row:
    """Each of the `runs` is a pair: our figures, then those that they are held against.

    The least of each side counts, since a busy machine only ever adds time.
    """
    ours, theirs = (min(pair[side][figure] for pair in runs) for side in (0, 1))
    show = shown if figure in ("seconds", "tick", "refits") else "{:.3g}".format
    return Row(work, ours / theirs, "× the release", f"{show(ours)} against {show(theirs)}")


def _job(tree: Path, *words: object) -> dict[str, float]:
    return json.loads(_python(tree, _JOBS, *words))


def _timed(tree: Path, *words: object) -> dict[str, float]:
    start = time.perf_counter()
    _python(tree, "-m", *words)
    return {"seconds": time.perf_counter() - start}


def _python(tree: Path, *words: object) -> str:
    env = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, [tree, tree / "sim"]))}
    env.pop("PYTHONDONTWRITEBYTECODE", None)
    command = [sys.executable, "-P", *map(str, words)]
    done = subprocess.run(command, env=env, capture_output=True, text=True)
    if done.returncode:
        raise click.ClickException(f"{' '.join(command)} failed in {tree}:\n{done.stderr}")
    return done.stdout
