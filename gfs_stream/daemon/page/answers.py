"""What the top of the page says: the error, the savings, who needs a visit, and the learning."""

from typing import Any

import numpy as np

from gfs_stream.daemon.core.view import QuantityView, View
from gfs_stream.daemon.page.sensors import alarmed, is_low, troubles
from gfs_stream.engine.calibration.budget import WINDOW
from gfs_stream.engine.nodes.states import State
from gfs_stream.engine.status import TOLERANCE

_MOST_LISTED = 50


def answers(view: View) -> dict[str, Any]:
    settings = view.setup.settings
    control = view.setup.policy.control
    return {
        "time": view.time,
        "seconds": view.seconds,
        "progress": [_progress(view, quantity) for quantity in view.quantities],
        "window": WINDOW,
        "tolerance": TOLERANCE,
        "saved": view.saved,
        "saved_on_change": view.saved_on_change,
        "busiest": view.busiest,
        "control": control,
        "heartbeat": view.selection and view.selection.heartbeat,
        "steers": settings.controls != {"none"},
        "commands": settings.commands,
        "attention": _attention(view),
        # A missed target has a place of its own.
        "notices": [
            sentence
            for subject, sentence in view.problems.items()
            if not subject.startswith("target")
        ],
    }


def _progress(view: View, quantity: QuantityView) -> dict[str, Any]:
    progress = quantity.progress
    error = progress.error
    # Without memory each tick stands alone, so the last field's error is all that there is.
    if error is None and not view.takes_turns and quantity.field and quantity.field.estimated_mse:
        error = quantity.field.estimated_mse**0.5
    return {
        "target": progress.target,
        "error": error,
        "held": progress.holds_target,
        "threshold": progress.threshold,
        "phase": progress.phase,
        "strangers": progress.strangers,
        "refits": progress.refits,
        "adopted": progress.adopted,
    }


def _attention(view: View) -> dict[str, Any]:
    states = np.array([quantity.conditions.states for quantity in view.quantities])
    failing, missing, unsure = (
        np.flatnonzero((states == state).any(axis=0))
        for state in (State.FAILING, State.MISSING, State.UNSURE)
    )
    suspects = [node for quantity in view.quantities for node in quantity.progress.suspects]
    low = np.flatnonzero(is_low(view, slice(None)))
    kinds = {
        "alarm": alarmed(view),
        "failing": failing,
        "suspect": np.setdiff1d(np.array(suspects, np.intp), failing),
        "low": low[np.argsort(view.batteries[low], kind="stable")],
        "missing": missing,
    }
    listed = [nodes[:_MOST_LISTED] for nodes in kinds.values()]
    if len(missing) > _MOST_LISTED:  # an outage, which the map shows better than names do
        listed.pop()
    return {
        "count": len(np.unique(np.concatenate(list(kinds.values())))),
        "kinds": {kind: len(nodes) for kind, nodes in kinds.items()} | {"unsure": len(unsure)},
        "nodes": [troubles(view, node) for node in dict.fromkeys(np.concatenate(listed).tolist())],
    }
