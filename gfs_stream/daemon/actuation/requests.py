"""Commands in a family's own words: sending them, seeing that they arrive, and undoing them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import structlog

from gfs_stream.daemon.actuation import silence, sparing
from gfs_stream.daemon.actuation.directory import Directory
from gfs_stream.daemon.actuation.ledger import Ledger, Told
from gfs_stream.daemon.context import Context
from gfs_stream.daemon.transport.outbox import Message
from gfs_stream.devices.commands.driver import Command, Driver, Reply, Reporting
from gfs_stream.devices.commands.tasmota import DeepSleep
from gfs_stream.devices.pattern import Address

_MOST_FAILURES = 4  # running; from then on a device is tried once a day
_DAY = 86_400
_REPLY_SECONDS = 120  # Zigbee2MQTT may try a sleeping device for a minute
_GAP_TOLERANCE = 0.15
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


@dataclass
class _Request:
    """The latest command for one setting of one device, and what has become of it."""

    driver: Driver
    sent_at: float
    failures: int = 0
    is_undo: bool = False
    has_failed: bool = False
    is_taken: bool = False  # the device has accepted it, or has been seen to keep its period
    ticks_waited: int = 0
    heard_at: float | None = None


class Requests:
    def __init__(self, context: Context, ledger: Ledger) -> None:
        self._context = context
        self._ledger = ledger
        self._requests: dict[Address, dict[str, _Request]] = {}
        self._awaited: set[Address] = set()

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
        entry = self.entry_of(node)
        number, sleep = next(iter(drivers.values())).aim(
            entry.origin.address.id, seconds, ticks, tick
        )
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
        awaited = False
        for driver, messages in undo(directory, node, entry).items() if entry.by_driver else ():
            request = self._requests.get(address, {}).get(driver.key)
            if request is None or not request.is_undo or self._may_retry(request):
                is_settled = request is None or request.has_failed
                original = entry.originals.get(driver.key)
                is_needless = is_settled and driver.is_unchanged(address.id, original)
                self._deliver(messages)
                request = self._begin(address, driver, is_undo=True)
                request.is_taken = is_needless or not (messages and driver.acknowledges)
            awaited |= not request.is_taken
        if not awaited:
            self._requests.pop(address, None)
            self._ledger.strike(node)

    def is_undoing(self, node: str) -> bool:
        requests = self._requests.get(self._ledger.entries[node].origin.address, {})
        return any(request.is_undo for request in requests.values())

    def take_reply(self, driver: Driver, reply: Reply) -> None:
        address = Address(reply.device)
        requests = self._requests.get(address, {})
        if (request := requests.get(driver.key)) is None:
            return
        if reply.accepted is False and not request.has_failed:
            self._fail(address, request, f"it was refused: {reply.reason}")
        elif reply.accepted:
            self._succeed(address, request)
        for node, entry in self._entries_at(address):
            originals = entry.originals
            if reply.original is not None and originals.get(driver.key, "") is None:
                self._ledger.record(
                    node, entry._replace(originals={**originals, driver.key: reply.original})
                )
            elif reply.accepted and all(r.is_undo and r.is_taken for r in requests.values()):
                self._ledger.strike(node)
            elif reply.accepted and driver.key in entry.changes and not request.is_undo:
                confirmed = {**entry.confirmed, driver.key: entry.changes[driver.key]}
                self._ledger.record(node, entry._replace(confirmed=confirmed))

    def expire(self) -> list[Address]:
        """Once a tick: give up waiting for late replies. Returns the devices concerned."""
        failed = []
        for address in list(self._awaited):
            requests = self._requests.get(address, {}).values()
            open_requests = [r for r in requests if not (r.is_taken or r.has_failed)]
            if not open_requests:
                self._awaited.remove(address)
            for request in open_requests:
                request.ticks_waited += 1
                is_late = self._context.clock.now > request.sent_at + _REPLY_SECONDS
                if is_late and request.ticks_waited > 1:
                    self._fail(address, request, "there was no reply")
                    failed.append(address)
        return failed

    def _is_due(self, driver: Driver, wanted: Reporting, entry: Told) -> bool:
        request = self._requests.get(entry.origin.address, {}).get(driver.key)
        if request is not None and not request.is_undo:
            if request.has_failed:
                return self._may_retry(request)
            if driver.acknowledges and not request.is_taken:
                return False  # one at a time, so that a reply leaves no doubt what is in force
        if wanted != (entry.seconds, entry.changes.get(driver.key)):
            return True
        if entry.originals and driver.key not in entry.originals:
            return True
        # A bridge restores a device's defaults when it rejoins, and a restart loses a reply.
        if (reporting := driver.in_force(entry.origin.address.id)) is not None:
            return reporting != wanted
        return driver.acknowledges and wanted.change != entry.confirmed.get(driver.key)

    def _may_retry(self, request: _Request) -> bool:
        is_rested = self._context.clock.now > request.sent_at + _DAY
        return request.has_failed and (request.failures < _MOST_FAILURES or is_rested)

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
        if address not in self._requests:
            what = "put into deep sleep" if isinstance(driver, DeepSleep) else "told how to report"
            log.info(f"{address.id!r} is being {what}, on {commands[-1].topic}")
        self._begin(address, driver)
        return _messages(driver, commands)

    def _begin(self, address: Address, driver: Driver, is_undo: bool = False) -> _Request:
        requests = self._requests.setdefault(address, {})
        last = requests.get(driver.key)
        failures = last.failures if last and last.is_undo == is_undo else 0
        requests[driver.key] = _Request(driver, self._context.clock.now, failures, is_undo)
        if driver.acknowledges:
            self._awaited.add(address)
        return requests[driver.key]

    def _note_gap(self, driver: Driver, entry: Told) -> None:
        """Without replies, a device that has not kept its period once in a day never got it."""
        if driver.acknowledges or not (seconds := entry.seconds):
            return
        address = entry.origin.address
        now = self._context.clock.now
        request = self._requests.get(address, {}).get(driver.key) or self._begin(address, driver)
        gap = now - (request.heard_at or now)
        request.heard_at = now
        if abs(gap - seconds) <= _GAP_TOLERANCE * seconds:
            self._succeed(address, request)
        elif now > request.sent_at + max(_DAY, 3 * seconds) and not (
            request.is_taken or request.has_failed
        ):
            self._fail(
                address,
                request,
                f"it does not keep its period of {seconds} s, so check that this suits its model",
            )

    def _succeed(self, address: Address, request: _Request) -> None:
        request.is_taken = True
        request.has_failed = False
        request.failures = 0
        self._note_responsiveness(address)

    def _fail(self, address: Address, request: _Request, reason: str) -> None:
        request.has_failed = True
        request.failures += 1
        if request.failures in (1, _MOST_FAILURES):
            what = "the command to restore its settings" if request.is_undo else "a command"
            then = "It is tried again when it next reports"
            if request.failures > 1:
                then = "It is left on its own schedule, and tried again once a day"
            log.warning(
                f"{address.id!r} did not take {what}: {reason}. {then}", setting=request.driver.key
            )
        self._note_responsiveness(address)

    def _note_responsiveness(self, address: Address) -> None:
        failures = max(request.failures for request in self._requests[address].values())
        for node, entry in self._entries_at(address):
            self._ledger.record(node, entry._replace(is_unresponsive=failures >= _MOST_FAILURES))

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
