"""The controller as a long-running daemon needs it: nodes come and go, and it outlasts restarts."""

import copy
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from gfs_stream.base.arrays import Floats, Indices, Mask
from gfs_stream.base.machine import one_blas_thread
from gfs_stream.engine.controller import Controller
from gfs_stream.engine.migration import VERSION, migrated, migrated_turns
from gfs_stream.engine.nodes.modes import mode_of
from gfs_stream.engine.nodes.states import Codes
from gfs_stream.engine.quantity.pipeline import Pipeline
from gfs_stream.engine.scheduling.turns import Turns
from gfs_stream.engine.snapshot import Move, Snapshot, packed, positions_in, unpacked


class LiveController(Controller):
    """Any change of nodes, models or policy is a new controller that takes over from the old."""

    _amends_next_reports = False  # another thread may be reading the selection

    @property
    def takes_turns(self) -> bool:
        """Whether nodes take turns, or the best ones stay selected."""
        return isinstance(self._schedule, Turns)

    @property
    def unheard(self) -> Indices:
        """The ticks since each node last reported. Zero where nodes do not take turns."""
        schedule = self._schedule
        return schedule.unheard if isinstance(schedule, Turns) else np.zeros(len(self.ids), np.intp)

    @property
    def batteries(self) -> Floats:
        """In percent, and NaN where unknown."""
        return np.array(self._roster.batteries)

    @property
    def modes(self) -> Codes:
        """Each device's `Mode`."""
        return self._roster.modes.copy()

    def usual_range(self, quantity: str | None = None) -> float:
        """How far apart a typical node's recent readings lie, or 0 if that is not known."""
        return self._named(quantity).usual_range

    def judge(
        self, nodes: ArrayLike, values: ArrayLike, quantity: str | None = None
    ) -> tuple[Mask, Mask]:
        """Which of these readings would be believed now, and which held back. Changes nothing."""
        return self._named(quantity).judge(np.asarray(nodes, np.intp), np.asarray(values, float))

    def keep_chain(self, nodes: ArrayLike) -> None:
        """Before a tick that skips others: all that these nodes sent in them will be reported."""
        self._kept[np.asarray(nodes, np.intp)] = True

    def describe(
        self,
        nodes: Sequence[int],
        control: str | None,
        thresholds: Mapping[str, float],
        heartbeat: int | None = None,
        delay: int = 0,
    ) -> None:
        """These devices have their own `control`, or report a quantity when it moves so far.

        `thresholds` and the `heartbeat`, in ticks, are those that are known to be in force. Under
        `interval` the `heartbeat` is the shortest period that they can be given. After a report
        they send nothing for `delay` ticks.
        """
        positions = np.array(nodes, np.intp)
        mode = mode_of(control, bool(thresholds), self.policy.control)
        self._roster.set_mode(positions, mode, bool(thresholds), heartbeat)
        self._roster.delays[positions] = delay
        for pipeline in self._pipelines + self._rehearsals:
            pipeline.on_change.silence.known[positions] = thresholds.get(pipeline.name, np.nan)

    def recall(self, readings: Floats, quantity: str | None = None) -> None:
        """Past readings to learn from: a row per tick, oldest first, and a column per node."""
        if isinstance(pipeline := self._named(quantity), Pipeline) and pipeline.learner is not None:
            for row in readings:
                pipeline.learner.log.append(nodes := np.flatnonzero(~np.isnan(row)), row[nodes])

    def end_tick(self) -> None:
        """Take no more readings for the last tick. Opening the next does this too."""
        with one_blas_thread():
            self._settle()

    def snapshot(self) -> Snapshot:
        """All but the models, as it will be once the tick has ended. It changes nothing.

        Before `end_tick` that takes a copy of the whole controller.
        """
        if self._is_unsettled:
            ended = copy.deepcopy(self, {id(model): model for model in self.models.values()})
            ended.end_tick()
            return ended.snapshot()
        return {
            "version": np.array(VERSION),
            "ids": packed(self.ids),
            "tick": np.array([] if self._tick is None else [self._tick], np.int64),
            "members": self._members,
            "roster": self._roster.snapshot(),
            "schedule": self._schedule.snapshot(),
            "tally": self._tally.snapshot(),
            "shadow": self._shadow and self._shadow.snapshot(),
            "quantities": {quantity.name: quantity.snapshot() for quantity in self._quantities},
            "rehearsals": {quantity.name: quantity.snapshot() for quantity in self._rehearsals},
        }

    def restore(self, stored: Snapshot) -> None:
        """Before the first tick: carry on from a `snapshot`, whatever its nodes and models were."""
        stored = migrated(stored)
        old_ids = unpacked(stored["ids"])
        move = Move.between(old_ids, self.ids)
        places = positions_in(self.ids, old_ids)
        self._tick = int(stored["tick"][0]) if len(stored["tick"]) else None
        self._roster.restore(stored["roster"], move)
        self._tally.restore(stored["tally"], move)
        for part, state in (self._schedule, stored["schedule"]), (self._shadow, stored["shadow"]):
            if part is not None and state:
                part.restore(state, move)
        quantities = stored["quantities"]
        with one_blas_thread():
            self.resume([node for node in places[stored["members"]].tolist() if node >= 0])
            for quantity in self._quantities:
                # A quantity that was alone has no name, and is the first of several.
                unnamed = quantities.get("") if quantity is self._quantities[0] else None
                if own := quantities.get(quantity.name, unnamed):
                    quantity.restore(own, move)
            for quantity in self._rehearsals:  # one that is new starts from what is known
                if played := (stored.get("rehearsals") or quantities).get(quantity.name):
                    quantity.restore(played, move)

    def take_over(self, earlier: "LiveController") -> None:
        """`restore` from a running controller, with the refits that it has under way."""
        earlier.end_tick()
        self.restore(earlier.snapshot())
        places = positions_in(self.ids, earlier.ids)
        self._auditors.take_over(earlier._auditors, places)
        self.keep_chain(places[earlier._kept & (places >= 0)])
        theirs = {pipeline.name: pipeline for pipeline in earlier._pipelines}
        for pipeline in self._pipelines:
            if (old := theirs.get(pipeline.name)) is not None:
                pipeline.take_over(old)

    def turns(self) -> Snapshot:
        """The small part of a snapshot that devices feel: debts, appointments and periods."""
        return self._schedule.snapshot()

    def resume_turns(self, stored: Snapshot, tick: int) -> None:
        """After `resume`, with the same nodes: carry on from the `turns` of the open `tick`."""
        self._schedule.restore(migrated_turns(stored), Move.none(len(self.ids)))
        self._schedule.resume(self._members)
        self._schedule.settle(self._members, self._members)  # as far as anyone knows, they answered
        self._tick = tick
