"""What the page says of one sensor: in the list, on its card, and among those that need a visit."""

from typing import Any

import numpy as np

from gfs_stream.base.arrays import Mask
from gfs_stream.daemon.core.view import View
from gfs_stream.daemon.page.logged import LoggedReadings
from gfs_stream.engine.controller import Field
from gfs_stream.engine.nodes.modes import Mode
from gfs_stream.engine.quality.detector import ALWAYS_ESTIMATED

# dashboards/alerts.yml has the same limits.
_LOW_PERCENT = 20
_FEW_DAYS = 14


def sensor(view: View, log: LoggedReadings, node: int, quantity: int) -> dict[str, Any]:
    selection = view.selection
    next_report = int(view.next_reports[node])
    if selection is not None and next_report < 0 and node in selection.nodes:
        next_report = selection.tick
    last_report = view.last_reports[node]
    if np.isnan(last_report) and len(logged := log.of(view, quantity, view.ids[node])):
        last_report = logged[0, 0]
    return {
        **troubles(view, node),
        **estimate(view.quantities[quantity].field, node),
        "control": Mode(view.modes[node]).control,
        "duty": view.duties[node],
        "last_report": last_report,
        "ticks_to_report": next_report - selection.tick if selection and next_report >= 0 else None,
    }


def troubles(view: View, node: int) -> dict[str, Any]:
    """All that is held against a node, and its battery."""
    replaces = view.setup.policy.replace_suspects
    return {
        "id": view.ids[node],
        "suspicions": [
            {
                "quantity": quantity.name,
                **suspicion._asdict(),
                "estimated": replaces or suspicion.reason in ALWAYS_ESTIMATED,
            }
            for quantity in view.quantities
            if (suspicion := quantity.progress.suspects.get(node))
        ],
        "online": view.online[node],
        "silent": view.silent[node],
        "battery": view.batteries[node],
        "days_left": view.days_left[node],
        "low": is_low(view, node),
    }


def is_low(view: View, nodes: int | slice) -> Mask:
    """Whether the battery needs changing soon."""
    low: Mask = (view.batteries[nodes] <= _LOW_PERCENT) | (view.days_left[nodes] <= _FEW_DAYS)
    return low


def estimate(field: Field | None, node: int) -> dict[str, Any]:
    """There are `bounds` only while the node's silence confines it to an interval."""
    if field is None or node < 0:
        return {"value": None, "std": None}
    known = {"value": field.values[node], "std": field.std[node]}
    if field.bounds is not None and np.isfinite(bounds := field.bounds[:, node]).all():
        known["bounds"] = bounds.tolist()
    return known
