"""Tasmota: a board may have several probes."""

from collections.abc import Iterator
from typing import Any

from gfs_stream.devices.table import Devices
from gfs_stream.devices.wire.paths import find, first
from gfs_stream.devices.wire.pattern import under
from gfs_stream.devices.wire.records import Record, as_names, by_paths

_UNITS = {"temperature": "TempUnit", "dewpoint": "TempUnit", "pressure": "PressureUnit"}


def fields(quantity: str, prefix: str | None) -> dict[str, Any]:
    # `Time` is no timestamp to go by: it is when the message was sent, and goes back in autumn.
    return {
        "reading_topic": under(prefix, "tele", "{id}/SENSOR"),
        "reading_path": (quantity if "." in quantity else f"*.{quantity}",),
        "unit_path": _UNITS.get(quantity.rpartition(".")[2].lower()),
        "records": _records,
        "availability_topic": under(prefix, "tele", "{id}/LWT"),
        "battery_topic": under(prefix, "tele", "{id}/STATE"),
        "battery_path": "BatteryPercentage",
    }


def _records(table: Devices, board: str, content: Any) -> Iterator[Record]:
    """Only a probe's `Id` is stable: its key, as in `DS18B20-1`, changes with their number."""
    if not isinstance(content, dict):
        yield from by_paths(table, board, content)
        return
    sensor, _, key = table.reading_path[0].partition(".")
    if sensor == "*":
        content = _without_internal_sensors(content)
    records = list(by_paths(table, board, content))
    sensors = [
        part
        for name, part in content.items()
        if sensor.lower() in ("*", name.lower()) and find(part, key)
    ]
    if len(sensors) != len(records):
        yield from records
        return
    for part, record in zip(sensors, records, strict=True):
        serial = "".join(as_names(first([part], "Id")))[:100]
        yield record._replace(probe=serial if serial.isprintable() else "")


def _without_internal_sensors(content: dict[str, Any]) -> dict[str, Any]:
    """`ESP32` is the chip's own temperature. Beside an energy meter, `ANALOG` is the relay's."""
    internal = ("ESP32", "ANALOG") if "ENERGY" in content else ("ESP32",)
    return {name: part for name, part in content.items() if name not in internal}
