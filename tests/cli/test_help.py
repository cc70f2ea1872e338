"""The help is ordered, true, and needs none of the slow imports."""

import dataclasses
import subprocess
import sys

import pytest

import gfs_stream
from gfs_stream.cli.commands.run import run
from gfs_stream.cli.options.sections import sections_of
from gfs_stream.daemon.core.settings import Settings
from gfs_stream.daemon.transport.broker import Broker
from gfs_stream.devices.families import FAMILIES
from gfs_stream.engine.nodes.modes import CONTROLS

OPTIONS = {option.name: option for option in run.params}


@pytest.mark.parametrize("words", ["--help", "run --help", "run --budjet 3"])
def test_help_and_a_mistyped_option_import_nothing_slow(words):
    command = [sys.executable, "-X", "importtime", "-m", "gfs_stream", *words.split()]
    log = subprocess.run(command, capture_output=True, text=True).stderr
    imported = {line.rpartition("|")[2].strip() for line in log.splitlines()}
    assert "click" in imported
    assert not imported & {"numpy", "structlog", "rich", "aiohttp", "aiomqtt"}


def test_the_defaults_are_those_of_the_library():
    defaults = run.make_context("run", []).params
    differing = {
        field.name
        for source in (gfs_stream.Policy, Settings, Broker)
        for field in dataclasses.fields(source)
        if field.name in defaults and (defaults[field.name] or None) != (field.default or None)
    }
    # A library's tick has no length, and `broker` is the URL of a `Broker`.
    assert differing == {"tick", "broker"}
    assert defaults["broker"] == Broker().url


def test_every_control_and_preset_is_offered():
    assert set(OPTIONS["control"].type.choices) == set(CONTROLS)
    assert [name for name in FAMILIES if name not in OPTIONS["preset"].help] == []


def test_every_option_of_run_has_a_heading():
    sections = sections_of("run", run.params)
    assert len(sections["Start with these"]) == 6
    assert [option.name for option in sections["Other options"]] == ["log_level"]


def test_the_library_s_names_are_found_on_use():
    assert all(getattr(gfs_stream, name).__name__ == name for name in gfs_stream.__all__)
    assert set(gfs_stream.__all__) <= set(dir(gfs_stream))
    assert not hasattr(gfs_stream, "Controler")
