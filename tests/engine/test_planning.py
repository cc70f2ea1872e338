"""A plan in turns, against the controller on a field that behaves as its model says."""

import json

import numpy as np
import pytest
from click.testing import CliRunner

from gfs_stream import Controller, Policy, fit_model, save_model, smooth_model
from gfs_stream.cli.commands.plan import plan as command
from gfs_stream.engine.offline.planning import make_plan
from tests.support.histories import site

SITE = site(16)


@pytest.fixture(scope="module")
def field():
    values = SITE.draw(900) - SITE.mean
    for step in range(1, len(values)):
        values[step] = 0.9 * values[step - 1] + np.sqrt(1 - 0.9**2) * values[step]
    return SITE.mean + values


@pytest.fixture(scope="module")
def model(field):
    return fit_model(SITE.readings(field[:600]))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"max_duty": 0.5}, {"memory": False, "max_duty": 0.3}], ids=str
)
def test_the_steady_error_and_the_duties_come_true(model, field, options):
    plan = make_plan(model, policy := Policy(4, **options))
    controller, turns, misses = Controller(model, policy), np.zeros(16), []
    for tick, row in enumerate(field[600:]):
        nodes = controller.open_tick(tick).nodes
        assert tick or nodes.tolist() == plan.nodes.tolist()
        controller.report(nodes, row[nodes])
        misses.append(controller.close_tick().values - row)
        turns[nodes] += 1
    assert plan.errors[-1] == pytest.approx(np.sqrt(np.mean(np.square(misses[20:]))), rel=0.12)
    assert (np.diff(plan.errors) < 0).all() and len(plan.errors) == 5
    assert plan.duties.sum() == pytest.approx(4)
    # The controller also follows each node's recent surprises, which no plan can know.
    assert np.abs(plan.duties - turns / 300).mean() < 0.04
    assert plan.duties.max() == pytest.approx(turns.max() / 300, abs=0.04)


@pytest.mark.filterwarnings("error")
def test_a_budget_for_every_node_leaves_next_to_no_error(model):
    plan = make_plan(model, Policy(99))
    assert 0 <= plan.errors[-1] < 0.1 * plan.errors[0] < np.inf
    assert (plan.duties == 1).all()


def test_a_graph_model_in_turns_is_worse_than_standing_and_says_what_it_cannot_do():
    smooth = smooth_model(SITE.network, 4)
    standing, in_turns = (make_plan(smooth, Policy(4, max_duty=cap)) for cap in (1, 0.2))
    assert standing.errors[-1] < in_turns.errors[-1] < 1
    assert sorted(standing.duties) == [0] * 12 + [1] * 4
    assert "cannot be kept" in in_turns.problems[0]


@pytest.mark.slow
def test_the_command_names_the_busiest_node_in_text_json_and_picture(model, tmp_path):
    def plan(*more):
        words = ["--model", tmp_path / "m", "--budget", 4, *more]
        return CliRunner().invoke(command, map(str, words)).stdout

    save_model(model, tmp_path / "m")
    text, figures = plan("--plot", tmp_path / "plan.svg"), json.loads(plan("--json"))
    node, duty = figures["busiest"].values()
    assert figures["takes_turns"] and duty == max(figures["duties"].values()) < 0.35
    assert figures["expected_rmse"] == figures["expected_rmse_by_count"][-1]
    assert f"error: {figures['expected_rmse']:.3f}" in text
    assert f"busiest node, {node}, is sampled in {duty:.0%}" in text
    assert f">{node}<" in (tmp_path / "plan.svg").read_text()
