"""Snapshots of earlier releases, brought to the present version."""

import numpy as np

from gfs_stream.engine.nodes.states import Cause
from gfs_stream.engine.snapshot import Snapshot

VERSION = 3


def migrated(stored: Snapshot) -> Snapshot:
    """`stored` in the present version. Version 1 did not say which it was."""
    if "version" not in stored:
        stored = _from_version_1(stored)
    if stored["version"] == 2:
        stored = _from_version_2(stored)
    return stored


def _from_version_2(stored: Snapshot) -> Snapshot:
    """It had no states, so each device that reports on change is unsure until it next does."""
    roster = stored["roster"] | {"gone": None, "unanswered": None, "expected": None}
    quantities = {name: old and _with_states(old) for name, old in stored["quantities"].items()}
    return stored | {"version": np.array(3), "roster": roster, "quantities": quantities}


def _with_states(old: Snapshot) -> Snapshot:
    hold = old["estimator"]["hold"]
    was_read = hold["counts"] > 0
    states = dict.fromkeys(["states", "causes", "ages", "pending"]) | {
        "unread": np.where(was_read, hold["ages"], np.inf),
        "breaks": np.where(was_read, Cause.DAEMON, Cause.NO_REPORT),
    }
    if on_change := old.get("on_change"):
        on_change = dict.fromkeys(["anchors", "shifts", "looked"]) | on_change
        on_change["silence"] = on_change["silence"] | {"crossings": None}
    return old | {"states": states, "on_change": on_change}


def _from_version_1(stored: Snapshot) -> Snapshot:
    quantities = {name: _quantity(old) for name, old in stored["quantities"].items()}
    roster = stored["roster"] | {"rested": None}
    return stored | {
        "version": np.array(2),
        "roster": roster,
        "schedule": migrated_turns(stored["schedule"]),
        "shadow": None,
        "quantities": quantities,
    }


def migrated_turns(stored: Snapshot) -> Snapshot:
    """The schedule's part, which the retained `state` holds too. Version 2 only added keys."""
    if not stored:
        return stored
    appointments = {"habits": None} | stored["appointments"]
    periods = {"reviews": None, "share": None} | stored["periods"]
    return stored | {"appointments": appointments, "periods": periods}


def _quantity(old: Snapshot) -> Snapshot:
    """The calibration starts afresh, since its factors meant other things."""
    if not old:
        return old
    watch = old["watch"]
    readings = watch["last"][0]
    implausible = watch["spikes"]["shown"] & watch["named"]
    # Version 1 kept the readings of suspects from the hold.
    hold = old["combined"]["held"]
    keeps_own = watch["named"] & ~implausible
    hold = hold | {
        "values": np.where(keeps_own, readings, hold["values"]),
        "ages": np.where(keeps_own, watch["unread"], hold["ages"]),
    }
    gate = {
        "last": hold["values"],
        "range": np.array([hold["values"], hold["values"]]),
        "doubted": np.where(implausible & (readings != hold["values"]), readings, np.nan),
        "codes": watch["spikes"]["rejected"] * implausible,
        "glitches": watch["spikes"]["spikes"],
        "erratic": implausible,
    }
    monitor = (
        watch
        | dict.fromkeys(["waiting", "phase"])
        | {
            "implausible": implausible,
            "readings": readings,
            "fields": np.tile(hold["values"], (4, 1)),
            "stuck": watch["repeats"]
            | {"changes": hold["counts"] * ~np.isnan(watch["repeats"]["quanta"])},
            "bias": watch["departures"] | dict.fromkeys(["plateau", "plateau_ticks"]),
        }
    )
    target = old["target"]
    is_known = ~np.isnan(target["square"])
    budget = {
        **{key: target[key] for key in ("debt", "recent_share", "usual_share")},
        "shares": target["ticks"],
        "square": np.array(np.nan_to_num(target["square"])),
        "ticks": np.array(20 * is_known),
        "known": np.array(is_known),
    }
    return {
        "surprised": None,
        "excess": None,
        "range": {"lowest": np.array(np.fmin.reduce(watch["repeats"]["range"][0], initial=np.inf))},
        "gate": gate,
        "estimator": {"hold": hold, "filter": old["combined"].get("inner")},
        "budget": budget,
        "monitor": monitor,
        "learner": old.get("learner"),
    }
