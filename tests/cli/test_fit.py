"""`gfs-stream fit`."""

import numpy as np
import pytest
from click.testing import CliRunner

from gfs_stream.base.errors import InputError
from gfs_stream.cli.commands.fit import fit
from gfs_stream.model.store import load_model
from tests.support.histories import site, write_site

SITE = site(12)


def run(*arguments):
    return CliRunner().invoke(fit, list(map(str, arguments)), catch_exceptions=False)


@pytest.mark.slow
@pytest.mark.parametrize("option", [None, "--graph", "--nodes"])
def test_fit_writes_a_model_of_the_history(tmp_path, option):
    values = SITE.draw(50, gaps=0.05)
    history, nodes = write_site(SITE, values, tmp_path)
    result = run(
        "--history", history, "--out", tmp_path / "m", *([option, nodes] if option else [])
    )
    assert result.stdout.endswith("m: a model of 12 nodes, from 50 time steps\n")
    model = load_model(tmp_path / "m")
    assert model.ids == SITE.network.ids
    assert (model.positions is not None) == bool(option)
    np.testing.assert_allclose(model.mean, np.nanmean(values, axis=0), atol=0.5)


@pytest.mark.parametrize(
    ("out", "message"), [("readings.csv", "also an input"), ("absent/m", "does not exist")]
)
def test_a_bad_destination_is_refused_and_nothing_is_lost(tmp_path, out, message):
    history, _ = write_site(SITE, SITE.draw(20), tmp_path)
    before = history.read_bytes()
    with pytest.raises(InputError, match=message):
        run("--history", history, "--out", tmp_path / out)
    assert history.read_bytes() == before
