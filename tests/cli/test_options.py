"""Flags, variables and the configuration file; and one line for each kind of bad input."""

import json
import socket
import sys
from pathlib import Path

import pytest

from gfs_stream.cli import main
from tests.support.grid import write_grid
from tests.support.waiting import free_port


@pytest.fixture
def gfs(tmp_path, monkeypatch, capsys):
    """Runs the command in this process, in a folder with nodes.csv. Returns code, output, log."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    monkeypatch.setattr("signal.signal", lambda *_: None)
    write_grid(tmp_path / "nodes.csv", [*(f"n{i}" for i in range(34)), "a b", "c,d"])

    def run(*arguments, config=None, **variables):
        if config is not None:
            (tmp_path / "gfs.toml").write_bytes(
                config if isinstance(config, bytes) else config.encode()
            )
            arguments += ("--config", "gfs.toml")
        with monkeypatch.context() as patch, pytest.raises(SystemExit) as stopped:
            patch.setattr(sys, "argv", ["gfs-stream", *map(str, arguments)])
            for name, value in variables.items():
                patch.setenv(name, value)
            main()
        return stopped.value.code, *capsys.readouterr()

    return run


def planned(result):
    code, output, log = result
    assert code == 0, log
    return json.loads(output)


def test_a_flag_beats_a_variable_which_beats_the_file(gfs):
    config = 'graph = "nodes.csv"\nbudget = 3\njson = true\nmax_exchanges = 1\nno-commands = true'
    assert planned(gfs("plan", config=config))["budget"] == 3
    assert planned(gfs("plan", config=config, GFS_BUDGET="4"))["budget"] == 4
    assert planned(gfs("plan", "--budget", 5, config=config, GFS_BUDGET="4"))["budget"] == 5


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_paths_are_relative_to_the_file_however_it_was_saved(gfs, tmp_path, encoding):
    (tmp_path / "etc").mkdir()
    text = 'version = 1\r\nGraph = "../nodes.csv"\r\nbudget = "2"\r\n'
    (tmp_path / "etc" / "gfs.toml").write_text(text, encoding=encoding, newline="")
    assert planned(gfs("plan", "--json", GFS_CONFIG="etc/gfs.toml"))["node_count"] == 36


def test_include_and_exclude_take_ids_with_spaces_and_commas(gfs):
    base = "plan", "--graph", "nodes.csv", "--budget", 5, "--json"
    usual = planned(gfs(*base))["nodes"]
    nodes = planned(
        gfs(
            *base,
            "--include",
            "c,d",
            "--include",
            "n0, a b",
            GFS_EXCLUDE=",".join(set(usual) - {"n0", "a b", "c,d"}),
        )
    )["nodes"]
    assert set(nodes[:3]) == {"c,d", "n0", "a b"}
    assert not set(nodes[3:]) & set(usual)


@pytest.mark.parametrize(
    "model",
    [
        [],
        ["--bandwidth", 4],
        ["--bandwidth", 4, "--basis", "fgft"],
        ["--bandwidth", 4, "--mu", "1e-4", "--operator", "normalised"],
    ],
)
def test_each_further_node_lowers_the_expected_error(gfs, model):
    plan = planned(gfs("plan", "--graph", "nodes.csv", "--budget", 9, "--json", *model))
    errors = plan["expected_rmse_by_count"]
    assert len(set(plan["nodes"])) == len(errors) == 9
    assert errors == sorted(errors, reverse=True)
    assert 0 < plan["expected_rmse"] == errors[-1] < errors[0] < 1
    if model:  # orthonormal columns, so the prior variances sum to the bandwidth
        assert errors[-1] ** 2 == pytest.approx(plan["objective"] / 4)


def test_a_misspelt_variable_is_pointed_out(gfs):
    code, _, log = gfs(
        "plan", "--graph", "nodes.csv", "--budget", 2, GFS_BANDWITH="3", GFS_STREAM_PORT="1"
    )
    assert code == 0
    assert "did you mean GFS_BANDWIDTH" in log
    assert "GFS_STREAM_PORT" not in log


def assert_one_line(result, cause):
    code, output, log = result
    assert (code, output) == (2, "")
    lines = [line for line in log.splitlines() if not line.startswith("{")]
    assert len(lines) == 1 and cause in lines[0], log


@pytest.fixture
def run(gfs):
    """`run`, kept away from the default addresses in case it should start."""
    safe = {"GFS_BROKER": f"mqtt://127.0.0.1:{free_port()}", "GFS_HTTP": "127.0.0.1:0"}
    return lambda *arguments, **options: gfs(
        "run", "--graph", "nodes.csv", *arguments, **safe | options
    )


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--budget 0", "0 is not in the range"),
        ("--bandwidth 37", "from 1 to the 36 nodes, not 37"),
        ("--budgte 3", "--budget"),
        ("--nodes missing.csv", "missing.csv"),
        ("--model nodes.csv", "nodes.csv"),
        ("--model nodes.csv --bandwidth 2", "give one"),
        ("--basis fgft", "--bandwidth"),
        ("--bandwidth 3 --mu nan", "mu must be"),
        ("--include n99", "'n99' is not in the network"),
        ("--tick 0s", "'0s' is not a positive duration"),
        ("--tick soon", "'soon'"),
        ("--beta -1", "'-1' is not auto"),
        ("--beta nan", "'nan'"),
        ("--http 127.0.0.1:99999", "HOST:PORT"),
        ("--broker http://127.0.0.1", "not a broker URL"),
        ("--broker mqtt://me:s3/cret@127.0.0.1", "'…@127.0.0.1' is not a broker URL"),
        ("--ca-file nodes.csv", "mqtts://"),
        ("--broker mqtts://127.0.0.1:1 --ca-file nodes.csv", "nodes.csv: not a readable PEM"),
        ("--password-file nodes.csv", "--username"),
        ("--preset zigbee", "choose from zigbee2mqtt"),
        ("--network=", "name"),
        ("--max-duty 30", "a share above 0 and up to 1"),
        ("--max-sleep 1.5", "a whole number of ticks, or a duration"),
        ("--target-error 0", "--target-error"),
        ("--target-error nan", "a positive number"),
        ("--target-error 0.3 --target-error humidity=2", "give each NAME="),
        ("--alias n1", "is not NEW=OLD"),
        ("--alias n1=n2", "both as nodes"),
        ("--alias a=n1 --alias b=n1", "in another alias too"),
        ("--alias a=b --alias b=n1", "write a=n1"),
        ("--learn --history gone.csv", "gone.csv"),
    ],
)
def test_a_bad_flag_gets_one_line(run, arguments, cause):
    result = run("--budget", 3, *arguments.split())
    assert_one_line(result, cause)
    assert result[2].count("\n") == 1


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        ("control = 'now'", "--budget"),
        ("[[alarms]]\nbellow = 0", "alarms table 1: unknown key 'bellow'; did you mean 'below'?"),
        ("[[alarms]]\nbelow = 0\n[[alarms]]\nnodes = 'n1'", "table 2: an alarm needs a limit"),
        ("[[alarms]]\nbelow = 0\nfor = 'soon'", "table 1: 'soon' is not a positive duration"),
        ("alarm-below = nan", "below must be a number"),
        ("budjet = 3", "gfs.toml: unknown key 'budjet'; did you mean 'budget'?"),
        ("budget = 1.5", "budget in gfs.toml: '1.5'"),
        ("budget = true", "budget in gfs.toml"),
        ("budget = [1]", "takes one value"),
        ("budget = 3\ntick = 5m", "line 2"),
        (b"budget = 3\nunit = '\xb0C'", "line 2: TOML must be saved as UTF-8"),
        ("version = 2", "this release reads 1"),
        ("password = 's3cret'", "GFS_PASSWORD"),
        ("budget = 3\n[[devices]]\nreading-topik = 'a/{id}'", "did you mean 'reading-topic'"),
        ("budget = 3\n[[devices]]\nreading-topic = 'a/+'", "table 1: the topic 'a/+' needs {id}"),
        ("budget = 3\n[[devices]]\nreading-topic = '#/{id}'", "not a topic filter"),
        ("budget = 3\n[[devices]]\ncommand-topic = '+/{id}'", "must be one topic"),
        ("budget = 3\n[[devices]]\npreset = 'homie'\nnodes = ['x']", "'x' is not in the network"),
    ],
)
def test_a_bad_file_gets_one_line(run, config, cause):
    assert_one_line(run(config=config), cause)


@pytest.mark.parametrize(
    ("arguments", "variables", "quantities", "targets", "unit"),
    [
        ("--target-error 1", {"GFS_UNIT": "deg C, dry"}, (), {"": 1}, "deg C, dry"),
        ("", {"GFS_TARGET_ERROR": "b=1, a=2", "GFS_UNIT": "K"}, ("b", "a"), {"b": 1, "a": 2}, "K"),
        (
            "--preset tasmota --preset tasmota:humidity --target-error Humidity=2 --target-error 1",
            {},
            ("temperature", "Humidity"),
            {"temperature": 1, "Humidity": 2},
            None,
        ),
    ],
)
def test_quantities_are_named_by_options_and_presets(
    run, monkeypatch, arguments, variables, quantities, targets, unit
):
    setups = []
    monkeypatch.setattr(
        "gfs_stream.cli.commands.serving.serve", lambda ctx, read: setups.append(read(ctx))
    )
    run(*arguments.split(), **variables)
    (setup,) = setups
    assert (setup.settings.quantities, setup.policy.target_error) == (quantities, targets)
    assert setup.settings.unit_of(0) == unit and setup.state_dir.name == "default"


def test_a_largest_error_alone_names_quantities_and_starts_learning(run, monkeypatch):
    setups = []
    monkeypatch.setattr(
        "gfs_stream.cli.commands.serving.serve", lambda ctx, read: setups.append(read(ctx))
    )
    config = "control = 'change'\nmax-error = {a = 1, b = 2}"
    run(config=config, GFS_REPLACE_SUSPECTS="true")
    (setup,) = setups
    assert setup.settings.quantities == ("a", "b") and setup.state_dir.name == "default"
    assert setup.policy.max_error == {"a": 1, "b": 2} and setup.policy.replace_suspects
    assert_one_line(run("--max-error", 1), "--max-error needs --control change")


def test_a_history_that_is_for_fit_does_not_stop_run(run, monkeypatch):
    monkeypatch.setattr(
        "gfs_stream.cli.commands.serving.serve",
        lambda ctx, read: sys.exit(read(ctx).state_dir or 7),
    )
    assert run(config="budget = 3\nhistory = 'gone.csv'")[0] == 7


def test_export_says_what_is_missing(gfs):
    assert_one_line(gfs("export", "--state-dir", ".", "--out", "x.csv"), "no log of readings")
    Path("readings.sqlite").write_text("time,a\n" * 100)
    assert_one_line(gfs("export", "--state-dir", ".", "--out", "x.csv"), "not a database")


def test_a_bad_variable_and_a_busy_port_get_one_line(run):
    assert_one_line(run(GFS_BUDGET="many"), "GFS_BUDGET: 'many'")
    with socket.create_server(("127.0.0.1", 0)) as busy:
        assert_one_line(run("--budget", 3, "--http", busy.getsockname()[1]), "already in use")


def test_a_plot_of_an_unknown_format_is_refused_before_any_work(gfs):
    result = gfs("plan", "--graph", "nodes.csv", "--budget", 2, "--plot", "plan.jpg")
    assert_one_line(result, "plan.jpg must end in .png, .svg or .pdf")
    assert result[2].count("\n") == 1


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("Geant2012.graphml", 40),
        ("Geant2012.gml", 40),
        ("power.gml", 4941),
        ("1138_bus.mtx", 1138),
        ("los_adj.csv", 207),
        ("stations.csv", 280),
        ("weather_stations.csv", 49),
        ("mote_locs.txt", 54),
    ],
)
def test_published_files_plan_as_they_are(gfs, real_data, name, count):
    plan = planned(gfs("plan", "--graph", real_data / "files" / name, "--budget", 10, "--json"))
    assert (plan["node_count"], len(set(plan["nodes"]))) == (count, 10)


def test_a_file_in_the_wrong_option_is_recognised(gfs, tmp_path):
    (tmp_path / "places.csv").write_text(
        "id,lat,lon\n" + "".join(f"{i},48.{i},-4.{i}\n" for i in range(20))
    )
    assert_one_line(gfs("fit", "--history", "places.csv", "--out", "m"), "table of nodes")
    rows = "".join(
        f"2026-01-{day:02},{day % 5}.5,{day % 3}.5,{day % 4}.5\n" for day in range(1, 21)
    )
    (tmp_path / "readings.csv").write_text("time,a,b,c\n" + rows)
    assert gfs("fit", "--readings", "readings.csv", "--out", "m")[0] == 0
    assert_one_line(gfs("plan", "--graph", "m", "--budget", 1), "give it as --model")
