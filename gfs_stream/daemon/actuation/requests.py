"""Commands in a family's own words: sending them, and undoing them."""

from collections.abc import Iterable, Mapping

import structlog

from gfs_stream.daemon.actuation import silence, sparing
from gfs_stream.daemon.actuation.deliveries import Deliveries
from gfs_stream.daemon.actuation.directory import Directory
from gfs_stream.daemon.actuation.ledger import Ledger, Told
from gfs_stream.daemon.context import Context
from gfs_stream.daemon.transport.outbox import Message
from gfs_stream.devices.commands.driver import Command, Driver, Reply, Reporting
from gfs_stream.devices.commands.tasmota import DeepSleep
from gfs_stream.devices.wire.pattern import Address

_LOST = "lost"  # an original that it is too late to ask for

log = structlog.get_logger()


def undo(directory: Directory, node: str, entry: Told) -> dict[Driver, list[Message]]:
    """What puts back all that its device had. It is empty if no table describes that any more."""
    drivers = directory.description_of(node, entry.origin.sources, entry.control).drivers
    return {
        driver: _messages(driver, driver.undo(entry.origin.address, entry.originals.get(key)))
        for key, driver in {d.key: d for d in drivers.values() if d.steers}.items()
        if key in entry.originals or not entry.originals
    }


class Requests:
    def __init__(self, context: Context, ledger: Ledger) -> None:
        self._context = context
        self._ledger = ledger
        self._deliveries = Deliveries(context.clock)

    def entry_of(self, node: str) -> Told:
        """What it has been told at its present address, under its present control."""
        directory = self._context.directory
        origin = directory.origin_of(node)
        control = directory.profile_of(node).control
        own = self._ledger.entries.get(node)
        retained = own.retained if own and own.control == control else {}
        told = directory.told(node)
        if told is None:
            return Told(origin, control, retained if directory.device_of(node) == node else {})
        if told.control != control:  # its undoing may not have arrived, so its originals stand
            return Told(origin, control, originals=told.originals)
        return told._replace(origin=origin, retained=retained)

    def sleep(
        self, node: str, seconds: float, ticks: int, tick: float
    ) -> tuple[list[Message], float]:
        """The commands for one sleep, and how long the device will sleep on them."""
        drivers = self._context.directory.profile_of(node).drivers
        device = self._context.directory.origin_of(node).address.id
        number, sleep = next(iter(drivers.values())).aim(device, seconds, ticks, tick)
        messages = []
        for driver in drivers.values():
            messages += self._command(node, driver, Reporting(number))
        return list(dict.fromkeys(messages)), sleep

    def tell(
        self, node: str, seconds: float, changes: Mapping[str, float] | None, listening: bool
    ) -> bool:
        """Send a period, or thresholds by quantity, unless the device has them or cannot hear.

        Returns False if it must be tried again because a table's own broker is down.
        """
        context = self._context
        entry = self.entry_of(node)
        address = entry.origin.address
        wanted: dict[str, tuple[Driver, Reporting]] = {}
        for quantity, driver in context.directory.profile_of(node).drivers.items():
            if not (listening or driver.queued) or not driver.can_reach(address):
                continue
            if not context.links.is_up(driver.table.broker):
                return False
            if changes is None or quantity in changes:
                scale = silence.scale_of(context.settings, quantity, driver)
                change = None if changes is None else changes[quantity] / scale
                reporting = Reporting(max(round(seconds), 1), change)
                wanted.setdefault(driver.key, (driver, driver.nearest(address.id, reporting)))
        messages = []
        for driver, reporting in wanted.values():
            if listening and changes is None:
                self._note_gap(driver, entry)
            if self._is_due(driver, reporting, entry):
                messages += self._command(node, driver, reporting)
        self._deliver(messages)
        return True

    def undo(self, node: str, directory: Directory) -> None:
        """The node stays in the ledger until a family that answers has said yes."""
        entry = self._ledger.entries[node]
        address = entry.origin.address
        deliveries = self._deliveries
        is_done = True
        for driver, messages in undo(directory, node, entry).items() if entry.by_driver else ():
            last = deliveries.at(address).get(driver.key)
            if last is None or not last.is_undo or last.may_retry(self._context.clock.now):
                is_settled = last is None or last.state == "failed"
                is_unchanged = driver.is_unchanged(address.id, entry.originals.get(driver.key))
                self._deliver(messages)
                last = deliveries.begin(address, driver, is_undo=True)
                if (is_settled and is_unchanged) or not (messages and driver.acknowledges):
                    last.succeed()
            is_done &= last.state == "taken"
        if is_done:
            deliveries.forget(address)
            self._ledger.strike(node)

    def is_undoing(self, node: str) -> bool:
        deliveries = self._deliveries.at(self._ledger.entries[node].origin.address)
        return any(delivery.is_undo for delivery in deliveries.values())

    def take_reply(self, driver: Driver, reply: Reply) -> None:
        address = Address(reply.device)
        deliveries = self._deliveries.at(address)
        if (delivery := deliveries.get(key := driver.key)) is None:
            return
        if reply.accepted:
            delivery.succeed()
        elif reply.accepted is False:
            delivery.fail(reply.reason)
        is_undone = all(one.is_undo and one.state == "taken" for one in deliveries.values())
        for node, entry in self._entries_at(address):
            if reply.original is not None and entry.originals.get(key, _LOST) is None:
                entry = entry._replace(originals={**entry.originals, key: reply.original})
            if reply.accepted and key in entry.changes and not delivery.is_undo:
                entry = entry._replace(confirmed={**entry.confirmed, key: entry.changes[key]})
            self._ledger.record(node, entry)
            if reply.accepted and is_undone:
                self._ledger.strike(node)
        self._note_responsiveness(address)

    def expire(self) -> list[Address]:
        """Call it once a tick. Returns the devices whose replies are overdue."""
        failed = self._deliveries.expire()
        for address in failed:
            self._note_responsiveness(address)
        return failed

    def _is_due(self, driver: Driver, wanted: Reporting, entry: Told) -> bool:
        last = self._deliveries.at(entry.origin.address).get(driver.key)
        if last is not None and not last.is_undo:
            if last.state == "failed":
                return last.may_retry(self._context.clock.now)
            if last.state == "open" and driver.acknowledges:
                return False  # one at a time, so that a reply leaves no doubt what is in force
        if wanted != (entry.seconds, entry.changes.get(driver.key)):
            return True
        if entry.originals and driver.key not in entry.originals:
            return True
        # A bridge restores a device's defaults when it rejoins, and a restart loses a reply.
        if (reporting := driver.in_force(entry.origin.address.id)) is not None:
            return reporting != wanted
        return driver.acknowledges and wanted.change != entry.confirmed.get(driver.key)

    def _command(self, node: str, driver: Driver, reporting: Reporting) -> list[Message]:
        """One command. What the device had is recorded, or asked for, before the first."""
        directory = self._context.directory
        entry = self.entry_of(node)
        address = entry.origin.address
        before = directory.told(node)
        originals = dict(entry.originals)
        # Version 1 of the ledger has no originals, and by now the device cannot tell them either.
        is_too_late = before is not None and before.by_driver and not originals
        if originals.setdefault(driver.key, _LOST if is_too_late else None) in (None, _LOST):
            original = driver.original(address.id)
            originals[driver.key] = originals[driver.key] if original is None else original
        is_unknown = originals[driver.key] is None and driver.key not in entry.confirmed
        commands = (driver.ask(address) if is_unknown else []) + driver.tell(address, reporting)

        entry = entry._replace(originals=originals)
        if entry.control != "ahead":
            entry = entry._replace(seconds=reporting.seconds)
        if reporting.change is not None:
            entry = entry._replace(changes={**entry.changes, driver.key: reporting.change})
        if isinstance(driver, DeepSleep):
            names = directory.names_of(node)
            vouched = sparing.is_vouched_for(directory.settings, driver, names, address.id, before)
            entry = entry._replace(is_vouched_for=vouched)
        for name in directory.sharing_with(node) & self._context.inbox.nodes.index.keys():
            self._ledger.record(name, entry._replace(retained=self.entry_of(name).retained))
        if not self._deliveries.at(address):
            what = "put into deep sleep" if isinstance(driver, DeepSleep) else "told how to report"
            log.info(f"{address.id!r} is being {what}, on {commands[-1].topic}")
        self._deliveries.begin(address, driver)
        return _messages(driver, commands)

    def _note_gap(self, driver: Driver, entry: Told) -> None:
        if entry.seconds and not driver.acknowledges:
            address = entry.origin.address
            delivery = self._deliveries.at(address).get(driver.key)
            delivery = delivery or self._deliveries.begin(address, driver)  # an earlier run's
            delivery.note_reading(self._context.clock.now, entry.seconds)
            self._note_responsiveness(address)

    def _note_responsiveness(self, address: Address) -> None:
        is_unresponsive = self._deliveries.is_unresponsive(address)
        for node, entry in self._entries_at(address):
            self._ledger.record(node, entry._replace(is_unresponsive=is_unresponsive))

    def _entries_at(self, address: Address) -> list[tuple[str, Told]]:
        directory = self._context.directory
        nodes = {directory.node_of(address.id) or address.id, *directory.nodes_at(address)}
        entries = ((node, self._ledger.entries.get(node)) for node in nodes)
        return [
            (node, entry) for node, entry in entries if entry and entry.origin.address == address
        ]

    def _deliver(self, messages: Iterable[Message]) -> None:
        for message in dict.fromkeys(messages):
            self._context.links.outbox_of(message.via).deliver(message)


def _messages(driver: Driver, commands: Iterable[Command]) -> list[Message]:
    return [Message(*command, via=driver.table.broker) for command in commands]
