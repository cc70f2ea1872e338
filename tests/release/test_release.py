"""What a released commit offered, and what it made of its own stored files, still holds."""

import json
from pathlib import Path

import pytest

from tests.release import runs

RELEASE = Path(__file__).parent / "ab961cd"
RELEASES = [Path(__file__).parent / name for name in ("ab961cd", "c3b8726", "51daccf")]


def pinned(name, release=RELEASE):
    return json.loads((release / f"{name}.json").read_text())


def assert_holds(now, then, where=""):
    """Everything in `then` is in `now`, which may have more keys."""
    if isinstance(then, dict):
        for key, value in then.items():
            assert key in now, f"{where}/{key} is gone"
            assert_holds(now[key], value, f"{where}/{key}")
    elif isinstance(then, list):
        assert len(now) == len(then), where
        for index, pair in enumerate(zip(now, then, strict=True)):
            assert_holds(*pair, f"{where}/{index}")
    else:
        assert now == (pytest.approx(then, abs=1e-5) if type(then) is float else then), where


@pytest.mark.slow
@pytest.mark.parametrize("command", pinned("flags", RELEASES[-1]))
def test_no_flag_is_gone(command):
    released = {flag for each in RELEASES for flag in pinned("flags", each).get(command, ())}
    assert released <= set(runs.flags(*command.split()))


@pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)
def test_every_released_call_of_the_library_still_fits(release):
    now = runs.public_names()
    for name, then in pinned("names", release).items():
        parameters = {parameter: (kind, optional) for parameter, kind, optional in now[name]}
        positional = [parameter for parameter, kind, _ in then if kind != "KEYWORD_ONLY"]
        assert list(parameters)[: len(positional)] == positional, name
        for parameter, kind, was_optional in then:
            new_kind, optional = parameters.pop(parameter)
            assert new_kind in (kind, "POSITIONAL_OR_KEYWORD"), (name, parameter)
            assert optional >= was_optional, (name, parameter)
        assert all(optional for _, optional in parameters.values()), name


@pytest.mark.parametrize("kind", runs.POLICIES)
def test_the_same_selections_and_fields(kind):
    now, then = runs.library_run(RELEASE, kind), pinned("library")[kind]
    # An audited node that has not answered now stays asked, in the place of the last one drawn.
    mute = then[5]["nodes"][1]
    for tick, pinned_tick in zip(now, then, strict=True):
        if mute in tick["audit"] and mute not in pinned_tick["audit"]:
            pinned_tick["audit"] = [mute, *pinned_tick["audit"][:-1]]
        pinned_tick["audit"].sort()
        tick["audit"].sort()
    assert_holds(now, then)


def test_the_configuration_gives_the_same_messages_and_metrics(broker, start_daemon, connect):
    client = connect(broker, listen=["#", "/cmnd/#"])
    daemon = start_daemon(broker, "--config", RELEASE / "gfs.toml", "--node-metrics", 20)
    client.publish("nodes/n7/availability", "offline")
    played = runs.daemon_run(RELEASE, client, range(3))
    assert_holds(played, pinned("daemon")["first"])
    assert set(pinned("daemon")["metrics"]) <= {sample.name for sample in daemon.samples()}
    assert client.last(f"/cmnd/{played[-1]['selection']['nodes'][0]}/TelePeriod") == b"60"


def test_the_retained_state_is_resumed(broker, start_daemon, connect):
    client = connect(broker)
    client.publish("state", (RELEASE / "state.json").read_bytes(), retain=True)
    daemon = start_daemon(broker, "--config", RELEASE / "gfs.toml")
    assert_holds(runs.daemon_run(RELEASE, client, range(3, 6)), pinned("daemon")["resumed"])
    assert daemon.metric("gfs_nodes", state="offline") == 1


@pytest.mark.slow
def test_the_backtest_keeps_its_keys_and_their_values():
    now, then = runs.backtest(RELEASE, "--no-memory"), pinned("backtest")
    assert_holds(now, then)
