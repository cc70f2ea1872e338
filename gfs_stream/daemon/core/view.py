"""The latest of everything, for other threads to read. It is replaced, never changed."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from gfs_stream.base.arrays import Floats, Indices, Mask, picked
from gfs_stream.base.types import Positions
from gfs_stream.daemon.core.events import Event
from gfs_stream.daemon.core.setup import Setup
from gfs_stream.engine.controller import Field, Selection
from gfs_stream.engine.nodes.states import Cause, Codes, Conditions, State
from gfs_stream.engine.snapshot import positions_in
from gfs_stream.engine.status import Outlook, Progress
from gfs_stream.model.field_model import FieldModel

_RECENT_TICKS = 2016  # a week of five-minute ticks
_RECENT_VALUES = 250_000


@dataclass(frozen=True)
class FieldScore:
    """How one field went. The errors that are known later are added then.

    `error` is `Progress.error` as it stood after this field. `repair` is the seconds from the
    opening of its tick to the selection.
    """

    tick: int
    estimated_mse: float | None
    latency: float
    audit_mse: float | None = None
    true_mse: float | None = None
    error: float | None = None
    repair: float | None = None


@dataclass(frozen=True, eq=False)
class QuantityView:
    """`name` is empty for a lone quantity that was given none. `history` is oldest first.

    `conditions` are the nodes' states as of the last tick that was closed, even with no `field`.
    """

    name: str
    unit: str | None
    model: FieldModel | None
    progress: Progress
    field: Field | None
    history: tuple[FieldScore, ...]
    conditions: Conditions
    forecast: Outlook | None = None


@dataclass(frozen=True, eq=False)
class ClosedTick:
    """A tick whose field is made, in the positions of its own `ids`. The others are by quantity."""

    tick: int
    time: float
    ids: tuple[str, ...]
    readings: Mapping[int, Mapping[int, float]]
    fields: tuple[Field | None, ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class View:
    """Nodes are positions in `ids`, and NaN is unknown.

    `time` is when the tick of `selection` opened, as Unix time, and `seconds` how long it lasts.
    `next_reports` is the tick in which each node is expected, or −1. `last_reports` is the `time`
    of the tick in which each last reported during this run. `modes` holds each node's `Mode`.
    `problems` are by subject. `alarms` are the events that have begun and not ended.
    """

    setup: Setup
    ids: tuple[str, ...]
    takes_turns: bool
    online: Mask
    silent: Mask
    selection: Selection | None
    time: float | None
    seconds: float | None
    quantities: tuple[QuantityView, ...]
    duties: Floats
    saved: float | None
    busiest: float | None
    next_reports: Indices
    batteries: Floats
    days_left: Floats
    problems: Mapping[str, str]
    recent: tuple[ClosedTick, ...]
    saved_on_change: float | None
    last_reports: Floats
    modes: Codes
    alarms: tuple[Event, ...] = ()

    @property
    def positions(self) -> Positions | None:
        return self.setup.positions_of(self.ids)


def with_latest(recent: tuple[ClosedTick, ...], latest: ClosedTick) -> tuple[ClosedTick, ...]:
    """The larger the network, the fewer ticks are kept."""
    room = min(_RECENT_TICKS, _RECENT_VALUES // max(len(latest.ids) * len(latest.fields), 1))
    return (*recent, latest)[-room:] if room else ()


def moved(field: Field, old_ids: tuple[str, ...], ids: tuple[str, ...]) -> Field:
    """`field` in the order of `ids`."""
    places = positions_in(old_ids, ids)
    conditions = field.conditions and Conditions(
        picked(field.conditions.states, places, State.UNSURE),
        picked(field.conditions.causes, places, Cause.NO_REPORT),
        picked(field.conditions.ages, places, 0),
        picked(field.conditions.unread, places, np.inf),
    )
    return replace(
        field,
        conditions=conditions,
        values=picked(field.values, places),
        std=picked(field.std, places),
        bounds=None if field.bounds is None else picked(field.bounds, places),
        wild=np.flatnonzero(np.isin(places, field.wild)),
        suspect=np.flatnonzero(np.isin(places, field.suspect)),
    )
