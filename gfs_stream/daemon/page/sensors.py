"""What the page says of one sensor: in the list, on its card, and among those that need a visit."""

from collections import defaultdict
from functools import lru_cache
from typing import Any

import numpy as np

from gfs_stream.base.arrays import NO_NODES, Floats, Indices, Mask
from gfs_stream.daemon.core.events import LOW_DAYS, LOW_PERCENT
from gfs_stream.daemon.core.view import View
from gfs_stream.daemon.page.logged import LoggedReadings
from gfs_stream.engine.controller import Field
from gfs_stream.engine.nodes.modes import Mode
from gfs_stream.engine.nodes.states import Cause, State


def names_of(view: View) -> tuple[str, ...]:
    """The page's nodes: the sensors, and then the places."""
    return view.ids + view.setup.settings.places


def places_in(view: View, field: Field) -> Floats:
    """A row of values and a row of `std`. They are NaN in a field that was made for others."""
    shape = 2, len(view.setup.settings.places)
    fits = field.places is not None and field.places.shape == shape
    return np.asarray(field.places) if fits else np.full(shape, np.nan)


def sensor(view: View, log: LoggedReadings, node: int, quantity: int) -> dict[str, Any]:
    shown = view.quantities[quantity]
    if node >= len(view.ids):
        unknown = dict.fromkeys(("duty", "last_report", "ticks_to_report"))
        return troubles(view, node) | unknown | place_estimate(view, shown.field, node)
    selection = view.selection
    next_report = int(view.next_reports[node])
    if selection is not None and next_report < 0 and node in selection.nodes:
        next_report = selection.tick
    last_report = view.last_reports[node]
    if np.isnan(last_report) and len(logged := log.of(view, quantity, view.ids[node])):
        last_report = logged[0, 0]
    return {
        **troubles(view, node),
        **estimate(shown.field, node),
        "state": State(shown.conditions.states[node]).label,
        "control": Mode(view.modes[node]).control,
        "duty": view.duties[node],
        "last_report": last_report,
        "ticks_to_report": next_report - selection.tick if selection and next_report >= 0 else None,
    }


def troubles(view: View, node: int) -> dict[str, Any]:
    """All that is held against a node, and its battery."""
    name = names_of(view)[node]
    named = {"id": name, "alarms": _alarms_by_node(view).get(name, [])}
    if node >= len(view.ids):
        return named | {"suspicions": [], "doubts": [], "battery": None}
    return named | {
        "suspicions": [
            {"quantity": quantity.name, **suspicion._asdict()}
            for quantity in view.quantities
            if (suspicion := quantity.progress.suspects.get(node))
        ],
        "doubts": [
            {
                "quantity": quantity.name,
                "state": State(quantity.conditions.states[node]).label,
                "cause": Cause(quantity.conditions.causes[node]).text,
                "ticks": quantity.conditions.ages[node],
            }
            for quantity in view.quantities
            if quantity.conditions.causes[node]
        ],
        "battery": view.batteries[node],
        "days_left": view.days_left[node],
        "low": is_low(view, node),
    }


def alarmed(view: View) -> Indices:
    """The nodes that are beyond a limit."""
    if not (alarms := _alarms_by_node(view)):
        return NO_NODES
    return np.flatnonzero([name in alarms for name in names_of(view)])


@lru_cache(maxsize=1)
def _alarms_by_node(view: View) -> dict[str, list[dict[str, Any]]]:
    """The other kinds of event follow from what the page shows anyway."""
    alarms = defaultdict(list)
    for event in view.alarms:
        if event.limit is not None:
            alarms[event.node].append(event.content)
    return alarms


def is_low(view: View, nodes: int | slice) -> Mask:
    """Whether the battery needs changing soon."""
    low: Mask = (view.batteries[nodes] <= LOW_PERCENT) | (view.days_left[nodes] <= LOW_DAYS)
    return low


def place_estimate(view: View, field: Field | None, node: int) -> dict[str, Any]:
    value, std = places_in(view, field)[:, node - len(view.ids)] if field else (None, None)
    return {"value": value, "std": std, "state": State.PLACE.label}


def estimate(field: Field | None, node: int) -> dict[str, Any]:
    """There are `bounds` only while the node's silence confines it to an interval."""
    if field is None or node < 0:
        return {"value": None, "std": None}
    known = {"value": field.values[node], "std": field.std[node]}
    if field.conditions is not None:
        known["state"] = State(field.conditions.states[node]).label
    if field.bounds is not None and np.isfinite(bounds := field.bounds[:, node]).all():
        known["bounds"] = bounds.tolist()
    return known
