"""Which control to use: of those that kept to the errors, the one that took least energy."""

import shlex
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from gfs_sim.backtest.rivals import HEARTBEAT, ON_CHANGE, TURNS
from gfs_sim.backtest.steering import Schedule, Steering
from gfs_sim.backtest.trial import AUTOPILOT, CHANGE

MEASURE_COST = 0.05
# The daemon steers by its estimate of the error, so it lands on either side of a target.
TOLERANCE = 1.05

_CONTROLS = {AUTOPILOT: "ahead", CHANGE: "change", TURNS: "none", ON_CHANGE: "none"}
_BOUNDED = (CHANGE, ON_CHANGE)  # only these always measure, and so can promise a largest error
_UNITS = {"d": 86400, "h": 3600, "m": 60}


class Advice(NamedTuple):
    """If no schedule `holds` the errors, this one comes nearest. `setup` is for the devices."""

    schedule: Schedule
    holds: bool
    setup: str
    command: str


def advise(steering: Steering, schedules: Sequence[Schedule], measure_cost: float) -> Advice | None:
    """None if no schedule that could be recommended was played."""
    allowed = _BOUNDED if steering.max_errors else _CONTROLS
    candidates = [schedule for schedule in schedules if schedule.method in allowed]
    if not candidates:
        return None
    holding = [each for each in candidates if _overrun(each, steering.targets) <= TOLERANCE]
    if holding:
        best = min(holding, key=lambda schedule: schedule.energy(measure_cost))
    else:
        best = min(candidates, key=lambda schedule: _overrun(schedule, steering.targets))
    return Advice(best, bool(holding), _setup(steering, best), _command(steering, best))


def _overrun(schedule: Schedule, targets: Mapping[str, float]) -> float:
    """The largest ratio of an RMSE to its target."""
    errors = ((schedule.scores[name].rmse_all, target) for name, target in targets.items())
    return max((float("inf") if e is None else e / target for e, target in errors), default=0)


def _setup(steering: Steering, schedule: Schedule) -> str:
    if schedule.method == AUTOPILOT:
        return (
            "Devices sleep until the daemon wants a reading. These figures are for waking them on "
            "demand (--control now); booking each wake ahead may take more readings."
        )
    if schedule.method == CHANGE:
        return "Devices measure in every tick, and the daemon sets the change at which they send."
    if schedule.method == TURNS:
        period = schedule.available / max(schedule.sent, 1)
        rule = f"every {period:,.1f} ticks"
    else:
        rule = f"a change of more than {schedule.setting:g}, and at least every {HEARTBEAT} ticks"
    return f"Set each device to send {rule}. That needs no daemon, but this one watches them:"


def _command(steering: Steering, schedule: Schedule) -> str:
    control = _CONTROLS[schedule.method]
    words = ["gfs-stream", "run", "--control", control]
    step = steering.tick or steering.first.step
    words += ["--tick", _duration(step) if step else "SECONDS"]
    for alarm in steering.first.settings.alarms:
        for limit in alarm.limits(None):
            named = f"{alarm.quantity}={limit.level:g}".removeprefix("=")
            words += [f"--alarm-{limit.kind}", named]
    if control == "none":
        return shlex.join(words)
    for option, errors in (
        ("--target-error", steering.targets),
        ("--max-error", steering.max_errors),
    ):
        for name, error in errors.items():
            words += [option, f"{name}={error:g}" if name else f"{error:g}"]
    if schedule.budget is not None:
        words += ["--budget", str(schedule.budget)]
    settings = steering.first.settings
    for option, nodes in ("--include", settings.include), ("--exclude", settings.exclude):
        for node in nodes:
            words += [option, node]
    if settings.max_duty != "auto":
        words += ["--max-duty", f"{settings.max_duty:g}"]
    return shlex.join(words)


def _duration(seconds: float) -> str:
    for unit, length in _UNITS.items():
        if seconds % length == 0:
            return f"{seconds // length:g}{unit}"
    return f"{seconds:g}s"
