"""Finds the events, on the engine's side: crossings of limits, and sensors in trouble."""

import math
from collections.abc import Callable, Iterable, Mapping

import numpy as np

from gfs_stream.base.arrays import Floats, Mask
from gfs_stream.base.natures import is_failure_code
from gfs_stream.daemon.alarms import sentences
from gfs_stream.daemon.alarms.sentences import Wording
from gfs_stream.daemon.core.batch import Nodes
from gfs_stream.daemon.core.events import LOW_DAYS, LOW_PERCENT, Event, Subject
from gfs_stream.daemon.core.view import View
from gfs_stream.daemon.runtime.runtime import Runtime
from gfs_stream.engine.alarms.watch import Crossing, Watch
from gfs_stream.engine.controller import Controller, Field
from gfs_stream.engine.nodes.states import Cause, State

# Of one kind and quantity at a time, so that `alarms` stays small. In the paper's runs, without
# turns, nodes come and go in every tick.
_MOST_TROUBLES = 1000
_MOST_WITHOUT_TURNS = 100
_RECHARGED = 10.0  # percent above the level that was low; a level wavers with the temperature
_SUSPICIONS = {
    "offset": "it reads apart from the sensors like it",
    "drifting": "it is drifting away from the sensors like it",
    "noisy": "its readings have become noisy",
}

Readings = Mapping[str, Mapping[str, float]]


class Detection:
    """`active` are the events that have begun and not ended. `when` gives the tick and the time."""

    def __init__(
        self,
        runtime: Runtime,
        unit_of: Callable[[str], str | None],
        when: Callable[[], tuple[int, float]],
    ) -> None:
        self.active: dict[Subject, Event] = {}
        self._runtime = runtime
        self._unit_of = unit_of
        self._when = when
        self._watches: dict[str, Watch] = {}
        self._news: list[Event] = []
        self._controller: Controller | None = None
        self._nodes = runtime.nodes  # with the places

    def take_news(self) -> list[Event]:
        news = self._news
        self._news = []
        return news

    def follow_controller(self) -> None:
        """As a tick opens. A change of nodes or of limits has made a new controller."""
        runtime = self._runtime
        if runtime.controller is self._controller:
            return
        self._controller = runtime.controller
        policy = runtime.controller.policy
        places = runtime.setup.settings.places
        self._nodes = Nodes(runtime.nodes.ids + places) if places else runtime.nodes
        earlier = self._watches
        self._watches = {}
        for name in runtime.quantities:
            if limits := policy.limits_of(name):
                self._watches[name] = watch = Watch(limits, self._nodes.ids)
                watch.unasked[:] = not runtime.controller.takes_turns
                watch.unasked[policy.named_nodes(runtime.nodes.ids)[1]] = True
                if name in earlier:
                    watch.take_over(earlier[name])
        for event in list(self.active.values()):
            if not self._resume(event):
                text = sentences.withdrawal(event.text)
                self._tell(event.subject, False, math.nan, False, text)

    def hear(self, readings: Readings) -> None:
        """As they arrive, before the controller has them."""
        runtime = self._runtime
        for name, watch in self._watches.items():
            of_nodes = {n: x for n, x in readings.get(name, {}).items() if n in runtime.nodes.index}
            if not of_nodes:
                continue
            nodes, values = runtime.arrays(of_nodes)
            believed, held_back = runtime.controller.judge(nodes, values, name)
            if not runtime.controller.takes_turns:  # only the tick's field can tell a wild one
                held_back = believed & ~is_failure_code(values)
                believed = np.zeros_like(believed)
            self._cross(name, watch.hear(nodes, values, believed, held_back, self._when()[1]))

    def review(self, view: View, readings: Readings) -> None:
        """Once a tick's fields are made from these `readings`."""
        controller = self._runtime.controller
        for quantity in view.quantities:
            name = quantity.name
            field = controller.fields.get(name)
            values = np.full(len(view.ids), np.nan) if field is None else field.values
            suspects = {node: each.reason for node, each in quantity.progress.suspects.items()}
            self._review_sensors(name, values, suspects, view.seconds or 0)
            if field is not None and name in self._watches:
                self._review_values(name, field.with_places(), readings.get(name, {}))
        self._review_batteries(view)

    def _review_values(self, name: str, field: Field, readings: Mapping[str, float]) -> None:
        assert field.conditions is not None
        states = field.conditions.states
        # Without memory, even a measured node's value is an estimate.
        nodes, own = self._runtime.arrays(readings)
        values = field.values.copy()
        values[nodes] = np.where(states[nodes] == State.MEASURED, own, values[nodes])
        watch = self._watches[name]
        controller = self._runtime.controller
        watch.usual_range = controller.usual_range(name)
        if not controller.takes_turns:  # it keeps no ranges, so the field's stands in
            watch.usual_range = float(np.nanmax(field.values) - np.nanmin(field.values))
        self._cross(name, watch.follow(values, field.std, states, self._when()[1]))

    def _resume(self, event: Event) -> bool:
        """Returns whether it is still watched."""
        runtime = self._runtime
        names = [name for name in runtime.quantities if self._wording(name).name == event.quantity]
        node = self._nodes.index.get(event.node)
        if node is None or not (names or event.kind == "battery"):
            return False
        if event.limit is None:
            return True
        watch = self._watches.get(names[0])
        return bool(
            watch and watch.resume(event.kind, event.limit, node, event.measured, event.time)
        )

    def _cross(self, name: str, crossings: Iterable[Crossing]) -> None:
        wording = self._wording(name)
        for each in crossings:
            subject = each.node, wording.name, each.limit.kind, each.limit.level
            self._tell(subject, each.active, each.value, each.measured, wording.crossing(each))

    def _review_sensors(
        self, name: str, values: Floats, suspects: Mapping[int, str], seconds: float
    ) -> None:
        controller = self._runtime.controller
        states, causes, _, unread = controller.conditions[name]
        wording = self._wording(name)
        is_suspect = states == State.FAILING
        is_suspect[list(suspects)] = True
        # A run that has lost its memory knows nothing of a node until it reports.
        is_known = np.isfinite(unread) | (not controller.takes_turns)
        is_missing = states == State.MISSING
        troubles = {
            "missing": (is_missing, is_known & ~is_missing),
            "suspect": (is_suspect, is_known & ~is_suspect & ~is_missing),
        }
        for kind, (begins, ends) in troubles.items():
            for node, subject, earlier in self._changes(wording.name, kind, begins, ends):
                value = values[node]
                is_measured = bool(states[node] == State.MEASURED)
                if earlier is not None:
                    text = wording.recovery(
                        subject[0], kind, earlier.time, value if is_measured else math.nan
                    )
                else:
                    is_replaced = states[node] in (State.MISSING, State.FAILING)
                    why = _SUSPICIONS.get(suspects.get(node, ""), Cause.SUSPECT.text)
                    why = Cause(causes[node]).text if is_replaced else why
                    ticks = unread[node] if causes[node] == Cause.OVERDUE else 0
                    since = self._when()[1] - (ticks * seconds if ticks < np.inf else 0)
                    stand_in = value if is_replaced else math.nan
                    field = controller.fields.get(name)
                    std = math.nan if field is None else field.std[node]
                    text = wording.trouble(subject[0], kind, why, since, stand_in, std)
                self._tell(subject, earlier is None, value, is_measured, text)

    def _review_batteries(self, view: View) -> None:
        levels = view.batteries
        is_low = (levels <= LOW_PERCENT) | ((view.days_left <= LOW_DAYS) & (levels < 100))
        for node, subject, earlier in self._changes(None, "battery", is_low, ~is_low):
            if earlier is None:
                now = self._when()[1]
                text = sentences.low_battery(subject[0], levels[node], view.days_left[node], now)
                self._tell(subject, True, levels[node], True, text)
            elif levels[node] >= min((earlier.value or 0) + _RECHARGED, 100):
                text = sentences.new_battery(subject[0], levels[node], earlier.time)
                self._tell(subject, False, levels[node], True, text)

    def _changes(
        self, quantity: str | None, kind: str, begins: Mask, ends: Mask
    ) -> list[tuple[int, Subject, Event | None]]:
        """The nodes whose event ends, each with that event, and then those whose event begins."""
        nodes = self._nodes
        on = {
            nodes.index[event.node]: event
            for event in self.active.values()
            if event.kind == kind and event.quantity == quantity
        }
        most = _MOST_TROUBLES if self._runtime.controller.takes_turns else _MOST_WITHOUT_TURNS
        ending = [node for node in on if ends[node]]
        beginning = [n for n in np.flatnonzero(begins)[:most].tolist() if n not in on]
        changing = ending + beginning[: most - len(on) + len(ending)]
        return [(node, (nodes.ids[node], quantity, kind, None), on.get(node)) for node in changing]

    def _tell(
        self, subject: Subject, active: bool, value: float, measured: bool, text: str
    ) -> None:
        if active == (subject in self.active):  # two tables may give a node the same limit
            return
        node, quantity, kind, limit = subject
        number = None if math.isnan(value) else float(value)
        event = Event(*self._when(), node, quantity, kind, active, number, measured, text, limit)
        self._news.append(event)
        if active:
            self.active[subject] = event
        else:
            del self.active[subject]

    def _wording(self, name: str) -> Wording:
        return Wording(self._runtime.setup.settings.shown_name(name) or None, self._unit_of(name))
