"""Shelly, Gen2 and later. Its battery models keep their own times."""

from typing import Any

from gfs_stream.base.errors import InputError
from gfs_stream.devices.wire.pattern import under

_KEYS = {"temperature": "tC", "humidity": "rh", "illuminance": "lux", "voltmeter": "voltage"}


def fields(quantity: str, prefix: str | None) -> dict[str, Any]:
    component, _, key = quantity.partition(".")
    kind, _, index = component.partition(":")
    if not key and kind not in _KEYS:
        raise InputError(f"name the key of Shelly's {kind!r} too, as in switch:0.apower")
    key = key or _KEYS[kind]
    return {
        "reading_topic": under(prefix, "", f"{{id}}/status/{kind}:{index or 0}"),
        "reading_path": (key,),
        "unit": {"tc": "°C", "tf": "°F"}.get(key.lower()),
        "availability_topic": under(prefix, "", "{id}/online"),
        "battery_topic": under(prefix, "", "{id}/status/devicepower:0"),
        "battery_path": "battery.percent",
    }
