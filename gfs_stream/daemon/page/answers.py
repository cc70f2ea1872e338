"""What the top of the page says: the error, the savings, who needs a visit, and the learning."""

from typing import Any

import numpy as np

from gfs_stream.daemon.setup import is_mixed
from gfs_stream.daemon.view import QuantityView, View

# dashboards/alerts.yml has the same limits.
_LOW_PERCENT, _FEW_DAYS = 20, 14
_MOST_LISTED = 50


def answers(view: View) -> dict[str, Any]:
    settings = view.setup.settings
    return {
        "time": view.time,
        "seconds": view.seconds,
        "progress": [_progress(quantity) for quantity in view.quantities],
        "saved": view.saved,
        "busiest": view.busiest,
        "steers": view.setup.policy.control != "none" or is_mixed(settings),
        "commands": settings.commands,
        "attention": _attention(view),
        # A missed target has a place of its own.
        "notices": [
            sentence
            for subject, sentence in view.problems.items()
            if not subject.startswith("target")
        ],
    }


def troubles(view: View, node: int) -> dict[str, Any]:
    """All that is held against a node, and its battery."""
    return {
        "id": view.ids[node],
        "suspicions": [
            {"quantity": quantity.name, **suspicion._asdict()}
            for quantity in view.quantities
            if (suspicion := quantity.progress.suspects.get(node))
        ],
        "silent": view.silent[node],
        "battery": view.batteries[node],
        "days_left": view.days_left[node],
        "low": view.batteries[node] <= _LOW_PERCENT or view.days_left[node] <= _FEW_DAYS,
    }


def _progress(quantity: QuantityView) -> dict[str, Any]:
    progress, field = quantity.progress, quantity.field
    error = progress.error
    if error is None and field is not None and field.estimated_mse is not None:
        error = field.estimated_mse**0.5
    return {
        "target": progress.target,
        "error": error,
        "held": progress.holds_target,
        "phase": progress.phase,
        "strangers": progress.strangers,
        "refits": progress.refits,
        "adopted": progress.adopted,
    }


def _attention(view: View) -> dict[str, Any]:
    suspects = {node for quantity in view.quantities for node in quantity.progress.suspects}
    low = np.flatnonzero((view.batteries <= _LOW_PERCENT) | (view.days_left <= _FEW_DAYS))
    kinds = {
        "suspect": np.array(sorted(suspects), np.intp),
        "silent": np.flatnonzero(view.silent),
        "low": low[np.argsort(view.batteries[low], kind="stable")],
    }
    listed = np.concatenate([nodes[:_MOST_LISTED] for nodes in kinds.values()])
    return {
        "count": len(np.unique(np.concatenate(list(kinds.values())))),
        "kinds": {kind: len(nodes) for kind, nodes in kinds.items()},
        "nodes": [troubles(view, node) for node in dict.fromkeys(listed.tolist())],
    }
