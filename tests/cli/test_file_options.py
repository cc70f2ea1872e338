import click
import pytest

from gfs_stream.base.errors import InputError
from gfs_stream.cli.options.config import Configurable
from gfs_stream.cli.options.files import file_options, readings_option
from gfs_stream.network import FileOptions


@click.command()
@file_options
@click.option("--other")
def command(file_options, other):
    return file_options, other


def run(line):
    return command.main(line.split(), standalone_mode=False)


def test_no_flags_mean_detect_everything():
    assert run("") == (FileOptions(), None)


def test_flags_arrive_as_one_argument():
    expected = FileOptions(columns=(("id", "a=b"),), missing=("-1",), graph_header=False)
    assert run("--column ID=a=b --missing -1 --graph-header no --other x") == (expected, "x")


@pytest.mark.parametrize("line", ["--column id", "--column size=a", "--encoding hex"])
def test_a_bad_value_names_its_flag(line):
    with pytest.raises((InputError, click.UsageError)) as caught:
        run(line)
    assert line.split()[0] in getattr(caught.value, "param_hint", str(caught.value))


@click.command()
@readings_option("--history", "--readings", "history", help="")
@file_options
def reader(history, file_options):
    return [path.name for path in history], file_options


@pytest.mark.parametrize(
    ("line", "variable", "names"),
    [
        ("--history a b --step 5m --readings c:d", None, ["a", "b", "c:d"]),
        ("--step 5m", "a:b", ["a", "b"]),
        ("--step 5m", "c:d", ["c:d"]),
        ("--step 5m --config one.toml", None, ["a"]),
        ("--step 5m --config two.toml", None, ["a", "b"]),
    ],
)
def test_readings_take_several_paths(file, tmp_path, monkeypatch, line, variable, names):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("GFS_HISTORY", variable or "")
    for name in ("a", "b", "c:d"):
        file("", name)
    file('history = "a"', "one.toml")
    file('history = ["a", "b"]', "two.toml")
    words = [*line.split(), "--quantity", "co2"]
    result = Configurable(reader, lambda: [reader]).main(words, standalone_mode=False)
    assert result == (names, FileOptions(step=300, quantity="co2"))
