"""Keeps the nodes' estimates and Home Assistant's entities up to date on the broker."""

from collections.abc import Iterator, Sequence

import numpy as np

from gfs_stream.daemon.core.batch import Nodes
from gfs_stream.daemon.core.events import Event
from gfs_stream.daemon.core.inbox import Inbox
from gfs_stream.daemon.core.outbox import Message, Outbox
from gfs_stream.daemon.core.settings import Settings
from gfs_stream.daemon.core.view import View
from gfs_stream.daemon.fleet.fleet import Fleet
from gfs_stream.daemon.publishing import estimates
from gfs_stream.daemon.publishing.home_assistant import Entities, Entity, ShownQuantity
from gfs_stream.devices.wire.topics import of_quantity
from gfs_stream.engine.controller import Field
from gfs_stream.engine.nodes.states import Cause, State

_NETWORK = ("network",)  # the one subject of the network's feeds
_MOST_TEXTS = 20  # Home Assistant records no attributes of over 16 kB


class Publisher:
    """Messages are written when their turn comes, so each says what is true by then."""

    def __init__(self, fleet: Fleet, inbox: Inbox, outbox: Outbox) -> None:
        self._fleet = fleet
        self._inbox = inbox
        self._outbox = outbox
        self._settings = fleet.settings
        self._entities = Entities(self._settings.network)
        self._quantities = self._describe_quantities()
        self._fields: dict[int, tuple[Field, Nodes]] = {}
        self._view: View | None = None
        self._suspects: dict[tuple[str, int], str] = {}
        self._problems: dict[str, str] = {}
        self._active: Sequence[Event] = ()
        self._crossings: dict[str, str] = {}
        self._listed = Nodes(inbox.nodes.ids + self._settings.places)

        new_feed = outbox.new_feed
        self._estimate_feed = new_feed(self._listed.ids, self._estimates)
        self._problem_feed = new_feed(inbox.nodes.ids, self._problem)
        self._announcement_feed = new_feed(self._listed.ids, self._announcements)
        self._alarm_feed = new_feed(self._listed.ids, self._alarm)
        self._progress_feed = new_feed(_NETWORK, self._progress)
        self._network_feed = new_feed(_NETWORK, self._network_announcements)
        self._announce()

    def resume(self, nodes: Sequence[str], places: Sequence[str]) -> None:
        """Erase an earlier run's that have left, but not nodes that may yet be found."""
        for node in places if self._settings.discover else [*nodes, *places]:
            if node not in self._listed.index:
                self._erase(node)

    def follow_nodes(self, before: Nodes) -> None:
        nodes = self._inbox.nodes
        self._listed = Nodes(nodes.ids + self._settings.places)
        self._problem_feed.set_nodes(nodes.ids)
        for feed in self._estimate_feed, self._announcement_feed, self._alarm_feed:
            feed.set_nodes(self._listed.ids)
        if self._settings.home_assistant:
            joined = [node for node in nodes.ids if node not in before.index]
            self._announcement_feed.send_first(joined)
            self._problem_feed.send_first(joined)
            self._alarm_feed.send_first(joined)
        for node in before.ids:
            if node not in nodes.index:
                self._erase(node)

    def follow_field(self, field: Field, quantity: int) -> None:
        if estimates.are_wanted(self._settings):
            if self._quantities != self._describe_quantities():  # a payload has named its unit
                self._announce()
            self._fields[quantity] = field.with_places(), self._listed
            self._estimate_feed.send_all()

    def follow_view(self, view: View) -> None:
        if not estimates.are_wanted(self._settings):
            return
        self._suspects = {
            (view.ids[position], index): suspicion.reason
            for index, quantity in enumerate(view.quantities)
            for position, suspicion in quantity.progress.suspects.items()
        }
        problems = {
            view.ids[position]: Cause(quantity.conditions.causes[position]).label
            for quantity in view.quantities
            for position in np.flatnonzero(quantity.conditions.states == State.FAILING)
        }
        problems |= {node: reason for (node, _), reason in self._suspects.items()}
        for reason, nodes in ("offline", ~view.online), ("silent", view.silent):
            problems |= {view.ids[position]: reason for position in np.flatnonzero(nodes)}
        for node in self._settings.excluded:  # it may have been taken away on purpose
            problems.pop(node, None)
        if self._view is None:
            self._problem_feed.send_all()
        changed = {node for node, _ in problems.items() ^ self._problems.items()}
        self._problem_feed.send_first(changed & self._inbox.nodes.index.keys())
        self._progress_feed.send_all()
        self._problems = problems
        self._view = view

    def follow_alarms(self, active: Sequence[Event]) -> None:
        self._active = active
        crossings: dict[str, str] = {}
        for event in active:
            if event.limit is not None:
                crossings[event.node] = f"{crossings.get(event.node, '')} {event.text}".strip()
        changed = {node for node, _ in crossings.items() ^ self._crossings.items()}
        self._crossings = crossings
        if self._settings.home_assistant:
            self._alarm_feed.send_first(changed & self._listed.index.keys())
            self._progress_feed.send_all()

    def follow_settings(self) -> None:
        """After a reload."""
        settings = self._fleet.settings
        if self._settings.home_assistant and not settings.home_assistant:
            for node in self._listed.ids:
                self._erase(node)
            for entity in self._network_entities():
                self._outbox.deliver(*entity.erasures())
        elif self._settings.home_assistant:
            for node in self._listed.ids:
                if _has_limits(self._settings, node) and not _has_limits(settings, node):
                    self._outbox.deliver(*self._entities.alarm(node).erasures())
        self._settings = settings
        self._view = None
        self._announce()

    def _erase(self, node: str) -> None:
        """Take a node's estimates off the broker, and its entities out of Home Assistant."""
        messages: list[Message] = []
        if self._settings.home_assistant:
            for entity in self._entities_of(node):
                messages += entity.erasures()
        if estimates.are_wanted(self._settings):
            for index in range(len(self._quantities)):
                messages += [Message(topic, b"") for topic in self._topics_of(node, index)]
        self._outbox.deliver(*dict.fromkeys(messages))

    def _announce(self) -> None:
        self._quantities = self._describe_quantities()
        if self._settings.home_assistant:
            self._announcement_feed.send_all()
            self._alarm_feed.send_all()
            self._network_feed.send_all()

    def _describe_quantities(self) -> list[ShownQuantity]:
        settings = self._settings
        is_alone = len(settings.names) == 1
        return [
            ShownQuantity(
                settings.shown_name(name), "" if is_alone else name, self._fleet.unit_of(name)
            )
            for name in settings.names
        ]

    def _topics_of(self, node: str, index: int) -> list[str]:
        return of_quantity(self._fleet.topics.node(node, "estimate"), self._settings.names, index)

    def _entities_of(self, node: str) -> Iterator[Entity]:
        for index, quantity in enumerate(self._quantities):
            yield self._entities.estimate(node, index, quantity, self._topics_of(node, index)[0])
        if node in self._inbox.nodes.index or node not in self._listed.index:  # not a place
            yield self._entities.problem(node)
        if _has_limits(self._settings, node):
            yield self._entities.alarm(node)

    def _network_entities(self) -> Iterator[Entity]:
        for index, quantity in enumerate(self._quantities):
            yield self._entities.error(index, quantity)
            yield self._entities.target_holds(index, quantity)
        yield self._entities.saved()
        yield self._entities.alarms()

    def _announcements(self, node: str) -> Iterator[Message]:
        for entity in self._entities_of(node):
            if self._settings.home_assistant:
                yield entity.announcement

    def _network_announcements(self, _: str) -> Iterator[Message]:
        for entity in self._network_entities():
            if self._settings.home_assistant:
                yield entity.announcement

    def _estimates(self, node: str) -> Iterator[Message]:
        for index in list(self._fields):
            for topic in self._topics_of(node, index):
                field, nodes = self._fields[index]
                if node in nodes.index and estimates.are_wanted(self._settings):
                    suspect = self._suspects.get((node, index))
                    yield Message(topic, estimates.payload_of(field, nodes.index[node], suspect))

    def _problem(self, node: str) -> Iterator[Message]:
        if self._settings.home_assistant and self._view is not None:
            reason = self._problems.get(node)
            yield self._entities.problem(node).state(reason is not None, reason=reason)

    def _alarm(self, node: str) -> Iterator[Message]:
        if self._settings.home_assistant and _has_limits(self._settings, node):
            text = self._crossings.get(node)
            yield self._entities.alarm(node).state(text is not None, text=text)

    def _progress(self, _: str) -> Iterator[Message]:
        view = self._view
        if view is None or not self._settings.home_assistant:
            return
        entities = self._entities
        for index, quantity in enumerate(self._quantities):
            progress = view.quantities[index].progress
            holds = None if progress.holds_target is None else bool(progress.holds_target)
            yield entities.error(index, quantity).state(_rounded(progress.error))
            target = None if progress.target is None else float(progress.target)
            yield entities.target_holds(index, quantity).state(holds, target=target)
        yield entities.saved().state(None if view.saved is None else _rounded(100 * view.saved))
        text = "\n".join(event.text for event in self._active[-_MOST_TEXTS:])
        yield entities.alarms().state(len(self._active), text=text)


def _has_limits(settings: Settings, node: str) -> bool:
    return any(limit.covers(node) for limits in settings.limits.values() for limit in limits)


def _rounded(value: float | None) -> float | None:
    """To three digits, so that Home Assistant does not record a new state in every tick."""
    return None if value is None else float(f"{value:.3g}")
