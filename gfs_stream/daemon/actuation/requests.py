"""Commands in a family's own words: sending them, and undoing them."""

from collections.abc import Iterable, Mapping

import structlog

from gfs_stream.daemon.core.inbox import Inbox
from gfs_stream.daemon.core.outbox import Message, Outbox
from gfs_stream.daemon.core.ticks import TickClock
from gfs_stream.daemon.fleet import sparing
from gfs_stream.daemon.fleet.device import DAY, MOST_FAILURES, Event, Setting, Stage, Told
from gfs_stream.daemon.fleet.fleet import Fleet, Profile
from gfs_stream.daemon.fleet.silence import hears_late
from gfs_stream.devices.driver import Command, Driver, Reply, Reporting
from gfs_stream.devices.families.tasmota import DeepSleep
from gfs_stream.devices.wire.pattern import Address

_MOST_OVERWRITES = 3  # from then on once a day, or two daemons would wear a battery down
_LOST = "lost"  # an original that it is too late to ask for
_REPLY_SECONDS = 120  # Zigbee2MQTT may try a sleeping device for a minute
_GAP_TOLERANCE = 0.15  # of a period; a device's timer is a few percent off

log = structlog.get_logger()


def undo(fleet: Fleet, node: str, entry: Told) -> dict[Driver, list[Message]]:
    """What puts back all that its device had. It is empty if no table describes that any more."""
    drivers = fleet.description_of(node, entry.origin.sources, entry.control).drivers
    return {
        driver: _messages(driver, driver.undo(entry.origin.address, entry.originals.get(key)))
        for key, driver in {d.key: d for d in drivers.values() if d.steers}.items()
        if key in entry.originals or not entry.originals
    }


class Requests:
    def __init__(self, fleet: Fleet, inbox: Inbox, outbox: Outbox, clock: TickClock) -> None:
        self._fleet = fleet
        self._inbox = inbox
        self._outbox = outbox
        self._clock = clock
        self._ticks_waited: dict[tuple[Address, str], int] = {}

    def entry_of(self, node: str, control: str | None = None) -> Told:
        """What it has been told at its present address, under its present control."""
        fleet = self._fleet
        origin = fleet.origin_of(node)
        control = control or fleet.profile_of(node).control
        own = fleet.entry(node)
        retained = own.retained if own and own.control == control else {}
        told = fleet.told(node)
        if told is None:
            return Told(origin, control, retained if fleet.device_of(node) == node else {})
        if told.control != control:  # its undoing may not have arrived, so its originals stand
            return Told(origin, control, originals=told.originals)
        return told._replace(origin=origin, retained=retained)

    def sleep(
        self, node: str, seconds: float, ticks: int, tick: float
    ) -> tuple[list[Message], float]:
        """The commands for one sleep, and how long the device will sleep on them."""
        drivers = self._fleet.profile_of(node).drivers
        device = self._fleet.origin_of(node).address.id
        number, sleep = next(iter(drivers.values())).aim(device, seconds, ticks, tick)
        messages = []
        for driver in drivers.values():
            messages += self._command(node, driver, Reporting(number))
        return list(dict.fromkeys(messages)), sleep

    def tell(
        self,
        node: str,
        profile: Profile,
        seconds: float,
        changes: Mapping[str, float] | None,
        listening: bool,
    ) -> bool:
        """Send a period, or thresholds by quantity, unless the device has them or cannot hear.

        Returns False if it must be tried again because a table's own broker is down.
        """
        entry = self.entry_of(node, profile.control)
        address = entry.origin.address
        wanted: dict[str, tuple[Driver, Reporting]] = {}
        for quantity, driver in profile.drivers.items():
            if not (listening or driver.queued) or not driver.can_reach(address):
                continue
            if not self._outbox.reaches(driver.table.broker):
                return False
            if changes is None or quantity in changes:
                scale = self._fleet.units[quantity].scale_of(driver)
                change = None if changes is None else changes[quantity] / scale
                reporting = Reporting(max(round(seconds), 1), change)
                wanted.setdefault(driver.key, (driver, driver.nearest(address.id, reporting)))
        messages = []
        for driver, reporting in wanted.values():
            if listening and changes is None:
                self._note_gap(driver, entry)
            elif listening and hears_late(driver) and driver.key in entry.changes:
                confirmed = {**entry.confirmed, driver.key: entry.changes[driver.key]}
                entry = entry._replace(confirmed=confirmed)  # it was waiting for this report
                self._fleet.record(node, entry)
            if self._is_due(driver, reporting, entry):
                messages += self._command(node, driver, reporting)
        self._deliver(messages)
        return True

    def undo(self, node: str, entry: Told, fleet: Fleet) -> None:
        """The node stays in the ledger until a family that answers has said yes."""
        address = entry.origin.address
        is_done = True
        for driver, messages in undo(fleet, node, entry).items() if entry.by_driver else ():
            setting = fleet[node].settings.setdefault(driver.key, Setting())
            if not setting.is_undo or setting.may_retry(self._clock.now):
                is_settled = setting.stage is Stage.OWN or setting.has_failed
                is_unchanged = driver.is_unchanged(address.id, entry.originals.get(driver.key))
                self._deliver(messages)
                self._begin(address, driver, setting, Event.UNDO)
                if (is_settled and is_unchanged) or not (messages and driver.acknowledges):
                    setting.step(Event.ACCEPT)
            is_done &= setting.stage is Stage.UNDO_TAKEN
        if is_done:
            fleet.record(node, None)

    def take_reply(self, driver: Driver, reply: Reply) -> None:
        fleet = self._fleet
        address = Address(reply.device)
        settings = fleet.settings_at(address)
        key = driver.key
        if (setting := settings.get(key)) is None:
            return
        if reply.accepted:
            setting.step(Event.ACCEPT)
        elif reply.accepted is False:
            _fail(address, key, setting, reply.reason)
        is_undone = all(one.stage is Stage.UNDO_TAKEN for one in settings.values())
        for node, entry in fleet.entries_at(address).items():
            if reply.original is not None and entry.originals.get(key, _LOST) is None:
                entry = entry._replace(originals={**entry.originals, key: reply.original})
            if reply.accepted and key in entry.changes and not setting.is_undo:
                entry = entry._replace(confirmed={**entry.confirmed, key: entry.changes[key]})
            if setting.stage is Stage.TAKEN:
                entry = entry._replace(forgotten=entry.forgotten - {key})
            fleet.record(node, None if is_undone else entry)
        self._note_responsiveness(address)

    def forget(self, address: Address) -> None:
        """The device may have lost what it was told, so it is to be told again."""
        for setting in self._fleet.settings_at(address).values():
            setting.step(Event.FORGET)
        for node, entry in self._fleet.entries_at(address).items():
            self._fleet.record(node, entry._replace(forgotten=frozenset(entry.originals)))

    def expire(self) -> list[Address]:
        """Call it once a tick. Returns the devices whose replies are overdue."""
        failed = []
        awaited = self._ticks_waited
        self._ticks_waited = {}
        for (address, key), ticks in awaited.items():
            setting = self._fleet.settings_at(address).get(key)
            if setting is None or not setting.is_open:
                continue
            self._ticks_waited[address, key] = ticks + 1
            # A whole tick too, since an external clock may leap ahead of any reply.
            if ticks and self._clock.now > setting.sent_at + _REPLY_SECONDS:
                _fail(address, key, setting, "there was no reply")
                self._note_responsiveness(address)
                failed.append(address)
        return failed

    def _begin(self, address: Address, driver: Driver, setting: Setting, event: Event) -> None:
        setting.step(event)
        setting.sent_at = self._clock.now
        setting.heard_at = None
        if driver.acknowledges:
            self._ticks_waited[address, driver.key] = 0

    def _is_due(self, driver: Driver, wanted: Reporting, entry: Told) -> bool:
        setting = self._fleet.settings_at(entry.origin.address).get(driver.key, Setting())
        if setting.stage is Stage.FAILED:
            return setting.may_retry(self._clock.now)
        if setting.stage is Stage.SENT and driver.acknowledges:
            return False  # one at a time, so that a reply leaves no doubt what is in force
        if driver.key in entry.forgotten or (entry.originals and driver.key not in entry.originals):
            return True
        told = entry.seconds, entry.changes.get(driver.key)
        reporting = driver.in_force(entry.origin.address.id)
        is_from_an_earlier_run = setting.stage is Stage.OWN and driver.key in entry.originals
        was_taken = setting.stage is Stage.TAKEN or is_from_an_earlier_run
        if was_taken and reporting not in (None, told, wanted):
            return self._may_overwrite(entry.origin.address, setting)
        if wanted != told:
            return True
        # A bridge restores a device's defaults when it rejoins, and a restart loses a reply.
        if reporting is not None:
            return reporting != wanted
        return driver.acknowledges and wanted.change != entry.confirmed.get(driver.key)

    def _may_overwrite(self, address: Address, setting: Setting) -> bool:
        """Its system says that it has another setting than the one that it was told."""
        if setting.overwrites >= _MOST_OVERWRITES and self._clock.now < setting.sent_at + DAY:
            return False
        setting.overwrites += 1
        is_last = setting.overwrites >= _MOST_OVERWRITES
        log.warning(
            f"Something else has changed how {address.id!r} reports: its bridge, or a daemon with "
            "another --network. Only one daemon may steer a device: --exclude it from the other. "
            f"It is told again{', and from now on only once a day' if is_last else ''}"
        )
        return True

    def _command(self, node: str, driver: Driver, reporting: Reporting) -> list[Message]:
        """One command. What the device had is recorded, or asked for, before the first."""
        fleet = self._fleet
        entry = self.entry_of(node)
        address = entry.origin.address
        before = fleet.told(node)
        originals = dict(entry.originals)
        # Version 1 of the ledger has no originals, and by now the device cannot tell them either.
        is_too_late = before is not None and before.by_driver and not originals
        if originals.setdefault(driver.key, _LOST if is_too_late else None) in (None, _LOST):
            original = driver.original(address.id)
            originals[driver.key] = originals[driver.key] if original is None else original
        is_unknown = originals[driver.key] is None and driver.key not in entry.confirmed
        commands = (driver.ask(address) if is_unknown else []) + driver.tell(address, reporting)

        entry = entry._replace(originals=originals)
        if not driver.acknowledges:
            entry = entry._replace(forgotten=entry.forgotten - {driver.key})
        if entry.control != "ahead":
            entry = entry._replace(seconds=reporting.seconds)
        if reporting.change is not None:
            entry = entry._replace(changes={**entry.changes, driver.key: reporting.change})
        if isinstance(driver, DeepSleep):
            names = fleet.names_of(node)
            vouched = sparing.is_vouched_for(fleet.settings, driver, names, address.id, before)
            entry = entry._replace(is_vouched_for=vouched)
        for name in fleet.sharing_with(node) & self._inbox.nodes.index.keys():
            fleet.record(name, entry._replace(retained=self.entry_of(name).retained))
        settings = fleet[node].settings
        if not settings:
            what = "put into deep sleep" if isinstance(driver, DeepSleep) else "told how to report"
            log.info(f"{address.id!r} is being {what}, on {commands[-1].topic}")
        self._begin(address, driver, settings.setdefault(driver.key, Setting()), Event.TELL)
        return _messages(driver, commands)

    def _note_gap(self, driver: Driver, entry: Told) -> None:
        """A device that does not answer has taken its period once it is seen to keep it."""
        if not (period := entry.seconds) or driver.acknowledges:
            return
        address = entry.origin.address
        setting = self._fleet.settings_at(address).setdefault(driver.key, Setting())
        if setting.stage is Stage.OWN:  # an earlier run told it
            self._begin(address, driver, setting, Event.TELL)
        now = self._clock.now
        gap = now - (setting.heard_at or now)
        setting.heard_at = now
        if abs(gap - period) <= _GAP_TOLERANCE * period:
            setting.step(Event.ACCEPT)
        elif setting.is_open and now > setting.sent_at + max(DAY, 3 * period):
            reason = f"it does not keep its period of {period} s, so it may be another model"
            _fail(address, driver.key, setting, reason)
        self._note_responsiveness(address)

    def _note_responsiveness(self, address: Address) -> None:
        settings = self._fleet.settings_at(address).values()
        is_unresponsive = any(setting.failures >= MOST_FAILURES for setting in settings)
        for node, entry in self._fleet.entries_at(address).items():
            self._fleet.record(node, entry._replace(is_unresponsive=is_unresponsive))

    def _deliver(self, messages: Iterable[Message]) -> None:
        self._outbox.deliver(*dict.fromkeys(messages))


def _fail(address: Address, key: str, setting: Setting, reason: str) -> None:
    if not setting.step(Event.FAIL):
        return
    then = {
        1: "It is tried again when it next reports",
        MOST_FAILURES: "It is left on its own schedule, and tried again once a day",
    }.get(setting.failures)
    if then:
        what = "the command to restore its settings" if setting.is_undo else "a command"
        log.warning(f"{address.id!r} did not take {what}: {reason}. {then}", of=key)


def _messages(driver: Driver, commands: Iterable[Command]) -> list[Message]:
    return [Message(*command, via=driver.table.broker) for command in commands]
