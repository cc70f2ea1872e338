"""Passes readings and decisions to each kind of control, and hands back devices that leave it."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from functools import partial
from typing import Any

import structlog

from gfs_stream.daemon.actuation.advice import Advice
from gfs_stream.daemon.actuation.on_demand import OnDemand
from gfs_stream.daemon.actuation.requests import Requests
from gfs_stream.daemon.actuation.scheduled import Scheduled
from gfs_stream.daemon.actuation.standing import StandingCommands
from gfs_stream.daemon.core.batch import Change, Kind, Nodes, Values
from gfs_stream.daemon.core.inbox import Inbox
from gfs_stream.daemon.core.outbox import Message, Outbox
from gfs_stream.daemon.core.ticks import TickClock
from gfs_stream.daemon.core.view import View
from gfs_stream.daemon.fleet.device import DAY, Told
from gfs_stream.daemon.fleet.fleet import Fleet, Profile
from gfs_stream.devices.driver import Driver, Listener
from gfs_stream.devices.wire.pattern import Address, Pattern
from gfs_stream.engine.controller import Selection
from gfs_stream.engine.nodes.states import Cause

_MOST_LEAVERS = 10_000  # on record; a release finds the rest by wildcard
_COMMANDS_LOOKED_AT = 400
_USUAL = Kind()
_RELEASE = "`gfs-stream release`, with the options of `run`, returns them to their own schedule"
_LEFT_ASLEEP = f"An earlier run left devices asleep. {_RELEASE}"

log = structlog.get_logger()


class Actuator:
    def __init__(self, fleet: Fleet, inbox: Inbox, outbox: Outbox, clock: TickClock) -> None:
        self._fleet = fleet
        self._inbox = inbox
        self._outbox = outbox
        self._clock = clock
        self._requests = requests = Requests(fleet, inbox, outbox, clock)
        self._on_demand = OnDemand(fleet, inbox, outbox)
        self._scheduled = Scheduled(fleet, inbox, outbox, clock, requests)
        self._standing = StandingCommands(fleet, outbox, clock, requests)
        self._advice = Advice()
        self._tick_seconds = self._clock.seconds
        self._looked_at: dict[str, str] = {}
        self._advice.on_tables(self._fleet.settings, self._tick_seconds)

    def listeners(self) -> Iterator[tuple[Hashable, str, Callable[[str, bytes, bool], None]]]:
        """What drivers need to hear: each broker, a filter, and what takes its messages."""
        fleet = self._fleet
        names = (*self._inbox.nodes.ids, *fleet.settings.aliases) if fleet.settings.devices else ()
        depths = sorted({1} | {name.count("/") + 1 for name in names})
        for driver, pattern, listener in fleet.listeners():
            for topic in dict.fromkeys(pattern.filters(depths)):
                yield driver.table.broker, topic, partial(self._hear, driver, pattern, listener)

    def answer(self, nodes: Iterable[str], content: Any, tick: int | None, values: Values) -> None:
        """A message had readings of these nodes. `tick` is the one that it named, if any."""
        fleet = self._fleet
        settings = fleet.settings
        if fleet.is_plain:  # the short way, since such a network may be very large
            for node in nodes if settings.commands and settings.control == "ahead" else ():
                self._scheduled.answer([node], values, tick)
            return
        sleepers: dict[Address | str, list[str]] = {}
        for node in nodes:
            is_node = node in self._inbox.nodes.index
            address = fleet.origin_of(node).address
            for driver in fleet.description_of(node).drivers.values() if is_node else ():
                driver.note_reading(address.id, content)
            profile = self._review(node)
            if not settings.commands:
                continue
            if profile.control == "ahead":
                sleepers.setdefault(address if profile.drivers else node, []).append(node)
            if is_node:
                self._advice.on_node(fleet, node, profile)
                self._answer_node(node, profile)
        for of_one_device in sleepers.values():
            self._scheduled.answer(of_one_device, values, tick)

    def follow_nodes(self, before: Nodes) -> None:
        """Whoever has left is released."""
        nodes = self._inbox.nodes
        self._scheduled.follow_nodes()
        joined = [node for node in nodes.ids if node not in before.index]
        self._on_demand.follow_nodes(nodes.ids, joined)
        for node in before.ids:
            if node not in nodes.index:
                self._dismiss(node)
        self._review_all(joined)

    def follow_selection(self, selection: Selection) -> None:
        if self._clock.seconds != self._tick_seconds:
            self._tick_seconds = self._clock.seconds
            self._advice.on_tables(self._fleet.settings, self._tick_seconds)
        if not self._fleet.settings.commands:
            return
        ids = self._inbox.nodes.ids
        asked = (*selection.nodes.tolist(), *selection.audit.tolist())
        self._on_demand.follow_selection({ids[position] for position in asked})
        self._scheduled.follow_selection(selection)
        self._standing.follow_selection(selection, ids)
        for position in selection.rested.tolist():
            told = self._fleet.entry(ids[position])
            if told and told.confirmed:  # it may restart unheard while it is away
                self._requests.forget(told.origin.address)
                self._review_device(told.origin.address)
        for address in self._requests.expire():
            self._review_device(address)

    def follow_view(self, view: View) -> None:
        """A device that disobeys its threshold is told it again, at most once a day."""
        fleet = self._fleet
        now = self._clock.now
        for quantity in view.quantities if fleet.settings.commands else ():
            for position in quantity.progress.real_thresholds:
                device = fleet[node := view.ids[position]]
                if (
                    (told := device.told)
                    and told.control == "change"
                    and now > device.reminded_at + DAY
                ):
                    device.reminded_at = now
                    log.warning(
                        f"{node!r} does not follow its threshold. It is told again, but its model "
                        "may allow no finer one"
                    )
                    self._requests.forget(told.origin.address)
                    self._standing.republish({node: told})

    def follow_settings(self, before: Fleet) -> None:
        """After a reload: hand back the devices that are no longer steered as they were."""
        now = self._fleet
        for node in self._inbox.nodes.ids:
            is_replaced = before.device_of(node) != now.device_of(node)
            was = before.profile_of(node)
            profile = now.profile_of(node)
            has_changed = was.control != profile.control or not _keys(was) <= _keys(profile)
            has_changed |= is_replaced or not now.settings.commands
            if before.settings.commands and has_changed:
                self._hand_back(node, before)
            if is_replaced:
                now.forget(node)
                now[node].timer = None
                now[node].freshness = {}  # another device has another clock
                self._inbox.change([node], Change.ONLINE)
                self._inbox.break_chain([node], Cause.NO_REPORT)
            if not (before.is_plain and now.is_plain):
                self._review(node)
        self._advice.on_tables(now.settings, self._tick_seconds)
        self._standing.review()
        self._on_demand.tell_again()

    def resume(self, listed: list[str], asked: set[str]) -> list[str]:
        """Take over from a run that had `listed` and `asked` these nodes. Load its ledger first.

        Returns the topics whose retained commands `found` should be given.
        """
        fleet = self._fleet
        settings = fleet.settings
        if settings.commands and not settings.discover:  # or they may yet be found
            earlier = asked.union(listed, fleet.entries()) - settings.aliases.keys()
            self._part_with(earlier - self._inbox.nodes.index.keys(), asked)
        self._review_all(self._inbox.nodes.ids)
        for node in fleet.entries():
            self._review(node)
        return self._commands_to_look_at(listed)

    def republish(self) -> None:
        """For a broker that has lost what it retained."""
        self._standing.republish(self._fleet.entries())

    def found(self, commands: dict[str, bytes]) -> None:
        """Wake the nodes that an earlier run left on `sleep`, unless this one only watches."""
        settings = self._fleet.settings
        asleep = {
            self._looked_at.get(topic) for topic, word in commands.items() if word == b"sleep"
        }
        nodes = sorted(node for node in asleep if node is not None)
        left_asleep = 0
        steers_otherwise = settings.control not in ("now", "none")
        if (
            nodes
            and settings.commands
            and steers_otherwise
            and len(self._inbox.nodes.ids) > _COMMANDS_LOOKED_AT
        ):
            nodes = list(self._inbox.nodes.ids)  # only some were looked at
        for node in nodes:
            if settings.commands and not self._only_watches(self._fleet.profile_of(node)):
                self._on_demand.resting.add(node)
                self._review(node)
            else:
                left_asleep += 1
        if left_asleep:
            log.warning(_LEFT_ASLEEP, at_least=left_asleep)

    def stop(self) -> None:
        self._scheduled.save_clocks()
        told = (node for node, device in self._fleet.devices.items() if device.told or device.pace)
        slowed = self._on_demand.resting.union(told)
        if self._fleet.settings.commands and slowed:
            log.info(
                f"Devices stay asleep or slowed, as last told. {_RELEASE}", devices=len(slowed)
            )

    def _answer_node(self, node: str, profile: Profile) -> None:
        fleet = self._fleet
        if profile.control != "now":
            told = fleet.entry(node)
            self._standing.tell(node, profile, listening=True)
            if (
                profile.drivers and fleet.entry(node) is not told
            ):  # a request may have widened its threshold
                self._review(node)
            return
        self._on_demand.heard(node)
        # A template's topic for a probe or a LoRaWAN device is known only once it is heard.
        origin = fleet.origin_of(node)
        told = self._fleet.entry(node)
        is_plain = origin.address == (fleet.device_of(node), "")
        is_news = not is_plain and (told is None or told.origin != origin)
        if is_news and any(fleet.templates_for(node)):
            self._fleet.record(node, Told(origin, "now"))
            self._on_demand.tell_again(node)

    def _hear(
        self,
        driver: Driver,
        pattern: Pattern,
        listener: Listener,
        topic: str,
        payload: bytes,
        retained: bool,
    ) -> None:
        for reply in listener(pattern.address_in(topic) or Address(), payload, retained):
            if reply.has_restarted:
                self._note_restart(Address(reply.device))
            self._requests.take_reply(driver, reply)
            self._review_device(Address(reply.device))

    def _note_restart(self, address: Address) -> None:
        """It listens for a moment now, so it is told again at once."""
        fleet = self._fleet
        self._requests.forget(address)
        for node in self._nodes_at(address):
            self._inbox.break_chain([node], Cause.REBOOT)
            fleet[node].gap_at = self._clock.now
            if fleet.settings.commands and fleet.entry(node):
                self._standing.tell(node, fleet.profile_of(node), listening=True)

    def _nodes_at(self, address: Address) -> list[str]:
        names = self._fleet.node_of(address.id), *sorted(self._fleet.nodes_at(address))
        return [name for name in dict.fromkeys(names) if name and name in self._inbox.nodes.index]

    def _review(self, node: str, may_retry: bool = True) -> Profile:
        """Tell the engine how it is steered, and undo what it was told under another control."""
        fleet = self._fleet
        profile = fleet.profile_of(node)
        if profile.kind != _USUAL or fleet[node].kind != _USUAL:
            fleet[node].kind = profile.kind
            self._inbox.set_kind(node, profile.kind)
        if not fleet.settings.commands:
            return profile
        if profile.control != "now" and node in self._on_demand.resting:
            self._on_demand.wake(node, fleet)
        told = self._fleet.entry(node)
        is_stale = told is not None and told.control != profile.control
        if (
            is_stale
            and not self._only_watches(profile)
            and (may_retry or not fleet[node].is_undoing)
        ):
            self._undo(node, fleet)
        return profile

    def _only_watches(self, profile: Profile) -> bool:
        """`--control none` undoes nothing, unless the node is to be spared."""
        return profile.control == self._fleet.settings.control == "none" and not profile.spared

    def _review_all(self, nodes: Iterable[str]) -> None:
        for node in () if self._fleet.is_plain else nodes:
            self._review(node)

    def _review_device(self, address: Address) -> None:
        """There is news of it, but it need not be listening."""
        for node in self._nodes_at(address):
            self._review(node, may_retry=False)

    def _commands_to_look_at(self, earlier_ids: list[str]) -> list[str]:
        """Of a run that sends `sleep` itself, only the nodes that it may not be sending it to."""
        fleet = self._fleet
        settings = fleet.settings
        entries = fleet.entries()
        unsteered = [
            n for n in entries if not settings.commands or fleet.profile_of(n).control == "none"
        ]
        if left := [node for node in unsteered if not fleet[node].is_undoing]:
            log.warning(_LEFT_ASLEEP, at_least=len(left))
        nodes = [*settings.included, *settings.excluded]
        if settings.commands and settings.control not in ("now", "none"):
            others = earlier_ids or list(self._inbox.nodes.ids)
        elif settings.commands and "now" in settings.controls:
            nodes += [n for n in fleet.listed if fleet.profile_of(n).control != "now"]
            others = earlier_ids if self._on_demand.has_passive_tables else []
        else:
            others = [] if left else earlier_ids or list(self._inbox.nodes.ids)
        nodes += others[:: len(others) // _COMMANDS_LOOKED_AT + 1]
        topics = self._fleet.topics
        self._looked_at = {topics.node(fleet.device_of(node), "command"): node for node in nodes}
        return list(self._looked_at)

    def _part_with(self, leavers: set[str], awake: set[str]) -> None:
        """With `now`, a node that left between runs rests until it is released."""
        asleep: list[str] = []
        for node in sorted(leavers):
            told = self._fleet.entry(node)
            controls = {self._fleet.profile_of(node).control, told.control if told else "now"}
            if controls != {"now"}:
                self._dismiss(node)
                continue
            if node in awake:
                self._outbox.deliver(Message(self._fleet.topics.node(node, "command"), b"sleep"))
            if len(asleep) < _MOST_LEAVERS:
                self._fleet.record(node, self._requests.entry_of(node))
            asleep.append(node)
        if asleep:
            event = "Nodes that left the network sleep until `gfs-stream release --node ID`"
            log.info(event, count=len(asleep), nodes=asleep[:10])

    def _dismiss(self, node: str) -> None:
        fleet = self._fleet
        if node in fleet.settings.aliases:  # it is still a device of ours, under another node
            self._on_demand.resting.discard(node)
            fleet.record(node, None)
        elif fleet.settings.commands:
            self._hand_back(node, fleet)
        fleet[node].timer = None
        fleet.forget(node)

    def _hand_back(self, node: str, fleet: Fleet) -> None:
        if node in self._on_demand.resting or fleet.profile_of(node).control == "now":
            self._on_demand.wake(node, fleet)
        self._undo(node, fleet)

    def _undo(self, node: str, fleet: Fleet) -> None:
        fleet[node].pace = None
        self._standing.undo(node, fleet.device_of(node))
        if (told := self._fleet.entry(node)) is None:
            return
        others = self._inbox.nodes.index.keys() & fleet.nodes_at(told.origin.address)
        if node in others or not others:
            self._requests.undo(node, told, fleet)
            return
        for other in others:  # its device still serves these, which now answer for it
            self._fleet.record(other, self._requests.entry_of(other))
        fleet.record(node, None)


def _keys(profile: Profile) -> set[str]:
    return {driver.key for driver in profile.drivers.values()}
