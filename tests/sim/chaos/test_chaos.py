import os
import re
import subprocess
import sys

import pytest
from click.testing import CliRunner

from gfs_sim.chaos.play import play
from gfs_sim.chaos.scenario import CONTROLS, KINDS, draw
from gfs_sim.cli.chaos import chaos
from gfs_stream.daemon.app.gaps import Gaps

# The later ones have each found a fault.
SEEDS = [0, 1, 3, 5, 2, 7, 16, 19, 27, 54, 123, 147, 160, 178, 264, 276, 306, 363, 1022, 1052]
NEEDS_DOUBT_AFTER_A_GAP = 12


def test_a_hundred_seeds_draw_every_fault_family_and_control():
    scenarios = list(map(draw, range(100)))
    assert {fault.kind for it in scenarios for fault in it.faults} == set(KINDS)
    pairs = {(family, it.control_of(family)) for it in scenarios for family in it.families}
    assert pairs == {(family, control) for family in CONTROLS for control in CONTROLS[family]}


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_every_promise_holds(seed):
    outcome = play(draw(seed))
    assert outcome.breach is None
    assert outcome.scored.total() > 400


@pytest.mark.slow
def test_a_seed_repeats_exactly_whatever_the_process_and_its_variables(tmp_path):
    def printed(**variables):
        command = [sys.executable, "-m", "gfs_sim", "chaos", "--seed", "12", "--trace"]
        return subprocess.check_output(command, env=os.environ | variables, text=True)

    first = printed(PYTHONHASHSEED="1")
    second = printed(PYTHONHASHSEED="2", GFS_STATE_DIR=str(tmp_path), GFS_MAX_SLEEP="3")
    assert "Every promise held" in first
    digest = re.compile(r"digest is \w+")
    assert digest.findall(first) == digest.findall(second) != []
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_broken_promise_is_named_with_its_seed_and_tick(monkeypatch):
    monkeypatch.setattr(Gaps, "doubt", lambda *_, **__: None)
    result = CliRunner().invoke(chaos, ["--seed", str(NEEDS_DOUBT_AFTER_A_GAP)])
    assert result.exit_code == 1
    named = rf"Seed {NEEDS_DOUBT_AFTER_A_GAP} broke at tick \d+.* the promise that a quiet"
    assert re.search(named, result.output)
