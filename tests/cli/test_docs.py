"""The docs' examples run, and their lists are whole."""

import csv
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import gfs_stream
from gfs_stream.cli.plan import plan
from gfs_stream.cli.run import run
from gfs_stream.devices.topics import Topics
from tests.support.grid import write_grid
from tests.support.waiting import wait_until

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def page(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


def blocks(name, language):
    return re.findall(rf"```{language}\n(.*?)```", page(name), re.DOTALL)


@pytest.fixture
def own_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ids = ["harbour", "airport", "cellar", "attic", *(f"n{i}" for i in range(16))]
    levels = np.array(list(write_grid(tmp_path / "nodes.csv", ids).values()))
    rng = np.random.default_rng(0)
    with (tmp_path / "readings.csv").open("w", newline="") as file:
        rows = [[hour, *rng.normal(levels + 3 * np.sin(hour / 4), 0.1)] for hour in range(60)]
        csv.writer(file).writerows([["time", *ids], *rows])


def test_the_walk_from_two_files_to_a_daemon(own_files, broker, start_daemon):
    lines = "".join(blocks("getting-started.md", "sh")).splitlines()
    commands = [shlex.split(line) for line in lines if line.startswith("gfs-")]
    assert [words[1] for words in commands] == ["backtest", "fit", "plan", "run", "replay", "run"]
    outputs = {}
    for program, command, *arguments in commands:
        if command == "run":
            start_daemon(broker, *arguments)
            continue
        if command == "replay":
            arguments += ["--broker", broker.url, "--pace", "lockstep"]
        words = [sys.executable, "-m", program.replace("-", "_"), command, *arguments]
        outputs[command] = subprocess.run(words, capture_output=True, text=True, check=True).stdout
    assert "Smallest budget" in outputs["backtest"]
    assert "Sample 10 of 20 nodes, learned model" in outputs["plan"]
    assert "50" in outputs["replay"]


def test_the_configuration_examples_start_a_daemon(own_files, broker, start_daemon, connect):
    Path("gfs.toml").write_text(blocks("options.md", "toml")[0] + blocks("devices.md", "toml")[0])
    client = connect(broker, listen=["selection", "/cmnd/#"])
    start_daemon(broker, "--config", "gfs.toml", "--commands")
    assert "harbour" in client.json("selection")["nodes"]
    assert wait_until(lambda: client.last("/cmnd/attic/Power")) in (b"ON", b"OFF")


def test_the_library_example(own_files, capsys):
    exec(blocks("architecture.md", "python")[0], {})
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == 24
    assert float(lines[-1].split()[2]) == pytest.approx(19 + 3 * np.sin(59 / 4), abs=0.5)


def test_every_option_topic_and_library_name_is_documented():
    text = page("options.md") + page("files.md")
    for param in (*run.params, *plan.params):
        assert any(f"`{flag}" in text for flag in param.opts + param.secondary_opts), param.opts
    for name in vars(Topics("default")).keys() - {"root"}:
        assert f"`{name}`" in page("topics.md")
    for name in gfs_stream.__all__:
        assert f"`{name}`" in page("architecture.md")


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere(path):
    for target in re.findall(r"\]\((?!http)([^)]+)\)", path.read_text(encoding="utf-8")):
        name, _, anchor = target.partition("#")
        linked = path.parent / name if name else path
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE)
            slugs = [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]
            assert anchor in slugs, target
