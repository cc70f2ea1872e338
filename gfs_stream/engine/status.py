"""What the controller hands out: its decisions, and how things are going."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gfs_stream.base.arrays import NO_NODES, Floats, Indices, Mask
from gfs_stream.engine.estimation.interface import Estimate
from gfs_stream.engine.nodes.states import Conditions, State
from gfs_stream.engine.quality.detector import Suspicion

TOLERANCE = 1.05  # a target holds while the error is within this factor of it


@dataclass(frozen=True, eq=False)
class Selection:
    """The nodes to sample in a tick, and how they differ from the last tick's.

    `replaced` and `improved` count the exchanges of each kind. `rested` are the nodes just given
    up on for their silence. `objective` is the posterior variance, summed over the network.

    For `ahead` devices, `next_reports` is the tick in which each should next report if it does in
    this one. For `interval` devices, `periods` is each one's in ticks, or 0 if it has none yet.
    `expected` has a low and a high row for each quantity. An `ahead` device whose reading is
    outside them should report again in the next tick, and `next_report` allows for that. The
    library's `Controller.report` also writes it into `next_reports`. A `LiveController` never does.

    A `change` device takes up `thresholds`, by quantity, and the `heartbeat` in ticks when it next
    reports. `notices` are sentences for the log, each given once.
    """

    tick: int
    nodes: Indices
    added: Indices
    removed: Indices
    audit: Indices
    rested: Indices
    replaced: int
    improved: int
    objective: float
    next_reports: Indices | None = None
    periods: Indices | None = None
    thresholds: dict[str, float] | None = None
    heartbeat: int | None = None
    notices: tuple[str, ...] = ()
    expected: dict[str, Floats] | None = None

    def surprises(self, quantity: str, nodes: ArrayLike, values: ArrayLike) -> Mask:
        """Which of these readings make their `ahead` devices report again in the next tick."""
        values = np.asarray(values, float)
        if self.expected is None:
            return np.zeros(values.shape, bool)
        low, high = self.expected[quantity][:, np.asarray(nodes, np.intp)]
        surprises: Mask = (values < low) | (values > high)
        return surprises

    def next_report(self, node: int, readings: float | Mapping[str, float]) -> int:
        """The tick to tell an `ahead` device that has just sent a reading, or one by quantity."""
        if not isinstance(readings, Mapping):
            readings = {next(iter(self.expected or [""])): readings}
        is_surprise = any(self.surprises(name, node, value) for name, value in readings.items())
        if is_surprise or self.next_reports is None:
            return self.tick + 1
        return int(self.next_reports[node])


@dataclass(frozen=True, eq=False)
class Field(Estimate):
    """A tick's estimate, from `samples` readings. `audit_mse` is against the unselected nodes'.

    `suspect` are the nodes held to be failing. A node without this quantity has NaN. `bounds` has a
    low and a high row: where each node that reports on change is known to lie, or else NaN.
    `conditions` has each node's state as a number, with its cause and its age. The daemon adds
    `places`: a row of values and a row of `std`.
    """

    tick: int
    samples: int
    audit_mse: float | None
    suspect: Indices = field(default_factory=lambda: NO_NODES)
    bounds: Floats | None = None
    conditions: Conditions | None = None
    places: Floats | None = None

    def with_places(self) -> "Field":
        """The places as further nodes, after the sensors."""
        if self.places is None or self.conditions is None:
            return self
        room = 0, self.places.shape[1]
        conditions = Conditions(
            np.pad(self.conditions.states, room, constant_values=State.PLACE),
            np.pad(self.conditions.causes, room),
            np.pad(self.conditions.ages, room),
            np.pad(self.conditions.unread, room, constant_values=np.inf),
        )
        values, std = np.hstack([[self.values, self.std], self.places])
        return replace(
            self, values=values, std=std, conditions=conditions, bounds=None, places=None
        )

    @property
    def states(self) -> NDArray[np.str_]:
        """Each node's: `measured`, `quiet`, `resting`, `unsure`, `missing`, `failing`, `place`."""
        if self.conditions is None:
            return np.full(len(self.values), State.UNSURE.label)
        return self.conditions.labels


@dataclass(frozen=True, eq=False)
class Outlook:
    """A forecast from the field of `tick`. `values` and `std` have a row for each of `ticks` ahead.

    `std` is NaN until there is enough of a past to tell the error by.
    """

    tick: int
    ticks: Indices
    values: Floats
    std: Floats


@dataclass(frozen=True, eq=False)
class Progress:
    """How a quantity is doing. `error` is the RMS over the live nodes and recent ticks.

    `holds_target` is whether that is within `TOLERANCE` of the target. Both are None while fewer
    than half of the nodes are live. `threshold` is what devices that report on change are told.

    `phase` is `fixed` without learning, else `warming` until the first learned model and then
    `learning`. `strangers` counts the nodes that are not yet known well enough to rest.
    `suspects` are the sensors held to be failing, by position. `real_thresholds` are those of the
    devices whose reports show a wider threshold than they should have, by position.
    """

    target: float | None = None
    error: float | None = None
    holds_target: bool | None = None
    phase: str = "fixed"
    strangers: int = 0
    refits: int = 0
    adopted: int = 0
    suspects: dict[int, Suspicion] = field(default_factory=dict)
    threshold: float | None = None
    real_thresholds: dict[int, float] = field(default_factory=dict)


class _Counts(NamedTuple):
    invalid: int = 0
    duplicate: int = 0
    late: int = 0


class Receipt(_Counts):
    """How many of the readings in a report were not taken as new, by cause.

    `unused` are those of nodes that were not selected, and so are only scored against the field.
    It is outside the tuple, which programs unpack into three.
    """

    unused = 0

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, unused={self.unused})"


@dataclass(frozen=True, eq=False)
class Status:
    """`duties` are the shares of recent ticks in which each node reported, or would have had to.

    `saved` is the share of readings saved of late, against every live node reporting every tick.
    `problems` has a sentence, by subject, for whatever cannot be done as it was asked.
    A run that sends no commands has in `saved_on_change` what `change` would save, with each
    quantity's threshold in `assumed_thresholds`.
    """

    duties: Floats
    saved: float | None
    quantities: dict[str, Progress]
    problems: dict[str, str]
    saved_on_change: float | None = None
    assumed_thresholds: dict[str, float] = field(default_factory=dict)

    @property
    def busiest(self) -> float | None:
        """The highest duty of any node."""
        busiest = float(np.fmax.reduce(self.duties, initial=np.nan))
        return None if np.isnan(busiest) else busiest
