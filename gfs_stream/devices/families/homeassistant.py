"""Home Assistant's `mqtt_statestream`, which has a topic for the state and for each attribute.

Every change sends them all again: the state first, and the device class after the others that
matter here. So a reading is taken when its device class comes, and never in an earlier unit.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

from gfs_stream.base.errors import InputError
from gfs_stream.devices.driver import MOST_DEVICES, Driver, Listener, Reply
from gfs_stream.devices.table import Devices
from gfs_stream.devices.wire.pattern import Address, under
from gfs_stream.devices.wire.payloads import ANY_OTHER, content_of
from gfs_stream.devices.wire.records import Record

_CLASSES = {"co2": "carbon_dioxide"}
_UNITS = {
    "temperature": "°C",
    "pressure": "hPa",
    "atmospheric_pressure": "hPa",
    "wind_speed": "m/s",
}
_STATE = "state"
_UNIT = "unit_of_measurement"
_OURS = ("gfs_stream", "std")  # attributes that stay when one of the daemon's entities is renamed


def fields(quantity: str, prefix: str | None) -> dict[str, Any]:
    if "+" in (prefix or ""):
        raise InputError(f"the prefix is the base_topic of one Home Assistant, not {prefix!r}")
    device_class = _CLASSES.get(quantity.lower(), quantity.lower())
    return {
        "reading_topic": (_topic(prefix, "device_class"),),
        "records": _Entities(device_class),
        "unit": _UNITS.get(device_class),
        "availability_topic": (_topic(prefix, _STATE),),
        "online": (ANY_OTHER,),
        "offline": ("unavailable",),
        "bridge_topic": "homeassistant/status",
    }


def _topic(prefix: str | None, leaf: str) -> str:
    return under(prefix, "homeassistant", f"sensor/{{id}}/{leaf}")[0]


class _Entities:
    """The parts that have come for each entity. Called with a device class, it gives the record."""

    def __init__(self, device_class: str) -> None:
        self._device_class = device_class
        self._parts: dict[str, dict[str, str]] = {}

    def note(self, leaf: str, address: Address, payload: bytes, retained: bool) -> list[Reply]:
        if address.id in self._parts or len(self._parts) < MOST_DEVICES:
            self._parts.setdefault(address.id, {})[leaf] = _text(content_of(payload))
        return []

    def __call__(self, table: Devices, entity: str, device_class: Any) -> Iterator[Record]:
        parts = self._parts.get(entity, {})
        state = parts.pop(_STATE, "unavailable")
        is_ours = "gfs_stream_" in entity or any(name in parts for name in _OURS)
        if _text(device_class) == self._device_class and state != "unavailable" and not is_ours:
            yield Record((entity, f"sensor.{entity}"), state, unit=parts.get(_UNIT))


def _text(content: Any) -> str:
    """An attribute is JSON, in which ° is written \\u00b0."""
    text = str(content)[:200]
    return str(content_of(f"[{text}]".encode())[0]) if text.startswith('"') else text


class StateStream(Driver):
    """It only listens, to the parts that come before a device class."""

    def __post_init__(self) -> None:
        self.key = self.table.key or ""

    @property
    def steers(self) -> bool:
        return False

    def listeners(self) -> dict[str, Listener]:
        entities = self.table.records
        assert isinstance(entities, _Entities)
        return {
            _topic(self.table.prefix, leaf): partial(entities.note, leaf)
            for leaf in (_STATE, _UNIT, *_OURS)
        }
