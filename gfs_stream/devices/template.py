"""A table's own `interval-topic`, with `{seconds}` or `{change}` in its payload."""

from typing import Any

from gfs_stream.devices.driver import Command, Driver, Listener, Reply, Reporting
from gfs_stream.devices.wire.pattern import Address, topic_for

_USUAL_SECONDS = 600


class Template(Driver):
    def __post_init__(self) -> None:
        self.key = self.table.quantity or ""
        self._topic = self.table.interval_topic or ""
        # The time to the next report is of use only once, so `ahead` retains nothing.
        self._retains = self.table.command_retain and self.control != "ahead"
        self.queued = self._retains or "{app}" in self._topic  # a LoRaWAN server has a queue

    @property
    def steers(self) -> bool:
        if "{change}" in self.table.interval_payload:
            return self.control == "change"
        return self.control in ("ahead", "interval")

    def tell(self, address: Address, reporting: Reporting) -> list[Command]:
        """What a release left retained would undo a command that is not, so it goes first."""
        command = self._command(address, reporting, self._retains)
        if self.facts.pop(command.topic, False) and not command.retain:
            return [Command(command.topic, b"", True), command]
        return [command]

    def undo(self, address: Address, original: Any) -> list[Command]:
        table = self.table
        own = Reporting(table.own_interval or _USUAL_SECONDS, table.threshold)
        command = self._command(address, own, table.command_retain)
        if self.is_guess(original):  # any threshold of ours could silence or flood it
            return [command._replace(payload=b"")] if table.command_retain else []
        self.facts[command.topic] = command.retain
        return [command]

    def can_reach(self, address: Address) -> bool:
        return bool(address.app) or "{app}" not in self._topic

    def listeners(self) -> dict[str, Listener]:
        is_wanted = self.control == "ahead" and self.table.command_retain
        return {self._topic: self._note_leftover} if is_wanted else {}

    def _note_leftover(self, address: Address, payload: bytes, retained: bool) -> list[Reply]:
        if retained and payload:
            self.facts[topic_for(self._topic, address)] = True
        return []

    def is_guess(self, original: Any) -> bool:
        return self.control == "change" and self.table.threshold is None

    def _command(self, address: Address, reporting: Reporting, retain: bool) -> Command:
        payload = self.table.interval_payload.replace("{seconds}", str(reporting.seconds))
        payload = payload.replace("{change}", str(reporting.change))
        return Command(topic_for(self._topic, address), payload.encode(), retain)
