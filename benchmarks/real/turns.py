"""Memory and turns at a fixed budget, beside no memory and the two rivals."""

from benchmarks.real.sets import Figures, Recording, Section, with_settings
from gfs_sim.backtest.rivals import ON_CHANGE, RIVALS, TURNS
from gfs_sim.backtest.steering import Steering
from gfs_stream.engine.offline.planning import make_plan


def at_a_quarter(recording: Recording) -> Figures:
    trial, budget, ours = recording.trial, recording.budget, recording.ours
    forgetful = with_settings(trial, memory=False).score("learned", budget)
    changing = trial.score(ON_CHANGE, budget)
    plan = make_plan(trial.learned, trial.settings.policy(budget), trial.network)
    return {
        "nodes": len(trial.ids),
        "budget": budget,
        "ours": ours.rmse,
        "no memory": forgetful.rmse,
        TURNS: trial.score(TURNS, budget).rmse,
        ON_CHANGE: changing.rmse,
        f"{ON_CHANGE}: sent / ours": changing.sent / ours.sent,
        f"{ON_CHANGE}: measured / ours": changing.measured / ours.measured,
        "ours, over all nodes": ours.rmse_all,
        "ours, over all nodes, steady": ours.steady_rmse_all,
        "what plan expects of that": plan.errors[-1],
        "coverage %": 100 * ours.coverage,
        "wild %": 100 * ours.wild,
        "busiest node": ours.busiest,
        "busiest node, no memory": forgetful.busiest,
    }


def at_equal_error(recording: Recording) -> Figures:
    trial, ours = recording.trial, recording.ours
    steering, available = Steering({"": trial}, {"": ours.rmse_all}), trial.online.sum()
    held, changing = map(steering.rival, RIVALS)
    return {
        "RMSE over all nodes": ours.rmse_all,
        "ours %": 100 * ours.sent / available,
        f"{TURNS} %": 100 * held.sent / available,
        f"{ON_CHANGE}: sent %": 100 * changing.sent / available,
        f"{ON_CHANGE}: measured %": 100 * changing.measured / available,
    }


TURNS_TAKEN = Section("RMSE at unsampled nodes, with a quarter sampled", at_a_quarter)
EQUAL_ERROR = Section("Readings needed for the error that we have with a quarter", at_equal_error)
