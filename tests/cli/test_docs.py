"""The manual's commands and examples run, and its lists are whole."""

import csv
import inspect
import json
import operator
import os
import re
import runpy
import shlex
import signal
import subprocess
import sys
import tomllib
from pathlib import Path

import click
import pytest
from click.testing import CliRunner

import gfs_sim.cli
import gfs_stream.cli
import gfs_stream.network
from gfs_sim.cli.example import example
from gfs_stream.devices.families import FAMILIES
from gfs_stream.devices.wire.topics import Topics
from tests.support.waiting import require, wait_until

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PROGRAMS = {"gfs-stream": gfs_stream.cli.cli, "gfs-sim": gfs_sim.cli.cli}
# These words are added, to make a command short.
BRIEFLY = {
    "backtest": ["--ticks=12", "--budget=10", "--method=learned"],
    "fleet": ["--ticks=10", "--pace=1ms", "--json"],
    "replay": ["--pace=lockstep"],
}


def page(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


def blocks(name, language):
    return re.findall(rf"```{language}\n(.*?)```", page(name), re.DOTALL)


def commands(name):
    lines = "".join(blocks(name, "sh")).replace("\\\n", "").replace("&&", "\n").splitlines()
    return [shlex.split(line.removesuffix("&"), comments=True) for line in lines]


def output(*words, **options):
    done = subprocess.run(words, capture_output=True, text=True, timeout=120, **options)
    assert done.returncode == 0, (words, done.stderr)
    return done.stdout


def write_short_example(folder):
    example([folder], standalone_mode=False)
    readings = Path(folder, "readings.csv")
    readings.write_text("".join(readings.read_text().splitlines(keepends=True)[:125]))


class Reader:
    """Types a page's commands, with a broker of its own. A new daemon stops the last."""

    def __init__(self, broker, start_daemon):
        self.broker, self.daemon, self._start_daemon = broker, None, start_daemon
        self._address = "-h", "127.0.0.1", "-p", str(broker.port)

    def follow(self, name):
        """The last output of each command."""
        outputs = {}
        for words in commands(name):
            key = words[1] if words[0].startswith(("gfs-", "make", "kill")) else words[0]
            outputs[key] = self.type(*words)
        return outputs

    def type(self, *words):
        match words:
            case ["gfs-stream", "run", *arguments]:
                return self._run(arguments)
            case [program, "fleet" | "replay" | "release" as command, *arguments]:
                if command == "release":  # the pages say to stop the daemon first
                    assert self.daemon.stop() == 0
                arguments += [*BRIEFLY.get(command, []), f"--broker={self.broker.url}"]
                return output(sys.executable, "-m", program.replace("-", "_"), command, *arguments)
            case ["gfs-sim", "example", folder]:
                return write_short_example(folder)
            case ["gfs-stream" | "gfs-sim" as program, command, *arguments]:
                words = [command, *arguments, *BRIEFLY.get(command, [])]
                done = CliRunner().invoke(PROGRAMS[program], words, catch_exceptions=False)
                assert done.exit_code == 0, done.output
                return done.stdout
            case ["mosquitto_pub", *arguments]:
                return output(require("mosquitto_pub"), *self._address, *arguments)
            case ["mosquitto_sub", *arguments]:
                return self._first_values(arguments)
            case ["kill", "-HUP", "$!"]:
                self.daemon.process.send_signal(signal.SIGHUP)
                return self.daemon.wait_metric("gfs_reloads_total", 1, result="taken")
            case ["kill", "$!"]:
                return self.daemon.stop()
            case ["make", *arguments]:
                return self._make(*arguments)
            case ["python3", *arguments]:
                return output(sys.executable, *arguments, "--without-pip")
            case [".", script]:
                return output("sh", "-c", f". {script} && command -v python")
            case ["pip", "install", "."]:
                offline = "--no-deps", "--no-index", "--no-build-isolation", "--no-compile"
                pip = sys.executable, "-m", "pip", "--python", ".venv/mine", "install", "--quiet"
                # The new environment borrows this one's packages, to build with and to run on.
                borrowed = os.environ | {"PYTHONPATH": os.pathsep.join(self._packages())}
                output(*pip, *offline, "--ignore-installed", ROOT, env=borrowed)
                return output(".venv/mine/bin/gfs-stream", "--help", env=borrowed)
        raise AssertionError(f"no test runs {words}")

    @staticmethod
    def _packages():
        return [path for path in sys.path if path.endswith("-packages")]

    def _first_values(self, arguments):
        """Listens until a field has one."""
        words = require("mosquitto_sub"), *self._address, "-W", "60", *arguments
        with subprocess.Popen(words, stdout=subprocess.PIPE) as listener:
            try:
                return next(filter(any, (json.loads(line)["values"] for line in listener.stdout)))
            finally:
                listener.kill()

    def _run(self, arguments):
        assert self.daemon is None or self.daemon.stop() == 0
        quick = [] if "external" in arguments else ["--tick=200ms"]
        self.daemon = self._start_daemon(self.broker, *arguments, *quick)
        return self.daemon

    def _make(self, target, *variables):
        """In this environment. `check` and `test` would run this test again, so they only print."""
        make = require("make"), "-f", ROOT / "Makefile", "-o", "pyproject.toml", target
        if target != "demo":
            return output(*make, "--dry-run")
        Path(".venv/demo").mkdir(parents=True)
        Path(".venv/demo/bin").symlink_to(Path(sys.executable).parent)
        Path(".venv/demo/installed").touch()
        return output(*make, "ARGS=--ticks=3 --pace=1ms")


@pytest.fixture
def reader(tmp_path, monkeypatch, broker, start_daemon):
    monkeypatch.chdir(tmp_path)
    return Reader(broker, start_daemon)


@pytest.fixture
def example_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_short_example(".")


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_every_command_on_a_page_has_the_options_that_it_is_given(path):
    """Also for the pages that no test below follows, such as those that need root."""
    for words in commands(path):
        if (program := PROGRAMS.get(Path(words[0]).name if words else "")) is None:
            continue
        if words[1].startswith("-"):
            continue
        command = program.get_command(click.Context(program), words[1])
        assert command is not None, words
        known = {flag for param in command.params for flag in (*param.opts, *param.secondary_opts)}
        given = {word.partition("=")[0] for word in words if word.startswith("--")}
        assert given <= {*known, "--help"}, words


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_every_toml_example_is_valid(path):
    for block in blocks(path, "toml"):
        assert tomllib.loads(block)


def test_the_readme(reader):
    said = reader.follow("../README.md")
    assert "Live page  http://127.0.0.1:" in said["demo"]
    assert "ruff check" in said["check"]
    assert "pytest" in said["test"]
    assert "release" in said["pip"]
    assert "Only watching" in said["run"].log


def test_getting_started(reader):
    said = reader.follow("getting-started.md")
    assert json.loads(said["fleet"])["devices"] == 10
    assert said["mosquitto_sub"] == [7.9]


def test_connecting_devices(example_files, reader, connect):
    daemon = reader.follow("devices.md")["run"]
    assert daemon.metric("gfs_target_error", quantity="humidity") == 2

    Path("gfs.toml").write_text(blocks("tables.md", "toml")[0])
    client = connect(reader.broker, listen=["/cmnd/#"])
    reader.type("gfs-stream", "run", "--config=gfs.toml", "--graph=nodes.csv", "--budget=30")
    assert wait_until(lambda: client.last("/cmnd/attic/Power")) == b"ON"
    message = re.search(r"# (\{.*\})", blocks("tables.md", "toml")[0])[1]
    reader.type("mosquitto_pub", "-t", "plant/gateway", "-m", message)
    reader.daemon.wait_metric("gfs_samples", 1)


def test_from_a_history(reader):
    said = reader.follow("history.md")
    assert "Smallest budget" in said["backtest"]
    assert "Sample 10 of 30 nodes, learned model, in turns" in said["plan"]
    assert "50 ticks" in said["replay"]
    assert all(map(all, csv.reader(Path("filled.csv").read_text().splitlines())))


def test_fewer_sensors_and_more_places(reader):
    Path("places.csv").write_text(blocks("places.md", "csv")[0])
    assert reader.follow("places.md")["plan"].startswith("Add 3 sensors")
    assert Path("filled.csv").read_text().split()[0].endswith(",vines,pond")
    assert "Outside" not in reader.daemon.log


def test_operating(example_files, reader):
    Path("gfs.toml").write_text(blocks("operating.md", "toml")[0])
    start, *rest = commands("operating.md")
    reader.type(*start)
    reader.type("mosquitto_pub", "-t", "gfs/default/nodes/harbour/reading", "-m", "7.9")
    assert 7.9 in reader.type("mosquitto_sub", "-t", "gfs/default/field")
    *_, released = [reader.type(*words) for words in rest]
    assert Path("logged.csv").read_text().split()[1].endswith(",7.9")
    assert released.startswith("Released 30 nodes")


@pytest.mark.slow
def test_the_library_example(example_files, capsys):
    capsys.readouterr()
    names = {}
    exec("".join(blocks("library.md", "python")), names)
    results = re.findall(r"(\S+) ± \S+, (\d+)% saved", capsys.readouterr().out)
    assert len(results) == 3
    for value, saved in results:
        assert float(value) == pytest.approx(names["history"].values[119, 0], abs=1)
        assert int(saved) > 25


def test_the_library_s_signatures_are_true():
    for line in "".join(blocks("library.md", "text")).splitlines():
        name, listed = re.fullmatch(r"([\w.]+)\((.*)\)(?: -> .*)?", line).groups()
        owner = gfs_stream if hasattr(gfs_stream, name.split(".")[0]) else gfs_stream.network
        real = dict(inspect.signature(operator.attrgetter(name)(owner)).parameters)
        real.pop("self", None)
        shown = dict(word.partition("=")[::2] for word in listed.split(", ") if word != "*")
        shown.pop("", None)
        if shown.pop("...", None) is None:
            assert list(shown) == list(real), name
        for parameter, default in shown.items():
            value = eval(default, vars(gfs_stream.network)) if default else inspect.Parameter.empty
            assert real[parameter].default == value, (name, parameter)


def test_the_page_of_options_is_current():
    generator = runpy.run_path(str(ROOT / "docs/generate_options.py"))
    assert page("options.md") == generator["page"](), "run python docs/generate_options.py"


def test_every_topic_preset_and_public_name_is_documented():
    members = [name for name in vars(gfs_stream.Controller) if not name.startswith("_")]
    for name, names in {
        "topics.md": vars(Topics("default")).keys() - {"root"},
        "presets.md": FAMILIES,
        "library.md": [*gfs_stream.__all__, *members],
    }.items():
        assert [word for word in names if not re.search(rf"`{word}[`(]", page(name))] == []


def test_the_architecture_names_every_package_and_only_what_exists():
    named = set(re.findall(r"`([\w./]*(?:/|\.py))`", page("architecture.md")))
    package = ROOT / "gfs_stream"
    assert {f"{path.parent.name}/" for path in package.glob("*/__init__.py")} <= named
    folders = ROOT, package, ROOT / "sim/gfs_sim", *package.iterdir()
    assert [name for name in named if not any((top / name).exists() for top in folders)] == []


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
