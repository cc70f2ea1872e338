"""`check` and `fill --mend`, from a file of two quantities."""

import csv
import json
from datetime import datetime, timedelta

import numpy as np
import pytest
from click.testing import CliRunner

from gfs_stream.cli import cli

NAMES = ["<b>[red]Küche", "hall", "attic", "study", "cellar"]
TIMES = [(datetime(2026, 1, 1) + timedelta(hours=hour)).isoformat() for hour in range(300)]
TRUTH = 20 + 2 * np.sin(np.arange(300) / 4)[:, None] + np.arange(5) / 2


def invoke(*words):
    result = CliRunner().invoke(cli, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


@pytest.fixture
def export(tmp_path):
    table = TRUTH + np.random.default_rng(0).normal(0, 0.05, TRUTH.shape)
    with (path := tmp_path / "export.csv").open("w", encoding="utf-8") as file:
        file.write("time,sensor,temperature (°C),humidity (%)\n")
        for (step, node), value in np.ndenumerate(table):
            warmth = value + 3 * (node == 0 and step >= 200)
            humidity = 50 if node == 2 and 100 <= step < 180 else 90 - 2 * value
            file.write(f"{TIMES[step]},{NAMES[node]},{warmth:.2f},{humidity:.1f}\n")
    return path


def test_every_quantity_is_checked(export):
    document = json.loads(invoke("check", "--readings", export, "--json").stdout.splitlines()[-1])
    assert document["version"] == 1
    stuck, offset = sorted(document["findings"], key=lambda each: each["start"])
    assert list(offset) == ["node", "quantity", "kind", "start", "end", "size", "text"]
    assert (stuck["node"], stuck["kind"], stuck["end"]) == ("attic", "stuck", TIMES[179])
    assert (offset["node"], offset["start"], offset["end"]) == (NAMES[0], TIMES[200], None)
    assert "humidity" in stuck["quantity"] and "°C" in offset["text"]
    assert offset["size"] == pytest.approx(3, abs=0.1)


def test_names_stay_text_in_the_table_and_on_the_page(export, tmp_path):
    page = tmp_path / "check.html"
    assert NAMES[0] in invoke("check", "--readings", export, "--html", page).stdout
    text = page.read_text(encoding="utf-8")
    assert "&lt;b&gt;[red]Küche" in text and NAMES[0] not in text
    assert (text.count('class="strip"'), text.count('class="chart"')) == (10, 2)
    assert "<script" not in text and "http" not in text


def test_with_nothing_wrong_it_says_so_and_what_it_could_not_judge(tmp_path):
    (path := tmp_path / "two.csv").write_text("time,a,b\n2026-01-01,1.5,2\n2026-01-02,2.5,3\n")
    output = invoke("check", "--readings", path).stdout
    assert "nothing wrong was found" in output and "Not judged against peers" in output


@pytest.mark.slow
def test_mend_replaces_what_check_finds(export, tmp_path):
    out = tmp_path / "out.csv"
    for flags, error in ([], 3), (["--mend"], 0):
        invoke("fill", "--readings", export, "--quantity", "temperature", "--out", out, *flags)
        rows = list(csv.DictReader(out.read_text(encoding="utf-8-sig").splitlines()))
        values = np.array([float(row[NAMES[0]]) for row in rows])
        assert values[200:] - TRUTH[200:, 0] == pytest.approx(error, abs=0.4)
