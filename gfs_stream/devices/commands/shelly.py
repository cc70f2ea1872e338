"""Shelly H&T, Gen2 and later: its threshold is set by a remote procedure call while it is awake."""

import math
from collections.abc import Iterator
from typing import Any

import orjson

from gfs_stream.devices.commands.driver import Command, Driver, Listener, Reply, Reporting
from gfs_stream.devices.wire.paths import first
from gfs_stream.devices.wire.pattern import Address, topic_for, under
from gfs_stream.devices.wire.payloads import content_of

# The key of the threshold, its floor and ceiling, its steps in one unit, and its factory setting.
_COMPONENTS = {
    "temperature": ("report_thr_C", 0.5, 5.0, 10, 0.5),
    "humidity": ("report_thr", 1.0, 20.0, 1, 5.0),
}
_HEARTBEAT = 7200  # on battery, and it cannot be set
_QUIET_AFTER_REPORT = 300
_GET_ID = 1
_SET_ID = 2


class ShellyThreshold(Driver):
    """A device's `original` is the threshold that it had."""

    acknowledges = True

    def __post_init__(self) -> None:
        self.key, _, index = (self.table.key or "").partition(".")[0].partition(":")
        self._index = int(index) if index.isdecimal() else 0
        self._field, self._floor, self._ceiling, self._steps, self._usual = _COMPONENTS.get(
            self.key, _COMPONENTS["temperature"]
        )
        self.unit = "°C" if self.key == "temperature" else ""
        # A device answers on `<src>/rpc`, so the source says whose answer it is, and about what.
        self._topic, self._source = under(
            self.table.prefix, "", "{id}/rpc", f"{{id}}/gfs-{self.key}"
        )

    @property
    def steers(self) -> bool:
        return self.control == "change" and self.key in _COMPONENTS

    @property
    def shortest_tick(self) -> int:
        return _QUIET_AFTER_REPORT

    def tell(self, address: Address, reporting: Reporting) -> list[Command]:
        return self._call(address, _SET_ID, "SetConfig", config={self._field: reporting.change})

    def undo(self, address: Address, original: Any) -> list[Command]:
        own = self._usual if self.is_guess(original) else original
        return self.tell(address, Reporting(None, own))

    def is_guess(self, original: Any) -> bool:
        return type(original) not in (int, float)

    def nearest(self, device: str, wanted: Reporting) -> Reporting:
        change = math.floor((wanted.change or 0) * self._steps + 1e-9) / self._steps
        return Reporting(_HEARTBEAT, min(max(change, self._floor), self._ceiling))

    def ask(self, address: Address) -> list[Command]:
        return self._call(address, _GET_ID, "GetConfig")

    def listeners(self) -> dict[str, Listener]:
        return {f"{self._source}/rpc": self._note_reply} if self.key in _COMPONENTS else {}

    def _call(self, address: Address, number: int, method: str, **params: Any) -> list[Command]:
        call = {
            "id": number,
            "src": topic_for(self._source, address),
            "method": f"{self.key.title()}.{method}",
            "params": {"id": self._index, **params},
        }
        return [Command(topic_for(self._topic, address), orjson.dumps(call))]

    def _note_reply(self, address: Address, payload: bytes, retained: bool) -> Iterator[Reply]:
        reply = None if retained else content_of(payload)
        if first([reply], "id") == _GET_ID:
            yield Reply(address.id, original=first([reply], f"result.{self._field}"))
        elif first([reply], "id") == _SET_ID:
            reason = str(first([reply], "error.message"))[:300]
            yield Reply(address.id, first([reply], "error") is None, reason)
