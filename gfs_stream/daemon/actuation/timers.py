"""Sends the families' own commands, and keeps the ledger of who has had one."""

import asyncio
import time

import structlog

from gfs_stream.daemon.actuation import ledger
from gfs_stream.daemon.actuation.ledger import Entry
from gfs_stream.daemon.transport.outbox import Message
from gfs_stream.daemon.wire.parts import Parts
from gfs_stream.devices.pattern import topic_for

_MOST_LEFTOVERS = 100_000
# Between writes, so that a large ledger covers a burst of changes in one. A kill within it repeats
# those commands once.
_SECONDS_PER_ENTRY = 1e-4

log = structlog.get_logger()


class Timers:
    def __init__(self, parts: Parts) -> None:
        self._parts = parts
        self.entries: dict[str, Entry] = {}
        self._leftovers: set[str] = set()
        self._write_due: asyncio.TimerHandle | None = None
        self._written_at = 0.0

    def resume(self, payload: bytes) -> None:
        """Take in an earlier run's ledger, and with it where its devices are."""
        parts = self._parts
        try:
            self.entries = ledger.decode(payload)
        except ValueError as reason:
            log.warning(f"Devices may be told their intervals again; their record: {reason}")
        for node, entry in self.entries.items():
            if entry.origin.sources:
                parts.directory.note(node, *entry.origin)
                parts.inbox.set_kind(node, parts.directory.profile_of(node).kind)
        if self.entries:
            parts.outbox.remember(Message(parts.topics.devices, payload))

    def messages(self, node: str, seconds: float) -> list[Message]:
        """One command for its device, or one for each quantity if they differ."""
        directory, messages = self._parts.directory, []
        address = directory.origin_of(node).address
        for table, timer in directory.profile_of(node).timers:
            topic = topic_for(timer.topic, address)
            if topic in self._leftovers and not timer.retain:
                self._leftovers.remove(topic)
                messages.append(Message(topic, b"", via=table.broker))
            payload = timer.payload(timer.within_range(seconds), address.id)
            messages.append(Message(topic, payload, timer.retain, via=table.broker))
        return list(dict.fromkeys(messages))

    def note_retained(self, topic: str, payload: bytes, retained: bool) -> None:
        """A retained command, such as a release leaves, would undo ours at every wake."""
        if retained and payload and len(self._leftovers) < _MOST_LEFTOVERS:
            self._leftovers.add(topic)

    def entry_of(self, node: str) -> Entry:
        """What it has been told at its present address, under its present control."""
        directory = self._parts.directory
        blank = Entry(directory.origin_of(node), directory.profile_of(node).control)
        known = self.entries.get(node, blank)
        if (known.origin.address, known.control) != (blank.origin.address, blank.control):
            has_same_topics = directory.device_of(node) == node
            return blank._replace(interval=known.interval if has_same_topics else None)
        return known._replace(origin=blank.origin)

    def record(self, node: str, entry: Entry) -> None:
        if self.entries.get(node) != entry:
            self.entries[node] = entry
            self._write_soon()

    def strike(self, node: str) -> None:
        if self.entries.pop(node, None) is not None:
            self._write_soon()

    def write(self) -> None:
        """Publish the ledger, if it has changed."""
        if self._write_due is not None:
            self._write_due.cancel()
            self._write_due, self._written_at = None, time.monotonic()
            payload = ledger.encode(self.entries)
            self._parts.outbox.put(Message(self._parts.topics.devices, payload))

    def _write_soon(self) -> None:
        if self._write_due is None:
            delay = self._written_at + _SECONDS_PER_ENTRY * len(self.entries) - time.monotonic()
            self._write_due = asyncio.get_running_loop().call_later(delay, self.write)
