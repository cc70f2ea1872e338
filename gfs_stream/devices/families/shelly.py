"""Shelly, Gen2 and later. An H&T's threshold is set by a remote call while it is awake."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import orjson

from gfs_stream.base.errors import InputError
from gfs_stream.devices.driver import MOST_DEVICES, Command, Driver, Listener, Reply, Reporting
from gfs_stream.devices.table import Devices
from gfs_stream.devices.wire.paths import first
from gfs_stream.devices.wire.pattern import Address, topic_for, under
from gfs_stream.devices.wire.payloads import content_of
from gfs_stream.devices.wire.records import Record, by_paths

_KEYS = {"temperature": "tC", "humidity": "rh", "illuminance": "lux", "voltmeter": "voltage"}
# The key of the threshold, its floor and ceiling, its steps in one unit, and its factory setting.
_COMPONENTS = {
    "temperature": ("report_thr_C", 0.5, 5.0, 10, 0.5),
    "humidity": ("report_thr", 1.0, 20.0, 1, 5.0),
}
_HEARTBEAT = 7200  # on battery, and it cannot be set
_QUIET_AFTER_REPORT = 300
_GET_ID = 1
_SET_ID = 2


def fields(quantity: str, prefix: str | None) -> dict[str, Any]:
    component, _, key = quantity.partition(".")
    kind, _, index = component.partition(":")
    if not key and kind not in _KEYS:
        raise InputError(f"name the key of Shelly's {kind!r} too, as in switch:0.apower")
    key = key or _KEYS[kind]
    return {
        "reading_topic": under(prefix, "", f"{{id}}/status/{kind}:{index or 0}"),
        "records": partial(_records, index or "0"),
        "reading_path": (key,),
        "unit": {"tc": "°C", "tf": "°F"}.get(key.lower()),
        "availability_topic": under(prefix, "", "{id}/online"),
        "battery_topic": under(prefix, "", "{id}/status/devicepower:0"),
        "battery_path": "battery.percent",
    }


def _records(index: str, table: Devices, device: str, content: Any) -> Iterator[Record]:
    """A device may have several components of a kind, as the probes of an add-on are."""
    for record in by_paths(table, device, content):
        yield record._replace(probe=f"{device}-{index}")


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

    def delay(self, device: str) -> float:
        return _QUIET_AFTER_REPORT

    def sleeps(self, device: str) -> bool:
        """Until a device says how it is powered, one with an H&T's sensors is taken to sleep."""
        return bool(self.facts.get(device, self.key in _COMPONENTS and self._index == 0))

    def listeners(self) -> dict[str, Listener]:
        (power,) = under(self.table.prefix, "", "{id}/status/devicepower:0")
        replies = {f"{self._source}/rpc": self._note_reply} if self.key in _COMPONENTS else {}
        return {power: self._note_power, **replies}

    def _note_power(self, address: Address, payload: bytes, retained: bool) -> list[Reply]:
        if address.id in self.facts or len(self.facts) < MOST_DEVICES:
            self.facts[address.id] = not first([content_of(payload)], "external.present")
        return []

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
