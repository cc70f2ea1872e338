"""The controller in charge, and its successors: any change of nodes or settings makes a new one."""

import math
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from gfs_stream.base.arrays import Floats, Indices
from gfs_stream.daemon.ingest import Change, Kind, Span
from gfs_stream.daemon.runtime.batteries import BatteryTrends
from gfs_stream.daemon.setup import Models, Setup, is_learned
from gfs_stream.daemon.state import State
from gfs_stream.engine.controller import Receipt
from gfs_stream.engine.learning.learner import Background
from gfs_stream.engine.modes import CONTROLS
from gfs_stream.engine.snapshot import Move, Snapshot, unpacked

_SAME_LENGTH = 0.05  # an external clock's seconds may jitter by this share


class Lineup:
    """`origins` say which given model each quantity's was learned from. `kinds` are by node id."""

    def __init__(self, setup: Setup, background: Background) -> None:
        self.setup, self._background = setup, background
        self.quantities = tuple(setup.models)
        self.origins = {name: setup.origin_of(name) for name in self.quantities}
        self.kinds: dict[str, Kind] = {}
        self.start(setup.ids, setup.models, setup.settings.tick)

    def start(self, ids: Sequence[str], models: Models, seconds: float | None) -> None:
        """With a controller that remembers nothing. `ids` count only with discovery."""
        self.controller = self.setup.controller(self._list(ids), models, seconds, self._background)
        self.trends = BatteryTrends(len(self.controller.ids))
        self._describe_all()

    def snapshot(self) -> Snapshot:
        """This ends the tick."""
        return self.controller.snapshot() | {"batteries": self.trends.snapshot()}

    def restore(self, stored: Snapshot) -> None:
        self.controller.restore(stored)
        move = Move.between(unpacked(stored["ids"]), self.controller.ids)
        self.trends.restore(stored.get("batteries", {}), move)

    def change(
        self,
        joined: Sequence[str] = (),
        left: Collection[str] = (),
        seconds: float | None = None,
        setup: Setup | None = None,
    ) -> None:
        """Between ticks. If this raises, nothing has changed."""
        earlier, known = self.controller, self.controller.policy.tick
        is_news = seconds and not math.isclose(seconds, known or 0, rel_tol=_SAME_LENGTH)
        if not (is_news and earlier.takes_turns and self.setup.settings.tick is None):
            seconds = known
        if not (joined or left or setup or seconds != known):
            return
        models, origins, gone = earlier.models, dict(self.origins), set(left)
        if setup is not None:
            gone |= set(self.setup.ids).difference(setup.ids)
            for name, model in earlier.models.items():
                if not (is_learned(model) and setup.goes_on_from(name, origins[name])):
                    models[name], origins[name] = setup.models[name], setup.origin_of(name)
        setup = setup or self.setup
        ids = self._list([*(name for name in earlier.ids if name not in gone), *joined], setup)
        controller = setup.controller(ids, models, seconds, self._background)
        controller.take_over(earlier)
        trends = BatteryTrends(len(ids))
        trends.restore(self.trends.snapshot(), Move.between(earlier.ids, ids))
        self.controller, self.setup, self.origins, self.trends = controller, setup, origins, trends
        self._describe_all()

    def forget_kinds(self) -> None:
        self.kinds = dict.fromkeys(self.kinds, Kind())
        self._describe_all()
        self.kinds = {}

    def resume(self, state: State, last_tick: int | None) -> None:
        """Carry on from a retained state, where it is later than the `last_tick` known of."""
        controller = self.controller
        if last_tick is None or (state.tick is not None and state.tick > last_tick):
            if last_tick is not None and state.tick is not None:
                controller.open_tick(state.tick)  # the field has aged by the tick that was lost
                controller.snapshot()
            controller.resume(state.selected, state.holds)
            if state.turns and state.tick is not None and controller.takes_turns:
                controller.resume_turns(state.turns, state.tick)
        controller.set_availability(np.flatnonzero(state.offline), False, gone=True)

    def take_states(self, span: Span, now: float) -> bool:
        """All of a span but its readings. Returns whether availability may have changed."""
        controller = self.controller
        self.kinds |= {controller.ids[node]: kind for node, kind in span.kinds.items()}
        self._describe(span.kinds)
        if span.batteries:
            nodes, levels = _arrays(span.batteries)
            controller.set_battery(nodes, levels)
            self.trends.observe(nodes, levels, now)
        if span.changes is not None:
            nodes = np.flatnonzero(span.changes)
            changes = span.changes[nodes]
            # A device that woke and slept again within the span has still shown that it lives.
            controller.set_availability(nodes[changes & Change.WAS_ONLINE != 0], True)
            for change in Change.OFFLINE, Change.GONE:
                if len(down := nodes[changes & change != 0]):
                    controller.set_availability(down, False, gone=change == Change.GONE)
        if span.cut_off is not None:
            controller.cut_off(span.cut_off)
        return span.changes is not None or span.cut_off is not None

    def take_readings(self, span: Span) -> Receipt:
        receipts = [
            self.controller.report(*_arrays(readings), self.quantities[quantity])
            for quantity, readings in span.readings.items()
        ]
        return Receipt(*map(sum, zip(*receipts, strict=True)))

    def _list(self, ids: Sequence[str], setup: Setup | None = None) -> tuple[str, ...]:
        setup = setup or self.setup
        if not setup.settings.discover:
            return setup.ids
        listed, names = set(setup.ids), dict.fromkeys([*ids, *setup.ids])
        found = [
            name for name in names if name not in listed and name not in setup.settings.aliases
        ]
        listed.update(found[: max(setup.settings.max_nodes - len(listed), 0)])
        return tuple(name for name in names if name in listed)

    def _describe_all(self) -> None:
        if self.kinds:
            index = {name: node for node, name in enumerate(self.controller.ids)}
            self.kinds = {name: kind for name, kind in self.kinds.items() if name in index}
            self._describe({index[name]: kind for name, kind in self.kinds.items()})

    def _describe(self, kinds: Mapping[int, Kind]) -> None:
        for node, kind in kinds.items():
            control = next((known for known in CONTROLS if known == kind.control), None)
            thresholds = {self.quantities[q]: value for q, value in kind.thresholds.items()}
            self.controller.describe([node], control, thresholds)


def _arrays(by_node: Mapping[int, float]) -> tuple[Indices, Floats]:
    count = len(by_node)
    return np.fromiter(by_node, np.intp, count), np.fromiter(by_node.values(), float, count)
