"""The controller in charge, and its successors: any change of nodes or settings makes a new one."""

import math
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from gfs_stream.base.arrays import Floats, Indices
from gfs_stream.daemon.core.batch import Batch, Change, CutOff, Kind, Nodes
from gfs_stream.daemon.core.setup import Models, Setup
from gfs_stream.daemon.runtime.batteries import BatteryTrends
from gfs_stream.daemon.runtime.state import State
from gfs_stream.engine.controller import Receipt, Selection
from gfs_stream.engine.learning.learner import Background
from gfs_stream.engine.live import LiveController
from gfs_stream.engine.nodes.modes import Mode, mode_of
from gfs_stream.engine.snapshot import Move, Snapshot, unpacked
from gfs_stream.model.field_model import is_learned

_SAME_LENGTH = 0.05  # an external clock's seconds may jitter by this share


class Runtime:
    """Takes batches, which name nodes by id, and gives the controller their positions.

    `origins` say which given model each quantity's was learned from. `kinds` are by node id.
    """

    def __init__(self, setup: Setup, background: Background) -> None:
        self.setup = setup
        self.quantities = tuple(setup.models)
        self.origins = {name: setup.origin_of(name) for name in self.quantities}
        self.kinds: dict[str, Kind] = {}
        self.nodes = Nodes(())
        self._background = background
        self._cut_off = CutOff()
        self._unconfirmed: set[str] = set()
        self.start(setup.ids, setup.models, setup.settings.tick)

    def start(self, ids: Sequence[str], models: Models, seconds: float | None) -> None:
        """With a controller that remembers nothing. `ids` count only with discovery."""
        ids = _nodes_of(self.setup, ids)
        self.trends = BatteryTrends(len(ids))
        self._install(self.setup.controller(ids, models, seconds, self._background))

    def snapshot(self) -> Snapshot:
        return self.controller.snapshot() | {"batteries": self.trends.snapshot()}

    def restore(self, stored: Snapshot) -> None:
        self.controller.restore(stored)
        move = Move.between(unpacked(stored["ids"]), self.nodes.ids)
        self.trends.restore(stored["batteries"], move)

    def doubt_earlier_run(self) -> None:
        """After a restart, a bridge may be up again, and a device or its table may have changed.

        A kind that no table states is forgotten at the first tick, unless it is told again by then.
        """
        self._unconfirmed = {
            name for name, kind in self.kinds.items() if not self.setup.states(name, kind)
        }
        self.take_states(Batch(cut_off=CutOff()), 0.0)

    def forget_unconfirmed(self) -> None:
        if self._unconfirmed:
            names = self._unconfirmed & self.kinds.keys()
            self.take_states(Batch(kinds=dict.fromkeys(names, Kind())), 0.0)

    def change(
        self,
        joined: Sequence[str] = (),
        left: Collection[str] = (),
        seconds: float | None = None,
        setup: Setup | None = None,
    ) -> None:
        """Between ticks. If this raises, nothing has changed."""
        earlier = self.controller
        known = earlier.policy.tick
        is_news = seconds and not math.isclose(seconds, known or 0, rel_tol=_SAME_LENGTH)
        if not (is_news and earlier.takes_turns):  # otherwise a tick's length does not matter
            seconds = known
        if not (joined or left or setup or seconds != known):
            return
        models = earlier.models
        origins = dict(self.origins)
        gone = set(left)
        if setup is not None:
            gone |= set(self.setup.ids).difference(setup.ids)
            for name, model in earlier.models.items():
                if not (is_learned(model) and setup.goes_on_from(name, origins[name])):
                    models[name] = setup.models[name]
                    origins[name] = setup.origin_of(name)
        setup = setup or self.setup
        ids = _nodes_of(setup, [*(name for name in earlier.ids if name not in gone), *joined])
        controller = setup.controller(ids, models, setup.settings.tick or seconds, self._background)
        controller.take_over(earlier)
        trends = BatteryTrends(len(ids))
        trends.restore(self.trends.snapshot(), Move.between(earlier.ids, ids))
        self.setup = setup
        self.origins = origins
        self.trends = trends
        self._install(controller)

    def resume(self, state: State, last_tick: int | None) -> None:
        """Carry on from a retained state, where it is later than the `last_tick` known of."""
        controller = self.controller
        if last_tick is None or (state.tick is not None and state.tick > last_tick):
            if last_tick is not None and state.tick is not None:
                controller.open_tick(state.tick)  # the field has aged by the tick that was lost
                controller.end_tick()
            controller.resume(state.selected, state.holds)
            if state.turns and state.tick is not None:
                controller.resume_turns(state.turns, state.tick)
        controller.set_availability(np.flatnonzero(state.offline), False, gone=True)

    def open_tick(self, batch: Batch) -> Selection:
        index = self.nodes.index
        self.controller.keep_chain([index[name] for name in batch.kept if name in index])
        return self.controller.open_tick(batch.tick)

    def take_breaks(self, batch: Batch) -> None:
        """They are later than the batch's readings of the same nodes."""
        index = self.nodes.index
        for quantity, causes in batch.breaks.items():
            for cause in set(causes.values()):
                nodes = [index[name] for name, its in causes.items() if its is cause]
                self.controller.break_chain(nodes, cause, quantity)

    def take_states(self, batch: Batch, now: float) -> None:
        """All of a batch but its readings. Kinds that are no news are taken out of the batch."""
        controller = self.controller
        self._unconfirmed.difference_update(batch.kinds)
        batch.kinds = {n: kind for n, kind in batch.kinds.items() if kind != self.kind_of(n)}
        self.kinds |= batch.kinds
        self._describe(batch.kinds)
        if batch.batteries:
            nodes, levels = self.arrays(batch.batteries)
            controller.set_battery(nodes, levels)
            self.trends.observe(nodes, levels, now)
        if batch.changes:
            nodes, values = self.arrays(batch.changes)
            changes = values.astype(np.int8)
            # A device that woke and slept again within the batch has still shown that it lives.
            controller.set_availability(nodes[changes & Change.WAS_ONLINE != 0], True)
            for change in Change.OFFLINE, Change.GONE:
                if len(down := nodes[changes & change != 0]):
                    controller.set_availability(down, False, gone=change == Change.GONE)
        if batch.cut_off is not None:
            self._cut_off = batch.cut_off
            self._apply_cut_off()

    def take_readings(self, batch: Batch) -> Receipt:
        receipts = [
            self.controller.report(*self.arrays(readings), quantity)
            for quantity, readings in batch.readings.items()
            if readings
        ]
        return Receipt(*map(sum, zip(*receipts, strict=True)))

    def reports_on_change(self, name: str) -> bool:
        kind = self.kind_of(name)
        mode = mode_of(kind.control, False, self.controller.policy.control)
        return mode is Mode.ON_CHANGE or bool(kind.thresholds)

    def _install(self, controller: LiveController) -> None:
        self.controller = controller
        if controller.ids != self.nodes.ids:
            self.nodes = Nodes(controller.ids)
        self.kinds = {name: kind for name, kind in self.kinds.items() if name in self.nodes.index}
        self._describe(self.kinds)
        self._apply_cut_off()

    def kind_of(self, name: str) -> Kind:
        return self.kinds.get(name, Kind())

    def _describe(self, kinds: Mapping[str, Kind]) -> None:
        policy = self.controller.policy
        for name, (control, thresholds, heartbeat, delay) in kinds.items():
            node = self.nodes.index[name]
            ticks = None
            if heartbeat and policy.tick:  # rounded up, so that a device is never overdue early
                ticks = max(math.ceil(heartbeat / policy.tick - 1e-6), 1)
            self.controller.describe(
                [node], control, thresholds, ticks, int(delay // (policy.tick or math.inf))
            )

    def _apply_cut_off(self) -> None:
        index = self.nodes.index
        names, all_but = self._cut_off
        mask = np.full(len(index), all_but)
        mask[[index[name] for name in names if name in index]] = not all_but
        self.controller.cut_off(mask)

    def arrays(self, by_name: Mapping[str, float]) -> tuple[Indices, Floats]:
        nodes = np.fromiter(map(self.nodes.index.__getitem__, by_name), np.intp, len(by_name))
        return nodes, np.fromiter(by_name.values(), float, len(by_name))


def _nodes_of(setup: Setup, found: Sequence[str]) -> tuple[str, ...]:
    """The files' nodes, and with discovery as many of those `found` as there is room for."""
    if not setup.settings.discover:
        return setup.ids
    kept = set(setup.ids)
    names = dict.fromkeys([*found, *setup.ids])
    taken = kept.union(setup.settings.aliases, setup.settings.places)
    others = [name for name in names if name not in taken]
    kept.update(others[: max(setup.settings.max_nodes - len(kept), 0)])
    return tuple(name for name in names if name in kept)
