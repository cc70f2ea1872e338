"""Keeping to a target: the autopilot from nothing, and several quantities under one schedule."""

from math import nan
from statistics import fmean

from benchmarks.real.sets import Figures, Recording, Section
from gfs_sim.backtest.quantities import fit_each, trials_of
from gfs_sim.backtest.rivals import ON_CHANGE, TURNS
from gfs_sim.backtest.steering import Steering
from gfs_sim.backtest.trial import Settings
from gfs_sim.cli.quantities import side_by_side

# Any other set is held to the error that it has with a quarter sampled.
TARGETS = {
    "molene": 0.6,
    "noaa_tmax": 2.2,
    "keti_humidity": 0.15,
    "keti_co2": 15,
    "keti_temp": 0.1,
}
_ROOMS = ("keti_humidity", "keti_co2", "keti_temp")
_STEPS = 400
_SHUFFLES = 8  # what is learned decides what is read next, so one run is largely chance


def from_nothing(recording: Recording) -> Figures:
    target = TARGETS.get(recording.name) or recording.ours.rmse_all
    if recording.steps > _STEPS:
        recording = Recording(recording.folder, _STEPS)
    steering = Steering({"": recording.trial}, {"": target})
    shuffles = (Steering({"": recording.shuffled(seed)}, {"": target}) for seed in range(_SHUFFLES))
    pilots, fitted = [each.autopilot() for each in (steering, *shuffles)], steering.together()
    shares = [100 * (1 - pilot.saved) for pilot in pilots]
    errors = [pilot.scores[""].rmse_all / target for pilot in pilots]
    return {
        "target": target,
        "autopilot: readings %": fmean(shares),
        "autopilot: fewest readings %": min(shares),
        "autopilot: most readings %": max(shares),
        "autopilot: error / target": fmean(errors),
        "autopilot: worst error / target": max(errors),
        "autopilot: coverage %": 100 * fmean(pilot.scores[""].coverage or nan for pilot in pilots),
        "autopilot: busiest node": max(max(pilot.duties) for pilot in pilots),
        "fitted model: readings %": 100 * (1 - fitted.saved),
        "fitted model: error / target": fitted.scores[""].rmse_all / target,
        f"{TURNS}: readings %": 100 * (1 - steering.rival(TURNS).saved),
        f"{ON_CHANGE}: sent %": 100 * (1 - steering.rival(ON_CHANGE).saved),
    }


def together(recording: Recording) -> Figures:
    """In the first set's column. One probe is broken, so junk is played but not scored."""
    rooms = [Recording(recording.folder.with_name(name), recording.steps) for name in _ROOMS]
    if recording.name != _ROOMS[0] or not all(room.folder.is_dir() for room in rooms):
        return {}
    tables, step = side_by_side({room.name: room.readings for room in rooms})
    trials = trials_of(tables, None, Settings(ticks=recording.steps))
    fit_each(trials)
    steering = Steering(trials, {name: TARGETS[name] for name in _ROOMS}, step)
    figures = {}
    for label, schedule in ("one", steering.together()), ("three", steering.separate()):
        figures[f"{label}: wakes %"] = 100 * (1 - schedule.saved)
        figures[f"{label}: busiest node"] = max(schedule.duties)
        for name, score in schedule.scores.items():
            figures[f"{label}: {name} / target"] = score.rmse_all / TARGETS[name]
    return figures


AUTOPILOT = Section("Holding a target over all nodes", from_nothing)
QUANTITIES = Section("Three quantities: one schedule, or three", together)
