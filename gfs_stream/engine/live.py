"""The controller as a long-running daemon needs it: nodes come and go, and it outlasts restarts."""

from collections.abc import Mapping, Sequence

import numpy as np

from gfs_stream.base.arrays import Floats, Indices
from gfs_stream.base.machine import one_blas_thread
from gfs_stream.engine.controller import Controller
from gfs_stream.engine.modes import mode_of
from gfs_stream.engine.quantity import Quantity
from gfs_stream.engine.schedule.turns import Turns
from gfs_stream.engine.snapshot import Move, Snapshot, packed, unpacked


class LiveController(Controller):
    """Any change of nodes, models or policy is a new controller that takes over from the old."""

    @property
    def takes_turns(self) -> bool:
        return isinstance(self._schedule, Turns)

    @property
    def unheard(self) -> Indices:
        """The ticks since each node last reported. Zero where nodes do not take turns."""
        schedule = self._schedule
        return schedule.unheard if isinstance(schedule, Turns) else np.zeros(len(self.ids), np.intp)

    @property
    def batteries(self) -> Floats:
        """In percent, and NaN where unknown."""
        return self._roster.batteries.copy()

    def describe(
        self,
        nodes: Sequence[int],
        control: str | None,
        thresholds: Mapping[str, float],
        heartbeat: int | None = None,
    ) -> None:
        """These devices have their own `control`, or report a quantity when it moves so far."""
        positions = np.array(nodes, np.intp)
        mode = mode_of(control, bool(thresholds), self.policy.control)
        self._roster.set_control(positions, mode.control)
        self._roster.on_change[positions] = bool(thresholds)
        for quantity in self._quantities():
            quantity.thresholds[positions] = thresholds.get(quantity.name, np.nan)

    def recall(self, readings: Floats, quantity: str | None = None) -> None:
        """Past readings to learn from: a row per tick, oldest first, and a column per node."""
        if isinstance(series := self._named(quantity), Quantity) and series.learner is not None:
            for row in readings:
                series.learner.log.append(nodes := np.flatnonzero(~np.isnan(row)), row[nodes])

    def snapshot(self) -> Snapshot:
        """All but the models. This ends the tick, so take it just before the next opens."""
        with one_blas_thread():
            self._settle()
        return {
            "ids": packed(self.ids),
            "tick": np.array([] if self._tick is None else [self._tick], np.int64),
            "members": self._members,
            "roster": self._roster.snapshot(),
            "schedule": self._schedule.snapshot(),
            "tally": self._tally.snapshot(),
            "quantities": {series.name: series.snapshot() for series in self._series},
        }

    def restore(self, stored: Snapshot) -> None:
        """Before the first tick: carry on from a `snapshot`, whatever its nodes and models were."""
        old_ids = unpacked(stored["ids"])
        move = Move.between(old_ids, self.ids)
        places = np.full(len(old_ids), -1)
        places[move.old] = move.new
        self._tick = int(stored["tick"][0]) if len(stored["tick"]) else None
        self._roster.restore(stored["roster"], move)
        self._schedule.restore(stored.get("schedule", {}), move)
        self._tally.restore(stored["tally"], move)
        quantities = stored.get("quantities", {})
        with one_blas_thread():
            self.resume([node for node in places[stored["members"]].tolist() if node >= 0])
            for series in self._series:
                # A quantity that was alone has no name, and is the first of several.
                unnamed = quantities.get("", {}) if series is self._series[0] else {}
                series.restore(quantities.get(series.name, unnamed), move)

    def take_over(self, earlier: "LiveController") -> None:
        """`restore` from a running controller, with the refits that it has under way."""
        self.restore(earlier.snapshot())
        learners = {quantity.name: quantity.learner for quantity in earlier._quantities()}
        for quantity in self._quantities():
            theirs = learners.get(quantity.name)
            if quantity.learner and theirs and quantity.model is earlier.models[quantity.name]:
                quantity.learner.pending = theirs.pending

    def turns(self) -> Snapshot:
        """The small part of a snapshot that devices feel: debts, appointments and periods."""
        return self._schedule.snapshot()

    def resume_turns(self, stored: Snapshot, tick: int) -> None:
        """After `resume`, with the same nodes: carry on from the `turns` of the open `tick`."""
        everyone = np.arange(len(self.ids))
        self._schedule.restore(stored, Move(everyone, everyone))
        self._schedule.resume(self._members)
        self._schedule.settle(self._members, self._members)  # as far as anyone knows, they answered
        self._tick = tick

    def _quantities(self) -> list[Quantity]:
        return [series for series in self._series if isinstance(series, Quantity)]
