import click
import pytest

from gfs_stream.base.errors import InputError
from gfs_stream.cli.file_options import file_options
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
